"""Read times, as numbers or as dates. A date becomes the number of days since 1970."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.io.reader import visit_names
from chmm_jax.io.reader.columns import Column, among, matches
from chmm_jax.io.reader.numbers import number_name, read_numbers, spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, listed, option

_YEAR_FIRST = r"\d{4}[-/.]\d\d?(?:[-/.]\d\d?(?:[T ].*)?)?"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_CLOCK = r"(?i)^(.*?)(?:,?[ :T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?$"
_YEAR_AND_MONTH = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])"
_SERIAL_DATES = (10_958, 54_789)  # from 1990 as SAS counts days, to 2050 as a spreadsheet does
_MOST_VISIT_NAMES = 2000
_FORMATS = (
    *(f"%d{mark}%m{mark}{year}" for mark in "/-." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "/-" for year in ("%Y", "%y")),
    *("%m.%d.%Y", "%y-%m-%d", "%y/%m/%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)


class Times(NamedTuple):
    """The time of each distinct value, whether they are dates, and the form that was recognised."""

    values: np.ndarray
    dates: bool
    date_format: str | None = None
    visit_unit: str | None = None


def read_times(column: Column, options: Options, earlier: str | None, remarks: Remarks) -> Times:
    """Read numbers, dates or the names of visits. Unclear dates take the `earlier` form."""
    date_format = options.date_format
    if date_format is None and matches(column.text, _COMPACT).all():
        date_format = "%Y%m%d"
        remarks.note("Times of eight digits were read as dates: year, month, day.")
    if date_format is not None:
        return Times(_formatted_dates(column, date_format), True)
    numbers = read_numbers(column)
    if options.visits:
        given = {spelling_key(name): time for name, time in options.visits.items()}
        names = map(spelling_key, column.text.to_pylist())
        numbers = np.array([given.get(n, x) for n, x in zip(names, numbers, strict=True)])
    words = np.isnan(numbers)
    if not words.any():
        _warn_if_dates(column, numbers, options, remarks)
        return Times(numbers, False)
    if (words.all() or options.visits) and (
        named := _named_visits(column, words, options, remarks)
    ):
        numbers[words], unit = named
        return Times(numbers, False, visit_unit=unit)
    if options.visits or 2 * column.counts()[words].sum() <= len(column.codes):
        raise InputError(
            f"The time in {column.cite_first(words)} is not a number, as the others are. Correct "
            f"it, give it a time in {option('visits')}, or pass {option('decimal')} if its decimal "
            "mark is the cause."
        )
    return _recognised_dates(column, earlier, remarks)


def _named_visits(
    column: Column, words: np.ndarray, options: Options, remarks: Remarks
) -> tuple[list[float], str | None] | None:
    """Return the times and the unit of the `words` if they name visits, or None if they may be dates."""
    names = column.text.filter(words)[:_MOST_VISIT_NAMES].to_pylist()
    is_known = np.array([visit_names.parse(name) is not None for name in names])
    if len(names) == words.sum() and (read := visit_names.as_times(names, options.visit_unit)):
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


def _warn_if_dates(column: Column, numbers: np.ndarray, options: Options, remarks: Remarks) -> None:
    if matches(column.text, _YEAR_AND_MONTH).all():
        remarks.warn(
            f"Times such as that in {column.cite(0)} were read as numbers, but may be years and "
            f"months. If so, pass {option('date_format')} with '%Y%m' and {option('step')} with "
            "'1 month'."
        )
    elif (
        not options.origin
        and _SERIAL_DATES[0] <= numbers.min() <= numbers.max() <= _SERIAL_DATES[1]
    ):
        remarks.warn(
            "The times were read as numbers, but may be the dates of a spreadsheet, SAS or Stata. If "
            f"so, {option('origin')} set to 'first-visit' counts from each individual's first."
        )


def _days(text: pd.Series, date_format: str) -> np.ndarray:
    """Return the days since 1970, in UTC where a zone is given; NaN where the format fails."""
    dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    stamps = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _series(column: Column) -> pd.Series:
    return pd.Series(column.text.to_pylist(), dtype=object)


def _formatted_dates(column: Column, date_format: str) -> np.ndarray:
    text = _series(column)
    try:
        if "%" not in date_format:
            raise ValueError("it has no % directive")
        days = _days(text, date_format)
        if "%H" not in date_format and "%I" not in date_format and np.isnan(days).any():
            parts = text.str.extract(_CLOCK)
            days = _days(parts[0], date_format) + _clock(parts)
    except (ValueError, re.error) as error:
        raise InputError(
            f"{option('date_format')} is {date_format!r}, which cannot be used: {error}. Pass a "
            "format such as '%d/%m/%Y'."
        ) from None
    # The true dates of a workbook or a data frame arrive in ISO form, whatever the format says.
    typed = np.isnan(days) & matches(column.text, r"\d{4}-\d\d-\d\d(?: \d\d:\d\d:[\d.]+)?")
    if not date_format.startswith("%Y-%d"):
        days[typed] = _days(text[typed], "ISO8601")
    if np.isnan(days).any():
        raise InputError(
            f"The time in {column.cite_first(np.isnan(days))} is not a date of the form "
            f"{date_format!r}. Correct it, or change {option('date_format')}."
        )
    return days


def _recognised_dates(column: Column, earlier: str | None, remarks: Remarks) -> Times:
    """Read ISO dates, and the others in the one format that fits them all."""
    text = _series(column)
    days = np.full(len(text), np.nan)
    iso = matches(column.text, _YEAR_FIRST)
    days[iso] = _days(text[iso].str.removesuffix(" UTC"), "ISO8601")
    partial = matches(column.text, r"\d{4}[-/.]\d\d?")
    if partial.any() and not partial.all():
        remarks.warn(
            f"A date without its day was taken for the first of the month in "
            f"{counted(int(column.counts()[partial].sum()), 'row')}, first in "
            f"{column.cite_first(partial)}. Fill in the day if that would change its step."
        )
    rest = np.isnan(days)
    if not rest.any():
        return Times(days, True)

    parts = text[rest].str.extract(_CLOCK)
    codes, dates = pd.factorize(parts[0])
    readings = {form: _days(pd.Series(dates), form)[codes] for form in _FORMATS}
    best = min(readings, key=lambda form: (np.isnan(readings[form]).sum(), form != earlier))
    days[rest] = readings[best] + _clock(parts)
    if np.isnan(days).any():
        raise InputError(
            f"The time in {column.cite_first(np.isnan(days))} is not a number, or a date in one "
            f"form with the others. Correct it, or pass {option('date_format')}, such as "
            f"'%d/%m/%Y'. If it names a visit, give it a time in {option('visits')}."
        )
    for form, reading in readings.items():
        if best != earlier and not np.isnan(reading).any() and (reading != readings[best]).any():
            rest[rest] = reading != readings[best]
            raise InputError(
                f"The date in {column.cite_first(rest)} can be read in two ways, and no other row "
                f"shows whether the day or the month comes first. Pass {option('date_format')}: "
                f"{best!r} or {form!r}."
            )
    remarks.note(f"Dates were read in the form {best}.")
    if earlier not in (None, best):
        remarks.warn(
            f"These dates have the form {best}, and the earlier data had {earlier}. If that is a "
            f"slip, correct it; if not, pass {option('date_format')}."
        )
    return Times(days, True, best)


def _clock(parts: pd.DataFrame) -> np.ndarray:
    """Return the time of day as a fraction, from hours, minutes, seconds and "am" or "pm"."""
    hours, minutes, seconds = (np.nan_to_num(parts[index].to_numpy(float)) for index in (1, 2, 3))
    valid = (hours <= 24) & (minutes < 60) & (seconds <= 60)
    afternoon = parts[4].isin(["pm", "PM", "Pm"]).to_numpy()
    hours = np.where(parts[4].notna(), hours % 12 + 12 * afternoon, hours)
    return np.where(valid, (3600 * hours + 60 * minutes + seconds) / 86400, np.nan)
