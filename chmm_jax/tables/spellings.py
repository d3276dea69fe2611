"""Find the levels that a column's words spell: which are one, which are none, and in what order they stand.

An order runs from "nothing found" upward.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, listed, option, quoted
from chmm_jax.tables import limits, missing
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

PAIRS = (
    ("0", "1"),
    ("-", "+"),
    ("negative", "positive"),
    ("neg", "pos"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("absent", "present"),
    ("normal", "abnormal"),
    ("not detected", "detected"),
    ("undetected", "detected"),
    ("non-reactive", "reactive"),
    ("nonreactive", "reactive"),
    ("unchecked", "checked"),
)
BASELINES = {baseline for baseline, _ in PAIRS[1:]} | {"none"}

# Each scale lists its ranks from the baseline up. Bars separate the spellings of one rank.
_NOTHING = "negative|neg|-|-ve|no|n|none|nil|absent|false|normal|not detected"
_SCALES = [
    [rank.split("|") for rank in scale.split(" < ")]
    for scale in (
        f"{_NOTHING} < borderline|equivocal|+/-|± < weak|weakly positive|weak positive"
        " < positive|pos|+|+ve|yes|y|present|true|detected < strong|strongly positive|strong positive",
        f"{_NOTHING}|0 < trace < +|1+ < ++|2+ < +++|3+ < ++++|4+",
        f"{_NOTHING}|asymptomatic < minimal|trace|scant|scanty|rare < very mild|very low"
        " < mild|slight|light|low|few|small|minor < moderate|medium|mid|middle|intermediate"
        " < moderately severe < severe|heavy|high|many|large|marked|major"
        " < very severe|very high|extreme|critical|profound|life-threatening < fatal|dead|death",
        "never < almost never|rarely|seldom < occasionally < sometimes < often|frequently"
        " < very often|usually < almost always < always",
        "never < yearly < monthly < weekly < daily",
        "never|non < former|ex|past|previous < current",
        "not at all < a little|slightly < somewhat|moderately < quite a bit|a lot < very much|extremely",
        "strongly disagree < disagree < neutral|neither agree nor disagree < agree < strongly agree",
        "excellent < very good < good < fair < poor|bad < very poor|very bad",
        "healthy|well|alive < ill|sick|diseased|disease|unwell < dead|died|death|deceased",
        "susceptible < exposed < infected|infectious < recovered < dead",
        "susceptible|sensitive|s < intermediate|i < resistant|r",
        "clear|cleared|clean|sterile|free < colonised|colonized|carrier|infected|growth",
        "remission < relapse|flare|active",
        "normal < elevated|raised",
        "robust < pre-frail|prefrail < frail",
        "f < t",
        "off < on",
        "nein|non|nee|nej|nei|ei|não|no < ja|oui|kyllä|sim|sí|si",
        "negativ|négatif|negativo|negatief|negatiivinen < positiv|positif|positivo|positief|positiivinen",
    )
]
WORDS = {word for scale in (*_SCALES, PAIRS) for rank in scale for word in rank} | {
    "male",
    "female",
}
"""The words that are known as results or categories."""

_NEGATING_WORD = re.compile(r"\b(?:no|not|non|never|none|without|absent|negative|neg|free)\b")
_NEGATING_PREFIXES = ("non", "un", "in", "im", "a")
_BOUNDED = re.compile(r"(<=|>=|[<>≤≥])? ?(-?\d+(?:[.,]\d+)?)(?![.,]?\d)")
_NUMBERED = re.compile(r"(\D*?)(\d+|\b[ivx]+$)(?:\D.*)?")
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x")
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
_PAIRED = {word for pair in PAIRS for word in pair}
_FEW_LEVELS, _RARE = 8, 5


def ranks(levels: Sequence[str]) -> list[tuple[float, ...]] | None:
    """Return each level's place on a scale that holds them all, or None if there is no such scale."""
    words = [fold(level).replace("_", " ").rstrip(".") for level in levels]
    for spelt in (words, _without_shared_words(words)):
        for scale in _SCALES:
            places = {word: place for place, rank in enumerate(scale) for word in rank}
            if all(word in places for word in spelt):
                return [(places[word],) for word in spelt]
    sizes = [_size(word) for word in words]
    if None in sizes or len({size[0] for size in sizes if size and size[1] > -math.inf}) > 1:
        return None
    return [size[1:] for size in sizes if size]


def _without_shared_words(words: list[str]) -> list[str]:
    """Turn "light growth" and "heavy growth" into "light" and "heavy"."""
    parts = [re.split("[ -]", word) for word in words]
    phrases = [set(part) for part in parts if len(part) > 1]
    shared = set.intersection(*phrases) if len(phrases) > 1 else set()
    return [" ".join(word for word in part if word not in shared) for part in parts]


