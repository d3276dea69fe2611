"""Read the column that says why follow-up ended, and tell the survivors from those who ended."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from chmm_jax.errors import InputError, listed, option, suggestion
from chmm_jax.tables import missing, spellings
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    fold,
    is_number_name,
    spelling_key,
    spelling_name,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.options import Options

_MOST_CAUSES = 20
_NO_EVENT = ("0", "no", "n", "false")
"""These mean that follow-up simply stopped, unless the column asks whether it did."""
_STOPPED = re.compile(
    r"(?:still )?(?:alive|living|followed|ongoing)|(?:right.|admin\w* )?censor(?:ed|ing)?|no event|event.free"
    r"|alive at .*|end of (?:the )?(?:study|trial|follow.?up)"
)
_MAY_BE_STOPPED = re.compile(
    r"alive|living|surviv|cens|cnsr|ongoing|complet|retain|\b(?:no|not|still|free)\b"
    r"|\b(?:in|on|under) (?:the )?(?:study|trial|follow|care|observation)"
    r"|^(?:c|none|active|unk|unknown|nd|\W+)$"
)
_DEATH = r"(?:dead|deaths?|died|deceased)"


def check_named(column: Column, named: Iterable[str], role: str) -> None:
    """Refuse a value that the option `role` names and no cell holds."""
    is_shown = column.counts > 0
    shown = list(itertools.compress(column.keys, is_shown))
    for value in named:
        if spelling_key(value) not in {*shown, *MISSING}:
            values = sorted(set(column.text.filter(is_shown).to_pylist()) - {""})
            raise InputError(
                f"{option(role)} names {value!r}, but no cell of {column.headers[0]!r} holds that."
                f"{suggestion(value, values)} Its values are {listed(values)}. Correct it, or leave it out."
            )


def check_spellings(column: Column, endings: Iterable[str], others: Iterable[str]) -> None:
    """Refuse a value that nearly spells an ending, or an ending that nearly spells another value."""
    keys = np.array(column.keys)
    for pair in itertools.product(endings, others):
        if pair[0] != pair[1] and _nearly_spells(*pair):
            rarer, commoner = sorted(pair, key=lambda key: column.counts[keys == key].sum())
            if rarer not in keys:
                rarer, commoner = commoner, rarer
            raise InputError(
                f"The value in {column.cite_first(keys == rarer)} may be another spelling of {commoner!r}, "
                f"but the two would end follow-up differently. Correct it. If they do differ, list the "
                f"column's values in {option('levels')}."
            )


def _nearly_spells(one: str, other: str) -> bool:
    """Say whether two words both say "dead", or differ by one letter, or by a swap of two."""
    if re.fullmatch(_DEATH, one) and re.fullmatch(_DEATH, other):
        return True
    if max(len(one), len(other)) < 4 or re.search(r"\d|[ _-]\w\b", f"{one}|{other}"):
        return False  # They are labels, such as "cause 1" or "type b".
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    while one and other and one[-1] == other[-1]:
        one, other = one[:-1], other[:-1]
    return max(len(one), len(other)) <= 1 or (len(one) == 2 and one == other[::-1])


def numbered_causes(
    column: Column, name: str, context: Context
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the causes, and each cell's: 0 if it is censored, and NaN if it is blank."""
    options = context.options
    like = context.like
    keys = np.array(column.keys)
    bare = np.char.rstrip(keys, ".")
    keys = np.where(np.isin(bare, keys), bare, keys)  # "alive." is "alive"
    is_blank = missing.blank_cells(column, options)
    is_shown = np.bincount(column.codes[~is_blank], minlength=len(keys)) > 0
    causes, places = tuple[str, ...](), dict[str, int]()
    if groups := options.levels.get(name):
        causes = tuple(spelling_name(group[0]) for group in groups)
        places = spellings.symbol_of_spellings(name, groups)
    elif like is not None:
        causes = like.causes
        places = {fold(cause): n for n, cause in enumerate(like.causes)}
    if like is None:
        check_named(column, options.censored, "censored")

    is_cause = is_shown & ~np.isin(keys, list(map(spelling_key, options.censored)))
    is_stopped = is_cause & ~np.isin(keys, list(places)) & _say_stopped(keys, name, options)
    if is_stopped.any():
        words = sorted({column.spelt[index] for index in np.flatnonzero(is_stopped)})
        context.note(f"In {name!r}, {listed(words)} means that follow-up simply stopped.")
    is_cause &= ~is_stopped
    if not causes:
        shown = {
            x: column.spelt[i]
            for i, x in reversed(list(enumerate(keys)))
            if is_cause[i] and fold(column.spelt[i]) == x
        }
        causes = tuple(shown[key] for key in sorted(shown))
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
        check_spellings(column, sorted(set(keys[is_cause].tolist())), keys[is_shown].tolist())
        _check_each_is_an_ending(column, keys, is_cause, causes, options)
        if causes and all(cause.isdigit() for cause in causes):
            names = ",".join(f"NAME|{cause}" for cause in causes)
            context.note(
                f"To give the causes names in the results, pass --levels '{name}={names}'."
            )
    return causes, np.where(is_blank, np.nan, numbers[column.codes])


