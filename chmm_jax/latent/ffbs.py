"""Exact forward filtering and backward sampling on the joint state.

The C processes are one process with S = K₁ ⋯ K_C states. The forward pass gives the exact
likelihood, and the backward pass an independent draw of all paths, at a cost of S² for each step.
"""

import functools

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.latent import joint, joint_pass, protocol
from chmm_jax.latent.hmm import CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, choose, map_over_stack, stack_of

LIKELIHOOD_KIND = "exact"

init = protocol.init


def build_kernel() -> protocol.Kernel:
    """Return `kernel(rng_key, state, hmm)`."""
    return protocol.kernel_of(sample)


def as_top_level_api(hmm: CoupledHMM) -> SamplingAlgorithm:
    """Draw hidden states [N, T, C] exactly and independently, for up to 4,096 joint states.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.ffbs(hmm)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.zeros((1, 3, 1), int)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    joint.check_enumerable(hmm, "ffbs")
    return protocol.bind(hmm, sample, build_kernel)


def filter(hmm: CoupledHMM) -> Filtered:
    """Return the exact filtering probabilities [N, T, C, K] and the exact log-likelihood [N]."""
    stack = stack_of(hmm)

    def marginals(_: None, found: joint_pass.Pass) -> tuple[Array, Array]:
        filtered, width = found.filtered_probabilities()[:, :, 0], stack.log_evidence.shape[2]
        return joint.marginals(filtered, stack.num_states, width), found.log_likelihood[0]

    log_weights = jnp.zeros_like(stack.log_scale)
    return protocol.as_filtered(*joint_pass.from_forward(marginals, None, stack, log_weights))


def _sample_backward(rng_key: PRNGKeyArray, found: joint_pass.Pass) -> Draw:
    """Draw the candidate with the paths summed out, then the paths in that candidate."""
    choice_key, path_key = jax.random.split(rng_key)
    log_likelihood = found.log_likelihood
    choice = choose(choice_key, found.log_weights + log_likelihood)
    paths = joint_pass.paths_backward(path_key, found.moves, found.filtered, choice)
    return Draw(choice, paths, log_likelihood)


def sample(
    rng_key: PRNGKeyArray, stack: Stack, log_weights: Float[Array, "M N"], *current: Array
) -> Draw:
    """Filter forward and sample backward, a tile of individuals at a time."""
    draw = functools.partial(joint_pass.from_forward, _sample_backward)
    return map_over_stack(draw, rng_key, stack, log_weights, joint_pass.tile_size(stack))
