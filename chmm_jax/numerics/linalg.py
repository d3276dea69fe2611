"""Factorisations that are safe under `vmap` when several programs run at once on a CPU.

There jaxlib splits a batched LAPACK call over XLA's thread pool, and waits for it from inside that
pool. Once every pool thread is waiting so, as with one chain on each core, none is left to do the
work and the process hangs. Unbatched calls do not use the pool, and a small matrix needs none.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from chmm_jax.numerics.arrays import AnyArray, matmul, total
from chmm_jax.numerics.derivatives import Arrays, with_backward_pass
from chmm_jax.numerics.fences import materialise, not_overwritten

Result = TypeVar("Result")

_MOST_UNROLLED, _LONG_ROW, _FEW_TERMS = 12, 24, 2**13
_LARGEST_ELIMINATED, _LARGEST_WHOLE = 200, 64


def _product(left: Array, right: Array) -> Array:
    if left.shape[-1] > _MOST_UNROLLED or right.shape[-1] < _LONG_ROW:
        return matmul(left, right)
    left, right = materialise((left, right))
    return materialise(total(left[..., None] * right[..., None, :, :], left.ndim - 1))


def small_product(left: Array, right: Array, right_transposed: Array | None = None) -> Array:
    """Multiply small matrices in the forms that are fast on a CPU, in the backward pass too.

    JAX's own gradient has products with a transposed operand, which take three times as long. Pass
    `right_transposed` if it is at hand.
    """
    if left.size * right.shape[-1] < _FEW_TERMS and right.shape[-1] < 4 * _LONG_ROW:
        return (left[..., None] * right[..., None, :, :]).sum(-2)

    def backward(factors: Arrays, _: Arrays, __: PyTree, cotangent: Array) -> PyTree:
        left, right_transposed = factors[::2]
        return [_product(cotangent, right_transposed), _product(left.mT, cotangent), None]

    factors = [
        left,
        right,
        lax.stop_gradient(right.mT if right_transposed is None else right_transposed),
    ]
    return with_backward_pass(lambda x: (_product(*x[:2]), None), backward, factors)[0]


def _unbatched_on_cpu(function: Callable[[Array], Result], matrix: Array) -> Result:
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return lax.platform_dependent(matrix, cpu=one_by_one, default=function)


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor."""
    return _unbatched_on_cpu(lambda x: jnp.linalg.cholesky(x), matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of a symmetric matrix, and their vectors as columns."""
    return _unbatched_on_cpu(lambda x: jnp.linalg.eigh(x)[:], matrix)


def left_singular(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the left singular vectors and the singular values, in NumPy if the matrix is."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.svd(matrix.astype(float))[:2]
    vectors, values = _unbatched_on_cpu(lambda x: jnp.linalg.svd(x)[:2], matrix)
    return vectors, values


def inverse(matrix: AnyArray) -> tuple[Array, Array]:
    """Return the inverse, and the logarithm of the size of the matrix's own determinant."""

    def both(matrix: Array) -> tuple[Array, Array]:
        factors = jax.scipy.linalg.lu_factor(matrix)
        solved = jax.scipy.linalg.lu_solve(factors, jnp.eye(len(matrix), dtype=matrix.dtype))
        return solved, jnp.log(jnp.abs(jnp.diagonal(factors[0]))).sum()

    return _unbatched_on_cpu(both, jnp.asarray(matrix))


def _inverse_root_by_elimination(matrix: Array) -> Array:
    """Clear the matrix below its diagonal, and do the same to the identity."""
    size = len(matrix)

    def clear(column: Array, both: Array) -> Array:
        row = materialise(both[column])
        # By symmetry the pivot's row is its column too.
        factors = materialise(jnp.where(jnp.arange(size) > column, row[:size] / row[column], 0))
        return not_overwritten(both) - factors[:, None] * row[None]

    both = lax.fori_loop(0, size, clear, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    return both[:, size:].T / jnp.sqrt(jnp.diagonal(both))[None]


def _inverse_root_by_halves(matrix: Array) -> Array:
    """Eliminate in one half and then in its Schur complement, which leaves most work to products."""
    if len(matrix) <= _LARGEST_WHOLE:
        return _inverse_root_by_elimination(matrix)
    half = len(matrix) // 2
    first = _inverse_root_by_halves(matrix[:half, :half])
    across = matmul(matrix[half:, :half], first)
    second = _inverse_root_by_halves(matrix[half:, half:] - matmul(across, across.T))
    corner = -matmul(first, matmul(across.T, second))
    return jnp.block([[first, corner], [jnp.zeros_like(across), second]])


def inverse_root(matrix: Array) -> Array:
    """Return R such that R Rᵀ is the inverse of a positive definite matrix."""

    def root(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T

    if len(matrix) > _LARGEST_ELIMINATED:
        return _unbatched_on_cpu(root, matrix)
    # OpenBLAS wakes its threads for even a tiny solve, which takes milliseconds if the cores are busy.
    return lax.platform_dependent(matrix, cpu=_inverse_root_by_halves, default=root)
