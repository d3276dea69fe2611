"""Turn each layout into one list of visits: who, when, which process, and the cells."""

import dataclasses

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader import wide_columns
from chmm_jax.io.reader.columns import Column, fold
from chmm_jax.io.reader.headers import Table
from chmm_jax.io.reader.names import read_names
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.rows import (
    column_of,
    end_columns,
    usable_rows,
    with_one_id,
    without_unfilled_forms,
)
from chmm_jax.io.reader.times import read_times
from chmm_jax.io.reader.wording import counted, listed, option
from chmm_jax.panel.panel import Panel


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
        date_format: the form in which the dates were recognised.
        undated: which rows have no time, and only give covariates. They stand at the individual's
            first visit.
        visit_unit: the unit in which named visits were counted.
        ends: the columns of `entry_time`, `end_time` and `end_cause`, by option, with a cell for each row.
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
    date_format: str | None = None
    undated: np.ndarray | None = None
    visit_unit: str | None = None
    ends: dict[str, Column] = dataclasses.field(default_factory=dict)


def read_visits(table: Table, options: Options, like: Panel | None, remarks: Remarks) -> Visits:
    """Return the visits of a table in the layout that the options describe."""
    table = without_unfilled_forms(with_one_id(table, options, remarks), options, remarks)
    read = _wide if options.layout == "wide" else _long
    table = usable_rows(table, options, remarks)
    return dataclasses.replace(
        read(table, options, like, remarks), ends=end_columns(table, options)
    )


def _date_format(like: Panel | None) -> str | None:
    return None if like is None else like.source.get("date_format")


def _long(table: Table, options: Options, like: Panel | None, remarks: Remarks) -> Visits:
    keys = {role: column_of(table, name, role) for role, name in options.keys.items()}
    ids, individual = read_names(keys.pop("id"), remarks)
    undated = np.any([column.absent() for column in keys.values()], axis=0)
    if undated.all():
        raise InputError(f"No row has a {' and a '.join(keys)}. Check {option('time')}.")
    if undated.any():
        remarks.note(f"{counted(int(undated.sum()), 'row')} without a time gave covariates alone.")
        keys = {role: column.take(~undated) for role, column in keys.items()}
    cells = keys.pop("time")
    times = read_times(cells, options, _date_format(like), remarks)
    named_by = keys.get("process") or keys.get("test")
    processes, process = _processes(named_by, like, remarks) if named_by else (None, None)
    if undated.any():
        source = _dated_rows(individual, undated, times.values[cells.codes])
        cells = dataclasses.replace(cells, codes=cells.codes[source], rows=cells.rows[source])
        process = None if process is None else process[source]
    each = f"visit and process ({len(processes):,} processes)" if processes else "visit"
    remarks.notes.insert(
        0,
        f"The table has a row for each {each}: {counted(len(individual), 'row')} of "
        f"{counted(len(ids), 'individual')}.",
    )
    return Visits(
        ids,
        individual,
        times.values[cells.codes],
        times.dates,
        cells,
        {name: column_of(table, name, "channels") for name in options.channels},
        {name: column_of(table, name, "covariates") for name in options.covariates},
        processes,
        process,
        times.date_format,
        undated if undated.any() else None,
        times.visit_unit,
    )


def _dated_rows(individual: np.ndarray, undated: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return each row's position among the dated ones; for an undated row, that of its first visit."""
    order = np.argsort(times, kind="stable")
    first = np.full(individual.max() + 1, order[0])
    owners, places = np.unique(individual[~undated][order], return_index=True)
    first[owners] = order[places]
    return np.where(undated, first[individual], np.cumsum(~undated) - 1)


def _processes(
    column: Column, like: Panel | None, remarks: Remarks
) -> tuple[tuple[str, ...], np.ndarray]:
    names, process = read_names(column, remarks)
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


def _wide(table: Table, options: Options, like: Panel | None, remarks: Remarks) -> Visits:
    """Stack the columns of each variable, so that the visits run through the rows time by time."""
    rows = next(iter(table.columns.values())).rows
    if options.id:
        ids, individual = read_names(column_of(table, options.id, "id"), remarks)
    else:
        ids, individual = tuple(map(str, range(1, len(rows) + 1))), np.arange(len(rows))
    remarks.notes.insert(
        0, f"The table has a row for each individual: {counted(len(ids), 'individual')}."
    )

    series, unit = wide_columns.series_of(table.header, options)
    wide_columns.remark_on(table.header, series, options, remarks)
    suffixes = {index: text for found in series.values() for index, text in found.items()}
    in_header = Column(
        tuple(table.header[index] for index in suffixes),
        pa.array(list(suffixes.values()), pa.large_string()),
        np.arange(len(suffixes)),
        np.array(["of the header"]),
    )
    read = read_times(
        in_header, dataclasses.replace(options, visits={}), _date_format(like), remarks
    )
    times, first, steps = np.unique(read.values, return_index=True, return_inverse=True)
    limits.check_grid(len(rows), len(times), 48 + 8 * len(series))
    step_of = dict(zip(suffixes, steps.tolist(), strict=True))
    labels = in_header.text.take(first)

    def stacked(name: str) -> Column:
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
        {
            name: stacked(name) if series[name] else column_of(table, name, "covariates")
            for name in options.covariates
        },
        date_format=read.date_format,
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
        headers[step], codes[step] = column.headers[0], column.codes + size
        texts.append(column.text)
        size += len(column.text)
    distinct = pa.concat_arrays(texts).dictionary_encode()
    codes = distinct.indices.to_numpy()[codes.ravel()]
    return dataclasses.replace(
        sample, headers=tuple(headers), text=distinct.dictionary, codes=codes
    )
