"""Open a data frame or a file, known by its content, and load the columns that are needed."""

import itertools
import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from chmm_jax.errors import InputError, suggestion
from chmm_jax.io import limits
from chmm_jax.io.reader.cells import from_series, spell
from chmm_jax.io.reader.columns import Column, fold, tidy
from chmm_jax.io.reader.decoding import to_utf8
from chmm_jax.io.reader.delimited import read_delimited
from chmm_jax.io.reader.headers import SEARCHED_ROWS, Table, find_header, wanted
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.wording import listed, option

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed, or an R data file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
}


def read_table(source: Any, options: Options, notes: list[str]) -> Table:
    """Load the columns that the options name."""
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"source is a {type(source).__name__}. Pass the path of a file or a pandas DataFrame."
        )
    path = Path(os.path.expanduser(source))
    try:
        return _read_file(path, options, notes)
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"There is no file {path}.{near} Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror or error}). Pass the path of a readable table."
        ) from None


def _read_file(path: Path, options: Options, notes: list[str]) -> Table:
    limits.check_file(path.name, path.stat().st_size)
    with path.open("rb") as file:
        start = file.peek(16)
        if start.startswith(b"PK\x03\x04"):
            return _read_workbook(file, path.name, options, notes)
        if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
            return _read_parquet(file, path.name, options)
        for mark, kind in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise InputError(f"{path.name} is {kind}. Save the table as CSV, xlsx or Parquet.")
        data = to_utf8(file.read(), path.name, options, notes)
    if not data or data.isspace():
        raise InputError(f"{path.name} is empty. Pass a table with a header and rows of results.")
    return read_delimited(data, path.name, options, notes)


def _load(
    header: list[str], cells: Callable[[int], pd.Series], rows: np.ndarray, options: Options
) -> Table:
    """Factorise the wanted columns; `cells` gives the column at a position."""
    columns = {}
    for index in wanted(header, options):
        text, codes = from_series(cells(index), header[index], options.decimal)
        columns[index] = Column((header[index],), text, codes, rows, options.decimal)
    return Table(header, columns)


def _read_frame(frame: pd.DataFrame, options: Options) -> Table:
    limits.check_rows(len(frame))
    plain = frame.index.nlevels == 1 and frame.index.is_unique
    rows = frame.index.to_numpy() if plain else np.arange(len(frame))
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = [tidy(name) for name in frame.columns]
    return _load(header, lambda index: frame.iloc[:, index], rows, options)


def _read_parquet(file: Any, name: str, options: Options) -> Table:
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        limits.check_rows(parquet.metadata.num_rows)
        names = parquet.schema_arrow.names

        def cells(index: int) -> pd.Series:
            column = parquet.read([names[index]], use_threads=False).column(0)
            return column.to_pandas(integer_object_nulls=True, date_as_object=False)

        rows = np.arange(parquet.metadata.num_rows, dtype=np.int32) + 1
        return _load(list(map(tidy, names)), cells, rows, options)
    except pa.ArrowException as error:
        raise InputError(
            f"{name} is not a whole Parquet file ({error}). Export or copy it again."
        ) from None


def _read_workbook(file: Any, name: str, options: Options, notes: list[str]) -> Table:
    import openpyxl  # slow to import, and most tables are not workbooks

    try:
        with zipfile.ZipFile(file) as archive:
            limits.check_workbook(name, sum(item.file_size for item in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it cannot keep
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet, position = _choose_sheet(book.worksheets, options, notes)
            head, *body = list(sheet.iter_rows(min_row=position + 1, values_only=True)) or [()]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if not any(head):
        raise InputError(f"Sheet {sheet.title!r} of {name} is empty. Pass {option('sheet')}.")

    def cells(index: int) -> pd.Series:
        return pd.Series([row[index] if index < len(row) else None for row in body], dtype=object)

    header = [tidy(spell(cell)) for cell in head]
    return _load(header, cells, np.arange(len(body)) + position + 2, options)


def _choose_sheet(sheets: list[Any], options: Options, notes: list[str]) -> tuple[Any, int]:
    """Return the sheet that has the columns, and the position of its header."""
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        key = fold(options.sheet)
        named = [sheet for sheet in sheets if fold(sheet.title) == key]
        sheets = named or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == key]
        if not sheets:
            raise InputError(
                f"The workbook has no sheet {options.sheet!r}. Pass {option('sheet')} with one of "
                f"{listed(titles)}."
            )
    found = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
        rows = itertools.islice(sheet.iter_rows(values_only=True), SEARCHED_ROWS)
        found.append((*find_header([list(map(spell, row)) for row in rows], options), sheet))
    complete = [sheet.title for merit, _, sheet in found if merit[0] == len(options.names)]
    if len(complete) > 1:
        problem = "all have these columns" if options.names else "could each hold the table"
        raise InputError(
            f"The sheets {listed(complete)} {problem}. Choose one with {option('sheet')}."
        )
    _, position, sheet = max(found, key=lambda entry: entry[0])
    if len(titles) > 1:
        notes.append(f"The table is on the sheet {sheet.title!r}.")
    if position:
        notes.append(f"The header is in row {position + 1}, and the rows above it were skipped.")
    return sheet, position
