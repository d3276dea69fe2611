"""Simulation of labels, states and observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, Real

from chmm_jax.errors import check_count, concrete
from chmm_jax.latent import transitions
from chmm_jax.latent.stack import Stack, choose
from chmm_jax.model import clusters
from chmm_jax.model.checks import checked_params
from chmm_jax.model.data import Data
from chmm_jax.model.inputs.forms import Covariates, Labels
from chmm_jax.model.inputs.preparing import prepare
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences, tiles


class Simulation(NamedTuple):
    """Simulated data: `observations` [N, T, D], `states` [N, T, C] and `labels` [N].

    The observations are floats if any channel is measured.
    """

    observations: Real[Array, "N T D"]
    states: Int[Array, "N T C"]
    labels: Int[Array, " N"]


def simulate(
    rng_key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    num_individuals: int,
    num_steps: int,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
) -> Simulation:
    """Simulate `num_individuals` series of `num_steps`, with nothing missing.

    `covariates` maps names to arrays [N] or [N, T], and `labels` [N] fixes the clusters that are not −1.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> simulated = cj.simulate(key, model, params, num_individuals=20, num_steps=4)
        >>> simulated.observations.shape, simulated.labels.shape
        ((20, 4, 1), (20,))
    """
    params = checked_params(model, params)
    shape = check_count("num_individuals", num_individuals), check_count("num_steps", num_steps)
    # With a result at every step, every covariate is checked.
    shown = [family.placeholder + family.zero if family else 0 for family in model.channel_families]
    blank = np.broadcast_to(
        np.array(shown, float if model.families else np.int8), (*shape, len(shown))
    )
    simulated = simulate_like(rng_key, model, params, prepare(model, blank, covariates, labels))
    return simulated._replace(observations=with_zeros(model, simulated.observations))


def with_zeros(model: BaseModel, observations: Any) -> Any:
    """Add each family's `zero` to what `simulate_like` drew; in float64, unless that is traced."""
    zeros = np.array([[[family.zero if family else 0 for family in model.channel_families]]])
    if not zeros.any():
        return observations
    return observations + zeros if (known := concrete(observations)) is None else known + zeros


def _run_forward(
    rng_key: PRNGKeyArray, stack: Stack, labels: Int[Array, " N"], known: Array | None
) -> Int[Array, "T C N"]:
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
    return fences.scan(step, first, (uniform, stack.inputs, known))[1]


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
        paths = _run_forward(key, stack, current[0], jnp.moveaxis(known, 0, -1))
        return current[0], tiles.IndividualsFirst(jnp.moveaxis(paths, -1, 0))

    key, current = (
        devices.own_key(rng_key, data.axis_name),
        (labels, tiles.IndividualsFirst(states)),
    )
    return tiles.update_over(of_tile, key, data, current, tile_size(model, data))[1].array


@jax.jit
def simulate_like(
    rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data
) -> Simulation:
    """Simulate every step of the individuals in `data`, ignoring what they showed."""
    label_key, state_key, symbol_key = jax.random.split(rng_key, 3)
    stack = clusters.stack_of_clusters(model, params, data)
    labels = choose(label_key, clusters.log_weights(params, data))
    paths = model.dynamics.process_paths(_run_forward(state_key, stack, labels, None))
    observed = model.emissions.draw(
        symbol_key, params, data, labels, paths[:, np.array(model.channel_process)]
    )
    return Simulation(jnp.moveaxis(observed, -1, 0), jnp.moveaxis(paths, -1, 0), labels)
