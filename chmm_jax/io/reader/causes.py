"""Read the column that says why follow-up ended."""

import re

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.io.reader.columns import Column, fold
from chmm_jax.io.reader.levels import spell_values, symbol_of_spellings
from chmm_jax.io.reader.numbers import read_numbers, spelling_key, spelling_name
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import listed, option
from chmm_jax.panel.panel import Panel

_MOST_CAUSES = 20
_LIKE_NO_ENDING = re.compile(
    r"0|no|n|false|none|c|cens|no event|event.free|living|survived|ongoing|active"
    r"|.*\b(?:alive|censored|censoring|completed?)\b.*|end of (?:the )?(?:study|trial|follow.?up)"
)


def value_keys(column: Column) -> list[str]:
    """Spell each distinct value in the form in which it is compared, so that 2.0 equals 2."""
    return [fold(value) for value in spell_values(column, read_numbers(column))]


def _warn_if_doubtful(
    name: str, causes: tuple[str, ...], is_every_value: bool, options: Options, remarks: Remarks
) -> None:
    """Warn if a cause may mean that follow-up simply stopped, or if nothing matched `censored`."""
    doubtful = [cause for cause in causes if _LIKE_NO_ENDING.fullmatch(fold(cause))]
    if is_every_value and (doubtful or options.censored):
        became = f"every value became a cause that ends follow-up: {listed(causes)}"
    elif doubtful:
        became = f"the causes that end follow-up include {listed(doubtful)}"
    else:
        return
    remarks.warn(
        f"In {name!r}, {became}. Name those that mean it simply stopped in {option('censored')}. To keep "
        f"them all, list them in {option('levels')}."
    )


def numbered_causes(
    column: Column, name: str, options: Options, like: Panel | None, remarks: Remarks
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the causes, and each cell's: 0 if it is censored, and NaN if it is blank."""
    keys, spelt = value_keys(column), spell_values(column, read_numbers(column))
    is_blank = (
        np.isin(keys, list(map(spelling_key, options.missing)))[column.codes] | column.absent()
    )
    is_shown = np.bincount(column.codes[~is_blank], minlength=len(keys)) > 0
    is_cause = is_shown & ~np.isin(keys, list(map(spelling_key, options.censored)))
    if groups := options.levels.get(name):
        causes = tuple(spelling_name(group[0]) for group in groups)
        places = symbol_of_spellings(name, groups)
    else:
        shown = {keys[index]: spelt[index] for index in np.flatnonzero(is_cause)[::-1]}
        causes = like.causes if like and like.causes else tuple(shown[key] for key in sorted(shown))
        places = {fold(cause): place for place, cause in enumerate(causes)}
    numbers = np.array([1 + places.get(key, places.get("*", -1)) for key in keys]) * is_cause
    if (unknown := is_cause & (numbers == 0)).any():
        raise InputError(
            f"The cause in {column.cite_first(unknown)} is not one of {listed(causes)}. Correct it, or name "
            f"it in {option('censored')}."
        )
    if len(causes) > _MOST_CAUSES:
        raise InputError(
            f"The column {name!r} has {len(causes):,} causes, such as {listed(causes, 3)}, and the limit is "
            f"{_MOST_CAUSES}. Merge some with {option('levels')}, or correct {option('end_cause')}."
        )
    if like is None and not groups:
        _warn_if_doubtful(name, causes, (is_cause == is_shown).all(), options, remarks)
        if causes and all(cause.isdigit() for cause in causes):
            names = ",".join(f"NAME|{cause}" for cause in causes)
            remarks.note(
                f"To give the causes names in the results, pass --levels '{name}={names}'."
            )
    return causes, np.where(is_blank, np.nan, numbers[column.codes])
