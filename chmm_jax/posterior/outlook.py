"""What lies after an individual's last step: its states while it is followed, and its risk of each cause."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.latent import hazards, joint, joint_pass
from chmm_jax.latent.joint_moves import EndingMoves, Row
from chmm_jax.latent.stack import Stack
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED
from chmm_jax.posterior import individuals


class Outlook(NamedTuple):
    """Probabilities given an individual's history. They mean nothing before its last step.

    Attributes:
        states: of being in the cluster, still followed, and in the state.
        incidence: of being in the cluster, and having ended by the cause since the end of follow-up. On a
            grid, it reaches as many steps past that end as the step is past the last one.
    """

    states: Float[Array, "M T C K N"]
    incidence: Float[Array, "M T J N"]


def moves_ahead(data: Data) -> Bool[Array, "T N"]:
    """Mark the moves from each individual's last step on."""
    return jnp.asarray(data.lengths)[None] - 1 <= nx.positions(len(data.symbols), 1)


def _before_each(changes: Float[Array, "T ..."]) -> Float[Array, "T ..."]:
    """Add up what the moves before each step have changed."""
    return jnp.concatenate([jnp.zeros_like(changes[:1]), changes[:-1].cumsum(0)])


def _incidence(whole: Array, rest: Array | None = None, beginnings: Array | None = None) -> Array:
    """Add up the chances [T, ...] of ending in each `whole` move ahead.

    Someone who was censored within a move can also end in the `rest` of it. A whole number of steps later,
    as much of another move has passed, and `beginnings` are the chances of ending in that much of each.
    """
    if rest is None or beginnings is None:
        return _before_each(whole)
    return _before_each(rest + whole) - jnp.roll(whole - beginnings, 1, 0).at[0].set(0)


def _ending_within(
    stack: Stack, states: Float[Array, "T S M N"], shares: Float[Array, "T N"]
) -> Float[Array, "T J M N"]:
    """On a grid, return the chance of each cause within some shares of the moves from these states."""
    moves = EndingMoves(SCALED, stack)

    def of_move(row: tuple[Array, Row, Array]) -> Array:
        by_state = hazards.chances_within(moves.log_hazards(row[1]), row[2])[1:]
        return nx.total(by_state * row[0][None], 1)

    return fences.map_rows(of_move, (states, moves.rows, shares))


def _looking_ahead(_: None, found: joint_pass.Pass) -> tuple[Array, Array, Array]:
    moves, rows = found.moves, (found.filtered, found.moves.rows)
    endings = fences.map_rows(
        lambda row: moves.arithmetic.to_probabilities(moves.ending(*row)), rows
    )
    return found.increments, found.filtered_probabilities(), endings


def _looking_back(_: None, found: joint_pass.Pass) -> tuple[Array, Array]:
    return found.increments.sum(0), found.smoothed_probabilities()


def exactly(model: BaseModel, params: Any, data: Data) -> Outlook:
    """Filter as if everyone had been followed on. The masses are then the chances that they are."""
    known, is_ahead = clusters.stack_of_clusters(model, params, data), moves_ahead(data)
    assert data.outcomes is not None
    stack = dataclasses.replace(
        known.whole_grid(),
        outcomes=jnp.where(is_ahead, 0, data.outcomes),
        gaps=data.gaps,
        exposures=None,
    )
    log_weights = clusters.log_weights(params, data)
    increments, filtered, endings = joint_pass.from_forward(
        _looking_ahead, None, stack, log_weights
    )
    is_later = jnp.pad(is_ahead[:-1], ((1, 0), (0, 0)))
    history, future = (jnp.where(x[:, None], increments, 0) for x in (~is_later, is_later))
    if data.exposures is None:
        followed = nx.softmax(log_weights + history.sum(0))[None] * jnp.exp(future.cumsum(0))
        parts = []
    else:
        so_far, smoothed = joint_pass.from_forward(_looking_back, None, known, log_weights)
        membership = nx.softmax(log_weights + so_far)
        outlasts = jnp.where(membership > 0, jnp.exp(history.sum(0) - so_far), 0)
        followed = (membership * outlasts)[None] * jnp.exp(future.cumsum(0))
        passed = jnp.where(is_ahead, data.exposures.min(0)[None], 0)
        parts = [
            membership[None, None] * _ending_within(stack, smoothed, 1 - data.exposures),
            followed[:, None] * _ending_within(stack, filtered, passed),
        ]
    whole = jnp.where(is_ahead[:, None, None], followed[:, None] * endings, 0)
    states = joint.marginals(jnp.moveaxis(filtered, 2, 0), model.num_states, max(model.num_states))
    return Outlook(
        states * followed.swapaxes(0, 1)[:, :, None, None],
        jnp.moveaxis(_incidence(whole, *parts), 2, 0),
    )


def along(
    model: BaseModel, params: Any, data: Data, labels: Int[Array, " N"], paths: Int[Array, "T C N"]
) -> Outlook:
    """On a grid, weigh paths that take no account of any later ending by their chance of having none."""
    assert model.endings is not None
    logs = model.endings.hazards(params).along(paths.swapaxes(0, 1), labels, data.ending_covariates)
    shares = [moves_ahead(data).astype(logs.dtype)]
    if data.exposures is not None:
        shares += [1 - data.exposures, shares[0] * data.exposures.min(0)[None]]
    log_followed = hazards.log_chances(logs)[0] * sum(shares[:2])
    followed = jnp.exp(_before_each(log_followed))
    incidence = _incidence(
        *(followed[:, None] * hazards.chances_within(logs, x)[1:].swapaxes(0, 1) for x in shares)
    )
    member = jax.nn.one_hot(labels, model.num_clusters, axis=0)[:, None, None]
    states = jax.nn.one_hot(paths, max(model.num_states), axis=2) * followed[:, None, None]
    return Outlook(member[:, :, None] * states[None], member * incidence[None])


def of_individuals(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> Outlook:
    """Return the outlook at one draw of the parameters."""
    if exact:
        return exactly(model, params, data)
    draws = individuals.sampled_paths(key, model, params, data)
    each = jax.vmap(functools.partial(along, model, params, data))(draws.choice, draws.paths)
    return jax.tree.map(lambda x: x.mean(0), each)


def risks(
    key: PRNGKeyArray, model: BaseModel, params: Any, data: Data, exact: bool
) -> Float[Array, "2 T J N"]:
    """The function for `individuals.average` that gives each risk and its square."""
    risk = nx.total(of_individuals(key, model, params, data, exact).incidence)
    return jnp.stack([risk, risk**2])
