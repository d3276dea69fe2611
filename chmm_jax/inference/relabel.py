"""Undo label switching, of clusters and of states, across draws and chains.

The likelihood is the same under any renumbering of the clusters, and of the states of a process.
Each draw is renumbered to lie nearest to a common centre, in units of each parameter's spread;
centre and spread are then estimated again, until nothing moves (after Celeux 1998). All parameters
take part, so clusters of equal weight are told apart by their dynamics.

Arrays here are NumPy, with one leading axis of draws.
"""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from chmm_jax.errors import InputError, check_shape
from chmm_jax.latent import joint
from chmm_jax.model.blocks import Contrast
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel, JointModel, check_model

Fields = dict[str, np.ndarray]


def relabel(model: BaseModel, params: Any, labels: Any = None) -> Any:
    """Renumber draws so that a cluster or a state means the same in all of them.

    Clusters end in order of falling mean weight. `fit` does this itself; draws from a loop of your
    own need it before any summary by cluster.

    Args:
        model: a `Model` or a `JointModel`.
        params: draws of its parameters, with one or more leading axes such as [chain, draw].
        labels: integers [N], the known clusters if the sampler was given any. Those stay in place.

    Returns:
        The draws in the same shapes, as NumPy arrays.
    """
    check_model(model)
    leading = np.shape(getattr(params, "weights", ()))[:-1]
    if not isinstance(params, model.params_type) or not leading or 0 in leading:
        raise InputError(
            f"params holds no draws. Pass a {model.params_type.__name__} whose arrays have leading "
            "axes, such as [chain, draw]."
        )
    fields = {}
    for name, block in model.blocks.items():
        values, axes = getattr(params, name), ", ".join(("draws", *block.axes))
        check_shape(f"params.{name}", values, leading + block.shape, axes)
        fields[name] = np.array(values).reshape(-1, *block.shape)
    processes = exchangeable_processes(model)
    for process in processes:
        _align_states(model, fields, process, slice(None))
    movable = np.setdiff1d(np.arange(model.num_clusters), () if labels is None else labels)
    if len(movable) > 1:
        _permute_clusters(fields, movable, align(cluster_features(model, fields)[:, movable]))
        _permute_clusters(
            fields, movable, np.argsort(-fields["weights"][:, movable].mean(0), kind="stable")[None]
        )
    if model.num_clusters > 1 and not model.shared_emission:
        for process, cluster in itertools.product(processes, range(model.num_clusters)):
            _align_states(model, fields, process, slice(cluster, cluster + 1))
    return params._replace(**{n: x.reshape(leading + x.shape[1:]) for n, x in fields.items()})


def align(features: np.ndarray) -> np.ndarray:
    """For features [draw, item, F], return the item [draw, item] that takes each place."""
    features = features.astype(float)
    order = np.broadcast_to(np.arange(features.shape[1]), features.shape[:2])
    centre, variance = features[-1], np.broadcast_to(features.var((0, 1)), features.shape[1:])
    for attempt in range(20):
        precision = 1 / (variance + 1e-6)
        cost = features**2 @ precision.T - 2 * features @ (centre * precision).T
        previous, order = order, np.array([linear_sum_assignment(c.T)[1] for c in cost])
        aligned = np.take_along_axis(features, order[..., None], axis=1)
        if attempt and (order == previous).all():
            break
        centre, variance = aligned.mean(0), aligned.var(0)
        # Pooling keeps one tight place from claiming a draw for its narrowness alone.
        variance = 0.9 * variance + 0.1 * variance.mean(0)
    return order


def cluster_features(model: BaseModel, fields: Fields) -> np.ndarray:
    """Return [draw, cluster, F]: the estimated entries, with the tails of coefficients reined in."""
    parts = []
    for name, block in model.blocks.items():
        values = (
            np.tanh(fields[name] * block.units / 3) if isinstance(block, Contrast) else fields[name]
        )
        parts.append(values[:, :, block.estimated[0]])
    return np.concatenate(parts, axis=2)


def _permute_clusters(fields: Fields, movable: np.ndarray, order: np.ndarray) -> None:
    for values in fields.values():
        values[:, movable] = values[np.arange(len(values))[:, None], movable[order]]


def exchangeable_processes(model: BaseModel) -> list[int]:
    """List the processes whose states nothing in the model tells apart."""
    emission, initial, result = model.blocks["emission"], model.blocks["initial"], []
    assert isinstance(emission, Simplex) and isinstance(initial, Simplex)
    for process, count in enumerate(model.num_states):
        rows = np.stack([emission.concentration * emission.allowed, emission.fixed])
        rows = rows[:, 0, model.channels_of(process), :count]
        alike = count > 1 and (rows == rows[:, :, :1]).all()
        if "intercept" in model.blocks:
            alike = alike and model.blocks["intercept"].allowed[0, process, :count, :count].all()
            alike = alike and not np.ptp(initial.concentration[0, process, :count])
        else:
            alike = (
                alike and not np.ptp(model.priors.initial) and not np.ptp(model.priors.transition)
            )
        if alike:
            result.append(process)
    return result


def _align_states(model: BaseModel, fields: Fields, process: int, clusters: slice) -> None:
    """Renumber one process's states in these clusters, toward one centre for all of them."""
    count, view = model.num_states[process], {n: v[:, clusters] for n, v in fields.items()}
    emission = np.moveaxis(view["emission"][:, :, model.channels_of(process), :count], 3, 2)
    parts = [emission.reshape(*emission.shape[:3], emission.shape[3] * emission.shape[4])]
    if not isinstance(model, JointModel):
        staying = np.diagonal(view["intercept"][:, :, process, :count, :count], axis1=2, axis2=3)
        parts += [view["initial"][:, :, process, :count, None], np.tanh(staying / 3)[..., None]]
    features = np.concatenate(parts, axis=3)
    if model.shared_emission:  # It ties the states of all clusters together.
        order = np.broadcast_to(align(features.mean(1))[:, None], features.shape[:3])
    else:
        order = align(features.reshape(-1, *features.shape[2:])).reshape(features.shape[:3])
    # State 0 is the one that tends to show the lowest symbols.
    symbol = (emission * np.arange(emission.shape[-1])).sum((3, 4))
    order = order[..., np.argsort(np.take_along_axis(symbol, order, 2).mean((0, 1)), kind="stable")]
    permute_states(model, view, process, order)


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
        own = joint.enumerate_states(model.num_states)[process]
        order = (
            np.arange(len(own)) + (order[..., own] - own) * joint.strides(model.num_states)[process]
        )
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
