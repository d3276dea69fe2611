"""Work on the individuals in blocks, so that memory is bounded and a block stays in the cache."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmm_jax.latent import fusion
from chmm_jax.latent.stack import Stack

_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**20, 2**27
_FEWEST = 128


def block_size(floats_each: float) -> int:
    """Return how many individuals to take at a time, if each needs this many floats."""
    budget = _CPU_FLOATS if jax.default_backend() == "cpu" else _ACCELERATOR_FLOATS
    return max(int(budget / floats_each), _FEWEST)


def over_individuals(function: Callable[[Array, Any], Any], tree: Any, size: int) -> Any:
    """Apply `function(block_number, tree)` to blocks along the last axis of every leaf.

    Its results have individuals last too. The final block overlaps the one before, whose results
    it replaces, so nothing needs padding.
    """
    individuals = jax.tree.leaves(tree)[0].shape[-1]
    count = -(-individuals // size)
    if count == 1:
        return function(jnp.int32(0), tree)
    size, function = -(-individuals // count), jax.jit(function)

    def compute(number: Array) -> tuple[Array, Any]:
        start = jnp.minimum(number * size, individuals - size)
        part = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), tree)
        return start, fusion.materialise(function(number, fusion.materialise(part)))

    def store(number: Array, results: Any) -> Any:
        start, parts = compute(number)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, -1), results, parts
        )

    shapes = jax.eval_shape(compute, jnp.int32(0))[1]
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], individuals), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), store, empty)


def over_stack(
    function: Callable[[Array, Stack, Any], Any], stack: Stack, tree: Any, size: int
) -> Any:
    """Apply `function(block_number, stack, tree)` to blocks of the individuals of both."""
    names = ["evidence", "log_scale", "lengths", "inputs"] + ["initial"] * (
        stack.initial.shape[-1] > 1
    )

    def on_block(number: Array, parts: tuple[dict[str, Any], Any]) -> Any:
        return function(number, dataclasses.replace(stack, **parts[0]), parts[1])

    return over_individuals(on_block, ({name: getattr(stack, name) for name in names}, tree), size)
