"""Find the columns that hold a variable of a wide table, one for each time."""

import re
from collections.abc import Sequence

from chmm_jax.io.reader import visit_names
from chmm_jax.io.reader.columns import fold
from chmm_jax.io.reader.numbers import number_name, spelling_key
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import listed, option

Series = dict[int, str]
"""For the position of each column, its time as a number or a date in text."""


def numbered(header: Sequence[str], name: str) -> Series:
    """Return the columns such as name_15, name.15 or name15."""
    for joint in ("[_. ]", ""):
        pattern = re.compile(rf"{re.escape(fold(name))}{joint}(-?\d[\d.,/-]*)")
        found = (pattern.fullmatch(cell.casefold()) for cell in header)
        if series := {index: match[1] for index, match in enumerate(found) if match}:
            return series
    return {}


def _sharing_the_stem(header: Sequence[str], name: str) -> dict[int, str]:
    """Return what stands beside the name, in each column that begins or ends with it."""
    stem = re.escape(fold(name))
    pattern = re.compile(rf"{stem}((?![^\W\d_]).*)|(.*[\W_\d]){stem}")
    found = (pattern.fullmatch(cell.casefold()) for cell in header)
    return {
        index: (match[1] or match[2] or "").strip("_.:-()[] ")
        for index, match in enumerate(found)
        if match
    }


def find_series(header: Sequence[str], name: str) -> bool:
    """Say whether any column holds `name` at a numbered or a named visit."""
    beside = _sharing_the_stem(header, name).values()
    return bool(numbered(header, name)) or any(map(visit_names.parse, beside))


def series_of(header: Sequence[str], options: Options) -> tuple[dict[str, Series], str | None]:
    """Return the columns of each variable, and the unit of any named visits.

    A covariate in one plain column has none.
    """
    plain = {name for name in options.covariates if fold(name) in map(fold, header)}
    names = (*options.channels, *options.covariates)
    series = {name: {} if name in plain else numbered(header, name) for name in names}
    given = {spelling_key(label): number_name(time) for label, time in options.visits.items()}
    taken = {index for found in series.values() for index in found}
    labels: dict[str, dict[int, str]] = {name: {} for name in names}
    for name in sorted(names, key=len, reverse=True):  # The longest stem has the first claim.
        if name in plain and fold(name) in given:
            series[name] = numbered(header, name)
        elif name in plain:
            continue
        for index, label in _sharing_the_stem(header, name).items():
            time = given.get(fold(header[index]), given.get(spelling_key(label)))
            if time is not None and (index in series[name] or index not in taken):
                series[name][index] = time
                taken.add(index)
            elif index not in taken and (
                visit_names.parse(label) or _is_first(label, header, name)
            ):
                labels[name][index] = label or "baseline"
                taken.add(index)
    return _with_named_visits(series, labels, options.visit_unit)


def _is_first(label: str, header: Sequence[str], name: str) -> bool:
    """Recognise x beside x.1 and x.2, which is how R and pandas number a repeated name."""
    return not label and f"{fold(name)}.1" in map(fold, header)


def _with_named_visits(
    series: dict[str, Series], labels: dict[str, dict[int, str]], unit: str | None
) -> tuple[dict[str, Series], str | None]:
    """Add the named visits, unless their times cannot be set beside the numbered ones."""
    distinct = sorted({label for found in labels.values() for label in found.values()})
    if not distinct or (read := visit_names.as_times(distinct, unit)) is None:
        return series, None
    time_of = dict(zip(distinct, map(number_name, read[0]), strict=True))
    numbers = {spelling_key(time) for found in series.values() for time in found.values()}
    if any(read[0]) and numbers - {"0"}:
        return series, None  # Nothing says that x_2 and x_3m count in one unit.
    if not all(number.isdecimal() and int(number) < 1000 for number in numbers):
        return series, None  # A baseline is not the time 0 among years or dates.
    joined = {
        name: found | {index: time_of[label] for index, label in labels[name].items()}
        for name, found in series.items()
    }
    is_clear = all(len(set(map(spelling_key, x.values()))) == len(x) for x in joined.values())
    return (joined, read[1]) if is_clear else (series, None)


def remark_on(
    header: Sequence[str], series: dict[str, Series], options: Options, remarks: Remarks
) -> None:
    """Say which times were read from words, and name each column that shares a stem and was left out."""
    used = {index for found in series.values() for index in found}
    single = {fold(name) for name in options.names if not series.get(name)}
    settled = {fold(label) for label in options.visits}
    for name, found in series.items():
        beside = _sharing_the_stem(header, name)
        left = [header[i] for i in beside if i not in used and fold(header[i]) not in single]
        if left:
            remarks.warn(
                f"These columns share the name {name!r} and were left out: {listed(left, len(left))}. "
                f"If they hold it at other visits, give each a time in {option('visits')}. Otherwise "
                "rename them."
            )
        worded = [index for index in found if found[index] != numbered(header, name).get(index)]
        if worded:
            spelt = ", ".join(f"{header[index]!r} at {found[index]}" for index in worded)
            is_guess = any(not beside[i] and fold(header[i]) not in settled for i in worded)
            say = remarks.warn if is_guess else remarks.note
            say(f"These columns were given times: {spelt}. {option('visits')} sets others.")
