"""The most likely candidate and path, by Viterbi's algorithm on the joint state."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from chmm_jax.latent import fusion, joint, markov
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.ffbs import JointMoves
from chmm_jax.latent.stack import Stack


def most_likely(stack: Stack, log_weights: Array) -> tuple[Array, Array]:
    """Return the choice [N] and paths [T, C, N] that together have the highest probability."""
    moves, sizes = JointMoves(stack), stack.num_states

    def forward(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (reach, score), (evidence, inputs, live) = carry, row
        best = reach + jnp.log(joint.outer(evidence, sizes))
        score += jnp.where(live[None], best.max(0), 0)
        best -= nx.peak(best)[None]
        logs = jnp.log(moves.dense(inputs, best.shape[1:]))
        # One source at a time, so that no array has two joint-state axes and the individuals too.
        reach = lax.fori_loop(
            0,
            len(best),
            lambda s, top: jnp.maximum(top, logs[:, s] + best[s][None]),
            jnp.full_like(best, -jnp.inf),
        )
        return (reach, score), best

    start = jnp.log(joint.outer(stack.initial, sizes)) + jnp.zeros_like(log_weights)[None]
    rows = (stack.evidence, stack.inputs, stack.live)
    (_, score), best = fusion.scan(forward, (start, log_weights + stack.log_scale), rows)
    choice = score.argmax(0).astype(jnp.int32)

    def backward(following: Array, row: tuple[Array, Any, Array]) -> tuple[Array, Array]:
        best, inputs, goes_on = row
        onward = jnp.where(goes_on[None], jnp.log(moves.arriving(following, choice, inputs)), 0)
        state = (nx.pick(best, choice, axis=1) + onward).argmax(0).astype(jnp.int32)
        return state, state

    rows = (best, stack.inputs, markov.continues(stack.live))
    _, codes = fusion.scan(backward, jnp.zeros_like(choice), rows, reverse=True)
    return choice, jnp.moveaxis(joint.decode(codes, sizes), 0, 1)
