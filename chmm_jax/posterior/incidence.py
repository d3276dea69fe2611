"""The cumulative incidence of each cause in the study's own population.

Each individual is followed in the model from its entry, along its own covariates. If all enter together, the
incidence is the mean of theirs. Otherwise it is what the Aalen-Johansen estimate also aims at: each
interval has the hazard of those who would then be in the study.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.kernels import costs
from chmm_jax.latent import unconditional
from chmm_jax.latent.stack import choose
from chmm_jax.model import clusters, collapsed
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import aalen_johansen, outlook, pointwise, scenarios
from chmm_jax.posterior.draws import over_draws
from chmm_jax.runtime import compiling

_SECONDS_A_DRAW, FEWEST_SAMPLED = 0.1, 500
"""If everyone's covariates would take longer than this, a random sample of at least so many stands in."""
_GROUPS = 20
_LEAST_UNCENSORED = 1e-6


class Incidence(NamedTuple):
    """The share who have ended by each cause: in each cluster, and last in everyone.

    Attributes:
        sampling_error: the standard error of their mean over the draws that comes from a sample of the
            individuals, or zero.
    """

    shares: Float[np.ndarray, "draw M+1 time J"]
    sampling_error: Float[np.ndarray, "M+1 time J"]
    method: str


def _chances_of_staying(panel: Panel) -> Float[np.ndarray, "N interval"]:
    """Return each individual's chance of being in the study between two reporting times, were it alive."""
    timeline, steps = panel.timeline, np.arange(len(panel.times) - 1)
    spans, is_censored = timeline.end - timeline.entry, timeline.cause == 0
    censored = aalen_johansen.estimate(
        0 * spans, spans, is_censored.astype(int), 1, panel.step * (steps + 0.5)
    )
    since_entry = steps - panel.entry_places[:, None]
    return np.maximum(1 - censored[:, 0], _LEAST_UNCENSORED)[since_entry] * (since_entry >= 0)


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _at_draws(
    exact: bool,
    model: BaseModel,
    data: Data,
    weights: Float[Array, "group N interval"],
    keys: Array,
    draws: AnyParams,
) -> Float[Array, "draw group M interval 1+J"]:
    """Add up the chances of being followed when each interval begins, and of each cause within it."""

    def of_tile(params: AnyParams, key: Array, data: Data) -> Array:
        if exact:
            found = outlook.exactly(model, params, data)
        else:
            label_key, path_key = jax.random.split(key)
            labels = choose(label_key, clusters.log_weights(params, data))
            stack = clusters.stack_of_clusters(model, params, data)
            paths = unconditional.on_the_grid(path_key, stack, labels, None)
            found = outlook.along(model, params, data, labels, paths)
        return jnp.concatenate([found.states[:, :, :1].sum(3), found.incidence], axis=2)

    def one(row: tuple[Array, AnyParams]) -> Array:
        each = pointwise.over_tiles(functools.partial(of_tile, row[1]), row[0], model, data, exact)
        each = data.at_given_steps(each.transpose(3, 1, 0, 2), 0)[:, : weights.shape[2] + 1]
        each = jnp.concatenate([each[:, :-1, :, :1], jnp.diff(each[..., 1:], axis=1)], axis=3)
        return jnp.einsum("gnt,ntmf->gmtf", weights, each, precision="highest")

    return lax.map(one, (keys, draws))


def _product_limit(sums: Float[np.ndarray, "... M interval 1+J"]) -> Float[np.ndarray, "..."]:
    """Return the incidence [..., M + 1, time, J] that has the hazards of these sums."""
    sums = np.concatenate([sums, sums.sum(-3, keepdims=True)], axis=-3)
    hazards = sums[..., 1:] / np.where(sums[..., :1] > 0, sums[..., :1], 1)
    followed = np.cumprod(1 - hazards.sum(-1, keepdims=True), axis=-2)
    before = np.concatenate([np.ones_like(followed[..., :1, :]), followed[..., :-1, :]], axis=-2)
    return np.insert(np.cumsum(before * hazards, axis=-2), 0, 0, axis=-2)


def of_population(model: BaseModel, draws: AnyParams, panel: Panel, seed: int) -> Incidence:
    """Return the incidence at the panel's `times`, for draws [draw, ...]."""
    count, weights = len(panel.ids), _chances_of_staying(panel)
    data = dataclasses.replace(
        retiming.followed_throughout(model, panel),
        lengths=np.ones(count, np.int32),
        labels=None,
        may_underflow=False,
    )
    kinds = collapsed.distinct(data)[1] * len(panel.times) + panel.entry_places
    _, rows, sizes = np.unique(kinds, return_index=True, return_counts=True)
    exact = scenarios.is_exact(model) and pointwise.is_exact(model, data.take(rows))
    affordable = _SECONDS_A_DRAW / (2 * costs.forward_seconds(model, data)) * count
    groups, method = sizes[None], "exact"
    if not exact or len(rows) > max(affordable, FEWEST_SAMPLED):
        simulated = scenarios.SIMULATED_INDIVIDUALS * model.num_clusters
        size = int(max(affordable, FEWEST_SAMPLED)) if exact else simulated
        rows = np.resize(np.random.default_rng(seed).permutation(count), size)
        groups = np.arange(size) % _GROUPS == np.arange(_GROUPS)[:, None]
        method = f"simulated, {size:,} individuals in each draw"
        if exact:
            method = f"at the covariates of {size:,} random individuals of {count:,}"
    weights = (groups[:, :, None] * weights[rows]).astype(draws.weights.dtype)
    function = functools.partial(
        _at_draws, exact, model, *jax.device_put((data.take(rows), weights))
    )
    sums = np.concatenate(list(over_draws(function, draws, seed, 25)))[: len(draws.weights)]
    total = (sums := sums.astype(float)).sum(1)
    # The jackknife over the groups, for a sample without replacement.
    without_each = _product_limit(total[:, None] - sums).mean(0)
    variance = (len(groups) - 1) * without_each.var(0) * max(1 - len(rows) / count, 0)
    return Incidence(_product_limit(total), np.sqrt(variance), method)
