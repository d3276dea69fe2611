import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import chmm_jax as cj
from tests.reference import z_limit

COVARIANCE = np.array([[4, 1.8, 0], [1.8, 1, 0], [0, 0, 0.01]])


def logdensity(position):
    x = jnp.append(position["a"], position["b"]) - 1
    return -0.5 * x @ np.linalg.inv(COVARIANCE) @ x


@pytest.mark.optimised
def test_it_starts_as_published_learns_then_freezes_and_samples_its_target():
    chains, warmup, start = 400, 3000, {"a": jnp.zeros(2), "b": 0.0}
    algorithm = cj.adaptive_metropolis(logdensity, num_warmup=warmup)
    first = algorithm.init(start).tuning
    np.testing.assert_allclose(first.covariance, 0.01 * np.eye(3))
    np.testing.assert_allclose(first.step_size, 2.38 / 3**0.5)

    def chain(key):
        def keep(state, info):
            return state.tuning.step_size, state.tuning.covariance, info.is_accepted

        return run_inference_algorithm(
            key, algorithm, warmup + 500, initial_position=start, transform=keep
        )

    last, (scale, covariance, accepted) = jax.device_get(
        jax.vmap(chain)(jax.random.split(jax.random.key(0), chains))
    )
    assert (scale[:, warmup - 1 :] == scale[:, -1:]).all() and (
        covariance[:, warmup - 1 :] == covariance[:, -1:]
    ).all()
    assert accepted[:, warmup:].mean() == pytest.approx(0.234, abs=0.02)
    learnt = covariance[:, -1].mean(0)
    assert learnt[0, 1] / (learnt[0, 0] * learnt[1, 1]) ** 0.5 == pytest.approx(0.9, abs=0.05)

    white = np.linalg.solve(
        np.linalg.cholesky(COVARIANCE), np.c_[last.position["a"], last.position["b"]].T - 1
    )
    assert (abs(white.mean(1)) < z_limit(6) / chains**0.5).all()
    assert (abs(white.var(1) - 1) < z_limit(6) * (2 / chains) ** 0.5).all()
