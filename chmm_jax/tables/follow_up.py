"""Read when each individual entered the study, and when and why its follow-up ended.

The model begins at entry, and so does the time at risk.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError, counted, first_true, listed, option, quoted
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import causes as cause_cells
from chmm_jax.tables import missing
from chmm_jax.tables.columns import Column, fold, number_name, spelling_key
from chmm_jax.tables.context import Context
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import LAST_VISIT, Options
from chmm_jax.tables.same_clock import (
    is_same_moment,
    of_each_individual,
    time_for_everyone,
    times_in,
)
from chmm_jax.tables.times import odd_times, refuse_odd

NEARLY_ALL = 0.9
"""If this share of the individuals have a row at the earliest time, the others missed that visit."""


class Ends(NamedTuple):
    """Each individual's end of follow-up.

    Attributes:
        causes: their names.
        cause: the number of each one's cause from 1, or 0.
        time: in the units of `Visits.time`; NaN where the table gives none.
        cell: where that time stands in `cells`, or −1.
        cells: the column that gave the times.
    """

    causes: tuple[str, ...]
    cause: np.ndarray
    time: np.ndarray
    cell: np.ndarray
    cells: Column

    def cite(self, individual: int) -> str:
        """Cite the cell that gave an individual's end."""
        return self.cells.cite(self.cell[individual])


def _from_columns(visits: Visits, context: Context) -> Ends:
    options = context.options
    when = visits.ends["end_time"]
    why = visits.ends["end_cause"]
    name = str(options.end_cause)
    causes, numbers = cause_cells.numbered_causes(why, name, context)
    times = times_in(visits, when, "end_time", context)
    if options.layout != "wide":
        times, numbers = _final_status(visits, times, numbers)
    time_cell = of_each_individual(visits, when, times, "end time")
    cause_cell = of_each_individual(visits, why, numbers, "end cause")
    cause = np.where(cause_cell < 0, 0, numbers[cause_cell]).astype(np.int32)
    if context.like is None and name not in options.levels:
        cause_cells.check_someone_survives(why, name, causes, cause, cause_cell)
    if (individual := first_true((cause > 0) & (time_cell < 0))) is not None:
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} has a cause in {why.cite(cause_cell[individual])}, "
            f"but no time in {when.headers[0]!r}. Fill in when its follow-up ended."
        )
    ends = Ends(causes, cause, np.where(time_cell < 0, np.nan, times[time_cell]), time_cell, when)
    _refuse_far_ends(visits, ends, times, options)
    if context.like is None and options.censor_at is None:
        _refuse_open_ends(visits, ends)
    return ends


