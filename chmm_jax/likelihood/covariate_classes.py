"""Rounds the covariates of moves and hazards to a few classes, so that series can share their matrices.

Like the gaps of `rounding`, the classes only guide a search or a trajectory in continuous time.

Say that the classes hide a share f of a covariate's variance. For each of its coefficients, the exact
log-likelihood then differs from the rough one by an amount whose variance over the posterior is about f.
The hidden part also shifts a log-rate by f β² / 2, where β is the effect of one SD. That must be small
beside the log-rate's own SD, which is one over the root of the number of events.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

_VARIANCE_OF_THE_CORRECTION, _STRONG_EFFECT = 0.4, 2.0
_JUMPS_IN_A_GAP = 0.25
_MOST_POINTS = 5000


def _weight(num_coefficients: float, num_events: float) -> float:
    """Return one over the share of its variance that a covariate may lose, if it is the only one."""
    return max(
        num_coefficients / _VARIANCE_OF_THE_CORRECTION, _STRONG_EFFECT**2 / 2 * num_events**0.5
    )


def _classes(points: Float[np.ndarray, "move Q"], most: int) -> Int[np.ndarray, " move"] | None:
    """Split the worst class of k-means until the mean squared error is one, or return None after `most`."""
    from scipy.cluster.vq import kmeans, vq  # Few runs need it, and all would wait for it to load.

    some = points[:: -(-len(points) // _MOST_POINTS)]
    centres = some.mean(0, keepdims=True)
    for _ in range(most):
        which, distances = vq(points, centres)
        if np.mean(distances**2) <= 1:
            return which
        worst = np.bincount(which, distances**2).argmax()
        spread = points[which == worst].std(0)
        step = np.where(np.arange(len(spread)) == spread.argmax(), spread / 2, 0)
        centres = np.vstack([np.delete(centres, worst, 0), centres[worst] + [-step, step]])
        centres = kmeans(some, centres)[0]
    return None


def in_classes(
    model: BaseModel, data: Data, is_move: Bool[np.ndarray, "T N"], few: int, most: int
) -> Data | None:
    """Give each move the mean covariates of its class, or return None if that takes over `most` classes.

    Covariates that have up to `few` distinct rows stay as they are. Steps with no move get the first move's.
    """
    events = {"transition": _JUMPS_IN_A_GAP * is_move.sum()}
    if data.outcomes is not None:
        events["ending"] = (data.outcomes > 0).sum()
    given = {x: own for x in events if (own := getattr(data, f"{x}_covariates")) is not None}
    if not given:
        return data
    if not is_move.any():
        return None
    rows = np.hstack([x.swapaxes(1, 2)[is_move] for x in given.values()]).astype(float)
    widths = [x.shape[1] for x in given.values()]
    if len(np.unique(rows, axis=0)) > few:
        weights = [
            _weight(model.blocks[f"{role}_effect"].size / width, events[role])
            for role, width in zip(given, widths, strict=True)
        ]
        spreads = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1)
        if (which := _classes(rows / spreads * np.repeat(weights, widths) ** 0.5, most)) is None:
            return None
        sums = np.stack([np.bincount(which, column) for column in rows.T], axis=1)
        rows = sums[which] / np.bincount(which)[which, None]
    by_step = np.tile(rows[0], (*is_move.shape, 1))
    by_step[is_move] = rows
    parts = np.split(by_step.swapaxes(1, 2), np.cumsum(widths)[:-1], axis=1)
    changes: dict[str, Any] = {
        f"{role}_covariates": new.astype(old.dtype)
        for (role, old), new in zip(given.items(), parts, strict=True)
    }
    return dataclasses.replace(data, **changes)
