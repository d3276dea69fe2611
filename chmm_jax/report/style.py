"""What all plots share: colours, the wrapping of names, and their layouts."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

# Okabe and Ito's palette, which the colour-blind can tell apart. Markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^DvPX*<"
WIDTH, FONT = 9.0, 9
MOST_PANELS, MOST_ROWS = 24, 24
# `wording.name` puts these marks around right-to-left names. Fonts have no glyph for them.
_WITHOUT_ISOLATES = dict.fromkeys((0x2068, 0x2069))


class Picture(NamedTuple):
    """One small plot. The page shows it alone, and `panels` puts several in one figure.

    Attributes:
        title: plain text.
        draw: fills an `Axes`.
        size: of those axes on the page, in inches.
    """

    title: str
    draw: Callable[[Axes], None]
    size: tuple[float, float] = (3.0, 1.6)


class Look(TypedDict):
    color: str
    marker: str
    markersize: float


def look(index: int) -> Look:
    """Return the colour and marker of a cluster."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4.5,
    }


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def wrapped(text: str, width: int, lines: int = 8) -> str:
    """Wrap by display width, also where there are no spaces; cut what is still too long."""
    result = [""]
    for word in text.translate(_WITHOUT_ISOLATES).split():
        if result[-1] and _width(f"{result[-1]} {word}") > width and _width(word) <= width:
            result.append("")
        for character in (" " if result[-1] else "") + word:
            if _width(result[-1] + character) > width:
                result.append("")
            result[-1] += character
    return ("\n".join(result[:lines]) + "…" * (len(result) > lines)).replace("$", r"\$")


def _most_breaks(texts: Sequence[str]) -> int:
    return max((text.count("\n") for text in texts), default=0)


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT)
    # With a place given, Matplotlib does not measure every tick to find one.
    axes.set_title("", y=1)


def _new(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def _finish(figure: Figure, has_legend: bool, title: str, note: str) -> Figure:
    """Add one legend for all panels, with `note` as its title. A `title` sends it to the bottom."""
    if has_legend:
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center" if title else "outside upper center",
            ncols=4,
            frameon=False,
            fontsize=FONT,
            title=note or None,
            title_fontsize=FONT,
        )
    if top := title or note * (not has_legend):
        figure.suptitle(top, fontsize=FONT + 2 * bool(title))
    return figure


def _shown(count: int, most: int, which: str = "first") -> str:
    """Say how many of `count` are drawn, if not all."""
    return f"The {which} {most} of {count} are shown" if count > most else ""


def panels(
    pictures: Sequence[Picture], has_legend: bool = True, title: str = "", caption: str = ""
) -> Figure:
    """Draw the first pictures in a grid."""
    note = _shown(len(pictures), MOST_PANELS)
    pictures = pictures[:MOST_PANELS]
    columns = 2 if len(pictures) == 4 else min(3, max(len(pictures), 1))
    rows = max(math.ceil(len(pictures) / columns), 1)
    texts = [wrapped(p.title, 90 // columns) for p in pictures]
    height = max((p.size[1] + 0.7 for p in pictures), default=2) + 0.16 * _most_breaks(texts)
    figure = _new(0.5 + 0.4 * bool(title) + 0.5 * bool(caption) + rows * height)
    for index, (text, picture) in enumerate(zip(texts, pictures, strict=True)):
        _tidy(axes := figure.add_subplot(rows, columns, index + 1))
        axes.set_title(text, fontsize=FONT, y=1)
        picture.draw(axes)
    if caption:
        figure.supxlabel(wrapped(caption, 130), fontsize=FONT)
    return _finish(figure, has_legend and bool(pictures), title, note)


def alone(picture: Picture) -> Figure:
    """Draw a picture without its title. Its labels lie outside the figure, so save it with a tight box."""
    figure = Figure(figsize=picture.size)
    _tidy(axes := figure.add_axes((0, 0, 1, 1)))
    picture.draw(axes)
    return figure


def label(axes: Axes, across: str, up: str) -> None:
    """Name both axes, and keep their ticks few."""
    axes.set_xlabel(wrapped(across, 44, 2), fontsize=FONT)
    axes.set_ylabel(wrapped(up, 30, 2), fontsize=FONT)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def as_percent(axis: Axis) -> None:
    """Show shares as percentages."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))


def as_shares(axes: Axes) -> None:
    """Show the heights as percentages, from zero."""
    as_percent(axes.yaxis)
    axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])


def band(axes: Axes, table: pd.DataFrame, colour: str, label: str) -> None:
    """Draw a table's medians over time as a line, and its intervals as a band."""
    time = table["time"]
    axes.fill_between(time, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
    axes.plot(time, table["median"], color=colour, label=label)


def forest(
    table: pd.DataFrame,
    describe: Callable[[pd.Series], str],
    xlabel: str,
    ratios: bool = False,
    title: str = "",
) -> Figure:
    """Draw the medians and intervals of a quantities table, a row for each description.

    Of too many ratios, the rows whose intervals lie furthest from one are kept.
    """
    table = table.assign(label=[describe(row) for _, row in table.iterrows()])
    labels = list(dict.fromkeys(table["label"]))
    note = _shown(len(labels), MOST_ROWS, "clearest" if ratios else "first")
    if ratios and note:
        distance = np.maximum(np.log(table["lower"]), -np.log(table["upper"]))
        clearness = distance.groupby(table["label"]).max()
        labels = [label for label in labels if label in clearness.nlargest(MOST_ROWS).index]
    labels, clusters = labels[:MOST_ROWS], sorted(set(table["cluster"]))
    texts = [wrapped(label, 52) for label in labels]
    height = max(0.12 * len(clusters), 0.17 * (1 + _most_breaks(texts))) + 0.1
    figure = _new(1.2 + 0.3 * bool(title) + height * len(labels))
    _tidy(axes := figure.add_subplot())
    for position, cluster in enumerate(clusters):
        own = table[table["cluster"] == cluster].drop_duplicates("label")
        own = own.set_index("label").reindex(labels)
        rows = np.arange(len(labels)) + 0.8 * ((position + 0.5) / len(clusters) - 0.5)
        axes.hlines(rows, own["lower"], own["upper"], color=look(cluster)["color"])
        axes.plot(own["median"], rows, linestyle="", label=f"cluster {cluster}", **look(cluster))
    for row in range(0, len(labels), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=0, linewidth=0)
    axes.set_yticks(range(len(labels)), texts)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.set_xlabel(xlabel, fontsize=FONT)
    if ratios:
        axes.axvline(1, color="#555555", linewidth=0.8)
        axes.set_xscale("log")
        ratio_ticks(axes.xaxis)
    return _finish(figure, len(clusters) > 1, title, note)


def ratio_ticks(axis: Axis) -> None:
    """Give a logarithmic axis a few ticks, with plain numbers."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    locator = ticker.LogLocator(
        subs=(1, 2, 5) if decades < 2.5 else (1,), numticks=12 if decades < 2.5 else 6
    )
    axis.set_major_locator(ticker.MaxNLocator(5) if decades < 0.9 else locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())
