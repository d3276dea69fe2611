"""Put the rows on the panel's clock, and give each a step: of a regular grid, or one of its own.

`Placement` then lays their values out, and chooses among the visits that share a step.
"""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError, counted, first_true, option
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import Timing, nearest_step
from chmm_jax.tables import limits
from chmm_jax.tables.columns import Column, number_name
from chmm_jax.tables.context import Context
from chmm_jax.tables.dates import month_of
from chmm_jax.tables.follow_up import Ends, origin_of
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.visit_names import DAYS_IN, in_unit

_ON_A_STEP = 1e-9
_MOST_INDIVIDUALS = 5000
_WIDE_GAP = 4
_WELL_FILLED = 0.7
_OUTCOMES = {"first": "the first was kept", "last": "the last was kept", "missing": "none was kept"}


@dataclasses.dataclass(frozen=True)
class Clock:
    """The times of a table as the panel counts them.

    Attributes:
        start: the table's time at the origin, or None if each individual counts from its own entry.
        zero: the panel's time at the origin.
        step: the size of a step; in continuous time None unless it was given.
        in_months: whether dates count in calendar months, and not in days.
        time: of each row. An undated one is at entry.
        entry, end: of each individual. `end` is None without causes.
        shift: for each individual, the table's time less the panel's.
    """

    start: float | None
    zero: float
    step: float | None
    in_months: bool
    time: np.ndarray
    entry: np.ndarray
    end: np.ndarray | None
    shift: np.ndarray


@dataclasses.dataclass(frozen=True)
class Steps:
    """Where the rows fall.

    Attributes:
        times: [individual, step], the time of each step; NaN after an individual's last.
        index: the step of each row. A row before entry is at the step of entry.
        distance: how far each row is from its step.
        first: the step of each individual's entry.
    """

    times: np.ndarray
    index: np.ndarray
    distance: np.ndarray
    first: np.ndarray

    @property
    def size(self) -> int:
        """The number of steps of each individual."""
        return self.times.shape[1]


def set_clock(visits: Visits, entries: np.ndarray, ends: Ends | None, context: Context) -> Clock:
    """Choose the origin and the unit."""
    options = context.options
    start = (
        _common_start(visits, entries, context.like)
        if origin_of(visits, options) == "common"
        else None
    )
    in_months = bool(options.months and visits.dates and not options.continuous_time)
    convert = _in_months if in_months else np.asarray
    zero = 0.0 if start is None or visits.dates else start
    # Where the clock stays the table's, the shift is zero, so that no time is rounded.
    shift = convert(entries if start is None else np.full(len(entries), start)) - zero
    time, entry = convert(visits.time) - shift[visits.individual], convert(entries) - shift
    if visits.undated is not None:
        time = np.where(visits.undated, entry[visits.individual], time)
    step = options.months or options.step
    if options.months and visits.dates and not in_months:
        step = options.months * DAYS_IN["month"]
    end = None if ends is None else convert(ends.time) - shift
    return Clock(start, zero, float(step) if step else None, in_months, time, entry, end, shift)


def _in_months(days: np.ndarray) -> np.ndarray:
    """Count calendar months since 1970, with the share of the last one that has passed."""
    begins, ends = month_of(days)
    months = begins.astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype(float)
    return months + (days - begins) / (ends - begins)


def _common_start(visits: Visits, entries: np.ndarray, like: Panel | None) -> float:
    if like is None or "start" not in like.source:
        return float(entries.min())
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
        return "each individual's entry"
    if not dates:
        return f"time {number_name(time)}"
    return str(np.datetime64(round(time * 86400), "s")).removesuffix("T00:00:00")


