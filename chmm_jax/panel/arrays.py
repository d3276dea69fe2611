"""`Arrays`: checked data with individuals first, in which every covariate has a value wherever it acts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import InputError, first_index
from chmm_jax.model.covariates import check_covariate_shape
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import Timeline
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.containers import Contents
from chmm_jax.panel.timing import Timing, any_result, series_lengths

AT_ENTRY, OVER_MOVES = ("membership", "initial"), ("transition", "ending")
"""The roles whose covariates act once, at entry, and those whose covariates act on every move."""
AT_RESULTS = ("emission", "accuracy")


class Arrays(NamedTuple):
    """Plain arrays with the individuals in one order. Their values are checked, unless they are traced.

    Attributes:
        observations: −1 for missing. In a measured channel, the kind of reading.
        values: those of the measured channels and NaN elsewhere; or None.
        timing: the times and the ends.
        labels: each individual's known cluster or −1; or None.
        ids: the individuals' names, if the observations came with any.
        covariates: those that the model names and that were given, [N] or [N, T].
        rising: for the covariates that rise with the clock, how much they do in one unit of its time.
        categories: the categories of each covariate that came as a categorical, in their order.
        uncertain: for each channel, the symbols that each of its uncertain results may be. Those are
            numbered on from its last symbol.
        exact_channels: those whose changes are exactly timed.
    """

    observations: Int[np.ndarray, "N T D"]
    values: Float[np.ndarray, "N T D"] | None
    timing: Timing
    labels: Int[np.ndarray, " N"] | None = None
    ids: tuple[str, ...] | None = None
    covariates: Mapping[str, np.ndarray] = {}
    rising: Mapping[str, float] = {}
    categories: Mapping[str, list[str]] = {}
    case_weights: Float[np.ndarray, " N"] | None = None
    uncertain: Sequence[Sequence[Sequence[int]]] = ()
    exact_channels: Sequence[int] = ()

    @property
    def lengths(self) -> Int[np.ndarray, " N"]:
        """The number of steps up to each end of follow-up, or else up to the last result."""
        return self.timing.lengths(series_lengths(self.observations))

    def steps_read(self, model: BaseModel, role: str) -> Bool[np.ndarray, "N T"]:
        """Mark the steps at which the covariates of a role act."""
        if role in AT_RESULTS:
            channels = {d for column in model.predictor(role).columns for d in column.channels}
            return any_result(self.observations[..., sorted(channels) or model.measured_channels])
        steps, entry = np.arange(self.observations.shape[1])[None], self.entry_steps[:, None]
        if role in AT_ENTRY:
            return steps == entry
        return (steps >= entry) & (steps < self.lengths[:, None] - 1)

    @property
    def entry_steps(self) -> Int[np.ndarray, " N"]:
        entry = self.timing.entry_time
        return np.zeros(len(self.observations), int) if entry is None else entry


def roles_of_covariates(model: BaseModel) -> dict[str, list[str]]:
    """Return the name of each of the model's covariates, with what it acts on."""
    roles: dict[str, list[str]] = {}
    for role in ROLES:
        for covariate in model.covariates(role):
            roles.setdefault(covariate.name, []).append(role)
    for family in filter(None, model.channel_families):
        if family.size_column:
            roles.setdefault(family.size_column, []).append("emission")
    for group in model.random_effects.groups if model.random_effects else ():
        roles.setdefault(group.name, []).append("membership")  # It too is read at entry.
    return roles


def declared_rises(model: BaseModel) -> dict[str, float]:
    """Return the `rises_by` of those of the model's covariates that have one."""
    covariates = (covariate for role in ROLES for covariate in model.covariates(role))
    return {c.name: c.rises_by for c in covariates if c.rises_by is not None}


