"""Each individual's log-likelihood, computed from posterior draws.

The likelihood always mixes the clusters with their weights. Mixing with an individual's own cluster
probabilities would use its data twice, and reward spurious clusters.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.kernels import costs
from chmm_jax.latent import ending_process, lookahead
from chmm_jax.likelihood import collapsed, tree_pass
from chmm_jax.likelihood import public as likelihood
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size
from chmm_jax.numerics import tiles
from chmm_jax.posterior.draws import over_draws, pooled, spaced
from chmm_jax.runtime import compiling

NUM_PARTICLES, _LOOKING_PARTICLES = 64, 16
"""The particles of a plain filter, and of the one that looks ahead."""

MOST_VALUES = 25_000_000
"""At most this many pointwise log-likelihoods are kept: 100 MB in float32."""

_SECONDS_IF_EXACT, _SECONDS_IF_ESTIMATED, _SECONDS_IN_CONTINUOUS_TIME = 30, 20, 7
_FEWEST_DRAWS, _REPEATED_DRAWS = 100, 8
_GROUPS = 5000
MOST_INDIVIDUALS = MOST_VALUES // _FEWEST_DRAWS


class Pointwise(NamedTuple):
    """Log-likelihoods of the individuals.

    Attributes:
        values: [chain, draw, individual], at the draws in `draws`.
        draws: which draws of each chain were used.
        variance: [individual], the Monte Carlo variance of one value; None if they are exact.
    """

    values: np.ndarray
    draws: np.ndarray
    variance: np.ndarray | None


def is_exact(model: BaseModel, data: Data) -> bool:
    """Say whether an exact pass is used: it is, unless particles would be much cheaper."""
    if model.continuous_time:
        return True
    particles = costs.particle_sweep_seconds(model, data, NUM_PARTICLES)
    return not model.dynamics.is_factorised or costs.forward_seconds(model, data) < 2 * particles


def each_once(data: Data, exact: bool) -> tuple[Any, Any]:
    """Return the distinct individuals, and the index that gives everyone's results from theirs.

    Estimates are not shared, so that their errors stay independent.
    """
    if not exact:
        return data, slice(None)
    first, which = collapsed.distinct(data)
    return data.take(first), which


def over_tiles(
    function: Callable, key: PRNGKeyArray, model: BaseModel, data: Data, exact: bool
) -> Any:
    """Apply `function(key, data)`, whose results have individuals last, in bounded memory."""
    size = tile_size(model, data, NUM_PARTICLES)
    return tiles.map_over(function, key, data, exact_tile_size(model, data) if exact else size)


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _log_likelihoods(exact: bool, model: BaseModel, data: Any, keys: Array, draws: Any) -> Array:
    def of_tile(params: Any, key: PRNGKeyArray, data: Data) -> Array:
        if exact:
            return likelihood.of_individuals(model, params, data)
        stack = ending_process.widened(clusters.stack_of_clusters(model, params, data))
        estimates = lookahead.log_likelihood(key, stack, _LOOKING_PARTICLES)
        return clusters.mixed(params, data, estimates)

    def one(row: tuple[Array, Any]) -> Array:
        if isinstance(data, Trees):
            return tree_pass.log_likelihoods(model, row[1], data)
        return over_tiles(functools.partial(of_tile, row[1]), row[0], model, data, exact)

    return lax.map(one, (keys, draws))


def at_few(model: BaseModel, draws: Any, data: Data, seed: int) -> np.ndarray:
    """Return the log-likelihoods [draw, individual] at each of a few draws [draw, ...]."""
    at = functools.partial(_log_likelihoods, is_exact(model, data), model, jax.device_put(data))
    return np.concatenate(list(over_draws(at, draws, seed, 1)))


def in_groups(model: BaseModel, draws: AnyParams, data: Data, seed: int) -> np.ndarray:
    """Return the log-likelihoods [draw, group] of random groups of the individuals, however many they are."""
    count, exact = len(data.lengths), is_exact(model, data)
    groups, (part, which) = (
        np.random.default_rng(seed).permutation(count) % _GROUPS,
        each_once(data, exact),
    )
    at = functools.partial(_log_likelihoods, exact, model, jax.device_put(part))
    return np.array([np.bincount(groups, x[0, which]) for x in over_draws(at, draws, seed, 1)])


def in_parts(model: BaseModel, params: Any, data: Data, seed: int) -> Iterator[Pointwise]:
    """Yield `log_likelihoods` for one part of the individuals after another, however many they are."""
    individuals = len(data.lengths)
    for part in np.array_split(np.arange(individuals), -(-individuals // MOST_INDIVIDUALS)):
        found = log_likelihoods(model, params, data.take(part), seed + part[0])
        assert found is not None
        yield found


def log_likelihoods(model: BaseModel, params: Any, data: Data, seed: int) -> Pointwise | None:
    """Evaluate draws [chain, draw, ...], thinned to `MOST_VALUES` and to a budget of time.

    Returns None if that leaves room for fewer than 100 draws.
    """
    (chains, total), individuals = params.weights.shape[:2], len(data.lengths)
    if individuals * min(_FEWEST_DRAWS, chains * total) > MOST_VALUES:
        return None
    exact = is_exact(model, data)
    part, which = each_once(data, exact)
    seconds = costs.forward_seconds(model, part)
    if not exact:
        seconds = costs.particle_sweep_seconds(model, data, _LOOKING_PARTICLES)
    elif isinstance((merged := collapsed.merge(model, data))[0], Trees):
        part, seconds = merged[0], costs.gradient_seconds(model, merged) / 2
    budget = _SECONDS_IF_EXACT if exact else _SECONDS_IF_ESTIMATED
    budget = _SECONDS_IN_CONTINUOUS_TIME if model.continuous_time else budget
    count = min(max(budget / seconds, _FEWEST_DRAWS), MOST_VALUES / individuals)
    draws = spaced(total, count / chains)
    chosen, part = pooled(jax.tree.map(lambda x: x[:, draws], params)), jax.device_put(part)

    def evaluate(params: Any, seed: int) -> np.ndarray:
        batch = int(np.clip(0.5 / seconds, 1, 250)) if exact else 1
        parts = over_draws(
            lambda *row: _log_likelihoods(exact, model, part, *row), params, seed, batch
        )
        return np.concatenate(list(parts))[: len(params.weights), which]

    values, variance = evaluate(chosen, seed), None
    if not exact:
        again = evaluate(jax.tree.map(lambda x: x[:_REPEATED_DRAWS], chosen), seed + 1)
        variance = ((again - values[: len(again)]) ** 2).mean(0) / 2
    return Pointwise(values.reshape(chains, len(draws), individuals), draws, variance)
