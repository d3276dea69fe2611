"""Undo label switching, of clusters and of states, across draws and chains.

The likelihood is the same under any renumbering of the clusters, and of the states of a process
that its constraints leave symmetric. Each draw is renumbered to lie nearest to a common centre, in
units of each parameter's spread; centre and spread are then estimated again, until nothing moves
(after Celeux 1998). All parameters take part, so clusters of equal weight are told apart by their
dynamics.

The same code runs in JAX if an argument is traced, and else in NumPy, where it compiles nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from chmm_jax.errors import InputError, check_shape
from chmm_jax.model import space, symmetry
from chmm_jax.model.blocks import Coefficients
from chmm_jax.model.measured import ByChannel
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.structure import BaseModel, check_model
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import assignment
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.numerics.assignment import Costs, Order
from chmm_jax.panel.inputs import Labels, checked_labels

_MOST_ROUNDS = 20
_LOGIT_OF_NEVER = -20.0


def relabel(
    model: BaseModel,
    params: AnyParams,
    labels: Labels | None = None,
    *,
    reference: AnyParams | None = None,
) -> AnyParams:
    """Renumber draws so that a cluster or a state means the same in all of them.

    Clusters end in order of falling mean weight, and exchangeable states in rising order of what they
    show. `fit` does this itself; draws from a loop of your own need it before any summary by cluster.
    It runs under `jit` and `vmap`, where `params`, `labels` and `reference` may all be traced.

    Args:
        model: a `Model` or a `JointModel`.
        params: draws of its parameters, with one or more leading axes such as [chain, draw].
        labels: integers [N], the known clusters if the sampler was given any. Those stay in place.
        reference: one value of the parameters, such as the truth of a simulation. Clusters and states
            then end in the numbering that brings the draws' mean nearest to it. That is one renumbering
            of all the draws, so it pulls none of them toward the reference.

    Returns:
        The draws in the same shapes; as NumPy arrays, unless they are traced.

    Example:
        >>> import jax, numpy as np, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> swapped = jax.tree.map(lambda x: np.stack([x, x[::-1]]), params)  # one draw in both numberings
        >>> weights = cj.relabel(model, swapped).weights
        >>> bool((weights[0] == weights[1]).all())
        True
        >>> weights = jax.jit(cj.relabel)(model, swapped, reference=params).weights
        >>> bool((weights[1] == params.weights).all())
        True
    """
    check_model(model)
    known = checked_labels(model, labels)
    draws = toward(None, model, params, known)
    return draws if reference is None else _like_reference(model, draws, known, reference)


def toward(
    peak: AnyParams | None, model: BaseModel, params: AnyParams, labels: AnyArray | None
) -> AnyParams:
    """`relabel`, with the clusters first matched to those of `peak`.

    The clusters of two modes can often be matched in two ways, and the iteration keeps whichever it starts
    with. Starting from a mode, and not from the last draw, makes every seed choose the same.
    """
    _check_draws(model, params)
    xp = nx.numpy_unless_traced(peak, model, params, labels)
    fields = symmetry.fields_of(model, params, xp)
    processes = symmetry.exchangeable_processes(model)
    for process in processes:
        fields = _align_states(model, fields, process, by_cluster=False)
    if model.random_effects:
        fields = model.random_effects.aligned(fields)
    if len(movable := symmetry.movable_clusters(model, labels)) > 1:
        first = None if peak is None else symmetry.fields_of(model, peak, xp)
        fields = _align_clusters(model, fields, _mask_of(model.num_clusters, movable), first)
    if model.num_clusters > 1 and not model.clusters_share_states:
        for process in processes:
            fields = _align_states(model, fields, process, by_cluster=True)
    if isinstance(block := model.blocks.get("location"), ByChannel):
        fields = fields | {"location": block.unwrapped(fields["location"])}  # type: ignore[type-var]
    return symmetry.shaped_like(model, fields, params)


def numbered_like(
    model: BaseModel, params: AnyParams, other: AnyParams | None, movable: AnyArray
) -> AnyParams:
    """Give the `movable` clusters of one value the numbers of `other`'s, or else of falling weight.

    `movable` is what `symmetry.movable_clusters` gives. The states stay as they are.
    """
    xp = nx.numpy_unless_traced(model, params, other, movable)
    fields = symmetry.fields_of(model, params, xp)
    if other is None:
        order = _by_falling_weight(fields["weights"][0], _mask_of(model.num_clusters, movable))
    else:
        wanted = symmetry.cluster_features(model, symmetry.fields_of(model, other, xp))
        order = nearest_order(symmetry.cluster_features(model, fields)[0], wanted[0], movable)
    return model.params_of({name: values[0][order] for name, values in fields.items()})


def nearest_order(
    own: Float[AnyArray, "M F"], wanted: Float[AnyArray, "M F"], movable: AnyArray
) -> Int[AnyArray, " M"]:
    """Return the order of the `movable` clusters that brings their `own` features nearest to `wanted`."""
    return assignment.cheapest(
        assignment.squared_distances(wanted, own), _mask_of(len(own), movable)
    )


def confusion(model: BaseModel, params: AnyParams) -> np.ndarray:
    """Return [M, M]: how often two clusters of relabelled draws [draw, ...] may be each other.

    It is the mean probability of the swap, if each cluster's features were normal. They are not
    independent, so the evidence against the swap is counted by half.
    """
    features = symmetry.cluster_features(model, params._asdict()).astype(float)[:, None]
    moments = _moments(features, np.ones(model.num_clusters, bool))
    cost = _costs(np.concatenate([features, features**2], 3), *moments)[:, 0]
    extra = cost - np.diagonal(cost, axis1=1, axis2=2)[:, :, None]
    return expit(-(extra + extra.swapaxes(1, 2)) / 4).mean(0)


def _check_draws(model: BaseModel, params: AnyParams) -> None:
    leading = np.shape(getattr(params, "weights", ()))[:-1]
    if not isinstance(params, model.params_type) or not leading or 0 in leading:
        raise InputError(
            f"params holds no draws. Pass a {model.params_type.__name__} whose arrays have leading "
            "axes, such as [chain, draw]."
        )
    for name, block in model.blocks.items():
        axes = ", ".join(("draws", *block.axes))
        check_shape(f"params.{name}", getattr(params, name), leading + block.shape, axes)


def _mask_of(count: int, movable: AnyArray) -> Bool[AnyArray, " M"]:
    return (movable[:, None] == np.arange(count)[None]).any(0)


def _pooled(
    values: Float[AnyArray, "group item F"], is_movable: AnyArray
) -> Float[AnyArray, "group 1 F"]:
    """Average over the movable items."""
    count = nx.namespace(is_movable).maximum(is_movable.sum(), 1)
    return (values * is_movable[None, :, None]).sum(1, keepdims=True) / count


def _moments(
    features: Float[AnyArray, "draw group item F"], is_movable: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return means and variances. Each variance is pulled toward their mean, so no small one decides."""
    variance = features.var(0)
    return features.mean(0), 0.9 * variance + 0.1 * _pooled(variance, is_movable)


