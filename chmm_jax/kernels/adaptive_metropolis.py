"""The paper's adaptive random walk, for any pytree and any target.

Proposals are Normal(position, scale² · covariance), from scale 2.38/√d and covariance 0.01·I. For
the first `num_warmup` steps both are learnt, toward 23% acceptance. Then they are frozen, and the
kernel is an ordinary Metropolis kernel: keep only the draws made after that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc import random_walk
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError, check_count
from chmm_jax.kernels import tuning as warmup
from chmm_jax.numerics import linalg


class AdaptiveMetropolisState(NamedTuple):
    """`tuning.step_size` is the scale and `tuning.covariance` the covariance [d, d]."""

    position: PyTree
    logdensity: Array
    tuning: warmup.Tuning


class AdaptiveMetropolisInfo(NamedTuple):
    """The probability with which the proposal was accepted, and whether it was."""

    acceptance_rate: Array
    is_accepted: Array


def _base_scale(dimension: int) -> float:
    return 2.38 / dimension**0.5


def init(position: PyTree, logdensity_fn: Callable) -> AdaptiveMetropolisState:
    """Start the chain and its warm-up at `position`."""
    flat, unravel = ravel_pytree(position)
    if not flat.size or not jnp.issubdtype(flat.dtype, jnp.floating):
        raise InputError(f"position is {position!r}. Pass a pytree with at least one float.")
    position = unravel(flat)
    tuning = warmup.start(_base_scale(flat.size), 0.01 * jnp.eye(flat.size, dtype=flat.dtype))
    return AdaptiveMetropolisState(position, logdensity_fn(position), tuning)


def build_kernel(num_warmup: int = 1000, target_acceptance_rate: float = 0.234) -> Callable:
    """Return `kernel(rng_key, state, logdensity_fn)`.

    Its test is equation 56 of the paper, in which the symmetric proposal cancels.
    """
    check_count("num_warmup", num_warmup, 0)
    if not 0 < target_acceptance_rate < 1:
        raise InputError(
            f"target_acceptance_rate is {target_acceptance_rate}. Pass a number between 0 and 1."
        )
    walk = random_walk.build_additive_step()

    def kernel(
        rng_key: PRNGKeyArray, state: AdaptiveMetropolisState, logdensity_fn: Callable
    ) -> tuple[AdaptiveMetropolisState, AdaptiveMetropolisInfo]:
        position, logdensity, tuning = state
        factor = tuning.step_size * linalg.cholesky(tuning.covariance)
        current = random_walk.RWState(position, logdensity)
        moved, info = walk(rng_key, current, logdensity_fn, random_walk.normal(factor))
        size = len(factor)
        tuner = warmup.Tuner(num_warmup, target_acceptance_rate, 10 * size, _base_scale(size))
        tuning = tuner.update(tuning, ravel_pytree(moved.position)[0], info.acceptance_rate)
        return (
            AdaptiveMetropolisState(moved.position, moved.logdensity, tuning),
            AdaptiveMetropolisInfo(info.acceptance_rate, info.is_accepted),
        )

    return kernel


def as_top_level_api(
    logdensity_fn: Callable, num_warmup: int = 1000, target_acceptance_rate: float = 0.234
) -> SamplingAlgorithm:
    """A Gaussian random walk that tunes itself for `num_warmup` steps and then freezes.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> sampler = cj.adaptive_metropolis(lambda x: -0.5 * jnp.sum(x**2), num_warmup=100)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.zeros(3)))
        >>> state.position.shape
        (3,)
    """
    kernel = build_kernel(num_warmup, target_acceptance_rate)
    algorithm = build_sampling_algorithm(kernel, init, logdensity_fn)
    return algorithm._replace(step=jax.jit(algorithm.step))
