"""Forward filtering and backward sampling of one process, with states on the first axis.

`ffbs` runs these on the joint state and `iffbs` on one process at a time. All probabilities are held
as the `arithmetic` holds them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from chmm_jax.latent import fusion
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.arithmetic import Arithmetic


class Forward(NamedTuple):
    """Each step's state given the data up to it, its normalising constant, and its state before its data."""

    filtered: Float[Array, "T S *batch"]
    masses: Float[Array, " T *batch"]
    predicted: Float[Array, "T S *batch"]


def prepend(first: Array, rest: Array) -> Array:
    """Put the first step's value before those that a scan gave for the other steps."""
    return jnp.concatenate([first[None], rest])


def filter_forward(
    arithmetic: Arithmetic,
    initial: Array,
    correct: Callable[[Array], Array],
    predict: Callable[[Array, Any], Array],
    evidence: Array,
    moves: Any,
) -> Forward:
    """Run the α-recursion.

    Args:
        arithmetic: how the probabilities are held.
        initial: [S, *batch], the probabilities of the first state.
        correct: from one row of `evidence` to the corrector [S, *batch].
        predict: from filtered probabilities and one row of `moves` to the next step's predictor.
        evidence: an array with T rows.
        moves: a pytree of arrays with T rows. The last row's result is not used.
    """

    def step(predicted: Array, row: tuple[Array, Any]) -> tuple[Array, Forward]:
        filtered, mass = arithmetic.normalise(arithmetic.times(predicted, correct(row[0])))
        return predict(filtered, row[1]), Forward(filtered, mass, predicted)

    initial = jnp.broadcast_to(initial, (*initial.shape[:-1], evidence.shape[-1]))
    return fusion.scan(step, initial, (evidence, moves))[1]


def sample_backward(
    arithmetic: Arithmetic,
    rng_key: Array,
    live: Array,
    weigh: Callable[[Array, Any], tuple[Array, Array]],
    rows: Any,
) -> Array:
    """Draw paths [T, N] from the last step of each series to the first.

    `weigh` maps the next step's states and one of the T `rows` to that step's filtered
    probabilities [S, N] and the probability [S, N] of reaching those next states.
    """

    def step(following: Array, row: tuple) -> tuple[Array, Array]:
        uniform, goes_on, row = row
        filtered, arriving = weigh(following, row)
        arriving = jnp.where(goes_on[None], arriving, arithmetic.one)
        state = arithmetic.draw(uniform, arithmetic.times(filtered, arriving))
        return state, state

    uniform = nx.uniforms(rng_key, live.shape, jax.tree.leaves(rows)[0].dtype)
    start = jnp.zeros(live.shape[1], jnp.int32)
    return fusion.scan(step, start, (uniform, continues(live), rows), reverse=True)[1]


def continues(live: Array) -> Array:
    """Return [T, N]: whether the step after each one lies within its series."""
    return jnp.pad(live[1:], ((0, 1), (0, 0)))


def push_forward(arithmetic: Arithmetic, filtered: Array, matrix: Array) -> Array:
    """Return the next state's probabilities [K, *batch], for a matrix [from, to, *batch]."""
    return arithmetic.total(arithmetic.times(filtered[:, None], matrix))


def filter_with_matrices(
    arithmetic: Arithmetic, initial: Array, matrices: Array, evidence: Array
) -> Forward:
    """Filter a process whose matrices [T, from, to, N] differ by step and individual."""

    def predict(filtered: Array, matrix: Array) -> Array:
        return push_forward(arithmetic, filtered, matrix)

    return filter_forward(arithmetic, initial, lambda row: row, predict, evidence, matrices)


def sample_with_matrices(
    arithmetic: Arithmetic, rng_key: Array, live: Array, filtered: Array, matrices: Array
) -> Array:
    """Draw paths of the process that `filter_with_matrices` filtered."""

    def weigh(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0], nx.pick(row[1], following, axis=1)

    return sample_backward(arithmetic, rng_key, live, weigh, (filtered, matrices))


def smooth_one_step(
    arithmetic: Arithmetic, later: Array, filtered: Array, matrix: Array
) -> tuple[Array, Array]:
    """Return one row of `smooth_with_matrices`, given the smoothed probabilities one step `later`."""
    ratio = fusion.materialise(arithmetic.over(later, push_forward(arithmetic, filtered, matrix)))
    onward = arithmetic.total(arithmetic.times(matrix, ratio[None]), 1)
    return arithmetic.times(filtered, onward), ratio


def smooth_with_matrices(
    arithmetic: Arithmetic, filtered: Array, matrices: Array
) -> tuple[Array, Array]:
    """Run the backward pass for what `filter_with_matrices` filtered.

    Returns:
        The probabilities [T, K, N] of the states given all the data, and their ratios to the
        predicted ones at the next step. A move from i to j has the probability
        filtered[i] × matrix[i, j] × ratio[j].
    """

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        smoothed, ratio = smooth_one_step(arithmetic, later, *row)
        return smoothed, (smoothed, ratio)

    beyond = push_forward(arithmetic, filtered[-1], matrices[-1])
    return fusion.scan(step, beyond, (filtered, matrices), reverse=True)[1]


def slopes_in_logits(
    arithmetic: Arithmetic, filtered: Array, matrices: Array, smoothed: Array, ratio: Array
) -> Array:
    """Return the log-likelihood's gradient [T, from, to, N]: the moves made, less those expected."""
    made = arithmetic.times(matrices, arithmetic.times(filtered[:, :, None], ratio[:, None]))
    expected = arithmetic.times(matrices, smoothed[:, :, None])
    return arithmetic.to_probabilities(made) - arithmetic.to_probabilities(expected)
