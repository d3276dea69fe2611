"""Find the header of a table, and in it the columns that the options name.

In a wide table, a variable has a series of columns: one for each time.
"""

import dataclasses
import re
from collections.abc import Iterable, Sequence

import numpy as np

from chmm_jax.errors import InputError, listed, option, suggestion
from chmm_jax.tables import visit_names
from chmm_jax.tables.columns import (
    MISSING,
    Column,
    any_number,
    fold,
    folded,
    matches,
    number_name,
    spelling_key,
    tidy,
)
from chmm_jax.tables.context import Context
from chmm_jax.tables.options import Options

SEARCHED_ROWS = 200
_FEW_WORDS = 5
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")  # as in painFinal

Series = dict[int, str]
"""For the position of each column, its time as a number or a date in text."""


@dataclasses.dataclass(frozen=True)
class Table:
    """A header, and those of its columns that were loaded, by position."""

    header: list[str]
    columns: dict[int, Column]

    @property
    def rows(self) -> np.ndarray:
        """The number by which the user finds each row."""
        return next(iter(self.columns.values())).rows

    def column(self, name: str, role: str) -> Column:
        """Return the column that the option `role` names."""
        return self.columns[locate(self.header, name, role)]

    def ends(self, options: Options) -> dict[str, Column]:
        """Return the columns on entry and on the end of follow-up, by the option that names each."""
        return {role: self.column(name, role) for role, name in _ends(self.header, options).items()}

    def take(self, keep: np.ndarray) -> "Table":
        """Keep some rows."""
        return Table(self.header, {index: x.take(keep) for index, x in self.columns.items()})