def _say_stopped(keys: np.ndarray, name: str, options: Options) -> np.ndarray:
    """Mark the values that plainly say that there was no ending."""
    codes_say_so = not options.censored and not _may_be_stopped(fold(name))
    is_worded = np.array([bool(_STOPPED.fullmatch(key.replace("_", " "))) for key in keys], bool)
    return is_worded | (codes_say_so & np.isin(keys, _NO_EVENT))


def _check_each_is_an_ending(
    column: Column,
    keys: np.ndarray,
    is_cause: np.ndarray,
    causes: tuple[str, ...],
    options: Options,
) -> None:
    numbers = np.where(is_cause | (keys == "0"), column.numbers, np.nan)
    is_doubtful = missing.numeric_codes(numbers, column.counts)
    is_doubtful |= [_may_be_stopped(key) and not _is_death(key) for key in keys]
    if not any(map(is_number_name, map(spelling_key, options.censored))):
        is_doubtful |= keys == "0"
    if (is_doubtful := is_doubtful & is_cause).any():
        remedies = _remedies(str(options.end_cause), causes)
        raise InputError(
            f"The value in {column.cite_first(is_doubtful)} may not be an ending. {remedies}"
        )


def check_someone_survives(
    column: Column, name: str, causes: tuple[str, ...], cause: np.ndarray, cell: np.ndarray
) -> None:
    """Refuse causes among which the survivors may be hidden, because no value is censored.

    Args:
        cause: each individual's, from 1, or 0.
        cell: where that stands in the column, or −1 if the individual's cells are blank.
    """
    if np.any((cause == 0) & (cell >= 0)):
        return
    counts = np.bincount(cause, minlength=len(causes) + 1)
    for number, word in enumerate(causes, 1):
        is_rare = counts[0] >= (counts[number] if len(causes) > 1 else 1)
        is_yes = len(causes) == 1 and fold(word) in ("1", "yes", "true")
        if not is_rare and not _is_death(fold(name if is_yes else word)):
            raise InputError(
                f"{'Few are' if counts[0] else 'Nobody is'} censored, so a value such as that in "
                f"{column.cite(cell[np.argmax(cause == number)])} may not be an ending. "
                f"{_remedies(name, causes)}"
            )


def _may_be_stopped(key: str) -> bool:
    return _MAY_BE_STOPPED.search(re.sub(r"(?<=\w)[_.](?=\w)", " ", key)) is not None


def _is_death(key: str) -> bool:
    words = key.replace("_", " ")
    return bool(re.search(rf"\b{_DEATH}\b", words)) and not re.search(r"\b(?:no|not|or)\b", words)


def _remedies(name: str, causes: tuple[str, ...]) -> str:
    return (
        f"Name the values which mean that follow-up simply stopped in {option('censored')}. If each of "
        f"{listed(causes)} is an ending, list them in {option('levels')}, as in "
        f"--levels '{name}={','.join(causes)}'."
    )
