"""Sufficient statistics of labels and states. They are integers, so they are exact at any N."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels.state import MixtureState
from chmm_jax.latent import fusion, joint
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import to_paths
from chmm_jax.model.clusters import process_paths
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel


def _tally(shape: tuple[int, ...], indices: tuple, counted: Array) -> Array:
    """Count the combinations of `indices` where `counted`; all of them broadcast."""
    flat = jnp.zeros((), jnp.int32)
    for size, index in zip(shape, indices, strict=True):
        flat = nx.broadcast_sum([flat * size, index])
    size = math.prod(shape)
    flat = jnp.where(counted[(None,) * (flat.ndim - counted.ndim)], flat, size)
    flat = fusion.materialise(flat.ravel().astype(jnp.uint32))
    counts = jnp.zeros(size + 1, jnp.int32).at[flat].add(1, mode="promise_in_bounds")
    return counts[:size].reshape(shape)


def moves_made(data: Data) -> Array:
    """Return [T − 1, N]: whether each move lies within its series."""
    return jnp.asarray(data.lengths)[None] > nx.positions(len(data.symbols) - 1, 1) + 1


def labels(model: BaseModel, state: MixtureState, data: Data) -> Array:
    """Return [M]: the size of each cluster."""
    return _tally((model.num_clusters,), (state.labels,), jnp.ones_like(state.labels, bool))


def initial(model: BaseModel, state: MixtureState, data: Data) -> Array:
    """Count the first states, in the shape of `initial`."""
    first = to_paths(state.states)[0]
    shape = (model.num_clusters, len(first), max(model.latent_states))
    counts = _tally(shape, (state.labels, nx.positions(len(first), 1), first), data.lengths > 0)
    return counts.reshape(model.blocks["initial"].shape)


def emission(model: BaseModel, state: MixtureState, data: Data) -> Array:
    """Count the pairs of state and symbol, in the shape of `emission`."""
    shape = model.blocks["emission"].shape
    read = process_paths(model, to_paths(state.states))[:, np.array(model.channel_process)]
    indices = (state.labels, nx.positions(shape[1], 1), read, data.symbols)
    return _tally(shape, indices, data.symbols >= 0)


def transition(model: BaseModel, state: MixtureState, data: Data) -> Array:
    """Return [M, C, K, S]: how often each process moved to each state from each joint state."""
    paths, sizes = to_paths(state.states), model.latent_states
    previous = joint.encode(jnp.moveaxis(paths[:-1], 1, 0), sizes)
    shape = (model.num_clusters, len(sizes), max(sizes), math.prod(sizes))
    indices = (state.labels, nx.positions(len(sizes), 1), paths[1:], previous[:, None])
    return _tally(shape, indices, moves_made(data)[:, None])
