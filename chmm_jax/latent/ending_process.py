"""Turns the end of follow-up on a grid into one more process, for kernels that know only processes.

Its states are "followed" and each cause. The causes are absorbing, it is read without error, and it is the
source of no coupling. If some individuals enter late, they begin in a last state, "waiting", which no
cause can follow.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent import markov
from chmm_jax.latent.hazards import Hazards
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.protocol import Sampler
from chmm_jax.latent.stack import Draw, Stack
from chmm_jax.numerics import arrays as nx


def _padded(array: Array, shape: tuple[int, ...], value: float) -> Array:
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return jnp.pad(array, widths, constant_values=value)


def _own_path(stack: Stack) -> Int[Array, "T N"]:
    """Return the state of the new process, which is known at every step of a series."""
    assert stack.hazards is not None and stack.outcomes is not None
    outcomes = jnp.asarray(stack.outcomes, jnp.int32)
    path = jnp.pad(jnp.maximum(outcomes[:-1], 0), ((1, 0), (0, 0)))
    if not stack.enters_late:
        return path
    is_waiting = ((outcomes >= 0).cumsum(0) == 0) & markov.continues(stack.at_risk)
    return jnp.where(is_waiting, stack.hazards.intercept.shape[1] + 1, path)


def _transition(stack: Stack, hazards: Hazards, count: int, width: int) -> AdditiveTransition:
    assert isinstance(stack.transition, AdditiveTransition)
    (intercept, coupling, effect), (candidates, causes) = stack.transition, hazards.intercept.shape
    last, ending = len(stack.num_states), slice(1, 1 + causes)
    own = np.where(np.eye(width, dtype=bool) & (np.arange(width) < count), 0, -np.inf)
    own[1 + causes : count, 0] = 0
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
    return AdditiveTransition(intercept, coupling, jnp.concatenate(effects, 1) if effects else None)


def widened(stack: Stack) -> Stack:
    """Return `stack` with its ending as a last process, and the same likelihood. Without one it stays."""
    if stack.hazards is None:
        return stack
    (steps, last, width, *batch), path = stack.log_evidence.shape, _own_path(stack)
    count = 1 + stack.hazards.intercept.shape[1] + stack.enters_late
    width, first = max(width, count), stack.log_initial
    is_ruled_out = (path[:, None] != nx.positions(width, 1)[None]) & stack.at_risk[:, None]
    logs = _padded(stack.log_evidence, (steps, last + 1, width, *batch), 0)
    starts = [0, count - 1] if stack.enters_late else [0]
    first = _padded(first, (last + 1, width, *first.shape[2:]), -jnp.inf)
    # The first state and each step of waiting are tosses of a fair coin, which the likelihood must not hold.
    tosses = (1 + (path == count - 1).sum(0)) * stack.at_risk[0] * stack.enters_late
    inputs = [x for x in (stack.inputs, stack.hazard_inputs) if x is not None]
    return dataclasses.replace(
        stack,
        log_initial=first.at[last, np.array(starts)].set(-math.log(len(starts))),
        transition=_transition(stack, stack.hazards, count, width),
        log_evidence=logs.at[:, last].set(jnp.where(is_ruled_out, -jnp.inf, 0)[:, :, None]),
        log_scale=stack.log_scale + math.log(2) * tosses[None],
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
