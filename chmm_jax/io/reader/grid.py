"""Give each visit the nearest step of a regular time grid."""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader import spacing
from chmm_jax.io.reader.ends import Ends
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.numbers import number_name
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, option
from chmm_jax.model.inputs.timing import Timing, last_steps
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
        end_time, entry_time: each individual's end of follow-up and first row on the clock of
            `times`; or None.
        visit_times: in continuous time, those [individual, step] of the steps that `index` counts.
        distortion: on a grid, the share of the gaps between visits that it changes by over a tenth.
    """

    times: np.ndarray
    step: float
    start: float | None
    dates: bool
    index: np.ndarray
    distance: np.ndarray
    first: np.ndarray
    end_time: np.ndarray | None = None
    entry_time: np.ndarray | None = None
    visit_times: np.ndarray | None = None
    distortion: float = 0.0

    @property
    def size(self) -> int:
        """The number of steps of each individual."""
        return len(self.times) if self.visit_times is None else self.visit_times.shape[1]


def entries(
    visits: Visits, time: np.ndarray, attended: np.ndarray, latest: np.ndarray
) -> np.ndarray:
    """Return the `time` of each individual's first visit, or its `latest` if it has none."""
    first = latest.copy()
    np.minimum.at(first, visits.individual[attended], time[attended])
    return first


def origins(
    visits: Visits,
    time: np.ndarray,
    attended: np.ndarray,
    ends: Ends | None,
    options: Options,
    like: Panel | None,
) -> tuple[float | None, np.ndarray]:
    """Return the common start or None, and where each individual starts in the units of `time`."""
    convert = (lambda x: x) if time is visits.time else _in_months
    if (options.origin or ("first-visit" if visits.dates else "common")) == "common":
        start = _common_start(visits, like)
        if ends is not None and ends.time.min() < start:
            raise InputError(
                f"The follow-up of individual {visits.ids[ends.time.argmin()]!r} ends before the first visit "
                "of anyone. Correct its end time, which is on the same clock as the visits."
            )
        return start, np.full(len(visits.ids), convert(np.array(start)))
    latest = np.full(len(visits.ids), time.max()) if ends is None else convert(ends.time)
    return None, entries(visits, time, attended, latest)


def check_not_early(visits: Visits, is_early: np.ndarray, start: float | None) -> None:
    """Refuse a visit before the start that an earlier panel set."""
    if start is not None and is_early.any():
        raise InputError(
            f"The time in {visits.time_cells.cite(int(np.argmax(is_early)))} is before the start of "
            f"the earlier data's grid, {spell_origin(start, visits.dates)}. Correct it, "
            "or delete the row."
        )


def _num_steps_for(
    ends: Ends, end: np.ndarray, entry: np.ndarray, last: np.ndarray, step: float
) -> int:
    """Return how many steps hold every end. `last` is the step of each last result; all three count steps."""
    needed = last_steps(Timing(None, end, ends.cause, entry), last + 1) + 1
    if ends.cells is not None:
        limits.check_steps(
            max(needed.max(), end.max()), step, ends.cells.cite(ends.cell[end.argmax()])
        )
    return int(needed.max())


def build_grid(
    visits: Visits,
    attended: np.ndarray,
    has_results: np.ndarray,
    ends: Ends | None,
    options: Options,
    like: Panel | None,
    remarks: Remarks,
) -> Grid:
    """Lay a grid over the visits. Only those `attended` can be an individual's first."""
    step = options.months or float(options.step or _unit_step(visits))
    in_months = bool(options.months and visits.dates)
    time = _in_months(visits.time) if in_months else visits.time
    start, first = origins(visits, time, attended, ends, options, like)
    position = time - first[visits.individual]
    with np.errstate(over="ignore"):
        position /= step
        index = np.floor(position + (0.5 + 10.0**-_DECIMALS))

    check_not_early(visits, attended & (index < 0), start)
    np.maximum(index, 0, out=index)
    last = int(np.argmax(index))
    odd = spacing.odd_time(visits, attended) if index[last] >= limits.MAX_STEPS else None
    limits.check_steps(index[last] + 1, step, visits.time_cells.cite(last), odd)
    distance = np.round(np.abs(position - index), _DECIMALS)

    offset = 0.0 if start is None or visits.dates else start
    count, clock = int(index[last]) + 1, [None, None]
    if ends is not None:
        end = _in_months(ends.time) if in_months else ends.time
        seen = np.zeros(len(first), np.int32)
        np.maximum.at(seen, visits.individual[has_results], index[has_results].astype(np.int32))
        elapsed = end - first, entries(visits, time, attended, end) - first
        count = max(count, _num_steps_for(ends, elapsed[0] / step, elapsed[1] / step, seen, step))
        clock = [offset + x for x in elapsed]
    times, since = offset + step * np.arange(count), spell_origin(start, visits.dates)
    unit = (" month" if in_months else " day") + "s" * (step != 1) if visits.dates else ""
    remarks.note(
        f"The grid has {counted(len(times), 'step')} of {number_name(step)}{unit}, from {since}."
    )
    if moved := int(np.count_nonzero(attended & (distance > 0))):
        remarks.note(f"{counted(moved, 'visit')} fell between steps and went to the nearest.")
    chosen = {"step"} if options.step else set()
    chosen |= {"origin"} if options.origin or start is None else set()
    spacing.warn_if_sparse(visits, attended, len(times), chosen, remarks)
    distortion = spacing.distortion(visits, has_results, position, index) if moved else 0.0
    placed = times, step, start, visits.dates, index.astype(np.int32), distance, first
    return Grid(*placed, clock[0], clock[1], distortion=distortion)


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
            f"To put such times on a grid, pass {option('step')} with the size of a step. "
            f"To keep them as they are, pass {option('continuous_time')}."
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


def spell_origin(time: float | None, dates: bool) -> str:
    """Say from when the times count."""
    if time is None:
        return "each individual's first visit"
    if not dates:
        return f"time {number_name(time)}"
    return str(np.datetime64(round(time * 86400), "s")).removesuffix("T00:00:00")
