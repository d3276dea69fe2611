"""`fit`, its result, and `load`."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from chmm_jax.errors import InputError, ReadingWarning
from chmm_jax.io import atomic, posterior_file, run_files
from chmm_jax.io.checkpoint import Checkpoint
from chmm_jax.io.identity import check_hosts_agree
from chmm_jax.io.reader.sources import is_frame
from chmm_jax.io.reading import read_panel, read_quietly
from chmm_jax.model.checks import checked_params
from chmm_jax.model.inputs.forms import Covariates, Labels, Observations
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel, as_panel
from chmm_jax.panel.recoding import named_like, recoded
from chmm_jax.panel.scaling import check_centred
from chmm_jax.posterior import prediction, scores
from chmm_jax.results import result, summary
from chmm_jax.runtime import threads
from chmm_jax.sampling import mode_shares
from chmm_jax.sampling.run import Observer, Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.workflow import resuming
from chmm_jax.workflow.progress import progress_bar


class Fit(result.Result):
    __doc__ = result.Result.__doc__  # This class adds the methods that need files or other layers.

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write one netCDF file, which `cj.load` and `arviz.from_netcdf` open.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.save("copy.nc")
            >>> cj.load("copy.nc").model == fit.model
            True
        """
        posterior_file.save(self, path, overwrite)

    def report(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the report, one HTML file that works offline.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.report("report.html")
        """
        from chmm_jax.report import page  # Matplotlib is slow to load, and only this needs it.

        run_files.protect_inputs([Path(path)], [self.panel.source.get("file")])
        run_files.protect_runs([Path(path)], replaceable=(run_files.REPORT,))
        atomic.check_free(Path(path), overwrite)
        atomic.write_text(Path(path), page.render(self))

    def predict(
        self,
        data: Observations | str | os.PathLike | None = None,
        *,
        horizon: int = 0,
        covariates: Covariates | None = None,
        labels: Labels | None = None,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict for the fitted individuals, or for new ones, averaging over the posterior.

        `data` is a file or a data frame, which is read and coded like the fit's own; a panel from
        `read_panel(..., like=fit.panel)`; or an array [N, T, D]. `cj.predict` describes the other
        arguments and the result.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.predict(horizon=1, num_draws=10)["state_forecast"].dims
            ('individual', 'ahead', 'process', 'state')
        """
        if isinstance(data, str | os.PathLike) or is_frame(data):
            data = read_panel(data, like=self.panel)
        elif data is None or isinstance(data, Panel):
            data = self.panel if data is None else recoded(data, self.panel)
        panel = as_panel(data, self.model, covariates, labels)
        if not isinstance(data, Panel):
            panel = named_like(panel, self.panel)
        return prediction.predict(self.model, self.params, panel, horizon, num_draws, seed)

    def _score(self, criterion: Callable[..., scores.Score]) -> scores.Score:
        if "observations" not in self.log_likelihood:
            raise InputError(
                "This fit has too many individuals to keep their log-likelihoods. "
                "Score it with cj.kfold, or fit a sample of the individuals."
            )
        values, variance = (
            self.log_likelihood["observations"].values,
            self.log_likelihood.get("monte_carlo_variance"),
        )
        search, draws = self.history.get("search"), summary.draws_of(self.model, self.posterior)
        usable = mode_shares.in_one_mode(
            draws, mode_shares.levels_of(self), mode_shares.mode_of_draws(self), search
        )
        usable = usable[:, self.log_likelihood["draw"].values]
        score = criterion(values[usable], None if variance is None else variance.values)
        return dataclasses.replace(
            score,
            r_hat=scores.likelihood_rhat(values),
            other_modes=float(1 - usable.mean()),
            search_converged=search is None or search["converged"],
        )

    def loo(self) -> scores.Score:
        """Leave out each individual in turn, by Pareto-smoothed importance sampling.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.loo().pointwise.shape == (len(fit.panel.ids),)
            True
        """
        return self._score(scores.loo)

    def waic(self) -> scores.Score:
        """Return the widely applicable information criterion, on the scale of `loo`.

        Example:
            >>> import chmm_jax as cj
            >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
            >>> fit.waic().criterion
            'waic'
        """
        return self._score(scores.waic)


def fit(
    data: Observations,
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
    max_seconds: float = 300.0,
    max_gigabytes: float = 32.0,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    initial_params: AnyParams | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    devices: int | Sequence[jax.Device] | None = None,
    split: str = "auto",
) -> Fit:
    """Sample the posterior of `model`.

    Args:
        data: a `Panel`, or integers [individual, step, channel] with −1 for missing. `cj.prepare`
            describes the other forms that it, `covariates` and `labels` may take.
        model: a `Model` or a `JointModel`.
        sampler: "auto" picks the cheapest exact one. Exact: "hmc", "nuts", "process-gibbs",
            "ffbs", "iffbs", "particle-gibbs", "fffbs-exact". Approximate, as published: "fffbs",
            "particle-filter", "iffbs-heuristic".
        num_chains: the number of MCMC chains.
        num_warmup: iterations of each chain that tune it and are discarded. By default 150 for
            "hmc" and "process-gibbs", 200 or 300 for "nuts" and 200 to 2,000 for the others; slow
            iterations get fewer.
        num_samples: draws kept from each chain. By default the run goes on until every parameter
            has R-hat below 1.01 and a bulk and tail ESS of `target_ess`, or until `max_seconds`.
        seed: fixes every draw, given the devices and their split.
        thin: keep every `thin`-th iteration. A run of open length raises it, to keep at most 4,000
            draws a chain.
        num_particles: for the two particle samplers.
        transition: the β step of the Gibbs samplers but "process-gibbs": "hmc", or the paper's
            "random-walk".
        num_starts: the most independent starts that the search for modes may make. It ends
            sooner once they agree, which takes at least three.
        target_acceptance_rate: of "hmc" and "nuts". Raise it against divergences.
        target_ess: the bulk and tail ESS that counts as converged.
        max_seconds: the sampling time after which a run of open length ends, once it has 20 draws.
        max_gigabytes: refuse a run whose estimated memory is larger.
        covariates: by name, arrays [N] or [N, T] of numbers or strings, beside a panel's own.
        labels: known clusters, as integers [N] with −1 for unknown, or as a mapping from ids.
        initial_params: start every chain here, and skip the search for modes. States that nothing
            tells apart are put in order first.
        checkpoint: a file in which the run is saved every few seconds. If it exists, the run goes
            on from there, and on the same devices to the very draws of an unbroken run.
        progress: whether to show progress on standard error: a bar on a terminal, and otherwise a
            line every 30 seconds.
        devices: how many devices of each host to use, or a list of them; by default all. After
            `jax.distributed.initialize`, every host makes this same call and gets the same fit.
        split: what is split among several devices: "chains", or "individuals". "auto" takes the
            chains if they fill the devices of one host evenly, or if individuals are few.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> fit = cj.fit(observations, model, num_chains=2, num_warmup=20, num_samples=20, num_starts=1)
        >>> fit
        Fit(hmc, 2 chains of 20 draws, not converged)
        >>> fit.posterior["weights"].dims
        ('chain', 'draw', 'cluster')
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
        max_gigabytes=max_gigabytes,
    )

    def planned(data: Any) -> Run:
        panel = as_panel(data, model, covariates, labels)
        return Run(model, panel, settings, initial_params, devices, split)

    run = planned(data)
    if checkpoint is None:
        return complete(run, progress)
    source, path = run.panel.source, Path(checkpoint)
    if "file" in source:
        read_again = functools.partial(read_quietly, source["file"], source["options"], None, True)
        run = resuming.as_it_began(run, path, lambda: planned(read_again()))
        if resuming.WARNING in run.panel.warnings:
            warnings.warn(resuming.WARNING, ReadingWarning, stacklevel=2)
    return complete(run, progress, Checkpoint(path, run))


def sample(run: Run, show: Observer, checkpoint: Checkpoint | None) -> None:
    """Sample `run` to its end."""

    def observe(stage: str, run: Run) -> None:
        show(stage, run)
        if checkpoint is not None:
            checkpoint.save_if_due()

    check_hosts_agree(run)
    run.sample(observe)
    if checkpoint is not None:
        checkpoint.save()
    run.release()


def complete(
    run: Run,
    progress: bool,
    checkpoint: Checkpoint | None = None,
    aside: Callable[[], None] = lambda: None,
) -> Fit:
    """Sample `run` to its end, and summarise it. `aside` runs on a thread once the chains do."""
    with progress_bar(progress) as show, contextlib.ExitStack() as background:
        begin_aside = functools.cache(lambda: background.enter_context(threads.meanwhile(aside)))

        def observe(stage: str, run: Run) -> None:
            show(stage, run)
            if run.progress is not None:
                begin_aside()

        sample(run, observe, checkpoint)
        show("summarising", run)
        return Fit(**result.fields_of(run))


def predict(
    model: BaseModel,
    params: AnyParams,
    data: Observations,
    *,
    horizon: int = 0,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    num_draws: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Predict from one value of the parameters, or average over draws of them.

    Args:
        model: a `Model` or a `JointModel`.
        params: its parameters, with or without leading axes of draws.
        data: a `Panel`, or integers [N, T, D] with −1 for missing.
        horizon: how many steps to forecast after each individual's last observation. Past the end
            of the grid, covariates keep their last value, unless they are the time itself.
        covariates, labels: as in `cj.fit`.
        num_draws: how many draws to average over; by default 50 to 1,000, fewer if each is slow.
        seed: matters only where the joint state is too large for exact passes.

    Returns:
        A data set whose attribute `method` says how it was computed, with
        `cluster_probability` [individual, cluster];
        `filtered` and `smoothed` [individual, step, process, state];
        `symbol_probability` [individual, step, channel, symbol] and its mode `imputed`;
        `state_forecast` and `symbol_forecast`, with the axis `ahead` for `step`;
        `log_likelihood` [individual], the log of the likelihood's mean over draws;
        and `path` [individual, step, process] and `path_cluster`, which are jointly most likely at
        the mean of the draws; the attribute `path_method` says if that is approximate. `path` is −1
        after the last observation. The coordinate `extrapolated` [individual, step] marks the steps
        before an individual's first result and after the last.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> cj.predict(model, params, observations, horizon=2)["state_forecast"].shape
        (20, 2, 1, 2)
    """
    panel, extra = as_panel(data, model, covariates, labels), np.ndim(params.weights) - 1
    dtype = jax.numpy.result_type(float)
    fields: list[Any] = [None if x is None else np.asarray(x, dtype) for x in params]
    params = type(params)(*fields)
    if extra:
        check_centred(model, "Draws of the parameters")
    draws = jax.tree.map(lambda x: x.reshape(1, -1, *x.shape[extra:]), params)
    checked_params(model, jax.tree.map(lambda x: x[0, 0], draws))
    return prediction.predict(model, draws, panel, horizon, num_draws, seed)


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, or a run folder of the command line.

    Example:
        >>> import chmm_jax as cj
        >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
        >>> fit.posterior["weights"].dims
        ('chain', 'draw', 'cluster')
    """
    return Fit(**posterior_file.load(path))
