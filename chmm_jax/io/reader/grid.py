"""Give each visit the nearest step of a regular time grid."""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader import spacing
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.numbers import number_name
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, option
from chmm_jax.panel.panel import Panel

_DECIMALS = 9  # of a step; rounding there keeps floating-point error from deciding a tie


@dataclasses.dataclass(frozen=True)
class Grid:
    """A time grid, and where the visits fall on it.

    Attributes:
        times: the time of each step.
        step: the size of a step.
        start: the time of the first step, or None if each individual starts at its first visit.
        dates: whether the table's times were dates.
        index: the step of each visit.
        distance: how far each visit is from its step, in steps.
        first: the time at which each individual's grid starts.
    """

    times: np.ndarray
    step: float
    start: float | None
    dates: bool
    index: np.ndarray
    distance: np.ndarray
    first: np.ndarray


def build_grid(
    visits: Visits, attended: np.ndarray, options: Options, like: Panel | None, remarks: Remarks
) -> Grid:
    """Lay a grid over the visits. Only those `attended` can be an individual's first."""
    step = options.months or float(options.step or _unit_step(visits))
    in_months = bool(options.months and visits.dates)
    time = _in_months(visits.time) if in_months else visits.time
    start = None
    if (options.origin or ("first-visit" if visits.dates else "common")) == "common":
        start = _common_start(visits, like)
        first = np.full(len(visits.ids), _in_months(np.array(start)) if in_months else start)
    else:
        first = np.full(len(visits.ids), np.inf)
        np.minimum.at(first, visits.individual[attended], time[attended])
        first = np.minimum(first, time.max())
    position = time - first[visits.individual]
    with np.errstate(over="ignore"):
        position /= step
        index = np.floor(position + (0.5 + 10.0**-_DECIMALS))

    early = attended & (index < 0)
    if start is not None and early.any():
        raise InputError(
            f"The time in {visits.time_cells.cite(int(np.argmax(early)))} is before the start of "
            f"the earlier data's grid, {_spell(start, visits.dates)}. Correct it, "
            "or delete the row."
        )
    np.maximum(index, 0, out=index)
    last = int(np.argmax(index))
    odd = spacing.odd_time(visits, attended) if index[last] >= limits.MAX_STEPS else None
    limits.check_steps(index[last] + 1, step, visits.time_cells.cite(last), odd)
    distance = np.round(np.abs(position - index), _DECIMALS)

    offset = 0.0 if start is None or visits.dates else start
    times = offset + step * np.arange(int(index[last]) + 1)
    since = "each individual's first visit" if start is None else _spell(start, visits.dates)
    unit = (" month" if in_months else " day") + "s" * (step != 1) if visits.dates else ""
    remarks.note(
        f"The grid has {counted(len(times), 'step')} of {number_name(step)}{unit}, from {since}."
    )
    if moved := int(np.count_nonzero(attended & (distance > 0))):
        remarks.note(f"{counted(moved, 'visit')} fell between steps and went to the nearest.")
    chosen = {"step"} if options.step else set()
    chosen |= {"origin"} if options.origin or start is None else set()
    spacing.warn_if_sparse(visits, attended, len(times), chosen, remarks)
    return Grid(times, step, start, visits.dates, index.astype(np.int32), distance, first)


def _in_months(days: np.ndarray) -> np.ndarray:
    """Count calendar months since 1970, with the share of the last one that has passed."""
    month = np.floor(days).astype("int64").astype("datetime64[D]").astype("datetime64[M]")
    begins, ends = (x.astype("datetime64[D]").astype(float) for x in (month, month + 1))
    return month.astype(float) + (days - begins) / (ends - begins)


def _unit_step(visits: Visits) -> float:
    between = np.abs(visits.time - np.round(visits.time)) > 10.0**-_DECIMALS
    if not visits.dates and between.any():
        raise InputError(
            f"The time in {visits.time_cells.cite(int(np.argmax(between)))} is not a whole number. "
            f"To put such times on a grid, pass {option('step')} with the size of a step."
        )
    return 1.0


def _common_start(visits: Visits, like: Panel | None) -> float:
    if like is None or "start" not in like.source:
        return float(visits.time.min())
    if like.source["dates"] != visits.dates:
        kinds = ("dates", "numbers") if visits.dates else ("numbers", "dates")
        raise InputError(
            f"The times are {kinds[0]}, as in {visits.time_cells.cite(0)}, but those of the "
            f"earlier data were {kinds[1]}. Write them as {kinds[1]}."
        )
    return float(like.source["start"])


def _spell(time: float, dates: bool) -> str:
    if not dates:
        return f"time {number_name(time)}"
    return str(np.datetime64(round(time * 86400), "s")).removesuffix("T00:00:00")
