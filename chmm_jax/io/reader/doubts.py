"""Values that were read as they stand, but may be a code for "no result" or a second spelling."""

import difflib
import itertools
import re
from collections.abc import Sequence

import numpy as np

from chmm_jax.io.reader import scales
from chmm_jax.io.reader.columns import fold

_NO_RESULT = re.compile(
    r"(?:test |sample )?not (?:yet )?(?:done|tested|taken|collected|performed|available|applicable"
    r"|assessed|recorded|measured|known|reported|evaluable|evaluated|examined|asked|answered|sure)"
    r"|no (?:data|sample|swab|result|answer|response|visit|show|test|information)"
    r"|n\.?[dt]\.?|n/d|unk|uk|dk|ni|nask|asku|navu|tbd|qns|unknown|do(?:n't| not) know|unsure"
    r"|refused|declined|pending|invalid|inconclusive|indeterminate|insufficient.*|contaminated"
    r"|lost.*|missed|missing .*|withdrawn|skipped|error|failed|void|unavailable|untested|unevaluable"
    r"|-{2,}|[_*?#—]+"
)
_CODE = re.compile(r"-?(?:9{1,}|9+[678]|8{2,}|7{2,}|6{3,})(?:\.9+)?|-[1-8]")
_SAME_SPELLING = 0.85


def means_no_result(level: str) -> bool:
    """Say whether a word is a usual way to say that there is no result."""
    return _NO_RESULT.fullmatch(fold(level).replace("_", " ").strip() or "_") is not None


def looks_like_a_code(number: float) -> bool:
    """Say whether a number, such as −99 or 999, is a usual way to write a missing one."""
    return _CODE.fullmatch(f"{number:.15g}") is not None


def numeric_codes(distinct: np.ndarray) -> list[float]:
    """Return those of the sorted numbers that look like −99 or 999, and lie apart from the rest."""
    ends = np.union1d(distinct[:4], distinct[-4:])
    candidates = [number for number in ends.tolist() if looks_like_a_code(number)]
    rest = np.setdiff1d(distinct, candidates)
    is_a_balanced_scale = len(distinct) > 3 and np.array_equal(distinct, -distinct[::-1])
    if not len(rest) or is_a_balanced_scale:
        return []
    low, high = rest[0], rest[-1]
    reach = max(high - low, 1)
    return [
        number
        for number in candidates
        if (number < 0 <= low and len(rest) > 1)
        or (number < low - reach and number < 0)
        or (number > high + reach and (len(rest) > 1 or high <= 1))
    ]


def doubtful_levels(levels: Sequence[str], numbers: Sequence[float]) -> list[str]:
    """Return the levels that may mean "no result". `numbers` are those that are numbers."""
    codes = {f"{number:.15g}" for number in numeric_codes(np.sort(numbers))}
    is_dash_a_result = any("+" in level for level in levels)
    return [
        level
        for level in levels
        if level in codes or means_no_result(level) or (level == "-" and not is_dash_a_result)
    ]


def second_spellings(words: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of words that may be one level."""
    return [pair for pair in itertools.combinations(words, 2) if _may_be_one(*pair)]


def _may_be_one(first: str, second: str) -> bool:
    pair = first, second
    if (ranks := scales.ranks(pair)) is not None:
        return ranks[0] == ranks[1]
    if scales.says_nothing_found(first, pair) != scales.says_nothing_found(second, pair):
        return False
    one, other = (re.sub(r"[\s._,;:!'\"()*]|-(?=\w)", "", fold(word)) for word in pair)
    if one == other:
        return True
    # Words that differ in a number, a sign or a last letter after a space are labels, not slips.
    is_label = any(re.search(r"[\d+]|[ _-]\w$", word) for word in pair)
    return not is_label and difflib.SequenceMatcher(None, one, other).ratio() >= _SAME_SPELLING
