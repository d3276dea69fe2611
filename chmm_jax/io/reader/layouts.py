"""Turn each layout into one list of visits: who, when, which process, and the cells."""

import dataclasses

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.inference.panel import Panel
from chmm_jax.io import limits
from chmm_jax.io.reader.columns import Column, fold
from chmm_jax.io.reader.headers import Table, covariate_series, locate, locate_series
from chmm_jax.io.reader.names import read_names
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.times import read_times
from chmm_jax.io.reader.wording import counted, listed, option


@dataclasses.dataclass(frozen=True)
class Visits:
    """The visits of a table. Every array and column has one entry for each.

    Attributes:
        ids: the names of the individuals, in order.
        individual: the position in `ids`.
        time: the time, in days since 1970 if `dates`.
        dates: whether the times were dates.
        time_cells: the times as the table wrote them.
        channels: the cells of each result column.
        covariates: the cells of each covariate; one for each row if it is a plain wide column.
        processes: the names of the processes, if a column gave them.
        process: the position in `processes`.
    """

    ids: tuple[str, ...]
    individual: np.ndarray
    time: np.ndarray
    dates: bool
    time_cells: Column
    channels: dict[str, Column]
    covariates: dict[str, Column]
    processes: tuple[str, ...] | None = None
    process: np.ndarray | None = None


def read_visits(table: Table, options: Options, like: Panel | None, notes: list[str]) -> Visits:
    """Return the visits of a table in the layout that the options describe."""
    table = _usable_rows(table, options, notes)
    return (
        _wide(table, options, notes)
        if options.layout == "wide"
        else _long(table, options, like, notes)
    )


def _column(table: Table, name: str, role: str) -> Column:
    return table.columns[locate(table.header, name, role)]


def _usable_rows(table: Table, options: Options, notes: list[str]) -> Table:
    """Skip the rows that hold no data, and refuse one whose data have no place."""
    keys = {role: _column(table, name, role) for role, name in options.keys.items()}
    rows = next(iter(table.columns.values())).rows
    blank = np.ones(len(rows), bool)
    for column in table.columns.values():
        blank &= column.blank()
    unplaced = np.zeros(len(rows), bool)
    for column in keys.values():
        unplaced |= column.absent()
    unplaced &= ~blank
    if unplaced.any():
        for column in table.columns.values():
            if all(column is not key for key in keys.values()):
                _check_placed(column, unplaced, keys)
        notes.append(
            f"Skipped {counted(int(unplaced.sum()), 'row')} with no data and no "
            f"{' or no '.join(keys)}, first row {rows[np.argmax(unplaced)]}."
        )
    keep = ~(blank | unplaced)
    if not keep.any():
        raise InputError("The table has no rows of data, so no individuals. Add rows to it.")
    if blank.any():
        notes.append(
            f"Skipped {counted(int(blank.sum()), 'row')} with nothing in the columns read."
        )
    if keep.all():
        return table
    return Table(table.header, {index: cells.take(keep) for index, cells in table.columns.items()})


def _check_placed(column: Column, unplaced: np.ndarray, keys: dict[str, Column]) -> None:
    lost = unplaced & ~column.absent()
    if lost.any():
        cell = int(np.argmax(lost))
        role, key = next((role, key) for role, key in keys.items() if key.absent()[cell])
        raise InputError(
            f"The {role} is missing in {key.cite(cell)}, but that row has data in column "
            f"{column.headers[0]!r}. Fill in the {role}, or delete the row."
        )


def _long(table: Table, options: Options, like: Panel | None, notes: list[str]) -> Visits:
    keys = {role: _column(table, name, role) for role, name in options.keys.items()}
    ids, individual = read_names(keys["id"], notes)
    processes, process = (
        _processes(keys["process"], like, notes) if options.process else (None, None)
    )
    each = f"visit and process ({len(processes):,} processes)" if processes else "visit"
    notes.insert(
        0,
        f"The table has a row for each {each}: {counted(len(individual), 'row')} of "
        f"{counted(len(ids), 'individual')}.",
    )
    times, dates = read_times(keys["time"], options.date_format, notes)
    channels = {name: _column(table, name, "channels") for name in options.channels}
    covariates = {name: _column(table, name, "covariates") for name in options.covariates}
    time = times[keys["time"].codes]
    return Visits(
        ids, individual, time, dates, keys["time"], channels, covariates, processes, process
    )


def _processes(
    column: Column, like: Panel | None, notes: list[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    names, process = read_names(column, notes)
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


def _wide(table: Table, options: Options, notes: list[str]) -> Visits:
    """Stack the columns of each variable, so that the visits run through the rows time by time."""
    rows = next(iter(table.columns.values())).rows
    if options.id:
        ids, individual = read_names(_column(table, options.id, "id"), notes)
    else:
        ids, individual = tuple(map(str, range(1, len(rows) + 1))), np.arange(len(rows))
    notes.insert(0, f"The table has a row for each individual: {counted(len(ids), 'individual')}.")

    series = {name: covariate_series(table.header, name) for name in options.covariates}
    series |= {name: locate_series(table.header, name) for name in options.channels}
    suffixes = {index: text for found in series.values() for index, text in found.items()}
    in_header = Column(
        tuple(table.header[index] for index in suffixes),
        pa.array(list(suffixes.values()), pa.large_string()),
        np.arange(len(suffixes)),
        np.array(["of the header"]),
    )
    times, dates = read_times(in_header, options.date_format, notes)
    times, first, slots = np.unique(times, return_index=True, return_inverse=True)
    limits.check_grid(len(rows), len(times), 48 + 8 * len(series))
    slot_of = dict(zip(suffixes, slots.tolist(), strict=True))
    labels = in_header.text.take(first)

    def stacked(name: str) -> Column:
        return _stack(table, name, {index: slot_of[index] for index in series[name]}, labels)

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
        dates,
        time_cells,
        {name: stacked(name) for name in options.channels},
        {
            name: stacked(name) if series[name] else _column(table, name, "covariates")
            for name in options.covariates
        },
    )


def _stack(table: Table, name: str, slots: dict[int, int], labels: pa.Array) -> Column:
    """Join a variable's columns in the order of time, with empty cells where it has none."""
    sample = table.columns[next(iter(slots))]
    headers = [f"{name}_{label}" for label in labels.to_pylist()]
    codes = np.zeros((len(labels), len(sample.rows)), np.int32)
    texts, size = [pa.array([""], sample.text.type)], 1
    taken: set[int] = set()
    for index, slot in slots.items():
        column = table.columns[index]
        if slot in taken:
            raise InputError(
                f"The columns {headers[slot]!r} and {column.headers[0]!r} both hold {name!r} at "
                f"one time. Rename or remove one, or correct {option('channels')}."
            )
        taken.add(slot)
        headers[slot], codes[slot] = column.headers[0], column.codes + size
        texts.append(column.text)
        size += len(column.text)
    distinct = pa.concat_arrays(texts).dictionary_encode()
    codes = distinct.indices.to_numpy()[codes.ravel()]
    return dataclasses.replace(
        sample, headers=tuple(headers), text=distinct.dictionary, codes=codes
    )
