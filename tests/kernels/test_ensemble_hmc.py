"""The sampler of `fit` keeps the posterior, and its chains learn from each other."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.kernels import approximations, hamiltonian
from chmm_jax.model import space
from tests.reference import z_limit

KEY = jax.random.key(0)


@pytest.mark.lightly_optimised
def test_it_passes_gewekes_test_with_jumps_and_copies_and_fails_under_another_prior():
    """Each of many chains starts at an exact draw, and alternates a step with new data."""
    model, count, rng = cj.Model((2,), 2), 4000, np.random.default_rng(0)
    size, modes = space.num_free(model), []
    for _ in range(2):
        point = space.scattered(model, rng.normal(size=size) / 3)
        normal = approximations.from_root(point, np.eye(size) + rng.normal(size=(size, size)) / 9)
        params = cj.collapsed_nuts.constrain(model, point)
        modes.append(types.SimpleNamespace(params=params, coordinates=point, approximation=normal))

    def statistics(params, observations):
        values = jnp.tanh(space.flatten(model, params))
        return jnp.hstack([values, values**2, cj.log_likelihood(model, params, observations).sum()])

    def change(key, scale):
        def one_round(params, key):
            data_key, step_key = jax.random.split(key)
            observations = cj.simulate(data_key, model, params, 4, 3).observations
            priors = cj.Priors(intercept=cj.Normal(scale))
            kernel = cj.ensemble_hmc(model, observations, num_warmup=0, modes=modes, priors=priors)
            state, _ = kernel.step(step_key, kernel.init(jax.tree.map(lambda x: x[None], params)))
            moved = jax.tree.map(lambda x: x[0], state.position)
            return moved, jax.vmap(statistics, (0, None))(
                jax.tree.map(lambda *x: jnp.stack(x), params, moved), observations
            )

        _, found = jax.lax.scan(one_round, cj.sample_prior(key, model), jax.random.split(key, 8))
        return found[-1, 1] - found[0, 0]

    changes = jax.jit(jax.vmap(change, (0, None)))
    right, wrong = (np.asarray(changes(jax.random.split(KEY, count), x)) for x in (1.0, 0.8))
    z_right, z_wrong = (abs(x.mean(0)) / x.std(0) * count**0.5 for x in (right, wrong))
    assert (right != 0).mean() > 0.9
    assert z_right.max() < z_limit(len(z_right)) < z_wrong.max()


@pytest.mark.lightly_optimised
def test_chains_from_the_prior_learn_one_tuning_and_then_keep_it():
    model, warmup = cj.Model((2, 2)), 150
    observations = cj.simulate(KEY, model, cj.sample_prior(KEY, model), 2000, 6).observations
    kernel = cj.ensemble_hmc(model, observations)

    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state.coordinates, info)

    start = kernel.init(jax.vmap(cj.sample_prior, (0, None))(jax.random.split(KEY, 8), model))
    last, (points, info) = jax.lax.scan(step, start, jax.random.split(KEY, warmup + 300))
    assert not np.ptp(info.num_integration_steps, axis=1).any()
    assert np.ptp(info.step_size[warmup:]) == 0 and np.ptp(info.num_integration_steps[warmup:]) > 0
    assert abs(info.acceptance_rate[warmup:].mean() - hamiltonian.mean_acceptance(0.8)) < 0.08
    draws = np.reshape(points[warmup:], (-1, points.shape[2]))
    standardised = draws @ last.tuning.approximations.inverse_root[0, 0].T
    assert np.linalg.cond(np.cov(standardised.T)) < 10 < np.linalg.cond(np.cov(draws.T)) / 10


def test_a_position_without_chains_is_refused():
    model = cj.Model((2,))
    with pytest.raises(cj.InputError, match="axis of chains"):
        cj.ensemble_hmc(model, np.zeros((3, 2, 1), int)).init(cj.sample_prior(KEY, model))
