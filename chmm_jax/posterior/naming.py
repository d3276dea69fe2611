"""Puts the user's names on the axes of arrays."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel

_CELLS_AT_ONCE = 2**20
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def named(
    model: BaseModel, panel: Panel, variables: dict[str, tuple], **attrs: str | float
) -> xr.Dataset:
    """Make a data set of `(axes, values)` pairs. Axes without names are numbered."""
    dataset, processes = xr.Dataset(variables, attrs=attrs), panel.process_names(model)
    names: dict[Hashable, Sequence] = {
        f"{role}_term": model.predictor(role).terms for role in ROLES
    }
    names |= {
        "process": processes,
        "source": processes,
        "channel": panel.channels,
        "other_channel": panel.channels,
        "measured_channel": [panel.channels[d] for d in model.measured_channels],
        "individual": panel.ids,
        "cause": model.causes,
    }
    if model.random_effects:
        names["random_term"] = [term.name for term in model.random_effects.terms]
        if len(groups := model.random_effects.groups) == 1:
            names["level"] = groups[0].levels
    names["ahead"] = range(1, dataset.sizes.get("ahead", 0) + 1)
    return dataset.assign_coords(
        {axis: np.array(names.get(axis, range(size))) for axis, size in dataset.sizes.items()}
    )


def time_of_steps(panel: Panel) -> tuple:
    """Return the coordinate `time`, which in continuous time differs by individual."""
    return (
        (("individual", "step"), panel.visit_times)
        if panel.continuous_time
        else ("step", panel.times)
    )


def on_the_grid(dataset: Labelled, panel: Panel) -> Labelled:
    """Give each step its time, and mark those that lie outside an individual's own results.

    With endings, late entries or in continuous time, `followed` marks the steps that get a row in a table.
    """
    marks = {"extrapolated": panel.extrapolated()}
    if panel.causes or panel.continuous_time or panel.entry_places.any():
        marks["followed"] = panel.followed()
    coordinates = {name: (("individual", "step"), x) for name, x in marks.items()}
    return dataset.assign_coords({"time": time_of_steps(panel), **coordinates})


def probability_tables(
    probabilities: xr.DataArray, names: Sequence[Sequence[str]] = ()
) -> Iterator[pd.DataFrame]:
    """Yield `probability_table` in parts, since the whole takes many times the array's memory."""
    size = max(_CELLS_AT_ONCE // probabilities[0].size, 1)
    for start in range(0, len(probabilities), size):
        yield probability_table(probabilities[start : start + size], names)


def index_of(cells: xr.DataArray) -> pd.MultiIndex:
    """Return an index of every cell, with the time in place of the step."""
    keys = ["time" if axis == "step" else str(axis) for axis in cells.dims]
    levels, codes = [], []
    for key in keys:
        own, distinct = pd.factorize(cells[key].values.ravel())
        spread = cells[key].variable.copy(data=own.reshape(cells[key].shape)).set_dims(cells.sizes)
        levels.append(distinct)
        codes.append(spread.values.ravel())
    return pd.MultiIndex(levels, codes, names=keys, verify_integrity=False)


def where_followed(table: pd.DataFrame, cells: xr.DataArray) -> pd.DataFrame:
    """Keep the rows of a table of all `cells` that their coordinate `followed` marks, if they have it."""
    if "followed" not in cells.coords:
        return table
    return table[cells["followed"].variable.set_dims(cells.sizes).values.ravel()]


def probability_table(
    probabilities: xr.DataArray, names: Sequence[Sequence[str]] = (), **more: np.ndarray
) -> pd.DataFrame:
    """Make a row of each distribution over the last axis: its most probable value, and all of them.

    `names` holds, for each entry of the axis before the last, the names of its values. The column
    `name_k` then says what `probability_k` is the probability of. `more` are columns with an entry
    for every distribution.
    """
    cells, last = probabilities[..., 0], str(probabilities.dims[-1])
    index = index_of(cells)
    best = probabilities.values.argmax(-1)
    width = probabilities.shape[-1]
    spelt = np.array([[*row, *[""] * (width - len(row))] for row in names], object)
    if names:
        best = spelt[np.arange(len(names)), best]
    table = pd.DataFrame(
        probabilities.values.reshape(len(index), -1),
        index if cells.ndim > 1 else index.get_level_values(0),
    )
    table = table.add_prefix("probability_")
    table.insert(0, last, best.ravel())
    for name, column in more.items():
        table.insert(1, name, column.ravel())
    if "extrapolated" in probabilities.coords:
        marks = probabilities["extrapolated"].values
        table["extrapolated"] = np.repeat(marks.ravel(), len(table) // marks.size)
    for place, column in enumerate(spelt.T):
        codes, distinct = pd.factorize(column)
        table[f"name_{place}"] = pd.Categorical.from_codes(np.resize(codes, len(table)), distinct)
    return where_followed(table, cells)
