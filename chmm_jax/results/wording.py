"""Names and numbers as they stand in sentences."""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
_SIGNS = {
    ("absent", "present"): (("0", "1"), ("no", "yes"), ("false", "true"), ("absent", "present")),
    ("negative", "positive"): (("negative", "positive"), ("neg", "pos")),
}


def name(text: str) -> str:
    """Return a user's name, isolated if it runs from right to left and would reorder its sentence."""
    is_reversed = any(unicodedata.bidirectional(c) in ("R", "AL") for c in text)
    return f"\u2068{text}\u2069" if is_reversed else text


def quoted(text: str) -> str:
    """Quote a state or a result, which is often a number or a common word."""
    return f'"{name(text)}"'


class Variable(NamedTuple):
    """A channel with its results, or a process with its states. Every sentence about one is made here.

    Attributes:
        levels: empty if they are mere numbers, which say nothing of what is present.
    """

    name: str
    levels: Sequence[str]

    def _plain(self, level: str) -> str:
        """Return the common word for a level, or "" if there is none."""
        pair = {x.casefold() for x in self.levels}
        if len(self.levels) != 2 or self.name.isdigit():
            return ""
        for words, spellings in _SIGNS.items():
            for signs in spellings:
                if pair == set(signs):
                    return words[signs.index(level.casefold())]
        return ""

    def label(self, level: str) -> str:
        """Return `present`, `positive` or `mild`, for a picture."""
        return self._plain(level) or level

    def spelt(self, level: str) -> str:
        """Return `present`, `positive` or `"mild"`."""
        return self._plain(level) or quoted(level)

    def clause(self, level: str, rather_than: str | None = None) -> str:
        """Return `an individual has ascites`, or `edema is "mild" rather than "none"`."""
        if verb := {"present": "has", "absent": "does not have"}.get(self._plain(level)):
            return f"an individual {verb} {name(self.name)}"
        other = "" if rather_than is None else f" rather than {self.spelt(rather_than)}"
        return f"{name(self.name)} is {self.spelt(level)}{other}"

    def share(self, level: str, truly: bool = False) -> str:
        """Return `share who have ascites`, or `share whose edema is "mild"`."""
        adverb = "truly " * truly
        if verb := {"present": "have", "absent": "do not have"}.get(self._plain(level)):
            return f"share who {adverb}{verb} {name(self.name)}"
        return f"share whose {name(self.name)} is {adverb}{self.spelt(level)}"


def joined(items: Sequence[str], most: int | None = None, separator: str = ", ") -> str:
    """Return "a, b and c", and count what is past the first `most`."""
    items = list(items)
    if most is not None and len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most:,} more"]
    last = " and " if separator == ", " else f"{separator}and "
    return last.join(filter(None, (separator.join(items[:-1]), *items[-1:])))


def bullets(heading: str, items: Iterable[str]) -> str:
    """Return a heading and a list, wrapped for a terminal."""
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    return "\n".join([textwrap.fill(heading, 100), *map(wrapper.fill, items)])


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 link" or "2 links"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Spell a share, and never round it to all or nothing."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"


def correlation(value: float) -> str:
    """Spell a correlation."""
    return f"{value:z.2f}"


def number(value: float, digits: int = 2) -> str:
    """Spell a number to a few significant digits, with no exponent unless it is extreme."""
    if not 1e-7 <= abs(value) < 10 ** max(digits, 9):
        return f"{value:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def with_interval(
    lower: float, median: float, upper: float, spell: Callable[[float], str] = percent
) -> str:
    """Return "45% (40% to 52%)"."""
    if spell(lower) == spell(upper):
        return spell(median)
    return f"{spell(median)} ({spell(lower)} to {spell(upper)})"


def digits_for(lower: float, upper: float) -> int:
    """Return two significant digits, or as many as show an interval's width.

    At the ESS that a fit aims for, the Monte Carlo error of a median is a fiftieth of the width. No further
    digit counts less than that.
    """
    if not 0 < (width := upper - lower) < math.inf:
        return 2
    size = math.log10(max(abs(lower), abs(upper)))
    needed = 1 + math.ceil(size - math.log10(width))
    supported = 1 + math.floor(size) - math.ceil(math.log10(width / 50))
    return min(max(2, min(needed, supported)), 14)


def estimate(lower: float, median: float, upper: float) -> str:
    """Return `with_interval` for a number that is no share."""
    return with_interval(lower, median, upper, lambda x: number(x, digits_for(lower, upper)))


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


def after_entry(label: str, length: float) -> str:
    """Return "6 months after entry", or "visit 6 after entry"."""
    spelt = duration(label, length) if _unit(label) else moment(label, length)
    return f"{spelt} after entry"


def one_step(label: str, length: float) -> str:
    """Return "6 months", or "one step" if the time column's name is no unit."""
    return duration(label, length) if _unit(label) else "one step"


def steps(label: str, length: float) -> str:
    """Return "steps of 6 months", or "steps of 6" if the time column's name is no unit."""
    is_timed = _unit(label) not in ("", "step")
    return f"steps of {duration(label, length) if is_timed else format(length, '.10g')}"


def _unit(label: str) -> str:
    word = label.casefold().removesuffix("s")
    return word if word in (*_UNITS, "step") else ""
