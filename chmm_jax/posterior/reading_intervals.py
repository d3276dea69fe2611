"""Quantiles of an individual's new readings, from the posterior predictive distribution.

That is a mixture with a component for each posterior draw, cluster and state. A family need not have a
distribution function, so the quantiles are those of simulated readings.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from chmm_jax.model.data import Data
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.continuous import StudentT
from chmm_jax.model.families.counts import NegativeBinomial, Poisson
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size
from chmm_jax.posterior import at_one_draw, individuals, pointwise
from chmm_jax.posterior.at_one_draw import Mixture
from chmm_jax.posterior.draws import keys_for
from chmm_jax.runtime import compiling

_COMPONENTS_AT_ONCE, _READINGS_AT_ONCE, _READINGS_IN_ALL = 2**21, 2**19, 10**7
_FEWEST_IN_A_TAIL, _MOST_IN_A_TAIL = 50, 1000
_LARGEST_MEAN = 1e18  # of a count that fits in 64 bits


def _mixtures(
    exact: bool, model: BaseModel, keys: Array, draws: Any, data: Data, steps: Int[Array, "new N"]
) -> list[Mixture]:
    """Return each measured channel's mixture, with the axes [N × new, component]."""
    found = lax.map(
        lambda row: at_one_draw.mixtures(row[0], model, row[1], data, exact, steps), (keys, draws)
    )
    # The draws go last. Else the weights would repeat, and evenly spaced picks could all hit one state.
    return jax.tree.map(lambda x: x.transpose(4, 1, 2, 3, 0).reshape(steps.size, -1), found)


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _draw(family: Family, key: Array, parameters: dict[str, Array]) -> Array:
    return family.draw(key, **parameters)


def _readings(family: Family, own: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """NumPy draws for the families that need rejection sampling, at which JAX is many times slower.

    A subclass may have another distribution, so it draws for itself.
    """
    if type(family) is StudentT:
        return own["location"] + family.quantities(**own)["scale"] * rng.standard_t(own["shape"])
    if type(family) in (Poisson, NegativeBinomial):
        frailty = rng.gamma(own["shape"]) / own["shape"] if type(family) is NegativeBinomial else 1
        return rng.poisson(np.minimum(own["location"] * frailty, _LARGEST_MEAN))
    return np.asarray(_draw(family, rng.integers(2**32, size=2, dtype=np.uint32), own))


def _simulated(
    family: Family, mixture: Mixture, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "row count"]:
    """Simulate readings of each row, giving every component its share of them by systematic resampling."""
    reached = mixture.weights.cumsum(1)
    reached = np.floor(reached / reached[:, -1:] * count + rng.random((len(reached), 1)))
    shares = np.diff(reached.astype(int).clip(max=count), prepend=0).ravel()
    parameters = {name: x.repeat(shares) for name, x in mixture.parameters.items()}
    return _readings(family, parameters, rng).astype(float).reshape(-1, count) + family.zero


def _batches(indices: np.ndarray, size: int) -> np.ndarray:
    """Cut indices into rows of one size, so that all share one compiled function. The last repeats some."""
    return np.resize(indices, (-(-len(indices) // size), size))


def num_readings(num_intervals: int, probability: float) -> int:
    """Return how many readings to simulate for each interval: fewer if the intervals are many."""
    tail = (1 - probability) / 2
    count = np.clip(
        _READINGS_IN_ALL / num_intervals, _FEWEST_IN_A_TAIL / tail, _MOST_IN_A_TAIL / tail
    )
    return min(round(count), _READINGS_IN_ALL)


def quantiles(
    model: BaseModel,
    params: Any,
    data: Data,
    steps: Int[np.ndarray, "N new"],
    probability: float,
    count: int,
    num_draws: int | None,
    seed: int,
) -> Float[np.ndarray, "N new V 3"]:
    """Return the lower end, the median and the upper end of `count` readings at some steps of `data`.

    `params` are draws [chain, draw, ...]. A step of −1 gets NaN, and so does one that nobody would reach.
    """
    exact, rng = pointwise.is_exact(model, data), np.random.default_rng(seed)
    draws = individuals.draws_to_average(model, params, data, exact, num_draws)
    families, keys = list(filter(None, model.channel_families)), keys_for(seed, len(draws.weights))
    each = steps.shape[1] * len(families) * len(keys) * model.num_clusters * max(model.num_states)
    tile = (
        exact_tile_size(model, data) if exact else tile_size(model, data, pointwise.NUM_PARTICLES)
    )
    size = max(min(_COMPONENTS_AT_ONCE // each, tile, len(steps)), 1)
    rows_at_once = max(min(_READINGS_AT_ONCE // count, size * steps.shape[1]), 1)
    mixtures = functools.partial(
        compiling.jitted(_mixtures, exact, (0, 1)), exact, model, keys, draws
    )
    found = np.full((*steps.shape, len(families), 3), np.nan)
    points = 0.5 + probability * np.array([-0.5, 0, 0.5])
    for some in _batches(np.flatnonzero((steps >= 0).any(1)), size):
        by_channel = jax.device_get(mixtures(data.take(some), steps[some].T.clip(0)))
        for place, (family, mixture) in enumerate(zip(families, by_channel, strict=True)):
            is_known = (steps[some].ravel() >= 0) & (mixture.weights.sum(1) > 0)
            for rows in _batches(np.flatnonzero(is_known), rows_at_once):
                readings = _simulated(family, mixture.of_rows(rows), count, rng)
                individual, step = np.divmod(rows, steps.shape[1])
                ends = np.quantile(readings, points, axis=1, method="inverted_cdf")
                found[some[individual], step, place] = ends.T
    return found
