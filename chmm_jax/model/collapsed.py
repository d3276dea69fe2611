"""The exact log-likelihood of a whole data set, tuned for its gradient.

Identical individuals are merged, and steps without a visit are crossed with a power of the
transition matrix. A data set that fits in the cache is then laid out as `Trees`. Any other goes in
groups, which can be cut into tiles and split among devices. Series of very different lengths go in
separate groups, so that short ones are not padded to the longest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from chmm_jax.latent import joint
from chmm_jax.model import group_pass, tree_pass, trees
from chmm_jax.model.data import Data
from chmm_jax.model.group_pass import Group
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size
from chmm_jax.numerics import devices, tiles

_MOST_PATTERNS = 6
_WORTH_A_GROUP = 30_000
"""A group of its own must save this many joint states × steps × individuals."""

_MOST_TREE_ENTRIES, _MOST_TREE_STATES = 2**23, 256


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
        visits: Any = (
            tuple(range(steps))
            if data.transition_covariates is None and data.log_evidence is None
            else None
        )
        return (Group(data, jnp.ones(individuals, jnp.int32), visits, is_large),)
    data = jax.device_get(data)
    first, which = distinct(data)
    counts = np.bincount(which, counted)
    data, counts, groups = data.take(first), counts.astype(np.int32), []
    if (patterns := _by_covariates(data)) is None or data.log_evidence is not None:
        return (Group(data, counts, None, is_large),)
    entries = max(data.has_results.sum(), len(counts)) * model.num_joint_states
    small = model.num_clusters * entries <= _MOST_TREE_ENTRIES
    if small and model.num_joint_states <= _MOST_TREE_STATES and not (divisible or data.axis_name):
        return (trees.grow(data, counts, model.num_clusters, model.num_joint_states, is_large),)
    for same in patterns:
        states = model.num_joint_states * model.num_clusters
        for members in _by_length(data.lengths[same], states, 2 // len(patterns)):
            part = data.take(same[members])
            visits = np.union1d(0, np.flatnonzero(part.has_results.any(1)))
            part = part.at_steps(visits)
            groups.append(Group(part, counts[same[members]], tuple(visits.tolist()), is_large))
    return tuple(groups)


def merge_if_small(
    model: BaseModel, data: Data, counted: np.ndarray | None = None, divisible: bool = False
) -> Merged:
    """Return what `merge` does, or nothing if the joint state is too large for an exact pass."""
    is_small = model.num_joint_states <= joint.MAX_JOINT_STATES
    return merge(model, data, counted, divisible) if is_small else ()


def _by_covariates(data: Data) -> list[np.ndarray] | None:
    """Split by the transition covariates, if they are fixed in time and take few values."""
    if data.transition_covariates is None:
        return [np.arange(len(data.lengths))]
    patterns, which = np.unique(data.transition_covariates[0].T, axis=0, return_inverse=True)
    if (
        len(patterns) > _MOST_PATTERNS
        or (data.transition_covariates != data.transition_covariates[:1]).any()
    ):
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


def total_log_likelihood(model: BaseModel, params: Any, groups: Any) -> Float[Array, ""]:
    """Return the sum of all individuals' log-likelihoods. `groups` is what `merge` returned.

    Measurements count in units of their own spread, so the sum does not grow with the user's units.
    """
    if isinstance(whole := groups[0], trees.Trees):
        each = tree_pass.log_likelihoods(model, params, whole)
        return _counted(model, whole.data, whole.counts, each)

    def on_device(params: Any) -> Any:
        def on_tile(tile: Group, repeated: Array | None) -> Array:
            counts = tile.counts if repeated is None else jnp.where(repeated, 0, tile.counts)
            return _counted(
                model, tile.data, counts, group_pass.log_likelihoods(model, params, tile)
            )

        return sum(tiles.sum_over(on_tile, group, _tile_size(model, group)) for group in groups)

    return devices.total(on_device, params, groups[0].data.axis_name)


def _counted(model: BaseModel, data: Data, counts: Array, each: Array) -> Array:
    if model.emissions.measured is not None and data.readings is not None:
        each += model.emissions.measured.log_units(data.readings)
    return jnp.sum(counts.astype(each.dtype) * jnp.where(counts > 0, each, 0))


def _tile_size(model: BaseModel, group: Group) -> int:
    if group.visits is None:
        return exact_tile_size(model, group.data)
    return tile_size(model, group.data, model.num_joint_states)
