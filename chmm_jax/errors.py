"""The error that a user's mistake raises, and the checks that every layer shares."""

import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable)


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy.

    Example:
        >>> import chmm_jax as cj
        >>> try:
        ...     cj.Model(num_states=(2, 0))
        ... except cj.InputError as error:
        ...     print(error)
        num_states[1] is 0. Pass a whole number of at least 1.
    """


class ReadingWarning(UserWarning):
    """A stored fit is opened whose results a fault of an earlier release, or a guess of its reader, touched.

    The message says which, and is also in the fit's `panel.warnings`. It also says when an earlier release's
    unfinished run begins a new warm-up.

    Example:
        >>> import warnings, chmm_jax as cj
        >>> with warnings.catch_warnings():  # Refuse to open any such fit.
        ...     warnings.simplefilter("error", cj.ReadingWarning)
    """


def concrete(value: object) -> np.ndarray | None:
    """Return `value` as a NumPy array, or None while it is traced and has no values to check."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def is_traced(value: object) -> bool:
    """Say whether a traced array stands anywhere in a pytree, or in a mapping with any keys."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Mapping))
    return any(
        is_traced(list(x.values())) if isinstance(x, Mapping) else isinstance(x, jax.core.Tracer)
        for x in leaves
    )


def check_not_traced(name: str, value: object) -> None:
    """Refuse a traced value where the program depends on it."""
    if is_traced(value):
        raise InputError(
            f"{name} is traced, but its value must be known. Pass Python or NumPy values, and make them no "
            "argument of jit or vmap, or a static one."
        )


def never_traced(remedy: str) -> Callable[[Function], Function]:
    """Make a function that works on the host refuse to be traced, and name what can be."""

    def guard(function: Function) -> Function:
        @functools.wraps(function)
        def guarded(*arguments: object, **options: object) -> object:
            # Under `jit` or `scan` even a constant is traced. Placing one compiles nothing.
            if is_traced((arguments, options, jax.device_put(0))):
                raise InputError(
                    f"{function.__name__} cannot run under jit, vmap or grad, nor take traced data or "
                    f"priors. Call it outside them, or use {remedy}."
                )
            return function(*arguments, **options)

        return cast(Function, guarded)

    return guard


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def first_true(mask: np.ndarray) -> int | None:
    """Return the position of the first true entry of a vector, or None if it has none."""
    return int(np.argmax(mask)) if np.any(mask) else None


def entry(name: str, index: Iterable[int]) -> str:
    """Spell an entry of an array as a user would type it."""
    inside = ", ".join(map(str, index))
    return f"{name}[{inside}]" if inside else name


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    check_not_traced(name, value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} is {value!r}. Pass a whole number of at least {minimum}.")
    return int(value)


def check_probability(name: str, value: object) -> None:
    """Refuse the probability of an interval unless it lies between 0 and 1."""
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise InputError(f"{name} is {value!r}. Pass a number between 0 and 1, such as 0.9.")


def check_positive(name: str, value: object, scalar: bool = True) -> None:
    """Refuse anything but a finite number above zero, or unless `scalar` an array of them."""
    check_not_traced(name, value)
    try:
        array = np.asarray(value)
    except ValueError:  # Its rows differ in length.
        array = np.asarray(None)
    if (
        array.dtype.kind not in "iuf"
        or (scalar and array.ndim)
        or not np.all(np.isfinite(array) & (array > 0))
    ):
        arrays = "" if scalar else ", or an array of them"
        raise InputError(f"{name} is {value!r}. Pass a finite number above zero{arrays}.")


def check_shape(name: str, value: Any, shape: tuple[int, ...], axes: str) -> None:
    """Refuse an array whose shape is not `shape`; `axes` names the axes for the message."""
    if np.shape(value) != shape:
        raise InputError(
            f"{name} has shape {np.shape(value)}. Pass an array of shape {shape}: ({axes})."
        )


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} is {value!r}.{suggestion(value, choices)} Choose from: {', '.join(choices)}."
        )


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or nothing if none is near."""
    near = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def option(name: str) -> str:
    """Spell an option for Python and for the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(value: object, width: int = 60) -> str:
    """Quote a value from the table, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "…")


def listed(values: Sequence[object], most: int = 10) -> str:
    """Quote the first few values, and count the rest."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + rest


def check_keys(where: str, table: object, known: Iterable[str]) -> None:
    """Refuse a table of options that has a key other than the `known` ones."""
    known = list(known)
    if not isinstance(table, dict):
        raise InputError(f"{where} is {table!r}. Write a table with keys from: {', '.join(known)}.")
    for key in table:
        if key not in known:
            near = suggestion(key, known) or f" The keys are: {', '.join(known)}."
            raise InputError(f"{where} has no option {key!r}.{near}")
