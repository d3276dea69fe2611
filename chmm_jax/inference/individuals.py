"""Each individual's cluster and states, as running averages over posterior draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmm_jax.inference import plan, pointwise
from chmm_jax.latent import ffbs, joint, particle_gibbs, uncoupled
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import Draw
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 20, 50, 1000
_DISCARDED_SWEEPS, _KEPT_SWEEPS, _PARTICLES = 4, 4, 8


class Marginals(NamedTuple):
    """Probabilities of the clusters [M, N] and of the states [T, C, K, N], given all the data."""

    clusters: Any
    states: Any


def exact_marginals(model: BaseModel, params: Any, data: Data) -> Marginals:
    """Run the forward and backward passes at one value of the parameters."""
    stack = clusters.stack_of_clusters(model, params, data)
    moves = ffbs.JointMoves(stack)
    filtered, log_likelihood = ffbs.forward(stack, moves)
    membership = nx.softmax(clusters.log_weights(params, data) + log_likelihood)
    mixed = nx.total(ffbs.smooth(stack, moves, filtered) * membership[None, None], 2)
    return Marginals(membership, joint.marginals(mixed, model.num_states, max(model.num_states)))


def sampled_paths(rng_key: Array, model: BaseModel, params: Any, data: Data) -> Draw:
    """Run particle Gibbs at one value of the parameters; return the kept sweeps, stacked."""
    stack = clusters.stack_of_clusters(model, params, data).whole_grid()
    log_weights = clusters.log_weights(params, data)

    def sweep(draw: Draw, key: Array) -> tuple[Draw, Draw]:
        draw = particle_gibbs.sample(key, stack, log_weights, draw.choice, draw.paths, _PARTICLES)
        return draw, draw

    keys = jax.random.split(rng_key, 1 + _DISCARDED_SWEEPS + _KEPT_SWEEPS)
    _, draws = lax.scan(sweep, uncoupled.sample(keys[0], stack, log_weights), keys[1:])
    return jax.tree.map(lambda x: x[_DISCARDED_SWEEPS:], draws)


def sampled_marginals(rng_key: Array, model: BaseModel, params: Any, data: Data) -> Marginals:
    """Estimate what `exact_marginals` computes."""
    draws = sampled_paths(rng_key, model, params, data)
    membership = jax.nn.one_hot(draws.choice, model.num_clusters, axis=1)
    return Marginals(
        membership.mean(0), jax.nn.one_hot(draws.paths, max(model.num_states), axis=3).mean(0)
    )


@jax.jit(static_argnums=(0, 1))
def _mean(function: Any, exact: bool, model: BaseModel, data: Data, keys: Array, draws: Any) -> Any:
    """Average `function(key, model, params, data, exact)` over draws, in constant memory."""

    def one(row: tuple[Array, Any]) -> Any:
        return function(row[0], model, row[1], data, exact)

    def add(total: Any, row: tuple[Array, Any]) -> tuple[Any, None]:
        return jax.tree.map(lambda t, x: t + x / len(keys), total, one(row)), None

    shapes = jax.eval_shape(one, jax.tree.map(lambda x: x[0], (keys, draws)))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.scan(add, zeros, (keys, draws))[0]


def average(
    function: Any,
    model: BaseModel,
    params: Any,
    data: Data,
    seed: int,
    num_draws: int | None = None,
) -> tuple[Any, str]:
    """Average a per-draw `function` over draws [chain, draw, ...]; also say how it was done.

    By default as many draws are used, from 50 to 1,000, as take about twenty seconds.
    """
    exact = pointwise.is_exact(model, data)
    if num_draws is None:
        seconds = 3 * plan.forward_seconds(model, data)
        if not exact:
            sweeps = _DISCARDED_SWEEPS + _KEPT_SWEEPS
            seconds = sweeps * plan.sweep_seconds(model, data, "particle-gibbs", _PARTICLES)
        num_draws = int(np.clip(_SECONDS / seconds, _FEWEST_DRAWS, _MOST_DRAWS))
    params = pointwise.pooled(params)
    total = min(num_draws, len(params.weights))
    batches = 2 if total % 2 == 0 else 1
    params = jax.tree.map(lambda x: x[pointwise.spaced(len(x), total)], params)
    data = jax.device_put(data)
    means = pointwise.over_draws(
        lambda *row: _mean(function, exact, model, data, *row), params, seed, total // batches
    )
    how = (
        "exact forward and backward passes"
        if exact
        else "short runs of particle Gibbs (approximate)"
    )
    return jax.tree.map(
        lambda *parts: np.mean(parts, axis=0), *means
    ), f"{how} at {total} posterior draws"


def marginals(key: Array, model: BaseModel, params: Any, data: Data, exact: bool) -> Marginals:
    """The per-draw function for `average` that gives cluster and state probabilities."""
    return (
        exact_marginals(model, params, data)
        if exact
        else sampled_marginals(key, model, params, data)
    )
