"""Evaluates the collapsed likelihood: of one tile, of each individual, and of a whole data set."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.latent.joint import LOG_ZERO
from chmm_jax.likelihood.forward import Tile
from chmm_jax.likelihood.layout import Layout
from chmm_jax.likelihood.series import Series
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, loops, precision, tiles, underflow
from chmm_jax.numerics.arithmetic import ABOVE_ZERO, LOGS, SCALED, Arithmetic


def _attempt(
    model: BaseModel, params: AnyParams, tile: Tile, arithmetic: Arithmetic
) -> underflow.Attempt:
    """Equation 12 of the paper: the result is each individual's log-likelihood, mixed over the clusters."""
    logs, log_scale, least_mixing = tile.by_cluster(arithmetic, model, params)
    logs = jnp.where(logs < LOG_ZERO / 2, -jnp.inf, logs)
    logs, log_scale = (jnp.where(tile.counts[None] > 0, x, 0) for x in (logs, log_scale))
    each, unscaled = clusters.mixed(params, tile.data, logs), logs - nx.peak(log_scale)[None]
    return underflow.Attempt(
        each, clusters.log_weights(params, tile.data), unscaled[None], least_mixing
    )


def of_tile(model: BaseModel, params: AnyParams, tile: Tile) -> Float[Array, " N"]:
    """Return each individual's log-likelihood, computed again in logarithms if it may have underflowed."""
    attempt, sizes = (
        functools.partial(_attempt, model, params, tile),
        (tile.num_steps, model.num_joint_states),
    )
    return underflow.guarded(tile.data.may_underflow, attempt, lambda: attempt(LOGS).result, *sizes)


def of_series(model: BaseModel, params: AnyParams, data: Data) -> Float[Array, " N"]:
    """Return each individual's log-likelihood, from data that have not been laid out."""

    def of_some(_: None, some: Data) -> Array:
        return of_tile(model, params, Series(some, jnp.ones(len(some.lengths), int)))

    return tiles.map_over(of_some, None, data, exact_tile_size(model, data))


def of_individuals(model: BaseModel, params: AnyParams, layout: Layout) -> Float[Array, " N"]:
    """Return the log-likelihood of each individual that counts, from an exact layout."""

    def put(number: Array, values: Array) -> Array:
        return values.at[number].set(of_tile(model, params, layout.tile(number)))

    values = lax.fori_loop(
        0, layout.num_tiles, put, jnp.zeros(layout.tiles.counts.shape, params.weights.dtype)
    )
    return values.ravel()[layout.places]


def _counted(layout: Layout, number: Array, each: Float[Array, " N"]) -> Float[Array, ""]:
    counts = loops.take(jnp.asarray(layout.tiles.counts), number)
    return jnp.sum(counts.astype(each.dtype) * jnp.where(counts > 0, each, 0))


def total(model: BaseModel, params: AnyParams, layout: Layout) -> Float[Array, ""]:
    """Return the sum of all individuals' log-likelihoods.

    Measurements count in units of their own spread, so the sum does not grow with the user's units.
    """
    is_guarded = layout.tiles.data.may_underflow and not layout.is_approximate

    def on_device(params: AnyParams) -> Array:
        def scaled(number: Array) -> tuple[Array, Array | bool]:
            tile = layout.tile(number)
            attempt = functools.partial(_attempt, model, params, tile)
            found = attempt(ABOVE_ZERO if layout.is_approximate else SCALED)
            is_right = not is_guarded or underflow.is_right(
                found, attempt, tile.num_steps, model.num_joint_states
            )
            return _counted(layout, number, found.result), is_right

        def in_logs(number: Array) -> Array:
            return _counted(
                layout, number, _attempt(model, params, layout.tile(number), LOGS).result
            )

        return (
            loops.total(scaled, layout.num_tiles, in_logs if is_guarded else None)
            + layout.log_units.sum()
        )

    return devices.total(on_device, params, layout.axis_name)


def _exact_less_approximate(
    model: BaseModel, params: AnyParams, layout: Layout
) -> Float[Array, ""]:
    if layout.exact:
        return total(model, params, layout.exact) - total(model, params, layout)

    def of_underflow(number: Array) -> tuple[Array, bool]:
        tile = layout.tile(number)
        found = _attempt(model, params, tile, ABOVE_ZERO)
        lost = loops.either(
            underflow.is_right(found, None, tile.num_steps, model.num_joint_states),
            lambda: jnp.zeros_like(found.result),
            lambda: _attempt(model, params, tile, LOGS).result - found.result,
        )
        return _counted(layout, number, lost), True

    return devices.total(lambda x: x, loops.total(of_underflow, layout.num_tiles), layout.axis_name)


def correction(model: BaseModel, params: AnyParams, layout: Layout) -> Float[Array, ""]:
    """Return what a Metropolis test must add to the `total` of a surrogate, or zero if it is exact."""
    if not layout.is_approximate:
        return jnp.zeros((), params.weights.dtype)
    if layout.is_large and params.weights.dtype == jnp.float32:
        return precision.in_float64(_exact_less_approximate, model, params, layout)
    return _exact_less_approximate(model, params, layout)
