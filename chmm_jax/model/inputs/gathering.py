"""The one way in for observations, covariates and labels, whichever public function takes them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, ReadingWarning, check_shape, entry, first_index
from chmm_jax.model.covariates import check_covariate_shape
from chmm_jax.model.inputs import alignment
from chmm_jax.model.inputs import timing as in_time
from chmm_jax.model.inputs.containers import Contents, unpack
from chmm_jax.model.inputs.observations import AXES, check_levels, checked_observations
from chmm_jax.model.inputs.timing import UNTIMED, Timing
from chmm_jax.model.structure import ROLES, BaseModel, check_model

_MOST_ADDED_STEPS = 1000


class Arrays(NamedTuple):
    """Plain arrays with the individuals in one order. Their values are checked, unless they are traced.

    Attributes:
        observations: integers [N, T, D], −1 for missing. In a measured channel, the kind of reading.
        covariates: those that the model names and that were given, [N] or [N, T].
        labels: integers [N], −1 for unknown; or None.
        ids: the individuals' names, if the observations came with any.
        categories: the categories of each covariate that came as a categorical, in their order.
        warnings: what had to be guessed.
        values: [N, T, D], those of the measured channels and NaN elsewhere; or None.
        timing: the times and the ends. Steps may have been added for those.
    """

    observations: Any
    covariates: dict[str, Any]
    labels: Any
    ids: tuple[str, ...] | None
    categories: dict[str, list[str]]
    warnings: tuple[str, ...]
    values: Any = None
    timing: Timing = UNTIMED


def gather(
    model: BaseModel,
    observations: Any,
    covariates: Mapping[str, Any] | None,
    labels: Any,
    timing: Timing = UNTIMED,
) -> Arrays:
    """Check a panel or plain observations against `model`, and line the rest up with them.

    `covariates` and `labels` go before a panel's own.
    """
    check_model(model)
    given, ids, times = (
        {} if covariates is None else {k: covariates[k] for k in _names(covariates)},
        None,
        None,
    )
    values, is_from_panel = None, False
    if hasattr(observations, "channels") and hasattr(observations, "ids"):
        panel, observations, values = observations, observations.observations, observations.values
        check_levels(model, panel)
        given, ids, times = panel.covariates | given, panel.ids, panel.times
        if not panel.source and (ids[0], ids[-1]) == ("0", str(len(ids) - 1)):
            ids = None  # They only number the rows of an array.
        labels = panel.labels if labels is None else labels
        if timing.is_given:
            raise InputError(
                "A panel has its own times and ends. Name their columns in read_panel."
            )
        timing, is_from_panel = panel.timing, True
        times = None if model.continuous_time else times
    in_time.check_suits(model, timing)
    observations, values, keys = checked_observations(model, observations, values)
    ids, (count, steps, _) = ids or keys, observations.shape
    guesses: list[str] = []
    arrays, categories = {}, dict[str, list[str]]()

    def lined_up(name: str, container: Any, may_lack: bool) -> Contents:
        contents, guess = alignment.aligned(
            name, unpack(name, container, AXES), ids, count, may_lack
        )
        guesses.extend([guess] if guess else [])
        return alignment.in_time_order(contents, np.arange(steps) if times is None else times)

    if not is_from_panel:
        timing = _checked(model, timing, observations, lined_up, ids)
    needed, lengths = _steps_needed(model, timing, observations)
    roles: dict[str, list[str]] = {}
    for role in ROLES:
        for covariate in model.covariates(role):
            roles.setdefault(covariate.name, []).append(role)
    for name in filter(given.__contains__, roles):
        contents = lined_up(f"the covariate {name!r}", given[name], False)
        check_covariate_shape(name, contents.values, (count, steps))
        filled = _without_gaps(model, name, contents, roles[name], observations, lengths, ids)
        arrays[name] = _lengthened(filled, needed, mode="edge")
        categories |= {} if contents.categories is None else {name: contents.categories}
    if labels is not None:
        labels = checked_labels(model, lined_up("labels", labels, True), count)
    for guess in guesses:
        warnings.warn(guess, ReadingWarning, stacklevel=4)
    observations = _lengthened(observations, needed, constant_values=-1)
    values = None if values is None else _lengthened(values, needed, constant_values=np.nan)
    return Arrays(observations, arrays, labels, ids, categories, tuple(guesses), values, timing)


def _checked(
    model: BaseModel,
    timing: Timing,
    observations: Any,
    lined_up: Callable,
    ids: tuple[str, ...] | None,
) -> Timing:
    """Check the times and the ends that came beside plain observations."""
    if not timing.is_given:
        return timing
    has_results = (observations >= 0).any(2)
    if timing.times is not None:
        contents = unpack("times", timing.times, AXES)
        contents = lined_up("times", timing.times, False) if contents.values.ndim > 1 else contents
        timing = timing._replace(times=in_time.checked_times(contents, has_results, ids))
    if timing.end_time is None:
        return timing
    ends = {
        name: lined_up(name, getattr(timing, name), False) for name in ("end_time", "end_cause")
    }
    timing = in_time.checked_ends(model, timing._replace(**ends), has_results, ids)
    return in_time.with_step_for_the_end(timing) if model.continuous_time else timing


def _steps_needed(model: BaseModel, timing: Timing, observations: Any) -> tuple[int, Any]:
    """Return the number of steps that holds every end, and each series' own if there are ends."""
    steps = observations.shape[1]
    if timing.end_time is None:
        return steps, None
    lengths = in_time.last_steps(timing, series_lengths(observations)) + 1
    if model.continuous_time:
        return timing.times.shape[1], lengths
    if not isinstance(lengths, np.ndarray):
        return steps, lengths
    if lengths.max() > steps + _MOST_ADDED_STEPS:
        raise InputError(
            f"An end_time is {timing.end_time.max():g}, and the observations have {steps:,} steps. On a "
            "grid, pass times that count the steps from 0."
        )
    return max(steps, int(lengths.max())), lengths


