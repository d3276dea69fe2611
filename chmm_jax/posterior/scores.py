"""Estimates of the expected log predictive density (elpd) of a new individual's whole series."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import blackjax.diagnostics
import jax
import numpy as np
from scipy.special import log_softmax, logsumexp

from chmm_jax.errors import InputError
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import diagnostics
from chmm_jax.posterior.pointwise import Pointwise

MAX_PARETO_K = 0.7


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    """A predictive score, summed over individuals. A higher `elpd` is better.

    Attributes:
        criterion: "loo", "waic" or "kfold".
        pointwise: [N], each individual's part.
        monte_carlo_error: the error from estimating likelihoods with particles, bias included;
            zero if they are exact.
        effective_parameters: the penalty of "loo" and "waic".
        pareto_k: [N], the diagnostic of "loo"; infinite if the tail is too heavy to fit.
        folds: [N], each individual's fold in "kfold".
        r_hat: of the total log-likelihood; for "kfold", the largest over the folds.
        other_modes: the share of the draws that were left out, because they lie in other modes than
            the best and the chains have not settled how much those weigh.
        search_converged: false if the search may have missed the best mode.
        max_pareto_k: above this, an individual's part is unreliable. For S draws it is
            min(1 − 1 / log₁₀ S, 0.7).
        weights: [N], what each part is multiplied by in a sum; or None.
        has_survey_weights: whether each still stands for one individual, and not for so many.
    """

    criterion: str
    pointwise: np.ndarray
    monte_carlo_error: float
    effective_parameters: float | None = None
    pareto_k: np.ndarray | None = None
    folds: np.ndarray | None = None
    r_hat: float | None = None
    other_modes: float = 0.0
    search_converged: bool = True
    max_pareto_k: float = MAX_PARETO_K
    weights: np.ndarray | None = None
    has_survey_weights: bool = False

    def total(self, parts: np.ndarray) -> tuple[float, float]:
        """Return the sum of some parts [N], and its sampling error over individuals."""
        weights = np.ones(len(parts)) if self.weights is None else self.weights
        parts = np.where(weights > 0, parts, 0)
        squares = (parts - np.average(parts, weights=weights)) ** 2
        return float(weights @ parts), float(
            weights ** (1 + self.has_survey_weights) @ squares
        ) ** 0.5

    @property
    def num_unreliable(self) -> int:
        """How many individuals have a Pareto k that is above `max_pareto_k`, or not a number."""
        return 0 if self.pareto_k is None else int((~(self.pareto_k <= self.max_pareto_k)).sum())

    @property
    def elpd(self) -> float:
        """The sum of `pointwise`, with any `weights`."""
        return self.total(self.pointwise)[0]

    @property
    def standard_error(self) -> float:
        """The sampling error of `elpd`, over individuals."""
        return self.total(self.pointwise)[1]

    @property
    def fold_nll(self) -> np.ndarray | None:
        """The held-out negative log-likelihood of each fold, as the paper reports it."""
        parts = self.pointwise if self.weights is None else self.weights * self.pointwise
        return None if self.folds is None else -np.bincount(self.folds, parts)

    def __repr__(self) -> str:
        text = f"{self.criterion}: elpd {self.elpd:.1f} ± {self.standard_error:.1f}"
        if self.monte_carlo_error:
            text += f", Monte Carlo error {self.monte_carlo_error:.1f}"
        if self.num_unreliable:
            text += (
                f"; unreliable for {self.num_unreliable} individuals with Pareto k above "
                f"{self.max_pareto_k:.2g}: use kfold"
            )
        if self.other_modes:
            text += f"; from the best mode alone, without {self.other_modes:.0%} of the draws"
        return text if self.search_converged else f"{text}; a better mode may have been missed"


class Weights(NamedTuple):
    """The fields of a `Score` that a panel's weights give it."""

    weights: np.ndarray | None = None
    has_survey_weights: bool = False

    @classmethod
    def of(cls, panel: Panel) -> "Weights":
        return cls(panel.case_weights, panel.has_survey_weights)

    @property
    def left_out(self) -> np.ndarray | float:
        """How much of its weight goes with each individual that is left out."""
        if self.weights is None:
            return 1.0
        return self.weights if self.has_survey_weights else np.minimum(self.weights, 1)

    def total(self, parts: np.ndarray) -> float:
        return float(parts.sum() if self.weights is None else self.weights @ parts)


