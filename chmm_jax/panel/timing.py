"""When each individual was seen and how its follow-up ended: from what a user gives to the arrays of `Data`.

With endings, a series has a last step for its end. In continuous time that step is at the end itself. On a
grid it is the first step that is not before the end, and for a cause it also comes after the last result.
Someone whose end lies between two steps was at risk for only a part of that move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import InputError, check_shape, first_index, first_true
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.containers import Contents, Index, unpack

ROUNDING = 1e-6
"""The share of a step by which a time may miss it and still count as on it."""

_MOST_ADDED_STEPS = 1000
_USUAL_REPORTING_TIMES, _MOST_REPORTING_TIMES = 40, 5000


def nearest_step(position: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Round a time that counts steps. Halfway between two it takes the later, as a visit does."""
    return namespace(position).floor(position + (0.5 + 1e-9))


def any_result(observations: Int[AnyArray, "N T D"]) -> Bool[np.ndarray, "N T"]:
    """Mark the steps at which any channel has a result."""
    return namespace(observations).any(observations >= 0, axis=2)


def series_lengths(observations: Int[AnyArray, "N T D"]) -> Int[np.ndarray, " N"]:
    """Return the number of steps up to each individual's last result."""
    steps = np.arange(1, observations.shape[1] + 1, dtype=np.int32)[None]
    return namespace(observations).where(any_result(observations), steps, 0).max(1)


