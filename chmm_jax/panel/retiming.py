"""The same individuals at other times: on the reporting grid, with more steps, or as known by some time."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from chmm_jax.errors import InputError
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import at_steps
from chmm_jax.panel.arrays import OVER_MOVES
from chmm_jax.panel.layout import brings_news
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, any_result, nearest_step

_ARRAYS = (
    "observations",
    "labels",
    "values",
    "visit_times",
    "end_time",
    "end_cause",
    "entry_time",
    "case_weights",
)
_MOST_REPEATED = 100_000
_DECIMALS = 9  # of a step; rounding there keeps floating-point error from deciding a tie


def reporting_steps(panel: Panel) -> Int[np.ndarray, "N T"]:
    """Return the entry of `times` that is nearest to each step. A step that does not exist gets 0."""
    places = nearest_step(np.nan_to_num((panel.step_times - panel.times[0]) / panel.step))
    return places.clip(0, len(panel.times) - 1).astype(np.int32)


def of_some(panel: Panel, rows: Int[np.ndarray, " n"]) -> Panel:
    """Return the panel of some individuals."""
    arrays = {name: x[rows] for name in _ARRAYS if (x := getattr(panel, name)) is not None}
    return dataclasses.replace(
        panel,
        ids=tuple(panel.ids[row] for row in rows),
        covariates={name: x[rows] for name, x in panel.covariates.items()},
        recorded=panel.recorded and of_some(panel.recorded, rows),
        **arrays,
    )


def unweighted(panel: Panel, rng: np.random.Generator) -> Panel:
    """Return individuals who count once each, and are a sample of the population that the weights stand for.

    Whole case weights repeat them. Otherwise each is kept with a chance in proportion to its weight.
    """
    if (weights := panel.case_weights) is None:
        return panel
    are_counts = not (panel.has_survey_weights or (weights % 1).any())
    each = max(weights.sum() / _MOST_REPEATED, 1) if are_counts else weights.max()
    counts = (weights / each + rng.random(len(weights))).astype(int)
    return dataclasses.replace(
        of_some(panel, np.arange(len(counts)).repeat(counts)), case_weights=None
    )


def exact_results_on_the_grid(panel: Panel) -> Panel:
    """Give each exactly timed channel its results at the reporting times, and none at its own rows.

    Those rows are there because of a change, so they are no fair sample of the states.
    """
    if not panel.exact_channels:
        return panel
    times = _regular_times(panel, len(panel.times))
    is_followed = (times >= panel.entries[:, None]) & (times < panel.timeline.end[:, None])
    longer, _, new = with_times(panel, np.minimum(times, panel.timeline.end[:, None]))
    observations, everyone = longer.observations.copy(), np.arange(len(new))[:, None]
    for channel in panel.exact_channels:
        own = observations[..., channel]
        latest = np.maximum.accumulate(np.where(own >= 0, np.arange(own.shape[1]), 0), axis=1)
        is_known = is_followed & (bool(panel.causes) | (new < latest[:, -1:]))
        results = np.where(is_known, own[everyone, latest[everyone, new]], -1)
        own[:] = -1
        own[everyone, new] = results
    return dataclasses.replace(
        longer, observations=observations, source=panel.source | {"exact_times": []}
    )


def at_times(
    panel: Panel,
    times: Float[np.ndarray, "N new"],
    results: Int[np.ndarray, "N new"] | None = None,
    grid: Float[np.ndarray, " new"] | None = None,
    covariates: dict[str, np.ndarray] | None = None,
) -> Panel:
    """Give the individuals steps at other times, each with the `results` of some old step, or none for −1.

    By default the reporting times, or `grid`, stay, and the `covariates` follow from the timeline.
    """
    results = np.full(times.shape, -1) if results is None else results
    return dataclasses.replace(
        panel,
        observations=at_steps(panel.observations, results, -1),
        values=None if panel.values is None else at_steps(panel.values, results, np.nan),
        times=panel.times if grid is None else grid,
        covariates=panel.timeline.covariates_at(times) if covariates is None else covariates,
        visit_times=times if panel.continuous_time else None,
        recorded=None,
    )


def _regular_times(panel: Panel, count: int) -> Float[np.ndarray, "N time"]:
    """Return the reporting times, moved by up to half a step so that one is each individual's entry."""
    places = np.arange(count) - panel.entry_places[:, None]
    return panel.entries[:, None] + panel.step * places


