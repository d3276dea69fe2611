"""The page's section on the end of follow-up, and its pictures of each cause's cumulative incidence."""

import functools
from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.report import blocks, style
from chmm_jax.report.blocks import Block, Heading, Pictures, Text
from chmm_jax.report.style import Picture
from chmm_jax.results import time_words
from chmm_jax.results.answers import effects
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import quoted

_ESTIMATE, _EVERYONE = "#000000", "#777777"


def _draw(fit: Interpreted, table: pd.DataFrame, axes: Axes) -> None:
    for cluster, own in table.groupby("cluster", sort=False):
        if isinstance(cluster, int):
            style.band(axes, own, style.look(cluster)["color"], f"cluster {cluster}")
        else:
            colour = _EVERYONE if fit.model.num_clusters > 1 else style.look(0)["color"]
            style.band(axes, own, colour, "everyone")
        label = "Aalen-Johansen estimate"
        axes.plot(own["time"], own["aalen_johansen"], "o", color=_ESTIMATE, ms=2, label=label)
    style.label(axes, fit.panel.time_label, "share who have ended so")
    style.as_shares(axes)


def incidence(fit: Interpreted) -> list[Picture]:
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


def section(fit: Interpreted) -> Iterator[Block]:
    """Yield the section, if the model has causes."""
    if not fit.model.causes:
        return
    yield Text(
        "Lines and bands are the fit's share of individuals whose follow-up has ended in each "
        "cause. Dots are the Aalen-Johansen estimate, which uses the endings alone. In a cluster it "
        "weighs each individual by the chance of belonging there, and so leans on the fit too."
    )
    key = [*blocks.key_to_clusters(fit.model.num_clusters), (_ESTIMATE, "Aalen-Johansen estimate")]
    yield Pictures("Cumulative incidence", incidence(fit), key)
    if len(table := effects.on_hazards(fit)):
        yield Heading("Hazard ratios")
        yield Text(
            "Each compares a true state with the lowest of its process, or one value of a covariate "
            "with another, within a cluster and with all else equal."
            + time_words.of(fit.model, fit.panel).meaning_of_hazard
        )
        yield from blocks.ratios("Hazard ratios", table)
    yield Text(
        "The risk of each individual who is still followed is in risks.csv, and in fit.risk()."
    )
