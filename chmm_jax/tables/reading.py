"""Open a data frame or a file, which is known by its content, and read it into a panel."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, BinaryIO, NotRequired, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, listed, option, suggestion
from chmm_jax.options import takes_options
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import frames, grid, limits, statistical
from chmm_jax.tables.amounts import suggested_family, with_decimal_mark
from chmm_jax.tables.assembling import assemble
from chmm_jax.tables.columns import among
from chmm_jax.tables.context import Context, for_opening, resolve
from chmm_jax.tables.delimited import read_delimited, to_utf8
from chmm_jax.tables.headers import Table, id_columns, locate
from chmm_jax.tables.layouts import read_visits
from chmm_jax.tables.options import Options

_LEAST_EXPLAINED, _MOST_VALUES = 0.9, 200
_CENTRE = re.compile(r"(?i).*(?:cent(?:re|er)|hospital|clinic|study|siteid|cohort|farm|country).*")
_TEST = re.compile(r"(?i).*(?:test|param|assay|specimen|spec$|loc$|body|organ|analyte|variable).*")
_EXAMPLES = 4
TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_COMPRESSED: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_OLD_WORKBOOK, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MOST_LAYERS = 3


@takes_options(Options)
def read_panel(
    source: TableSource,
    *,
    like: Panel | None = None,
    **options: object,
) -> Panel:
    """Read a table, code its results, and put its visits on a regular time grid or keep their times.

    Nothing is guessed. `Panel.notes` says what was done, and a table that is ambiguous is refused.

    Args:
        source: a data frame of pandas or polars, or the path of a text table, a workbook, or a
            Parquet, Stata, SPSS, SAS or R file. It may be compressed.
        like: an earlier panel, whose options are the defaults and whose grid and coding are kept.
        {options}

    Raises:
        InputError: if the table is ambiguous, past a limit, or does not fit the options.

    Example:
        >>> import pandas as pd, chmm_jax as cj
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "week": [0, 2, 0], "swab": ["no", "yes", "yes"]})
        >>> panel = cj.read_panel(table, id="id", time="week", channels=["swab"], step=2)
        >>> panel.levels, panel.observations[..., 0].tolist()
        ((('no', 'yes'),), [[0, 1], [1, -1]])
    """
    resolved = resolve(options, like)
    try:
        return _read(source, Context(resolved, like))
    except grid.Conflict as conflict:
        advice = _advice_on_repeats(source, resolved)
        raise InputError(f"{conflict.finding} {advice}" if advice else str(conflict)) from None


def _read(source: TableSource, context: Context) -> Panel:
    options = context.options
    table = with_decimal_mark(read_table(source, context), context)
    visits = read_visits(table, context)
    del table  # Its columns can be large.
    context.options = grid.with_step_in_table_units(options, visits)
    panel, has_repeats = assemble(visits, context)
    may_be_others = has_repeats and options.conflicts == "error"
    if may_be_others and (advice := _advice_on_repeats(source, options)):
        raise InputError(
            f"Some individuals have two rows with results at one time. {advice} If such rows only repeat "
            f"each other, pass {option('conflicts')} with 'first'."
        )
    if isinstance(source, str | os.PathLike):
        panel.source["file"] = os.path.abspath(os.path.expanduser(source))
    return panel


def _advice_on_repeats(source: TableSource, options: Options) -> str | None:
    """If a column tells apart the rows that share an individual and a time, say how to use it."""
    table = read_table(source, Context(dataclasses.replace(options, loads_every_column=True)))
    keys = id_columns(table.header, options)
    keys += [locate(table.header, n, role) for role, n in options.keys.items() if role != "id"]
    if not keys or (name := _separating_column(table, keys, options)) is None:
        return None
    as_id = (
        f"If the same id means different individuals in each, pass {option('id')} with "
        f"'{name},{options.id}'."
    )
    as_test = f"If it names the test or the body site, pass {option('test')} with {name!r}."
    if options.layout != "long" or _CENTRE.fullmatch(name):
        remedies = [as_id]
    else:
        remedies = [as_test] if _TEST.fullmatch(name) else [as_id, as_test]
    return " ".join([f"The column {name!r} tells such rows apart.", *remedies])


def _separating_column(table: Table, keys: list[int], options: Options) -> str | None:
    """Return the column of fewest values with which nearly all repeated rows become distinct."""
    frame = pd.DataFrame({index: column.codes for index, column in table.columns.items()})
    placed = ~np.any([table.columns[index].absent() for index in keys], axis=0)
    repeated = frame[placed & frame.duplicated(keys, keep=False)]
    read = {name.casefold() for name in options.channels}
    candidates = []
    for index, name in enumerate(table.header):
        if index in keys or not name or any(name.casefold().startswith(stem) for stem in read):
            continue
        count = repeated[index].nunique()
        left = repeated.duplicated([*keys, index]).sum()
        explains = left <= (1 - _LEAST_EXPLAINED) * repeated.duplicated(keys).sum()
        # A row number or a comment tells all rows apart, and never repeats a value.
        repeats = frame[index].nunique() <= min(_MOST_VALUES, max(len(frame) // 2, 2))
        if len(repeated) and explains and repeats:
            is_telling = _CENTRE.fullmatch(name) or _TEST.fullmatch(name)
            candidates.append((not is_telling, count, index))
    return table.header[min(candidates)[2]] if candidates else None


class ColumnFacts(TypedDict):
    """A column's name, its number of distinct values, the commonest of those, and any likely family."""

    name: str
    distinct: int
    examples: list[str]
    family: NotRequired[str]


