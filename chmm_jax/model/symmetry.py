"""The renumberings of states and clusters that change neither the likelihood nor the constraints.

Most of them leave the prior unchanged too, and draws can then be relabelled afterwards. Some do not:
state 0 is the baseline of the coupling prior, and the last move of a row is minus the sum of the
others. Each numbering then has a slightly different posterior, so one must be chosen before
sampling and kept. `in_order` chooses it, and `StateOrder` holds a sampler to it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.model import ties, tracing
from chmm_jax.model.params import AnyParams, Fields, StateOrders
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import assignment
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.numerics.assignment import Costs, Order

_MOST_LISTED = 720
_EQUALLY_NEAR = 0.005
"""The difference in squared distance that changes a numbering's weight by a factor of e."""


@tracing.cached
def symmetries(model: BaseModel, process: int) -> np.ndarray:
    """List [symmetry, K] the orders of the states that the model cannot tell from the first.

    If there are more than 720, only the first and the swaps of two states are listed.
    """
    count, members = model.num_states[process], alike_processes(model, process)
    if process != members[0] or any(model.num_states[c] != count for c in members):
        return np.arange(count)[None]
    priors = {c: model.emissions.priors_by_state(model.channels_of(c)) for c in members}
    chosen = model.given_term_priors
    named = {
        state for entries in chosen for axis in ties.STATE_AXES for state in entries.places(axis)
    }

    def fits(order: Sequence[int]) -> bool:
        """Say whether these states can take the first places."""
        return all(state == place for place, state in enumerate(order) if state in named) and all(
            (own[list(order)] == own[: len(order)]).all() and model.dynamics.allows_order(c, order)
            for c, own in priors.items()
        )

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
    orders = np.array(listed if len(listed) <= _MOST_LISTED else swaps)
    return orders[_keep_the_ties(model, process, orders)]


@tracing.cached
def alike_processes(model: BaseModel, process: int) -> list[int]:
    """List the processes whose states a tie makes the same as this one's. The first renumbers them all."""
    joined = np.eye(len(model.num_states), dtype=bool)
    reads = joined[list(model.channel_process)]
    for block in model.blocks.values():
        if block.leaders is not None and any(axis.endswith("state") for axis in block.axes):
            for axis in {"process", "source", "channel"} & set(block.axes):
                pairs = ties.joined_along(block, axis)
                joined = joined | (reads.T @ pairs @ reads if axis == "channel" else pairs)
    return np.flatnonzero(np.linalg.matrix_power(joined, len(joined))[process]).tolist()


def _keep_the_ties(model: BaseModel, process: int, orders: np.ndarray) -> np.ndarray:
    """Mark the orders after which some random parameters are still tied as the model says."""
    is_kept = np.ones(len(orders), bool)
    if len(orders) == 1 or not model.given_ties:
        return is_kept
    rng, fields = np.random.default_rng(0), Fields()
    for name, block in model.blocks.items():
        own = block.in_usual_form(block.tie(rng.normal(size=block.shape)) * block.allowed)
        fields[name] = np.repeat(own[None], len(orders), 0)
    for name, values in permute_states(model, fields, process, orders[:, None]).items():
        gaps = abs(model.blocks[name].tie(np.asarray(values)) - np.asarray(values))
        is_kept &= gaps.reshape(len(orders), -1).max(1, initial=0) < 1e-9
    return is_kept


def exchangeable_processes(model: BaseModel) -> list[int]:
    """List the processes with some states that no constraint or Dirichlet prior tells apart."""
    return [c for c in range(len(model.num_states)) if len(symmetries(model, c)) > 1]


def ordered_processes(model: BaseModel) -> list[int]:
    """List the exchangeable processes whose numbering changes the prior of some coefficient."""
    return [
        process
        for process in exchangeable_processes(model)
        if any(
            part.order_changes_prior(process, order)
            for order in symmetries(model, process)
            for part in model.parts
        )
    ]


def fields_of(model: BaseModel, params: AnyParams, xp: ModuleType) -> Fields:
    """Copy one value or many into the arrays of `xp`, with all leading axes joined into one."""
    count = math.prod(np.shape(params.weights)[:-1])
    return {
        name: xp.array(getattr(params, name)).reshape(count, *block.shape)
        for name, block in model.blocks.items()
    }


def shaped_like(model: BaseModel, fields: Fields, params: AnyParams) -> AnyParams:
    """Invert `fields_of`: give `fields` the leading axes of `params`."""
    leading = np.shape(params.weights)[:-1]
    return model.params_of({name: x.reshape(leading + x.shape[1:]) for name, x in fields.items()})


def best_symmetry(model: BaseModel, process: int, costs: Costs) -> Order:
    """For costs [..., place, state], return the symmetry [..., place] whose total cost is least."""
    listed, count = symmetries(model, process), costs.shape[-1]
    order = assignment.cheapest_of(listed, costs)
    if math.factorial(count) <= _MOST_LISTED:
        return order

    def after_the_best_swap(order: Order) -> Order:
        current = nx.take_along(costs, order[..., None, :], -1)
        return nx.take_along(order, assignment.cheapest_of(listed, current), -1)

    return assignment.settled(after_the_best_swap, order, count**2)


def profiles(model: BaseModel, process: int, fields: Fields) -> Float[AnyArray, "... M K F"]:
    """Describe what each state shows; or, for a process without a channel, how often it is first."""
    if not (channels := model.channels_of(process)):
        return model.dynamics.first_probabilities(fields, process)
    return model.emissions.profiles(fields, channels)[..., : model.num_states[process], :]


