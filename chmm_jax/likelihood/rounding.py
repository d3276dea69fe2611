"""Rounds the gaps of continuous time to a few lengths, so that series can share their matrices.

The likelihood of the rounded gaps is close to the exact one, and its gradient is several times cheaper.
It only guides a search or a trajectory. Every Metropolis test uses the exact likelihood.

The matrix of a length is a product of a few from a ladder, whose rungs are 0, 1, 2, 4, 8 and so on units of
time. Those are the length's leading binary digits. The last factor makes up the rest, as a weighted mean of
the two rungs around it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_SHORT = 0.5
"""A last gap below this share of the shortest usual ones is rounded to a length, and not to a ratio."""
_TOLERANCE, _FINEST, _MOST_LENGTHS, _MOST_RUNGS = 0.08, 0.01, 32, 44


class Ladder(NamedTuple):
    """The weight of each rung in each factor of each length.

    Every length that leads to a result has at least 2 ** factors `unit`s of time, or none.
    """

    unit: Any
    weights: Float[Any, "factor length rung"]


class Rounded(NamedTuple):
    """Which of the ladder's lengths each gap has."""

    ladder: Ladder
    which: Int[np.ndarray, " gap"]


def rungs(count: int) -> Float[np.ndarray, " rung"]:
    """Return the times of a ladder's rungs, in its units."""
    return np.append(0, 2.0 ** np.arange(count - 1))


def _classes(logs: Float[np.ndarray, " gap"], tolerance: float) -> Int[np.ndarray, " gap"]:
    """Join neighbouring classes of log-gaps, cheapest first, until their scatter reaches `tolerance`."""
    which = np.unique(np.floor(logs / _FINEST), return_inverse=True)[1]
    sizes, starts = np.bincount(which).astype(float), np.arange(which.max() + 1)
    sums, budget = np.bincount(which, logs), len(logs) * tolerance**2
    while len(sizes) > 1:
        costs = np.diff(sums / sizes) ** 2 * sizes[:-1] * sizes[1:] / (sizes[:-1] + sizes[1:])
        if (budget := budget - costs[first := costs.argmin()]) < 0:
            break
        sizes[first], sums[first] = sizes[first : first + 2].sum(), sums[first : first + 2].sum()
        sizes, sums, starts = (np.delete(x, first + 1) for x in (sizes, sums, starts))
    return np.searchsorted(starts, which, side="right") - 1


def _ladder(lengths: np.ndarray, usual: float, shortest: float, num_gaps: int) -> Ladder | None:
    """Put the `usual` length on a rung, and make the unit a small part of the `shortest`."""
    # With this many factors, the last one's scatter biases the posterior little more than the classes' does.
    num_factors = max(int(np.ceil(np.log2(num_gaps**0.25 / 3.5))), 2)
    unit = usual / 2 ** (num_factors + np.ceil(np.log2(usual / shortest)))
    rest, factors = lengths / unit, []
    if len(times := rungs(2 + int(np.log2(rest.max())))) > _MOST_RUNGS:
        return None
    for _ in range(num_factors - 1):
        factors.append(times[np.searchsorted(times, rest, side="right") - 1])
        rest = rest - factors[-1]
    weights = [np.interp([*factors, rest], times, rung) for rung in np.eye(len(times))]
    return Ladder(unit, np.stack(weights, axis=2))


def rounded(
    gaps: Float[np.ndarray, " gap"], is_last: Bool[np.ndarray, " gap"], num_gaps: int
) -> Rounded | None:
    """Return the rounded gaps, or None if they need too many lengths. Only a gap of zero becomes zero.

    `is_last` marks the gaps that lead to an end of follow-up. No result comes after those, so short ones
    need little precision. `num_gaps` counts the gaps of the whole data set. The more there are, the narrower
    the posterior is, and the finer the rounding must be.
    """
    is_positive, which = gaps > 0, np.zeros(len(gaps), int)
    if not is_positive.any():
        return Rounded(Ladder(1.0, np.eye(1, 3)[None]), which)
    positive = gaps[is_positive].astype(float)
    logs = np.log(positive)
    if not (is_last := is_last[is_positive]).all():
        knee = _SHORT * np.quantile(positive[~is_last], 0.05)
        is_short = is_last & (positive < knee)
        logs[is_short] = np.log(knee) + positive[is_short] / knee - 1
    classes = _classes(logs, min(_TOLERANCE, num_gaps**-0.25))
    has_zeros = int(not is_positive.all())
    totals, which[is_positive] = np.bincount(classes, positive), classes + has_zeros
    if len(means := totals / np.bincount(classes)) > _MOST_LENGTHS:
        return None
    usual = means[totals.argmax()]
    shortest = means[classes[~is_last]].min(initial=usual)
    ladder = _ladder(np.append([0] * has_zeros, means), usual, shortest, num_gaps)
    return ladder and Rounded(ladder, which)