def _lengthened(array: Any, steps: int, **padding: Any) -> Any:
    """Add steps to an array [N, T, ...]. One without an axis of steps stays."""
    if array.ndim < 2 or array.shape[1] == steps:
        return array
    widths = [(0, 0), (0, steps - array.shape[1])] + [(0, 0)] * (array.ndim - 2)
    return in_time.namespace(array).pad(array, widths, **padding)


def _names(covariates: Any) -> list[str]:
    names = getattr(covariates, "columns", covariates)
    if not hasattr(covariates, "keys") and names is covariates:
        raise InputError(
            f"covariates is a {type(covariates).__name__}. Pass them by name, as in "
            "covariates={'age': values}, or as the columns of a data frame."
        )
    return list(names)


def series_lengths(observations: Any) -> Any:
    """Return the number of steps [N] up to each individual's last observation."""
    xp: Any = np if isinstance(observations, np.ndarray) else jnp
    steps = np.arange(1, observations.shape[1] + 1, dtype=np.int32)[None]
    return xp.where((observations >= 0).any(2), steps, 0).max(1)


def steps_read(
    model: BaseModel, observations: np.ndarray, role: str, lengths: np.ndarray | None = None
) -> np.ndarray:
    """Mark [N, T] the steps at which the covariates of a role act. Ends can make the `lengths` longer."""
    steps = np.arange(observations.shape[1])[None]
    if role == "emission":
        return np.asarray((observations[..., model.measured_channels] >= 0).any(2))
    if role not in ("transition", "ending"):
        return steps < np.ones((len(observations), 1))
    return steps < (series_lengths(observations) if lengths is None else lengths)[:, None] - 1


def _without_gaps(
    model: BaseModel,
    name: str,
    contents: Contents,
    roles: list[str],
    observations: Any,
    lengths: Any,
    ids: tuple[str, ...] | None,
) -> Any:
    """Refuse a gap that the likelihood would read. Any other takes the value before it."""
    values, missing = contents.values, contents.missing
    if missing is None:
        return values
    if values.dtype.kind == "f":
        missing = missing | np.isinf(values)
    if not missing.any():
        return values
    gaps = missing.reshape(len(values), -1)
    steps = np.arange(gaps.shape[1])[None]
    is_traced = in_time.namespace(observations, lengths) is jnp
    is_read = np.broadcast_to(steps == 0, gaps.shape)
    if is_traced and {"transition", "emission", "ending"} & set(roles):
        if values.dtype.kind != "U":  # Which steps are read is not known, so a gap stays NaN.
            return np.where(missing, np.nan, values)
        is_read = is_read | (steps < gaps.shape[1] - ("emission" not in roles))
    elif gaps.shape[1] > 1:
        for role in roles:
            is_read = is_read | steps_read(model, observations, role, lengths)
    if (read := gaps & is_read).any():
        index = first_index(read)[: values.ndim]
        whose = "" if ids is None else f" (individual {ids[index[0]]})"
        raise InputError(
            f"The covariate {name!r} is missing at index {index}{whose}, and in "
            f"{read.sum()} places in all. Fill it in, or leave those individuals out."
        )
    return np.take_along_axis(values, np.maximum.accumulate(np.where(gaps, 0, steps), 1), 1)


def checked_labels(model: BaseModel, contents: Contents, count: int) -> Any:
    """Return the clusters [N] of `count` individuals, with −1 where they are not known."""
    values, missing = contents.values, contents.missing
    check_shape("labels", values, (count,), "individual")
    if missing is None:
        return values
    if (wrong := ~missing & ~np.isin(values, np.arange(-1, model.num_clusters))).any():
        index = first_index(wrong)
        raise InputError(
            f"{entry('labels', index)} is {values[index]}. Pass a cluster from 0 to "
            f"{model.num_clusters - 1}, or -1 if it is not known."
        )
    labels = np.full(count, -1, np.int32)
    labels[~missing] = values[~missing]
    return labels
