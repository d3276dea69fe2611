"""Undo label switching, of clusters and of states, across draws and chains.

The likelihood is the same under any renumbering of the clusters, and of the states of a process
that its constraints leave symmetric. Each draw is renumbered to lie nearest to a common centre, in
units of each parameter's spread; centre and spread are then estimated again, until nothing moves
(after Celeux 1998). All parameters take part, so clusters of equal weight are told apart by their
dynamics.

Arrays here are NumPy, with one leading axis of draws.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

from chmm_jax.errors import InputError, check_shape
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.panel.inputs import Labels, checked_labels


def relabel(model: BaseModel, params: AnyParams, labels: Labels | None = None) -> AnyParams:
    """Renumber draws so that a cluster or a state means the same in all of them.

    Clusters end in order of falling mean weight. `fit` does this itself; draws from a loop of your
    own need it before any summary by cluster.

    Args:
        model: a `Model` or a `JointModel`.
        params: draws of its parameters, with one or more leading axes such as [chain, draw].
        labels: integers [N], the known clusters if the sampler was given any. Those stay in place.

    Returns:
        The draws in the same shapes, as NumPy arrays.

    Example:
        >>> import jax, numpy as np, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> swapped = jax.tree.map(lambda x: np.stack([x, x[::-1]]), params)  # one draw in both numberings
        >>> weights = cj.relabel(model, swapped).weights
        >>> bool((weights[0] == weights[1]).all())
        True
    """
    return toward(None, model, params, checked_labels(model, labels))


def toward(
    peak: np.ndarray | None, model: BaseModel, params: AnyParams, labels: AnyArray | None
) -> AnyParams:
    """`relabel`, with the clusters first matched to those of `peak`, a vector of estimated entries.

    The clusters of two modes can often be matched in two ways, and the iteration keeps whichever it starts
    with. Starting from a mode, and not from the last draw, makes every seed choose the same.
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
    processes = symmetry.exchangeable_processes(model)
    for process in processes:
        _align_states(model, fields, process, slice(None))
    movable = symmetry.movable_clusters(model, labels)
    if len(movable) > 1:
        features = symmetry.cluster_features(model, fields)[:, movable]
        first = None
        if peak is not None:
            at_peak = space.unflatten(model, peak[None])._asdict()
            first = symmetry.cluster_features(model, at_peak)[0, movable]
        symmetry.permute_clusters(fields, movable, align(features, _any_order, first))
        by_weight = np.argsort(-fields["weights"][:, movable].mean(0), kind="stable")
        symmetry.permute_clusters(fields, movable, by_weight[None])
    if model.num_clusters > 1 and not model.shared_emission:
        for process, cluster in itertools.product(processes, range(model.num_clusters)):
            _align_states(model, fields, process, slice(cluster, cluster + 1))
    return model.params_of({n: x.reshape(leading + x.shape[1:]) for n, x in fields.items()})


def confusion(model: BaseModel, params: AnyParams) -> np.ndarray:
    """Return [M, M]: how often two clusters of relabelled draws [draw, ...] may be each other.

    It is the mean probability of the swap, if each cluster's features were normal. They are not
    independent, so the evidence against the swap is counted by half.
    """
    features = symmetry.cluster_features(model, params._asdict()).astype(float)
    variance = features.var(0)
    cost = _costs(features, features.mean(0), 0.9 * variance + 0.1 * variance.mean(0))
    extra = cost - np.diagonal(cost, axis1=1, axis2=2)[:, :, None]
    return expit(-(extra + extra.swapaxes(1, 2)) / 4).mean(0)


def _costs(features: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return [draw, place, item]: squared distances, but for a constant for each place."""
    precision = 1 / (variance + 1e-6)
    return (features**2 @ precision.T - 2 * features @ (centre * precision).T).swapaxes(1, 2)


def _any_order(costs: np.ndarray) -> np.ndarray:
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def align(
    features: np.ndarray,
    cheapest: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray | None = None,
) -> np.ndarray:
    """For features [draw, item, F], return the item [draw, item] that takes each place.

    `cheapest` maps costs [draw, place, item] to the best of the orders that are allowed. `first`
    [item, F] is the centre to begin with; by default the last draw.
    """
    features = features.astype(float)
    order = np.broadcast_to(np.arange(features.shape[1]), features.shape[:2])
    centre = features[-1] if first is None else first
    variance = np.broadcast_to(features.var((0, 1)), features.shape[1:])
    for attempt in range(20):
        previous, order = order, cheapest(_costs(features, centre, variance))
        aligned = np.take_along_axis(features, order[..., None], axis=1)
        if attempt and (order == previous).all():
            break
        centre, variance = aligned.mean(0), aligned.var(0)
        # Each variance is pulled toward their mean, so that a very small one cannot decide the order.
        variance = 0.9 * variance + 0.1 * variance.mean(0)
    return order


def _align_states(model: BaseModel, fields: Fields, process: int, clusters: slice) -> None:
    """Renumber one process's states in these clusters, toward one centre for all of them."""
    view = {name: values[:, clusters] for name, values in fields.items()}
    profile = symmetry.profiles(model, process, view)
    features = np.concatenate([profile, *model.dynamics.state_features(view, process)], axis=3)
    cheapest = functools.partial(symmetry.best_symmetry, model, process)
    if model.shared_emission:  # It ties the states of all clusters together.
        order = np.broadcast_to(align(features.mean(1), cheapest)[:, None], features.shape[:3])
    else:
        flat = features.reshape(math.prod(features.shape[:2]), *features.shape[2:])
        order = align(flat, cheapest).reshape(features.shape[:3])
    mean = np.take_along_axis(profile, order[..., None], 2).mean((0, 1))
    symmetry.permute_states(
        model, view, process, order[..., symmetry.rising_order(model, process, mean)]
    )
