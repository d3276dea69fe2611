"""Read a channel of measurements or counts, some of which may be only limits such as <0.5."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from chmm_jax.errors import InputError
from chmm_jax.io.reader.columns import MISSING, Column, among, folded, matches
from chmm_jax.io.reader.numbers import is_number_name, number_name, read_numbers, spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, listed, option
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT, Family

_LIMIT = r"^(<=|>=|=<|=>|[<>≤≥⩽⩾＜＞]) ?"
_CODES_FOR_MISSING = (-9999, -999, -99, -9, 99, 999, 9999, 99999)
_FAR_OUT = 5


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


def _warn_of_codes(
    column: Column, name: str, numbers: np.ndarray, counts: np.ndarray, remarks: Remarks
) -> None:
    """Warn of a value such as −99 that lies far from all the others."""
    is_code = np.isin(numbers, _CODES_FOR_MISSING)
    if not is_code.any() or np.count_nonzero(others := ~np.isnan(numbers) & ~is_code) < 2:
        return
    rest = np.repeat(numbers[others], counts[others])
    is_beyond = (numbers < rest.min()) | (numbers > rest.max())
    if (odd := is_code & is_beyond & (abs(numbers - rest.mean()) > _FAR_OUT * rest.std())).any():
        spelt = listed([number_name(x) for x in np.unique(numbers[odd])])
        remarks.warn(
            f"In {name!r}, {spelt} lies far from the other values, first in {column.cite_first(odd)}. It "
            f"was read as a value. If it stands for a missing one, name it in {option('missing')}."
        )


def read_measurements(
    column: Column,
    name: str,
    family: Family,
    options: Options,
    is_new_study: bool,
    remarks: Remarks,
) -> Measurements:
    """Read a channel. One for an earlier fit, and so not `is_new_study`, may be constant."""
    (numbers, kinds), counts = _limits(column, family), column.counts()
    named = list(map(spelling_key, options.missing))
    is_absent = among(folded(column.text), [*MISSING, *named]) | (counts == 0)
    named_numbers = [float(text) for text in named if is_number_name(text)]
    is_absent |= np.isin(numbers, named_numbers) & (kinds == EXACT)
    if (is_text := ~is_absent & np.isnan(numbers)).any():
        raise InputError(
            f"The channel {name!r} is {family.name}, but {column.cite_first(is_text)} holds no number. "
            f"Correct it, write a limit as in <0.5, or name it in {option('missing')}."
        )
    numbers[is_absent] = np.nan
    registry.check_values(family, numbers, column.cite_first)
    if is_new_study:
        registry.check_varies(family, name, numbers[~is_absent], column.cite_first(~is_absent))
    _warn_of_codes(column, name, numbers, counts, remarks)
    if spelled := sorted(set(column.text.filter(is_absent & (counts > 0)).to_pylist()) - {""}):
        remarks.note(f"In {name!r}, {listed(spelled)} counted as missing.")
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
