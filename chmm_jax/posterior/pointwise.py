"""Each individual's log-likelihood, computed from posterior draws.

The likelihood always mixes the clusters with their weights. Mixing with an individual's own cluster
probabilities would use its data twice, and reward spurious clusters. For the same reason it
integrates over the individual's own random effects. It is not multiplied by any case weight.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from chmm_jax.kernels import costs
from chmm_jax.latent import ending_process, lookahead
from chmm_jax.likelihood import collapsed, integrated
from chmm_jax.likelihood.layout import Layout, lay_out
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import tiles
from chmm_jax.posterior.draws import PerDraw, pooled, spaced, taken, without_underflow

NUM_PARTICLES, _LOOKING_PARTICLES = 64, 16
"""The particles of a plain filter, and of the one that looks ahead."""

MOST_VALUES = 25_000_000
"""At most this many pointwise log-likelihoods are kept: 100 MB in float32."""

_SECONDS_IF_EXACT, _SECONDS_IF_ESTIMATED, _SECONDS_IN_CONTINUOUS_TIME = 30, 20, 7
_FEWEST_DRAWS, _MOST_DRAWS, _REPEATED_DRAWS = 100, 4000, 8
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


class Exact(NamedTuple):
    """Each individual's log-likelihood at some draws, and a draw of its cluster. One program gives both."""

    log_likelihoods: Float[np.ndarray, "draw N"]
    labels: Int[np.ndarray, "draw N"]


def is_exact(model: BaseModel, data: Data) -> bool:
    """Say whether an exact pass is used: it is, unless particles would be much cheaper."""
    if model.continuous_time or model.random_effects:
        return True
    particles = costs.particle_sweep_seconds(model, data, NUM_PARTICLES)
    return not model.dynamics.is_factorised or costs.forward_seconds(model, data) < 2 * particles


def each_once(data: Data, exact: bool) -> tuple[Data, np.ndarray | slice]:
    """Return the distinct individuals, and the index that gives everyone's results from theirs.

    Estimates are not shared, so that their errors stay independent.
    """
    if not exact:
        return data, slice(None)
    first, which = data.distinct()
    return data.take(first), which


def over_tiles(
    function: Callable, key: PRNGKeyArray, model: BaseModel, data: Data, exact: bool
) -> PyTree:
    """Apply `function(key, data)`, whose results have individuals last, in bounded memory."""
    size = tile_size(model, data, NUM_PARTICLES)
    return tiles.map_over(function, key, data, exact_tile_size(model, data) if exact else size)


def _exact(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, layout: Layout, _: None
) -> tuple[Array, Array]:
    logs, membership = collapsed.of_individuals(model, params, layout)
    return logs, nx.categorical(nx.uniforms(key, logs.shape, logs.dtype), membership).astype(
        np.int16
    )


def exactly(model: BaseModel, data: Data) -> tuple[Callable[[AnyParams, int], Exact], float]:
    """Return a function of draws [draw, ...] and a seed, and the seconds that it takes for each."""
    layout = lay_out(model, data)
    batch = int(np.clip(1 / costs.forward_seconds(model, data), 1, 250))
    per_draw = PerDraw(_exact, None, batch)

    def evaluate(draws: AnyParams, seed: int) -> Exact:
        def with_check(own: Data) -> Exact:
            checked = dataclasses.replace(layout, tiles=dataclasses.replace(layout.tiles, data=own))
            return Exact(*per_draw.stacked(model, draws, checked, seed))

        return without_underflow(with_check, layout.tiles.data)

    return evaluate, layout.gradient_seconds(model) / 3


def _estimated(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, _: None
) -> Array:
    def of_tile(key: PRNGKeyArray, data: Data) -> Array:
        stack = ending_process.widened(clusters.stack_of_clusters(model, params, data))
        return clusters.mixed(
            params, data, lookahead.log_likelihood(key, stack, _LOOKING_PARTICLES)
        )

    return over_tiles(of_tile, key, model, data, exact=False)


def _integrated(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, _: None
) -> Array:
    return integrated.log_likelihood(model, params, data)


