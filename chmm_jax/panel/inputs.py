"""`Inputs`: the data that a public function was given. They are checked here, and nowhere after."""

import dataclasses
from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from chmm_jax.errors import InputError, check_shape, entry, first_index
from chmm_jax.model.data import Data
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import ABOVE, EXACT
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.arrays import Arrays, completed, roles_of_covariates
from chmm_jax.panel.containers import Contents, Index, as_id, unpack
from chmm_jax.panel.layout import symbol_type
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import any_result, check_suits, checked_timing


class Container(Protocol):
    """Anything that NumPy can turn into an array, such as a `Series` or a `DataArray`."""

    def __array__(self) -> np.ndarray: ...


ByIndividual = Container | Sequence[object] | Mapping[str, object] | Mapping[int, object]
Observations = Int[AnyArray, "N T D"] | ByIndividual | Panel | Data
Covariates = Mapping[str, Shaped[AnyArray, " N"] | Shaped[AnyArray, "N T"] | ByIndividual]
Labels = Int[AnyArray, " N"] | ByIndividual
Times = Float[AnyArray, "N T"] | Float[AnyArray, " T"] | ByIndividual
Ends = Shaped[AnyArray, " N"] | ByIndividual

COVARIATE_REMEDY = (
    "Name them in its formulas, or in membership_covariates, initial_covariates, "
    "transition_covariates, emission_covariates or ending_covariates."
)


class Inputs(NamedTuple):
    """Observations and what may come beside them, in any of the forms that `cj.prepare` describes.

    `covariates` and `labels` replace those of a `Panel`, which has its own times and ends.
    """

    observations: object
    covariates: Covariates | None = None
    labels: Labels | None = None
    times: Times | None = None
    end_time: Ends | None = None
    end_cause: Ends | None = None

    @property
    def covariate_names(self) -> list[str]:
        """The names of the covariates that came beside the observations."""
        if self.covariates is None:
            return []
        if not hasattr(self.covariates, "keys") and not hasattr(self.covariates, "columns"):
            raise InputError(
                f"covariates is a {type(self.covariates).__name__}. Pass them by name, as in "
                "covariates={'age': values}, or as the columns of a data frame."
            )
        return list(getattr(self.covariates, "columns", self.covariates))

    def arrays(self, model: BaseModel) -> Arrays:
        """Check the data against `model`, whose names must be resolved. Any of them may be traced."""
        check_model(model)
        if isinstance(self.observations, Panel):
            return self._arrays_of_panel(model, self.observations)
        check_suits(model, self.times, self.end_time, self.end_cause)
        observations, values, ids = _checked_observations(model, self.observations)
        index = Index(ids, len(observations), np.arange(observations.shape[1]))
        has_results = any_result(observations)
        timing = checked_timing(
            model, index, has_results, self.times, self.end_time, self.end_cause
        )
        labels = checked_labels(model, self.labels, index)
        arrays = Arrays(observations, values, timing.with_step_for_the_end(), labels, ids)
        return completed(model, arrays, self._aligned_covariates(model, index), timing)

    def _arrays_of_panel(self, model: BaseModel, panel: Panel) -> Arrays:
        if any(x is not None for x in (self.times, self.end_time, self.end_cause)):
            raise InputError(
                "A panel has its own times and ends. Name their columns in read_panel."
            )
        panel.check_suits(model)
        observations, _, _ = _checked_observations(
            model, panel.observations, panel.values, panel.uncertain
        )
        labels = panel.labels if self.labels is None else self.labels
        checked = dataclasses.replace(
            panel, observations=observations, labels=checked_labels(model, labels, panel.index)
        )
        return checked.arrays(model, self._aligned_covariates(model, panel.index))

    def _aligned_covariates(self, model: BaseModel, index: Index) -> dict[str, Contents]:
        given, used = self.covariates, roles_of_covariates(model)
        return {
            name: index.align(f"the covariate {name!r}", given[name])
            for name in self.covariate_names
            if given is not None and name in used
        }

    def panel(self, model: BaseModel) -> Panel:
        """Check the data against `model`, and return them as a panel. Plain arrays get numbers for names."""
        check_model(model)
        given = self.observations
        if isinstance(given, Panel):
            model = given.resolve_names(model)
        elif model.has_names and model.families:
            model.blocks  # noqa: B018  # This refuses a model whose families name channels of a panel.
        arrays = self.arrays(model)
        names = set(self.covariate_names)
        if unused := names - set(roles_of_covariates(model)):
            raise InputError(
                f"The model does not use the covariates {', '.join(sorted(unused))}. {COVARIATE_REMEDY}"
            )
        panel = given if isinstance(given, Panel) else Panel.numbered(model, arrays)
        if (recorded := panel.recorded) is not None:
            covariates = _without(recorded.covariates, names)
            recorded = dataclasses.replace(recorded, covariates=covariates)
        return dataclasses.replace(
            panel,
            observations=arrays.observations,
            covariates=panel.covariates | dict(arrays.covariates),
            labels=arrays.labels,
            orders=_without(panel.orders, names) | dict(arrays.categories),
            rising=_without(panel.rising, names),
            recorded=recorded,
        ).with_rises_of(model)

    def still_followed(self, model: BaseModel) -> "Inputs":
        """Follow everyone to the last result, if plain observations lack the ends that the model needs."""
        has_ends = self.end_time is not None or self.end_cause is not None
        if not model.causes or has_ends or isinstance(self.observations, Panel):
            return self
        count = len(unpack("observations", self.observations).values)
        return self._replace(end_time=np.full(count, np.nan), end_cause=np.zeros(count, int))


