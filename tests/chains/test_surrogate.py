"""The gradient that a surrogate misses is learnt from proposals, and restores the acceptance rate."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chmm_jax.chains import approximations, surrogate
from chmm_jax.kernels import hamiltonian

SIZE = 8


def alone(normal):
    return jax.tree.map(lambda x: np.asarray(x, np.float32)[None, None], normal)


@given(st.integers(0, 1000))
def test_a_slope_is_learnt_for_each_mode_and_carried_to_its_new_approximation(seed):
    rng = np.random.default_rng(seed)
    old, new = (
        [
            approximations.from_root(
                np.zeros(SIZE), np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / 9
            )
            for _ in range(2)
        ]
        for _ in range(2)
    )
    slopes, modes, ways = (
        rng.normal(size=(2, SIZE)),
        np.arange(200) % 2,
        rng.normal(size=(200, SIZE)),
    )
    changes = [slopes[mode] @ old[mode].root @ way for mode, way in zip(modes, ways, strict=True)]
    stacked = jax.tree.map(lambda *x: np.array(x)[:, None], *old)
    proposals = surrogate.Proposals(modes, ways, np.array(changes))
    found = surrogate.learnt(slopes + 3, proposals, stacked, new)
    np.testing.assert_allclose(found, [slopes[0] @ new[0].root, slopes[1] @ new[1].root], atol=0.05)


def test_noise_is_not_taken_for_a_slope():
    """With as many proposals as coordinates, least squares would explain all the noise."""
    rng, size = np.random.default_rng(0), 60
    found = [
        surrogate.improved(np.zeros(size), rng.normal(size=(size, size)), rng.normal(size=size))
        for _ in range(40)
    ]
    assert np.median(np.square(found).sum(1)) < 0.1, "That is a tenth of the noise's variance."


def test_a_surrogate_falls_short_if_a_steep_slope_is_missed():
    ways = np.random.default_rng(0).normal(size=(100, SIZE))
    slope = np.full((1, SIZE), 10.0)
    downhill = ways * -np.sign(ways @ slope.T)  # as from a chain that is stuck at the top
    proposals = surrogate.Proposals(np.zeros(100), downhill, downhill @ slope[0])
    assert surrogate.falls_short(0 * slope, proposals) and not surrogate.falls_short(
        slope, proposals
    )


def test_the_right_gradient_restores_the_acceptance_rate():
    """The weight shifts a standard normal by five SDs."""
    slope, count = np.full(SIZE, 5 / SIZE**0.5, np.float32), 2000
    target = hamiltonian.Target(lambda x: (-(x**2).sum() / 2, x), lambda x: slope @ x)
    table = jax.tree.map(jnp.asarray, alone(approximations.from_root(np.zeros(SIZE), np.eye(SIZE))))
    starts = slope + np.random.default_rng(0).normal(size=(count, SIZE)).astype(np.float32)

    @jax.jit
    def share_moved(gradient):
        def step(key, x):
            point = target.at(x, target.log_weight_fn(x))
            return hamiltonian.trajectory(key, point, target, table, 1.0, 3.0, gradient[None])[
                0
            ].position

        return (jax.vmap(step)(jax.random.split(jax.random.key(0), count), starts) != starts).mean()

    assert share_moved(slope) > 0.95 and share_moved(0 * slope) < 0.1
