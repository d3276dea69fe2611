"""Checks of a `CoupledHMM` and of a position. Shapes are always checked, values unless traced."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from chmm_jax.errors import InputError, check_shape, concrete, entry, first_index
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM, with_jax_arrays

_TOLERANCE = 1e-3
_MOST_TERMS = 2**20
"""A transition function is tried at so many arguments that their calls have about this many terms."""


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
    if isinstance(hmm.transition, AdditiveTransition):
        _check_additive(hmm.transition, hmm.inputs, shape, remaining > 1)
    else:
        _check_function(hmm, shape, remaining > 1)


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
    for leaf in jax.tree.leaves(hmm.inputs):
        check_shape("inputs", leaf, shape[:2] + np.shape(leaf)[2:], "individual, step, ...")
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
    padding = np.arange(width) >= np.array(hmm.num_states)[:, None]
    _check_padding("log_initial", hmm.log_initial, padding)
    if isinstance(hmm.transition, AdditiveTransition):
        intercept = hmm.transition.intercept
        if np.shape(intercept) == (processes, width, width):
            _check_padding("intercept", intercept, ~padding[:, :, None] & padding[:, None, :])


def _check_padding(name: str, logs: ArrayLike, padding: np.ndarray) -> None:
    if (values := concrete(logs)) is not None and (wrong := padding & (values > -np.inf)).any():
        raise InputError(
            f"{entry(name, first_index(wrong))} gives probability to a state that num_states "
            "calls padding. Set it to -inf."
        )


def _check_additive(
    transition: AdditiveTransition, inputs: PyTree, shape: tuple[int, ...], drives: np.ndarray
) -> None:
    processes, width = shape[2:]
    intercept, coupling, effect = transition
    rows = (processes, width, width)
    check_shape("intercept", intercept, rows, "process, from_state, to_state")
    _check_logs("intercept", intercept)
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
        check_shape("inputs", inputs, (*shape[:2], len(effect)), "individual, step, input")
        _check_logs("effect", effect, allow_zero=False)
        _check_logs("inputs", inputs, allow_zero=False, is_read=drives[:, :, None])


def _check_function(hmm: CoupledHMM, shape: tuple[int, ...], drives: np.ndarray) -> None:
    """Check the function at the previous states, and at the rows of inputs in the mask `drives`."""
    if not callable(hmm.transition):
        raise InputError(
            f"transition is a {type(hmm.transition).__name__}. Pass an AdditiveTransition, or a "
            "function from the previous states to log-probabilities."
        )
    previous, rows = _arguments_to_try(hmm.num_states or (shape[3],) * shape[2], hmm.inputs, drives)
    inputs = () if hmm.inputs is None else (jax.tree.map(lambda x: x[rows], hmm.inputs),)
    try:
        result = jax.vmap(with_jax_arrays(hmm.transition))(previous, *inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "The transition function uses NumPy or a Python `if` on its arguments, which JAX cannot "
            "trace. Use jax.numpy and jnp.where, and turn its tables into arrays with jnp.asarray."
        ) from error
    one = jax.ShapeDtypeStruct(np.shape(result)[1:], float)
    check_shape("The transition function's result", one, shape[2:], "process, state")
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
    rows = np.argwhere(drives) if inputs is not None and drives.any() else np.zeros((1, 2), int)
    sizes, rng = (*num_states, len(rows)), np.random.default_rng(0)
    most_calls = max(_MOST_TERMS // sum(num_states) ** 2, 64)
    if math.prod(sizes) <= most_calls:
        calls = np.indices(sizes).reshape(len(sizes), -1).T
    else:
        calls = rng.integers(sizes, size=(most_calls, len(sizes)))
    return calls[:, :-1].astype(np.int32), tuple(rows[calls[:, -1]].T)
