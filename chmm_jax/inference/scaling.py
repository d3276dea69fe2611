"""Completes a model's covariates from the data, and refuses those whose effect cannot be learnt."""

import dataclasses

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.inference.panel import Panel
from chmm_jax.model import covariates
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.structure import ROLES, BaseModel

MAX_LEVELS = 100


def resolved(model: BaseModel, panel: Panel) -> BaseModel:
    """Return `model` with the centre and scale, or the levels, of every covariate filled in."""
    shape, changes = panel.observations.shape[:2], {}
    seen = panel.observations.max(2) >= 0
    for role in ROLES:
        if not model.covariates(role):
            continue
        used = np.broadcast_to(np.arange(shape[1]) == 0, shape)
        if role == "transition":
            used = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] - seen > 0
        complete = [
            _completed(
                c,
                np.broadcast_to(covariates.column(c.name, panel.covariates, shape), shape)[used],
                role,
            )
            for c in model.covariates(role)
        ]
        _check_rank(
            complete,
            np.moveaxis(covariates.design(complete, panel.covariates, shape), 2, 0)[used],
            role,
        )
        changes[f"{role}_covariates"] = complete
    return dataclasses.replace(model, **changes)  # type: ignore[arg-type]


def _completed(covariate: Covariate, values: np.ndarray, role: str) -> Covariate:
    numeric = values.dtype.kind in "fiub" and covariate.levels is None
    distinct = np.unique(values.astype(float if numeric else str))
    if len(distinct) < 2:
        raise InputError(
            f"The covariate {covariate.name!r} is constant ({', '.join(map(str, distinct))}) wherever "
            f"it acts on {role}, so its effect cannot be learnt. Leave it out."
        )
    if not numeric:
        if len(distinct) > MAX_LEVELS:
            raise InputError(
                f"The covariate {covariate.name!r} has {len(distinct):,} categories; the limit is "
                f"{MAX_LEVELS}. Merge some, or give it as numbers."
            )
        return dataclasses.replace(covariate, levels=covariate.levels or tuple(distinct))
    # Two values are two groups: the lower is the reference, and the prior is on their difference.
    center, scale = (
        (distinct[0], np.ptp(distinct)) if len(distinct) == 2 else (values.mean(), values.std())
    )
    center = center if covariate.center is None else covariate.center
    return dataclasses.replace(
        covariate, center=float(center), scale=float(covariate.scale or scale)
    )


def _check_rank(complete: list[Covariate], design: np.ndarray, role: str) -> None:
    centred, terms = (
        design.astype(float) - design.mean(0, dtype=float),
        covariates.terms_of(complete),
    )
    centred /= np.where(np.ptp(design, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
    for index, term in enumerate(terms):
        weights = np.linalg.lstsq(centred[:, :index], centred[:, index])[0]
        if np.linalg.norm(centred[:, index] - centred[:, :index] @ weights) < 1e-5:
            others = [repr(terms[i]) for i in np.flatnonzero(abs(weights) > 1e-4)]
            raise InputError(
                f"On {role}, the covariate {term!r} is "
                + (f"collinear with {', '.join(others)}" if others else "constant")
                + ", so its effect cannot be learnt. Leave it out."
            )
