"""The layout in which the samplers work: several candidate HMMs, individuals on the last axis.

Every sampler draws, for each individual, which of M candidate HMMs made the data and a path in
that HMM. A single `CoupledHMM` is the case M = 1; a mixture has one candidate for each cluster.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.latent.hazards import Hazards
from chmm_jax.latent.hmm import (
    AdditiveTransition,
    CoupledHMM,
    check_hmm,
    num_states_of,
    with_jax_arrays,
)
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import tiles
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.numerics.fences import materialise
from chmm_jax.numerics.underflow import Check

_WHOLE_UP_TO = 1.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """M candidate HMMs for the same N series.

    Attributes:
        log_initial: the last axis has length N or 1.
        transition: an additive transition with a leading candidate axis, or one function.
        log_evidence: at most zero, and zero after a series ends.
        log_scale: the sum of all that was subtracted from `log_evidence`.
        lengths: the number of steps in each series.
        inputs: a pytree of arrays [T, ..., N], or None.
        num_states: the number of states of each process.
        may_underflow: false if scaled probabilities are known to need no check.
        evidence: the exponential of `log_evidence`, where that is cheaper to look up than to compute.
        gaps: in continuous time, the time from each step to the next. The transition then holds log-rates.
        hazards, outcomes, hazard_inputs: those of the end of follow-up, or None; see `hazards`.
        exposures: on a grid, if some ends lie between two steps; see `hazards`.
        jumps: in continuous time, what is known of exactly timed processes; see `model.data.Data`.

    Only the passes on the joint state read the last six. `ending_process` serves the other kernels.
    """

    log_initial: Float[Array, "C K M N"]
    transition: AdditiveTransition | Callable[..., Array]
    log_evidence: Float[Array, "T C K M N"]
    log_scale: Float[Array, "M N"]
    lengths: Int[Array, " N"]
    inputs: PyTree
    num_states: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    may_underflow: Check = dataclasses.field(default=True, metadata={"static": True})
    evidence: Float[Array, "T C K M N"] | None = None
    gaps: Float[AnyArray, "T N"] | None = None
    hazards: Hazards | None = None
    outcomes: Int[AnyArray, "T N"] | None = None
    hazard_inputs: Float[AnyArray, "T Q N"] | None = None
    exposures: Float[AnyArray, "T N"] | None = None
    jumps: Int[AnyArray, "T C N"] | None = None

    @property
    def num_candidates(self) -> int:
        return self.log_evidence.shape[3]

    @property
    def at_risk(self) -> Bool[Array, "T N"]:
        """Whether each step lies within its series."""
        return self.lengths[None] > nx.positions(len(self.log_evidence), 1)

    @property
    def is_real(self) -> Bool[Array, "C K"]:
        """Whether each state exists, and is not padding."""
        states = np.arange(self.log_evidence.shape[2])
        return jnp.asarray(states[None] < np.array(self.num_states)[:, None])

    @property
    def driving_inputs(self) -> PyTree:
        """The inputs of the T − 1 moves."""
        return jax.tree.map(lambda leaf: leaf[:-1], self.inputs)

    def whole_grid(self) -> "Stack":
        """Return the stack with every series as long as the grid."""
        return dataclasses.replace(
            self, lengths=jnp.full_like(self.lengths, len(self.log_evidence))
        )

    def candidate(self, index: Array | int) -> "Stack":
        """Return the stack of one candidate alone."""

        def one(array: Array, axis: int) -> Array:
            return materialise(jax.lax.dynamic_index_in_dim(array, index, axis))

        if self.num_candidates == 1:
            return self
        return dataclasses.replace(
            self,
            log_initial=one(self.log_initial, 2),
            transition=jax.tree.map(lambda leaf: one(leaf, 0), self.transition),
            log_evidence=one(self.log_evidence, 3),
            log_scale=one(self.log_scale, 0),
            hazards=jax.tree.map(lambda leaf: one(leaf, 0), self.hazards),
            evidence=None,
        )


class Draw(NamedTuple):
    """For each individual: a candidate, a path in it, and the likelihood under every candidate.

    A sampler with a Metropolis test adds the probability of acceptance, and the outcome.
    """

    choice: Int[Array, " N"]
    paths: Int[Array, "T C N"]
    log_likelihood: Float[Array, "M N"]
    test: tuple[Float[Array, " N"], Bool[Array, " N"]] | tuple[()] = ()


class Filtered(NamedTuple):
    """The result of a forward pass.

    Attributes:
        probabilities: [N, T, C, K], each process's state given the data up to each step.
        log_likelihood: [N], of the kind that the kernel states.
    """

    probabilities: Float[Array, "N T C K"]
    log_likelihood: Float[Array, " N"]


def stack_of(hmm: CoupledHMM) -> Stack:
    """Check `hmm` and lay it out as a stack of one."""
    check_hmm(hmm)
    individuals, steps, processes, width = hmm.log_evidence.shape
    lengths = jnp.full(individuals, steps) if hmm.lengths is None else jnp.asarray(hmm.lengths)
    dtype = jnp.result_type(hmm.log_evidence, hmm.log_initial, float)
    at_risk = nx.positions(steps, 3) < lengths[None, None, None]
    # XLA transposes far faster if the array is a plain matrix and no other work is fused in.
    turned = materialise(jnp.asarray(hmm.log_evidence, dtype).reshape(individuals, -1).T)
    logs = jnp.where(at_risk, turned.reshape(steps, processes, width, individuals), 0)
    peaks = nx.peak(logs, axis=2)
    log_initial = jnp.asarray(hmm.log_initial, dtype).reshape(-1, processes, width)
    transition, inputs = hmm.transition, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), hmm.inputs)
    if isinstance(transition, AdditiveTransition):
        transition = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype)[None], transition)
        if transition.coupling is not None:  # A process is never its own source, checked or not.
            own = np.eye(processes, dtype=bool)[None, :, :, None, None, None]
            transition = transition._replace(coupling=jnp.where(own, 0, transition.coupling))
    else:
        transition = with_jax_arrays(transition)
    if inputs is not None:
        transition, inputs = _without_unread(transition, inputs, lengths)
    return Stack(
        log_initial=jnp.moveaxis(log_initial, 0, -1)[:, :, None],
        transition=transition,
        log_evidence=(logs - peaks[:, :, None])[:, :, :, None],
        log_scale=jnp.where(peaks < jnp.inf, peaks, jnp.nan).sum((0, 1))[None],
        lengths=lengths.astype(jnp.int32),
        inputs=inputs,
        num_states=num_states_of(hmm),
    )


def _without_unread(transition: PyTree, inputs: PyTree, lengths: Array) -> tuple[PyTree, PyTree]:
    """Overwrite the rows of `inputs` [T, ..., N] that drive no move with the last one that does.

    The passes evaluate every row. A result that they discard would still make the gradient NaN.
    """
    moves, longest = lengths.astype(jnp.int32) - 1, lengths.argmax()
    # A series that makes no move borrows a row from the longest.
    donors = jnp.where(moves > 0, jnp.arange(len(lengths), dtype=longest.dtype), longest)

    def overwrite(leaf: Array) -> Array:
        last = jnp.moveaxis(leaf[jnp.maximum(moves - 1, 0), ..., donors], 0, -1)
        is_read = nx.positions(len(leaf), leaf.ndim - 1) < moves[(None,) * (leaf.ndim - 1)]
        return jnp.where(is_read, leaf, last[None])

    def constant_if_unused(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(moves.max() > 0, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(constant_if_unused, transition), jax.tree.map(overwrite, inputs)


def hmm_of(stack: Stack) -> CoupledHMM:
    """Return the `CoupledHMM` of a stack of one with an additive transition."""
    log_evidence = jnp.moveaxis(stack.log_evidence[:, :, :, 0], -1, 0)
    log_initial = jnp.moveaxis(stack.log_initial[:, :, 0], -1, 0)
    return CoupledHMM(
        log_initial=log_initial[0] if len(log_initial) == 1 else log_initial,
        transition=jax.tree.map(lambda leaf: leaf[0], stack.transition),
        log_evidence=log_evidence.at[:, 0, 0].add(stack.log_scale[0][:, None]),
        inputs=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), stack.inputs),
        lengths=stack.lengths,
        num_states=stack.num_states,
    )


def to_paths(states: Int[Array, "N T C"]) -> Int[Array, "T C N"]:
    """Move individuals last. Steps after a series ends get state 0, so they are valid indices."""
    return jnp.maximum(jnp.moveaxis(states, 0, -1), 0).astype(jnp.int32)


def to_states(paths: Int[Array, "T C N"], stack: Stack) -> Int[Array, "N T C"]:
    """Move individuals first, and mark the steps after a series ends with −1."""
    return jnp.moveaxis(jnp.where(stack.at_risk[:, None], paths, -1), -1, 0)


def choose(rng_key: PRNGKeyArray, log_weights: Float[Array, "M N"]) -> Int[Array, " N"]:
    """Draw a candidate for each individual from unnormalised log-probabilities."""
    candidates, individuals = log_weights.shape
    if candidates == 1:
        return jnp.zeros(individuals, jnp.int32)
    uniform = nx.uniforms(rng_key, (individuals,), log_weights.dtype)
    return nx.categorical(uniform, nx.scaled_exp(log_weights)[0])


def map_over_stack(
    function: Callable[..., PyTree],
    rng_key: PRNGKeyArray | None,
    stack: Stack,
    tree: PyTree,
    size: int,
) -> PyTree:
    """Apply `function(key, stack, tree)` to tiles of the individuals of both.

    A stack that is only a little larger than a tile stays whole, since two small tiles are slower.
    """
    if len(stack.lengths) <= _WHOLE_UP_TO * size:
        return function(rng_key, stack, tree)
    names = ["log_evidence", "evidence", "log_scale", "lengths", "inputs"]
    names += ["gaps", "outcomes", "hazard_inputs", "exposures"]
    names += ["log_initial"] * (stack.log_initial.shape[-1] > 1)

    def on_tile(key: PRNGKeyArray, parts: tuple[dict[str, PyTree], PyTree]) -> PyTree:
        return function(key, dataclasses.replace(stack, **parts[0]), parts[1])

    by_individual = {name: getattr(stack, name) for name in names}
    return tiles.map_over(on_tile, rng_key, (by_individual, tree), size)
