"""Which results a simulated study would have seen.

Mostly those that the real study saw. But a result such as death ends follow-up, so the real pattern of
visits tells when someone died. Imposed on a simulated individual, it would count the dead again at every
later visit, and drop the living.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.model.inputs.gathering import series_lengths
from chmm_jax.model.structure import BaseModel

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


def plan_of(
    model: BaseModel,
    emission: Float[np.ndarray, "D K L"],
    observations: Int[np.ndarray, "N T D"],
    width: int,
    rng: np.random.Generator,
) -> Plan:
    """Return the plan of the study that saw `observations`, which have up to `width` symbols.

    From its ending on, an individual takes the visits of a random one who was seen then and had not ended.
    """
    is_due, is_ending = observations >= 0, _endings(model, emission, observations, width)
    ends = (is_due & is_ending[np.arange(len(is_ending)), observations]).any(2)
    is_seen_at_end, has_ended = is_due[ends].any(0), ends.cumsum(1) > 0
    # Later steps go first, so that a donor who ends later has had its own visits filled in.
    for step in np.flatnonzero(ends.any(0))[::-1]:
        donors = np.flatnonzero(~has_ended[:, step] & is_due[:, step].any(1))
        if len(donors):
            takers = np.flatnonzero(ends[:, step])
            is_due[takers, step:] = is_due[rng.choice(donors, len(takers)), step:]
            is_due[takers, step] |= observations[takers, step] >= 0
    return Plan(is_due, is_ending, is_seen_at_end)
