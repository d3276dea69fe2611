"""Name and order individuals, processes and categories, whatever the order of the rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chmm_jax.tables.columns import Column, folded, matches
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import counted, listed

_DIGITS = 20


def natural_order(keys: pa.Array) -> np.ndarray:
    """Return the order in which "p2" comes before "p10"."""
    if matches(keys, r"0|[1-9]\d{0,17}").all():
        return np.argsort(keys.cast(pa.int64()).to_numpy(), kind="stable")
    padded = pc.replace_substring_regex(keys, r"(\d+)", "0" * _DIGITS + r"\1")
    padded = pc.replace_substring_regex(padded, rf"0*(\d{{{_DIGITS},}})", r"\1")
    table = pa.table({"padded": padded, "key": keys})
    order = pc.sort_indices(table, [("padded", "ascending"), ("key", "ascending")])
    return order.to_numpy().astype(np.intp)


def group_spellings(text: pa.Array, counts: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Merge the values that differ only in letter case.

    Returns:
        The commonest spelling of each group, in natural order, and the group of each value.
    """
    keys = folded(text)
    order = natural_order(keys)
    keys = keys.take(order)
    starts = np.ones(len(keys), bool)
    starts[1:] = pc.not_equal(keys[1:], keys[:-1]).to_numpy(zero_copy_only=False)
    groups = np.empty(len(keys), np.int32)
    groups[order] = np.cumsum(starts) - 1
    if not starts.all():
        totals = pa.table({"group": groups, "text": text, "count": counts})
        totals = totals.group_by(["group", "text"]).aggregate([("count", "sum")])
        rank = [("group", "ascending"), ("count_sum", "descending"), ("text", "descending")]
        totals = totals.sort_by(rank)
        first = np.unique(totals["group"].to_numpy(), return_index=True)[1]
        return totals["text"].take(first).to_pylist(), groups
    return text.take(order).to_pylist(), groups


def read_names(column: Column, remarks: Remarks) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the names in a column of ids, and the position among them of each row's.

    Ids are text: `007` and `7` are two, and so are `1.1` and `1.10`. Only among whole numbers is
    `7.0` taken for `7`.
    """
    text = column.text
    if matches(text, r"-?\d+(?:[.,]00?)?").all():
        text = pc.replace_substring_regex(text, r"[.,]0+$", "")
    names, groups = group_spellings(text, column.counts())
    if len(names) < len(text):
        chosen = pa.array(names, text.type).take(groups)
        if others := sorted(set(text.filter(pc.not_equal(text, chosen)).to_pylist())):
            remarks.note(
                f"In column {column.headers[0]!r}, {counted(len(others), 'name')} differed from "
                f"another only in letter case and counted as the same: {listed(others)}."
            )
    return tuple(names), groups[column.codes]
