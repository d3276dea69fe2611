"""Paths that ignore the coupling: a cheap starting point that is possible whenever any path is.

Coupling terms are finite, so an additive transition allows a move exactly where its intercept
does. Whether a path is possible can then be settled for each process alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.latent import markov
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.stack import Draw, Stack, choose
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arithmetic import LOGS


def forward(
    stack: Stack,
) -> tuple[Float[Array, "T K C M N"], Float[Array, "T C M N"], Float[Array, "K K C M 1"]]:
    """Return the logarithms of α [T, K, C, M, N], its constants and the matrices [from, to, C, M, 1]."""
    assert isinstance(stack.transition, AdditiveTransition)
    matrices = nx.log_softmax(stack.transition.intercept.transpose(2, 3, 1, 0), axis=1)[..., None]
    filtered, masses, _ = markov.filter_forward(
        LOGS,
        jnp.moveaxis(stack.log_initial, 1, 0),
        lambda log_evidence: jnp.moveaxis(log_evidence, 1, 0),
        lambda filtered, _: markov.push_forward(LOGS, filtered, matrices),
        stack.log_evidence,
        None,
    )
    return filtered, masses, matrices


def sample(
    rng_key: PRNGKeyArray, stack: Stack, log_weights: Float[Array, "M N"], *current: Array
) -> Draw:
    """Draw a candidate and paths as if the processes were independent."""
    choice_key, path_key = jax.random.split(rng_key)
    filtered, masses, matrices = forward(stack)
    log_likelihood = masses.sum((0, 1)) + stack.log_scale
    choice = choose(choice_key, log_weights + log_likelihood)

    def one_process(key: PRNGKeyArray, filtered: Array, matrix: Array) -> Array:
        def weigh(following: Array, row: Array) -> tuple[Array, Array]:
            return row, nx.pick(matrix, following, axis=1)

        return markov.sample_backward(LOGS, key, stack.at_risk, weigh, filtered)

    paths = jax.vmap(one_process, in_axes=(0, 2, 2), out_axes=1)(
        jax.random.split(path_key, len(stack.num_states)),
        nx.pick(filtered, choice, axis=3),
        nx.pick(matrices, choice, axis=3),
    )
    return Draw(choice, paths, log_likelihood)