def completed(
    model: BaseModel, arrays: Arrays, covariates: Mapping[str, Contents], given: Timing
) -> Arrays:
    """Add the model's covariates to `arrays`, and any steps that the ends need.

    `given` is the timing of the steps at which the covariates were given.
    """
    shape = arrays.observations.shape[:2]
    num_steps = arrays.timing.num_steps(shape[1], arrays.lengths)
    roles = {name: own for name, own in roles_of_covariates(model).items() if name in covariates}
    rises = dict(arrays.rising) | declared_rises(model)
    rising = {name: rises[name] for name in roles if rises.get(name)}
    filled = {}
    for name in roles:
        check_covariate_shape(name, covariates[name].values, shape)
        values = _without_gaps(model, arrays, name, covariates[name], roles[name])
        if name in rising:
            filled[name] = _risen(name, covariates[name], rising[name], arrays, given, num_steps)
        else:
            filled[name] = _padded(values, num_steps)
    return arrays._replace(
        observations=_padded(arrays.observations, num_steps, -1),
        values=None if arrays.values is None else _padded(arrays.values, num_steps, np.nan),
        covariates=filled,
        rising=rising,
        categories={name: x for name in roles if (x := covariates[name].categories) is not None},
    )


def _padded(array: AnyArray, num_steps: int, blank: float | None = None) -> np.ndarray:
    """Add steps to an array [N, T, ...], which hold `blank` or else the last value. One of [N] stays."""
    xp = namespace(array)
    if array.ndim < 2 or array.shape[1] == num_steps:
        return xp.asarray(array)
    widths = [(0, 0), (0, num_steps - array.shape[1])] + [(0, 0)] * (array.ndim - 2)
    if blank is None:
        return xp.pad(array, widths, mode="edge")
    return xp.pad(array, widths, constant_values=blank)


def _risen(
    name: str, contents: Contents, rise: float, arrays: Arrays, given: Timing, num_steps: int
) -> Float[np.ndarray, "N T"]:
    """Return a covariate that rises with the clock at every step, also at those added for the ends."""
    values, count = contents.values, len(contents.values)
    if values.dtype.kind not in "fiu":
        raise InputError(f"The covariate {name!r} rises with the clock, so pass numbers for it.")
    if given.times is None:
        wanted = np.broadcast_to(np.arange(num_steps, dtype=float), (count, num_steps))
        times = wanted[:, : values.shape[-1] if values.ndim == 2 else num_steps]
        entry = arrays.entry_steps
    elif isinstance(arrays.timing.times, np.ndarray):
        wanted, times = arrays.timing.times, given.times
        entry = np.fmin.reduce(times, axis=1)
    else:
        raise InputError(
            f"The covariate {name!r} rises with the clock, so the times decide the number of steps, and "
            "cannot be traced. Call cj.prepare outside the transformed function."
        )
    if contents.missing is not None and values.ndim == 2:
        times = np.where(contents.missing, np.nan, times)
    covariates = {name: namespace(values).asarray(values)}
    timeline = Timeline(times, entry, entry, np.zeros(count, int), covariates, {name: rise})
    return timeline.covariates_at(wanted)[name]


def _without_gaps(
    model: BaseModel, arrays: Arrays, name: str, contents: Contents, roles: Sequence[str]
) -> AnyArray:
    """Refuse a gap that the likelihood would read. Any other takes the value before it."""
    if contents.missing is None:
        return contents.values
    values = np.asarray(contents.values)
    missing = contents.missing
    if values.dtype.kind == "f":
        missing = missing | np.isinf(values)
    if not missing.any():
        return values
    gaps = missing.reshape(len(values), -1)
    steps = np.arange(gaps.shape[1])[None]
    entry = 0 if values.ndim == 1 else arrays.entry_steps[:, None]
    is_read = np.broadcast_to(steps == entry, gaps.shape)
    is_traced = namespace(arrays.observations, arrays.lengths) is not np
    if is_traced and set(roles) - set(AT_ENTRY):
        if values.dtype.kind != "U":  # Which steps are read is not known, so a gap stays NaN.
            return np.where(missing, np.nan, values)
        is_read = is_read | (steps < gaps.shape[1] - set(roles).isdisjoint(AT_RESULTS))
    elif gaps.shape[1] > 1:
        for role in roles:
            is_read = is_read | arrays.steps_read(model, role)
    if (read := gaps & is_read).any():
        index = first_index(read)[: values.ndim]
        whose = "" if arrays.ids is None else f" (individual {arrays.ids[index[0]]})"
        raise InputError(
            f"The covariate {name!r} is missing at index {index}{whose}, and in "
            f"{read.sum()} places in all. Fill it in, or leave those individuals out."
        )
    sources = np.maximum.accumulate(np.where(gaps, 0, steps), 1)
    return np.take_along_axis(values, np.where(gaps & (steps < entry), entry, sources), 1)
