"""blackjax's HMC for the regressions of a sweep, in coordinates where its target is nearly round.

Each sweep draws the variance of every coefficient's normal prior component, which removes the
horseshoe's pole. Given those and the states, the regression's posterior is close to a normal whose
precision is known from the counts. In its coordinates a few leapfrog steps cross the posterior.
Nothing in that precision depends on the current β, so the step stays exact.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc import hmc
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.kernels import tuning as warmup
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import linalg

_LEAPFROG_STEPS = 4
_LARGEST_STEP = 1.0


class _State(NamedTuple):
    position: Array
    logdensity: Array
    logdensity_grad: Array
    tuning: warmup.Tuning


def _jittered_step(
    rng_key: PRNGKeyArray, state: hmc.HMCState, logdensity_fn: Callable, step_size: Array | float
) -> tuple[hmc.HMCState, hmc.HMCInfo]:
    """Make one short trajectory with unit mass.

    The step is mostly near `step_size`, but now and then far below it, so that the chain moves
    even where the whitening is poor.
    """
    size_key, move_key = jax.random.split(rng_key)
    shrink = 1 - jax.random.uniform(size_key, dtype=state.position.dtype) ** 3
    step_size = jnp.minimum(step_size, _LARGEST_STEP) * shrink
    mass = jnp.ones_like(state.position)
    return hmc.build_kernel()(move_key, state, logdensity_fn, step_size, mass, _LEAPFROG_STEPS)


def untuned_step(rng_key: PRNGKeyArray, logdensity_fn: Callable, size: int) -> tuple[Array, Array]:
    """Make one trajectory from the origin of whitened coordinates. Return its end and acceptance rate."""
    start = hmc.init(jnp.zeros(size), logdensity_fn)
    state, info = _jittered_step(rng_key, start, logdensity_fn, 0.8 * size**-0.25)
    return jnp.asarray(state.position), jnp.asarray(info.acceptance_rate)


def curvature(fisher: Array, precision: Array) -> Array:
    """Return `fisher` + diag(`precision`), made safe to factorise where features are collinear."""
    return fisher + jnp.diag(precision + 1e-4 * jnp.diag(fisher))


def inverse_root(fisher: Array, precision: Array) -> Array:
    """Return a square root of the inverse of `curvature`."""
    return linalg.inverse_root(curvature(fisher, precision))


@dataclasses.dataclass(frozen=True)
class WhitenedHMC:
    """A β kernel that asks for whitened coordinates, and tunes its step for `num_warmup` steps."""

    num_warmup: int

    def __call__(self, logdensity_fn: Callable) -> SamplingAlgorithm:
        tuner = warmup.Tuner(self.num_warmup, 0.8, 1, largest_step_size=_LARGEST_STEP)

        def init(position: Array, logdensity_fn: Callable) -> _State:
            tuning = warmup.start(position.size**-0.25, jnp.zeros(0, position.dtype))
            return _State._make((*hmc.init(position, logdensity_fn), tuning))

        def kernel(
            rng_key: PRNGKeyArray, state: _State, logdensity_fn: Callable
        ) -> tuple[_State, hmc.HMCInfo]:
            *inner, tuning = state
            moved, info = _jittered_step(
                rng_key, hmc.HMCState(*inner), logdensity_fn, tuning.step_size
            )
            tuning = tuner.update(tuning, moved.position[:0], info.acceptance_rate)
            return _State._make((*moved, tuning)), info

        return build_sampling_algorithm(kernel, init, logdensity_fn)


def covariance_roots(
    precision: Array, design: Array, gram: Array, arrivals: Array, allowed: Array
) -> Array:
    """Return [K, d, d]: for each from-state, a square root of the approximate covariance.

    Args:
        precision: [K, d], of the prior.
        design: [K, d, 3], the feature, the to-state and the row's last to-state of each
            coefficient; the feature is −1 for padding.
        gram, arrivals: the sums of `coefficients.moments`.
        allowed: [K, K], the moves that can happen.
    """

    def one_state(
        precision: Array, design: Array, gram: Array, arrivals: Array, allowed: Array
    ) -> Array:
        share = nx.normalise(jnp.where(allowed, arrivals + 1, 0))[0]
        feature, raised, lowered = design.T
        direction = jax.nn.one_hot(raised, len(share)) - jax.nn.one_hot(lowered, len(share))
        variance = jnp.diag(share) - jnp.outer(share, share)
        fisher = gram[feature][:, feature] * nx.matmul(nx.matmul(direction, variance), direction.T)
        fisher = jnp.where(jnp.outer(feature >= 0, feature >= 0), fisher, 0)
        return inverse_root(fisher, precision)

    return jax.vmap(one_state)(precision, design, gram, arrivals, allowed)
