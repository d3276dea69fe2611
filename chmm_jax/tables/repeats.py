"""When rows share an individual and a time, find the column that tells them apart."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.tables.headers import Table, id_columns, locate
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.sources import read_table
from chmm_jax.tables.wording import option

_LEAST_EXPLAINED, _MOST_VALUES = 0.9, 200
_CENTRE = re.compile(r"(?i).*(?:cent(?:re|er)|hospital|clinic|study|siteid|cohort|farm|country).*")
_TEST = re.compile(r"(?i).*(?:test|param|assay|specimen|spec$|loc$|body|organ|analyte|variable).*")


def advice(source: Any, options: Options) -> str | None:
    """Say how to read the rows apart, if another column of the table tells them apart."""
    table = read_table(source, dataclasses.replace(options, loads_every_column=True), Remarks())
    keys = id_columns(table.header, options)
    keys += [locate(table.header, n, role) for role, n in options.keys.items() if role != "id"]
    if not keys or (name := _separating_column(table, keys, options)) is None:
        return None
    as_id = (
        f"If the same id means different individuals in each, pass {option('id')} with "
        f"'{name},{options.id}'."
    )
    as_test = f"If it names the test or the body site, pass {option('test')} with {name!r}."
    if options.layout != "long" or _CENTRE.fullmatch(name):
        remedies = [as_id]
    else:
        remedies = [as_test] if _TEST.fullmatch(name) else [as_id, as_test]
    return " ".join([f"The column {name!r} tells such rows apart.", *remedies])


def _separating_column(table: Table, keys: list[int], options: Options) -> str | None:
    """Return the column of fewest values with which nearly all repeated rows become distinct."""
    frame = pd.DataFrame({index: column.codes for index, column in table.columns.items()})
    placed = ~np.any([table.columns[index].absent() for index in keys], axis=0)
    repeated = frame[placed & frame.duplicated(keys, keep=False)]
    read = {name.casefold() for name in options.channels}
    candidates = []
    for index, name in enumerate(table.header):
        if index in keys or not name or any(name.casefold().startswith(stem) for stem in read):
            continue
        count = repeated[index].nunique()
        left = repeated.duplicated([*keys, index]).sum()
        explains = left <= (1 - _LEAST_EXPLAINED) * repeated.duplicated(keys).sum()
        # A row number or a comment tells all rows apart, and never repeats a value.
        repeats = frame[index].nunique() <= min(_MOST_VALUES, max(len(frame) // 2, 2))
        if len(repeated) and explains and repeats:
            is_telling = _CENTRE.fullmatch(name) or _TEST.fullmatch(name)
            candidates.append((not is_telling, count, index))
    return table.header[min(candidates)[2]] if candidates else None