def _final_status(
    visits: Visits, times: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row gives the status so far, blank the end times and causes that a later row replaces.

    In such a table no row's end lies beyond the individual's next row, or no cause comes before its last.
    """
    individual = visits.individual
    time = visits.time
    has_cause = numbers > 0
    first_cause = visits.earliest(has_cause)[individual]
    if _ends_with_each_row(visits, times):
        is_empty = np.all([np.isnan(numbers), *(x.absent() for x in visits.channels.values())], 0)
        is_given = ~np.isnan(times) & ~(is_empty & (times == time))
        final = np.where(np.isinf(first_cause), visits.latest(is_given)[individual], first_cause)
        return np.where(time == final, times, np.nan), np.where(time < final, np.nan, numbers)
    last = visits.latest(np.ones(len(time), bool))[individual]
    if np.all((time == last) | (time >= times), where=has_cause):
        numbers = np.where(np.isfinite(first_cause) & (time < first_cause), np.nan, numbers)
    return times, numbers


def _ends_with_each_row(visits: Visits, times: np.ndarray) -> bool:
    """Say whether the end times rise from row to row, and none lies beyond the individual's next row."""
    rows = np.flatnonzero(~np.isnan(times))
    some_end = np.zeros(len(visits.ids))
    some_end[visits.individual[rows]] = times[rows]
    if np.array_equal(some_end[visits.individual[rows]], times[rows]):
        return False
    rows = rows[np.lexsort((visits.time[rows], visits.individual[rows]))]
    time, end = visits.time[rows], times[rows]
    has_next = (np.diff(visits.individual[rows]) == 0) & (np.diff(time) > 0)
    return bool(np.all((end[:-1] <= time[1:]) & (end[:-1] <= end[1:]), where=has_next))


def _refuse_far_ends(visits: Visits, ends: Ends, times: np.ndarray, options: Options) -> None:
    ended = np.flatnonzero(ends.cell >= 0)
    together = np.append(visits.time, ends.time[ended]), np.append(visits.individual, ended)
    odd = odd_times(*together, visits.dates)
    is_odd = np.isin(times, odd[odd > visits.time.max()])
    refuse_odd(ends.cells, is_odd, f"name it in {option('missing')}", options)


def _refuse_open_ends(visits: Visits, ends: Ends) -> None:
    """Refuse survivors without an end time, if the endings of others are known beyond their last rows.

    To censor them at their last visits would leave out time in which an ending would have counted.
    """
    last = visits.latest(visits.dated)
    is_open = (ends.cell < 0) & np.isfinite(last)
    if is_open.any() and np.any((ends.cause > 0) & (ends.time > last)):
        individual = int(np.argmax(is_open))
        cell = ends.cells.cite(int(np.argmax(visits.individual == individual)))
        raise InputError(
            f"No end time is given for {counted(int(is_open.sum()), 'individual')}, first "
            f"{quoted(visits.ids[individual])} in {cell}. "
            f"Fill in until when an ending would have been known. Or pass {option('censor_at')} with the "
            f"time at which the study closed, or with {LAST_VISIT!r} if nothing is known after that visit."
        )


def _from_results(visits: Visits, context: Context) -> tuple[Visits, Ends]:
    """Take each individual's cause from its first result that is an ending, and blank all such results."""
    options = context.options
    causes = list[str]()
    channels = dict(visits.channels)
    numbers = np.zeros(len(visits.time), np.int32)
    for name, results in options.end_results.items():
        column = channels[name]
        keys = np.array(column.keys)
        endings = list(map(spelling_key, results))
        if context.like is None:
            cause_cells.check_named(column, results, "end_results")
        if context.like is None and fold(name) not in map(fold, options.levels):
            shown = keys[np.unique(column.codes[~missing.blank_cells(column, options)])]
            cause_cells.check_spellings(column, endings, sorted({*shown.tolist()} - {*endings}))
        is_ending = np.isin(keys, endings)[column.codes]
        for result in results:
            needs_name = len(options.end_results) > 1 or result[:1].isdigit()
            causes.append(f"{name} {result}" if needs_name else result)
            numbers[(keys == spelling_key(result))[column.codes]] = len(causes)
        channels[name] = column.blanked(is_ending)
    cells = np.flatnonzero(numbers)
    cells = cells[np.argsort(-visits.time[cells], kind="stable")]
    first = np.full(len(visits.ids), -1)
    first[visits.individual[cells]] = cells
    cause = np.where(first < 0, 0, numbers[first])
    time = np.where(first < 0, np.nan, visits.time[first])
    ends = Ends(tuple(causes), cause.astype(np.int32), time, first, visits.time_cells)
    return dataclasses.replace(visits, channels=channels), ends


def _still_followed(visits: Visits, causes: tuple[str, ...], context: Context) -> Ends:
    """Return the ends of new data that lack their columns, unless another column may hold them."""
    options = context.options
    if visits.unread and not options.is_still_followed:
        raise InputError(
            f"The earlier data had the end of follow-up in {options.end_time!r} and {options.end_cause!r}. "
            f"This table has no such columns, but it has {listed(visits.unread)}. If two of those hold it, "
            f"name them in {option('end_time')} and {option('end_cause')}. If everyone is still followed, "
            f"pass {option('censor_at')} with {LAST_VISIT!r}."
        )
    context.note("The table has no endings, so everyone is still followed.")
    nothing = np.full(len(visits.ids), -1)
    return Ends(
        causes, np.zeros(len(nothing), np.int32), nothing * np.nan, nothing, visits.time_cells
    )


def _closed(visits: Visits, ends: Ends, context: Context) -> Ends:
    """Give those who have no end time the one in `censor_at`."""
    options = context.options
    if options.censor_at is None or options.censor_at == LAST_VISIT:
        return ends
    closing = time_for_everyone(visits, options.censor_at, "censor_at", context)
    return ends._replace(time=np.where(ends.cell < 0, closing, ends.time))


def read_ends(visits: Visits, context: Context) -> tuple[Visits, Ends | None]:
    """Return the visits without any results that are endings, and the ends if there are any causes."""
    like = context.like
    if context.options.end_results:
        visits, ends = _from_results(visits, context)
    elif "end_time" in visits.ends:
        ends = _from_columns(visits, context)
    elif like is not None and like.causes:
        ends = _still_followed(visits, like.causes, context)
        if context.options.is_still_followed:
            ends = _closed(visits, ends, context)
        return visits, ends
    else:
        return visits, None
    if not ends.cause.any() and (like is None or not like.causes):
        context.note("Nobody's follow-up ends in a cause, so the model has no endings.")
        return visits, None
    counts = np.bincount(ends.cause, minlength=len(ends.causes) + 1)
    each = ", ".join(
        f"{name!r} for {count:,}" for name, count in zip(ends.causes, counts[1:], strict=True)
    )
    context.note(
        f"Follow-up ended in {each}, and simply stopped for {counted(int(counts[0]), 'individual')}."
    )
    return visits, _closed(visits, ends, context)


def within_follow_up(
    visits: Visits, ends: Ends, attended: np.ndarray, has_results: np.ndarray, context: Context
) -> tuple[np.ndarray, Ends]:
    """Refuse results after an end. Return the `attended` visits up to the ends, and ends with times."""
    last = np.maximum(visits.latest(has_results), visits.time.min())
    if (is_moved := is_same_moment(visits, ends.time, last) & (ends.time < last)).any():
        context.note(
            f"For {counted(int(is_moved.sum()), 'individual')}, first {quoted(visits.ids[is_moved.argmax()])}"
            ", the end time is that of the last visit but less exact. It counted as just after that visit."
        )
        ends = ends._replace(time=np.where(is_moved, last, ends.time))
    is_late = visits.time > ends.time[visits.individual]
    if (cell := first_true(is_late & has_results)) is not None:
        individual = visits.individual[cell]
        end = (
            f"in {ends.cite(individual)}"
            if ends.cell[individual] >= 0
            else f"at {option('censor_at')}"
        )
        raise InputError(
            f"The follow-up of individual {quoted(visits.ids[individual])} ends {end}, before its visit in "
            f"{visits.time_cells.cite(cell)}. Correct one of them. An end time is on the same clock as the "
            "visits, and not a duration."
        )
    attended = attended & ~is_late
    first = visits.earliest(attended)
    unknown = np.where(np.isfinite(first), np.maximum(last, first), last)
    return attended, ends._replace(time=np.where(np.isnan(ends.time), unknown, ends.time))


def origin_of(visits: Visits, options: Options) -> str:
    """Return "common" if the clock counts from the earliest time, or "first-visit" if from each entry."""
    return options.origin or ("first-visit" if visits.dates or visits.may_be_dates else "common")


def read_entries(
    visits: Visits,
    attended: np.ndarray,
    has_results: np.ndarray,
    ends: Ends | None,
    context: Context,
) -> np.ndarray:
    """Return each individual's entry, in the units of `Visits.time`.

    It is never after the individual's first result, nor after its end. Rows without results may precede
    an entry that `entry_time` gave.
    """
    options = context.options
    like = context.like
    first_row, first_result = visits.earliest(attended), visits.earliest(has_results)
    earliest = first_row.min() if attended.any() else visits.time.min()
    start = context.earlier.get("start", earliest)
    # For new data, `options` has an origin even if it was a default.
    chose_origin = options.origin if like is None else like.source.get("options", {}).get("origin")
    is_common = options.entry_time is None and origin_of(visits, options) == "common"
    entries, seen = first_row, first_row[np.isfinite(first_row)]
    if options.entry_time is not None and fold(options.entry_time) != fold(options.time):
        entries = _given(visits, first_row, first_result, ends, context)
    elif ends is not None:
        _refuse_unseen_endings(visits, first_row, first_result, start, ends)
        if is_common and chose_origin:
            _refuse_late_rows(visits, first_row, start, options)
    elif is_common and (chose_origin or _enter_together(seen, NEARLY_ALL, like)):
        entries = np.minimum(first_row, start)
        if late := int(np.count_nonzero(seen > start)):
            context.note(
                f"Everyone enters at the time of the first visit, which {counted(late, 'individual')} "
                f"missed. If they joined later, pass {option('entry_time')}."
            )
    # Whoever still has no entry was never seen, and is followed for no time at all.
    if ends is not None:
        entries = np.minimum(entries, ends.time)
    else:
        is_known = np.isfinite(entries)
        entries = np.where(is_known, entries, entries[is_known].min() if is_known.any() else start)
    context.facts["common_entry"] = _enter_together(entries, 1, like)
    return entries


def _enter_together(entries: np.ndarray, share: float, like: Panel | None) -> bool:
    """Say whether this share of the entries are at one time, the earliest. New data follow the old."""
    if like is not None:
        return like.source.get("common_entry", True)
    return len(entries) > 0 and bool(np.mean(entries == entries.min()) >= share)


def _cite_visit(visits: Visits, individual: int, time: float) -> str:
    is_it = (visits.individual == individual) & (visits.time == time) & visits.dated
    return visits.time_cells.cite(int(np.argmax(is_it)))


def _refuse_unseen_endings(
    visits: Visits, first_row: np.ndarray, first_result: np.ndarray, start: float, ends: Ends
) -> None:
    """Refuse an ending with no dated row, or with none but the one that reports it."""
    is_only_the_ending = (first_row == ends.time) & (first_row > start) & np.isinf(first_result)
    is_unseen = (ends.cause > 0) & (np.isinf(first_row) | is_only_the_ending)
    if (individual := first_true(is_unseen)) is not None:
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} ends in {ends.cite(individual)}, "
            "but has no visit before that, so nothing says from when it was at risk. Pass "
            f"{option('entry_time')} with the time at which everyone entered, or with a column of such "
            "times. If it was never in the study, delete its rows."
        )


