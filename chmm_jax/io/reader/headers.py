"""Find the header of a table, and in it the columns that the options name."""

import dataclasses
import re
from collections.abc import Iterable, Sequence

from chmm_jax.errors import InputError, suggestion
from chmm_jax.io.reader.columns import Column, fold, tidy
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.wording import listed, option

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


def find_series(header: Sequence[str], name: str) -> dict[int, str]:
    """Return the position and the time of each column such as name_15, name.15 or name15."""
    for joint in ("[_. ]", ""):
        pattern = re.compile(rf"{re.escape(fold(name))}{joint}(-?\d[\d.,/-]*)")
        found = (pattern.fullmatch(cell.casefold()) for cell in header)
        if series := {index: match[1] for index, match in enumerate(found) if match}:
            return series
    return {}


def count_names(cells: Sequence[str], options: Options) -> int:
    """Return how many of the names in the options a row would supply as the header."""
    header = [tidy(cell) for cell in cells]
    return sum(
        bool(find_column(header, name) or find_series(header, name)) for name in options.names
    )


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


def locate_series(header: Sequence[str], name: str) -> dict[int, str]:
    """Return the columns of a channel in a wide table."""
    if series := find_series(header, name):
        return series
    if find_column(header, name):
        raise InputError(
            f"The table has a column {name!r}, and none such as {name + '_1'!r} for each time. If "
            f"it has a row for each visit, pass {option('id')} and {option('time')}."
        )
    stems = {re.sub(r"[_. ]?\d+$", "", cell) for cell in header}
    raise InputError(
        f"The table has no columns such as {name + '_1'!r}.{suggestion(name, stems)} "
        f"{_offer(header, 'channels')}"
    )


def _offer(header: Sequence[str], role: str) -> str:
    names = [cell for cell in header if cell]
    split = f", or pass {option('separator')} if they were not split" if len(names) == 1 else ""
    return f"Its columns are {listed(names, 30)}. Correct {option(role)}{split}."


def wanted(header: Sequence[str], options: Options) -> Iterable[int]:
    """Return the positions of the columns to load, and refuse a name that is not there."""
    positions = {locate(header, name, role) for role, name in options.keys.items()}
    wide = options.layout == "wide"
    for name in options.channels:
        positions.update(
            locate_series(header, name) if wide else [locate(header, name, "channels")]
        )
    for name in options.covariates:
        series = covariate_series(header, name) if wide else {}
        positions.update(series or [locate(header, name, "covariates")])
    # Where individuals are numbered by row, only the whole row shows whether it is one.
    return sorted(positions) if options.id else range(len(header))


def covariate_series(header: Sequence[str], name: str) -> dict[int, str]:
    """Return the columns of a covariate in a wide table, or none if it is a plain column."""
    return {} if find_column(header, name) else find_series(header, name)