def find_column(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of the columns with this name, in this letter case if there are any."""
    key = fold(name)
    near = [index for index, cell in enumerate(header) if cell.casefold() == key]
    return [index for index in near if header[index] == tidy(name)] or near


def id_columns(header: Sequence[str], options: Options) -> list[int]:
    """Return the position of the id's column, or of each column in a list such as "site,id"."""
    parts = [options.id] if options.id and find_column(header, options.id) else options.id_parts
    return [locate(header, part, "id") for part in parts]


def is_checkbox(name: str) -> bool:
    """Say whether a column is named as REDCap names one choice of a checkbox."""
    return bool(re.fullmatch(r".+___\w+|.+\(choice=.*\)", name))


def form_status(header: Sequence[str], index: int) -> int | None:
    """Return the position of the column that says whether the form of a REDCap field is complete.

    Only a checkbox has one, since only there does a form that nobody filled in look like a result.
    """
    if not is_checkbox(header[index]):
        return None
    later = range(index + 1, len(header))
    return next((i for i in later if re.fullmatch(r".+_complete|Complete\?", header[i])), None)


def find_header(rows: Sequence[Sequence[str]], options: Options) -> tuple[tuple[int, int], int]:
    """Return the merit and the position of the first row that has most of the names.

    The merit is the number of names. If no row has any, the fullest row is the one to quote.
    """
    best, position = (0, 0), 0
    for index, cells in enumerate(rows):
        header = list(map(tidy, cells))
        names = sum(_has_name(header, name, options) for name in options.names)
        merit = (names, 0 if names else sum(bool(cell.strip()) for cell in cells))
        if merit > best:
            best, position = merit, index
        if options.names and names == len(options.names):
            break
    return best, position


def _has_name(header: Sequence[str], name: str, options: Options) -> bool:
    if name == options.id and all(find_column(header, part) for part in options.id_parts):
        return True
    return bool(find_column(header, name)) or find_series(header, name)


def locate(header: Sequence[str], name: str, role: str) -> int:
    """Return the position of the one column with this name, which the option `role` gave."""
    found = find_column(header, name)
    if len(found) > 1:
        raise InputError(
            f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename one."
        )
    if not found:
        wide = f" If the table has a row for each individual, leave out {option('time')}."
        raise InputError(
            f"The table has no column {name!r}.{suggestion(name, header)} {_offer(header, role)}"
            f"{wide if role == 'channels' and find_series(header, name) else ''}"
        )
    return found[0]


def _ends(header: Sequence[str], options: Options) -> dict[str, str]:
    """Return `options.ends`, less the end of follow-up if these are new data that lack it."""
    of_the_end = {role: name for role, name in options.ends.items() if role != "entry_time"}
    if options.may_lack_ends and not any(find_column(header, name) for name in of_the_end.values()):
        return {role: name for role, name in options.ends.items() if role not in of_the_end}
    return options.ends


def _refuse_series(header: Sequence[str], name: str) -> None:
    """Say why a wide table has no columns for a channel."""
    if find_series(header, name):
        raise InputError(
            f"The columns of {name!r} name their visits in ways that give no one scale of time. Give "
            f"each a time in {option('visits')}."
        )
    if find_column(header, name):
        raise InputError(
            f"The table has a column {name!r}, and none such as {name + '_1'!r} for each time. If "
            f"it has a row for each visit, pass {option('id')} and {option('time')}."
        )
    stems = {re.sub(r"[_. ]?\d+$", "", cell) for cell in header}
    raise InputError(
        f"The table has no columns such as {name + '_1'!r}.{suggestion(name, stems)} "
        f"{_offer(header, 'channels')} If the columns name their visits in words, give each a time in "
        f"{option('visits')}."
    )


def _offer(header: Sequence[str], role: str) -> str:
    names = [cell for cell in header if cell]
    split = f", or pass {option('separator')} if they were not split" if len(names) == 1 else ""
    quoting = " On the command line, put double quotes around a name that holds a comma."
    hint = quoting if len(names) > 1 and any("," in name for name in names) else ""
    if not all(name.isascii() for name in names):
        hint += f" If those names look garbled, pass the file's {option('encoding')}."
    return f"Its columns are {listed(names, 30)}. Correct {option(role)}{split}.{hint}"


def wanted(header: Sequence[str], options: Options) -> Iterable[int]:
    """Return the positions of the columns to load, and refuse a name that is not there."""
    positions = {locate(header, n, role) for role, n in options.keys.items() if role != "id"}
    positions.update(id_columns(header, options))
    positions.update(locate(header, name, role) for role, name in _ends(header, options).items())
    series = series_of(header, options)[0] if options.layout == "wide" else {}
    for name in options.channels:
        if options.layout == "wide":
            if not series[name]:
                _refuse_series(header, name)
            positions.update(series[name])
        else:
            positions.add(index := locate(header, name, "channels"))
            positions.update({form_status(header, index) or index})
    for name in options.covariates:
        positions.update(series.get(name) or [locate(header, name, "covariates")])
    positions.update(left_out(header, series, options))
    # Where individuals are numbered by row, only the whole row shows whether it is one.
    loads_all = options.loads_every_column or not options.id
    return range(len(header)) if loads_all else sorted(positions)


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
        # R and pandas number a repeated name as x, x.1 and x.2.
        is_repeated = f"{fold(name)}.1" in map(fold, header)
        for index, label in sharing_the_stem(header, name).items():
            time = given.get(fold(header[index]), given.get(spelling_key(label)))
            if time is not None and (index in series[name] or index not in taken):
                series[name][index] = time
                taken.add(index)
            elif index not in taken and (visit_names.parse(label) if label else is_repeated):
                labels[name][index] = label or "baseline"
                taken.add(index)
    return _with_named_visits(series, labels, options.visit_unit)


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
    counts = np.where(column.is_among(MISSING), 0, column.counts)
    is_alike = column.is_among([x for c in others for x in folded(c.text).to_pylist()])
    known = np.concatenate([any_number(other.text) for other in others])
    if len(known := known[~np.isnan(known)]):
        reach = 2 * max(np.abs(known).max(), 1)
        numbers = any_number(column.text)
        is_alike |= (known.min() - reach <= numbers) & (numbers <= known.max() + reach)
    else:  # A visit may well show words that no other visit does.
        is_alike |= matches(column.text, r"\pL[\pL -]*") & (len(column.text) <= _FEW_WORDS)
    return bool(counts.any() and 2 * counts[is_alike].sum() >= counts.sum())


def check_series(table: Table, series: dict[str, Series], context: Context) -> None:
    """Refuse a column that may hold a visit but has no time, and say which times came from words."""
    header, columns = table.header, table.columns
    for index, name in left_out(header, series, context.options).items():
        own = series[name] or [i for i, cell in enumerate(header) if fold(cell) == fold(name)]
        if _look_alike(column := columns[index], [columns[i] for i in own if i in columns]):
            which = header[index] if series[name] else name
            raise InputError(
                f"The column {header[index]!r} has the name of {name!r} and values like its own, as in "
                f"{column.cite(int(np.argmin(column.absent())))}, but it fits no scale of time with the "
                f"others. If it holds {name!r} at a visit, give {which!r} a time in {option('visits')}. If "
                f"not, name it in {option('ignore_columns')}."
            )
        context.note(
            f"The column {header[index]!r} holds other values than {name!r}, and was not read."
        )
    for name, found in series.items():
        plain = numbered(header, name)
        if worded := [index for index in found if found[index] != plain.get(index)]:
            spelt = ", ".join(f"{header[index]!r} at {found[index]}" for index in worded)
            context.note(
                f"These columns were given times: {spelt}. {option('visits')} sets others."
            )
