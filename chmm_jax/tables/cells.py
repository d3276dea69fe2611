"""Factorise typed cells, and spell their distinct values as a text file would."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.errors import InputError
from chmm_jax.tables.columns import tidied, tidy
from chmm_jax.tables.limits import MAX_CATEGORIES

_DAY = datetime.timedelta(days=1)


def from_arrow(cells: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct values of a column of text, and the code of each cell."""
    encoded = pc.dictionary_encode(cells.cast(pa.large_string()).combine_chunks())
    return tidied(encoded.dictionary), encoded.indices.to_numpy()


def from_series(cells: pd.Series, name: str, decimal: str | None) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct values of a column of any type as text, and the code of each cell."""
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
    return tidied(text), codes.astype(np.int32)


def declared_order(cells: pd.Series) -> tuple[tuple[str, ...], bool]:
    """Return a factor's categories, and whether it is ordered. Sorted ones declare nothing else."""
    kind = cells.dtype
    if not isinstance(kind, pd.CategoricalDtype) or len(kind.categories) > MAX_CATEGORIES:
        return (), False
    order = tuple(tidy(spell(value)) for value in kind.categories)
    is_sorted = list(order) in (sorted(order), sorted(order, key=str.casefold))
    is_default = is_sorted or kind.categories.is_monotonic_increasing
    return (order if kind.ordered or not is_default else ()), bool(kind.ordered)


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


def spell(value: Any, decimal: str = ".") -> str:
    """Spell one cell. A duration becomes a number of days."""
    if isinstance(value, datetime.timedelta):
        value = value / _DAY
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
