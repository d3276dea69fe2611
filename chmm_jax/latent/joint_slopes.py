"""The likelihood of a mixture on a small joint state, with its derivative written by hand.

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
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from chmm_jax.latent import joint, markov
from chmm_jax.latent.joint_moves import JointMoves
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic

MOST_STATES = 16
_MOST_UNROLLED, _LARGEST_SMALL_ROW = 4, 1024

OfStep = Callable[[Any, Any], Float[Array, "C K M N"]]
"""From the `parameters` and one of the `rows` of `LazyEvidence` to each process's log-evidence."""


class LazyEvidence(NamedTuple):
    """Evidence that the passes compute a step at a time, while its inputs are in the cache.

    The last axis of every array is for the individuals. In `parameters` it has length one.
    """

    of_step: OfStep
    parameters: Any
    rows: Any


class _Terms(NamedTuple):
    """All that the likelihood can be differentiated by. The last axis has length N or 1."""

    log_weights: Float[Array, "M N"]
    log_first: Float[Array, "S M N"]
    log_matrix: Float[Array, "S S M 1"]  # [to, from]
    parameters: Any
    rows: Any


class _Forward(NamedTuple):
    filtered: Float[Array, "T S M N"]
    increments: Float[Array, "T M N"]
    log_scale: Float[Array, " N"]


def log_likelihood(
    stack: Stack, log_weights: Float[Array, "M N"], lazy: LazyEvidence | None = None
) -> Float[Array, " N"]:
    """Return that of a stack without inputs. `lazy` takes the place of its `log_evidence`."""
    moves = JointMoves(LOGS, stack)
    on_joint_state = functools.partial(joint.outer, LOGS, num_states=stack.num_states)
    if lazy is None:
        of_step, parameters, rows = None, None, jax.vmap(on_joint_state)(stack.log_evidence)
    else:
        of_step, (parameters, rows) = (lambda *x: on_joint_state(lazy.of_step(*x))), lazy[1:]
    first, matrix = moves.expand(stack.log_initial), moves.dense(None, ())
    terms = _Terms(log_weights + stack.log_scale, first, matrix, parameters, rows)
    return _log_likelihood(stack.may_underflow, of_step, terms, stack.at_risk)


def has_small_rows(num_states: int, log_weights: Float[Array, "M N"]) -> bool:
    """Whether a step has so few numbers that starting an operation costs more than doing it."""
    return num_states * log_weights.size <= _LARGEST_SMALL_ROW


def _scan_for(terms: _Terms) -> Callable:
    return lax.scan if has_small_rows(len(terms.log_first), terms.log_weights) else fences.scan


def _times(arithmetic: Arithmetic, matrix: Array, columns: Float[Array, "S M N"]) -> Array:
    """A matrix product would wake other threads, which takes longer than a small one does."""
    if len(columns) > _MOST_UNROLLED:
        each = jnp.moveaxis(matrix[..., 0], 2, 0)
        return arithmetic.matmul(each, columns.swapaxes(0, 1)).swapaxes(0, 1)
    return markov.push_forward(arithmetic, columns, matrix.swapaxes(0, 1))


def _forward(
    arithmetic: Arithmetic, of_step: Callable | None, terms: _Terms, at_risk: Array
) -> _Forward:
    matrix = arithmetic.from_logs(terms.log_matrix)

    def step(predicted: Array, row: Any) -> tuple[Array, tuple]:
        logs, top = row, None
        if of_step is not None:
            logs = of_step(terms.parameters, row)
            top = nx.peak(logs.reshape(-1, logs.shape[2]))
            logs -= top[None, None]
        filtered, mass = markov.condition_on(arithmetic, predicted, arithmetic.from_logs(logs))
        return _times(arithmetic, matrix, filtered), (filtered, mass, top)

    first = arithmetic.from_logs(terms.log_first)
    first = jnp.broadcast_to(first, (len(first), *terms.log_weights.shape))
    filtered, masses, tops = _scan_for(terms)(step, first, terms.rows)[1]
    increments = fences.materialise(markov.log_increments(arithmetic, masses, at_risk))
    return _Forward(filtered, increments, jnp.zeros(()) if tops is None else tops.sum(0))


