"""The tables on the end of follow-up: cumulative incidence, and each individual's risk."""

from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, check_count, check_positive
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import aalen_johansen, individuals, outlook, pointwise
from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.posterior.population import Population
from chmm_jax.results.intervals import Drawn, Sample
from chmm_jax.runtime import machine


def check_has_causes(model: BaseModel) -> None:
    """Refuse a model without endings."""
    if not model.causes:
        raise InputError(
            "This fit has no endings. Read the table with end_time and end_cause (--end-time, --end-cause), "
            "and fit again."
        )


def _estimates(panel: Panel, membership: np.ndarray) -> np.ndarray:
    """Return the Aalen-Johansen estimates [M + 1, T, J] of each cluster, and then of everyone."""
    return np.array([aalen_johansen.of_panel(panel, weights=x) for x in (*membership.T, None)])


def incidence(
    model: BaseModel, panel: Panel, sample: Sample, population: Population, membership: np.ndarray
) -> Drawn:
    """Return the cumulative incidence in a `population` that was followed at the draws of `sample`."""
    axes = [*range(model.num_clusters), "all"], model.causes, panel.times
    labels = pd.MultiIndex.from_product(axes, names=["cluster", "cause", "time"]).to_frame(
        index=False
    )
    shares, others = (
        x.incidence.swapaxes(2, 3).reshape(len(x.incidence), -1).T
        for x in (population.course, population.without_each)
    )
    labels = labels.assign(
        aalen_johansen=_estimates(panel, membership.astype(float)).swapaxes(1, 2).ravel(),
        sampling_error=population.sampling_error(others),
        method=population.method,
    )
    return sample.drawn(labels, shares, SHARE)


def usual_horizon(panel: Panel) -> float:
    """Return about a third of the median follow-up, in whole steps."""
    return panel.step * max(
        round(np.median(panel.timeline.end - panel.entries) / panel.step / 3), 1
    )


def _with_horizon(panel: Panel, horizon: float) -> tuple[Panel, np.ndarray]:
    """Return the panel with a step one horizon after each individual's last, and that step [N]."""
    if panel.continuous_time:
        longer, _, places = retiming.with_times(panel, panel.timeline.end[:, None] + horizon)
        return longer, places[:, 0]
    if not np.isclose(steps := horizon / panel.step, round(steps), rtol=0.01, atol=0):
        raise InputError(
            f"horizon is {horizon:g}, and the fit's grid has steps of {panel.step:g}. Pass a whole number of "
            f"those, such as {max(round(steps), 1) * panel.step:g}."
        )
    count = panel.num_steps + round(steps)
    machine.check_room(
        64 * len(panel.ids) * count * len(panel.channels),
        f"A horizon of {round(steps):,} steps",
        "Pass a smaller one.",
    )
    return panel.with_steps(count), panel.lengths - 1 + round(steps)


def risks(
    model: BaseModel,
    panel: Panel,
    params: Any,
    horizon: float,
    at: float | None,
    num_draws: int | None,
    seed: int,
) -> pd.DataFrame:
    """Tabulate each individual's risks. `Fit.risk` describes the result."""
    check_positive("horizon", horizon)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    if at is not None and not (isinstance(at, int | float | np.number) and np.isfinite(at)):
        raise InputError(f"at is {at!r}. Pass one time, in the units of the table.")
    panel = panel if at is None else retiming.known_by(panel, at)
    assert panel.end_cause is not None
    rows = np.flatnonzero(panel.end_cause == 0)
    ids = [panel.ids[row] for row in rows]
    table = pd.MultiIndex.from_product([ids, model.causes], names=["individual", "cause"]).to_frame(
        index=False
    )
    since, (mean, square), exact = np.zeros(0), np.zeros((2, 0)), True
    if len(rows):
        panel = retiming.of_some(panel, rows)
        longer, steps = _with_horizon(panel, horizon)
        data = longer.data(model).checked_only_if(model.may_underflow)
        moments = individuals.average(outlook.risks, model, params, data, seed, num_draws)[0]
        steps = steps if data.places is None else data.places[steps, np.arange(len(rows))]
        mean, square = (
            moments[np.arange(len(rows)), :, steps].astype(float).swapaxes(0, 1).reshape(2, -1)
        )
        since = np.repeat(panel.timeline.end, len(model.causes))
        exact = pointwise.is_exact(model, data)
    spread = {"sd": np.sqrt(abs(square - mean**2))} if exact else {}
    return table.assign(since=since, until=since + horizon, risk=mean, **spread)
