"""Each family against SciPy, in float32, from ordinary values to extreme ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chmm_jax as cj
from chmm_jax.model.families.registry import FAMILIES, suggested
from tests import measured, reference

GRIDS = {
    "gaussian": {"location": [0, 2**30], "scale": [2**20, 2**30]},
    "student-t": {"location": [0], "scale": [2**-30, 3], "shape": [0.5, 2, 7, 39, 41, 3000]},
    "lognormal": {"location": [-20, 0, 20], "scale": [0.125, 1]},
    "poisson": {"location": [2**-7, 1, 7.5, 300, 5e6]},
    "negative-binomial": {
        "location": [0.125, 6, 300, 5e6],
        "shape": [2**-7, 2**-5, 0.125, 1, 30, 2e4],
    },
}
SHARES = (1e-9, 1e-3, 0.3, 0.5, 0.8, 1 - 1e-3, 1 - 1e-9)


def cases(name):
    """Every combination of the parameters, with values from both far tails and the middle."""
    *columns, shares = np.array(list(itertools.product(*GRIDS[name].values(), SHARES))).T
    parameters = dict(zip(GRIDS[name], columns, strict=True))
    values = measured.distribution(name, **parameters).ppf(shares).astype(np.float32).astype(float)
    largest = 2**24 if FAMILIES[name].is_count else 1e15 * parameters["scale"]
    is_held = abs(values) < largest
    return values[is_held], {key: x[is_held] for key, x in parameters.items()}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("limit", [0, -1, 1])
def test_densities_and_tails_are_scipys_and_so_are_their_slopes(name, limit):
    family, (values, parameters) = FAMILIES[name](), cases(name)

    def ours(parameters):
        if limit:
            return family.log_tail(jnp.array(values), np.full(len(values), limit < 0), **parameters)
        return family.log_density(jnp.array(values), **parameters)

    def theirs(**changes):
        law = measured.distribution(name, **parameters | changes)
        return measured.log_probability(law, values, limit)

    np.testing.assert_allclose(jax.jit(ours)(parameters), theirs(), rtol=2e-3, atol=2e-3)
    slopes = jax.jit(jax.grad(lambda x: ours(x).sum()))(parameters)
    for key, x in parameters.items():
        unit = parameters["scale"] if key == "location" and "scale" in parameters else x
        expected = (theirs(**{key: x + 1e-5 * unit}) - theirs(**{key: x - 1e-5 * unit})) / 2e-5
        np.testing.assert_allclose(slopes[key] * unit, expected, rtol=0.02, atol=0.02, err_msg=key)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("gaussian", {"location": 3.0, "scale": 0.5}),
        ("student-t", {"location": 3.0, "scale": 0.5, "shape": 5.0}),
        ("lognormal", {"location": -1.0, "scale": 0.5}),
        ("poisson", {"location": 2.5}),
        ("poisson", {"location": 4e6}),
        ("negative-binomial", {"location": 2.5, "shape": 0.7}),
        ("negative-binomial", {"location": 4e6, "shape": 50.0}),
    ],
)
def test_draws_and_moments_are_those_of_the_density(name, parameters):
    family, law, key = (
        FAMILIES[name](),
        measured.distribution(name, **parameters),
        jax.random.key(0),
    )
    draws = jax.jit(family.draw)(key, **{k: jnp.full(50_000, x) for k, x in parameters.items()})
    cuts = np.unique(law.ppf(np.linspace(0.01, 0.99, 30)))
    expected = np.diff(law.cdf(cuts), prepend=0, append=1)
    p_value = reference.goodness_of_fit(np.searchsorted(cuts, draws), np.log(expected))
    assert p_value > reference.FALSE_ALARM
    moments = family.moments(key, **jax.tree.map(jnp.array, parameters))
    np.testing.assert_allclose(moments, law.stats(), rtol=1e-5)


def test_the_default_priors_are_those_of_the_method():
    values = np.array([2.0, 3.0, 7.0, 12.0, np.nan])
    mean, sd, logs = 6, np.std(values[:4]), np.log(values[:4])
    continuous = {"location": (mean, 2 * sd), "scale": (np.log(sd / 2), 1)}
    expected = {
        "gaussian": continuous,
        "lognormal": {
            "location": (logs.mean(), 2 * logs.std()),
            "scale": (np.log(logs.std() / 2), 1),
        },
        "negative-binomial": {"location": (np.log(mean), 1.5), "shape": (1, 1.5)},
    }
    for name, priors in expected.items():
        found = FAMILIES[name]().fitted_to(values).priors
        for slot, numbers in priors.items():
            assert (found[slot].center, found[slot].spread) == pytest.approx(numbers)
    model = cj.Model((2,), families=["student-t"])
    keys = jax.random.split(jax.random.key(0), 4000)
    freedom = jax.vmap(cj.sample_prior, (0, None))(keys, model).shape.ravel()
    assert stats.kstest(freedom, stats.gamma(2, scale=10).cdf).pvalue > reference.FALSE_ALARM
    params, tried = cj.sample_prior(keys[0], model), np.array([3.0, 50.0])
    logs = [cj.log_prior(model, params._replace(shape=np.full((1, 1, 2), x))) for x in tried]
    of_logarithms = stats.gamma(2, scale=10).logpdf(tried) + np.log(tried)
    np.testing.assert_allclose(np.diff(logs), 2 * np.diff(of_logarithms), rtol=1e-4)


@given(st.floats(-9, 9), st.floats(-1e6, 1e6))
def test_default_priors_and_rounding_follow_the_units(power, distance):
    values = np.round(np.random.default_rng(0).normal(size=500), 1)
    factor, plain = 10.0**power, cj.Gaussian().fitted_to(values)
    other = cj.Gaussian().fitted_to((values + distance) * factor)
    centre = (other.location.center + other.zero) / factor - distance
    assert centre == pytest.approx(plain.location.center, abs=1e-6)
    assert other.location.spread / factor == pytest.approx(plain.location.spread)
    assert plain.resolution == 0.1 and other.resolution / factor == pytest.approx(0.1, rel=1e-5)
    assert abs(other.location.center) < 1001 * other.location.spread


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("gaussian", {"location": 3.0, "scale": 2.0}),
        ("student-t", {"location": 0.0, "scale": 1.0, "shape": 3.0}),
        ("lognormal", {"location": 0.0, "scale": 1.0}),
        ("poisson", {"location": 2.0}),
        ("negative-binomial", {"location": 4.0, "shape": 1.0}),
    ],
)
def test_the_family_that_made_the_values_is_suggested(name, parameters):
    assert suggested(measured.distribution(name, **parameters).rvs(20_000, 0).astype(float)) == name
