"""The options that several commands share, and the configuration that they add up to."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from chmm_jax.cli import model_options
from chmm_jax.cli.decorators import together
from chmm_jax.cli.lists import assignments, names
from chmm_jax.model.families.registry import FAMILIES
from chmm_jax.sampling.settings import SAMPLER_NAMES, Settings
from chmm_jax.storage import config as config_file

PATH = click.Path(path_type=Path)


def _step(context: Any, parameter: Any, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _visits(context: Any, parameter: Any, text: str | None) -> dict[str, float] | None:
    pairs = [part.rpartition("=") for part in names(None, None, text) or ()]
    try:
        return {name.strip('"'): float(time) for name, _, time in pairs} or None
    except ValueError:
        raise click.BadParameter(
            f"{text!r} does not give each name a time. Write A=0,B=4."
        ) from None


def _levels(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict[str, list] | None:
    listed = assignments(context, parameter, texts) or {}
    return {
        name: [level.split("|") if "|" in level else level for level in text.split(",")]
        for name, text in listed.items()
    } or None


def _end_results(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict[str, Any] | None:
    listed = assignments(context, parameter, texts) or {}
    return {name: names(context, parameter, text) or [] for name, text in listed.items()} or None


def _families(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict[str, str] | None:
    parts = [part for text in texts for part in names(context, parameter, text) or ()]
    return assignments(context, parameter, tuple(parts))


data = together(
    click.option(
        "--id", metavar="COLUMN", help="The column that names the individual, or several."
    ),
    click.option(
        "--time", metavar="COLUMN", help="The time of the visit. Leave out for a wide table."
    ),
    click.option("--channels", metavar="A,B,C", callback=names, help="The result columns."),
    click.option(
        "--step",
        callback=_step,
        metavar="SIZE",
        help="The time between steps. For dates: days, or as in '3 months' or '6 hours'.",
    ),
    click.option("--process", metavar="COLUMN", help="Names the process, if each has its own row."),
    click.option("--test", metavar="COLUMN", help="The same, but each test has its own levels."),
    click.option(
        "--visits", metavar="A=0,B=4", callback=_visits, help="The times of named visits."
    ),
    click.option(
        "--origin",
        metavar="common|first-visit",
        help="Whether time counts from the earliest entry, or from each one's own.",
    ),
    click.option(
        "--levels",
        metavar="COLUMN=a,b|c",
        multiple=True,
        callback=_levels,
        help="Order a column's levels, and merge those joined by |.",
    ),
    click.option(
        "--families",
        metavar="A=gaussian,B=poisson",
        multiple=True,
        callback=_families,
        help=f"Channels of measurements or counts: {', '.join(FAMILIES)}.",
    ),
    click.option(
        "--continuous-time/--no-continuous-time",
        default=None,
        help="Keep the visits' own times, with no grid.",
    ),
    click.option(
        "--entry-time",
        metavar="COLUMN|TIME",
        help="When follow-up began.  [default: at each individual's first row]",
    ),
    click.option("--end-time", metavar="COLUMN", help="When follow-up ended."),
    click.option("--end-cause", metavar="COLUMN", help="Why it ended, as by death."),
    click.option(
        "--censored",
        metavar="A,B",
        callback=names,
        help="Values of --end-cause that mean it simply stopped.",
    ),
    click.option(
        "--censor-at",
        metavar="last-visit|TIME",
        help="The end for those who have no end time, as for new individuals who are still followed.",
    ),
    click.option(
        "--end-results",
        metavar="CHANNEL=a,b",
        multiple=True,
        callback=_end_results,
        help="In place of those three: results that end follow-up at their row's time.",
    ),
    click.option(
        "--missing",
        metavar="A,B",
        callback=names,
        help="More spellings of a missing value, as in -9; age=99 is for one variable.",
    ),
    click.option(
        "--not-missing",
        metavar="A,B",
        callback=names,
        help="True values that look like codes for a missing one, as in 999 or age=99.",
    ),
    click.option(
        "--covariates", metavar="A,B", callback=names, help="Covariates to read beside the model's."
    ),
    click.option(
        "--categorical",
        metavar="A,B",
        callback=names,
        help="Covariates whose numbers are categories.",
    ),
    click.option(
        "--conflicts",
        metavar="error|first|last|missing",
        help="What to do with two results at one time.",
    ),
    click.option(
        "--covariate-gaps",
        metavar="error|carry|drop",
        help="Where a covariate is missing: carry it forward, or drop the individual.",
    ),
    click.option("--date-format", metavar="FORMAT", help="Such as %d/%m/%Y."),
    click.option("--encoding", metavar="NAME", help="Such as cp1252."),
    click.option(
        "--separator", metavar="CHARACTER", help="Between the fields of a text file, or tab."
    ),
    click.option("--decimal", metavar="CHARACTER", help="The decimal mark."),
    click.option(
        "--ignore-columns",
        metavar="A,B",
        callback=names,
        help="Columns of a wide table that only share a variable's name.",
    ),
    click.option(
        "--fill-short-rows",
        is_flag=True,
        default=None,
        help="Read the fields that a row lacks at its end as missing.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
)

study = together(
    click.argument("file", type=PATH, required=False),
    data,
    click.option(
        "--config",
        type=PATH,
        metavar="FILE.toml",
        help="Options for data, model and fit. Flags override it.",
    ),
    model_options.structure,
)

clusters = click.option(
    "--clusters",
    "num_clusters",
    type=int,
    metavar="M",
    help="The number of clusters.  [default: 1]",
)

interval = click.option(
    "--interval",
    type=float,
    metavar="P",
    help="The probability of the intervals.  [default: 0.9, or that of RUN]",
)

sampling = together(
    click.option(
        "--sampler",
        metavar="NAME",
        help=f"One of {', '.join(SAMPLER_NAMES)}. The last three are approximate.  [default: auto]",
    ),
    click.option("--chains", "num_chains", type=int, help="[default: 4]"),
    click.option("--warmup", "num_warmup", type=int, help="Iterations to discard from each chain."),
    click.option("--samples", "num_samples", type=int, help="Draws to keep from each chain."),
    click.option(
        "--starts",
        "num_starts",
        type=int,
        help="The most starts of the search for modes.  [default: 16]",
    ),
    click.option("--particles", "num_particles", type=int, help="[default: 10]"),
    click.option(
        "--max-seconds", type=float, help="The budget of a run without --samples.  [default: 300]"
    ),
    click.option(
        "--grace-seconds",
        type=float,
        help="More time for a run that is on course to converge.  "
        "[default: up to 1500 in all; none for a budget below 300]",
    ),
    click.option(
        "--max-gigabytes", type=float, help="Refuse a run that would need more.  [default: 32]"
    ),
    click.option(
        "--target-ess", type=int, help="The ESS that counts as converged.  [default: 400]"
    ),
    click.option(
        "--target-acceptance-rate",
        type=float,
        help="Of hmc and nuts. Raise it against divergences.  [default: 0.8]",
    ),
    click.option("--seed", type=int, help="[default: 0]"),
    interval,
)

overwrite = click.option("--overwrite", is_flag=True, help="Replace what --out already holds.")


def configuration(options: dict[str, Any]) -> config_file.Config:
    """Put the flags in `options` on top of the configuration file, if there is one."""
    base = config_file.read(options["config"]) if options.get("config") else config_file.Config()
    keys = {
        "data": config_file.DATA_KEYS,
        "model": [k for k in config_file.model_spec.MODEL_KEYS if k not in config_file.DATA_KEYS],
        "fit": [field.name for field in dataclasses.fields(Settings)],
    }
    flagged = base.overridden(
        **{name: {key: options.get(key) for key in known} for name, known in keys.items()}
    )
    return flagged.overridden(model=model_options.merged(flagged.model, options))
