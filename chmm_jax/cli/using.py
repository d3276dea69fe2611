"""The commands that use a finished run: predict, scenario, simulate and report."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.cli import options, printing
from chmm_jax.cli.flags import PATH, Command, Decorator, flag, flags_of
from chmm_jax.cli.terminal import say
from chmm_jax.errors import InputError
from chmm_jax.likelihood.integrated import with_effects_from_the_prior
from chmm_jax.model import space
from chmm_jax.model.models import Model
from chmm_jax.model.simulation import simulate_like
from chmm_jax.options import MAIN, Kind, count, parse_assignments, parse_counts, parse_number
from chmm_jax.panel import recoding
from chmm_jax.panel.inputs import Inputs
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import new_panels
from chmm_jax.posterior.draws import pooled
from chmm_jax.posterior.naming import index_of, probability_table, where_followed
from chmm_jax.runtime import machine
from chmm_jax.storage import output
from chmm_jax.tables.long_table import long_table
from chmm_jax.tables.options import Options
from chmm_jax.tables.reading import read_panel
from chmm_jax.workflow import folder
from chmm_jax.workflow.fitted import load

_SEED = flag("--seed", type=click.IntRange(0, 2**32 - 2), default=0)
_INTERVAL = flag(
    "--interval",
    kind=Kind("P", parse_number),
    help="The probability of the intervals.  [default: as in RUN]",
)
_BYTES_PER_CELL = 32  # of a simulated table, while it is made and written
_TABLES = (
    *("clusters", "smoothed", "filtered", "imputed", "values", "path"),
    *(f"{x}_{when}" for when in ("forecast", "at") for x in ("state", "symbol", "value", "risk")),
)


@click.command(cls=Command)
@click.argument("run", type=PATH)
@click.argument("file", type=PATH, required=False)
@flags_of(Options)
@flag("--horizon", type=int, default=0, help="Steps to forecast after each last visit.")
@flag(
    "--at",
    kind=Kind("T1,T2", lambda text: list(map(parse_number, text.split(",")))),
    help="In continuous time, any times at which to predict.",
)
@_INTERVAL
@flag("--out", type=PATH, required=True, metavar="DIR", help="The folder for the tables.")
@_SEED
@options.overwrite(MAIN)
def predict(
    run: Path,
    file: Path | None,
    horizon: int,
    at: list[float] | None,
    interval: float | None,
    out: Path,
    seed: int,
    overwrite: bool,
    **given: object,
) -> None:
    """Predict for the individuals of RUN, or for new ones in FILE.

    FILE is read like the fitted table, except where options say otherwise.
    """
    fit = load(run)
    like = recoding.reading_only(fit.panel, fit.model)
    panel = fit.panel if file is None else read_panel(file, like=like, **given)
    files = tuple(f"{name}.csv" for name in _TABLES)
    output.protect_inputs([out / name for name in files], [file, fit.panel.source.get("file")])
    output.protect_runs(out / name for name in files)
    with folder.locked(out):
        folder.refuse_existing(out, files, overwrite)
        found = fit.predict(panel, horizon=horizon, at=at, seed=seed, probability=interval)
        tables = _probability_tables(found, panel, fit.state_names) | _value_tables(found)
        tables["path"] = _path_table(found["path"], fit.state_names)
        folder.clear(out, files)
        folder.write_tables(out, **tables)
    lines = [
        *(panel.notes if file else ()),
        fit.verdict.headline,
        f"Predicted by {found.attrs['method']}.",
        f"The most likely paths are from {found.attrs['path_method']}.",
    ]
    if "probability" in found.attrs:
        lines.append(
            f"A new reading lies between lower and upper with a probability of {found.probability:g}."
        )
    lines.append(_describe_score(found, recoding.count_fitted(panel, fit.panel), len(panel.ids)))
    say("\n".join([*lines, f"Wrote {', '.join(f'{name}.csv' for name in tables)} in {out}."]))


def _probability_tables(
    found: xr.Dataset, panel: Panel, states: Sequence[Sequence[str]]
) -> dict[str, pd.DataFrame]:
    """Tabulate the probabilities of the clusters, of the states and of the categorical results."""
    tables = {"clusters": probability_table(found["cluster_probability"])}
    for name in ("log_likelihood", "path_cluster"):
        tables["clusters"][name] = found[name].values
    categorical = np.flatnonzero(panel.num_symbols)
    levels = [panel.levels[channel] for channel in categorical]
    found = found.isel(channel=categorical, missing_dims="ignore")
    if levels:
        observed = panel.observations[..., categorical] >= 0
        tables["imputed"] = probability_table(
            found["symbol_probability"], levels, observed=observed
        )
    ahead = ("state_forecast", "symbol_forecast", "state_at", "symbol_at")
    for name in ("smoothed", "filtered", *ahead):
        if name in found:
            names = levels if name.startswith("symbol") else states
            tables[name] = probability_table(found[name], names).dropna()
    return tables


def _path_table(path: xr.DataArray, states: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Name the states of the most likely paths, up to each individual's last result."""
    names = [np.array([*row, ""], object)[path.values[..., c]] for c, row in enumerate(states)]
    table = pd.DataFrame({"state": np.stack(names, 2).ravel()}, index_of(path))
    table["is_known"] = path.values.ravel() >= 0
    return where_followed(table, path).query("is_known")[["state"]]