def seconds_to_integrate(model: BaseModel, data: Data) -> float:
    """Estimate the quadrature over the `unknown_effects` at one draw."""
    nodes = len(integrated.rule(len(data.unknown_effects))[1]) if data.unknown_effects else 0
    return nodes * costs.forward_seconds(model, data)


def _evaluator(
    model: BaseModel, data: Data
) -> tuple[Callable[[AnyParams, int], np.ndarray], float]:
    """Return a function from draws and a seed to their log-likelihoods, and the seconds for one draw."""
    if (data := integrated.as_new(model, data)).unknown_effects:
        at = PerDraw(_integrated, None, batch=20).stacked
        seconds = seconds_to_integrate(model, data)
        return lambda draws, seed: at(model, draws, data, seed), seconds
    if is_exact(model, data):
        evaluate, seconds = exactly(model, data)
        return lambda draws, seed: evaluate(draws, seed).log_likelihoods, seconds
    per_draw = PerDraw(_estimated, None, batch=1)
    seconds = costs.particle_sweep_seconds(model, data, _LOOKING_PARTICLES)
    return lambda draws, seed: per_draw.stacked(model, draws, data, seed), seconds


def at_few(model: BaseModel, draws: AnyParams, data: Data, seed: int) -> np.ndarray:
    """Return the log-likelihoods [draw, individual] at each of a few draws [draw, ...]."""
    return _evaluator(model, data)[0](draws, seed)


def in_groups(
    model: BaseModel, draws: AnyParams, data: Data, seed: int, weights: np.ndarray
) -> np.ndarray:
    """Return weighted sums [draw, group] of the log-likelihoods in random groups, however large they are."""
    groups = np.random.default_rng(seed).permutation(len(data.lengths)) % _GROUPS
    evaluate, numbers = _evaluator(model, data)[0], np.arange(len(draws.weights))
    parts = np.array_split(numbers, -(-len(numbers) * len(groups) // MOST_VALUES))
    return np.array(
        [
            np.bincount(groups, weights * x)
            for part in parts
            for x in evaluate(taken(draws, part), seed + part[0])
        ]
    )


def in_parts(model: BaseModel, params: AnyParams, data: Data, seed: int) -> Iterator[Pointwise]:
    """Yield `log_likelihoods` for one part of the individuals after another, however many they are."""
    individuals = len(data.lengths)
    for part in np.array_split(np.arange(individuals), -(-individuals // MOST_INDIVIDUALS)):
        found = log_likelihoods(model, params, data.take(part), seed + part[0])
        assert found is not None
        yield found


def log_likelihoods(model: BaseModel, params: AnyParams, data: Data, seed: int) -> Pointwise | None:
    """Evaluate draws [chain, draw, ...], thinned to `MOST_VALUES` and to a budget of time.

    A run is longer than 4,000 draws only if it mixes slowly, so no more are kept.
    Returns None if that leaves room for fewer than 100 draws.
    """
    (chains, total), individuals = params.weights.shape[:2], len(data.lengths)
    if individuals * min(_FEWEST_DRAWS, chains * total) > MOST_VALUES:
        return None
    exact, (evaluate, seconds) = is_exact(model, data), _evaluator(model, data)
    budget = _SECONDS_IF_EXACT if exact else _SECONDS_IF_ESTIMATED
    budget = _SECONDS_IN_CONTINUOUS_TIME if model.continuous_time else budget
    count = min(max(budget / seconds, _FEWEST_DRAWS), MOST_VALUES / individuals, _MOST_DRAWS)
    draws = spaced(total, count / chains)
    chosen = pooled(jax.tree.map(lambda x: x[:, draws], params))
    values, variance = evaluate(chosen, seed), None
    if not exact:
        again = evaluate(jax.tree.map(lambda x: x[:_REPEATED_DRAWS], chosen), seed + 1)
        variance = ((again - values[: len(again)]) ** 2).mean(0) / 2
    return Pointwise(values.reshape(chains, len(draws), individuals), draws, variance)
