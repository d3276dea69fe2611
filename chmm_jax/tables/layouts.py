"""Turn each layout into one list of visits: who, when, which process, and the cells."""

import dataclasses

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, counted, listed, option, quoted
from chmm_jax.panel.panel import Source
from chmm_jax.tables import dates, headers, limits, visit_names
from chmm_jax.tables.columns import Column, fold, spelling_key
from chmm_jax.tables.context import Context
from chmm_jax.tables.dates import Dates
from chmm_jax.tables.headers import Table
from chmm_jax.tables.options import Options
from chmm_jax.tables.rows import (
    read_names,
    usable_rows,
    with_one_id,
    without_totals,
    without_unfilled_forms,
)
from chmm_jax.tables.times import (
    Expected,
    Times,
    check_months_suffice,
    odd_times,
    read_times,
    refuse_odd,
)

_FIRST_SERIAL = 10_958  # 1990, as SAS counts days
_LAST_SERIAL = 54_789  # 2050, as a spreadsheet does


@dataclasses.dataclass(frozen=True)
class Visits:
    """The visits of a table. Every array and column has one entry for each.

    Attributes:
        ids: the names of the individuals, in order.
        individual: the position in `ids`.
        time: the time, in days since 1970 if `dates`.
        calendar: what the distinct times say if they are dates, or None.
        time_cells: the times as the table wrote them.
        channels: the cells of each result column.
        covariates: the cells of each covariate; one for each row if it is a plain wide column.
        processes: the names of the processes, if a column gave them.
        process: the position in `processes`.
        undated: which rows have no time, and only give covariates. They stand at the individual's
            first visit.
        visit_unit: the unit in which named visits or durations were counted.
        ends: the columns of `entry_time`, `end_time` and `end_cause`, by option, with a cell for each row.
        zones: the days by which each visit's local time is ahead of `time`, if the dates have zones.
        unread: the names of the table's other columns, less those that the earlier data had too.
    """

    ids: tuple[str, ...]
    individual: np.ndarray
    time: np.ndarray
    calendar: Dates | None
    time_cells: Column
    channels: dict[str, Column]
    covariates: dict[str, Column]
    processes: tuple[str, ...] | None = None
    process: np.ndarray | None = None
    undated: np.ndarray | None = None
    visit_unit: str | None = None
    ends: dict[str, Column] = dataclasses.field(default_factory=dict)
    zones: np.ndarray | None = None
    unread: tuple[str, ...] = ()

    def earliest(self, marked: np.ndarray, time: np.ndarray | None = None) -> np.ndarray:
        """Return the least `time`, by default the visits' own, among each individual's marked visits.

        It is infinite for one that has none.
        """
        first = np.full(len(self.ids), np.inf)
        times = (self.time if time is None else time)[marked].astype(float, copy=False)
        np.minimum.at(first, self.individual[marked], times)
        return first

    def latest(self, marked: np.ndarray, time: np.ndarray | None = None) -> np.ndarray:
        """Return the greatest likewise, or minus infinity."""
        return -self.earliest(marked, -(self.time if time is None else time))

    def has_any(self, marked: np.ndarray) -> np.ndarray:
        """Mark the individuals that have a marked visit."""
        return np.bincount(self.individual[marked], minlength=len(self.ids)) > 0

    def whose(self, cell: int) -> str:
        """Quote the id of a visit's individual."""
        return quoted(self.ids[self.individual[cell]])

    @property
    def dates(self) -> bool:
        """Whether the times were dates."""
        return self.calendar is not None

    @property
    def dated(self) -> np.ndarray:
        """Mark the rows that have a time of their own."""
        return np.ones(len(self.time), bool) if self.undated is None else ~self.undated

    @property
    def may_be_dates(self) -> bool:
        """Whether the times are numbers like those in which a spreadsheet, SAS or Stata keeps dates."""
        is_plain = not self.dates and self.visit_unit is None
        return is_plain and _FIRST_SERIAL <= self.time.min() <= self.time.max() <= _LAST_SERIAL

    @property
    def unit(self) -> str | None:
        """The unit of `time`, if the times or the name of their one column show it."""
        if self.dates or self.visit_unit:
            return self.visit_unit or "day"
        header, *others = self.time_cells.headers
        named = None if others else visit_names.unit_in(header)
        return named or ("day" if self.may_be_dates else None)


