"""The commands that take a table and a model: check, fit and select."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import Unpack

import click

from chmm_jax.cli import options, placement, printing
from chmm_jax.cli.flags import PATH, Command, flag, flags_of
from chmm_jax.cli.terminal import say
from chmm_jax.options import RUN_FOLDER, Kind, parse_counts, parse_names
from chmm_jax.panel.inputs import Inputs
from chmm_jax.panel.panel import Panel
from chmm_jax.runtime import hosts
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import checkpoint, output
from chmm_jax.storage.config import Config, UnknownStatesError
from chmm_jax.tables.reading import describe_columns
from chmm_jax.workflow import folder, selection
from chmm_jax.workflow.fitted import Fit


def _planned(config: Config, panel: Panel, devices: int | None = None, split: str = "auto") -> Run:
    settings = config.settings()
    model = config.model_for(panel)
    panel = Inputs(panel, labels=config.labels or None).panel(model)
    return Run(model, panel, settings, None, devices, split)


@click.command(cls=Command)
@options.study()
@flag("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(as_json: bool, **given: Unpack[options.Given]) -> None:
    """Show how FILE is read, without fitting. Without --channels, list its columns."""
    config = options.configuration(given)
    if "file" in config.data and "channels" not in config.data:
        columns = describe_columns(config.data["file"], config.data)
        say(json.dumps({"columns": columns}) if as_json else printing.column_list(columns))
        return
    panel = config.panel()
    try:
        run = _planned(config, panel)
    except UnknownStatesError as error:  # How the file was read can be shown without a model.
        facts = printing.panel_facts(panel) | {"sampler": None}
        lines = [*printing.panel_lines(panel), *panel.notes, *printing.advice_lines(panel)]
        say(json.dumps(facts) if as_json else "\n".join([*lines, f"Before a fit: {error}"]))
        return
    if as_json:
        facts = printing.panel_facts(run.panel, run.model.num_joint_states)
        say(json.dumps(facts | {"sampler": run.settings.sampler}))
    else:
        printing.show_run(run)


@click.command(cls=Command)
@options.study()
@flags_of(Settings)
@placement.device_options
@placement.host_options
@flag("--out", type=PATH, required=True, metavar="DIR", help="The run folder.")
@flag(
    "--resume",
    is_flag=True,
    group=RUN_FOLDER,
    help="Go on with the run in --out. Alone, it reuses that run's options.",
)
@options.overwrite()
@flag(
    "--checkpoint-seconds",
    type=float,
    default=checkpoint.DEFAULT_INTERVAL,
    group=RUN_FOLDER,
    help="How often to save.",
)
def fit(
    out: Path,
    resume: bool,
    overwrite: bool,
    checkpoint_seconds: float,
    **given: Unpack[options.Given],
) -> None:
    """Fit a model to FILE, and write the run folder."""
    alone = resume and not given["config"] and not given["file"]
    if not output.holds_run(out):  # A run may rewrite the config.toml that it resumes from.
        output.protect_inputs([out / name for name in output.OUTPUTS], [given["config"]])
    changes_nothing = alone and not overwrite and options.configuration(given) == Config()
    if changes_nothing and output.is_finished(out):  # Then it needs only its posterior.nc.
        if hosts.is_first():
            _show_result(folder.restore(out), out)
        return
    config = options.configuration(given | {"config": out / output.CONFIG} if alone else given)
    if alone and given["num_samples"] is None and (out / output.CHECKPOINT).exists():
        # A run that ended on its budget has written down the length that it happened to reach.
        config.fit.update(checkpoint.requested_length(out / output.CHECKPOINT))
    config.settings()  # A mistake in these is reported before a large table is read.
    naming_its_release = checkpoint.naming_its_release(out / output.CHECKPOINT)
    with naming_its_release if alone else contextlib.nullcontext():
        panel = config.panel()
    run = _planned(config, panel, devices=given["devices"], split=given["split"])
    if not hosts.is_first():
        folder.assist(out, run)
        return
    printing.show_run(run)
    try:
        result = folder.fit_into(out, run, resume, overwrite, checkpoint_seconds)
    except KeyboardInterrupt:
        say(f"Stopped. To go on: chmm-jax fit --out {out} --resume", error=True)
        raise
    _show_result(result, out)


def _show_result(result: Fit, out: Path) -> None:
    printing.show_fit(result)
    say(f"\nThe run is in {out}. Open {out / output.REPORT}.")


@click.command(cls=Command)
@options.study("num_clusters")
@flag(
    "--clusters",
    "counts",
    default="1-4",
    kind=Kind("1-4", parse_counts),
    help="The counts to compare.",
)
@flag(
    "--compare-states",
    kind=Kind("2-4", parse_counts),
    help="Numbers of states to compare too. Each holds for every process.",
)
@flag(
    "--compare-coupling",
    kind=Kind("separate,shared,none", parse_names),
    help="Kinds of coupling to compare too: each cluster's own, one for all clusters, or none.",
)
@flag("--criterion", default="loo", metavar="loo|waic|kfold", help="How to score.")
@flag("--folds", type=int, default=5, help="For kfold.")
@flags_of(Settings)
@placement.device_options
@flag(
    "--out",
    type=PATH,
    metavar="DIR",
    help="Write selection.csv, selection.png and each model's draws here.",
)
@options.overwrite()
def select(
    counts: list[int],
    compare_states: list[int] | None,
    compare_coupling: list[str] | None,
    criterion: str,
    folds: int,
    out: Path | None,
    overwrite: bool,
    **given: Unpack[options.Given],
) -> None:
    """Compare numbers of clusters and states, and prefer the smallest model that is not clearly worse."""
    if compare_states:
        given["num_states"] = compare_states[:1]
    config = options.configuration(given)
    panel = config.panel()
    files = _files_of_fits(counts, compare_states, compare_coupling)
    if out:
        names = ("selection.csv", "selection.png", *files.values())
        output.protect_inputs([out / name for name in names], [config.data["file"]])
        with folder.locked(out):
            folder.refuse_existing(out, names, overwrite)
    say("\n".join(panel.notes))
    result = selection.select(
        panel,
        config.model_for(panel),
        counts,
        states=compare_states,
        coupling=compare_coupling,
        criterion=criterion,
        num_folds=folds,
        labels=config.labels or None,
        devices=given["devices"],
        split=given["split"],
        **config.fit,
    )
    say(repr(result))
    if out:
        is_preferred = [key == result.preferred for key in result.table.index]
        folder.write_tables(out, selection=result.table.assign(preferred=is_preferred))
        from chmm_jax.report import plots  # Matplotlib is slow to load, and only this needs it.

        with output.writing(out / "selection.png") as file:
            plots.selection(result).savefig(file, format="png", dpi=150)
        for count, one in result.fits.items():
            one.save(out / files[count], overwrite=overwrite)


def _files_of_fits(
    clusters: list[int], states: list[int] | None, coupling: list[str] | None
) -> dict[selection.Key, str]:
    files = {}
    for k, m, kind in itertools.product(states or [0], clusters, coupling or [""]):
        parts = [f"{k}_states"] * bool(k) + [f"{m}_clusters"] + [f"{kind}_coupling"] * bool(kind)
        files[selection.key_of(k or None, m, kind or None)] = f"posterior_{'_'.join(parts)}.nc"
    return files
