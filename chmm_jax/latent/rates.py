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
    (intercept, coupling, effect), shifts = transition, shifts_of(num_states)
    move = shifts.process, shifts.from_state, shifts.to_state
    logs = jnp.moveaxis(intercept, 0, -1)[move]
    if coupling is not None:
        is_in = joint.indicators(num_states, intercept.shape[-1])
        terms = jnp.einsum("mcdkij,dks->cijsm", coupling, is_in, precision="highest")
        logs += terms[(*move, np.arange(is_in.shape[2], dtype=np.int32)[None])]
    if effect is None or inputs is None:
        return logs[..., None]
    return (
        logs[..., None] + jnp.einsum("mqcij,qn->cijmn", effect, inputs, precision="highest")[move]
    )