def _costs(
    powers: Float[AnyArray, "draw group item 2*F"],
    centre: Float[AnyArray, "group place F"],
    variance: Float[AnyArray, "group place F"],
) -> Costs:
    """Return squared distances, but for a constant for each place, from features and their squares."""
    precision = 1 / (variance + 1e-6)
    factors = nx.namespace(precision).concatenate([-2 * centre * precision, precision], 2)
    with jax.default_matmul_precision("highest"):
        return (powers @ factors.mT[None].astype(powers.dtype)).mT


class _Alignment(NamedTuple):
    """The item that takes each place, and the moments of the features that are then there."""

    order: Int[AnyArray, "draw group place"]
    centre: Float[AnyArray, "group place F"]
    variance: Float[AnyArray, "group place F"]


def _align(
    features: Float[AnyArray, "draw group item F"],
    cheapest: Callable[[Costs], Order],
    is_movable: Bool[AnyArray, " item"],
    first: Float[AnyArray, "group item F"] | None = None,
) -> _Alignment:
    """Bring the items of every draw nearest to a common centre, of which each group has its own.

    `cheapest` finds the best of the orders that are allowed. `first` is the centre to begin with; by
    default the last draw.
    """
    xp = nx.namespace(features)
    features = features.astype(xp.promote_types(features.dtype, np.float32))
    # Measured from a typical value, the features lose few digits of float32 to the sum in `_costs`.
    origin = _pooled(features.mean(0), is_movable)
    if xp is np and not np.isfinite(origin).all():
        raise InputError("params holds values that are not finite. Leave those draws out.")
    features = features - origin[None].astype(features.dtype)
    powers = xp.concatenate([features, squares := features**2], 3)
    rows = features.reshape(math.prod(features.shape[:3]), features.shape[3])
    first_rows = xp.arange(0, len(rows), features.shape[2]).reshape(*features.shape[:2], 1)

    def improve(found: _Alignment) -> _Alignment:
        order = cheapest(_costs(powers, found.centre, found.variance))
        aligned = rows.take(first_rows + order, axis=0, mode="clip")
        return _Alignment(order, *_moments(aligned, is_movable))

    start = _Alignment(
        order=xp.full(features.shape[:3], -1, int),
        centre=features[-1] if first is None else first - origin,
        variance=xp.broadcast_to(_pooled(squares.mean(0), is_movable), features.shape[1:]),
    )
    found = assignment.settled(improve, start, _MOST_ROUNDS)
    return found._replace(centre=found.centre + origin)


