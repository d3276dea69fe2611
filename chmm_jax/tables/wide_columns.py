"""Find the columns that hold a variable of a wide table, one for each time."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables import visit_names
from chmm_jax.tables.columns import MISSING, Column, among, fold, folded, matches
from chmm_jax.tables.numbers import any_number, number_name, spelling_key
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import option

_FEW_WORDS = 5
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")  # as in painFinal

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


def sharing_the_stem(header: Sequence[str], name: str) -> dict[int, str]:
    """Return what stands beside the name, in each column that begins or ends with it."""
    stem = re.escape(fold(name))
    pattern = re.compile(rf"{stem}((?![^\W\d_]).*)|(.*[\W_\d]){stem}")
    found = (
        pattern.fullmatch(cell.casefold()) or pattern.fullmatch(_HUMP.sub("_", cell, 1).casefold())
        for cell in header
    )
    return {
        index: (match[1] or match[2] or "").strip("_.:-()[] ")
        for index, match in enumerate(found)
        if match
    }


def find_series(header: Sequence[str], name: str) -> bool:
    """Say whether any column holds `name` at a numbered or a named visit."""
    if fold(name) not in "\n".join(header).casefold():
        return False
    beside = sharing_the_stem(header, name).values()
    return bool(numbered(header, name)) or any(map(visit_names.parse, beside))


def series_of(header: Sequence[str], options: Options) -> tuple[dict[str, Series], str | None]:
    """Return the columns of each variable, and the unit of any named visits.

    A covariate in one plain column has none.
    """
    ignored = set(map(fold, options.ignore_columns))
    plain = {name for name in options.covariates if fold(name) in map(fold, header)}
    header = ["" if fold(cell) in ignored else cell for cell in header]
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
        for index, label in sharing_the_stem(header, name).items():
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


def left_out(header: Sequence[str], series: dict[str, Series], options: Options) -> dict[int, str]:
    """Return the columns that got no time but may hold a variable at some visit, each with that variable."""
    used = {index for found in series.values() for index in found}
    plain = [name for name in options.names if not series.get(name)]
    named = set(map(fold, (*plain, *options.id_parts, *options.ignore_columns)))
    columns = {}
    for name, found in series.items():
        for index, label in sharing_the_stem(header, name).items():
            if index in used or fold(header[index]) in named:
                continue
            if not found:  # Beside a plain covariate, age_2 is doubtful and age_group is not.
                is_doubtful = label.isdecimal() or bool(visit_names.parse(label))
            else:
                is_doubtful = not _is_another_series(header, header[index], found)
            if is_doubtful:
                columns[index] = name
    return columns


def _is_another_series(header: Sequence[str], column: str, found: Series) -> bool:
    """Recognise pain_night_1 to pain_night_3 as a variable of its own beside pain_1 to pain_3."""
    own = numbered(header, re.sub(r"[_. ]?\d+$", "", column))
    is_numbered = column[-1].isdecimal() and not own.keys() & found.keys()
    return is_numbered and len(own) > 2 and set(own.values()) == set(found.values())


def _look_alike(column: Column, others: Sequence[Column]) -> bool:
    """Say whether most cells of a column hold values that the others show, or numbers of their size."""
    counts = np.where(among(folded(column.text), MISSING), 0, column.counts())
    is_alike = among(folded(column.text), [x for c in others for x in folded(c.text).to_pylist()])
    known = np.concatenate([any_number(other.text) for other in others])
    if len(known := known[~np.isnan(known)]):
        reach = 2 * max(np.abs(known).max(), 1)
        numbers = any_number(column.text)
        is_alike |= (known.min() - reach <= numbers) & (numbers <= known.max() + reach)
    else:  # A visit may well show words that no other visit does.
        is_alike |= matches(column.text, r"\pL[\pL -]*") & (len(column.text) <= _FEW_WORDS)
    return bool(counts.any() and 2 * counts[is_alike].sum() >= counts.sum())


def check_series(
    header: Sequence[str],
    columns: Mapping[int, Column],
    series: dict[str, Series],
    options: Options,
    remarks: Remarks,
) -> None:
    """Refuse a column that may hold a visit but has no time, and say which times came from words."""
    for index, name in left_out(header, series, options).items():
        own = series[name] or [i for i, cell in enumerate(header) if fold(cell) == fold(name)]
        if _look_alike(column := columns[index], [columns[i] for i in own if i in columns]):
            which = header[index] if series[name] else name
            raise InputError(
                f"The column {header[index]!r} has the name of {name!r} and values like its own, as in "
                f"{column.cite(int(np.argmin(column.absent())))}, but it fits no scale of time with the "
                f"others. If it holds {name!r} at a visit, give {which!r} a time in {option('visits')}. If "
                f"not, name it in {option('ignore_columns')}."
            )
        remarks.note(
            f"The column {header[index]!r} holds other values than {name!r}, and was not read."
        )
    for name, found in series.items():
        plain = numbered(header, name)
        if worded := [index for index in found if found[index] != plain.get(index)]:
            spelt = ", ".join(f"{header[index]!r} at {found[index]}" for index in worded)
            remarks.note(
                f"These columns were given times: {spelt}. {option('visits')} sets others."
            )
