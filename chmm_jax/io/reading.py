"""Read a table of individuals, visits and results into a panel.

The work goes one way: a source becomes factorised columns, a layout turns those into visits, the
visits get steps on a grid or in continuous time, and each channel and covariate is coded and put in
its places.
"""

import datetime
import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, ReadingWarning
from chmm_jax.io import limits
from chmm_jax.io.reader import repeats, spacing
from chmm_jax.io.reader.amounts import with_decimal_mark
from chmm_jax.io.reader.channels import Coded, code_channels
from chmm_jax.io.reader.covariates import read_covariates
from chmm_jax.io.reader.ends import read_ends, within_follow_up
from chmm_jax.io.reader.grid import Grid, build_grid
from chmm_jax.io.reader.layouts import Visits, read_visits
from chmm_jax.io.reader.merging import Conflict, Placement
from chmm_jax.io.reader.options import Options, resolve
from chmm_jax.io.reader.own_times import place_visits
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.sources import is_frame, read_table
from chmm_jax.io.reader.wording import counted, listed, option
from chmm_jax.model.families.base import Family
from chmm_jax.panel.panel import Panel


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    channels: Sequence[str] | None = None,
    step: float | str | None = None,
    process: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
    missing: Sequence[Any] | Mapping[str, Any] = (),
    origin: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    conflicts: str = "error",
    like: Panel | None = None,
    test: str | None = None,
    visits: Mapping[str, float] | None = None,
    covariate_gaps: str | None = None,
    families: Mapping[str, str | Family] | None = None,
    continuous_time: bool = False,
    end_time: str | None = None,
    end_cause: str | None = None,
    censored: Sequence[Any] = (),
    end_results: Mapping[str, Sequence[Any]] | None = None,
    entry_time: str | float | datetime.date | None = None,
    censor_at: str | float | datetime.date | None = None,
    not_missing: Sequence[Any] | Mapping[str, Any] = (),
    ignore_columns: Sequence[str] = (),
    fill_short_rows: bool = False,
) -> Panel:
    """Read a table, code its results, and put its visits on a regular time grid or keep their times.

    Whatever was a guess is in `Panel.warnings`, and is also raised as a `ReadingWarning`.

    Args:
        source: a data frame of pandas or polars, or the path of a text table, a workbook, or a
            Parquet, Stata, SPSS, SAS or R file. It may be compressed.
        id: the column that names the individual, or several that do so together. A wide table may
            do without.
        time: the column of numbers, dates or names of visits. Omit it for a wide table, which has a
            row for each individual and columns such as `married_15` for the channel `married`.
        channels: the columns of results. Required, unless `like` is given.
        step: the size of a step, in the table's units or in days; for dates also text such as
            "3 months". By default 1. In continuous time it only spaces the reported courses.
        process: the column that names the process, if there is a row for each visit and process.
        covariates: columns to return in `Panel.covariates`.
        categorical: those covariates whose numbers name categories.
        levels: for a channel, a covariate or the causes, its levels in order, the baseline first. An
            entry may be a list of spellings to merge, and the spelling "*" catches every other value.
        missing: more spellings of a missing result or covariate. `"age=99"`, or `{"age": [99]}`, holds for
            one variable.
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
        test: like `process`, but each test has levels of its own.
        visits: the time of each visit that has a name, such as `{"Screening": -2}`. In a wide table
            the name is a column's, or the part of it beside the channel's.
        covariate_gaps: what to do where a covariate is missing and would be read: "error", "carry"
            the last value forward, or "drop" the individual.
        families: for each channel of measurements or counts, "gaussian", "student-t", "lognormal",
            "poisson", "negative-binomial" or a `Family`. A value such as `<0.5` is censored there.
        continuous_time: whether the visits keep their own times.
        end_time: the column of the time at which follow-up ended, written as `time` is.
        end_cause: the column of why it ended. Each value is a competing cause, such as death.
        censored: the values of `end_cause` that mean, as a blank does, that follow-up simply stopped.
        end_results: in place of those three, for a channel, its results that end follow-up at their
            row's time, as in `{"state": ["dead"]}`. Everyone else is followed to the last result.
        entry_time: when follow-up began: a column, or one time for everyone. By default that is each
            individual's first row.
        censor_at: for those with no end time, "last-visit" or the time at which the study closed.
            "last-visit" also says that everyone in new data without the end columns is still followed.
        not_missing: true values that look like codes for a missing one, such as 999, in the forms of
            `missing`.
        ignore_columns: columns of a wide table that share a variable's name, such as `pain_mean`, but do
            not hold it.
        fill_short_rows: whether a row of a text file that ends early lacks only its last fields, which
            are then missing.

    Raises:
        InputError: if the table is ambiguous, past a limit, or does not fit the options.

    Example:
        >>> import pandas as pd, chmm_jax as cj
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "week": [0, 2, 0], "swab": ["no", "yes", "yes"]})
        >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"], step=2)
        >>> panel.levels, panel.observations[..., 0].tolist()
        ((('no', 'yes'),), [[0, 1], [1, -1]])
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
        "test": test,
        "visits": visits,
        "covariate_gaps": covariate_gaps,
        "families": families,
        "continuous_time": continuous_time,
        "end_time": end_time,
        "end_cause": end_cause,
        "censored": censored,
        "end_results": end_results,
        "entry_time": entry_time,
        "censor_at": censor_at,
        "not_missing": not_missing,
        "ignore_columns": ignore_columns,
        "fill_short_rows": fill_short_rows,
    }
    panel = read_quietly(source, given, like)
    for text in panel.warnings:
        warnings.warn(text, ReadingWarning, stacklevel=2)
    return panel


def read_quietly(source: Any, given: dict[str, Any], like: Panel | None = None) -> Panel:
    """Do what `read_panel` does with the keywords `given`, for a caller that shows the warnings."""
    options = resolve(given, like)
    try:
        return _read(source, options, like)
    except Conflict as conflict:
        advice = repeats.advice(source, options)
        raise InputError(f"{conflict.finding} {advice}" if advice else str(conflict)) from None


def _read(source: Any, options: Options, like: Panel | None) -> Panel:
    remarks = Remarks()
    table = with_decimal_mark(read_table(source, options, remarks), options, like, remarks)
    visits = read_visits(table, options, like, remarks)
    del table  # Its columns can be large.
    options = spacing.with_step_in_table_units(options, visits)
    visits, ends = read_ends(visits, options, like, remarks)
    coded = code_channels(visits, options, like, remarks)
    has_results = np.any([values >= 0 for values in coded.symbols], axis=0)
    # A wide table has cells for every time, whether or not the individual came.
    attended = has_results | (options.layout != "wide")
    if visits.undated is not None:
        attended &= ~visits.undated
    if ends is not None:
        attended, ends = within_follow_up(visits, ends, attended, has_results, remarks)
    if options.continuous_time:
        grid = place_visits(visits, attended, ends, options, like, remarks)
    else:
        grid = build_grid(visits, attended, has_results, ends, options, like, remarks)
    size = len(coded.levels) + 5 * len(visits.processes or [None]) + 24 * len(options.covariates)
    size += 16 * len(coded.levels) * any(coded.families)
    limits.check_grid(len(visits.ids), grid.size, size)

    placement = Placement(visits, grid, attended, options.conflicts, by_process=True)
    observations, measured = _observations(visits, placement, coded, remarks)
    if placement.has_repeats and (advice := repeats.advice(source, options)):
        remarks.warn(f"Rows of one individual at one time were merged. {advice}")
    found = read_covariates(visits, grid, attended, options, like, remarks)
    kept = _kept(visits.ids, found.lacking, remarks)
    channel_names, channel_process = _channels(options, visits.processes)
    record = _record(source, options, grid) | {
        "visits_merged": placement.merged,
        "gaps_distorted": grid.distortion,
        "categories": found.categories,
        "ordered": found.ordered,
        "filled": found.filled,
    }
    forms = {"date_format": visits.date_format, "visit_unit": visits.visit_unit}
    timed: dict[str, Any] = {
        name: getattr(grid, name) for name in ("visit_times", "end_time", "entry_time")
    }
    timed["end_cause"] = None if ends is None else ends.cause
    timed = {name: x[kept] for name, x in timed.items() if x is not None}
    return Panel(
        observations[kept],
        ids=tuple(itertools.compress(visits.ids, (~found.lacking).tolist())),
        channels=channel_names if like is None else like.channels,
        levels=coded.levels,
        times=grid.times,
        notes=tuple(remarks.notes),
        source=record | remarks.facts | {name: form for name, form in forms.items() if form},
        covariates={name: values[kept] for name, values in found.arrays.items()},
        processes=visits.processes,
        channel_process=channel_process,
        warnings=tuple(remarks.warnings),
        values=None if measured is None else measured[kept],
        families=() if measured is None else coded.families,
        causes=() if ends is None else ends.causes,
        **timed,
    )


def _kept(ids: tuple[str, ...], lacking: np.ndarray, remarks: Remarks) -> np.ndarray | slice:
    """Return the index of the individuals that are not left out for a gap in a covariate."""
    if not lacking.any():
        return slice(None)
    if lacking.all():
        raise InputError(
            f"Every individual lacks a covariate somewhere. Name fewer in {option('covariates')}, or "
            f"pass {option('covariate_gaps')} with 'carry'."
        )
    names = [ids[index] for index in np.flatnonzero(lacking)]
    remarks.note(
        f"Left out {len(names):,} of {len(ids):,} individuals for a gap in a covariate: {listed(names)}."
    )
    return ~lacking


def _observations(
    visits: Visits, placement: Placement, coded: Coded, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the symbols as [individual, step, channel], and likewise the values of any measured channels."""
    result = np.empty((*placement.shape, width := len(coded.symbols)), np.int8)
    measured = np.full(result.shape, np.nan) if any(coded.families) else None
    set_aside = 0
    for index, column in enumerate(visits.channels.values()):
        placed, lost = placement.place(column, coded.symbols[index], remarks)
        if measured is not None:
            is_measured = np.array([family is not None for family in coded.families[index::width]])
            (values, kinds), reading = coded.readings[index], np.maximum(placed, 0) * is_measured
            measured[..., index], placed = (
                values[reading],
                np.where(is_measured, kinds[reading], placed),
            )
        result[..., index] = placed
        set_aside += lost
    if placement.merged:
        remarks.note(
            f"{counted(placement.merged, 'visit')} shared a step with an earlier visit. Each "
            f"channel kept the value nearest the grid time, which set aside "
            f"{counted(set_aside, 'differing value')}."
        )
    empty = np.flatnonzero(result.reshape(len(result), -1).max(1) < 0)
    if len(empty):
        remarks.note(
            f"There is no result at all for {counted(len(empty), 'individual')}: "
            f"{listed([visits.ids[index] for index in empty])}."
        )
    shape = (*result.shape[:2], -1)
    return result.reshape(shape), None if measured is None else measured.reshape(shape)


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
    if options.months and not options.continuous_time:
        record["unit"] = "month"
    if grid.start is not None:
        record["start"] = grid.start
    if not is_frame(source):
        record["file"] = os.path.abspath(os.path.expanduser(source))
    return record
