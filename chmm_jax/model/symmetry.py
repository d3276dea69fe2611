"""The renumberings of states and clusters that change neither the likelihood nor the constraints.

Most of them leave the prior unchanged too, and draws can then be relabelled afterwards. Some do not:
state 0 is the baseline of the coupling prior, and the last move of a row is minus the sum of the
others. Each numbering then has a slightly different posterior, so one must be chosen before
sampling and kept. `put_in_order` chooses it, and `landmarks` holds a sampler to it.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from chmm_jax.latent import joint
from chmm_jax.model.blocks import Contrast, last_of_row
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel, JointModel

Fields = dict[str, np.ndarray]
"""Parameter arrays by name, in NumPy, behind one axis of draws."""

_MOST_LISTED = 720


@functools.cache
def symmetries(model: BaseModel, process: int) -> np.ndarray:
    """List [symmetry, K] the orders of the states that the model cannot tell from the first.

    If there are more than 720, only the first and the swaps of two states are listed.
    """
    count = model.num_states[process]
    emission, initial = model.blocks["emission"], model.blocks["initial"]
    assert isinstance(emission, Simplex) and isinstance(initial, Simplex)
    rows = np.stack([emission.concentration * emission.allowed, emission.fixed])
    marks = np.moveaxis(rows[:, 0, model.channels_of(process), :count], 2, 0)
    moves = np.ones((count, count), bool)
    if not isinstance(model, JointModel):
        moves = model.blocks["intercept"].allowed[0, process, :count, :count]

    def fits(order: Sequence[int]) -> bool:
        """Say whether these states can take the first places."""
        order, size = list(order), len(order)
        alike = (marks[order] == marks[:size]).all()
        alike &= (moves[np.ix_(order, order)] == moves[:size, :size]).all()
        if not isinstance(model, JointModel):
            start = initial.concentration[0, process]
            return alike and (start[order] == start[:size]).all()
        if size < count or not alike:
            return alike
        codes, transition = (
            _joint_order(model, process, np.array(order)),
            model.blocks["transition"],
        )
        assert isinstance(transition, Simplex)
        start, onward = initial.concentration[0], transition.concentration[0]
        return (start[codes] == start).all() and (onward[np.ix_(codes, codes)] == onward).all()

    def completions(order: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(order) == count:
            yield order
        for state in range(count):
            if state not in order and fits((*order, state)):
                yield from completions((*order, state))

    pairs = itertools.combinations(range(count), 2)
    swaps = [[{i: j, j: i}.get(k, k) for k in range(count)] for i, j in pairs]
    swaps = [list(range(count)), *filter(fits, swaps)]
    # With many states, even looking for the other symmetries could take too long.
    listed = list(itertools.islice(completions(()), _MOST_LISTED + 1)) if count <= 8 else swaps
    return np.array(listed if len(listed) <= _MOST_LISTED else swaps)


def exchangeable_processes(model: BaseModel) -> list[int]:
    """List the processes with some states that no constraint or Dirichlet prior tells apart."""
    return [c for c in range(len(model.num_states)) if len(symmetries(model, c)) > 1]


def ordered_processes(model: BaseModel) -> list[int]:
    """List the exchangeable processes whose numbering changes the prior of some coefficient."""
    if isinstance(model, JointModel):
        return []

    def changes_prior(process: int, order: np.ndarray) -> bool:
        if order[0] and model.blocks["coupling"].allowed[0, :, process].any():
            return True
        moves = model.blocks["intercept"].allowed[0, process, : len(order), : len(order)]
        # A row of two is β and −β, which every prior treats alike.
        last = last_of_row(moves) & (moves.sum(1, keepdims=True) > 2)
        has_effects = "initial_effect" in model.blocks and len(order) > 2
        return (last[np.ix_(order, order)] != last).any() or (
            has_effects and order[-1] != len(order) - 1
        )

    return [
        process
        for process in exchangeable_processes(model)
        if any(changes_prior(process, order) for order in symmetries(model, process))
    ]


def best_symmetry(model: BaseModel, process: int, cost: np.ndarray) -> np.ndarray:
    """For costs [..., place, state], return the symmetry [..., place] whose total cost is least."""
    listed = symmetries(model, process)
    places = np.arange(listed.shape[1])
    order = np.broadcast_to(places, cost.shape[:-1])
    while True:  # One round is enough unless only the swaps are listed.
        current = np.take_along_axis(cost, order[..., None, :], -1)
        best = np.argmin(sum(current[..., place, listed[:, place]] for place in places), -1)
        if not best.any():
            return order
        order = np.take_along_axis(order, listed[best], -1)


def profiles(model: BaseModel, process: int, emission: Any, initial: Any) -> Any:
    """Return [..., cluster, state, feature]: what each state shows, or else how often it is first."""
    count, channels = model.num_states[process], np.array(model.channels_of(process), int)
    if not len(channels) and not isinstance(model, JointModel):
        return initial[..., process, :count, None]
    rows = emission[..., channels, :count, :].swapaxes(-3, -2)
    return rows.reshape(*rows.shape[:-2], len(channels) * rows.shape[-1])


def _rule(model: BaseModel, process: int) -> np.ndarray:
    """Return [place, feature]: the weights whose product with profiles is largest when in order."""
    symbols = np.tile(np.arange(max(model.num_symbols)), len(model.channels_of(process)))
    if not len(symbols) and not isinstance(model, JointModel):
        symbols = np.array([-1])
    return np.outer(np.arange(model.num_states[process]), symbols)


def rising_order(model: BaseModel, process: int, profile: np.ndarray) -> np.ndarray:
    """Return the symmetry that sorts states by the mean symbol that they show, lowest first.

    A process without a channel is sorted by its initial probabilities, highest first.
    """
    return best_symmetry(model, process, -_rule(model, process) @ profile.swapaxes(-1, -2))


def put_in_order(model: BaseModel, fields: Fields) -> bool:
    """Sort the states of every cluster by `rising_order`, in place. Say whether any moved."""
    moved = False
    for process in exchangeable_processes(model):
        profile = profiles(model, process, fields["emission"], fields["initial"])
        if model.shared_emission:
            profile = np.broadcast_to(profile[:, :1], profile.shape)
        order = rising_order(model, process, profile)
        permute_states(model, fields, process, order)
        moved |= bool((np.diff(order) < 0).any())
    return moved


def movable_clusters(model: BaseModel, labels: Any) -> np.ndarray:
    """List the clusters that no known label names."""
    return np.setdiff1d(np.arange(model.num_clusters), () if labels is None else labels)


def cluster_features(model: BaseModel, fields: Fields) -> np.ndarray:
    """Return [draw, cluster, F]: the estimated entries, with coefficients squeezed into (−1, 1)."""
    parts, xp = [], fields["weights"].__array_namespace__()
    for name, block in model.blocks.items():
        values, estimated = fields[name], np.flatnonzero(block.estimated[0])
        values = values.reshape(*values.shape[:2], block.allowed[0].size)[:, :, estimated]
        if isinstance(block, Contrast):
            units = np.broadcast_to(block.units / 3, block.shape)[0].ravel()[estimated]
            values = xp.tanh(values * units.astype(values.dtype)[None, None])
        parts.append(values)
    return xp.concatenate(parts, axis=2)


def permute_clusters(fields: Fields, movable: np.ndarray, order: np.ndarray) -> None:
    """Reorder the `movable` clusters in place, by `order` [draw, movable]."""
    for values in fields.values():
        values[:, movable] = values[np.arange(len(values))[:, None], movable[order]]


def _joint_order(model: BaseModel, process: int, order: np.ndarray) -> np.ndarray:
    """Return the order [..., S] of the joint states that goes with one process's order."""
    own = joint.enumerate_states(model.num_states)[process]
    return np.arange(len(own)) + (order[..., own] - own) * joint.strides(model.num_states)[process]


