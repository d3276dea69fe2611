"""Decide which of a column's words are different levels, which are one, and which are none."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, listed, option, quoted
from chmm_jax.tables import limits, missing, scales
from chmm_jax.tables.columns import (
    Column,
    among,
    fold,
    group_spellings,
    is_number_name,
    spelling_key,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.options import Groups

_SYNONYMS = [
    group.split("|")
    for group in (
        "negative|neg|-ve|-",
        "positive|pos|+ve|+",
        "no|n",
        "yes|y",
        "true|t",
        "male|m",
        "female|f",
        "colonised|colonized",
        "dead|died|death|deceased",
    )
]
_PUNCTUATION = re.compile(r"(?<!\d)[ ._,/'’-]+(?=[^\W\d_])|(?<=\d) (?=[^\W\d_])|[.!]$")
_PAIRED = {word for pair in scales.PAIRS for word in pair}
_FEW_LEVELS, _RARE = 8, 5


def without_a_result(column: Column, keys: Collection[str]) -> set[str]:
    """Return those of a channel's folded values that surely say that there is no result.

    "Not done" says so, unless "done" is a value too. A dash and Python's None say so among numbers from 0 or
    beside a word such as "no", since the channel then has another way to say that nothing was found.
    """
    found = {key for key in keys if _is_no_result(key, keys)}
    others = set(keys) - found - {"-", "none"}
    is_numeric = "0" in others and all(map(is_number_name, others))
    if is_numeric or (others <= _PAIRED and others & scales.BASELINES):
        found |= {"none"} if among(column.text, ["None"]).any() else set()
        found |= set() if others & {"neg", "negative", "+"} else {"-"}
    return found


def _is_no_result(key: str, keys: Collection[str]) -> bool:
    opposite = re.sub(r"^(?:not[ _]|un|in)", "", key)
    return missing.means_no_result(key) and (opposite == key or opposite not in keys)


def _meanings(keys: Collection[str]) -> dict[str, str]:
    """Give folded values one form if they differ only in punctuation, or are short for one another."""
    forms = {key: _PUNCTUATION.sub("", key) if key[0].isalnum() else key for key in keys if key}
    # Signs are grades if there is a "++", and a dash is no sign without a "+". Letters may be labels.
    has_signs = any(key.startswith("+") for key in keys) and "++" not in keys
    is_lettered = any(len(key) == 1 and key.isalpha() and key not in "nymft" for key in keys)
    for group in _SYNONYMS:
        words = [w for w in group if len(w) > 1 or (not is_lettered if w.isalpha() else has_signs)]
        forms |= {key: group[0] for key, form in forms.items() if form in words}
    return forms


def with_synonyms(places: dict[str, int], keys: Iterable[str]) -> dict[str, int]:
    """Add to the places of known spellings those of the `keys` that can mean only one of them."""
    keys = set(keys) - places.keys()
    forms = _meanings(keys | places.keys())
    by_form = dict[str, set[int]]()
    for key, place in places.items():
        by_form.setdefault(forms.get(key, key), set()).add(place)
    found = {key: by_form.get(forms[key], set()) for key in keys if key}
    return places | {key: min(own) for key, own in found.items() if len(own) == 1}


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


def merged(
    name: str, values: Sequence[str], counts: np.ndarray, context: Context
) -> dict[str, int]:
    """Return the commonest spelling of each level, in natural order, with the level's count."""
    if not values:
        return {}
    names, groups = group_spellings(pa.array(values, pa.string()), counts)
    totals = dict(zip(names, np.bincount(groups, counts).astype(int).tolist(), strict=True))
    forms = _meanings([fold(name) for name in names])
    by_form = dict[str, list[str]]()
    for spelling in names:
        by_form.setdefault(forms[fold(spelling)], []).append(spelling)
    kept = {}
    for own in by_form.values():
        kept[max(own, key=lambda x: (totals[x], len(x)))] = sum(totals[x] for x in own)
        if len(own) > 1:
            context.note(f"In {name!r}, {listed(own)} are spellings of one value.")
    return {spelling: kept[spelling] for spelling in names if spelling in kept}


def check_levels(column: Column, name: str, totals: dict[str, int], kept: Collection[str]) -> None:
    """Refuse one of a channel's `merged` values that may be no level of its own.

    `kept` are the folded values that the user has called true ones.
    """
    _check_apart(column, name, totals)
    keys = list(map(fold, totals))
    for key in keys:
        others = [other for other in keys if other != key]
        if key not in kept and _is_out_of_place(key, others):
            raise _perhaps_missing(column, name, key)