def describe_columns(source: TableSource, keywords: Mapping[str, object]) -> list[ColumnFacts]:
    """Take a first look at a table whose columns have not been named yet."""
    options = dataclasses.replace(for_opening(keywords), fill_short_rows=True)
    table = read_table(source, Context(options))
    described: list[ColumnFacts] = []
    for index, column in table.columns.items():
        counts = np.where(among(column.text, [""]), 0, column.counts)
        distinct = int(np.count_nonzero(counts))
        commonest = np.argsort(-counts, kind="stable")[: min(distinct, _EXAMPLES)]
        examples = column.text.take(commonest).to_pylist()
        described.append({"name": table.header[index], "distinct": distinct, "examples": examples})
        with contextlib.suppress(InputError):  # Its decimal mark may be unclear.
            if distinct > limits.MAX_FRACTIONAL_LEVELS and (family := suggested_family(column)):
                described[-1]["family"] = family
    return described


def is_frame(source: object) -> bool:
    """Say whether `source` is a data frame, of pandas or of another library."""
    return isinstance(source, pd.DataFrame) or hasattr(source, "__arrow_c_stream__")


def read_table(source: TableSource, context: Context) -> Table:
    """Load the columns that the options name."""
    if isinstance(source, pd.DataFrame):
        return frames.read_frame(source, context.options)
    if is_frame(source):
        return frames.read_arrow(source, context.options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"source is a {type(source).__name__}. Pass the path of a file, or a data frame of "
            "pandas or polars."
        )
    path = Path(os.path.expanduser(source))
    try:
        limits.check_file(path.name, path.stat().st_size)
        with path.open("rb") as file:
            whole = file if file.seekable() else io.BytesIO(file.read())
            return _read_file(whole, path, context)
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"There is no file {path}.{near} Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror or error}). Pass the path of a readable table."
        ) from None


def _read_file(file: BinaryIO, path: Path, context: Context, layers: int = 0) -> Table:
    """`layers` counts the archives that have been unpacked to reach this file."""
    name, start = path.name, file.read(32)
    file.seek(0)
    if layers > _MOST_LAYERS:
        raise InputError(f"{name} holds archives within archives. Unpack it, and pass the table.")
    for mark, unpack in _COMPRESSED.items():
        if re.match(mark, start):
            with frames.refusing_damage(name, "compressed file"), unpack(file) as content:
                inner = _in_memory(content, name)
            return _read_file(inner, path, context, layers + 1)
    if start.startswith(_ZIP):
        return _read_zip(file, path, context, layers)
    if start.startswith(_OLD_WORKBOOK):
        described = "old or password-protected Excel workbook"
        return frames.read_other(file, name, described, context)
    if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return frames.read_parquet(file, name, context.options)
    if kind := statistical.kind_of(start):
        return statistical.read_statistical(file, path, kind, context)
    data = to_utf8(file.read(), name, context)
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Pass a table with a header and rows of results.")
    return read_delimited(data, name, context)


def _in_memory(content: io.BufferedIOBase | IO[bytes], name: str) -> io.BytesIO:
    """Unpack a piece at a time, so that a file past the limit is refused before it fills the memory."""
    result = io.BytesIO()
    while piece := content.read(2**24):
        result.write(piece)
        limits.check_file(f"{name}, unpacked,", result.tell())
    result.seek(0)
    return result


def _read_zip(file: BinaryIO, path: Path, context: Context, layers: int) -> Table:
    """Read a workbook, which is a zip archive too, or a table inside a plain archive."""
    with frames.refusing_damage(path.name, "xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if {"[Content_Types].xml", "content.xml"} & set(names):
        limits.check_workbook(path.name, sum(item.file_size for item in archive.infolist()))
        file.seek(0)
        if {"content.xml", "xl/workbook.bin"} & set(names):
            return frames.read_other(file, path.name, "ods or xlsb workbook", context)
        return frames.read_xlsx(file, path.name, context)
    members = [name for name in names if not re.search(r"/$|(?:^|/)(?:\.|__MACOSX)", name)]
    if len(members) > 1:
        members = frames.choose_titles(members, context.options)
    if len(members) != 1:
        raise InputError(
            f"{path.name} holds {listed(members) or 'no file'}. Unpack it and pass the table, or "
            f"name that in {option('sheet')}."
        )
    with frames.refusing_damage(path.name, "zip archive"), archive.open(members[0]) as content:
        inner = _in_memory(content, path.name)
    return _read_file(inner, path, context, layers + 1)
