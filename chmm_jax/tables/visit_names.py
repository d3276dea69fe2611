"""Read the names of visits as times: "Baseline", "Week 4", "6m", "V2" and REDCap's event names."""

import re
from collections.abc import Sequence

from chmm_jax.tables.columns import fold

DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 30.4375,
    "year": 365.25,
}
_UNITS = {
    "second": "secs?|seconds?",
    "minute": "mins?|minutes?",
    "hour": "h|hrs?|hours?",
    "day": "d|days?",
    "week": "w|wks?|weeks?",
    "month": "m|mos?|mon|mths?|months?",
    "year": "y|yrs?|years?",
    "visit": "v|vis|visit|t|tp|time|time ?point|wave|round|cycle|event|fu|follow[ -]?up",
}
_BASELINE = re.compile(r"baseline|base|bl|enroll?ment|randomi[sz]ation")
_REDCAP_ARM = re.compile(r" arm \d+[a-z]?$| \(arm \d+.*\)$")
_FILLER = re.compile(
    r" (?:visit|follow[ -]?up|fu)$|^(?:visit|follow[ -]?up|fu) (?=[a-z]|\d+ ?[a-z])"
)
_UNIT_IN_HEADER = r"(?:seconds|(?:minute|hour|day|week|month|year|wk|yr)s?)(?![a-z])"
_NUMBER = r"\d+(?:\.\d+)?"


def unit_named(word: str) -> str | None:
    """Return the unit of time that a word such as "wks" spells."""
    return next((unit for unit in DAYS_IN if re.fullmatch(_UNITS[unit], fold(word))), None)


def unit_in(header: str) -> str | None:
    """Return the unit that a column's name states, as "fu_days" and "Time (weeks)" do."""
    words = re.findall(_UNIT_IN_HEADER, fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))
    units = set(map(unit_named, words))
    return units.pop() if len(units) == 1 else None


def in_unit(count: float, unit: str, into: str) -> float:
    """Convert a length of time."""
    return float(f"{count * DAYS_IN[unit] / DAYS_IN[into]:.15g}")


def parse(name: str) -> tuple[float, str | None] | None:
    """Return the number in a visit's name and its unit. The baseline is zero in every unit."""
    text = _FILLER.sub("", _REDCAP_ARM.sub("", fold(name).replace("_", " ")))
    if _BASELINE.fullmatch(text):
        return 0.0, None
    for unit, spellings in _UNITS.items():
        forms = rf"(?:{spellings})(?:[ .]?(-?{_NUMBER}))|(-?{_NUMBER})[ -]?(?:{spellings})"
        if match := re.fullmatch(forms, text):
            # The hyphen in "week-4" may join the two or be a minus sign.
            return None if re.search(r"[a-z]-\d", text) else (float(match[1] or match[2]), unit)
    return None


def as_times(
    names: Sequence[str], into: str | None = None
) -> tuple[list[float], str | None] | None:
    """Return the times and their unit, or None if they share no scale.

    The unit is `into`, or else the smallest that they use. The baseline alone has none.
    """
    parsed = [found for found in map(parse, names) if found is not None]
    units = {unit for unit in (into, *(unit for _, unit in parsed)) if unit}
    if len(parsed) < len(names) or ("visit" in units and len(units) > 1):
        return None
    if units & {"minute", "hour"} and any(re.search(r"(?i)\d ?m$", name) for name in names):
        return None  # Beside "2h", "30m" may be minutes.
    if units <= {"visit"}:
        return [number for number, _ in parsed], "visit" if units else None
    smallest = into or min(units, key=DAYS_IN.__getitem__)
    factors = {unit: days / DAYS_IN[smallest] for unit, days in DAYS_IN.items()}
    return [round(number * factors[unit or smallest], 9) for number, unit in parsed], smallest
