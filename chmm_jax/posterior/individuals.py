"""Each individual's cluster and states, as running averages over the posterior or draw by draw."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.kernels import costs
from chmm_jax.latent import (
    ending_process,
    joint,
    joint_pass,
    particle_filter,
    particle_gibbs,
    uncoupled,
)
from chmm_jax.latent.stack import Draw, choose
from chmm_jax.likelihood import public as likelihood
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.posterior import pointwise
from chmm_jax.posterior.draws import over_draws, pooled, spaced
from chmm_jax.runtime import compiling

_SECONDS, _FEWEST_DRAWS, _ENOUGH_DRAWS, _MOST_DRAWS = 20, 50, 400, 1000
_DISCARDED_SWEEPS, _KEPT_SWEEPS, _PARTICLES = 2, 4, 8


def sampled_paths(rng_key: PRNGKeyArray, model: BaseModel, params: Any, data: Data) -> Draw:
    """Run particle Gibbs at one value of the parameters; return the kept sweeps, stacked."""
    stack = ending_process.widened(clusters.stack_of_clusters(model, params, data)).whole_grid()
    log_weights = clusters.log_weights(params, data)

    def sweep(draw: Draw, key: PRNGKeyArray) -> tuple[Draw, Draw]:
        draw = particle_gibbs.sample(key, stack, log_weights, draw.choice, draw.paths, _PARTICLES)
        return draw, draw

    keys = jax.random.split(rng_key, 2 + _DISCARDED_SWEEPS + _KEPT_SWEEPS)
    # Start from a filter with many particles. Where they all die, start from an uncoupled draw.
    possible = uncoupled.sample(keys[0], stack, log_weights)
    start = particle_filter.sample(keys[1], stack, log_weights, *possible[:2], 4 * _PARTICLES)
    _, draws = lax.scan(sweep, start, keys[2:])
    draws = draws._replace(paths=draws.paths[:, :, : len(model.latent_states)])
    return jax.tree.map(lambda x: x[_DISCARDED_SWEEPS:], draws)


def by_cluster(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> tuple[Array, Array]:
    """Return p(cluster | data) [M, N] and p(cluster, state | data) [M, T, C, K, N] at one draw."""
    width = max(model.num_states)
    if not exact:
        draws = sampled_paths(key, model, params, data)
        member = jax.nn.one_hot(draws.choice, model.num_clusters, axis=1)
        states = jax.nn.one_hot(draws.paths, width, axis=3)
        return member.mean(0), nx.total(member[:, :, None, None, None] * states[:, None]) / len(
            member
        )
    stack = clusters.stack_of_clusters(model, params, data)

    def smooth(_: None, found: joint_pass.Pass) -> tuple[Array, Array]:
        membership = nx.softmax(found.log_weights + found.log_likelihood)
        smoothed = found.smoothed_probabilities() * membership[None, None]
        return membership, joint.marginals(jnp.moveaxis(smoothed, 2, 0), model.num_states, width)

    return joint_pass.from_forward(smooth, None, stack, clusters.log_weights(params, data))


def _mean(function: Any, exact: bool, model: BaseModel, data: Data, keys: Array, draws: Any) -> Any:
    """Average `function(key, model, params, data, exact)` over draws, a tile at a time."""

    def of_tile(rng_key: PRNGKeyArray, data: Data) -> Any:
        def one(row: tuple[Array, Any]) -> Any:
            return function(row[0], model, row[1], data, exact)

        def add(total: Any, row: tuple[Array, Any]) -> tuple[Any, None]:
            return jax.tree.map(lambda t, x: t + x / len(keys), total, one(row)), None

        rows = jax.random.split(rng_key, len(keys)), draws
        zeros = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(one, jax.tree.map(lambda x: x[0], rows))
        )
        return lax.scan(add, zeros, rows)[0]

    return pointwise.over_tiles(of_tile, keys[0], model, data, exact)


def _method(exact: bool) -> str:
    return (
        "exact forward and backward passes"
        if exact
        else "short runs of particle Gibbs (approximate)"
    )


def draws_to_average(
    model: BaseModel, params: Any, data: Data, exact: bool, num_draws: int | None
) -> Any:
    """Choose evenly among draws [chain, draw, ...].

    By default it takes 400; up to 1,000 if those take a second, and as few as 50 to keep within about twenty
    seconds.
    """
    if num_draws is None:
        seconds = 3 * costs.forward_seconds(model, data)
        if not exact:
            sweeps = 4 + _DISCARDED_SWEEPS + _KEPT_SWEEPS
            seconds = sweeps * costs.particle_sweep_seconds(model, data, _PARTICLES)
        affordable = max(min(_SECONDS / seconds, _ENOUGH_DRAWS), _SECONDS / 20 / seconds)
        num_draws = int(round(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS), -1))
    params = pooled(params)
    # Particle Gibbs is random, so even a single draw is worth repeating.
    total = min(num_draws, len(params.weights)) if exact else num_draws
    return jax.tree.map(lambda x: x[np.resize(spaced(len(x), total), total)], params)


def average(
    function: Any,
    model: BaseModel,
    params: Any,
    data: Data,
    seed: int,
    num_draws: int | None = None,
) -> tuple[Any, str]:
    """Average a per-draw `function` over draws [chain, draw, ...]; also say how it was done.

    Its results have individuals last, and their averages have them first.
    """
    exact = pointwise.is_exact(model, data)
    data, which = pointwise.each_once(data, exact)
    params = draws_to_average(model, params, data, exact, num_draws)
    total = len(params.weights)
    data, batches = jax.device_put(data), math.gcd(total, 10)
    means = over_draws(
        functools.partial(compiling.jitted(_mean, exact, (0, 1)), function, exact, model, data),
        params,
        seed,
        total // batches,
    )
    sums = jax.tree.map(np.array, next(means))
    for mean in means:
        jax.tree.map(operator.iadd, sums, mean)
    mean = jax.tree.map(lambda x: np.moveaxis(operator.itruediv(x, batches), -1, 0)[which], sums)
    return mean, f"{_method(exact)} at {total} posterior draws"


def marginals(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> tuple[Array, Array]:
    """The function for `average` that gives probabilities [M, N] and [T, C, K, N]."""
    membership, states = by_cluster(key, model, params, data, exact)
    return membership, nx.total(states)


@jax.jit(static_argnums=0)
def _latent_draws(exact: bool, model: BaseModel, data: Data, keys: Array, draws: Any) -> Any:
    def one(row: tuple[Array, Any]) -> tuple[Array, Array]:
        key, params = row

        def of_tile(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
            draws = sampled_paths(key, model, params, data)
            return draws.choice[-1], data.while_followed(draws.paths[-1])

        if exact:
            labels, states = likelihood.sample_latent(key, model, params, data)
        else:
            labels, paths = pointwise.over_tiles(of_tile, key, model, data, False)
            states = data.at_given_steps(jnp.moveaxis(paths, -1, 0), -1)
        return labels.astype(jnp.int16), states.astype(jnp.int16)

    return lax.map(one, (keys, draws))


def latent_draws(
    model: BaseModel, params: Any, data: Data, seed: int, max_gigabytes: float
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return labels and states behind the axes [chain, draw] of `params`, and how they were drawn."""
    shape, (steps, _, individuals) = params.weights.shape[:2], data.symbols.shape
    each = individuals * (1 + steps * len(model.num_states))
    if (gigabytes := 4 * math.prod(shape) * each / 2**30) > max_gigabytes:
        raise InputError(
            f"These draws would take {gigabytes:,.0f} GB, and the fit's limit is {max_gigabytes:g} GB. "
            "Pass a smaller num_draws."
        )
    exact = pointwise.is_exact(model, data)
    draw = functools.partial(_latent_draws, exact, model, jax.device_put(data))
    parts = over_draws(draw, pooled(params), seed, max(2**22 // each, 1))
    labels, states = (np.concatenate(x)[: math.prod(shape)] for x in zip(*parts, strict=True))
    return labels.reshape(*shape, -1), states.reshape(shape + states.shape[1:]), _method(exact)


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _label_draws(exact: bool, model: BaseModel, data: Data, keys: Array, draws: Any) -> Array:
    def of_tile(params: Any, key: PRNGKeyArray, data: Data) -> Array:
        if not exact:
            return sampled_paths(key, model, params, data).choice[-1]
        in_each = likelihood.in_each_cluster(model, params, data, joint_pass.from_forward)
        return choose(key, clusters.log_weights(params, data) + in_each)

    def one(row: tuple[Array, Any]) -> Array:
        draw = functools.partial(of_tile, row[1])
        return pointwise.over_tiles(draw, row[0], model, data, exact).astype(jnp.int16)

    return lax.map(one, (keys, draws))


def label_draws(model: BaseModel, draws: AnyParams, data: Data, seed: int) -> np.ndarray:
    """Draw everyone's cluster [draw, N] at each of the draws [draw, ...]."""
    draw = functools.partial(
        _label_draws, pointwise.is_exact(model, data), model, jax.device_put(data)
    )
    return np.concatenate(list(over_draws(draw, draws, seed, 10)))[: len(draws.weights)]
