"""What the figures share: a grid of panels, each sampler's look, and one legend below."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.support.samplers import SAMPLERS

_MARKERS = dict(zip(SAMPLERS, "sv^XoDP*hodp", strict=True))


def grid(
    title: str, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.0), **shared: Any
) -> tuple[Figure, np.ndarray]:
    """Return a figure and its panels [row, column], each of `size` inches."""
    inches = (max(size[0] * columns, 8.5), size[1] * rows + 1.3)
    figure = Figure(inches, layout="constrained")
    figure.suptitle(title, fontweight="bold", wrap=True)
    panels = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in panels.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def look(name: str) -> dict[str, Any]:
    """Return a sampler's colour, marker and label. The paper's methods get dashed lines."""
    sampler = SAMPLERS[name]
    return {
        "color": sampler.colour,
        "marker": _MARKERS[name],
        "markersize": 5,
        "linestyle": "--" if sampler.published else "-",
        "label": sampler.label,
    }


def ring(panel: Axes, x: Any, y: Any, converged: Any) -> None:
    """Draw a ring around each point whose chains have not converged."""
    if (doubtful := ~np.asarray(converged, bool)).any():
        style = {"markersize": 10, "fillstyle": "none", "color": "0.45", "markeredgewidth": 0.8}
        points = np.asarray(x)[doubtful], np.asarray(y)[doubtful]
        panel.plot(*points, "o", label="ringed: not converged", **style)


def lines(panel: Axes, table: pd.DataFrame, x: str, y: str, **changes: Any) -> None:
    """Draw a line for each sampler, and a band if the table has `lower` and `upper`.

    Where it has the column `converged`, the other rows are ringed.
    """
    for name, rows in table.groupby("sampler", sort=False):
        style = look(str(name)) | changes
        panel.plot(rows[x], rows[y], **style)
        if "converged" in rows and style["marker"]:
            ring(panel, rows[x], rows[y], rows["converged"])
        if "lower" in rows:
            band = rows[x], rows["lower"], rows["upper"]
            panel.fill_between(*band, color=style["color"], alpha=0.13, linewidth=0)


def log_ticks(panel: Axes, values: pd.Series) -> None:
    """Make the horizontal axis logarithmic, with a plain tick at each value."""
    panel.set_xscale("log")
    panel.set_xticks(values.unique(), [f"{value:g}" for value in values.unique()])
    panel.set_xticks([], minor=True)


def with_legend(figure: Figure) -> Figure:
    """Put one legend for all panels below them."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return figure
