"""The exact likelihood of series that are laid out as `Trees`, with its gradient written by hand."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.latent import hazards, joint
from chmm_jax.likelihood import arms
from chmm_jax.likelihood import public as likelihood
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.evidence import beside_the_table
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, precision, underflow
from chmm_jax.numerics.arithmetic import Scaled

_BYTES_OF_A_SHORT_ROW, _MOST_PIECES = 256, 9
_LOG_2 = math.log(2)


def log_likelihoods(model: BaseModel, params: Any, trees: Trees) -> Float[Array, " N"]:
    """Return the log-likelihood [N] of each distinct individual."""
    on_roots = dataclasses.replace(trees.data, initial_covariates=trees.initial_covariates)
    first = jnp.maximum(clusters.log_initial_of(model, params, on_roots), joint.LOG_ZERO)
    roots = jnp.exp(joint.sum_over_processes(model.latent_states, first.transpose(3, 2, 0, 1)))
    roots = jnp.concatenate([jnp.ones_like(roots[:1]), roots])
    if trees.ladder is None:
        forward = arms.matrices(model, params, trees.arms, trees.gaps)
    else:
        forward = arms.rough_matrices(model, params, trees.arms, trees.ladder)
    matrices = jnp.concatenate([forward, forward.mT])
    by_row = (
        np.arange(len(trees.parents), dtype=np.uint32),
        trees.parents,
        trees.evidence,
        trees.matrices,
    )
    indices = by_row, (trees.before, trees.middle, trees.after)
    log_evidence, data = _log_evidence(model, params, trees.patterns), trees.data
    if model.endings:
        log_evidence += _log_chances_of_causes(model, params, trees.patterns)

    def scaled(arithmetic: Scaled) -> underflow.Attempt:
        by_cluster, least_mass = _pass(arithmetic, roots, matrices, log_evidence, indices)
        each, log_weights = (
            clusters.mixed(params, data, by_cluster),
            clusters.log_weights(params, data),
        )
        return underflow.Attempt(
            each, log_weights, by_cluster[None], lambda: least_mass * forward.min()
        )

    in_logs = functools.partial(likelihood.in_logs, model, params, data)
    return underflow.guarded(
        data.may_underflow, scaled, in_logs, len(data.symbols), model.num_joint_states
    )


def _log(probabilities: Array) -> Array:
    return jnp.where(probabilities == 0, joint.LOG_ZERO, jnp.log(nx.nonzero(probabilities)))


def _log_chances_of_causes(model: BaseModel, params: Any, patterns: Data) -> Array:
    """Return [pattern, M, S]: the log-probability or the log-rate of each pattern's cause.

    The matrices hold the chance of being followed on for a whole move, so any exposure counts here too.
    """
    assert patterns.outcomes is not None
    covariates = None if patterns.ending_covariates is None else patterns.ending_covariates[0]
    log_hazards = arms.log_hazards(model, params, arms.Arms(ending_covariates=covariates))
    logs = log_hazards if model.continuous_time else hazards.log_chances(log_hazards)[1:]
    is_cause = jax.nn.one_hot(patterns.outcomes[0] - 1, len(logs), dtype=logs.dtype)
    if covariates is None:
        found = jnp.einsum("pj,jsm->pms", is_cause, logs[..., 0], precision="highest")
    else:
        found = nx.total(is_cause.T[:, None, None] * logs).T
    if patterns.exposures is None:
        return found
    return found + hazards.for_exposures(log_hazards, patterns.outcomes[0], patterns.exposures[0]).T


def _log_evidence(model: BaseModel, params: Any, patterns: Data) -> Array:
    """Return [pattern, M, S]: the log-probability of each pattern of results."""
    *_, width, symbols = params.emission.shape
    shown = jax.nn.one_hot(patterns.symbols[0].T, symbols, dtype=params.emission.dtype)
    if (others := beside_the_table(model, params, patterns)) is None:
        read = joint.indicators(model.num_states, width)[list(model.channel_process)]
        logs = jnp.einsum("mdkl,dks->dlms", _log(params.emission), read, precision="highest")
        return jnp.einsum("pdl,dlms->pms", shown, logs, precision="highest")
    # Nearly every visit has a pattern of its own, so all that can be is added before the joint state.
    reads = np.eye(len(model.num_states), dtype=shown.dtype)[list(model.channel_process)]
    table = jnp.einsum("mdkl,dc->dlmck", _log(params.emission), reads, precision="highest")
    logs = jnp.einsum("pdl,dlmck->pmck", shown, table, precision="highest")
    logs += fences.materialise(jnp.maximum(others[0], joint.LOG_ZERO)).transpose(3, 2, 0, 1)
    return joint.sum_over_processes(model.num_states, logs)


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds")


def _add(table: Array, index: Array, values: Array) -> Array:
    """Add rows of values. XLA makes a tight loop only of short rows, so long ones go in pieces."""
    width, most = table.shape[1], _BYTES_OF_A_SHORT_ROW // table.dtype.itemsize
    pieces = next(n for n in range(1, width + 1) if width % n == 0 and width // n <= most)
    if pieces > _MOST_PIECES:
        pieces = 1
    places = index.reshape(-1, 1) * pieces + np.arange(pieces, dtype=np.uint32)[None]
    short = table.reshape(-1, width // pieces).at[places.ravel()]
    return short.add(values.reshape(places.size, -1), mode="promise_in_bounds").reshape(table.shape)


def _scaled_evidence(logs: Float[Array, "pattern S"]) -> tuple[Array, Array]:
    """Return each pattern's evidence over a power of two, so that it cannot underflow, and the exponent."""
    top = lax.stop_gradient(logs).max(1)
    exponent = jnp.round(top / _LOG_2)
    # The rest is beyond ±1 only by the rounding error of a huge number.
    rest = jnp.clip(top - exponent * _LOG_2, -1, 1)
    evidence = jnp.exp(logs - top[:, None] + rest[:, None])
    return evidence, jnp.where(top < joint.LOG_ZERO / 2, -jnp.inf, exponent)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _pass(
    arithmetic: Scaled, roots: Array, matrices: Array, log_evidence: Array, indices: tuple
) -> tuple[Array, Array]:
    """Return the log-likelihood [M, N] of each series in each cluster, and the least mass of a step.

    Vectors are scaled by powers of two, whose exponents add up exactly. A running sum of logarithms would
    round each term to the precision of the total, which in float32 costs whole nats over a long series.
    """
    return _from_the_roots(arithmetic, roots, matrices, log_evidence, indices)[0]