def on_grid(panel: Panel) -> Panel:
    """Put the visits of a panel in continuous time on the grid of its `times`.

    A visit goes to the nearest step, counted from entry. Where several share one, each channel keeps the
    result that is nearest to it, and the earlier on a tie. The covariates are likewise those of the nearest.
    """
    if not panel.continuous_time:
        return panel
    timeline = panel.timeline
    times = _regular_times(panel, len(panel.times))
    has_results = any_result(panel.observations)
    is_row = brings_news(timeline, has_results, list(panel.covariates)) & panel.has_entered()
    rows, steps = np.nonzero(is_row)
    position = (timeline.times[rows, steps] - timeline.entry[rows]) / panel.step
    distance = np.round(abs(position - nearest_step(position)), _DECIMALS)
    places = (panel.entry_places[rows] + nearest_step(position)).clip(max=times.shape[1] - 1)
    # The nearest is written last, and so stays. Keeping individuals together makes the writing quick.
    order = np.argsort(rows + distance, kind="stable")[::-1]
    rows = rows[order]
    steps = steps[order]
    places = places[order].astype(int)

    observations = np.full((*times.shape, len(panel.channels)), -1, panel.observations.dtype)
    values = None if panel.values is None else np.full(observations.shape, np.nan)
    for channel in range(len(panel.channels)):
        is_seen = panel.observations[rows, steps, channel] >= 0
        old, new = ((rows[is_seen], x[is_seen], channel) for x in (steps, places))
        observations[new] = panel.observations[old]
        if values is not None and panel.values is not None:
            values[new] = panel.values[old]
    nearest = times.copy()
    nearest[rows, places] = timeline.times[rows, steps]
    covariates = timeline.covariates_at(nearest)
    for name in panel.rising.keys() & covariates:
        covariates[name] = covariates[name] + panel.rising[name] * (times - nearest)
    return dataclasses.replace(
        panel,
        observations=observations,
        values=values,
        covariates=covariates,
        visit_times=None,
        entry_time=panel.entries,
    )


def from_entry(panel: Panel) -> Panel:
    """Return the panel on a clock that counts from each individual's entry, unless all enter together."""
    entries, timeline = panel.entries, panel.timeline
    if panel.enter_together:
        return panel
    spans = np.fmax(timeline.end - entries, 0) / panel.step
    times = panel.step * np.arange(np.ceil(spans.max() - ROUNDING) + 1)
    end = None if panel.end_time is None else panel.end_time - entries
    if panel.visit_times is not None:
        panel = dataclasses.replace(
            panel, times=times, visit_times=panel.visit_times - entries[:, None]
        )
    else:
        steps = panel.entry_places[:, None] + np.arange(len(times))
        results = np.where(steps < panel.num_steps, steps, -1)
        panel = at_times(panel, entries[:, None] + times, results, times)
    return dataclasses.replace(panel, entry_time=0 * entries, end_time=end, recorded=None)


def regular(panel: Panel, num_steps: int | None = None) -> Panel:
    """Return the same individuals with no results, each followed from its entry to the last of `times`.

    Step t is at the reporting time t, to within half a step.
    """
    count = num_steps or len(panel.times)
    times = _regular_times(panel, count)
    end, stopped = times[:, -1], np.zeros(len(times), np.int32)
    if panel.continuous_time:
        times = np.where(times < panel.entries[:, None], np.nan, times)
    blank = at_times(panel, times, grid=panel.times[0] + panel.step * np.arange(count))
    return dataclasses.replace(blank, end_time=end, end_cause=stopped) if panel.causes else blank


