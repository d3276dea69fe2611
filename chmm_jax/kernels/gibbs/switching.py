"""The step that moves an individual to another cluster, one process at a time.

Paths that were drawn in one cluster suit that cluster, so a label that is drawn given them seldom
changes. Here each individual is offered another cluster. Its processes cross in turn: each has its
path summed out, takes the other cluster's parameters, and draws a new path there. The product of
their likelihood ratios makes a Metropolis test for the whole move, whose reverse takes the
processes in the opposite order. So the step is exact (Nilmeier et al. 2011), and without coupling
it compares the clusters with all paths summed out.

Neither order is exact alone, so each individual must toss its own coin between them. Those
who got the same order go through one scan together.

An ending has no path to draw. It crosses before the processes in one order, and after them in the other.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.kernels.gibbs import endings
from chmm_jax.kernels.gibbs import process_likelihood as likelihood
from chmm_jax.kernels.gibbs.process_layout import process_layout_of
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.latent import conditional
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.sums import Individuals
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, fences, tiles


def update(
    rng_key: PRNGKeyArray, state: MixtureState, model: BaseModel, data: Data
) -> tuple[MixtureState, Array]:
    """Offer everyone another cluster; also return the probability [N] with which each took it."""
    if model.num_clusters == 1:
        return state, jnp.zeros(len(state.labels))
    layout, params, processes = process_layout_of(model), state.position, len(model.num_states)
    coefficients = layout.all_expanded(layout.vectors(params))
    allowed = jnp.asarray(model.blocks["intercept"].allowed[0])

    def of_tile(key: PRNGKeyArray, is_forward: Array, data: Data, current: tuple) -> tuple:
        labels, states, _ = current
        keys = jax.random.split(key, processes + 1)
        onward, test = nx.uniforms(keys[-1], (2, len(labels)), coefficients.dtype)
        steps = 1 + (onward * (model.num_clusters - 1)).astype(labels.dtype)
        offered = fences.materialise((labels + steps) % model.num_clusters)
        of_ending = jnp.where(is_forward, offered, labels)

        def cross(paths: conditional.Paths, row: tuple) -> tuple[conditional.Paths, Array]:
            process, key = row
            vacancy = conditional.take_out(paths, coefficients, process)
            modifier = endings.with_outcomes(
                vacancy.modifier, model, params, data, paths.states, of_ending, process
            )
            given = likelihood.given_for(model, params, data, process, paths.features, modifier)
            tables = fences.materialise(layout.tables(params, coefficients[:, process], process))
            in_each = conditional.logits_in_each(tables.coefficients, paths.features)
            here, there = (
                likelihood.forward(model, tables, allowed[process], given, own, in_each)
                for own in (labels, offered)
            )
            path = likelihood.draw_path(key, there, data, paths.states[process])
            paths = conditional.put_back(paths, vacancy, process, path, there.logits, offered)
            return paths, there.log_likelihood - here.log_likelihood

        start = likelihood.paths_of(model, coefficients, Individuals(labels, states, data))
        order = jnp.where(is_forward, jnp.arange(processes), jnp.arange(processes)[::-1])
        paths, gains = lax.scan(cross, start, (order, keys[:-1]))
        log_weights = clusters.log_weights(params, data)
        gain = gains.sum(0) + nx.pick(log_weights, offered) - nx.pick(log_weights, labels)
        if model.endings:
            given = model, params, data, jnp.where(is_forward, start.states, paths.states)
            before, after = (endings.log_likelihoods(*given, own) for own in (labels, offered))
            gain += after - before
        chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
        moves = test < chance
        states = jnp.where(moves[:, None, None], likelihood.states_of(paths, data), states.array)
        return jnp.where(moves, offered, labels), tiles.IndividualsFirst(states), chance

    current = state.labels, tiles.IndividualsFirst(state.states), jnp.zeros(len(state.labels))
    coin_key, key = jax.random.split(devices.own_key(rng_key, data.axis_name))
    size, coins = tile_size(model, data), jax.random.bernoulli(coin_key, shape=state.labels.shape)
    labels, states, chance = tiles.update_by_side(of_tile, key, data, current, size, coins)
    return state._replace(labels=labels, states=states.array), chance
