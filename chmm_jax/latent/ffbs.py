"""Exact forward filtering and backward sampling on the joint state.

The C processes are one process with S = K₁ ⋯ K_C states. The forward pass gives the exact
likelihood, and the backward pass an independent draw of all paths, at a cost of S² for each step.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from chmm_jax.latent import fusion, joint, markov, protocol, tiles, transitions
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.checks import check_hmm
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, choose, stack_of

LIKELIHOOD_KIND = "exact"


class FFBSState(NamedTuple):
    """position: hidden states [N, T, C]."""

    position: Array


class FFBSInfo(NamedTuple):
    """log_likelihood: [N], exact."""

    log_likelihood: Array


def init(position: Any, hmm: CoupledHMM | None = None) -> FFBSState:
    """Start from any states [N, T, C]; the next draw does not depend on them."""
    return FFBSState(protocol.as_position(position, hmm))


def build_kernel() -> Callable[[Array, FFBSState, CoupledHMM], tuple[FFBSState, FFBSInfo]]:
    """Return `kernel(rng_key, state, hmm)`."""

    def kernel(rng_key: Array, state: FFBSState, hmm: CoupledHMM) -> tuple[FFBSState, FFBSInfo]:
        position, log_likelihood = protocol.run_sampler(sample, rng_key, state.position, hmm)
        return FFBSState(position), FFBSInfo(log_likelihood)

    return kernel


def as_top_level_api(hmm: CoupledHMM) -> SamplingAlgorithm:
    """Draw hidden states [N, T, C] exactly and independently, for up to 4,096 joint states."""
    check_hmm(hmm)
    *_, processes, width = hmm.log_evidence.shape
    joint.check_joint_size(hmm.num_states or (width,) * processes, "ffbs")
    return protocol.bind(hmm, init, sample, build_kernel)


def filter(hmm: CoupledHMM) -> Filtered:
    """Return the exact filtering probabilities [N, T, C, K] and the exact log-likelihood [N]."""
    stack = stack_of(hmm)
    filtered, log_likelihood = forward(stack, JointMoves(stack))
    marginals = joint.marginals(filtered[:, :, 0], stack.num_states, stack.evidence.shape[2])
    return protocol.as_filtered(marginals, log_likelihood[0])


class JointMoves:
    """The transition of the joint state, as one matrix for each candidate unless it has inputs."""

    def __init__(self, stack: Stack) -> None:
        joint.check_joint_size(stack.num_states, "ffbs")
        self.num_states, self.evaluator = stack.num_states, transitions.direct(stack)
        self.candidates = nx.positions(stack.num_candidates, 1)
        self.matrix = None  # [M, to, from]
        if stack.inputs is None:
            table = transitions.Tabulated(self.evaluator, stack.num_candidates).table
            self.matrix = jnp.moveaxis(joint.outer(table, self.num_states), 1, 0)

    def factors(self, candidate: transitions.Index, inputs: Any, batch: tuple[int, ...]) -> Array:
        """Return [C, K, S, *batch]: each process's next state given each joint state."""
        states = joint.enumerate_states(self.num_states)
        previous = jnp.broadcast_to(states[(..., *(None,) * len(batch))], states.shape + batch)
        inputs = jax.tree.map(lambda leaf: leaf[(..., *(None,) * len(batch), slice(None))], inputs)
        return jnp.exp(self.evaluator.log_probabilities(previous, candidate, inputs))

    def dense(self, inputs: Any, batch: tuple[int, ...]) -> Array:
        """Return the matrices [to, from, M, N]; the last axis has length 1 without inputs."""
        if self.matrix is not None:
            return jnp.moveaxis(self.matrix, 0, 2)[..., None]
        return joint.outer(self.factors(self.candidates, inputs, batch), self.num_states)

    def predict(self, filtered: Array, inputs: Any) -> Array:
        """Push probabilities [S, M, N] one step forward."""
        if self.matrix is not None:
            return jnp.moveaxis(nx.matmul(self.matrix, jnp.moveaxis(filtered, 1, 0)), 0, 1)
        return nx.total(self.dense(inputs, filtered.shape[1:]) * filtered[None], 1)

    def arriving(self, following: Array, candidate: Array, inputs: Any) -> Array:
        """Return [S, N]: the probability of moving from each joint state to `following`."""
        if self.matrix is not None:
            return nx.lookup(
                self.matrix, candidate, following, nx.positions(len(self.matrix[0]), 1)
            )
        states = joint.decode(following, self.num_states)[:, None]
        return nx.product(nx.pick(self.factors(candidate, inputs, following.shape), states, axis=1))


def forward_steps(stack: Stack, moves: JointMoves) -> tuple[Array, Array]:
    """Return filtered joint probabilities [T, S, M, N] and each step's log-constant [T, M, N]."""
    expand = functools.partial(joint.outer, num_states=stack.num_states)
    filtered, masses = markov.filter_forward(
        expand(stack.initial), expand, moves.predict, stack.evidence, stack.inputs
    )
    return filtered, jnp.where(stack.live[:, None], nx.log(masses), 0)


def forward(stack: Stack, moves: JointMoves) -> tuple[Array, Array]:
    """Return filtered joint probabilities [T, S, M, N] and the log-likelihood [M, N]."""
    filtered, increments = forward_steps(stack, moves)
    return filtered, stack.log_scale + increments.sum(0)


def sample(rng_key: Array, stack: Stack, log_weights: Array, *current: Array) -> Draw:
    """Draw the candidate with the paths summed out, then the paths in that candidate."""
    moves, sizes = JointMoves(stack), stack.num_states

    def draw(key: Array, stack: Stack, log_weights: Array) -> Draw:
        choice_key, path_key = jax.random.split(key)
        filtered, log_likelihood = forward(stack, moves)
        choice = choose(choice_key, log_weights + log_likelihood)

        def weigh(following: Array, row: tuple[Array, Any]) -> tuple[Array, Array]:
            return nx.pick(row[0], choice, axis=1), moves.arriving(following, choice, row[1])

        codes = markov.sample_backward(path_key, stack.live, weigh, (filtered, stack.inputs))
        return Draw(choice, jnp.moveaxis(joint.decode(codes, sizes), 0, 1), log_likelihood)

    # With inputs, every individual has a matrix of its own.
    rows = len(stack.evidence) + (0 if stack.inputs is None else math.prod(sizes))
    size = tiles.size_for(rows * math.prod(sizes) * stack.num_candidates)
    return tiles.map_over_stack(draw, rng_key, stack, log_weights, size)


def smooth(stack: Stack, moves: JointMoves, filtered: Array) -> Array:
    """Turn filtered joint probabilities [T, S, M, N] into those given all the data."""

    def step(later: Array, row: tuple[Array, Any, Array]) -> tuple[Array, Array]:
        filtered, inputs, is_last = row
        predicted, pull_back = jax.vjp(lambda x: moves.predict(x, inputs), filtered)
        ratio = jnp.where(is_last, 1, later / nx.nonzero(predicted))
        smoothed = nx.normalise(filtered * jnp.where(is_last, 1, pull_back(ratio)[0]))[0]
        return smoothed, smoothed

    is_last = jnp.arange(len(filtered)) == len(filtered) - 1
    return fusion.scan(step, filtered[-1], (filtered, stack.inputs, is_last), reverse=True)[1]
