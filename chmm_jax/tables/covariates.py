"""Read covariates: one value for each individual, or one for each individual and step.

A value holds until the next row that gives one, unless the covariate rises with the clock. None is carried
back in time unless the user asks for that.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.model.timeline import at_steps, rise_with_the_clock
from chmm_jax.panel.panel import Panel
from chmm_jax.tables import limits
from chmm_jax.tables.columns import Column, fold
from chmm_jax.tables.covariate_values import code_covariate
from chmm_jax.tables.grid import Clock, Steps
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.merging import Placement
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.wording import counted, option, quoted

_ROWS_TO_JUDGE_BY = 100_000


@dataclasses.dataclass
class Covariates:
    """The covariates of a table.

    Attributes:
        arrays: by name, [individual] or [individual, step].
        lacking: [individual], who is to be left out for a gap.
        categories: the categories of each categorical one.
        ordered: the names of those whose order the table or the user declared.
        filled: how many cells of each were filled in.
        rising: for those that rise with the clock, how much they do in one unit of time.
    """

    lacking: np.ndarray
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    categories: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    ordered: list[str] = dataclasses.field(default_factory=list)
    filled: dict[str, int] = dataclasses.field(default_factory=dict)
    rising: dict[str, float] = dataclasses.field(default_factory=dict)


class Rows(NamedTuple):
    """The rows of a table, with their times and their steps."""

    visits: Visits
    clock: Clock
    steps: Steps
    has_results: np.ndarray

    @property
    def is_before_end(self) -> np.ndarray:
        end = np.inf if self.clock.end is None else self.clock.end[self.visits.individual]
        return self.clock.time <= end


def read_covariates(
    rows: Rows, options: Options, like: Panel | None, remarks: Remarks
) -> Covariates:
    """Code each covariate, and give it a value at every step."""
    visits, found = rows.visits, Covariates(np.zeros(len(rows.visits.ids), bool))
    for name, column in visits.covariates.items():
        if _is_the_clock(name, options, like):
            offset = rows.clock.shift * (not visits.dates)
            found.arrays[name] = offset[:, None] + np.fmax.accumulate(rows.steps.times, axis=1)
            found.rising[name] = 1.0
            remarks.note(f"The covariate {name!r} is the time itself.")
            continue
        values, codes, is_declared = code_covariate(column, name, options, like, remarks)
        if values.dtype.kind == "U":
            found.categories[name] = values.tolist()
            found.ordered += [name] * is_declared
        if is_plain := len(codes) < len(visits.time):  # a single column of a wide table
            column, codes = _repeated(column, codes, len(visits.time) // len(codes))
        if rise := 0.0 if is_plain else _rise(name, values, codes, rows, like):
            found.rising[name], is_given = rise, codes >= 0
            remarks.note(f"The covariate {name!r} rises with the time, between visits too.")
            at_time_zero = values[codes[is_given]] - rise * rows.clock.time[is_given]
            values, codes[is_given] = np.unique(at_time_zero, return_inverse=True)
        gaps = _Gaps(column, name, codes, rows, bool(rise), _changed_earlier(name, like))
        lacking, found.filled[name] = gaps.settle(options, remarks)
        found.lacking |= lacking
        found.filled[name] //= len(column.headers) if is_plain else 1
        placed = gaps.own if gaps.is_fixed else _over_time(gaps, lacking, options, remarks)
        limits.check_grid(len(placed), rows.steps.size if rise else placed[0].size, values.itemsize)
        found.arrays[name] = values[placed]
        if rise:
            times = np.fmax.accumulate(rows.steps.times, axis=1)
            found.arrays[name] = values[placed].reshape(len(placed), -1) + rise * times
    return found


def _is_the_clock(name: str, options: Options, like: Panel | None) -> bool:
    """The column of times is, unless it is read as categories."""
    was_categorical = like is not None and name in like.source.get("categories", {})
    is_categorical = was_categorical or name in options.categorical or name in options.levels
    return fold(name) == fold(options.time) and not is_categorical


def _changed_earlier(name: str, like: Panel | None) -> bool:
    return like is not None and name in like.covariates and like.covariates[name].ndim == 2


def _rise(
    name: str, values: np.ndarray, codes: np.ndarray, rows: Rows, like: Panel | None
) -> float:
    if like is not None and name in like.covariates:
        return like.rising.get(name, 0.0)
    if values.dtype.kind != "f":
        return 0.0
    individual = rows.visits.individual
    most = _ROWS_TO_JUDGE_BY * len(rows.visits.ids) / len(codes)
    some = (codes >= 0) & (individual < max(most, 1))
    return rise_with_the_clock(individual[some], rows.clock.time[some], values[codes[some]])


def _repeated(column: Column, codes: np.ndarray, times: int) -> tuple[Column, np.ndarray]:
    """Repeat a plain column for each time, so that rows which share an id can be compared."""
    cells = np.tile(column.codes, times)
    column = dataclasses.replace(column, headers=column.headers * times, codes=cells)
    return column, np.tile(codes, times)


class _Gaps:
    """The cells of one covariate, and the gaps among them.

    Attributes:
        own: [individual], one of each individual's codes, or 0 if it has none.
        varies: [individual], whether it has several.
        is_fixed: whether nobody has.
    """

    def __init__(
        self,
        column: Column,
        name: str,
        codes: np.ndarray,
        rows: Rows,
        rises: bool,
        may_change: bool,
    ) -> None:
        self.column, self.name, self.codes, self.rows, self._rises = (
            column,
            name,
            codes,
            rows,
            rises,
        )
        individual, is_given = rows.visits.individual, codes >= 0
        self.own = np.zeros(len(rows.visits.ids), np.int32)
        self.own[individual[is_given]] = codes[is_given]
        self.varies = self._marked(is_given & (self.own[individual] != codes))
        self.is_fixed = not self.varies.any()
        self._may_change = may_change or not self.is_fixed

    def _marked(self, cells: np.ndarray) -> np.ndarray:
        """Mark the individuals that have any of some cells."""
        return np.bincount(self.rows.visits.individual[cells], minlength=len(self.own)) > 0

    def _first_step(self, cells: np.ndarray) -> np.ndarray:
        first = np.full(len(self.own), self.rows.steps.size, np.int32)
        np.minimum.at(first, self.rows.visits.individual[cells], self.rows.steps.index[cells])
        return first

    def settle(self, options: Options, remarks: Remarks) -> tuple[np.ndarray, int]:
        """Refuse the gaps that only a guess could fill. Return who is left out, and how many are filled."""
        (visits, clock, steps, has_results), is_given = self.rows, self.codes >= 0
        if is_given.all() and not self._may_change:
            return np.zeros(len(self.own), bool), 0
        individual, gaps = visits.individual, has_results & ~is_given
        problems = {"is given nowhere else": ~self._marked(is_given)[individual]}
        if options.covariate_gaps != "carry" and not self._rises:
            first = self._first_step(is_given & self.rows.is_before_end)
            # What changes in nobody is known at entry if it is known at the first visit.
            needed = steps.first if self._may_change else self._first_step(has_results)
            is_early = (first > needed)[individual] & (steps.index <= needed[individual])
            is_late = (first > needed) & ~self._marked(is_early)
            problems["is first given at a later time"] = is_early | is_late[individual]
            # A covariate acts on the move after its step, so at the last visit only these two read it.
            last = np.zeros(len(first), np.int32)
            np.maximum.at(last, individual[has_results], steps.index[has_results])
            is_read = clock.end is not None or any(options.families.values())
            is_read = is_read | (steps.index < last[individual])
            problems["changes over time"] = gaps & is_read & self.varies[individual]
        lacking = np.zeros(len(self.own), bool)
        for reason, cells in problems.items():
            if cells.any() and (options.covariate_gaps != "drop" or not is_given.any()):
                raise self._refusal(reason, cells)
            lacking |= self._marked(cells)
        if filled := int(np.count_nonzero(gaps & ~lacking[individual])):
            how = "were worked out from the time" if self._rises else "took the value before"
            back = ", or else the first" * (options.covariate_gaps == "carry" and not self._rises)
            remarks.note(
                f"The covariate {self.name!r} was missing in {counted(filled, 'cell')}, which {how}{back}."
            )
        return lacking, filled

    def _refusal(self, reason: str, cells: np.ndarray) -> InputError:
        visits = self.rows.visits
        own = np.flatnonzero(cells & (visits.individual == visits.individual[cells.argmax()]))
        cell = int(own[self.rows.clock.time[own].argmin()])
        whose, where = quoted(visits.ids[visits.individual[cell]]), self.column.cite(cell)
        finding = f"is missing in {where}, and for individual {whose} it {reason}. Fill it in"
        if self.codes[cell] >= 0:
            finding = (
                f"is not known at the entry of individual {whose}, since it {reason}, in {where}. Add a "
                f"row for the entry, set {option('entry_time')}"
            )
        carrying = {
            "is first given at a later time": "'carry' to carry the first value back, or ",
            "changes over time": "'carry' to carry the last value forward, or ",
        }.get(reason, "")
        return InputError(
            f"The covariate {self.name!r} {finding}, leave it out of {option('covariates')}, or pass "
            f"{option('covariate_gaps')} with {carrying}'drop' to leave such individuals out."
        )


def _over_time(gaps: _Gaps, lacking: np.ndarray, options: Options, remarks: Remarks) -> np.ndarray:
    """Return the codes as [individual, step], or as [individual] if none changes within follow-up."""
    visits, individual = gaps.rows.visits, gaps.rows.visits.individual
    is_used = (gaps.codes >= 0) & gaps.rows.is_before_end
    has_none = np.bincount(individual[is_used], minlength=len(lacking)) == 0
    placement = Placement(visits, gaps.rows.steps, is_used, options.conflicts, by_process=False)
    placed = placement.place(gaps.column, np.where(is_used, gaps.codes, -1), remarks)
    placed[has_none | lacking] = gaps.own[has_none | lacking, None]
    if not (seen := placed >= 0).any(1).all():
        raise InputError(
            f"The covariate {gaps.name!r} has only conflicting values for individual "
            f"{quoted(visits.ids[np.argmin(seen.any(1))])}. Correct them, or pass "
            f"{option('conflicts')} with 'first' or 'last'."
        )
    steps = np.where(seen, np.arange(placed.shape[1], dtype=np.int32), seen.argmax(1)[:, None])
    held = at_steps(placed, np.maximum.accumulate(steps, axis=1))
    return held[:, 0] if (held == held[:, :1]).all() else held
