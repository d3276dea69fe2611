"""The probability beyond a limit, by quadrature. JAX's own has no gradient in a shape, and underflows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEP = 0.125
_PLACES = np.arange(-3.25, 3.3, _STEP)
_NODES = np.exp(np.pi / 2 * np.sinh(_PLACES))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_PLACES) * _NODES)
"""The double exponential rule of Takahasi and Mori on (0, ∞)."""


def log_integral(log_density: Callable[[Array], Array], length: Array) -> Array:
    """Integrate a falling density over the distances from 0 to ∞. It falls within about `length`."""
    length = lax.stop_gradient(length)[None]
    nodes, weights = (
        x.astype(length.dtype).reshape(-1, *(1,) * (length.ndim - 1))
        for x in (_NODES, _LOG_WEIGHTS)
    )
    return jax.nn.logsumexp(log_density(nodes * length) + weights + jnp.log(length), axis=0)


def or_the_rest(log_tail: Array, is_wanted: Array) -> Array:
    """Return the tail's log-probability where it is wanted, and else that of all the rest."""
    return jnp.where(is_wanted, log_tail, jnp.log1p(-jnp.exp(log_tail)))