def _size(word: str) -> tuple[str, float, int] | None:
    """Read "<10", "10-20" or "grade II" as a name, a number, and which side of that it lies on."""
    if word in BASELINES:
        return "", -math.inf, 0
    if match := _BOUNDED.match(word):
        side = {"<": -2, "<=": -1, "≤": -1, None: 0, ">": 2}.get(match[1], 1)
        return "", float(match[2].replace(",", ".")), side
    if (match := _NUMBERED.fullmatch(word)) and (match[2].isdecimal() or match[2] in _ROMAN):
        return match[1], int(match[2]) if match[2].isdecimal() else _ROMAN.index(match[2]) + 1, 0
    return None


def says_nothing_found(level: str, levels: Sequence[str]) -> bool:
    """Say whether a level is a usual baseline, or negates something."""
    word = fold(level).replace("_", " ")
    others = set(map(fold, levels))
    return (
        word in BASELINES
        or _NEGATING_WORD.search(word) is not None
        or any(word == prefix + other for prefix in _NEGATING_PREFIXES for other in others)
        or (word.endswith("negative") and word.replace("negative", "positive") in others)
        or (word.endswith("-") and word[:-1] + "+" in others)
        or (word.endswith("less") and any(o != word and o.startswith(word[:-4]) for o in others))
    )


def plain_order(levels: Sequence[str]) -> list[str]:
    """Put a word for "nothing found" first, then numbers by size, then other words as they are."""
    numbers = sorted(filter(is_number_name, levels), key=float)
    words = [level for level in levels if level not in numbers]
    return sorted(numbers + words, key=lambda level: fold(level) not in BASELINES)


def as_declared(levels: Sequence[str], column: Column) -> list[str] | None:
    """Return the levels in the order that their column declares, if it declares one for all."""
    places = {spelling_key(level): place for place, level in enumerate(column.order)}
    if not levels or not all(spelling_key(level) in places for level in levels):
        return None
    return sorted(levels, key=lambda level: places[spelling_key(level)])


def ordered_levels(
    name: str, levels: Sequence[str], column: Column, context: Context
) -> tuple[list[str], bool]:
    """Order the levels, given in natural order, and say whether the first is a true baseline."""
    levels = plain_order(levels)
    declared = as_declared(levels, column)
    baselines = [level for level in declared or levels if says_nothing_found(level, levels)]
    if declared and column.is_ordered:
        return _from_the_baseline(name, declared, baselines, context)
    if len(levels) < 2 or all(map(is_number_name, levels)):
        return levels, True
    if (places := ranks(levels)) is not None and places.count(min(places)) == 1:
        return sorted(levels, key=dict(zip(levels, places, strict=True)).__getitem__), True

    others = [level for level in declared or levels if level not in baselines]
    levels = baselines + others
    how = "the table's" if declared else "only alphabetical"
    if len(baselines) != 1:
        context.note(
            f"The levels of {name!r} have no known order, so none counts as the baseline: {listed(levels)}. "
            f"To give them one, list them in {option('levels')}."
        )
    elif len(others) > 1:
        context.note(f"After its baseline, the order of the levels of {name!r} is {how}.")
    return levels, len(baselines) == 1


def _from_the_baseline(
    name: str, declared: list[str], baselines: list[str], context: Context
) -> tuple[list[str], bool]:
    """Keep a declared order, but begin at its baseline: questionnaires often code 1 for yes and 2 for no."""
    if baselines == declared[-1:] != declared[:1]:
        context.note(
            f"The levels of {name!r} are in the reverse of the table's order, so that "
            f"{quoted(baselines[0])} is the baseline."
        )
        return declared[::-1], True
    context.note(f"The levels of {name!r} are in the order that the table declares.")
    return declared, not baselines or declared[0] in baselines


def without_a_result(column: Column, keys: Collection[str]) -> set[str]:
    """Return those of a channel's folded values that surely say that there is no result.

    "Not done" says so, unless "done" is a value too. A dash and Python's None say so among numbers from 0 or
    beside a word such as "no", since the channel then has another way to say that nothing was found.
    """
    found = {key for key in keys if _is_no_result(key, keys)}
    others = set(keys) - found - {"-", "none"}
    is_numeric = "0" in others and all(map(is_number_name, others))
    if is_numeric or (others <= _PAIRED and others & BASELINES):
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
    if key in WORDS or any(map(str.isdigit, key)):
        return False
    negates = says_nothing_found(key, others)
    if len(numbers) > 1 and 2 * len(numbers) > len(others) + 1:
        return not negates
    if len(others) < 2 or not BASELINES & set(others) or ranks(others) is None:
        return False
    # The others form a whole scale. A second baseline is suspect, and so is a third answer beside no and yes.
    qualifies = any(other in key for other in set(others) - BASELINES)
    return ranks([key, *others]) is None and (negates or (set(others) <= _PAIRED and not qualifies))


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
        is_off_a_scale = len(others) > 1 and "+" not in others and ranks(others) is not None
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
        rarer, commoner = sorted(pair, key=lambda x: (fold(x) in WORDS, totals[x]))
        is_rare = len(totals) <= _FEW_LEVELS or _RARE * totals[rarer] <= totals[commoner]
        sides = {fold(level) in BASELINES or level == "0" for level in pair}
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
    is_known = meant in WORDS
    if len(word) <= 2 or word in WORDS or re.search(r"[\d+]", word + meant) or word[0] != meant[0]:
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
