"""The exact log-likelihood of a whole data set, tuned for its gradient.

Identical individuals are merged, and steps without a visit are crossed with a power of the
transition matrix. A data set that fits in the cache is then laid out as `Trees`. Any other goes in
groups, which can be cut into tiles and split among devices. Series of very different lengths go in
separate groups, so that short ones are not padded to the longest.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.latent import devices, fusion, joint, joint_pass, tiles, underflow
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.arithmetic import SCALED, Scaled
from chmm_jax.model import clusters, likelihood, tree_pass, trees
from chmm_jax.model.data import Data, tile_size
from chmm_jax.model.structure import BaseModel

_LONGEST_UNROLLED, _MOST_PATTERNS = 6, 6
_WORTH_A_GROUP = 30_000
"""A group of its own must save this many joint states × steps × individuals."""

_MOST_TREE_ENTRIES, _MOST_TREE_STATES = 2**23, 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Group:
    """Distinct individuals that are followed over the same steps.

    Attributes:
        data: their data, at the steps in `visits` alone.
        counts: [N], how many individuals each stands for.
        visits: step 0, and the steps at which any of them was seen. None if their transition
            covariates differ, so that they share no transition matrix and all steps are kept.
        is_large: whether the whole data set is, in the sense of `Data.is_large`.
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


Merged = tuple[Group, ...] | tuple[trees.Trees]
"""A data set in the form that `total_log_likelihood` takes."""


