"""Put values in their places on the grid, and choose among visits that share one."""

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.io.reader.columns import Column
from chmm_jax.io.reader.grid import Grid
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.wording import counted, option, quoted

_OUTCOMES = {"first": "the first was kept", "last": "the last was kept", "missing": "none was kept"}


class Conflict(InputError):
    """Two rows disagree about one individual at one time. `finding` says so, without the remedy."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"{finding} Correct one, or pass {option('conflicts')} with 'first', 'last' or 'missing'."
        )
        self.finding = finding


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Mark the first entry of each run of equal keys."""
    starts = np.arange(len(keys[0])) == 0
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


class Placement:
    """The place of each visit in an array [individual, step] or [individual, step, process].

    Attributes:
        shape: the shape of that array.
        merged: the number of visits whose place already had one.
        has_repeats: whether two of those are at exactly one time.
    """

    def __init__(
        self, visits: Visits, grid: Grid, used: np.ndarray, conflicts: str, by_process: bool
    ) -> None:
        self._visits, self._conflicts = visits, conflicts
        self.shape: tuple[int, ...] = (len(visits.ids), grid.size)
        self._place = visits.individual.astype(np.int64) * grid.size + grid.index
        if by_process and visits.processes is not None:
            self.shape += (len(visits.processes),)
            self._place = self._place * len(visits.processes) + visits.process

        # Only the visits that share a place need sorting, and two scatters find them.
        cells = np.flatnonzero(used).astype(np.int32)
        places = self._place[cells]
        owner = np.empty(np.prod(self.shape), np.int32)
        owner[places] = cells
        displaced = places[owner[places] != cells]
        owner[displaced] = -1
        shared = cells[owner[places] < 0]
        keys = (visits.time[shared], grid.distance[shared], self._place[shared])
        self._shared = shared[np.lexsort(keys)]  # stable, so equal times stay in the table's order
        self.merged = len(displaced)
        self.has_repeats = not _starts(self._place[self._shared], visits.time[self._shared]).all()

    def place(self, column: Column, codes: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, int]:
        """Lay out one code for each visit, −1 for missing.

        Returns:
            The array, and the number of values that gave way to a different one.
        """
        result = np.full(np.prod(self.shape), -1, codes.dtype)
        present = codes >= 0
        result[self._place[present]] = codes[present]
        shared = self._shared[present[self._shared]]
        result[self._place[shared]] = -1
        settled = self._settle(column, codes, shared, remarks)
        nearest = settled[_starts(self._place[settled])]
        result[self._place[nearest]] = codes[nearest]
        set_aside = np.count_nonzero(result[self._place[shared]] != codes[shared])
        return result.reshape(self.shape), int(set_aside)

    def _settle(
        self, column: Column, codes: np.ndarray, cells: np.ndarray, remarks: Remarks
    ) -> np.ndarray:
        """Keep at most one of the cells at each exact time, as the option `conflicts` says."""
        starts = _starts(self._place[cells], self._visits.time[cells])
        run = np.cumsum(starts) - 1
        first = cells[starts]
        differs = codes[cells] != codes[first][run]
        if not differs.any():
            return first
        if self._conflicts == "error":
            other = int(np.argmax(differs))
            raise self._conflict(column, int(first[run[other]]), int(cells[other]))
        disputed = np.bincount(run[differs], minlength=len(first)) > 0
        header = column.headers[int(cells[np.argmax(differs)]) // len(column.rows)]
        remarks.note(
            f"Rows at one time disagreed in {counted(int(disputed.sum()), 'case')}, first in "
            f"column {header!r}, and {_OUTCOMES[self._conflicts]}."
        )
        if self._conflicts == "last":
            return cells[np.roll(starts, -1)]
        return first if self._conflicts == "first" else first[~disputed]

    def _conflict(self, column: Column, one: int, other: int) -> InputError:
        visits = self._visits
        return Conflict(
            f"Individual {quoted(visits.ids[visits.individual[one]])} has two values at time "
            f"{visits.time_cells.value(one)}: {column.cite(one)} and {column.cite(other)}."
        )
