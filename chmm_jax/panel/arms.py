"""The arms of a study: the groups of individuals that a treatment or another covariate makes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.panel import Panel

MOST_ARMS, _MOST_GROUPS = 10, 5


class Arms(NamedTuple):
    """A covariate, the names of its values, and which of them each individual has."""

    covariate: str
    names: tuple[str, ...]
    of_individual: Int[np.ndarray, " N"]


def _by(covariate: str, panel: Panel, most: int) -> Arms | None:
    """Return None if the covariate changes within someone's follow-up, or has too many values, or one."""
    values = panel.covariates[covariate]
    if values.ndim > 1:
        has_entered = panel.has_entered()
        first = values[np.arange(len(values)), has_entered.argmax(1)]
        is_followed = has_entered & (np.arange(panel.num_steps) < panel.lengths[:, None])
        if (is_followed & (values != first[:, None])).any():
            return None
        values = first
    distinct, codes = np.unique(values, return_inverse=True)
    if not 2 <= len(distinct) <= most:
        return None
    if values.dtype.kind in "fiu":
        return Arms(covariate, tuple(f"{x:.15g}" for x in distinct), codes)
    names = [x for x in panel.categories(covariate) if x in distinct.astype(str)]
    return Arms(covariate, tuple(names), np.array([names.index(str(x)) for x in distinct])[codes])


def arms_of(model: BaseModel, panel: Panel) -> Arms | None:
    """Group by the treatment, or else by the model's first covariate that is fixed and has few values."""
    limits = {model.treatment: MOST_ARMS} if model.treatment else {}
    for role in ROLES:
        for covariate in model.covariates(role):
            limits.setdefault(covariate.name, _MOST_GROUPS)
    return next(filter(None, (_by(name, panel, most) for name, most in limits.items())), None)
