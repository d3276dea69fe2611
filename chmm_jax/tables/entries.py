"""Find when each individual entered the study. The model begins there, and so does the time at risk."""

import numpy as np

from chmm_jax.errors import InputError, counted, first_true, option, quoted
from chmm_jax.panel.panel import Panel
from chmm_jax.tables.columns import fold, number_name
from chmm_jax.tables.context import Context
from chmm_jax.tables.ends import Ends
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.same_clock import (
    is_same_moment,
    of_each_individual,
    time_for_everyone,
    times_in,
)

NEARLY_ALL = 0.9
"""If this share of the individuals have a row at the earliest time, the others missed that visit."""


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
