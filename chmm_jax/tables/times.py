"""Read a column of times: numbers, durations, dates or the names of visits."""

import re
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables import visit_names
from chmm_jax.tables.columns import Column, among, matches
from chmm_jax.tables.dates import Dates, read_formatted, recognise
from chmm_jax.tables.numbers import number_name, read_numbers, spelling_key
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import listed, option

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_YEAR_AND_MONTH = _YEAR + _MONTH
_PLAINLY_DATES = {
    "%Y%m%d": _YEAR_AND_MONTH + _DAY,
    "%Y%m%d%H%M": rf"{_YEAR_AND_MONTH}{_DAY}[0-2]\d[0-5]\d",
    "%Y%m%d%H%M%S": rf"{_YEAR_AND_MONTH}{_DAY}[0-2]\d[0-5]\d[0-5]\d",
}
# Digits that may be a date. They count evenly only while the part in brackets stays the same.
_PERHAPS_DATES = (
    rf"({_YEAR})(?:[1-4]|[0-4]\d|5[0-3]|\.{_MONTH}|\.1)",  # and a quarter, a week or a month
    rf"(\d\d{_MONTH}){_DAY}",
    rf"((?:{_DAY}|[1-9]){_MONTH}|(?:{_MONTH}|[1-9]){_DAY})(?:19|20)?\d\d",
)
_MOST_VISIT_NAMES = 2000


class Expected(NamedTuple):
    """What other times, of this table or an earlier one, say about a column.

    Attributes:
        date_format: the form in which to read unclear dates.
        near: a day that lies among the dates, which gives a year of two digits its century.
        unit: the unit into which named visits and durations are converted.
    """

    date_format: str | None = None
    near: float | None = None
    unit: str | None = None


class Times(NamedTuple):
    """The time of each distinct value of a column.

    Attributes:
        values: numbers, or days since 1970.
        dates: what else they say if they are dates, or None.
        unit: that of named visits and of durations.
    """

    values: np.ndarray
    dates: Dates | None = None
    unit: str | None = None


def read_times(column: Column, options: Options, expected: Expected, remarks: Remarks) -> Times:
    """Read numbers, dates or the names of visits."""
    if date_format := options.date_format or _form_of_digits(column, options, remarks):
        found = read_formatted(column, date_format, expected.near)
        return Times(found.days, found)
    numbers, unit = read_numbers(column), expected.unit or column.unit
    if column.unit in visit_names.DAYS_IN and unit in visit_names.DAYS_IN:
        ratio = visit_names.DAYS_IN[column.unit] / visit_names.DAYS_IN[unit]
        numbers = numbers if ratio == 1 else np.round(numbers * ratio, 9)
    if options.visits:
        given = {spelling_key(name): time for name, time in options.visits.items()}
        names = map(spelling_key, column.text.to_pylist())
        numbers = np.array([given.get(n, x) for n, x in zip(names, numbers, strict=True)])
    words = np.isnan(numbers)
    if not words.any():
        return Times(numbers, unit=column.unit and unit)
    if (words.all() or options.visits) and (named := _named_visits(column, words, unit, remarks)):
        numbers[words], unit = named
        return Times(numbers, unit=unit)
    if options.visits or 2 * column.counts()[words].sum() <= len(column.codes):
        raise InputError(
            f"The time in {column.cite_first(words)} is not a number, as the others are. Correct "
            f"it, give it a time in {option('visits')}, or pass {option('decimal')} if its decimal "
            "mark is the cause."
        )
    found = recognise(column, expected.date_format, expected.near, remarks)
    return Times(found.days, found)


def check_months_suffice(
    column: Column, marked: np.ndarray, finding: str, options: Options
) -> None:
    """Refuse the `marked` cells for their precision, unless a grid is no finer than a month."""
    days_in_step = (options.months or 0) * visit_names.DAYS_IN["month"] or options.step or 1
    if marked.any() and (options.continuous_time or float(days_in_step) < 30):
        grid = f", without {option('continuous_time')}" if options.continuous_time else ""
        raise InputError(
            f"The date in {column.cite(int(np.argmax(marked)))} {finding}. Fill in the days, or pass "
            f"{option('step')} with '1 month' or more{grid}."
        )


def _form_of_digits(column: Column, options: Options, remarks: Remarks) -> str | None:
    """Return the form of dates such as 20240131 or 202401, or None if the column holds no such dates."""
    for form, pattern in _PLAINLY_DATES.items():
        if 2 * matches(column.text, pattern).sum() > len(column.text):
            remarks.note(f"Dates were read in the form {form}.")
            return form
    if options.visits:
        return None
    if not matches(column.text, _YEAR_AND_MONTH).all():
        _refuse_calendar_digits(column)
        return None
    if options.months:
        remarks.note("Times of six digits were read as dates: year, month.")
        return "%Y%m"
    if (is_later := ~matches(column.text, column.value(0)[:4] + "..")).any():
        raise InputError(
            f"The time in {column.cite_first(is_later)} looks like a year and a month, and as a number it "
            f"would not follow on from December. Pass {option('step')} with '1 month', or "
            f"{option('date_format')} with '%Y%m'."
        )
    return None  # Within one year, these numbers count the months.


def _refuse_calendar_digits(column: Column) -> None:
    """Refuse numbers that may all be dates, such as 31122020, or weeks of a year, such as 202052."""
    # Five digits are also a spreadsheet's dates, so those alone show nothing unless they are quarters.
    is_telling = matches(column.text, ".{6,}").any() or matches(column.text, f"{_YEAR}[1-4]").all()
    if len(column.text) < 3 or not is_telling:
        return
    for pattern in _PERHAPS_DATES:
        if not matches(column.text, pattern).all():
            continue
        parts = [re.split(pattern, x, maxsplit=1)[1] for x in column.text.to_pylist()]
        if (is_other := np.array(parts) != parts[column.codes[0]]).any():
            raise InputError(
                f"Times such as those in {column.cite(0)} and {column.cite_first(is_other)} look like dates, "
                f"and as numbers they would not keep their gaps. Pass {option('date_format')}, such as "
                "'%d%m%Y', or write them as in 2024-01-31. If they are plain numbers, count them from 0."
            )


def _named_visits(
    column: Column, words: np.ndarray, unit: str | None, remarks: Remarks
) -> tuple[list[float], str | None] | None:
    """Return the times and the unit of the `words` if they name visits, or None if they may be dates."""
    names = column.text.filter(words)[:_MOST_VISIT_NAMES].to_pylist()
    is_known = np.array([visit_names.parse(name) is not None for name in names])
    if len(names) == words.sum() and (read := visit_names.as_times(names, unit)):
        pairs = sorted(zip(read[0], names, strict=True))
        spelt = ", ".join(f"{name!r} is {number_name(time)}" for time, name in pairs[:10])
        remarks.note(f"The visits' names were read as times in {read[1] or 'step'}s: {spelt}.")
        return read
    if is_known.any() or not any(map(re.compile(r"\d").search, names)):
        unclear = [name for name, known in zip(names, is_known, strict=True) if not known] or names
        raise InputError(
            f"The visit in {column.cite_first(among(column.text, unclear))} has no clear time. Give "
            f"a time to each of {listed(unclear, 20)} in {option('visits')}, as in "
            f"--visits '{unclear[0]}=0'."
        )
    return None
