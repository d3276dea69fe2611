"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014).

A particle filter runs with its first particle pinned to the current path. At each step that
particle draws a new ancestor, which lets the new path leave the old one anywhere. The kernel leaves
the exact posterior invariant from two particles up.

The filter is fully adapted: particles are resampled by their probability of the next data, then
moved with the optimal proposal. Resampling is multinomial, since the free particles' ancestors are
then independent of the pinned one's. Pinning one index of a systematic draw would not be valid.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.latent import particles as pt
from chmm_jax.latent import protocol, transitions
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, stack_of, to_paths
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences

LIKELIHOOD_KIND = "approximate"
"""The pinned path biases the filter's estimate upward."""

init = protocol.init


def build_kernel(num_particles: int = 10) -> protocol.Kernel:
    """Return `kernel(rng_key, state, hmm)`."""
    count = check_count("num_particles", num_particles, 2)
    return protocol.kernel_of(functools.partial(sample, count=count))


def as_top_level_api(hmm: CoupledHMM, num_particles: int = 10) -> SamplingAlgorithm:
    """Redraw states [N, T, C] by conditional SMC. Exact, for any number of processes.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.particle_gibbs(hmm, num_particles=5)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.zeros((1, 3, 1), int)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    sampler = functools.partial(sample, count=num_particles)
    return protocol.bind(hmm, sampler, build_kernel, num_particles)


def filter(
    rng_key: PRNGKeyArray,
    hmm: CoupledHMM,
    position: Int[Array | np.ndarray, "N T C"],
    num_particles: int = 10,
) -> Filtered:
    """Return filtering probabilities [N, T, C, K] of particles, one of which follows `position`."""
    stack, paths = stack_of(hmm), to_paths(init(position, hmm).position)
    count = check_count("num_particles", num_particles, 2)
    genealogy = forward(rng_key, stack, jnp.zeros(paths.shape[2], jnp.int32), paths, count)
    probabilities = pt.filtering_probabilities(genealogy, stack.log_evidence.shape[2])[0]
    return protocol.as_filtered(probabilities, genealogy.log_likelihood[0])


def forward(
    rng_key: PRNGKeyArray,
    stack: Stack,
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
    count: int,
) -> pt.Genealogy:
    """Run conditional SMC in each individual's current candidate, and a free filter in the rest.

    Weights are equal, except that a pinned path of probability zero gets none: that is how the
    kernel leaves an invalid starting point.
    """
    steps, processes, width, candidates, individuals = stack.log_evidence.shape
    evaluator, dtype = transitions.evaluator(stack), stack.log_evidence.dtype
    shape = (candidates, count, individuals)
    is_current = nx.positions(candidates, 2) == choice[None, None]
    pinned = is_current & (nx.positions(count, 1) == 0)[None]

    def pin(particles: Array, reference: Array, possible: Array) -> tuple[Array, Array]:
        weights = nx.normalise(jnp.where(pinned & ~possible[:, None], 0, 1).astype(dtype), 1)[0]
        return jnp.where(pinned[None], reference[:, None, None], particles), weights

    def allows(logs: Array, reference: Array) -> Array:
        return (nx.pick(logs, reference[:, None], axis=1) > -jnp.inf).all(0)

    def step(carry: tuple[Array, Array], move: tuple) -> tuple[tuple[Array, Array], tuple]:
        particles, weights = carry
        key, log_evidence, inputs, reference = move
        uniform = nx.uniforms(key, (processes + 1, *shape), dtype)
        moves = pt.moves_of(evaluator, particles, inputs)
        proposal, log_predictive = pt.optimal_proposal(moves, log_evidence, stack.is_real)
        log_weights = jnp.log(weights)
        free, log_factor = nx.scaled_exp(log_weights + log_predictive, 1)
        log_reaching = nx.total(moves.log_weights_of(reference[:, None, None]))
        log_reaching = fences.materialise(log_reaching - nx.log_product(moves.sums))
        reaching, _ = nx.scaled_exp(log_weights + log_reaching, 1)
        ancestors = jnp.where(
            pinned,
            nx.categorical(uniform[0, :, 0], reaching, axis=1)[:, None],
            nx.categorical(uniform[0], free[:, :, None], axis=1),
        )
        particles = nx.categorical(uniform[1:], pt.descend(proposal, ancestors), axis=1)
        possible = (nx.total(reaching, 1) > 0) & allows(log_evidence, reference)
        particles, weights = pin(particles, reference, possible)
        stored = pt.compact(particles, width), pt.compact(ancestors, count)
        return (particles, weights), (*stored, weights, log_factor + jnp.log(nx.total(free, 1)))

    keys = jax.random.split(rng_key, steps)
    proposal, log_first = pt.first_proposal(stack)
    first = nx.categorical(nx.uniforms(keys[0], (processes, *shape), dtype), proposal, axis=1)
    possible = allows(stack.log_initial + stack.log_evidence[0], paths[0])
    first, first_weights = pin(first, paths[0], possible)
    rows = (keys[1:], stack.log_evidence[1:], stack.driving_inputs, paths[1:])
    _, later = fences.scan(step, (first, first_weights), rows)
    return pt.genealogy_of(stack, (first, first_weights, log_first), later)


def sample(
    rng_key: PRNGKeyArray,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
    count: int,
) -> Draw:
    """Draw the candidate in proportion to weight × estimate, and a path from its particles."""
    filter_key, path_key = jax.random.split(rng_key)
    genealogy = forward(filter_key, stack, choice, paths, count)
    return pt.draw_path(path_key, stack, log_weights, genealogy)
