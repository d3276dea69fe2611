"""The exact forward and backward passes on the joint state, at a cost of S² for each step.

With scaled probabilities a step is a matrix product. In logarithms it needs S² exponentials, so those
are used only where `underflow` finds that they must be.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.latent import hazards, joint, markov, transitions
from chmm_jax.latent.flow import Flow, Vectors, Way, after_known_jumps
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.stack import Stack, map_over_stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, tiles, underflow
from chmm_jax.numerics.arithmetic import LOGS, SCALED, Arithmetic, Scaled

Use = Callable[..., PyTree]
"""From a key or None, and a `Pass`, to arrays with the individuals last."""
_FLOATS_IN_LOGS, _FEWEST_IN_LOGS = 2**19, 64


class Row(NamedTuple):
    """What one step's move depends on, beside the states. They are fields of a `Stack`."""

    inputs: PyTree = None
    gaps: Float[Array, " N"] | None = None
    outcomes: Int[Array, " N"] | None = None
    hazard_inputs: Float[Array, "Q N"] | None = None
    exposures: Float[Array, " N"] | None = None
    jumps: Int[Array, "C N"] | None = None


class Moves(abc.ABC):
    """How the joint state moves: on a grid, with endings, or in continuous time.

    With endings, a move also holds the probability of its outcome, so it no longer sums to one.
    The methods take one step's row of `rows`.

    Attributes:
        rows: a `Row` whose arrays have the T steps first.
        log_scale: the stack's, plus all that was taken out of the moves.
    """

    def __init__(self, arithmetic: Arithmetic, stack: Stack) -> None:
        joint.check_joint_size(stack.num_states, "ffbs")
        self.arithmetic, self.stack, self.num_states = arithmetic, stack, stack.num_states
        self.rows = Row(*(getattr(stack, name) for name in Row._fields))
        self.log_scale = stack.log_scale

    def expand(self, logs: Float[Array, "C K *batch"]) -> Float[Array, " S *batch"]:
        """Return `multiply` of factors that are given by their logarithms."""
        return self.multiply(self.arithmetic.from_logs(logs))

    def multiply(self, factors: Float[Array, "C K *batch"]) -> Float[Array, " S *batch"]:
        """Multiply one factor for each process, in every joint state."""
        return joint.outer(self.arithmetic, factors, self.num_states)

    @abc.abstractmethod
    def fix_inputs(self) -> None:
        """Take the inputs of the first step for all, and do once what depends on them alone."""

    def least_probability(self) -> Array:
        """Return a lower bound on the probability of any move."""
        return jnp.zeros((), self.log_scale.dtype)

    @abc.abstractmethod
    def predict(self, filtered: Float[Array, "S M N"], row: Row) -> Float[Array, "S M N"]:
        """Push probabilities one step forward."""

    @abc.abstractmethod
    def expect(self, values: Float[Array, "S M N"], row: Row) -> Float[Array, "S M N"]:
        """Return the mean of `values` at the next step, from each joint state."""

    @abc.abstractmethod
    def arriving(
        self, following: Int[Array, " N"], candidate: Int[Array, " N"], row: Row
    ) -> Float[Array, "S N"]:
        """Return the probability of moving from each joint state to `following`."""

    @abc.abstractmethod
    def best_next(self, best: Float[Array, "S M N"], row: Row) -> Float[Array, "S M N"]:
        """Return `predict` with a maximum in place of the sum. The arithmetic must be `LOGS`."""

    def ending(self, filtered: Float[Array, "S M N"], row: Row) -> Float[Array, "J M N"]:
        """Return the probability of each cause before the next step. Without causes it is empty."""
        return filtered[:0]


def _largest_sum(
    best: Float[Array, "S M N"], leaving: Callable[[Array], Array]
) -> Float[Array, "S M N"]:
    """Take one source at a time, so that no array has two joint-state axes and the individuals too."""
    return lax.fori_loop(
        0,
        len(best),
        lambda source, top: jnp.maximum(top, leaving(source) + best[source][None]),
        jnp.full_like(best, -jnp.inf),
    )


