"""The arms of a study: the groups of individuals that a treatment or another covariate makes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from chmm_jax.errors import InputError, suggestion
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel

MOST_ARMS, _MOST_GROUPS = 10, 5


class Arms(NamedTuple):
    """A covariate with a few values, of which the first is the reference.

    Attributes:
        names: the values as text.
        of_individual: which of them each individual has at entry.
        is_fixed: whether everyone keeps that value throughout follow-up.
    """

    covariate: str
    names: tuple[str, ...]
    values: tuple[str | float, ...]
    of_individual: Int[np.ndarray, " N"]
    is_fixed: bool

    @property
    def members(self) -> dict[str, Bool[np.ndarray, " N"]]:
        """Who is in each arm, by its name."""
        return {name: self.of_individual == arm for arm, name in enumerate(self.names)}


def _covariates(model: BaseModel) -> dict[str, Covariate]:
    return {c.name: c for role in ROLES for c in model.covariates(role)}


def _arms(covariate: Covariate, panel: Panel) -> Arms:
    name, count = covariate.name, len(panel.ids)
    at_entry = panel.timeline.covariates_at(panel.entries[:, None])[name].reshape(count)
    is_followed = panel.has_entered() & (np.arange(panel.num_steps) < panel.lengths[:, None])
    has_changed = panel.covariates[name].reshape(count, -1) != at_entry[:, None]
    is_fixed = not (is_followed & has_changed).any()
    if (levels := covariate.levels) is not None:
        return Arms(name, levels, levels, np.argmax(covariate.coded(at_entry, True), 0), is_fixed)
    values = np.unique(panel.covariates[name].astype(float))
    names = tuple(f"{value:.12g}" for value in values)
    return Arms(name, names, tuple(values), values.searchsorted(at_entry), is_fixed)


def arms_of(model: BaseModel, panel: Panel, treatment: str | None = None) -> Arms:
    """Group the individuals by a covariate of the model; by default by its treatment."""
    name, covariates = model.treatment if treatment is None else treatment, _covariates(model)
    if name not in covariates:
        offer = f"It has {', '.join(covariates)}." if covariates else "It has none."
        what = "no treatment" if name is None else f"no covariate {name!r}"
        raise InputError(
            f"The model has {what}.{suggestion(name or '', covariates)} {offer} Name one, or fit "
            "again with treatment= (--treatment)."
        )
    arms = _arms(covariates[name], panel)
    if covariates[name].levels is None and len(arms.names) > MOST_ARMS:
        raise InputError(
            f"The covariate {name!r} has {len(arms.names):,} values, and an effect compares up to "
            f"{MOST_ARMS}. Choose two for scenario, with average=True (--average)."
        )
    return arms


def arms_to_check(model: BaseModel, panel: Panel) -> Arms | None:
    """Group by the treatment, or else by the model's first covariate that is fixed and has few values.

    An arm without members is left out.
    """
    for covariate in sorted(_covariates(model).values(), key=lambda c: c.name != model.treatment):
        arms = _arms(covariate, panel)
        held, numbers = np.unique(arms.of_individual, return_inverse=True)
        most = MOST_ARMS if covariate.name == model.treatment else _MOST_GROUPS
        if arms.is_fixed and 2 <= len(held) <= most:
            names = tuple(arms.names[arm] for arm in held)
            values = tuple(arms.values[arm] for arm in held)
            return Arms(covariate.name, names, values, numbers, True)
    return None
