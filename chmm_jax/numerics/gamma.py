"""Logarithms of gamma variates, for all entries of an array in one loop.

`jax.random.loggamma` splits a key for every entry and nests two loops. In a Gibbs sweep that took
two fifths of the time to compile and a fifth of the time to run.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray


def log_gamma_variates(rng_key: PRNGKeyArray, concentration: Array) -> Array:
    """Draw by Marsaglia and Tsang's (2000) rejection method, which accepts over 95% of tries."""
    dtype = concentration.dtype
    # Gamma(a) is Gamma(a + 1) × U^(1/a). In logarithms that holds up for a tiny concentration.
    offset = concentration + 2 / 3

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, logs, done = carry
        key, shape = jax.random.fold_in(rng_key, attempt), (3, *concentration.shape)
        normal, test, boost = jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2
        normal = 2**0.5 * lax.erf_inv(2 * normal - 1)
        shift = normal / jnp.sqrt(9 * offset)
        accepted = (shift > -1) & (jnp.log(test) < 3 * offset * _log1p_remainder(shift))
        new = jnp.log(offset) + 3 * jnp.log1p(shift) + jnp.log(boost) / concentration
        return attempt + 1, jnp.where(done, logs, new), done | accepted

    start = (jnp.int32(0), jnp.zeros_like(concentration), jnp.zeros_like(concentration, bool))
    return lax.while_loop(lambda carry: ~carry[2].all(), retry, start)[1]


def _log1p_remainder(x: Array) -> Array:
    """Return log(1 + x) less its cubic Taylor polynomial, without cancellation near zero."""
    series = x**4 * sum((-x) ** power * (-1 / (power + 4)) for power in range(12))
    return jnp.where(jnp.abs(x) < 0.05, series, jnp.log1p(x) - x + x**2 / 2 - x**3 / 3)
