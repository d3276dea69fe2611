"""A run folder: one run at a time, never overwritten unasked, and resumable."""

import contextlib
import importlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

import filelock
import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.posterior.naming import on_the_grid, probability_tables
from chmm_jax.results.membership import columns_of
from chmm_jax.runtime import hosts, threads
from chmm_jax.sampling.run import Run
from chmm_jax.storage import checkpoint, config, output
from chmm_jax.storage.checkpoint import check_same, identity
from chmm_jax.storage.output import CHECKPOINT, CONFIG, POSTERIOR, REPORT
from chmm_jax.workflow.fitted import Fit, load
from chmm_jax.workflow.fitting import complete, sample

_EARLIER_POSTERIOR = "earlier_posterior.nc"
"""Keeps the draws of an earlier release's run that ended on its budget, once that is resumed."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` and hold it. The system frees the lock if the process dies."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it to end, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another --out."
        ) from error
    try:
        yield
    finally:
        lock.release()


def refuse_existing(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Raise `InputError` if writing these files would replace some, unless that was asked for."""
    if not overwrite and (present := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {', '.join(present)}. Choose another --out, or pass "
            "--overwrite to replace them."
        )


def clear(folder: Path, names: tuple[str, ...]) -> None:
    """Delete the files of an earlier run, so that none is taken for the new one's."""
    for name in names:
        (folder / name).unlink(missing_ok=True)


def fit_into(
    folder: Path,
    run: Run,
    resume: bool = False,
    overwrite: bool = False,
    interval: float = checkpoint.DEFAULT_INTERVAL,
) -> Fit:
    """Complete `run` and write its files. The checkpoint marks the folder as unfinished."""
    if resume and overwrite:
        raise InputError(
            "--resume goes on with a run and --overwrite replaces it. Pass one of them."
        )
    names = output.outputs(bool(run.model.causes), bool(run.model.treatment))
    replaced = (*names, *output.outputs_in(folder))
    output.protect_inputs([folder / name for name in replaced], [run.panel.source.get("file")])
    with locked(folder):
        saved = folder / CHECKPOINT
        if overwrite:
            clear(folder, (CHECKPOINT, *replaced))
        elif saved.exists() and not resume:
            raise InputError(
                f"{folder} holds an unfinished run. Pass --resume to go on with it, or --overwrite "
                "to start again."
            )
        elif resume and not saved.exists() and (folder / POSTERIOR).exists():
            fit = _finished(folder, run)
            hosts.agreed(False)
            _write_missing(folder, fit)
            return fit
        elif not saved.exists():
            refuse_existing(folder, names, overwrite)
        hosts.agreed(True)
        saver = checkpoint.Checkpoint(saved, run, interval)
        if saver.has_discarded_draws and (folder / POSTERIOR).exists():
            (folder / POSTERIOR).replace(folder / _EARLIER_POSTERIOR)
        output.write_text(folder / CONFIG, config.dumps(run.panel, run.model, run.settings))
        fit = complete(run, True, saver, _load_writers)
        write_outputs(folder, fit, names)
        if run.ending != "budget":  # Otherwise a larger budget can carry it on.
            saved.unlink()
        return fit


def restore(folder: Path) -> Fit:
    """Return the finished run in `folder`, and write again any of its files that are missing."""
    with locked(folder):
        _write_missing(folder, fit := load(folder))
    return fit


def _write_missing(folder: Path, fit: Fit) -> None:
    names = output.outputs(bool(fit.model.causes), bool(fit.model.treatment))
    write_outputs(folder, fit, [name for name in names if not (folder / name).exists()])


def _load_writers() -> None:
    """Load the libraries that write the files, which would otherwise leave all cores but one idle."""
    for name in ("h5netcdf", "chmm_jax.report.page", "matplotlib.backends.backend_svg"):
        importlib.import_module(name)


def assist(folder: Path, run: Run) -> None:
    """Take the part of a host other than the first in `fit_into`, which says if there is work left."""
    if hosts.agreed(False):
        sample(run, lambda stage, run: None, checkpoint.Checkpoint(folder / CHECKPOINT, run))


def _finished(folder: Path, run: Run) -> Fit:
    """Return the finished run in `folder`, if it is the one that was asked for."""
    fit = load(folder)
    before = identity(Run(fit.model, fit.panel, fit.settings))
    run.follow(fit.settings.sampler, fit.posterior.sizes["chain"], fit.settings.num_warmup or 0)
    now = identity(run)
    if run.settings.num_samples is None:
        now["settings"] |= {"num_samples": fit.settings.num_samples, "thin": fit.settings.thin}
    check_same(folder, before, now)
    return fit


@threads.serial_blas
def write_outputs(folder: Path, fit: Fit, names: Collection[str]) -> None:
    """Write the files in `names`: the draws first, and then all that is derived from them."""
    tables: dict[str, Callable] = {
        "clusters.csv": fit.clusters,
        "states.csv": lambda: probability_tables(
            on_the_grid(fit.individuals["state_probability"], fit.panel), fit.state_names
        ),
        "quantities.csv": lambda: fit.quantities().set_index("quantity"),
        "incidence.csv": lambda: fit.incidence().set_index("cluster"),
        "effect.csv": lambda: fit.effect().set_index("quantity"),
        "risks.csv": lambda: fit.risk().set_index("individual"),
    }
    shows_members = REPORT in names and fit.model.num_clusters > 1 and any(columns_of(fit.panel))
    fit.sample  # noqa: B018  # The threads share it.
    # The verdict and the report need these two, and the fit keeps them.
    with (
        threads.meanwhile(fit.predictive_check),
        threads.meanwhile(lambda: shows_members and fit.cluster_covariates()),
    ):
        if POSTERIOR in names:
            fit.save(folder, overwrite=True)
        for name, table in tables.items():
            if name in names:
                # The odds ratio of one small unit differs from 1 only in its later digits.
                output.write_csv(
                    folder / name, table(), digits=12 if name == "quantities.csv" else 7
                )
        if REPORT in names and fit.model.num_clusters > 1:
            fit.population()  # It too has to compile.
        fit.parameter_table  # noqa: B018
    if "summary.csv" in names:
        output.write_csv(folder / "summary.csv", fit.summary(described=True))
    if REPORT in names:
        fit.report(folder / REPORT, overwrite=True)
    if CONFIG in names:
        output.write_text(folder / CONFIG, config.dumps(fit.panel, fit.model, fit.settings))


def write_tables(folder: Path, **tables: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write each table as NAME.csv."""
    for name, table in tables.items():
        output.write_csv(
            folder / f"{name}.csv", table, digits=12 if name.startswith("value") else 7
        )
