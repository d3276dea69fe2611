"""Read a column of times: numbers, durations, dates or the names of visits. Refuse an outlier among them."""

import re
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError, listed, option
from chmm_jax.tables import missing, visit_names
from chmm_jax.tables.columns import Column, among, matches, number_name, spelling_key
from chmm_jax.tables.context import Context
from chmm_jax.tables.dates import Dates, read_formatted, recognise
from chmm_jax.tables.options import Options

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
_FAR_APART = 10
"""How many times as long as all the rest of the study a gap must be for one individual's time to be odd."""
_FEW_OTHERS = 3
_TWENTY_YEARS = 7305
_SHORT_CODES = (88, 99)  # Other numbers below 100, such as week 96, are usual in schedules.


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


def read_times(column: Column, expected: Expected, context: Context) -> Times:
    """Read numbers, dates or the names of visits."""
    options = context.options
    if date_format := options.date_format or _form_of_digits(column, context):
        found = read_formatted(column, date_format, expected.near)
        return Times(found.days, found._replace(form=expected.date_format))
    numbers = column.numbers.copy()
    unit = expected.unit or column.unit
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
    if (words.all() or options.visits) and (named := _named_visits(column, words, unit, context)):
        numbers[words], unit = named
        return Times(numbers, unit=unit)
    if options.visits or 2 * column.counts[words].sum() <= len(column.codes):
        raise InputError(
            f"The time in {column.cite_first(words)} is not a number, as the others are. Correct "
            f"it, give it a time in {option('visits')}, or pass {option('decimal')} if its decimal "
            "mark is the cause."
        )
    found = recognise(column, expected.date_format, expected.near, context)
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


def _form_of_digits(column: Column, context: Context) -> str | None:
    """Return the form of dates such as 20240131 or 202401, or None if the column holds no such dates."""
    for form, pattern in _PLAINLY_DATES.items():
        if 2 * matches(column.text, pattern).sum() > len(column.text):
            context.note(f"Dates were read in the form {form}.")
            return form
    if context.options.visits:
        return None
    if not matches(column.text, _YEAR_AND_MONTH).all():
        _refuse_calendar_digits(column)
        return None
    if context.options.months:
        context.note("Times of six digits were read as dates: year, month.")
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
    column: Column, words: np.ndarray, unit: str | None, context: Context
) -> tuple[list[float], str | None] | None:
    """Return the times and the unit of the `words` if they name visits, or None if they may be dates."""
    names = column.text.filter(words)[:_MOST_VISIT_NAMES].to_pylist()
    is_known = np.array([visit_names.parse(name) is not None for name in names])
    if len(names) == words.sum() and (read := visit_names.as_times(names, unit)):
        pairs = sorted(zip(read[0], names, strict=True))
        spelt = ", ".join(f"{name!r} is {number_name(time)}" for time, name in pairs[:10])
        context.note(f"The visits' names were read as times in {read[1] or 'step'}s: {spelt}.")
        return read
    if is_known.any() or not any(map(re.compile(r"\d").search, names)):
        unclear = [name for name, known in zip(names, is_known, strict=True) if not known] or names
        raise InputError(
            f"The visit in {column.cite_first(among(column.text, unclear))} has no clear time. Give "
            f"a time to each of {listed(unclear, 20)} in {option('visits')}, as in "
            f"--visits '{unclear[0]}=0'."
        )
    return None


def odd_times(time: np.ndarray, individual: np.ndarray, are_dates: bool) -> np.ndarray:
    """Return the doubtful times, given the `time` of each row and whose it is."""
    distinct, counts = np.unique(time, return_counts=True)
    if len(distinct) < 3:
        return distinct[:0]
    if not are_dates and len(codes := _codes(distinct, counts)):
        return codes
    cut = int(np.argmax(gaps := np.diff(distinct))) + 1
    gap, rest = gaps[cut - 1], np.ptp(distinct) - gaps[cut - 1]
    is_placeholder = are_dates and gap > max(rest, _TWENTY_YEARS)
    if gap <= _FAR_APART * rest and not is_placeholder:
        return distinct[:0]
    is_early = 2 * cut < len(distinct)
    odd = distinct[:cut] if is_early else distinct[cut:]
    is_odd = (time < distinct[cut]) == is_early
    whose, others = np.unique(individual[is_odd]), np.unique(individual[~is_odd])
    is_slip = len(whose) == 1 and len(others) > _FEW_OTHERS and np.isin(whose, others).all()
    return odd if len(odd) <= 2 and (is_placeholder or is_slip) else odd[:0]


def _codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the numbers such as 999 or −99 that the other times do not account for."""
    is_long = np.abs(distinct) > 100
    is_suspect = np.isin(np.abs(distinct), _SHORT_CODES)
    for index in (*range(len(distinct))[:3], *range(len(distinct))[-3:]):
        is_suspect[index] |= is_long[index] and missing.looks_like_a_code(distinct[index])
    rest = distinct[~is_suspect]
    is_far = len(rest) > 1 and np.maximum(distinct - rest[-1], rest[0] - distinct) > np.ptp(rest)
    is_unlikely = is_long & missing.numeric_codes(distinct, counts, "amounts")
    return distinct[(is_suspect & is_far) | is_unlikely]


def refuse_odd(column: Column, is_odd: np.ndarray, if_unknown: str, options: Options) -> None:
    """Refuse the first marked cell that `not_missing` does not name."""
    accepted = missing.spellings_for(options.not_missing, column.headers[0])
    for cell in np.flatnonzero(is_odd)[np.unique(column.codes[is_odd], return_index=True)[1]]:
        if spelling_key(column.value(cell)) not in accepted:
            raise InputError(
                f"The time in {column.cite(cell)} lies far from the others. If it is a slip, correct it. "
                f"If it stands for an unknown time, {if_unknown}. If it is true, pass "
                f"{option('not_missing')} with {column.value(cell)!r}."
            )
