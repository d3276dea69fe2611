"""The joint state: one number for the states of all processes, the first varying slowest."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.errors import InputError
from chmm_jax.latent.hmm import (
    AdditiveTransition,
    CoupledHMM,
    additive_logits,
    check_hmm,
    num_states_of,
)
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, linalg
from chmm_jax.numerics.arithmetic import Arithmetic
from chmm_jax.numerics.arrays import AnyArray

MAX_JOINT_STATES = 4096
"""The transition matrix of this many joint states takes 64 MB for each cluster in float32."""

LOG_ZERO = -1e30
"""Stands in for −inf where a product with a zero would give NaN. Its exponential is zero."""


def check_joint_size(num_states: tuple[int, ...], user: str) -> None:
    """Refuse a joint state that is too large for `user` to enumerate."""
    if (size := math.prod(num_states)) > MAX_JOINT_STATES:
        raise InputError(
            f"num_states {num_states} gives {size:,} joint states, and {user} handles at most "
            f"{MAX_JOINT_STATES:,}. Use process-gibbs, iffbs or particle-gibbs, which are exact and "
            "do not enumerate the joint state, or the approximate fffbs or particle-filter."
        )


def check_enumerable(hmm: CoupledHMM, user: str) -> None:
    """Check `hmm`, and the size of its joint state."""
    check_hmm(hmm)
    check_joint_size(num_states_of(hmm), user)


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
    """Multiply one factor for each process into an array over joint states.

    This turns the terms of the paper's equation 1 into those of equation 2, which is a plain HMM.
    """
    if len(num_states) == 1:
        return factors[0, : num_states[0]]
    half = len(num_states) // 2
    slow = outer(arithmetic, factors[:half], num_states[:half])
    fast = outer(arithmetic, factors[half:], num_states[half:])
    products = fences.materialise(arithmetic.times(slow[:, None], fast[None]))
    return products.reshape(-1, *factors.shape[2:])


def indicators(num_states: tuple[int, ...], width: int) -> Float[np.ndarray, "C K S"]:
    """Return one where a process is in a state in a joint state, and else zero.

    A product with this compiles far sooner than indexing does, and so does its gradient.
    """
    return (enumerate_states(num_states)[:, None] == nx.positions(width, 1)[None]).astype(
        np.float32
    )


def logits(
    transition: AdditiveTransition,
    num_states: tuple[int, ...],
    inputs: Float[AnyArray, " Q #N"] | None,
) -> Float[Array, "C K S M #N"]:
    """Return `additive_logits` in every joint state."""
    if len(num_states) == 1 and inputs is None:  # The joint state is the process's own.
        return transition.intercept[:, :, : num_states[0]].transpose(1, 3, 2, 0)[..., None]
    return additive_logits(
        transition, indicators(num_states, transition.intercept.shape[-1]) > 0, inputs
    )


def sum_over_processes(
    num_states: tuple[int, ...], logs: Float[Array, "... C K"]
) -> Float[Array, "... S"]:
    """Add up one finite term for each process, in every joint state."""
    is_in = indicators(num_states, logs.shape[-1]).reshape(-1, math.prod(num_states))
    rows = fences.materialise(logs.reshape(-1, len(is_in)))
    sums = linalg.small_product(rows, jnp.asarray(is_in, logs.dtype))
    return sums.reshape(*logs.shape[:-2], -1)


def marginals(
    probabilities: Float[Array, "... S N"], num_states: tuple[int, ...], width: int
) -> Float[Array, "... C K N"]:
    """Sum probabilities of joint states into those of each process, padded to `width` states."""
    is_in = indicators(num_states, width).astype(probabilities.dtype)
    return jnp.einsum("cks,...sn->...ckn", is_in, probabilities, precision="highest")
