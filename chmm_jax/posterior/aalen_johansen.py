"""The estimate of cumulative incidence that needs no model (Aalen and Johansen 1978)."""

import numpy as np
from jaxtyping import Float, Int

from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING


def estimate(
    entry: Float[np.ndarray, " N"],
    end: Float[np.ndarray, " N"],
    cause: Int[np.ndarray, " N"],
    num_causes: int,
    times: Float[np.ndarray, " time"],
    weights: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "time J"]:
    """Return the share who have ended by each cause, up to and at each time.

    An individual is at risk after its entry, and up to and at its end. A cause at its own entry comes
    just after it, when all who entered then are at risk.
    """
    end = np.where((end <= entry) & (cause > 0), np.nextafter(entry, np.inf, dtype=float), end)
    weights = np.ones(len(end)) if weights is None else weights
    moments, which = np.unique(end, return_inverse=True)
    ended = np.zeros((len(moments), 1 + num_causes))
    np.add.at(ended, (which, cause), weights)
    joins = np.minimum(np.searchsorted(moments, entry, "right"), which + 1)
    arrivals = np.bincount(joins, weights, len(moments) + 1)[:-1]
    at_risk = arrivals.cumsum() - (ended.sum(1).cumsum() - ended.sum(1))
    # Rounding could leave fewer at risk than end.
    at_risk = np.maximum(at_risk, ended[:, 1:].sum(1))
    hazards = ended[:, 1:] / np.where(at_risk > 0, at_risk, 1)[:, None]
    followed = np.append(1, np.cumprod(1 - hazards.sum(1))[:-1])
    incidence = np.vstack([np.zeros(num_causes), np.cumsum(followed[:, None] * hazards, axis=0)])
    return incidence[np.searchsorted(moments, np.nextafter(times, np.inf, dtype=float), "right")]


def of_panel(
    panel: Panel,
    ends: tuple[Float[np.ndarray, " N"], Int[np.ndarray, " N"]] | None = None,
    weights: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "time J"]:
    """Return the estimate at the panel's `times`, from its own ends or from these times and causes."""
    timeline = panel.timeline
    end, cause = ends or (timeline.end, timeline.cause)
    entry, times = timeline.entry, panel.times
    if not panel.continuous_time:  # Count steps as the model does, so that rounding breaks no tie.
        entry, times = panel.entry_places, np.arange(len(times))
        end = entry + np.round((end - timeline.entry) / panel.step / ROUNDING) / round(1 / ROUNDING)
    return estimate(entry, end, cause, len(panel.causes), times, weights)
