"""Load cells that have types, and spell their values as a text file would.

They come from a data frame, a Parquet file or a workbook: xlsx through openpyxl, and xls, xlsb and ods
through calamine.
"""

import contextlib
import dataclasses
import datetime
import importlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from chmm_jax.errors import InputError, counted, listed, option
from chmm_jax.tables import limits
from chmm_jax.tables.columns import Column, fold, tidied, tidy
from chmm_jax.tables.context import Context
from chmm_jax.tables.headers import SEARCHED_ROWS, Table, find_header, wanted
from chmm_jax.tables.options import Options

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Rows = Callable[[str], Iterable[Sequence[object]]]
"""From the title of a sheet to the values of its rows."""

_DAY = datetime.timedelta(days=1)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def _column(cells: pd.Series, name: str, rows: np.ndarray, decimal: str | None) -> Column:
    """Spell the distinct values of a column of any type."""
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {name!r} holds lists or other compound values. Give each cell one value."
        ) from None
    text = _spell_all(pd.Index(values), decimal or ".").cast(pa.large_string())
    if (codes < 0).any():
        codes = np.where(codes < 0, len(text), codes)
        text = pa.concat_arrays([text, pa.array([""], text.type)])
    column = Column((name,), tidied(text), codes.astype(np.int32), rows, decimal)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return _with_its_order(column, cells.dtype)
    return dataclasses.replace(column, unit="day") if cells.dtype.kind == "m" else column


def _with_its_order(column: Column, kind: pd.CategoricalDtype) -> Column:
    """Declare the order of a factor's categories. Sorted ones declare nothing, unless it is ordered."""
    if len(kind.categories) > limits.MAX_CATEGORIES:
        return column
    order = tuple(tidy(spell(value)) for value in kind.categories)
    is_sorted = list(order) in (sorted(order), sorted(order, key=str.casefold))
    if not kind.ordered and (is_sorted or kind.categories.is_monotonic_increasing):
        return column
    return dataclasses.replace(column, order=order, is_ordered=bool(kind.ordered))


def _spell_all(values: pd.Index, decimal: str) -> pa.Array:
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return pa.array(values)
    if values.dtype.kind in "iu":
        return pa.array(values.to_numpy())
    if values.dtype.kind == "f":
        numbers = values.to_numpy()
        if np.all((np.abs(numbers) < 2**63) & (numbers == np.floor(numbers))):
            return pa.array(numbers.astype(np.int64))
        return pc.replace_substring(pa.array(numbers).cast(pa.string()), ".", decimal)
    return pa.array([spell(value, decimal) for value in values.tolist()], pa.large_string())


def spell(value: object, decimal: str = ".") -> str:
    """Spell one cell. A duration becomes a number of days."""
    if isinstance(value, datetime.timedelta):
        value = value / _DAY
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def load(
    names: Iterable[object], cells: Callable[[int], pd.Series], rows: np.ndarray, options: Options
) -> Table:
    """Factorise the wanted columns; `cells` gives the column at a position."""
    header = list(map(tidy, names))
    positions = wanted(header, options)
    return Table(
        header, {i: _column(cells(i), header[i], rows, options.decimal) for i in positions}
    )


def read_frame(frame: pd.DataFrame, options: Options) -> Table:
    """Read a pandas frame. Named levels of its index count as columns."""
    limits.check_rows(len(frame))
    plain = frame.index.nlevels == 1 and frame.index.is_unique
    rows = frame.index.to_numpy() if plain else np.arange(len(frame))
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    return load(frame.columns, lambda index: frame.iloc[:, index], rows, options)


def read_arrow(source: object, options: Options) -> Table:
    """Read a frame of any library that offers Arrow's stream interface, such as polars."""
    table = pa.table(source)
    limits.check_rows(len(table))

    def cells(index: int) -> pd.Series:
        column = table.column(index)
        if pa.types.is_dictionary(column.type) and not column.type.ordered:
            # Such a dictionary is in order of appearance, which declares nothing.
            return pd.Series(column.to_pylist(), dtype=object)
        return _as_series(column)

    return load(table.column_names, cells, np.arange(len(table)), options)


def _as_series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(kind := column.type):
        values = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        chunks = [
            pa.DictionaryArray.from_arrays(
                chunk.indices.cast(pa.int32()),
                pa.array(chunk.dictionary.to_pylist(), values),
                ordered=kind.ordered,
            )
            for chunk in column.chunks
        ]
        column = pa.chunked_array(chunks, pa.dictionary(pa.int32(), values, kind.ordered))
    return column.to_pandas(integer_object_nulls=True, date_as_object=False)


def read_parquet(file: BinaryIO, name: str, options: Options) -> Table:
    """Read only the wanted columns of a Parquet file."""
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        limits.check_rows(parquet.metadata.num_rows)
        names = parquet.schema_arrow.names

        def cells(index: int) -> pd.Series:
            return _as_series(parquet.read([names[index]], use_threads=False).column(0))

        rows = np.arange(parquet.metadata.num_rows, dtype=np.int32) + 1
        return load(names, cells, rows, options)
    except pa.ArrowException as error:
        raise InputError(
            f"{name} is not a whole Parquet file ({error}). Export or copy it again."
        ) from None


