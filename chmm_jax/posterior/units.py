"""The independent units of a study, whose influences the jackknife adds up."""

import numpy as np
from jaxtyping import Float

from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel

MANY_GROUPS = 20


def factors(panel: Panel) -> Float[np.ndarray, " N"]:
    """Return what each individual's influence is multiplied by.

    A case weight of w stands for w individuals, each with the same influence. A survey weight stands for one
    whose influence is w times as large.
    """
    return panel.weights if panel.has_survey_weights else np.sqrt(panel.weights)


def log_likelihoods(
    model: BaseModel, panel: Panel, draws: AnyParams, of_individuals: Float[np.ndarray, "draw N"]
) -> Float[np.ndarray, "draw unit"]:
    """Return those of the individuals; or of the largest groups with random effects, if those are many.

    A group's own effects come and go with it, so their log-prior counts toward it.
    """
    terms = model.random_effects.terms if model.random_effects else ()
    many = [
        x.group for x in terms if not x.group.is_individual and len(x.group.levels) >= MANY_GROUPS
    ]
    if not many:
        return (
            of_individuals
            if panel.case_weights is None
            else _centred(of_individuals) * factors(panel)
        )
    group = min(many, key=lambda x: len(x.levels))
    rows = [number for number, term in enumerate(terms) if term.group.name == group.name]
    levels, count = np.asarray(panel.data(model).levels)[rows[0]], len(group.levels)
    sums = np.array(
        [np.bincount(levels, x * panel.weights, count) for x in _centred(of_individuals)]
    )
    return sums - (draws._asdict()["random_effect"][:, 0, rows, :count] ** 2).sum(1) / 2


def _centred(values: Float[np.ndarray, "draw N"]) -> Float[np.ndarray, "draw N"]:
    """An individual of weight zero may be impossible at some draw."""
    values = np.nan_to_num(values, neginf=0).astype(float)
    return values - values.mean(0)
