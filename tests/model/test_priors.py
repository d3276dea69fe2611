import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import chmm_jax as cj
from chmm_jax.model import space
from chmm_jax.model.simplex import log_gamma_variates
from tests.reference import FALSE_ALARM


def horseshoe(x):
    z = x**2 / (2 * 0.25**2)
    return np.where(z < 50, np.exp(np.minimum(z, 50)) * special.exp1(z), (1 - 1 / z + 2 / z**2) / z)


DENSITIES = {
    cj.Normal(2.0): stats.norm(0, 2).pdf,
    cj.Laplace(0.5): stats.laplace(0, 0.5).pdf,
    cj.Horseshoe(slab=None): horseshoe,
    cj.Horseshoe(): lambda x: horseshoe(x) * stats.norm(0, 2.5).pdf(x),
}


def follows(draws, density):
    grid = np.geomspace(1e-8, 1e6, 20_000)
    mass = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    uniform = 0.5 + np.sign(draws) * np.interp(np.abs(draws), grid, mass / mass[-1]) / 2
    return stats.kstest(uniform, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize("prior", DENSITIES, ids=repr)
def test_densities_draws_and_precisions(prior):
    points = np.array([1e-4, 0.01, -0.3, 1, 4, 10])
    assert np.ptp(jax.jit(prior.log_density)(points) - np.log(DENSITIES[prior](points))) < 1e-4
    draws = jax.jit(prior.draw, static_argnums=1)(jax.random.key(0), (50_000,))
    assert follows(np.asarray(draws), DENSITIES[prior])
    assert not follows(1.2 * np.asarray(draws), DENSITIES[prior])
    # Scaled by the precision drawn for it, a coefficient is standard normal.
    precision = jax.jit(prior.draw_precision)(jax.random.key(1), draws)
    assert follows(np.asarray(draws * precision**0.5), stats.norm.pdf)


@pytest.mark.parametrize("concentration", [0.01, 0.5, 1, 30, 1e6])
def test_gamma_variates(concentration):
    logs = jax.jit(log_gamma_variates)(jax.random.key(0), jnp.full(100_000, concentration, float))
    assert (
        stats.kstest(np.asarray(logs, float), stats.loggamma(concentration).cdf).pvalue
        > FALSE_ALARM
    )


MODEL = cj.Model((2, 3), 2, num_symbols=(2, 4), priors=cj.Priors(weights=3, initial=[1, 2, 3]))


def test_prior_draws_have_the_stated_means_and_structure():
    n = 20_000
    draws = jax.device_get(
        jax.vmap(cj.sample_prior, (0, None))(jax.random.split(jax.random.key(0), n), MODEL)
    )
    limit = 5 * 0.5 / n**0.5
    np.testing.assert_allclose(
        draws.initial.mean(0)[0], [[1 / 3, 2 / 3, 0], [1 / 6, 2 / 6, 3 / 6]], atol=limit
    )
    np.testing.assert_allclose(
        draws.emission.mean(0)[1, 0, :2, :2], [[30 / 31, 1 / 31], [1 / 16, 15 / 16]], atol=limit / 5
    )
    np.testing.assert_allclose(draws.emission.mean(0)[1, 1], 0.25, atol=limit)
    assert not draws.initial[:, :, 0, 2].any() and not draws.emission[:, :, 0, :, 2:].any()
    np.testing.assert_allclose(
        draws.intercept[:, 0, 1, 0].var(0), [1, 1, 2], rtol=5 * (2 / n) ** 0.5
    )
    np.testing.assert_allclose(draws.coupling.sum(-1), 0, atol=1e-5)
    assert (
        not draws.coupling[:, :, :, :, 0].any() and not draws.coupling[:, :, [0, 1], [0, 1]].any()
    )


@jax.jit
def transform_facts(model, x):
    def free_entries(x):
        params = space.constrain(model, x)[0]
        return jnp.concatenate([getattr(params, n)[b.free] for n, b in model.blocks.items()])

    params, log_density = space.constrain(model, x)
    log_jacobian = jnp.linalg.slogdet(jax.jacfwd(free_entries)(x))[1]
    return space.unconstrain(model, params), log_density - log_jacobian - cj.log_prior(
        model, params
    )


SPARSE = cj.Model((2, 3), 3, priors=cj.Priors(weights=0.3, initial=[0.4, 2, 0.3]))


@given(st.integers(0, 2**31), st.sampled_from([MODEL, SPARSE]))
def test_the_transform_inverts_and_carries_its_jacobian(seed, model):
    x = np.random.default_rng(seed).normal(size=space.num_free(model)) * 2
    with jax.enable_x64():
        back, constant = transform_facts(model, x)
        np.testing.assert_allclose(back, x, atol=1e-8)
        np.testing.assert_allclose(constant, transform_facts(model, np.ones_like(x))[1], atol=1e-4)


def test_the_stretched_coordinate_has_the_horseshoes_density():
    prior, x = cj.Horseshoe(slab=None), np.geomspace(3e-4, 1e4, 500)
    with jax.enable_x64():
        (value, log_density), (slope, _) = jax.device_get(
            jax.jvp(prior.stretch, (x,), (np.ones_like(x),))
        )
    assert value[0] < 1e-4 * prior.scale
    usable = (value < 2.4) | (value > 10)  # where the reference formula is itself that accurate
    assert np.ptp((log_density - np.log(slope) - np.log(horseshoe(value)))[usable]) < 2e-5
