"""Read the times of entries and ends onto the clock of the visits."""

import dataclasses
import re

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.tables import dates, visit_names
from chmm_jax.tables.causes import blank_cells, value_keys
from chmm_jax.tables.columns import Column, is_number_name, number_name, read_numbers, spelling_key
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks, listed, option, quoted
from chmm_jax.tables.times import Expected, check_months_suffice, read_times

_ROUNDING = 1e-6
"""The share of the whole study's length by which two times may differ, and still count as the same."""
_DAYS_IN_A_MONTH = 28  # at least
_MICROSECOND = 1 / 86_400e6


def times_in(
    visits: Visits, column: Column, role: str, options: Options, remarks: Remarks
) -> np.ndarray:
    """Return the time in each cell of the column of `entry_time` or `end_time`, or NaN."""
    if column.headers == visits.time_cells.headers and options.layout != "wide":
        return np.where(column.absent(), np.nan, visits.time)
    is_given = ~blank_cells(column, options)
    times = np.full(len(is_given), np.nan)
    if is_given.any():
        individual = visits.individual[: len(times)][is_given]
        times[is_given] = _read(visits, column.take(is_given), individual, role, options, remarks)
    return times


def time_for_everyone(
    visits: Visits, time: float | str, role: str, options: Options, remarks: Remarks
) -> np.ndarray:
    """Return for each individual the one time that the option `role` gives."""
    everyone = np.arange(len(visits.ids))
    if isinstance(time, float) and not visits.dates:
        return np.full(len(everyone), time)
    return _read(visits, option_cells(role, time, len(everyone)), everyone, role, options, remarks)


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
            f"The {what} of individual {quoted(visits.ids[individual[cell]])} varies: "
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


def _read(
    visits: Visits,
    cells: Column,
    individual: np.ndarray,
    role: str,
    options: Options,
    remarks: Remarks,
) -> np.ndarray:
    near = float(visits.time.min() + visits.time.max()) / 2
    found = read_times(
        cells,
        _with_its_visits(cells, options),
        Expected(visits.date_format, near, visits.unit),
        remarks,
    )
    if (found.dates is not None) != visits.dates:
        kinds = ("dates", "numbers") if visits.dates else ("numbers", "dates")
        raise InputError(
            f"The times of the visits are {kinds[0]}, but those of {option(role)} are {kinds[1]}, as in "
            f"{cells.cite(0)}. Write both in the same way."
        )
    if found.dates is not None:
        return _as_exact_as_the_visits(visits, cells, individual, found.dates, role, options)
    times = found.values[cells.codes]
    _refuse_beside_numbered_visits(visits, cells, times, options)
    if role == "end_time" and visits.visit_unit is None:
        _refuse_another_scale(visits, cells, individual, times, options)
    if cells.unit:
        return times
    return _in_the_visits_unit(visits, cells, individual, times, role, options)


def _with_its_visits(cells: Column, options: Options) -> Options:
    """Drop the numbered visits from the option `visits`, unless it has every number in these cells."""
    if not options.visits:
        return options
    numbers = filter(is_number_name, value_keys(cells))
    if set(numbers) <= set(map(spelling_key, options.visits)):
        return options
    names = {
        name: x for name, x in options.visits.items() if not is_number_name(spelling_key(name))
    }
    return dataclasses.replace(options, visits=names)


def _refuse_beside_numbered_visits(
    visits: Visits, cells: Column, times: np.ndarray, options: Options
) -> None:
    """Refuse times that run far past visits which are only counted: 1, 2, 3."""
    is_counter = visits.visit_unit == "visit" or re.search(
        r"(?i)visit|wave|round", options.time or ""
    )
    if (
        not is_counter
        or options.visits
        or options.may_lack_ends
        or visits.unit in visit_names.DAYS_IN
    ):
        return
    numbers = np.unique(visits.time)
    is_far = times > 2 * numbers[-1] + 1
    if is_far.any() and len(numbers) > 1 and np.all(np.diff(numbers) == 1):
        raise InputError(
            f"The visits are only numbered, as in {visits.time_cells.cite(0)}, and the time in "
            f"{cells.cite(int(np.argmax(is_far)))} lies far beyond their numbers. Give each visit its time "
            f"in that unit with {option('visits')}."
        )


def _refuse_another_scale(
    visits: Visits, cells: Column, individual: np.ndarray, times: np.ndarray, options: Options
) -> None:
    """Refuse ends that all lie so far beyond the visits that they may count days, and the visits months."""
    own = cells.unit or visit_names.unit_in(cells.headers[0])
    if (own and visits.unit) or options.visits or options.may_lack_ends or options.layout == "wide":
        return
    last = visits.time[_own_visit(visits, "end_time")][individual]
    if (
        np.all(times >= _DAYS_IN_A_MONTH * last)
        and len(np.unique(visits.time[visits.time > 0])) > 1
    ):
        cell = int(np.argmax(last))
        raise InputError(
            f"Every end lies far beyond the visits, as that in {cells.cite(cell)} does beyond "
            f"{number_name(last[cell])}, so the two may be in different units. Convert one of the columns. "
            "If they share a unit, put it in both names, as in 'visit_days' and 'end_days'."
        )


def _own_visit(visits: Visits, role: str) -> np.ndarray:
    """Return each individual's first visit for an entry, and its last for an end."""
    time = -visits.time if role == "entry_time" else visits.time
    latest = np.full(len(visits.ids), -np.inf)
    cell = np.zeros(len(visits.ids), int)
    np.maximum.at(latest, visits.individual, time)
    cells = np.flatnonzero(time == latest[visits.individual])
    cell[visits.individual[cells]] = cells
    return cell


def _zones(visits: Visits, role: str) -> np.ndarray:
    if visits.zones is None:
        return np.zeros(len(visits.ids))
    return visits.zones[_own_visit(visits, role)]


def _as_exact_as_the_visits(
    visits: Visits,
    cells: Column,
    individual: np.ndarray,
    found: dates.Dates,
    role: str,
    options: Options,
) -> np.ndarray:
    """Give a date without a zone that of the visits, and settle any lack of a day on either side."""
    days, zones, lacks_day = (x[cells.codes] for x in found[:3])
    begins, ends = dates.month_of(days)
    if not visits.has_days:
        finding = "has a day, but the dates of the visits have none"
        check_months_suffice(cells, (days > begins), finding, options)
        return begins
    if lacks_day.any():
        check_months_suffice(cells, lacks_day, "has no day", options)
        visit = visits.time[_own_visit(visits, role)][individual]
        middle = (begins + ends) // 2
        beside = (np.minimum if role == "entry_time" else np.maximum)(middle, visit)
        days = np.where(
            lacks_day, np.where((begins <= visit) & (visit < ends), beside, middle), days
        )
    if visits.zones is None:
        return days + np.nan_to_num(zones)
    return days - np.isnan(zones) * _zones(visits, role)[individual]


def _in_the_visits_unit(
    visits: Visits,
    cells: Column,
    individual: np.ndarray,
    times: np.ndarray,
    role: str,
    options: Options,
) -> np.ndarray:
    """Convert plain numbers if their column names its unit, and refuse those that may be in another."""
    unit = visits.unit
    own = visit_names.unit_in(cells.headers[0])
    is_plain = ~np.isnan(read_numbers(cells))[cells.codes] & (times != 0)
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
    other = own or _next_smaller(unit)
    if role == "end_time" and np.any(
        times * visit_names.in_unit(1, other, unit) < last[individual]
    ):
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


def _next_smaller(unit: str) -> str:
    units = list(visit_names.DAYS_IN)
    return units[max(units.index(unit) - 1, 0)]
