"""Transition probabilities for many previous states at once, with the batch on the last axes.

`evaluator` does the work that depends on the parameters alone, once for each draw, and returns
the fastest of three ways to do the rest. In all three, `previous` is [C, *batch], `candidate`
broadcasts against the batch, and the inputs are [..., *batch] or broadcast to that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from chmm_jax.latent import hazards, joint
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.stack import Stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import Arithmetic

Index = Array | np.ndarray
Matrices = Callable[[Arithmetic], Array]
"""Returns transition matrices as an arithmetic holds them."""

_MAX_TABULATED = 4096
_MAX_GROUP_STATES = 256
LOG_LARGEST_DENSITY = 6.0
"""An ending's density is divided by e to this power, so that it can stand in a row that sums to one."""


class NextStates(NamedTuple):
    """The next states' probabilities, which are `weights / sums`.

    Attributes:
        sums: between 1 and K, so that several can share one logarithm.
        log_weights: returns the logarithms, also of weights that have underflowed.
        log_weights_of: returns those [C, *batch] of some next states [C, *batch] alone.
    """

    weights: Float[Array, "C K *batch"]
    sums: Float[Array, " C *batch"]
    log_weights: Callable[[], Array]
    log_weights_of: Callable[[Array], Array]


class Evaluator:
    """A transition that is ready to evaluate. Subclasses define `log_probabilities`."""

    def __init__(self, num_states: tuple[int, ...], width: int) -> None:
        self.num_states, self.width = num_states, width

    def log_probabilities(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> Float[Array, "C K *batch"]:
        """Return [C, K, *batch]: log-probabilities of the next state."""
        raise NotImplementedError

    def moves(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> NextStates:
        """Return the next states' probabilities, in the form that is cheapest to draw from."""
        logs = self.log_probabilities(previous, candidate, inputs)
        return NextStates(
            jnp.exp(logs),
            jnp.ones_like(logs[:, 0]),
            lambda: logs,
            lambda following: nx.pick(logs, following, axis=1),
        )

    def on_joint_states(self, num_candidates: int, inputs: PyTree) -> Float[Array, "C K S M #N"]:
        """Return `log_probabilities` from every joint state, in every candidate."""
        states = joint.enumerate_states(self.num_states)
        individuals = max((leaf.shape[-1] for leaf in jax.tree.leaves(inputs)), default=1)
        previous = jnp.broadcast_to(
            states[..., None, None], (*states.shape, num_candidates, individuals)
        )
        inputs = jax.tree.map(lambda leaf: leaf[..., None, None, :], inputs)
        return self.log_probabilities(previous, nx.positions(num_candidates, 1), inputs)

    def alternatives(
        self,
        process: Int[Array, ""],
        previous: Int[Array, " C *batch"],
        following: Int[Array, " C *batch"],
        candidate: Index,
        inputs: PyTree,
    ) -> tuple[Matrices, Float[Array, " K *batch"]]:
        """Evaluate a move with each previous state of `process` in turn.

        Returns its own transition matrix [K, K, *batch], and the log-probability [K, *batch] that
        the other processes move to `following`.
        """

        def with_state(state: Array) -> Array:
            return self.log_probabilities(previous.at[process].set(state), candidate, inputs)

        logs = jax.vmap(with_state)(self._states_of(process))
        others = nx.pick(logs, following[None], axis=2)
        is_own = nx.positions(len(previous), previous.ndim - 1)[None] == process
        log_others = nx.total(jnp.where(is_own, 0, others), 1)
        return lambda arithmetic: arithmetic.from_logs(logs[:, process]), log_others

    def _states_of(self, process: Int[Array, ""]) -> Array:
        """List the states of `process`, with padding replaced by a state that exists."""
        last = jnp.asarray(self.num_states, jnp.int32)[process] - 1
        return jnp.minimum(jnp.arange(self.width, dtype=jnp.int32), last)

    def _grid(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the process and next-state indices of a result with `rank` batch axes."""
        return nx.positions(len(self.num_states), rank + 1), nx.positions(self.width, rank)


class Mapped(Evaluator):
    """A user's function under `vmap`. Its results are used as they are, and not normalised."""

    def __init__(self, function: Callable, num_states: tuple[int, ...], width: int) -> None:
        super().__init__(num_states, width)
        self.function = function

    def log_probabilities(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> Float[Array, "C K *batch"]:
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

    def log_probabilities(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> Float[Array, "C K *batch"]:
        return nx.log_softmax(self._logits(previous, previous, candidate, inputs), axis=1)

    def moves(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> NextStates:
        logits = self._logits(previous, previous, candidate, inputs)
        weights, peaks = nx.scaled_exp(logits, axis=1)
        return NextStates(
            weights,
            nx.nonzero(nx.total(weights, 1)),
            lambda: logits - peaks[:, None],
            lambda following: nx.pick(logits, following, axis=1) - peaks,
        )

    def on_joint_states(self, num_candidates: int, inputs: PyTree) -> Float[Array, "C K S M #N"]:
        return nx.log_softmax(joint.logits(self.transition, self.num_states, inputs), axis=1)

    def _logits(
        self,
        previous: Int[Array, " C *batch"],
        sources: Int[Array, " C *batch"],
        candidate: Index,
        inputs: PyTree,
    ) -> Float[Array, "C K *batch"]:
        """Equation 15, with each process's row from `previous` and its coupling terms from `sources`."""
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
        return fences.materialise(sum(terms[1:], terms[0]))

    def alternatives(
        self,
        process: Int[Array, ""],
        previous: Int[Array, " C *batch"],
        following: Int[Array, " C *batch"],
        candidate: Index,
        inputs: PyTree,
    ) -> tuple[Matrices, Float[Array, " K *batch"]]:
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
        shape = (self.width, self.width, *previous.shape[1:])
        logits = fences.materialise(jnp.broadcast_to(sum(terms[1:], terms[0]), shape))

        def own(arithmetic: Arithmetic) -> Array:
            return arithmetic.softmax(logits, axis=1)

        if coupling is None:
            return own, jnp.zeros_like(logits[0])
        base = self._logits(previous, previous.at[process].set(0), candidate, inputs)
        change = coupling[:, :, process] - coupling[:, :, process, :1]

        def log_moves(logits: Array) -> Array:
            logs = fences.materialise(nx.pick(logits, following, axis=1) - nx.log_total(logits, 1))
            return nx.total(jnp.where((target[:, 0] == process) | jnp.isnan(logs), 0, logs))

        def with_source(change: Array) -> Array:
            shift = nx.lookup(change, candidate, target, previous[:, None], to_state, store=False)
            return log_moves(fences.materialise(base + shift))

        shifted = fences.map_rows(with_source, jnp.moveaxis(change, 2, 0)[1:])
        return own, jnp.concatenate([log_moves(base)[None], shifted])

    def _code(self, previous: Int[Array, " C *batch"], group: slice) -> Array:
        return fences.materialise(joint.encode(previous[group], self.num_states[group]))


class Tabulated(Evaluator):
    """Any transition without inputs, looked up in a table over the previous joint state."""

    def __init__(self, source: Evaluator, num_candidates: int) -> None:
        super().__init__(source.num_states, source.width)
        logs = source.on_joint_states(num_candidates, None)[..., 0]
        self.log_table = fences.materialise(logs.swapaxes(2, 3))  # [C, K, M, S]
        self.table = jnp.exp(self.log_table)

    def log_probabilities(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> Float[Array, "C K *batch"]:
        code = joint.encode(previous, self.num_states)
        return nx.lookup(self.log_table, *self._grid(code.ndim), candidate, code)

    def moves(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> NextStates:
        code = joint.encode(previous, self.num_states)
        grid, process = self._grid(code.ndim), nx.positions(len(previous), code.ndim)
        weights = nx.lookup(self.table, *grid, candidate, code)
        return NextStates(
            weights,
            jnp.ones_like(weights[:, 0]),
            lambda: nx.lookup(self.log_table, *grid, candidate, code),
            lambda following: nx.lookup(self.log_table, process, following, candidate, code),
        )

    def alternatives(
        self,
        process: Int[Array, ""],
        previous: Int[Array, " C *batch"],
        following: Int[Array, " C *batch"],
        candidate: Index,
        inputs: PyTree,
    ) -> tuple[Matrices, Float[Array, " K *batch"]]:
        rank = previous.ndim - 1
        stride = jnp.asarray(joint.strides(self.num_states))[process]
        shift = self._states_of(process).reshape(-1, *(1,) * rank) - previous[process][None]
        code = fences.materialise(joint.encode(previous, self.num_states)[None] + shift * stride)

        def own(arithmetic: Arithmetic) -> Array:
            table = fences.materialise(arithmetic.from_logs(self.log_table[process]))
            return nx.lookup(table, self._grid(rank)[1], candidate, code[:, None])

        target = nx.positions(len(previous), rank + 1)
        others = nx.lookup(self.log_table, target, following[:, None], candidate, code)
        return own, nx.total(jnp.where(target == process, 0, others))


def over_exposures(
    logs: Float[Array, "C K *batch"],
    previous: Int[Array, " C *batch"],
    inputs: Float[Array, "Q ..."],
) -> Float[Array, "C K *batch"]:
    """Correct the row of an `ending_process` for the part of the move in which the individual was at risk.

    The last two inputs are that exposure, and whether an ending then came at an exact time.
    """
    exposure, is_timed, is_followed = inputs[-2], inputs[-1] > 0, previous[-1] == 0
    log_hazards = jnp.where(is_followed[None], logs[-1, 1:] - logs[-1, :1], 0)
    densities = logs[-1, 1:] + hazards.for_exposures(log_hazards, is_timed, exposure)[None]
    densities = jnp.where(is_followed[None], densities - LOG_LARGEST_DENSITY, -jnp.inf)
    timed = jnp.concatenate([jnp.log1p(-nx.total(jnp.exp(densities)))[None], densities])
    own = jnp.where(is_timed[None], timed, nx.log(hazards.chances_within(log_hazards, exposure)))
    return logs.at[-1].set(jnp.where((is_followed & (exposure < 1))[None], own, logs[-1]))


class OverExposures(Evaluator):
    """An additive transition whose last process is the ending, where some ends lie between two steps."""

    def __init__(self, additive: Grouped) -> None:
        super().__init__(additive.num_states, additive.width)
        self.additive = additive

    def log_probabilities(
        self, previous: Int[Array, " C *batch"], candidate: Index, inputs: PyTree
    ) -> Float[Array, "C K *batch"]:
        logs = self.additive.log_probabilities(previous, candidate, inputs)
        return over_exposures(logs, previous, inputs)


def direct(stack: Stack, group_states: int = 1) -> Evaluator:
    """Return an evaluator that tabulates at most `group_states` states of its sources together."""
    if isinstance(stack.transition, AdditiveTransition):
        additive = Grouped(stack.transition, stack.num_states, group_states)
        has_ending_process = stack.hazards is None and stack.exposures is not None
        return OverExposures(additive) if has_ending_process else additive
    return Mapped(stack.transition, stack.num_states, stack.log_evidence.shape[2])


def evaluator(stack: Stack) -> Evaluator:
    """Return the evaluator that is fastest for a pass over every step and individual."""
    if stack.inputs is None and math.prod(stack.num_states) <= _MAX_TABULATED:
        return Tabulated(direct(stack), stack.num_candidates)
    return direct(stack, _MAX_GROUP_STATES)


def path_log_density(stack: Stack, paths: Int[Array, "T C N"]) -> Float[Array, "M N"]:
    """Equation 1 of the paper: log p(paths, data) under each candidate."""
    evaluate, at_risk = evaluator(stack), stack.at_risk
    states = jnp.moveaxis(paths, 1, 0)
    previous = jnp.repeat(states[:, None, :-1], stack.num_candidates, axis=1)
    inputs = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -2)[..., None, :, :], stack.driving_inputs
    )
    candidate = nx.positions(stack.num_candidates, 2)
    logs = evaluate.log_probabilities(previous, candidate, inputs)
    moves = nx.total(nx.pick(logs, states[:, None, 1:], axis=1))
    start = nx.total(nx.pick(stack.log_initial, paths[0, :, None], axis=1))
    evidence = nx.pick(stack.log_evidence, paths[:, :, None], axis=2).sum((0, 1))
    moves = jnp.where(at_risk[None, 1:], moves, 0).sum(1)
    return jnp.where(at_risk[:1], start, 0) + moves + evidence + stack.log_scale