class JointMoves(Moves):
    """On a grid without endings, there is one matrix for each candidate unless it has inputs."""

    def __init__(self, arithmetic: Arithmetic, stack: Stack) -> None:
        super().__init__(arithmetic, stack)
        self.evaluator = transitions.direct(stack)
        self.matrix = None  # [M, to, from]
        self.fixed: Array | None = None
        if stack.inputs is None:
            self.matrix = jnp.moveaxis(self.dense(None)[..., 0], 2, 0)

    def dense(self, inputs: PyTree) -> Float[Array, "S S M #N"]:
        """Return the matrices [to, from, M, N]; the last axis has length 1 without inputs."""
        if self.matrix is not None:
            return jnp.moveaxis(self.matrix, 0, 2)[..., None]
        if self.fixed is not None:
            return self.fixed
        return self.expand(self.evaluator.on_joint_states(self.stack.num_candidates, inputs))

    def fix_inputs(self) -> None:
        if self.rows.inputs is not None:
            self.fixed = self.dense(self.rows.inputs[0])
            self.rows = self.rows._replace(inputs=None)

    def predict(self, filtered: Array, row: Row) -> Array:
        if self.matrix is not None:
            return self.arithmetic.matmul(self.matrix, filtered.swapaxes(0, 1)).swapaxes(0, 1)
        dense, filtered = self.dense(row.inputs), fences.materialise(filtered)
        moved = self.arithmetic.total(self.arithmetic.times(dense, filtered[None]), 1)
        return fences.in_the_backward_pass(moved)

    def expect(self, values: Array, row: Row) -> Array:
        if self.matrix is not None:
            return self.arithmetic.matmul(self.matrix.mT, values.swapaxes(0, 1)).swapaxes(0, 1)
        dense = self.dense(row.inputs)
        return self.arithmetic.total(self.arithmetic.times(dense, values[:, None]))

    def arriving(self, following: Array, candidate: Array, row: Row) -> Array:
        if self.matrix is not None:
            sources = nx.positions(len(self.matrix[0]), 1)
            return nx.lookup(self.matrix, candidate, following, sources)
        states = joint.decode(following, self.num_states)[:, None]
        factors = self.evaluator.on_joint_states(self.stack.num_candidates, row.inputs)
        logs = nx.pick(nx.pick(factors, candidate, axis=3), states, axis=1)
        return self.arithmetic.from_logs(nx.total(logs))

    def least_probability(self) -> Array:
        return super().least_probability() if self.matrix is None else self.matrix.min()

    def best_next(self, best: Array, row: Row) -> Array:
        logs = self.dense(row.inputs)
        return _largest_sum(best, lambda source: logs[:, source])


class EndingMoves(JointMoves):
    """On a grid, the states at one step decide the outcome, and then they move as they would without it."""

    def least_probability(self) -> Array:
        return Moves.least_probability(self)

    def log_hazards(self, row: Row) -> Float[Array, "J S M #N"]:
        assert self.stack.hazards is not None
        return self.stack.hazards.on_joint_states(self.num_states, row.hazard_inputs)

    def _times_outcome(self, values: Float[Array, "S M N"], row: Row) -> Float[Array, "S M N"]:
        assert row.outcomes is not None
        logs = hazards.log_probabilities(self.log_hazards(row), row.outcomes, row.exposures)
        return self.arithmetic.times(values, self.arithmetic.from_logs(logs))

    def predict(self, filtered: Array, row: Row) -> Array:
        return super().predict(self._times_outcome(filtered, row), row)

    def expect(self, values: Array, row: Row) -> Array:
        return self._times_outcome(super().expect(values, row), row)

    def arriving(self, following: Array, candidate: Array, row: Row) -> Array:
        plain = super().arriving(following, candidate, row)
        return nx.pick(self._times_outcome(plain[:, None], row), candidate, axis=1)

    def best_next(self, best: Array, row: Row) -> Array:
        return super().best_next(self._times_outcome(best, row), row)

    def ending(self, filtered: Array, row: Row) -> Array:
        chances = self.arithmetic.from_logs(hazards.log_chances(self.log_hazards(row))[1:])
        return self.arithmetic.total(self.arithmetic.times(chances, filtered[None]), 1)


