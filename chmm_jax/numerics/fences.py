"""Control over what XLA fuses on the CPU. None of it changes a value.

XLA copies cheap operations into every consumer, so a draw that feeds a table look-up is made again
for each entry read. It also does not vectorise a fused loop that holds a dynamic slice, which is
how a scan reads and writes its rows. Either costs a factor of five or more in the inner loops.

Without the fences a gradient of the benchmark `pbcseq_labs` takes 1.9 times as long, and its default fit
over twice. A sweep of `sixteen_sites` takes 1.8 times as long, and a gradient on traced data up to 3 times.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from chmm_jax.numerics.derivatives import with_transpose

Tree = TypeVar("Tree")


def materialise(tree: Tree) -> Tree:
    """Return `tree`, and keep its computation from being fused with its uses."""
    return jax.tree.map(_fence, tree)


def not_overwritten(array: Array) -> Array:
    """Return an array without +inf, and keep an elementwise function of it from writing in the same place.

    Such a loop is not vectorised, and an exponential then takes six times as long. XLA takes another place
    if the function also reads one fixed entry.
    """
    first = lax.stop_gradient(array[(0,) * array.ndim])
    return array + jnp.where(first > jnp.finfo(array.dtype).max, first, 0)


def in_the_backward_pass(tree: Tree) -> Tree:
    """Return `tree`, and `materialise` its cotangent."""
    return with_transpose(lambda x: x, materialise, tree)


@jax.custom_jvp
@jax.jit
def _fence(array: Array) -> Array:
    """Pass `array` through a loop that never runs, which costs no copy.

    XLA removes `optimization_barrier` before it fuses, but too late to learn that the condition
    behind one is false. A GPU would pay for the loop with a synchronisation, so it goes without.
    """

    def idle_loop(array: Array) -> Array:
        never = lax.optimization_barrier(False)
        return lax.while_loop(lambda _: never, jnp.zeros_like, array)

    # Axes of length one are dropped, since XLA may lay them out anywhere and then copy to move them.
    fenced = lax.platform_dependent(array.squeeze(), cpu=idle_loop, default=lambda x: x)
    return fenced.reshape(array.shape)


@_fence.defjvp
def _fence_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _fence(*primals), tangents[0]


def scan(step: Callable, carry: Tree, rows: PyTree, reverse: bool = False) -> tuple[Tree, PyTree]:
    """`lax.scan`, with the reading and writing of rows kept apart from the work on them."""

    def fenced(carry: Tree, row: PyTree) -> tuple[Tree, PyTree]:
        carry, result = step(carry, materialise(row))
        return carry, materialise(result)

    return lax.scan(fenced, carry, rows, reverse=reverse)


def map_rows(function: Callable, rows: PyTree) -> PyTree:
    """`lax.map`, fenced like `scan`."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]
