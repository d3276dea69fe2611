"""Matches the rows of a container to the individuals, by its index wherever that names them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.panel.containers import Contents

_TO_SETTLE = (
    "Index it by the ids and name that index, or pass its .to_numpy() to match by position."
)


def as_id(key: Any) -> str:
    """Spell an entry of an index as `read_panel` spells an id."""
    if isinstance(key, tuple):
        return "/".join(map(as_id, key))
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key).strip()


def aligned(
    name: str, contents: Contents, ids: Sequence[str] | None, count: int, may_lack: bool
) -> Contents:
    """Return `contents` with a row for each individual in turn.

    Without `ids` the `count` individuals are numbered from 0. If `may_lack`, the rows of those whom the
    index leaves out are missing.
    """
    if contents.keys is None:
        return contents
    keys = list(map(as_id, contents.keys))
    wanted = _spelt_like(keys, list(ids or map(str, range(count))))
    strangers, absent = set(keys) - set(wanted), set(wanted) - set(keys)
    is_plain, fills_all = contents.index_kind == "plain", len(keys) == count
    counts_rows = is_plain and contents.keys == list(range(len(keys)))
    has_no_ids = ids is None and strangers and fills_all and contents.index_kind != "mapping"
    if keys == wanted or has_no_ids or (counts_rows and (strangers or absent)):
        return contents
    if is_plain and fills_all and (absent or ids is None or counts_rows):
        doubt = "does not hold the ids" if absent else "may hold the ids or the numbers of its rows"
        raise InputError(f"The index of {name} {doubt}. {_TO_SETTLE}")
    if not absent or (may_lack and not strangers):
        return _reordered(name, contents, keys, wanted)
    if may_lack:
        raise InputError(f"{name} names {min(strangers)!r}, who is not in the data. Check the id.")
    raise InputError(
        f"The index of {name} lacks {len(absent):,} of the {count:,} ids, such as {min(absent)!r}. "
        f"{_TO_SETTLE}"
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


def in_time_order(contents: Contents, times: np.ndarray) -> Contents:
    """Sort the columns of `contents`, if they are labelled with the `times` in another order."""
    labels = np.array(contents.columns)
    if labels.dtype.kind not in "iuf" or not np.array_equal(np.sort(labels), times):
        return contents
    assert contents.missing is not None
    order = labels.argsort()
    return contents._replace(values=contents.values[:, order], missing=contents.missing[:, order])
