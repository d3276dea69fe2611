"""A panel: coded observations, with the names that the user knows them by."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypedDict, TypeVar

import numpy as np

from chmm_jax.errors import InputError, check_shape
from chmm_jax.model.constraints import Names
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import Family
from chmm_jax.model.names import with_numbers
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import Timeline, at_steps
from chmm_jax.panel.arrays import Arrays, completed, declared_rises, roles_of_covariates
from chmm_jax.panel.containers import Contents, Index, unpack
from chmm_jax.panel.layout import lay_out, symbol_type
from chmm_jax.panel.timing import (
    ROUNDING,
    Timing,
    check_suits,
    nearest_step,
    reporting_times,
    series_lengths,
)

AnyModel = TypeVar("AnyModel", bound=BaseModel)


class Source(TypedDict, total=False):
    """How a table was read, so that it or another like it can be read again. Plain arrays have no keys."""

    file: str
    options: dict[str, Any]  # the keywords of `read_panel` that were set, as JSON holds them
    layout: str
    # The clock.
    origin: str
    start: float  # the table's time at a common origin
    step: float
    unit: str  # "month", if dates count in calendar months
    dates: bool
    date_format: str
    visit_unit: str  # in which named visits were counted
    common_entry: bool
    # What a grid did to the visits between its steps.
    visits_merged: int
    gaps_distorted: float
    # The columns.
    decimal: str
    units: dict[str, str]
    unordered: list[int]  # the channels whose levels have no order
    categories: dict[str, list[str]]
    ordered: list[str]  # the covariates whose categories have a declared order
    filled: dict[str, int]  # how many cells of each covariate were filled in
    uncertain: list[
        dict[str, list[int]]
    ]  # for each channel, the symbols that each such result may be
    exact_times: list[int]  # the channels whose changes are exactly timed
    unread: list[str]
    unused_covariates: list[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """A table of individuals, visits and results, on a regular time grid or in continuous time.

    Attributes:
        observations: integers [individual, step, channel], −1 for missing. In a measured channel they are 0
            for a value, 1 for a limit that the value is at most, and 2 for one that it is at least. Uncertain
            results are numbered on from a channel's last level.
        ids: the name of each individual.
        channels: the name of each channel.
        levels: for each channel, the name of each symbol. The first is the baseline. A measured
            channel has none.
        times: [step], the time of each step in the table's units; for dates, days since step 0. In
            continuous time it is a regular grid that serves only to report courses and forecasts.
        notes: what reading did to the data, in plain words.
        source: the options that read the table, so that it can be read again.
        covariates: by name, arrays [individual] or [individual, step] of numbers or strings.
        processes: the name of each process, if the table has a row for each.
        channel_process: in that case, the process that each channel reads.
        labels: [individual], each one's known cluster or −1.
        warnings: only in a fit that an earlier release stored: what that release guessed or got wrong.
        orders: the categories of each covariate that was passed as a categorical, in their order.
        values: [individual, step, channel], those of the measured channels and NaN elsewhere; or None.
        families: each channel's `Family`, or None if it is categorical. Empty if all are.
        visit_times: in continuous time [individual, step], each step's own time, and NaN after the last; or
            None. The steps are the visits, after one at entry if they begin later, and before one at any
            `end_time`.
        causes: the names of the causes that end follow-up.
        end_time, end_cause: [individual], when follow-up ended, on the clock of `times`, and the
            number of its cause from 1, or 0 if it simply stopped. Both are None without causes.
        entry_time: [individual], when follow-up began, and with it the model; or None for the first step. On
            a grid, an individual's steps count from there, and each is listed at the nearest of `times`.
        rising: for the covariates that rise with the clock, such as age, how much they do in a unit of time.
        recorded: if visits fell between the steps of a grid, the same results at their own times; or None.
        case_weights: [individual], what each one's log-likelihood is multiplied by; or None.

    Example:
        >>> import pandas as pd, chmm_jax as cj
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "week": [0, 2, 0], "swab": ["no", "yes", "yes"]})
        >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"], step=2)
        >>> panel
        Panel(2 individuals, 2 steps, channels swab)
        >>> panel.ids, panel.num_symbols
        (('a', 'b'), (2,))
    """

    observations: np.ndarray
    ids: tuple[str, ...]
    channels: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    times: np.ndarray
    notes: tuple[str, ...] = ()
    source: Source = dataclasses.field(default_factory=Source)
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    processes: tuple[str, ...] | None = None
    channel_process: tuple[int, ...] | None = None
    labels: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    orders: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    values: np.ndarray | None = None
    families: tuple[Family | None, ...] = ()
    visit_times: np.ndarray | None = None
    causes: tuple[str, ...] = ()
    end_time: np.ndarray | None = None
    end_cause: np.ndarray | None = None
    entry_time: np.ndarray | None = None
    rising: dict[str, float] = dataclasses.field(default_factory=dict)
    recorded: "Panel | None" = None
    case_weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = (len(self.ids), self.num_steps, len(self.channels))
        check_shape("observations", self.observations, shape, "individual, step, channel")
        if self.families:
            check_shape("values", self.values, shape, "individual, step, channel")

    @classmethod
    def numbered(cls, model: BaseModel, arrays: Arrays) -> "Panel":
        """Return the panel of plain observations, with numbers for the names that they lack."""
        individuals, steps, channels = arrays.observations.shape
        times = arrays.timing.times
        return cls(
            arrays.observations,
            ids=arrays.ids or _numbered(individuals),
            channels=_numbered(channels),
            levels=tuple(map(_numbered, model.num_symbols)),
            times=np.arange(steps, dtype=float) if times is None else reporting_times(times),
            visit_times=times,
            causes=tuple(model.causes),
            end_time=arrays.timing.end_time,
            end_cause=arrays.timing.end_cause,
            values=arrays.values,
            families=model.channel_families if model.families else (),
        )

    @property
    def index(self) -> Index:
        """What the rows and columns of covariates and labels are matched to."""
        is_numbered = (self.ids[0], self.ids[-1]) == ("0", str(len(self.ids) - 1))
        times = np.arange(self.num_steps) if self.continuous_time else self.times
        return Index(None if is_numbered and not self.source else self.ids, len(self.ids), times)

    @property
    def continuous_time(self) -> bool:
        """Whether the visits keep their own times."""
        return self.visit_times is not None

    @property
    def num_steps(self) -> int:
        """The length of the axis `step`."""
        return len(self.times) if self.visit_times is None else self.visit_times.shape[1]

    @property
    def entries(self) -> np.ndarray:
        """[individual], the time at which follow-up began."""
        if self.entry_time is not None:
            return self.entry_time
        if self.visit_times is not None:
            return np.fmin.reduce(self.visit_times, axis=1)
        return np.full(len(self.ids), self.times[0])

    @property
    def enter_together(self) -> bool:
        """Whether everyone's follow-up began at the same time."""
        return bool(np.ptp(self.entries) <= ROUNDING * self.step)

    @property
    def entry_places(self) -> np.ndarray:
        """[individual], which of `times` is nearest to each entry."""
        return nearest_step((self.entries - self.times[0]) / self.step).astype(np.int32)

    @functools.cached_property
    def step_times(self) -> np.ndarray:
        """[individual, step], the time of every step. On a grid one of them is each individual's entry."""
        if self.visit_times is not None:
            return self.visit_times
        shifts = self.entries - self.times[self.entry_places]
        if (abs(shifts) > ROUNDING * self.step).any():
            return self.times + shifts[:, None]
        return np.broadcast_to(self.times, (len(self.ids), len(self.times)))

    @property
    def model_time_unit(self) -> float:
        """What a model counts as one unit of time: on a grid a step, and else one of the table's."""
        return 1.0 if self.continuous_time else self.step

    @property
    def timing(self) -> Timing:
        """The times and the ends as a model takes them."""
        end = self.end_time
        if self.continuous_time:
            return Timing(np.maximum(self.step_times, self.entries[:, None]), end, self.end_cause)
        if end is not None:
            steps = self.entry_places + (end - self.entries) / self.step
            end = np.minimum(steps, self.num_steps - 1)
        return Timing(None, end, self.end_cause, self.entry_places)

    @functools.cached_property
    def timeline(self) -> Timeline:
        """Each individual's entry, rows, covariates and end, in the table's units."""
        end, cause = self.end_time, self.end_cause
        if end is None or cause is None:
            times = np.fmax.accumulate(self.step_times, axis=1)
            end = at_steps(times, np.maximum(self.lengths - 1, 0)[:, None])[:, 0]
            end, cause = np.fmax(end, self.entries), np.zeros(len(end), np.int32)
        elif not self.continuous_time:
            timing = self.timing
            added_steps = np.round(timing.at_risk_until(self.lengths - 1) - timing.end_time)
            end = end + self.step * added_steps
        return Timeline(self.step_times, self.entries, end, cause, self.covariates, self.rising)

    @property
    def lengths(self) -> np.ndarray:
        """[individual], the number of steps up to the end of follow-up, or else to the last result."""
        return self.timing.lengths(series_lengths(self.observations))

    def has_entered(self) -> np.ndarray:
        """Mark [individual, step] the steps that exist, from entry on."""
        if self.continuous_time:
            return self.step_times >= self.entries[:, None]
        return np.arange(self.num_steps) >= self.entry_places[:, None]

    def followed(self) -> np.ndarray:
        """Mark [individual, step] the steps from entry to any end of follow-up, but not one at a cause."""
        exists = self.has_entered()
        steps = np.arange(self.num_steps)
        if self.end_time is None or self.end_cause is None:
            return exists
        # In continuous time, an end on the day of a visit would list that day twice.
        exists &= ~(np.diff(self.step_times, prepend=-np.inf) == 0)
        is_before_end = self.step_times <= self.end_time[:, None] + ROUNDING * self.step
        exists &= is_before_end | (steps < series_lengths(self.observations)[:, None])
        return exists & (steps < (self.lengths - (self.end_cause > 0))[:, None])

    @property
    def channel_families(self) -> tuple[Family | None, ...]:
        """Each channel's family, or None if it is categorical."""
        return self.families or (None,) * len(self.channels)

    @property
    def unordered_channels(self) -> tuple[int, ...]:
        """The channels whose levels have no known order, so that the first is no baseline."""
        return tuple(self.source.get("unordered", ()))

    @property
    def exact_channels(self) -> tuple[int, ...]:
        """The channels whose changes are exactly timed."""
        return tuple(self.source.get("exact_times", ())) if self.continuous_time else ()

    @property
    def uncertain(self) -> list[dict[str, list[int]]]:
        """For each channel, its uncertain results with the symbols that each may be."""
        return self.source.get("uncertain") or [{} for _ in self.channels]

    @property
    def weights(self) -> np.ndarray:
        """[individual], the case weights, or else ones."""
        return np.ones(len(self.ids)) if self.case_weights is None else self.case_weights

    @property
    def has_survey_weights(self) -> bool:
        """Whether the weights are of a sample's design, and not counts of like individuals."""
        return "survey_weights" in self.source.get("options", {})

    def results_of(self, channel: int) -> tuple[str, ...]:
        """Name each number in a categorical channel: its levels, and then any uncertain results."""
        return *self.levels[channel], *self.uncertain[channel]

    def result_counts(self, channel: int) -> dict[str, int]:
        """Count each of those."""
        symbols, names = self.observations[..., channel], self.results_of(channel)
        return dict(
            zip(
                names,
                np.bincount(symbols[symbols >= 0], minlength=len(names)).tolist(),
                strict=True,
            )
        )

    def readings_of(self, channel: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a measured channel that are not missing, and their kinds."""
        assert self.values is not None
        is_seen = self.observations[..., channel] >= 0
        return self.values[..., channel][is_seen], self.observations[..., channel][is_seen]

    @property
    def num_symbols(self) -> tuple[int, ...]:
        """The number of levels of each channel; 0 for a measured one."""
        return tuple(map(len, self.levels))

    @property
    def step(self) -> float:
        """The time from one step to the next."""
        spacing = self.times[1] - self.times[0] if len(self.times) > 1 else 1
        return float(self.source.get("step") or spacing)

    @property
    def time_label(self) -> str:
        """What the times are counted in: a unit, or else the name of their column."""
        if self.source.get("dates"):
            return "days"
        unit = self.source.get("visit_unit") or self.source.get("options", {}).get("time")
        return str(unit or ("time" if self.source else "step"))

    def is_clock(self, name: str) -> bool:
        """Say whether a covariate is the time itself."""
        return name.casefold() == str(self.source.get("options", {}).get("time")).casefold()

    def categories(self, name: str) -> list[str]:
        """Return the categories that a covariate shows, in their declared order or else sorted."""
        shown = np.unique(self.covariates[name].astype(str)).tolist()
        declared = self.source["categories"][name] if name in self.source.get("ordered", ()) else []
        declared = self.orders.get(name, declared)
        return [x for x in declared if x in shown] if set(shown) <= set(declared) else shown

    def arrays(self, model: BaseModel, given: Mapping[str, Contents] | None = None) -> Arrays:
        """Return the arrays that `model` reads. `given` covariates replace the panel's own."""
        given, timing = given or {}, self.timing
        own = (self.covariates.keys() & roles_of_covariates(model)) - given.keys()
        arrays = Arrays(
            self.observations.astype(symbol_type(model), copy=False),
            self.values,
            timing,
            self.labels,
            self.index.ids,
            rising={x: self.rising[x] * self.model_time_unit for x in own & self.rising.keys()},
            case_weights=self.case_weights,
            uncertain=[list(own.values()) for own in self.uncertain],
            exact_channels=self.exact_channels,
        )
        covariates = {name: _contents(name, self.covariates[name]) for name in own}
        return completed(model, arrays, covariates | dict(given), timing)

    def data(self, model: BaseModel) -> Data:
        """Lay the panel out for the samplers. Its values must be checked already, as `Inputs` does."""
        self.check_suits(model)
        return lay_out(model, self.arrays(model))

    def check_suits(self, model: BaseModel) -> None:
        """Refuse a model with other channels, other causes or another kind of time."""
        self._check_channels(model)
        if self.causes and model.causes and tuple(self.causes) != model.causes:
            raise InputError(
                f"The panel's causes are {', '.join(self.causes)}, but the model's are "
                f"{', '.join(model.causes)}. Leave the model's out, or read the table with like=fit.panel."
            )
        check_suits(model, self.visit_times, self.end_time, self.end_cause)

    def _check_channels(self, model: BaseModel) -> None:
        if len(self.channels) == len(model.num_symbols):
            for name, read, own in zip(
                self.channels, self.channel_families, model.channel_families, strict=True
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
        if self.num_symbols != model.num_symbols:
            raise InputError(
                f"The panel's channels {', '.join(self.channels)} have {self.num_symbols} levels, "
                f"but the model's num_symbols is {model.num_symbols}. "
                "Pass num_symbols=panel.num_symbols to the model."
            )

    def with_steps(self, count: int) -> "Panel":
        """Return the panel on a shorter or a longer grid, whose new steps have no results."""
        columns = np.minimum(np.arange(count), len(self.times) - 1)
        elapsed = self.step * (np.arange(count) - columns)
        observations = np.where(elapsed[:, None] > 0, -1, self.observations[:, columns])
        measured = (
            None
            if self.values is None
            else np.where(observations < 0, np.nan, self.values[:, columns])
        )
        return dataclasses.replace(
            self,
            observations=observations,
            times=self.times[columns] + elapsed,
            covariates=self.timeline.covariates_at(self.step_times[:, columns] + elapsed),
            values=measured,
        )

    def with_rises_of(self, model: BaseModel) -> "Panel":
        """Return the panel in which the covariates rise as the model says, where it does."""
        declared = declared_rises(model)
        rising = self.rising | {name: x / self.model_time_unit for name, x in declared.items()}
        rising = {name: rise for name, rise in rising.items() if rise and name in self.covariates}
        return dataclasses.replace(self, rising=rising)

    def extrapolated(self) -> np.ndarray:
        """Mark [individual, step] the steps before an individual's first result and after the last."""
        seen = self.observations.max(2) >= 0
        has_begun = np.logical_or.accumulate(seen, axis=1)
        return ~(has_begun & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1])

    def process_names(self, model: BaseModel) -> tuple[str, ...]:
        """Name each process as the table does, or else after the channels that read it."""
        count = len(model.num_states)
        if self.processes is not None and len(self.processes) == count:
            return self.processes
        if self.channels == _numbered(len(self.channels)):
            return _numbered(count)
        return tuple(
            "+".join(self.channels[d] for d in model.channels_of(c)) or f"process {c}"
            for c in range(count)
        )

    def state_names(self, model: BaseModel) -> list[tuple[str, ...]]:
        """Name each process's states after the levels of its channels, where those agree with them."""
        names = []
        for process, count in enumerate(model.num_states):
            levels = {self.levels[channel] for channel in model.channels_of(process)} - {()}
            names.append(levels.pop() if [len(x) for x in levels] == [count] else _numbered(count))
        return names

    def resolve_names(self, model: AnyModel) -> AnyModel:
        """Return `model` with numbers for its names, and the panel's families, causes and kind of time.

        `cj.fit` does this itself. The kernels and `cj.log_likelihood` need it done first.

        Example:
            >>> import pandas as pd, chmm_jax as cj
            >>> table = pd.DataFrame({"id": ["a", "a"], "week": [0, 1], "swab": ["no", "yes"]})
            >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"])
            >>> panel.resolve_names(cj.Model((2,), absorbing_states=[("swab", "yes")])).absorbing_states
            ((0, 1),)
        """
        adds = self.families or self.causes or self.continuous_time or self.unordered_channels
        if not (model.has_names or adds):
            return model
        if len(self.channels) != len(model.num_symbols):
            self._check_channels(model)
        names = Names(
            self.process_names(model),
            self.state_names(model),
            self.channels,
            self.levels,
            self.channel_families,
            self.causes,
            self.continuous_time,
            self.unordered_channels,
            self.exact_channels,
        )
        return with_numbers(model, names)

    def __repr__(self) -> str:
        size = f"{len(self.ids):,} individuals, {self.num_steps:,} steps"
        return f"Panel({size}, channels {', '.join(self.channels)})"


def _contents(name: str, values: np.ndarray) -> Contents:
    """Open a panel's own covariate. Its text was read already, so "None" is a category like any other."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        return Contents(values, (values == "") | (values == "nan"))
    return unpack(f"the covariate {name!r}", values)


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
