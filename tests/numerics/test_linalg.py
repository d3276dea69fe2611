import jax
import numpy as np
import pytest

from chmm_jax.numerics import linalg


@pytest.mark.parametrize("size", [1, 7, 60, 131, 210])
def test_the_inverse_root_is_that_of_a_float64_cholesky_factor(size):
    rng = np.random.default_rng(size)
    factor = rng.normal(size=(2, size, 2 * size)) * 10 ** rng.uniform(-2, 2, (2, size, 1))
    matrices = factor @ factor.mT
    found = np.asarray(jax.jit(jax.vmap(linalg.inverse_root))(matrices.astype(np.float32)), float)
    np.testing.assert_allclose(found.mT @ np.linalg.cholesky(matrices) - np.eye(size), 0, atol=1e-4)
