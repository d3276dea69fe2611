"""The regular times at which a fit in continuous time reports its courses. The model never reads them."""

from typing import Any

import numpy as np

from chmm_jax.errors import InputError

_USUAL_STEPS, _MOST_STEPS = 40, 5000


def _round_step(visit_times: np.ndarray, span: float) -> float:
    """Return the spacing of regular visits, or else a round number near the usual gap."""
    distinct, gaps = np.unique(visit_times[np.isfinite(visit_times)]), np.diff(visit_times, axis=1)
    if not (gaps > 0).any():
        return 1.0
    least = float(np.diff(distinct).min())
    is_coarse = span <= (_USUAL_STEPS + 0.5) * least
    if is_coarse and np.allclose(places := (distinct - distinct[0]) / least, places.round()):
        return float(f"{least:.10g}")
    wanted = np.clip(np.median(gaps[gaps > 0]), span / _USUAL_STEPS, span / 4)
    choices = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(wanted))
    return float(f"{choices[abs(np.log(choices / wanted)).argmin()]:.1g}")


def reporting_times(visit_times: Any, step: float | None = None) -> np.ndarray:
    """Return at least two times from the earliest visit on, of which the last is nearest to the latest."""
    first, last = np.nanmin(visit_times), np.nanmax(visit_times)
    step = step or _round_step(visit_times, last - first)
    if (count := np.floor((last - first) / step + 0.5) + 1) > _MOST_STEPS:
        raise InputError(
            f"In continuous time the step only spaces the reported courses, and one of {step:g} would give "
            f"{count:,.0f} times. Leave out step= (--step), or pass a larger one."
        )
    return first + step * np.arange(max(int(count), 2))
