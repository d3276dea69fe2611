"""Numbers as tables write them: with either decimal mark, and with thousands grouped."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.errors import InputError
from chmm_jax.tables.columns import Column, fold, matches, tidy
from chmm_jax.tables.wording import option

_GROUPING = {".": "[, '’]", ",": "[. '’]"}
_NUMBER = r"(?:[<>≤≥]=? ?)?[+-]?[.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][+-]?\d+)?"
# A unit may hold digits after a slash or a power, as mL/min/1.73m2 does. "5 to 10" has no unit.
_UNIT = r"(?:[%‰°$€£¥]|/?\pL)[\pL°²³.]*[23]?(?: ?[/^·] ?[\pL\d.²³]+)*"
_AMOUNT = rf"(?P<before>[$€£¥]?) ?(?P<number>{_NUMBER}) ?(?P<after>(?:{_UNIT})?)"


def _parse(text: pa.Array, mark: str) -> np.ndarray:
    """Read each value with `mark` as the decimal mark; NaN where that gives no number."""
    plain = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{_GROUPING[mark]}\d{{3}})+(?:[{mark}]\d+)?"
    valid = matches(text, f"[+-]?(?:{plain}|{grouped})")
    digits = pc.replace_substring_regex(text.filter(valid), rf"^\+|{_GROUPING[mark]}", "")
    result = np.full(len(text), np.nan)
    result[valid] = pc.replace_substring(digits, mark, ".").cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(result), result, np.nan)


def any_number(text: pa.Array) -> np.ndarray:
    """Return a number that each value may spell, or NaN. This serves to compare sizes, and not to read."""
    return np.fmin(_parse(text, "."), _parse(text, ","))


def marks_shown(text: pa.Array) -> set[str]:
    """Return the decimal marks that some value needs in order to be a number, as 2,5 needs the comma."""
    text = without_units(text)[0]
    text = text.filter(matches(text, ".*[.,].*"))
    by_point, by_comma = (~np.isnan(_parse(text, mark)) for mark in ".,")
    needs = {".": by_point & ~by_comma, ",": by_comma & ~by_point}
    return {mark for mark, values in needs.items() if values.any()}


def without_units(text: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Split values such as "70 kg", "<5 mg/L" and "$20" into their numbers and their units, or ""."""
    units = np.full(len(text), "", object)
    has_unit = matches(text, _AMOUNT) & ~matches(text, rf"{_NUMBER}|.*\d(?i:st|nd|rd|th)")
    if not has_unit.any():
        return text, units
    parts = pc.extract_regex(text.filter(has_unit), f"^{_AMOUNT}$")
    both = zip(parts.field("before").to_pylist(), parts.field("after").to_pylist(), strict=True)
    units[has_unit] = [before + after for before, after in both]
    return pc.replace_with_mask(text, pa.array(has_unit), parts.field("number")), units


def read_numbers(column: Column) -> np.ndarray:
    """Return the number that each distinct value spells, or NaN.

    `1,234` is read with the decimal mark that the rest of its column shows, and refused if the
    rest shows none.
    """
    if column.decimal is not None:
        return _parse(column.text, column.decimal)
    point = _parse(column.text, ".")
    if not column.semicolons and not pc.any(pc.match_substring(column.text, ",")).as_py():
        return point
    comma = _parse(column.text, ",")
    by_point, by_comma = ~np.isnan(point), ~np.isnan(comma)
    unclear = by_point & by_comma & (point != comma)
    shows_point, shows_comma = (by_point & ~by_comma).any(), (by_comma & ~by_point).any()
    if unclear.any() and shows_point == shows_comma:
        raise InputError(
            f"The number in {column.cite_first(unclear)} may have a decimal mark or a mark between "
            f"thousands. Pass {option('decimal')} with the decimal mark, '.' or ','."
        )
    first, second = (comma, point) if shows_comma else (point, comma)
    return np.where(np.isnan(first), second, first)


def number_name(number: float) -> str:
    """Spell a number without a trailing ".0"."""
    return f"{number + 0.0:.15g}"


def is_number_name(name: str) -> bool:
    """Say whether `number_name` gives this name to some number."""
    try:
        return number_name(float(name)) == name and name not in ("nan", "inf", "-inf")
    except ValueError:
        return False


def spelling_name(spelling: str) -> str:
    """Return the name of a level that the user spelled in an option."""
    number = _parse(pa.array([tidy(spelling)]), "," if "," in spelling else ".")[0]
    return tidy(spelling) if np.isnan(number) else number_name(number)


def spelling_key(spelling: str) -> str:
    """Return the form in which a spelling from an option is compared with the table's values."""
    return fold(spelling_name(spelling))
