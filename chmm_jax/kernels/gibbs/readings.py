"""The step that draws the parameters of the measured channels, given labels and states.

It is Neal's (2003) slice sampler, which needs no tuning and no gradient, and so suits any family. One move
takes one kind of parameter, or one covariate's effects, in all clusters, channels and states at once: those
are independent, since each has readings of its own. The moves go forward or backward by a coin, which makes
the whole step reversible, as holding the states in order requires.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from chmm_jax.model import tracing
from chmm_jax.model.counts import Individuals
from chmm_jax.model.measured import ByChannel
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences

_WIDTH, _SHARE_OF_WIDE_STEPS, _MOST_SHRINKINGS = 8.0, 0.2, 60
_IMPOSSIBLE = -1e25


@tracing.cached
def _plan(model: BaseModel) -> tuple[np.ndarray, np.ndarray]:
    """Return each coordinate's move [d], and the cells [d, V × K × M] whose readings depend on it."""
    measured = model.emissions.measured
    moves, cells = [], []
    channel, state, cluster = np.meshgrid(
        measured.channels, range(measured.width), range(model.num_clusters), indexing="ij"
    )
    for block in (model.blocks[x.name] for x in measured.blocks):
        for index in np.argwhere(block.estimated):
            own = dict(zip(block.axes, index, strict=True))
            moves.append(f"{block.name} {own.get('emission_term')}")
            in_cluster = block.shared | (cluster == own["cluster"])
            cells.append(
                in_cluster & (channel == own["channel"]) & (state == own.get("state", state))
            )
    is_affected = np.reshape(cells, (len(cells), -1)).astype(np.float32)
    return np.unique(moves, return_inverse=True)[1], is_affected


def _by_cell(
    model: BaseModel, some: Individuals, terms_of: Callable[[int, Array], Array]
) -> Float[Array, "V K M"]:
    """Add up `terms_of(place, states)` [T, N] for each measured channel, state and cluster."""
    measured = model.emissions.measured
    paths, sums = model.dynamics.process_paths(some.paths), []
    for place, channel in enumerate(measured.channels):
        states = paths[:, model.channel_process[channel]]
        terms = fences.materialise(terms_of(place, states))
        sums.append(
            jnp.where(states[None] == nx.positions(measured.width, 2), terms[None], 0).sum(1)
        )
    return nx.matmul(
        jnp.stack(sums), jax.nn.one_hot(some.labels, model.num_clusters, dtype=sums[0].dtype)[None]
    )


def _counts(model: BaseModel, _: None, some: Individuals) -> Float[Array, "V K M"]:
    readings = some.data.readings
    assert readings is not None
    return _by_cell(model, some, lambda place, _: jnp.asarray(readings.kinds[:, place] >= 0, float))


def _changes(
    model: BaseModel, both: tuple[AnyParams, AnyParams], some: Individuals
) -> Float[Array, "V K M"]:
    """Sum each reading's own change of log-density, which stays right in float32 for any number of them."""
    measured, readings = model.emissions.measured, some.data.readings
    assert readings is not None

    def terms_of(place: int, states: Array) -> Array:
        before, after = (
            measured.log_densities(
                readings,
                place,
                measured.in_given_states(params, readings, place, some.labels, states),
            )
            for params in both
        )
        return jnp.where(
            jnp.isfinite(after), jnp.minimum(after - before, -_IMPOSSIBLE), _IMPOSSIBLE
        )

    return _by_cell(model, some, terms_of)


class _Shrinking(NamedTuple):
    num_attempts: Array | int
    found: Array
    is_open: Array
    low: Array
    high: Array


def _shrink(
    rng_key: PRNGKeyArray,
    change_at: Callable[[Array], Array],
    start: Array,
    widths: Array,
    is_moved: Array,
) -> Array:
    """Draw each coordinate in `is_moved` from its slice, by shrinking an interval around `start`."""
    level_key, place_key, trial_key = jax.random.split(rng_key, 3)
    levels = -jax.random.exponential(level_key, start.shape, start.dtype)
    low = start - widths * jax.random.uniform(place_key, start.shape, start.dtype)

    def attempt(state: _Shrinking) -> _Shrinking:
        number, found, is_open, low, high = state
        uniform = jax.random.uniform(
            jax.random.fold_in(trial_key, number), start.shape, start.dtype
        )
        trial = jnp.where(is_open, low + (high - low) * uniform, start)
        is_inside = is_open & (change_at(trial) >= levels)
        low, high = jnp.where(trial < start, trial, low), jnp.where(trial < start, high, trial)
        found = jnp.where(is_inside, trial, found)
        return _Shrinking(number + 1, found, is_open & ~is_inside, low, high)

    def goes_on(state: _Shrinking) -> Array:
        return state.is_open.any() & (state.num_attempts < _MOST_SHRINKINGS)

    return lax.while_loop(goes_on, attempt, _Shrinking(0, start, is_moved, low, low + widths)).found


def update(
    rng_key: PRNGKeyArray, params: AnyParams, model: BaseModel, everyone: Individuals
) -> AnyParams:
    """Return `params` with the measured channels' parameters moved."""
    if not model.measured_channels:
        return params
    moves, cells = _plan(model)
    blocks = [block for block in model.blocks.values() if isinstance(block, ByChannel)]
    size = tile_size(model, everyone.data)
    ends = np.cumsum([block.size for block in blocks])[:-1]

    def at(coordinates: Array) -> tuple[AnyParams, Array]:
        pairs = list(zip(blocks, jnp.split(coordinates, ends), strict=True))
        moved = params._replace(**{block.name: block.constrain(x)[0] for block, x in pairs})
        return fences.materialise(
            (moved, jnp.concatenate([block.log_densities(x) for block, x in pairs]))
        )

    def summed(function: Callable, argument: PyTree) -> Array:
        totals = everyone.total(functools.partial(function, model), argument, size)
        return nx.matmul(jnp.asarray(cells, totals.dtype), totals.ravel())

    counts = summed(_counts, None)

    def move(start: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        key, number = row
        coin_key, slice_key = jax.random.split(key)
        before, log_prior = at(start)

        def change_at(trial: Array) -> Array:
            after, new_log_prior = at(trial)
            return summed(_changes, (before, after)) + new_log_prior - log_prior

        # An interval as wide as the prior takes longer to shrink, but recovers from a distant start.
        is_wide = jax.random.bernoulli(coin_key, _SHARE_OF_WIDE_STEPS)
        widths = _WIDTH / jnp.where(is_wide, 1, jnp.sqrt(1 + counts))
        return _shrink(slice_key, change_at, start, widths, moves == number), None

    order_key, *keys = jax.random.split(rng_key, moves.max() + 2)
    order = jnp.arange(len(keys))
    order = jnp.where(jax.random.bernoulli(order_key), order, order[::-1])
    start = jnp.concatenate([block.unconstrain(getattr(params, block.name)) for block in blocks])
    return at(lax.scan(move, start, (jnp.stack(keys), order))[0])[0]
