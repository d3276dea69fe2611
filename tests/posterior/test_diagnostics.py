"""Diagnostics and scores against blackjax, and against cases whose answer is known."""

import dataclasses

import arviz
import blackjax.diagnostics
import jax
import numpy as np
import pytest
from scipy import signal, stats

import chmm_jax as cj
from chmm_jax.panel.preparing import prepare
from chmm_jax.posterior import diagnostics, scores
from chmm_jax.sampling import plan
from chmm_jax.sampling.settings import Settings
from chmm_jax.workflow.selection import compare
from tests.reference import FALSE_ALARM


def autocorrelated(rho=0.8):
    return signal.lfilter(
        [1], [1, -rho], np.random.default_rng(0).normal(size=(4, 2000, 3)), axis=1
    )


def test_rhat_and_ess_match_blackjax_and_theory():
    draws = autocorrelated()
    draws[0, :, 1] += 2
    draws[0, :, 2] *= 3
    rhat, ess = diagnostics.rhat_and_ess(draws)
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(rhat, jax.jit(blackjax.diagnostics.rhat)(draws), rtol=1e-4)
    # Eight halves of 1,000 draws with an autocorrelation time of 9 have χ²₇ scatter in their means.
    assert rhat[0] ** 2 < 1 + 9 / 1000 * stats.chi2.isf(FALSE_ALARM, 7) / 7 < rhat[1:].min() ** 2
    assert ess[0] == pytest.approx(8000 * 0.2 / 1.8, rel=0.3)


@pytest.mark.parametrize("rho", [-0.5, 0, 0.9])
def test_bulk_and_tail_ess_match_other_libraries_with_ties_too(rho):
    draws = autocorrelated(rho)
    draws[..., 1] = draws[..., 1].round(1)
    with jax.numpy_rank_promotion("allow"):
        tail = jax.jit(blackjax.diagnostics.ess_tail)(draws)
    expected = [arviz.ess(draws[..., i]) for i in range(3)]
    np.testing.assert_allclose(diagnostics.rhat_and_ess(draws)[1], expected, rtol=0.03)
    np.testing.assert_allclose(diagnostics.tail_ess(draws)[::2], tail[::2], rtol=0.03)


def test_parameters_taken_in_blocks_get_the_same_diagnostics(monkeypatch):
    functions = diagnostics.rhat_and_ess, diagnostics.tail_ess, diagnostics.standard_error
    whole = [function(autocorrelated()) for function in functions]
    monkeypatch.setattr(diagnostics, "_VALUES_AT_ONCE", 100)
    for function, expected in zip(functions, whole, strict=True):
        np.testing.assert_allclose(function(autocorrelated()), expected, rtol=1e-5)


def agreeing(draws):
    return diagnostics.chains_agree(draws, diagnostics.rhat_and_ess(draws)[0])


def test_one_stuck_parameter_is_caught_among_thousands_whose_rhat_is_high_by_chance(monkeypatch):
    monkeypatch.setattr(diagnostics, "_FALSE_ALARM", 1e-3)
    noise = np.random.default_rng(0).normal(size=(4, 1000, 2000))
    draws = signal.lfilter([0.8], [1, -0.6], noise, axis=1)  # An ESS of 1,000.
    draws[0, :, 0] += 0.8
    draws[1, :, 1] *= 0.5
    draws[2, :, 2] = draws[2, 0, 2]
    draws[..., 3] = noise[..., 3] + 0.35 * (np.arange(4) == 3)[:, None]
    rhat, ess = diagnostics.rhat_and_ess(draws)
    assert (rhat[4:] > 1.01).sum() > 5 and 1.01 < rhat[3] < 1.02
    assert np.flatnonzero(~diagnostics.meet_targets(draws, rhat, ess, 400)).tolist() == [0, 1, 2, 3]
    assert not diagnostics.chains_agree(draws, rhat)[3]
    assert not agreeing(draws[..., 4:900]).all()  # Few parameters get no allowance.


