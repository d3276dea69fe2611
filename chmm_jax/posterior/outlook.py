"""What lies after an individual's last step: its states while it is followed, and its risk of each cause."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.latent import hazards, joint, joint_pass, unconditional
from chmm_jax.latent.stack import choose
from chmm_jax.model import clusters, collapsed
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.posterior import individuals, pointwise, scenarios
from chmm_jax.posterior.draws import over_draws, spaced
from chmm_jax.runtime import compiling

_MOST_COVARIATE_ROWS = 100


class Outlook(NamedTuple):
    """Probabilities given an individual's history. They mean nothing up to its last step.

    Attributes:
        states: of being in the cluster, still followed, and in the state.
        incidence: of being in the cluster, and having ended by the cause since the last step.
    """

    states: Float[Array, "M T C K N"]
    incidence: Float[Array, "M T J N"]


def moves_ahead(data: Data) -> Bool[Array, "T N"]:
    """Mark the moves from each individual's last step on."""
    return jnp.asarray(data.lengths)[None] - 1 <= nx.positions(len(data.symbols), 1)


def _before_each(changes: Float[Array, "T ..."]) -> Float[Array, "T ..."]:
    """Add up what the moves before each step have changed."""
    return jnp.concatenate([jnp.zeros_like(changes[:1]), changes[:-1].cumsum(0)])


def _exact(model: BaseModel, params: Any, data: Data) -> Outlook:
    """Filter as if everyone had been followed on. The masses are then the chances that they are."""
    stack = clusters.stack_of_clusters(model, params, data).whole_grid()
    is_ahead = moves_ahead(data)
    assert data.outcomes is not None
    stack = dataclasses.replace(
        stack, outcomes=jnp.where(is_ahead, 0, data.outcomes), gaps=data.gaps
    )
    is_later = jnp.pad(is_ahead[:-1], ((1, 0), (0, 0)))

    def weighed(_: None, found: joint_pass.Pass) -> tuple[Array, Array, Array]:
        moves, rows = found.moves, (found.filtered, found.moves.rows)
        endings = fences.map_rows(
            lambda row: moves.arithmetic.to_probabilities(moves.ending(*row)), rows
        )
        filtered = jnp.moveaxis(found.filtered_probabilities(), 2, 0)
        return (
            found.increments,
            joint.marginals(filtered, model.num_states, max(model.num_states)),
            endings,
        )

    log_weights = clusters.log_weights(params, data)
    increments, states, endings = joint_pass.from_forward(weighed, None, stack, log_weights)
    history, future = (jnp.where(x[:, None], increments, 0) for x in (~is_later, is_later))
    followed = nx.softmax(log_weights + history.sum(0))[None] * jnp.exp(future.cumsum(0))
    incidence = _before_each(jnp.where(is_ahead[:, None, None], followed[:, None] * endings, 0))
    return Outlook(
        states * followed.swapaxes(0, 1)[:, :, None, None], jnp.moveaxis(incidence, 2, 0)
    )


def _along(
    model: BaseModel, params: Any, data: Data, labels: Int[Array, " N"], paths: Int[Array, "T C N"]
) -> Outlook:
    """On a grid, weigh paths that take no account of any later ending by their chance of having none."""
    assert model.endings is not None
    logs = model.endings.hazards(params).along(paths.swapaxes(0, 1), labels, data.ending_covariates)
    logs, is_ahead = hazards.log_chances(logs), moves_ahead(data)
    followed = jnp.exp(_before_each(jnp.where(is_ahead, logs[0], 0)))
    incidence = _before_each(
        jnp.where(is_ahead, followed, 0)[:, None] * jnp.exp(logs[1:]).swapaxes(0, 1)
    )
    member = jax.nn.one_hot(labels, model.num_clusters, axis=0)[:, None, None]
    states = jax.nn.one_hot(paths, max(model.num_states), axis=2) * followed[:, None, None]
    return Outlook(member[:, :, None] * states[None], member * incidence[None])


def of_individuals(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> Outlook:
    """Return the outlook at one draw of the parameters."""
    if exact:
        return _exact(model, params, data)
    draws = individuals.sampled_paths(key, model, params, data)
    each = jax.vmap(functools.partial(_along, model, params, data))(draws.choice, draws.paths)
    return jax.tree.map(lambda x: x.mean(0), each)


def risks(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> Float[Array, "2 T J N"]:
    """The function for `individuals.average` that gives each risk and its square."""
    risk = nx.total(of_individuals(key, model, params, data, exact).incidence)
    return jnp.stack([risk, risk**2])


@functools.partial(compiling.light_jit, static_argnums=(0,))
def _of_population(
    exact: bool, model: BaseModel, data: Data, shares: Array, keys: Array, draws: Any
) -> Any:
    def one(row: tuple[Array, Any]) -> tuple[Array, Array]:
        (label_key, path_key), params = jax.random.split(row[0]), row[1]
        if exact:
            found = _exact(model, params, data)
        else:
            labels = choose(label_key, clusters.log_weights(params, data))
            stack = clusters.stack_of_clusters(model, params, data)
            found = _along(
                model,
                params,
                data,
                labels,
                unconditional.on_the_grid(path_key, stack, labels, None),
            )
        return nx.matmul(found.states[:, 0, 0].sum(1), shares), nx.matmul(found.incidence, shares)

    return lax.map(one, (keys, draws))


def of_population(
    model: BaseModel, draws: Any, data: Data, seed: int
) -> tuple[Float[np.ndarray, "draw M"], Float[np.ndarray, "draw M T J"], str]:
    """Return the share in each cluster, the share who are in it and have ended by each cause, and the method.

    `data` has no results. Its individuals give the covariates, and are followed from step 0.
    """
    count = len(data.lengths)
    data = dataclasses.replace(
        data, lengths=np.ones(count, np.int32), labels=None, may_underflow=False
    )
    first, which = collapsed.distinct(data)
    if is_sample := len(first) > _MOST_COVARIATE_ROWS:
        first, which = spaced(count, _MOST_COVARIATE_ROWS), np.arange(_MOST_COVARIATE_ROWS)
    part, shares = data.take(first), np.bincount(which) / len(which)
    how = f"exact, at the covariates of {len(first)} individuals" if is_sample else "exact"
    if not (exact := scenarios.is_exact(model) and pointwise.is_exact(model, part)):
        count = scenarios.SIMULATED_INDIVIDUALS * model.num_clusters
        part = data.take(np.resize(spaced(len(data.lengths), count), count))
        shares = np.full(count, 1 / count)
        how = f"simulated, {count:,} individuals in each draw"
    function = functools.partial(
        _of_population, exact, model, jax.device_put(part), shares.astype(draws.weights.dtype)
    )
    sizes, incidence = (
        np.concatenate(x)[: len(draws.weights)]
        for x in zip(*over_draws(function, draws, seed, 25), strict=True)
    )
    return sizes.astype(float), incidence.astype(float), how
