"""Turns the end of follow-up on a grid into one more process, for kernels that know only processes.

Its states are "followed" and each cause. The causes are absorbing, it is read without error, and it is the
source of no coupling. Where an end lies between two steps its row is not additive, and
`transitions.over_exposures` corrects it.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent import transitions
from chmm_jax.latent.hazards import Hazards
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.latent.protocol import Sampler
from chmm_jax.latent.stack import Draw, Stack, hmm_of
from chmm_jax.numerics import arrays as nx


def _padded(array: Array, shape: tuple[int, ...], value: float) -> Array:
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return jnp.pad(array, widths, constant_values=value)


def _own_path(stack: Stack) -> Int[Array, "T N"]:
    """Return the state of the new process, which is known at every step of a series."""
    assert stack.hazards is not None and stack.outcomes is not None
    return jnp.pad(jnp.maximum(jnp.asarray(stack.outcomes, jnp.int32)[:-1], 0), ((1, 0), (0, 0)))


def _transition(stack: Stack, hazards: Hazards, count: int, width: int) -> AdditiveTransition:
    assert isinstance(stack.transition, AdditiveTransition)
    (intercept, coupling, effect), (candidates, causes) = stack.transition, hazards.intercept.shape
    last, ending = len(stack.num_states), slice(1, 1 + causes)
    own = np.where(np.eye(width, dtype=bool) & (np.arange(width) < count), 0, -np.inf)
    intercept = _padded(intercept, (candidates, last + 1, width, width), -jnp.inf)
    intercept = intercept.at[:, last].set(own).at[:, last, 0, ending].set(hazards.intercept)
    shape = candidates, last + 1, last + 1, width, width, width
    coupling = (
        jnp.zeros(shape, intercept.dtype) if coupling is None else _padded(coupling, shape, 0)
    )
    coupling = coupling.at[:, last, :last, : hazards.coupling.shape[2], 0, ending].set(
        hazards.coupling
    )
    effects = (
        [] if effect is None else [_padded(effect, (*effect.shape[:2], *intercept.shape[1:]), 0)]
    )
    if hazards.effect is not None:
        blank = jnp.zeros((*hazards.effect.shape[:2], *intercept.shape[1:]), intercept.dtype)
        effects.append(blank.at[:, :, last, 0, ending].set(hazards.effect))
    if stack.exposures is not None:  # The last two inputs have no additive effect.
        effects.append(jnp.zeros((candidates, 2, *intercept.shape[1:]), intercept.dtype))
    return AdditiveTransition(intercept, coupling, jnp.concatenate(effects, 1) if effects else None)


def widened(stack: Stack) -> Stack:
    """Return `stack` with its ending as a last process, and the same likelihood. Without one it stays."""
    if stack.hazards is None:
        return stack
    (steps, last, width, *batch), path = stack.log_evidence.shape, _own_path(stack)
    count = 1 + stack.hazards.intercept.shape[1]
    width, first = max(width, count), stack.log_initial
    is_ruled_out = (path[:, None] != nx.positions(width, 1)[None]) & stack.at_risk[:, None]
    logs = _padded(stack.log_evidence, (steps, last + 1, width, *batch), 0)
    first = _padded(first, (last + 1, width, *first.shape[2:]), -jnp.inf)
    inputs = [x for x in (stack.inputs, stack.hazard_inputs) if x is not None]
    log_scale = stack.log_scale
    if stack.exposures is not None and stack.outcomes is not None:
        is_timed = (stack.outcomes > 0) & (stack.exposures < 1)
        inputs.append(jnp.stack([stack.exposures, is_timed], axis=1))
        log_scale += transitions.LOG_LARGEST_DENSITY * jnp.any(is_timed, 0)[None]
    return dataclasses.replace(
        stack,
        log_initial=first.at[last, 0].set(0),
        transition=_transition(stack, stack.hazards, count, width),
        log_evidence=logs.at[:, last].set(jnp.where(is_ruled_out, -jnp.inf, 0)[:, :, None]),
        log_scale=log_scale,
        inputs=jnp.concatenate(inputs, 1) if inputs else None,
        num_states=(*stack.num_states, count),
        evidence=None,
        hazards=None,
        outcomes=None,
        hazard_inputs=None,
    )


def for_endings(sampler: Sampler) -> Sampler:
    """Return a sampler that gives `sampler` any ending as a process, and drops that from its paths."""

    def sample(
        key: PRNGKeyArray,
        stack: Stack,
        log_weights: Float[Array, "M N"],
        choice: Array,
        paths: Array,
    ) -> Draw:
        if stack.hazards is None:
            return sampler(key, stack, log_weights, choice, paths)
        paths = jnp.concatenate([paths, _own_path(stack)[:, None]], axis=1)
        draw = sampler(key, widened(stack), log_weights, choice, paths)
        return draw._replace(paths=draw.paths[:, :-1])

    return sample


def _with_exposures(additive: AdditiveTransition, previous: Array, inputs: Array) -> Array:
    return transitions.over_exposures(additive(previous, inputs), previous, inputs)


def as_hmm(stack: Stack) -> CoupledHMM:
    """Return the `CoupledHMM` of a stack of one, with any ending as its last process."""
    hmm = hmm_of(widened(stack))
    if stack.exposures is None:
        return hmm
    return hmm._replace(transition=jax.tree_util.Partial(_with_exposures, hmm.transition))
