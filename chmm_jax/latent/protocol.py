"""What the latent kernels share of the blackjax protocol."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.latent.hmm import CoupledHMM, check_hmm, check_position
from chmm_jax.latent.stack import Draw, Filtered, Stack, stack_of, to_paths, to_states
from chmm_jax.numerics import devices

Sampler = Callable[[Array, Stack, Array, Array, Array], Draw]
"""From a key, a stack, its log-weights [M, N], and the current choice and paths, to new ones."""


class LatentState(NamedTuple):
    """position: hidden states [N, T, C]."""

    position: Int[Array, "N T C"]


class LatentInfo(NamedTuple):
    """log_likelihood: [N], of the kernel's `likelihood_kind`."""

    log_likelihood: Float[Array, " N"]


Kernel = Callable[[Array, LatentState, CoupledHMM], tuple[LatentState, tuple]]


class LatentAlgorithm(SamplingAlgorithm):
    """A `SamplingAlgorithm` that can also choose among several HMMs, which a mixture asks of it."""

    hmm: CoupledHMM
    sampler: Sampler


def init(position: Int[Array | np.ndarray, "N T C"], hmm: CoupledHMM | None = None) -> LatentState:
    """Start from hidden states [N, T, C]."""
    position = position if hasattr(position, "dtype") else np.asarray(position)
    if not jnp.issubdtype(position.dtype, jnp.integer):
        raise InputError(f"position has dtype {position.dtype}. Pass the states as integers.")
    if hmm is not None:
        check_position(position, hmm)
    return LatentState(jnp.asarray(position, jnp.int32))


def kernel_of(sampler: Sampler, info_type: Callable[..., tuple] = LatentInfo) -> Kernel:
    """Return the kernel that applies `sampler` to one HMM. Its info also gets any `Draw.test`."""

    def kernel(
        rng_key: PRNGKeyArray, state: LatentState, hmm: CoupledHMM
    ) -> tuple[LatentState, tuple]:
        check_hmm(hmm)
        check_position(state.position, hmm)
        position, *info = _run(sampler, rng_key, state.position, hmm)
        return LatentState(position), info_type(*info)

    return kernel


@functools.partial(jax.jit, static_argnums=0)
def _run(
    sampler: Sampler, rng_key: PRNGKeyArray, position: Int[Array, "N T C"], hmm: CoupledHMM
) -> tuple[Array, ...]:
    stack, choice = stack_of(hmm), jnp.zeros(len(position), jnp.int32)
    draw = sampler(rng_key, stack, jnp.zeros_like(stack.log_scale), choice, to_paths(position))
    log_likelihood = draw.log_likelihood[0]
    paths = jnp.where(jnp.isnan(log_likelihood)[None, None], -1, draw.paths)
    return to_states(paths, stack), log_likelihood, *draw.test


def as_filtered(
    probabilities: Float[Array, "T C K N"], log_likelihood: Float[Array, " N"]
) -> Filtered:
    """Put individuals first in the probabilities [T, C, K, N] of a forward pass."""
    return Filtered(jnp.moveaxis(probabilities, -1, 0), log_likelihood)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    build_kernel: Callable,
    options: tuple,
    rng_key: PRNGKeyArray,
    state: LatentState,
    hmm: CoupledHMM,
) -> tuple:
    """Under `jit` the kernel checks shapes alone, and reads no value back from the device."""
    return build_kernel(*options)(rng_key, state, hmm)


def bind(
    hmm: CoupledHMM,
    sampler: Sampler,
    build_kernel: Callable,
    *options: int,
    keyed_init: Callable | None = None,
) -> LatentAlgorithm:
    """Fix the HMM of the kernel `build_kernel(*options)`. A `keyed_init` also gets the key."""
    check_hmm(hmm)
    build_kernel(*options)  # It refuses wrong options now, and not at the first step.
    on_device = devices.resident(hmm)

    def init_fn(
        position: Int[Array | np.ndarray, "N T C"], rng_key: PRNGKeyArray | None = None
    ) -> LatentState:
        return keyed_init(position, on_device, rng_key) if keyed_init else init(position, on_device)

    def step_fn(rng_key: PRNGKeyArray, state: LatentState) -> tuple:
        return _step(build_kernel, options, rng_key, state, on_device)

    algorithm = LatentAlgorithm(init_fn, step_fn)
    algorithm.hmm, algorithm.sampler = hmm, sampler
    return algorithm
