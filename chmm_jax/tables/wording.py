"""Phrases that the notes and the error messages share."""

from collections.abc import Sequence
from typing import Any


def option(name: str) -> str:
    """Spell an option for Python and for the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(value: Any, width: int = 60) -> str:
    """Quote a value from the table, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "…")


def listed(values: Sequence[Any], most: int = 10) -> str:
    """Quote the first few values, and count the rest."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + rest
