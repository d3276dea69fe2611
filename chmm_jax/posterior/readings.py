"""What the channels are expected to show, given the chances of the states.

A categorical channel has shares. A measured one has moments and quantiles, and a new value of it may be
refused. These functions also serve a model without measured channels, whose axis V is empty.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError, first_index
from chmm_jax.likelihood import integrated
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import EXACT, Family
from chmm_jax.model.families.continuous import StudentT
from chmm_jax.model.families.counts import NegativeBinomial, Poisson
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import tiles
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import endings, individuals, pointwise
from chmm_jax.posterior.draws import PerDraw, batches, pooled, spaced, taken
from chmm_jax.runtime import compiling

_REPEATS = 256
"""A family may estimate its moments from draws. For few individuals that is repeated, up to so often."""

_COMPONENTS_AT_ONCE, _READINGS_AT_ONCE, _READINGS_IN_ALL = 2**21, 2**19, 10**7
_FEWEST_IN_A_TAIL, _MOST_IN_A_TAIL = 50, 1000
_LARGEST_MEAN = 1e18  # of a count that fits in 64 bits

_CHECKED_DRAWS = 20
_LEAST_LOG_DENSITY = -50.0
"""That of a normal value about ten SDs from its mean, in units of the channel's spread."""


def shares(
    model: BaseModel, params: AnyParams, data: Data, states: Float[Array, "M T C K N"]
) -> Float[Array, "M T D L N"]:
    """Return the chance of each result of the categorical channels, weighted by `states`."""
    chances = jnp.moveaxis(model.emissions.chances(params, data), 4, 0)
    return nx.total(states[:, :, np.array(model.channel_process), :, None] * chances, 3)


class _Mixture(NamedTuple):
    """The distribution of a reading: the weights of its components, and their family's parameters."""

    weights: Array
    parameters: dict[str, Array]


def _mixtures(
    model: BaseModel, params: AnyParams, data: Data, states: Float[Array, "M T C K N"]
) -> Iterator[tuple[int, Family, _Mixture]]:
    """Yield each measured channel, its family, and its mixture with the axes [T, K, M, N]."""
    measured = model.emissions.measured
    if data.readings is None:
        return
    for place, channel in enumerate(measured.channels):
        weights = states[:, :, model.channel_process[channel], : measured.num_states[place]]
        weights = jnp.moveaxis(weights, 0, 2)
        own = measured.in_every_state(params, data.readings, place)
        parameters = {name: jnp.broadcast_to(x, weights.shape) for name, x in own.items()}
        yield channel, measured.families[place], _Mixture(weights, parameters)


def origins(model: BaseModel) -> Float[np.ndarray, " D"]:
    """Return the value near each channel's readings from which its `moments` are counted."""
    return np.array([x.placeholder + x.zero if x else 0 for x in model.channel_families])


