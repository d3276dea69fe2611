"""Read covariates: one value for each individual, or one for each individual and step.

A value holds until the next row that gives one, unless the covariate rises with the clock. None is carried
back in time unless the user asks for that.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError, counted, first_true, listed, option, quoted
from chmm_jax.model.timeline import at_steps, rise_with_the_clock
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import amounts, limits, missing, spellings
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    any_number,
    fold,
    group_spellings,
    matches,
    spelling_name,
    without_units,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.grid import Clock, Placement, Steps
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Groups, Options

_ROWS_TO_JUDGE_BY = 100_000
_FEW_DOSES = 6
_DATE = r"\d{4}-\d\d-\d\d.*|\d\d?[/.-]\d\d?[/.-](?:\d\d){1,2}"
_COMPOUND = r"""\d+ ?[/:'’] ?\d+.?"""  # 120/80, 08:30 or 5'10"


class Covariates(NamedTuple):
    """The covariates of a table.

    Attributes:
        arrays: by name, [individual] or [individual, step].
        rising: for those that rise with the clock, how much they do in one unit of time.
        lacking: [individual], who is to be left out for a gap.
    """

    arrays: dict[str, np.ndarray]
    rising: dict[str, float]
    lacking: np.ndarray


class Rows(NamedTuple):
    """The rows of a table, with their times and their steps."""

    visits: Visits
    clock: Clock
    steps: Steps
    has_results: np.ndarray

    @property
    def is_before_end(self) -> np.ndarray:
        end = np.inf if self.clock.end is None else self.clock.end[self.visits.individual]
        return self.clock.time <= end


def read_covariates(rows: Rows, context: Context) -> Covariates:
    """Code each covariate, and give it a value at every step."""
    like = context.like
    visits = rows.visits
    found = Covariates({}, {}, np.zeros(len(visits.ids), bool))
    context.facts |= {"categories": {}, "ordered": [], "filled": {}}
    for name, column in visits.covariates.items():
        if _is_the_clock(name, context):
            offset = np.zeros(len(visits.ids)) if visits.dates else rows.clock.shift
            found.arrays[name] = offset[:, None] + np.fmax.accumulate(rows.steps.times, axis=1)
            found.rising[name] = 1.0
            context.note(f"The covariate {name!r} is the time itself.")
            continue
        values, codes = _coded(column, name, context)
        if is_plain := len(codes) < len(visits.time):  # a single column of a wide table
            # It is repeated for each time, so that rows which share an id can be compared.
            count = len(visits.time) // len(codes)
            cells, codes = np.tile(column.codes, count), np.tile(codes, count)
            column = dataclasses.replace(column, headers=column.headers * count, codes=cells)
        if rise := 0.0 if is_plain else _rise(name, values, codes, rows, like):
            found.rising[name], is_given = rise, codes >= 0
            context.note(f"The covariate {name!r} rises with the time, between visits too.")
            at_time_zero = values[codes[is_given]] - rise * rows.clock.time[is_given]
            values, codes[is_given] = np.unique(at_time_zero, return_inverse=True)
        changed_earlier = like is not None and np.ndim(like.covariates.get(name, 0)) == 2
        gaps = _Gaps(column, name, codes, rows, bool(rise), changed_earlier)
        lacking, context.facts["filled"][name] = gaps.settle(context)
        found.lacking[lacking] = True
        if is_plain:  # Each of its cells was counted once for every time.
            context.facts["filled"][name] //= len(column.headers)
        placed = gaps.own if gaps.is_fixed else _over_time(gaps, lacking, context)
        limits.check_grid(len(placed), rows.steps.size if rise else placed[0].size, values.itemsize)
        found.arrays[name] = values[placed]
        if rise:
            times = np.fmax.accumulate(rows.steps.times, axis=1)
            found.arrays[name] = values[placed].reshape(len(placed), -1) + rise * times
    return found


def _is_the_clock(name: str, context: Context) -> bool:
    """Say whether a covariate is the column of times, read as numbers."""
    options = context.options
    categorical = (*context.earlier.get("categories", ()), *options.categorical, *options.levels)
    return fold(name) == fold(options.time) and name not in categorical


def _rise(
    name: str, values: np.ndarray, codes: np.ndarray, rows: Rows, like: Panel | None
) -> float:
    if like is not None and name in like.covariates:
        return like.rising.get(name, 0.0)
    if values.dtype.kind != "f":
        return 0.0
    individual = rows.visits.individual
    most = _ROWS_TO_JUDGE_BY * len(rows.visits.ids) / len(codes)
    some = (codes >= 0) & (individual < max(most, 1))
    return rise_with_the_clock(individual[some], rows.clock.time[some], values[codes[some]])


@dataclasses.dataclass
class _Gaps:
    """The cells of one covariate, and the gaps among them.

    Attributes:
        rises: whether it rises with the clock.
        changed_earlier: whether it changed over time in an earlier panel.
        own: [individual], one of each individual's codes, or 0 if it has none.
        varies: [individual], whether it has several.
        is_fixed: whether nobody has.
    """

    column: Column
    name: str
    codes: np.ndarray
    rows: Rows
    rises: bool
    changed_earlier: bool

    def __post_init__(self) -> None:
        individual, is_given = self.rows.visits.individual, self.codes >= 0
        self.own = np.zeros(len(self.rows.visits.ids), np.int32)
        self.own[individual[is_given]] = self.codes[is_given]
        self.varies = self.rows.visits.has_any(is_given & (self.own[individual] != self.codes))
        self.is_fixed = not self.varies.any()
        self._may_change = self.changed_earlier or not self.is_fixed

    def settle(self, context: Context) -> tuple[np.ndarray, int]:
        """Refuse the gaps that only a guess could fill. Return who is left out, and how many are filled."""
        options = context.options
        visits, clock, steps, has_results = self.rows
        is_given = self.codes >= 0
        if is_given.all() and not self._may_change:
            return np.zeros(len(self.own), bool), 0
        individual = visits.individual
        gaps = has_results & ~is_given
        problems = {"is given nowhere else": ~visits.has_any(is_given)[individual]}
        if options.covariate_gaps != "carry" and not self.rises:
            first = visits.earliest(is_given & self.rows.is_before_end, steps.index)
            # A covariate that changes in nobody is needed only by the first visit, and not by entry.
            needed = steps.first if self._may_change else visits.earliest(has_results, steps.index)
            is_early = (first > needed)[individual] & (steps.index <= needed[individual])
            is_late = (first > needed) & ~visits.has_any(is_early)
            problems["is first given at a later time"] = is_early | is_late[individual]
            # A covariate acts on the move after its step, so only hazards and measurements read its last.
            last = visits.latest(has_results, steps.index)
            is_read = clock.end is not None or any(options.families.values())
            is_read = is_read | (steps.index < last[individual])
            problems["changes over time"] = gaps & is_read & self.varies[individual]
        lacking = np.zeros(len(self.own), bool)
        for reason, cells in problems.items():
            if cells.any() and (options.covariate_gaps != "drop" or not is_given.any()):
                raise self._refusal(reason, cells)
            lacking |= visits.has_any(cells)
        if filled := int(np.count_nonzero(gaps & ~lacking[individual])):
            how = "took the value before"
            if self.rises:
                how = "were worked out from the time"
            elif options.covariate_gaps == "carry":
                how += ", or else the first"
            context.note(
                f"The covariate {self.name!r} was missing in {counted(filled, 'cell')}, which {how}."
            )
        return lacking, filled

    def _refusal(self, reason: str, cells: np.ndarray) -> InputError:
        visits = self.rows.visits
        own = np.flatnonzero(cells & (visits.individual == visits.individual[cells.argmax()]))
        cell = int(own[self.rows.clock.time[own].argmin()])
        whose = visits.whose(cell)
        where = self.column.cite(cell)
        finding = f"is missing in {where}, and for individual {whose} it {reason}. Fill it in"
        if self.codes[cell] >= 0:
            finding = (
                f"is not known at the entry of individual {whose}, since it {reason}, in {where}. Add a "
                f"row for the entry, set {option('entry_time')}"
            )
        carrying = {
            "is first given at a later time": "'carry' to carry the first value back, or ",
            "changes over time": "'carry' to carry the last value forward, or ",
        }.get(reason, "")
        return InputError(
            f"The covariate {self.name!r} {finding}, leave it out of {option('covariates')}, or pass "
            f"{option('covariate_gaps')} with {carrying}'drop' to leave such individuals out."
        )


def _over_time(gaps: _Gaps, lacking: np.ndarray, context: Context) -> np.ndarray:
    """Return the codes as [individual, step], or as [individual] if none changes within follow-up."""
    visits = gaps.rows.visits
    is_used = (gaps.codes >= 0) & gaps.rows.is_before_end
    has_none = ~visits.has_any(is_used)
    placement = Placement(
        visits, gaps.rows.steps, is_used, context.options.conflicts, by_process=False
    )
    placed = placement.place(gaps.column, np.where(is_used, gaps.codes, -1), context)
    placed[has_none | lacking] = gaps.own[has_none | lacking, None]
    if not (seen := placed >= 0).any(1).all():
        raise InputError(
            f"The covariate {gaps.name!r} has only conflicting values for individual "
            f"{quoted(visits.ids[np.argmin(seen.any(1))])}. Correct them, or pass "
            f"{option('conflicts')} with 'first' or 'last'."
        )
    steps = np.where(seen, np.arange(placed.shape[1], dtype=np.int32), seen.argmax(1)[:, None])
    held = at_steps(placed, np.maximum.accumulate(steps, axis=1))
    return held[:, 0] if (held == held[:, :1]).all() else held


def _coded(column: Column, name: str, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values, and the code of each cell or −1."""
    options = context.options
    earlier = context.earlier
    categories = {fold(key): own for key, own in earlier.get("categories", {}).items()}
    known = categories.get(fold(name))
    was_read = fold(name) in map(fold, earlier.get("options", {}).get("covariates", ()))

    if groups := options.levels.get(name):
        return _as_given(column, name, groups, context)
    if name in options.groups:
        return _as_groups(column, name, known or [], context)
    is_categorical = known or name in options.categorical
    if is_categorical or not (was_read or _holds_amounts(column, name, options)):
        return _as_categories(column, name, known, context)

    numbers = amounts.in_one_unit(column, name, context).numbers.copy()
    present = ~missing.absent(column, name, numbers, options)
    if (words := present & np.isnan(numbers)).any():
        raise InputError(
            f"The covariate {name!r} is numeric, but the value in {column.cite_first(words)} is "
            f"not a number. Correct it, name it in {option('missing')}, or name the covariate in "
            f"{option('categorical')}."
        )
    numbers[~present] = np.nan
    before = (
        {} if context.like is None else {fold(key): x for key, x in context.like.covariates.items()}
    )
    if name != options.weights:
        missing.refuse_codes(column, name, numbers, options, before.get(fold(name)))
    if fold(name) in before:
        _refuse_another_size(column, name, numbers, before[fold(name)], options)
    missing.note_missing(column, name, ~present, context)
    codes = np.full(len(numbers), -1, np.int32)
    values, codes[present] = np.unique(numbers[present], return_inverse=True)
    return values, codes[column.codes]


def _refuse_another_size(
    column: Column, name: str, numbers: np.ndarray, earlier: np.ndarray, options: Options
) -> None:
    """Refuse a value ten times as large as any that the earlier data had, or a tenth of the smallest."""
    low, high = np.abs(earlier).min(), np.abs(earlier).max()
    least = low / 10 if low > high / 10 else 0
    is_far = (np.abs(numbers) > 10 * max(high, 1)) | (np.abs(numbers) < least)
    if (is_far := is_far & ~np.isin(numbers, missing.true_numbers(name, options))).any():
        raise InputError(
            f"The value in {column.cite_first(is_far)} may be in another unit: the earlier data ran from "
            f"{earlier.min():g} to {earlier.max():g}. Convert it, or name it in {option('not_missing')} "
            "if it is right."
        )


def _holds_amounts(column: Column, name: str, options: Options) -> bool:
    """Say whether a column holds numbers, perhaps with a unit or a few slips, and not categories."""
    bare, units = without_units(column.text)
    is_number = ~np.isnan(numbers := any_number(bare))
    present = ~missing.absent(column, name, numbers, options)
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
    # A few doses and a placebo are categories.
    is_doses = bool(shown) and not is_number[present].all() and present.sum() <= _FEW_DOSES
    is_mostly_numbers = 2 * (present & is_number).sum() > present.sum() or not present.any()
    return is_mostly_numbers and not is_labelled and not is_doses


def _as_categories(
    column: Column, name: str, known: list[str] | None, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Code the values as categories of their own, or as those that were `known` from an earlier panel."""
    options = context.options
    numbers = column.numbers
    kept = missing.spellings_for(options.not_missing, name)
    absent = (MISSING - kept) | missing.spellings_for(options.missing, name)
    present = np.array([key not in absent for key in column.keys], bool) & (column.counts > 0)
    has_zeros = matches(column.text, r"0\d+")  # A code such as 007 keeps them.
    spelt = [
        column.text[i].as_py() if has_zeros[i] else column.spelt[i] for i in np.flatnonzero(present)
    ]
    if (count := len(set(map(str.casefold, spelt)))) > limits.MAX_CATEGORIES:
        raise InputError(
            f"The covariate {name!r} has {count:,} categories, such as that in "
            f"{column.cite_first(present)}, and the limit is {limits.MAX_CATEGORIES:,}. Merge "
            f"them, or leave it out of {option('covariates')}."
        )
    if (names := known) is None:
        missing.refuse_codes(column, name, np.where(present, numbers, np.nan), options)
        totals = spellings.merged(name, spelt, column.counts[present], context)
        spellings.check_categories(column, name, totals, kept)
        if declared := spellings.as_declared(list(totals), column):
            context.facts["ordered"].append(name)
        names = declared or list(totals)
    keys = [value.casefold() for value in spelt]
    places = spellings.with_synonyms({fold(x): place for place, x in enumerate(names)}, keys)
    codes = np.full(len(numbers), -1, np.int32)
    codes[present] = [places.get(key, -1) for key in keys]
    is_unknown = present & (codes < 0) & ~missing.absent(column, name, numbers, options)
    if is_unknown.any():
        raise InputError(
            f"The value in {column.cite_first(is_unknown)} is not a category that {name!r} "
            f"had in the earlier data: {listed(names, 30)}. Change it to one of those."
        )
    missing.note_missing(column, name, codes < 0, context)
    context.facts["categories"][name] = list(names)
    return np.array(names, str), codes[column.codes]


def _as_groups(
    column: Column, name: str, known: list[str], context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Code the names of groups. Any number is a name, and those that are not `known` are added."""
    present = ~missing.absent(column, name, column.numbers, context.options) & (column.counts > 0)
    spelt = [column.text[i].as_py() for i in np.flatnonzero(present)]
    is_plain = ~matches(column.text, r"0\d+")[present] | (
        context.options.was_categorical.get(fold(name)) is False
    )
    spelt = np.where(is_plain, np.array(column.spelt)[present], spelt).tolist()
    found, which = group_spellings(pa.array(spelt, pa.string()), column.counts[present])
    by_key = {fold(x): x for x in known}
    names = [by_key.get(fold(x), x) for x in found]
    codes = np.full(len(present), -1, np.int32)
    codes[present] = which
    missing.note_missing(column, name, codes < 0, context)
    context.facts["categories"][name] = list(dict.fromkeys([*known, *names]))
    return np.array(names, str), codes[column.codes]


def case_weights(found: Covariates, ids: tuple[str, ...], options: Options) -> np.ndarray | None:
    """Return each individual's weight, from the covariate that the options name."""
    if (name := options.weights) is None:
        return None
    values = found.arrays[name]
    if values.dtype.kind != "f":
        raise InputError(
            f"The weights {name!r} hold text such as {str(values.flat[0])!r}. Give numbers."
        )
    values = values.reshape(len(ids), -1)
    problems = {
        "negative": values.min(1) < 0,
        "not the same in all rows": np.ptp(values, axis=1) > 0,
    }
    for problem, is_wrong in problems.items():
        if (row := first_true(is_wrong & ~found.lacking)) is not None:
            raise InputError(
                f"The weight {name!r} of individual {quoted(ids[row])} is {problem}. Give each individual "
                "one weight, of zero or more."
            )
    if not (mean := values[~found.lacking, 0].mean()):
        raise InputError(f"The weights {name!r} are all zero. Name another column.")
    return values[:, 0] / (mean if options.survey_weights else 1)


def _as_given(
    column: Column, name: str, groups: Groups, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Code the values by the user's own list, whose first entry is the reference."""
    present = ~missing.absent(column, name, column.numbers, context.options)
    lookup = spellings.symbol_of_spellings(name, groups)
    other = lookup.pop("*", -1)
    codes = np.array([lookup.get(key, -1) for key in column.keys], np.int32)
    codes[present & (codes < 0)] = other
    categories = [spelling_name(group[0]) for group in groups]
    if (unknown := present & (codes < 0)).any():
        raise InputError(
            f"The value in {column.cite_first(unknown)} is not one of the levels given for {name!r}: "
            f"{listed(categories, 30)}. Correct it, add it to {option('levels')}, or name it in "
            f"{option('missing')}."
        )
    context.facts["categories"][name] = categories
    context.facts["ordered"].append(name)
    return np.array(categories, str), codes[column.codes]