class TimedMoves(Moves):
    """In continuous time a move is exp(Q × gap). One that ends in a cause is then multiplied by its rate."""

    def __init__(self, arithmetic: Arithmetic, stack: Stack) -> None:
        super().__init__(arithmetic, stack)
        is_shared = stack.inputs is None and stack.hazard_inputs is None and stack.jumps is None
        self.shared = self._flow(Row()) if is_shared else None
        self.last_rates = None
        if stack.hazards is not None and stack.outcomes is not None:
            outcomes, inputs = jnp.asarray(stack.outcomes, jnp.int32), stack.hazard_inputs
            if inputs is not None:
                inputs = jnp.where(outcomes[:, None] > 0, inputs, 0).sum(0)
            logs = stack.hazards.on_joint_states(self.num_states, inputs)
            logs = hazards.of_outcomes(logs, outcomes.max(0).clip(0) - 1)
            peak = nx.peak(logs.reshape(-1, logs.shape[2]))
            self.last_rates = arithmetic.from_logs(logs - peak[None, None])
            self.log_scale += peak[None]

    def fix_inputs(self) -> None:
        if self.shared is None and self.rows.jumps is None:
            self.shared = self._flow(jax.tree.map(lambda x: x[0], self.rows))
            self.rows = self.rows._replace(inputs=None, hazard_inputs=None)

    def _flow(self, row: Row) -> Flow:
        stack = self.stack
        assert isinstance(stack.transition, AdditiveTransition)
        inputs = row.inputs, row.hazard_inputs, None if row.jumps is None else row.jumps >= 0
        return Flow.of(self.arithmetic, self.num_states, stack.transition, stack.hazards, *inputs)

    def _over_gap(self, vectors: Vectors, row: Row, is_backward: bool = False) -> Vectors:
        assert row.gaps is not None
        flow = self.shared or self._flow(row)
        return flow.pull(vectors, row.gaps) if is_backward else flow.push(vectors, row.gaps)

    def _after_jumps(self, values: Array, row: Row, is_backward: bool = False) -> Array:
        if row.jumps is None:
            return values
        assert isinstance(self.stack.transition, AdditiveTransition)
        way = Way(self.arithmetic, self.num_states, is_backward)
        return after_known_jumps(way, self.stack.transition, row.inputs, row.jumps > 0, values)

    def _times_last_rate(self, values: Float[Array, "S M N"], row: Row) -> Float[Array, "S M N"]:
        if self.last_rates is None or row.outcomes is None:
            return values
        ends = row.outcomes[None, None] > 0
        return jnp.where(ends, self.arithmetic.times(values, self.last_rates), values)

    def onward(self, filtered: Float[Array, "S M N"], row: Row) -> Float[Array, "S+J M N"]:
        """Return the probability of each joint state after the gap, and then of each cause within it."""
        ended, causes = None, 0
        if self.stack.hazards is not None:
            causes = self.stack.hazards.intercept.shape[1]
            shape = causes + (row.jumps is not None), *filtered.shape[1:]
            ended = self.arithmetic.from_probabilities(jnp.zeros(shape, filtered.dtype))
        moved = self._over_gap(Vectors(filtered, ended), row)
        return jnp.concatenate(jax.tree.leaves(moved))[: len(filtered) + causes]

    def certain(self, states: Int[Array, " N"]) -> Float[Array, "S M N"]:
        """Return the probabilities of being in these joint states."""
        is_in = states[None, None] == nx.positions(math.prod(self.num_states), 2)
        is_in = jnp.broadcast_to(is_in, (len(is_in), *self.stack.log_scale.shape))
        return self.arithmetic.from_probabilities(is_in.astype(self.stack.log_scale.dtype))

    def predict(self, filtered: Array, row: Row) -> Array:
        moved = self._after_jumps(self._over_gap(Vectors(filtered), row).followed, row)
        return self._times_last_rate(moved, row)

    def expect(self, values: Array, row: Row) -> Array:
        values = self._after_jumps(self._times_last_rate(values, row), row, is_backward=True)
        return self._over_gap(Vectors(values), row, is_backward=True).followed

    def arriving(self, following: Array, candidate: Array, row: Row) -> Array:
        return nx.pick(self.expect(self.certain(following), row), candidate, axis=1)

    def best_next(self, best: Array, row: Row) -> Array:
        # A pass in logarithms for each source would be slow.
        scaled = TimedMoves(SCALED, self.stack)
        return _largest_sum(
            best, lambda source: nx.log(scaled.predict(scaled.certain(source[None]), row))
        )

    def ending(self, filtered: Array, row: Row) -> Array:
        return self.onward(filtered, row)[len(filtered) :]


def moves_of(arithmetic: Arithmetic, stack: Stack) -> Moves:
    """Return the moves of `stack`."""
    on_a_grid = JointMoves if stack.hazards is None else EndingMoves
    return (on_a_grid if stack.gaps is None else TimedMoves)(arithmetic, stack)


