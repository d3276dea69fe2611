"""The likelihood of a small joint state, with its derivative written by hand.

By Fisher's identity the derivative is that of the complete data's log-density, averaged over the smoothed
states. That takes one backward pass, and keeps far less than differentiating the forward pass would. It
counts each individual's moves, which is cheap only for few states.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from chmm_jax.latent import joint, markov
from chmm_jax.latent.joint_pass import JointMoves
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic

MOST_STATES = 16
_MOST_UNROLLED, _LARGEST_UNFENCED_ROW = 4, 1024


class _Logs(NamedTuple):
    """The logarithms of a plain HMM's terms. `matrix` is [candidate, to, from]."""

    first: Float[Array, "S M N"]
    matrix: Float[Array, "M S S"]
    evidence: Float[Array, "T S M N"]


def log_likelihood(stack: Stack, log_weights: Float[Array, "M N"]) -> Float[Array, "M N"]:
    """Return that in each candidate of a stack without inputs. It is right for this mixture of them."""
    moves = JointMoves(LOGS, stack)
    assert moves.matrix is not None
    evidence = jax.vmap(lambda row: joint.outer(LOGS, row, stack.num_states))(stack.log_evidence)
    logs = _Logs(moves.expand(stack.log_initial), moves.matrix, evidence)
    return stack.log_scale + _log_likelihood(stack.may_underflow, logs, log_weights, stack.at_risk)


def _scan_for(rows: Array) -> Callable:
    """On small rows a fence costs more than it saves."""
    return fences.scan if rows[0].size > _LARGEST_UNFENCED_ROW else lax.scan


def _times(arithmetic: Arithmetic, matrix: Array, columns: Float[Array, "S M N"]) -> Array:
    """A matrix product would wake other threads, which takes longer than a small one does."""
    if len(columns) > _MOST_UNROLLED:
        return arithmetic.matmul(matrix, columns.swapaxes(0, 1)).swapaxes(0, 1)
    return markov.push_forward(arithmetic, columns, matrix.T[..., None])


def _forward(arithmetic: Arithmetic, logs: _Logs, at_risk: Array) -> tuple[Array, Array]:
    """Return each step's log-likelihood [T, M, N] and its filtered probabilities."""
    matrix = arithmetic.from_logs(logs.matrix)

    def step(predicted: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        filtered, mass = markov.condition_on(arithmetic, predicted, arithmetic.from_logs(row))
        return _times(arithmetic, matrix, filtered), (filtered, mass)

    first = jnp.broadcast_to(arithmetic.from_logs(logs.first), logs.evidence.shape[1:])
    filtered, masses = _scan_for(logs.evidence)(step, first, logs.evidence)[1]
    return fences.materialise(markov.log_increments(arithmetic, masses, at_risk)), filtered


def _backward(
    arithmetic: Arithmetic, logs: _Logs, filtered: Array, at_risk: Array
) -> tuple[Float[Array, "T S M N"], Float[Array, "S S M N"]]:
    """Return the smoothed probabilities, and the expected number of each move [to, from]."""
    matrix = arithmetic.from_logs(logs.matrix)

    def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (later, pairs), (filtered, is_last) = carry, row
        ratio = arithmetic.over(later, _times(arithmetic, matrix, filtered))
        onward = jnp.where(
            is_last[None, None], arithmetic.one, _times(arithmetic, matrix.mT, ratio)
        )
        smoothed = arithmetic.times(filtered, onward)
        pairs = arithmetic.total(
            jnp.stack([pairs, arithmetic.times(ratio[:, None], filtered[None])])
        )
        return (smoothed, pairs), arithmetic.to_probabilities(smoothed)

    nothing = arithmetic.from_logs(jnp.full_like(filtered[0], -jnp.inf))
    start = nothing, arithmetic.times(nothing[:, None], nothing[None])
    rows = filtered, at_risk & ~markov.continues(at_risk)
    (_, pairs), smoothed = _scan_for(filtered)(step, start, rows, reverse=True)
    moves = arithmetic.times(pairs, matrix.transpose(1, 2, 0)[..., None])
    return smoothed, arithmetic.to_probabilities(moves)


def _guarded(
    may_underflow: bool, smooths: bool, logs: _Logs, log_weights: Array, at_risk: Array
) -> Any:
    def attempt(arithmetic: Arithmetic) -> underflow.Attempt:
        increments, filtered = _forward(arithmetic, logs, at_risk)
        result = (
            increments.sum(0),
            _backward(arithmetic, logs, filtered, at_risk) if smooths else None,
        )
        return underflow.Attempt(
            result, log_weights, increments, lambda: jnp.exp(increments.min() + logs.matrix.min())
        )

    sizes = logs.evidence.shape[:2]
    return underflow.guarded(may_underflow, attempt, lambda: attempt(LOGS).result, *sizes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(
    may_underflow: bool, logs: _Logs, log_weights: Array, at_risk: Bool[Array, "T N"]
) -> Float[Array, "M N"]:
    return _guarded(may_underflow, False, logs, log_weights, at_risk)[0]


@_log_likelihood.defjvp
def _slope(may_underflow: bool, values: tuple, changes: tuple) -> tuple[Array, Array]:
    (value, (smoothed, moves)), change = _guarded(may_underflow, True, *values), changes[0]
    slope = (smoothed[0] * change.first).sum(0) + (smoothed * change.evidence).sum((0, 1))
    return value, slope + (moves * change.matrix.transpose(1, 2, 0)[..., None]).sum((0, 1))
