"""Simulation of labels, states and observations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from chmm_jax.errors import check_count
from chmm_jax.latent import devices, fusion, tiles, transitions
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import Stack, choose
from chmm_jax.model import clusters
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data, prepare, tile_size
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel


class Simulation(NamedTuple):
    """Simulated data: `observations` [N, T, D], `states` [N, T, C] and `labels` [N]."""

    observations: Int[Array, "N T D"]
    states: Int[Array, "N T C"]
    labels: Int[Array, " N"]


def simulate(
    rng_key: Array,
    model: BaseModel,
    params: AnyParams,
    num_individuals: int,
    num_steps: int,
    *,
    covariates: Mapping[str, Any] | None = None,
    labels: Any = None,
) -> Simulation:
    """Simulate `num_individuals` series of `num_steps`, with nothing missing.

    `covariates` maps names to arrays [N] or [N, T], and `labels` [N] fixes the clusters that are not −1.
    """
    params = checked_params(model, params)
    shape = check_count("num_individuals", num_individuals), check_count("num_steps", num_steps)
    blank = np.zeros((*shape, len(model.num_symbols)), np.int8)  # Every move reads its covariates.
    return simulate_like(rng_key, model, params, prepare(model, blank, covariates, labels))


def _run_forward(rng_key: Array, stack: Stack, labels: Array, known: Array | None) -> Array:
    """Draw paths [T, C, N], but keep the entries of `known` that are not −1."""
    evaluator = transitions.evaluator(stack)

    def step(weights: Array, row: tuple[Array, Any, Any]) -> tuple[Array, Array]:
        uniform, inputs, known = row
        states = nx.categorical(uniform, weights, axis=1)
        states = states if known is None else jnp.where(known < 0, states, known)
        return evaluator.moves(states, labels, inputs).weights, states

    steps, processes, *_, individuals = stack.log_evidence.shape
    uniform = nx.uniforms(rng_key, (steps, processes, individuals), stack.log_evidence.dtype)
    first = jnp.exp(nx.pick(stack.log_initial, labels, axis=2))
    return fusion.scan(step, first, (uniform, stack.inputs, known))[1]


def continued(
    rng_key: Array, model: BaseModel, params: AnyParams, data: Data, labels: Array, states: Array
) -> Array:
    """Fill in the states [N, T, C] after each individual's last observation, where they are −1."""

    def of_tile(key: Array, data: Data, current: tuple) -> tuple:
        stack, known = clusters.stack_of_clusters(model, params, data), current[1].array
        paths = _run_forward(key, stack, current[0], jnp.moveaxis(known, 0, -1))
        return current[0], tiles.First(jnp.moveaxis(paths, -1, 0))

    key, current = devices.own_key(rng_key, data.axis_name), (labels, tiles.First(states))
    return tiles.update_over(of_tile, key, data, current, tile_size(model, data))[1].array


@jax.jit
def simulate_like(rng_key: Array, model: BaseModel, params: AnyParams, data: Data) -> Simulation:
    """Simulate every step of the individuals in `data`, ignoring what they showed."""
    label_key, state_key, symbol_key = jax.random.split(rng_key, 3)
    stack = clusters.stack_of_clusters(model, params, data)
    labels = choose(label_key, clusters.log_weights(params, data))
    paths = clusters.process_paths(model, _run_forward(state_key, stack, labels, None))
    steps, _, individuals = paths.shape

    _, channels, _, symbols = params.emission.shape
    read = paths[:, np.array(model.channel_process), None]
    rows = nx.lookup(
        params.emission, labels, nx.positions(channels, 2), read, nx.positions(symbols, 1)
    )
    uniform = nx.uniforms(symbol_key, (steps, channels, individuals), rows.dtype)
    observed = nx.categorical(uniform, rows, axis=2)
    return Simulation(jnp.moveaxis(observed, -1, 0), jnp.moveaxis(paths, -1, 0), labels)
