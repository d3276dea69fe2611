"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

They are NumPy, since a run asks for them at several lengths and JAX would compile for each. Tests
hold them to blackjax's.
Draws are [chain, draw, parameter]. With fewer than four draws a chain, every result is NaN.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from scipy import fft, special

from chmm_jax.runtime import threads

MIN_DRAWS = 4
MAX_RHAT = 1.01
MAX_SD_ERROR = 0.13
MANY_PARAMETERS = 1000
_LARGEST_EXCUSED_RHAT, _FALSE_ALARM = 1.03, 0.05
_DIFFERENT_LEVELS = 6.0
"""In standard errors of the difference between two chains' means."""

_VALUES_AT_ONCE = 2**18
_Result = TypeVar("_Result")


def _in_blocks(function: Callable[[np.ndarray], _Result]) -> Callable[[np.ndarray], _Result]:
    """Work on a few parameters at a time, so that they fit in the cache and all cores take part."""

    @functools.wraps(function)
    def blockwise(draws: np.ndarray) -> _Result:
        count = min(-(-draws.size // _VALUES_AT_ONCE), draws.shape[2])
        if count <= 1:
            return function(draws)
        parts = threads.in_parallel(function, np.array_split(draws, count, axis=2))
        return jax.tree.map(lambda *results: np.concatenate(results), *parts)

    return blockwise


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    order, count = np.argsort(rows), rows.shape[1]
    # Tied draws share the mean of their ranks, which is that of the first and the last of them.
    is_new = np.diff(np.take_along_axis(rows, order, 1), prepend=np.nan, append=np.nan) != 0
    places = np.arange(count, dtype=np.int32)
    first = np.maximum.accumulate(np.where(is_new[:, :-1], places, 0), 1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], places, count)[:, ::-1], 1)[:, ::-1]
    by_rank = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(rows.shape, np.float32)
    np.put_along_axis(scores, order, by_rank[first + last], 1)
    return scores.T.reshape(draws.shape)


def _bulk_and_folded(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal scores of the half-chains, and of their distances from the median."""
    halves = _split(draws)
    return _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))


def _ess(draws: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence; NaN for a constant."""
    chains, length, _ = draws.shape
    rows = np.ascontiguousarray(draws.transpose(2, 0, 1), np.float32)
    means, size = rows.mean(2, dtype=float), fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(rows - means[:, :, None].astype(np.float32), size)) ** 2
    covariance = fft.irfft(power.mean(1, dtype=float), size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    variance = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / variance
    correlation[:, 0] = 1
    pairs = correlation[:, : length // 2 * 2].reshape(len(rows), length // 2, 2).sum(2)
    falling = np.maximum(np.minimum.accumulate(pairs, axis=1), 0)
    # As in Stan, the next even lag counts too. That steadies the estimate for draws that alternate.
    next_even = np.pad(correlation, ((0, 0), (0, 1)))[range(len(rows)), 2 * (falling > 0).sum(1)]
    time = 2 * falling.sum(1) - 1 + np.maximum(next_even, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _rhat(draws: np.ndarray) -> np.ndarray:
    within = draws.var(1, ddof=1, dtype=float).mean(0)
    return np.sqrt(1 - 1 / draws.shape[1] + draws.mean(1, dtype=float).var(0, ddof=1) / within)


def _too_few(draws: np.ndarray) -> bool:
    return draws.shape[1] < MIN_DRAWS or draws.shape[2] == 0


@_in_blocks
def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat, the larger of its bulk and folded forms, and the bulk ESS."""
    if _too_few(draws):
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    bulk, folded = _bulk_and_folded(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk)


@_in_blocks
def tail_ess(draws: np.ndarray) -> np.ndarray:
    """Return the smaller ESS of the 5% and 95% quantiles. A tail that is one tied value is left out."""
    if _too_few(draws):
        return np.full(draws.shape[2], np.nan)
    halves, (low, high) = _split(draws), np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.fmin(_ess(halves <= low), _ess(halves < high))


@_in_blocks
def standard_error(draws: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of the mean."""
    if _too_few(draws):
        return np.full(draws.shape[2], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return draws.std((0, 1), dtype=float) / np.sqrt(_ess(_split(draws)))


def relative_error_of_sd(draws: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of each SD, as a share of that SD."""
    squares = (draws - draws.mean((0, 1))) ** 2
    return standard_error(squares) / (2 * squares.mean((0, 1)))


@_in_blocks
def _chi_square(draws: np.ndarray) -> np.ndarray:
    """Return the scatter of the half-chains' means, over what their own autocorrelations predict.

    Each is centred on its own mean for that. Else a gap between them would pass for autocorrelation.
    """
    found = []
    for scores in _bulk_and_folded(draws):
        means = scores.mean(1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = scores.var(1, ddof=1).mean(0) * len(scores) / _ess(scores - means)
            found.append(((means - means.mean(0, keepdims=True)) ** 2).sum((0, 1)) / variance)
    return np.fmax(*found)


def chains_agree(draws: np.ndarray, rhat: np.ndarray) -> np.ndarray:
    """Mark the parameters whose R-hat is small enough. docs/contributing.md derives the rule.

    Among `MANY_PARAMETERS` or more, an R-hat a little above `MAX_RHAT` passes if it is no larger than
    the largest of that many would be by chance.
    """
    agree, doubtful = rhat < MAX_RHAT, (rhat >= MAX_RHAT) & (rhat < _LARGEST_EXCUSED_RHAT)
    if len(rhat) >= MANY_PARAMETERS and doubtful.any():
        limit = special.chdtri(2 * len(draws) - 1, _FALSE_ALARM / (2 * len(rhat)))
        agree[doubtful] = _chi_square(draws[:, :, doubtful]) < limit
    return agree


def meet_targets(
    draws: np.ndarray, rhat: np.ndarray, ess: np.ndarray, target_ess: int
) -> np.ndarray:
    """Mark the parameters that have a small enough R-hat and a large enough ESS."""
    return chains_agree(draws, rhat) & (ess >= target_ess)


def in_different_modes(draws: np.ndarray) -> np.ndarray:
    """Mark the parameters on which chains sit far apart, and do not drift toward each other."""
    if draws.shape[1] < 100:
        return np.zeros(draws.shape[2], bool)
    gap = np.ptp(draws.mean(1), axis=0)
    drift = np.abs(np.subtract(*np.split(_split(draws).mean(1), 2))).max(0)
    return (gap > 3 * draws.std(1).mean(0)) & (drift < gap / 5)


def levels_differ(levels: np.ndarray) -> bool:
    """Say whether the chains' mean log-densities [chain, draw] differ by far more than chance.

    Each chain is centred on its own mean for the standard error, which a gap would inflate.
    """
    if levels.shape[1] < 20 or len(levels) < 2:
        return False
    means = levels.mean(1, dtype=float)
    error = standard_error((levels - means[:, None])[:, :, None])[0] * (2 * len(levels)) ** 0.5
    return bool(np.ptp(means) > _DIFFERENT_LEVELS * error)
