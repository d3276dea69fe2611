"""A factorised column: its distinct values as tidy text, and a code for each row.

Every source is brought to this one form, so all later work on text touches each distinct value
once, however many rows there are.
"""

import dataclasses
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.tables.wording import quoted

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n", "missing", "?", "."]
    + ["#n/a", "#na", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"]  # Excel and SPSS
    + [f".{letter}" for letter in string.ascii_lowercase]  # Stata and SAS
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_DASHES = dict.fromkeys(map(ord, "\u2212\u2013"), "-")
_FULL_WIDTH = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + "+-./"}
_PLAIN = _INVISIBLE | _DASHES | _FULL_WIDTH


def tidy(value: Any) -> str:
    """Remove the differences that a reader of the table would not see."""
    text = unicodedata.normalize("NFC", str(value)).translate(_PLAIN)
    text = " ".join(text.split())
    if text.startswith(("'=", "'+", "'-", "'@")):  # The apostrophe kept it from being a formula.
        return text[1:]
    # ="007" is how an export stops Excel from dropping the zeros.
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


def fold(value: Any) -> str:
    """Return the form in which names and values are compared."""
    return tidy(value).casefold()


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Return which values match the whole of `pattern`."""
    return pc.match_substring_regex(text, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(text: pa.Array, values: Iterable[str]) -> np.ndarray:
    """Return which values are among `values`."""
    return pc.is_in(text, pa.array(list(values), text.type)).to_numpy(zero_copy_only=False)


def tidied(text: pa.Array) -> pa.Array:
    """Apply `tidy` to the values that may need it."""
    odd = ~matches(text, r"(?:[!-&(-<>-~][!-~]*(?: [!-~]+)*)?")
    if not odd.any():
        return text
    changed = [tidy(value) for value in text.filter(odd).to_pylist()]
    return pc.replace_with_mask(text, pa.array(odd), pa.array(changed, text.type))


def folded(text: pa.Array) -> pa.Array:
    """Apply `fold` to tidy values."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return pc.ascii_lower(text)
    return pa.array([value.casefold() for value in text.to_pylist()], text.type)


@dataclasses.dataclass(frozen=True)
class Column:
    """One column, or the columns of one variable of a wide table, end to end.

    Attributes:
        headers: the name of each column in the table.
        text: the distinct values. An empty cell is "".
        codes: [headers × rows], the position in `text` of each cell's value.
        rows: the number by which the user finds each row.
        decimal: the decimal mark, if the user gave it.
        semicolons: whether the file is of the kind in which a point may group thousands.
        order: the order of the values, if the source declares one.
        is_ordered: whether that is an order of size, and not only of listing.
        unit: the unit of time of its numbers, if the source declares them to be durations.
    """

    headers: tuple[str, ...]
    text: pa.Array
    codes: np.ndarray
    rows: np.ndarray
    decimal: str | None = None
    semicolons: bool = False
    order: tuple[str, ...] = ()
    is_ordered: bool = False
    unit: str | None = None

    def blank(self) -> np.ndarray:
        """Return which cells are empty."""
        return among(self.text, [""])[self.codes]

    def absent(self) -> np.ndarray:
        """Return which cells hold a usual spelling of a missing value."""
        return among(folded(self.text), MISSING)[self.codes]

    def counts(self) -> np.ndarray:
        """Return the number of cells that hold each value."""
        return np.bincount(self.codes, minlength=len(self.text))

    def take(self, keep: np.ndarray) -> "Column":
        """Keep some rows of a single column, and only the values that they hold."""
        codes = self.codes[keep]
        used = np.bincount(codes, minlength=len(self.text)) > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        text = self.text.filter(used)
        return dataclasses.replace(self, text=text, codes=codes, rows=self.rows[keep])

    def row(self, cell: int) -> Any:
        """Return the row of a cell."""
        return self.rows[cell % len(self.rows)]

    def value(self, cell: int) -> str:
        """Return the text of a cell."""
        return self.text[self.codes[cell]].as_py()

    def cite(self, cell: int) -> str:
        """Name a cell's row, column and value."""
        header = self.headers[cell // len(self.rows)]
        return f"row {self.row(cell)}, column {quoted(header)} ({quoted(self.value(cell))})"

    def cite_first(self, values: np.ndarray) -> str:
        """Cite the first cell whose value is marked in `values`, a mask over `text`."""
        return self.cite(int(np.argmax(values[self.codes])))
