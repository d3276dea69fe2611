"""The exact forward and backward passes on the joint state, at a cost of S² for each step.

With scaled probabilities a step is a matrix product. In logarithms it needs S² exponentials, so those
are used only where `underflow` finds that they must be.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from chmm_jax.latent import joint, markov, transitions
from chmm_jax.latent.stack import Stack, map_over_stack
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic, Scaled

Use = Callable[[Any, "Pass"], Any]
"""From a key or None, and a forward pass, to arrays with the individuals last."""

_FLOATS_IN_LOGS, _FEWEST_IN_LOGS = 2**19, 64


class JointMoves:
    """The transition of the joint state, as one matrix for each candidate unless it has inputs."""

    def __init__(self, arithmetic: Arithmetic, stack: Stack) -> None:
        joint.check_joint_size(stack.num_states, "ffbs")
        self.arithmetic, self.num_states = arithmetic, stack.num_states
        self.evaluator = transitions.direct(stack)
        self.candidates = nx.positions(stack.num_candidates, 1)
        self.matrix = None  # [M, to, from]
        if stack.inputs is None:
            logs = transitions.Tabulated(self.evaluator, stack.num_candidates).log_table
            self.matrix = jnp.moveaxis(self.expand(logs), 1, 0)

    def expand(self, logs: Float[Array, "C K *batch"]) -> Float[Array, " S *batch"]:
        """Return `multiply` of factors that are given by their logarithms."""
        return self.multiply(self.arithmetic.from_logs(logs))

    def multiply(self, factors: Float[Array, "C K *batch"]) -> Float[Array, " S *batch"]:
        """Multiply one factor for each process, in every joint state."""
        return joint.outer(self.arithmetic, factors, self.num_states)

    def _log_factors(self, candidate: transitions.Index, inputs: Any, batch: tuple) -> Array:
        """Return [C, K, S, *batch]: each process's next state given each joint state."""
        states = joint.enumerate_states(self.num_states)
        previous = jnp.broadcast_to(states[(..., *(None,) * len(batch))], states.shape + batch)
        inputs = jax.tree.map(lambda leaf: leaf[(..., *(None,) * len(batch), slice(None))], inputs)
        return self.evaluator.log_probabilities(previous, candidate, inputs)

    def dense(self, inputs: Any, batch: tuple[int, ...]) -> Float[Array, "S S M N"]:
        """Return the matrices [to, from, M, N]; the last axis has length 1 without inputs."""
        if self.matrix is not None:
            return jnp.moveaxis(self.matrix, 0, 2)[..., None]
        return self.expand(self._log_factors(self.candidates, inputs, batch))

    def predict(self, filtered: Float[Array, "S M N"], inputs: Any) -> Float[Array, "S M N"]:
        """Push probabilities one step forward."""
        if self.matrix is not None:
            return self.arithmetic.matmul(self.matrix, filtered.swapaxes(0, 1)).swapaxes(0, 1)
        dense = self.dense(inputs, filtered.shape[1:])
        return self.arithmetic.total(self.arithmetic.times(dense, filtered[None]), 1)

    def expect(self, values: Float[Array, "S M N"], inputs: Any) -> Float[Array, "S M N"]:
        """Return the mean of `values` at the next step, from each joint state."""
        if self.matrix is not None:
            return self.arithmetic.matmul(self.matrix.mT, values.swapaxes(0, 1)).swapaxes(0, 1)
        dense = self.dense(inputs, values.shape[1:])
        return self.arithmetic.total(self.arithmetic.times(dense, values[:, None]))

    def arriving(
        self, following: Int[Array, " N"], candidate: Int[Array, " N"], inputs: Any
    ) -> Float[Array, "S N"]:
        """Return [S, N]: the probability of moving from each joint state to `following`."""
        if self.matrix is not None:
            sources = nx.positions(len(self.matrix[0]), 1)
            return nx.lookup(self.matrix, candidate, following, sources)
        states = joint.decode(following, self.num_states)[:, None]
        logs = nx.pick(self._log_factors(candidate, inputs, following.shape), states, axis=1)
        return self.arithmetic.from_logs(nx.total(logs))


