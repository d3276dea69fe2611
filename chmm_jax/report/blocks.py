"""The things that a section of the page is made of. The template knows each by the name of its class."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from chmm_jax.report import style
from chmm_jax.results import wording
from chmm_jax.results.answers.effects import once_each

_MOST_PICTURES, _MOST_BARS, _MOST_ROWS, _FEW_RATIOS = 48, 64, 400, 12

Part: TypeAlias = pd.DataFrame | Callable[[], Figure]
"""What a block saves as a file of its own: a table, or what draws a figure."""


def _left_out(count: int, most: int, where: str) -> str:
    return f"The first {most} of {count:,} are shown. {where}" if count > most else ""


def estimate(row: pd.Series, is_share: bool) -> str:
    """Spell a row's median and interval."""
    ends = row["lower"], row["median"], row["upper"]
    if np.isnan(ends).any():
        return "no members"
    return wording.with_interval(*ends) if is_share else wording.estimate(*ends)


def key_to_clusters(count: int) -> list[tuple[str, str]]:
    """Return each cluster's colour and name, if there are several."""
    return [(style.look(m)["color"], f"cluster {m}") for m in range(count)] if count > 1 else []


class Heading(NamedTuple):
    text: str


class Text(NamedTuple):
    text: str


class Bullets(NamedTuple):
    """Sentences, each with its remedy or with ""."""

    entries: Sequence[tuple[str, str]]


class Table(NamedTuple):
    """A table of text. A folded one stays closed behind its title."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_folded: bool = False

    @property
    def shown(self) -> Sequence[Sequence[str]]:
        return self.rows[:_MOST_ROWS]

    @property
    def note(self) -> str:
        return _left_out(len(self.rows), _MOST_ROWS, "chmm-jax report --files writes them all.")

    def parts(self, interval: float) -> Iterator[Part]:
        yield pd.DataFrame(list(self.rows), columns=[x or "row" for x in self.columns])


class Pictures(NamedTuple):
    """Pictures side by side, under a `key` of colours. A file has the `caption` in place of a key."""

    title: str
    pictures: Sequence[style.Picture]
    key: Sequence[tuple[str, str]] = ()
    caption: str = ""

    @property
    def shown(self) -> Sequence[style.Picture]:
        return self.pictures[:_MOST_PICTURES]

    @property
    def note(self) -> str:
        return _left_out(len(self.pictures), _MOST_PICTURES, "")

    def parts(self, interval: float) -> Iterator[Part]:
        for start in range(0, len(self.pictures), style.MOST_PANELS):
            some = self.pictures[start : start + style.MOST_PANELS]
            yield functools.partial(style.panels, some, bool(self.key), self.title, self.caption)


class Bars(NamedTuple):
    """Rows of a table of quantities, each with its description and a bar for its interval.

    Shares lie on a scale from zero to one, and ratios on a logarithmic one with a line at one.
    """

    title: str
    quantities: pd.DataFrame
    are_ratios: bool = False

    def place(self, value: float) -> float:
        """Return where a value lies, in percent of the width."""
        if self.are_ratios:
            ends = self.quantities[["lower", "upper"]].to_numpy(float)[:_MOST_BARS]
            logs = np.log(ends.clip(1e-30, 1e30))
            low, high = logs.min(initial=-0.5), logs.max(initial=0.5)
            value = (np.log(np.clip(value, 1e-30, 1e30)) - low) / (high - low)
        return round(3 + 94 * float(value), 1)

    @property
    def shown(self) -> Iterator[tuple[pd.Series, str, str]]:
        """Each row, its colour and its estimate."""
        for _, row in self.quantities.head(_MOST_BARS).iterrows():
            yield row, style.look(row["cluster"])["color"], estimate(row, not self.are_ratios)

    @property
    def note(self) -> str:
        return _left_out(len(self.quantities), _MOST_BARS, "quantities.csv has all.")

    def parts(self, interval: float) -> Iterator[Part]:
        rows, label = self.quantities.head(_MOST_BARS), f"median and {100 * interval:g}% interval"
        for start in range(0, len(rows), style.MOST_ROWS):
            some = rows.iloc[start : start + style.MOST_ROWS]
            yield functools.partial(
                style.forest,
                some,
                lambda row: row["description"],
                label,
                self.are_ratios,
                self.title,
            )
        yield self.quantities.filter(["description", "median", "lower", "upper", "clear"])


Block = Heading | Text | Bullets | Table | Pictures | Bars


def without_copies(table: pd.DataFrame) -> pd.DataFrame:
    """Give a graded effect that all clusters share one row, which says so."""
    everywhere = table["description"].str.replace(r" in cluster 0$", " in all clusters", regex=True)
    return once_each(
        table.assign(description=everywhere.where(table["is_shared"], table["description"]))
    )


def ratios(title: str, table: pd.DataFrame) -> Iterator[Block]:
    """Show graded ratios. Of many, show only those whose intervals exclude one."""
    table = without_copies(table)
    shown = table if len(table) <= _FEW_RATIOS else table[table["clear"] | table["hinted"]]
    rest = len(table) - len(shown)
    others = (
        f" The intervals of {'the other' if len(shown) else 'all'} {rest:,} estimates include 1; "
        "they are in quantities.csv."
    )
    yield Text(
        "A ratio of 1, at the upright line, means no association. Faint rows are not clear, given how "
        "many were estimated." * bool(len(shown)) + others * bool(rest)
    )
    if len(shown):
        yield Bars(title, shown, True)
