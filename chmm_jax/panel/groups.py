"""Each individual's level in the groups of the random effects."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from chmm_jax.errors import InputError, first_true
from chmm_jax.model.covariates import INDIVIDUALS, Group, column
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.arrays import Arrays
from chmm_jax.panel.containers import as_id


def names_of(group: Group, covariates: Mapping[str, np.ndarray], ids: Sequence[str]) -> list[str]:
    """Name each individual's level."""
    if group.name not in covariates and (group.is_individual or group.name in INDIVIDUALS):
        return list(ids)
    values = np.asarray(column(group.name, covariates, (len(ids), 1)))
    if (row := first_true((values != values[:, :1]).any(1))) is not None:
        raise InputError(
            f"Individual {ids[row]} is in several levels of the group {group.name!r}. A random effect needs "
            "one level for each individual. Correct it, or make it an ordinary covariate."
        )
    return [as_id(value) for value in values[:, 0].tolist()]


def levels_of(model: BaseModel, arrays: Arrays) -> Int[AnyArray, "R N"] | None:
    """Number each individual's level for each random effect. One that the model does not know is −1."""
    if model.random_effects is None:
        return None
    count, found = len(arrays.observations), {}
    for group in model.random_effects.groups:
        if not group.levels:
            raise InputError(
                f"The model does not know the levels of the group {group.name!r}. Give it "
                f"groups={{{group.name!r}: their number or names}}, or use the model of a fit."
            )
        if (xp := namespace(given := arrays.covariates.get(group.name))) is not np:
            numbers = xp.reshape(given, (count, -1))[:, 0].astype(np.int32)
            found[group.name] = xp.where(
                (numbers >= 0) & (numbers < len(group.levels)), numbers, -1
            )
        else:
            known = {name: number for number, name in enumerate(group.levels)}
            names = names_of(group, arrays.covariates, arrays.ids or list(map(str, range(count))))
            found[group.name] = np.array([known.get(name, -1) for name in names], np.int32)
    return namespace(*found.values()).stack(
        [found[x.group.name] for x in model.random_effects.terms]
    )
