"""Load typed columns: those of a data frame, or of a Parquet file."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from chmm_jax.errors import InputError
from chmm_jax.tables import limits
from chmm_jax.tables.cells import declared_order, from_series
from chmm_jax.tables.columns import Column, tidy
from chmm_jax.tables.headers import Table, wanted
from chmm_jax.tables.options import Options


def load(
    header: list[str], cells: Callable[[int], pd.Series], rows: np.ndarray, options: Options
) -> Table:
    """Factorise the wanted columns; `cells` gives the column at a position."""
    columns = {}
    for index in wanted(header, options):
        text, codes = from_series(series := cells(index), header[index], options.decimal)
        order, is_ordered = declared_order(series)
        unit = "day" if series.dtype.kind == "m" else None  # That is how a duration is spelt.
        columns[index] = Column(
            (header[index],),
            text,
            codes,
            rows,
            options.decimal,
            order=order,
            is_ordered=is_ordered,
            unit=unit,
        )
    return Table(header, columns)


def read_frame(frame: pd.DataFrame, options: Options) -> Table:
    """Read a pandas frame. Named levels of its index count as columns."""
    limits.check_rows(len(frame))
    plain = frame.index.nlevels == 1 and frame.index.is_unique
    rows = frame.index.to_numpy() if plain else np.arange(len(frame))
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = [tidy(name) for name in frame.columns]
    return load(header, lambda index: frame.iloc[:, index], rows, options)


def read_arrow(source: Any, options: Options) -> Table:
    """Read a frame of any library that offers Arrow's stream interface, such as polars."""
    table = pa.table(source)
    limits.check_rows(len(table))

    def cells(index: int) -> pd.Series:
        column = table.column(index)
        if pa.types.is_dictionary(column.type) and not column.type.ordered:
            # Such a dictionary is in order of appearance, which declares nothing.
            return pd.Series(column.to_pylist(), dtype=object)
        return _as_series(column)

    return load(list(map(tidy, table.column_names)), cells, np.arange(len(table)), options)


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


def read_parquet(file: Any, name: str, options: Options) -> Table:
    """Read only the wanted columns of a Parquet file."""
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        limits.check_rows(parquet.metadata.num_rows)
        names = parquet.schema_arrow.names

        def cells(index: int) -> pd.Series:
            return _as_series(parquet.read([names[index]], use_threads=False).column(0))

        rows = np.arange(parquet.metadata.num_rows, dtype=np.int32) + 1
        return load(list(map(tidy, names)), cells, rows, options)
    except pa.ArrowException as error:
        raise InputError(
            f"{name} is not a whole Parquet file ({error}). Export or copy it again."
        ) from None
