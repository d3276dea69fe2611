"""The exact likelihood of a group of series, with its gradient written by hand.

Only the steps at which someone was seen are visited. The others are crossed with a power of the
transition matrix.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from chmm_jax.latent import hazards, joint
from chmm_jax.latent.joint_moves import JointMoves
from chmm_jax.likelihood import public as likelihood
from chmm_jax.model import clusters
from chmm_jax.model.data import Data
from chmm_jax.model.evidence import beside_the_table, with_peaks_at_zero
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences, underflow
from chmm_jax.numerics.arithmetic import LOGS, SCALED, Scaled

_LONGEST_UNROLLED = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Group:
    """Distinct individuals that are followed over the same steps.

    Attributes:
        data: their data, at the steps in `visits` alone.
        counts: [N], how many individuals each stands for.
        visits: step 0, and the steps at which any of them was seen. None if their transition
            covariates differ, or in continuous time, so that they share no transition matrix and
            all steps are kept. With endings every step is a visit.
        is_large: whether the log-likelihood of the whole data set needs float64.
    """

    data: Data
    counts: Any
    visits: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})
    is_large: bool = dataclasses.field(metadata={"static": True})

    def padded(self, num_devices: int, axis_name: str) -> "Group":
        """Return the group for these devices, as `Data.padded` does."""
        counts = np.pad(self.counts, (0, -len(self.counts) % num_devices))
        return dataclasses.replace(
            self, data=self.data.padded(num_devices, axis_name), counts=counts
        )


def log_likelihoods(model: BaseModel, params: Any, group: Group) -> Float[Array, " N"]:
    """Return the log-likelihood of each distinct individual."""
    data = group.data
    if group.visits is None:
        return likelihood.of_individuals(model, params, data)
    if data.transition_covariates is not None:
        shift = jnp.einsum(
            "q,mqcij->mcij",
            data.transition_covariates[0, :, 0],
            params.transition_effect,
            precision="highest",
        )
        params = params._replace(intercept=params.intercept + shift, transition_effect=None)
        data = dataclasses.replace(data, transition_covariates=None)
    stack = clusters.stack_of_clusters(model, params, data)
    moves = JointMoves(SCALED, stack)
    initial, matrix = moves.expand(stack.log_initial).swapaxes(0, 1), moves.matrix
    assert matrix is not None
    gaps = np.diff(group.visits, append=group.visits[-1] + 1)
    # The gradient of a look-up would add the visits one by one, which is too coarse for a long series.
    onward = sum(
        jnp.where(gaps[:, None, None, None] == gap, _power(matrix, int(gap))[None], 0)
        for gap in np.unique(gaps)
    )
    table, log_scale = _emission_logs(model, params)
    shown = jax.nn.one_hot(data.symbols, params.emission.shape[3], dtype=table.dtype, axis=2)
    shown = shown.reshape(len(shown), -1, shown.shape[3])
    measured, log_peaks = _measured_logs(model, params, data)
    if model.endings:
        outcomes = _outcome_logs(model, params, data)
        measured = outcomes if measured is None else measured + outcomes
    initial = jnp.broadcast_to(initial, (*initial.shape[:2], shown.shape[2]))
    steps, visits = group.visits[-1] + 1, np.array(group.visits)

    def scaled(arithmetic: Scaled) -> underflow.Attempt:
        logs, least_mass = _forward(arithmetic, initial, onward, table, shown, measured)
        each = clusters.mixed(params, data, logs + nx.matmul(log_scale, shown.sum(0)) + log_peaks)
        log_weights = clusters.log_weights(params, data)
        return underflow.Attempt(each, log_weights, logs[None], lambda: least_mass * matrix.min())

    def in_logs() -> Array:
        places = np.full(steps, -1)
        places[visits] = np.arange(len(visits))
        return likelihood.in_logs(model, params, data.at_steps(places))

    return underflow.guarded(data.may_underflow, scaled, in_logs, steps, model.num_joint_states)


def _power(matrix: Array, exponent: int) -> Array:
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    square = nx.matmul(half, half)
    return nx.matmul(square, matrix) if exponent % 2 else square


def _emission_logs(model: BaseModel, params: Any) -> tuple[Array, Array]:
    """Return scaled log-probabilities [M·S, D·L] of each symbol, and the log-scales [1, D·L]."""
    table, log_scale = model.emissions.table(params)
    read = joint.enumerate_states(model.num_states)[list(model.channel_process)]
    logs = jnp.where(table == 0, joint.LOG_ZERO, jnp.log(nx.nonzero(table)))[..., 1:]
    logs = logs[np.arange(len(read))[:, None], read].transpose(2, 1, 0, 3)
    log_scale = log_scale[:, 1:].reshape(1, -1)
    return logs.reshape(-1, log_scale.shape[1]), log_scale


def _measured_logs(model: BaseModel, params: Any, data: Data) -> tuple[Array | None, Any]:
    """Return the measured channels' scaled log-evidence [V, M, S, N], and the sum of its scales [1, N]."""
    if (logs := beside_the_table(model, params, data)) is None:
        return None, 0
    logs, peaks = with_peaks_at_zero(logs)
    joined = joint.outer(LOGS, jnp.moveaxis(logs, 0, 2), model.num_states)
    return fences.materialise(jnp.moveaxis(joined, 0, 2)), peaks[None]