_Value = TypeVar("_Value")


def _without(by_name: dict[str, _Value], names: set[str]) -> dict[str, _Value]:
    return {name: value for name, value in by_name.items() if name not in names}


def checked_labels(
    model: BaseModel, labels: Labels | None, index: Index | None = None
) -> Int[np.ndarray, " N"] | None:
    """Return each individual's cluster, or −1 if it is not known. With no `index`, they go by position."""
    if labels is None:
        return None
    contents = index.align("labels", labels, may_lack=True) if index else unpack("labels", labels)
    values, missing = contents.values, contents.missing
    check_shape("labels", values, (index.size if index else len(values),), "individual")
    if missing is None:
        return namespace(values).asarray(values)
    if (wrong := ~missing & ~np.isin(values, np.arange(-1, model.num_clusters))).any():
        first = first_index(wrong)
        raise InputError(
            f"{entry('labels', first)} is {values[first]}. Pass a cluster from 0 to "
            f"{model.num_clusters - 1}, or -1 if it is not known."
        )
    clusters = np.full(len(values), -1, np.int32)
    clusters[~missing] = values[~missing]
    return clusters


def _checked_observations(
    model: BaseModel,
    given: object,
    values: Float[np.ndarray, "N T D"] | None = None,
    uncertain: Sequence[Sized] = (),
) -> tuple[Int[np.ndarray, "N T D"], Float[np.ndarray, "N T D"] | None, tuple[str, ...] | None]:
    """Return the symbols, the values of any measured channels, and the ids that came with them.

    A panel has its `values` apart. In plain observations they stand among the symbols.
    """
    if hasattr(given, "columns") or isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(
            f"data is a {type(given).__name__}. Read it with read_panel first, or pass an array "
            "(individual, step, channel)."
        )
    contents = unpack("observations", given)
    symbols = namespace(contents.values).asarray(contents.values)
    missing = contents.missing
    _check_shape_and_type(model, contents)
    if model.measured_channels and values is None:
        symbols, values = split_readings(model, symbols, missing)
    if missing is not None:
        if values is not None:
            _check_readings(model, values)
        symbols = _checked_symbols(model, symbols, missing, uncertain)
    return symbols, values, None if contents.keys is None else tuple(map(as_id, contents.keys))


def _check_shape_and_type(model: BaseModel, contents: Contents) -> None:
    shape = contents.values.shape
    dtype = contents.values.dtype
    channels = len(model.num_symbols)
    if len(shape) != 3 or shape[2] != channels:
        raise InputError(
            f"observations has shape {shape}. Pass an array (individual, step, channel) with "
            f"{channels} channels, as the model has."
        )
    if 0 in shape:
        lacking = "individuals" if shape[0] == 0 else "steps"
        raise InputError(f"observations has shape {shape}: no {lacking}. Pass at least one.")
    if model.measured_channels:
        if dtype.kind not in "iubf":
            raise InputError(
                f"observations has dtype {dtype}. Pass numbers, with NaN for missing. For limits "
                "such as '<0.5', use read_panel, or the argument censored of cj.prepare."
            )
        return
    # Floats are taken for symbols only where a gap explains why they are not integers.
    has_gaps = contents.missing is not None and contents.missing.any()
    if dtype.kind not in ("iubf" if has_gaps else "iub"):
        raise InputError(
            f"observations has dtype {dtype}. Pass integers, with -1 for missing, as "
            "in np.nan_to_num(observations, nan=-1).astype(int)."
        )


def split_readings(
    model: BaseModel, given: AnyArray, missing: np.ndarray | None
) -> tuple[Float[np.ndarray, "N T D"], Float[np.ndarray, "N T D"]]:
    """Split numbers [N, T, D] into symbols, and the values of the measured channels with NaN elsewhere.

    A measured channel's symbol is `EXACT`. `missing` is None if the numbers are traced.
    """
    numbers = given.astype(float)
    if missing is not None:
        numbers = np.where(missing, np.nan, numbers)
    xp = namespace(numbers)
    is_measured = np.array([family is not None for family in model.channel_families])[None, None]
    symbols = xp.where(xp.isnan(numbers), -1, xp.where(is_measured, EXACT, numbers))
    return symbols, xp.where(is_measured, numbers, np.nan)


def _check_readings(model: BaseModel, values: Float[np.ndarray, "N T D"]) -> None:
    for channel, family in enumerate(model.channel_families):

        def cite(wrong: np.ndarray, channel: int = channel) -> str:
            index = (*first_index(wrong), channel)
            return f"{entry('observations', index)} ({values[index]:g})"

        if family is not None:
            registry.check_values(family, values[..., channel], cite)


def _checked_symbols(
    model: BaseModel, symbols: np.ndarray, missing: np.ndarray, uncertain: Sequence[Sized]
) -> Int[np.ndarray, "N T D"]:
    if missing.any():
        symbols = np.where(missing, -1, symbols.astype(np.result_type(symbols, np.int8)))
    sizes = np.array([count or ABOVE + 1 for count in model.num_symbols])
    sizes += list(map(len, uncertain)) or 0
    wrong = (symbols < -1) | (symbols >= sizes)
    if symbols.dtype.kind == "f":
        wrong |= symbols != symbols.round()
    if wrong.any():
        index = first_index(wrong)
        raise InputError(
            f"{entry('observations', index)} is {symbols[index]}, but channel {index[2]} "
            f"has the symbols 0 to {model.num_symbols[index[2]] - 1}. Use -1 for missing, or "
            "raise num_symbols in the model."
        )
    return symbols.astype(symbol_type(model), copy=False)
