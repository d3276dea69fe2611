"""The effect of a covariate that acts through a spline, a polynomial, steps or a transformation."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from chmm_jax.errors import InputError
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.formulas.factors import Transformed
from chmm_jax.model.formulas.predictor import ROLES, Predictor
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.scaling import where_read
from chmm_jax.results import descriptions, wording
from chmm_jax.results.intervals import Drawn, Sample
from chmm_jax.results.quantities import effects_of

_POINTS = 61


def covariates(model: BaseModel) -> list[tuple[str, Covariate]]:
    """List the numeric covariates that act through some function, each with its role."""
    return [
        (role, covariate)
        for role in ROLES
        for covariate in model.covariates(role)
        if not covariate.levels
        and any(
            isinstance(x, Transformed) and covariate.name in x.reads
            for x in model.predictor(role).factors
        )
    ]


def _levels_beside(predictor: Predictor, name: str) -> Iterator[dict[str, str]]:
    """Yield no setting, and then each other level of the covariates that `name` interacts with."""
    yield {}
    both = {
        x for own in predictor.columns if name in own.covariate_names for x in own.covariate_names
    }
    for other in predictor.covariates:
        yield from ({other.name: x} for x in (other.levels or ())[1:] if other.name in both)


def _changes(
    predictor: Predictor, covariate: Covariate, points: np.ndarray, setting: Mapping[str, str]
) -> Float[np.ndarray, "Q point"]:
    """Return how each column changes from the covariate's centre, with the others at their reference."""
    values = {
        x.name: np.full(
            len(points) + 1, setting.get(x.name, x.levels[0]) if x.levels else x.center or 0.0
        )
        for x in predictor.covariates
    }
    values[covariate.name] = np.append(covariate.center or 0.0, points)
    design = np.asarray(predictor.design(values, (len(points) + 1, 1), 1))[0].astype(float)
    return design[:, 1:] - design[:, :1]


def _of_covariate(
    model: BaseModel, panel: Panel, quantities: Drawn, role: str, covariate: Covariate
) -> Iterator[tuple[dict[str, str], Float[np.ndarray, " point"], Float[np.ndarray, "point draw"]]]:
    """Yield the labels of each curve, its points and its draws."""
    predictor, effects = model.predictor(role), quantities.of_kind(*effects_of(model, role))
    values, is_read = where_read(model, panel, role, covariate)
    points = np.linspace(values[is_read].min(), values[is_read].max(), _POINTS)
    keys = effects.labels.columns.drop(["term", "description"]).tolist()
    for setting in _levels_beside(predictor, covariate.name):
        changes = dict(
            zip(predictor.terms, _changes(predictor, covariate, points, setting), strict=True)
        )
        where = "".join(
            f"{wording.name(x)} {wording.quoted(level)}" for x, level in setting.items()
        )
        for rows in effects.labels.groupby(keys, sort=False).indices.values():
            own = effects.labels.iloc[rows]
            if (design := np.transpose([changes[term] for term in own["term"]])).any():
                labels = own[keys].iloc[0].to_dict() | {
                    "covariate": covariate.name,
                    "setting": where,
                }
                yield labels, points, design @ effects.values[rows]


def drawn(model: BaseModel, panel: Panel, sample: Sample, quantities: Drawn) -> Drawn:
    """Return all curves. `Fit.curves` describes them."""
    found = [x for own in covariates(model) for x in _of_covariate(model, panel, quantities, *own)]
    if not found:
        raise InputError(
            "No covariate of this fit acts through a curve. Fit again with a formula (--formula) such as "
            "transition='bs(age, df=3)'."
        )
    rows, points, values = zip(*found, strict=True)
    states = descriptions.state_names(model, panel, sample.params)
    described = descriptions.of_quantities(model, panel, states, rows)
    labels = (
        pd.DataFrame(rows)
        .drop(columns=["source", "source_state", "sd"])
        .assign(description=described)
    )
    labels = labels.loc[labels.index.repeat(_POINTS)].reset_index(drop=True)
    return sample.drawn(labels.assign(value=np.concatenate(points)), np.vstack(values))
