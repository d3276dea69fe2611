"""Read times, as numbers or as dates. A date becomes the number of days since 1970."""

import re

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.io.reader.columns import Column, matches
from chmm_jax.io.reader.numbers import read_numbers
from chmm_jax.io.reader.wording import option

_YEAR_FIRST = r"\d{4}[-/.]\d\d?(?:[-/.]\d\d?(?:[T ].*)?)?"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_CLOCK = r"(?i)^(.*?)(?:,?[ :T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?$"
_SERIAL_DATES = (25_569, 54_789)  # 1970 to 2050, in the days that a spreadsheet counts
_FORMATS = (
    *(f"%d{mark}%m{mark}{year}" for mark in "/-." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "/-" for year in ("%Y", "%y")),
    *("%m.%d.%Y", "%y-%m-%d", "%y/%m/%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)


def read_times(
    column: Column, date_format: str | None, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Return the time of each distinct value, and whether they are dates."""
    if date_format is None and matches(column.text, _COMPACT).all():
        date_format = "%Y%m%d"
        notes.append("Times of eight digits were read as dates: year, month, day.")
    if date_format is not None:
        return _formatted_dates(column, date_format), True
    numbers = read_numbers(column)
    words = np.isnan(numbers)
    if not words.any():
        if _SERIAL_DATES[0] <= numbers.min() and numbers.max() <= _SERIAL_DATES[1]:
            notes.append(
                "The times were read as numbers, but may be a spreadsheet's dates. If so, "
                f"{option('origin')} set to 'first-visit' counts from each individual's first."
            )
        return numbers, False
    if 2 * column.counts()[words].sum() <= len(column.codes):
        raise InputError(
            f"The time in {column.cite_first(words)} is not a number, as the others are. Correct "
            f"it, or pass {option('decimal')} if its decimal mark is the cause."
        )
    return _recognised_dates(column, notes), True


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


def _recognised_dates(column: Column, notes: list[str]) -> np.ndarray:
    """Read ISO dates, and the others in the one format that fits them all."""
    text = _series(column)
    days = np.full(len(text), np.nan)
    iso = matches(column.text, _YEAR_FIRST)
    days[iso] = _days(text[iso].str.removesuffix(" UTC"), "ISO8601")
    rest = np.isnan(days)
    if not rest.any():
        return days

    parts = text[rest].str.extract(_CLOCK)
    codes, dates = pd.factorize(parts[0])
    readings = {form: _days(pd.Series(dates), form)[codes] for form in _FORMATS}
    best = min(readings, key=lambda form: np.isnan(readings[form]).sum())
    days[rest] = readings[best] + _clock(parts)
    if np.isnan(days).any():
        raise InputError(
            f"The time in {column.cite_first(np.isnan(days))} is not a number, or a date in one "
            f"form with the others. Correct it, or pass {option('date_format')}, such as "
            "'%d/%m/%Y'."
        )
    for form, reading in readings.items():
        if not np.isnan(reading).any() and (reading != readings[best]).any():
            rest[rest] = reading != readings[best]
            raise InputError(
                f"The date in {column.cite_first(rest)} can be read in two ways, and no other row "
                f"shows whether the day or the month comes first. Pass {option('date_format')}: "
                f"{best!r} or {form!r}."
            )
    notes.append(f"Dates were read in the form {best}.")
    return days


def _clock(parts: pd.DataFrame) -> np.ndarray:
    """Return the time of day as a fraction, from hours, minutes, seconds and "am" or "pm"."""
    hours, minutes, seconds = (np.nan_to_num(parts[index].to_numpy(float)) for index in (1, 2, 3))
    valid = (hours <= 24) & (minutes < 60) & (seconds <= 60)
    afternoon = parts[4].isin(["pm", "PM", "Pm"]).to_numpy()
    hours = np.where(parts[4].notna(), hours % 12 + 12 * afternoon, hours)
    return np.where(valid, (3600 * hours + 60 * minutes + seconds) / 86400, np.nan)
