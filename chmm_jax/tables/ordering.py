"""Choose the order of a channel's levels, and say whether that order means anything."""

from collections.abc import Sequence

from chmm_jax.tables import scales
from chmm_jax.tables.columns import Column, fold
from chmm_jax.tables.numbers import is_number_name, spelling_key
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import listed, option, quoted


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


def ordered_levels(
    name: str, levels: Sequence[str], column: Column, remarks: Remarks
) -> tuple[list[str], bool]:
    """Order the levels, given in natural order, and say whether the first is a true baseline."""
    levels = plain_order(levels)
    declared = as_declared(levels, column)
    baselines = [level for level in declared or levels if scales.says_nothing_found(level, levels)]
    if declared and column.is_ordered:
        return _from_the_baseline(name, declared, baselines, remarks)
    if len(levels) < 2 or all(map(is_number_name, levels)):
        return levels, True
    if (ranks := scales.ranks(levels)) is not None and ranks.count(min(ranks)) == 1:
        return sorted(levels, key=dict(zip(levels, ranks, strict=True)).__getitem__), True

    others = [level for level in declared or levels if level not in baselines]
    levels, how = baselines + others, "the table's" if declared else "only alphabetical"
    if len(baselines) != 1:
        remarks.note(
            f"The levels of {name!r} have no known order, so none counts as the baseline: {listed(levels)}. "
            f"To give them one, list them in {option('levels')}."
        )
    elif len(others) > 1:
        remarks.note(f"After its baseline, the order of the levels of {name!r} is {how}.")
    return levels, len(baselines) == 1


def _from_the_baseline(
    name: str, declared: list[str], baselines: list[str], remarks: Remarks
) -> tuple[list[str], bool]:
    """Keep a declared order, but begin at its baseline: questionnaires often code 1 for yes and 2 for no."""
    if baselines == declared[-1:] != declared[:1]:
        remarks.note(
            f"The levels of {name!r} are in the reverse of the table's order, so that "
            f"{quoted(baselines[0])} is the baseline."
        )
        return declared[::-1], True
    remarks.note(f"The levels of {name!r} are in the order that the table declares.")
    return declared, not baselines or declared[0] in baselines
