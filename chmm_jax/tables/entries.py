"""Find when each individual entered the study. The model begins there, and so does the time at risk."""

import numpy as np

from chmm_jax.errors import InputError, first_true
from chmm_jax.panel.panel import Panel, Source
from chmm_jax.tables.columns import fold, number_name
from chmm_jax.tables.ends import Ends
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks, counted, option, quoted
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


def entry_record(entries: np.ndarray, like: Panel | None) -> Source:
    """Return what `Panel.source` must hold for new data to enter by the same rule."""
    return {"common_entry": bool(np.ptp(entries) == 0) if like is None else _entered_together(like)}


def _entered_together(like: Panel) -> bool:
    return bool(like.source.get("common_entry", True))


def read_entries(
    visits: Visits,
    attended: np.ndarray,
    has_results: np.ndarray,
    ends: Ends | None,
    options: Options,
    like: Panel | None,
    remarks: Remarks,
) -> np.ndarray:
    """Return each individual's entry, in the units of `Visits.time`.

    It is never after the individual's first result, nor after its end. Rows without results may precede
    an entry that `entry_time` gave.
    """
    first_row, first_result = visits.earliest(attended), visits.earliest(has_results)
    earliest = first_row.min() if attended.any() else visits.time.min()
    start = earliest if like is None else like.source.get("start", earliest)
    if options.entry_time is not None and fold(options.entry_time) != fold(options.time):
        entries = _given(
            visits, first_row, first_result, ends, options.entry_time, options, remarks
        )
    else:
        entries = first_row
        is_common = options.entry_time is None and origin_of(visits, options) == "common"
        is_chosen = is_common and _chose_origin(options, like)
        if ends is not None:
            _refuse_unseen_endings(visits, first_row, first_result, start, ends)
            if is_chosen:
                _refuse_late_rows(visits, first_row, start, options)
        elif is_chosen or (is_common and _missed_the_first_visit(first_row, like)):
            entries = np.minimum(first_row, start)
            _note_missed_visits(first_row, start, remarks)
    # Whoever still has no entry was never seen, and is followed for no time at all.
    if ends is not None:
        return np.minimum(entries, ends.time)
    is_known = np.isfinite(entries)
    return np.where(is_known, entries, entries[is_known].min() if is_known.any() else start)


def _cite_visit(visits: Visits, individual: int, time: float) -> str:
    is_it = (visits.individual == individual) & (visits.time == time) & visits.dated
    return visits.time_cells.cite(int(np.argmax(is_it)))


def _chose_origin(options: Options, like: Panel | None) -> bool:
    """Say whether the user asked for the origin. For new data, `options` has it even if it was a default."""
    return bool(options.origin if like is None else like.source.get("options", {}).get("origin"))


def _missed_the_first_visit(first_row: np.ndarray, like: Panel | None) -> bool:
    if like is not None:
        return _entered_together(like)
    seen = first_row[np.isfinite(first_row)]
    return len(seen) > 0 and bool(np.mean(seen == seen.min()) >= NEARLY_ALL)


def _note_missed_visits(first_row: np.ndarray, start: float, remarks: Remarks) -> None:
    if late := int(np.count_nonzero(np.isfinite(first_row) & (first_row > start))):
        remarks.note(
            f"Everyone enters at the time of the first visit, which {counted(late, 'individual')} "
            f"missed. If they joined later, pass {option('entry_time')}."
        )


def _refuse_unseen_endings(
    visits: Visits, first_row: np.ndarray, first_result: np.ndarray, start: float, ends: Ends
) -> None:
    """Refuse an ending with no dated row, or with none but the one that reports it."""
    is_only_the_ending = (first_row == ends.time) & (first_row > start) & np.isinf(first_result)
    if (
        individual := first_true((ends.cause > 0) & (np.isinf(first_row) | is_only_the_ending))
    ) is not None:
        assert ends.cells is not None
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} ends in {ends.cells.cite(ends.cell[individual])}, "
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
    entry_time: float | str,
    options: Options,
    remarks: Remarks,
) -> np.ndarray:
    """Return the entries that `entry_time` gives. Only someone who was never seen may lack one."""
    column = visits.ends.get("entry_time")
    cell = np.zeros(len(visits.ids), int)
    if column is None:
        entries = time_for_everyone(visits, entry_time, "entry_time", options, remarks)
    else:
        times = times_in(visits, column, "entry_time", options, remarks)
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
            assert ends is not None and ends.cells is not None
            limit = f"its end in {ends.cells.cite(ends.cell[individual])}"
        spelt = number_name(entry_time) if isinstance(entry_time, float) else entry_time
        given = f"in {column.cite(cell[individual])}" if column else f"at {spelt}"
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} enters {given}, after {limit}. Correct one of "
            f"them. {option('entry_time')} is on the same clock as the visits."
        )
    return np.minimum(entries, latest)
