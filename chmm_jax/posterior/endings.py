"""The end of follow-up: who is still followed, each individual's risks, and the incidence of each cause.

These functions also serve a model without causes. Everyone is then followed, and the axis J is empty.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from chmm_jax.latent import hazards, joint, joint_pass, unconditional
from chmm_jax.latent.joint_pass import EndingMoves, Row
from chmm_jax.latent.stack import Stack, choose
from chmm_jax.latent.unconditional import Ends
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.panel import retiming
from chmm_jax.panel.arms import Arms
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import individuals, time_axis


def aalen_johansen(
    entry: Float[np.ndarray, " N"],
    end: Float[np.ndarray, " N"],
    cause: Int[np.ndarray, " N"],
    num_causes: int,
    times: Float[np.ndarray, " time"],
    weights: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "time J"]:
    """Estimate the share who have ended by each cause at each time, as in Aalen and Johansen (1978).

    An individual is at risk after its entry, and up to and at its end. A cause at its own entry comes
    just after it, when all who entered then are at risk.
    """
    end = np.where((end <= entry) & (cause > 0), np.nextafter(entry, np.inf, dtype=float), end)
    weights = np.ones(len(end)) if weights is None else weights
    moments, which = np.unique(end, return_inverse=True)
    ended = np.zeros((len(moments), 1 + num_causes))
    np.add.at(ended, (which, cause), weights)
    joins = np.minimum(np.searchsorted(moments, entry, "right"), which + 1)
    arrivals = np.bincount(joins, weights, len(moments) + 1)[:-1]
    at_risk = arrivals.cumsum() - (ended.sum(1).cumsum() - ended.sum(1))
    # Rounding could leave fewer at risk than end.
    at_risk = np.maximum(at_risk, ended[:, 1:].sum(1))
    hazards = ended[:, 1:] / np.where(at_risk > 0, at_risk, 1)[:, None]
    followed = np.append(1, np.cumprod(1 - hazards.sum(1))[:-1])
    incidence = np.vstack([np.zeros(num_causes), np.cumsum(followed[:, None] * hazards, axis=0)])
    return incidence[np.searchsorted(moments, np.nextafter(times, np.inf, dtype=float), "right")]


def observed_incidence(
    panel: Panel,
    ends: tuple[Float[np.ndarray, " N"], Int[np.ndarray, " N"]] | None = None,
    weights: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "time J"]:
    """Return that estimate at the panel's `times`, from its own ends or from these times and causes."""
    end, cause = ends or (panel.timeline.end, panel.timeline.cause)
    entry, end, times = time_axis.of(panel).on_model_clock(end)
    weights = panel.weights * (1 if weights is None else weights)
    return aalen_johansen(entry, end, cause, len(panel.causes), times, weights)


class Outlook(NamedTuple):
    """Probabilities given an individual's history. They mean nothing before its last step.

    Attributes:
        states: of being in the cluster, still followed, and in the state.
        incidence: of being in the cluster, and having ended by the cause since the end of follow-up. On a
            grid, it reaches as many steps past that end as the step is past the last one.
    """

    states: Float[Array, "M T C K N"]
    incidence: Float[Array, "M T J N"]


def _moves_ahead(data: Data) -> Bool[Array, "T N"]:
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
    stack: Stack, states: Float[Array, "T S M N"], shares: Float[AnyArray, "T N"]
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


def _exact_outlook(model: BaseModel, params: AnyParams, data: Data) -> Outlook:
    """Filter on as if nobody ended. The filter's total mass is then the chance of still being followed."""
    known, is_ahead = clusters.stack_of_clusters(model, params, data), _moves_ahead(data)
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


def _outlook_along(
    model: BaseModel,
    params: AnyParams,
    data: Data,
    labels: Int[Array, " N"],
    paths: Int[Array, "T C N"],
) -> Outlook:
    """On a grid, weigh paths that take no account of any later ending by their chance of having none."""
    member = jax.nn.one_hot(labels, model.num_clusters, axis=0)[:, None, None]
    states = member[:, :, None] * jax.nn.one_hot(paths, max(model.num_states), axis=2)[None]
    if model.endings is None:
        return _never_ending(states)
    logs = model.endings.hazards(params).along(paths.swapaxes(0, 1), labels, data.ending_covariates)
    shares: list[AnyArray] = [_moves_ahead(data).astype(logs.dtype)]
    if data.exposures is not None:
        shares += [1 - data.exposures, shares[0] * data.exposures.min(0)[None]]
    log_followed = hazards.log_chances(logs)[0] * sum(shares[:2])
    followed = jnp.exp(_before_each(log_followed))
    incidence = _incidence(
        *(followed[:, None] * hazards.chances_within(logs, x)[1:].swapaxes(0, 1) for x in shares)
    )
    return Outlook(states * followed[None, :, None, None], member * incidence[None])


def _never_ending(states: Float[Array, "M T C K N"]) -> Outlook:
    return Outlook(states, states[:, :, 0, :0])


