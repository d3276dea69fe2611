"""Tell the words and the numbers that stand for "no result" from true values."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, listed, option
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    among,
    fold,
    folded,
    is_number_name,
    matches,
    number_name,
    spelling_key,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.options import Options

_NO_RESULT = re.compile(
    r"(?:test |sample )?not (?:yet )?(?:done|tested|taken|collected|performed|available|applicable"
    r"|assessed|recorded|measured|known|reported|evaluable|evaluated|examined|asked|answered|stated"
    r"|sampled|specified|rated)"
    r"|no (?:data|sample|swab|result|answer|visit|test|information)|missing (?:data|value|result|sample)"
    r"|(?:insufficient|lost) (?:sample|specimen)|(?:sample|specimen) (?:insufficient|lost)"
    r"|unk|nask|asku|navu|tbd|qns|unknown|do(?:n['’]?t| not) know|refused|prefer not to (?:say|answer)"
    r"|pending|invalid|unavailable|untested|unevaluable|-{3,}|[_?#]+"
)
# "ND" is also "not detected", "UK" a country, and "failed" or "no response" the outcome of a treatment.
_PERHAPS_NO_RESULT = re.compile(
    r"n[./]?[dtkr]\.?|uk|dk|ni|not sure|unsure|uncertain|declined|inconclusive|indeterminate|insufficient"
    r"|contaminated|lost(?: to .*)?|missed|missing .*|withdrawn|skipped|error|failed|void"
    r"|no (?:show|response)|--|—|\*+"
)
_CODE = re.compile(r"-?(?:9+\.9+|9+[678]|([789])\1+(?:\.\1+)?|([56])\2\2+)|-[1-9]|[789]")
_TAIL_VALUES = 10
_PRIOR_SPREAD = 0.25
_UNLIKELY = 1e-3
_HEAP = 10
_REPEATS, _GAP_IN_SDS = 4, 4

Kind = Literal["readings", "amounts", "answers", "numbers"]


def means_no_result(level: str) -> bool:
    """Say whether a word is a usual way to say that there is no result."""
    return _NO_RESULT.fullmatch(fold(level).replace("_", " ").strip() or "_") is not None


def may_mean_no_result(level: str) -> bool:
    """Say whether a word stands for no result in some tables, and is a result in others."""
    return _PERHAPS_NO_RESULT.fullmatch(fold(level).replace("_", " ")) is not None


def looks_like_a_code(number: float) -> bool:
    """Say whether a number, such as −99 or 999, is a usual way to write a missing one."""
    return _CODE.fullmatch(number_name(number)) is not None


def spellings_for(entries: Iterable[str], name: str) -> set[str]:
    """Return the spellings that `missing` or `not_missing` gives to the variable `name`.

    An entry such as "99" holds for every variable, and one such as "age=99" for that one alone.
    """
    owners = {fold(name), *map(fold, name.split(":"))}
    parts = [(entry, *entry.rpartition("=")) for entry in entries]
    return {spelling_key(own if fold(owner) in owners else whole) for whole, owner, _, own in parts}


def true_numbers(name: str, options: Options) -> list[float]:
    """Return the numbers that `not_missing` gives to the variable `name`."""
    return [float(x) for x in spellings_for(options.not_missing, name) if is_number_name(x)]


def absent(column: Column, name: str, numbers: np.ndarray, options: Options) -> np.ndarray:
    """Mark the distinct texts that are no value: usual spellings, words like "not done", the user's."""
    named, kept = (spellings_for(x, name) for x in (options.missing, options.not_missing))
    keys = folded(column.text)
    words = filter(means_no_result, keys.filter(np.isnan(numbers)).to_pylist())
    is_absent = among(keys, ({*MISSING, *words} - kept) | named) | (column.counts == 0)
    return is_absent | np.isin(numbers, [float(text) for text in named if is_number_name(text)])