def _by_falling_weight(weights: Float[AnyArray, " M"], is_movable: AnyArray) -> Order:
    xp = nx.namespace(weights, is_movable)
    places = xp.argsort(~is_movable, stable=True)
    return xp.argsort(xp.where(is_movable, -weights, np.inf), stable=True)[xp.argsort(places)]


def _align_clusters(
    model: BaseModel, fields: Fields, is_movable: AnyArray, first: Fields | None
) -> Fields:
    features = symmetry.cluster_features(model, fields)[:, None]
    centre = None if first is None else symmetry.cluster_features(model, first)
    cheapest = functools.partial(assignment.cheapest, is_movable=is_movable)
    order = _align(features, cheapest, is_movable, centre).order[:, 0]
    weights = nx.take_along(fields["weights"], order, 1).mean(0)
    order = order[:, _by_falling_weight(weights, is_movable)]
    return {name: x[np.arange(len(x))[:, None], order] for name, x in fields.items()}


def _state_features(
    model: BaseModel, fields: Fields, process: int
) -> Float[AnyArray, "draw group K F"]:
    """Describe each state, first by its profile. Clusters that share their states make one group."""
    profile = symmetry.profiles(model, process, fields)
    parts = [profile, *model.dynamics.state_features(fields, process)]
    features = nx.namespace(*parts).concatenate(parts, axis=3)
    return features.mean(1, keepdims=True) if model.clusters_share_states else features


def _align_states(model: BaseModel, fields: Fields, process: int, by_cluster: bool) -> Fields:
    """Renumber one process's states, toward a centre for each cluster or one for all."""
    features = _state_features(model, fields, process)
    shape = features.shape[:3]
    if not by_cluster:
        features = features.reshape(math.prod(shape[:2]), 1, *features.shape[2:])
    cheapest = functools.partial(symmetry.best_symmetry, model, process)
    found = _align(features, cheapest, np.ones(shape[2], bool))
    order = nx.take_along(found.order, symmetry.rising_order(model, process, found.centre[None]), 2)
    return symmetry.permute_states(model, fields, process, order.reshape(shape))


@jax.jit
def _as_drawn(model: BaseModel, params: AnyParams) -> AnyParams:
    """Centre the rows of coefficients, as they are in draws. That changes no probability."""
    centred = {
        name: block.fill(block.extract(jnp.nan_to_num(values, neginf=_LOGIT_OF_NEVER)))
        for name, values in params._asdict().items()
        if isinstance(block := model.blocks.get(name), Coefficients) and block.size
    }
    return model.params_of(params._asdict() | centred)


def _like_reference(
    model: BaseModel, draws: AnyParams, labels: AnyArray | None, reference: AnyParams
) -> AnyParams:
    """Renumber all the aligned draws alike, so that their mean lies nearest to `reference`.

    Two clusters can be compared only once their states are matched. So that is done for every pair,
    by setting each rotation of the mean's clusters beside the reference.
    """
    reference = _as_drawn(model, space.checked_params(model, reference, "reference"))
    xp = nx.numpy_unless_traced(draws, reference)
    fields, wanted = (symmetry.fields_of(model, params, xp) for params in (draws, reference))
    count = model.num_clusters
    places = np.arange(count)
    rotations = (places[:, None] + places) % count
    rotated = {name: values.mean(0)[rotations] for name, values in fields.items()}
    rotated, state_orders = _match_states(model, rotated, wanted)
    gaps = symmetry.cluster_features(model, rotated) - symmetry.cluster_features(model, wanted)
    costs = (gaps**2).sum(2)[(places - places[:, None]) % count, places[:, None]]
    order = assignment.cheapest(costs, _mask_of(count, symmetry.movable_clusters(model, labels)))
    fields = {name: values[:, order] for name, values in fields.items()}
    for process, orders in state_orders.items():
        orders = xp.broadcast_to(orders, (count, count, orders.shape[2]))
        chosen = orders[(order - places) % count, places]
        fields = symmetry.permute_states(model, fields, process, chosen[None])
    return symmetry.shaped_like(model, fields, draws)


def _match_states(
    model: BaseModel, rotated: Fields, wanted: Fields
) -> tuple[Fields, dict[int, Order]]:
    """Number the states of every rotation like those `wanted`. Also return each process's orders.

    How a process moves is measured with its sources in state 0, so it is matched again after them.
    """
    processes, orders = symmetry.exchangeable_processes(model), dict[int, Order]()
    for process in processes + processes[:-1]:
        own = _state_features(model, rotated, process)[: 1 if model.clusters_share_states else None]
        costs = assignment.squared_distances(_state_features(model, wanted, process), own)
        order = symmetry.best_symmetry(model, process, costs)
        rotated = symmetry.permute_states(model, rotated, process, order)
        if process in orders:
            order = nx.take_along(orders[process], order, 2)
        orders[process] = order
    return rotated, orders
