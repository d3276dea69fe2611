"""Sums over individuals who are split among the devices along one axis of a `jax.shard_map`.

Every device holds the same parameters and draws them with the same keys, so only sums are exchanged.
The map runs with `check_vma=False`, under which JAX does not know that; hence the gradients here.
An axis of None stands for a single device.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.numerics.derivatives import with_transpose

Tree = TypeVar("Tree")
Sum = TypeVar("Sum")


def resident(tree: Tree) -> Tree:
    """Move a tree to the device once, so that no step has to."""
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def count(axis_name: str | None) -> int:
    """Return the number of devices."""
    return 1 if axis_name is None else lax.axis_size(axis_name)


def own_key(rng_key: PRNGKeyArray, axis_name: str | None) -> Array:
    """Return a key for this device's individuals."""
    return rng_key if axis_name is None else jax.random.fold_in(rng_key, lax.axis_index(axis_name))


def total(function: Callable[[Tree], Sum], argument: Tree, axis_name: str | None) -> Sum:
    """Add up every device's `function(argument)`. It is differentiable in `argument` alone."""
    if axis_name is None:
        return function(argument)

    def added(tree: PyTree) -> PyTree:
        return lax.psum(tree, axis_name)

    def same(tree: PyTree) -> PyTree:
        return tree

    return with_transpose(added, same, function(with_transpose(same, added, argument)))
