"""`fit`: from data and a model to a finished fit. `find_modes` is the search that precedes it, on its own."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from chmm_jax.chains import placement
from chmm_jax.errors import never_traced
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes.search import Search
from chmm_jax.options import takes_options
from chmm_jax.panel.inputs import Covariates, Ends, Inputs, Labels, Observations, Times
from chmm_jax.results import collecting
from chmm_jax.runtime import threads
from chmm_jax.sampling.run import Observer, Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage.checkpoint import Checkpoint, check_hosts_agree
from chmm_jax.workflow.fitted import Fit
from chmm_jax.workflow.progress import progress_bar


@takes_options(Settings)
@never_traced("cj.sample_posterior, which is a whole fit as a pure function")
def fit(
    data: Observations,
    model: BaseModel,
    sampler: str = Settings.sampler,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    initial_params: AnyParams | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    devices: int | Sequence[jax.Device] | None = None,
    split: str = "auto",
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
    **options: object,
) -> Fit:
    """Sample the posterior of `model`.

    Args:
        data: a `Panel`, or integers [individual, step, channel] with −1 for missing. `cj.prepare`
            describes the other forms that it, `covariates` and `labels` may take.
        model: a `Model` or a `JointModel`.
        {options}
        covariates: by name, arrays [N] or [N, T] of numbers or strings, beside a panel's own.
        labels: known clusters, as integers [N] with −1 for unknown, or as a mapping from ids.
        initial_params: start every chain here, and skip the search for modes. States that nothing
            tells apart are put in order first.
        checkpoint: a file in which the run is saved every few seconds. If it exists, the run goes
            on from there, and on the same CPUs to the very draws of an unbroken run.
        progress: whether to show progress on standard error: a bar on a terminal, and otherwise a
            line every 30 seconds.
        devices: how many devices of each host to use, or a list of them; by default all. After
            `jax.distributed.initialize`, every host makes this same call and gets the same fit.
        split: what is split among several devices: "chains", or "individuals". "auto" takes the
            chains if they fill the devices of one host evenly, or if individuals are few.
        times, end_time, end_cause: beside an array of observations, for continuous time and for a model
            with causes; see `cj.prepare`. A panel has its own.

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
    settings = Settings.of({"sampler": sampler} | options)
    panel = Inputs(data, covariates, labels, times, end_time, end_cause).panel(model)
    with placement.as_default(devices):
        run = Run(model, panel, settings, initial_params, devices, split)
        if checkpoint is None:
            return complete(run, progress)
        return complete(run, progress, Checkpoint(Path(checkpoint), run))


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


@threads.serial_blas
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
        return Fit(**collecting.fields_of(run))


@never_traced("cj.sample_posterior, which makes a shorter search of its own")
def find_modes(
    data: Observations,
    model: BaseModel,
    *,
    seed: int = Settings.seed,
    num_starts: int = Settings.num_starts,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
) -> Search:
    """Find the modes of the posterior, and estimate the mass of each. The result is a `Search`.

    From each independent start the search climbs to a peak, and hops on to higher ones by moves
    such as splitting a cluster anew or exchanging two states. It ends when three to five starts have
    led to the highest peak. `cj.fit` makes this search itself; use it to start other samplers.

    Args:
        data: a `Panel`, or integers [individual, step, channel] with −1 for missing.
        model: a `Model` or a `JointModel`.
        seed: fixes the result.
        num_starts: the most independent starts to make.
        covariates, labels, times, end_time, end_cause: as in `cj.fit`.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> search = cj.find_modes(observations, model, num_starts=1)
        >>> search.modes[0].params.weights.shape
        (2,)
    """
    panel = Inputs(data, covariates, labels, times, end_time, end_cause).panel(model)
    run = Run(model, panel, Settings(seed=seed, num_starts=num_starts), devices=1)
    return run.find_modes()
