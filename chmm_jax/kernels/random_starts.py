"""Where chains start if the model has random effects.

The highest point over so many effects lies far from the posterior's mass, since it fits noise. So the search
for modes leaves them out, and the chains begin at its peak with small effects.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from chmm_jax.kernels import approximations
from chmm_jax.kernels.collapsed_target import num_dense
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import Values, namespace

_SD_OF_A_LOADING = 0.1


def without_random_effects(model: BaseModel, data: Data) -> tuple[BaseModel, Data]:
    """Return the model whose groups have no levels, and data on which no loading acts.

    Its coordinates are the first ones of `model`.
    """
    if model.random_effects is None or data.levels is None:
        return model, data
    changes: dict = {"groups": ()}
    return dataclasses.replace(model, **changes), model.random_effects.applied(
        np.zeros(data.levels.shape), data
    )


def extended(model: BaseModel, peak: Float[Values, " fewer"]) -> Float[Values, " d"]:
    """Return the coordinates in `model` at which to start from a peak without its random effects."""
    if model.random_effects is None:
        return peak
    loadings, xp = model.random_effects.first_loadings(model.blocks), namespace(peak)
    return xp.where(
        loadings == 0, xp.pad(peak, (0, len(loadings) - len(peak))), loadings.astype(peak.dtype)
    )


def extended_approximation(model: BaseModel, normal: NormalApproximation) -> NormalApproximation:
    """Do the same to that peak's approximation."""
    if model.random_effects is None:
        return normal
    size, xp, dtype = num_dense(model), namespace(normal.root), normal.root.dtype
    is_loading = model.random_effects.first_loadings(model.blocks)[:size] != 0
    is_new = np.arange(size) >= len(normal.mean)
    sds = np.where(is_loading, _SD_OF_A_LOADING, 0.7 * is_new)
    kept = xp.where(
        (is_loading[:, None] | is_loading), 0, xp.pad(normal.root, (0, size - len(normal.mean)))
    )
    return approximations.from_root(
        extended(model, normal.mean)[:size], kept + np.diag(sds).astype(dtype)
    )
