"""The most likely candidate and path, by Viterbi's algorithm on the joint state or on each process."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent import iffbs, joint, markov, transitions, uncoupled
from chmm_jax.latent.joint_pass import Row, moves_of
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import LOGS

_STARTS, _RANDOM_SWEEPS, _GREEDY_SWEEPS = 8, 4, 4


def most_likely(
    stack: Stack, log_weights: Float[Array, "M N"]
) -> tuple[Int[Array, " N"], Int[Array, "T C N"]]:
    """Return the choice [N] and paths [T, C, N] that together have the highest probability."""
    moves, sizes = moves_of(LOGS, stack), stack.num_states

    def forward(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (reach, score), (log_evidence, inputs, at_risk) = carry, row
        best = reach + moves.expand(log_evidence)
        score += jnp.where(at_risk[None], best.max(0), 0)
        best -= nx.peak(best)[None]
        return (moves.best_next(best, inputs), score), best

    start = moves.expand(stack.log_initial) + jnp.zeros_like(log_weights)[None]
    rows = (stack.log_evidence, moves.rows, stack.at_risk)
    (_, score), best = fences.scan(forward, (start, log_weights + stack.log_scale), rows)
    choice = score.argmax(0).astype(jnp.int32)

    def backward(following: Array, row: tuple[Array, Row, Array]) -> tuple[Array, Array]:
        best, inputs, goes_on = row
        onward = jnp.where(goes_on[None], moves.arriving(following, choice, inputs), 0)
        state = (nx.pick(best, choice, axis=1) + onward).argmax(0).astype(jnp.int32)
        return state, state

    rows = (best, moves.rows, markov.continues(stack.at_risk))
    _, codes = fences.scan(backward, jnp.zeros_like(choice), rows, reverse=True)
    return choice, jnp.moveaxis(joint.decode(codes, sizes), 0, 1)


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

    def forward(reach: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        best = reach + row[0]
        best -= nx.peak(best)[None]
        return (best[:, None] + row[1]).max(0), best

    def backward(following: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        best, log_matrix, goes_on = row
        onward = jnp.where(goes_on[None], nx.pick(log_matrix, following, axis=1), 0)
        return (state := (best + onward).argmax(0).astype(jnp.int32)), state

    _, best = fences.scan(forward, start, (log_evidence, log_matrices))
    rows = best, log_matrices, markov.continues(stack.at_risk)
    return fences.scan(backward, choice, rows, reverse=True)[1]


def locally_most_likely(
    rng_key: PRNGKeyArray, stack: Stack, log_weights: Float[Array, "M N"]
) -> tuple[Int[Array, " N"], Int[Array, "T C N"]]:
    """Approximate `most_likely` where the joint state is too large.

    From each of a few draws in each candidate, one process after another takes its most likely path
    given the others. The best result is returned. Changing several paths at once might improve it.
    """

    def attempt(best: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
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
        found, is_better = (score, choice + row[1], paths), score > best[0]
        best = jax.tree.map(lambda x, y: nx.pick(jnp.stack([x, y]), 1 * is_better), best, found)
        return best, None

    steps, processes, *_, individuals = stack.log_evidence.shape
    candidates = jnp.tile(jnp.arange(stack.num_candidates, dtype=jnp.int32), _STARTS)
    blank = jnp.zeros((steps, processes, individuals), jnp.int32)
    start = jnp.full_like(log_weights[0], -jnp.inf), blank[0, 0], blank
    return lax.scan(attempt, start, (jax.random.split(rng_key, len(candidates)), candidates))[0][1:]
