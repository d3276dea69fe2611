"""Ways around the rounding of float32 in sums of very many terms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmm_jax.numerics import arrays as nx


def in_float64(function: Callable[..., Array], *arguments: Any) -> Array:
    """Return `function(*arguments)` in float32, computed in float64 and without a derivative.

    `function` must read nothing traced beside its arguments.
    """

    # Under `vmap` or `grad`, JAX would trace the inside again in float32. These wrappers prevent that.
    @jax.custom_batching.sequential_vmap
    @jax.jit
    def wide(*arguments: Any) -> Array:
        with jax.enable_x64():
            return function(*nx.widened(arguments)).astype(jnp.float32)

    return wide(*lax.stop_gradient(arguments))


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