def test_a_small_gap_between_the_chains_log_densities_is_noticed():
    levels = 5 * autocorrelated(0.5)[..., 0]
    assert not diagnostics.levels_differ(levels)
    assert diagnostics.levels_differ(levels + np.array([[0], [0], [0], [4]]))


def test_chains_in_different_modes_are_told_from_slow_ones():
    draws = autocorrelated()
    draws[:2, :, 1] += 10
    draws[0, :, 2] += np.linspace(60, 0, 2000)
    assert diagnostics.in_different_modes(draws).tolist() == [False, True, False]


def test_loo_and_waic_match_the_exact_answer_for_a_normal_mean():
    rng = np.random.default_rng(0)
    y, n = rng.normal(size=50), 50
    values = stats.norm.logpdf(y, y.mean() + rng.normal(size=(4000, 1)) / n**0.5)
    exact = stats.norm.logpdf(y, (y.sum() - y) / (n - 1), (1 + 1 / (n - 1)) ** 0.5)
    limit = 5 * values.std(0) / 4000**0.5
    loo, waic = scores.loo(values, None), scores.waic(values, None)
    assert (abs(loo.pointwise - exact) < limit).all() and (loo.pareto_k < 0.7).all()
    assert (abs(waic.pointwise - exact) < limit + 0.005).all()
    assert loo.monte_carlo_error == 0 < scores.loo(values, np.full(n, 0.1)).monte_carlo_error


def test_loo_flags_an_individual_that_decides_the_posterior():
    values = np.random.default_rng(0).normal(size=(4000, 3)) * [0.1, 6, 0]
    score = scores.loo(values, None)
    assert (score.pareto_k > 0.7).tolist() == [False, True, False] and "use kfold" in repr(score)
    assert score.pointwise[2] == pytest.approx(0, abs=1e-6)


def test_the_smallest_model_that_is_not_clearly_worse_is_preferred():
    noise = np.random.default_rng(0).normal(size=(3, 400))
    noise -= noise.mean(1, keepdims=True)
    parts = {1: -0.5 + noise[0], 2: -0.05 + noise[1], 3: noise[2]}
    selection = compare({count: scores.Score("waic", part, 0) for count, part in parts.items()}, {})
    assert selection.num_clusters == 2
    np.testing.assert_allclose(selection.table["difference"], [-200, -20, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("sizes", "expected"), [((2, 2, 2), {"hmc"}), ((3,) * 10, {"process-gibbs"})]
)
def test_auto_picks_an_exact_sampler_that_suits_the_size(sizes, expected):
    model = cj.Model(sizes, 2)
    data = prepare(model, np.random.default_rng(0).integers(2, size=(200, 4, len(sizes))))
    settings, reason, *_ = plan.decide(model, data, Settings())
    assert settings.sampler in expected and settings.sampler in reason


def test_the_error_of_an_sd_follows_theory_and_notices_one_excursion():
    draws = autocorrelated(rho=0)
    draws[0, 100:110, 1] = 30
    errors = diagnostics.relative_error_of_sd(draws)
    assert errors[0] == pytest.approx((2 * 8000) ** -0.5, rel=0.15) and errors[1] > 0.2


@pytest.mark.parametrize("spread", [60, 3000])
def test_a_tail_too_heavy_for_float32_or_for_any_fit_counts_as_bad(spread):
    values = (np.random.default_rng(0).normal(size=(1000, 2)) * [0.1, spread]).astype(np.float32)
    score = scores.loo(values, None)
    assert score.num_unreliable == 1 and score.pareto_k[1] > 1 and np.isfinite(score.elpd)


@pytest.mark.parametrize(("draws", "limit"), [(100, 0.5), (1000, 2 / 3), (10_000, 0.7)])
def test_the_limit_of_pareto_k_falls_with_few_draws(draws, limit):
    score = scores.loo(np.random.default_rng(0).normal(size=(draws, 3)), None)
    assert score.max_pareto_k == pytest.approx(limit)
    k = np.array([limit - 0.01, limit + 0.01, np.nan])
    assert dataclasses.replace(score, pareto_k=k).num_unreliable == 2