def _value_tables(found: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Tabulate the mean, the SD and any interval of each measured channel's new readings, and each risk."""
    tables = {}
    for stem in ("value", "value_forecast", "value_at", "risk_forecast", "risk_at"):
        estimate = "mean" if stem.startswith("value") else "risk"
        variable = f"{stem}_mean" if estimate == "mean" else stem
        if variable not in found:
            continue
        cells = found[variable]
        table = pd.DataFrame({estimate: cells.values.ravel()}, index_of(cells))
        for column in ("sd", "lower", "median", "upper"):
            if f"{stem}_{column}" in found:
                table[column] = found[f"{stem}_{column}"].values.ravel()
        if "extrapolated" in cells.coords:
            marks = cells["extrapolated"].variable.set_dims(cells.sizes)
            table["extrapolated"] = marks.values.ravel()
        name = "values" if stem == "value" else stem
        tables[name] = where_followed(table, cells).dropna(subset=estimate)
    return tables


def _describe_score(found: xr.Dataset, fitted: int, everyone: int) -> str:
    """Say whether the score is held out. A few new individuals may match a fitted one by chance."""
    error = found.attrs["log_likelihood_error"]
    total = f"{float(found['log_likelihood'].sum()):.1f}" + (f" ± {error:.1f}" if error else "")
    if fitted == everyone:
        return f"In-sample log-likelihood: {total}"
    kind = "Mostly in-sample" if 2 * fitted > everyone else "Held-out"
    doubt = (
        f"\n{fitted:,} of these {everyone:,} individuals have the id and the results of a fitted one. "
        "If they are the same individuals, their part is not held out."
    )
    return f"{kind} log-likelihood: {total}{doubt if fitted else ''}"


def _by_name(name: str, metavar: str, meaning: str) -> Decorator:
    return flag(name, kind=Kind(metavar, parse_assignments, repeats=True), help=meaning)


@click.command(cls=Command)
@click.argument("run", type=PATH)
@_by_name(
    "--at",
    "COVARIATE=VALUE",
    "A covariate's value. The others stay at their reference. To compare two values, add --against.",
)
@_by_name("--against", "COVARIATE=VALUE", "The same for a second setting, which is subtracted.")
@_by_name("--start", "PROCESS=STATE", "A first state.")
@flag("--horizon", type=int, help="The number of steps.  [default: as in RUN]")
@flag(
    "--average",
    is_flag=True,
    help="Average over RUN's individuals, each with its own values of the other covariates.",
)
@_INTERVAL
@flag("--out", type=PATH, metavar="FILE.csv", help="Write every quantity here.")
@_SEED
@options.overwrite(MAIN)
def scenario(
    run: Path, out: Path | None, overwrite: bool, interval: float | None, **given: Any
) -> None:
    """Show how the states and results of RUN develop at chosen covariates, or how two settings differ."""
    fit = load(run).with_interval(interval)
    if out:
        output.check_targets([out], fit.panel, overwrite)
    table = fit.scenario(**given)
    say(f"{fit.verdict.headline}\n{printing.scenario_in_brief(table, fit)}")
    if out:
        output.write_csv(out, table, index=False)
        say(f"Wrote every quantity, for each cluster too, to {out}.")


@click.command(cls=Command)
@click.argument("run", type=PATH, required=False)
@flag(
    "--states",
    kind=Kind("K1,K2", parse_counts),
    help="Without RUN: draw a model of this size from the prior.",
)
@flag(
    "--clusters",
    "num_clusters",
    kind=count(),
    help="Without RUN: the number of clusters.  [default: 1]",
)
@flag("--individuals", type=click.IntRange(1), help="[default: as in RUN, or 1000]")
@flag("--steps", type=click.IntRange(1), help="[default: as in RUN, or 7]")
@flag("--out", type=PATH, required=True, metavar="FILE.csv")
@_SEED
@options.overwrite(MAIN)
def simulate(
    run: Path | None,
    states: list[int] | None,
    num_clusters: int | None,
    individuals: int | None,
    steps: int | None,
    out: Path,
    seed: int,
    overwrite: bool,
) -> None:
    """Write a simulated table, with its true clusters and states, from one posterior draw of RUN."""
    if (run is None) == (states is None) or (run and num_clusters):
        raise InputError(
            "Give either a RUN to simulate from, or --states and --clusters for the prior."
        )
    output.check_targets([out], None, overwrite)
    rng = np.random.default_rng(seed)
    prior_key, data_key = jax.random.split(jax.random.key(seed))
    if run:
        fit = load(run)
        output.protect_inputs([out], [fit.panel.source.get("file")])
        model = fit.model
        panel = fit.panel
        draws = pooled(fit.params)
        index = rng.integers(len(draws.weights))
        params = jax.tree.map(lambda x: x[index], draws)
    else:
        model = Model(tuple(states or ()), 1 if num_clusters is None else num_clusters)
        params = space.sample_prior(prior_key, model)
        count = len(model.num_states)
        panel = Inputs(np.full((1000, 7, count), -1)).panel(model)
        panel = dataclasses.replace(panel, channels=tuple(f"channel_{d}" for d in range(count)))
    shape = individuals or len(panel.ids), steps or len(panel.times)
    columns = 3 + len(panel.covariates) + len(panel.channels) + len(model.num_states)
    machine.check_room(
        _BYTES_PER_CELL * columns * shape[0] * shape[1],
        f"Simulating {shape[0]:,} individuals over {shape[1]:,} steps",
        "Pass fewer --individuals or --steps.",
    )
    panel = new_panels.new_individuals(panel, individuals, steps, rng)
    planned = with_effects_from_the_prior(prior_key, model, params, panel.data(model))
    data, ends = jax.device_get(simulate_like(data_key, model, params, planned))
    names = panel.process_names(model)
    truth = {f"true_{name}": data.states[..., c] for c, name in enumerate(names)}
    simulated = new_panels.filled(model, panel, data.observations, ends)
    table = long_table(simulated, true_cluster=data.labels, **truth)
    output.write_csv(out, table, index=False, digits=12, like=panel)
    say(f"Wrote {len(panel.ids):,} simulated individuals over {len(panel.times):,} steps to {out}.")


@click.command(cls=Command)
@click.argument("run", type=PATH)
@flag("--out", type=PATH, metavar="FILE.html", help="[default: report.html in RUN]")
@flag(
    "--files",
    type=PATH,
    metavar="DIR",
    help="Write the figures, tables and methods here as files. The page then needs --out.",
)
@flag(
    "--format",
    type=click.Choice(["pdf", "svg", "png"]),
    default="pdf",
    help="That of the figures among the --files.",
)
@_INTERVAL
@options.overwrite(MAIN)
def report(
    run: Path,
    out: Path | None,
    files: Path | None,
    format: str,
    interval: float | None,
    overwrite: bool,
) -> None:
    """Write the report of RUN, a run folder or a saved fit."""
    fit = load(run).with_interval(interval)
    if files:
        written = fit.report_files(files, format=format, overwrite=overwrite)
        say(f"Wrote {len(written)} files in {files}.")
    if out or not files:
        # A run folder's own report is derived from its draws, so writing it again loses nothing.
        own = out is None and run.is_dir()
        out = out or (run / output.REPORT if own else run.with_suffix(".html"))
        fit.report(out, overwrite=overwrite or own)
        say(f"Wrote {out}.")
