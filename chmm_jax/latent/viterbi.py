"""The most likely candidate and path, by Viterbi's algorithm on the joint state or on each process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent import iffbs, joint, joint_pass, markov, transitions, uncoupled
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Stack, map_over_stack, stack_of, to_states
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import LOGS, MAX_PLUS

_STARTS, _RANDOM_SWEEPS, _GREEDY_SWEEPS = 8, 4, 4


class Best(NamedTuple):
    """For each individual: a candidate, a path in it, and their log-probability together with the data."""

    choice: Int[Array, " N"]
    paths: Int[Array, "T C N"]
    log_probability: Float[Array, " N"]


def viterbi(hmm: CoupledHMM) -> Int[Array, "N T C"]:
    """Return the most likely joint path [N, T, C] of each individual, for up to 4,096 joint states.

    States are −1 after a series has ended, and throughout if its data have probability zero.

    Example:
        >>> import jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> cj.viterbi(hmm)[0, :, 0].tolist()
        [0, 0, 1]
    """
    joint.check_enumerable(hmm, "viterbi")
    return _viterbi(hmm)


@jax.jit
def _viterbi(hmm: CoupledHMM) -> Int[Array, "N T C"]:
    def of_tile(_: None, stack: Stack, log_weights: Array) -> Int[Array, "T C N"]:
        best = most_likely(stack, log_weights)
        return jnp.where(jnp.isfinite(best.log_probability)[None, None], best.paths, -1)

    stack = stack_of(hmm)
    log_weights = jnp.zeros_like(stack.log_scale)
    paths = map_over_stack(of_tile, None, stack, log_weights, joint_pass.tile_size(stack))
    return to_states(paths, stack)


def most_likely(stack: Stack, log_weights: Float[Array, "M N"]) -> Best:
    """Return the candidate and the paths that together have the highest probability."""
    moves = joint_pass.moves_of(LOGS, stack)
    initial = moves.expand(stack.log_initial)
    best, gains, _ = markov.filter_forward(
        MAX_PLUS, initial, moves.expand, moves.best_next, stack.log_evidence, moves.rows
    )
    scores = log_weights + stack.log_scale + markov.log_likelihood(MAX_PLUS, gains, stack.at_risk)
    choice = scores.argmax(0).astype(jnp.int32)
    return Best(choice, joint_pass.paths_backward(None, moves, best, choice), scores.max(0))


def _best_own_path(
    stack: Stack,
    evaluator: transitions.Evaluator,
    process: Int[Array, ""],
    paths: Int[Array, "T C N"],
) -> Int[Array, "T N"]:
    """Return the most likely path [T, N] of one process of a stack of one, given the other paths."""
    choice = jnp.zeros_like(paths[0, 0])
    start, log_matrices, log_evidence = iffbs.given_the_others(
        stack, evaluator, process, choice, paths
    )
    best = markov.filter_with_matrices(MAX_PLUS, start, log_matrices, log_evidence).filtered
    return markov.sample_with_matrices(MAX_PLUS, None, stack.at_risk, best, log_matrices)


def locally_most_likely(
    rng_key: PRNGKeyArray, stack: Stack, log_weights: Float[Array, "M N"]
) -> Best:
    """Approximate `most_likely` where the joint state is too large.

    From each of a few draws in each candidate, one process after another takes its most likely path
    given the others. The best result is returned. Changing several paths at once might improve it.
    """

    def attempt(best: Best, row: tuple[Array, Array]) -> tuple[Best, None]:
        keys, one = jax.random.split(row[0], 1 + _RANDOM_SWEEPS), stack.candidate(row[1])
        evaluator, nothing = transitions.evaluator(one), jnp.zeros_like(one.log_scale)
        choice, paths, *_ = uncoupled.sample(keys[0], one, nothing)

        def draw(paths: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            return iffbs.sample(key, one, nothing, choice, paths).paths, None

        def improve(paths: Array, process: Array) -> tuple[Array, None]:
            return paths.at[:, process].set(_best_own_path(one, evaluator, process, paths)), None

        paths = lax.scan(draw, paths, keys[1:])[0]
        paths = lax.scan(improve, paths, jnp.tile(jnp.arange(paths.shape[1]), _GREEDY_SWEEPS))[0]
        score = log_weights[row[1]] + transitions.path_log_density(one, paths)[0]
        found, is_better = Best(choice + row[1], paths, score), score > best.log_probability
        best = jax.tree.map(lambda x, y: nx.pick(jnp.stack([x, y]), 1 * is_better), best, found)
        return best, None

    steps, processes, *_, individuals = stack.log_evidence.shape
    candidates = jnp.tile(jnp.arange(stack.num_candidates, dtype=jnp.int32), _STARTS)
    blank = jnp.zeros((steps, processes, individuals), jnp.int32)
    start = Best(blank[0, 0], blank, jnp.full_like(log_weights[0], -jnp.inf))
    return lax.scan(attempt, start, (jax.random.split(rng_key, len(candidates)), candidates))[0]
