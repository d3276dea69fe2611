"""The flags that several commands share, and the configuration that they add up to."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypedDict

import click

from chmm_jax.cli.flags import PATH, Decorator, flag, flags_of, together
from chmm_jax.errors import InputError, suggestion
from chmm_jax.model.covariates import Covariate, as_covariates
from chmm_jax.model.formulas.predictor import ROLES, as_formulas
from chmm_jax.model.models import Model
from chmm_jax.model.priors import CoefficientPrior, Priors
from chmm_jax.options import (
    COVARIATES,
    RUN_FOLDER,
    STRUCTURE,
    Kind,
    declared,
    parse_assignments,
    parse_number,
)
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import config as config_file
from chmm_jax.storage.config import Config
from chmm_jax.tables.options import Options


class Given(TypedDict, total=False):
    """The flags of a command that are read by name. The declared options come beside them."""

    file: Path | None
    config: Path | None
    prior: dict[str, object] | None
    center: dict[str, float] | None
    num_states: list[int] | None
    num_samples: int | None
    devices: int | None
    split: str


def _parse_priors(*texts: str) -> dict[str, object]:
    """Return entries of the table [model.priors]."""
    priors: dict[str, object] = {}
    for name, text in parse_assignments(*texts).items():
        if isinstance(getattr(Priors, name, None), CoefficientPrior):
            kind, _, scale = text.rpartition(":")
            priors[name] = {"scale": parse_number(scale)} | ({"kind": kind} if kind else {})
        elif name == "emission" and "," in text:
            right, _, wrong = text.partition(",")
            priors[name] = {"right": parse_number(right), "wrong": parse_number(wrong)}
        else:
            priors[name] = parse_number(text)
    return priors


def _parse_centers(*texts: str) -> dict[str, float]:
    return {name: parse_number(text) for name, text in parse_assignments(*texts).items()}


def study(*without: str) -> Decorator:
    """Return the file, and the flags that say how to read it and which model to fit, less some."""
    return together(
        click.argument("file", type=PATH, required=False),
        flags_of(Options),
        flags_of(Model, without),
        flag(
            "--center",
            kind=Kind("COVARIATE=VALUE", _parse_centers, repeats=True),
            group=COVARIATES,
            help="The reference value of a numeric covariate.",
        ),
        flag(
            "--prior",
            kind=Kind("NAME=VALUE", _parse_priors, repeats=True),
            group=STRUCTURE,
            help="Such as weights=0.01, intercept=2 or coupling=normal:1. With emission=60,1 the prior "
            "counts as 60 right results and 1 of each wrong one.",
        ),
        flag(
            "--config",
            type=PATH,
            metavar="FILE.toml",
            help="A file of options for the data, the model and the fit. Flags override it.",
        ),
    )


def overwrite(group: str = RUN_FOLDER) -> Decorator:
    """Return the flag that allows output to replace files."""
    return flag("--overwrite", is_flag=True, group=group, help="Replace what --out already holds.")


def configuration(given: Given) -> Config:
    """Put the flags that were `given` on top of the configuration file, if there is one."""

    def flagged(table: type) -> dict[str, object]:
        return {name: given.get(name) for name, option in declared(table).items() if option.group}

    config = config_file.read(path) if (path := given.get("config")) else Config()
    data = flagged(Options) | {"file": given.get("file")}
    config = config.overridden(data=data, model=flagged(Model), fit=flagged(Settings))
    if (prior := given.get("prior")) and isinstance(priors := config.model.get("priors", {}), dict):
        config = config.overridden(model={"priors": priors | prior})
    return config.overridden(model=_centred(config.model, given.get("center") or {}))


def _centred(model: Mapping[str, object], centers: Mapping[str, float]) -> dict[str, object]:
    """Return the lists of covariates and the formulas of [model], with the centres that --center gave."""
    keys = [key for role in ROLES if (key := f"{role}_covariates") in model] if centers else []
    lists = {key: as_covariates(key, model[key]) for key in keys}
    formulas = as_formulas(model.get("formulas", ())) if centers else ()
    used = [
        x.name
        for covariates in (*lists.values(), *(x.variables for x in formulas))
        for x in covariates
    ]
    if unknown := centers.keys() - used:
        raise InputError(
            f"--center names {min(unknown)!r}, which is no covariate of the model."
            f"{suggestion(min(unknown), used)} Name it in a list such as --transition-covariates, or in a "
            "--formula."
        )

    def centred(covariates: Sequence[Covariate]) -> list[Covariate]:
        return [dataclasses.replace(x, center=centers.get(x.name, x.center)) for x in covariates]

    changed = [dataclasses.replace(x, covariates=centred(x.variables)) for x in formulas]
    return {key: centred(own) for key, own in lists.items()} | {"formulas": changed or None}
