"""The climb from a point to the peak above it, by optax's L-BFGS.

Each iteration evaluates one gradient, whether it begins a step or backtracks, so the gradient stands once
in the program. For three binary processes in two clusters, `optax.lbfgs` with its own line search took
about twice as long to trace and compile, and compiling is most of what a short search costs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from chmm_jax.kernels.tuning import select
from chmm_jax.numerics import arrays as nx

_MEMORY = 12
_LONGEST_STEP = 1.5
"""No coordinate moves further in one step. Long early steps would empty a cluster for good."""

_SMOOTHING, _SHORTEST_STEP = 0.6, 1e-4


class Iterate(NamedTuple):
    """A point of a climb, the log-density and its gradient there, and the gradients taken so far."""

    coordinates: Array
    logdensity: Array
    gradient: Array
    num_gradients: Array


class _Climb(NamedTuple):
    best: Iterate
    whitened: Array
    whitened_gradient: Array
    memory: optax.ScaleByLBFGSState
    direction: Array
    step_size: Array
    mean_gain: Array


def climb(
    logdensity_fn: Callable[[Array], Array],
    start: Array,
    root: Array,
    most_gradients: Array | int,
    tolerance: Array | float,
    goal: Array | float = -jnp.inf,
) -> Iterate:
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

    def iterate(state: _Climb) -> _Climb:
        coordinates = start + times(root, state.whitened + state.step_size * state.direction)
        found = jax.value_and_grad(logdensity_fn)(coordinates)
        return onward_or_back(state, Iterate(coordinates, *found, state.best.num_gradients + 1))

    # Around the gradient too, this setting would keep JAX from reusing its trace for the chains.
    @jax.default_matmul_precision("highest")
    def onward_or_back(state: _Climb, new: Iterate) -> _Climb:
        step, count = state.step_size * state.direction, new.num_gradients
        whitened, whitened_gradient = state.whitened + step, times(root.T, new.gradient)
        gain = new.logdensity - state.best.logdensity
        # L-BFGS needs the slope to fall along each step. Where it does not, a slight fall is assumed.
        expected_gain = state.whitened_gradient @ step
        curvature = (state.whitened_gradient - whitened_gradient) @ step
        correction = jnp.maximum(0.1 * expected_gain - curvature, 0) / nx.nonzero(step @ step)
        memory = state.memory._replace(updates=state.memory.updates - correction * step)
        descent, memory = optimiser.update(-whitened_gradient, memory, whitened)
        step_size = jnp.minimum(1, _LONGEST_STEP / jnp.abs(times(root, descent)).max())
        mean_gain = _SMOOTHING * state.mean_gain + (1 - _SMOOTHING) * jnp.where(count > 1, gain, 0)
        onward = _Climb(new, whitened, whitened_gradient, memory, -descent, step_size, mean_gain)
        shorter = state._replace(
            best=state.best._replace(num_gradients=count), step_size=state.step_size / 3
        )
        is_enough = gain > 1e-4 * expected_gain  # Armijo's condition
        return select(is_enough & jnp.isfinite(whitened_gradient).all(), onward, shorter)

    def continues(state: _Climb) -> Array:
        is_worthwhile = state.mean_gain > jnp.maximum(
            tolerance, (goal - state.best.logdensity) / 200
        )
        is_new = state.best.num_gradients < 10
        within_budget = state.best.num_gradients < most_gradients
        return (is_worthwhile | is_new) & (state.step_size > _SHORTEST_STEP) & within_budget

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    nowhere = Iterate(start, -jnp.inf * one, zeros, jnp.zeros((), jnp.int32))
    first = _Climb(nowhere, zeros, zeros, optimiser.init(zeros), zeros, one, one)
    return lax.while_loop(continues, iterate, first).best