def _check_not_early(visits: Visits, clock: Clock, is_early: np.ndarray, used: np.ndarray) -> None:
    """Refuse a visit or an entry before the start that an earlier panel set."""
    if (individual := first_true(is_early)) is not None:
        own = np.flatnonzero(visits.individual == individual)
        row = own[np.where(used[own], clock.time[own], np.inf).argmin()]
        raise InputError(
            f"Individual {visits.ids[individual]!r}, first seen in {visits.time_cells.cite(row)}, enters "
            f"before the start of the earlier data's grid, {spell_origin(clock.start, visits.dates)}. "
            "Correct the time, or delete the row."
        )


def grid_steps(
    visits: Visits, clock: Clock, used: np.ndarray, has_results: np.ndarray, ends: Ends | None
) -> tuple[np.ndarray, Steps]:
    """Return the times of a grid, and give each row the nearest step, counted from its individual's entry."""
    step, individual = clock.step or 1.0, visits.individual
    with np.errstate(over="ignore"):
        first = nearest_step((clock.entry - clock.zero) / step)
        position = (clock.time - clock.entry[individual]) / step
    _check_not_early(visits, clock, first < 0, used)
    index = np.maximum(nearest_step(position), 0)
    distance = np.abs(position - index)
    distance[distance < _ON_A_STEP] = 0
    if clock.step is None and not visits.dates and distance[used].any():
        raise InputError(
            f"The time in {visits.time_cells.cite(int(np.argmax(used & (distance > 0))))} is not a whole "
            f"number, counted from entry. To put such times on a grid, pass {option('step')} with the size "
            f"of a step. To keep them as they are, pass {option('continuous_time')}."
        )
    index += first[individual]
    last = int(np.argmax(index))
    count = max(index[last], first.max()) + 1
    limits.check_steps(count, step, visits.time_cells.cite(last))
    if ends is not None and clock.end is not None:
        end = first + (clock.end - clock.entry) / step
        seen = np.maximum(visits.latest(has_results, index) + 1, 0)
        if ends.cell[end.argmax()] >= 0:
            limits.check_steps(end.max() + 1, step, ends.cite(end.argmax()))
        count = max(count, Timing(None, end, ends.cause, first).lengths(seen).max())
        limits.check_steps(count, step, visits.time_cells.cite(last))
    times = clock.zero + step * np.arange(int(count))
    own = np.broadcast_to(times, (len(first), len(times)))
    if (abs(shifts := clock.entry - times[first.astype(int)]) > _ON_A_STEP * step).any():
        limits.check_grid(len(first), len(times), 8)
        own = own + shifts[:, None]
    return times, Steps(own, index.astype(np.int32), distance, first.astype(np.int32))


def _numbered(individual: np.ndarray, time: np.ndarray, is_step: np.ndarray) -> np.ndarray:
    """Number each individual's distinct times among those marked. Any other gets the step before it."""
    # Complex numbers sort as pairs do, and much faster than by `lexsort` if the rows are already in order.
    order = np.argsort(~is_step, kind="stable")
    order = order[np.argsort((individual + 1j * time)[order], kind="stable")]
    is_first = np.diff(individual[order], prepend=-1) > 0
    is_new = is_step[order] & (is_first | (np.diff(time[order], prepend=np.nan) > 0))
    counts = np.cumsum(is_new)
    steps = np.empty(len(order), np.int32)
    steps[order] = np.maximum(
        counts - np.maximum.accumulate(np.where(is_first, counts - is_new, 0)) - 1, 0
    )
    return steps


def own_steps(visits: Visits, clock: Clock, used: np.ndarray, is_final: bool) -> Steps:
    """Give each individual a step at entry and at each `used` row. If `is_final`, any end gets one too."""
    everyone = np.arange(len(clock.entry))
    rows = len(clock.time)
    individual, time = np.append(visits.individual, everyone), np.append(clock.time, clock.entry)
    is_step = np.append(used, np.ones(len(everyone), bool))
    index = _numbered(individual, time, is_step)
    size = int(index.max()) + 1 + (is_final and clock.end is not None)
    if is_final:
        _check_not_early(visits, clock, clock.entry < clock.zero, used)
    if is_final and size > limits.MAX_STEPS:
        raise InputError(
            f"Individual {visits.ids[individual[index.argmax()]]!r} has {size:,} visits, and the limit is "
            f"{limits.MAX_STEPS:,}. Check {option('id')}, or put the visits on a grid with a larger "
            f"{option('step')}."
        )
    limits.check_grid(len(everyone), size, 8)
    times = np.full((len(everyone), size), np.nan)
    times[individual[is_step], index[is_step]] = time[is_step]
    if is_final and clock.end is not None:
        times[everyone, np.isfinite(times).sum(1)] = clock.end
    distance = np.abs(clock.time - times[visits.individual, index[:rows]])
    return Steps(times, index[:rows], distance, np.zeros(len(everyone), np.int32))


