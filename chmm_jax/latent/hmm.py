"""What the latent kernels sample from: a coupled HMM whose emissions are already evaluated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from chmm_jax.errors import InputError, check_shape
from chmm_jax.latent import numerics as nx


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

    def __call__(
        self, previous: Int[Array, " C"], inputs: Float[Array, " Q"] | None = None
    ) -> Float[Array, "C K"]:
        """Return the log-probabilities of the next states, as a transition function does."""
        if (self.effect is None) != (inputs is None):
            raise InputError(
                "An additive transition takes inputs if it has an effect, and only then."
            )
        previous, each = jnp.asarray(previous), np.arange(len(self.intercept))
        check_shape("previous", previous, each.shape, "process")
        logits = jnp.asarray(self.intercept)[each, previous]
        if self.coupling is not None:
            rows = each[:, None], each[None], previous[None], previous[:, None]
            logits += jnp.asarray(self.coupling)[rows].sum(1)
        if self.effect is not None and inputs is not None:
            slopes = jnp.asarray(self.effect)[:, each, previous]
            logits += jnp.einsum("q,qck->ck", inputs, slopes, precision="highest")
        return nx.log_softmax(logits, axis=1)


def with_jax_arrays(function: Any) -> Any:
    """Convert the NumPy arrays that are bound to a function, since traced states cannot index them."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, function)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CoupledHMM:
    """A coupled hidden Markov model with its data, as a pytree.

    Attributes:
        log_initial: [C, K], or [N, C, K] if it differs by individual. Rows are normalised.
        transition: an `AdditiveTransition`, or a function from the previous states `[C]` to
            normalised log-probabilities `[C, K]`. With `inputs`, the function also gets the
            inputs of the previous step. Bind its parameters with `jax.tree_util.Partial`, so that
            new values do not recompile. Rows that do not sum to one are refused; under `jit` they
            cannot be, and are used as they are.
        log_evidence: [N, T, C, K], the log-probability of the data at each step given each state;
            zero or masked where nothing was observed. NaN within a series is refused; under `jit` it makes
            that individual's likelihood NaN, and its states −1.
        inputs: a pytree of arrays [N, T, ...]. Row `t` drives the move from step `t` to `t + 1`,
            so a series' last row and any later ones are never read, and may hold anything.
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
        if isinstance(self.log_evidence, np.ma.MaskedArray):
            object.__setattr__(self, "log_evidence", self.log_evidence.filled(0))
        if self.num_states is not None:
            object.__setattr__(self, "num_states", tuple(self.num_states))

    def _replace(self, **changes: Any) -> "CoupledHMM":
        """Return a copy with some fields changed, as the library's named tuples do."""
        return dataclasses.replace(self, **changes)
