"""Load typed columns, from a data frame or a Parquet file, and spell their values as a text file would."""

import dataclasses
import datetime
from collections.abc import Callable, Iterable
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from chmm_jax.errors import InputError
from chmm_jax.tables import limits
from chmm_jax.tables.columns import Column, tidied, tidy
from chmm_jax.tables.headers import Table, wanted
from chmm_jax.tables.options import Options

_DAY = datetime.timedelta(days=1)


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
