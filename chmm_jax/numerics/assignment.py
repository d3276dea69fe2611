"""Gives each place one item, at the least total cost. NumPy's arrays stay in NumPy."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from optax.assignment import hungarian_algorithm
from scipy.optimize import linear_sum_assignment

from chmm_jax.numerics.arrays import AnyArray, namespace

_MOST_ITEMS_LISTED = 5

State = TypeVar("State")
Costs = Float[AnyArray, "*batch place item"]
Order = Int[AnyArray, "*batch place"]
"""The item that takes each place."""


def squared_distances(
    places: Float[AnyArray, "*batch place F"], items: Float[AnyArray, "*batch item F"]
) -> Costs:
    """Return the costs that send each item to the place whose features are nearest."""
    return ((places[..., :, None, :] - items[..., None, :, :]) ** 2).sum(-1)


def cheapest_of(listed: Int[np.ndarray, "order place"], costs: Costs) -> Order:
    """Return the `listed` order that costs least; of several, the first."""
    totals = sum(costs[..., place, items] for place, items in enumerate(listed.T))
    xp = namespace(costs)
    return xp.asarray(listed)[xp.argmin(totals, -1)]


def cheapest(costs: Costs, is_movable: Bool[AnyArray, " item"]) -> Order:
    """Return the order that costs least, of all that move only the movable items."""
    xp, count = namespace(costs, is_movable), costs.shape[-1]
    is_allowed = (is_movable[:, None] & is_movable[None]) | np.eye(count, dtype=bool)
    costs = xp.where(xp.isfinite(costs), costs, 0)  # With a NaN, optax's loop would never end.
    costs = xp.where(xp.broadcast_to(is_allowed, costs.shape), costs, np.inf)
    if count <= _MOST_ITEMS_LISTED:
        return cheapest_of(np.array(list(itertools.permutations(range(count)))), costs)
    if xp is np:
        orders = [linear_sum_assignment(each)[1] for each in costs.reshape(-1, count, count)]
        return np.reshape(orders, costs.shape[:-1])
    return jnp.vectorize(_hungarian, signature="(n,n)->(n)")(costs)


def _hungarian(costs: Array) -> Array:
    places, items = hungarian_algorithm(costs.astype(float))
    return items[jnp.argsort(places)]


def settled(improve: Callable[[State], State], state: State, most_rounds: int) -> State:
    """Apply `improve` until nothing moves in the order, which is the first array of `state`."""

    def goes_on(carry: tuple) -> AnyArray:
        rounds, has_moved, _ = carry
        return has_moved & (rounds < most_rounds)

    def advance(carry: tuple) -> tuple:
        rounds, _, before = carry
        after = improve(before)
        return rounds + 1, (jax.tree.leaves(before)[0] != jax.tree.leaves(after)[0]).any(), after

    carry = (0, True, state)
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(goes_on, advance, carry)[2]
    while goes_on(carry):
        carry = advance(carry)
    return carry[2]
