"""Find the levels of each channel, put the baseline first, and code each result.

With a row for each process or test, some of those may share their levels.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse import csgraph

from chmm_jax.errors import InputError, counted, listed, option, suggestion
from chmm_jax.model.families.base import Family
from chmm_jax.tables import limits, missing, spellings
from chmm_jax.tables.amounts import read_measurements, suggested_family
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    fold,
    number_name,
    spelling_key,
    spelling_name,
    tidy,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Groups, Options

Levels = tuple[str, ...]
_MANY_NUMBERS = 6


@dataclasses.dataclass(frozen=True)
class Coded:
    """The results of a table.

    Attributes:
        levels, families: of each channel of the panel.
        symbols: for each result column, the symbol of each visit; or the number of its reading.
        readings: for each result column, the values and kinds of those readings. The first is missing.
    """

    levels: tuple[Levels, ...]
    families: tuple[Family | None, ...]
    symbols: list[np.ndarray]
    readings: list[tuple[np.ndarray, np.ndarray]]


def _family(name: str, process: str, options: Options) -> Family | None:
    """Return the family that a column has in one process or test."""
    given = {fold(key): family for key, family in options.families.items()}
    levelled = set(map(fold, options.levels))
    keys = map(fold, (f"{process}:{name}", process, name))
    key = next((key for key in keys if key in given or key in levelled), "")
    if given.get(key) and key in levelled:
        raise InputError(
            f"{name!r} has both {option('families')} and {option('levels')}. Give it one."
        )
    return given.get(key)


def code_channels(visits: Visits, context: Context) -> Coded:
    """Code every result. The panel's channels are the columns of the first process, then of the next."""
    options = context.options
    like = context.like
    processes = visits.processes or ("",)
    width = len(options.channels)
    given = {fold(name): groups for name, groups in options.levels.items()}
    _check_names(options, processes)
    levels: list[Levels] = [()] * (len(processes) * width)
    families: list[Family | None] = [None] * len(levels)
    symbols, readings, unordered = [], [], list[int]()
    uncertain: list[dict[str, list[int]]] = [{} for _ in levels]
    for place, (name, column) in enumerate(visits.channels.items()):
        known = None if like is None else [tuple(x) for x in like.levels[place::width]]
        own = [given.get(fold(f"{p}:{name}"), given.get(fold(p))) for p in processes]
        families[place::width] = measured = [_family(name, p, options) for p in processes]
        parts = _sharing_levels(visits, name, known, any(own) or any(measured), context)
        symbols.append(np.full(len(column.codes), -1, np.int32 if any(measured) else np.int8))
        values, kinds = np.array([np.nan]), np.array([-1], np.int8)
        for members in parts:
            first, is_whole = members[0], len(parts) == 1
            rows = slice(None) if is_whole else np.isin(np.asarray(visits.process), members)
            cells = column if isinstance(rows, slice) else column.take(rows)
            label = name if is_whole else f"{processes[first]}:{name}"
            if family := measured[first]:
                earlier = None if like is None else like.readings_of(first * width + place)[0]
                read = read_measurements(cells, label, family, earlier, context)
                symbols[-1][rows] = np.where(read.codes < 0, -1, read.codes + len(values))
                values, kinds = np.append(values, read.values), np.append(kinds, read.kinds)
                continue
            groups = own[first] or given.get(fold(name))
            listed_results = options.uncertain.get(name, {})
            which = _uncertain_cells(cells, listed_results)
            certain = cells.as_if_missing(which >= 0) if listed_results else cells
            found, codes, has_order = code_channel(
                certain, label, groups, known[first] if known else None, context
            )
            possible = _possible_levels(label, listed_results, which, found, groups)
            numbers = np.array([len(found) + [*possible, x].index(x) for x in listed_results] + [0])
            symbols[-1][rows] = np.where(which < 0, codes, numbers[which])
            for process in members:
                uncertain[process * width + place] = possible
                levels[process * width + place] = found
                if not has_order:
                    unordered.append(process * width + place)
        readings.append((values, kinds))
    if unordered := sorted(unordered) if like is None else list(like.unordered_channels):
        context.facts["unordered"] = unordered
    if any(uncertain):
        context.facts["uncertain"] = uncertain
    if exact := [
        d for d in range(len(levels)) if options.channels[d % width] in options.exact_times
    ]:
        context.facts["exact_times"] = exact
    return Coded(tuple(levels), tuple(families), symbols, readings)


def _uncertain_cells(column: Column, results: Iterable[str]) -> np.ndarray:
    """Return which of the uncertain results each cell holds, or −1."""
    places = {spelling_key(result): place for place, result in enumerate(results)}
    if not places:
        return np.array(-1)
    return np.array([places.get(key, -1) for key in column.keys], np.int8)[column.codes]


