"""The likelihood of a model whose processes are not coupled, with its gradient written by hand.

All processes and clusters go through one scan side by side. Covariates on the moves are left out, and
so are the states' effects on the hazards.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.kernels.gibbs import endings
from chmm_jax.kernels.gibbs.process_likelihood import channel_table
from chmm_jax.latent import markov
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.evidence import beside_the_table
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arithmetic import SCALED


def gradient_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one gradient of the posterior without coupling."""
    steps, _, individuals = data.symbols.shape
    entries = model.num_clusters * steps * individuals * sum(model.num_states)
    return 2e-4 + entries * (4e-9 + 2e-9 * max(model.num_states))


def total_log_likelihood(model: BaseModel, params: Any, data: Data) -> Array:
    """Return the sum of all individuals' log-likelihoods."""
    channels, columns = channel_table(model).T, jnp.asarray(data.symbols, jnp.int32) + 1
    table, log_scales = model.emissions.table(params)
    log_scale = nx.lookup(log_scales, nx.positions(len(log_scales), 1), columns).sum()
    # A process with fewer channels than another reads some more, whose results are all missing.
    columns = jnp.where(channels[None, :, :, None] < 0, 0, columns[:, np.maximum(channels, 0)])
    table = table[np.maximum(channels, 0)].transpose(0, 4, 2, 1, 3)[..., None]
    intercept = model.dynamics.transition(params).intercept
    matrices = nx.softmax(intercept.transpose(2, 3, 1, 0), axis=1)[..., None]
    initial = jnp.exp(clusters.log_initial_of(model, params, data)).swapaxes(0, 1)
    initial = jnp.broadcast_to(initial, (*initial.shape[:3], len(data.lengths)))
    others, log_peaks = beside_the_table(model, params, data), jnp.zeros((1, 1))
    if others is not None:
        peaks = nx.peak(others, 2)
        others, log_peaks = (others - peaks[:, :, None]).swapaxes(1, 2), peaks.sum((0, 1))
    if model.emissions.measured is not None and data.readings is not None:
        log_peaks += model.emissions.measured.log_units(data.readings)[None]
    arrays = fences.materialise((initial, matrices, table, columns[:, :, :, None], others))
    by_cluster = _pass(*arrays) + log_peaks
    if model.endings:
        paths = jnp.zeros((len(model.num_states), *data.symbols[:, 0].shape), jnp.int32)
        each = (paths[0, 0] + cluster for cluster in range(model.num_clusters))
        by_cluster += jnp.stack(
            [endings.log_likelihoods(model, params, data, paths, x) for x in each]
        )
    return log_scale + nx.log_total(clusters.log_weights(params, data) + by_cluster).sum()


@jax.custom_vjp
def _pass(
    initial: Array, matrices: Array, table: Array, columns: Array, others: Array | None
) -> Array:
    """Return [M, N].

    The arguments are [K, C, M, N], [from, to, C, M, 1], [channel, column, K, C, M, 1] and
    [T, channel, C, 1, N], and any other log-evidence [T, K, C, M, N].
    """
    return _forward(initial, matrices, table, columns, others)[0]


def _forward(
    initial: Array, matrices: Array, table: Array, columns: Array, others: Array | None
) -> tuple:
    def evidence(row: tuple[Array, Any]) -> Array:
        factors = map(nx.pick, nx.slices(table), nx.slices(row[0]))
        return math.prod(factors, start=1 if row[1] is None else jnp.exp(row[1]))  # type: ignore[return-value]

    def predict(filtered: Array, _: None) -> Array:
        return nx.total(fences.materialise(filtered)[:, None] * matrices)

    filtered, masses, _ = markov.filter_forward(
        SCALED, initial, evidence, predict, (columns, others), None
    )
    logs = fences.materialise(jnp.log(masses)).sum((0, 1))
    return logs, (initial, matrices, table, columns, others, filtered)


def _backward(residuals: tuple, weights: Array) -> tuple:
    """The gradient is the expected counts, times `weights`, over the probabilities that they count."""
    initial, matrices, table, columns, others, filtered = residuals

    def step(carry: tuple, row: tuple[Array, Array]) -> tuple[tuple, Any]:
        (later, moves, shown), (filtered, columns) = carry, row
        smoothed, ratio = markov.smooth_one_step(SCALED, later, filtered, matrices)
        smoothed = fences.materialise(smoothed)
        is_shown = columns[:, None, None] == nx.positions(table.shape[1], 4)[None, 1:]
        shown += jnp.where(is_shown, smoothed[None, None], 0)
        return (
            smoothed,
            moves + filtered[:, None] * ratio[None],
            shown,
        ), None if others is None else smoothed

    # The move after the last step adds the same to every entry of a row, which the softmax ignores.
    beyond = nx.total(filtered[-1, :, None] * matrices) * weights[None, None]
    zeros = (
        jnp.zeros((*x.shape[:-1], weights.shape[1]), x.dtype) for x in (matrices, table[:, 1:])
    )
    (first, moves, shown), states = fences.scan(
        step, (beyond, *zeros), (filtered, columns), reverse=True
    )
    shown = jnp.pad(shown.sum(-1, keepdims=True), ((0, 0), (1, 0), *[(0, 0)] * 4))
    return (
        first / nx.nonzero(initial),
        moves.sum(-1, keepdims=True),
        shown / nx.nonzero(table),
        None,
        states,
    )


_pass.defvjp(_forward, _backward)
