"""Intervals that survive a wrong model, by the infinitesimal jackknife (Giordano and Broderick 2023).

Giving one individual a little more weight moves a quantity's posterior mean by the posterior covariance of
the quantity with that individual's log-likelihood. That is the individual's influence. If individuals are
independent, their squared influences add up to the variance of the posterior mean over repeated studies,
whether or not the model is right. Where that exceeds the posterior variance, intervals are widened to match.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from chmm_jax.posterior.draws import spaced

FEWEST_INDIVIDUALS, FEWEST_DRAWS = 5, 40
_MOST_DRAWS, _BATCHES, _FEWEST_DEGREES, _FURTHEST = 2000, 8, 3, 3.5
_CELLS_AT_ONCE, _EDGE = 2**22, 1e-12

Range = tuple[ArrayLike, ArrayLike]
"""The least and the greatest value that a quantity can have, or that each of several can."""

ANY, POSITIVE, SHARE = (-np.inf, np.inf), (0, np.inf), (0, 1)


class Spread(NamedTuple):
    """How much each estimate would vary over repeated studies.

    Attributes:
        ratio: that SD over the posterior SD.
        degrees: the degrees of freedom of that SD. They are few if few individuals have the most influence.
    """

    ratio: Float[np.ndarray, " row"]
    degrees: Float[np.ndarray, " row"]


def _unbounded(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Take rows to the whole line: by the logit if they have two bounds, and by the logarithm if one."""
    values, two, one = values.copy(), np.isfinite(high), np.isfinite(low) & ~np.isfinite(high)
    shares = (values[two] - low[two, None]) / (high - low)[two, None]
    values[two] = logit(shares.clip(_EDGE, 1 - _EDGE))
    values[one] = np.log(np.maximum(values[one] - low[one, None], np.finfo(float).tiny))
    return values


def _bounded(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    values, two, one = values.copy(), np.isfinite(high), np.isfinite(low) & ~np.isfinite(high)
    values[two] = low[two, None] + (high - low)[two, None] * expit(values[two])
    values[one] = low[one, None] + np.exp(np.minimum(values[one], 700))
    return values


def _student_over_normal(z: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return the ratio of Student's quantile to the normal one `z`, as in Gaver and Kafadar (1984)."""
    z = abs(z).clip(1e-3, _FURTHEST)
    return np.sqrt(degrees * np.expm1(z**2 * (degrees - 1.5) / (degrees - 1) ** 2)) / z


@dataclasses.dataclass(frozen=True)
class Jackknife:
    """The individuals' log-likelihoods at some of the draws. Without any, nothing is widened.

    Attributes:
        draws: the places of those draws among all, with one chain after another.
        log_likelihoods: less each draw's mean and each individual's. A column may sum several individuals.
    """

    draws: Int[np.ndarray, " known"] = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    log_likelihoods: Float[np.ndarray, "known N"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0), np.float32)
    )

    @classmethod
    def of(
        cls, draws: Int[np.ndarray, " known"], log_likelihoods: Float[np.ndarray, "known N"]
    ) -> "Jackknife":
        """Keep at most 2,000 of the draws, and centre their log-likelihoods."""
        kept = spaced(len(draws), _MOST_DRAWS)
        centred = log_likelihoods[kept] - log_likelihoods[kept].mean(0, dtype=float)
        return cls(draws[kept], (centred - centred.mean(1, keepdims=True)).astype(np.float32))

    @property
    def is_possible(self) -> bool:
        """Whether there are enough draws and individuals."""
        draws, individuals = self.log_likelihoods.shape
        return draws >= FEWEST_DRAWS and individuals >= FEWEST_INDIVIDUALS

    def thinned(self, total: int, count: int) -> tuple[Int[np.ndarray, " chosen"], "Jackknife"]:
        """Choose about `count` of `total` draws, and return the jackknife for quantities known at those."""
        rows = spaced(len(self.draws), count)[: len(self.draws)]
        chosen = self.draws[rows]
        if len(chosen) < min(count, total):
            others = np.setdiff1d(np.arange(total), chosen)
            chosen = np.union1d(chosen, others[spaced(len(others), count - len(chosen))])
        return chosen, Jackknife(chosen.searchsorted(self.draws[rows]), self.log_likelihoods[rows])

    def spread(self, values: Float[np.ndarray, "row draw"]) -> Spread:
        """Estimate it for quantities that are finite and vary.

        Monte Carlo error would add to the square of an influence. So the square is the mean product of
        two estimates from different batches of the draws, whose errors are independent.

        An individual who pulls the estimate toward itself hides part of its own influence. As in the
        sandwich estimate HC2, each square is divided by one less the individual's leverage. The odds of that
        leverage are the square itself, in units of the posterior variance, up to one.
        """
        own, individuals = values[:, self.draws], self.log_likelihoods.shape[1]
        own = (own - own.mean(1, keepdims=True)) / np.maximum(own.std(1, keepdims=True), 1e-300)
        influence, noise = np.zeros((len(own), individuals)), np.zeros(len(own))
        for batch in np.array_split(np.arange(len(self.draws)), _BATCHES):
            part = own[:, batch].astype(np.float32) @ self.log_likelihoods[batch] / len(batch)
            influence += part / _BATCHES
            noise += (part**2).sum(1) / _BATCHES**2
        squares = influence**2
        total = squares.sum(1) + 1e-300
        variance = (total - noise) * _BATCHES / (_BATCHES - 1) * individuals / (individuals - 1)
        variance *= 1 + (squares * np.minimum(squares, 1)).sum(1) / total
        # Satterthwaite's rule, for a sum of squares.
        degrees = 2 * total**2 / (individuals * squares.var(1) + 1e-300)
        return Spread(np.sqrt(variance.clip(0)), degrees.clip(_FEWEST_DEGREES, individuals - 1))

    def widened(
        self, values: Float[np.ndarray, "row draw"], limits: Range = ANY
    ) -> Float[np.ndarray, "row draw"]:
        """Move the draws away from their median, so that their quantiles are the reported intervals.

        Each interval is then the wider of the posterior's and of Student's with the jackknife's SD, on a
        scale that keeps the quantity within its `limits`. A draw that is not finite stays as it is.
        """
        found = np.array(values, float)
        if not self.is_possible:
            return found
        low, high = (np.broadcast_to(np.asarray(x, float), len(found)) for x in limits)
        counted = np.isfinite(found)
        least = found.min(1, where=counted, initial=np.inf)
        greatest = found.max(1, where=counted, initial=-np.inf)
        varying = np.flatnonzero(greatest - least > 1e-9 * np.maximum(abs(least), abs(greatest)))
        size = _CELLS_AT_ONCE // max(found.shape[1], self.log_likelihoods.shape[1]) + 1
        for rows in np.split(varying, range(size, len(varying), size)):
            is_finite = np.isfinite(own := _unbounded(found[rows], low[rows], high[rows]))
            own[~is_finite] = np.nan
            middle = (np.median if is_finite.all() else np.nanmedian)(own, axis=1, keepdims=True)
            away = np.where(is_finite, own - middle, 0)
            ratio, degrees = (x[:, None] for x in self.spread(away))
            z = away / np.maximum(away.std(1, keepdims=True), 1e-300)
            factor = ratio * _student_over_normal(z, degrees)
            moved = _bounded(middle + factor * away, low[rows], high[rows])
            found[rows] = np.where(is_finite & (factor > 1) & (away != 0), moved, found[rows])
        return found