def _possible_levels(
    name: str,
    results: Mapping[str, list[str]],
    which: np.ndarray,
    levels: Levels,
    groups: Groups | None,
) -> dict[str, list[int]]:
    """Return the symbols that each uncertain result may be. Another test's own results are left out."""
    lookup, found = spellings.symbol_of_spellings(name, groups or [[x] for x in levels]), {}
    for place, (result, either) in enumerate(results.items()):
        unknown = [x for x in either if spelling_key(x) not in lookup]
        if spelling_key(result) in lookup or (unknown and (which == place).any()):
            problem = f"may be {unknown[0]!r}, which is not" if unknown else "is itself"
            raise InputError(
                f"The uncertain result {result!r} {problem} one of the levels of {name!r}: "
                f"{listed(levels, 30)}. Correct {option('uncertain')}, or list the levels in "
                f"{option('levels')}."
            )
        if not unknown:
            found[result] = sorted({lookup[spelling_key(x)] for x in either})
    if found and len(levels) + len(found) > limits.MAX_UNCERTAIN_LEVELS:
        raise InputError(
            f"With uncertain results, {name!r} may have {limits.MAX_UNCERTAIN_LEVELS} results in all. Merge "
            f"some in {option('levels')}."
        )
    return found


def _check_names(options: Options, processes: tuple[str, ...]) -> None:
    names = [*options.channels, *options.covariates, *options.ends.values(), *processes]
    names += [f"{process}:{name}" for process in processes for name in options.channels]
    for name in (*options.levels, *options.families):
        if fold(name) not in map(fold, names):
            role = "levels" if name in options.levels else "families"
            raise InputError(
                f"{option(role)} names {name!r}, which is not among the channels, the covariates "
                f"or {listed(processes)}.{suggestion(name, names)} Correct the name."
            )


def _sharing_levels(
    visits: Visits, name: str, known: list[Levels] | None, has_own: bool, context: Context
) -> list[list[int]]:
    """Split the processes into groups that have one set of levels."""
    options = context.options
    if visits.processes is None or visits.process is None:
        return [[0]]
    column = visits.channels[name]
    everyone = list(range(len(visits.processes)))
    if options.test or has_own or (known and len(set(known)) > 1):
        return [[process] for process in everyone]
    if known or name in options.levels:
        return [everyone]
    values, shows = _values_shown(column, name, visits.process, len(everyone), options)
    count, group = csgraph.connected_components(shows @ shows.T)
    parts = [np.flatnonzero(group == number).tolist() for number in range(count)]
    if count > 1 and all(shows[members].any(0).sum() > 1 for members in parts):
        context.note(f"In {name!r}, processes that share no value have levels of their own.")
        return parts
    if len(values) > 2 and (shows != shows[0]).any():
        _check_one_scale(column, name, values, shows, visits.processes)
        context.note(
            f"All processes have the same levels of {name!r}, though not each shows them all."
        )
    return [everyone]


def _check_one_scale(
    column: Column, name: str, values: np.ndarray, shows: np.ndarray, processes: tuple[str, ...]
) -> None:
    """Refuse processes whose values each lie on a known scale, but not on the same one."""
    each = {
        tuple(values[row].tolist()): process for process, row in zip(processes, shows, strict=True)
    }
    if len(values) > limits.MAX_LEVELS or any(spellings.ranks(own) is None for own in each):
        return
    for (first, one), (second, other) in itertools.combinations(each.items(), 2):
        if min(len(first), len(second)) > 1 and spellings.ranks(first + second) is None:
            is_foreign = column.is_among(set(second) - set(first))
            raise InputError(
                f"In {name!r}, process {one!r} shows {listed(first)} and process {other!r} shows "
                f"{listed(second)}, as in {column.cite_first(is_foreign)}, which are different scales. "
                f"If each is a test, pass {option('test')} in place of {option('process')}. "
                f"Otherwise list the levels that they share in {option('levels')}."
            )


