"""In continuous time, give each individual a step for each of its visits."""

import numpy as np

from chmm_jax.io import limits
from chmm_jax.io.reader import grid, spacing
from chmm_jax.io.reader.ends import Ends
from chmm_jax.io.reader.grid import Grid
from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.numbers import number_name
from chmm_jax.io.reader.options import Options
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.visit_names import DAYS_IN
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.reporting_grid import reporting_times


def _steps(individual: np.ndarray, time: np.ndarray, is_step: np.ndarray) -> np.ndarray:
    """Number each individual's distinct times among those marked. Any other gets the step before it."""
    order = np.lexsort((~is_step, time, individual))
    is_first = np.diff(individual[order], prepend=-1) > 0
    is_new = is_step[order] & (is_first | (np.diff(time[order], prepend=np.nan) > 0))
    counts = np.cumsum(is_new)
    steps = np.empty(len(order), np.int32)
    steps[order] = np.maximum(
        counts - np.maximum.accumulate(np.where(is_first, counts - is_new, 0)) - 1, 0
    )
    return steps


def place_visits(
    visits: Visits,
    attended: np.ndarray,
    ends: Ends | None,
    options: Options,
    like: Panel | None,
    remarks: Remarks,
) -> Grid:
    """Return the steps. Everyone has one at the origin, and one for any end of follow-up."""
    start, first = grid.origins(visits, visits.time, attended, ends, options, like)
    grid.check_not_early(visits, attended & (visits.time < first[visits.individual]), start)
    everyone, rows = np.arange(len(first)), len(visits.time)
    individual, time = np.append(visits.individual, everyone), np.append(visits.time, first)
    is_step = np.append(attended, np.ones(len(first), bool))
    steps = _steps(individual, time, is_step)
    size, fullest = int(steps.max()) + 1 + (ends is not None), int(steps[:rows].argmax())
    limits.check_visits(size, visits.ids[visits.individual[fullest]])
    limits.check_grid(len(first), size, 8)
    offset = 0.0 if start is None or visits.dates else start
    own = np.full((len(first), size), np.nan)
    # Where the clock stays the table's, the times stay its very numbers.
    shifts = first - offset
    own[individual[is_step], steps[is_step]] = (time - shifts[individual])[is_step]
    end_time = entry_time = None
    if ends is not None:
        end_time = ends.time - shifts
        entry_time = grid.entries(visits, visits.time, attended, ends.time) - shifts
        own[everyone, np.isfinite(own).sum(1)] = end_time
    step = (
        options.months * DAYS_IN["month"]
        if options.months and visits.dates
        else options.months or options.step
    )
    times = reporting_times(own, None if step is None else float(step))
    step = float(step or f"{times[1] - times[0]:.10g}")
    remarks.note(
        f"The visits keep their own times, counted from {grid.spell_origin(start, visits.dates)}. "
        f"Courses are reported every {number_name(step)}{' days' * visits.dates}."
    )
    spacing.warn_of_own_times(visits, attended, bool(options.origin) or start is None, remarks)
    distance = np.where(
        attended,
        0,
        np.abs(visits.time - shifts[visits.individual] - own[visits.individual, steps[:rows]]),
    )
    return Grid(
        times, step, start, visits.dates, steps[:rows], distance, first, end_time, entry_time, own
    )