_NO_WEIGHTS = Weights()


def assign_folds(rng: np.random.Generator, num_individuals: int, num_folds: int) -> np.ndarray:
    """Return each individual's fold [N], at random. The folds' sizes differ by at most one."""
    if not 2 <= num_folds <= num_individuals:
        raise InputError(f"num_folds is {num_folds}. Pass a number from 2 to {num_individuals}.")
    return rng.permutation(num_individuals) % num_folds


def log_mean(values: np.ndarray) -> np.ndarray:
    """Average likelihoods [draw, individual] that are given as logarithms."""
    return logsumexp(values.astype(float), axis=0) - np.log(len(values))


def likelihood_rhat(values: np.ndarray) -> float:
    """Return R-hat of the sum of [chain, draw, individual], which no label or spare cluster affects."""
    return float(diagnostics.rhat_and_ess(values.sum(2, dtype=float, keepdims=True))[0][0])


def monte_carlo_error(variance: np.ndarray | None, draws: int, penalised: bool) -> float:
    """Noise in the logarithms averages out over draws, but adds its whole variance to a penalty."""
    if variance is None:
        return 0.0
    noise = np.expm1(variance.astype(float)).sum() / draws
    return float(np.hypot(noise**0.5, variance.sum() if penalised else noise / 2))


def waic(values: np.ndarray, variance: np.ndarray | None, weights: Weights = _NO_WEIGHTS) -> Score:
    """WAIC from log-likelihoods [draw, individual]."""
    penalty = weights.left_out * values.var(0, dtype=float)
    error = monte_carlo_error(variance, len(values), True)
    return Score(
        "waic", log_mean(values) - penalty, error, weights.total(penalty), **weights._asdict()
    )


_smooth_weights = jax.jit(jax.vmap(blackjax.diagnostics.psis_weights))


def loo(values: np.ndarray, variance: np.ndarray | None, weights: Weights = _NO_WEIGHTS) -> Score:
    """Leave-one-individual-out cross-validation by Pareto-smoothed importance sampling."""
    values, draws = values.astype(float), len(values)
    log_ratios = -(weights.left_out * values).T
    with jax.enable_x64():
        log_weights, pareto_k = jax.device_get(_smooth_weights(log_ratios))
    # Where no tail could be fitted, the plain weights serve, and the part counts as unreliable.
    failed = np.isnan(pareto_k) | np.isnan(log_weights).any(1)
    log_weights = np.where(failed[:, None], log_softmax(log_ratios, axis=1), log_weights)
    # An individual without data has equal weights, and no tail to fit.
    constant = np.ptp(log_ratios, axis=1) < 1e-5
    log_weights = np.where(constant[:, None], -np.log(draws), log_weights)
    parts = logsumexp(log_weights + values.T, axis=1)
    return Score(
        "loo",
        parts,
        monte_carlo_error(variance, draws, True),
        effective_parameters=weights.total(log_mean(values) - parts),
        pareto_k=np.where(constant, 0, np.where(failed, np.inf, pareto_k)),
        max_pareto_k=float(min(1 - 1 / np.log10(max(draws, 2)), MAX_PARETO_K)),
        **weights._asdict(),
    )


def averaged(parts: Iterable[Pointwise]) -> tuple[np.ndarray, float, float]:
    """Return each individual's log mean likelihood, its total's Monte Carlo error, and an R-hat."""
    means, errors, totals = [], [], []
    for values, _, variance in parts:
        means.append(log_mean(values.reshape(-1, values.shape[2])))
        errors.append(monte_carlo_error(variance, values[..., 0].size, False))
        totals.append(values.sum(2, dtype=float, keepdims=True))
    return np.concatenate(means), float(np.linalg.norm(errors)), max(map(likelihood_rhat, totals))
