"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

The ranks come from SciPy, whose sort is much faster on a CPU than XLA's; the rest is blackjax.
Draws are [chain, draw, parameter]. With fewer than four draws a chain, every result is NaN.
"""

import blackjax.diagnostics
import jax
import numpy as np
from scipy import special, stats

MIN_DRAWS = 4
MAX_RHAT = 1.01

_effective_sample_size = jax.jit(blackjax.diagnostics.effective_sample_size)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    ranks = stats.rankdata(rows, axis=1)
    scores = special.ndtri((ranks - 3 / 8) / (rows.shape[1] + 1 / 4))
    return scores.T.reshape(draws.shape).astype(np.float32)


def _ess(draws: np.ndarray) -> np.ndarray:
    return np.asarray(_effective_sample_size(draws.astype(np.float32)), float).reshape(-1)


def _too_few(draws: np.ndarray) -> bool:
    return draws.shape[1] < MIN_DRAWS or draws.shape[2] == 0


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat, the larger of its bulk and folded forms, and the bulk ESS."""
    if _too_few(draws):
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    bulk = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhats = [blackjax.diagnostics.potential_scale_reduction(x) for x in (bulk, folded)]
    return np.fmax(*(np.asarray(x, float).reshape(-1) for x in rhats)), _ess(bulk)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """Return the smaller ESS of the 5% and 95% quantiles."""
    if _too_few(draws):
        return np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    return np.minimum(*(_ess(halves <= q) for q in np.quantile(draws, [0.05, 0.95], axis=(0, 1))))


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


def meets_targets(rhat: np.ndarray, ess: np.ndarray, target_ess: int) -> bool:
    """Say whether every parameter has a small enough R-hat and a large enough ESS."""
    return bool(((rhat < MAX_RHAT) & (ess >= target_ess)).all())


def in_different_modes(draws: np.ndarray) -> np.ndarray:
    """Mark the parameters on which chains sit far apart, and do not drift toward each other."""
    if draws.shape[1] < 100:
        return np.zeros(draws.shape[2], bool)
    gap = np.ptp(draws.mean(1), axis=0)
    drift = np.abs(np.subtract(*np.split(_split(draws).mean(1), 2))).max(0)
    return (gap > 3 * draws.std(1).mean(0)) & (drift < gap / 5)
