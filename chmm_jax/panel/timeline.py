"""The same individuals at other times: on the reporting grid, with more steps, or as known by some time."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from chmm_jax.errors import InputError
from chmm_jax.model.inputs.timing import nearest_step
from chmm_jax.panel.panel import Panel


def reporting_steps(panel: Panel) -> Int[np.ndarray, "N T"]:
    """Return the entry of `times` that is nearest to each step. A step that does not exist gets 0."""
    places = nearest_step(np.nan_to_num((panel.step_times - panel.times[0]) / panel.step))
    return places.clip(0, len(panel.times) - 1).astype(np.int32)


def _latest_steps(panel: Panel, times: Float[np.ndarray, "N new"]) -> Int[np.ndarray, "N new"]:
    """Return each individual's last step that is not after each time, or else its first."""
    latest = np.fmax.accumulate(panel.step_times, axis=1)
    found = [
        np.searchsorted(np.nan_to_num(own, nan=-np.inf), wanted, "right")
        for own, wanted in zip(latest, times, strict=True)
    ]
    return np.maximum(np.array(found) - 1, 0)


def rearranged(
    panel: Panel,
    of_results: Int[np.ndarray, "N new"],
    of_covariates: Int[np.ndarray, "N new"],
    **changes: Any,
) -> Panel:
    """Give each new step the results and the covariates of some old one. Results of −1 are missing."""
    rows = np.arange(len(panel.ids))[:, None]
    is_blank = (of_results < 0)[..., None]
    return dataclasses.replace(
        panel,
        observations=np.where(is_blank, -1, panel.observations[rows, of_results]),
        values=None
        if panel.values is None
        else np.where(is_blank, np.nan, panel.values[rows, of_results]),
        covariates={
            name: x if x.ndim == 1 else x[rows, of_covariates]
            for name, x in panel.covariates.items()
        },
        **changes,
    )


def of_some(panel: Panel, rows: Int[np.ndarray, " n"]) -> Panel:
    """Return the panel of some individuals."""
    names = (
        "observations",
        "labels",
        "values",
        "visit_times",
        "end_time",
        "end_cause",
        "entry_time",
    )
    arrays: dict[str, Any] = {
        name: x[rows] for name in names if (x := getattr(panel, name)) is not None
    }
    covariates = {name: x[rows] for name, x in panel.covariates.items()}
    return dataclasses.replace(
        panel, ids=tuple(panel.ids[row] for row in rows), covariates=covariates, **arrays
    )


def on_grid(panel: Panel) -> Panel:
    """Return a panel on the reporting grid, for pictures and counts. Each step shows its first visit."""
    if panel.visit_times is None:
        return panel
    shape, places = (len(panel.ids), len(panel.times)), reporting_steps(panel)
    of_results = np.full(shape, -1)
    rows, steps = (x[::-1] for x in np.nonzero((panel.observations >= 0).any(2)))
    of_results[rows, places[rows, steps]] = steps
    of_covariates = _latest_steps(panel, np.broadcast_to(panel.times, shape))
    gridded = rearranged(panel, of_results, of_covariates, visit_times=None)
    for name, values in panel.covariates.items():
        if panel.is_clock(name) and values.ndim == 2 and values.dtype.kind == "f":
            gridded.covariates[name] = values[:, :1] + (panel.times - panel.times[0])
    return gridded


def regular(panel: Panel, num_steps: int | None = None) -> Panel:
    """Return the same individuals with no results, all followed over the same regular steps."""
    grid, count = on_grid(panel).with_steps(num_steps or len(panel.times)), len(panel.ids)
    steps = np.broadcast_to(np.arange(len(grid.times)), grid.step_times.shape)
    ends = {"end_time": np.full(count, grid.times[-1]), "end_cause": np.zeros(count, np.int32)}
    times = grid.step_times if panel.continuous_time else None
    return rearranged(
        grid,
        0 * steps - 1,
        steps,
        visit_times=times,
        entry_time=None,
        **(ends if grid.causes else {}),
    )


def with_times(
    panel: Panel, times: Float[np.ndarray, "N new"]
) -> tuple[Panel, np.ndarray, np.ndarray]:
    """In continuous time, add steps without results. Also return where the old and the new steps now stand.

    A time before an individual's first step is moved up to it. Covariates hold their value, so the
    likelihood stays as it was.
    """
    assert panel.visit_times is not None
    times = np.fmax(times, np.fmin.reduce(panel.visit_times, axis=1, keepdims=True))
    latest = np.nan_to_num(np.fmax.accumulate(panel.visit_times, axis=1), nan=-np.inf)
    order = np.argsort(np.hstack([latest, times]), axis=1, kind="stable")
    is_old = order < panel.num_steps
    merged = np.take_along_axis(np.hstack([panel.visit_times, times]), order, 1)
    of_covariates = np.maximum.accumulate(np.where(is_old, order, 0), axis=1)
    longer = rearranged(panel, np.where(is_old, order, -1), of_covariates, visit_times=merged)
    old, new = np.split(order.argsort(1), [panel.num_steps], axis=1)
    return longer, old, new


def last_known(panel: Panel) -> Float[np.ndarray, " N"]:
    """Return the time of each individual's last step: the end of its follow-up, or else its last result."""
    last = np.maximum(panel.lengths - 1, 0)[:, None]
    return np.take_along_axis(np.fmax.accumulate(panel.step_times, axis=1), last, 1)[:, 0]


def known_by(panel: Panel, time: float) -> Panel:
    """Return the individuals who were still followed at `time`, with nothing that was learnt later."""
    assert panel.end_time is not None and panel.end_cause is not None
    is_followed = (panel.end_time > time) | ((panel.end_time == time) & (panel.end_cause == 0))
    if not len(rows := np.flatnonzero(is_followed & (panel.entries <= time))):
        raise InputError(f"Nobody was followed at time {time:g}. Pass a time within the study.")
    panel, count = of_some(panel, rows), len(rows)
    steps, last = np.arange(panel.num_steps)[None], _latest_steps(panel, np.full((count, 1), time))
    changes: dict[str, Any] = {
        "end_time": np.full(count, float(time)),
        "end_cause": np.zeros(count, np.int32),
    }
    if panel.visit_times is not None:
        changes["visit_times"] = np.where(steps <= last, panel.visit_times, time)
        changes["visit_times"][:, -1] = time
    known = rearranged(
        panel, np.where(steps <= last, steps, -1), np.minimum(steps, last), **changes
    )
    if not panel.continuous_time:
        known.covariates.update({n: x for n, x in panel.covariates.items() if panel.is_clock(n)})
    return known
