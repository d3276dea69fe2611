"""A first look at a table whose columns have not been named yet."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables import limits
from chmm_jax.tables.columns import among
from chmm_jax.tables.measurements import suggested_family
from chmm_jax.tables.options import for_opening
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.sources import read_table

_EXAMPLES = 4


def describe_columns(source: Any, keywords: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return each column's name, its number of distinct values, the commonest, and a likely family."""
    options = dataclasses.replace(for_opening(keywords), fill_short_rows=True)
    table, described = read_table(source, options, Remarks()), []
    for index, column in table.columns.items():
        counts = np.where(among(column.text, [""]), 0, column.counts())
        distinct = int(np.count_nonzero(counts))
        commonest = np.argsort(-counts, kind="stable")[: min(distinct, _EXAMPLES)]
        examples = column.text.take(commonest).to_pylist()
        described.append({"name": table.header[index], "distinct": distinct, "examples": examples})
        with contextlib.suppress(InputError):  # Its decimal mark may be unclear.
            if distinct > limits.MAX_FRACTIONAL_LEVELS and (family := suggested_family(column)):
                described[-1]["family"] = family
    return described
