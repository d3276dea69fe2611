"""`fit`, its result, and `load`."""

import os
from pathlib import Path
from typing import Any

from chmm_jax.errors import InputError
from chmm_jax.inference import result, scores
from chmm_jax.inference.panel import as_panel
from chmm_jax.inference.run import Run
from chmm_jax.inference.settings import Settings
from chmm_jax.io import posterior_file
from chmm_jax.io.checkpoint import Checkpoint
from chmm_jax.model.structure import BaseModel
from chmm_jax.workflow.progress import progress_bar


class Fit(result.Result):
    """What `fit` and `load` return. See `Result` for its fields."""

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `cj.load` and `arviz.from_netcdf` open."""
        posterior_file.save(self, path, overwrite)

    def _log_likelihoods(self) -> tuple[Any, Any]:
        if "observations" not in self.log_likelihood:
            raise InputError(
                "This fit has too many individuals to keep their log-likelihoods. "
                "Score it with cj.kfold, or fit a sample of the individuals."
            )
        values, variance = (
            self.log_likelihood["observations"],
            self.log_likelihood.get("monte_carlo_variance"),
        )
        return values.values.reshape(
            -1, values.shape[2]
        ), None if variance is None else variance.values

    def loo(self) -> scores.Score:
        """Leave out each individual in turn, by Pareto-smoothed importance sampling."""
        return scores.loo(*self._log_likelihoods())

    def waic(self) -> scores.Score:
        """Return the widely applicable information criterion, on the scale of `loo`."""
        return scores.waic(*self._log_likelihoods())


def fit(
    data: Any,
    model: BaseModel,
    sampler: str = "auto",
    *,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    seed: int = 0,
    thin: int = 1,
    num_particles: int = 10,
    transition: str = "hmc",
    num_starts: int = 16,
    target_acceptance_rate: float = 0.8,
    target_ess: int = 400,
    max_seconds: float = 600.0,
    initial_params: Any = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of `model`.

    Args:
        data: a `Panel`, or integers [individual, step, channel] with −1 for missing.
        model: a `Model` or a `JointModel`.
        sampler: "auto" picks the cheapest exact one. Exact: "nuts", "ffbs", "iffbs",
            "particle-gibbs", "fffbs-exact". Approximate, as published: "fffbs",
            "particle-filter", "iffbs-heuristic".
        num_chains: the number of MCMC chains.
        num_warmup: iterations of each chain that tune it and are discarded. By default 200 or 300
            for NUTS and 300 to 2,000 for the others, the fewer the dearer.
        num_samples: draws kept from each chain. By default the run goes on until every parameter
            has R-hat below 1.01 and a bulk ESS of `target_ess`, or until `max_seconds`.
        seed: fixes every draw.
        thin: keep every `thin`-th iteration. A run of open length raises it, to keep at most 4,000
            draws a chain.
        num_particles: for the two particle samplers.
        transition: the β step of the Gibbs samplers, "hmc" or the paper's "random-walk".
        num_starts: how many optimisations look for modes to start from.
        target_acceptance_rate: of NUTS. Raise it against divergences.
        target_ess: the bulk ESS that counts as converged.
        max_seconds: the sampling time after which a run of open length ends, once it has 20 draws.
        initial_params: start every chain here, and skip the search for modes.
        checkpoint: a file in which the run is saved every few seconds. If it exists, the run goes
            on from there, to the very draws of an unbroken run.
        progress: whether to show a progress bar on a terminal.
    """
    settings = Settings(
        sampler=sampler,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        seed=seed,
        thin=thin,
        num_particles=num_particles,
        transition=transition,
        num_starts=num_starts,
        target_acceptance_rate=target_acceptance_rate,
        target_ess=target_ess,
        max_seconds=max_seconds,
    )
    run = Run(model, as_panel(data, model), settings, initial_params)
    return complete(
        run, progress, None if checkpoint is None else Checkpoint(Path(checkpoint), run)
    )


def complete(run: Run, progress: bool, checkpoint: Checkpoint | None = None) -> Fit:
    """Sample `run` to its end, and summarise it."""
    with progress_bar(progress) as show:

        def observe(stage: str, run: Run) -> None:
            show(stage, run)
            if checkpoint is not None:
                checkpoint.save_if_due()

        run.sample(observe)
        if checkpoint is not None:
            checkpoint.save()
        show("summarising", run)
        return Fit(**result.fields_of(run))


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, or a run folder of the command line."""
    return Fit(**posterior_file.load(path))
