"""Which results a simulated study would have seen.

Mostly those that the real study saw. But a cause or a result such as death ends follow-up, so the real
pattern of visits tells when someone died. Imposed on a simulated individual, it would count the dead again
at every later visit, and drop the living. So from its ending on, an individual takes the visits of a random
one who was followed longer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, series_lengths

_NEARLY_ALWAYS = 0.9


class Plan(NamedTuple):
    """The visits of a study.

    Attributes:
        is_due: the results that are seen of each individual, for as long as it is followed.
        is_ending: the results that end follow-up.
        is_seen_at_end: the channels that have results at such a visit.
    """

    is_due: Bool[Any, "N T D"]
    is_ending: Bool[Any, "D L"]
    is_seen_at_end: Bool[Any, " D"]

    def seen(self, observations: Int[Array, "N T D"]) -> Int[Array, "N T D"]:
        """Put −1 in place of the simulated results that the study would not have seen."""
        channels = np.arange(len(self.is_ending))[None, None]
        ends = (self.is_due & self.is_ending[channels, observations]).any(2, keepdims=True)
        has_ended = ends.cumsum(1) > ends.astype(int)
        is_seen = self.is_due & ~has_ended & (~ends | self.is_seen_at_end[None, None])
        return jnp.where(is_seen, observations, -1)


def _endings(
    model: BaseModel, emission: np.ndarray, observations: np.ndarray, width: int
) -> np.ndarray:
    """Mark [D, L] the results that an absorbing state shows, if visits nearly always stop with them."""
    is_ending, lengths = np.zeros((len(emission), width), bool), series_lengths(observations)
    is_absorbing = model.dynamics.is_absorbing
    for channel, process in enumerate(model.channel_process):
        for symbol in range(model.num_symbols[channel]):
            shown = observations[:, :-1, channel] == symbol
            stops = (lengths == shown.argmax(1) + 1)[shown.any(1)] if shown.any() else [False]
            source = emission[channel, : model.num_states[process], symbol].argmax()
            is_ending[channel, symbol] = (
                is_absorbing[process, source] and np.mean(stops) >= _NEARLY_ALWAYS
            )
    return is_ending


def _with_visits_of_others(
    panel: Panel,
    is_due: Bool[np.ndarray, "N T D"],
    ended: Float[np.ndarray, " N"],
    rng: np.random.Generator,
) -> tuple[Panel, np.ndarray]:
    """Return a panel without results in which nobody ends, and the results [N, T, D] that are due in it.

    `ended` is the time of each one's ending, or NaN. A donor's visits count from its own entry, and stop
    where the study does.
    """
    timeline, tie = panel.timeline, ROUNDING * panel.step
    entry, times = timeline.entry, timeline.times - timeline.entry[:, None]
    spans, ended = np.fmax(ended, timeline.end) - entry, ended - entry
    last = np.nanmax(panel.step_times) if panel.continuous_time else panel.step_times[:, -1]
    is_kept = panel.has_entered() & ((times <= spans[:, None]) | is_due.any(2))
    plans = [(own[kept], due[kept]) for own, due, kept in zip(times, is_due, is_kept, strict=True)]
    # The longest go first, so that a donor who ends too has had its own visits filled in.
    order = np.argsort(-spans, kind="stable")
    outlasting, planned = np.searchsorted(-spans[order], -ended - tie), spans.copy()
    room = np.maximum(last - entry, spans)
    for taker in order[np.isfinite(ended[order]) & (outlasting[order] > 0)]:
        donor = order[rng.integers(outlasting[taker])]
        (own, due), (later, theirs) = plans[taker], plans[donor]
        planned[taker] = min(planned[donor], room[taker])
        # On a grid, a visit at the step of an ending is one that the ending prevented.
        is_new = later > ended[taker] + (tie if panel.continuous_time else -tie)
        is_new &= later <= room[taker] + tie
        plans[taker] = np.append(own, later[is_new]), np.vstack([due, theirs[is_new]])
        if panel.continuous_time and planned[taker] > plans[taker][0][-1]:
            own, due = plans[taker]
            plans[taker] = np.append(own, planned[taker]), np.vstack([due, 0 * due[:1] > 0])

    size = max(len(own) for own, _ in plans) if panel.continuous_time else panel.num_steps
    times, is_due = (
        np.full((len(plans), size), np.nan),
        np.zeros((len(plans), size, is_due.shape[2]), bool),
    )
    for row, ((own, due), first) in enumerate(zip(plans, panel.entry_places, strict=True)):
        if panel.continuous_time:
            times[row, : len(own)], is_due[row, : len(own)] = entry[row] + own, due
        else:
            np.logical_or.at(is_due[row], first + np.round(own / panel.step).astype(int), due)
    ends = {"end_time": entry + planned, "end_cause": np.zeros(len(plans), np.int32)}
    times = times if panel.continuous_time else panel.step_times
    return retiming.at_times(panel, times, **(ends if panel.causes else {})), is_due


def plan_of(
    model: BaseModel,
    emission: Float[np.ndarray, "D K L"],
    panel: Panel,
    observations: Int[np.ndarray, "N T D"],
    width: int,
    rng: np.random.Generator,
) -> tuple[Panel, Plan]:
    """Return the individuals of a study as they are to be simulated, and its plan.

    `observations` are those of `panel` as up to `width` symbols.
    """
    is_due, is_ending = observations >= 0, _endings(model, emission, observations, width)
    ends = (is_due & is_ending[np.arange(len(is_ending)), observations]).any(2)
    is_seen_at_end = is_due[ends].any(0)
    if panel.causes or (panel.continuous_time and ends.any()):
        ended = np.where(
            ends.any(1), panel.step_times[np.arange(len(ends)), ends.argmax(1)], np.nan
        )
        if panel.end_cause is not None:
            ended = np.fmin(ended, np.where(panel.end_cause > 0, panel.timeline.end, np.nan))
        panel, is_due = _with_visits_of_others(panel, is_due, ended, rng)
        return panel, Plan(is_due, is_ending, is_seen_at_end)
    has_ended = ends.cumsum(1) > 0
    # Later steps go first, so that a donor who ends later has had its own visits filled in.
    for step in np.flatnonzero(ends.any(0))[::-1]:
        donors = np.flatnonzero(~has_ended[:, step] & is_due[:, step].any(1))
        if len(donors):
            takers = np.flatnonzero(ends[:, step])
            is_due[takers, step:] = is_due[rng.choice(donors, len(takers)), step:]
            is_due[takers, step] |= observations[takers, step] >= 0
    return panel, Plan(is_due, is_ending, is_seen_at_end)
