"""What the visits of a table suggest about its model, before any fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chmm_jax.latent import joint
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.results import follow_up
from chmm_jax.results.wording import percent

_MANY_DISTORTED, _MANY_EARLY = 0.1, 0.1
_MANY_LENGTHS, _SPARSE = 12, 0.2
_MOST_INDIVIDUALS = 20_000


class Advice(NamedTuple):
    """`code` is "irregular-visits" or "early-ends"."""

    code: str
    text: str


def _gaps_and_rests(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps between visits with results, and the time left after each individual's last such visit.

    A study may end at one time for all, or after one length of follow-up. The lesser time counts.
    """
    rows, steps = np.nonzero((panel.observations[:_MOST_INDIVIDUALS] >= 0).any(2))
    times = panel.step_times[rows, steps]
    is_last = np.diff(rows, append=-1) != 0
    lasts = np.array([times, times - panel.entries[rows]])[:, is_last]
    ends = np.quantile(lasts, 0.95, axis=1, method="higher", keepdims=True) if len(rows) else lasts
    return np.diff(times)[~is_last[:-1]], (ends - lasts).min(0)


def _on_irregular_visits(
    panel: Panel, gaps: np.ndarray, num_joint_states: int | None
) -> Iterator[Advice]:
    distorted, steps = panel.source.get("gaps_distorted", 0), np.round(gaps / panel.step)
    if distorted >= _MANY_DISTORTED:
        finding = (
            f"the grid changes {percent(distorted)} of the gaps between them by more than a tenth"
        )
    elif len(np.unique(steps)) >= _MANY_LENGTHS and 1 / steps.mean() < _SPARSE:
        finding = f"their gaps have {len(np.unique(steps)):,} lengths, and most steps of the grid are empty"
    else:
        return
    remedy = "With continuous_time=True (--continuous-time) they keep their own times."
    if (num_joint_states or 0) > joint.MAX_JOINT_STATES:
        remedy = "This model has too many joint states for continuous time, so try another --step."
    yield Advice("irregular-visits", f"The visits are irregular: {finding}. {remedy}")


def _on_early_ends(panel: Panel, gaps: np.ndarray, rest: np.ndarray) -> Iterator[Advice]:
    """Follow-up ends early if the rest of the study is longer than nearly every gap between two visits."""
    early = np.mean(rest > (1 + 1e-6) * np.quantile(gaps, 0.95, method="higher"))
    whose = follow_up.who_leaves(retiming.on_grid(bins.binned(panel)))
    if early >= _MANY_EARLY or (whose and np.mean(rest > 0) >= _MANY_EARLY):
        share = float(early if early >= _MANY_EARLY else np.mean(rest > 0))
        sooner = f", and sooner after {whose}" if whose else ""
        yield Advice(
            "early-ends",
            f"Follow-up ends early for {percent(share)} of individuals{sooner}. "
            "The model takes that to say nothing about their states. If some died or dropped out, name when "
            "and why in end_time= and end_cause= (--end-time, --end-cause).",
        )


def on_visits(panel: Panel, num_joint_states: int | None = None) -> list[Advice]:
    """Say if the visits call for continuous time, or for a model of the end of follow-up."""
    gaps, rests = _gaps_and_rests(panel)
    if not len(gaps):
        return []
    irregular = () if panel.continuous_time else _on_irregular_visits(panel, gaps, num_joint_states)
    return [*irregular, *(() if panel.causes else _on_early_ends(panel, gaps, rests))]
