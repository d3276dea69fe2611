"""What reading says about a table: its notes, and the phrases that they share with the error messages."""

import dataclasses
from collections.abc import Sequence

from chmm_jax.panel.panel import Source


def option(name: str) -> str:
    """Spell an option for Python and for the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(value: object, width: int = 60) -> str:
    """Quote a value from the table, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "…")


def listed(values: Sequence[object], most: int = 10) -> str:
    """Quote the first few values, and count the rest."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + rest


@dataclasses.dataclass
class Remarks:
    """Notes say what reading did. None of it is a guess.

    `facts` are what the table showed of itself, such as its decimal mark. They join `Panel.source`.
    """

    notes: list[str] = dataclasses.field(default_factory=list)
    facts: Source = dataclasses.field(default_factory=Source)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