class Timing(NamedTuple):
    """Checked times and ends. On a grid, times count steps.

    Attributes:
        times: in continuous time, those of the steps. They are NaN where there is no step.
        end_time: when follow-up ended; None without endings.
        end_cause: why, counted from 1; or 0 if it simply stopped.
        entry_time: on a grid, the step at which each individual entered; or None for step 0.
    """

    times: Float[np.ndarray, "N T"] | None = None
    end_time: Float[np.ndarray, " N"] | None = None
    end_cause: Int[np.ndarray, " N"] | None = None
    entry_time: Int[np.ndarray, " N"] | None = None

    def lengths(self, results: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
        """Return the number of steps up to each end of follow-up, given those up to the last `results`."""
        if self.end_time is None or self.end_cause is None:
            return results
        xp = namespace(*self, results)
        results = namespace(results).maximum(results, 1)
        if self.times is not None:
            is_after = np.arange(self.times.shape[1])[None] >= results[:, None]
            is_end = is_after & (self.times >= self.end_time[:, None])
            return is_end.argmax(1).astype(np.int32) + 1
        if self.entry_time is not None:
            results = xp.maximum(results, self.entry_time + 1)
        last = xp.maximum(xp.ceil(self.end_time - ROUNDING), results - (self.end_cause <= 0))
        return last.clip(0, 2**30).astype(np.int32) + 1

    def at_risk_until(self, last: Int[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """On a grid, return how far the time at risk reaches, given each individual's `last` step.

        An end between two steps is exactly timed. A cause that is on a step came at some time in the move
        that leads to the last step.
        """
        xp, end = namespace(*self, last), self.end_time
        return xp.where(abs(end - xp.round(end)) <= ROUNDING, last, end)

    def with_step_for_the_end(self) -> "Timing":
        """In continuous time, add a step for each end, after the last step that is not later than it."""
        if self.times is None or self.end_time is None:
            return self
        xp, end = namespace(*self), self.end_time[:, None]
        times = xp.pad(self.times, ((0, 0), (0, 1)), constant_values=np.nan)
        steps = np.arange(times.shape[1])[None]
        place = xp.where(times <= end, steps, 0).max(1, keepdims=True) + 1
        return self._replace(
            times=xp.where(steps < place, times, xp.where(steps == place, end, np.nan))
        )

    def num_steps(self, num_given: int, lengths: Int[np.ndarray, " N"]) -> int:
        """Return the number of steps that holds every end. Traced ends must fit in those given."""
        if self.times is not None:
            return self.times.shape[1]
        if self.end_time is None or not isinstance(lengths, np.ndarray):
            return num_given
        if lengths.max() > num_given + _MOST_ADDED_STEPS:
            raise InputError(
                f"An end_time is {self.end_time.max():g}, and the observations have {num_given:,} steps. On "
                "a grid, pass times that count the steps from 0."
            )
        return max(num_given, int(lengths.max()))

    def schedule(
        self, num_causes: int, lengths: Int[np.ndarray, " N"], symbols: Int[AnyArray, "T D N"]
    ) -> Data:
        """Return the data of these symbols, with times and ends that count from entry."""
        xp, num_steps = namespace(*self, lengths), len(symbols)
        gaps = None if self.times is None else _gaps(self.times)
        goes_back = None if self.times is None else xp.any(self.times < _latest(self.times), 1)
        if self.end_time is None or self.end_cause is None:
            return Data(symbols, lengths, gaps=gaps, is_invalid=None if xp is np else goes_back)
        steps, last = np.arange(num_steps)[:, None], lengths - 1
        outcomes = xp.where(steps == last[None] - 1, self.end_cause[None], 0)
        is_invalid = (
            (goes_back is not None and goes_back)
            | (last >= num_steps)
            | ~xp.isfinite(self.end_time)
            | (self.end_cause < 0)
            | (self.end_cause > num_causes)
            | ((symbols >= 0).any(1) & (steps > last[None])).any(0)
        )
        return Data(
            symbols,
            xp.minimum(lengths, num_steps).astype(np.int32),
            gaps=gaps,
            outcomes=xp.where(steps >= last[None], -1, outcomes).astype(np.int8),
            exposures=self._exposures(last, num_steps),
            is_invalid=None if xp is np else is_invalid,
        )

    def _exposures(
        self, last: Int[np.ndarray, " N"], num_steps: int
    ) -> Float[AnyArray, "T N"] | None:
        xp = namespace(*self, last)
        until = self.at_risk_until(last)
        if self.times is not None or (xp is np and (until == last).all()):
            return None
        steps = np.arange(num_steps)[:, None]
        shares = xp.where(steps < last[None], (until[None] - steps).clip(0, 1), 1)
        return shares.astype(jnp.result_type(float))


def _latest(times: Float[np.ndarray, "N T"]) -> Float[np.ndarray, "N T"]:
    """Fill in each missing time with the one before it, and the first ones with −inf."""
    xp = namespace(times)
    return xp.maximum.accumulate(xp.where(xp.isnan(times), -np.inf, times), axis=1)


def _gaps(times: Float[np.ndarray, "N T"]) -> Float[AnyArray, "T N"]:
    xp, latest = namespace(times), _latest(times)
    has_begun = xp.isfinite(latest[:, :-1])
    gaps = xp.where(has_begun, latest[:, 1:], 0) - xp.where(has_begun, latest[:, :-1], 0)
    return xp.pad(gaps, ((0, 0), (0, 1))).T.astype(jnp.result_type(float))


def check_suits(model: BaseModel, times: object, end_time: object, end_cause: object) -> None:
    """Refuse times and ends that the model has no use for, and a lack of those that it needs."""
    if model.continuous_time and times is None:
        raise InputError(
            "The model is in continuous time, but the visits have no times. Pass times= beside the "
            "observations, or read the table with continuous_time=True (--continuous-time)."
        )
    if times is not None and not model.continuous_time:
        raise InputError(
            "The visits have their own times, but the model is on a grid. Give the model "
            "continuous_time=True, or use panel.resolve_names(model)."
        )
    if (end_time is None) != (end_cause is None):
        raise InputError("Only one of end_time and end_cause is given. Pass both.")
    if model.causes and end_time is None:
        raise InputError(
            f"The model has the causes {', '.join(model.causes)}, but the data do not say how follow-up "
            "ended. Pass end_time and end_cause (--end-time, --end-cause)."
        )
    if end_time is not None and not model.causes:
        raise InputError(
            "The data say how follow-up ended, but the model has no causes. Give it some, as in "
            "causes=['death'], or use panel.resolve_names(model)."
        )


def checked_timing(
    model: BaseModel,
    index: Index,
    has_results: Bool[AnyArray, "N T"],
    times: object,
    end_time: object,
    end_cause: object,
) -> Timing:
    """Check the times and the ends that came beside plain observations, in any container."""
    timing = Timing()
    if times is not None:
        shared = unpack("times", times)
        contents = index.align("times", times) if shared.values.ndim > 1 else shared
        timing = Timing(checked_times(contents, has_results, index.ids))
    if end_time is None:
        return timing
    when, why = index.align("end_time", end_time), index.align("end_cause", end_cause)
    check_shape("end_time", when.values, (index.size,), "individual")
    check_shape("end_cause", why.values, (index.size,), "individual")
    end = _numbers("end_time", when)
    cause = _numbered_causes(model.causes, why, index.ids)
    last = _last_result_times(timing, has_results)
    xp = namespace(end, cause, last)
    if xp is np:
        _check_ends(end, cause, last, index.ids, on_a_grid=times is None)
    # With no time and no cause, follow-up ends at the last result.
    end = xp.where(xp.isnan(end) & (cause == 0), last, end)
    return timing._replace(end_time=end, end_cause=cause)


def checked_times(
    contents: Contents, has_results: Bool[AnyArray, "N T"], ids: Sequence[str] | None = None
) -> Float[np.ndarray, "N T"]:
    """Return the times of the steps, which were given for each individual or once for all."""
    times = _numbers("times", contents)
    if times.shape != has_results.shape[1:]:
        check_shape("times", times, has_results.shape, "individual, step")
    times = namespace(times).broadcast_to(times, has_results.shape)
    if not isinstance(times, np.ndarray):
        return times
    is_needed = has_results if isinstance(has_results, np.ndarray) else False
    if (wrong := np.isinf(times) | (np.isnan(times) & is_needed)).any():
        row, step = first_index(wrong)
        raise InputError(
            f"{_who(ids, row)} has the time {times[row, step]} at step {step}. Pass a finite time for "
            "every result."
        )
    if (wrong := times < _latest(times)).any():
        row, step = first_index(wrong)
        raise InputError(
            f"{_who(ids, row)} goes back to time {times[row, step]:g} at step {step}. Sort its visits by "
            "time."
        )
    return times


def _who(ids: Sequence[str] | None, row: int) -> str:
    return f"Individual number {row}" if ids is None else f"Individual {ids[row]}"


def _numbers(name: str, contents: Contents) -> Float[np.ndarray, "..."]:
    values, missing = contents.values, contents.missing
    if values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} holds values such as {str(values.ravel()[0])!r}. Pass numbers, or use "
            "read_panel for dates."
        )
    return namespace(values).where(missing is not None and missing, np.nan, values.astype(float))


def _numbered_causes(
    causes: Sequence[str], contents: Contents, ids: Sequence[str] | None
) -> Int[np.ndarray, " N"]:
    values, missing = contents.values, contents.missing
    if missing is None:
        return namespace(values).astype(values, np.int32)
    numbers = np.arange(1, len(causes) + 1)
    known = np.array(causes) if values.dtype.kind == "U" else numbers
    matches = ~missing[:, None] & (values[:, None] == known)
    if (row := first_true(~(missing | matches.any(1) | (values == 0)))) is not None:
        raise InputError(
            f"{_who(ids, row)} has the end_cause {values[row].item()!r}. Pass 0 if its follow-up simply "
            f"stopped, or else the name or the number from 1 of one of: {', '.join(causes)}."
        )
    return (matches @ numbers).astype(np.int32)


def _last_result_times(
    timing: Timing, has_results: Bool[AnyArray, "N T"]
) -> Float[np.ndarray, " N"]:
    """Return the time of each individual's last result, or else of its first step."""
    xp = namespace(timing.times, has_results)
    steps = np.arange(has_results.shape[1], dtype=float)
    times = steps[None] if timing.times is None else timing.times
    first = xp.where(xp.isnan(times), np.inf, times).min(1, keepdims=True)
    return xp.where(has_results, times, xp.where(xp.isinf(first), 0, first)).max(1)


def _check_ends(
    end: np.ndarray, cause: np.ndarray, last: np.ndarray, ids: Sequence[str] | None, on_a_grid: bool
) -> None:
    if (row := first_true(np.isinf(end) | (np.isnan(end) & (cause > 0)))) is not None:
        raise InputError(
            f"{_who(ids, row)} has the end_time {end[row]}. Pass a finite time for every cause."
        )
    if (row := first_true(end < last - (ROUNDING if on_a_grid else 0))) is not None:
        hint = " On a grid, times count the steps from 0." if on_a_grid else ""
        raise InputError(
            f"{_who(ids, row)} has the end_time {end[row]:g}, which is before its last result, at "
            f"{last[row]:g}. Correct one of them.{hint}"
        )


def reporting_times(visit_times: np.ndarray, step: float | None = None) -> np.ndarray:
    """Return the regular times at which a fit in continuous time reports. The model never reads them.

    There are at least two. They begin at the earliest visit, and the last is the nearest to the latest.
    """
    first = np.nanmin(visit_times)
    last = np.nanmax(visit_times)
    step = step or _reporting_step(visit_times, last - first)
    if (count := np.floor((last - first) / step + 0.5) + 1) > _MOST_REPORTING_TIMES:
        raise InputError(
            f"In continuous time the step only spaces the reported courses, and one of {step:g} would give "
            f"{count:,.0f} times. Leave out step= (--step), or pass a larger one."
        )
    return first + step * np.arange(max(int(count), 2))


def _reporting_step(visit_times: np.ndarray, span: float) -> float:
    """Return the spacing of regular visits, or else a round number near the usual gap."""
    distinct = np.unique(visit_times[np.isfinite(visit_times)])
    gaps = np.diff(visit_times, axis=1)
    if not (gaps > 0).any():
        return 1.0
    least = float(np.diff(distinct).min())
    is_coarse = span <= (_USUAL_REPORTING_TIMES + 0.5) * least
    if is_coarse and np.allclose(places := (distinct - distinct[0]) / least, places.round()):
        return float(f"{least:.10g}")
    wanted = np.clip(np.median(gaps[gaps > 0]), span / _USUAL_REPORTING_TIMES, span / 4)
    choices = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(wanted))
    return float(f"{choices[abs(np.log(choices / wanted)).argmin()]:.1g}")
