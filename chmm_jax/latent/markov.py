"""Forward filtering, backward sampling and smoothing of one process, with states on the first axis.

`ffbs` runs these on the joint state and `iffbs` on one process at a time. All probabilities are held
as the `arithmetic` holds them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import Arithmetic


class Forward(NamedTuple):
    """Each step's state given the data up to it, its normalising constant, and its state before its data."""

    filtered: Float[Array, "T S *batch"]
    masses: Float[Array, " T *batch"]
    predicted: Float[Array, "T S *batch"]


def prepend(first: Array, rest: Array) -> Array:
    """Put the first step's value before those that a scan gave for the other steps."""
    return jnp.concatenate([first[None], rest])


def push_forward(
    arithmetic: Arithmetic, filtered: Float[Array, " S *batch"], matrix: Float[Array, "S S *batch"]
) -> Float[Array, " S *batch"]:
    """The predictor in equation 3 of the paper: the next state's probabilities, for a matrix [from, to]."""
    return arithmetic.total(arithmetic.times(filtered[:, None], matrix))


def condition_on(
    arithmetic: Arithmetic,
    predicted: Float[Array, " S *batch"],
    evidence: Float[Array, " S *batch"],
) -> tuple[Float[Array, " S *batch"], Float[Array, "*batch"]]:
    """Equation 3 of the paper: α ∝ corrector × predictor. Returns α and its normalising constant Z."""
    return arithmetic.normalise(arithmetic.times(predicted, evidence))


def log_likelihood(
    arithmetic: Arithmetic, masses: Float[Array, "T ... N"], at_risk: Bool[Array, "T N"]
) -> Float[Array, "... N"]:
    """Equation 4 of the paper: the likelihood is the product of the normalising constants."""
    return log_increments(arithmetic, masses, at_risk).sum(0)


def log_increments(
    arithmetic: Arithmetic, masses: Float[Array, "T ... N"], at_risk: Bool[Array, "T N"]
) -> Float[Array, "T ... N"]:
    """Return each step's term of `log_likelihood`, which is zero after a series has ended."""
    counts = at_risk.reshape(len(at_risk), *(1,) * (masses.ndim - 2), -1)
    return jnp.where(counts, arithmetic.to_logs(masses), 0)


def time_reversed(
    arithmetic: Arithmetic,
    filtered: Float[Array, "S N"],
    arriving: Float[Array, "S N"],
    goes_on: Bool[Array, " N"],
) -> Float[Array, "S N"]:
    """Equations 6 and 11 of the paper: a state's weight is α × the chance of reaching the next state.

    At the last step of a series there is no next state, and the weight is α alone, as in equation 7.
    """
    return arithmetic.times(filtered, jnp.where(goes_on[None], arriving, arithmetic.one))


def filter_forward(
    arithmetic: Arithmetic,
    initial: Float[Array, " S *batch"],
    correct: Callable[[PyTree], Array],
    predict: Callable[[Array, PyTree], Array],
    evidence: PyTree,
    moves: PyTree,
) -> Forward:
    """Run the α-recursion.

    Args:
        arithmetic: how the probabilities are held.
        initial: [S, *batch], the probabilities of the first state.
        correct: from one row of `evidence` to the corrector [S, *batch].
        predict: from filtered probabilities and one row of `moves` to the next step's predictor.
        evidence: a pytree of arrays with T rows, and individuals last.
        moves: a pytree of arrays with T rows. The last row's result is not used.
    """

    def step(predicted: Array, row: tuple[Array, PyTree]) -> tuple[Array, Forward]:
        filtered, mass = condition_on(arithmetic, predicted, correct(row[0]))
        return predict(filtered, row[1]), Forward(filtered, mass, predicted)

    initial = jnp.broadcast_to(
        initial, (*initial.shape[:-1], jax.tree.leaves(evidence)[0].shape[-1])
    )
    return fences.scan(step, initial, (evidence, moves))[1]


