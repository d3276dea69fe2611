"""Read a table of individuals, visits and results into a panel.

The work goes one way: a source becomes factorised columns, a layout turns those into visits, the
visits get steps on a grid or in continuous time, and each channel and covariate is coded and put in
its places.
"""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.model.families.base import Family
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import repeats, spacing
from chmm_jax.tables.amounts import with_decimal_mark
from chmm_jax.tables.assembling import assemble
from chmm_jax.tables.layouts import read_visits
from chmm_jax.tables.merging import Conflict
from chmm_jax.tables.options import Options, resolve
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.sources import is_frame, read_table
from chmm_jax.tables.wording import option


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

    Nothing is guessed. `Panel.notes` says what was done, and a table that is ambiguous is refused.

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
        origin: "common" keeps one clock for all, and "first-visit" counts each individual's time
            from its entry. The default is "common" for numbers, "first-visit" for dates.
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
    panel, has_repeats = assemble(visits, options, like, remarks)
    if has_repeats and options.conflicts == "error" and (advice := repeats.advice(source, options)):
        raise InputError(
            f"Some individuals have two rows with results at one time. {advice} If such rows only repeat "
            f"each other, pass {option('conflicts')} with 'first'."
        )
    if not is_frame(source):
        panel.source["file"] = os.path.abspath(os.path.expanduser(source))
    return panel