class Pass(NamedTuple):
    """A forward pass. `filtered` and `masses` are held as `moves.arithmetic` holds them."""

    stack: Stack
    log_weights: Float[Array, "M N"]
    moves: JointMoves
    filtered: Float[Array, "T S M N"]
    masses: Float[Array, "T M N"]

    @property
    def increments(self) -> Float[Array, "T M N"]:
        """Each step's log-likelihood, without the scale of its evidence."""
        return markov.log_increments(self.moves.arithmetic, self.masses, self.stack.at_risk)

    @property
    def log_likelihood(self) -> Float[Array, "M N"]:
        return self.stack.log_scale + markov.log_likelihood(
            self.moves.arithmetic, self.masses, self.stack.at_risk
        )

    def least_mixing(self) -> Float[Array, ""]:
        """Return what `underflow.Attempt` asks for. With inputs no bound is known, and it is zero."""
        return self.masses.min() * (0 if self.moves.matrix is None else self.moves.matrix.min())

    def filtered_probabilities(self) -> Float[Array, "T S M N"]:
        """Return the joint state's probabilities given the data up to each step."""
        return self.moves.arithmetic.to_probabilities(self.filtered)

    def smoothed_probabilities(self) -> Float[Array, "T S M N"]:
        """Return the joint state's probabilities given all the data."""
        moves, arithmetic = self.moves, self.moves.arithmetic

        def step(later: Array, row: tuple[Array, Any, Array]) -> tuple[Array, Array]:
            filtered, inputs, is_last = row
            ratio = arithmetic.over(later, moves.predict(filtered, inputs))
            onward = jnp.where(is_last, arithmetic.one, moves.expect(ratio, inputs))
            smoothed = arithmetic.normalise(arithmetic.times(filtered, onward))[0]
            return smoothed, arithmetic.to_probabilities(smoothed)

        is_last = jnp.arange(len(self.filtered)) == len(self.filtered) - 1
        rows = self.filtered, self.stack.inputs, is_last
        return fences.scan(step, self.filtered[-1], rows, reverse=True)[1]


def forward(arithmetic: Arithmetic, stack: Stack, log_weights: Float[Array, "M N"]) -> Pass:
    """Filter the joint state in every candidate."""
    moves = JointMoves(arithmetic, stack)
    correct: Callable[[Array], Array] = moves.expand
    evidence = stack.log_evidence
    if stack.evidence is not None and arithmetic is not LOGS:
        correct, evidence = moves.multiply, stack.evidence
    filtered, masses, _ = markov.filter_forward(
        arithmetic, moves.expand(stack.log_initial), correct, moves.predict, evidence, stack.inputs
    )
    return Pass(stack, log_weights, moves, filtered, masses)


def in_logs(use: Use, rng_key: Any, stack: Stack, log_weights: Float[Array, "M N"]) -> Any:
    """Return `use` of a forward pass in logarithms.

    Its tiles are small, because XLA sets their memory aside even if they never run.
    """

    def of_tile(key: Any, stack: Stack, log_weights: Array) -> Any:
        return use(key, forward(LOGS, stack, log_weights))

    each = len(stack.log_evidence) * math.prod(stack.num_states) * stack.num_candidates
    size = max(_FLOATS_IN_LOGS // each, _FEWEST_IN_LOGS)
    return map_over_stack(of_tile, rng_key, stack, log_weights, size)


def from_forward(use: Use, rng_key: Any, stack: Stack, log_weights: Float[Array, "M N"]) -> Any:
    """Return `use` of a forward pass that is right for the mixture with these log-weights [M, N]."""

    def scaled(arithmetic: Scaled) -> underflow.Attempt:
        found = forward(arithmetic, stack, log_weights)
        result = None if arithmetic.rounds_up else use(rng_key, found)
        return underflow.Attempt(result, log_weights, found.increments, found.least_mixing)

    again = functools.partial(in_logs, use, rng_key, stack, log_weights)
    sizes = len(stack.log_evidence), math.prod(stack.num_states)
    return underflow.guarded(stack.may_underflow, scaled, again, *sizes)
