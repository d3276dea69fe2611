"""Estimates of the expected log predictive density (elpd) of a new individual's whole series."""

import dataclasses

import blackjax.diagnostics
import jax
import numpy as np
from scipy.special import logsumexp

from chmm_jax.errors import InputError
from chmm_jax.inference import diagnostics, hosts, pointwise
from chmm_jax.inference.driver import Driver
from chmm_jax.inference.run import Run
from chmm_jax.model import collapsed, space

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
        pareto_k: [N], the diagnostic of "loo". Above 0.7, an individual's part is unreliable.
        folds: [N], each individual's fold in "kfold".
        r_hat: of the total log-likelihood; for "kfold", the largest over the folds.
    """

    criterion: str
    pointwise: np.ndarray
    monte_carlo_error: float
    effective_parameters: float | None = None
    pareto_k: np.ndarray | None = None
    folds: np.ndarray | None = None
    r_hat: float | None = None

    @property
    def elpd(self) -> float:
        """The sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def standard_error(self) -> float:
        """The sampling error of `elpd`, over individuals."""
        return float(self.pointwise.std() * len(self.pointwise) ** 0.5)

    @property
    def fold_nll(self) -> np.ndarray | None:
        """The held-out negative log-likelihood of each fold, as the paper reports it."""
        return None if self.folds is None else -np.bincount(self.folds, self.pointwise)

    def __repr__(self) -> str:
        text = f"{self.criterion}: elpd {self.elpd:.1f} ± {self.standard_error:.1f}"
        if self.monte_carlo_error:
            text += f", Monte Carlo error {self.monte_carlo_error:.1f}"
        if self.pareto_k is not None and (bad := (self.pareto_k > MAX_PARETO_K).sum()):
            text += (
                f"; unreliable for {bad} individuals with Pareto k above {MAX_PARETO_K}: use kfold"
            )
        return text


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


def waic(values: np.ndarray, variance: np.ndarray | None) -> Score:
    """WAIC from log-likelihoods [draw, individual]."""
    penalty = values.var(0, dtype=float)
    error = monte_carlo_error(variance, len(values), True)
    return Score("waic", log_mean(values) - penalty, error, float(penalty.sum()))


_smooth_weights = jax.jit(jax.vmap(blackjax.diagnostics.psis_weights))


def loo(values: np.ndarray, variance: np.ndarray | None) -> Score:
    """Leave-one-individual-out cross-validation by Pareto-smoothed importance sampling."""
    log_weights, pareto_k = jax.device_get(_smooth_weights(-values.T))
    # An individual without data has equal weights, and no tail to fit.
    constant = np.ptp(values, axis=0) < 1e-5
    log_weights = np.where(constant[:, None], -np.log(len(values)), log_weights)
    parts = logsumexp(log_weights.astype(float) + values.T, axis=1)
    error, penalty = (
        monte_carlo_error(variance, len(values), True),
        (log_mean(values) - parts).sum(),
    )
    return Score("loo", parts, error, float(penalty), np.where(constant, 0, pareto_k))


def kfold(run: Run, num_folds: int) -> Score:
    """Refit without each fold of individuals, and score them. `run` must have its counts given.

    All folds have the same shapes, so they share one compilation and run as chains of one driver.
    """
    model, data, settings, individuals = run.model, run.data, run.settings, len(run.panel.ids)
    if not 2 <= num_folds <= individuals:
        raise InputError(f"num_folds is {num_folds}. Pass a number from 2 to {individuals}.")
    folds = np.random.default_rng(settings.seed).permutation(individuals) % num_folds
    training = [
        collapsed.merge(model, data, folds != fold) if run.is_nuts else data.hide(folds == fold)
        for fold in range(num_folds)
    ]
    chains = [part for part in training for _ in range(settings.num_chains)]
    driver = Driver(run.method, chains, settings.seed, run.placement)
    found = [run.find_starts(folds != fold)[:2] for fold in range(num_folds)]
    progress = driver.start(*hosts.agreed([np.concatenate(x) for x in zip(*found, strict=True)]))
    progress.thin, progress.goal = (
        settings.thin,
        run.num_warmup + settings.thin * (settings.num_samples or 0),
    )
    while progress.iteration < progress.goal:
        driver.advance(progress, run.num_warmup)

    parts, errors, rhats = np.zeros(individuals), [], []
    for fold, records in enumerate(np.split(progress.kept(), num_folds)):
        held_out = np.flatnonzero(folds == fold)
        padded = data.take(np.resize(held_out, -(-individuals // num_folds)))
        result = pointwise.log_likelihoods(
            model, space.unflatten(model, records), padded, settings.seed
        )
        if result is None:
            raise InputError("The folds are too large to score. Raise num_folds, or use a sample.")
        values = result.values.reshape(-1, result.values.shape[2])
        parts[held_out] = log_mean(values)[: len(held_out)]
        rhats.append(likelihood_rhat(result.values))
        errors.append(monte_carlo_error(result.variance, len(values), False))
    return Score(
        "kfold", parts, float(np.linalg.norm(errors)), folds=folds, r_hat=float(np.max(rhats))
    )
