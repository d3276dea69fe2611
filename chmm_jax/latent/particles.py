"""What the two particle samplers share: the optimal proposal, and tracing a path back.

Particles are [C, M, P, N] and their weights [M, P, N]. Given a particle, the processes move and
emit independently, so the optimal proposal p(next | previous, data) is a product over processes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.latent.markov import prepend
from chmm_jax.latent.stack import Draw, Stack, choose
from chmm_jax.latent.transitions import Evaluator, NextStates
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, loops

_LEAST_MILD = -16
"""With all log-evidence above this, a particle's likeliest move cannot underflow."""


class Genealogy(NamedTuple):
    """All particles of a forward pass.

    Attributes:
        ancestors: the first row is not read.
        weights: normalised.
        increments: each step's log-likelihood, without the scale of its evidence.
    """

    particles: Int[Array, "T C M P N"]
    ancestors: Int[Array, "T M P N"]
    weights: Float[Array, "T M P N"]
    increments: Float[Array, "T M N"]
    log_likelihood: Float[Array, "M N"]


def compact(indices: Array, count: int) -> Array:
    """Store indices below `count` in one byte if they fit."""
    return indices.astype(jnp.uint8 if count <= 256 else jnp.int32)


def first_proposal(stack: Stack) -> tuple[Float[Array, "C K M 1 N"], Float[Array, "M N"]]:
    """Return the first step's proposal weights [C, K, M, 1, N] and log-likelihood [M, N]."""
    weights, top = nx.scaled_exp(stack.log_initial + stack.log_evidence[0], 1)
    return weights[:, :, :, None], nx.total(top + jnp.log(nx.total(weights, 1)))


def moves_of(evaluator: Evaluator, particles: Int[Array, "C M P N"], inputs: PyTree) -> NextStates:
    """Return every particle's transition, with the batch axes [M, P, N]."""
    candidate = nx.positions(particles.shape[1], 2)
    inputs = jax.tree.map(lambda leaf: leaf[..., None, None, :], inputs)
    return evaluator.moves(particles, candidate, inputs)


def optimal_proposal(
    moves: NextStates, log_evidence: Float[Array, "C K M N"], is_real: Bool[Array, "C K"]
) -> tuple[Float[Array, "C K M P N"], Float[Array, "M P N"]]:
    """Equation 20 of the paper: the weights [C, K, M, P, N] from which each particle's next states are drawn.

    Also returns log p(data | particle) [M, P, N], to which the ratio in equation 22 then reduces.
    """

    def scaled() -> tuple[Array, Array]:
        proposal = moves.weights * fences.materialise(jnp.exp(log_evidence))[:, :, :, None]
        return proposal, jnp.zeros_like(moves.sums[0])

    def in_logs() -> tuple[Array, Array]:
        proposal, peaks = nx.scaled_exp(moves.log_weights() + log_evidence[:, :, :, None], 1)
        return proposal, nx.total(peaks)

    is_mild = jnp.where(is_real[:, :, None, None], log_evidence, 0).min() > _LEAST_MILD
    proposal, log_factor = loops.either(is_mild, scaled, in_logs)
    return proposal, log_factor + nx.log_product(nx.total(proposal, 1) / moves.sums)


def descend(array: Array, ancestors: Int[Array, "M P N"]) -> Array:
    """Give each particle its ancestor's entry of `array` [..., M, P, N]."""
    rank = array.ndim
    grid = [nx.positions(size, rank - 1 - axis) for axis, size in enumerate(array.shape)]
    return nx.lookup(array, *grid[:-2], ancestors, grid[-1])


def trace_lineage(
    genealogy: Genealogy, choice: Int[Array, " N"], last: Int[Array, " N"], final: Int[Array, " N"]
) -> Int[Array, "T N"]:
    """Equation 21 of the paper: a particle's path is its ancestor's, with its own states appended.

    Paths are not copied at each step. This traces the `final` particle back from the `last` step.
    """
    individual = nx.positions(len(choice), 0)

    def step(index: Array, time: Array) -> tuple[Array, Array]:
        index = jnp.where(time >= last, final, index)
        ancestor = nx.lookup(genealogy.ancestors, time, choice, index, individual)
        return ancestor.astype(jnp.int32), index

    return lax.scan(step, final, jnp.arange(len(genealogy.ancestors)), reverse=True)[1]


def draw_path(
    rng_key: PRNGKeyArray, stack: Stack, log_weights: Float[Array, "M N"], genealogy: Genealogy
) -> Draw:
    """Choose a candidate by its likelihood estimate, then one of its particles and its lineage."""
    choice_key, particle_key = jax.random.split(rng_key)
    choice = choose(choice_key, log_weights + genealogy.log_likelihood)
    steps, processes, _, count, individuals = genealogy.particles.shape
    individual, last = nx.positions(individuals, 0), jnp.maximum(stack.lengths - 1, 0)
    weights = nx.lookup(genealogy.weights, last, choice, nx.positions(count, 1), individual)
    final = nx.categorical(nx.uniforms(particle_key, (individuals,), weights.dtype), weights)

    lineage = trace_lineage(genealogy, choice, last, final)
    time, process = nx.positions(steps, 2), nx.positions(processes, 1)
    paths = nx.lookup(genealogy.particles, time, process, choice, lineage[:, None], individual)
    return Draw(choice, paths.astype(jnp.int32), genealogy.log_likelihood)


def filtering_probabilities(genealogy: Genealogy, width: int) -> Float[Array, "M T C K N"]:
    """Equation 18 of the paper, at each step: the weighted share of the particles in each state."""
    shares = [
        jnp.where(genealogy.particles == k, genealogy.weights[:, None], 0).sum(3)
        for k in range(width)
    ]
    return jnp.moveaxis(jnp.stack(shares, axis=2), 3, 0)


def log_likelihood_estimate(increments: Float[Array, "T M N"]) -> Float[Array, "M N"]:
    """Equation 23 of the paper: the product over the steps of the particles' mean weight.

    Each increment is the logarithm of one such mean, which `particle_filter.reweight` takes.
    """
    return increments.sum(0)


def genealogy_of(stack: Stack, first: tuple[Array, Array, Array], later: tuple) -> Genealogy:
    """Join the first step to the others."""
    particles, ancestors, weights, increments = later
    increments = jnp.where(stack.at_risk[:, None], prepend(first[2], increments), 0)
    return Genealogy(
        prepend(first[0].astype(particles.dtype), particles),
        prepend(jnp.zeros(first[1].shape, ancestors.dtype), ancestors),
        prepend(first[1], weights),
        increments,
        stack.log_scale + log_likelihood_estimate(increments),
    )
