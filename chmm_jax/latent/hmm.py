"""What the latent kernels sample from: a coupled HMM whose emissions are already evaluated.

Its shapes are always checked, and its values unless they are traced.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Shaped

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray

_TOLERANCE = 1e-3
_MOST_TERMS = 2**20
"""A transition function is tried at so many arguments that their calls have about this many terms."""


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


Transition = AdditiveTransition | Callable[..., Float[Array, "C K"]]


def additive_logits(
    transition: AdditiveTransition,
    is_in: Bool[Array | np.ndarray, "C K S"],
    inputs: Float[AnyArray, " Q #N"] | None,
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
    transition: Transition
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


def num_states_of(hmm: CoupledHMM) -> tuple[int, ...]:
    """Return the number of states of each process."""
    *_, processes, width = np.shape(hmm.log_evidence)
    return hmm.num_states or (width,) * processes


def check_hmm(hmm: CoupledHMM) -> None:
    """Raise `InputError` unless the fields of `hmm` agree with each other."""
    if not isinstance(hmm, CoupledHMM):
        raise InputError(
            f"hmm is a {type(hmm).__name__}. Pass CoupledHMM(log_initial, transition, log_evidence)."
        )
    shape = np.shape(hmm.log_evidence)
    if len(shape) != 4 or 0 in shape:
        raise InputError(
            f"log_evidence has shape {shape}. Pass an array of shape "
            "(individual, step, process, state) with at least one of each."
        )
    _check_initial(hmm.log_initial, shape)
    _check_extent(hmm, shape)
    lengths = np.full(shape[0], shape[1]) if hmm.lengths is None else concrete(hmm.lengths)
    # Of traced lengths nothing is known, so no step counts as read.
    remaining = (np.zeros(shape[0]) if lengths is None else lengths)[:, None] - np.arange(shape[1])
    _check_logs("log_evidence", hmm.log_evidence, is_read=remaining[:, :, None, None] > 0)
    _check_moves(hmm, remaining > 1, "individual, step")


def check_visit(visit: CoupledHMM, drives: Bool[np.ndarray, " N"]) -> None:
    """Check an HMM whose evidence and inputs have no axis of steps. `drives` marks who makes a move."""
    shape = np.shape(visit.log_initial)
    check_shape("log_evidence", visit.log_evidence, shape, "individual, process, state")
    _check_logs("log_evidence", visit.log_evidence)
    _check_moves(visit, drives, "individual")


def check_position(position: ArrayLike, hmm: CoupledHMM) -> None:
    """Raise `InputError` unless `position` holds a state for each individual, step and process."""
    *shape, width = np.shape(hmm.log_evidence)
    check_shape("position", position, tuple(shape), "individual, step, process")
    if (values := concrete(position)) is not None:
        wrong = (values < -1) | (values >= np.array(hmm.num_states or width))
        if wrong.any():
            index = first_index(wrong)
            raise InputError(
                f"{entry('position', index)} is {values[index]}, which is not a state of that "
                "process. Number the states from 0."
            )


def _check_logs(
    name: str, value: ArrayLike, allow_zero: bool = True, is_read: np.ndarray | bool = True
) -> None:
    if not hasattr(value, "dtype") or not jnp.issubdtype(value.dtype, jnp.floating):
        kind = getattr(value, "dtype", type(value).__name__)
        raise InputError(f"{name} has type {kind}. Pass an array of floats.")
    if (values := concrete(value)) is not None:
        wrong = is_read & ~np.isfinite(values) & ~(allow_zero & np.isneginf(values))
        if wrong.any():
            index = first_index(wrong)
            zero = ", or -inf for probability zero" if allow_zero else ""
            zero += ". A missing value has log-evidence 0" if name == "log_evidence" else ""
            raise InputError(f"{entry(name, index)} is {values[index]}. Pass finite values{zero}.")


def _check_normalised(name: str, logs: ArrayLike) -> None:
    if (values := concrete(logs)) is not None:
        sums = np.exp(values).sum(-1)
        if (wrong := ~(np.abs(sums - 1) < _TOLERANCE)).any():
            index = first_index(wrong)
            raise InputError(
                f"The probabilities in {entry(name, index)} sum to {sums[index]:.6g}. "
                "Give logarithms of probabilities that sum to one, as jax.nn.log_softmax does."
            )


def _check_initial(log_initial: ArrayLike, shape: tuple[int, ...]) -> None:
    if np.ndim(log_initial) == 3:
        check_shape("log_initial", log_initial, shape[:1] + shape[2:], "individual, process, state")
    else:
        check_shape("log_initial", log_initial, shape[2:], "process, state")
    _check_logs("log_initial", log_initial)
    _check_normalised("log_initial", log_initial)


def _check_extent(hmm: CoupledHMM, shape: tuple[int, ...]) -> None:
    individuals, steps, processes, width = shape
    if hmm.lengths is not None:
        check_shape("lengths", hmm.lengths, (individuals,), "individual")
        values = concrete(hmm.lengths)
        if values is not None and not np.isin(values, np.arange(steps + 1)).all():
            raise InputError(f"lengths is {values}. Pass whole numbers from 0 to {steps}.")
    if hmm.num_states is None:
        return
    if len(hmm.num_states) != processes or not all(0 < k <= width for k in hmm.num_states):
        raise InputError(
            f"num_states is {hmm.num_states}. Pass {processes} numbers from 1 to {width}."
        )
    _check_padding("log_initial", hmm.log_initial, _is_padding(hmm))


def _is_padding(hmm: CoupledHMM) -> Bool[np.ndarray, "C K"]:
    return np.arange(np.shape(hmm.log_evidence)[-1]) >= np.array(num_states_of(hmm))[:, None]


def _check_padding(name: str, logs: ArrayLike, padding: np.ndarray) -> None:
    if (values := concrete(logs)) is not None and (wrong := padding & (values > -np.inf)).any():
        raise InputError(
            f"{entry(name, first_index(wrong))} gives probability to a state that num_states "
            "calls padding. Set it to -inf."
        )


def _check_moves(hmm: CoupledHMM, drives: np.ndarray, axes: str) -> None:
    """Check the transition, and the rows of inputs in the mask `drives`, which has these `axes`."""
    for leaf in jax.tree.leaves(hmm.inputs):
        check_shape("inputs", leaf, drives.shape + np.shape(leaf)[drives.ndim :], f"{axes}, ...")
    if isinstance(hmm.transition, AdditiveTransition):
        _check_additive(hmm.transition, hmm.inputs, _is_padding(hmm), drives, axes)
    else:
        _check_function(hmm, drives)


def _check_additive(
    transition: AdditiveTransition,
    inputs: PyTree,
    is_padding: Bool[np.ndarray, "C K"],
    drives: np.ndarray,
    input_axes: str,
) -> None:
    processes, width = is_padding.shape
    intercept, coupling, effect = transition
    rows = (processes, width, width)
    check_shape("intercept", intercept, rows, "process, from_state, to_state")
    _check_logs("intercept", intercept)
    _check_padding("intercept", intercept, ~is_padding[:, :, None] & is_padding[:, None, :])
    if coupling is not None:
        axes = "process, source, source_state, from_state, to_state"
        check_shape("coupling", coupling, (processes, processes, width, width, width), axes)
        _check_logs("coupling", coupling, allow_zero=False)
        if (values := concrete(coupling)) is not None:
            own = np.eye(processes, dtype=bool)[:, :, None, None, None] & (values != 0)
            if own.any():
                index = first_index(own)
                raise InputError(
                    f"{entry('coupling', index)} is {values[index]}, but a process is not its own "
                    "source. Set it to zero, and put the effect in the intercept."
                )
    if (effect is None) != (inputs is None):
        raise InputError(
            "An additive transition takes its effect and the HMM's inputs together. "
            "Pass both, or neither."
        )
    if effect is not None:
        check_shape("effect", effect, (len(effect), *rows), "input, process, from_state, to_state")
        check_shape("inputs", inputs, (*drives.shape, len(effect)), f"{input_axes}, input")
        _check_logs("effect", effect, allow_zero=False)
        _check_logs("inputs", inputs, allow_zero=False, is_read=drives[..., None])


def _check_function(hmm: CoupledHMM, drives: np.ndarray) -> None:
    """Check the function at the previous states, and at the rows of inputs in the mask `drives`."""
    if not callable(hmm.transition):
        raise InputError(
            f"transition is a {type(hmm.transition).__name__}. Pass an AdditiveTransition, or a "
            "function from the previous states to log-probabilities."
        )
    previous, rows = _arguments_to_try(num_states_of(hmm), hmm.inputs, drives)
    inputs = () if hmm.inputs is None else (jax.tree.map(lambda x: x[rows], hmm.inputs),)
    try:
        result = jax.vmap(with_jax_arrays(hmm.transition))(previous, *inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "The transition function uses NumPy or a Python `if` on its arguments, which JAX cannot "
            "trace. Use jax.numpy and jnp.where, and turn its tables into arrays with jnp.asarray."
        ) from error
    one = jax.ShapeDtypeStruct(np.shape(result)[1:], float)
    expected = np.shape(hmm.log_evidence)[-2:]
    check_shape("The transition function's result", one, expected, "process, state")
    if (logs := concrete(result)) is None or (hmm.inputs is not None and not drives.any()):
        return
    # A row of zeros belongs to a state that cannot be reached, or that ends the series.
    sums = np.exp(logs).sum(-1)
    if (wrong := ~(np.abs(sums - 1) < _TOLERANCE) & (logs != -np.inf).any(-1)).any():
        call, process = first_index(wrong)
        at = "" if hmm.inputs is None else f" and {entry('inputs', (x[call] for x in rows))}"
        raise InputError(
            f"For the previous states {previous[call].tolist()}{at}, the transition function's "
            f"probabilities for process {process} sum to {sums[call, process]:.6g}. Return logarithms "
            "of probabilities that sum to one, and put any other factor in log_evidence."
        )


def _arguments_to_try(
    num_states: tuple[int, ...], inputs: PyTree, drives: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return previous states [call, C], and the individual and step of each call's inputs.

    These are all the combinations if they are few enough, and else a fixed random sample.
    """
    has_rows = inputs is not None and drives.any()
    rows = np.argwhere(drives) if has_rows else np.zeros((1, drives.ndim), int)
    sizes, rng = (*num_states, len(rows)), np.random.default_rng(0)
    most_calls = max(_MOST_TERMS // sum(num_states) ** 2, 64)
    if math.prod(sizes) <= most_calls:
        calls = np.indices(sizes).reshape(len(sizes), -1).T
    else:
        calls = rng.integers(sizes, size=(most_calls, len(sizes)))
    return calls[:, :-1].astype(np.int32), tuple(rows[calls[:, -1]].T)
