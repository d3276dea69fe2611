"""The samplers' likelihood in float32, on each side of the size at which float64 takes over."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.special import softmax

import chmm_jax as cj
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels.hamiltonian import Point
from chmm_jax.likelihood.layout import lay_out

KEY, TOLERANCE = jax.random.key(0), 0.05
PLAIN = cj.Model((3,))
TIMED = cj.Model((3,), continuous_time=True)
IN_LARGE_UNITS = cj.Model((3,), families=[cj.Gaussian().fitted_to(np.array([1e9, 2e9, 4e9]))])


def by_hand(model, coordinates, observations, gap=None):
    """The forward algorithm for one process, in float64. Measurements count in their unit."""
    with jax.enable_x64():
        params = jax.device_get(target.constrain(model, coordinates.astype(float)))
    values, logits = observations[..., 0].T[..., None, None], params.intercept[:, 0, 0]
    if model.continuous_time:
        rates = np.exp(logits) * (1 - np.eye(3))
        matrices = linalg.expm(gap * (rates - rates.sum(2, keepdims=True) * np.eye(3)))
    else:
        matrices = softmax(logits, 2)
    if family := model.channel_families[0]:
        law = stats.norm(params.location[:, 0, 0], params.scale[:, 0, 0])
        evidence = law.pdf(values.astype(float)) * np.exp(family.log_unit)
    else:
        evidence = np.moveaxis(params.emission[:, 0, 0][..., values[..., 0, 0]], (0, 1), (2, 3))
    predicted, masses = params.initial[:, 0, 0], []
    for row in evidence:  # [individual, point, state]
        masses.append((joint := predicted * row).sum(2, keepdims=True))
        predicted = np.einsum("npi,pij->npj", joint / masses[-1], matrices)
    return np.log(masses).sum((0, 1, 3))


def study(model, individuals, steps, **options):
    """Return simulated observations, and coordinates near the truth."""
    params = cj.sample_prior(KEY, model)
    found = cj.simulate(KEY, model, params, individuals, steps, **options).observations
    centre = np.asarray(target.unconstrain(model, params))
    shifts = 0.01 * np.random.default_rng(0).normal(size=(6, len(centre)))
    return np.asarray(found), (centre + shifts).astype(np.float32)


@pytest.mark.parametrize(
    ("model", "individuals", "steps", "is_large"),
    [
        (PLAIN, 130, 2000, False),
        (PLAIN, 1, 250_000, False),
        (PLAIN, 3, 300_000, True),
        (IN_LARGE_UNITS, 1, 11_000, False),
        (IN_LARGE_UNITS, 10_000, 10, True),
    ],
    ids=["trees", "one series", "longer series", "large units", "large units in float64"],
)
@pytest.mark.lightly_optimised
def test_the_likelihood_is_that_of_float64(model, individuals, steps, is_large):
    observations, points = study(model, individuals, steps)
    expected, data = by_hand(model, points, observations), target.laid_out(model, observations)
    assert data.is_large == is_large
    offset = float(np.float32(expected[0]))
    found = np.array([*map(target.loglikelihood(model, data, offset), points)], float)
    np.testing.assert_allclose(found + offset, expected, rtol=0, atol=TOLERANCE)


@pytest.mark.lightly_optimised
def test_the_corrected_surrogate_of_many_individuals_in_continuous_time():
    times = np.tile(np.arange(15) / 8, (20_000, 1))
    observations, points = study(TIMED, *times.shape, times=times)
    expected = by_hand(TIMED, points, observations, 1 / 8)
    data = lay_out(TIMED, cj.prepare(TIMED, observations, times=times), approximation="surrogate")
    assert data.is_large and data.exact
    offset = float(np.float32(expected[0]))

    @jax.jit
    def corrected(data, point):
        guess = target.logdensity(TIMED, data, offset)(point)
        correction = target.correction(TIMED, data, offset, Point(point, guess, None))
        return guess + correction - target.logprior(TIMED)(point)

    found = np.array([corrected(data, point) for point in points], float)
    np.testing.assert_allclose(found + offset, expected, rtol=0, atol=TOLERANCE)


@pytest.mark.parametrize(
    ("individuals", "steps"),
    [(20, 5), *(pytest.param(1, n, marks=pytest.mark.lightly_optimised) for n in (2000, 270_000))],
)
def test_slopes_in_both_modes(individuals, steps):
    """Their error must be small beside their spread over the posterior, which is about √(results)."""
    observations, (point, *_) = study(PLAIN, individuals, steps)
    direction = np.random.default_rng(1).normal(size=len(point)).astype(np.float32)
    ends = point + 1e-5 * np.outer([-1, 1], direction)
    expected = np.diff(by_hand(PLAIN, ends, observations))[0] / 2e-5
    function = target.loglikelihood(PLAIN, observations)
    found = jax.jvp(function, (point,), (direction,))[1], jax.grad(function)(point) @ direction
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * np.sqrt(observations.size))


@pytest.mark.slow
def test_the_hessian():
    observations, (point, *_) = study(PLAIN, 20, 5)
    direction = np.random.default_rng(1).normal(size=len(point))
    line = point + 1e-3 * np.outer([-1, 0, 1], direction)
    expected = np.diff(by_hand(PLAIN, line, observations), 2)[0] / 1e-6
    found = np.asarray(jax.hessian(target.loglikelihood(PLAIN, observations))(point))
    np.testing.assert_allclose(direction @ found @ direction, expected, rtol=1e-3)
