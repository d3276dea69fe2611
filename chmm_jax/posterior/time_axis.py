"""What results compute differently on a grid and in continuous time. `of` gives a panel's `TimeAxis`."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from chmm_jax.errors import InputError
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING, nearest_step, series_lengths
from chmm_jax.runtime import machine

_STEPS_A_BLOCK = 8
"""In continuous time, the number of reporting times and of simulated visits depends on the data's values. It
is rounded up to whole blocks, so that studies of one design share their compiled programs."""


class Extension(NamedTuple):
    """A panel with more steps, which have no results.

    Attributes:
        own: the index that takes the original steps from an array [N, step, ...].
        states, risks: the steps at which to read each for the times that were asked for.
    """

    panel: Panel
    own: tuple[slice | np.ndarray, ...]
    states: Int[np.ndarray, "N new"]
    risks: Int[np.ndarray, "N new"]


class Visits(NamedTuple):
    """One individual's visits: their times since its entry, and the channels that are due at each."""

    times: Float[np.ndarray, " visit"]
    is_due: Bool[np.ndarray, "visit D"]

    def where(self, is_kept: np.ndarray) -> "Visits":
        return Visits(self.times[is_kept], self.is_due[is_kept])

    def then(self, later: "Visits") -> "Visits":
        return Visits(np.append(self.times, later.times), np.vstack([self.is_due, later.is_due]))


