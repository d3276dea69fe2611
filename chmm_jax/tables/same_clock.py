"""Read the times of entries and ends onto the clock of the visits."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, listed, option
from chmm_jax.tables import dates, missing, visit_names
from chmm_jax.tables.columns import Column, is_number_name, number_name, spelling_key
from chmm_jax.tables.context import Context
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.times import Expected, check_months_suffice, read_times

_ROUNDING = 1e-6
"""The share of the whole study's length by which two times may differ, and still count as the same."""
_DAYS_IN_A_MONTH = 28  # at least
_MICROSECOND = 1 / 86_400e6


class _Bounds(NamedTuple):
    """Cells that hold entries or ends, whose each is, and the option that gave them."""

    cells: Column
    individual: np.ndarray
    role: str


def times_in(visits: Visits, column: Column, role: str, context: Context) -> np.ndarray:
    """Return the time in each cell of the column of `entry_time` or `end_time`, or NaN."""
    if column.headers == visits.time_cells.headers and context.options.layout != "wide":
        return np.where(column.absent(), np.nan, visits.time)
    is_given = ~missing.blank_cells(column, context.options)
    times = np.full(len(is_given), np.nan)
    if is_given.any():
        individual = visits.individual[: len(times)][is_given]
        times[is_given] = _read(visits, _Bounds(column.take(is_given), individual, role), context)
    return times


def time_for_everyone(visits: Visits, time: float | str, role: str, context: Context) -> np.ndarray:
    """Return for each individual the one time that the option `role` gives."""
    everyone = np.arange(len(visits.ids))
    if isinstance(time, float) and not visits.dates:
        return np.full(len(everyone), time)
    cells = option_cells(role, time, len(everyone))
    return _read(visits, _Bounds(cells, everyone, role), context)


def option_cells(role: str, time: float | str, count: int) -> Column:
    """Return a column whose `count` cells all hold the time that the option `role` gives."""
    text = pa.array([number_name(time) if isinstance(time, float) else time], pa.large_string())
    return Column(
        (role,), text, np.zeros(count, np.int32), np.broadcast_to("of the options", count)
    )


def of_each_individual(visits: Visits, column: Column, values: np.ndarray, what: str) -> np.ndarray:
    """Return the first cell of each individual whose value is not NaN, or −1. All such must agree."""
    individual = visits.individual[: len(values)]
    cells = np.flatnonzero(~np.isnan(values))
    first = np.full(len(visits.ids), -1)
    first[individual[cells[::-1]]] = cells[::-1]
    if len(differing := cells[values[cells] != values[first[individual[cells]]]]):
        cell = differing[0]
        raise InputError(
            f"The {what} of individual {visits.whose(cell)} varies: "
            f"{column.cite(first[individual[cell]])} and {column.cite(cell)}. Give it one value in all of "
            "the individual's rows, or in only one of them."
        )
    return first