def rising_order(
    model: BaseModel, process: int, features: Float[AnyArray, "draw M K F"]
) -> StateOrders:
    """Return the symmetry that sorts states by what they show, lowest first.

    Their `features` begin with their `profiles`. A process without a channel is sorted by its initial
    probabilities, highest first.
    """
    channels = model.channels_of(process)
    weights = model.emissions.heights(channels) if channels else -np.ones(1)
    heights = (features[..., : len(weights)] * weights[None, None, None]).sum(3)
    # The sum of place × height is largest when the states are in order.
    places = np.arange(model.num_states[process])[None, None, :, None]
    return best_symmetry(model, process, -places * heights[:, :, None])


def in_order(model: BaseModel, params: AnyParams) -> AnyParams:
    """Sort the states of every cluster by `rising_order`.

    Parameters that are not traced come back as the same object, if they are in order.
    """
    fields = given = fields_of(model, params, nx.numpy_unless_traced(model, params))
    for process in exchangeable_processes(model):
        profile = profiles(model, process, fields)
        order = rising_order(
            model, process, profile[:, :1] if model.clusters_share_states else profile
        )
        fields = permute_states(model, fields, process, order)
    return params if fields is given else shaped_like(model, fields, params)


def movable_clusters(model: BaseModel, labels: AnyArray | None) -> Int[AnyArray, " movable"]:
    """List the clusters that no known label, tie or prior names. Under tracing, −1 pads that to M."""
    clusters = np.setdiff1d(np.arange(model.num_clusters), model.named_clusters).astype(int)
    if isinstance(labels, jax.core.Tracer):
        each = np.arange(model.num_clusters)
        is_movable = ~jnp.isin(each, labels) & np.isin(each, clusters)
        return jnp.flatnonzero(is_movable, size=len(each), fill_value=-1)
    return np.setdiff1d(clusters, () if labels is None else labels)


def cluster_features(model: BaseModel, fields: Fields) -> Float[AnyArray, "draw M F"]:
    """Return the estimated entries, with coefficients mapped into (−1, 1)."""
    parts = []
    for name, block in model.blocks.items():
        if name == "random_effect":
            continue
        values, estimated = fields[name], np.flatnonzero(block.estimated[0])
        values = values.reshape(*values.shape[:2], block.allowed[0].size)
        parts.append(block.features(nx.namespace(values).take(values, estimated, 2)))
    return nx.namespace(*parts).concatenate(parts, axis=2)


def permute_states(model: BaseModel, fields: Fields, process: int, order: StateOrders) -> Fields:
    """Renumber the states of `process` and of those that are tied to it, leaving the likelihood as it was."""
    if isinstance(order, np.ndarray) and (np.diff(order) > 0).all():
        return fields
    for member, part in itertools.product(alike_processes(model, process), model.parts):
        fields = part.permute_states(fields, member, order)
    of_log_odds = (x for x in model.blocks.values() if np.any(getattr(x, "is_log_odds", False)))
    return fields | {x.name: x.in_usual_form(fields[x.name]) for x in of_log_odds}  # type: ignore[type-var]


class StateOrder(NamedTuple):
    """Holds a sampler to one numbering of the states, where the prior depends on the numbering.

    The references are each process's `profiles` at the modes, in the chosen numbering. Parameters belong to
    whichever numbering brings them nearest to a reference. The boundary thus lies halfway between the
    numberings, and a sampler meets it only where the data hardly tell two states apart.

    Where two states coincide in a reference, as in an empty cluster, a sharp boundary would run through
    the middle of the mode. Numberings that are equally near therefore share the point, with weights that
    add up to one. A reference in which all states are alike leaves their order free.
    """

    references: dict[int, Float[AnyArray, "reference state feature"]]

    @classmethod
    def at(cls, model: BaseModel, fields: Fields, processes: Sequence[int]) -> "StateOrder":
        """Take every cluster of the parameters in `fields`, which are in order, as a reference."""
        references = {}
        for process in processes:
            profile = profiles(model, process, fields)
            count = len(profile) * model.num_clusters
            references[process] = profile.reshape(count, *profile.shape[2:])
        return cls(references)

    def only_of(self, processes: Sequence[int]) -> "StateOrder":
        """Leave the order of all other processes free. No shape changes."""
        return StateOrder({c: x * (c in processes) for c, x in self.references.items()})

    def log_weight(self, model: BaseModel, params: AnyParams) -> Array:
        """Return the logarithm of the share of `params` that belongs to the chosen numbering."""
        return self.by_cluster(model, params).sum()

    def by_cluster(self, model: BaseModel, params: AnyParams) -> Array:
        """Return each cluster's term [M] of `log_weight`. Shared emissions count in the first."""
        total = jnp.zeros(model.num_clusters, params.weights.dtype)
        for process, references in self.references.items():
            profile = profiles(model, process, params._asdict())
            profile = profile[:1] if model.clusters_share_states else profile
            orders = symmetries(model, process)
            cost = ((references[None, :, :, None] - profile[:, None, None]) ** 2).sum(-1)
            distances = cost[:, :, np.arange(orders.shape[1])[None], orders].sum(-1).min(1)
            total = total.at[: len(profile)].add(
                jax.nn.log_softmax(-distances / _EQUALLY_NEAR)[:, 0]
            )
        return total

    def accepts(
        self, rng_key: PRNGKeyArray, model: BaseModel, before: AnyParams, after: AnyParams
    ) -> Array:
        """Make the Metropolis test that holds a reversible kernel to the chosen numbering."""
        change = self.log_weight(model, after) - self.log_weight(model, before)
        return jax.random.exponential(rng_key, dtype=change.dtype) >= -change
