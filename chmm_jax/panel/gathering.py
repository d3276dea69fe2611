"""The one way in for observations, covariates and labels, whichever public function takes them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, check_shape, entry, first_index
from chmm_jax.model.covariates import check_covariate_shape
from chmm_jax.model.structure import ROLES, BaseModel, check_model
from chmm_jax.model.timeline import Timeline, namespace
from chmm_jax.panel import alignment
from chmm_jax.panel import timing as in_time
from chmm_jax.panel.containers import Contents, unpack
from chmm_jax.panel.observations import AXES, check_levels, checked_observations
from chmm_jax.panel.timing import UNTIMED, Timing

_MOST_ADDED_STEPS = 1000


class Arrays(NamedTuple):
    """Plain arrays with the individuals in one order. Their values are checked, unless they are traced.

    Attributes:
        observations: integers [N, T, D], −1 for missing. In a measured channel, the kind of reading.
        covariates: those that the model names and that were given, [N] or [N, T].
        labels: integers [N], −1 for unknown; or None.
        ids: the individuals' names, if the observations came with any.
        categories: the categories of each covariate that came as a categorical, in their order.
        values: [N, T, D], those of the measured channels and NaN elsewhere; or None.
        timing: the times and the ends. Steps may have been added for those.
        rising: for the covariates that rise with the clock, how much they do in one unit of its time.
    """

    observations: Any
    covariates: dict[str, Any]
    labels: Any
    ids: tuple[str, ...] | None
    categories: dict[str, list[str]]
    values: Any
    timing: Timing
    rising: dict[str, float]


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
    values, is_from_panel, rising = None, False, {}
    if hasattr(observations, "channels") and hasattr(observations, "ids"):
        panel, observations, values = observations, observations.observations, observations.values
        check_levels(model, panel)
        rising = {n: x * panel.model_time_unit for n, x in panel.rising.items() if n not in given}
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
    arrays, categories = {}, dict[str, list[str]]()

    def lined_up(name: str, container: Any, may_lack: bool) -> Contents:
        contents = alignment.aligned(name, unpack(name, container, AXES), ids, count, may_lack)
        return alignment.in_time_order(contents, np.arange(steps) if times is None else times)

    if not is_from_panel:
        timing = _checked(model, timing, observations, lined_up, ids)
    as_given = timing
    if model.continuous_time and model.causes and not is_from_panel:
        timing = in_time.with_step_for_the_end(timing)
    needed, lengths = _steps_needed(model, timing, observations)
    roles: dict[str, list[str]] = {}
    for role in ROLES:
        for covariate in model.covariates(role):
            roles.setdefault(covariate.name, []).append(role)
            rising |= {} if covariate.rises_by is None else {covariate.name: covariate.rises_by}
    rising = {name: rising[name] for name in roles if rising.get(name) and name in given}
    for name in filter(given.__contains__, roles):
        contents = lined_up(f"the covariate {name!r}", given[name], False)
        check_covariate_shape(name, contents.values, (count, steps))
        filled = _without_gaps(
            model, name, contents, roles[name], observations, lengths, timing.entry_time, ids
        )
        arrays[name] = _lengthened(filled, needed, mode="edge")
        if name in rising:
            arrays[name] = _risen(name, contents, rising[name], as_given, timing, needed)
        categories |= {} if contents.categories is None else {name: contents.categories}
    if labels is not None:
        labels = checked_labels(model, lined_up("labels", labels, True), count)
    observations = _lengthened(observations, needed, constant_values=-1)
    values = None if values is None else _lengthened(values, needed, constant_values=np.nan)
    return Arrays(observations, arrays, labels, ids, categories, values, timing, rising)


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
    return in_time.checked_ends(model, timing._replace(**ends), has_results, ids)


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
    return namespace(array).pad(array, widths, **padding)


def _risen(
    name: str, contents: Contents, rise: float, as_given: Timing, timing: Timing, steps: int
) -> Any:
    """Return a covariate that rises with the clock at every step, also at those added for the ends."""
    values, count = contents.values, len(contents.values)
    if values.dtype.kind not in "fiu":
        raise InputError(f"The covariate {name!r} rises with the clock, so pass numbers for it.")
    if timing.times is None:
        wanted = np.broadcast_to(np.arange(steps, dtype=float), (count, steps))
        times = wanted[:, : values.shape[-1] if values.ndim == 2 else steps]
        entry = np.zeros(count) if timing.entry_time is None else timing.entry_time
    elif isinstance(timing.times, np.ndarray):
        wanted, times = timing.times, as_given.times
        entry = np.fmin.reduce(times, axis=1)
    else:
        raise InputError(
            f"The covariate {name!r} rises with the clock, so the times decide the number of steps, and "
            "cannot be traced. Call cj.prepare outside the transformed function."
        )
    if contents.missing is not None and values.ndim == 2:
        times = np.where(contents.missing, np.nan, times)
    timeline = Timeline(times, entry, entry, np.zeros(count, int), {name: values}, {name: rise})
    return timeline.covariates_at(wanted)[name]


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
    model: BaseModel,
    observations: np.ndarray,
    role: str,
    lengths: np.ndarray | None,
    entry: np.ndarray | None,
) -> np.ndarray:
    """Mark [N, T] the steps at which the covariates of a role act. Ends can make the `lengths` longer."""
    steps = np.arange(observations.shape[1])[None]
    first = np.zeros((len(observations), 1)) if entry is None else entry[:, None]
    if role == "emission":
        return np.asarray((observations[..., model.measured_channels] >= 0).any(2))
    if role not in ("transition", "ending"):
        return steps == first
    lengths = series_lengths(observations) if lengths is None else lengths
    return (steps >= first) & (steps < lengths[:, None] - 1)


def _without_gaps(
    model: BaseModel,
    name: str,
    contents: Contents,
    roles: list[str],
    observations: Any,
    lengths: Any,
    entry: np.ndarray | None,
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
    is_traced = namespace(observations, lengths) is jnp
    first = 0 if entry is None or values.ndim == 1 else entry[:, None]
    is_read = np.broadcast_to(steps == first, gaps.shape)
    if is_traced and {"transition", "emission", "ending"} & set(roles):
        if values.dtype.kind != "U":  # Which steps are read is not known, so a gap stays NaN.
            return np.where(missing, np.nan, values)
        is_read = is_read | (steps < gaps.shape[1] - ("emission" not in roles))
    elif gaps.shape[1] > 1:
        for role in roles:
            is_read = is_read | steps_read(model, observations, role, lengths, entry)
    if (read := gaps & is_read).any():
        index = first_index(read)[: values.ndim]
        whose = "" if ids is None else f" (individual {ids[index[0]]})"
        raise InputError(
            f"The covariate {name!r} is missing at index {index}{whose}, and in "
            f"{read.sum()} places in all. Fill it in, or leave those individuals out."
        )
    sources = np.maximum.accumulate(np.where(gaps, 0, steps), 1)
    sources = np.where(gaps & (steps < first), first, sources)
    return np.take_along_axis(values, sources, 1)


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
