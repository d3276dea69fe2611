"""Individual FFBS: a Gibbs sweep that redraws one process's path at a time, given the others.

Given the other paths, a process is an HMM of K states. Its evidence gains one factor, the
"modifying mass": the probability that the other processes make their next move, given its state
(Touloupou, Finkenstädt and Spencer 2020). The sweep is exact, but mixes slowly when the processes
are tightly coupled, and it gives no likelihood, only the paper's heuristic stand-in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.latent import markov, protocol, transitions
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, choose, stack_of, to_paths
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic

LIKELIHOOD_KIND = "heuristic"
"""It is the product of each process's likelihood, given the other paths."""

init = protocol.init


def build_kernel() -> protocol.Kernel:
    """Return `kernel(rng_key, state, hmm)`."""
    return protocol.kernel_of(sample)


def as_top_level_api(hmm: CoupledHMM) -> SamplingAlgorithm:
    """Redraw states [N, T, C], each process's path given the others. Exact, for any C.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.iffbs(hmm)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.zeros((1, 3, 1), int)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    return protocol.bind(hmm, sample, build_kernel)


def filter(hmm: CoupledHMM, position: Int[Array | np.ndarray, "N T C"]) -> Filtered:
    """Return filtering probabilities [N, T, C, K], given the other paths in `position` [N, T, C].

    They condition on the other paths up to one step ahead. The log-likelihood [N] is heuristic.
    """
    stack = stack_of(hmm)
    paths = to_paths(init(position, hmm).position)
    evaluator = transitions.evaluator(stack)
    choice = jnp.zeros(paths.shape[2], jnp.int32)

    def of_process(process: Array) -> tuple[Array, Array]:
        def use(found: _Pass) -> tuple[Array, Array]:
            return found.arithmetic.to_probabilities(found.filtered), found.log_heuristic

        return _from_forward(use, stack, evaluator, process, choice, paths)

    filtered, logs = fences.map_rows(of_process, jnp.arange(paths.shape[1], dtype=jnp.int32))
    return protocol.as_filtered(filtered.swapaxes(0, 1), logs.sum(0) + stack.log_scale[0])


class _Pass(NamedTuple):
    """One process's forward pass. `log_mass` is log p(its data, the others' moves), its path summed out."""

    arithmetic: Arithmetic
    filtered: Float[Array, "T K N"]
    matrices: Float[Array, "T K K N"]
    log_mass: Float[Array, " N"]
    log_heuristic: Float[Array, " N"]


class _Conditional(NamedTuple):
    """The HMM of one process, given the other paths.

    Attributes:
        matrices: [K, K, T, N].
        log_modifier: the modifying mass, less `log_factor`, so that its largest entry is zero.
        log_factor: −inf where no state lets the others move as they do.
    """

    log_initial: Float[Array, "K N"]
    matrices: transitions.Matrices
    log_evidence: Float[Array, "T K N"]
    log_modifier: Float[Array, "T K N"]
    log_factor: Float[Array, "T N"]


def _conditional(
    stack: Stack,
    evaluator: transitions.Evaluator,
    process: Int[Array, ""],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
) -> _Conditional:
    at_risk, states = stack.at_risk, jnp.moveaxis(paths, 1, 0)
    inputs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), stack.inputs)
    matrices, log_modifier = evaluator.alternatives(
        process, states, jnp.roll(states, -1, axis=1), choice, inputs
    )
    log_modifier = fences.materialise(jnp.where(markov.continues(at_risk)[None], log_modifier, 0))
    # If no state of this process lets the others move as they do, their paths are an invalid
    # starting point. Ignoring that step lets the sweep reach valid ones.
    is_blocked = nx.total(jnp.isfinite(log_modifier).astype(jnp.int32)) == 0
    log_modifier = jnp.where(is_blocked[None], 0, log_modifier)
    log_factor = nx.peak(log_modifier)
    first, each = fences.materialise((stack.log_initial[process], stack.log_evidence[:, process]))
    return _Conditional(
        nx.pick(first, choice, axis=1),
        matrices,
        nx.pick(each, choice, axis=2),
        (log_modifier - log_factor[None]).swapaxes(0, 1),
        jnp.where(is_blocked, -jnp.inf, log_factor),
    )


def given_the_others(
    stack: Stack,
    evaluator: transitions.Evaluator,
    process: Int[Array, ""],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
) -> tuple[Float[Array, "K N"], Float[Array, "T K K N"], Float[Array, "T K N"]]:
    """Return the logarithms of one process's initial probabilities, matrices and modified evidence."""
    own = _conditional(stack, evaluator, process, choice, paths)
    log_initial = jnp.broadcast_to(own.log_initial, own.log_evidence.shape[1:])
    return log_initial, jnp.moveaxis(own.matrices(LOGS), 2, 0), own.log_evidence + own.log_modifier


