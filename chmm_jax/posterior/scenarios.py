"""How the hidden states of a population would develop, at each draw of the parameters."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from chmm_jax.latent import joint, transitions
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED
from chmm_jax.posterior.draws import over_draws
from chmm_jax.runtime import compiling

_MOST_EXACT_STATES = 1024
SIMULATED_INDIVIDUALS, _IN_THE_LONG_RUN, LONG_RUN_STEPS = 2000, 50, 500
_RESTART = 1e-11
"""The long run is the stationary distribution of a chain that starts again with this chance a step.
That exists also with absorbing states and cycles."""


class Development(NamedTuple):
    """Each cluster's size and states.

    Attributes:
        log_weights: of being in the cluster and of starting as was asked; not normalised.
        prevalence: the share in each state at each step.
        moves: the expected number of each move [from, to] over the T − 1 steps.
        long_run: the share of time in each state, if the last step's covariates held for ever.
    """

    log_weights: Float[Any, "*draw M"]
    prevalence: Float[Any, "*draw M T C K"]
    moves: Float[Any, "*draw M C K K"]
    long_run: Float[Any, "*draw M C K"]


def is_exact(model: BaseModel) -> bool:
    """Say whether the joint state is enumerated. Otherwise individuals are simulated."""
    return model.num_joint_states <= _MOST_EXACT_STATES or not model.dynamics.is_factorised


def _long_run(start: Float[Array, "M S"], matrices: Float[Array, "M S S"]) -> Float[Array, "M S"]:
    is_own = jnp.eye(matrices.shape[1], dtype=bool)[None]
    away = jnp.where(is_own, 0, matrices)
    # The diagonal is a sum of the small entries. One minus a large entry would lose them.
    system = jnp.where(is_own, _RESTART + away.sum(2, keepdims=True), -away)
    return nx.normalise(jnp.linalg.solve(system.mT, start[..., None])[..., 0], 1)[0]


def _exact(
    _: PRNGKeyArray, model: BaseModel, params: Any, data: Data, may_start: Array
) -> Development:
    is_in = joint.indicators(model.num_states, max(model.num_states)).astype(float)
    initial = jnp.exp(clusters.log_initial_of(model, params, data))
    first = joint.outer(SCALED, initial, model.latent_states)
    first *= joint.outer(SCALED, may_start.astype(float), model.num_states)[:, None, None]
    first, chance = nx.normalise(first[:, :, 0].T, 1)

    def matrices_at(inputs: Array | None) -> Array:
        return model.dynamics.joint_matrices(params, inputs)[0]

    def step(now: Array, inputs: Any) -> tuple[Array, Any]:
        matrices = matrices_at(inputs)
        arrivals = jnp.einsum("msr,cjr->mscj", matrices, is_in)
        moves = jnp.einsum("ms,cis,mscj->mcij", now, is_in, arrivals)
        return jnp.einsum("ms,msr->mr", now, matrices), (now, moves)

    inputs = data.transition_covariates
    _, (course, moves) = lax.scan(step, first, inputs, length=len(data.symbols))
    long_run = _long_run(course[-1], matrices_at(None if inputs is None else inputs[-1]))
    return Development(
        clusters.log_weights(params, data)[:, 0] + nx.log(chance),
        jnp.einsum("tms,cks->mtck", course, is_in),
        moves[:-1].sum(0),
        jnp.einsum("ms,cks->mck", long_run, is_in),
    )


def _simulated(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, may_start: Array
) -> Development:
    """Each step averages the probabilities of the next states, which is less noisy than counting them."""
    stack, cluster = (
        clusters.stack_of_clusters(model, params, data),
        nx.positions(model.num_clusters, 1),
    )
    evaluator = transitions.evaluator(stack)
    first, chances = nx.normalise(jnp.exp(stack.log_initial) * may_start[:, :, None, None], 1)

    def step(now: Array, row: tuple[Array, Any]) -> tuple[Array, tuple[Array, Array]]:
        states = nx.categorical(nx.uniforms(row[0], now[:, 0].shape, now.dtype), now, axis=1)
        inputs = None if row[1] is None else row[1][:, None]
        following = jnp.exp(evaluator.log_probabilities(states, cluster, inputs))
        is_in = jax.nn.one_hot(states, now.shape[1], dtype=now.dtype, axis=1)
        moves = (is_in[:, :, None] * following[:, None]).mean(4)
        return following, (jnp.moveaxis(now.mean(3), 2, 0), jnp.moveaxis(moves, 3, 0))

    steps, inputs = len(data.symbols), stack.inputs
    keys = jax.random.split(key, steps + LONG_RUN_STEPS)
    everyone = jnp.broadcast_to(first, (*first.shape[:3], SIMULATED_INDIVIDUALS))
    last, (course, moves) = fences.scan(step, everyone, (keys[:steps], inputs))
    final = None if inputs is None else inputs[-1]
    _, (later, _) = fences.scan(
        lambda now, key: step(now, (key, final)), last[..., :_IN_THE_LONG_RUN], keys[steps:]
    )
    return Development(
        clusters.log_weights(params, data)[:, 0] + nx.log(chances).sum((0, 2)),
        course.swapaxes(0, 1),
        moves[:-1].sum(0),
        later[LONG_RUN_STEPS // 2 :].mean(0),
    )


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _at_draws(
    exact: bool, model: BaseModel, data: Data, may_start: Array, keys: Array, draws: Any
) -> Development:
    function = _exact if exact else _simulated
    return lax.map(lambda row: function(row[0], model, row[1], data, may_start), (keys, draws))


def developments(
    model: BaseModel, draws: Any, data: Data, may_start: Bool[np.ndarray, "C K"], seed: int
) -> Development:
    """Return NumPy arrays for draws [draw, ...], at the covariates of the one individual in `data`."""
    exact, count = is_exact(model), len(draws.weights)
    with jax.enable_x64(exact or bool(jax.enable_x64.value)):
        data, draws = nx.widened((data, draws))
        function = functools.partial(_at_draws, exact, model, data, may_start)
        parts = list(over_draws(function, draws, seed, 50))
    return Development(*(np.concatenate(x)[:count].astype(float) for x in zip(*parts, strict=True)))
