"""Names and numbers as they stand in sentences."""

import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence

_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")


def name(text: str) -> str:
    """Return a user's name, isolated if it runs from right to left and would reorder its sentence."""
    is_reversed = any(unicodedata.bidirectional(c) in ("R", "AL") for c in text)
    return f"\u2068{text}\u2069" if is_reversed else text


def quoted(text: str) -> str:
    """Quote a state or a result, which is often a number or a common word."""
    return f'"{name(text)}"'


def joined(items: Sequence[str], most: int | None = None, separator: str = ", ") -> str:
    """Return "a, b and c", and count what is past the first `most`."""
    items = list(items)
    if most is not None and len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most:,} more"]
    last = " and " if separator == ", " else f"{separator}and "
    return last.join(filter(None, (separator.join(items[:-1]), *items[-1:])))


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 link" or "2 links"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Spell a share, and never round it to all or nothing."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"


def number(value: float, digits: int = 2) -> str:
    """Spell a number to a few significant digits, with no exponent unless it is extreme."""
    if not 1e-7 <= abs(value) < 10 ** max(digits, 9):
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def with_interval(
    lower: float, median: float, upper: float, spell: Callable[[float], str] = percent
) -> str:
    """Return "45% (40% to 52%)"."""
    if spell(lower) == spell(upper):
        return spell(median)
    return f"{spell(median)} ({spell(lower)} to {spell(upper)})"


def estimate(lower: float, median: float, upper: float) -> str:
    """Return `with_interval` to two significant digits, or to as many as show the interval's width."""
    digits, width = 2, upper - lower
    if 0 < width < math.inf:
        digits = min(max(2, 1 + math.ceil(math.log10(max(abs(lower), abs(upper)) / width))), 14)
    return with_interval(lower, median, upper, lambda x: number(x, digits))


def span(values: Iterable[float], spell: Callable[[float], str] = percent) -> str:
    """Return "88% to 97%", or "88%" if all are spelt alike."""
    ranked = sorted(values)
    return " to ".join(dict.fromkeys((spell(ranked[0]), spell(ranked[-1]))))


def moment(label: str, time: float) -> str:
    """Return "month 6", for a time column called `label`."""
    return f"{name(_unit(label) or label)} {time:.10g}"


def duration(label: str, length: float) -> str:
    """Return "6 months", or "6 units of visit" if the time column's name is no unit."""
    plural = "" if length == 1 else "s"
    unit = f"{_unit(label)}{plural}" if _unit(label) else f"unit{plural} of {name(label)}"
    return f"{length:,.4g} {unit}" if length < 1000 else f"{length:,.0f} {unit}"


def _unit(label: str) -> str:
    word = label.casefold().removesuffix("s")
    return word if word in (*_UNITS, "step") else ""
