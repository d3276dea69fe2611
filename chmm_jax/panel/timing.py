"""The times of the visits and the end of follow-up: from what a user gives to the arrays of `Data`.

With endings, a series has a last step for its end. In continuous time that step is at the end itself. On a
grid it is the first step that is not before the end, and for a cause it also comes after the last result.
Someone whose end lies between two steps was at risk for only a part of that move.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.errors import InputError, check_shape, first_index
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import namespace
from chmm_jax.panel.containers import Contents

ROUNDING = 1e-6
"""The share of a step by which a time may miss it and still count as on it."""


class Timing(NamedTuple):
    """When each individual was seen, and how its follow-up ended. On a grid, times count steps.

    Attributes:
        times: in continuous time, those of the steps. They are NaN where there is no step.
        end_time: when follow-up ended.
        end_cause: why, counted from 1; or 0 if it simply stopped.
        entry_time: on a grid, the step at which each individual entered; or None for step 0.
    """

    times: Any = None
    end_time: Any = None
    end_cause: Any = None
    entry_time: Any = None

    @property
    def is_given(self) -> bool:
        return any(field is not None for field in self)


UNTIMED = Timing()
"""That of a grid without endings."""


class Schedule(NamedTuple):
    """The fields of `Data` that follow from a `Timing`, and who has a traced value that is impossible."""

    lengths: Int[Any, " N"]
    gaps: Float[Any, "T N"] | None
    outcomes: Int[Any, "T N"] | None
    exposures: Float[Any, "T N"] | None
    is_invalid: Bool[Any, " N"] | None


def check_suits(model: BaseModel, timing: Timing) -> None:
    """Refuse times and ends that the model has no use for, and a lack of those that it needs."""
    if model.continuous_time and timing.times is None:
        raise InputError(
            "The model is in continuous time, but the visits have no times. Pass times= beside the "
            "observations, or read the table with continuous_time=True (--continuous-time)."
        )
    if timing.times is not None and not model.continuous_time:
        raise InputError(
            "The visits have their own times, but the model is on a grid. Give the model "
            "continuous_time=True, or use panel.resolve_names(model)."
        )
    if (timing.end_time is None) != (timing.end_cause is None):
        raise InputError("Only one of end_time and end_cause is given. Pass both.")
    if model.causes and timing.end_time is None:
        raise InputError(
            f"The model has the causes {', '.join(model.causes)}, but the data do not say how follow-up "
            "ended. Pass end_time and end_cause (--end-time, --end-cause)."
        )
    if timing.end_time is not None and not model.causes:
        raise InputError(
            "The data say how follow-up ended, but the model has no causes. Give it some, as in "
            "causes=['death'], or use panel.resolve_names(model)."
        )


def _numbers(name: str, contents: Contents) -> Any:
    if contents.values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} holds values such as {str(contents.values.flat[0])!r}. Pass numbers, or use "
            "read_panel for dates."
        )
    if contents.missing is None:
        return contents.values.astype(float)
    return np.where(contents.missing, np.nan, contents.values.astype(float))


def _refuse(wrong: np.ndarray, ids: Sequence[str] | None, problem: Callable[[Any], str]) -> None:
    if wrong.any():
        index = first_index(wrong)
        whose = f"number {index[0]}" if ids is None else ids[index[0]]
        raise InputError(f"Individual {whose} {problem(index)}")


def _latest(times: Any) -> Any:
    """Fill in each missing time with the one before it, and the first ones with −inf."""
    xp = namespace(times)
    return xp.maximum.accumulate(xp.where(xp.isnan(times), -np.inf, times), axis=1)


def checked_times(contents: Contents, has_results: Any, ids: Sequence[str] | None) -> Any:
    """Return the times [N, T] of the steps."""
    times = _numbers("times", contents)
    if times.shape != has_results.shape[1:]:
        check_shape("times", times, has_results.shape, "individual, step")
    times = namespace(times).broadcast_to(times, has_results.shape)
    if isinstance(times, np.ndarray):
        is_needed = has_results if isinstance(has_results, np.ndarray) else False
        _refuse(
            np.isinf(times) | (np.isnan(times) & is_needed),
            ids,
            lambda at: (
                f"has the time {times[at]} at step {at[1]}. Pass a finite time for every result."
            ),
        )
        _refuse(
            times < _latest(times),
            ids,
            lambda at: f"goes back to time {times[at]:g} at step {at[1]}. Sort its visits by time.",
        )
    return times


def _causes(model: BaseModel, contents: Contents, ids: Sequence[str] | None) -> Any:
    values, missing = contents.values, contents.missing
    if missing is None:
        return values.astype(jnp.int32)
    count = len(model.causes)
    known = np.array(model.causes) if values.dtype.kind == "U" else np.arange(1, count + 1)
    matches = ~missing[:, None] & (values[:, None] == known)
    _refuse(
        ~(missing | matches.any(1) | (values == 0)),
        ids,
        lambda at: (
            f"has the end_cause {values[at].item()!r}. Pass 0 if its follow-up simply stopped, or "
            f"else the name or the number from 1 of one of: {', '.join(model.causes)}."
        ),
    )
    return (matches @ np.arange(1, count + 1)).astype(np.int32)


def checked_ends(
    model: BaseModel, given: Timing, has_results: Any, ids: Sequence[str] | None
) -> Timing:
    """Turn the `Contents` of both ends into arrays [N]. With no time and no cause, it is the last result."""
    for name in ("end_time", "end_cause"):
        check_shape(name, getattr(given, name).values, has_results.shape[:1], "individual")
    end, cause = _numbers("end_time", given.end_time), _causes(model, given.end_cause, ids)
    xp = namespace(end, cause, given.times, has_results)
    times = (
        np.arange(has_results.shape[1], dtype=float)[None] if given.times is None else given.times
    )
    first = xp.where(xp.isnan(times), np.inf, times).min(1, keepdims=True)
    last = xp.where(has_results, times, xp.where(xp.isinf(first), 0, first)).max(1)
    if xp is np:
        _refuse(
            np.isinf(end) | (np.isnan(end) & (cause > 0)),
            ids,
            lambda at: f"has the end_time {end[at]}. Pass a finite time for every cause.",
        )
        _refuse(
            end < last - ROUNDING * (given.times is None),
            ids,
            lambda at: (
                f"has the end_time {end[at]:g}, which is before its last result, at {last[at]:g}. "
                "Correct one of them."
                + " On a grid, times count the steps from 0."
                * (given.times is None)
            ),
        )
    return given._replace(
        end_time=xp.where(xp.isnan(end) & (cause == 0), last, end), end_cause=cause
    )


def with_step_for_the_end(timing: Timing) -> Timing:
    """In continuous time, add one step. Each end follows the last step that is not later than it."""
    xp, end = namespace(*timing), timing.end_time[:, None]
    times = xp.pad(timing.times, ((0, 0), (0, 1)), constant_values=np.nan)
    steps = np.arange(times.shape[1])[None]
    place = xp.where(times <= end, steps, 0).max(1, keepdims=True) + 1
    return timing._replace(
        times=xp.where(steps < place, times, xp.where(steps == place, end, np.nan))
    )


def last_steps(timing: Timing, lengths: Int[Any, " N"]) -> Int[Any, " N"]:
    """Return the step of each end, given the numbers of steps up to the last results."""
    xp, lengths = namespace(*timing, lengths), namespace(lengths).maximum(lengths, 1)
    if timing.times is not None:
        is_after = np.arange(timing.times.shape[1])[None] >= lengths[:, None]
        return (is_after & (timing.times >= timing.end_time[:, None])).argmax(1).astype(np.int32)
    if timing.entry_time is not None:
        lengths = xp.maximum(lengths, timing.entry_time + 1)
    last = xp.maximum(xp.ceil(timing.end_time - ROUNDING), lengths - (timing.end_cause <= 0))
    return last.clip(0, 2**30).astype(np.int32)


def at_risk_until(timing: Timing, last: Int[Any, " N"]) -> Float[Any, " N"]:
    """On a grid, return how far the time at risk reaches, given the `last_steps`.

    An end between two steps is exactly timed. A cause that is on a step came at some time in the move
    that leads to the last step.
    """
    xp, end = namespace(*timing, last), timing.end_time
    return xp.where(abs(end - xp.round(end)) <= ROUNDING, last, end)


def nearest_step(position: Any) -> Any:
    """Round a time that counts steps. Halfway between two it takes the later, as a visit does."""
    return namespace(position).floor(position + (0.5 + 1e-9))


def _gaps(times: Float[Any, "N T"]) -> Float[Any, "T N"]:
    xp, latest = namespace(times), _latest(times)
    has_begun = xp.isfinite(latest[:, :-1])
    gaps = xp.where(has_begun, latest[:, 1:], 0) - xp.where(has_begun, latest[:, :-1], 0)
    return xp.pad(gaps, ((0, 0), (0, 1))).T.astype(jnp.result_type(float))


def _exposures(timing: Timing, last: Int[Any, " N"], num_steps: int) -> Float[Any, "T N"] | None:
    xp, until = namespace(*timing, last), at_risk_until(timing, last)
    if timing.times is not None or (xp is np and (until == last).all()):
        return None
    steps = np.arange(num_steps)[:, None]
    shares = xp.where(steps < last[None], (until[None] - steps).clip(0, 1), 1)
    return shares.astype(jnp.result_type(float))


def schedule(
    model: BaseModel, timing: Timing, lengths: Int[Any, " N"], has_results: Bool[Any, "T N"]
) -> Schedule:
    """Lay out checked times and ends that count from entry. With ends, `lengths` reach up to those."""
    xp, gaps, wrong = namespace(*timing, lengths), None, False
    if timing.times is not None:
        gaps, wrong = _gaps(timing.times), (timing.times < _latest(timing.times)).any(1)
    if timing.end_time is None:
        return Schedule(lengths, gaps, None, None, None if xp is np or gaps is None else wrong)
    steps, last = np.arange(num_steps := len(has_results))[:, None], lengths - 1
    outcomes = xp.where(steps == last[None] - 1, timing.end_cause[None], 0)
    outcomes = xp.where(steps >= last[None], -1, outcomes).astype(np.int8)
    wrong = wrong | (last >= num_steps) | ~xp.isfinite(timing.end_time)
    wrong = wrong | (timing.end_cause < 0) | (timing.end_cause > len(model.causes))
    wrong = wrong | (has_results & (steps > last[None])).any(0)
    return Schedule(
        xp.minimum(lengths, num_steps).astype(np.int32),
        gaps,
        outcomes,
        _exposures(timing, last, num_steps),
        None if xp is np else wrong,
    )
