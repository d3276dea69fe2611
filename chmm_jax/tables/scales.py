"""Put a channel's levels in order, from "nothing found" upward, and say whether that order means anything."""

import math
import re
from collections.abc import Sequence

from chmm_jax.errors import listed, option, quoted
from chmm_jax.tables.columns import Column, fold, is_number_name, spelling_key
from chmm_jax.tables.context import Context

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