def read_visits(table: Table, context: Context) -> Visits:
    """Return the visits of a table in the layout that the options describe."""
    options = context.options
    table = without_unfilled_forms(with_one_id(table, context), context)
    table = usable_rows(without_totals(table, context), context)
    ends = table.ends(options)
    earlier = context.earlier
    expected = Expected(
        earlier.get("date_format") or dates.shown_form(ends.values()),
        earlier.get("start") if earlier.get("dates") else None,
        options.visit_unit,
    )
    visits = (_wide if options.layout == "wide" else _long)(table, expected, context)
    _refuse_odd_visits(visits, options)
    if visits.may_be_dates and not options.origin:
        context.note(
            "The times may be the dates of a spreadsheet, so each individual's count from its entry."
        )
    return dataclasses.replace(visits, ends=ends, unread=_unread(table, visits, options, earlier))


def _unread(table: Table, visits: Visits, options: Options, earlier: Source) -> tuple[str, ...]:
    columns = (*visits.channels.values(), *visits.covariates.values())
    known = {*options.names, *options.ends.values(), *options.id_parts, *earlier.get("unread", ())}
    known.update(*(column.headers for column in columns))
    for name in earlier.get("unused_covariates", ()):
        series = headers.sharing_the_stem(table.header, name) if options.layout == "wide" else {}
        known.update([name], (table.header[index] for index in series))
    keys = set(map(fold, known))
    return tuple(name for name in table.header if name and fold(name) not in keys)


def _refuse_odd_visits(visits: Visits, options: Options) -> None:
    dated = visits.dated
    is_odd = np.zeros(len(visits.time), bool)
    time = visits.time[dated]
    is_odd[dated] = np.isin(time, odd_times(time, visits.individual[dated], visits.dates))
    given = set(map(spelling_key, options.visits))
    if is_odd.any() and given:  # The user has said when these visits were.
        names = map(spelling_key, visits.time_cells.text.to_pylist())
        is_odd &= ~np.isin(list(names), list(given))[visits.time_cells.codes]
    remedy = f"give it one in {option('visits')}, or delete it"
    refuse_odd(visits.time_cells, is_odd, "delete the row" if visits.dates else remedy, options)


