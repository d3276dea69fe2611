"""Writes tables as CSV in which the user's text cannot become a spreadsheet formula."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from chmm_jax.panel.panel import Panel
from chmm_jax.storage import atomic

# A lone sign and a plain number are no formulas, and are common as results.
_FORMULA = re.compile(r"(?![+-]$|[+-]\d+(\.\d+)?$)[=+\-@\t\r]")


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(
    path: Path,
    table: pd.DataFrame | Iterable[pd.DataFrame],
    index: bool = True,
    digits: int = 7,
    like: Panel | None = None,
) -> None:
    """Write a table, or its parts one after another, with any marks and encoding given for `like`."""
    read_with = {} if like is None else like.source.get("options", {})
    marks = {"sep": read_with.get("separator", ","), "decimal": read_with.get("decimal", ".")}
    with atomic.writing(path) as file:
        for number, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            options = {"index": False, "header": number == 0, "float_format": f"%.{digits}g"}
            text = _harmless(part, index).to_csv(**options, **marks)
            file.write(text.encode(read_with.get("encoding", "utf-8")))


def _harmless(table: pd.DataFrame, index: bool) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would evaluate."""
    table = pd.DataFrame(table).reset_index(drop=not index)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if changes := {
            text: _as_text(text) for text in table[name].unique() if _as_text(text) is not text
        }:
            table[name] = table[name].astype(object).replace(changes)
    return table.rename(columns=_as_text)