@dataclasses.dataclass(frozen=True)
class TimeAxis(abc.ABC):
    """A panel's kind of time. The predictive check simulates at most `most_simulated` of its individuals."""

    panel: Panel
    most_simulated: ClassVar[int]

    @abc.abstractmethod
    def checked_times(self, at: ArrayLike) -> Float[np.ndarray, " at"]:
        """Check the times at which the user wants predictions."""

    @abc.abstractmethod
    def extended(self, times: Float[np.ndarray, "N new"]) -> Extension:
        """Add steps at these times. On a grid they must be one step apart, from the end of follow-up."""

    @abc.abstractmethod
    def with_horizon(self, horizon: float) -> tuple[Panel, Int[np.ndarray, " N"]]:
        """Return the panel with a step one horizon after each individual's last, and that step."""

    @abc.abstractmethod
    def with_reporting_times(self, count: int) -> Panel:
        """Return the same individuals and covariates with so many reporting times. Results may be lost."""

    @abc.abstractmethod
    def padded(self) -> Panel:
        """Return the panel with any further reporting times that let it share a compiled program."""

    @abc.abstractmethod
    def integral(self, values: Float[np.ndarray, "time ..."]) -> Float[np.ndarray, "..."]:
        """Integrate values at the reporting times, from the first of those to the last."""

    @abc.abstractmethod
    def on_model_clock(self, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the entries, these ends and the reporting times, with the ties that the model sees."""

    @abc.abstractmethod
    def recorded(self, elapsed: np.ndarray) -> np.ndarray:
        """Return how long after a step an ending is listed that came after `elapsed` units of model time."""

    @abc.abstractmethod
    def closing_times(self) -> Float[np.ndarray, " #N"]:
        """Return the last time at which each individual could have had a visit."""

    @abc.abstractmethod
    def continued(self, own: Visits, donor: Visits, ended: float, until: float) -> Visits:
        """Add a donor's visits to those of an individual who `ended`, and is to be followed `until` later."""

    @abc.abstractmethod
    def laid_out(self, visits: list[Visits]) -> tuple[np.ndarray, Bool[np.ndarray, "N T D"]]:
        """Return the times [N, T] of steps that hold everyone's visits, and the results that are due."""


class Grid(TimeAxis):
    most_simulated = 20_000

    def checked_times(self, at: ArrayLike) -> np.ndarray:
        raise InputError(
            "Only a fit in continuous time predicts at any time. On a grid every step is predicted: leave "
            "out at= (--at), and pass horizon= (--horizon) for later steps."
        )

    def extended(self, times: np.ndarray) -> Extension:
        panel, horizon = self.panel, times.shape[1]
        later = np.arange(1, horizon + 1)
        states = risks = np.maximum(panel.lengths - 1, panel.entry_places)[:, None] + later
        if (end := panel.timing.end_time) is not None:
            # An end between two steps is followed by the later of them.
            last = np.maximum(nearest_step(end), series_lengths(panel.observations) - 1)
            states = last.astype(int)[:, None] + later
        longer = panel.with_steps(panel.num_steps + horizon)
        return Extension(longer, np.s_[:, : panel.num_steps], states, risks)

    def with_horizon(self, horizon: float) -> tuple[Panel, np.ndarray]:
        panel = self.panel
        steps = round(horizon / panel.step)
        if not np.isclose(horizon / panel.step, steps, rtol=0.01, atol=0):
            raise InputError(
                f"horizon is {horizon:g}, and the fit's grid has steps of {panel.step:g}. Pass a whole "
                f"number of those, such as {max(steps, 1) * panel.step:g}."
            )
        size = 64 * len(panel.ids) * (panel.num_steps + steps) * len(panel.channels)
        machine.check_room(size, f"A horizon of {steps:,} steps", "Pass a smaller one.")
        return panel.with_steps(panel.num_steps + steps), panel.lengths - 1 + steps

    def with_reporting_times(self, count: int) -> Panel:
        return retiming.regular(self.panel, count)

    def padded(self) -> Panel:
        return self.panel

    def integral(self, values: np.ndarray) -> np.ndarray:
        """A step counts for the value at its start."""
        return self.panel.step * values[:-1].sum(0)

    def on_model_clock(self, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        panel = self.panel
        steps = np.round((end - panel.entries) / panel.step / ROUNDING) / round(1 / ROUNDING)
        return panel.entry_places, panel.entry_places + steps, np.arange(len(panel.times))

    def recorded(self, elapsed: np.ndarray) -> np.ndarray:
        """As in `cj.simulate`, an ending is listed at the next step."""
        return np.ceil(elapsed)

    def closing_times(self) -> np.ndarray:
        return self.panel.step_times[:, -1]

    def continued(self, own: Visits, donor: Visits, ended: float, until: float) -> Visits:
        """A visit at the step of an ending is one that the ending prevented."""
        return own.then(donor.where(donor.times > ended - ROUNDING * self.panel.step))

    def laid_out(self, visits: list[Visits]) -> tuple[np.ndarray, np.ndarray]:
        panel = self.panel
        is_due = np.zeros(panel.observations.shape, bool)
        for row, first, own in zip(is_due, panel.entry_places, visits, strict=True):
            np.logical_or.at(row, first + np.round(own.times / panel.step).astype(int), own.is_due)
        return panel.step_times, is_due


class Continuous(TimeAxis):
    most_simulated = 3000

    def checked_times(self, at: ArrayLike) -> np.ndarray:
        times, first = np.atleast_1d(at), self.panel.times[0]
        are_numbers = times.ndim == 1 and times.dtype.kind in "iuf"
        if not (are_numbers and (np.isfinite(times) & (times >= first)).all()):
            raise InputError(f"at is {at!r}. Pass a list of times from {first:g} on.")
        return times.astype(float)

    def extended(self, times: np.ndarray) -> Extension:
        longer, own, new = retiming.with_times(self.panel, times)
        return Extension(longer, (np.arange(len(own))[:, None], own), new, new)

    def with_horizon(self, horizon: float) -> tuple[Panel, np.ndarray]:
        extension = self.extended(self.panel.timeline.end[:, None] + horizon)
        return extension.panel, extension.risks[:, 0]

    def with_reporting_times(self, count: int) -> Panel:
        times = self.panel.times[0] + self.panel.step * np.arange(count)
        return dataclasses.replace(self.panel, times=times)

    def padded(self) -> Panel:
        return self.with_reporting_times(_in_whole_blocks(len(self.panel.times)))

    def integral(self, values: np.ndarray) -> np.ndarray:
        return np.trapezoid(values, dx=self.panel.step, axis=0)

    def on_model_clock(self, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.panel.entries, end, self.panel.times

    def recorded(self, elapsed: np.ndarray) -> np.ndarray:
        return elapsed

    def closing_times(self) -> np.ndarray:
        return np.nanmax(self.panel.step_times)

    def continued(self, own: Visits, donor: Visits, ended: float, until: float) -> Visits:
        """A last step without results marks the end of follow-up."""
        visits = own.then(donor.where(donor.times > ended + ROUNDING * self.panel.step))
        end = Visits(np.array([until]), np.zeros_like(visits.is_due[:1]))
        return visits.then(end) if until > visits.times[-1] else visits

    def laid_out(self, visits: list[Visits]) -> tuple[np.ndarray, np.ndarray]:
        shape = len(visits), _in_whole_blocks(max(len(own.times) for own in visits))
        times = np.full(shape, np.nan)
        is_due = np.zeros((*shape, len(self.panel.channels)), bool)
        for row, (entry, own) in enumerate(zip(self.panel.entries, visits, strict=True)):
            times[row, : len(own.times)] = entry + own.times
            is_due[row, : len(own.times)] = own.is_due
        return times, is_due


def _in_whole_blocks(steps: int) -> int:
    return steps + -steps % _STEPS_A_BLOCK


def of(panel: Panel) -> TimeAxis:
    """Return the panel's kind of time."""
    return Continuous(panel) if panel.continuous_time else Grid(panel)
