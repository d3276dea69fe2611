"""Sums over individuals who are split among the devices along one axis of a `jax.shard_map`.

Every device holds the same parameters and draws them with the same keys, so only sums are exchanged.
The map runs with `check_vma=False`, under which JAX does not know that; hence the gradients here.
An axis of None stands for a single device.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, PRNGKeyArray


def resident(tree: Any) -> Any:
    """Move a tree to the device once, so that no step has to."""
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def count(axis_name: str | None) -> int:
    """Return the number of devices."""
    return 1 if axis_name is None else lax.axis_size(axis_name)


def own_key(rng_key: PRNGKeyArray, axis_name: str | None) -> Array:
    """Return a key for this device's individuals."""
    return rng_key if axis_name is None else jax.random.fold_in(rng_key, lax.axis_index(axis_name))


def total(function: Callable[[Any], Any], argument: Any, axis_name: str | None) -> Any:
    """Add up every device's `function(argument)`. It is differentiable in `argument` alone."""
    if axis_name is None:
        return function(argument)
    return _added(axis_name, function(_shared(axis_name, argument)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _shared(axis_name: str, tree: Any) -> Any:
    return tree


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _added(axis_name: str, tree: Any) -> Any:
    return lax.psum(tree, axis_name)


_shared.defvjp(lambda _, tree: (tree, None), lambda name, _, slope: (lax.psum(slope, name),))
_added.defvjp(lambda name, tree: (lax.psum(tree, name), None), lambda name, _, slope: (slope,))
