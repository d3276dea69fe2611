"""Forward filtering and backward sampling of one process, with states on the first axis.

`ffbs` runs these on the joint state and `iffbs` on one process at a time. All probabilities are held
as the `arithmetic` holds them.
"""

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
    rng_key: PRNGKeyArray,
    at_risk: Bool[Array, "T N"],
    weigh: Callable[[Array, PyTree], tuple[Array, Array]],
    rows: PyTree,
) -> Int[Array, "T N"]:
    """Equations 5, 8 and 10 of the paper: draw paths from the last step of each series to the first.

    `weigh` maps the next step's states and one of the T `rows` to that step's filtered
    probabilities [S, N] and the probability [S, N] of reaching those next states.
    """

    def step(following: Array, row: tuple) -> tuple[Array, Array]:
        uniform, goes_on, row = row
        state = arithmetic.draw(uniform, time_reversed(arithmetic, *weigh(following, row), goes_on))
        return state, state

    uniform = nx.uniforms(rng_key, at_risk.shape, jax.tree.leaves(rows)[0].dtype)
    start = jnp.zeros(at_risk.shape[1], jnp.int32)
    return fences.scan(step, start, (uniform, continues(at_risk), rows), reverse=True)[1]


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

    def predict(filtered: Array, matrix: Array) -> Array:
        return push_forward(arithmetic, filtered, matrix)

    return filter_forward(arithmetic, initial, lambda row: row, predict, evidence, matrices)


def sample_with_matrices(
    arithmetic: Arithmetic,
    rng_key: PRNGKeyArray,
    at_risk: Bool[Array, "T N"],
    filtered: Float[Array, "T K N"],
    matrices: Float[Array, "T K K N"],
) -> Int[Array, "T N"]:
    """Draw paths of the process that `filter_with_matrices` filtered."""

    def weigh(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0], nx.pick(row[1], following, axis=1)

    return sample_backward(arithmetic, rng_key, at_risk, weigh, (filtered, matrices))


def smooth_one_step(
    arithmetic: Arithmetic,
    later: Float[Array, "K N"],
    filtered: Float[Array, "K N"],
    matrix: Float[Array, "K K N"],
) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
    """Return one row of `smooth_with_matrices`, given the smoothed probabilities one step `later`."""
    ratio = fences.materialise(arithmetic.over(later, push_forward(arithmetic, filtered, matrix)))
    onward = arithmetic.total(arithmetic.times(matrix, ratio[None]), 1)
    return arithmetic.times(filtered, onward), ratio


def smooth_with_matrices(
    arithmetic: Arithmetic, filtered: Float[Array, "T K N"], matrices: Float[Array, "T K K N"]
) -> tuple[Float[Array, "T K N"], Float[Array, "T K N"]]:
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
    return fences.scan(step, beyond, (filtered, matrices), reverse=True)[1]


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
