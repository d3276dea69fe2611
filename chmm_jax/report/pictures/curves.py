"""The effects of covariates that act through splines and other functions."""

import functools

import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.results.interpretation import Interpreted


def _draw(rows: pd.DataFrame, axes: Axes) -> None:
    is_ratio = "_ratio" in rows["quantity"].iloc[0]
    for cluster, own in rows.groupby("cluster"):
        colour = style.look(int(str(cluster)))["color"]
        style.band(axes, own.assign(time=own["value"]), colour, f"cluster {cluster}")
    axes.axhline(float(is_ratio), color="#555555", linewidth=0.8)
    style.label(axes, rows["covariate"].iloc[0], "ratio" if is_ratio else "difference")
    if is_ratio:
        axes.set_yscale("log")
        style.ratio_ticks(axes.yaxis)


def of_fit(fit: Interpreted) -> list[style.Picture]:
    """Return a picture for each covariate and each thing that it acts on, with a line for each cluster."""
    table = fit.curves()
    titles = table["description"].str.replace(r" in cluster \d+$", "", regex=True)
    return [
        style.Picture(str(title), functools.partial(_draw, rows))
        for title, rows in table.groupby(titles, sort=False)
    ]
