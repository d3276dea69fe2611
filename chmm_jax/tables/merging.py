"""Put values in their places on the grid, and choose among visits that share one."""

import numpy as np

from chmm_jax.errors import InputError, counted, option
from chmm_jax.tables.columns import Column
from chmm_jax.tables.context import Context
from chmm_jax.tables.grid import Steps
from chmm_jax.tables.layouts import Visits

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
    """

    def __init__(
        self, visits: Visits, steps: Steps, used: np.ndarray, conflicts: str, by_process: bool
    ) -> None:
        self._visits, self._conflicts = visits, conflicts
        self.shape: tuple[int, ...] = (len(visits.ids), steps.size)
        self._place = visits.individual.astype(np.int64) * steps.size + steps.index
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
        keys = (visits.time[shared], steps.distance[shared], self._place[shared])
        self._shared = shared[np.lexsort(keys)]  # stable, so equal times stay in the table's order
        self.merged = len(displaced)

    def repeats(self, codes: np.ndarray) -> bool:
        """Say whether two values have one place and exactly one time."""
        cells = self._shared[codes[self._shared] >= 0]
        return not _starts(self._place[cells], self._visits.time[cells]).all()

    def displaced(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that give way to a different value at a nearer time, and the cells of those."""
        cells = self._shared[codes[self._shared] >= 0]
        time = self._visits.time
        starts = _starts(self._place[cells])
        nearest = cells[starts][np.cumsum(starts) - 1]
        is_lost = (codes[cells] != codes[nearest]) & (time[cells] != time[nearest])
        return cells[is_lost], nearest[is_lost]

    def place(self, column: Column, codes: np.ndarray, context: Context) -> np.ndarray:
        """Lay out one code for each visit, −1 for missing."""
        result = np.full(np.prod(self.shape), -1, codes.dtype)
        present = codes >= 0
        result[self._place[present]] = codes[present]
        shared = self._shared[present[self._shared]]
        result[self._place[shared]] = -1
        settled = self._settle(column, codes, shared, context)
        nearest = settled[_starts(self._place[settled])]
        result[self._place[nearest]] = codes[nearest]
        return result.reshape(self.shape)

    def _settle(
        self, column: Column, codes: np.ndarray, cells: np.ndarray, context: Context
    ) -> np.ndarray:
        """Keep at most one of the cells at each exact time, as the option `conflicts` says."""
        starts = _starts(self._place[cells], self._visits.time[cells])
        run = np.cumsum(starts) - 1
        first = cells[starts]
        differs = codes[cells] != codes[first][run]
        if not differs.any():
            return first
        if self._conflicts == "error":
            one, other = int(first[run][differs][0]), int(cells[differs][0])
            raise Conflict(
                f"Individual {self._visits.whose(one)} has two values at time "
                f"{self._visits.time_cells.value(one)}: {column.cite(one)} and {column.cite(other)}."
            )
        disputed = np.bincount(run[differs], minlength=len(first)) > 0
        header = column.headers[int(cells[np.argmax(differs)]) // len(column.rows)]
        context.note(
            f"Rows at one time disagreed in {counted(int(disputed.sum()), 'case')}, first in "
            f"column {header!r}, and {_OUTCOMES[self._conflicts]}."
        )
        if self._conflicts == "last":
            return cells[np.roll(starts, -1)]
        return first if self._conflicts == "first" else first[~disputed]
