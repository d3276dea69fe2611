"""The paper's particle filter: optimal proposal, systematic resampling below half the ESS.

Its likelihood estimate is unbiased for any number of particles. Its paths are not draws from the
posterior, and a Gibbs sampler built on them is biased: `particle_gibbs` is the exact form.
"""

import functools
import math

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.errors import check_count
from chmm_jax.latent import particles as pt
from chmm_jax.latent import protocol, transitions
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, stack_of
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import LOGS

LIKELIHOOD_KIND = "unbiased"

init = protocol.init


def build_kernel(num_particles: int = 10) -> protocol.Kernel:
    """Return `kernel(rng_key, state, hmm)`."""
    count = check_count("num_particles", num_particles)
    return protocol.kernel_of(functools.partial(sample, count=count))


def as_top_level_api(hmm: CoupledHMM, num_particles: int = 10) -> SamplingAlgorithm:
    """Draw states [N, T, C] from a particle approximation to their posterior. Approximate.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.particle_filter(hmm, num_particles=5)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.zeros((1, 3, 1), int)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    sampler = functools.partial(sample, count=num_particles)
    return protocol.bind(hmm, sampler, build_kernel, num_particles)


def filter(rng_key: PRNGKeyArray, hmm: CoupledHMM, num_particles: int = 10) -> Filtered:
    """Return filtering probabilities [N, T, C, K] and the log of an unbiased likelihood [N]."""
    stack = stack_of(hmm)
    genealogy = forward(rng_key, stack, check_count("num_particles", num_particles))
    probabilities = pt.filtering_probabilities(genealogy, stack.log_evidence.shape[2])[0]
    return protocol.as_filtered(probabilities, genealogy.log_likelihood[0])


def resample(
    uniform: Float[Array, "M N"], weights: Float[Array, "M P N"]
) -> tuple[Int[Array, "M P N"], Bool[Array, "M 1 N"]]:
    """Equation 19 of the paper: draw ancestors where the ESS is below half, and say where that was.

    blackjax's `systematic` under `vmap` took five times as long, for 1,000 individuals and 10 particles.
    """
    count = weights.shape[1]
    own = nx.positions(count, 1)[None]
    drawn = nx.categorical(
        (uniform[:, None] + own.astype(uniform.dtype)) / count, weights[:, :, None], axis=1
    )
    degenerate = (nx.total(weights**2, 1) > 2 / count)[:, None]
    return jnp.where(degenerate, drawn, own), degenerate


def reweight(
    log_weights: Float[Array, "M P N"],
    is_resampled: Bool[Array, "M 1 N"],
    log_predictive: Float[Array, "M P N"],
) -> tuple[Float[Array, "M P N"], Float[Array, "M N"]]:
    """Equation 22 of the paper: return the new log-weights, normalised, and the logarithm of their sum.

    That sum is one step's factor of the likelihood. The paper takes the plain mean of the new factors,
    which is unbiased only if every step resamples. Here each is weighted by its particle's old weight.
    """
    before = jnp.where(is_resampled, -math.log(log_weights.shape[1]), log_weights)
    return LOGS.normalise(fences.materialise(before + log_predictive), 1)


def forward(
    rng_key: PRNGKeyArray,
    stack: Stack,
    count: int,
    log_twist: Float[Array, "T C K M N"] | None = None,
) -> pt.Genealogy:
    """Run an independent filter with `count` particles in every candidate.

    `log_twist` [T, C, K, M, N] is the logarithm of a twisting function, which the log-evidence
    includes and the next step divides out; see `lookahead`.
    """
    steps, processes, width, candidates, individuals = stack.log_evidence.shape
    evaluator, dtype = transitions.evaluator(stack), stack.log_evidence.dtype
    shape = (candidates, count, individuals)

    def step(carry: tuple, move: tuple) -> tuple[tuple, tuple]:
        particles, weights, log_weights = carry
        key, log_evidence, inputs, earlier_twist = move
        uniform = nx.uniforms(key, (processes * count + 1, candidates, individuals), dtype)
        ancestors, is_resampled = resample(uniform[0], weights)
        particles = pt.descend(particles, ancestors)
        moves = pt.moves_of(evaluator, particles, inputs)
        proposal, log_predictive = pt.optimal_proposal(moves, log_evidence, stack.is_real)
        if earlier_twist is not None:
            log_predictive -= nx.total(nx.pick(earlier_twist[:, :, :, None], particles, axis=1))
        particles = nx.categorical(uniform[1:].reshape(processes, *shape), proposal, axis=1)
        log_weights, increment = reweight(log_weights, is_resampled, log_predictive)
        weights = jnp.exp(log_weights)
        stored = pt.compact(particles, width), pt.compact(ancestors, count)
        return (particles, weights, log_weights), (*stored, weights, increment)

    keys = jax.random.split(rng_key, steps)
    proposal, log_first = pt.first_proposal(stack)
    first = nx.categorical(nx.uniforms(keys[0], (processes, *shape), dtype), proposal, axis=1)
    equal = jnp.full(shape, 1 / count, dtype)
    earlier_twist = None if log_twist is None else log_twist[:-1]
    rows = keys[1:], stack.log_evidence[1:], stack.driving_inputs, earlier_twist
    _, later = fences.scan(step, (first, equal, jnp.log(equal)), rows)
    return pt.genealogy_of(stack, (first, equal, log_first), later)


def sample(
    rng_key: PRNGKeyArray,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
    count: int,
) -> Draw:
    """Draw the candidate in proportion to weight × estimate, and a path from its particles.

    An individual whose particles all die keeps its candidate and its paths.
    """
    filter_key, path_key = jax.random.split(rng_key)
    draw = pt.draw_path(path_key, stack, log_weights, forward(filter_key, stack, count))
    survived = jnp.isfinite(log_weights + draw.log_likelihood).any(0)
    return Draw(
        jnp.where(survived, draw.choice, choice),
        jnp.where(survived[None, None], draw.paths, paths),
        draw.log_likelihood,
    )