def _on_one_clock(
    cells: Column, times: Times, options: Options
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the time and any zone of each distinct value.

    A date that lacks the zone of the others takes their usual one, and one that lacks its day the middle
    of its month.
    """
    if times.dates is None:
        return times.values, None
    days, zones, lacks_day, _ = times.dates
    if not lacks_day.all():
        check_months_suffice(cells, lacks_day[cells.codes], "has no day", options)
        days = np.where(lacks_day, np.add(*dates.month_of(days)) // 2, days)
    if (lacks_zone := np.isnan(zones)).all():
        return days, None
    usual = np.quantile(zones[~lacks_zone], 0.5, method="lower")
    return days - lacks_zone * usual, np.where(lacks_zone, usual, zones)


def _long(table: Table, expected: Expected, context: Context) -> Visits:
    options = context.options
    keys = {role: table.column(name, role) for role, name in options.keys.items()}
    ids, individual = read_names(keys.pop("id"), context)
    undated = np.any([column.absent() for column in keys.values()], axis=0)
    if undated.all():
        raise InputError(f"No row has a {' and a '.join(keys)}. Check {option('time')}.")
    if undated.any():
        context.note(f"{counted(int(undated.sum()), 'row')} without a time gave covariates alone.")
        keys = {role: column.take(~undated) for role, column in keys.items()}
    cells = keys.pop("time")
    times = read_times(cells, expected, context)
    values, zones = _on_one_clock(cells, times, options)
    named_by = keys.get("process") or keys.get("test")
    processes, process = _processes(named_by, context) if named_by else (None, None)
    if undated.any():
        source = _dated_rows(individual, undated, values[cells.codes])
        cells = dataclasses.replace(cells, codes=cells.codes[source], rows=cells.rows[source])
        process = None if process is None else process[source]
    each = f"visit and process ({len(processes):,} processes)" if processes else "visit"
    size = f"{counted(len(individual), 'row')} of {counted(len(ids), 'individual')}"
    context.notes.insert(0, f"The table has a row for each {each}: {size}.")
    return Visits(
        ids,
        individual,
        values[cells.codes],
        times.dates,
        cells,
        {name: table.column(name, "channels") for name in options.channels},
        {name: table.column(name, "covariates") for name in options.covariates},
        processes,
        process,
        undated if undated.any() else None,
        times.unit,
        zones=None if zones is None else zones[cells.codes],
    )


def _dated_rows(individual: np.ndarray, undated: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return each row's position among the dated ones; for an undated row, that of its first visit."""
    order = np.argsort(times, kind="stable")
    first = np.full(individual.max() + 1, order[0])
    owners, places = np.unique(individual[~undated][order], return_index=True)
    first[owners] = order[places]
    return np.where(undated, first[individual], np.cumsum(~undated) - 1)


def _processes(column: Column, context: Context) -> tuple[tuple[str, ...], np.ndarray]:
    like = context.like
    names, process = read_names(column, context)
    if like is None or like.processes is None:
        return names, process
    known = {fold(name): index for index, name in enumerate(like.processes)}
    process = np.array([known.get(fold(name), -1) for name in names], np.int32)[process]
    if (process < 0).any():
        raise InputError(
            f"The process in {column.cite(int(np.argmin(process)))} is not one that the earlier "
            f"data had: {listed(like.processes)}. Correct it, or delete its rows."
        )
    return tuple(like.processes), process


def _wide(table: Table, expected: Expected, context: Context) -> Visits:
    """Stack the columns of each variable, so that the visits run through the rows time by time."""
    options = context.options
    rows = table.rows
    if options.id:
        ids, individual = read_names(table.column(options.id, "id"), context)
    else:
        ids = tuple(map(str, range(1, len(rows) + 1)))
        individual = np.arange(len(rows))
    context.notes.insert(
        0, f"The table has a row for each individual: {counted(len(ids), 'individual')}."
    )

    series, unit = headers.series_of(table.header, options)
    headers.check_series(table, series, context)
    suffixes = {index: text for found in series.values() for index, text in found.items()}
    in_header = Column(
        tuple(table.header[index] for index in suffixes),
        pa.array(list(suffixes.values()), pa.large_string()),
        np.arange(len(suffixes)),
        np.array(["of the header"]),
    )
    read = read_times(in_header, expected, context.with_visits({}))
    values, _ = _on_one_clock(in_header, read, options)
    times, first, steps = np.unique(values, return_index=True, return_inverse=True)
    limits.check_grid(len(rows), len(times), 48 + 8 * len(series))
    step_of = dict(zip(suffixes, steps.tolist(), strict=True))
    labels = in_header.text.take(first)

    def stacked(name: str) -> Column:
        if not series[name]:
            return table.column(name, "covariates")
        return _stack(table, name, {index: step_of[index] for index in series[name]}, labels)

    time_cells = Column(
        tuple(in_header.headers[index] for index in first),
        labels,
        np.repeat(np.arange(len(times), dtype=np.int32), len(rows)),
        rows,
    )
    return Visits(
        ids,
        np.tile(individual, len(times)),
        np.repeat(times, len(rows)),
        read.dates,
        time_cells,
        {name: stacked(name) for name in options.channels},
        {name: stacked(name) for name in options.covariates},
        visit_unit=unit,
    )


def _stack(table: Table, name: str, steps: dict[int, int], labels: pa.Array) -> Column:
    """Join a variable's columns in the order of time, with empty cells where it has none."""
    sample = max((table.columns[index] for index in steps), key=lambda column: len(column.order))
    headers = [f"{name}_{label}" for label in labels.to_pylist()]
    codes = np.zeros((len(labels), len(sample.rows)), np.int32)
    texts, size = [pa.array([""], sample.text.type)], 1
    taken: set[int] = set()
    for index, step in steps.items():
        column = table.columns[index]
        if step in taken:
            raise InputError(
                f"The columns {headers[step]!r} and {column.headers[0]!r} both hold {name!r} at "
                f"one time. Rename or remove one, or correct {option('channels')}."
            )
        taken.add(step)
        headers[step] = column.headers[0]
        codes[step] = column.codes + size
        texts.append(column.text)
        size += len(column.text)
    distinct = pa.concat_arrays(texts).dictionary_encode()
    codes = distinct.indices.to_numpy()[codes.ravel()]
    return dataclasses.replace(
        sample, headers=tuple(headers), text=distinct.dictionary, codes=codes
    )
