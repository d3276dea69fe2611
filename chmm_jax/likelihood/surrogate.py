"""In continuous time, rounds the gaps and the covariates to a few values, so that series can share matrices.

The likelihood of the rounded data is a surrogate: it only guides a search or a trajectory, and every
Metropolis test uses the exact one. Without it a default fit of the benchmark `cav` takes 1.3 times as long.

Say that rounding hides a share f of a covariate's variance. For each of its coefficients, the exact
log-likelihood then differs from the surrogate by an amount whose variance over the posterior is about f. The
hidden part also shifts a log-rate by f β² / 2, where β is the effect of one SD. That must be small beside the
log-rate's own SD, which is one over the root of the number of events.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from chmm_jax.likelihood.growing import Route, addition_chain
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

FEW_CLASSES = 6
"""Covariates with up to so many distinct rows are left as they are."""

_SHORT = 0.5
"""A last gap below this share of the shortest usual ones is rounded to a length, and not to a ratio."""

_SCATTER, _FINEST, _UNITS_IN_THE_SHORTEST, _MOST_PRODUCTS = 0.08, 0.01, 8, 64
_VARIANCE_OF_THE_CORRECTION, _STRONG_EFFECT, _JUMPS_IN_A_GAP = 0.4, 2.0, 0.25
_ERROR_OF_K_MEANS = 2.7
"""With k classes, a normal variable loses about this share of its variance over k²."""

_MOST_CLASSES, _MOVES_IN_A_CLASS, _MOST_POINTS = 64, 100, 5000


def _is_move(data: Data) -> Bool[np.ndarray, "T N"]:
    return np.arange(1, len(data.symbols) + 1)[:, None] < data.lengths


def _joined(logs: Float[np.ndarray, " gap"], scatter: float, most: int) -> Int[np.ndarray, " gap"]:
    """Join neighbouring classes of log-gaps, cheapest first, until their root mean square is `scatter`."""
    which = np.unique(np.floor(logs / _FINEST), return_inverse=True)[1]
    sizes, starts = np.bincount(which).astype(float), np.arange(which.max() + 1)
    sums, budget = np.bincount(which, logs), len(logs) * scatter**2
    while len(sizes) > 1:
        costs = np.diff(sums / sizes) ** 2 * sizes[:-1] * sizes[1:] / (sizes[:-1] + sizes[1:])
        if (budget := budget - costs[first := costs.argmin()]) < 0 and len(sizes) <= most:
            break
        sizes[first], sums[first] = sizes[first : first + 2].sum(), sums[first : first + 2].sum()
        sizes, sums, starts = (np.delete(x, first + 1) for x in (sizes, sums, starts))
    return np.searchsorted(starts, which, side="right") - 1


def route(model: BaseModel, data: Data, counts: Int[np.ndarray, " N"], cells: int) -> Route | None:
    """Return the route with rounded gaps, or None if their lengths lie too far apart.

    Only a gap of zero becomes zero. The more gaps there are, the narrower the posterior is, and the finer the
    rounding. `cells` is the size of the whole data set, in individuals times steps.
    """
    assert data.gaps is not None
    steps, is_move = np.arange(len(data.symbols))[:, None], _is_move(data)
    takes_time, total = is_move & (data.gaps > 0), max(is_move.sum(0) @ counts, 1)
    most = 20 if cells < 2**15 else 32
    which, lengths, unit = np.zeros(is_move.shape, int), np.zeros(1), 1.0
    if len(gaps := data.gaps[takes_time].astype(float)):
        # No result comes after a gap that leads to the end of follow-up, so a short one needs few digits.
        logs, is_last = np.log(gaps), ((steps == data.lengths - 2) & bool(model.causes))[takes_time]
        if not is_last.all():
            knee = _SHORT * np.quantile(gaps[~is_last], 0.05)
            logs = np.where(is_last & (gaps < knee), np.log(knee) + gaps / knee - 1, logs)
        classes = _joined(logs, min(_SCATTER, total**-0.25), most - 1)
        means = (sums := np.bincount(classes, gaps)) / np.bincount(classes)
        usual = means[sums.argmax()]
        shortest = means[classes[~is_last]].min(initial=usual)
        unit = usual / _UNITS_IN_THE_SHORTEST / 2 ** np.ceil(np.log2(usual / shortest))
        which[takes_time], lengths = classes + 1, np.append(0, np.maximum(means / unit, 1))
    powers = addition_chain(lengths, unit, 0.5 / total**0.5, _MOST_PRODUCTS, most)
    return powers and Route(
        np.where(steps < np.maximum(data.lengths, 1), steps, -1), which[:-1], powers
    )


def _k_means(
    points: Float[np.ndarray, "move Q"], count: int
) -> tuple[Int[np.ndarray, " move"], float]:
    """Split the worst class until there are so many. Return each point's, and the mean squared error."""
    from scipy.cluster.vq import kmeans, vq  # Few runs need it, and all would wait for it to load.

    some = points[:: -(-len(points) // _MOST_POINTS)]
    centres = some.mean(0, keepdims=True)
    for _ in range(count - 1):
        which, distances = vq(points, centres)
        worst = np.bincount(which, distances**2).argmax()
        spread = points[which == worst].std(0)
        step = np.where(np.arange(len(spread)) == spread.argmax(), spread / 2, 0)
        centres = np.vstack([np.delete(centres, worst, 0), centres[worst] + [-step, step]])
        centres = kmeans(some, centres)[0]
    which, distances = vq(points, centres)
    return np.unique(which, return_inverse=True)[1], np.mean(distances**2)


def _num_classes(model: BaseModel, rows: np.ndarray, weights: np.ndarray, cells: int) -> int:
    """Return how many classes should do, as long as the trees stay three times as fast as plain series."""
    levels = np.array([len(np.unique(column)) for column in rows.T])
    is_many = levels > FEW_CLASSES
    needed = np.where(is_many, np.sqrt(_ERROR_OF_K_MEANS * is_many.sum() * weights), levels).prod()
    affordable = (
        cells / 2 * min(model.num_rates / model.num_joint_states / 24, 1 / _MOVES_IN_A_CLASS)
    )
    return max(int(np.ceil(min(needed, affordable, _MOST_CLASSES))), 1)


def in_classes(model: BaseModel, data: Data, individuals: int) -> tuple[Data, int | None] | None:
    """Give each move the mean covariates of its class, or return None if a few classes will not do.

    Also returns the number of classes for which there must be room, unless no covariate was rounded.
    """
    cells, is_move = individuals * len(data.symbols), _is_move(data)
    events = {"transition": _JUMPS_IN_A_GAP * cells / 2, "ending": individuals / 2}
    given = {role: x for role in events if (x := getattr(data, f"{role}_covariates")) is not None}
    if not given:
        return data, None
    if not is_move.any():
        return None
    rows, count = np.hstack([x.swapaxes(1, 2)[is_move] for x in given.values()]).astype(float), None
    widths = [x.shape[1] for x in given.values()]
    if len(np.unique(rows, axis=0)) > FEW_CLASSES:
        # One over the share of its variance that each covariate may lose, if it is the only one.
        coefficients = np.array([model.blocks[f"{role}_effect"].size for role in given]) / widths
        shifts = _STRONG_EFFECT**2 / 2 * np.sqrt([events[role] for role in given])
        weights = np.repeat(np.maximum(coefficients / _VARIANCE_OF_THE_CORRECTION, shifts), widths)
        spreads, count = (
            np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1),
            _num_classes(model, rows, weights, cells),
        )
        which, error = _k_means(rows / spreads * weights**0.5, count)
        if error > 2:
            return None
        sums = np.stack([np.bincount(which, column) for column in rows.T], axis=1)
        rows = sums[which] / np.bincount(which)[which, None]
    by_step = np.tile(rows[0], (*is_move.shape, 1))  # Steps with no move get the first move's.
    by_step[is_move] = rows
    parts = np.split(by_step.swapaxes(1, 2), np.cumsum(widths)[:-1], axis=1)
    changes: dict[str, PyTree] = {
        f"{role}_covariates": new.astype(old.dtype)
        for (role, old), new in zip(given.items(), parts, strict=True)
    }
    return dataclasses.replace(data, **changes), count