def _reorder(array: np.ndarray, order: np.ndarray, *axes: int) -> None:
    """Reorder `axes` of `array` [draw, cluster, ...] in place, by `order` [draw, cluster, count]."""
    for axis in axes:
        part = np.moveaxis(array, axis, -1)[..., : order.shape[2]]
        index = order.reshape(*order.shape[:2], *(1,) * (array.ndim - 3), -1)
        part[...] = np.take_along_axis(part, index, axis=-1)


def permute_states(model: BaseModel, fields: Fields, process: int, order: np.ndarray) -> None:
    """Renumber the states of `process` in place, leaving the likelihood as it was."""
    for channel in model.channels_of(process):
        _reorder(fields["emission"][:, :, channel], order, 2)
    if isinstance(model, JointModel):
        order = _joint_order(model, process, order)
        _reorder(fields["initial"], order, 2)
        _reorder(fields["transition"], order, 2, 3)
        return
    _reorder(fields["initial"][:, :, process], order, 2)
    _reorder(fields["intercept"][:, :, process], order, -2, -1)
    _reorder(fields["coupling"][:, :, process], order, -2, -1)
    for name, axes in {"initial_effect": (-1,), "transition_effect": (-2, -1)}.items():
        if name in fields:
            _reorder(fields[name][:, :, :, process], order, *axes)
    # The new state 0 must have no effect on the others, so its effect moves to their intercepts.
    as_source = fields["coupling"][:, :, :, process, : order.shape[2]]
    _reorder(as_source, order, 3)
    baseline = as_source[:, :, :, 0].copy()
    as_source -= baseline[:, :, :, None]
    fields["intercept"] += baseline
