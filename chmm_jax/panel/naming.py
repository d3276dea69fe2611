"""Puts the user's names on the axes of arrays."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.model.covariates import terms_of
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.panel import Panel

_CELLS_AT_ONCE = 2**20
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def named(model: BaseModel, panel: Panel, variables: dict[str, tuple], **attrs: Any) -> xr.Dataset:
    """Make a data set of `(axes, values)` pairs. Axes without names are numbered."""
    dataset, processes = xr.Dataset(variables, attrs=attrs), panel.process_names(model)
    names: dict[Any, Any] = {f"{role}_term": terms_of(model.covariates(role)) for role in ROLES}
    names |= {
        "process": processes,
        "source": processes,
        "channel": panel.channels,
        "other_channel": panel.channels,
        "measured_channel": [panel.channels[d] for d in model.measured_channels],
        "individual": panel.ids,
    }
    names["ahead"] = range(1, dataset.sizes.get("ahead", 0) + 1)
    return dataset.assign_coords(
        {axis: np.array(names.get(axis, range(size))) for axis, size in dataset.sizes.items()}
    )


def on_the_grid(dataset: Labelled, panel: Panel) -> Labelled:
    """Give each step its time, and mark those that lie outside an individual's own results."""
    extrapolated = ("individual", "step"), panel.extrapolated()
    return dataset.assign_coords(time=("step", panel.times), extrapolated=extrapolated)


def probability_tables(probabilities: xr.DataArray, names: Any = None) -> Iterator[pd.DataFrame]:
    """Yield `probability_table` in parts, since the whole takes many times the array's memory."""
    size = max(_CELLS_AT_ONCE // probabilities[0].size, 1)
    for start in range(0, len(probabilities), size):
        yield probability_table(probabilities[start : start + size], names)


def probability_table(probabilities: xr.DataArray, names: Any = None) -> pd.DataFrame:
    """Make a row of each distribution over the last axis: its most probable value, and all of them.

    `names` holds, for each entry of the axis before the last, the names of its values. The column
    `name_k` then says what `probability_k` is the probability of.
    """
    *axes, last = map(str, probabilities.dims)
    keys = ["time" if axis == "step" else axis for axis in axes]
    index = pd.MultiIndex.from_product([probabilities[key].values for key in keys], names=keys)
    best: Any = probabilities.values.argmax(-1)
    if names is not None:
        width = probabilities.shape[-1]
        names = np.array([[*row, *[""] * (width - len(row))] for row in names], object)
        best = names[np.arange(len(names)), best]
    table = pd.DataFrame(
        probabilities.values.reshape(len(index), -1),
        index if len(keys) > 1 else index.get_level_values(0),
    )
    table = table.add_prefix("probability_")
    table.insert(0, last, best.ravel())
    if "extrapolated" in probabilities.coords:
        marks = probabilities["extrapolated"].values
        table["extrapolated"] = np.repeat(marks.ravel(), len(table) // marks.size)
    for place, column in enumerate(() if names is None else names.T):
        codes, distinct = pd.factorize(column)
        table[f"name_{place}"] = pd.Categorical.from_codes(np.resize(codes, len(table)), distinct)
    return table
