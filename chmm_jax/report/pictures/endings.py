"""Pictures of the end of follow-up: each cause's cumulative incidence, beside an estimate with no model."""

import functools

import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results.result import Result
from chmm_jax.results.wording import quoted

ESTIMATE, EVERYONE = "#000000", "#777777"


def _draw(fit: Result, table: pd.DataFrame, axes: Axes) -> None:
    for cluster, own in table.groupby("cluster", sort=False):
        is_all = not isinstance(cluster, int) and fit.model.num_clusters > 1
        colour = (
            EVERYONE if is_all else style.look(cluster if isinstance(cluster, int) else 0)["color"]
        )
        axes.fill_between(
            own["time"], own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0
        )
        axes.plot(
            own["time"],
            own["median"],
            color=colour,
            label="everyone" if cluster == "all" else f"cluster {cluster}",
        )
        dots = {
            "marker": "o",
            "markersize": 2,
            "linestyle": "none",
            "label": "Aalen-Johansen estimate",
        }
        axes.plot(own["time"], own["aalen_johansen"], color=ESTIMATE, **dots)  # type: ignore[arg-type]
    style.label(axes, fit.panel.time_label, "share who have ended so")
    style.as_percent(axes.yaxis)
    axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])


def incidence(fit: Result) -> list[Picture]:
    """Picture each cause in everyone together, and then in each cluster if there are several."""
    table, pictures = fit.incidence(), []
    for cause, own in table.groupby("cause", sort=False):
        parts = {"in everyone": own[own["cluster"] == "all"]}
        if fit.model.num_clusters > 1:
            parts["in each cluster"] = own[own["cluster"] != "all"]
        pictures += [
            Picture(f"{quoted(str(cause))} {where}", functools.partial(_draw, fit, part))
            for where, part in parts.items()
        ]
    return pictures
