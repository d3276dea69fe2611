"""Simulation of labels, states and observations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from chmm_jax.errors import check_count
from chmm_jax.latent import fusion, transitions
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import choose
from chmm_jax.model import clusters
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data, prepare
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
    blank = np.full((*shape, len(model.num_symbols)), -1, np.int8)
    return simulate_like(rng_key, model, params, prepare(model, blank, covariates, labels))


@jax.jit
def simulate_like(rng_key: Array, model: BaseModel, params: AnyParams, data: Data) -> Simulation:
    """Simulate every step of the individuals in `data`, ignoring what they showed."""
    label_key, state_key, symbol_key = jax.random.split(rng_key, 3)
    stack = clusters.stack_of_clusters(model, params, data)
    labels = choose(label_key, clusters.log_weights(params, data))
    evaluator = transitions.evaluator(stack)

    def step(weights: Array, row: tuple[Array, Any]) -> tuple[Array, Array]:
        states = nx.categorical(row[0], weights, axis=1)
        return evaluator.weights(states, labels, row[1])[0], states

    steps, processes, *_, individuals = stack.evidence.shape
    uniform = nx.uniforms(state_key, (steps, processes, individuals), stack.evidence.dtype)
    _, paths = fusion.scan(step, nx.pick(stack.initial, labels, axis=2), (uniform, stack.inputs))
    paths = clusters.process_paths(model, paths)

    _, channels, _, symbols = params.emission.shape
    read = paths[:, np.array(model.channel_process), None]
    rows = nx.lookup(
        params.emission, labels, nx.positions(channels, 2), read, nx.positions(symbols, 1)
    )
    uniform = nx.uniforms(symbol_key, (steps, channels, individuals), rows.dtype)
    observed = nx.categorical(uniform, rows, axis=2)
    return Simulation(jnp.moveaxis(observed, -1, 0), jnp.moveaxis(paths, -1, 0), labels)
