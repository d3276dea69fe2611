"""The one way in for observations, covariates and labels, whichever public function takes them."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, ReadingWarning, check_shape, entry, first_index
from chmm_jax.model.covariates import check_covariate_shape
from chmm_jax.model.families.base import ABOVE
from chmm_jax.model.inputs import alignment, readings
from chmm_jax.model.inputs.containers import Contents, unpack
from chmm_jax.model.structure import ROLES, BaseModel, check_model

_AXES = ("individual", "step", "channel")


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
    """

    observations: Any
    covariates: dict[str, Any]
    labels: Any
    ids: tuple[str, ...] | None
    categories: dict[str, list[str]]
    warnings: tuple[str, ...]
    values: Any = None


def gather(
    model: BaseModel, observations: Any, covariates: Mapping[str, Any] | None, labels: Any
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
    values = None
    if hasattr(observations, "channels") and hasattr(observations, "ids"):
        panel, observations, values = observations, observations.observations, observations.values
        check_levels(model, panel)
        given, ids, times = panel.covariates | given, panel.ids, panel.times
        if not panel.source and (ids[0], ids[-1]) == ("0", str(len(ids) - 1)):
            ids = None  # They only number the rows of an array.
        labels = panel.labels if labels is None else labels
    observations, values, keys = _observations(model, observations, values)
    ids, (count, steps, _) = ids or keys, observations.shape
    guesses: list[str] = []
    arrays, categories = {}, dict[str, list[str]]()

    def lined_up(name: str, container: Any, may_lack: bool) -> Contents:
        contents, guess = alignment.aligned(
            name, unpack(name, container, _AXES), ids, count, may_lack
        )
        guesses.extend([guess] if guess else [])
        return alignment.in_time_order(contents, np.arange(steps) if times is None else times)

    roles: dict[str, list[str]] = {}
    for role in ROLES:
        for covariate in model.covariates(role):
            roles.setdefault(covariate.name, []).append(role)
    for name in filter(given.__contains__, roles):
        contents = lined_up(f"the covariate {name!r}", given[name], False)
        check_covariate_shape(name, contents.values, (count, steps))
        arrays[name] = _without_gaps(model, name, contents, roles[name], observations, ids)
        categories |= {} if contents.categories is None else {name: contents.categories}
    if labels is not None:
        labels = checked_labels(model, lined_up("labels", labels, True), count)
    for guess in guesses:
        warnings.warn(guess, ReadingWarning, stacklevel=4)
    return Arrays(observations, arrays, labels, ids, categories, tuple(guesses), values)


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


def steps_read(model: BaseModel, observations: np.ndarray, role: str) -> np.ndarray:
    """Mark [N, T] the steps at which the covariates of a role act."""
    steps = np.arange(observations.shape[1])[None]
    if role == "emission":
        return np.asarray((observations[..., model.measured_channels] >= 0).any(2))
    return steps < (
        series_lengths(observations)[:, None] - 1
        if role == "transition"
        else np.ones((len(observations), 1))
    )


def check_levels(model: BaseModel, panel: Any) -> None:
    """Refuse a panel whose channels have other numbers of levels than the model's."""
    if len(panel.channels) == len(model.num_symbols):
        for name, read, own in zip(
            panel.channels, panel.channel_families, model.channel_families, strict=True
        ):
            if own and not read:
                raise InputError(
                    f"The model has the family {own.name} for {name!r}, which was read as categorical. "
                    "Name it in the families of read_panel too."
                )
            if read and not own:
                raise InputError(
                    f"The channel {name!r} was read as {read.name}, but the model has no family for it. "
                    "Use panel.resolve_names(model)."
                )
    if panel.num_symbols != model.num_symbols:
        raise InputError(
            f"The panel's channels {', '.join(panel.channels)} have {panel.num_symbols} levels, "
            f"but the model's num_symbols is {model.num_symbols}. "
            "Pass num_symbols=panel.num_symbols to the model."
        )


def _observations(
    model: BaseModel, given: Any, measured: Any
) -> tuple[Any, Any, tuple[str, ...] | None]:
    """Return integers [N, T, D] of the model's symbols, the measured values, and the ids that came with them.

    `measured` are a panel's values, beside which `given` holds the kinds of reading.
    """
    if hasattr(given, "columns") or isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(
            f"data is a {type(given).__name__}. Read it with read_panel first, or pass an array "
            "(individual, step, channel)."
        )
    values, missing, keys, *_ = unpack("observations", given, _AXES)
    shape, channels = values.shape, len(model.num_symbols)
    if len(shape) != 3 or shape[2] != channels:
        raise InputError(
            f"observations has shape {shape}. Pass an array (individual, step, channel) with "
            f"{channels} channels, as the model has."
        )
    if 0 in shape:
        lacking = "individuals" if shape[0] == 0 else "steps"
        raise InputError(f"observations has shape {shape}: no {lacking}. Pass at least one.")
    has_gaps, sizes = missing is not None and bool(missing.any()), np.array(model.num_symbols)
    if model.measured_channels:
        if values.dtype.kind not in "iubf":
            raise InputError(
                f"observations has dtype {values.dtype}. Pass numbers, with NaN for missing. For limits "
                "such as '<0.5', use read_panel, or the argument censored of cj.prepare."
            )
        if measured is None:
            values, measured = readings.split(model, values, missing)
        if missing is not None:
            readings.check(model, measured)
        has_gaps, sizes = True, np.where(sizes == 0, ABOVE + 1, sizes)
    # Floats are taken for symbols only where a gap explains why they are not integers.
    if values.dtype.kind not in ("iubf" if has_gaps else "iub"):
        raise InputError(
            f"observations has dtype {values.dtype}. Pass integers, with -1 for missing, as "
            "in np.nan_to_num(observations, nan=-1).astype(int)."
        )
    if missing is not None and has_gaps:
        values = np.where(missing, -1, values.astype(np.result_type(values, np.int8)))
    if missing is not None:
        wrong = (values < -1) | (values >= sizes)
        if values.dtype.kind == "f":
            wrong |= values != values.round()
        if wrong.any():
            index = first_index(wrong)
            raise InputError(
                f"{entry('observations', index)} is {values[index]}, but channel {index[2]} "
                f"has the symbols 0 to {model.num_symbols[index[2]] - 1}. Use -1 for missing, or "
                "raise num_symbols in the model."
            )
        values = values.astype(symbol_type(model), copy=False)
    return values, measured, None if keys is None else tuple(map(alignment.as_id, keys))


def symbol_type(model: BaseModel) -> type:
    """Return the integer type in which observations are kept."""
    return np.int8 if max(model.num_symbols) < 127 else np.int32


def _without_gaps(
    model: BaseModel,
    name: str,
    contents: Contents,
    roles: list[str],
    observations: Any,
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
    steps, is_traced = np.arange(gaps.shape[1])[None], not isinstance(observations, np.ndarray)
    is_read = np.broadcast_to(steps == 0, gaps.shape)
    if is_traced and {"transition", "emission"} & set(roles):
        if values.dtype.kind != "U":  # Which steps are read is not known, so a gap stays NaN.
            return np.where(missing, np.nan, values)
        is_read = is_read | (steps < gaps.shape[1] - ("emission" not in roles))
    elif gaps.shape[1] > 1:
        for role in roles:
            is_read = is_read | steps_read(model, observations, role)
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
