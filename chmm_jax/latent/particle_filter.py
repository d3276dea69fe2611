"""The paper's particle filter: optimal proposal, systematic resampling below half the ESS.

Its likelihood estimate is unbiased for any number of particles. Its paths are not draws from the
posterior, and a Gibbs sampler built on them is biased: `particle_gibbs` is the exact form.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from chmm_jax.errors import check_count
from chmm_jax.latent import fusion, protocol, transitions
from chmm_jax.latent import numerics as nx
from chmm_jax.latent import particles as pt
from chmm_jax.latent.arithmetic import LOGS
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, stack_of

LIKELIHOOD_KIND = "unbiased"


class ParticleFilterState(NamedTuple):
    """position: hidden states [N, T, C]."""

    position: Array


class ParticleFilterInfo(NamedTuple):
    """log_likelihood: [N], the logarithm of an unbiased estimate of the likelihood."""

    log_likelihood: Array


def init(position: Any, hmm: CoupledHMM | None = None) -> ParticleFilterState:
    """Start from states [N, T, C]. They are kept only where every particle dies."""
    return ParticleFilterState(protocol.as_position(position, hmm))


def build_kernel(num_particles: int = 10) -> Callable:
    """Return `kernel(rng_key, state, hmm)`."""
    sampler = functools.partial(sample, count=check_count("num_particles", num_particles))

    def kernel(
        rng_key: Array, state: ParticleFilterState, hmm: CoupledHMM
    ) -> tuple[ParticleFilterState, ParticleFilterInfo]:
        position, log_likelihood = protocol.run_sampler(sampler, rng_key, state.position, hmm)
        return ParticleFilterState(position), ParticleFilterInfo(log_likelihood)

    return kernel


def as_top_level_api(hmm: CoupledHMM, num_particles: int = 10) -> SamplingAlgorithm:
    """Draw states [N, T, C] from a particle approximation to their posterior. Approximate."""
    sampler = functools.partial(sample, count=num_particles)
    return protocol.bind(hmm, init, sampler, build_kernel, num_particles)


def filter(rng_key: Array, hmm: CoupledHMM, num_particles: int = 10) -> Filtered:
    """Return filtering probabilities [N, T, C, K] and the log of an unbiased likelihood [N]."""
    stack = stack_of(hmm)
    genealogy = forward(rng_key, stack, check_count("num_particles", num_particles))
    probabilities = pt.filtering_probabilities(genealogy, stack.log_evidence.shape[2])[0]
    return protocol.as_filtered(probabilities, genealogy.log_likelihood[0])


def _resample(uniform: Array, weights: Array) -> tuple[Array, Array]:
    """Resample systematically where the ESS is below half; return the ancestors, and where it was.

    blackjax's resamplers take one key and one set of weights; this takes all individuals at once.
    """
    count = weights.shape[1]
    own = nx.positions(count, 1)[None]
    drawn = nx.categorical(
        (uniform[:, None] + own.astype(uniform.dtype)) / count, weights[:, :, None], axis=1
    )
    degenerate = (nx.total(weights**2, 1) > 2 / count)[:, None]
    return jnp.where(degenerate, drawn, own), degenerate


def forward(
    rng_key: Array, stack: Stack, count: int, log_promise: Array | None = None
) -> pt.Genealogy:
    """Run an independent filter with `count` particles in every candidate.

    `log_promise` [T, C, K, M, N] is a term of the log-evidence that the next step takes back; see
    `lookahead`.
    """
    steps, processes, width, candidates, individuals = stack.log_evidence.shape
    evaluator, dtype = transitions.evaluator(stack), stack.log_evidence.dtype
    shape = (candidates, count, individuals)

    def step(carry: tuple, move: tuple) -> tuple[tuple, tuple]:
        (particles, weights, log_weights), (key, log_evidence, inputs, promised) = carry, move
        uniform = nx.uniforms(key, (processes * count + 1, candidates, individuals), dtype)
        ancestors, is_resampled = _resample(uniform[0], weights)
        particles = pt.descend(particles, ancestors)
        moves = pt.moves_of(evaluator, particles, inputs)
        proposal, log_predictive = pt.optimal_proposal(moves, log_evidence, stack.is_real)
        if promised is not None:
            log_predictive -= nx.total(nx.pick(promised[:, :, :, None], particles, axis=1))
        particles = nx.categorical(uniform[1:].reshape(processes, *shape), proposal, axis=1)
        # Each increment is weighted by the weights that it meets. A plain mean would be unbiased
        # only if every step resampled.
        log_weights = jnp.where(is_resampled, -math.log(count), log_weights) + log_predictive
        log_weights, increment = LOGS.normalise(fusion.materialise(log_weights), 1)
        weights = jnp.exp(log_weights)
        stored = pt.compact(particles, width), pt.compact(ancestors, count)
        return (particles, weights, log_weights), (*stored, weights, increment)

    keys = jax.random.split(rng_key, steps)
    proposal, log_first = pt.first_proposal(stack)
    first = nx.categorical(nx.uniforms(keys[0], (processes, *shape), dtype), proposal, axis=1)
    equal = jnp.full(shape, 1 / count, dtype)
    promised = None if log_promise is None else log_promise[:-1]
    rows = keys[1:], stack.log_evidence[1:], stack.driving_inputs, promised
    _, later = fusion.scan(step, (first, equal, jnp.log(equal)), rows)
    return pt.genealogy_of(stack, (first, equal, log_first), later)


def sample(
    rng_key: Array, stack: Stack, log_weights: Array, choice: Array, paths: Array, count: int
) -> Draw:
    """Draw the candidate in proportion to weight × estimate, and a path from its particles."""
    filter_key, path_key = jax.random.split(rng_key)
    draw = pt.draw_path(path_key, stack, log_weights, forward(filter_key, stack, count))
    survived = jnp.isfinite(log_weights + draw.log_likelihood).any(0)
    return Draw(
        jnp.where(survived, draw.choice, choice),
        jnp.where(survived[None, None], draw.paths, paths),
        draw.log_likelihood,
    )
