"""Notice a grid that is nearly empty or a time that is odd, and find the row or the option to mend."""

import numpy as np

from chmm_jax.io.reader.layouts import Visits
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.visit_names import DAYS_IN
from chmm_jax.io.reader.wording import option

_MOST_INDIVIDUALS = 5000
_WIDE_GAP, _FAR_APART, _FEW_ROWS = 4, 10, 0.02
_WELL_FILLED = 0.7


def odd_time(visits: Visits, attended: np.ndarray, most_rows: float = np.inf) -> str | None:
    """Describe a time that lies far from all but a few others, if up to `most_rows` rows have one."""
    times = np.unique(visits.time[attended])
    if len(times) < 3:
        return None
    cut = int(np.argmax(gaps := np.diff(times)))
    if gaps[cut] <= _FAR_APART * (times[-1] - times[0] - gaps[cut]):
        return None
    early = attended & (visits.time <= times[cut])
    odd = min(early, attended & ~early, key=np.count_nonzero)
    if len(np.unique(visits.time[odd])) > 1:
        most_rows = min(most_rows, _FEW_ROWS * attended.sum())
    if odd.sum() > most_rows:
        return None
    return (
        f"The time in {visits.time_cells.cite(int(np.argmax(odd)))} lies far from the others. If it "
        "is a slip or stands for an unknown time, correct it or delete the row."
    )


def _own_gaps(visits: Visits, attended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps between an individual's visits, and each one's first time."""
    some = attended & (visits.individual < _MOST_INDIVIDUALS)
    order = np.lexsort((visits.time[some], visits.individual[some]))
    individual, time = visits.individual[some][order], visits.time[some][order]
    is_first = np.diff(individual, prepend=-1) > 0
    gaps = np.diff(time)[~is_first[1:]]
    return gaps[gaps > 0], time[is_first]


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


def _warn_if_staggered(
    gaps: np.ndarray, firsts: np.ndarray, what_counts: str, kept: str, remarks: Remarks
) -> None:
    if np.quantile(firsts, 0.75) - firsts.min() > gaps.sum() / len(firsts):
        remarks.warn(
            f"Individuals start at very different times, and {what_counts} from the earliest. To "
            f"count from each one's first visit, pass {option('origin')} with 'first-visit'; or with "
            f"'common' to keep {kept}."
        )


def warn_if_sparse(
    visits: Visits, attended: np.ndarray, steps: int, chosen: set[str], remarks: Remarks
) -> None:
    """`chosen` holds those of "step" and "origin" that need no advice."""
    places = len(visits.ids) * steps * len(visits.processes or [None])
    if steps < 3 or np.count_nonzero(attended) > _WELL_FILLED * places:
        return
    if odd := odd_time(visits, attended):
        remarks.warn(f"The grid has {steps:,} steps. {odd}")
        return
    gaps, firsts = _own_gaps(visits, attended)
    if not len(gaps):
        return
    if "step" not in chosen and (step := _suggested_step(gaps, visits.dates)):
        unit = " days" if visits.dates else ""
        remarks.warn(
            f"Many of the {steps:,} steps are empty: a step is 1, and the usual gap between visits "
            f"is {np.median(gaps):.0f}{unit}. Pass {option('step')} with {step}; or with 1 to keep "
            "this grid."
        )
    if "origin" not in chosen:
        _warn_if_staggered(gaps, firsts, "the grid counts", "this grid", remarks)


def warn_of_own_times(
    visits: Visits, attended: np.ndarray, is_origin_chosen: bool, remarks: Remarks
) -> None:
    """In continuous time a long gap is no fault, so a time is odd only if most individuals lack one."""
    gaps, firsts = _own_gaps(visits, attended)
    if odd := odd_time(visits, attended, max(len(visits.ids) / 2, 1)):
        remarks.warn(odd)
    elif len(gaps) and not is_origin_chosen:
        _warn_if_staggered(gaps, firsts, "time counts", "it so", remarks)
