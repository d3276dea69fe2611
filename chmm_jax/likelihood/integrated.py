"""Integrates over the random effects that the parameters do not hold, by adaptive Gauss-Hermite quadrature.

Those are the effects of an individual who is left out or new, and of a group that the fit never saw. Each
individual's nodes begin at the prior, and move to the mean and covariance that they find until those settle.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from chmm_jax.likelihood import collapsed
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx

_NODES_ON_AN_AXIS, _SCATTERED_NODES = {1: 11, 2: 7, 3: 5}, 256
_MOST_ROUNDS, _LEAST_SHARE_KEPT = 12, 0.06
_SETTLED_MEAN, _SETTLED_VARIANCE = 1.0, 0.4
"""In units of the nodes' own spread. Within these, 11 nodes integrate a normal density to about 1e-4."""


@functools.cache
def rule(dimensions: int) -> tuple[Float[np.ndarray, "node R"], Float[np.ndarray, " node"]]:
    """Return nodes and weights for a standard normal. Past three dimensions they are quasi-random."""
    if dimensions in _NODES_ON_AN_AXIS:
        each = hermegauss(_NODES_ON_AN_AXIS[dimensions])
        nodes, weights = (np.array(list(itertools.product(x, repeat=dimensions))) for x in each)
        return nodes, weights.prod(1) / weights.prod(1).sum()
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(dimensions, seed=0).random(_SCATTERED_NODES // 2))
    return np.vstack([half, -half]), np.full(_SCATTERED_NODES, 1 / _SCATTERED_NODES)


def as_new(model: BaseModel, data: Data) -> Data:
    """Forget the individuals' own effects, and mark those that are then unknown for anyone."""
    if model.random_effects is None or data.levels is None:
        return data
    levels = np.where(model.random_effects.are_individual[:, None], -1, data.levels).astype(
        np.int32
    )
    unknown = tuple(np.flatnonzero((levels < 0).any(1)).tolist())
    return dataclasses.replace(data, levels=levels, unknown_effects=unknown)


class Nodes(NamedTuple):
    """Each individual's random effects at each node, and that node's term of the likelihood."""

    effects: Float[Array, "node R N"]
    log_terms: Float[Array, "node N"]


def _cholesky(matrices: Float[Array, "R R N"]) -> Float[Array, "R R N"]:
    columns = []
    for j in range(len(matrices)):
        columns.append(column := matrices[j] / jnp.sqrt(matrices[j, j])[None])
        matrices = matrices - column[:, None] * column[None]
    return jnp.stack(columns, 1)


def nodes(model: BaseModel, params: AnyParams, data: Data) -> Nodes:
    """Return the nodes of data from `as_new`."""
    assert model.random_effects is not None and data.levels is not None
    random, rows = model.random_effects, np.array(data.unknown_effects)
    known, dtype = random.of_individuals(params, data), params.weights.dtype
    points, weights = rule(len(rows))
    log_weights = (np.log(weights) + (points**2).sum(1) / 2).astype(dtype)
    points, identity = points.astype(dtype), np.eye(len(rows), dtype=dtype)[..., None]

    def evaluated(mean: Array, root: Array) -> Nodes:
        own = mean[None] + (root[None] * points[:, None, :, None]).sum(2)
        effects = jnp.repeat(known[None], len(points), 0).at[:, rows].set(own)
        effects = jnp.where(data.levels[None] < 0, effects, known[None])  # type: ignore[index]
        logs = lax.map(
            lambda x: collapsed.of_series(model, params, random.applied(x, data)), effects
        )
        logs += jnp.log(jnp.diagonal(root)).sum(1)[None] - (own**2).sum(1) / 2
        return Nodes(effects, logs + log_weights[:, None])

    def improve(state: tuple) -> tuple:
        count, mean, root, _, _ = state
        found = evaluated(mean, root)
        shares = jnp.nan_to_num(jax.nn.softmax(found.log_terms, 0))
        shift = nx.matmul(points.T, shares)
        gaps = points[:, :, None] - shift[None]
        spread = (shares[:, None, None] * gaps[:, :, None] * gaps[:, None]).sum(0)
        factor = _cholesky(spread + _LEAST_SHARE_KEPT * identity)
        # Far from the nodes' middle, their spread says little of the posterior's.
        is_far = abs(shift).max(0) > 2 * _SETTLED_MEAN
        factor = jnp.where(is_far[None, None], identity, factor)
        is_open = (abs(shift) > _SETTLED_MEAN).any() | (
            jnp.diagonal(factor) ** 2 < _SETTLED_VARIANCE
        ).any()
        moved = mean + (root * shift[None]).sum(1), (root[:, :, None] * factor[None]).sum(1)
        return count + 1, *moved, found, is_open

    prior = jnp.zeros_like(known[rows]), jnp.repeat(identity, known.shape[1], 2)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluated, *prior))
    first = jnp.int32(0), *prior, blank, jnp.array(True)
    return lax.while_loop(lambda x: x[4] & (x[0] < _MOST_ROUNDS), improve, first)[3]


def log_likelihood(model: BaseModel, params: AnyParams, data: Data) -> Float[Array, " N"]:
    """Return each individual's, for data from `as_new`."""
    if not data.unknown_effects:
        return collapsed.of_series(model, params, data)
    return jax.nn.logsumexp(nodes(model, params, data).log_terms, 0)


def with_drawn_effects(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> Data:
    """Make the random effects ordinary covariates. Unknown ones are drawn, given the individual's data."""
    if model.random_effects is None or not data.unknown_effects:
        return clusters.given_random_effects(model, params, data)
    found = nodes(model, params, data.checked_only_if(bool(data.may_underflow)))
    chosen = jax.random.categorical(jax.random.fold_in(rng_key, 11), found.log_terms, 0)
    return model.random_effects.applied(
        nx.take_along(found.effects, chosen[None, None], 0)[0], data
    )


def with_effects_from_the_prior(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> Data:
    """Make the random effects ordinary covariates, with new ones for every individual."""
    if (random := model.random_effects) is None:
        return data
    known = random.of_individuals(params, data)
    new = jax.random.normal(jax.random.fold_in(rng_key, 11), known.shape, known.dtype)
    return random.applied(jnp.where(random.are_individual[:, None], new, known), data)
