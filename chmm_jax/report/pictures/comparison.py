"""The picture of a comparison of models."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.report.style import Picture


def _draw(table: pd.DataFrame, preferred: Any, axes: Axes) -> None:
    clusters = table.index.get_level_values("clusters").to_numpy(float)
    states = table.index.get_level_values(0) if table.index.nlevels > 1 else np.zeros(len(table))
    line, names = pd.factorize(states)
    across = clusters + 0.06 * (line - line.mean())
    for index, count in enumerate(names):
        own, label = table[line == index], f"{count} states" if table.index.nlevels > 1 else None
        errors = 2 * own["difference_se"]
        axes.errorbar(
            across[line == index], own["difference"], errors, label=label, **style.look(index)
        )
    best = table.index.get_loc(preferred)
    ring: Any = {"markersize": 14, "fillstyle": "none", "label": "preferred"}
    axes.plot(across[best], table["difference"].iloc[best], "ko", **ring)
    axes.axhline(0, color="#555555", linewidth=0.8)
    style.label(axes, "clusters", "elpd, less the best's")
    axes.set_xticks(np.unique(clusters))


def of_models(table: pd.DataFrame, preferred: Any) -> Picture:
    """Picture the table of a `Selection`, and ring its `preferred` row."""
    title = "How well each model predicts new individuals, with two standard errors"
    return Picture(title, functools.partial(_draw, table, preferred), (6, 3.5))
