"""Each kind of `cj.fit`, with the chains, tiles and precision that it chooses for the device."""

import contextlib
import functools
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

import chmm_jax as cj
from benchmarks.accelerator import figures, reference, studies
from benchmarks.accelerator.figures import Figure
from chmm_jax.numerics import hardware
from chmm_jax.panel.inputs import Inputs
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage.checkpoint import Checkpoint

_OPTIONS = {"num_starts": 3, "max_seconds": 60}


def _fit(study: studies.Study, **options: object) -> cj.Fit:
    others = study.others | _OPTIONS | options
    return cj.fit(study.observations, study.model, progress=False, **others)


def _held_to_the_posterior(fit: cj.Fit) -> list[Figure]:
    """Check the draws, and the log-densities and log-likelihoods that the fit has kept of them."""
    values = reference.at_draws(fit.model, fit.panel, fit.params)
    rounding = 0.005 + 8 * np.finfo(np.float32).eps * np.abs(values.logdensity).max()
    found = figures.of_draws(values.coordinates, values.gradient)
    if "lp" in fit.sample_stats:
        lp = fit.sample_stats["lp"].values
        found.append(figures.to_rounding("log-density", lp, values.logdensity, rounding))
    each = fit.log_likelihood["observations"]
    expected = (values.logdensity - values.log_prior)[:, each["draw"].values]
    differences = each.values.sum(2, dtype=float) - expected  # The units add a constant.
    chains, draws = values.logdensity.shape
    return [
        *found,
        figures.to_rounding("log-likelihood", differences, differences.mean(), rounding),
        Figure("ended unconverged", fit.history["ending"] != "converged", 0),
        Figure("chains", chains),
        Figure("draws of each", draws),
    ]


def _kind(make: Callable[[], studies.Study], sampler: str = "hmc") -> list[Figure]:
    return _held_to_the_posterior(_fit(make(), sampler=sampler))


def _stop_in_the_warm_up(stage: str, run: Run) -> None:
    if run.progress and run.progress.iteration >= run.num_warmup / 2:
        raise InterruptedError


def _resumed() -> list[Figure]:
    """A CPU must repeat the unbroken run. The checksum shows whether another process repeats it too."""
    model, observations, others = study = studies.categorical()
    run = Run(model, Inputs(observations, **others).panel(model), Settings("hmc", **_OPTIONS))
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Checkpoint(Path(folder) / "checkpoint.npz", run)
        with contextlib.suppress(InterruptedError):
            run.sample(_stop_in_the_warm_up)
        checkpoint.save()
        resumed = _fit(study, sampler="hmc", checkpoint=checkpoint.path)
    lp, unbroken = (fit.sample_stats["lp"].values for fit in (resumed, _fit(study, sampler="hmc")))
    differs = not np.array_equal(lp, unbroken)
    return [
        *_held_to_the_posterior(resumed),
        Figure("differs from an unbroken run", differs, 0 if hardware.is_cpu() else None),
        Figure("checksum", zlib.crc32(lp.tobytes()) % 1000),
    ]


PARTS = {
    "categorical": functools.partial(_kind, studies.categorical),
    "resumed": _resumed,
    "measured": functools.partial(_kind, studies.measured),
    "covariates": functools.partial(_kind, studies.covariates),
    "endings": functools.partial(_kind, studies.endings),
    "continuous_time": functools.partial(_kind, studies.continuous_time),
    "joint": functools.partial(_kind, studies.joint),
    "large": functools.partial(_kind, studies.large),
    "gibbs": functools.partial(_kind, studies.endings, "process-gibbs"),
}
