"""Factorisations that are safe under `vmap` when several programs run at once on a CPU.

There jaxlib splits a batched LAPACK call over XLA's thread pool, and waits for it from inside that
pool. Once every pool thread is waiting so, as with one chain on each core, none is left to do the
work and the process hangs. Unbatched calls do not use the pool.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def _unbatched_on_cpu(function: Callable[[Array], Array], matrix: Array) -> Array:
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return lax.platform_dependent(matrix, cpu=one_by_one, default=function)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor."""
    return _unbatched_on_cpu(lambda x: jnp.linalg.cholesky(x), matrix)


def inverse_root(matrix: Array) -> Array:
    """Return R such that R Rᵀ is the inverse of a positive definite matrix."""

    def root(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jax.scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(matrix), identity, lower=True
        ).T

    return _unbatched_on_cpu(root, matrix)
