"""A factorised column: its distinct values as tidy text, and a code for each row.

Every source is brought to this one form, so all later work on text touches each distinct value
once, however many rows there are. The text may then be read as numbers, with either decimal mark and
with thousands grouped, or as names, whose order does not depend on that of the rows.
"""

import dataclasses
import functools
import math
import string
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.errors import InputError, option, quoted

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n", "missing", "?", "."]
    + ["#n/a", "#na", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"]  # Excel and SPSS
    + [f".{letter}" for letter in string.ascii_lowercase]  # Stata and SAS
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_DASHES = dict.fromkeys(map(ord, "\u2212\u2013"), "-")
_FULL_WIDTH = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + "+-./"}
_PLAIN = _INVISIBLE | _DASHES | _FULL_WIDTH
_GROUPING = {".": "[, '’]", ",": "[. '’]"}
_NUMBER = r"(?:[<>≤≥]=? ?)?[+-]?[.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][+-]?\d+)?"
# A unit may hold digits after a slash or a power, as mL/min/1.73m2 does. "5 to 10" has no unit.
_UNIT = r"(?:[%‰°$€£¥]|/?\pL)[\pL°²³.]*[23]?(?: ?[/^·] ?[\pL\d.²³]+)*"
_AMOUNT = rf"(?P<before>[$€£¥]?) ?(?P<number>{_NUMBER}) ?(?P<after>(?:{_UNIT})?)"
_DIGITS = 20


def tidy(value: object) -> str:
    """Remove the differences that a reader of the table would not see."""
    text = unicodedata.normalize("NFC", str(value)).translate(_PLAIN)
    text = " ".join(text.split())
    if text.startswith(("'=", "'+", "'-", "'@")):  # The apostrophe kept it from being a formula.
        return text[1:]
    # ="007" is how an export stops Excel from dropping the zeros.
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


def fold(value: object) -> str:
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

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of cells that hold each value."""
        return np.bincount(self.codes, minlength=len(self.text))

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The number that each value spells, or NaN.

        `1,234` is read with the decimal mark that the rest of its column shows, and refused if the
        rest shows none.
        """
        if self.decimal is not None:
            return _parse(self.text, self.decimal)
        point = _parse(self.text, ".")
        if not self.semicolons and not pc.any(pc.match_substring(self.text, ",")).as_py():
            return point
        comma = _parse(self.text, ",")
        by_point, by_comma = ~np.isnan(point), ~np.isnan(comma)
        unclear = by_point & by_comma & (point != comma)
        shows_point, shows_comma = (by_point & ~by_comma).any(), (by_comma & ~by_point).any()
        if unclear.any() and shows_point == shows_comma:
            raise InputError(
                f"The number in {self.cite_first(unclear)} may have a decimal mark or a mark between "
                f"thousands. Pass {option('decimal')} with the decimal mark, '.' or ','."
            )
        first, second = (comma, point) if shows_comma else (point, comma)
        return np.where(np.isnan(first), second, first)

    @functools.cached_property
    def spelt(self) -> list[str]:
        """Each value, with one spelling for each number."""
        values = zip(self.text.to_pylist(), self.numbers.tolist(), strict=True)
        return [text if math.isnan(number) else number_name(number) for text, number in values]

    @property
    def keys(self) -> list[str]:
        """Each value in the form in which it is compared, so that 2.0 equals 2."""
        return [value.casefold() for value in self.spelt]

    def is_among(self, keys: Iterable[str]) -> np.ndarray:
        """Return which values, in any letter case, are among `keys`."""
        return among(folded(self.text), keys)

    def blank(self) -> np.ndarray:
        """Return which cells are empty."""
        return among(self.text, [""])[self.codes]

    def absent(self) -> np.ndarray:
        """Return which cells hold a usual spelling of a missing value."""
        return self.is_among(MISSING)[self.codes]

    def take(self, keep: np.ndarray) -> "Column":
        """Keep some rows of a single column, and only the values that they hold."""
        codes = self.codes[keep]
        used = np.bincount(codes, minlength=len(self.text)) > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        text = self.text.filter(used)
        return dataclasses.replace(self, text=text, codes=codes, rows=self.rows[keep])

    def blanked(self, cells: np.ndarray) -> "Column":
        """Return the column with the marked cells empty."""
        text = pa.concat_arrays([self.text, pa.array([""], self.text.type)])
        return dataclasses.replace(
            self, text=text, codes=np.where(cells, len(self.text), self.codes)
        )

    def as_if_missing(self, cells: np.ndarray) -> "Column":
        """Return the column with the marked cells empty, and without the values that only they held."""
        blanked = self.blanked(cells)
        used = blanked.counts > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[blanked.codes]
        return dataclasses.replace(self, text=blanked.text.filter(used), codes=codes)

    def value(self, cell: int) -> str:
        """Return the text of a cell."""
        return self.text[self.codes[cell]].as_py()

    def cite(self, cell: int) -> str:
        """Name a cell's row, column and value."""
        place, row = divmod(cell, len(self.rows))
        return f"row {self.rows[row]}, column {quoted(self.headers[place])} ({quoted(self.value(cell))})"

    def cite_first(self, values: np.ndarray) -> str:
        """Cite the first cell whose value is marked in `values`, a mask over `text`."""
        return self.cite(int(np.argmax(values[self.codes])))