def _outlook(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> Outlook:
    if exact:
        return _exact_outlook(model, params, data)
    draws = individuals.sampled_paths(key, model, params, data)
    along = functools.partial(_outlook_along, model, params, data)
    return jax.tree.map(lambda x: x.mean(0), jax.vmap(along)(draws.choice, draws.paths))


def outlook_at_entry(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> Outlook:
    """Return the outlook of individuals who have no results. Unless it is `exact`, one path is drawn."""
    if exact and model.causes:
        return _exact_outlook(model, params, data)
    stack = clusters.stack_of_clusters(model, params, data)
    log_weights = clusters.log_weights(params, data)
    if not exact:
        labels = choose(jax.random.fold_in(key, 1), log_weights)
        paths = unconditional.on_the_grid(key, stack, labels, None)
        return _outlook_along(model, params, data, labels, paths)
    filtered = joint_pass.from_forward(
        lambda _, found: found.filtered_probabilities(), None, stack.whole_grid(), log_weights
    )
    states = joint.marginals(jnp.moveaxis(filtered, 2, 0), model.num_states, max(model.num_states))
    return _never_ending(states * nx.softmax(log_weights)[:, None, None, None])


def outlook_throughout(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> tuple[Float[Array, "M N"], Outlook]:
    """Return the clusters' probabilities, and an outlook whose states during follow-up are smoothed."""
    membership, smoothed = individuals.by_cluster(
        jax.random.split(key)[1], model, params, data, exact
    )
    if not model.causes:
        return membership, _never_ending(smoothed)
    ahead = _outlook(jax.random.fold_in(key, 2), model, params, data, exact)
    is_followed = data.at_risk
    if data.exposures is not None:  # The step after an end between two steps lies ahead.
        is_followed &= jnp.roll(data.exposures, 1, axis=0) == 1
    states = jnp.where(is_followed[None, :, None, None], smoothed, ahead.states)
    return membership, Outlook(states, ahead.incidence)


def risk_moments(outlook: Outlook) -> Float[Array, "T 2 J N"]:
    """Return each risk and its square."""
    risk = nx.total(outlook.incidence)
    return jnp.stack([risk, risk**2], axis=1)


def risks(
    key: PRNGKeyArray, model: BaseModel, params: AnyParams, data: Data, exact: bool
) -> Float[Array, "T 2 J N"]:
    """The function for `individuals.average` that gives the `risk_moments`."""
    return risk_moments(_outlook(key, model, params, data, exact))


def chances_of_outcomes(
    model: BaseModel, params: AnyParams, states: Array, inputs: Array | None
) -> Array:
    """Return [1 + J, M, n] for states [C, M, n]: the chance of being followed on, and of each cause."""
    if model.endings is None:
        return jnp.ones(states[:1].shape)
    cluster, count = jnp.repeat(jnp.arange(model.num_clusters), states.shape[2]), states[0].size
    inputs = None if inputs is None else jnp.broadcast_to(inputs, (1, len(inputs), count))
    logs = model.endings.hazards(params).along(
        states.reshape(len(states), 1, count), cluster, inputs
    )
    return jnp.exp(hazards.log_chances(logs)).reshape(-1, *states.shape[1:])


def is_followed(ends: Ends | None, shape: tuple[int, ...]) -> Bool[Array, "T N"]:
    """Mark the steps of a simulation that come before its endings."""
    return jnp.ones(shape, bool) if ends is None else ends.step[None] >= nx.positions(shape[0], 1)


def _end_times(panel: Panel, ends: Ends) -> Float[np.ndarray, "... N"]:
    """Return when the simulated follow-up of the individuals of `panel` ended."""
    assert panel.end_time is not None
    before = np.fmax.accumulate(panel.step_times, axis=1)[np.arange(len(panel.ids)), ends.step]
    elapsed = ends.elapsed.astype(float) * panel.model_time_unit
    return np.where(ends.cause > 0, before + elapsed, panel.end_time)


def with_simulated_ends(
    panel: Panel, ends: Ends | None, is_timed: bool = False
) -> tuple[Panel, Bool[np.ndarray, "N T"]]:
    """Return the panel with the endings of a simulation, and mark the steps that come after them.

    If `is_timed`, the endings keep their own times on a grid too.
    """
    if ends is None:
        return panel, np.zeros(panel.step_times.shape, bool)
    elapsed = ends.elapsed if is_timed else time_axis.of(panel).recorded(np.asarray(ends.elapsed))
    times = _end_times(panel, ends._replace(elapsed=jnp.asarray(elapsed)))
    ended = dataclasses.replace(panel, end_time=times, end_cause=np.asarray(ends.cause))
    return ended, np.arange(panel.num_steps) > np.asarray(ends.step)[:, None]


def censored_at(panel: Panel, times: Float[np.ndarray, " N"]) -> Panel:
    """Return the panel in which nobody has a cause, and everyone is followed to these times."""
    if not panel.causes:
        return panel
    return dataclasses.replace(panel, end_time=times, end_cause=np.zeros(len(times), np.int32))


def checked_incidence(
    panel: Panel, planned: Panel, ends: Ends | None, arms: Arms | None
) -> dict[str, tuple]:
    """Return the predictive check's variables, given the `ends` [draw, N] of the `planned` individuals."""
    if ends is None:
        return {}
    times, causes = _end_times(planned, ends), np.asarray(ends.cause)

    def of_some(rows: np.ndarray) -> np.ndarray:
        """Return [study, time, J], with the real study first."""
        some = retiming.of_some(panel, rows)
        studies = None, *zip(times[:, rows], causes[:, rows], strict=True)
        return np.array([observed_incidence(some, own) for own in studies])

    found = {"incidence": (["step", "cause"], of_some(np.arange(len(panel.ids))))}
    if arms is not None:
        each = [of_some(np.flatnonzero(members)) for members in arms.members.values()]
        found["arm_incidence"] = ["arm", "step", "cause"], np.stack(each, axis=1)
    real = {f"observed_{name}": (axes, x[0]) for name, (axes, x) in found.items()}
    simulated = {
        f"replicated_{name}": (["draw", *axes], x[1:]) for name, (axes, x) in found.items()
    }
    return real | simulated
