"""Find the levels of a channel, put the baseline first, and code each result."""

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables import doubts, limits, spellings
from chmm_jax.tables.columns import MISSING, Column, fold, folded, tidy
from chmm_jax.tables.measurements import suggested_family
from chmm_jax.tables.numbers import (
    number_name,
    read_numbers,
    spelling_key,
    spelling_name,
)
from chmm_jax.tables.options import Groups, Options
from chmm_jax.tables.ordering import ordered_levels
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.scales import PAIRS
from chmm_jax.tables.wording import counted, listed, option

_MANY_NUMBERS = 6


def spell_values(column: Column, numbers: np.ndarray) -> list[str]:
    """Return each distinct value, with one spelling for each number."""
    values = zip(column.text.to_pylist(), numbers.tolist(), strict=True)
    return [text if number != number else number_name(number) for text, number in values]


def code_channel(
    column: Column,
    name: str,
    groups: Groups | None,
    known: tuple[str, ...] | None,
    options: Options,
    remarks: Remarks,
) -> tuple[tuple[str, ...], np.ndarray, bool]:
    """Return the levels of a channel, the symbol of each cell or −1, and whether the levels have an order.

    `groups` are the levels that the user gave, and `known` those of an earlier panel.
    """
    numbers, counts = read_numbers(column), column.counts()
    values = spell_values(column, numbers)
    keys = np.array([value.casefold() for value in values], object)
    lookup = symbol_of_spellings(name, groups or [[level] for level in known or ()])
    other = lookup.pop("*", None) if groups else None

    named, kept = (doubts.spellings_for(x, name) for x in (options.missing, options.not_missing))
    kept |= lookup.keys()
    absent = (named | MISSING) - kept
    if not groups:  # Only the user's own list of levels outranks `missing`.
        absent |= named
    shown = {key for key, count in zip(keys, counts, strict=True) if count and key not in absent}
    if not groups and not known:
        is_shown = np.array([key in shown for key in keys], bool)
        _check_discrete(column, name, keys[is_shown], numbers[is_shown], counts[is_shown])
    absent |= spellings.without_a_result(column, shown | lookup.keys()) - kept
    present = np.array([key not in absent for key in keys], bool) & (counts > 0)

    has_order = True
    if groups or known:
        levels = _given_levels(name, groups, known) if groups else known or ()
    else:
        doubts.refuse_codes(
            column, name, np.where(present, numbers, np.nan), options, kind="answers"
        )
        _remark_on_counts(column, name, numbers[present], options, remarks)
        spelt = [value for value, is_kept in zip(values, present, strict=True) if is_kept]
        found = spellings.distinct_levels(column, name, spelt, counts[present], kept, remarks)
        levels, has_order = _in_order(name, column, found, remarks)
        lookup = {fold(level): index for index, level in enumerate(levels)}
    lookup = spellings.with_synonyms(lookup, keys[present])
    fallback = -1 if other is None else other
    symbols = np.where(present, [lookup.get(key, fallback) for key in keys], -1).astype(np.int8)
    unknown = present & (symbols < 0)
    if unknown.any():
        whose = "that the earlier data had" if known else f"given for {name!r}"
        raise InputError(
            f"The value in {column.cite_first(unknown)} is not one of the levels {whose}: "
            f"{listed(levels, 30)}. Correct it, add it as a spelling in {option('levels')}, or "
            f"name it in {option('missing')}."
        )
    doubts.note_missing(column, name, ~present, remarks)
    return levels, symbols[column.codes], has_order


def symbol_of_spellings(name: str, groups: Groups) -> dict[str, int]:
    """Return the symbol of each spelling."""
    if len(groups) > limits.MAX_LEVELS:
        raise InputError(
            f"{option('levels')} gives {name!r} {len(groups):,} levels, and the limit is "
            f"{limits.MAX_LEVELS}. Merge some."
        )
    lookup: dict[str, int] = {}
    for index, group in enumerate(groups):
        for spelling in group:
            if lookup.setdefault(spelling_key(spelling), index) != index:
                raise InputError(
                    f"{option('levels')} puts {spelling!r} in two levels of {name!r}. List it once."
                )
    return lookup


