"""The climb from a point to the peak above it, by optax's L-BFGS.

Each turn of the loop evaluates one gradient, whether it begins a step or shortens one. The gradient
then stands once in the program, and compiling it is most of what a short search costs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from chmm_jax.kernels.tuning import select
from chmm_jax.numerics import arrays as nx

_MEMORY = 12
_LONGEST_STEP = 1.5
"""No coordinate moves further in one step. Long early steps would empty a cluster for good."""

_SMOOTHING, _SHORTEST_SHARE = 0.6, 1e-4


class Summit(NamedTuple):
    """Where a climb ended, the log-density and its gradient there, and the gradients that it took."""

    coordinates: Any
    logdensity: Any
    gradient: Any
    num_gradients: Any


class _Climb(NamedTuple):
    best: Summit
    whitened: Array
    slope: Array
    memory: Any
    direction: Array
    share: Array
    pace: Array


def climb(
    logdensity_fn: Callable[[Array], Array],
    start: Array,
    root: Array,
    most_gradients: Array,
    tolerance: Array,
    goal: Array,
) -> Summit:
    """Climb until a step gains less than `tolerance`, on average over the last few.

    Args:
        logdensity_fn: a function of the coordinates [d].
        start: where to begin. With one gradient allowed, the result describes this point.
        root: [d, d], or [d] if diagonal: a square root of a guess at the inverse curvature.
        most_gradients: the budget.
        tolerance: in nats.
        goal: give up once the present pace would need over 200 steps to reach this log-density.
    """
    optimiser = optax.scale_by_lbfgs(_MEMORY)

    def times(matrix: Array, vector: Array) -> Array:
        return matrix * vector if matrix.ndim == 1 else nx.matmul(matrix, vector)

    def turn(state: _Climb) -> _Climb:
        step, count = state.share * state.direction, state.best.num_gradients + 1
        whitened = state.whitened + step
        coordinates = start + times(root, whitened)
        value, gradient = jax.value_and_grad(logdensity_fn)(coordinates)
        slope, gain = times(root.T, gradient), value - state.best.logdensity
        # L-BFGS needs the slope to fall along each step. Where it does not, a slight fall is assumed.
        promised, curvature = state.slope @ step, (state.slope - slope) @ step
        correction = jnp.maximum(0.1 * promised - curvature, 0) / nx.nonzero(step @ step)
        memory = state.memory._replace(updates=state.memory.updates - correction * step)
        descent, memory = optimiser.update(-slope, memory, whitened)
        share = jnp.minimum(1, _LONGEST_STEP / jnp.abs(times(root, descent)).max())
        pace = _SMOOTHING * state.pace + (1 - _SMOOTHING) * jnp.where(count > 1, gain, 0)
        best = Summit(coordinates, value, gradient, count)
        onward = _Climb(best, whitened, slope, memory, -descent, share, pace)
        shorter = state._replace(
            best=state.best._replace(num_gradients=count), share=state.share / 3
        )
        return select((gain > 1e-4 * promised) & jnp.isfinite(slope).all(), onward, shorter)

    def goes_on(state: _Climb) -> Array:
        is_worthwhile = state.pace > jnp.maximum(tolerance, (goal - state.best.logdensity) / 200)
        is_new = state.best.num_gradients < 10
        within_budget = state.best.num_gradients < most_gradients
        return (is_worthwhile | is_new) & (state.share > _SHORTEST_SHARE) & within_budget

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    nowhere = Summit(start, -jnp.inf * one, zeros, jnp.zeros((), jnp.int32))
    first = _Climb(nowhere, zeros, zeros, optimiser.init(zeros), zeros, one, one)
    with jax.default_matmul_precision("highest"):
        return lax.while_loop(goes_on, turn, first).best