def with_times(
    panel: Panel, times: Float[np.ndarray, "N new"]
) -> tuple[Panel, np.ndarray, np.ndarray]:
    """In continuous time, add steps without results. Also return where the old and the new steps now stand.

    A time before an individual's entry is moved up to it. The likelihood stays as it was.
    """
    assert panel.visit_times is not None
    times = np.fmax(times, panel.entries[:, None])
    latest = np.nan_to_num(np.fmax.accumulate(panel.visit_times, axis=1), nan=-np.inf)
    order = np.argsort(np.hstack([latest, times]), axis=1, kind="stable")
    is_old = order < panel.num_steps
    merged = at_steps(np.hstack([panel.visit_times, times]), order)
    # Two rows at one time may differ in their covariates, so the old steps keep their own.
    covariates = {
        name: x if x.ndim == 1 else at_steps(np.hstack([panel.covariates[name], x]), order)
        for name, x in panel.timeline.covariates_at(times).items()
    }
    longer = at_times(panel, merged, np.where(is_old, order, -1), covariates=covariates)
    old, new = np.split(order.argsort(1), [panel.num_steps], axis=1)
    return longer, old, new


def followed_throughout(model: BaseModel, panel: Panel) -> Data:
    """Return the data of `regular(panel)`, whose given steps are the reporting times.

    In continuous time, a covariate still changes at its own row, and not at the next reporting time.
    """
    blank, timeline = regular(panel), panel.timeline
    if not panel.continuous_time:
        return blank.data(model)
    acting = [c.name for role in OVER_MOVES for c in model.covariates(role)]
    is_change = brings_news(timeline, np.zeros(timeline.times.shape, bool), acting)
    is_change &= timeline.times > timeline.entry[:, None]
    is_change &= timeline.times < blank.step_times[:, -1:]
    changes = np.sort(np.where(is_change, timeline.times, np.nan), axis=1)
    longer, steps, _ = with_times(blank, changes[:, : is_change.sum(1).max()])
    covariates = timeline.covariates_at(longer.step_times)
    data = dataclasses.replace(longer, covariates=covariates).data(model)
    places = steps if data.places is None else at_steps(np.transpose(data.places), steps)
    return dataclasses.replace(data, places=places.T.astype(np.int32))


def _cut_at(panel: Panel, time: float) -> Panel:
    """Take out the results and the changes of covariates that came after `time`."""
    times = panel.step_times
    latest = time if panel.continuous_time else time + ROUNDING * panel.step
    results = np.where(times <= latest, np.arange(panel.num_steps), -1)
    if panel.continuous_time:
        times = np.where(np.fmax.accumulate(times, axis=1) > time, time, times)
    covariates = panel.timeline.until(latest).covariates_at(times)
    return at_times(panel, times, results, covariates=covariates)


def known_by(panel: Panel, time: float) -> Panel:
    """Return the individuals who were still followed at `time`, with nothing that was recorded later."""
    assert panel.end_time is not None and panel.end_cause is not None
    is_followed = (panel.end_time > time) | ((panel.end_time == time) & (panel.end_cause == 0))
    if not len(rows := np.flatnonzero(is_followed & (panel.entries <= time))):
        raise InputError(f"Nobody was followed at time {time:g}. Pass a time within the study.")
    panel = of_some(panel, rows)
    known = _cut_at(panel, time)
    if panel.recorded is not None:
        placed = on_grid(_cut_at(panel.recorded, time))
        covariates = known.covariates | placed.covariates
        known = dataclasses.replace(
            known, observations=placed.observations, values=placed.values, covariates=covariates
        )
    stopped = np.zeros(len(rows), np.int32)
    return dataclasses.replace(known, end_time=stopped + float(time), end_cause=stopped)