def moments(
    key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    data: Data,
    states: Float[Array, "M T C K N"],
) -> Float[Array, "2 M T D N"]:
    """Return the mean and the mean square of a reading, weighted by `states`; zero if it is categorical."""
    found = [jnp.zeros((2, *states[:, :, 0, 0].shape), states.dtype)] * len(model.channel_process)
    keys = jax.random.split(key, max(_REPEATS // states.shape[-1], 1))
    for channel, family, (weights, parameters) in _mixtures(model, params, data, states):
        means, variances = jax.vmap(lambda key, f=family, p=parameters: f.moments(key, **p))(keys)
        mean = means.mean(0) - family.placeholder
        both = jnp.stack([mean, variances.mean(0) + mean**2])
        weighted = jnp.where(weights[None] > 0, weights[None] * both, 0)
        found[channel] = weighted.sum(2).swapaxes(1, 2)
    return jnp.stack(found, axis=3)


def precision(model: BaseModel) -> contextlib.AbstractContextManager:
    """Use float64 for measured channels. In float32, a mean square less a squared mean can lose an SD."""
    return jax.enable_x64(bool(model.measured_channels or jax.enable_x64.value))


def _mixtures_at(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, given: tuple[Data, Array], exact: bool
) -> list[_Mixture]:
    """Return each measured channel's mixture [new, K, M, N] at some steps [new, N] of the data."""
    data, steps = integrated.with_drawn_effects(key, model, params, given[0]), given[1]
    states = endings.outlook_throughout(key, model, params, data, exact)[1].states
    found = [mixture for *_, mixture in _mixtures(model, params, data, states)]
    return jax.tree.map(lambda x: jnp.take_along_axis(x, steps[:, None, None], 0), found)


_NUMPY_DRAWS: dict[type[Family], Callable[..., np.ndarray]] = {
    StudentT: lambda family, rng, own: (
        own["location"] + family.quantities(**own)["scale"] * rng.standard_t(own["shape"])
    ),
    Poisson: lambda family, rng, own: rng.poisson(own["location"].clip(max=_LARGEST_MEAN)),
    NegativeBinomial: lambda family, rng, own: rng.poisson(
        (own["location"] * (rng.gamma(own["shape"]) / own["shape"])).clip(max=_LARGEST_MEAN)
    ),
}
"""These need rejection sampling, for which their `draw` takes 8 to 23 times as long as NumPy on a CPU."""


@functools.partial(compiling.Program, num_static=1)
def _draw(family: Family, key: Array, parameters: dict[str, Array]) -> Array:
    return family.draw(key, **parameters)


def _simulated(
    family: Family, mixture: _Mixture, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "row count"]:
    """Simulate readings of each row, giving every component its share of them by systematic resampling."""
    reached = np.asarray(mixture.weights).cumsum(1)
    reached = np.floor(reached / reached[:, -1:] * count + rng.random((len(reached), 1)))
    shares = np.diff(reached.astype(int).clip(max=count), prepend=0).ravel()
    parameters = {name: x.repeat(shares) for name, x in mixture.parameters.items()}
    if type(family) in _NUMPY_DRAWS:  # A subclass may have another distribution.
        values = _NUMPY_DRAWS[type(family)](family, rng, parameters)
    else:
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        values = np.asarray(_draw(family, key, parameters))
    return values.astype(float).reshape(-1, count) + family.zero


def _num_readings(num_intervals: int, probability: float) -> int:
    """Return how many readings to simulate for each interval: fewer if the intervals are many."""
    tail = (1 - probability) / 2
    count = min(_READINGS_IN_ALL / num_intervals, _MOST_IN_A_TAIL / tail)
    return min(round(max(count, _FEWEST_IN_A_TAIL / tail)), _READINGS_IN_ALL)


def intervals(
    model: BaseModel,
    params: AnyParams,
    data: Data,
    steps: Int[np.ndarray, "N new"],
    probability: float,
    num_draws: int | None,
    seed: int,
) -> tuple[Float[np.ndarray, "N new V 3"], dict[str, float]]:
    """Return the lower end, the median and the upper end of new readings at some steps, and attributes.

    The posterior predictive distribution has a component for each draw [chain, draw, ...], cluster and state.
    A family need not have a distribution function, so the quantiles are those of simulated readings. A step
    of −1 gets NaN, and so does one that nobody would reach.
    """
    families = list(filter(None, model.channel_families))
    found = np.full((*steps.shape, len(families), 3), np.nan)
    if not found.size:
        return found, {}
    exact, rng = pointwise.is_exact(model, data), np.random.default_rng(seed)
    draws = individuals.draws_to_average(model, params, data, exact, num_draws)
    count = _num_readings(steps.size * len(families), probability)
    components = len(draws.weights) * model.num_clusters * max(model.num_states)
    tile = (
        exact_tile_size(model, data) if exact else tile_size(model, data, pointwise.NUM_PARTICLES)
    )
    size = max(
        min(_COMPONENTS_AT_ONCE // (found[0, ..., 0].size * components), tile, len(steps)), 1
    )
    rows_at_once = max(min(_READINGS_AT_ONCE // count, size * steps.shape[1]), 1)
    per_draw = PerDraw(_mixtures_at, exact, min(len(draws.weights), 100), has_small_steps=exact)
    points = 0.5 + probability * np.array([-0.5, 0, 0.5])
    for some in batches(np.flatnonzero((steps >= 0).any(1)), size):
        mixtures = per_draw.stacked(model, draws, (data.take(some), steps[some].T.clip(0)), seed)
        # The draws go last. Else the weights would repeat, and evenly spaced picks could all hit one state.
        mixtures = jax.tree.map(
            lambda x: x.transpose(4, 1, 2, 3, 0).reshape(size * steps.shape[1], -1), mixtures
        )
        for place, (family, mixture) in enumerate(zip(families, mixtures, strict=True)):
            is_known = (steps[some].ravel() >= 0) & (mixture.weights.sum(1) > 0)
            for rows in batches(np.flatnonzero(is_known), rows_at_once):
                own = jax.tree.map(operator.itemgetter(rows), mixture)
                readings = _simulated(family, own, count, rng)
                individual, step = np.divmod(rows, steps.shape[1])
                ends = np.quantile(readings, points, axis=1, method="inverted_cdf")
                found[some[individual], step, place] = ends.T
    return found, {"probability": probability, "readings_per_interval": count}


@jax.jit
def _is_far(model: BaseModel, draws: AnyParams, data: Data) -> Bool[Array, "T V N"]:
    """Mark the readings that are all but impossible in every state and cluster, at every draw."""
    measured = model.emissions.measured

    def of_tile(_: None, tile: Data) -> Array:
        def at_draw(params: AnyParams) -> Array:
            readings = integrated.with_drawn_effects(
                jax.random.key(0), model, params, tile
            ).readings
            assert readings is not None
            best = [
                measured.log_evidence(params, readings, place).max((1, 2))
                + family.log_unit * (readings.kinds[:, place] == EXACT)
                for place, family in enumerate(measured.families)
            ]
            return jnp.stack(best, axis=1) < _LEAST_LOG_DENSITY

        return lax.map(at_draw, draws).all(0)

    return tiles.map_over(of_tile, None, data, tile_size(model, data))


def refuse_far(
    model: BaseModel, params: AnyParams, panel: Panel, fitted: Panel | None = None
) -> None:
    """Refuse values that no state could have shown at draws [chain, draw, ...], as in another unit.

    Values within the range of those `fitted` pass.
    """
    if not model.measured_channels:
        return
    assert panel.values is not None
    draws, data = pooled(params), integrated.as_new(model, panel.data(model))
    draws = taken(draws, spaced(len(draws.weights), _CHECKED_DRAWS))
    marks = data.at_given_steps(np.moveaxis(np.asarray(_is_far(model, draws, data)), 2, 0), False)
    for place, channel in enumerate(model.measured_channels):
        is_far, values, known = marks[..., place] > 0, panel.values[..., channel], ""
        if fitted is not None:
            earlier = fitted.readings_of(channel)[0]
            is_far &= (values < earlier.min()) | (values > earlier.max())
            known = f" The fitted values ran from {earlier.min():g} to {earlier.max():g}."
        if is_far.any():
            who, step = cell = first_index(is_far)
            others = f" So do {is_far.sum() - 1:,} more." if is_far.sum() > 1 else ""
            raise InputError(
                f"The value {values[cell]:g} of {panel.channels[channel]!r} (individual {panel.ids[who]}, "
                f"time {panel.step_times[who, step]:g}) lies too far from every state to have come from "
                f"one, and may be in another unit.{others}{known} Convert it, correct it or make it "
                "missing. If it is right, the model needs a family with heavier tails, such as student-t."
            )