def _outcome_logs(model: BaseModel, params: Any, data: Data) -> Float[Array, "V M S N"]:
    """Return the log-probability of each step's outcome."""
    assert model.endings is not None and data.outcomes is not None
    in_each = functools.partial(model.endings.hazards(params).on_joint_states, model.num_states)
    covariates = data.ending_covariates
    logs = (
        in_each(None)[:, None] if covariates is None else jax.vmap(in_each, out_axes=1)(covariates)
    )
    logs, outcomes = logs.swapaxes(2, 3), jnp.asarray(data.outcomes)[:, None, None]
    found = hazards.of_outcomes(fences.materialise(hazards.log_chances(logs)), outcomes)
    if data.exposures is not None:
        found += hazards.for_exposures(logs, outcomes, data.exposures[:, None, None])
    return fences.materialise(found)


def _scan(step: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """Scan, or unroll a short series."""
    length = len(rows[0])
    if length > _LONGEST_UNROLLED:
        return fences.scan(step, carry, rows, reverse)
    results = {}
    for index in sorted(range(length), reverse=reverse):
        carry, results[index] = step(carry, jax.tree.map(lambda x, i=index: x[i], rows))
    return carry, jax.tree.map(lambda *xs: jnp.stack(xs), *(results[i] for i in range(length)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _forward(
    arithmetic: Scaled,
    initial: Array,
    matrices: Array,
    table: Array,
    shown: Array,
    measured: Array | None,
) -> tuple[Array, Array]:
    """Return the log-likelihood [M, N], and the least mass of a step.

    `matrices` [V, M, to, from] lead on from each visit, and its log-evidence is `table @ shown[v]` plus any
    `measured[v]`.
    """
    return _forward_with_residuals(arithmetic, initial, matrices, table, shown, measured)[0]


def _forward_with_residuals(
    arithmetic: Scaled,
    initial: Array,
    matrices: Array,
    table: Array,
    shown: Array,
    measured: Array | None,
) -> tuple:
    def step(predicted: Array, row: tuple) -> tuple[Array, tuple]:
        matrix, shown, measured = row
        logs = nx.matmul(table, shown).reshape(predicted.shape)
        evidence = jnp.exp(logs if measured is None else logs + measured)
        filtered, mass = arithmetic.normalise(predicted * evidence, 1)
        return nx.matmul(matrix, filtered), (evidence, filtered, mass)

    _, (evidence, filtered, masses) = _scan(step, initial, (matrices, shown, measured))
    residuals = matrices, shown, evidence, filtered, masses, None if measured is None else masses
    return (nx.total(jnp.log(masses)), masses.min()), residuals


def _backward(_: Scaled, residuals: tuple, slopes: tuple) -> tuple:
    """The gradient is the backward pass of Baum and Welch: expected counts, times the series' slopes."""

    def step(later: Array, row: tuple) -> tuple[Array, tuple]:
        matrix, shown, evidence, filtered, mass, measured, is_last = row
        message = jnp.where(is_last, slopes[0][:, None], nx.matmul(matrix.mT, later))
        # A state that cannot be reached has no bearing, and its message could overflow.
        onward = jnp.where(filtered > 0, message * evidence / nx.nonzero(mass)[:, None], 0)
        smoothed = (message * filtered).reshape(-1, shown.shape[1])
        return onward, (
            nx.matmul(later, filtered.mT),
            nx.matmul(smoothed, shown.T),
            None if measured is None else message * filtered,
        )

    filtered = residuals[3]
    is_last = np.arange(len(filtered)) == len(filtered) - 1
    start = jnp.zeros_like(filtered[0])
    first, (moves, emissions, smoothed) = _scan(step, start, (*residuals, is_last), reverse=True)
    return first, moves, emissions.sum(0), None, smoothed


_forward.defvjp(_forward_with_residuals, _backward)