def merge(
    model: BaseModel, data: Data, counted: np.ndarray | None = None, divisible: bool = False
) -> Merged:
    """Merge and group the individuals. Traced data cannot be compared, and stay as they are.

    The mask `counted` [N] leaves some out of the likelihood without changing any shape. Pass
    `divisible` for groups that devices can split.
    """
    (steps, _, individuals), is_large = data.symbols.shape, data.is_large
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        visits: Any = tuple(range(steps)) if data.transition is None else None
        return (Group(data, jnp.ones(individuals, jnp.int32), visits, is_large),)
    data = jax.device_get(data)
    first, which = distinct(data)
    counts = np.bincount(which, counted)
    data, counts, groups = data.take(first), counts.astype(np.int32), []
    if (patterns := _by_covariates(data)) is None:
        return (Group(data, counts, None, is_large),)
    entries = max((data.symbols >= 0).any(1).sum(), len(counts)) * model.num_joint_states
    small = model.num_clusters * entries <= _MOST_TREE_ENTRIES
    if small and model.num_joint_states <= _MOST_TREE_STATES and not (divisible or data.axis_name):
        return (trees.grow(data, counts, model.num_clusters, model.num_joint_states, is_large),)
    for same in patterns:
        states = model.num_joint_states * model.num_clusters
        for members in _by_length(data.lengths[same], states, 2 // len(patterns)):
            part = data.take(same[members])
            visits = np.union1d(0, np.flatnonzero((part.symbols >= 0).any((1, 2))))
            part = dataclasses.replace(part, symbols=part.symbols[visits])
            groups.append(Group(part, counts[same[members]], tuple(visits.tolist()), is_large))
    return tuple(groups)


def _by_covariates(data: Data) -> list[np.ndarray] | None:
    """Split by the transition covariates, if they are fixed in time and take few values."""
    if data.transition is None:
        return [np.arange(len(data.lengths))]
    patterns, which = np.unique(data.transition[0].T, axis=0, return_inverse=True)
    if len(patterns) > _MOST_PATTERNS or (data.transition != data.transition[:1]).any():
        return None
    return [np.flatnonzero(which == pattern) for pattern in range(len(patterns))]


def distinct(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each set of identical individuals, and the set of each individual."""
    columns = [leaf.reshape(-1, leaf.shape[-1]).T for leaf in jax.tree.leaves(data)]
    rows = np.concatenate([np.ascontiguousarray(c).view(np.uint8) for c in columns], axis=1)
    _, first, which = np.unique(
        rows.view(f"V{rows.shape[1]}"), return_index=True, return_inverse=True
    )
    return first, which.ravel()


def _by_length(lengths: np.ndarray, states: int, splits: int = 2) -> list[np.ndarray]:
    """Split off the shortest series where that saves most, and then split the longer ones again."""
    order = np.argsort(lengths, kind="stable")
    saved = np.arange(1, len(order) + 1) * (lengths.max() - lengths[order].astype(np.int64))
    worth = max(_WORTH_A_GROUP / states, 0.15 * len(order) * lengths.max())
    if not splits or saved.max() < worth:
        return [order]
    short, long = np.split(order, [saved.argmax() + 1])
    return [short, *(long[part] for part in _by_length(lengths[long], states, splits - 1))]


def total_log_likelihood(model: BaseModel, params: Any, groups: Any) -> Array:
    """Return the sum of all individuals' log-likelihoods. `groups` is what `merge` returned."""
    if isinstance(whole := groups[0], trees.Trees):
        each = tree_pass.log_likelihoods(model, params, whole)
        return _counted(whole.counts, each)

    def on_device(params: Any) -> Any:
        def on_tile(tile: Group, repeated: Array | None) -> Array:
            counts = tile.counts if repeated is None else jnp.where(repeated, 0, tile.counts)
            return _counted(counts, _log_likelihood(model, params, tile))

        return sum(tiles.sum_over(on_tile, group, _tile_size(model, group)) for group in groups)

    return devices.total(on_device, params, groups[0].data.axis_name)


def _counted(counts: Array, each: Array) -> Array:
    return jnp.sum(counts.astype(each.dtype) * jnp.where(counts > 0, each, 0))


def _tile_size(model: BaseModel, group: Group) -> int:
    if group.visits is None:
        return likelihood.exact_tile_size(model, group.data)
    return tile_size(model, group.data, model.num_joint_states)


def _log_likelihood(model: BaseModel, params: Any, group: Group) -> Array:
    data = group.data
    if group.visits is None:
        return likelihood.of_individuals(model, params, data)
    if data.transition is not None:
        shift = jnp.einsum(
            "q,mqcij->mcij", data.transition[0, :, 0], params.transition_effect, precision="highest"
        )
        params = params._replace(intercept=params.intercept + shift, transition_effect=None)
        data = dataclasses.replace(data, transition=None)
    stack = clusters.stack_of_clusters(model, params, data)
    moves = joint_pass.JointMoves(SCALED, stack)
    initial, matrix = moves.expand(stack.log_initial).swapaxes(0, 1), moves.matrix
    assert matrix is not None
    gaps = np.diff(group.visits, append=group.visits[-1] + 1)
    distinct, which = np.unique(gaps, return_inverse=True)
    powers = jnp.stack([_power(matrix, int(gap)) for gap in distinct])
    table, log_scale = _emission_logs(model, params)
    shown = jax.nn.one_hot(data.symbols, params.emission.shape[3], dtype=table.dtype, axis=2)
    shown = shown.reshape(len(shown), -1, shown.shape[3])
    initial = jnp.broadcast_to(initial, (*initial.shape[:2], shown.shape[2]))
    steps, visits = group.visits[-1] + 1, np.array(group.visits)

    def scaled(arithmetic: Scaled) -> underflow.Attempt:
        logs, least_mass = _forward(arithmetic, initial, powers[which], table, shown)
        each = clusters.mixed(params, data, logs + nx.matmul(log_scale, shown.sum(0)))
        log_weights = clusters.log_weights(params, data)
        return underflow.Attempt(each, log_weights, logs[None], lambda: least_mass * matrix.min())

    def in_logs() -> Array:
        missing = jnp.full((steps, *data.symbols.shape[1:]), -1, data.symbols.dtype)
        on_grid = dataclasses.replace(data, symbols=missing.at[visits].set(data.symbols))
        return likelihood.in_logs(model, params, on_grid)

    return underflow.guarded(data.may_underflow, scaled, in_logs, steps, model.num_joint_states)


def _power(matrix: Array, exponent: int) -> Array:
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    square = nx.matmul(half, half)
    return nx.matmul(square, matrix) if exponent % 2 else square


def _emission_logs(model: BaseModel, params: Any) -> tuple[Array, Array]:
    """Return scaled log-probabilities [M·S, D·L] of each symbol, and the log-scales [1, D·L]."""
    table, log_scale = clusters.emission_table(model, params)
    read = joint.enumerate_states(model.num_states)[list(model.channel_process)]
    # A product with zero-one indicators cannot take −inf. This stands in, and its exp is zero.
    logs = jnp.where(table == 0, -1e30, jnp.log(nx.nonzero(table)))[..., 1:]
    logs = logs[np.arange(len(read))[:, None], read].transpose(2, 1, 0, 3)
    log_scale = log_scale[:, 1:].reshape(1, -1)
    return logs.reshape(-1, log_scale.shape[1]), log_scale


def _scan(step: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """Scan, or unroll a short series."""
    length = len(rows[0])
    if length > _LONGEST_UNROLLED:
        return fusion.scan(step, carry, rows, reverse)
    results = {}
    for index in sorted(range(length), reverse=reverse):
        carry, results[index] = step(carry, tuple(row[index] for row in rows))
    return carry, jax.tree.map(lambda *xs: jnp.stack(xs), *(results[i] for i in range(length)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _forward(
    arithmetic: Scaled, initial: Array, matrices: Array, table: Array, shown: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood [M, N], and the least mass of a step.

    `matrices` [V, M, to, from] lead on from each visit, and `table @ shown[v]` is its log-evidence.
    """
    return _forward_with_residuals(arithmetic, initial, matrices, table, shown)[0]


def _forward_with_residuals(
    arithmetic: Scaled, initial: Array, matrices: Array, table: Array, shown: Array
) -> tuple:
    def step(predicted: Array, row: tuple[Array, Array]) -> tuple[Array, tuple]:
        matrix, shown = row
        evidence = jnp.exp(nx.matmul(table, shown)).reshape(predicted.shape)
        filtered, mass = arithmetic.normalise(predicted * evidence, 1)
        return nx.matmul(matrix, filtered), (evidence, filtered, mass)

    _, (evidence, filtered, masses) = _scan(step, initial, (matrices, shown))
    return (nx.total(jnp.log(masses)), masses.min()), (matrices, shown, evidence, filtered, masses)


def _backward(_: Scaled, residuals: tuple, slopes: tuple) -> tuple[Array, Array, Array, None]:
    """The gradient is the backward pass of Baum and Welch: expected counts, times the series' slopes."""

    def step(later: Array, row: tuple) -> tuple[Array, tuple]:
        matrix, shown, evidence, filtered, mass, is_last = row
        message = jnp.where(is_last, slopes[0][:, None], nx.matmul(matrix.mT, later))
        # A state that cannot be reached has no bearing, and its message could overflow.
        onward = jnp.where(filtered > 0, message * evidence / nx.nonzero(mass)[:, None], 0)
        smoothed = (message * filtered).reshape(-1, shown.shape[1])
        return onward, (nx.matmul(later, filtered.mT), nx.matmul(smoothed, shown.T))

    filtered = residuals[3]
    is_last = np.arange(len(filtered)) == len(filtered) - 1
    start = jnp.zeros_like(filtered[0])
    first, (moves, emissions) = _scan(step, start, (*residuals, is_last), reverse=True)
    return first, moves, emissions.sum(0), None


_forward.defvjp(_forward_with_residuals, _backward)
