"""How the hidden states of a population would develop, at each draw of the parameters."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from chmm_jax.latent import joint, transitions
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.dynamics.base import MoveCovariates
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED
from chmm_jax.posterior import endings, readings
from chmm_jax.posterior.draws import PerDraw

_MOST_EXACT_STATES = 1024
SIMULATED_INDIVIDUALS, _IN_THE_LONG_RUN, LONG_RUN_STEPS = 2000, 50, 500
_RESTART = 1e-11
"""The long run is the stationary distribution of a chain that starts again with this chance a step.
That exists also with absorbing states and cycles."""


class Development(NamedTuple):
    """Each cluster's size and states.

    Attributes:
        log_weights: of being in the cluster and of starting as was asked; not normalised.
        prevalence: the share who are still followed and in each state, at each step.
        moves: the expected number of each move [from, to] over the T − 1 steps.
        long_run: the share of time in each state, if the last step's covariates held for ever.
        time_in_state: the expected time in each state over the T − 1 steps; on a grid, counted in steps.
        incidence: the share who have ended by each cause.
    """

    log_weights: Float[Array, "*draw M"]
    prevalence: Float[Array, "*draw M T C K"]
    moves: Float[Array, "*draw M C K K"]
    long_run: Float[Array, "*draw M C K"]
    time_in_state: Float[Array, "*draw M C K"]
    incidence: Float[Array, "*draw M T J"]


def is_exact(model: BaseModel) -> bool:
    """Say whether the joint state is enumerated. Otherwise individuals are simulated."""
    return (
        model.num_joint_states <= _MOST_EXACT_STATES
        or not model.dynamics.is_factorised
        or model.continuous_time
    )


def _long_run(start: Float[Array, "M S"], matrices: Float[Array, "M S S"]) -> Float[Array, "M S"]:
    is_own = jnp.eye(matrices.shape[1], dtype=bool)[None]
    away = jnp.where(is_own, 0, matrices)
    # The diagonal is a sum of the small entries. One minus a large entry would lose them.
    system = jnp.where(is_own, _RESTART + away.sum(2, keepdims=True), -away)
    return nx.normalise(jnp.linalg.solve(system.mT, start[..., None])[..., 0], 1)[0]


def _exact(
    _: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, may_start: Array
) -> Development:
    is_in = joint.indicators(model.num_states, max(model.num_states)).astype(float)
    initial = jnp.exp(clusters.log_initial_of(model, params, data))
    first = joint.outer(SCALED, initial, model.latent_states)
    first *= joint.outer(SCALED, may_start.astype(float), model.num_states)[:, None, None]
    first, chance = nx.normalise(first[:, :, 0].T, 1)

    def matrices_at(covariates: MoveCovariates, gap: Array | None) -> tuple[Array, Array]:
        """Return the chance [M, from, to] of each move, and what a step from each joint state adds up to.

        That is the time in each state of each process, and then the chance of each cause.
        """
        features, size = jnp.asarray(is_in.reshape(-1, is_in.shape[2]).T), is_in.shape[2]
        matrices, times = model.dynamics.over_one_step(
            params, model.hazards(params), covariates, gap, features
        )
        return matrices[..., :size], jnp.dstack([times, matrices[..., size:]])

    def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        """`pairs` [M, C, K, S] are the chances of the states at the last reported step, and of these."""
        (now, pairs), (covariates, gap, is_reported) = carry, row
        matrices, sums = constant or matrices_at(covariates, gap)
        moves = jnp.einsum("mcis,cjs->mcij", pairs, is_in)
        pairs = jnp.where(is_reported, now[:, None, None] * is_in[None], pairs)
        later = (
            jnp.einsum("ms,msr->mr", now, matrices),
            jnp.einsum("mcis,msr->mcir", pairs, matrices),
        )
        return later, (now, moves, jnp.einsum("ms,msf->mf", now, sums))

    each = MoveCovariates(data.transition_covariates, data.ending_covariates)
    count = len(data.symbols)
    reported = data.at_given_steps(jnp.arange(count)[None], 0)[0]
    gaps = None if data.gaps is None else data.gaps[:, 0]
    longest = None if gaps is None else gaps.max()
    constant = None if jax.tree.leaves(each) else matrices_at(each, longest)
    start = first, jnp.zeros((len(first), *is_in.shape), first.dtype)
    rows = each, gaps, jnp.zeros(count, bool).at[reported].set(True)
    course, moves, sums = lax.scan(step, start, rows)[1]
    final = constant or matrices_at(jax.tree.map(lambda x: x[reported[-1]], each), longest)
    long_run = _long_run(course[reported[-1]], final[0])
    times, ended = jnp.split((sums.cumsum(0) - sums)[reported], [is_in[..., 0].size], axis=2)
    return Development(
        clusters.log_weights(params, data)[:, 0] + nx.log(chance),
        jnp.einsum("tms,cks->mtck", course[reported], is_in),
        moves[reported].sum(0),
        jnp.einsum("ms,cks->mck", long_run, is_in),
        times[-1].reshape(-1, *is_in.shape[:2]),
        ended.swapaxes(0, 1),
    )


def _simulated(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, may_start: Array
) -> Development:
    """Each step averages the probabilities of the next states, which is less noisy than counting them."""
    stack = clusters.stack_of_clusters(model, params, data)
    cluster = nx.positions(model.num_clusters, 1)
    evaluator = transitions.evaluator(stack)
    first, chances = nx.normalise(jnp.exp(stack.log_initial) * may_start[:, :, None, None], 1)

    def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        """Each individual's weight is its chance of still being followed."""
        (now, weights), (key, inputs, on_hazards) = carry, row
        states = nx.categorical(nx.uniforms(key, now[:, 0].shape, now.dtype), now, axis=1)
        inputs = None if inputs is None else inputs[:, None]
        following = jnp.exp(evaluator.log_probabilities(states, cluster, inputs))
        outcomes = weights[None] * endings.chances_of_outcomes(model, params, states, on_hazards)
        is_in = (
            jax.nn.one_hot(states, now.shape[1], dtype=now.dtype, axis=1) * outcomes[0][None, None]
        )
        course = (now * weights[None, None]).mean(3)
        moves = (is_in[:, :, None] * following[:, None]).mean(4)
        found = jnp.moveaxis(course, 2, 0), jnp.moveaxis(moves, 3, 0), outcomes[1:].mean(2).T
        return (following, outcomes[0]), found

    steps, inputs = len(data.symbols), (stack.inputs, stack.hazard_inputs)
    keys = jax.random.split(key, steps + LONG_RUN_STEPS)
    everyone = jnp.broadcast_to(first, (*first.shape[:3], SIMULATED_INDIVIDUALS))
    last, (course, moves, ending) = fences.scan(
        step, (everyone, jnp.ones_like(everyone[0, 0])), (keys[:steps], *inputs)
    )
    final = jax.tree.map(lambda x: x[-1], inputs)
    some = jax.tree.map(lambda x: x[..., :_IN_THE_LONG_RUN], last)
    _, (later, *_) = fences.scan(lambda carry, key: step(carry, (key, *final)), some, keys[steps:])
    return Development(
        clusters.log_weights(params, data)[:, 0] + nx.log(chances).sum((0, 2)),
        course.swapaxes(0, 1),
        moves[:-1].sum(0),
        later[LONG_RUN_STEPS // 2 :].mean(0),
        course[:-1].sum(0),
        (ending.cumsum(0) - ending).swapaxes(0, 1),
    )


def _at_one_draw(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, given: tuple[Data, Array], exact: bool
) -> tuple[Development, Array, Array]:
    data, may_start = given
    found = (_exact if exact else _simulated)(key, model, params, data, may_start)
    reported = data.at_given_steps(jnp.arange(len(data.symbols))[None], 0)[0]
    data = dataclasses.replace(data, **jax.tree.map(lambda x: x[reported], data.results))
    given_states = model, params, data, found.prevalence[..., None]
    return (
        found,
        readings.moments(key, *given_states)[0, ..., 0],
        readings.shares(*given_states)[..., 0],
    )


def developments(
    model: BaseModel, draws: AnyParams, data: Data, may_start: Bool[np.ndarray, "C K"], seed: int
) -> tuple[Development, Float[np.ndarray, "draw M T D"], Float[np.ndarray, "draw M T D L"]]:
    """Follow the one individual in `data` at draws [draw, ...]. Also return its means and its shares."""
    exact = is_exact(model)
    with jax.enable_x64(exact or bool(jax.enable_x64.value)):
        data, draws = nx.widened((data, draws))
        found = PerDraw(_at_one_draw, exact).stacked(model, draws, (data, may_start), seed)
    return jax.tree.map(lambda x: x.astype(float), found)
