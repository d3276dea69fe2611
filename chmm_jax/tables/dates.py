"""Read dates, with any time of day and zone, as days since 1970."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, option
from chmm_jax.tables.columns import Column, matches
from chmm_jax.tables.context import Context

_YEAR_FIRST = r"\d{4}[-/.]\d\d?(?:[-/.]\d\d?(?:[T ].*)?)?"
_WITHOUT_DAY = r"\d{4}[-/.]\d\d?"
_DAY_OR_MONTH_FIRST = r"\d\d?[-/.]\d\d?[-/.]\d.*"
_TYPED = r"\d{4}-\d\d-\d\d(?: \d\d:\d\d:[\d.]+(?:Z|[+-][\d:]+)?)?"
_CLOCK = r"(?i)^(.*?)(?:,?[ :T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?$"
_ZONE = r"\d:\d\d(?:\.\d+)? ?(Z|UTC|([+-])(\d\d):?(\d\d)?)$"
_FORMATS = (
    *(f"%d{mark}%m{mark}{year}" for mark in "/-." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "/-" for year in ("%Y", "%y")),
    *("%m.%d.%Y", "%y-%m-%d", "%y/%m/%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
    *("%m/%Y", "%b %Y", "%B %Y", "%b-%Y", "%Y %b"),
)
_CENTURY = 36_525
_YEAR_2000 = 10_957


class Dates(NamedTuple):
    """What each distinct value of a column says.

    Attributes:
        days: since 1970, in UTC where a zone is given. A date without its day is the first of its month.
        zones: the days by which the local time is ahead of UTC; NaN where no zone is given.
        lacks_day: which values give only a month.
        form: the form of those that are not in ISO form, as it was recognised or else expected.
    """

    days: np.ndarray
    zones: np.ndarray
    lacks_day: np.ndarray
    form: str | None = None


def read_formatted(column: Column, date_format: str, near: float | None) -> Dates:
    """Read dates of a known form. A year of two digits is put in the century around the day `near`."""
    text = _series(column)
    # As a number, 01022020 has lost its first zero.
    if re.fullmatch("(?:%[dmyY]){3}", date_format):
        text = text.str.zfill(8 if "%Y" in date_format else 6)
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
    typed = np.isnan(days) & matches(column.text, _TYPED)
    if not date_format.startswith("%Y-%d"):
        days[typed] = _days(text[typed], "ISO8601")
    if np.isnan(days).any():
        raise InputError(
            f"The time in {column.cite_first(np.isnan(days))} is not a date of the form "
            f"{date_format!r}. Correct it, or change {option('date_format')}."
        )
    if "%y" in date_format:
        days = _in_their_century(days, ~typed, near)
    return Dates(days, _zones(column), ~typed & _lacks_day(date_format))


def recognise(column: Column, expected: str | None, near: float | None, context: Context) -> Dates:
    """Read ISO dates, and the others in the one form that fits them all, or else in the `expected` one."""
    text = _series(column)
    days = np.full(len(text), np.nan)
    iso = matches(column.text, _YEAR_FIRST)
    days[iso] = _days(text[iso].str.removesuffix(" UTC"), "ISO8601")
    lacks_day = matches(column.text, _WITHOUT_DAY)
    rest = np.isnan(days)
    if not rest.any():
        return Dates(days, _zones(column), lacks_day, expected)

    readings = _readings(text[rest])
    best = min(readings, key=lambda form: (np.isnan(readings[form]).sum(), form != expected))
    days[rest] = readings[best]
    if np.isnan(days).any():
        raise InputError(
            f"The time in {column.cite_first(np.isnan(days))} is not a number, or a date in one "
            f"form with the others. Correct it, or pass {option('date_format')}, such as "
            f"'%d/%m/%Y'. If it names a visit, give it a time in {option('visits')}."
        )
    if best != expected:
        _refuse_second_reading(column, rest, readings, best, expected)
    context.note(f"Dates were read in the form {best}.")
    if "%y" in best:
        days = _in_their_century(days, rest, near)
    return Dates(days, _zones(column), np.where(rest, _lacks_day(best), lacks_day), best)


def shown_form(columns: Iterable[Column]) -> str | None:
    """Return the form of the dates in these columns, if they show whether the day or the month is first."""
    text = [
        value
        for column in columns
        for value in column.text.filter(matches(column.text, _DAY_OR_MONTH_FIRST)).to_pylist()
    ]
    if not text:
        return None
    readings = _readings(pd.Series(text, dtype=object))
    fitting = [form for form, days in readings.items() if not np.isnan(days).any()]
    return fitting[0] if len(fitting) == 1 else None


def month_of(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the days on which each one's month and the next month begin."""
    month = np.floor(days).astype("int64").astype("datetime64[D]").astype("datetime64[M]")
    begins, ends = (x.astype("datetime64[D]").astype(float) for x in (month, month + 1))
    return begins, ends