def _refuse_late_rows(
    visits: Visits, first_row: np.ndarray, start: float, options: Options
) -> None:
    if (individual := first_true(np.isfinite(first_row) & (first_row > start))) is not None:
        survivors = (
            f"pass it with {options.time!r}" if options.time else f"leave out {option('origin')}"
        )
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} is first seen in "
            f"{_cite_visit(visits, individual, first_row[individual])}, after the common origin. If it "
            f"was enrolled from the start, and an earlier ending would have been recorded, pass "
            f"{option('entry_time')} with that time. If individuals joined at their first visits, as "
            f"survivors, {survivors}."
        )


def _given(
    visits: Visits,
    first_row: np.ndarray,
    first_result: np.ndarray,
    ends: Ends | None,
    context: Context,
) -> np.ndarray:
    """Return the entries that `entry_time` gives. Only someone who was never seen may lack one."""
    entry_time = context.options.entry_time
    assert entry_time is not None
    column = visits.ends.get("entry_time")
    cell = np.zeros(len(visits.ids), int)
    if column is None:
        entries = time_for_everyone(visits, entry_time, "entry_time", context)
    else:
        times = times_in(visits, column, "entry_time", context)
        cell = of_each_individual(visits, column, times, "entry time")
        is_needed = np.isfinite(first_row) | (ends is not None and ends.cause > 0)
        if (individual := first_true(is_needed & (cell < 0))) is not None:
            raise InputError(
                f"Individual {quoted(visits.ids[individual])} has no entry time in "
                f"{column.cite(int(np.argmax(visits.individual == individual)))}. Fill it in, or leave out "
                f"{option('entry_time')} to let everyone enter at their first visit."
            )
        entries = np.where(cell < 0, np.inf, times[cell])

    end = np.inf if ends is None else np.where(ends.cell < 0, np.inf, ends.time)
    latest = np.minimum(first_result, end)
    is_late = (cell >= 0) & (entries > latest) & ~is_same_moment(visits, latest, entries)
    if (individual := first_true(is_late)) is not None:
        if latest[individual] == first_result[individual]:
            limit = f"its result in {_cite_visit(visits, individual, latest[individual])}"
        else:
            assert ends is not None
            limit = f"its end in {ends.cite(individual)}"
        spelt = number_name(entry_time) if isinstance(entry_time, float) else entry_time
        given = f"in {column.cite(cell[individual])}" if column else f"at {spelt}"
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} enters {given}, after {limit}. Correct one of "
            f"them. {option('entry_time')} is on the same clock as the visits."
        )
    return np.minimum(entries, latest)
