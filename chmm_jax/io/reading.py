"""Read a table of individuals, visits and results into a panel.

The work goes one way: a source becomes factorised columns, a layout turns those into visits, the
visits get places on a time grid, and each channel and covariate is coded and put in its places.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.inference.panel import Panel
from chmm_jax.io import limits
from chmm_jax.io.reader.covariates import read_covariates
from chmm_jax.io.reader.grid import Grid, build_grid
from chmm_jax.io.reader.layouts import Visits, read_visits
from chmm_jax.io.reader.levels import code_channel
from chmm_jax.io.reader.merging import Placement
from chmm_jax.io.reader.options import Options, resolve
from chmm_jax.io.reader.sources import read_table
from chmm_jax.io.reader.wording import counted, listed


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    id: str | None = None,
    time: str | None = None,
    channels: Sequence[str] | None = None,
    step: float | None = None,
    process: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
    missing: Sequence[Any] = (),
    origin: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    conflicts: str = "error",
    like: Panel | None = None,
) -> Panel:
    """Read a table, code its results and put its visits on a regular time grid.

    Args:
        source: a data frame, or the path of a CSV, TSV, xlsx or Parquet file.
        id: the column that names the individual. A wide table may do without.
        time: the column of times, numbers or dates. Omit it for a wide table, which has a row for
            each individual and columns such as `married_15` for the channel `married`.
        channels: the columns of results. Required, unless `like` is given.
        step: the size of a step, in the table's units or in days. By default 1.
        process: the column that names the process, if there is a row for each visit and process.
        covariates: columns to return in `Panel.covariates`.
        categorical: those covariates whose numbers name categories.
        levels: for a channel, its levels in order, the baseline first. An entry may be a list of
            spellings to merge, and the spelling "*" catches every other value.
        missing: more spellings of a missing result or covariate.
        origin: "common" counts steps from the earliest time in the table, and "first-visit" from
            each individual's own. The default is "common" for numbers, "first-visit" for dates.
        date_format: a `strptime` format such as "%d/%m/%Y".
        encoding: the encoding of a text file.
        sheet: the sheet of a workbook, by name or by position from 1.
        separator: the character between the fields of a text file.
        decimal: the decimal mark, "." or ",".
        conflicts: what to do with rows that disagree at one time: "error", "first", "last" or
            "missing".
        like: an earlier panel, whose options are the defaults and whose grid and coding are kept.

    Raises:
        InputError: if the table is ambiguous, past a limit, or does not fit the options.
    """
    given = {
        "id": id,
        "time": time,
        "channels": channels,
        "step": step,
        "process": process,
        "covariates": covariates,
        "categorical": categorical,
        "levels": levels,
        "missing": missing,
        "origin": origin,
        "date_format": date_format,
        "encoding": encoding,
        "sheet": sheet,
        "separator": separator,
        "decimal": decimal,
        "conflicts": conflicts,
    }
    options = resolve(given, like)
    notes: list[str] = []
    visits = read_visits(read_table(source, options, notes), options, like, notes)
    coded = [
        code_channel(visits.channels[name], name, options, like, notes) for name in options.channels
    ]
    names, symbols = zip(*coded, strict=True)

    # A wide table has cells for every time, whether or not the individual came.
    attended = np.full(len(visits.individual), options.layout != "wide")
    for values in symbols:
        attended |= values >= 0
    grid = build_grid(visits, attended, options, like, notes)
    width = len(visits.processes or [None])
    size = width * (len(symbols) + 5) + 24 * len(options.covariates)
    limits.check_grid(len(visits.ids), len(grid.times), size)

    placement = Placement(visits, grid, attended, options.conflicts, by_process=True)
    observations = _observations(visits, placement, symbols, notes)
    found, categories = read_covariates(visits, grid, attended, options, like, notes)
    channel_names, channel_process = _channels(options, visits.processes)
    record = _record(source, options, grid)
    return Panel(
        observations,
        ids=visits.ids,
        channels=channel_names if like is None else like.channels,
        levels=names * width,
        times=grid.times,
        notes=tuple(notes),
        source=record | {"visits_merged": placement.merged, "categories": categories},
        covariates=found,
        processes=visits.processes,
        channel_process=channel_process,
    )


def _observations(
    visits: Visits, placement: Placement, symbols: Sequence[np.ndarray], notes: list[str]
) -> np.ndarray:
    """Return the symbols as [individual, step, channel]."""
    result = np.empty((*placement.shape, len(symbols)), np.int8)
    set_aside = 0
    for index, column in enumerate(visits.channels.values()):
        result[..., index], lost = placement.place(column, symbols[index], notes)
        set_aside += lost
    if placement.merged:
        notes.append(
            f"{counted(placement.merged, 'visit')} shared a step with an earlier visit. Each "
            f"channel kept the value nearest the grid time, which set aside "
            f"{counted(set_aside, 'differing value')}."
        )
    empty = np.flatnonzero(result.reshape(len(result), -1).max(1) < 0)
    if len(empty):
        notes.append(
            f"There is no result at all for {counted(len(empty), 'individual')}: "
            f"{listed([visits.ids[index] for index in empty])}."
        )
    return result.reshape(*result.shape[:2], -1)


def _channels(
    options: Options, processes: tuple[str, ...] | None
) -> tuple[tuple[str, ...], tuple[int, ...] | None]:
    """Return the name of each channel and the process that it reads."""
    if processes is None:
        return options.channels, None
    names = tuple(f"{process}:{name}" for process in processes for name in options.channels)
    return names, tuple(index for index in range(len(processes)) for _ in options.channels)


def _record(source: Any, options: Options, grid: Grid) -> dict[str, Any]:
    """Return what it takes to read this table again, or another one like it."""
    record = {
        "options": options.keywords(),
        "layout": options.layout,
        "step": grid.step,
        "origin": "first-visit" if grid.start is None else "common",
        "dates": grid.dates,
    }
    if grid.start is not None:
        record["start"] = grid.start
    if not isinstance(source, pd.DataFrame):
        record["file"] = os.path.abspath(os.path.expanduser(source))
    return record
