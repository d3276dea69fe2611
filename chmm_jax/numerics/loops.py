"""A loop whose length is known only at run time, and which reverse mode can still differentiate.

JAX cannot, since it would have to keep a carry for every turn. Here the gradient runs the loop again and
keeps a fixed number of carries, evenly spaced. Those between them are computed once more when needed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

Turn = Callable[[Array, Any, Any], Any]
"""From the number of a turn, the carry and the constants to the next carry. All leaves are floats."""

_KEPT_FLOATS = 2**24


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def repeat(turn: Turn, usual_count: int, count: Int[Array, ""], carry: Any, constants: Any) -> Any:
    """Make `count` turns. The gradient is fastest for up to `usual_count` of them.

    `turn` must read nothing traced beside its arguments.
    """
    return _run(turn, 0, count, carry, constants)


def _run(turn: Turn, first: Any, stop: Array, carry: Any, constants: Any) -> Any:
    first = jnp.asarray(first, stop.dtype)
    return lax.fori_loop(first, stop, lambda number, x: turn(number, x, constants), carry)


def _opened(turn: Turn) -> Turn:
    """Put the forward rule of any `custom_vjp` in its place. A Hessian can pass through only that."""
    return lambda number, *arguments: jax.vjp(functools.partial(turn, number), *arguments)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_whole(turn: Turn, count: Array, carry: Any, constants: Any) -> Any:
    """Keep a checkpoint from taking the loop apart. JAX 0.10 fails on the pieces in a Hessian."""
    return _run(_opened(turn), 0, count, carry, constants)


@_run_whole.defjvp
def _run_whole_jvp(turn: Turn, values: tuple, slopes: tuple) -> tuple:
    return jax.jvp(functools.partial(_run, _opened(turn), 0, values[0]), values[1:], slopes[1:])


def _with_residuals(turn: Turn, _: int, count: Array, carry: Any, constants: Any) -> tuple:
    return _run_whole(turn, count, carry, constants), (count, carry, constants)


def _backward(turn: Turn, usual_count: int, residuals: tuple, slope: Any) -> tuple:
    count, first, constants = residuals
    size = sum(leaf.size for leaf in jax.tree.leaves(first))
    places = min(usual_count, max(_KEPT_FLOATS // size, 2))
    stride, zero = jnp.maximum(-(-count // places), 1), jnp.zeros_like(count)

    def keep(place: Array, state: tuple) -> tuple:
        carry, kept = state
        kept = jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, place, 0), kept, carry
        )
        stop = jnp.minimum((place + 1) * stride, count - 1)
        return _run(_opened(turn), place * stride, stop, carry, constants), kept

    empty = jax.tree.map(lambda x: jnp.zeros((places, *x.shape), x.dtype), first)
    _, kept = lax.fori_loop(zero, -(-count // stride), keep, (first, empty))

    def back(done: Array, slopes: tuple) -> tuple:
        number = count - 1 - done
        place = number // stride
        carry = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, place, keepdims=False), kept)
        carry = _run(_opened(turn), place * stride, number, carry, constants)
        of_carry, of_constants = jax.vjp(functools.partial(turn, number), carry, constants)[1](
            slopes[0]
        )
        return of_carry, jax.tree.map(jnp.add, slopes[1], of_constants)

    return None, *lax.fori_loop(zero, count, back, (slope, jax.tree.map(jnp.zeros_like, constants)))


repeat.defvjp(_with_residuals, _backward)
