"""The exact forward and backward passes on the joint state, at a cost of S² for each step.

With scaled probabilities a step is a matrix product. In logarithms it needs S² exponentials, so those
are used only where `underflow` finds that they must be.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from chmm_jax.latent import markov
from chmm_jax.latent.joint_moves import Moves, moves_of
from chmm_jax.latent.stack import Stack, map_over_stack
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, Arithmetic, Scaled

Use = Callable[[Any, "Pass"], Any]
"""From a key or None, and a forward pass, to arrays with the individuals last."""

_FLOATS_IN_LOGS, _FEWEST_IN_LOGS = 2**19, 64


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
        rows = self.filtered, moves.rows, is_last
        return fences.scan(step, self.filtered[-1], rows, reverse=True)[1]


def forward(arithmetic: Arithmetic, stack: Stack, log_weights: Float[Array, "M N"]) -> Pass:
    """Filter the joint state in every candidate."""
    moves = moves_of(arithmetic, stack)
    correct: Callable[[Array], Array] = moves.expand
    evidence = stack.log_evidence
    if stack.evidence is not None and arithmetic is not LOGS:
        correct, evidence = moves.multiply, stack.evidence
    filtered, masses, _ = markov.filter_forward(
        arithmetic, moves.expand(stack.log_initial), correct, moves.predict, evidence, moves.rows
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
