"""An unbiased estimate of the likelihood, from a particle filter that looks ahead.

A plain filter learns only at the next step that a particle was a poor guess, and with many processes
nearly every particle is poor in one of them. Here each process's proposal is multiplied by a guess
at how well each state explains all later data, which the next weight divides out again (a twisted
filter; Guarniero, Johansen and Lee 2017). Any positive guess leaves the estimate unbiased.

The guess comes from smoothing each process alone, with the others replaced by their probabilities.
Without coupling that is exact, and the estimate has almost no variance.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.latent import markov, particle_filter
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED

_ROUNDS = 3
_NEW_SHARE, _OLD_SHARE = 0.5, 0.3
"""Messages are first-order terms. They overshoot under strong coupling, so they are damped."""

_LEAST_TWIST = 0.01
"""The floor of a guess, as a share of the largest. It bounds the weights, and adds no bias."""


def _twisting_function(stack: Stack) -> Float[Array, "T C K N"]:
    """Guess the probability of the later data in each state, up to a factor, for a stack of one."""
    intercept, coupling, effect = jax.tree.map(lambda leaf: leaf[0], stack.transition)
    evidence = jnp.exp(stack.log_evidence[:, :, :, 0]).swapaxes(1, 2)
    initial = jnp.exp(stack.log_initial[:, :, 0]).swapaxes(0, 1)
    fixed = intercept.transpose(1, 2, 0)[None, ..., None]
    if effect is not None:
        fixed += jnp.einsum("qcij,tqn->tijcn", effect, stack.inputs, precision="highest")
    fixed = jnp.broadcast_to(fixed, (len(evidence), *fixed.shape[1:4], evidence.shape[3]))

    def improve(guess: tuple[Array, Array], row: None) -> tuple[tuple[Array, Array], Array]:
        """Take each state's probability and its message from the other processes, both [T, K, C, N]."""
        probabilities, message = guess
        logits = fixed
        if coupling is not None:
            logits += jnp.einsum("cdsij,tsdn->tijcn", coupling, probabilities, precision="highest")
        matrices = fences.materialise(nx.softmax(fences.materialise(logits), 2))
        filtered = markov.filter_with_matrices(
            SCALED, initial, matrices, evidence * message
        ).filtered
        smoothed, ratio = markov.smooth_with_matrices(SCALED, filtered, matrices)
        if coupling is not None:
            slopes = markov.slopes_in_logits(SCALED, filtered, matrices, smoothed, ratio)
            logs = jnp.einsum("cdsij,tijcn->tsdn", coupling, slopes, precision="highest")
            logs = _NEW_SHARE * logs + _OLD_SHARE * jnp.log(message)
            message = _floored(nx.scaled_exp(fences.materialise(logs), 1)[0])
        return (smoothed, message), message * nx.total(matrices * ratio[:, None], 2)

    is_real = stack.is_real.T[None, :, :, None]
    first = nx.normalise(jnp.where(is_real, evidence, 0), 1)[0], jnp.ones_like(evidence)
    twist = lax.scan(improve, first, length=_ROUNDS)[1][-1]
    twist = jnp.where(jnp.isfinite(twist), twist, 0)
    twist = _floored(twist / nx.nonzero(nx.peak(twist, 1))[:, None])
    return jnp.where(markov.continues(stack.at_risk)[:, None, None], twist, 1).swapaxes(1, 2)


def _floored(weights: Array) -> Array:
    return fences.materialise(jnp.maximum(weights, _LEAST_TWIST))


def log_likelihood(rng_key: PRNGKeyArray, stack: Stack, num_particles: int) -> Float[Array, "M N"]:
    """Return the logarithm of an unbiased estimate of each candidate's likelihood."""
    candidates = jnp.arange(stack.num_candidates)
    twist = jnp.moveaxis(
        lax.map(lambda m: _twisting_function(stack.candidate(m)), candidates), 0, 3
    )
    log_twist = fences.materialise(jnp.log(twist))
    stack = dataclasses.replace(stack, log_evidence=stack.log_evidence + log_twist, evidence=None)
    return particle_filter.forward(rng_key, stack, num_particles, log_twist).log_likelihood