def with_step_in_table_units(options: Options, visits: Visits) -> Options:
    """Convert a step such as "2 weeks" if the times are not dates. Their unit must then be known."""
    if not options.step_has_unit or visits.dates or (options.months and visits.unit == "month"):
        return options
    if visits.unit not in DAYS_IN:
        raise InputError(
            f"{option('step')} has a unit, but nothing says in which unit the times are, such as that in "
            f"{visits.time_cells.cite(0)}. Pass the step as a plain number, in the unit of those times."
        )
    count, unit = (options.months, "month") if options.months else (float(str(options.step)), "day")
    return dataclasses.replace(options, step=in_unit(count, unit, visits.unit), step_has_unit=False)


def _gaps(visits: Visits, used: np.ndarray, time: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return the gaps in `time` between an individual's visits, and beside them those in any `others`."""
    some = np.flatnonzero(used & (visits.individual < _MOST_INDIVIDUALS))
    some = some[np.lexsort((time[some], visits.individual[some]))]
    gaps = np.diff([x[some] for x in (time, *others)])
    return gaps[:, (np.diff(visits.individual[some]) == 0) & (gaps[0] > 0)]


def distortion(visits: Visits, used: np.ndarray, position: np.ndarray, index: np.ndarray) -> float:
    """Return the share of the gaps that change by over a tenth when `position` becomes `index`."""
    true, rounded = _gaps(visits, used, position, index)
    return float((abs(rounded - true) > true / 10).sum() / max(len(true), 1))


def _suggested_step(gaps: np.ndarray, are_dates: bool) -> str | None:
    usual = float(np.median(gaps))
    months = round(usual / DAYS_IN["month"])
    whole = np.round(gaps).astype(np.int64)
    common = int(np.gcd.reduce(whole)) if np.allclose(gaps, whole) else 1
    if are_dates and months and abs(usual / months - DAYS_IN["month"]) < 1.6 and common % 7:
        return f"{usual:.0f}, or {counted(months, 'month')!r}"
    if common > 1 and (len(gaps) > 1 or common >= _WIDE_GAP):
        return str(common)
    return f"{usual:.0f}" if usual >= _WIDE_GAP else None


def describe(
    visits: Visits, clock: Clock, attended: np.ndarray, steps: int, context: Context
) -> None:
    """Say what the grid is, and suggest a step if the default one leaves most of its `steps` empty."""
    size = number_name(clock.step or 1)
    if visits.dates:
        size += f" {'month' if clock.in_months else 'day'}{'' if size == '1' else 's'}"
    origin = spell_origin(clock.start, visits.dates)
    context.note(f"The grid has {counted(steps, 'step')} of {size}, from {origin}.")
    places = len(visits.ids) * steps * len(visits.processes or [None])
    if context.options.step or steps < 3 or np.count_nonzero(attended) > _WELL_FILLED * places:
        return
    (gaps,) = _gaps(visits, attended, visits.time)
    if len(gaps) and (step := _suggested_step(gaps, visits.dates)):
        unit = " days" if visits.dates else ""
        context.note(
            f"Many of the {steps:,} steps are empty: a step is 1, and the usual gap between visits "
            f"is {np.median(gaps):.0f}{unit}. The fit is quicker if you pass {option('step')} with {step}."
        )


class Conflict(InputError):
    """Two rows disagree about one individual at one time. `finding` says so, without the remedy."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"{finding} Correct one, or pass {option('conflicts')} with 'first', 'last' or 'missing'."
        )
        self.finding = finding


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Mark the first entry of each run of equal keys."""
    starts = np.arange(len(keys[0])) == 0
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


class Placement:
    """The place of each visit in an array [individual, step] or [individual, step, process].

    Attributes:
        shape: the shape of that array.
        merged: the number of visits whose place already had one.
    """

    def __init__(
        self, visits: Visits, steps: Steps, used: np.ndarray, conflicts: str, by_process: bool
    ) -> None:
        self._visits, self._conflicts = visits, conflicts
        self.shape: tuple[int, ...] = (len(visits.ids), steps.size)
        self._place = visits.individual.astype(np.int64) * steps.size + steps.index
        if by_process and visits.processes is not None:
            self.shape += (len(visits.processes),)
            self._place = self._place * len(visits.processes) + visits.process

        # Only the visits that share a place need sorting, and two scatters find them.
        cells = np.flatnonzero(used).astype(np.int32)
        places = self._place[cells]
        owner = np.empty(np.prod(self.shape), np.int32)
        owner[places] = cells
        displaced = places[owner[places] != cells]
        owner[displaced] = -1
        shared = cells[owner[places] < 0]
        keys = (visits.time[shared], steps.distance[shared], self._place[shared])
        self._shared = shared[np.lexsort(keys)]  # stable, so equal times stay in the table's order
        self.merged = len(displaced)

    def repeats(self, codes: np.ndarray) -> bool:
        """Say whether two values have one place and exactly one time."""
        cells = self._shared[codes[self._shared] >= 0]
        return not _starts(self._place[cells], self._visits.time[cells]).all()

    def displaced(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that give way to a different value at a nearer time, and the cells of those."""
        cells = self._shared[codes[self._shared] >= 0]
        time = self._visits.time
        starts = _starts(self._place[cells])
        nearest = cells[starts][np.cumsum(starts) - 1]
        is_lost = (codes[cells] != codes[nearest]) & (time[cells] != time[nearest])
        return cells[is_lost], nearest[is_lost]

    def place(self, column: Column, codes: np.ndarray, context: Context) -> np.ndarray:
        """Lay out one code for each visit, −1 for missing."""
        result = np.full(np.prod(self.shape), -1, codes.dtype)
        present = codes >= 0
        result[self._place[present]] = codes[present]
        shared = self._shared[present[self._shared]]
        result[self._place[shared]] = -1
        settled = self._settle(column, codes, shared, context)
        nearest = settled[_starts(self._place[settled])]
        result[self._place[nearest]] = codes[nearest]
        return result.reshape(self.shape)

    def _settle(
        self, column: Column, codes: np.ndarray, cells: np.ndarray, context: Context
    ) -> np.ndarray:
        """Keep at most one of the cells at each exact time, as the option `conflicts` says."""
        starts = _starts(self._place[cells], self._visits.time[cells])
        run = np.cumsum(starts) - 1
        first = cells[starts]
        differs = codes[cells] != codes[first][run]
        if not differs.any():
            return first
        if self._conflicts == "error":
            one, other = int(first[run][differs][0]), int(cells[differs][0])
            raise Conflict(
                f"Individual {self._visits.whose(one)} has two values at time "
                f"{self._visits.time_cells.value(one)}: {column.cite(one)} and {column.cite(other)}."
            )
        disputed = np.bincount(run[differs], minlength=len(first)) > 0
        header = column.headers[int(cells[np.argmax(differs)]) // len(column.rows)]
        context.note(
            f"Rows at one time disagreed in {counted(int(disputed.sum()), 'case')}, first in "
            f"column {header!r}, and {_OUTCOMES[self._conflicts]}."
        )
        if self._conflicts == "last":
            return cells[np.roll(starts, -1)]
        return first if self._conflicts == "first" else first[~disputed]
