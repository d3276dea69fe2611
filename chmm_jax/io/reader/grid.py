"""Give each visit the nearest step of a regular time grid."""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.inference.panel import Panel
from chmm_jax.io import limits
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.numbers import number_name
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.wording import counted, option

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
    """

    times: np.ndarray
    step: float
    start: float | None
    dates: bool
    index: np.ndarray
    distance: np.ndarray


def build_grid(
    visits: Visits, attended: np.ndarray, options: Options, like: Panel | None, notes: list[str]
) -> Grid:
    """Lay a grid over the visits. Only those `attended` can be an individual's first."""
    step = options.step or _unit_step(visits)
    start = None
    if (options.origin or ("first-visit" if visits.dates else "common")) == "common":
        start = _common_start(visits, like)
        position = visits.time - start
    else:
        first = np.full(len(visits.ids), np.inf)
        np.minimum.at(first, visits.individual[attended], visits.time[attended])
        position = visits.time - np.minimum(first, visits.time.max())[visits.individual]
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
    limits.check_steps(index[last] + 1, step, visits.time_cells.cite(last))
    distance = np.round(np.abs(position - index), _DECIMALS)

    offset = 0.0 if start is None or visits.dates else start
    times = offset + step * np.arange(int(index[last]) + 1)
    since = "each individual's first visit" if start is None else _spell(start, visits.dates)
    unit = (" day" if step == 1 else " days") if visits.dates else ""
    notes.append(
        f"The grid has {counted(len(times), 'step')} of {number_name(step)}{unit}, from {since}."
    )
    if moved := int(np.count_nonzero(attended & (distance > 0))):
        notes.append(f"{counted(moved, 'visit')} fell between steps and went to the nearest.")
    return Grid(times, step, start, visits.dates, index.astype(np.int32), distance)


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
