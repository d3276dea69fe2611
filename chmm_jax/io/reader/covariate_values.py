"""Read the values of a covariate as numbers or as categories."""

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader import doubts
from chmm_jax.io.reader.columns import MISSING, Column, among, fold, folded, matches
from chmm_jax.io.reader.levels import spell_values, symbol_of_spellings
from chmm_jax.io.reader.names import group_spellings
from chmm_jax.io.reader.numbers import number_name, read_numbers, spelling_key, spelling_name
from chmm_jax.io.reader.options import Groups, Options
from chmm_jax.io.reader.ordering import as_declared
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import listed, option, quoted
from chmm_jax.panel.panel import Panel

_WITH_A_UNIT = r"[<>≤≥$€£]? ?-?\d[\d.,]* ?[^\d\s.,+-][^\d]*\d?|[<>≤≥$€£] ?\d[\d.,]*"
_DATE = r"\d{4}-\d\d-\d\d.*|\d\d?[/.-]\d\d?[/.-]\d{4}"


def code_covariate(
    column: Column, name: str, options: Options, like: Panel | None, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the distinct values, the code of each cell or −1, and whether their order is declared."""
    numbers = read_numbers(column)
    extra = [spelling_key(spelling) for spelling in options.missing]
    present = ~among(folded(column.text), MISSING | set(extra)) & (column.counts() > 0)
    if extra:
        present &= ~among(pa.array(spell_values(column, numbers)), extra)
    words = present & np.isnan(numbers)
    earlier = {} if like is None else like.source
    known = {fold(key): value for key, value in earlier.get("categories", {}).items()}.get(
        fold(name)
    )
    was_read = fold(name) in map(fold, earlier.get("options", {}).get("covariates", ()))

    codes = np.full(len(numbers), -1, np.int32)
    if groups := options.levels.get(name):
        return *_as_given(column, name, groups, spell_values(column, numbers), present), True
    mostly_words = 2 * words.sum() >= max(present.sum(), 1)
    if known or name in options.categorical or (mostly_words and not was_read):
        numbers[matches(column.text, r"0\d+")] = np.nan  # a code such as 007 keeps its zeros
        spelled = pa.array(spell_values(column, numbers)).filter(present)
        names, codes[present] = group_spellings(spelled, column.counts()[present])
        if len(names) > limits.MAX_CATEGORIES:
            raise InputError(
                f"The covariate {name!r} has {len(names):,} categories, such as that in "
                f"{column.cite_first(present)}, and the limit is {limits.MAX_CATEGORIES:,}. Merge "
                f"them, or leave it out of {option('covariates')}."
            )
        if known:
            places = {fold(category): index for index, category in enumerate(known)}
            codes[present] = np.array([places.get(fold(n), -1) for n in names])[codes[present]]
            if (unknown := present & (codes < 0)).any():
                raise InputError(
                    f"The value in {column.cite_first(unknown)} is not a category that {name!r} "
                    f"had in the earlier data: {listed(known, 30)}. Change it to one of those."
                )
            return np.array(known, str), codes[column.codes], False
        _warn_of_categories(column, name, names, present, options, remarks)
        if declared := as_declared(names, column):
            codes[present] = np.array([declared.index(n) for n in names])[codes[present]]
        return np.array(declared or names, str), codes[column.codes], declared is not None
    if words.any():
        raise InputError(
            f"The covariate {name!r} is numeric, but the value in {column.cite_first(words)} is "
            f"not a number. Correct it, name it in {option('missing')}, or name the covariate in "
            f"{option('categorical')}."
        )
    values, codes[present] = np.unique(numbers[present], return_inverse=True)
    if odd := doubts.numeric_codes(values):
        remarks.warn(
            f"The covariate {name!r} has {listed(list(map(number_name, odd)))}, first in "
            f"{column.cite_first(np.isin(numbers, odd))}, which counted as a number but may be a code "
            f"for a missing value. If so, name it in {option('missing')}."
        )
    return values, codes[column.codes], False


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


def _warn_of_categories(
    column: Column,
    name: str,
    names: list[str],
    present: np.ndarray,
    options: Options,
    remarks: Remarks,
) -> None:
    measured = present & matches(column.text, f"{_WITH_A_UNIT}|{_DATE}")
    if name not in options.categorical and 2 * measured.sum() > max(present.sum(), 2):
        remarks.warn(
            f"The covariate {name!r} was read as {len(names):,} categories, but values such as that "
            f"in {column.cite_first(measured)} look like measurements or dates. Write them as plain "
            f"numbers, or name it in {option('categorical')} to keep the categories."
        )
    if doubtful := [category for category in names if doubts.means_no_result(category)]:
        remarks.warn(
            f"In the covariate {name!r}, {listed(doubtful)} became a category, but may mean that it "
            f"is missing. If so, name it in {option('missing')}. To keep it, list it in "
            f"{option('levels')}."
        )
    if len(names) <= limits.MAX_LEVELS and not measured.any():
        for one, other in doubts.second_spellings(names)[:1]:
            remarks.warn(
                f"In the covariate {name!r}, {quoted(one)} and {quoted(other)} became separate "
                f"categories but may be the same. Merge them or keep them apart with "
                f"{option('levels')}."
            )
