"""Code every channel. With a row for each process or test, decide which of them share their levels."""

import dataclasses
import itertools

import numpy as np
from scipy.sparse import csgraph

from chmm_jax.errors import InputError, suggestion
from chmm_jax.model.families.base import Family
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import doubts, limits, scales
from chmm_jax.tables.columns import MISSING, Column, among, fold, folded
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.levels import code_channel, spell_values
from chmm_jax.tables.measurements import read_measurements
from chmm_jax.tables.numbers import read_numbers
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import listed, option

Levels = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Coded:
    """The results of a table.

    Attributes:
        levels, families: of each channel of the panel.
        symbols: for each result column, the symbol of each visit; or the number of its reading.
        readings: for each result column, the values and kinds of those readings, behind a first NaN.
    """

    levels: tuple[Levels, ...]
    families: tuple[Family | None, ...]
    symbols: list[np.ndarray]
    readings: list[tuple[np.ndarray, np.ndarray]]


def _families(name: str, processes: tuple[str, ...], options: Options) -> list[Family | None]:
    """Return the family that a column has in each process or test."""
    given, levelled = (
        {fold(k): family for k, family in options.families.items()},
        set(map(fold, options.levels)),
    )
    found = []
    for process in processes:
        keys = [fold(key) for key in (f"{process}:{name}", process, name)]
        key = next((key for key in keys if key in given or key in levelled), "")
        if given.get(key) and key in levelled:
            raise InputError(
                f"{name!r} has both {option('families')} and {option('levels')}. Give it one."
            )
        found.append(given.get(key))
    return found


def code_channels(visits: Visits, options: Options, like: Panel | None, remarks: Remarks) -> Coded:
    """The panel's channels run through the columns within each process."""
    processes, width = visits.processes or ("",), len(options.channels)
    given = {fold(name): groups for name, groups in options.levels.items()}
    _check_names(options, processes)
    levels: list[Levels] = [()] * (len(processes) * width)
    families: list[Family | None] = [None] * len(levels)
    symbols, readings, unordered = [], [], list[int]()
    for place, (name, column) in enumerate(visits.channels.items()):
        known = None if like is None else [tuple(x) for x in like.levels[place::width]]
        own = [given.get(fold(f"{p}:{name}"), given.get(fold(p))) for p in processes]
        families[place::width] = measured = _families(name, processes, options)
        parts = _sharing_levels(
            visits, column, name, options, known, any(own) or any(measured), remarks
        )
        symbols.append(np.full(len(column.codes), -1, np.int32 if any(measured) else np.int8))
        values, kinds = np.array([np.nan]), np.array([-1], np.int8)
        for members in parts:
            first, is_whole = members[0], len(parts) == 1
            rows = slice(None) if is_whole else np.isin(np.asarray(visits.process), members)
            cells = column if isinstance(rows, slice) else column.take(rows)
            label = name if is_whole else f"{processes[first]}:{name}"
            if family := measured[first]:
                earlier = None if like is None else like.readings_of(first * width + place)[0]
                read = read_measurements(cells, label, family, options, like, earlier, remarks)
                symbols[-1][rows] = np.where(read.codes < 0, -1, read.codes + len(values))
                values, kinds = np.append(values, read.values), np.append(kinds, read.kinds)
                continue
            groups = own[first] or given.get(fold(name))
            found, symbols[-1][rows], has_order = code_channel(
                cells, label, groups, known[first] if known else None, options, remarks
            )
            for process in members:
                levels[process * width + place] = found
                unordered += [] if has_order else [process * width + place]
        readings.append((values, kinds))
    if unordered := sorted(unordered) if like is None else list(like.unordered_channels):
        remarks.facts["unordered"] = unordered
    return Coded(tuple(levels), tuple(families), symbols, readings)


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
    visits: Visits,
    column: Column,
    name: str,
    options: Options,
    known: list[Levels] | None,
    has_own: bool,
    remarks: Remarks,
) -> list[list[int]]:
    """Split the processes into groups that have one set of levels."""
    if visits.processes is None or visits.process is None:
        return [[0]]
    everyone = list(range(len(visits.processes)))
    if options.test or has_own or (known and len(set(known)) > 1):
        return [[process] for process in everyone]
    if known or name in options.levels:
        return [everyone]
    values, shows = _values_shown(column, name, visits.process, len(everyone), options)
    count, group = csgraph.connected_components(shows @ shows.T)
    parts = [np.flatnonzero(group == number).tolist() for number in range(count)]
    if count > 1 and all(shows[members].any(0).sum() > 1 for members in parts):
        remarks.note(f"In {name!r}, processes that share no value have levels of their own.")
        return parts
    if len(values) > 2 and (shows != shows[0]).any():
        _check_one_scale(column, name, values, shows, visits.processes)
        remarks.note(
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
    if len(values) > limits.MAX_LEVELS or any(scales.ranks(own) is None for own in each):
        return
    for (first, one), (second, other) in itertools.combinations(each.items(), 2):
        if min(len(first), len(second)) > 1 and scales.ranks(first + second) is None:
            is_foreign = among(folded(column.text), set(second) - set(first))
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
    spelt = [value.casefold() for value in spell_values(column, read_numbers(column))]
    values, which = np.unique(spelt, return_inverse=True)
    shows = np.zeros((count, len(values)), bool)
    shows[process, which[column.codes]] = True
    absent = MISSING | doubts.spellings_for(options.missing, name)
    is_result = np.array([x not in absent and not doubts.means_no_result(x) for x in values], bool)
    is_result &= shows.any(0)
    return values[is_result], shows[:, is_result]