def blank_cells(column: Column, options: Options) -> np.ndarray:
    """Mark the cells that are empty, or hold a usual or a named spelling of a missing value."""
    if not (named := spellings_for(options.missing, column.headers[0])):
        return column.absent()
    return column.absent() | np.isin(column.keys, list(named))[column.codes]


def numeric_codes(numbers: np.ndarray, counts: np.ndarray, kind: Kind = "numbers") -> np.ndarray:
    """Mark the numbers that are more likely a code for "missing" than a value.

    A code is written like one, as 9, 888, 99.9 and −1 are, and the other values do not account for it:
    it lies beyond where their tail could reach, or is negative where they are not, or is far commoner
    than its neighbours.

    Args:
        numbers: in any order. NaN is ignored.
        counts: how many cells hold each.
        kind: "amounts", "answers" that are only numbered, or "numbers" that may be either. "readings" are
            amounts that seldom repeat, so that a far value which does is a code however it is written.
    """
    is_given = np.isfinite(numbers) & (counts > 0)
    values, which = np.unique(numbers[is_given], return_inverse=True)
    if len(values) < 2:
        return np.zeros(len(numbers), bool)
    totals = np.bincount(which, counts[is_given])
    chance = _chance_of_spelling(values)
    is_code = _beyond_the_tail(values, totals, chance)
    # Below the other values, a positive number must be longer than a digit to be suspected.
    low_chance = np.where((values > 0) & (chance == 1), np.nan, chance)
    is_code |= _beyond_the_tail(-values[::-1], totals[::-1], low_chance[::-1])[::-1]
    is_code |= _stray_negatives(values, totals, chance) | _heaps(values, totals, chance)
    if kind == "readings":
        is_code |= _far_repeats(values, totals)
    elif kind != "amounts":
        is_code |= _off_the_scale(values, totals * (kind == "answers"), chance)
    return np.isin(numbers, values[is_code])


def _chance_of_spelling(values: np.ndarray) -> np.ndarray:
    """Return roughly how often a true value of that length is written like a code; NaN if it is not."""
    text = pa.array(values).cast(pa.string())
    chance = np.full(len(values), np.nan)
    for index in np.flatnonzero(matches(text, r"-?[1-9][5-9.]*(?:e.*)?")):
        if looks_like_a_code(values[index]):
            chance[index] = 10.0 ** (1 - sum(map(str.isdigit, number_name(values[index]))))
    return chance


