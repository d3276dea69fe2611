"""The gradient that a surrogate misses is learnt from proposals, and restores the acceptance rate."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chmm_jax.kernels import approximations, hamiltonian, surrogate_gradient

SIZE = 8


def alone(normal):
    return jax.tree.map(lambda x: np.asarray(x, np.float32)[None, None], normal)


def proposals_of(ways, changes):
    """Return the proposals, and a mask that leaves out a wild one among them."""
    ways, changes = np.vstack([ways, ways[:1]]), np.append(changes, 1e3)
    fields = np.zeros(len(ways), np.int32), ways.astype("f"), changes.astype("f")
    return surrogate_gradient.Proposals(*fields), changes < 1e3


improved = jax.jit(surrogate_gradient.improved)


@given(st.integers(0, 1000))
def test_a_slope_is_learnt(seed):
    rng = np.random.default_rng(seed)
    slope, ways = rng.normal(size=SIZE), rng.normal(size=(100, SIZE))
    found = improved(slope + 3, *proposals_of(ways, ways @ slope))
    np.testing.assert_allclose(found, slope, atol=0.05)


def test_noise_is_not_taken_for_a_slope():
    """With as many proposals as coordinates, least squares would explain all the noise."""
    rng, size = np.random.default_rng(0), 60
    found = [
        improved(
            np.zeros(size), *proposals_of(rng.normal(size=(size, size)), rng.normal(size=size))
        )
        for _ in range(40)
    ]
    assert np.median(np.square(found).sum(1)) < 0.1, "That is a tenth of the noise's variance."


def test_a_surrogate_falls_short_if_a_steep_slope_is_missed():
    ways = np.random.default_rng(0).normal(size=(100, SIZE))
    slope = np.full((1, SIZE), 10.0)
    downhill = ways * -np.sign(ways @ slope.T)  # as from a chain that is stuck at the top
    proposals = proposals_of(downhill, downhill @ slope[0])
    falls_short = jax.jit(surrogate_gradient.falls_short)
    assert falls_short(0 * slope, *proposals) and not falls_short(slope, *proposals)


def test_the_right_gradient_restores_the_acceptance_rate():
    """The weight shifts a standard normal by five SDs."""
    slope, count = np.full(SIZE, 5 / SIZE**0.5, np.float32), 2000
    target = hamiltonian.Target(
        lambda x: (-(x**2).sum() / 2, x), lambda point: slope @ point.params
    )
    table = jax.tree.map(jnp.asarray, alone(approximations.from_root(np.zeros(SIZE), np.eye(SIZE))))
    starts = slope + np.random.default_rng(0).normal(size=(count, SIZE)).astype(np.float32)

    @jax.jit
    def share_moved(gradient):
        def step(key, x):
            point = target.at(x, slope @ x)
            return hamiltonian.trajectory(key, point, target, table, 1.0, 3.0, gradient[None])[
                0
            ].position

        return (jax.vmap(step)(jax.random.split(jax.random.key(0), count), starts) != starts).mean()

    assert share_moved(slope) > 0.95 and share_moved(0 * slope) < 0.1
