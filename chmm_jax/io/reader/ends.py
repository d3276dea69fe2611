"""Read when and why each individual's follow-up ended."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from chmm_jax.errors import InputError
from chmm_jax.io.reader.causes import numbered_causes, value_keys
from chmm_jax.io.reader.columns import Column
from chmm_jax.io.reader.doubts import looks_like_a_code
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.numbers import spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.times import read_times
from chmm_jax.io.reader.wording import counted, option, quoted
from chmm_jax.panel.panel import Panel

_ROUNDING = 1e-6
"""The share of the whole study's length by which an end may precede a visit, and still count as at it."""
_FAR_LATER, _FAR_LATER_FOR_A_CODE = 10, 1.5
"""How many times as long as all the rest of the study a follow-up must be to be doubtful."""


class Ends(NamedTuple):
    """Each individual's end of follow-up.

    Attributes:
        causes: their names.
        cause: the number of each one's cause from 1, or 0.
        time: in the units of `Visits.time`; NaN where the table gives none.
        cell: where that time stands in `cells`, or −1.
        cells: the column that gave the times, or None.
    """

    causes: tuple[str, ...]
    cause: np.ndarray
    time: np.ndarray
    cell: np.ndarray
    cells: Column | None


def of_each_individual(visits: Visits, column: Column, values: np.ndarray, what: str) -> np.ndarray:
    """Return the first cell of each individual whose value is not NaN, or −1. All such must agree."""
    individual, cells = visits.individual[: len(values)], np.flatnonzero(~np.isnan(values))
    first = np.full(len(visits.ids), -1)
    first[individual[cells[::-1]]] = cells[::-1]
    for cell in cells[values[cells] != values[first[individual[cells]]]][:1]:
        raise InputError(
            f"The {what} of individual {quoted(visits.ids[individual[cell]])} varies: "
            f"{column.cite(first[individual[cell]])} and {column.cite(cell)}. Give "
            "it one value in all of the individual's rows, or in only one of them."
        )
    return first


def times_in(
    visits: Visits, column: Column, what: str, options: Options, remarks: Remarks
) -> np.ndarray:
    """Return the time in each cell, or NaN."""
    is_given = (
        ~column.absent()
        & ~np.isin(value_keys(column), list(map(spelling_key, options.missing)))[column.codes]
    )
    times = np.full(len(is_given), np.nan)
    if not is_given.any():
        return times
    given = column.take(is_given)
    in_the_same_unit = dataclasses.replace(options, visit_unit=visits.visit_unit)
    read = read_times(given, in_the_same_unit, visits.date_format, own := Remarks())
    if read.dates != visits.dates:
        kinds = ("dates", "numbers") if visits.dates else ("numbers", "dates")
        raise InputError(
            f"The times of the visits are {kinds[0]}, but the {what} are {kinds[1]}, as in "
            f"{given.cite(0)}. Write both in the same way."
        )
    if read.dates:  # Whether numbers may be dates has been said of the visits.
        remarks.warnings += own.warnings
    times[is_given] = read.values[given.codes]
    return times


def _warn_if_far(visits: Visits, column: Column, times: np.ndarray, remarks: Remarks) -> None:
    """Warn of a last end, such as 9999, that lies far beyond every visit and every other end."""
    latest, start = np.nanmax(times, initial=-np.inf), visits.time.min()
    rest = times[times < latest].max(initial=visits.time.max()) - start
    is_code = not visits.dates and latest >= 99 and looks_like_a_code(latest)
    if rest > 0 and latest - start > rest * (_FAR_LATER_FOR_A_CODE if is_code else _FAR_LATER):
        remarks.warn(
            f"The end time in {column.cite(int(np.argmax(times == latest)))} lies far beyond all other "
            "times. It was read as the end of a follow-up that long. If it stands for an unknown time, "
            f"correct it or name it in {option('missing')}."
        )


def _from_columns(visits: Visits, options: Options, like: Panel | None, remarks: Remarks) -> Ends:
    when, why = visits.ends["end_time"], visits.ends["end_cause"]
    causes, numbers = numbered_causes(why, str(options.end_cause), options, like, remarks)
    times = times_in(visits, when, "end times", options, remarks)
    _warn_if_far(visits, when, times, remarks)
    time_cell = of_each_individual(visits, when, times, "end time")
    cause_cell = of_each_individual(visits, why, numbers, "end cause")
    cause = np.where(cause_cell < 0, 0, numbers[cause_cell]).astype(np.int32)
    for individual in np.flatnonzero((cause > 0) & (time_cell < 0))[:1]:
        raise InputError(
            f"Individual {quoted(visits.ids[individual])} has a cause in {why.cite(cause_cell[individual])}, "
            f"but no time in {when.headers[0]!r}. Fill in when its follow-up ended."
        )
    if (time_cell < 0).any():
        remarks.warn(
            f"No end time is given for {counted(int((time_cell < 0).sum()), 'individual')}, first "
            f"{quoted(visits.ids[np.argmin(time_cell)])}, so follow-up counted up to the last visit. If an "
            "ending would have been known after that, the hazards come out too high: fill in those times."
        )
    return Ends(causes, cause, np.where(time_cell < 0, np.nan, times[time_cell]), time_cell, when)