def _refuse_second_reading(
    column: Column,
    rest: np.ndarray,
    readings: dict[str, np.ndarray],
    best: str,
    expected: str | None,
) -> None:
    """Refuse dates that another form reads otherwise, if that form fits them all or was expected."""
    for form, reading in readings.items():
        differs, fails = np.zeros(len(rest), bool), np.zeros(len(rest), bool)
        fails[rest] = np.isnan(reading)
        differs[rest] = ~fails[rest] & (reading != readings[best])
        if not differs.any() or (fails.any() and form != expected):
            continue
        reason = (
            f"the other dates have the form {form}, but the one in {column.cite_first(fails)} has not"
            if fails.any()
            else "no other date shows whether the day or the month comes first"
        )
        raise InputError(
            f"The date in {column.cite_first(differs)} can be read in two ways, and {reason}. "
            f"Correct any slip, or pass {option('date_format')}: {best!r} or {form!r}."
        )


def _readings(text: pd.Series) -> dict[str, np.ndarray]:
    """Return the days that each known form gives."""
    parts = text.str.extract(_CLOCK)
    codes, dates = pd.factorize(parts[0])
    clock = _clock(parts)
    return {form: _days(pd.Series(dates), form)[codes] + clock for form in _FORMATS}


def _lacks_day(date_format: str) -> bool:
    return bool(re.search("%[mbB]", date_format)) and "%d" not in date_format


def _in_their_century(days: np.ndarray, is_short: np.ndarray, near: float | None) -> np.ndarray:
    """Give years of two digits the century that keeps the dates closest together."""
    if near is None and not is_short.all():
        near = float(np.median(days[~is_short]))
    if near is None:
        around = np.sort(days % _CENTURY)
        gaps = np.diff(around, append=around[0] + _CENTURY)
        last = around[gaps.argmax()]
        last -= _CENTURY * np.round((last - _YEAR_2000) / _CENTURY)  # It is from 1950 to 2050.
        near = last - (_CENTURY - gaps.max()) / 2
    return days - is_short * _CENTURY * np.round((days - near) / _CENTURY)


def _series(column: Column) -> pd.Series:
    return pd.Series(column.text.to_pylist(), dtype=object)


def _days(text: pd.Series, date_format: str) -> np.ndarray:
    """Return the days since 1970, in UTC where a zone is given; NaN where the format fails."""
    dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    stamps = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _clock(parts: pd.DataFrame) -> np.ndarray:
    """Return the time of day as a fraction, from hours, minutes, seconds and "am" or "pm"."""
    hours, minutes, seconds = (np.nan_to_num(parts[index].to_numpy(float)) for index in (1, 2, 3))
    valid = (hours <= 24) & (minutes < 60) & (seconds <= 60)
    afternoon = parts[4].isin(["pm", "PM", "Pm"]).to_numpy()
    hours = np.where(parts[4].notna(), hours % 12 + 12 * afternoon, hours)
    return np.where(valid, (3600 * hours + 60 * minutes + seconds) / 86400, np.nan)


def _zones(column: Column) -> np.ndarray:
    zones = np.full(len(column.text), np.nan)
    is_given = matches(column.text, f".*{_ZONE}")
    if is_given.any():
        parts = pd.Series(column.text.filter(is_given).to_pylist(), dtype=object).str.extract(_ZONE)
        hours, minutes = (np.nan_to_num(parts[index].to_numpy(float)) for index in (2, 3))
        zones[is_given] = np.where(parts[1] == "-", -1, 1) * (hours + minutes / 60) / 24
    return zones