class Pass(NamedTuple):
    """A forward pass. `filtered` and `masses` are held as `moves.arithmetic` holds them."""

    stack: Stack
    log_weights: Float[Array, "M N"]
    moves: Moves
    filtered: Float[Array, "T S M N"]
    masses: Float[Array, "T M N"]

    @property
    def increments(self) -> Float[Array, "T M N"]:
        """Each step's log-likelihood, without the scale of its evidence."""
        return markov.log_increments(self.moves.arithmetic, self.masses, self.stack.at_risk)

    @property
    def log_likelihood(self) -> Float[Array, "M N"]:
        return self.moves.log_scale + markov.log_likelihood(
            self.moves.arithmetic, self.masses, self.stack.at_risk
        )

    def least_mixing(self) -> Float[Array, ""]:
        """Return what `underflow.Attempt` asks for. Unless one matrix makes every move, it is zero."""
        return self.masses.min() * self.moves.least_probability()

    def filtered_probabilities(self) -> Float[Array, "T S M N"]:
        """Return the joint state's probabilities given the data up to each step."""
        return self.moves.arithmetic.to_probabilities(self.filtered)

    def smoothed(self) -> tuple[Float[Array, "T S M N"], Float[Array, "T S M N"]]:
        """Return `markov.smooth_backward`. From a series' last step on, it equals the filter."""
        moves, arithmetic = self.moves, self.moves.arithmetic

        def predict(filtered: Array, move: tuple[Row, Array]) -> Array:
            return moves.predict(filtered, move[0])

        def expect(values: Array, move: tuple[Row, Array]) -> Array:
            row, goes_on = move
            return jnp.where(goes_on[None, None], moves.expect(values, row), arithmetic.one)

        rows = moves.rows, markov.continues(self.stack.at_risk)
        smoothed, ratio = markov.smooth_backward(
            arithmetic, self.filtered[-1], predict, expect, self.filtered, rows
        )
        smoothed, drift = arithmetic.normalise(
            smoothed, 1
        )  # Rounding errors add up along a series.
        return smoothed, arithmetic.over(ratio, drift[:, None])

    def smoothed_probabilities(self) -> Float[Array, "T S M N"]:
        """Return the joint state's probabilities given all the data."""
        return self.moves.arithmetic.to_probabilities(self.smoothed()[0])


def forward(
    arithmetic: Arithmetic,
    stack: Stack,
    log_weights: Float[Array, "M N"],
    initial: Float[Array, "S M N"] | None = None,
) -> Pass:
    """Filter the joint state in every candidate. `initial` replaces the stack's first probabilities."""
    moves = moves_of(arithmetic, stack)
    correct: Callable[[Array], Array] = moves.expand
    evidence = stack.log_evidence
    if stack.evidence is not None and arithmetic is not LOGS:
        correct, evidence = moves.multiply, stack.evidence
    if initial is None:
        initial = moves.expand(stack.log_initial)
    filtered, masses, _ = markov.filter_forward(
        arithmetic, initial, correct, moves.predict, evidence, moves.rows
    )
    return Pass(stack, log_weights, moves, filtered, masses)


def paths_backward(
    rng_key: PRNGKeyArray | None,
    moves: Moves,
    filtered: Float[Array, "T S M N"],
    choice: Int[Array, " N"],
) -> Int[Array, "T C N"]:
    """Return `markov.sample_backward` in each individual's candidate, as the states of the processes."""

    def weigh(following: Array, row: tuple[Array, Row]) -> tuple[Array, Array]:
        return nx.pick(row[0], choice, axis=1), moves.arriving(following, choice, row[1])

    rows = filtered, moves.rows
    codes = markov.sample_backward(moves.arithmetic, rng_key, moves.stack.at_risk, weigh, rows)
    return jnp.moveaxis(joint.decode(codes, moves.num_states), 0, 1)


def tile_size(stack: Stack, vectors: int = 0) -> int:
    """Return how many individuals a pass takes at once, if each needs so many more vectors of S entries."""
    states = math.prod(stack.num_states)
    own_matrix = 0 if stack.inputs is None else states
    vectors += len(stack.log_evidence) + own_matrix
    return tiles.size_for(vectors * states * stack.num_candidates)


def in_logs(
    use: Use, rng_key: PRNGKeyArray | None, stack: Stack, log_weights: Float[Array, "M N"]
) -> PyTree:
    """Return `use` of a forward pass in logarithms.

    Its tiles are small, because XLA sets their memory aside even if they never run.
    """

    def of_tile(key: PRNGKeyArray | None, stack: Stack, log_weights: Array) -> PyTree:
        return use(key, forward(LOGS, stack, log_weights))

    each = len(stack.log_evidence) * math.prod(stack.num_states) * stack.num_candidates
    size = max(_FLOATS_IN_LOGS // each, _FEWEST_IN_LOGS)
    return map_over_stack(of_tile, rng_key, stack, log_weights, size)


def from_forward(
    use: Use, rng_key: PRNGKeyArray | None, stack: Stack, log_weights: Float[Array, "M N"]
) -> PyTree:
    """Return `use` of a forward pass that is right for the mixture with these log-weights [M, N]."""

    def scaled(arithmetic: Scaled) -> underflow.Attempt:
        found = forward(arithmetic, stack, log_weights)
        result = None if arithmetic.rounds_up else use(rng_key, found)
        return underflow.Attempt(result, log_weights, found.increments, found.least_mixing)

    again = functools.partial(in_logs, use, rng_key, stack, log_weights)
    sizes = len(stack.log_evidence), math.prod(stack.num_states)
    return underflow.guarded(stack.may_underflow, scaled, again, *sizes)
