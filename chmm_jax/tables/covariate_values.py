"""Read the values of a covariate as numbers or as categories."""

import itertools

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import amounts, doubts, limits, spellings
from chmm_jax.tables.columns import MISSING, Column, among, fold, folded, matches
from chmm_jax.tables.levels import spell_values, symbol_of_spellings
from chmm_jax.tables.numbers import any_number, read_numbers, spelling_name, without_units
from chmm_jax.tables.options import Groups, Options
from chmm_jax.tables.ordering import as_declared
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import listed, option

_FEW_DOSES = 6
_DATE = r"\d{4}-\d\d-\d\d.*|\d\d?[/.-]\d\d?[/.-](?:\d\d){1,2}"
_COMPOUND = r"""\d+ ?[/:'’] ?\d+.?"""  # 120/80, 08:30 or 5'10"


def code_covariate(
    column: Column, name: str, options: Options, like: Panel | None, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the distinct values, the code of each cell or −1, and whether their order is declared."""
    numbers = read_numbers(column)
    earlier = {} if like is None else like.source
    known = {fold(key): value for key, value in earlier.get("categories", {}).items()}.get(
        fold(name)
    )
    was_read = fold(name) in map(fold, earlier.get("options", {}).get("covariates", ()))

    if groups := options.levels.get(name):
        present = ~amounts.absent(column, name, numbers, options)
        return *_as_given(column, name, groups, spell_values(column, numbers), present), True
    if (
        known
        or name in options.categorical
        or not (was_read or _holds_amounts(column, name, options))
    ):
        return _as_categories(column, name, numbers, known, options, remarks)

    numbers = read_numbers(amounts.in_one_unit(column, name, options, like, remarks))
    present = ~amounts.absent(column, name, numbers, options)
    if (words := present & np.isnan(numbers)).any():
        raise InputError(
            f"The covariate {name!r} is numeric, but the value in {column.cite_first(words)} is "
            f"not a number. Correct it, name it in {option('missing')}, or name the covariate in "
            f"{option('categorical')}."
        )
    numbers[~present] = np.nan
    before = {} if like is None else {fold(key): x for key, x in like.covariates.items()}
    doubts.refuse_codes(column, name, numbers, options, before.get(fold(name)))
    if fold(name) in before:
        _refuse_another_size(column, name, numbers, before[fold(name)], options)
    doubts.note_missing(column, name, ~present, remarks)
    codes = np.full(len(numbers), -1, np.int32)
    values, codes[present] = np.unique(numbers[present], return_inverse=True)
    return values, codes[column.codes], False


def _refuse_another_size(
    column: Column, name: str, numbers: np.ndarray, earlier: np.ndarray, options: Options
) -> None:
    """Refuse a value ten times as large as any that the earlier data had, or a tenth of the smallest."""
    low, high = np.abs(earlier).min(), np.abs(earlier).max()
    is_far = (np.abs(numbers) > 10 * max(high, 1)) | (
        np.abs(numbers) < (low > high / 10) * low / 10
    )
    if (is_far := is_far & ~np.isin(numbers, doubts.true_numbers(name, options))).any():
        raise InputError(
            f"The value in {column.cite_first(is_far)} may be in another unit: the earlier data ran from "
            f"{earlier.min():g} to {earlier.max():g}. Convert it, or name it in {option('not_missing')} "
            "if it is right."
        )


def _holds_amounts(column: Column, name: str, options: Options) -> bool:
    """Say whether a column holds numbers, perhaps with a unit or a few slips, and not categories."""
    bare, units = without_units(column.text)
    is_number = ~np.isnan(numbers := any_number(bare))
    present = ~amounts.absent(column, name, numbers, options)
    for pattern, most in ((_DATE, 0), (_COMPOUND, _FEW_DOSES)):
        is_such = present & matches(column.text, pattern)
        if is_such.sum() > max(most, present.sum() / 2):
            raise InputError(
                f"The covariate {name!r} holds {'pairs of numbers' if most else 'dates'}, as in "
                f"{column.cite_first(is_such)}. Turn them into plain numbers, or name it in "
                f"{option('categorical')} to make each a category."
            )
    shown, has_unit = set(units[present]) - {""}, present & (units != "")
    is_labelled = len(shown) > 1 and matches(column.text, r"\d+\pL")[has_unit].all()  # 1a, 1b, 2a
    is_doses = (
        bool(shown) and not is_number[present].all() and present.sum() <= _FEW_DOSES
    )  # and placebo
    is_mostly_numbers = 2 * (present & is_number).sum() > present.sum() or not present.any()
    return is_mostly_numbers and not is_labelled and not is_doses


def _as_categories(
    column: Column,
    name: str,
    numbers: np.ndarray,
    known: list[str] | None,
    options: Options,
    remarks: Remarks,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Code the values as categories of their own, or as those that were `known` from an earlier panel."""
    counts, kept = column.counts(), doubts.spellings_for(options.not_missing, name)
    absent = (MISSING - kept) | doubts.spellings_for(options.missing, name)
    present = ~among(folded(pa.array(spell_values(column, numbers), pa.string())), absent) & (
        counts > 0
    )
    # A code such as 007 keeps its zeros.
    spelt = spell_values(column, np.where(matches(column.text, r"0\d+"), np.nan, numbers))
    spelt = list(itertools.compress(spelt, present))
    if (count := len(set(map(str.casefold, spelt)))) > limits.MAX_CATEGORIES:
        raise InputError(
            f"The covariate {name!r} has {count:,} categories, such as that in "
            f"{column.cite_first(present)}, and the limit is {limits.MAX_CATEGORIES:,}. Merge "
            f"them, or leave it out of {option('covariates')}."
        )
    names, declared = known, None
    if names is None:
        doubts.refuse_codes(column, name, np.where(present, numbers, np.nan), options)
        found = spellings.distinct_categories(column, name, spelt, counts[present], kept, remarks)
        names = (declared := as_declared(found, column)) or found
    keys = [value.casefold() for value in spelt]
    places = spellings.with_synonyms({fold(x): place for place, x in enumerate(names)}, keys)
    codes = np.full(len(numbers), -1, np.int32)
    codes[present] = [places.get(key, -1) for key in keys]
    is_unknown = present & (codes < 0) & ~amounts.absent(column, name, numbers, options)
    if is_unknown.any():
        raise InputError(
            f"The value in {column.cite_first(is_unknown)} is not a category that {name!r} "
            f"had in the earlier data: {listed(names, 30)}. Change it to one of those."
        )
    doubts.note_missing(column, name, codes < 0, remarks)
    return np.array(names, str), codes[column.codes], declared is not None


def _as_given(
    column: Column, name: str, groups: Groups, values: list[str], present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Code the values by the user's own list, whose first entry is the reference."""
    lookup = symbol_of_spellings(name, groups)
    other = lookup.pop("*", -1)
    codes = np.array(
        [
            lookup.get(fold(value), other if kept else -1)
            for value, kept in zip(values, present, strict=True)
        ]
    )
    categories = [spelling_name(group[0]) for group in groups]
    if (unknown := present & (codes < 0)).any():
        raise InputError(
            f"The value in {column.cite_first(unknown)} is not one of the levels given for {name!r}: "
            f"{listed(categories, 30)}. Correct it, add it to {option('levels')}, or name it in "
            f"{option('missing')}."
        )
    return np.array(categories, str), codes[column.codes].astype(np.int32)
