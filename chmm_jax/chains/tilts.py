"""Learns what a rough likelihood misses, as a constant slope in the coordinates of a chart.

Rounded gaps and covariates mostly shift the posterior. If the shift is several SDs, most Metropolis tests
fail. Trajectories that also follow the missing slope pass them again. The tests are exact with any slope.
Where a slope is not enough, the rough likelihood is given up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from chmm_jax.chains import chart_fitting
from chmm_jax.kernels.charts import Chart, Proposal

_PENALTIES = 10.0 ** np.arange(-3, 3, 0.5)
_FEWEST_LEAPS, _ASTRAY, _HARMLESS = 10, 0.01, 0.5
_WORTH_KEEPING = 0.25
"""A rough likelihood must let this share of the proposals pass. The exact one costs several times as much."""


class Leaps(NamedTuple):
    """Proposals, accepted or not: each one's mode, its way [d], and the change in the correction along it."""

    mode: Any
    way: Any
    change: Any


def leap(proposal: Proposal, change: Array, acceptance_rate: Array) -> Leaps:
    """Record a proposal. One that went astray says nothing of the bulk, and is recorded as no move."""
    is_sound = (acceptance_rate > _ASTRAY) & jnp.isfinite(change)
    return Leaps(proposal.mode, *(jnp.where(is_sound, x, 0) for x in (proposal.way, change)))


def improved(
    tilt: Float[np.ndarray, " d"],
    ways: Float[np.ndarray, "leap d"],
    changes: Float[np.ndarray, " leap"],
) -> Float[np.ndarray, " d"]:
    """Correct `tilt` by a ridge regression of the `changes` on the `ways` that led to them.

    The penalty is the one that predicts left-out leaps best. Small changes are left alone, since the
    regression's noise would cost more than they do.
    """
    if len(ways) < _FEWEST_LEAPS or np.mean((left := changes - ways @ tilt) ** 2) < _HARMLESS:
        return tilt
    across, sizes, along = np.linalg.svd(np.asarray(ways, float), full_matrices=False)
    kept = sizes**2 / (sizes**2 + _PENALTIES[:, None] * np.mean(sizes**2))
    errors = (left - kept * (left @ across) @ across.T) / (1 - kept @ (across**2).T)
    penalty = _PENALTIES[(errors**2).sum(1).argmin()] * np.mean(sizes**2)
    return tilt + (left @ across) * sizes / (sizes**2 + penalty) @ along


def learnt(
    tilts: Float[np.ndarray, "mode d"], leaps: Leaps, old: Chart, new: Sequence[Chart]
) -> Float[np.ndarray, "mode d"]:
    """Improve the tilts by leaps that were made in the stacked charts `old`, and carry them to the `new`."""
    found = np.empty_like(tilts)
    for mode, chart in enumerate(new):
        own = (leaps.mode == mode) & leaps.way.any(1)
        tilt = improved(tilts[mode], leaps.way[own], leaps.change[own])
        found[mode] = tilt @ chart_fitting.first_copy(old, mode).inverse_root @ chart.root
    return found


def fall_short(tilts: Float[np.ndarray, "mode d"], leaps: Leaps) -> bool:
    """Say whether the correction refuses too many of the leaps that were made with these tilts."""
    left = leaps.change - (leaps.way * tilts[leaps.mode.astype(int)]).sum(1)
    passing = np.exp(np.minimum(left[leaps.way.any(1)], 0))
    return len(passing) >= _FEWEST_LEAPS and bool(passing.mean() < _WORTH_KEEPING)
