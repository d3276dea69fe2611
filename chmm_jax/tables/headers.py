"""Find the header of a table, and in it the columns that the options name."""

import dataclasses
import re
from collections.abc import Iterable, Sequence

from chmm_jax.errors import InputError, suggestion
from chmm_jax.tables.columns import Column, fold, tidy
from chmm_jax.tables.options import Options
from chmm_jax.tables.wide_columns import find_series, left_out, series_of
from chmm_jax.tables.wording import listed, option

SEARCHED_ROWS = 200


@dataclasses.dataclass(frozen=True)
class Table:
    """A header, and those of its columns that were loaded, by position."""

    header: list[str]
    columns: dict[int, Column]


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


def count_names(cells: Sequence[str], options: Options) -> int:
    """Return how many of the names in the options a row would supply as the header."""
    header = [tidy(cell) for cell in cells]

    def is_there(name: str) -> bool:
        if name == options.id and all(find_column(header, part) for part in options.id_parts):
            return True
        return bool(find_column(header, name)) or find_series(header, name)

    return sum(map(is_there, options.names))


def find_header(rows: Sequence[Sequence[str]], options: Options) -> tuple[tuple[int, int], int]:
    """Return the merit and the position of the first row that has most of the names.

    The merit is the number of names. If no row has any, the fullest row is the one to quote.
    """
    best, position = (0, 0), 0
    for index, cells in enumerate(rows):
        names = count_names(cells, options)
        merit = (names, 0 if names else sum(bool(cell.strip()) for cell in cells))
        if merit > best:
            best, position = merit, index
        if options.names and names == len(options.names):
            break
    return best, position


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


def locate_ends(header: Sequence[str], options: Options) -> dict[str, int]:
    """Return the positions of the columns on entry and on the end of follow-up. New data may lack the end."""
    names = options.ends
    of_the_end = names.keys() - {"entry_time"}
    if options.may_lack_ends and not any(find_column(header, names[role]) for role in of_the_end):
        names = {role: name for role, name in names.items() if role not in of_the_end}
    return {role: locate(header, name, role) for role, name in names.items()}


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
    positions.update(locate_ends(header, options).values())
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
    return (
        sorted(positions) if options.id and not options.loads_every_column else range(len(header))
    )
