"""Sufficient statistics of labels and states. They are integers, so they are exact at any N."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels.sums import Individuals
from chmm_jax.latent import fusion, joint
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import to_paths
from chmm_jax.model.clusters import process_paths
from chmm_jax.model.data import tile_size
from chmm_jax.model.structure import BaseModel


def _tally(shape: tuple[int, ...], indices: tuple, counted: Array) -> Array:
    """Count the combinations of `indices` where `counted`; all of them broadcast."""
    flat = jnp.zeros((), jnp.int32)
    for size, index in zip(shape, indices, strict=True):
        flat = nx.broadcast_sum([flat * size, index.astype(jnp.int32)])
    size = math.prod(shape)
    flat = jnp.where(counted[(None,) * (flat.ndim - counted.ndim)], flat, size)
    # Flattened before the fence, the loop would divide to find its indices, at many times the cost.
    flat = fusion.materialise(flat.astype(jnp.uint32)).ravel()
    counts = jnp.zeros(size + 1, jnp.int32).at[flat].add(1, mode="promise_in_bounds")
    return counts[:size].reshape(shape)


def _of_everyone(count: Callable[[BaseModel, Individuals], Array]) -> Callable[..., Array]:
    @functools.wraps(count)
    def total(model: BaseModel, everyone: Individuals) -> Array:
        size = tile_size(model, everyone.data)
        return everyone.total(lambda _, tile: count(model, tile), None, size)

    return total


@_of_everyone
def labels(model: BaseModel, some: Individuals) -> Array:
    """Return [M]: the size of each cluster."""
    return _tally((model.num_clusters,), (some.labels,), some.data.lengths >= 0)


@_of_everyone
def movers(model: BaseModel, some: Individuals) -> Array:
    """Return [M]: how many individuals of each cluster make at least one move."""
    return _tally((model.num_clusters,), (some.labels,), some.data.lengths > 1)


@_of_everyone
def initial(model: BaseModel, some: Individuals) -> Array:
    """Count the first states, in the shape of `initial`."""
    first = to_paths(some.states.array[:, :1])[0]
    shape = (model.num_clusters, len(first), max(model.latent_states))
    counts = _tally(shape, (some.labels, nx.positions(len(first), 1), first), some.data.lengths > 0)
    return counts.reshape(model.blocks["initial"].shape)


@_of_everyone
def emission(model: BaseModel, some: Individuals) -> Array:
    """Count the pairs of state and symbol, in the shape of `emission`."""
    shape, symbols = model.blocks["emission"].shape, some.data.symbols
    read = process_paths(model, some.paths)[:, np.array(model.channel_process)]
    return _tally(shape, (some.labels, nx.positions(shape[1], 1), read, symbols), symbols >= 0)


@_of_everyone
def transition(model: BaseModel, some: Individuals) -> Array:
    """Return [M, C, K, S]: how often each process moved to each state from each joint state."""
    paths, sizes = some.paths, model.latent_states
    previous = joint.encode(jnp.moveaxis(paths[:-1], 1, 0), sizes)
    shape = (model.num_clusters, len(sizes), max(sizes), math.prod(sizes))
    indices = (some.labels, nx.positions(len(sizes), 1), paths[1:], previous[:, None])
    return _tally(shape, indices, some.moves_made[:, None])