def _from_the_roots(
    arithmetic: Scaled, roots: Array, matrices: Array, log_evidence: Array, indices: tuple
) -> tuple:
    num_roots, count, states = roots.shape
    by_row, (before, middle, after) = indices
    first, (rows, size) = num_roots * count, by_row[1].shape
    evidence, doublings = _scaled_evidence(log_evidence.reshape(-1, states))
    lanes = matrices.reshape(-1, states, states)

    def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        (vectors, exponents), (number, parent, pattern, matrix) = carry, row
        weighed = arithmetic.rounded(_take(vectors, parent) * _take(evidence, pattern))
        power, exponent = precision.power_of_two(weighed.sum(1))
        inverse = 1 / nx.nonzero(power)
        filtered = (weighed * inverse[:, None]).reshape(len(matrix), -1, states)
        moved = nx.matmul(filtered, _take(lanes, matrix)).reshape(size, states)
        so_far = _take(exponents, parent) + _take(doublings, pattern) + exponent
        start = first + number * size
        vectors = lax.dynamic_update_slice_in_dim(vectors, moved, start, 0)
        exponents = lax.dynamic_update_slice_in_dim(exponents, so_far, start, 0)
        return (vectors, exponents), (filtered, inverse)

    vectors = jnp.pad(roots.reshape(first, states), ((0, rows * size), (0, 0)))
    (vectors, exponents), by_node = lax.scan(step, (vectors, jnp.zeros_like(vectors[:, 0])), by_row)
    joined = _take(vectors, before) * _take(evidence, middle) * _take(vectors, after)
    mass = arithmetic.rounded(joined).sum(2)
    power, exponent = precision.power_of_two(mass)
    exponent += _take(exponents, before) + _take(doublings, middle) + _take(exponents, after)
    result = exponent * _LOG_2 + jnp.log(mass / nx.nonzero(power))
    least_mass = jnp.where(
        (result > -jnp.inf).all(), jnp.minimum(mass.min(), 1 / by_node[1].max()), 0
    )
    return (result, least_mass), (roots, matrices, evidence, indices, vectors, by_node, mass)


def _to_the_roots(_: Scaled, residuals: tuple, slopes: tuple) -> tuple[Array, Array, Array, None]:
    """The gradient is the backward pass of Baum and Welch: expected counts, times the series' slopes."""
    roots, matrices, evidence, (by_row, (before, middle, after)), vectors, by_node, mass = residuals
    num_roots, count, states = roots.shape
    first, size = num_roots * count, by_row[1].shape[1]
    lanes = matrices.reshape(-1, states, states).mT

    def step(carry: tuple[Array, Array, Array], row: tuple) -> tuple[tuple, None]:
        messages, shown, moves = carry
        (number, parent, pattern, matrix), (filtered, inverse) = row
        later = lax.dynamic_slice_in_dim(messages, first + number * size, size)
        later = later.reshape(filtered.shape)
        message = nx.matmul(later, _take(lanes, matrix)).reshape(size, states)
        moves = _add(moves, matrix, nx.matmul(filtered.mT, later).reshape(len(matrix), -1))
        filtered = filtered.reshape(size, states)
        # A state that cannot be reached has no bearing, and its message could overflow.
        onward = jnp.where(filtered > 0, message * _take(evidence, pattern) * inverse[:, None], 0)
        shown = _add(shown, pattern, message * filtered)
        return (_add(messages, parent, onward), shown, moves), None

    past, future = _take(vectors, before), _take(vectors, after)
    present = _take(evidence, middle) * (slopes[0] / nx.nonzero(mass))[:, :, None]
    messages = _add(_add(jnp.zeros_like(vectors), before, present * future), after, present * past)
    shown = _add(jnp.zeros_like(evidence), middle, past * present * future)
    sums = messages, shown, jnp.zeros_like(lanes).reshape(len(lanes), -1)
    (messages, shown, moves) = lax.scan(step, sums, (by_row, by_node), reverse=True)[0]
    return (
        messages[:first].reshape(roots.shape),
        moves.reshape(matrices.shape),
        shown.reshape(-1, count, states),
        None,
    )


_pass.defvjp(_from_the_roots, _to_the_roots)
