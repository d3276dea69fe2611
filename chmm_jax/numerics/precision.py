"""Ways around the rounding of float32 in sums of very many terms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import hardware


def in_float64(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Return `function(*arguments)` in float32, computed in float64 and without a derivative.

    `function` must read nothing traced beside its arguments. Under `vmap` a CPU takes them in turn, and
    an accelerator side by side.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    return _widened(lambda *wide: function(*jax.tree.unflatten(structure, wide)))(*leaves)


def _widened(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap` or `grad`, JAX would trace the inside again in float32. The wrappers prevent that."""

    @jax.jit
    def wide(*arrays: Array) -> Array:
        with jax.enable_x64():
            return function(*nx.widened(arrays)).astype(jnp.float32)

    if hardware.is_cpu():
        return jax.custom_batching.sequential_vmap(wide)

    def side_by_side(_: int, are_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = tuple(0 if is_batched else None for is_batched in are_batched)
        return _widened(jax.vmap(function, axes))(*arrays), True

    batchable = jax.custom_batching.custom_vmap(wide)
    batchable.def_vmap(side_by_side)
    return batchable


def power_of_two(values: Array) -> tuple[Array, Array]:
    """Return the largest power of two that is at most each positive value, and its exponent as a float.

    Zero gives a power of zero, and what is not finite an infinite one. Neither has a derivative.

    This reads the bits. Some releases of JAX expand `frexp` and `ldexp` only when they compile, after
    any `jax.enable_x64` has ended, and then fail.
    """
    form, integer = jnp.finfo(values.dtype), np.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    shift, mask = integer.type(form.nmant), integer.type(2**form.nexp - 1)
    biased = (bits >> shift) & mask
    power = lax.bitcast_convert_type(biased << shift, values.dtype)
    return power, biased.astype(values.dtype) - (form.maxexp - 1)


def two_to_the(exponent: Array, dtype: DTypeLike) -> Array:
    """Return 2 to the power of whole numbers, exactly."""
    form, integer = jnp.finfo(dtype), np.dtype(f"int{8 * np.dtype(dtype).itemsize}")
    biased = exponent.astype(integer) + integer.type(form.maxexp - 1)
    return lax.bitcast_convert_type(biased << integer.type(form.nmant), dtype)
