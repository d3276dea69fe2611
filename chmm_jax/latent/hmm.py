"""What the latent kernels sample from: a coupled HMM whose emissions are already evaluated."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from chmm_jax.errors import InputError, check_shape
from chmm_jax.numerics import arrays as nx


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

    Example:
        >>> import numpy as np, chmm_jax as cj
        >>> coupling = np.zeros((2, 2, 2, 2, 2))
        >>> coupling[1, 0, 1, 0, 1] = np.log(3)  # Process 0 triples the odds that process 1 leaves 0.
        >>> transition = cj.AdditiveTransition(np.zeros((2, 2, 2)), coupling)
        >>> print(np.exp(transition(np.array([1, 0]))[1]).round(2))
        [0.25 0.75]
    """

    intercept: Float[Array, "C K K"]
    coupling: Float[Array, "C C K K K"] | None
    effect: Float[Array, "Q C K K"] | None = None

    def __call__(
        self, previous: Int[Array, " C"], inputs: Float[Array, " Q"] | None = None
    ) -> Float[Array, "C K"]:
        """Return the log-probabilities of the next states: equation 16 of the paper."""
        if (self.effect is None) != (inputs is None):
            raise InputError(
                "An additive transition takes inputs if it has an effect, and only then."
            )
        check_shape("previous", previous, (len(self.intercept),), "process")
        one = jax.tree.map(lambda x: jnp.asarray(x)[None], self)
        is_in = (
            jnp.asarray(previous)[:, None, None] == nx.positions(one.intercept.shape[2], 1)[None]
        )
        logits = additive_logits(
            one, is_in, None if inputs is None else jnp.asarray(inputs)[:, None]
        )
        return nx.log_softmax(logits[:, :, 0, 0, 0], axis=1)


def additive_logits(
    transition: AdditiveTransition,
    is_in: Bool[Array | np.ndarray, "C K S"],
    inputs: Float[Array, " Q #N"] | None,
) -> Float[Array, "C K S M #N"]:
    """Equation 15 of the paper: the logits of each process's next state. In continuous time, its log-rates.

    `transition` has an axis of M candidates. `is_in` marks each process's state in S combinations of them.
    """
    intercept, coupling, effect = transition

    def from_own_state(terms: Float[Array, "C K K #S ..."]) -> Float[Array, "C K S ..."]:
        marks = is_in[:, :, None].reshape(*is_in.shape[:2], 1, -1, *(1,) * (terms.ndim - 4))
        return nx.total(jnp.where(marks, terms, 0), 1)

    terms = jnp.moveaxis(intercept, 0, -1)[:, :, :, None]
    if coupling is not None:
        sources = is_in.astype(coupling.dtype)
        terms += jnp.einsum("mcdkij,dks->cijsm", coupling, sources, precision="highest")
    logits = from_own_state(terms)[..., None]
    if effect is None or inputs is None:
        return logits
    shifts = jnp.einsum("mqcij,qn->cijmn", effect, inputs, precision="highest")
    return logits + from_own_state(shifts[:, :, :, None])


def with_jax_arrays(function: PyTree) -> PyTree:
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

    Example:
        >>> import jax.numpy as jnp, chmm_jax as cj
        >>> transition = cj.AdditiveTransition(jnp.log(jnp.array([[[0.9, 0.1], [0.2, 0.8]]])), None)
        >>> log_evidence = jnp.log(jnp.array([[[[1.0, 0]], [[0.5, 0.5]], [[0, 1]]]]))  # [1, 3, 1, 2]
        >>> hmm = cj.CoupledHMM(jnp.log(jnp.array([[0.5, 0.5]])), transition, log_evidence)
        >>> print(f"{jnp.exp(cj.ffbs.filter(hmm).log_likelihood[0]):.4f}")
        0.0425
    """

    log_initial: Float[Array, "*N C K"]
    transition: AdditiveTransition | Callable[..., Float[Array, "C K"]]
    log_evidence: Float[Array, "N T C K"]
    inputs: PyTree[Shaped[Array, "N T ..."] | None] = None
    lengths: Int[Array, " N"] | None = None
    num_states: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if callable(self.transition) and jax.tree_util.all_leaves([self.transition]):
            object.__setattr__(self, "transition", jax.tree_util.Partial(self.transition))
        if isinstance(self.log_evidence, np.ma.MaskedArray):
            object.__setattr__(self, "log_evidence", self.log_evidence.filled(0))
        if self.num_states is not None:
            object.__setattr__(self, "num_states", tuple(self.num_states))

    def _replace(self, **changes: PyTree) -> "CoupledHMM":
        """Return a copy with some fields changed, as the library's named tuples do."""
        return dataclasses.replace(self, **changes)
