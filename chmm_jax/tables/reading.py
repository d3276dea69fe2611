"""Read a table of individuals, visits and results into a panel."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Mapping
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, option
from chmm_jax.options import takes_options
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import grid, limits
from chmm_jax.tables.amounts import suggested_family, with_decimal_mark
from chmm_jax.tables.assembling import assemble
from chmm_jax.tables.columns import among
from chmm_jax.tables.context import Context, for_opening, resolve
from chmm_jax.tables.headers import Table, id_columns, locate
from chmm_jax.tables.layouts import read_visits
from chmm_jax.tables.merging import Conflict
from chmm_jax.tables.options import Options
from chmm_jax.tables.sources import TableSource, read_table

_LEAST_EXPLAINED, _MOST_VALUES = 0.9, 200
_CENTRE = re.compile(r"(?i).*(?:cent(?:re|er)|hospital|clinic|study|siteid|cohort|farm|country).*")
_TEST = re.compile(r"(?i).*(?:test|param|assay|specimen|spec$|loc$|body|organ|analyte|variable).*")
_EXAMPLES = 4


@takes_options(Options)
def read_panel(
    source: TableSource,
    *,
    like: Panel | None = None,
    **options: object,
) -> Panel:
    """Read a table, code its results, and put its visits on a regular time grid or keep their times.

    Nothing is guessed. `Panel.notes` says what was done, and a table that is ambiguous is refused.

    Args:
        source: a data frame of pandas or polars, or the path of a text table, a workbook, or a
            Parquet, Stata, SPSS, SAS or R file. It may be compressed.
        like: an earlier panel, whose options are the defaults and whose grid and coding are kept.
        {options}

    Raises:
        InputError: if the table is ambiguous, past a limit, or does not fit the options.

    Example:
        >>> import pandas as pd, chmm_jax as cj
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "week": [0, 2, 0], "swab": ["no", "yes", "yes"]})
        >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"], step=2)
        >>> panel.levels, panel.observations[..., 0].tolist()
        ((('no', 'yes'),), [[0, 1], [1, -1]])
    """
    resolved = resolve(options, like)
    try:
        return _read(source, Context(resolved, like))
    except Conflict as conflict:
        advice = _advice_on_repeats(source, resolved)
        raise InputError(f"{conflict.finding} {advice}" if advice else str(conflict)) from None


def _read(source: TableSource, context: Context) -> Panel:
    options = context.options
    table = with_decimal_mark(read_table(source, context), context)
    visits = read_visits(table, context)
    del table  # Its columns can be large.
    context.options = grid.with_step_in_table_units(options, visits)
    panel, has_repeats = assemble(visits, context)
    may_be_others = has_repeats and options.conflicts == "error"
    if may_be_others and (advice := _advice_on_repeats(source, options)):
        raise InputError(
            f"Some individuals have two rows with results at one time. {advice} If such rows only repeat "
            f"each other, pass {option('conflicts')} with 'first'."
        )
    if isinstance(source, str | os.PathLike):
        panel.source["file"] = os.path.abspath(os.path.expanduser(source))
    return panel


def _advice_on_repeats(source: TableSource, options: Options) -> str | None:
    """If a column tells apart the rows that share an individual and a time, say how to use it."""
    table = read_table(source, Context(dataclasses.replace(options, loads_every_column=True)))
    keys = id_columns(table.header, options)
    keys += [locate(table.header, n, role) for role, n in options.keys.items() if role != "id"]
    if not keys or (name := _separating_column(table, keys, options)) is None:
        return None
    as_id = (
        f"If the same id means different individuals in each, pass {option('id')} with "
        f"'{name},{options.id}'."
    )
    as_test = f"If it names the test or the body site, pass {option('test')} with {name!r}."
    if options.layout != "long" or _CENTRE.fullmatch(name):
        remedies = [as_id]
    else:
        remedies = [as_test] if _TEST.fullmatch(name) else [as_id, as_test]
    return " ".join([f"The column {name!r} tells such rows apart.", *remedies])


def _separating_column(table: Table, keys: list[int], options: Options) -> str | None:
    """Return the column of fewest values with which nearly all repeated rows become distinct."""
    frame = pd.DataFrame({index: column.codes for index, column in table.columns.items()})
    placed = ~np.any([table.columns[index].absent() for index in keys], axis=0)
    repeated = frame[placed & frame.duplicated(keys, keep=False)]
    read = {name.casefold() for name in options.channels}
    candidates = []
    for index, name in enumerate(table.header):
        if index in keys or not name or any(name.casefold().startswith(stem) for stem in read):
            continue
        count = repeated[index].nunique()
        left = repeated.duplicated([*keys, index]).sum()
        explains = left <= (1 - _LEAST_EXPLAINED) * repeated.duplicated(keys).sum()
        # A row number or a comment tells all rows apart, and never repeats a value.
        repeats = frame[index].nunique() <= min(_MOST_VALUES, max(len(frame) // 2, 2))
        if len(repeated) and explains and repeats:
            is_telling = _CENTRE.fullmatch(name) or _TEST.fullmatch(name)
            candidates.append((not is_telling, count, index))
    return table.header[min(candidates)[2]] if candidates else None


class ColumnFacts(TypedDict):
    """A column's name, its number of distinct values, the commonest of those, and any likely family."""

    name: str
    distinct: int
    examples: list[str]
    family: NotRequired[str]


def describe_columns(source: TableSource, keywords: Mapping[str, object]) -> list[ColumnFacts]:
    """Take a first look at a table whose columns have not been named yet."""
    options = dataclasses.replace(for_opening(keywords), fill_short_rows=True)
    table = read_table(source, Context(options))
    described: list[ColumnFacts] = []
    for index, column in table.columns.items():
        counts = np.where(among(column.text, [""]), 0, column.counts)
        distinct = int(np.count_nonzero(counts))
        commonest = np.argsort(-counts, kind="stable")[: min(distinct, _EXAMPLES)]
        examples = column.text.take(commonest).to_pylist()
        described.append({"name": table.header[index], "distinct": distinct, "examples": examples})
        with contextlib.suppress(InputError):  # Its decimal mark may be unclear.
            if distinct > limits.MAX_FRACTIONAL_LEVELS and (family := suggested_family(column)):
                described[-1]["family"] = family
    return described
