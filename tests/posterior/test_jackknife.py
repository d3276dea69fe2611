"""The jackknife gives the sandwich variance of models whose posterior is known, and keeps to its limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from chmm_jax.posterior.jackknife import ANY, POSITIVE, SHARE, Jackknife
from tests.reference import z_limit

VISITS = 6


def mean_of_visits(rng, count, lasting_sd, num_draws=2000, stickiness=0.0):
    """The model has independent visits with an SD of one, and a flat prior on their mean."""
    visits = rng.normal(size=(count, VISITS)) + lasting_sd * rng.normal(size=(count, 1))
    noise = rng.normal(size=num_draws)
    for index in range(1, num_draws * bool(stickiness)):
        noise[index] = stickiness * noise[index - 1] + (1 - stickiness**2) ** 0.5 * noise[index]
    draws = visits.mean() + noise / visits.size**0.5
    logs = -VISITS * (visits.mean(1) - draws[:, None]) ** 2 / 2
    return visits, draws[None], logs


def jackknife_of(logs):
    return Jackknife.of(np.arange(len(logs)), logs)


@given(st.integers(0, 1000), st.floats(0, 2), st.integers(20, 200))
def test_the_spread_is_the_sandwich_standard_error_of_the_mean(seed, lasting_sd, count):
    visits, draws, logs = mean_of_visits(np.random.default_rng(seed), count, lasting_sd)
    found = jackknife_of(logs).spread(draws).ratio[0] * draws.std()
    squares = ((visits.mean(1) - visits.mean()) / count) ** 2
    leverage = np.minimum(squares / (squares + 1 / visits.size), 0.5)
    expected = np.sum(squares / (1 - leverage) * count / (count - 1)) ** 0.5
    assert abs(np.log(found / expected)) < z_limit(25) * (2 / 2000) ** 0.5


@pytest.mark.parametrize("count", [6, 12, 100])
def test_the_intervals_cover_under_lasting_differences_where_the_posterior_does_not(count):
    rng, studies, holds = np.random.default_rng(0), 600, []
    for _ in range(studies):
        _, draws, logs = mean_of_visits(rng, count, 1.5, 400)
        ends = np.quantile([jackknife_of(logs).widened(draws)[0], draws[0]], [0.05, 0.95], axis=1)
        holds.append((ends[0] < 0) & (ends[1] > 0))
    reported, plain = np.mean(holds, 0)
    assert 0.9 - z_limit(3) * (0.09 / studies) ** 0.5 < reported < 0.99 and plain < 0.5


def test_monte_carlo_error_does_not_inflate_the_spread():
    """The log-likelihoods are noisy estimates from sticky chains. Their squares would add over 100%."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(60):
        _, draws, logs = mean_of_visits(rng, 1000, 0, 400, 0.5)
        ratios.append(
            jackknife_of(logs + 0.7 * rng.normal(size=logs.shape)).spread(draws).ratio[0] ** 2
        )
    assert abs(np.mean(ratios) - 1) < z_limit(1) * stats.sem(ratios) < 0.25


def test_one_individual_who_dominates_leaves_few_degrees_of_freedom():
    _, draws, logs = mean_of_visits(np.random.default_rng(0), 100, 0)
    assert jackknife_of(logs).spread(draws).degrees[0] > 40
    logs[:, 0] = -VISITS * (20 - draws[0]) ** 2 / 2
    assert jackknife_of(logs).spread(draws).degrees[0] == 3


@given(st.integers(0, 1000), st.floats(0, 5), st.floats(-8, 8))
def test_widening_keeps_the_order_the_median_and_the_limits(seed, lasting_sd, shift):
    _, draws, logs = mean_of_visits(np.random.default_rng(seed), 8, lasting_sd, 201)
    line = shift + 10 * (draws[0] - draws.mean())
    values = np.array([line, np.exp(line), 1 / (1 + np.exp(-line)), 0 * line + 0.3])
    low, high = np.transpose([ANY, POSITIVE, SHARE, SHARE])
    found = jackknife_of(logs).widened(values, (low, high))
    assert ((found >= low[:, None]) & (found <= high[:, None])).all() and (found[3] == 0.3).all()
    assert (np.diff(found[:, line.argsort()]) >= 0).all()
    middle = np.median(values, 1, keepdims=True)
    np.testing.assert_allclose(np.median(found, 1, keepdims=True), middle, rtol=1e-6)
    assert (abs(found - middle) >= abs(values - middle) * (1 - 1e-6) - 1e-11).all()


def test_draws_that_are_not_finite_stay_and_too_few_individuals_widen_nothing():
    _, draws, logs = mean_of_visits(np.random.default_rng(0), 30, 2)
    values = np.vstack([draws, np.full_like(draws, np.nan)])
    values[0, :2] = np.nan, np.inf
    found = jackknife_of(logs).widened(values)
    assert np.isnan(found[1]).all() and np.isnan(found[0, 0]) and np.isinf(found[0, 1])
    assert found[0, 2:].std() > 3 * draws.std()
    np.testing.assert_array_equal(jackknife_of(logs[:, :4]).widened(draws), draws)


@given(st.integers(1, 50), st.integers(1, 70))
def test_thinned_draws_keep_their_own_log_likelihoods(known, count):
    draws = np.sort(np.random.default_rng(known).permutation(60)[:known])
    chosen, thinned = Jackknife(draws, draws[:, None]).thinned(60, count)
    assert len(set(chosen)) == min(count, 60) and len(thinned.draws) == min(count, known)
    np.testing.assert_array_equal(chosen[thinned.draws], thinned.log_likelihoods[:, 0])