def is_same_moment(visits: Visits, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Mark the individuals for whom only rounding, or no time of day, puts `earlier` before `later`."""
    is_same = later <= earlier + _ROUNDING * np.ptp(visits.time)
    if visits.dates:
        local = np.nan_to_num(earlier + _zones(visits, "end_time"), posinf=0)
        is_same |= (np.abs(local - np.round(local)) < 100 * _MICROSECOND) & (later < earlier + 1)
    return is_same


def _read(visits: Visits, bounds: _Bounds, context: Context) -> np.ndarray:
    options = context.options
    cells, _, role = bounds
    near = float(visits.time.min() + visits.time.max()) / 2
    expected = Expected(visits.calendar and visits.calendar.form, near, visits.unit)
    found = read_times(cells, expected, context.with_visits(_its_visits(cells, options)))
    if (found.dates is not None) != visits.dates:
        kinds = ("dates", "numbers") if visits.dates else ("numbers", "dates")
        raise InputError(
            f"The times of the visits are {kinds[0]}, but those of {option(role)} are {kinds[1]}, as in "
            f"{cells.cite(0)}. Write both in the same way."
        )
    if found.dates is not None:
        return _as_exact_as_the_visits(visits, bounds, found.dates, options)
    times = found.values[cells.codes]
    # New data are in the units that the earlier data proved to have, and `visits` gives the user's own.
    if not options.visits and not options.may_lack_ends:
        _refuse_beside_numbered_visits(visits, cells, times, options)
        if role == "end_time" and visits.visit_unit is None and options.layout != "wide":
            _refuse_another_scale(visits, bounds, times)
    return times if cells.unit else _in_the_visits_unit(visits, bounds, times, options)


def _its_visits(cells: Column, options: Options) -> dict[str, float]:
    """Return the option `visits`, less the numbered ones unless it has every number in these cells."""
    keys = {name: spelling_key(name) for name in options.visits}
    if not keys or set(filter(is_number_name, cells.keys)) <= set(keys.values()):
        return options.visits
    return {name: x for name, x in options.visits.items() if not is_number_name(keys[name])}


def _refuse_beside_numbered_visits(
    visits: Visits, cells: Column, times: np.ndarray, options: Options
) -> None:
    """Refuse times that run far past visits which are only counted: 1, 2, 3."""
    is_named_so = re.search(r"(?i)visit|wave|round", options.time or "")
    if not (visits.visit_unit == "visit" or is_named_so) or visits.unit in visit_names.DAYS_IN:
        return
    numbers = np.unique(visits.time)
    is_far = times > 2 * numbers[-1] + 1
    if is_far.any() and len(numbers) > 1 and np.all(np.diff(numbers) == 1):
        raise InputError(
            f"The visits are only numbered, as in {visits.time_cells.cite(0)}, and the time in "
            f"{cells.cite(int(np.argmax(is_far)))} lies far beyond their numbers. Give each visit its time "
            f"in that unit with {option('visits')}."
        )


def _refuse_another_scale(visits: Visits, bounds: _Bounds, times: np.ndarray) -> None:
    """Refuse ends that all lie so far beyond the visits that they may count days, and the visits months."""
    cells, individual, role = bounds
    if visits.unit and (cells.unit or visit_names.unit_in(cells.headers[0])):
        return
    last = visits.time[_own_visit(visits, role)][individual]
    is_far = times >= _DAYS_IN_A_MONTH * last
    if is_far.all() and len(np.unique(visits.time[visits.time > 0])) > 1:
        cell = int(np.argmax(last))
        raise InputError(
            f"Every end lies far beyond the visits, as that in {cells.cite(cell)} does beyond "
            f"{number_name(last[cell])}, so the two may be in different units. Convert one of the columns. "
            "If they share a unit, put it in both names, as in 'visit_days' and 'end_days'."
        )


def _own_visit(visits: Visits, role: str) -> np.ndarray:
    """Return each individual's first visit for an entry, and its last for an end."""
    own = visits.earliest if role == "entry_time" else visits.latest
    cells = np.flatnonzero(visits.time == own(np.ones(len(visits.time), bool))[visits.individual])
    cell = np.zeros(len(visits.ids), int)
    cell[visits.individual[cells]] = cells
    return cell


def _zones(visits: Visits, role: str) -> np.ndarray:
    if visits.zones is None:
        return np.zeros(len(visits.ids))
    return visits.zones[_own_visit(visits, role)]


def _as_exact_as_the_visits(
    visits: Visits, bounds: _Bounds, found: dates.Dates, options: Options
) -> np.ndarray:
    """Give a date without a zone that of the visits, and settle any lack of a day on either side."""
    cells, individual, role = bounds
    days, zones, lacks_day = (x[cells.codes] for x in found[:3])
    begins, ends = dates.month_of(days)
    if visits.calendar is not None and visits.calendar.lacks_day.all():
        finding = "has a day, but the dates of the visits have none"
        check_months_suffice(cells, (days > begins), finding, options)
        return begins
    if lacks_day.any():
        check_months_suffice(cells, lacks_day, "has no day", options)
        visit = visits.time[_own_visit(visits, role)][individual]
        middle = (begins + ends) // 2
        beside = (np.minimum if role == "entry_time" else np.maximum)(middle, visit)
        is_its_month = (begins <= visit) & (visit < ends)
        days = np.where(lacks_day, np.where(is_its_month, beside, middle), days)
    if visits.zones is None:
        return days + np.nan_to_num(zones)
    return days - np.isnan(zones) * _zones(visits, role)[individual]


def _in_the_visits_unit(
    visits: Visits, bounds: _Bounds, times: np.ndarray, options: Options
) -> np.ndarray:
    """Convert plain numbers if their column names its unit, and refuse those that may be in another."""
    cells, individual, role = bounds
    unit = visits.unit
    own = visit_names.unit_in(cells.headers[0])
    is_plain = ~np.isnan(cells.numbers)[cells.codes] & (times != 0)
    if unit not in visit_names.DAYS_IN or own == unit or not is_plain.any():
        return times
    if own and visits.visit_unit:
        return np.where(is_plain, np.round(times * visit_names.in_unit(1, own, unit), 9), times)
    are_named = visits.visit_unit and not visits.time_cells.unit
    # New data are in the units that the earlier data proved to have.
    if own is None and (not are_named or options.visit_unit or role != "end_time"):
        return times
    # A unit is ruled out if it would put an end before a visit with results.
    has_cells = ~np.all([column.absent() for column in visits.channels.values()], axis=0)
    last = np.maximum(visits.latest(has_cells), 0)
    units = list(visit_names.DAYS_IN)
    other = own or units[max(units.index(unit) - 1, 0)]  # or else the next smaller
    converted = times * visit_names.in_unit(1, other, unit)
    if role == "end_time" and np.any(converted < last[individual]):
        return times
    names = visits.time_cells.text.to_pylist()
    remedy = (
        f"give each of {listed(names)} its time in that unit with {option('visits')}"
        if visits.visit_unit
        else "convert one of the two columns"
    )
    raise InputError(
        f"The visits are counted in {unit}s, but the time in {cells.cite(int(np.argmax(is_plain)))} may be "
        f"in {other}s. If it is in another unit, {remedy}. If it is in {unit}s, name its column so, as in "
        f"'{role}_{unit}s'."
    )
