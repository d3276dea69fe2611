"""Runs a pass in scaled probabilities, and again in logarithms if underflow may have changed it.

Each product that underflows loses at most `tiny`, the smallest float. Three tests can show that those
losses do not matter, and the first two cost almost nothing:

1. Every likelihood is far above the sum of all losses, since no later factor is above one.
2. The chain mixes: at every step each state is far more likely than what was lost at the step before.
   A lost path then has no future that the others do not share.
3. A second pass, in which every weight gains more than it can have lost, gives the same likelihoods.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import LOGS, ROUNDED_UP, SCALED, Arithmetic, Scaled
from chmm_jax.numerics.loops import either

Result = TypeVar("Result")

_TOLERANCE = 1e-5
"""The share of a likelihood that may be lost."""

_LOG_OF_FEW_PATHS = 24
"""A series with fewer paths seldom fails the first test, so the third is not worth compiling."""


Check = bool | Literal["marked"]
"""Whether a pass is checked. If it is "marked", one that fails the first two tests gives NaN instead."""


class Attempt(NamedTuple):
    """A pass in scaled probabilities.

    Attributes:
        result: what the caller wants of it.
        log_weights: the prior log-probability of each candidate.
        increments: the log-likelihood of each step, or of all at once, for evidence of at most one.
        least_mixing: returns the smallest sum by which a step was normalised, times the smallest
            probability of a state at the next step. Any lower bound will do.
    """

    result: PyTree
    log_weights: Float[Array, "M N"]
    increments: Float[Array, "T M N"]
    least_mixing: Callable[[], Float[Array, ""]]


def is_right(
    attempt: Attempt, scaled: Callable[[Scaled], Attempt] | None, num_steps: int, num_states: int
) -> Bool[Array, ""]:
    """Say whether `attempt` passes one of the tests. The third needs `scaled`, which made the attempt."""
    log_weights, increments = lax.stop_gradient((attempt.log_weights, attempt.increments))
    losses = float(jnp.finfo(increments.dtype).tiny) * num_steps * (num_states + 1) ** 2
    limit = losses / _TOLERANCE
    is_likely = nx.log_total(log_weights + increments.sum(0)).min() > math.log(limit)

    def bounds_agree() -> Array:
        if scaled is None or num_steps * math.log(num_states) < _LOG_OF_FEW_PATHS:
            return jnp.array(False)
        upper = lax.stop_gradient(scaled(ROUNDED_UP).increments)
        below, above = (
            nx.log_total(log_weights[None] + x.cumsum(0), 1) for x in (increments, upper)
        )
        return jnp.allclose(below, above, rtol=2e-6, atol=10 * _TOLERANCE)

    def mixes_or_agrees() -> Array:
        return either(attempt.least_mixing() > limit, lambda: jnp.array(True), bounds_agree)

    return either(is_likely, lambda: jnp.array(True), mixes_or_agrees)


def guarded(
    may_underflow: Check,
    scaled: Callable[[Scaled], Attempt],
    in_logs: Callable[[], Result],
    num_steps: int,
    num_states: int,
) -> Result:
    """Return the result of `scaled(SCALED)` if it is right, and else `in_logs()`."""
    attempt = scaled(SCALED)
    if not may_underflow:
        return attempt.result
    if may_underflow == "marked":
        passes = is_right(attempt, None, num_steps, num_states)
        return jax.tree.map(lambda x: jnp.where(passes, x, jnp.nan), attempt.result)
    # Without a checkpoint, a gradient would set memory aside for the logarithms even where they do not run.
    return either(
        is_right(attempt, scaled, num_steps, num_states),
        lambda: attempt.result,
        jax.checkpoint(in_logs),
    )


def each_alone(
    may_underflow: Check,
    run: Callable[[Arithmetic], tuple[Result, Array, Array]],
    at_risk: Bool[Array, "T N"],
    is_real: Bool[Array, "... K"],
) -> Result:
    """Return `guarded`'s result for a pass in which each process is filtered alone.

    `run` returns its result, its masses [T, ..., N] and its matrices [step, ..., from, to, N].
    `is_real` marks the states that are not padding.
    """

    def scaled(arithmetic: Scaled) -> Attempt:
        result, masses, matrices = run(arithmetic)
        is_at_risk = at_risk.reshape(len(at_risk), *(1,) * (masses.ndim - 2), -1)
        increments = jnp.where(is_at_risk, nx.log(masses), 0).reshape(len(at_risk), 1, -1)

        def least_mixing() -> Array:
            is_move = (is_real[..., :, None] & is_real[..., None, :])[None, ..., None]
            return masses.min() * matrices.min(where=is_move, initial=1)

        return Attempt(result, jnp.zeros_like(increments[0]), increments, least_mixing)

    return guarded(may_underflow, scaled, lambda: run(LOGS)[0], len(at_risk), is_real.shape[-1])
