"""The choice of the number of clusters."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, check_choice, check_count
from chmm_jax.io.identity import check_hosts_agree
from chmm_jax.model.inputs.forms import Observations
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import as_panel
from chmm_jax.posterior import pointwise, scores
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.samplers.registry import APPROXIMATIONS
from chmm_jax.sampling.settings import Settings
from chmm_jax.workflow import folds
from chmm_jax.workflow.fitted import Fit
from chmm_jax.workflow.fitting import complete

_NEGLIGIBLE_ELPD = 4.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """A comparison of cluster counts.

    Attributes:
        num_clusters: the smallest count that is not clearly worse than the best.
        table: for each count, its `elpd`, its `difference` from the best, and their errors.
        scores: each count's `Score`.
        fits: each count's `Fit` to all the data; empty for "kfold".
        warnings: reasons to doubt the comparison.
    """

    num_clusters: int
    table: pd.DataFrame
    scores: dict[int, scores.Score]
    fits: dict[int, Fit]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        choice = (
            f"Preferred number of clusters: {self.num_clusters}, the smallest whose elpd is within "
            f"two standard errors, or within {_NEGLIGIBLE_ELPD:g}, of the best."
        )
        return "\n".join(
            [self.table.round(2).to_string(), choice, *(f"- {w}" for w in self.warnings)]
        )


def _run(data: Any, model: BaseModel, options: dict[str, Any]) -> Run:
    """Plan a run of fixed length. A score needs far fewer draws than every parameter does."""
    options = dict(options)
    panel = as_panel(data, model, options.pop("covariates", None), options.pop("labels", None))
    where = {name: options.pop(name) for name in ("devices", "split") if name in options}
    run = Run(model, panel, Settings.of(options), **where)
    if run.settings.num_samples is None:
        thin = run.settings.thin if "thin" in options else run.sampler.thin_for_a_score
        run.settings = dataclasses.replace(run.settings, num_samples=300, thin=thin)
    check_hosts_agree(run)
    return run


def kfold(data: Observations, model: BaseModel, num_folds: int = 5, **options: Any) -> scores.Score:
    """Return the paper's held-out likelihood, with individuals split at random into folds.

    `data` is a `Panel` or integers [N, T, D], and the result is a `Score`. `options` are those of
    `cj.fit`. By default each chain keeps 300 draws.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> brief = dict(num_chains=2, num_warmup=20, num_samples=20, num_starts=1)
        >>> score = cj.kfold(observations, model, 2, **brief)
        >>> score.fold_nll.shape
        (2,)
    """
    return folds.kfold(_run(data, model, options), check_count("num_folds", num_folds, 2))


def select(
    data: Observations,
    model: BaseModel,
    clusters: Iterable[int] = (1, 2, 3, 4),
    *,
    criterion: str = "loo",
    num_folds: int = 5,
    progress: bool = True,
    **options: Any,
) -> Selection:
    """Fit `model` with each number of `clusters`, and prefer the smallest that predicts as well.

    `data` is a `Panel` or integers [N, T, D], and the result is a `Selection`. `criterion` is "loo",
    "waic" or "kfold". `options` are those of `cj.fit`; by default each chain keeps 300 draws, which is
    enough for a score but seldom for a final fit.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> brief = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "num_starts": 1}
        >>> cj.select(observations, model, clusters=(1, 2), **brief).table.index.tolist()
        [1, 2]
    """
    check_choice("criterion", criterion, ("loo", "waic", "kfold"))
    if not isinstance(clusters, Iterable) or not (
        counts := sorted({check_count("clusters", c) for c in clusters})
    ):
        raise InputError(
            f"clusters is {clusters!r}. Pass the counts to compare, as in range(1, 5)."
        )
    runs = {c: _run(data, dataclasses.replace(model, num_clusters=c), options) for c in counts}
    sampler = runs[counts[0]].settings.sampler
    if criterion == "kfold":
        return compare({c: folds.kfold(run, num_folds) for c, run in runs.items()}, {}, sampler)
    if len(runs[counts[0]].panel.ids) > pointwise.MOST_INDIVIDUALS:
        raise InputError(
            f"{criterion} needs the stored log-likelihoods, which are kept for at most "
            f"{pointwise.MOST_INDIVIDUALS:,} individuals. Use the criterion kfold, or a sample."
        )
    fits = {c: complete(run, progress) for c, run in runs.items()}
    return compare({c: getattr(fit, criterion)() for c, fit in fits.items()}, fits, sampler)


def compare(
    by_count: dict[int, scores.Score], fits: dict[int, Fit], sampler: str = "auto"
) -> Selection:
    """Tabulate scores of the same individuals, and choose among them."""
    best, rows, warnings = max(by_count.values(), key=lambda score: score.elpd), {}, []
    for count, score in by_count.items():
        gaps = score.pointwise - best.pointwise
        row = rows[count] = {
            "elpd": score.elpd,
            "se": score.standard_error,
            "difference": gaps.sum(),
            "difference_se": gaps.std() * len(gaps) ** 0.5,
            "monte_carlo_error": score.monte_carlo_error,
        }
        if score.fold_nll is not None:
            row |= {"fold_nll": score.fold_nll.mean(), "fold_nll_sd": score.fold_nll.std(ddof=1)}
        if score.pareto_k is not None:
            row["max_pareto_k"] = score.pareto_k.max()
            if score.num_unreliable:
                warnings.append(
                    f"With {count} clusters, {score.num_unreliable} individuals have Pareto k above "
                    f"{score.max_pareto_k:.2g}. Use kfold."
                )
        if score.monte_carlo_error > _NEGLIGIBLE_ELPD:
            warnings.append(
                f"With {count} clusters the likelihood is a noisy estimate. kfold suffers least from that."
            )
        if not score.search_converged:
            warnings.append(
                f"With {count} clusters the search may have missed the best mode, so the score may "
                "be too low. Raise num_starts."
            )
        if score.other_modes:
            warnings.append(
                f"With {count} clusters the chains sit in different modes. The score uses the best "
                f"alone, and leaves out {score.other_modes:.0%} of the draws."
            )
        if score.r_hat is not None:
            row["r_hat"] = score.r_hat
            if not (score.r_hat < 1.05 or score.other_modes):
                warnings.append(
                    f"With {count} clusters the chains disagree on the likelihood. Draw more samples."
                )
    if sampler in APPROXIMATIONS:
        warnings.append(f"These posteriors are approximate: {APPROXIMATIONS[sampler]}.")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("clusters")
    noise = np.hypot(
        table["difference_se"], np.hypot(table["monte_carlo_error"], best.monte_carlo_error)
    )
    close = -table["difference"] <= np.maximum(2 * noise, _NEGLIGIBLE_ELPD)
    return Selection(int(table.index[close].min()), table, by_count, fits, tuple(warnings))
