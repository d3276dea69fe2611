"""Takes arrays out of lists, masked arrays, pandas and xarray, and matches their rows to individuals.

What a container knows comes with the array: which entries are missing, whose each row is, and the order of
categories. The containers are recognised by their attributes, so that neither library is imported.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, cast

import jax
import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.numerics.arrays import AnyArray

AXES = ("individual", "step", "channel")
_MISSING_TEXT = ("nan", "None", "<NA>", "NaT", "")
_INDEX_REMEDY = (
    "Index it by the ids and name that index, or pass its .to_numpy() to match by position."
)


class Contents(NamedTuple):
    """What a container holds.

    Attributes:
        values: an array of numbers or text. Rows of unequal length are padded with missing entries.
        missing: a mask of the same shape, or None if the values are traced.
        keys: the index of the first axis, or None.
        index_kind: "plain" stands for integers without a name, which may be only row numbers.
        columns: the index of the second axis, or None.
        categories: those of a categorical, in their order, or None.
    """

    values: AnyArray
    missing: np.ndarray | None
    keys: list[object] | None = None
    index_kind: Literal["labels", "plain", "mapping"] = "labels"
    columns: list[object] | None = None
    categories: list[str] | None = None


def unpack(name: str, container: object) -> Contents:
    """Open a container. If its axes have the names in `AXES`, they are put in that order."""
    if isinstance(container, jax.core.Tracer):
        return Contents(cast(jax.Array, container), None)
    if isinstance(container, Mapping):
        contents = _of_array(name, list(container.values()))
        return contents._replace(keys=list(container), index_kind="mapping")
    if hasattr(container, "dims") and hasattr(container, "coords"):
        return _of_xarray(name, container)
    if hasattr(container, "iloc"):
        return _of_pandas(name, container)
    return _of_array(name, container)


def _of_pandas(name: str, table: Any) -> Contents:
    index, is_series = table.index, table.ndim == 1
    return _of_array(name, table.array if is_series else table)._replace(
        keys=index.tolist(),
        index_kind="plain" if index.name is None and index.dtype.kind in "iu" else "labels",
        columns=None if is_series else table.columns.tolist(),
    )


def _of_xarray(name: str, array: Any) -> Contents:
    if set(array.dims) == set(AXES[: array.ndim]):
        array = array.transpose(*AXES[: array.ndim])
    indexes = [array[axis].values.tolist() if axis in array.coords else None for axis in array.dims]
    keys, columns, *_ = *indexes, None, None
    return _of_array(name, array.values)._replace(keys=keys, columns=columns)


def _of_array(name: str, array: Any) -> Contents:
    if hasattr(array, "categories") and hasattr(array, "codes") and len(array.categories):
        categories = _of_array(name, np.asarray(array.categories)).values
        names = categories.astype(str).tolist()
        return Contents(categories[array.codes], array.codes < 0, categories=names)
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


def _needs_joining(array: object) -> bool:
    """Say whether `array` is a sequence of arrays that NumPy would refuse, or strip of their masks."""
    is_boxed = getattr(array, "dtype", None) == np.dtype(object) and getattr(array, "ndim", 0) == 1
    if not (is_boxed or isinstance(array, list | tuple)):
        return False
    rows = cast(Sequence[object], array)
    return any(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in rows)


def _of_rows(name: str, rows: Sequence[object]) -> Contents:
    """Join one array for each individual. They may differ in their first axis alone."""
    parts = [_of_array(name, row) for row in rows]
    filled = [part.values for part in parts if part.values.size] or [parts[0].values]
    for number, (values, *_) in enumerate(parts):
        if values.size and (not values.ndim or values.shape[1:] != filled[0].shape[1:]):
            raise InputError(
                f"{name}[{number}] has shape {values.shape}, and an earlier entry has "
                f"{filled[0].shape}. Pass arrays that differ only in their number of steps."
            )
    shape = (len(parts), max(map(len, filled)), *filled[0].shape[1:])
    joined = np.zeros(shape, np.result_type(*{array.dtype for array in filled}))
    missing = np.ones(shape, bool)
    for number, part in enumerate(parts):
        if part.values.size:
            joined[number, : len(part.values)] = part.values
            missing[number, : len(part.values)] = part.missing
    return Contents(joined, missing)


def as_id(key: object) -> str:
    """Spell an entry of an index as `read_panel` spells an id."""
    if isinstance(key, tuple):
        return "/".join(map(as_id, key))
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key).strip()


class Index(NamedTuple):
    """The individuals and the steps of some observations, to which other containers are matched.

    Attributes:
        ids: the individuals' names, or None if they are only numbered from 0.
        size: the number of individuals.
        times: what the columns of a container may be labelled with.
    """

    ids: tuple[str, ...] | None
    size: int
    times: np.ndarray

    def align(self, name: str, container: object, may_lack: bool = False) -> Contents:
        """Open a container, with its rows in the order of the individuals and its columns in that of time.

        If `may_lack`, its index may leave some individuals out, whose rows are then missing.
        """
        contents = self._in_order_of_ids(name, unpack(name, container), may_lack)
        labels = np.array(contents.columns)
        if labels.dtype.kind not in "iuf" or not np.array_equal(np.sort(labels), self.times):
            return contents
        assert contents.missing is not None
        order = labels.argsort()
        return contents._replace(
            values=contents.values[:, order], missing=contents.missing[:, order]
        )

    def _in_order_of_ids(self, name: str, contents: Contents, may_lack: bool) -> Contents:
        if contents.keys is None:
            return contents
        keys = list(map(as_id, contents.keys))
        ids = _spelt_like(keys, list(self.ids or map(str, range(self.size))))
        unknown, absent = set(keys) - set(ids), set(ids) - set(keys)
        is_plain, is_complete = contents.index_kind == "plain", len(keys) == self.size
        counts_rows = is_plain and contents.keys == list(range(len(keys)))
        only_it_has_ids = self.ids is None and unknown and is_complete
        goes_by_position = (only_it_has_ids and contents.index_kind != "mapping") or (
            counts_rows and (unknown or absent)
        )
        if keys == ids or goes_by_position:
            return contents
        if is_plain and is_complete and (absent or self.ids is None or counts_rows):
            doubt = (
                "does not hold the ids" if absent else "may hold the ids or the numbers of its rows"
            )
            raise InputError(f"The index of {name} {doubt}. {_INDEX_REMEDY}")
        if not absent or (may_lack and not unknown):
            return _reordered(name, contents, keys, ids)
        if may_lack:
            raise InputError(
                f"{name} names {min(unknown)!r}, who is not in the data. Check the id."
            )
        raise InputError(
            f"The index of {name} lacks {len(absent):,} of the {self.size:,} ids, such as "
            f"{min(absent)!r}. {_INDEX_REMEDY}"
        )


def _spelt_like(keys: list[str], ids: list[str]) -> list[str]:
    """Drop the ids' leading zeros if the keys have lost theirs, as pandas reads 007 as 7."""
    bare = [name.lstrip("0") or "0" if name.isdigit() else name for name in ids]
    is_nearer = len(set(bare) & set(keys)) > len(set(ids) & set(keys))
    return bare if is_nearer and len(set(bare)) == len(ids) else ids


def _reordered(name: str, contents: Contents, keys: list[str], ids: list[str]) -> Contents:
    places = {key: row for row, key in enumerate(keys)}
    if len(places) < len(keys):
        repeated = next(key for row, key in enumerate(keys) if places[key] != row)
        raise InputError(
            f"The index of {name} has {repeated!r} more than once. Give each individual one row, with "
            "a column for each step if it varies in time."
        )
    assert contents.missing is not None
    rows = np.array([places.get(key, -1) for key in ids])
    values, missing = (
        np.concatenate([array, np.full((1, *array.shape[1:]), filler, array.dtype)])[rows]
        for array, filler in ((contents.values, 0), (contents.missing, True))
    )
    return contents._replace(values=values, missing=missing)
