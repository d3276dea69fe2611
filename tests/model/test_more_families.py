"""The bounded families, and those with extra zeros, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from chmm_jax.model.families.registry import as_family
from tests import measured, reference

CASES = [
    ("gamma", {"location": 2.0, "shape": 0.3}, stats.gamma(0.3, scale=2 / 0.3)),
    ("gamma", {"location": 5e4, "shape": 900.0}, stats.gamma(900, scale=5e4 / 900)),
    ("beta", {"location": 0.2, "shape": 5.0}, stats.beta(1, 4)),
    ("beta", {"location": 0.75, "shape": 2000.0}, stats.beta(1500, 500)),
    ("von-mises", {"location": 0.0, "shape": 0.1}, stats.vonmises(0.1)),
    ("von-mises", {"location": 0.5, "shape": 30.0}, stats.vonmises(30, 0.5)),
    ("von-mises", {"location": -1.0, "shape": 5000.0}, stats.vonmises(5000, -1)),
    ("binomial(12)", {"location": 0.3}, stats.binom(12, 0.3)),
    ("binomial(50000)", {"location": 0.9}, stats.binom(50000, 0.9)),
    ("zero-inflated-poisson", {"location": 2.5}, stats.poisson(2.5)),
    ("zero-inflated-negative-binomial", {"location": 3.0, "shape": 1.5}, stats.nbinom(1.5, 1 / 3)),
    ("zero-inflated-gamma", {"location": 2.0, "shape": 4.0}, stats.gamma(4, scale=0.5)),
    ("zero-inflated-lognormal", {"location": 0.0, "scale": 0.5}, stats.lognorm(0.5)),
]
EACH = pytest.mark.parametrize(("name", "parameters", "law"), CASES)


def spread(name, parameters, size):
    """Return the chance of an extra zero, and the parameters as arrays."""
    extra = {"zero_probability": 0.2} if name.startswith("zero") else {}
    return sum(extra.values()), {key: jnp.full(size, x) for key, x in (parameters | extra).items()}


@EACH
def test_densities_and_tails_are_scipys(name, parameters, law):
    family, values = as_family("", name), law.ppf([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    values = np.append(values, [0] * name.startswith("zero")).astype(np.float32).astype(float)
    extra, arrays = spread(name, parameters, len(values))
    for limit in (0,) if name.startswith(("beta", "von", "bin")) else (0, -1, 1):
        has_zero = values == 0 if limit >= 0 else values >= 0
        expected = np.log(
            extra * has_zero + (1 - extra) * np.exp(measured.log_probability(law, values, limit))
        )

        def ours(arrays, limit=limit):
            if limit:
                return family.log_tail(jnp.array(values), np.full(len(values), limit < 0), **arrays)
            return family.log_density(jnp.array(values), **arrays)

        found, slopes = jax.jit(lambda x, f=ours: (f(x), jax.grad(lambda y: f(y).sum())(x)))(arrays)
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3, err_msg=f"limit {limit}")
        assert np.isfinite(jax.tree.leaves(slopes)).all()


@EACH
def test_draws_and_moments_are_those_of_the_density(name, parameters, law):
    family, key = as_family("", name), jax.random.key(0)
    extra, arrays = spread(name, parameters, 50_000)
    cuts = np.unique(np.append(law.ppf(np.linspace(0.01, 0.99, 30)), [0] * bool(extra)))
    expected = np.diff(extra + (1 - extra) * law.cdf(cuts), prepend=0, append=1)
    draws = jax.jit(family.draw)(key, **arrays)
    with np.errstate(divide="ignore"):
        assert (
            reference.goodness_of_fit(np.searchsorted(cuts, draws), np.log(expected))
            > reference.FALSE_ALARM
        )
    if name != "von-mises":
        mean, square = ((1 - extra) * x for x in (law.mean(), law.var() + law.mean() ** 2))
        found = family.moments(key, **jax.tree.map(lambda x: x[0], arrays))
        np.testing.assert_allclose(found, [mean, square - mean**2], rtol=1e-4)