def library(module: str, name: str, kind: str) -> ModuleType:
    """Import the library that reads the file `name`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, and reading it needs the extra 'formats'. Install it from the "
            "checkout with pip install '.[formats]', or save the table as CSV, xlsx or Parquet."
        ) from None


@contextlib.contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Turn a library's failure into an `InputError`. They share no error type for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is not a readable {kind} ({error}). If it has a password, remove that. "
            "Otherwise save it again, or as CSV."
        ) from None


def read_xlsx(file: BinaryIO, name: str, context: Context) -> Table:
    """Read the values that were last saved."""
    import openpyxl  # slow to import, and most tables are not workbooks

    with refusing_damage(name, "xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it cannot keep
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)

        def rows(title: str) -> Iterable[Sequence[object]]:
            return _whole(book[title]).iter_rows(values_only=True)

        titles = [sheet.title for sheet in book.worksheets]
        title, table = _read_sheet(titles, rows, name, context)
        if _has_formulas(file):
            formulas = openpyxl.load_workbook(file, read_only=True)[title]
            _refuse_unsaved(_whole(book[title]), _whole(formulas), table)
    return table


def read_other(file: BinaryIO, name: str, kind: str, context: Context) -> Table:
    """Read an xls, xlsb or ods workbook. `kind` describes it in messages."""
    calamine = library("python_calamine", name, f"an {kind}")
    with refusing_damage(name, kind):
        book = calamine.CalamineWorkbook.from_filelike(file)

        def rows(title: str) -> Iterable[Sequence[object]]:
            return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

        return _read_sheet(book.sheet_names, rows, name, context)[1]


def _whole(sheet: "ReadOnlyWorksheet") -> "ReadOnlyWorksheet":
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return sheet


def _has_formulas(file: BinaryIO) -> bool:
    with zipfile.ZipFile(file) as archive:
        sheets = [name for name in archive.namelist() if "worksheets/" in name]
        return any(_FORMULA.search(archive.read(name)) for name in sheets)


def _refuse_unsaved(
    values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", table: Table
) -> None:
    """Refuse formulas that have no saved value. One whose value is empty text has the type of text."""
    first = min(column.rows.min(initial=2**31) for column in table.columns.values())
    unsaved = [
        formula.coordinate
        for saved, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for index, (value, formula) in enumerate(zip(saved, written, strict=True))
        if index in table.columns
        and formula.data_type == "f"
        and formula.row >= first
        and value.value is None
        and value.data_type not in ("s", "str")
    ]
    if unsaved:
        raise InputError(
            f"No value was saved with {counted(len(unsaved), 'formula')}, in "
            f"{listed(unsaved)}. Open the workbook in a spreadsheet program, and save it again."
        )


def _read_sheet(titles: list[str], rows: Rows, name: str, context: Context) -> tuple[str, Table]:
    title, position = _choose_sheet(titles, rows, context)
    head, *body = list(itertools.islice(rows(title), position, None)) or [()]
    if not any(head):
        raise InputError(f"Sheet {title!r} of {name} is empty. Pass {option('sheet')}.")

    def cells(index: int) -> pd.Series:
        return pd.Series([row[index] if index < len(row) else None for row in body], dtype=object)

    return title, load(
        map(spell, head), cells, np.arange(len(body)) + position + 2, context.options
    )


def choose_titles(titles: list[str], options: Options) -> list[str]:
    """Return the title that the option `sheet` names or numbers, or else all of them."""
    if options.sheet is None:
        return titles
    key = fold(options.sheet)
    named = [title for title in titles if fold(title) == key]
    if chosen := named or [title for number, title in enumerate(titles, 1) if str(number) == key]:
        return chosen
    raise InputError(
        f"The file has no sheet {options.sheet!r}. Pass {option('sheet')} with one of "
        f"{listed(titles)}."
    )


def _choose_sheet(titles: list[str], rows: Rows, context: Context) -> tuple[str, int]:
    """Return the sheet that has the columns, and the position of its header."""
    options = context.options
    found = []
    for title in choose_titles(titles, options):
        top = itertools.islice(rows(title), SEARCHED_ROWS)
        found.append((*find_header([list(map(spell, row)) for row in top], options), title))
    complete = [title for merit, _, title in found if merit[0] == len(options.names) and any(merit)]
    if len(complete) > 1:
        problem = "all have these columns" if options.names else "could each hold the table"
        raise InputError(
            f"The sheets {listed(complete)} {problem}. Choose one with {option('sheet')}."
        )
    _, position, title = max(found, key=lambda entry: entry[0])
    if len(titles) > 1:
        context.note(f"The table is on the sheet {title!r}.")
    if position:
        context.note(f"The header is in row {position + 1}, and the rows above it were skipped.")
    return title, position
