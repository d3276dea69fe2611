"""Transition probabilities for many previous states at once, with the batch on the last axes.

`evaluator` does the work that depends on the parameters alone, once for each draw, and returns
the fastest of three ways to do the rest. In all three, `previous` is [C, *batch], `candidate`
broadcasts against the batch, and the inputs are [..., *batch] or broadcast to that.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.latent import fusion, joint
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.stack import Stack

Index = Array | np.ndarray

_MAX_TABULATED = 4096
_MAX_GROUP_STATES = 256


class Evaluator:
    """A transition that is ready to evaluate. Subclasses define `logits`."""

    def __init__(self, num_states: tuple[int, ...], width: int) -> None:
        self.num_states, self.width = num_states, width

    def logits(self, previous: Array, candidate: Index, inputs: Any) -> Array:
        """Return [C, K, *batch]: log-probabilities of the next state, up to a constant."""
        raise NotImplementedError

    def log_probabilities(self, previous: Array, candidate: Index, inputs: Any) -> Array:
        """Return [C, K, *batch]: log-probabilities of the next state."""
        return nx.log_softmax(self.logits(previous, candidate, inputs), axis=1)

    def weights(self, previous: Array, candidate: Index, inputs: Any) -> tuple[Array, Array]:
        """Return probabilities [C, K, *batch] up to a factor, and that factor [C, *batch]."""
        weights, _ = nx.scaled_exp(self.logits(previous, candidate, inputs), axis=1)
        return weights, nx.nonzero(nx.total(weights, 1))

    def alternatives(
        self, process: Array, previous: Array, following: Array, candidate: Index, inputs: Any
    ) -> tuple[Array, Array]:
        """Evaluate a move with each previous state of `process` in turn.

        Returns its own transition matrix [K, K, *batch], and the log-probability [K, *batch] that
        the other processes move to `following`.
        """
        logs = nx.log_softmax(self._varied_logits(process, previous, candidate, inputs), axis=2)
        others = nx.pick(logs, following[None], axis=2)
        is_own = nx.positions(len(previous), previous.ndim - 1)[None] == process
        return jnp.exp(logs[:, process]), nx.total(jnp.where(is_own, 0, others), 1)

    def _varied_logits(
        self, process: Array, previous: Array, candidate: Index, inputs: Any
    ) -> Array:
        def with_state(state: Array) -> Array:
            return self.logits(previous.at[process].set(state), candidate, inputs)

        return jax.vmap(with_state)(self._states_of(process))

    def _states_of(self, process: Array) -> Array:
        """List the states of `process`, with padding replaced by a state that exists."""
        last = jnp.asarray(self.num_states, jnp.int32)[process] - 1
        return jnp.minimum(jnp.arange(self.width, dtype=jnp.int32), last)

    def _grid(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the process and next-state indices of a result with `rank` batch axes."""
        return nx.positions(len(self.num_states), rank + 1), nx.positions(self.width, rank)


class Mapped(Evaluator):
    """A user's function under `vmap`."""

    def __init__(self, function: Callable, num_states: tuple[int, ...], width: int) -> None:
        super().__init__(num_states, width)
        self.function = function

    def logits(self, previous: Array, candidate: Index, inputs: Any) -> Array:
        batch = previous.shape[1:]

        def flatten(leaf: Array) -> Array:
            own = leaf.shape[: leaf.ndim - len(batch)]
            return jnp.broadcast_to(leaf, own + batch).reshape(*own, math.prod(batch))

        arguments = jax.tree.map(flatten, (previous,) if inputs is None else (previous, inputs))
        result = jax.vmap(self.function, in_axes=-1, out_axes=-1)(*arguments)
        return result.reshape(*result.shape[:2], *batch)


