"""Work on the individuals a tile at a time, so that memory is bounded and a tile stays in the cache.

Individuals are the last axis of every leaf. The final tile overlaps the one before it, so nothing
needs padding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmm_jax.latent import fusion
from chmm_jax.latent.stack import Stack

_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**22, 2**27
_FEWEST = 128


def size_for(floats_each: float) -> int:
    """Return how many individuals to take at a time, if each needs this many floats."""
    budget = _CPU_FLOATS if jax.default_backend() == "cpu" else _ACCELERATOR_FLOATS
    return max(int(budget / floats_each), _FEWEST)


class Tiling:
    """The fewest tiles of one size, at most `size`, that cover the individuals of `tree`."""

    def __init__(self, tree: Any, size: int) -> None:
        self.tree, self.individuals = tree, jax.tree.leaves(tree)[0].shape[-1]
        self.count = -(-self.individuals // size)
        self.size = -(-self.individuals // self.count)

    def start(self, number: Any) -> Array:
        """Return the first individual of a tile."""
        return jnp.minimum(number * self.size, self.individuals - self.size)

    def tile(self, number: Array) -> Any:
        """Return a tile of the tree."""
        take = functools.partial(lax.dynamic_slice_in_dim, slice_size=self.size, axis=-1)
        return fusion.materialise(jax.tree.map(lambda x: take(x, self.start(number)), self.tree))


def map_over(function: Callable[[Any, Any], Any], rng_key: Any, tree: Any, size: int) -> Any:
    """Apply `function(key, tile)`, whose results have individuals last too. The key may be None."""
    tiling = Tiling(tree, size)
    if tiling.count == 1:
        return function(rng_key, tree)
    function = jax.jit(function)  # It is traced for its shapes and for the loop, but only once.

    def compute(number: Array) -> Any:
        key = None if rng_key is None else jax.random.fold_in(rng_key, number)
        return fusion.materialise(function(key, tiling.tile(number)))

    def store(results: Any, number: Array) -> tuple[Any, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, axis=-1)
        parts = jax.checkpoint(compute, prevent_cse=False)(number)
        return jax.tree.map(lambda a, b: put(a, b, tiling.start(number)), results, parts), None

    shapes = jax.eval_shape(compute, jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], tiling.individuals), x.dtype), shapes)
    return lax.scan(store, empty, jnp.arange(tiling.count, dtype=jnp.int32))[0]


def map_over_stack(
    function: Callable[[Array, Stack, Any], Any], rng_key: Array, stack: Stack, tree: Any, size: int
) -> Any:
    """Apply `function(key, stack, tree)` to tiles of the individuals of both."""
    names = ["evidence", "log_scale", "lengths", "inputs"]
    names += ["initial"] * (stack.initial.shape[-1] > 1)

    def on_tile(key: Array, parts: tuple[dict[str, Any], Any]) -> Any:
        return function(key, dataclasses.replace(stack, **parts[0]), parts[1])

    return map_over(on_tile, rng_key, ({name: getattr(stack, name) for name in names}, tree), size)


def sum_over(function: Callable[[Any, Array | None], Any], tree: Any, size: int) -> Any:
    """Add up `function(tile, repeated)`, which must leave out the individuals in that mask.

    The mask is None if there is one tile. A gradient computes each tile again, and stores none.
    """
    tiling = Tiling(tree, size)
    if tiling.count == 1:
        return function(tree, None)

    @jax.jit
    def compute(number: Array) -> Any:
        repeated = tiling.start(number) + jnp.arange(tiling.size) < number * tiling.size
        return function(tiling.tile(number), repeated)

    def add(total: Any, number: Array) -> tuple[Any, None]:
        return jax.tree.map(
            jnp.add, total, jax.checkpoint(compute, prevent_cse=False)(number)
        ), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, jnp.int32(0)))
    return lax.scan(add, zeros, jnp.arange(tiling.count, dtype=jnp.int32))[0]