def _given_levels(name: str, groups: Groups, known: tuple[str, ...] | None) -> tuple[str, ...]:
    """Name each level after its first spelling, or as the earlier data named it."""
    firsts = [group[0] for group in groups]
    levels = tuple(spelling_name(first) if "," not in first else tidy(first) for first in firsts)
    if known is None:
        return levels
    places = {fold(level): index for index, level in enumerate(known)}
    if len(levels) != len(known) or any(
        places.get(fold(level), index) != index for index, level in enumerate(levels)
    ):
        raise InputError(
            f"{option('levels')} gives {name!r} the levels {listed(levels)}, but the earlier data "
            f"had {listed(known)}. Give one entry for each of those, in that order."
        )
    return known


def _check_discrete(
    column: Column, name: str, keys: np.ndarray, numbers: np.ndarray, counts: np.ndarray
) -> None:
    """Refuse a channel that looks like a measurement, or like free text."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    fractional = bool(np.any(distinct % 1))
    most = limits.MAX_FRACTIONAL_LEVELS if fractional else limits.MAX_WHOLE_LEVELS
    unrepeated = fractional and len(distinct) > max(most / 2, 0.8 * counts.sum())
    if len(distinct) > most or unrepeated:
        cell = column.cite_first(read_numbers(column) == distinct[-1])
        raise InputError(
            f"The channel {name!r} looks continuous: it has {len(distinct):,} different numbers, "
            f"from {number_name(distinct[0])} up to that in {cell}. Give it a family in "
            f"{option('families')}, such as {name}={suggested_family(column) or 'gaussian'}. Or cut "
            f"it into a few categories, or list its values in {option('levels')} if they are "
            "categories."
        )
    if (count := len(set(keys))) > limits.MAX_LEVELS:
        cell = column.cite_first(folded(column.text).to_numpy(zero_copy_only=False) == keys[-1])
        raise InputError(
            f"The channel {name!r} has {count:,} different values, such as that in {cell}, and the "
            f"limit is {limits.MAX_LEVELS}. Merge them with {option('levels')}, where '*' stands "
            "for every other value."
        )


def _remark_on_counts(
    column: Column, name: str, numbers: np.ndarray, options: Options, remarks: Remarks
) -> None:
    """Offer a family for a channel of many numbers, unless the user has called it categorical."""
    is_many = np.count_nonzero(~np.isnan(numbers)) >= _MANY_NUMBERS and name not in options.families
    if is_many and (family := suggested_family(column)):
        remarks.note(
            f"{name!r} was read as {len(numbers)} categories. If its numbers are counts or "
            f"measurements, give it a family in {option('families')}, such as {name}={family}."
        )


def _in_order(
    name: str, column: Column, levels: list[str], remarks: Remarks
) -> tuple[tuple[str, ...], bool]:
    """Put the levels that the column shows in order, and complete a pair of which it shows one."""
    if len(levels) == 1 and column.is_ordered:
        declared = [level for level in column.order if not doubts.means_no_result(level)]
        levels = declared if fold(levels[0]) in map(fold, declared) else levels
    levels, has_order = ordered_levels(name, levels, column, remarks)
    if len(levels) < 2:
        seen = f"only {listed(levels)}" if levels else "no result"
        levels = _completed(levels[0]) if levels else ["0", "1"]
        remarks.note(
            f"{name!r} shows {seen}, and has {counted(len(levels), 'level')}: {listed(levels)}."
        )
    return tuple(levels), has_order


def _completed(level: str) -> list[str]:
    """Add the other word of a known pair, in the same letter case."""
    pair = next((pair for pair in PAIRS if fold(level) in pair), (fold(level),))
    case = str.upper if level.isupper() else str.capitalize if level[0].isupper() else str.lower
    return [level if word == fold(level) else case(word) for word in pair]