def sample_backward(
    arithmetic: Arithmetic,
    rng_key: PRNGKeyArray | None,
    at_risk: Bool[Array, "T N"],
    weigh: Callable[[Array, PyTree], tuple[Array, Array]],
    rows: PyTree,
) -> Int[Array, "T N"]:
    """Equations 5, 8 and 10 of the paper: draw paths from the last step of each series to the first.

    `weigh` maps the next step's states and one of the T `rows` to that step's filtered
    probabilities [S, N] and the probability [S, N] of reaching those next states.

    Without a key each step takes its most likely state. After a filter in `MAX_PLUS`, that is Viterbi's path.
    """

    def step(following: Array, row: tuple) -> tuple[Array, Array]:
        uniform, goes_on, row = row
        weights = time_reversed(arithmetic, *weigh(following, row), goes_on)
        state = weights.argmax(0) if uniform is None else arithmetic.draw(uniform, weights)
        state = state.astype(jnp.int32)
        return state, state

    dtype = jax.tree.leaves(rows)[0].dtype
    uniform = None if rng_key is None else nx.uniforms(rng_key, at_risk.shape, dtype)
    start = jnp.zeros(at_risk.shape[1], jnp.int32)
    return fences.scan(step, start, (uniform, continues(at_risk), rows), reverse=True)[1]


def smooth_backward(
    arithmetic: Arithmetic,
    beyond: Float[Array, " S *batch"],
    predict: Callable[[Array, PyTree], Array],
    expect: Callable[[Array, PyTree], Array],
    filtered: Float[Array, "T S *batch"],
    moves: PyTree,
) -> tuple[Float[Array, "T S *batch"], Float[Array, "T S *batch"]]:
    """Run the smoother.

    Args:
        arithmetic, predict, moves: as for `filter_forward`.
        beyond: the probabilities of the state after the last step.
        expect: from values at the next step and one row of `moves` to their mean from each state.
        filtered: what `filter_forward` found.

    Returns:
        The probabilities of the states given all the data, and their ratios to the predicted ones at
        the next step. A move from i to j has the probability filtered[i] × matrix[i, j] × ratio[j].
    """

    def step(later: Array, row: tuple[Array, PyTree]) -> tuple[Array, tuple[Array, Array]]:
        filtered, move = row
        ratio = fences.materialise(arithmetic.over(later, predict(filtered, move)))
        smoothed = arithmetic.times(filtered, expect(ratio, move))
        return smoothed, (smoothed, ratio)

    return fences.scan(step, beyond, (filtered, moves), reverse=True)[1]


def continues(at_risk: Bool[Array, "T N"]) -> Bool[Array, "T N"]:
    """Return [T, N]: whether the step after each one lies within its series."""
    return jnp.pad(at_risk[1:], ((0, 1), (0, 0)))


def filter_with_matrices(
    arithmetic: Arithmetic,
    initial: Float[Array, "K N"],
    matrices: Float[Array, "T K K N"],
    evidence: Float[Array, "T K N"],
) -> Forward:
    """Filter a process whose matrices [T, from, to, N] differ by step and individual."""
    predict = functools.partial(push_forward, arithmetic)
    return filter_forward(arithmetic, initial, lambda row: row, predict, evidence, matrices)


def sample_with_matrices(
    arithmetic: Arithmetic,
    rng_key: PRNGKeyArray | None,
    at_risk: Bool[Array, "T N"],
    filtered: Float[Array, "T K N"],
    matrices: Float[Array, "T K K N"],
) -> Int[Array, "T N"]:
    """Draw paths of the process that `filter_with_matrices` filtered."""

    def weigh(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0], nx.pick(row[1], following, axis=1)

    return sample_backward(arithmetic, rng_key, at_risk, weigh, (filtered, matrices))


def smooth_with_matrices(
    arithmetic: Arithmetic, filtered: Float[Array, "T K N"], matrices: Float[Array, "T K K N"]
) -> tuple[Float[Array, "T K N"], Float[Array, "T K N"]]:
    """Return `smooth_backward` of the process that `filter_with_matrices` filtered."""
    predict = functools.partial(push_forward, arithmetic)

    def expect(values: Array, matrix: Array) -> Array:
        return arithmetic.total(arithmetic.times(matrix, values[None]), 1)

    beyond = predict(filtered[-1], matrices[-1])
    return smooth_backward(arithmetic, beyond, predict, expect, filtered, matrices)


def slopes_in_logits(
    arithmetic: Arithmetic,
    filtered: Float[Array, "T K N"],
    matrices: Float[Array, "T K K N"],
    smoothed: Float[Array, "T K N"],
    ratio: Float[Array, "T K N"],
) -> Float[Array, "T K K N"]:
    """Return the log-likelihood's gradient [T, from, to, N]: the moves made, less those expected."""
    made = arithmetic.times(matrices, arithmetic.times(filtered[:, :, None], ratio[:, None]))
    expected = arithmetic.times(matrices, smoothed[:, :, None])
    return arithmetic.to_probabilities(made) - arithmetic.to_probabilities(expected)
