"""Evaluates the collapsed likelihood: of one tile, of each individual, and of a whole data set."""

import dataclasses
import functools
from typing import NamedTuple

import jax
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
from chmm_jax.numerics import devices, fences, loops, tiles, underflow
from chmm_jax.numerics.arithmetic import ABOVE_ZERO, LOGS, SCALED, Arithmetic


class Individuals(NamedTuple):
    """Each individual's log-likelihood, and its probabilities of the clusters given its data."""

    log_likelihood: Float[Array, " N"]
    membership: Float[Array, "M N"]


def _attempt(
    model: BaseModel, params: AnyParams, tile: Tile, arithmetic: Arithmetic
) -> underflow.Attempt:
    """Equation 12 of the paper: the likelihoods are mixed over the clusters. The result is `Individuals`."""
    tile = dataclasses.replace(tile, data=clusters.given_random_effects(model, params, tile.data))
    logs, log_scale, least_mixing = tile.by_cluster(arithmetic, model, params)
    logs = jnp.where(logs < LOG_ZERO / 2, -jnp.inf, logs)
    counts = fences.materialise(jnp.asarray(tile.counts))
    logs, log_scale = (jnp.where(counts[None] > 0, x, 0) for x in (logs, log_scale))
    log_weights, unscaled = clusters.log_weights(params, tile.data), logs - nx.peak(log_scale)[None]
    membership = lax.stop_gradient(nx.softmax(log_weights + logs))
    found = Individuals(clusters.mixed(params, tile.data, logs), membership)
    return underflow.Attempt(found, log_weights, unscaled[None], least_mixing)


def of_tile(model: BaseModel, params: AnyParams, tile: Tile) -> Individuals:
    """Evaluate a tile, and again in logarithms if that may have underflowed."""
    attempt, sizes = (
        functools.partial(_attempt, model, params, tile),
        (tile.num_steps, model.num_joint_states),
    )
    return underflow.guarded(tile.data.may_underflow, attempt, lambda: attempt(LOGS).result, *sizes)


def of_series(model: BaseModel, params: AnyParams, data: Data) -> Float[Array, " N"]:
    """Return each individual's log-likelihood, from data that have not been laid out."""

    def of_some(_: None, some: Data) -> Array:
        return of_tile(model, params, Series(some, jnp.ones(len(some.lengths), int))).log_likelihood

    return tiles.map_over(of_some, None, data, exact_tile_size(model, data))


def of_individuals(model: BaseModel, params: AnyParams, layout: Layout) -> Individuals:
    """Evaluate each individual that counts, from an exact layout."""

    def put(number: Array, so_far: Individuals) -> Individuals:
        new = of_tile(model, params, layout.tile(number))
        return jax.tree.map(lambda x, y: x.at[..., number, :].set(y), so_far, new)

    zeros = jnp.zeros((model.num_clusters, *layout.tiles.counts.shape), params.weights.dtype)
    found = lax.fori_loop(0, layout.num_tiles, put, Individuals(zeros[0], zeros))
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1)[..., layout.places], found)


def _counted(layout: Layout, number: Array, each: Float[Array, " N"]) -> Float[Array, ""]:
    counts = loops.take(jnp.asarray(layout.tiles.counts), number)
    counts = counts.astype(each.dtype)
    if (weights := layout.tiles.data.case_weights) is not None:
        counts *= loops.take(jnp.asarray(weights), number).astype(each.dtype)
    return jnp.sum(counts * jnp.where(counts > 0, each, 0))


def total(model: BaseModel, params: AnyParams, layout: Layout) -> Float[Array, ""]:
    """Return the sum of all individuals' log-likelihoods, times any case weights.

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
            return _counted(layout, number, found.result.log_likelihood), is_right

        def in_logs(number: Array) -> Array:
            return _counted(
                layout,
                number,
                _attempt(model, params, layout.tile(number), LOGS).result.log_likelihood,
            )

        return (
            loops.total(scaled, layout.num_tiles, in_logs if is_guarded else None)
            + layout.log_units.sum()
        )

    return devices.total(on_device, params, layout.axis_name)


def lost_to_underflow(model: BaseModel, params: AnyParams, layout: Layout) -> Float[Array, ""]:
    """Return what the `total` of an approximate layout lacks, since that is not checked for underflow."""

    def of_underflow(number: Array) -> tuple[Array, bool]:
        tile = layout.tile(number)
        found = _attempt(model, params, tile, ABOVE_ZERO)
        each = found.result.log_likelihood
        lost = loops.either(
            underflow.is_right(found, None, tile.num_steps, model.num_joint_states),
            lambda: jnp.zeros_like(each),
            lambda: _attempt(model, params, tile, LOGS).result.log_likelihood - each,
        )
        return _counted(layout, number, lost), True

    return devices.total(lambda x: x, loops.total(of_underflow, layout.num_tiles), layout.axis_name)