def _backward(
    arithmetic: Arithmetic,
    of_step: Callable | None,
    terms: _Terms,
    filtered: Float[Array, "T S M N"],
    log_shares: Float[Array, "M N"],
    at_risk: Bool[Array, "T N"],
) -> _Terms:
    """Return each individual's derivative by each term, given its posterior over the candidates."""
    matrix, shares = arithmetic.from_logs(terms.log_matrix), arithmetic.from_logs(log_shares)

    def for_each_individual(x: Array) -> Array:
        return jnp.broadcast_to(x, (*x.shape[:-1], shares.shape[1]))

    def slopes_of_evidence(row: Any, smoothed: Array) -> tuple[Any, Any]:
        if of_step is None:
            return None, smoothed
        parameters = jax.tree.map(for_each_individual, terms.parameters)
        slopes = jax.vjp(of_step, parameters, row)[1](smoothed)
        return jax.tree.map(lambda x: 0.0 if x.dtype == jax.dtypes.float0 else x, slopes)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Any]:
        (later, pairs, so_far), (filtered, is_last, row) = carry, inputs
        ratio = arithmetic.over(later, _times(arithmetic, matrix, filtered))
        onward = _times(arithmetic, matrix.swapaxes(0, 1), ratio)
        smoothed = arithmetic.times(filtered, jnp.where(is_last[None, None], shares[None], onward))
        pairs = arithmetic.total(
            jnp.stack([pairs, arithmetic.times(ratio[:, None], filtered[None])])
        )
        of_parameters, of_row = slopes_of_evidence(row, arithmetic.to_probabilities(smoothed))
        return (smoothed, pairs, jax.tree.map(jnp.add, so_far, of_parameters)), of_row

    nothing = arithmetic.from_logs(jnp.full_like(filtered[0], -jnp.inf))
    zeros = jax.tree.map(lambda x: jnp.zeros_like(for_each_individual(x)), terms.parameters)
    start = nothing, arithmetic.times(nothing[:, None], nothing[None]), zeros
    inputs = filtered, at_risk & ~markov.continues(at_risk), of_step and terms.rows
    (first, pairs, of_parameters), of_rows = _scan_for(terms)(step, start, inputs, reverse=True)
    first, moves = map(arithmetic.to_probabilities, (first, arithmetic.times(pairs, matrix)))
    return _Terms(jnp.exp(log_shares), first, moves, of_parameters, of_rows)


def _guarded(
    may_underflow: bool, of_step: Callable | None, smooths: bool, terms: _Terms, at_risk: Array
) -> tuple[Float[Array, " N"], _Terms | None]:
    def attempt(arithmetic: Arithmetic) -> underflow.Attempt:
        filtered, increments, log_scale = _forward(arithmetic, of_step, terms, at_risk)
        each, slopes = terms.log_weights + increments.sum(0), None
        if smooths:
            slopes = _backward(arithmetic, of_step, terms, filtered, nx.log_softmax(each), at_risk)
        return underflow.Attempt(
            (nx.log_total(each) + log_scale, slopes),
            terms.log_weights - nx.peak(terms.log_weights)[None],
            increments,
            lambda: jnp.exp(increments.min() + terms.log_matrix.min()),
        )

    sizes = len(at_risk), len(terms.log_first)
    return underflow.guarded(may_underflow, attempt, lambda: attempt(LOGS).result, *sizes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_likelihood(
    may_underflow: bool, of_step: Callable | None, terms: _Terms, at_risk: Bool[Array, "T N"]
) -> Float[Array, " N"]:
    return _guarded(may_underflow, of_step, False, terms, at_risk)[0]


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _slope(
    may_underflow: bool, of_step: Callable | None, values: tuple, changes: tuple
) -> tuple[Array, Array]:
    value, slopes = _guarded(may_underflow, of_step, True, *values)
    parts = [
        (slope * change).sum(range(change.ndim - 1))
        for slope, change in zip(jax.tree.leaves(slopes), jax.tree.leaves(changes[0]), strict=True)
        if not isinstance(change, SymbolicZero)
    ]
    return value, sum(parts, start=jnp.zeros_like(value))
