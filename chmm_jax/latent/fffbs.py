"""Factorised FFBS: the paper's approximate sampler, and a Metropolis test that makes it exact.

The approximation (see `meanfield`) costs C²K³ for each step and is exact without coupling. The
density of its paths is known, so with `exact=True` they are independence proposals, accepted or
rejected for each individual. Acceptance falls as series grow longer and coupling stronger.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.latent import meanfield, protocol, transitions
from chmm_jax.latent.checks import check_hmm
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.latent.stack import Draw, Filtered, Stack, choose, stack_of
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences

LIKELIHOOD_KIND = "approximate"


class FFFBSState(NamedTuple):
    """position: hidden states [N, T, C]."""

    position: Int[Array, "N T C"]


class FFFBSInfo(NamedTuple):
    """What one step found.

    Attributes:
        log_likelihood: [N], approximate, with or without the Metropolis test.
        acceptance_rate: [N], the probability with which each proposal was accepted; 1 without the test.
        is_accepted: [N], whether it was.
    """

    log_likelihood: Float[Array, " N"]
    acceptance_rate: Float[Array, " N"]
    is_accepted: Bool[Array, " N"]


def init(
    position: Int[Array | np.ndarray, "N T C"] | None,
    hmm: CoupledHMM | None = None,
    rng_key: PRNGKeyArray | None = None,
) -> FFFBSState:
    """Start from states [N, T, C], or if `position` is None from a draw of the approximation.

    Draw the start for `exact=True`. The test can hold a chain for ever at states that the approximation
    would hardly propose, such as all zeros.
    """
    if position is None:
        if hmm is None or rng_key is None:
            raise InputError("position is None. To draw a start, pass the hmm and an rng_key.")
        check_hmm(hmm)
        blank = jnp.zeros(hmm.log_evidence.shape[:3], jnp.int32)
        return FFFBSState(protocol.run_sampler(_propose, rng_key, blank, hmm)[0])
    return FFFBSState(protocol.as_position(position, hmm))


def build_kernel(
    exact: bool = False,
) -> Callable[[Array, FFFBSState, CoupledHMM], tuple[FFFBSState, FFFBSInfo]]:
    """Return `kernel(rng_key, state, hmm)`; `exact` adds the Metropolis test."""
    sampler = functools.partial(sample, exact=exact)

    def kernel(
        rng_key: PRNGKeyArray, state: FFFBSState, hmm: CoupledHMM
    ) -> tuple[FFFBSState, FFFBSInfo]:
        position, *info = protocol.run_sampler(sampler, rng_key, state.position, hmm)
        return FFFBSState(position), FFFBSInfo(*info)

    return kernel


def as_top_level_api(hmm: CoupledHMM, exact: bool = False) -> SamplingAlgorithm:
    """Draw states [N, T, C] from the factorised approximation, or exactly if `exact`.

    The transition must be an `AdditiveTransition`.

    Example:
        >>> import jax, jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> sampler = cj.fffbs(hmm, exact=True)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(None, jax.random.key(1)))
        >>> state.position[0, ::2, 0].tolist()  # The data settle the first state and the last.
        [0, 1]
    """
    check_hmm(hmm)
    _check_additive(hmm.transition)
    sampler = functools.partial(sample, exact=exact)
    return protocol.bind(hmm, init, sampler, build_kernel, exact, draws_start=True)


def filter(hmm: CoupledHMM) -> Filtered:
    """Return the approximate filtering probabilities [N, T, C, K] and log-likelihood [N]."""
    stack = stack_of(hmm)
    _check_additive(stack.transition)

    def use(found: meanfield.Pass) -> tuple[Array, Array]:
        return found.arithmetic.to_probabilities(found.filtered), found.log_likelihood

    return protocol.as_filtered(*meanfield.from_forward(use, stack))


def _check_additive(transition: Any) -> None:
    if not isinstance(transition, AdditiveTransition):
        raise InputError(
            "transition is a function, but fffbs factorises the additive form. Pass an "
            "AdditiveTransition, or use ffbs, iffbs, particle_gibbs or particle_filter."
        )


def sample(
    rng_key: PRNGKeyArray,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    choice: Int[Array, " N"],
    paths: Int[Array, "T C N"],
    exact: bool,
) -> Draw:
    """Propose the candidate and the paths together, and test them together if `exact`."""
    _check_additive(stack.transition)
    path_key, choice_key, test_key = jax.random.split(rng_key, 3)
    # Only one candidate's paths are kept, so all candidates can use the same random numbers.
    uniform = nx.uniforms(path_key, paths.shape, stack.log_evidence.dtype)

    def propose(found: meanfield.Pass) -> tuple[Array, Array, Array, Array | None]:
        backward = functools.partial(meanfield.backward, found, stack.at_risk)
        return found.log_likelihood, *backward(uniform), backward(paths=paths)[1] if exact else None

    log_likelihood, proposals, log_new, log_old = fences.map_rows(
        lambda index: meanfield.from_forward(propose, stack.candidate(index)),
        jnp.arange(stack.num_candidates),
    )
    new_choice = choose(choice_key, log_weights + log_likelihood)
    new_paths = nx.pick(proposals, new_choice)
    if not exact:
        always = jnp.ones_like(log_likelihood[0]), jnp.ones(choice.shape, bool)
        return Draw(new_choice, new_paths, log_likelihood, always)

    def log_importance(choice: Array, paths: Array, log_proposal: Array) -> Array:
        """Return log target − log proposal; the weights are in both and cancel."""
        log_target = nx.pick(transitions.path_log_density(stack, paths), choice)
        possible = jnp.isfinite(log_target + nx.pick(log_weights, choice))
        log_ratio = log_target - nx.pick(log_likelihood + log_proposal, choice)
        return jnp.where(possible, log_ratio, -jnp.inf)

    new, old = (
        log_importance(new_choice, new_paths, log_new),
        log_importance(choice, paths, log_old),
    )
    accepted = jnp.log(nx.uniforms(test_key, choice.shape, new.dtype)) + old < new
    rate = jnp.where(new > -jnp.inf, jnp.exp(jnp.minimum(new - old, 0)), 0)
    return Draw(
        jnp.where(accepted, new_choice, choice),
        jnp.where(accepted[None, None], new_paths, paths),
        log_likelihood,
        (rate, accepted),
    )


_propose = functools.partial(sample, exact=False)
