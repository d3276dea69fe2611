"""What the latent kernels sample from: a coupled HMM whose emissions are already evaluated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int


class AdditiveTransition(NamedTuple):
    """The paper's transition, in which every other process adds a term to the logits.

    Process `c` leaves state `i` with probabilities

        softmax(intercept[c, i, :] + Σ_d coupling[c, d, s_d, i, :] + Σ_q x_q · effect[q, c, i, :])

    where `s_d` is the previous state of process `d` and `x` is the row of `CoupledHMM.inputs` at
    the previous step.

    Attributes:
        intercept: [process, from_state, to_state]. −inf forbids a move.
        coupling: [process, source, source_state, from_state, to_state]; finite, and zero where
            source = process. None makes the processes independent.
        effect: [input, process, from_state, to_state], or None.
    """

    intercept: Float[Array, "C K K"]
    coupling: Float[Array, "C C K K K"] | None
    effect: Float[Array, "Q C K K"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CoupledHMM:
    """A coupled hidden Markov model with its data, as a pytree.

    Attributes:
        log_initial: [C, K], or [N, C, K] if it differs by individual. Rows are normalised.
        transition: an `AdditiveTransition`, or a function from the previous states `[C]` to
            normalised log-probabilities `[C, K]`. With `inputs`, the function also gets the
            inputs of the previous step. Bind its parameters with `jax.tree_util.Partial`, so that
            new values do not recompile.
        log_evidence: [N, T, C, K], the log-probability of the data at each step given each state;
            zero where nothing was observed.
        inputs: a pytree of arrays [N, T, ...]. Row `t` drives the move from step `t` to `t + 1`,
            so the last row is never read.
        lengths: [N], the number of steps in each series. Later steps are summed out: their
            evidence is ignored and their states come back as −1.
        num_states: the number of states of each process, if some have fewer than K. The others
            are padding and must have probability zero; naming them keeps the joint state small.
    """

    log_initial: Float[Array, "*N C K"]
    transition: AdditiveTransition | Callable[..., Float[Array, "C K"]]
    log_evidence: Float[Array, "N T C K"]
    inputs: Any = None
    lengths: Int[Array, " N"] | None = None
    num_states: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if callable(self.transition) and jax.tree_util.all_leaves([self.transition]):
            object.__setattr__(self, "transition", jax.tree_util.Partial(self.transition))
        if self.num_states is not None:
            object.__setattr__(self, "num_states", tuple(self.num_states))
