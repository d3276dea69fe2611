"""Each individual's cluster and states, as running averages over the posterior or draw by draw."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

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
from chmm_jax.latent.stack import Draw
from chmm_jax.likelihood import integrated
from chmm_jax.likelihood import public as likelihood
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import tiles
from chmm_jax.posterior import pointwise
from chmm_jax.posterior.draws import PerDraw, batches, pooled, spaced, taken, without_underflow

_SECONDS, _FEWEST_DRAWS, _ENOUGH_DRAWS, _MOST_DRAWS = 20, 50, 400, 1000
_DISCARDED_SWEEPS, _KEPT_SWEEPS, _PARTICLES = 2, 4, 8
_WIDE_PIECE = 400
"""On `biofam`, pieces of 200 individuals take 1.5 times as long in all."""


def sampled_paths(rng_key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data) -> Draw:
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
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> tuple[Array, Array]:
    """Return p(cluster | data) [M, N] and p(cluster, state | data) [M, T, C, K, N] at one draw."""
    width = max(model.num_states)
    if not exact:
        draws = sampled_paths(key, model, params, data)
        member = jax.nn.one_hot(draws.choice, model.num_clusters, axis=1)
        states = jax.nn.one_hot(draws.paths, width, axis=3)
        both = member[:, :, None, None, None] * states[:, None]
        return member.mean(0), nx.total(both) / len(both)
    stack = clusters.stack_of_clusters(model, params, data)

    def smooth(_: None, found: joint_pass.Pass) -> tuple[Array, Array]:
        membership = nx.softmax(found.log_weights + found.log_likelihood)
        smoothed = found.smoothed_probabilities() * membership[None, None]
        return membership, joint.marginals(jnp.moveaxis(smoothed, 2, 0), model.num_states, width)

    return joint_pass.from_forward(smooth, None, stack, clusters.log_weights(params, data))


def _method(exact: bool) -> str:
    if exact:
        return "exact forward and backward passes"
    return "short runs of particle Gibbs (approximate)"


def draws_to_average(
    model: BaseModel, params: AnyParams, data: Data, exact: bool, num_draws: int | None
) -> AnyParams:
    """Choose evenly among draws [chain, draw, ...].

    By default it takes 400; up to 1,000 if those take a second, and as few as 50 to keep within about twenty
    seconds.
    """
    if num_draws is None:
        seconds = 3 * costs.forward_seconds(model, data)
        if not exact:
            sweeps = 4 + _DISCARDED_SWEEPS + _KEPT_SWEEPS
            seconds = sweeps * costs.particle_sweep_seconds(model, data, _PARTICLES)
        seconds += pointwise.seconds_to_integrate(model, data)
        affordable = max(min(_SECONDS / seconds, _ENOUGH_DRAWS), _SECONDS / 20 / seconds)
        num_draws = int(round(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS), -1))
    params = pooled(params)
    # Particle Gibbs is random, so even a single draw is worth repeating.
    total = min(num_draws, len(params.weights)) if exact else num_draws
    return taken(params, np.resize(spaced(len(params.weights), total), total))


def piece_size(model: BaseModel, count: int) -> int:
    """Return how many distinct individuals a compiled program takes at once, in a study of `count`.

    It does not depend on how many are distinct, so that other data of the same size share the program.
    """
    most = max(tiles.small_size(2 * model.num_joint_states * model.num_clusters), _WIDE_PIECE)
    return math.ceil(count / math.ceil(count / most))


def _in_tiles(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, how: tuple[Callable, bool]
) -> PyTree:
    (function, exact), data = how, integrated.with_drawn_effects(key, model, params, data)
    return pointwise.over_tiles(
        lambda key, tile: function(key, model, params, tile, exact), key, model, data, exact
    )


def average(
    function: Callable,
    model: BaseModel,
    params: AnyParams,
    data: Data,
    seed: int,
    num_draws: int | None = None,
) -> tuple[PyTree, str]:
    """Average `function(key, model, params, data, exact)` over draws [chain, draw, ...], and say how.

    Its results have individuals last, and their averages have them first.
    """
    exact, count = pointwise.is_exact(model, data), len(data.lengths)
    distinct, which = pointwise.each_once(data, exact)
    draws = draws_to_average(model, params, distinct, exact, num_draws)
    per_draw = PerDraw(_in_tiles, (function, exact), 50 if exact else 5, has_small_steps=exact)
    pieces = batches(np.arange(len(distinct.lengths)), piece_size(model, count) if exact else count)

    def mean_of(some: Data) -> PyTree:
        return per_draw.mean(model, draws, some, seed)

    each = (distinct.take(rows) for rows in pieces)
    means = [without_underflow(mean_of, some) if exact else mean_of(some) for some in each]
    joined = jax.tree.map(lambda *x: np.moveaxis(np.concatenate(x, -1), -1, 0)[which], *means)
    return joined, f"{_method(exact)} at {len(draws.weights)} posterior draws"


def marginals(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> tuple[Array, Array]:
    """The function for `average` that gives probabilities [M, N] and [T, C, K, N]."""
    membership, states = by_cluster(key, model, params, data, exact)
    return membership, nx.total(states)


def _labels_and_states(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> tuple[Array, Array]:
    def of_tile(key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
        draws = sampled_paths(key, model, params, data)
        return draws.choice[-1], data.while_followed(draws.paths[-1])

    if exact:
        labels, states = likelihood.sample_latent(key, model, params, data)
    else:
        labels, paths = pointwise.over_tiles(of_tile, key, model, data, False)
        states = data.at_given_steps(jnp.moveaxis(paths, -1, 0), -1)
    return labels.astype(jnp.int16), states.astype(jnp.int16)


def latent_draws(
    model: BaseModel, params: AnyParams, data: Data, seed: int, max_gigabytes: float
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
    per_draw = PerDraw(_labels_and_states, exact, int(np.clip(2**22 // each, 1, 50)), False)
    labels, states = per_draw.stacked(model, pooled(params), data, seed)
    return labels.reshape(*shape, -1), states.reshape(shape + states.shape[1:]), _method(exact)


def _labels(key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, _: bool) -> Array:
    return sampled_paths(key, model, params, data).choice[-1].astype(jnp.int16)


def label_draws(model: BaseModel, draws: AnyParams, data: Data, seed: int) -> np.ndarray:
    """Draw everyone's cluster [draw, N] at each of the draws [draw, ...]."""
    if pointwise.is_exact(model, data):
        return pointwise.exactly(model, data)[0](draws, seed).labels
    return PerDraw(_in_tiles, (_labels, False), 10).stacked(model, draws, data, seed)
