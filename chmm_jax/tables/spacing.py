"""Suit the step to the table: convert one that has a unit, and advise on a grid that is nearly empty."""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.tables.layouts import Visits
from chmm_jax.tables.options import Options
from chmm_jax.tables.remarks import Remarks
from chmm_jax.tables.visit_names import DAYS_IN, in_unit
from chmm_jax.tables.wording import option

_MOST_INDIVIDUALS = 5000
_WIDE_GAP = 4
_WELL_FILLED = 0.7


def with_step_in_table_units(options: Options, visits: Visits) -> Options:
    """Convert a step such as "2 weeks" if the times are not dates. Their unit must then be known."""
    if not options.step_has_unit or visits.dates or (options.months and visits.unit == "month"):
        return options
    if visits.unit not in DAYS_IN:
        raise InputError(
            f"{option('step')} has a unit, but nothing says in which unit the times are, such as that in "
            f"{visits.time_cells.cite(0)}. Pass the step as a plain number, in the unit of those times."
        )
    count, unit = (options.months, "month") if options.months else (float(str(options.step)), "day")
    return dataclasses.replace(options, step=in_unit(count, unit, visits.unit), step_has_unit=False)


def _own_gaps(visits: Visits, attended: np.ndarray) -> np.ndarray:
    """Return the gaps between an individual's visits."""
    some = attended & (visits.individual < _MOST_INDIVIDUALS)
    order = np.lexsort((visits.time[some], visits.individual[some]))
    gaps = np.diff(visits.time[some][order])[np.diff(visits.individual[some][order]) == 0]
    return gaps[gaps > 0]


def distortion(visits: Visits, used: np.ndarray, position: np.ndarray, index: np.ndarray) -> float:
    """Return the share of the gaps that change by over a tenth when `position` becomes `index`."""
    some = np.flatnonzero(used & (visits.individual < _MOST_INDIVIDUALS))
    some = some[np.lexsort((position[some], visits.individual[some]))]
    true, rounded = np.diff(position[some]), np.diff(index[some])
    is_gap = (np.diff(visits.individual[some]) == 0) & (true > 0)
    return float((abs(rounded - true) > true / 10)[is_gap].sum() / max(is_gap.sum(), 1))


def _suggested_step(gaps: np.ndarray, are_dates: bool) -> str | None:
    usual = float(np.median(gaps))
    months = round(usual / DAYS_IN["month"])
    whole = np.round(gaps).astype(np.int64)
    common = int(np.gcd.reduce(whole)) if np.allclose(gaps, whole) else 1
    if are_dates and months and abs(usual / months - DAYS_IN["month"]) < 1.6 and common % 7:
        return f"{usual:.0f}, or '{months} month{'s' * (months > 1)}'"
    if common > 1 and (len(gaps) > 1 or common >= _WIDE_GAP):
        return str(common)
    return f"{usual:.0f}" if usual >= _WIDE_GAP else None


def advise_on_step(
    visits: Visits, attended: np.ndarray, steps: int, options: Options, remarks: Remarks
) -> None:
    """Suggest a step if the default one leaves most of the grid's `steps` empty."""
    places = len(visits.ids) * steps * len(visits.processes or [None])
    if options.step or steps < 3 or np.count_nonzero(attended) > _WELL_FILLED * places:
        return
    gaps = _own_gaps(visits, attended)
    if len(gaps) and (step := _suggested_step(gaps, visits.dates)):
        unit = " days" if visits.dates else ""
        remarks.note(
            f"Many of the {steps:,} steps are empty: a step is 1, and the usual gap between visits "
            f"is {np.median(gaps):.0f}{unit}. The fit is quicker if you pass {option('step')} with {step}."
        )
