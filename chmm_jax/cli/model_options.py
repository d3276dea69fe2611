"""The flags that describe a model: its states, covariates, constraints and priors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import click

from chmm_jax.cli import lists
from chmm_jax.cli.decorators import together
from chmm_jax.errors import InputError, suggestion
from chmm_jax.model.covariates import as_covariates
from chmm_jax.model.named_constraints import COLUMNS
from chmm_jax.model.structure import ROLES

_COEFFICIENTS = ("intercept", "coupling", "effect", "rate")


def _rows(context: Any, parameter: Any, texts: tuple[str, ...]) -> list[list] | None:
    """Read one row of a constraint from each use of its flag. A probability that is left out is one."""
    columns, rows = COLUMNS[parameter.name], []
    for text in texts:
        row: list[Any] = lists.names(None, None, text) or []
        if columns[-1] == "probability":
            row = [*row[:-1], lists.number(row[-1])] if len(row) == len(columns) else [*row, 1.0]
        if len(row) != len(columns):
            raise click.BadParameter(f"{text!r} is not of the form {parameter.metavar}.")
        rows.append(row)
    return rows or None


def _constraint(name: str, form: str, meaning: str) -> Callable:
    flag = f"--{name.replace('_', '-')}"
    return click.option(
        flag, metavar=form, multiple=True, callback=_rows, help=f"{meaning} Repeatable."
    )


def _sources(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict | None:
    if texts == ("none",):
        return {}
    listed = lists.assignments(context, parameter, texts)
    return listed and {name: lists.names(None, None, text) for name, text in listed.items()}


def _names_or_none(context: Any, parameter: Any, text: str | None) -> list[str] | None:
    return [] if text == "none" else lists.names(context, parameter, text)


def _prior(name: str, text: str) -> Any:
    """Return one entry of the table [model.priors]."""
    if name in _COEFFICIENTS:
        kind, _, scale = text.rpartition(":")
        return {"scale": lists.number(scale)} | ({"kind": kind} if kind else {})
    if name == "emission" and "," in text:
        right, _, wrong = text.partition(",")
        return {"right": lists.number(right), "wrong": lists.number(wrong)}
    return lists.number(text)


structure = together(
    click.option(
        "--states",
        "num_states",
        metavar="K1,K2",
        callback=lists.numbers,
        help="States of each process, or one number for all.  [default: its channel's levels]",
    ),
    click.option(
        "--channel-process",
        metavar="0,0,1",
        callback=lists.numbers,
        help="The process that each channel reads.  [default: one for each]",
    ),
    click.option(
        "--treatment",
        metavar="COLUMN",
        help="The column of the arms, whose effect is reported first. It acts on the moves, measurements "
        "and hazards, unless the flags below name it.",
    ),
    *(
        click.option(
            f"--{role}-covariates",
            metavar="A,B",
            callback=_names_or_none if role == "ending" else lists.names,
            help=f"Columns that act on {target}",
        )
        for role, target in zip(
            ROLES,
            (
                "the cluster.",
                "the first states.",
                "the moves.",
                "measurements and counts.",
                "the hazards of the endings, or none.  [default: those of the moves]",
            ),
            strict=True,
        )
    ),
    click.option(
        "--center",
        metavar="COVARIATE=VALUE",
        multiple=True,
        callback=lists.assignments,
        help="The reference value of a numeric covariate. Repeatable.",
    ),
    click.option(
        "--shared-emission/--no-shared-emission",
        default=None,
        help="Whether each test is equally accurate in all clusters.  [default: no]",
    ),
    click.option(
        "--error-free",
        "error_free_channels",
        metavar="A,B",
        callback=lists.names,
        help="Channels that always show the true state.",
    ),
    _constraint(
        "fixed_emission",
        "CHANNEL,STATE,RESULT[,P]",
        "In that state, the channel shows that result with probability P, or always.",
    ),
    _constraint(
        "fixed_initial",
        "PROCESS,STATE[,P]",
        "The process starts in that state with probability P, or always.",
    ),
    _constraint("forbidden_transitions", "PROCESS,FROM,TO", "A move that never happens."),
    _constraint("absorbing_states", "PROCESS,STATE", "A state that is never left."),
    click.option(
        "--coupling",
        "coupling_mask",
        metavar="PROCESS=A,B",
        multiple=True,
        callback=_sources,
        help="Only these sources affect this process, and unlisted processes have none. "
        "Repeatable; 'none' turns all coupling off.",
    ),
    click.option(
        "--ending-sources",
        metavar="A,B",
        callback=_names_or_none,
        help="The processes whose states act on the hazards of the endings, or none.  [default: all]",
    ),
    click.option(
        "--prior",
        metavar="NAME=VALUE",
        multiple=True,
        callback=lists.assignments,
        help="Such as weights=0.01, intercept=2 or coupling=normal:1. With emission=60,1 the prior "
        "counts as 60 right results and 1 of each wrong one. Repeatable.",
    ),
)


def merged(model: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of the table [model] that --prior and --center change only in part."""
    changes: dict[str, Any] = {}
    if options.get("prior") and isinstance(priors := model.get("priors", {}), dict):
        changes["priors"] = priors | {n: _prior(n, text) for n, text in options["prior"].items()}
    if not (centers := options.get("center")):
        return changes
    used = []
    for key in filter(model.__contains__, (f"{role}_covariates" for role in ROLES)):
        covariates = as_covariates(key, model[key])
        used += [covariate.name for covariate in covariates]
        changes[key] = [
            dataclasses.replace(c, center=lists.number(centers[c.name])) if c.name in centers else c
            for c in covariates
        ]
    for name in sorted(set(centers) - set(used)):
        raise InputError(
            f"--center names {name!r}, which is no covariate of the model.{suggestion(name, used)} "
            "Name it in --membership-covariates, --initial-covariates or --transition-covariates."
        )
    return changes