def _values_shown(
    column: Column, name: str, process: np.ndarray, count: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Return the results, and [process, result] whether each process shows each."""
    values, which = np.unique(column.keys, return_inverse=True)
    shows = np.zeros((count, len(values)), bool)
    shows[process, which[column.codes]] = True
    absent = MISSING | missing.spellings_for(options.missing, name)
    is_result = np.array([x not in absent and not missing.means_no_result(x) for x in values], bool)
    is_result &= shows.any(0)
    return values[is_result], shows[:, is_result]


def code_channel(
    column: Column, name: str, groups: Groups | None, known: Levels | None, context: Context
) -> tuple[Levels, np.ndarray, bool]:
    """Return the levels of a channel, the symbol of each cell or −1, and whether the levels have an order.

    `groups` are the levels that the user gave, and `known` those of an earlier panel.
    """
    options = context.options
    keys = np.array(column.keys, object)
    lookup = spellings.symbol_of_spellings(name, groups or [[level] for level in known or ()])
    other = lookup.pop("*", -1) if groups else -1

    named, kept = (missing.spellings_for(x, name) for x in (options.missing, options.not_missing))
    kept |= lookup.keys()
    absent = (named | MISSING) - kept
    if not groups:  # Only the user's own list of levels outranks `missing`.
        absent |= named
    is_shown = np.array([key not in absent for key in keys], bool) & (column.counts > 0)
    if not groups and not known:
        _check_discrete(column, name, keys, is_shown)
    absent |= spellings.without_a_result(column, {*keys[is_shown], *lookup}) - kept
    present = is_shown & np.array([key not in absent for key in keys], bool)
    has_order = True
    if groups or known:
        levels = _given_levels(name, groups, known) if groups else known or ()
    else:
        numbers = np.where(present, column.numbers, np.nan)
        missing.refuse_codes(column, name, numbers, options, kind="answers")
        _remark_on_counts(column, name, numbers[present], context)
        spelt = list(itertools.compress(column.spelt, present))
        totals = spellings.merged(name, spelt, column.counts[present], context)
        spellings.check_levels(column, name, totals, kept)
        levels, has_order = _in_order(name, column, list(totals), context)
        lookup = {fold(level): index for index, level in enumerate(levels)}
    lookup = spellings.with_synonyms(lookup, keys[present])
    symbols = np.where(present, [lookup.get(key, other) for key in keys], -1).astype(np.int8)
    if (unknown := present & (symbols < 0)).any():
        whose = "that the earlier data had" if known else f"given for {name!r}"
        raise InputError(
            f"The value in {column.cite_first(unknown)} is not one of the levels {whose}: "
            f"{listed(levels, 30)}. Correct it, add it as a spelling in {option('levels')}, or "
            f"name it in {option('missing')}."
        )
    missing.note_missing(column, name, ~present, context)
    return levels, symbols[column.codes], has_order


def _given_levels(name: str, groups: Groups, known: Levels | None) -> Levels:
    """Name each level after its first spelling, or as the earlier data named it."""
    firsts = [group[0] for group in groups]
    levels = tuple(spelling_name(first) if "," not in first else tidy(first) for first in firsts)
    if known is None:
        return levels
    places = {fold(level): index for index, level in enumerate(known)}
    if len(levels) != len(known) or any(
        places.get(fold(level), index) != index for index, level in enumerate(levels)
    ):
        raise InputError(
            f"{option('levels')} gives {name!r} the levels {listed(levels)}, but the earlier data "
            f"had {listed(known)}. Give one entry for each of those, in that order."
        )
    return known


def _check_discrete(column: Column, name: str, keys: np.ndarray, is_shown: np.ndarray) -> None:
    """Refuse a channel that looks like a measurement, or like free text."""
    distinct = np.unique(column.numbers[is_shown & ~np.isnan(column.numbers)])
    fractional = bool(np.any(distinct % 1))
    most = limits.MAX_FRACTIONAL_LEVELS if fractional else limits.MAX_WHOLE_LEVELS
    unrepeated = fractional and len(distinct) > max(most / 2, 0.8 * column.counts[is_shown].sum())
    if len(distinct) > most or unrepeated:
        cell = column.cite_first(column.numbers == distinct[-1])
        raise InputError(
            f"The channel {name!r} looks continuous: it has {len(distinct):,} different numbers, "
            f"from {number_name(distinct[0])} up to that in {cell}. Give it a family in "
            f"{option('families')}, such as {name}={suggested_family(column) or 'gaussian'}. Or cut "
            f"it into a few categories, or list its values in {option('levels')} if they are "
            "categories."
        )
    if (count := len(set(keys[is_shown]))) > limits.MAX_LEVELS:
        cell = column.cite_first(column.is_among(keys[is_shown][-1:]))
        raise InputError(
            f"The channel {name!r} has {count:,} different values, such as that in {cell}, and the "
            f"limit is {limits.MAX_LEVELS}. Merge them with {option('levels')}, where '*' stands "
            "for every other value."
        )


def _remark_on_counts(column: Column, name: str, numbers: np.ndarray, context: Context) -> None:
    """Offer a family for a channel of many numbers, unless the user has called it categorical."""
    is_many = (
        np.count_nonzero(~np.isnan(numbers)) >= _MANY_NUMBERS
        and name not in context.options.families
    )
    if is_many and (family := suggested_family(column)):
        context.note(
            f"{name!r} was read as {len(numbers)} categories. If its numbers are counts or "
            f"measurements, give it a family in {option('families')}, such as {name}={family}."
        )


def _in_order(
    name: str, column: Column, levels: list[str], context: Context
) -> tuple[Levels, bool]:
    """Put the levels that the column shows in order, and complete a pair of which it shows one."""
    if len(levels) == 1 and column.is_ordered:
        declared = [level for level in column.order if not missing.means_no_result(level)]
        levels = declared if fold(levels[0]) in map(fold, declared) else levels
    levels, has_order = spellings.ordered_levels(name, levels, column, context)
    if len(levels) < 2:
        seen = f"only {listed(levels)}" if levels else "no result"
        levels = _completed(levels[0]) if levels else ["0", "1"]
        context.note(
            f"{name!r} shows {seen}, and has {counted(len(levels), 'level')}: {listed(levels)}."
        )
    return tuple(levels), has_order


def _completed(level: str) -> list[str]:
    """Add the other word of a known pair, in the same letter case."""
    pair = next((pair for pair in spellings.PAIRS if fold(level) in pair), (fold(level),))
    case = str.upper if level.isupper() else str.capitalize if level[0].isupper() else str.lower
    return [level if word == fold(level) else case(word) for word in pair]
