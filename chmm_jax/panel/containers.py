"""Takes arrays out of lists, masked arrays and the containers of pandas and xarray.

What a container knows comes with them: which entries are missing, whose each row is, and the order of
categories. The containers are recognised by their attributes, so that neither library is imported.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from chmm_jax.errors import InputError

_MISSING_TEXT = ("nan", "None", "<NA>", "NaT", "")


class Contents(NamedTuple):
    """What a container holds.

    Attributes:
        values: an array of numbers or text. Rows of unequal length are filled up with missing entries.
        missing: a mask of the same shape, or None if the values are traced.
        keys: the index of the first axis, or None.
        index_kind: "mapping"; "plain" for integers without a name, as row numbers are; or "labels".
        columns: the index of the second axis, or None.
        categories: those of a categorical, in their order, or None.
    """

    values: Any
    missing: np.ndarray | None
    keys: list | None = None
    index_kind: str = "labels"
    columns: list | None = None
    categories: list[str] | None = None


def unpack(name: str, container: Any, axes: tuple[str, ...]) -> Contents:
    """Open a container. If its axes have the names in `axes`, they are put in that order."""
    if isinstance(container, jax.core.Tracer):
        return Contents(container, None)
    if isinstance(container, Mapping):
        return _of_array(name, list(container.values()))._replace(
            keys=list(container), index_kind="mapping"
        )
    if hasattr(container, "dims") and hasattr(container, "coords"):
        return _of_xarray(name, container, axes)
    if not hasattr(container, "iloc"):
        return _of_array(name, container)
    index = container.index
    return _of_array(name, container.array if container.ndim == 1 else container)._replace(
        keys=index.tolist(),
        index_kind="plain" if index.name is None and index.dtype.kind in "iu" else "labels",
        columns=container.columns.tolist() if container.ndim == 2 else None,
    )


def _of_xarray(name: str, array: Any, axes: tuple[str, ...]) -> Contents:
    if set(array.dims) == set(axes[: array.ndim]):
        array = array.transpose(*axes[: array.ndim])
    indexes = [array[axis].values.tolist() if axis in array.coords else None for axis in array.dims]
    keys, columns, *_ = *indexes, None, None
    return _of_array(name, array.values)._replace(keys=keys, columns=columns)


def _of_array(name: str, array: Any) -> Contents:
    if hasattr(array, "categories") and hasattr(array, "codes") and len(array.categories):
        categories, codes = _of_array(name, np.asarray(array.categories)).values, array.codes
        return Contents(categories[codes], codes < 0, categories=categories.astype(str).tolist())
    if _needs_joining(array):
        return _of_rows(name, array)
    values, missing = np.asarray(array), np.ma.getmask(array)
    if values.dtype.kind not in "iufb":
        missing = missing | np.isin(values.astype(str), _MISSING_TEXT)
        present = values[~missing].tolist() if values.dtype.kind == "O" else [None]
        if all(isinstance(value, Real) for value in present):
            numbers = np.array(present)
            values = np.zeros(values.shape, numbers.dtype)
            values[~missing] = numbers
        else:
            values = values.astype(str)
    elif values.dtype.kind == "f":
        missing = missing | np.isnan(values)
    return Contents(values, np.broadcast_to(missing, values.shape))


def _needs_joining(array: Any) -> bool:
    """Say whether `array` is a sequence of arrays that NumPy would refuse, or strip of their masks."""
    is_boxed = getattr(array, "dtype", None) == np.dtype(object) and np.ndim(array) == 1
    if not (is_boxed or isinstance(array, list | tuple)) or not len(array):
        return False
    return any(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in array)


def _of_rows(name: str, rows: Sequence) -> Contents:
    """Join one array for each individual. They may differ in their first axis alone."""
    parts = [_of_array(name, row) for row in rows]
    filled = [part.values for part in parts if part.values.size] or [parts[0].values]
    for number, part in enumerate(parts):
        if part.values.size and (
            not part.values.ndim or part.values.shape[1:] != filled[0].shape[1:]
        ):
            raise InputError(
                f"{name}[{number}] has shape {part.values.shape}, and an earlier entry has "
                f"{filled[0].shape}. Pass arrays that differ only in their number of steps."
            )
    shape = (len(parts), max(map(len, filled)), *filled[0].shape[1:])
    values = np.zeros(shape, np.result_type(*{array.dtype for array in filled}))
    missing = np.ones(shape, bool)
    for number, part in enumerate(parts):
        if part.values.size:
            values[number, : len(part.values)] = part.values
            missing[number, : len(part.values)] = part.missing
    return Contents(values, missing)