def _from_results(visits: Visits, options: Options) -> tuple[Visits, Ends]:
    """An individual's first result that is an ending gives its cause. All such results count as missing."""
    causes = list[str]()
    channels = dict(visits.channels)
    numbers = np.zeros(len(visits.time), np.int32)
    for name, results in options.end_results.items():
        column, keys = channels[name], np.array(value_keys(channels[name]))
        is_ending = np.isin(keys, list(map(spelling_key, results)))[column.codes]
        for result in results:
            causes.append(
                f"{name} {result}"
                if len(options.end_results) > 1 or result[:1].isdigit()
                else result
            )
            numbers[(keys == spelling_key(result))[column.codes]] = len(causes)
        text = pa.concat_arrays([column.text, pa.array([""], column.text.type)])
        channels[name] = dataclasses.replace(
            column, text=text, codes=np.where(is_ending, len(keys), column.codes)
        )
    cells = np.flatnonzero(numbers)
    cells = cells[np.argsort(-visits.time[cells], kind="stable")]
    first = np.full(len(visits.ids), -1)
    first[visits.individual[cells]] = cells
    cause = np.where(first < 0, 0, numbers[first])
    time = np.where(first < 0, np.nan, visits.time[first])
    ends = Ends(tuple(causes), cause.astype(np.int32), time, first, visits.time_cells)
    return dataclasses.replace(visits, channels=channels), ends


def read_ends(
    visits: Visits, options: Options, like: Panel | None, remarks: Remarks
) -> tuple[Visits, Ends | None]:
    """Return the visits without any results that are endings, and the ends if there are any causes."""
    if options.end_results:
        visits, ends = _from_results(visits, options)
    elif "end_time" in visits.ends:
        ends = _from_columns(visits, options, like, remarks)
    elif like is not None and like.causes:
        remarks.note(
            "The table does not say how follow-up ended, so everyone counts as still followed."
        )
        nothing = np.full(len(visits.ids), -1)
        return visits, Ends(
            like.causes, np.zeros(len(nothing), np.int32), nothing * np.nan, nothing, None
        )
    else:
        return visits, None
    if not ends.cause.any() and (like is None or not like.causes):
        remarks.warn(
            "Nobody's follow-up ends in a cause, so the model has no endings. Check "
            f"{option('end_results' if options.end_results else 'end_cause')}."
        )
        return visits, None
    counts = np.bincount(ends.cause, minlength=len(ends.causes) + 1)
    each = ", ".join(
        f"{name!r} for {count:,}" for name, count in zip(ends.causes, counts[1:], strict=True)
    )
    remarks.note(
        f"Follow-up ended in {each}, and simply stopped for {counted(int(counts[0]), 'individual')}."
    )
    return visits, ends


def is_same_moment(visits: Visits, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Mark where only rounding, or the lack of a time of day, puts `earlier` before `later`."""
    is_rounded = later <= earlier + _ROUNDING * np.ptp(visits.time)
    return is_rounded | (visits.dates & (np.floor(later) == earlier))


def _at_the_last_visit(visits: Visits, ends: Ends, last: np.ndarray, remarks: Remarks) -> Ends:
    """Move an end up to the `last` visit if only rounding, or the lack of a time of day, puts it earlier."""
    is_same = is_same_moment(visits, ends.time, last)
    if (is_moved := is_same & (ends.time < last)).any():
        count, first = counted(int(is_moved.sum()), "individual"), visits.ids[is_moved.argmax()]
        remarks.note(
            f"For {count}, first {quoted(first)}, the end time is that of the last visit but less exact. It "
            "counted as just after that visit."
        )
    return ends._replace(time=np.where(is_moved, last, ends.time))


def within_follow_up(
    visits: Visits, ends: Ends, attended: np.ndarray, has_results: np.ndarray, remarks: Remarks
) -> tuple[np.ndarray, Ends]:
    """Refuse results after an end. Return the `attended` visits up to the ends, and ends with times."""
    last = np.full(len(visits.ids), visits.time.min())
    np.maximum.at(last, visits.individual[has_results], visits.time[has_results])
    ends = _at_the_last_visit(visits, ends, last, remarks)
    is_late = visits.time > ends.time[visits.individual]
    for cell in np.flatnonzero(is_late & has_results)[:1]:
        individual = visits.individual[cell]
        assert ends.cells is not None
        raise InputError(
            f"The follow-up of individual {quoted(visits.ids[individual])} ends in "
            f"{ends.cells.cite(ends.cell[individual])}, before its visit in {visits.time_cells.cite(cell)}. "
            "Correct one of them. An end time is on the same clock as the visits, and not a duration."
        )
    attended, first = attended & ~is_late, np.full(len(visits.ids), np.inf)
    np.minimum.at(first, visits.individual[attended], visits.time[attended])
    unknown = np.where(np.isfinite(first), np.maximum(last, first), last)
    return attended, ends._replace(time=np.where(np.isnan(ends.time), unknown, ends.time))
