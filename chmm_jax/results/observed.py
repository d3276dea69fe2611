"""Plain summaries of the data by arm, which need no model: the results at each time, and who left."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool

from chmm_jax.model.covariates import design
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING
from chmm_jax.posterior import aalen_johansen
from chmm_jax.results import descriptions, effect, membership, wording

Groups = Mapping[str, Bool[np.ndarray, " N"]]
"""By the name of each group, who is in it."""

KEYS = ["quantity", "channel", "level", "time", "arm"]
"""The columns that `courses` shares with `Fit.effect`."""


def arms(model: BaseModel, panel: Panel, treatment: str | None = None) -> Groups:
    """Group the individuals by their treatment at entry, under the names that `Fit.effect` gives the arms."""
    name, count = str(treatment or model.treatment), len(panel.ids)
    values = effect.arms_of(model, panel, name)
    at_entry = panel.timeline.covariates_at(panel.entries[:, None])[name].reshape(count)
    covariate = next(c for c in descriptions.covariates_by_term(model).values() if c.name == name)
    if covariate.levels is None:
        return {arm: at_entry == value for arm, value in values.items()}
    others = design([covariate], {name: at_entry}, (count, 1), 1)[0] > 0
    return dict(zip(values, [~others.any(0), *others], strict=True))


def grid_from_entry(panel: Panel) -> Panel:
    """Return the panel at the times of `Fit.effect`."""
    return retiming.on_grid(retiming.from_entry(panel))


def moment(panel: Panel, time: float) -> str:
    """Name one of those times: "month 6", or "6 months after entry" if the entries differ."""
    is_own_clock = np.ptp(panel.entries) <= ROUNDING * panel.step
    return (wording.moment if is_own_clock else wording.after_entry)(panel.time_label, time)


def results(grid: Panel) -> Iterator[tuple[tuple[str, str, str], np.ndarray]]:
    """Yield [N, time] each measured channel, and an indicator of each other result; NaN if missing."""
    for d, (channel, levels) in enumerate(zip(grid.channels, grid.levels, strict=True)):
        symbols = grid.observations[..., d]
        if grid.values is not None and not levels:
            yield ("mean", channel, ""), np.where(symbols >= 0, grid.values[..., d], np.nan)
        for symbol, level in enumerate(levels):
            yield ("share", channel, level), np.where(symbols >= 0, symbols == symbol, np.nan)


def courses(panel: Panel, groups: Groups) -> pd.DataFrame:
    """Return each group's `observed` mean or share at each time since entry, and the `count` behind it.

    For a risk they are the Aalen-Johansen estimate and the number still followed. With a count of zero there
    is no mean or share. A reading that is only a limit counts at that limit.
    """
    grid, timed, rows = grid_from_entry(panel), retiming.from_entry(panel), []
    for labels, values in results(grid):
        for arm, members in groups.items():
            counts = np.isfinite(values[members]).sum(0)
            means = np.nansum(values[members], 0, float) / np.where(counts > 0, counts, np.nan)
            rows += [
                (*labels, t, arm, x, n) for t, x, n in zip(grid.times, means, counts, strict=True)
            ]
    for arm, members in groups.items() if panel.causes else ():
        risks = aalen_johansen.of_panel(timed, weights=members.astype(float))
        ends = np.sort(timed.timeline.end[members])
        counts = len(ends) - ends.searchsorted(timed.times - ROUNDING * panel.step)
        for cause, own in zip(panel.causes, risks.T, strict=True):
            figures = zip(grid.times, own, counts, strict=True)
            rows += [("risk", "", cause, t, arm, x, n) for t, x, n in figures]
    return pd.DataFrame(rows, columns=[*KEYS, "observed", "count"])


def leavers(grid: Panel) -> tuple[float, Bool[np.ndarray, " N"]]:
    """Return the end of the whole follow-up, and mark those last seen before it, with no ending."""
    until = grid.times[min(max(membership.last_well_followed(grid), 1), len(grid.times) - 1)]
    timeline = grid.timeline
    return float(until), (timeline.cause == 0) & (timeline.end < until - ROUNDING * grid.step)