class Grouped(Evaluator):
    """The additive transition, with the terms of a few sources summed ahead into each table."""

    def __init__(
        self, transition: AdditiveTransition, num_states: tuple[int, ...], group_states: int
    ) -> None:
        intercept, coupling, _ = self.transition = transition
        super().__init__(num_states, intercept.shape[-1])
        self.tables: list[tuple[slice, Array]] = []
        if coupling is None:
            return
        size = max(1, int(math.log(group_states + 0.5) / math.log(max(self.width, 2))))
        size = math.ceil(len(num_states) / math.ceil(len(num_states) / size))
        for start in range(0, len(num_states), size):
            table = (intercept if start == 0 else jnp.zeros_like(intercept))[:, :, None]
            for source, count in enumerate(num_states[start : start + size], start):
                table = table[:, :, :, None] + coupling[:, :, None, source, :count]
                table = table.reshape(*table.shape[:2], -1, self.width, self.width)
            self.tables.append((slice(start, start + size), table))

    def logits(self, previous: Array, candidate: Index, inputs: Any) -> Array:
        return self._logits(previous, previous, candidate, inputs)

    def _logits(self, previous: Array, sources: Array, candidate: Index, inputs: Any) -> Array:
        """Take each process's row from `previous`, and its coupling terms from `sources`."""
        process, following = self._grid(previous.ndim - 1)
        row = (previous[:, None], following)
        terms = [
            nx.lookup(table, candidate, process, self._code(sources, group), *row, store=False)
            for group, table in self.tables
        ] or [nx.lookup(self.transition.intercept, candidate, process, *row, store=False)]
        if (effect := self.transition.effect) is not None:
            for column, value in enumerate(nx.slices(inputs)):
                slope = nx.lookup(effect, candidate, column, process, *row, store=False)
                terms.append(slope * value[None, None])
        return fusion.materialise(sum(terms[1:], terms[0]))

    def alternatives(
        self, process: Array, previous: Array, following: Array, candidate: Index, inputs: Any
    ) -> tuple[Array, Array]:
        """Sum the other sources' terms once, and then add that of `process` in each state."""
        intercept, coupling, effect = self.transition
        rank = previous.ndim - 1
        target, to_state = self._grid(rank)
        from_state = nx.positions(self.width, rank + 1)
        terms = [
            nx.lookup(
                table[:, process],
                candidate,
                self._code(previous, group),
                from_state,
                to_state,
                store=False,
            )
            for group, table in self.tables
        ] or [nx.lookup(intercept[:, process], candidate, from_state, to_state, store=False)]
        if effect is not None:
            for column, value in enumerate(nx.slices(inputs)):
                slope = nx.lookup(effect[:, column, process], candidate, from_state, to_state)
                terms.append(slope * value[None, None])
        own = jnp.broadcast_to(
            sum(terms[1:], terms[0]), (self.width, self.width, *previous.shape[1:])
        )
        own = nx.softmax(fusion.materialise(own), axis=1)
        if coupling is None:
            return own, jnp.zeros_like(own[0])
        base = self._logits(previous, previous.at[process].set(0), candidate, inputs)
        change = coupling[:, :, process] - coupling[:, :, process, :1]

        def log_moves(logits: Array) -> Array:
            logs = fusion.materialise(nx.pick(logits, following, axis=1) - nx.log_total(logits, 1))
            return nx.total(jnp.where((target[:, 0] == process) | jnp.isnan(logs), 0, logs))

        def with_source(change: Array) -> Array:
            shift = nx.lookup(change, candidate, target, previous[:, None], to_state, store=False)
            return log_moves(fusion.materialise(base + shift))

        shifted = fusion.map_rows(with_source, jnp.moveaxis(change, 2, 0)[1:])
        return own, jnp.concatenate([log_moves(base)[None], shifted])

    def _code(self, previous: Array, group: slice) -> Array:
        return fusion.materialise(joint.encode(previous[group], self.num_states[group]))


class Tabulated(Evaluator):
    """Any transition without inputs, looked up in a table over the previous joint state."""

    def __init__(self, source: Evaluator, num_candidates: int) -> None:
        super().__init__(source.num_states, source.width)
        previous = jnp.asarray(joint.enumerate_states(self.num_states))[:, None]
        previous = jnp.repeat(previous, num_candidates, axis=1)
        candidate = nx.positions(num_candidates, 1)
        self.log_table = source.log_probabilities(previous, candidate, None)  # [C, K, M, S]
        self.table = jnp.exp(self.log_table)

    def _look_up(self, table: Array, previous: Array, candidate: Index) -> Array:
        code = joint.encode(previous, self.num_states)
        return nx.lookup(table, *self._grid(code.ndim), candidate, code)

    def logits(self, previous: Array, candidate: Index, inputs: Any) -> Array:
        return self._look_up(self.log_table, previous, candidate)

    log_probabilities = logits

    def weights(self, previous: Array, candidate: Index, inputs: Any) -> tuple[Array, Array]:
        weights = self._look_up(self.table, previous, candidate)
        return weights, jnp.ones_like(weights[:, 0])

    def alternatives(
        self, process: Array, previous: Array, following: Array, candidate: Index, inputs: Any
    ) -> tuple[Array, Array]:
        rank = previous.ndim - 1
        stride = jnp.asarray(joint.strides(self.num_states))[process]
        shift = self._states_of(process).reshape(-1, *(1,) * rank) - previous[process][None]
        code = fusion.materialise(joint.encode(previous, self.num_states)[None] + shift * stride)
        own = nx.lookup(self.table, process, self._grid(rank)[1], candidate, code[:, None])
        target = nx.positions(len(previous), rank + 1)
        others = nx.lookup(self.log_table, target, following[:, None], candidate, code)
        return own, nx.total(jnp.where(target == process, 0, others))


def direct(stack: Stack, group_states: int = 1) -> Evaluator:
    """Return an evaluator that tabulates at most `group_states` states of its sources together."""
    if isinstance(stack.transition, AdditiveTransition):
        return Grouped(stack.transition, stack.num_states, group_states)
    return Mapped(stack.transition, stack.num_states, stack.evidence.shape[2])


def evaluator(stack: Stack) -> Evaluator:
    """Return the evaluator that is fastest for a pass over every step and individual."""
    if stack.inputs is None and math.prod(stack.num_states) <= _MAX_TABULATED:
        return Tabulated(direct(stack), stack.num_candidates)
    return direct(stack, _MAX_GROUP_STATES)


def path_log_density(stack: Stack, paths: Array) -> Array:
    """Return [M, N]: log p(paths, data) under each candidate, for paths [T, C, N]."""
    transition, live = evaluator(stack), stack.live
    states = jnp.moveaxis(paths, 1, 0)
    previous = jnp.repeat(states[:, None, :-1], stack.num_candidates, axis=1)
    inputs = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -2)[..., None, :, :], stack.driving_inputs
    )
    candidate = nx.positions(stack.num_candidates, 2)
    logs = transition.log_probabilities(previous, candidate, inputs)
    moves = nx.total(nx.pick(logs, states[:, None, 1:], axis=1))
    start = nx.total(jnp.log(nx.pick(stack.initial, paths[0, :, None], axis=1)))
    evidence = jnp.log(nx.pick(stack.evidence, paths[:, :, None], axis=2)).sum((0, 1))
    moves = jnp.where(live[None, 1:], moves, 0).sum(1)
    return jnp.where(live[:1], start, 0) + moves + evidence + stack.log_scale