def _is_out_of_place(key: str, others: list[str]) -> bool:
    """Say whether a word may stand for no result, given the channel's other levels."""
    numbers = list(filter(is_number_name, others))
    if key == "-":
        has_a_plus = any("+" in other or other.startswith("pos") for other in others)
        return bool(others) and (not has_a_plus or bool({"neg", "negative"} & set(others)))
    if missing.may_mean_no_result(key):  # As one of two, such as passed and failed, it is a result.
        return len(others) > 1 or bool(numbers) or bool(set(others) & _PAIRED)
    if _is_a_code(key):
        return _are_words(others)
    if key in scales.WORDS or any(map(str.isdigit, key)):
        return False
    negates = scales.says_nothing_found(key, others)
    if len(numbers) > 1 and 2 * len(numbers) > len(others) + 1:
        return not negates
    if len(others) < 2 or not scales.BASELINES & set(others) or scales.ranks(others) is None:
        return False
    # The others form a whole scale. A second baseline is suspect, and so is a third answer beside no and yes.
    qualifies = any(other in key for other in set(others) - scales.BASELINES)
    return scales.ranks([key, *others]) is None and (
        negates or (set(others) <= _PAIRED and not qualifies)
    )


def _is_a_code(key: str) -> bool:
    return is_number_name(key) and missing.looks_like_a_code(float(key))


def _are_words(keys: Iterable[str]) -> bool:
    """Say whether the values other than codes are words, as in no, yes, 9."""
    words = "".join(itertools.filterfalse(_is_a_code, keys))
    return bool(words) and not any(map(str.isdigit, words))


def check_categories(
    column: Column, name: str, totals: dict[str, int], kept: Collection[str]
) -> None:
    """Do for a covariate what `check_levels` does. There, "unknown" is often meant as a category."""
    keys = list(map(fold, totals))
    for key in keys:
        is_doubtful = key == "-" or missing.may_mean_no_result(key)
        others = [other for other in keys if other != key] if is_doubtful else []
        is_off_a_scale = len(others) > 1 and "+" not in others and scales.ranks(others) is not None
        is_code = _is_a_code(key) and _are_words(keys)
        if key not in kept and (is_off_a_scale or is_code or _is_no_result(key, keys)):
            raise _perhaps_missing(column, name, key)
    if len(totals) <= limits.MAX_LEVELS:
        _check_apart(column, name, totals)


def _perhaps_missing(column: Column, name: str, key: str) -> InputError:
    return InputError(
        f"The value in {column.cite_first(column.is_among([key]))} may be a slip to correct, or it may "
        f"stand for a missing one. {missing.remedies(name, [key])}"
    )


def _check_apart(column: Column, name: str, totals: dict[str, int]) -> None:
    """Refuse two levels that may be one. Among many, a typo must also be much the rarer."""
    is_paired = all(fold(level) in _PAIRED | {"none"} for level in totals)
    for pair in itertools.combinations(totals, 2):
        rarer, commoner = sorted(pair, key=lambda x: (fold(x) in scales.WORDS, totals[x]))
        is_rare = len(totals) <= _FEW_LEVELS or _RARE * totals[rarer] <= totals[commoner]
        sides = {fold(level) in scales.BASELINES or level == "0" for level in pair}
        if (is_paired and len(sides) == 1) or (is_rare and _is_a_typo(fold(rarer), fold(commoner))):
            word = min(pair, key=is_number_name) if is_paired else rarer
            raise InputError(
                f"In {name!r}, {quoted(rarer)} and {quoted(commoner)} may be two spellings of one value, as "
                f"in {column.cite_first(column.is_among([fold(word)]))}. Correct one, or list the values in "
                f"{option('levels')}, which keeps them apart unless they are joined as in "
                f"{commoner + '|' + rarer!r}."
            )


def _is_a_typo(word: str, meant: str) -> bool:
    """Say whether `word` may be `meant` with one letter wrong, or a common result cut short."""
    is_known = meant in scales.WORDS
    if (
        len(word) <= 2
        or word in scales.WORDS
        or re.search(r"[\d+]", word + meant)
        or word[0] != meant[0]
    ):
        return False
    if is_known and meant.isalpha() and meant.startswith(word):
        return True
    # Labels such as "type A", "drugB" and "stage II" differ at their very end.
    is_label = word[:-1] == meant[:-1] or any(
        re.search(r"\b(?:\w|[ivx]+)$", x) for x in (word, meant)
    )
    if not is_known and (is_label or max(len(word), len(meant)) < 6 or " " in word[:2]):
        return False
    same = len(list(itertools.takewhile(lambda x: x[0] == x[1], zip(word, meant, strict=False))))
    word, meant = word[same:], meant[same:]
    is_swapped = word[:2] == meant[1::-1] and word[2:] == meant[2:]
    return is_swapped or word[1:] in (meant, meant[1:]) or word == meant[1:]
