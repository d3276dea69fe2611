"""Simulation of labels, states and observations."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, Real

from chmm_jax.errors import concrete
from chmm_jax.latent import unconditional
from chmm_jax.latent.stack import choose
from chmm_jax.latent.unconditional import Ends
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import devices, tiles
from chmm_jax.numerics.arrays import AnyArray


class Simulation(NamedTuple):
    """Simulated data: `observations` [N, T, D], `states` [N, T, C] and `labels` [N].

    The observations are floats if any channel is measured.
    """

    observations: Real[AnyArray, "N T D"]
    states: Int[Array, "N T C"]
    labels: Int[Array, " N"]


def with_zeros(model: BaseModel, observations: AnyArray) -> AnyArray:
    """Add each family's `zero` to what `simulate_like` drew; in float64, unless that is traced."""
    zeros = model.channel_zeros[None, None]
    if not zeros.any():
        return observations
    return observations + zeros if (known := concrete(observations)) is None else known + zeros


def continued(
    rng_key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    data: Data,
    labels: Int[Array, " N"],
    states: Int[Array, "N T C"],
) -> Int[Array, "N T C"]:
    """Fill in the states [N, T, C] after each individual's last observation, where they are −1."""

    def of_tile(key: PRNGKeyArray, data: Data, current: tuple) -> tuple:
        stack, known = clusters.stack_of_clusters(model, params, data), current[1].array
        paths = unconditional.on_the_grid(key, stack, current[0], jnp.moveaxis(known, 0, -1))
        return current[0], tiles.IndividualsFirst(jnp.moveaxis(paths, -1, 0))

    key = devices.own_key(rng_key, data.axis_name)
    current = labels, tiles.IndividualsFirst(states)
    return tiles.update_over(of_tile, key, data, current, tile_size(model, data))[1].array


@jax.jit
def simulate_like(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> tuple[Simulation, Ends | None]:
    """Simulate every step of the individuals in `data`, ignoring what they showed and how they ended.

    An ending can come wherever `data` has an outcome. The steps after it are filled all the same. The steps
    are those of the data as they were given, and before entry the states are −1.
    """
    label_key, state_key, symbol_key = jax.random.split(rng_key, 3)
    data = dataclasses.replace(clusters.given_random_effects(model, params, data), jumps=None)
    stack = clusters.stack_of_clusters(model, params, data)
    labels = choose(label_key, clusters.log_weights(params, data))
    paths, ends = unconditional.draw(state_key, stack, labels)
    paths = model.dynamics.process_paths(paths)
    observed = model.emissions.draw(symbol_key, params, data, labels, paths)
    observed = data.at_given_steps(jnp.moveaxis(observed, -1, 0), 0)
    states = data.at_given_steps(jnp.moveaxis(paths, -1, 0), -1)
    if ends is not None and data.places is not None:
        ends = ends.counted_from(data.places, data.gaps)
    return Simulation(observed, states, labels), ends
