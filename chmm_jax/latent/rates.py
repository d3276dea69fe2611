"""The generator Q of the joint state in continuous time, as the few rates out of each joint state.

One process jumps at a time. A "shift" is one process and the number of places by which its state goes
up, counted in a circle. Every joint state has one rate for each shift, and those are all of Q but its
diagonal.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.latent import joint
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.numerics import arrays as nx


class Shifts(NamedTuple):
    """For each shift and joint state: which process jumps, from what to what, and the joint states.

    Attributes:
        leads_to: where the jump out of that joint state ends.
        comes_from: where the jump into it begins.
    """

    process: Int[np.ndarray, "E 1"]
    from_state: Int[np.ndarray, "E S"]
    to_state: Int[np.ndarray, "E S"]
    leads_to: Int[np.ndarray, "E S"]
    comes_from: Int[np.ndarray, "E S"]


@functools.cache
def shifts_of(num_states: tuple[int, ...]) -> Shifts:
    """List the shifts. A process of one state has none."""
    pairs = [(c, places) for c, count in enumerate(num_states) for places in range(1, count)]
    process, places = np.array(pairs, np.int32).reshape(-1, 2).T
    before = joint.enumerate_states(num_states)[process]
    after = (before + places[:, None]) % np.array(num_states, np.int32)[process, None]
    codes = np.arange(before.shape[1], dtype=np.int32)
    leads_to = codes + (after - before) * joint.strides(num_states)[process, None]
    return Shifts(process[:, None], before, after, leads_to, leads_to.argsort(1).astype(np.int32))


def log_rates(
    transition: AdditiveTransition,
    num_states: tuple[int, ...],
    inputs: Float[Array, "Q N"] | None,
) -> Float[Array, "E S M #N"]:
    """Return intercept + coupling + effects for every shift. `transition` has an axis of candidates."""
    is_target = (
        shifts_of(num_states).to_state[:, None]
        == nx.positions(transition.intercept.shape[-1], 1)[None]
    )
    of_process = joint.logits(transition, num_states, inputs)[shifts_of(num_states).process[:, 0]]
    return nx.total(jnp.where(is_target[..., None, None], of_process, 0), 1)