def modified_filter(
    arithmetic: Arithmetic,
    initial: Float[Array, "K N"],
    matrices: Float[Array, "T K K N"],
    evidence: Float[Array, "T K N"],
    modifier: Float[Array, "T K N"],
) -> markov.Forward:
    """Equation 9 of the paper: one process's α-recursion, whose corrector has the modifying mass.

    `_conditional` computes that mass, which is `modifier` here.
    """
    modified = arithmetic.times(evidence, modifier)
    return markov.filter_with_matrices(arithmetic, initial, matrices, modified)


def heuristic_log_likelihood(
    arithmetic: Arithmetic,
    predicted: Float[Array, "T K N"],
    evidence: Float[Array, "T K N"],
    at_risk: Bool[Array, "T N"],
) -> Float[Array, " N"]:
    """One process's factor in equation 37 of the paper: its constants before the modifying mass."""
    constants = arithmetic.total(arithmetic.times(predicted, evidence), 1)
    return markov.log_likelihood(arithmetic, constants, at_risk)


def _from_forward(
    use: Callable[[_Pass], PyTree],
    stack: Stack,
    evaluator: transitions.Evaluator,
    process: Int[Array, ""],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
) -> PyTree:
    """Return `use` of one process's modified α-recursion, each individual in its own candidate."""
    own, at_risk = _conditional(stack, evaluator, process, choice, paths), stack.at_risk

    def run(arithmetic: Arithmetic) -> tuple[PyTree, Array, Array]:
        logs = own.log_initial, own.log_evidence, own.log_modifier
        initial, evidence, modifier = map(arithmetic.from_logs, logs)
        matrices = jnp.moveaxis(own.matrices(arithmetic), 2, 0)
        filtered, masses, predicted = modified_filter(
            arithmetic, initial, matrices, evidence, modifier
        )
        log_mass = jnp.where(at_risk, arithmetic.to_logs(masses) + own.log_factor, 0).sum(0)
        log_heuristic = heuristic_log_likelihood(arithmetic, predicted, evidence, at_risk)
        return use(_Pass(arithmetic, filtered, matrices, log_mass, log_heuristic)), masses, matrices

    return underflow.each_alone(stack.may_underflow, run, at_risk, stack.is_real[process])


def _log_other_terms(
    stack: Stack, process: Int[Array, ""], paths: Int[Array, "T C N"]
) -> Float[Array, "M N"]:
    """Return [M, N]: the initial and evidence terms of every path but that of `process`."""
    start = nx.pick(stack.log_initial, paths[0, :, None], axis=1)
    evidence = nx.pick(stack.log_evidence, paths[:, :, None], axis=2).sum(0)
    terms = jnp.where(stack.at_risk[None, :1], start, 0) + evidence
    return nx.total(jnp.where(nx.positions(len(terms), 2) == process, 0, terms)) + stack.log_scale


def sample(
    rng_key: PRNGKeyArray,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
) -> Draw:
    """Draw the candidate together with one process's path, then each other path in turn.

    The first process is random. Its path is summed out of the choice, and the sweep redraws it
    before anything conditions on it.
    """
    first_key, choice_key, sweep_key = jax.random.split(rng_key, 3)
    evaluator, processes = transitions.evaluator(stack), paths.shape[1]
    order = jnp.arange(processes, dtype=jnp.int32)
    if stack.num_candidates > 1:
        order = (order + jax.random.randint(first_key, (), 0, processes, jnp.int32)) % processes
        log_mass = fences.map_rows(
            lambda index: _from_forward(
                lambda found: found.log_mass, stack, evaluator, order[0], index, paths
            ),
            jnp.arange(stack.num_candidates, dtype=jnp.int32)[:, None]
            + jnp.zeros_like(choice)[None],
        )
        log_joint = log_weights + log_mass + _log_other_terms(stack, order[0], paths)
        choice = choose(choice_key, log_joint)

    def update(paths: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        key, process = inputs

        def draw(found: _Pass) -> tuple[Array, Array]:
            arithmetic, filtered, matrices, _, log_heuristic = found
            path = markov.sample_with_matrices(arithmetic, key, stack.at_risk, filtered, matrices)
            return path, log_heuristic

        path, log_heuristic = _from_forward(draw, stack, evaluator, process, choice, paths)
        return paths.at[:, process].set(path), log_heuristic

    paths, log_heuristic = fences.scan(
        update, paths, (jax.random.split(sweep_key, processes), order)
    )
    log_likelihood = log_heuristic.sum(0) + nx.pick(stack.log_scale, choice)
    return Draw(choice, paths, jnp.broadcast_to(log_likelihood, log_weights.shape))
