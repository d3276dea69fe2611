"""The exact log-likelihood of a whole data set, tuned for its gradient.

Identical individuals are merged, and steps without a visit are crossed with a power of the
transition matrix. A data set that fits in the cache is then laid out as `Trees`. Any other goes in
groups, which can be cut into tiles and split among devices. Series of very different lengths go in
separate groups, so that short ones are not padded to the longest.

In continuous time there is one group, sorted by length. `rough` can add trees with rounded gaps and
covariates.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from chmm_jax.errors import concrete
from chmm_jax.latent import joint
from chmm_jax.likelihood import covariate_classes, group_pass, rounding, tree_pass, trees
from chmm_jax.likelihood.group_pass import Group
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size, tile_size, timed_tile_size
from chmm_jax.numerics import devices, precision, tiles

_MOST_PATTERNS, _MOST_CLASSES, _MOVES_IN_A_CLASS = 6, 64, 100
_WORTH_A_GROUP = 30_000
"""A group of its own must save this many joint states × steps × individuals."""

_MOST_TREE_ENTRIES, _MOST_TREE_STATES, _MOST_TREE_VISITS = 2**23, 256, 2000
_MOST_TERMS_IN_FLOAT32 = 2**18


Merged = tuple[Group, ...] | tuple[trees.Trees]
"""A data set in the form that `total_log_likelihood` takes."""


def merge(
    model: BaseModel, data: Data, counted: np.ndarray | None = None, divisible: bool = False
) -> Merged:
    """Merge and group the individuals. Traced data cannot be compared, and stay as they are.

    The mask `counted` [N] leaves some out of the likelihood without changing any shape. Pass
    `divisible` for groups that devices can split.
    """
    (steps, _, individuals), is_large = data.symbols.shape, _is_large(model, data)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        visits: Any = (
            tuple(range(steps))
            if data.transition_covariates is None
            and data.log_evidence is None
            and data.gaps is None
            else None
        )
        return (Group(data, jnp.ones(individuals, jnp.int32), visits, is_large),)
    data = jax.device_get(data)
    first, which = distinct(data)
    counts = np.bincount(which, counted)
    data, counts = data.take(first), counts.astype(np.int32)
    if data.gaps is not None:
        order = np.argsort(data.lengths, kind="stable")
        return (Group(data.take(order), counts[order], None, is_large),)
    if (
        patterns := _by_covariates(data, data.transition_covariates)
    ) is None or data.log_evidence is not None:
        return (Group(data, counts, None, is_large),)
    has_few_arms = _by_covariates(data, data.transition_covariates, data.ending_covariates)
    if has_few_arms and _suits_trees(model, data) and not divisible:
        return (trees.grow(data, counts, model.num_clusters, model.num_joint_states, is_large),)
    states, groups = model.num_joint_states * model.num_clusters, []
    for same in patterns:
        for members in _by_length(data.lengths[same], states, 2 // len(patterns)):
            groups.append(_group(data.take(same[members]), counts[same[members]], is_large))
    return tuple(groups)


def _is_large(model: BaseModel, data: Data) -> bool:
    """Say whether float32 may miss the log-likelihood by 0.05.

    At each step every process adds a rounding error. So does every result, in proportion to the size of its
    log-probability, which for a measurement depends on its units.
    """
    steps, _, individuals = data.symbols.shape
    cells = steps * individuals * devices.count(data.axis_name)
    sizes = [max(math.log(symbols) - 1, 1) for symbols in model.num_symbols if symbols]
    terms = cells * sum(sizes)
    if data.readings is not None:
        kinds = concrete(data.readings.kinds)
        for place, family in enumerate(filter(None, model.channel_families)):
            typical = family.priors["location"].middle
            size = math.log1p(abs(typical)) if family.is_count else abs(family.log_unit)
            count = cells if kinds is None else np.count_nonzero(kinds[:, place] >= 0)
            terms += count * (1 + max(size, 1))
    return bool(max(terms, cells * len(model.num_states)) > _MOST_TERMS_IN_FLOAT32)


def _group(data: Data, counts: np.ndarray, is_large: bool) -> Group:
    """Keep only the steps at which something was seen, and one step of covariates that never change."""
    visits = np.union1d(0, np.flatnonzero(data.has_results.any(1)))
    if data.outcomes is not None:
        visits = np.arange(max(data.lengths.max(), 1))
    data = data.at_steps(visits)
    if (covariates := data.ending_covariates) is not None and (covariates == covariates[:1]).all():
        data = dataclasses.replace(data, ending_covariates=covariates[:1])
    return Group(data, counts, tuple(visits.tolist()), is_large)


def _suits_trees(model: BaseModel, data: Data) -> bool:
    """Say whether the data fit in the cache, and all their evidence comes from results.

    Very long series have next to nothing in common, and are slow to lay out.
    """
    entries = max(data.has_results.sum(), len(data.lengths)) * model.num_joint_states
    is_small = (
        model.num_clusters * entries <= _MOST_TREE_ENTRIES
        and model.num_joint_states <= _MOST_TREE_STATES
        and data.has_results.sum(0).max() <= _MOST_TREE_VISITS
    )
    return is_small and not data.axis_name and data.log_evidence is None


def _most_classes(model: BaseModel, num_moves: int) -> int:
    """Return for how many classes of covariates the trees are at least three times as fast as a group."""
    rates = 1 + sum(model.num_states) - len(model.num_states) + len(model.causes)
    affordable = num_moves * min(rates / model.num_joint_states / 24, 1 / _MOVES_IN_A_CLASS)
    return int(min(affordable, _MOST_CLASSES))


def rough(model: BaseModel, merged: Merged) -> Merged:
    """Return trees with rounded gaps and covariates in place of data in continuous time, if that pays.

    Their likelihood is not exact. It may guide a sampler that then applies `correction`.
    """
    if not (
        model.continuous_time
        and isinstance(group := merged[0], Group)
        and _suits_trees(model, group.data)
    ):
        return merged
    data, sizes = group.data, (model.num_clusters, model.num_joint_states)
    assert data.gaps is not None
    left = data.lengths - np.arange(1, len(data.symbols) + 1)[:, None]
    is_last, total = (left == 1) & bool(model.causes), max((left > 0).sum(0) @ group.counts, 1)
    if (rounded := rounding.rounded(data.gaps[left > 0], is_last[left > 0], total)) is None:
        return merged
    most = _most_classes(model, int((left > 0).sum()))
    if not (classed := covariate_classes.in_classes(model, data, left > 0, _MOST_PATTERNS, most)):
        return merged
    grown = trees.grow(classed, group.counts, *sizes, group.is_large, rounded)
    return (dataclasses.replace(grown, exact=(group,)),)


def exact(merged: Merged) -> Merged:
    """Undo `rough`."""
    return getattr(merged[0], "exact", ()) or merged


def correction(model: BaseModel, params: Any, merged: Any) -> Float[Array, ""]:
    """Return the exact log-likelihood less that of `rough` data. It is zero for any other data."""
    if not getattr(merged[0], "exact", ()):
        return jnp.zeros((), params.weights.dtype)
    difference = functools.partial(_exact_less_rough, model)
    if merged[0].is_large and params.weights.dtype == jnp.float32:
        return precision.in_float64(difference, params, merged[0])
    return difference(params, merged[0])


def _exact_less_rough(model: BaseModel, params: AnyParams, rough: trees.Trees) -> Float[Array, ""]:
    (group,) = rough.exact
    each = tiles.map_over(
        lambda _, x: group_pass.log_likelihoods(model, params, x),
        None,
        group,
        _tile_size(model, group),
    )
    each -= tree_pass.log_likelihoods(model, params, rough)
    return jnp.sum(group.counts.astype(each.dtype) * jnp.where(group.counts > 0, each, 0))


def merge_if_small(model: BaseModel, data: Data, counted: np.ndarray | None = None) -> Merged:
    """Return `rough` of what `merge` does, or nothing if the joint state is too large for an exact pass."""
    is_small = model.num_joint_states <= joint.MAX_JOINT_STATES
    return rough(model, merge(model, data, counted)) if is_small else ()


def _by_covariates(data: Data, *covariates: np.ndarray | None) -> list[np.ndarray] | None:
    """Split the individuals by some covariates [T, Q, N], if those are fixed in time and take few values."""
    if not (given := [x for x in covariates if x is not None]):
        return [np.arange(len(data.lengths))]
    patterns, which = np.unique(np.vstack([x[0] for x in given]).T, axis=0, return_inverse=True)
    if len(patterns) > _MOST_PATTERNS or any((x != x[:1]).any() for x in given):
        return None
    return [np.flatnonzero(which == pattern) for pattern in range(len(patterns))]


def distinct(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each set of identical individuals, and the set of each individual."""
    leaves = jax.tree.leaves(dataclasses.replace(data, places=None))
    columns = [leaf.reshape(-1, leaf.shape[-1]).T for leaf in leaves]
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
    if model.continuous_time:
        return timed_tile_size(model, group.data)
    if group.visits is None:
        return exact_tile_size(model, group.data)
    return tile_size(model, group.data, model.num_joint_states)
