"""Pictures of each result and ending by arm: the fit's course, beside what was observed."""

import functools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from chmm_jax.posterior.draws import spaced
from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import observed, wording
from chmm_jax.results.answers import treatment
from chmm_jax.results.result import Result

_MOST_COUNTS, _FADED = 7, 0.3


def fitted_and_observed(fit: Result, covariate: str | None = None) -> pd.DataFrame:
    """Return `Fit.effect` with the columns of `observed.courses`."""
    effect = fit.effect(covariate)
    seen = observed.courses(fit.panel, observed.arms(fit.model, fit.panel, covariate))
    return effect.merge(seen.assign(setting="value"), how="left", on=[*observed.KEYS, "setting"])


def _write_below(axes: Axes, text: str, time: float, line: int, colour: str, align: str) -> None:
    """Write on one of the lines under the axis and its label."""
    axes.annotate(
        text,
        (time, 0),
        (0, -42 - 11 * line),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        annotation_clip=False,
        fontsize=style.FONT - 1,
        color=colour,
        ha=align,
    )


def _draw(fit: Result, table: pd.DataFrame, until: float, axes: Axes) -> None:
    quantity, times = table["quantity"].iloc[0], table["time"][table["count"] > 0].unique()
    counted = np.sort(times)[spaced(len(times), _MOST_COUNTS)] if len(times) else times
    for index, (arm, own) in enumerate(table.groupby("arm", sort=False)):
        look, label = style.look(index), style.wrapped(str(arm), 30, 2)
        colour, is_late = look["color"], own["time"] > until
        axes.fill_between(
            own["time"], own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0
        )
        axes.plot(own["time"], own["median"], color=colour, label=f"fitted with {label}")
        shown = own["observed"].where(own["count"] > 0)
        look |= {"linestyle": "none", "markersize": 4.5 if len(times) < 16 else 2.5}
        axes.plot(own["time"], shown.mask(is_late), label=f"observed with {label}", **look)
        axes.plot(own["time"], shown.where(is_late), alpha=_FADED, **look)
        for _, row in own[own["time"].isin(counted)].iterrows():
            _write_below(axes, f"{row['count']:,.0f}", row["time"], 1 + index, colour, "center")
    across = fit.panel.time_label + " after entry" * bool(np.ptp(fit.panel.entries))
    behind = "number followed" if quantity == "risk" else "number of results"
    _write_below(axes, behind, axes.get_xlim()[0], 0, "#555555", "left")
    style.label(axes, across, quantity)
    if quantity != "mean":
        style.as_percent(axes.yaxis)
        axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])


def courses(fit: Result, table: pd.DataFrame) -> list[Picture]:
    """Picture each mean, share and risk of `fitted_and_observed`. Of two results, the first is left out."""
    until, pictures = table["until"].max(), []
    table = table[table["count"].notna()]
    for _, own in table.groupby(treatment.FIGURE, sort=False):
        first = own.iloc[0]
        levels = dict(zip(fit.panel.channels, fit.panel.levels, strict=True)).get(
            first["channel"], ()
        )
        if len(levels) != 2 or first["level"] == levels[1]:
            draw = functools.partial(_draw, fit, own, until)
            pictures.append(Picture(treatment.subject(fit, first), draw, (3.0, 2.1)))
    return pictures


def key(fit: Result, table: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each arm's colour and name."""
    return [
        (
            style.look(index)["color"],
            f"{wording.name(str(fit.model.treatment))} {wording.quoted(arm)}",
        )
        for index, arm in enumerate(table["arm"].unique())
    ]
