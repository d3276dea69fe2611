"""Choose the order of a channel's levels, and say how sure it is."""

from collections.abc import Sequence

from chmm_jax.io.reader import doubts, scales
from chmm_jax.io.reader.columns import Column, fold
from chmm_jax.io.reader.numbers import is_number_name, spelling_key
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import listed, option, quoted


def plain_order(levels: Sequence[str], baselines: set[str] = scales.BASELINES) -> list[str]:
    """Put a word for "nothing found" first, then numbers by size, then other words as they are."""
    numbers = sorted(filter(is_number_name, levels), key=float)
    words = [level for level in levels if level not in numbers]
    return sorted(numbers + words, key=lambda level: fold(level) not in baselines)


def as_declared(levels: Sequence[str], column: Column) -> list[str] | None:
    """Return the levels in the order that their column declares, if it declares one for all."""
    places = {spelling_key(level): place for place, level in enumerate(column.order)}
    if not levels or not all(spelling_key(level) in places for level in levels):
        return None
    return sorted(levels, key=lambda level: places[spelling_key(level)])


def ordered_levels(name: str, levels: Sequence[str], column: Column, remarks: Remarks) -> list[str]:
    """Order the levels, given in natural order, and warn of every doubt about them."""
    levels = plain_order(levels)
    doubtful = _warn_of_doubts(name, levels, remarks)
    declared = as_declared(levels, column)
    if declared and column.is_ordered:
        remarks.note(f"The levels of {name!r} are in the order that the table declares.")
        _check_baseline(name, declared, doubtful, remarks)
        return declared

    has_baseline = any(scales.says_nothing_found(x, levels) for x in levels if x not in doubtful)
    last = [level for level in doubtful if has_baseline or doubts.means_no_result(level)]
    levels = [level for level in levels if level not in last]
    results = [level for level in levels if level not in doubtful]
    if len(results) < 2 or all(map(is_number_name, results)):
        return levels + last
    if (ranks := scales.ranks(levels)) is not None:
        rank_of = dict(zip(levels, ranks, strict=True))
        return sorted(levels, key=rank_of.__getitem__) + last

    levels = [level for level in declared or levels if level not in last]
    baselines = [level for level in levels if scales.says_nothing_found(level, levels)]
    others = [level for level in levels if level not in baselines]
    levels, how = baselines + others + last, "the table's" if declared else "only alphabetical"
    if len(baselines) != 1:
        remarks.warn(
            f"The order of the levels of {name!r} is {how}, which makes {quoted(levels[0])} the "
            f"baseline: {listed(levels)}. Set the order with {option('levels')}, the baseline first."
        )
    elif len(others) > 1:
        remarks.note(f"After its baseline, the order of the levels of {name!r} is {how}.")
    return levels


def _warn_of_doubts(name: str, levels: list[str], remarks: Remarks) -> list[str]:
    """Return the levels that may mean that there is no result."""
    numbers = list(filter(is_number_name, levels))
    doubtful = doubts.doubtful_levels(levels, list(map(float, numbers))) if len(levels) > 1 else []
    if doubtful:
        remarks.warn(
            f"In {name!r}, {listed(doubtful)} became a level, but may mean that there is no result. "
            f"If so, name it in {option('missing')}. To keep it, list it in {option('levels')}."
        )
    words = [level for level in levels if level not in numbers + doubtful]
    if numbers and words:
        remarks.warn(
            f"{name!r} has both numbers and {listed(words)} as levels. {option('levels')} merges "
            f"levels, and {option('missing')} makes one missing."
        )
    if pairs := doubts.second_spellings(words):
        spelt = "; ".join(f"{quoted(one)} and {quoted(other)}" for one, other in pairs[:5])
        remarks.warn(
            f"In {name!r}, these became separate levels but may be the same: {spelt}. Merge them or "
            f"keep them apart with {option('levels')}, where '|' joins spellings."
        )
    return doubtful


def _check_baseline(name: str, levels: list[str], doubtful: list[str], remarks: Remarks) -> None:
    """Questionnaires often code 1 for yes and 2 for no."""
    baselines = [x for x in levels if x not in doubtful and scales.says_nothing_found(x, levels)]
    if baselines and levels[0] not in baselines:
        remarks.warn(
            f"The table's own order makes {quoted(levels[0])} the baseline of {name!r}, and not "
            f"{quoted(baselines[0])}. Set the order with {option('levels')}, the baseline first."
        )
