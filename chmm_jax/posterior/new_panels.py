"""Panels of simulated individuals, and the results that a simulated study would have seen.

Those are mostly the results that the real study saw. But a cause, or a result such as death, ends follow-up,
so the real pattern of visits tells when someone died. Imposed on a simulated individual, it would count the
dead again at every later visit, and drop the living. So from its ending on, an individual takes the visits of
a donor: a random individual who was followed longer.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import check_count
from chmm_jax.latent.unconditional import Ends
from chmm_jax.model.simulation import with_zeros
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel import retiming
from chmm_jax.panel.inputs import split_readings
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, series_lengths
from chmm_jax.posterior import endings, time_axis
from chmm_jax.posterior.time_axis import Visits

_NEARLY_ALWAYS = 0.9


def new_individuals(
    panel: Panel, count: int | None, steps: int | None, rng: np.random.Generator
) -> Panel:
    """Return a panel without results, whose entries and covariates are those of random individuals."""
    count = len(panel.ids) if count is None else check_count("num_individuals", count)
    steps = len(panel.times) if steps is None else check_count("num_steps", steps)
    rows = np.resize(rng.permutation(np.flatnonzero(panel.entry_places < steps)), count)
    return dataclasses.replace(
        retiming.regular(retiming.of_some(panel, rows), steps),
        ids=tuple(str(number) for number in range(1, count + 1)),
        labels=None,
        notes=("These data are simulated.",),
        warnings=(),
    )


def filled(
    model: BaseModel, panel: Panel, simulated: np.ndarray, ends: Ends | None, is_timed: bool = False
) -> Panel:
    """Return `panel` with the results and the endings that `simulate_like` drew for it."""
    ended, is_after_end = endings.with_simulated_ends(panel, ends, is_timed)
    is_missing = np.broadcast_to((is_after_end | ~panel.has_entered())[..., None], simulated.shape)
    if not model.families:
        return dataclasses.replace(ended, observations=np.where(is_missing, -1, simulated))
    symbols, values = split_readings(model, with_zeros(model, simulated), is_missing)
    return dataclasses.replace(ended, observations=symbols.astype(np.int8), values=values)


class Plan(NamedTuple):
    """The visits of a study.

    Attributes:
        is_due: the results that are seen of each individual, for as long as it is followed.
        is_final: the results that end follow-up.
        is_seen_at_end: the channels that have results at a visit with a final one.
    """

    is_due: Bool[np.ndarray, "N T D"]
    is_final: Bool[np.ndarray, "D L"]
    is_seen_at_end: Bool[np.ndarray, " D"]

    def seen(self, observations: Int[AnyArray, "N T D"]) -> Int[AnyArray, "N T D"]:
        """Put −1 in place of the simulated results that the study would not have seen."""
        channels = np.arange(len(self.is_final))[None, None]
        ends = (self.is_due & self.is_final[channels, observations]).any(2, keepdims=True)
        has_ended = ends.cumsum(1) > ends.astype(int)
        is_seen = self.is_due & ~has_ended & (~ends | self.is_seen_at_end[None, None])
        return namespace(is_seen).where(is_seen, observations, -1)


def _final_results(
    model: BaseModel, emission: np.ndarray, observations: np.ndarray, width: int
) -> np.ndarray:
    """Mark [D, L] the results that an absorbing state shows, if visits nearly always stop with them."""
    is_final, lengths = np.zeros((len(emission), width), bool), series_lengths(observations)
    is_absorbing = model.dynamics.is_absorbing
    for channel, process in enumerate(model.channel_process):
        for symbol in range(model.num_symbols[channel]):
            shown = observations[:, :-1, channel] == symbol
            stops = (lengths == shown.argmax(1) + 1)[shown.any(1)] if shown.any() else [False]
            source = emission[channel, : model.num_states[process], symbol].argmax()
            is_final[channel, symbol] = (
                is_absorbing[process, source] and np.mean(stops) >= _NEARLY_ALWAYS
            )
    return is_final


def _with_visits_of_donors(
    panel: Panel,
    is_due: Bool[np.ndarray, "N T D"],
    ended: Float[np.ndarray, " N"],
    rng: np.random.Generator,
) -> tuple[Panel, np.ndarray]:
    """Return a panel without results in which nobody ends, and the results [N, T, D] that are due in it.

    `ended` is the time of each one's ending, or NaN. A donor's visits count from its own entry, and stop
    where the study does.
    """
    axis, entry, tie = time_axis.of(panel), panel.entries, ROUNDING * panel.step
    times = panel.step_times - entry[:, None]
    spans, ended = np.fmax(ended, panel.timeline.end) - entry, ended - entry
    is_kept = panel.has_entered() & ((times <= spans[:, None]) | is_due.any(2))
    visits = [Visits(times[row], is_due[row]).where(kept) for row, kept in enumerate(is_kept)]
    longest, planned = np.maximum(axis.closing_times() - entry, spans), spans.copy()
    # The longest go first, so that a donor who ends too has had its own visits filled in.
    order = np.argsort(-spans, kind="stable")
    num_donors = np.searchsorted(-spans[order], -ended - tie)
    for row in order[np.isfinite(ended[order]) & (num_donors[order] > 0)]:
        donor = order[rng.integers(num_donors[row])]
        planned[row] = min(planned[donor], longest[row])
        offered = visits[donor].where(visits[donor].times <= longest[row] + tie)
        visits[row] = axis.continued(visits[row], offered, ended[row], planned[row])
    times, is_due = axis.laid_out(visits)
    return endings.censored_at(retiming.at_times(panel, times), entry + planned), is_due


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
    is_due, is_final = observations >= 0, _final_results(model, emission, observations, width)
    is_last = (is_due & is_final[np.arange(len(is_final)), observations]).any(2)
    is_seen_at_end = is_due[is_last].any(0)
    at_result = np.where(is_last, panel.step_times, np.nan)
    at_cause = np.where(panel.timeline.cause > 0, panel.timeline.end, np.nan)
    ended = np.fmin(np.fmin.reduce(at_result, axis=1), at_cause)
    if np.isfinite(ended).any():
        panel, is_due = _with_visits_of_donors(panel, is_due, ended, rng)
    return panel, Plan(is_due, is_final, is_seen_at_end)