def _parse(text: pa.Array, mark: str) -> np.ndarray:
    """Read each value with `mark` as the decimal mark; NaN where that gives no number."""
    plain = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{_GROUPING[mark]}\d{{3}})+(?:[{mark}]\d+)?"
    valid = matches(text, f"[+-]?(?:{plain}|{grouped})")
    digits = pc.replace_substring_regex(text.filter(valid), rf"^\+|{_GROUPING[mark]}", "")
    result = np.full(len(text), np.nan)
    result[valid] = pc.replace_substring(digits, mark, ".").cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(result), result, np.nan)


def any_number(text: pa.Array) -> np.ndarray:
    """Return a number that each value may spell, or NaN. This serves to compare sizes, and not to read."""
    return np.fmin(_parse(text, "."), _parse(text, ","))


def marks_shown(text: pa.Array) -> set[str]:
    """Return the decimal marks that some value needs in order to be a number, as 2,5 needs the comma."""
    text = without_units(text)[0]
    text = text.filter(matches(text, ".*[.,].*"))
    by_point, by_comma = (~np.isnan(_parse(text, mark)) for mark in ".,")
    needs = {".": by_point & ~by_comma, ",": by_comma & ~by_point}
    return {mark for mark, values in needs.items() if values.any()}


def without_units(text: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Split values such as "70 kg", "<5 mg/L" and "$20" into their numbers and their units, or ""."""
    units = np.full(len(text), "", object)
    has_unit = matches(text, _AMOUNT) & ~matches(text, rf"{_NUMBER}|.*\d(?i:st|nd|rd|th)")
    if not has_unit.any():
        return text, units
    parts = pc.extract_regex(text.filter(has_unit), f"^{_AMOUNT}$")
    both = zip(parts.field("before").to_pylist(), parts.field("after").to_pylist(), strict=True)
    units[has_unit] = [before + after for before, after in both]
    return pc.replace_with_mask(text, pa.array(has_unit), parts.field("number")), units


def number_name(number: float) -> str:
    """Spell a number without a trailing ".0"."""
    return f"{number + 0.0:.15g}"


def is_number_name(name: str) -> bool:
    """Say whether `number_name` gives this name to some number."""
    try:
        return number_name(float(name)) == name and name not in ("nan", "inf", "-inf")
    except ValueError:
        return False


def spelling_name(spelling: str) -> str:
    """Return the name of a level that the user spelled in an option."""
    number = _parse(pa.array([tidy(spelling)]), "," if "," in spelling else ".")[0]
    return tidy(spelling) if np.isnan(number) else number_name(number)


def spelling_key(spelling: str) -> str:
    """Return the form in which a spelling from an option is compared with the table's values."""
    return fold(spelling_name(spelling))


def natural_order(keys: pa.Array) -> np.ndarray:
    """Return the order in which "p2" comes before "p10"."""
    if matches(keys, r"0|[1-9]\d{0,17}").all():
        return np.argsort(keys.cast(pa.int64()).to_numpy(), kind="stable")
    padded = pc.replace_substring_regex(keys, r"(\d+)", "0" * _DIGITS + r"\1")
    padded = pc.replace_substring_regex(padded, rf"0*(\d{{{_DIGITS},}})", r"\1")
    table = pa.table({"padded": padded, "key": keys})
    order = pc.sort_indices(table, [("padded", "ascending"), ("key", "ascending")])
    return order.to_numpy().astype(np.intp)


def group_spellings(text: pa.Array, counts: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Merge the values that differ only in letter case.

    Returns:
        The commonest spelling of each group, in natural order, and the group of each value.
    """
    keys = folded(text)
    order = natural_order(keys)
    keys = keys.take(order)
    starts = np.ones(len(keys), bool)
    starts[1:] = pc.not_equal(keys[1:], keys[:-1]).to_numpy(zero_copy_only=False)
    groups = np.empty(len(keys), np.int32)
    groups[order] = np.cumsum(starts) - 1
    if not starts.all():
        totals = pa.table({"group": groups, "text": text, "count": counts})
        totals = totals.group_by(["group", "text"]).aggregate([("count", "sum")])
        rank = [("group", "ascending"), ("count_sum", "descending"), ("text", "descending")]
        totals = totals.sort_by(rank)
        first = np.unique(totals["group"].to_numpy(), return_index=True)[1]
        return totals["text"].take(first).to_pylist(), groups
    return text.take(order).to_pylist(), groups
