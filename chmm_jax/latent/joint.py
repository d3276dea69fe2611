"""The joint state: one number for the states of all processes, the first varying slowest."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.errors import InputError
from chmm_jax.latent import fusion
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.arithmetic import Arithmetic

MAX_JOINT_STATES = 4096
"""The transition matrix of this many joint states takes 64 MB for each cluster in float32."""


def check_joint_size(num_states: tuple[int, ...], user: str) -> None:
    """Refuse a joint state that is too large for `user` to enumerate."""
    if (size := math.prod(num_states)) > MAX_JOINT_STATES:
        raise InputError(
            f"num_states {num_states} gives {size:,} joint states, and {user} handles at most "
            f"{MAX_JOINT_STATES:,}. Use process-gibbs, iffbs or particle-gibbs, which are exact and "
            "do not enumerate the joint state, or the approximate fffbs or particle-filter."
        )


def enumerate_states(num_states: tuple[int, ...]) -> Int[np.ndarray, "C S"]:
    """List each process's state in every joint state."""
    return np.indices(num_states, np.int32).reshape(len(num_states), -1)


def strides(num_states: tuple[int, ...]) -> Int[np.ndarray, " C"]:
    """Return what one more state of each process adds to the joint state."""
    return np.array([math.prod(num_states[c + 1 :]) for c in range(len(num_states))], np.int32)


def encode(states: Int[Array, " C *batch"], num_states: tuple[int, ...]) -> Int[Array, "*batch"]:
    """Number the joint state."""
    return nx.total(states * strides(num_states).reshape(-1, *(1,) * (states.ndim - 1)))


def decode(code: Int[Array, "*batch"], num_states: tuple[int, ...]) -> Int[Array, " C *batch"]:
    """Split a joint state into the states of the processes."""
    process = nx.positions(len(num_states), code.ndim)
    return nx.lookup(jnp.asarray(enumerate_states(num_states)), process, code)


def outer(
    arithmetic: Arithmetic, factors: Float[Array, "C K *batch"], num_states: tuple[int, ...]
) -> Float[Array, " S *batch"]:
    """Multiply one factor for each process into an array over joint states."""
    if len(num_states) == 1:
        return factors[0, : num_states[0]]
    half = len(num_states) // 2
    slow = outer(arithmetic, factors[:half], num_states[:half])
    fast = outer(arithmetic, factors[half:], num_states[half:])
    products = fusion.materialise(arithmetic.times(slow[:, None], fast[None]))
    return products.reshape(-1, *factors.shape[2:])


def marginals(
    probabilities: Float[Array, "... S N"], num_states: tuple[int, ...], width: int
) -> Float[Array, "... C K N"]:
    """Sum probabilities of joint states into those of each process, padded to `width` states."""
    member = enumerate_states(num_states)[:, None] == nx.positions(width, 1)[None]
    return jnp.einsum(
        "cks,...sn->...ckn", member.astype(probabilities.dtype), probabilities, precision="highest"
    )
