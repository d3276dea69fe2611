"""Read covariates: one value for each individual, or one for each individual and step."""

import dataclasses
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.io import limits
from chmm_jax.io.reader.columns import Column, fold
from chmm_jax.io.reader.covariate_values import code_covariate
from chmm_jax.io.reader.grid import Grid
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.merging import Placement
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, option, quoted
from chmm_jax.panel.panel import Panel


@dataclasses.dataclass
class Covariates:
    """The covariates of a table.

    Attributes:
        arrays: by name, [individual] or [individual, step].
        lacking: [individual], who is to be left out for a gap.
        categories: the categories of each categorical one.
        ordered: the names of those whose order the table or the user declared.
        filled: how many cells of each were filled in.
    """

    lacking: np.ndarray
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    categories: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    ordered: list[str] = dataclasses.field(default_factory=list)
    filled: dict[str, int] = dataclasses.field(default_factory=dict)


def read_covariates(
    visits: Visits,
    grid: Grid,
    attended: np.ndarray,
    options: Options,
    like: Panel | None,
    remarks: Remarks,
) -> Covariates:
    """Code each covariate, fill the gaps that can be filled, and put it on the grid."""
    found = Covariates(np.zeros(len(visits.ids), bool))
    for name, column in visits.covariates.items():
        if _follows_the_grid(name, options, like):
            offset = 0 * grid.first if grid.dates else grid.first - grid.times[0]
            times = (
                grid.times[None]
                if grid.visit_times is None
                else np.fmax.accumulate(grid.visit_times, 1)
            )
            found.arrays[name] = offset[:, None] + times
            step = "step of the grid" if grid.visit_times is None else "step"
            remarks.note(f"The covariate {name!r} is the time of each {step}.")
            continue
        values, codes, is_declared = code_covariate(column, name, options, like, remarks)
        if values.dtype.kind == "U":
            found.categories[name] = values.tolist()
            found.ordered += [name] * is_declared
        plain = len(codes) < len(attended)  # a single column of a wide table
        required = np.ones(len(codes), bool) if plain else attended
        filled = _fill(column, name, codes, required, visits, grid, options, remarks)
        codes, constant, found.filled[name] = filled.codes, filled.constant, filled.cells
        found.lacking |= filled.lacking
        if constant is None:
            if plain:
                column, codes = _repeated(column, codes, len(attended) // len(codes))
            placement = Placement(visits, grid, codes >= 0, options.conflicts, by_process=False)
            constant = _over_time(column, name, codes, placement, visits, remarks)
        limits.check_grid(constant.shape[0], constant[0].size, values.itemsize)
        found.arrays[name] = values[constant]
    return found


def _follows_the_grid(name: str, options: Options, like: Panel | None) -> bool:
    """The column of times does, unless it is read as categories."""
    was_categorical = like is not None and name in like.source.get("categories", {})
    is_categorical = was_categorical or name in options.categorical or name in options.levels
    return fold(name) == fold(options.time) and not is_categorical


def _repeated(column: Column, codes: np.ndarray, times: int) -> tuple[Column, np.ndarray]:
    """Repeat a plain column for each time, so that rows which share an id can be compared."""
    cells = np.tile(column.codes, times)
    column = dataclasses.replace(column, headers=column.headers * times, codes=cells)
    return column, np.tile(codes, times)


class _Filled(NamedTuple):
    codes: np.ndarray
    constant: np.ndarray | None  # each individual's code, if it never changes within one
    lacking: np.ndarray  # [individual]
    cells: int


def _fill(
    column: Column,
    name: str,
    codes: np.ndarray,
    required: np.ndarray,
    visits: Visits,
    grid: Grid,
    options: Options,
    remarks: Remarks,
) -> _Filled:
    """Fill gaps where an individual has one value, and treat the others as `covariate_gaps` says."""
    individual, step = visits.individual[: len(codes)], grid.index[: len(codes)]
    present = codes >= 0
    own = np.full(len(visits.ids), -1, np.int32)
    own[individual[present]] = codes[present]
    varies = np.zeros(len(own), bool)
    varies[individual[present & (own[individual] != codes)]] = True
    gaps, lacking = required & ~present, own < 0
    if not gaps.any() and not lacking.any():
        return _Filled(codes, None if varies.any() else own, lacking, 0)

    first, last = np.full(len(own), grid.size, np.int32), np.zeros(len(own), np.int32)
    np.minimum.at(first, individual[present], step[present])
    np.maximum.at(last, individual[required], step[required])
    # A covariate acts on the move after its step, so at the last visit only an ending reads it.
    is_read = ((step < last[individual]) | (grid.end_time is not None)) & (
        options.covariate_gaps != "carry"
    )
    unfilled = (gaps & varies[individual] & is_read) | lacking[individual]
    if unfilled.any() and (options.covariate_gaps != "drop" or not present.any()):
        cell = int(np.argmax(unfilled))
        raise _gap(column, name, cell, visits.ids[individual[cell]], varies[individual[cell]])
    lacking[individual[unfilled]] = True

    gaps &= ~lacking[individual]
    copied = gaps & ~varies[individual]
    if copied.any():
        remarks.note(
            f"The covariate {name!r} was missing in {counted(int(copied.sum()), 'cell')}, which took "
            "the one value that the individual has elsewhere."
        )
    if carried := int((gaps & ~copied).sum()):
        remarks.note(
            f"The covariate {name!r} was missing in {counted(carried, 'cell')} of individuals in "
            "whom it changes, which took the value before, or else the first."
        )
    if carried and any(options.families.values()) and options.covariate_gaps != "carry":
        remarks.warn(
            f"At a last visit, first in {column.cite(int(np.argmax(gaps & ~copied)))}, the covariate "
            f"{name!r} took the value before. That matters if it is an emission covariate. Fill it in, or "
            f"accept this by passing {option('covariate_gaps')} with 'carry'."
        )
    early = gaps & (step < first[individual])
    if early.any() and options.covariate_gaps != "carry":
        remarks.warn(
            f"In {counted(int(early.sum()), 'cell')}, first {column.cite(int(np.argmax(early)))}, "
            f"the covariate {name!r} took a value from a later visit. If it can change over time, "
            f"fill those in. To accept this, pass {option('covariate_gaps')} with 'carry'."
        )
    own = np.maximum(own, 0)  # It stands in for those who are left out.
    codes = np.where(copied | lacking[individual], own[individual], codes)
    return _Filled(codes, None if varies.any() else own, lacking, int(gaps.sum()))


def _gap(column: Column, name: str, cell: int, whose: str, varies: bool) -> InputError:
    reason = "changes over time" if varies else "is given nowhere else"
    carrying = "'carry' to carry the last value forward, or " if varies else ""
    return InputError(
        f"The covariate {name!r} is missing in {column.cite(cell)}, and for individual "
        f"{quoted(whose)} it {reason}. Fill it in, leave it out of {option('covariates')}, or pass "
        f"{option('covariate_gaps')} with {carrying}'drop' to leave such individuals out."
    )


def _over_time(
    column: Column,
    name: str,
    codes: np.ndarray,
    placement: Placement,
    visits: Visits,
    remarks: Remarks,
) -> np.ndarray:
    """Return the codes as [individual, step], or as [individual] if merging left no change."""
    placed, set_aside = placement.place(column, codes, remarks)
    seen = placed >= 0
    if not seen.any(1).all():
        raise InputError(
            f"The covariate {name!r} has only conflicting values for individual "
            f"{quoted(visits.ids[np.argmin(seen.any(1))])}. Correct them, or pass "
            f"{option('conflicts')} with 'first' or 'last'."
        )
    if set_aside:
        remarks.note(
            f"Where visits shared a step, the covariate {name!r} kept the value nearest the grid "
            f"time, which set aside {counted(set_aside, 'differing value')}."
        )
    steps = np.arange(placed.shape[1], dtype=np.int32)
    latest = np.maximum.accumulate(
        np.where(seen, steps, seen.argmax(1)[:, None].astype(np.int32)), 1
    )
    carried = np.take_along_axis(placed, latest, 1)
    if (carried == carried[:, :1]).all():
        return carried[:, 0]
    remarks.note(
        f"The covariate {name!r} changes over time. Its value is carried forward from the last "
        "visit over steps without one, and back before the first."
    )
    return carried