def _beyond_the_tail(values: np.ndarray, counts: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Mark the largest of the sorted values, if they are written like codes and follow a wide gap."""
    # On this scale, which is logarithmic far from zero, even a heavy tail is at most exponential.
    scaled = np.arcsinh(2 * values / np.median(np.abs(values[values != 0])))
    for first in range(1 + np.flatnonzero(np.isnan(chance)).max(initial=0), len(values)):
        tail = slice(max(0, first - _TAIL_VALUES - 1), first)
        # Rows repeat an individual's value, so cells are counted in units of a usual value's count.
        unit = min(np.median(counts[tail]), counts[first:].sum())
        weights = np.maximum(counts[tail][1:] / unit, 1)
        spread = weights @ (scaled[tail][1:] - scaled[tail][0]) + _PRIOR_SPREAD
        resolution = np.diff(scaled[tail]).min() if first > 1 else 0
        gap = max(scaled[first] - scaled[first - 1] - resolution, 0)
        # The chance that an exponential tail, whose scale is estimated, puts them all beyond the gap.
        reach = (1 + gap * counts[first:].sum() / unit / spread) ** -(weights.sum() + 1)
        is_tenfold = values[first] > 10 * np.abs(values[:first]).max(initial=1)
        if is_tenfold or (gap > 0 and reach * chance[first] < _UNLIKELY):
            return np.arange(len(values)) >= first
    return np.zeros(len(values), bool)


def _off_the_scale(values: np.ndarray, counts: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Mark codes that come after a numbering of answers, as the 9 does in 1, 2, 3, 9.

    The gap must be wide, or else too empty for chance, given the `counts` on both sides of it.
    """
    length = int(np.cumprod(values == values[0] + np.arange(len(values))).sum())
    is_after = np.arange(len(values)) >= length
    if values[0] not in (0, 1) or not 1 < length < len(values) or np.isnan(chance[length:]).any():
        return np.zeros(len(values), bool)
    gap = values[length] - values[length - 1]
    expected = (gap - 1) * counts[length - 1 : length + 1].min()
    return is_after & (gap >= max(length - 1, 3) or np.exp(-expected) < _UNLIKELY)


def _stray_negatives(values: np.ndarray, counts: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Mark the negative values if all are written like codes, unless they continue the others' scale."""
    is_negative = values < 0
    count = int(is_negative.sum())
    if np.isnan(chance[is_negative]).any() or len(values) - count < 2:
        return np.zeros(len(values), bool)
    is_two_sided = -values[0] / 2 <= values[-1] <= -5 * values[0]
    thins_out = values[0] == -count and np.all(np.diff(counts[: count + 1]) >= 0)
    is_a_scale = count > 1 and values[0] > -9 and (is_two_sided or (thins_out and len(values) > 9))
    is_balanced = count > 1 and values[0] == -values[-1]
    return is_negative & (not is_a_scale and not is_balanced)


def _heaps(values: np.ndarray, counts: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Mark a long code, such as 999, that lies among the values but is far commoner than those beside it."""
    is_heap = np.zeros(len(values), bool)
    for index in np.flatnonzero((chance <= 0.01) & (values % 1 == 0)):
        beside = np.r_[counts[max(0, index - 5) : index], counts[index + 1 : index + 6]]
        is_heap[index] = len(beside) >= 5 and counts[index] >= _HEAP * beside.max()
    return is_heap


def _far_repeats(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the lowest or the highest value if it repeats, far from all others: a blood pressure of 0."""
    is_heap = np.zeros(len(values), bool)
    if len(values) > _TAIL_VALUES:
        spread = np.sqrt(np.cov(values[1:-1], aweights=counts[1:-1], ddof=0))
        ends = [0, -1]
        is_heap[ends] = (counts[ends] >= _REPEATS) & (np.diff(values)[ends] > _GAP_IN_SDS * spread)
    return is_heap


def refuse_codes(
    column: Column,
    name: str,
    numbers: np.ndarray,
    options: Options,
    earlier: np.ndarray | None = None,
    kind: Kind = "numbers",
) -> None:
    """Refuse a number that may be a code for "missing", unless `not_missing` names it.

    Args:
        numbers: the number that each of the column's distinct texts spells, or NaN if it is missing.
        earlier: the values of an earlier panel, which are true ones and show what to expect.
        kind: as for `numeric_codes`.
    """
    known, known_counts = np.unique([] if earlier is None else earlier, return_counts=True)
    counts = np.append(column.counts, known_counts)
    is_code = numeric_codes(np.append(numbers, known), counts, kind)[: len(numbers)]
    if (is_code := is_code & ~np.isin(numbers, [*true_numbers(name, options), *known])).any():
        codes = [number_name(code) for code in np.unique(numbers[is_code])]
        raise InputError(
            f"The value in {column.cite_first(is_code)} stands apart from the others, and may be a code "
            f"for a missing one. {remedies(name, codes)}"
        )


def remedies(name: str, spellings: Sequence[str]) -> str:
    """Say how to declare that these spellings are missing values of a variable, or true ones."""
    entries = listed([f"{name}={spelling}" for spelling in spellings])
    return f"If so, pass {option('missing')} with {entries}. If not, pass that to {option('not_missing')}."


def note_missing(column: Column, name: str, is_absent: np.ndarray, context: Context) -> None:
    """Say which of a column's distinct texts counted as missing."""
    if spelt := sorted(set(column.text.filter(is_absent & (column.counts > 0)).to_pylist()) - {""}):
        context.note(f"In {name!r}, {listed(spelt)} counted as missing.")
