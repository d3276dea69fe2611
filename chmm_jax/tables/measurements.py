"""Read a channel of measurements or counts, some of which may be only limits such as <0.5."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from chmm_jax.errors import InputError
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT, Family
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import amounts, doubts
from chmm_jax.tables.columns import MISSING, Column, among, folded, matches
from chmm_jax.tables.numbers import read_numbers
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import counted, option

_LIMIT = r"^(<=|>=|=<|=>|[<>≤≥⩽⩾＜＞]) ?"


class Measurements(NamedTuple):
    """A channel's distinct readings, and which of them each cell holds; −1 for missing."""

    values: np.ndarray
    kinds: np.ndarray
    codes: np.ndarray


def _limits(column: Column, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Return the number and the kind of each distinct text. A count below 5 is one of at most 4."""
    bare = pc.replace_substring_regex(column.text, _LIMIT, "")
    numbers = read_numbers(dataclasses.replace(column, text=bare))
    numbers[
        matches(folded(bare), r"[+-]?(inf|infinity|∞|\d[\d.,]*e\+?\d{3,})") & np.isnan(numbers)
    ] = np.inf
    is_below, is_above = (matches(column.text, x) for x in ("(=?<|[≤⩽＜]).*", "(=?>|[≥⩾＞]).*"))
    if family.is_count:
        is_strict = matches(column.text, "[<>＜＞][^=].*")
        highest = np.where(is_strict, np.ceil(numbers) - 1, np.floor(numbers))
        lowest = np.where(is_strict, np.floor(numbers) + 1, np.ceil(numbers))
        numbers = np.select([is_below, is_above], [highest, lowest], numbers)
    return numbers, np.select([is_below, is_above], [BELOW, ABOVE], EXACT).astype(np.int8)


def read_measurements(
    column: Column,
    name: str,
    family: Family,
    options: Options,
    like: Panel | None,
    earlier: np.ndarray | None,
    remarks: Remarks,
) -> Measurements:
    """Read a channel. One for an earlier panel, in which it had the values `earlier`, may be constant."""
    counts = column.counts()
    numbers, kinds = _limits(amounts.in_one_unit(column, name, options, like, remarks), family)
    is_absent = amounts.absent(column, name, np.where(kinds == EXACT, numbers, np.nan), options)
    if (is_text := ~is_absent & np.isnan(numbers)).any():
        raise InputError(
            f"The channel {name!r} is {family.name}, but {column.cite_first(is_text)} holds no number. "
            f"Correct it, write a limit as in <0.5, or name it in {option('missing')}."
        )
    numbers[is_absent] = np.nan
    exact = np.where(kinds == EXACT, numbers, np.nan)
    doubts.refuse_codes(
        column, name, exact, options, earlier, "amounts" if family.is_count else "readings"
    )
    registry.check_values(family, numbers, column.cite_first)
    if like is None:
        registry.check_varies(family, name, numbers[~is_absent], column.cite_first(~is_absent))
    doubts.note_missing(column, name, is_absent, remarks)
    if limits := int(counts[~is_absent & (kinds != EXACT)].sum()):
        remarks.note(
            f"In {name!r}, {counted(limits, 'value')} gave only a limit, and counted as censored."
        )
    # As complex numbers, the pairs of a value and its kind are compared at once.
    distinct, which = np.unique(numbers[~is_absent] + 1j * kinds[~is_absent], return_inverse=True)
    codes = np.full(len(numbers), -1, np.int32)
    codes[~is_absent] = which
    return Measurements(distinct.real, distinct.imag.astype(np.int8), codes[column.codes])


def suggested_family(column: Column) -> str | None:
    """Name a family for a column that is mostly numbers, or return None."""
    (numbers, _), counts = _limits(column, Family()), column.counts()
    is_number, present = np.isfinite(numbers), counts[~among(folded(column.text), MISSING)].sum()
    if counts[is_number].sum() <= 0.8 * present:
        return None
    return registry.suggested(np.repeat(numbers[is_number], counts[is_number]))
