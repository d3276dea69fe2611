"""Work on the individuals a tile at a time, so that memory is bounded and a tile stays in the cache.

Individuals are the last axis of every leaf, unless it is wrapped in `IndividualsFirst` or
`IndividualsSecond`.
The final tile overlaps the one before it, so nothing needs padding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray, PyTree

from chmm_jax.numerics import fences, hardware
from chmm_jax.numerics.arrays import AnyArray

_CPU_FLOATS = 2**22
_FEWEST, _CPU_MOST, _VECTOR = 384, 12_000, 16
_CPU_FLOATS_AN_OPERATION = 7000
_ACCELERATOR_BYTES_A_FLOAT = 512
"""Four chains side by side, each with four copies of its tile, then take an eighth of the memory."""


def size_for(floats_each: float) -> int:
    """Return how many individuals to take at a time, if each needs this many floats."""
    if hardware.is_cpu():
        return min(max(int(_CPU_FLOATS / floats_each), _FEWEST), _CPU_MOST)
    return max(
        int(hardware.accelerator_bytes() / _ACCELERATOR_BYTES_A_FLOAT / floats_each), _FEWEST
    )


def small_size(floats_each: float) -> int:
    """Return the fewest individuals that repay an operation, if it takes this many floats of each."""
    if hardware.is_cpu():
        return max(int(_CPU_FLOATS_AN_OPERATION / floats_each), 4 * _VECTOR)
    return size_for(floats_each)


class IndividualsFirst(NamedTuple):
    """An array with individuals first. Turning it round is far cheaper a tile at a time."""

    array: Array


class IndividualsSecond(NamedTuple):
    """An array with individuals on its second axis."""

    array: Array


def _along_individuals(function: Callable, *trees: PyTree) -> PyTree:
    """Map `function(*arrays, axis)`."""

    def apply(*leaves: PyTree) -> PyTree:
        if (kind := type(leaves[0])) in (IndividualsFirst, IndividualsSecond):
            return kind(function(*(leaf.array for leaf in leaves), int(kind is IndividualsSecond)))
        return function(*leaves, leaves[0].ndim - 1)

    return jax.tree.map(
        apply, *trees, is_leaf=lambda leaf: isinstance(leaf, IndividualsFirst | IndividualsSecond)
    )


def even_size(individuals: int, size: int) -> int:
    """Return the size of the fewest equal tiles, of about `size` at most, that cover everyone."""
    if individuals <= size:
        return individuals
    even_share = -(-individuals // -(-individuals // size))
    # Take an odd number of vectors. Rows that lie a power of two apart in memory push each other
    # out of the cache, which doubles the time.
    return (-(-even_share // _VECTOR) | 1) * _VECTOR


class _Tiling:
    """The fewest tiles of one size, about `size` at most, that cover the individuals of `tree`."""

    def __init__(self, tree: PyTree, size: int) -> None:
        lengths = _along_individuals(lambda x, axis: x.shape[axis], tree)
        self.individuals = jax.tree.leaves(lengths)[0]
        self.size = even_size(self.individuals, size)
        self.count = -(-self.individuals // self.size)
        self.numbers = np.arange(self.count, dtype=np.int32)

    def start(self, number: AnyArray | int) -> Array:
        return jnp.minimum(number * self.size, self.individuals - self.size)

    def take(self, tree: PyTree, number: AnyArray | int) -> PyTree:
        def take(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, self.start(number), self.size, axis)

        return fences.materialise(_along_individuals(take, tree))

    def put(self, tree: PyTree, tile: PyTree, number: AnyArray | int) -> PyTree:
        def put(array: Array, part: Array, axis: int) -> Array:
            return lax.dynamic_update_slice_in_dim(array, part, self.start(number), axis)

        return _along_individuals(put, tree, fences.materialise(tile))


def update_over(
    function: Callable, rng_key: PRNGKeyArray | None, tree: PyTree, current: PyTree, size: int
) -> PyTree:
    """Replace each tile of `current` by `function(key, tile of tree, tile of current)`, in place.

    Where tiles overlap, individuals are updated twice. The key may be None.
    """
    tiling = _Tiling(tree, size)
    if tiling.count == 1:
        return function(rng_key, tree, current)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def compute(number: AnyArray | int, old: PyTree) -> PyTree:
        key = None if rng_key is None else jax.random.fold_in(rng_key, number)
        return function(key, tiling.take(tree, number), old)

    def update(current: PyTree, number: AnyArray | int) -> tuple[PyTree, None]:
        return tiling.put(current, compute(number, tiling.take(current, number)), number), None

    return lax.scan(update, current, tiling.numbers)[0]


def update_by_side(
    function: Callable, rng_key: Array, tree: PyTree, current: PyTree, size: int, is_heads: Array
) -> PyTree:
    """Update everyone once, by `function(key, is_heads, tile of tree, tile of current)`.

    All in a tile have the same side of the coin `is_heads` [N]. PyTree tosses will do, and fair ones
    seldom take more than one tile for each side, unless `size` is smaller.
    """
    individuals, heads = len(is_heads), is_heads.sum(dtype=jnp.int32)
    half_with_margin = int(individuals / 2 + individuals**0.5)
    size = min(even_size(half_with_margin, size), individuals)
    tiles_of_heads, tiles_of_tails = -(-heads // size), -(-(individuals - heads) // size)
    heads_first = jnp.argsort(~is_heads)

    def update(number: Array, current: PyTree) -> PyTree:
        side = number < tiles_of_heads
        start = jnp.where(side, number * size, heads + (number - tiles_of_heads) * size)
        places, end = start + jnp.arange(size), jnp.where(side, heads, individuals)
        # Copies of its last member fill a tile up, and their results are dropped.
        members = heads_first[jnp.minimum(places, end - 1)]
        targets = jnp.where(places < end, members, individuals)

        def take(array: Array, axis: int) -> Array:
            return jnp.take(array, members, axis, mode="clip")

        def put(array: Array, part: Array, axis: int) -> Array:
            return array.at[(slice(None),) * axis + (targets,)].set(part, mode="drop")

        tile = fences.materialise(_along_individuals(take, (tree, current)))
        new = function(jax.random.fold_in(rng_key, number), side, *tile)
        return _along_individuals(put, current, fences.materialise(new))

    return lax.fori_loop(jnp.int32(0), tiles_of_heads + tiles_of_tails, update, current)


def map_over(
    function: Callable[..., PyTree], rng_key: PRNGKeyArray | None, tree: PyTree, size: int
) -> PyTree:
    """Apply `function(key, tile)`, whose results have individuals last too. The key may be None."""
    tiling = _Tiling(tree, size)
    if tiling.count == 1:
        return function(rng_key, tree)
    function = jax.jit(function)  # It is traced for its shapes and for the loop, but only once.
    shapes = jax.eval_shape(lambda: function(rng_key, tiling.take(tree, 0)))
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], tiling.individuals), x.dtype), shapes)
    return update_over(lambda key, tile, _: function(key, tile), rng_key, tree, empty, size)


def sum_over(function: Callable[[PyTree, Array | None], PyTree], tree: PyTree, size: int) -> PyTree:
    """Add up `function(tile, repeated)`, which must leave out the individuals in that mask.

    The mask is None if there is one tile. A gradient computes each tile again, and stores none.
    """
    tiling = _Tiling(tree, size)
    if tiling.count == 1:
        return function(tree, None)

    @jax.jit
    def compute(number: Array) -> PyTree:
        repeated = tiling.start(number) + jnp.arange(tiling.size) < number * tiling.size
        return function(tiling.take(tree, number), repeated)

    def add(total: PyTree, number: AnyArray | int) -> tuple[PyTree, None]:
        term = jax.checkpoint(compute, prevent_cse=False)(number)
        return jax.tree.map(jnp.add, total, term), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, jnp.int32(0)))
    return lax.scan(add, zeros, tiling.numbers)[0]
