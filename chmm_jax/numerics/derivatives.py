"""Forward mode for functions whose derivative is written for reverse mode alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_both_modes(function: Callable[..., Float[Array, ""]], *arguments: Any) -> Float[Array, ""]:
    """Return the scalar `function(*arguments)`. Its slope in a direction is that times its gradient.

    `function` must read nothing traced beside its arguments.
    """
    return function(*arguments)


@functools.partial(in_both_modes.defjvp, symbolic_zeros=True)
def _slope(
    function: Callable[..., Float[Array, ""]], arguments: tuple, directions: tuple
) -> tuple[Array, Array]:
    moving = _moving(directions)

    def with_gradient(*arguments: Any) -> tuple[Array, dict[int, Array]]:
        at, start = _of_leaves(function, arguments, moving)
        return jax.value_and_grad(at)(start)

    value, gradient = _whole(with_gradient, *arguments)
    slopes = (jnp.sum(gradient[place] * direction) for place, direction in moving.items())
    return value, sum(slopes, start=jnp.zeros_like(value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _whole(function: Callable, *arguments: Any) -> Any:
    """Keep reverse mode from taking `function` apart. JAX 0.10 fails on the pieces in a Hessian."""
    return function(*arguments)


@functools.partial(_whole.defjvp, symbolic_zeros=True)
def _whole_slope(function: Callable, arguments: tuple, directions: tuple) -> tuple:
    at, start = _of_leaves(function, arguments, moving := _moving(directions))
    return jax.jvp(at, (start,), (moving,))


def _moving(directions: tuple) -> dict[int, Array]:
    """Return the directions that are not zero, by the places of their leaves."""
    leaves = enumerate(jax.tree.leaves(directions))
    return {place: leaf for place, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def _of_leaves(function: Callable, arguments: tuple, places: dict[int, Array]) -> tuple:
    """Return `function` of the leaves at these places alone, and their values."""
    leaves, structure = jax.tree.flatten(arguments)

    def at(moved: dict[int, Array]) -> Any:
        merged = [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return at, {place: leaves[place] for place in places}
