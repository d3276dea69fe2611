"""Read columns of measurements and counts: their decimal mark, their unit, and limits such as <0.5."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from chmm_jax.errors import InputError, counted, option
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT, Family
from chmm_jax.tables import missing
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    any_number,
    fold,
    folded,
    marks_shown,
    matches,
    without_units,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.headers import Table
from chmm_jax.tables.options import Options

_LIMIT = r"^(<=|>=|=<|=>|[<>≤≥⩽⩾＜＞]) ?"


def with_decimal_mark(table: Table, context: Context) -> Table:
    """Give a file with semicolons the one decimal mark that its columns show, or else the earlier file's.

    That settles a column whose numbers are all such as 3,125.
    """
    options = context.options
    if options.decimal or not any(column.semicolons for column in table.columns.values()):
        return table
    ids = set(map(fold, (options.id, *options.id_parts)))
    columns = {i: column for i, column in table.columns.items() if fold(table.header[i]) not in ids}
    marks = {mark for column in columns.values() for mark in marks_shown(column.text)}
    if not marks and "decimal" in context.earlier:
        marks = {context.earlier["decimal"]}
    if len(marks) != 1:
        return table
    mark = context.facts["decimal"] = marks.pop()
    marked = {i: dataclasses.replace(column, decimal=mark) for i, column in columns.items()}
    return Table(table.header, table.columns | marked)


def in_one_unit(column: Column, name: str, context: Context) -> Column:
    """Take the unit off values such as "70 kg". They must agree on it, and with any earlier panel."""
    bare, units = without_units(column.text)
    has_unit = (units != "") & ~missing.absent(
        column, name, np.full(len(units), np.nan), context.options
    )
    if not has_unit.any():
        return column
    unit = context.earlier.get("units", {}).get(name)
    whose = f"the earlier data had {unit!r}"
    if unit is None:
        unit = _first(column, units, has_unit)
        whose = f"{column.cite_first(has_unit)} has another"
    if (is_other := has_unit & np.array([_key(x) != _key(unit) for x in units])).any():
        raise InputError(
            f"The value in {column.cite_first(is_other)} has the unit {_first(column, units, is_other)!r}, "
            f"and {whose}. Write all of {name!r} in one unit. If it is a covariate whose values are "
            f"categories, name it in {option('categorical')}."
        )
    _check_bare_values(column, name, any_number(bare), has_unit, context.options)
    context.facts.setdefault("units", {})[name] = unit
    context.note(f"The values of {name!r} were read as numbers, in {unit!r}.")
    return dataclasses.replace(column, text=bare)


def _check_bare_values(
    column: Column, name: str, numbers: np.ndarray, has_unit: np.ndarray, options: Options
) -> None:
    """Where only some values have the unit, the fewer must be of the size of the others."""
    is_bare = ~has_unit & ~np.isnan(numbers) & ~missing.absent(column, name, numbers, options)
    fewer, others = sorted((has_unit, is_bare), key=lambda x: column.counts[x].sum())
    sizes = np.abs(numbers)
    is_apart = (sizes < sizes[others].min() / 2) | (sizes > 2 * sizes[others].max())
    if (is_apart := is_apart & fewer & (numbers != 0)).any():
        raise InputError(
            f"Only some values of {name!r} have a unit, and that in {column.cite_first(is_apart)} is of "
            f"another size than those like {column.cite_first(others)}. Correct it, or write it as they are."
        )


def _first(column: Column, units: np.ndarray, is_marked: np.ndarray) -> str:
    return units[column.codes[np.argmax(is_marked[column.codes])]]


def _key(unit: str) -> str:
    """Make "Years" the same as "year", but not "ms" as "m"."""
    key = fold(unit).replace(" ", "").rstrip(".")
    return key.removesuffix("s") if len(key) > 2 else key


class Measurements(NamedTuple):
    """A channel's distinct readings, and which of them each cell holds; −1 for missing."""

    values: np.ndarray
    kinds: np.ndarray
    codes: np.ndarray


def _limits(column: Column, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Return the number and the kind of each distinct text. A count below 5 is one of at most 4."""
    bare = pc.replace_substring_regex(column.text, _LIMIT, "")
    numbers = dataclasses.replace(column, text=bare).numbers
    is_infinite = matches(folded(bare), r"[+-]?(inf|infinity|∞|\d[\d.,]*e\+?\d{3,})")
    numbers[is_infinite & np.isnan(numbers)] = np.inf
    is_below, is_above = (matches(column.text, x) for x in ("(=?<|[≤⩽＜]).*", "(=?>|[≥⩾＞]).*"))
    if family.is_count:
        is_strict = matches(column.text, "[<>＜＞][^=].*")
        highest = np.where(is_strict, np.ceil(numbers) - 1, np.floor(numbers))
        lowest = np.where(is_strict, np.floor(numbers) + 1, np.ceil(numbers))
        numbers = np.select([is_below, is_above], [highest, lowest], numbers)
    return numbers, np.select([is_below, is_above], [BELOW, ABOVE], EXACT).astype(np.int8)


def read_measurements(
    column: Column, name: str, family: Family, earlier: np.ndarray | None, context: Context
) -> Measurements:
    """Read a channel. One for an earlier panel, in which it had the values `earlier`, may be constant."""
    numbers, kinds = _limits(in_one_unit(column, name, context), family)
    is_absent = missing.absent(
        column, name, np.where(kinds == EXACT, numbers, np.nan), context.options
    )
    if (is_text := ~is_absent & np.isnan(numbers)).any():
        raise InputError(
            f"The channel {name!r} is {family.name}, but {column.cite_first(is_text)} holds no number. "
            f"Correct it, write a limit as in <0.5, or name it in {option('missing')}."
        )
    numbers[is_absent] = np.nan
    exact = np.where(kinds == EXACT, numbers, np.nan)
    kind: missing.Kind = "amounts" if family.is_count else "readings"
    missing.refuse_codes(column, name, exact, context.options, earlier, kind)
    registry.check_values(family, numbers, column.cite_first)
    if context.like is None:
        registry.check_varies(family, name, numbers[~is_absent], column.cite_first(~is_absent))
    missing.note_missing(column, name, is_absent, context)
    if limits := int(column.counts[~is_absent & (kinds != EXACT)].sum()):
        context.note(
            f"In {name!r}, {counted(limits, 'value')} gave only a limit, and counted as censored."
        )
    # As complex numbers, the pairs of a value and its kind are compared at once.
    distinct, which = np.unique(numbers[~is_absent] + 1j * kinds[~is_absent], return_inverse=True)
    codes = np.full(len(numbers), -1, np.int32)
    codes[~is_absent] = which
    return Measurements(distinct.real, distinct.imag.astype(np.int8), codes[column.codes])


def suggested_family(column: Column) -> str | None:
    """Name a family for a column that is mostly numbers, or return None."""
    numbers, _ = _limits(column, Family())
    counts = column.counts
    is_number = np.isfinite(numbers)
    present = counts[~column.is_among(MISSING)].sum()
    if counts[is_number].sum() <= 0.8 * present:
        return None
    return registry.suggested(np.repeat(numbers[is_number], counts[is_number]))
