"""Whole-path frequencies and likelihoods against enumeration in float64."""

import functools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import chmm_jax as cj
from chmm_jax.latent import particle_filter, transitions
from chmm_jax.latent.stack import stack_of
from tests import reference
from tests.latent.cases import EXACT, Case
from tests.reference import FALSE_ALARM

pytestmark = pytest.mark.optimised

CASES = {
    "three processes": Case((2, 2, 2)),
    "inputs": Case((3, 2), inputs=True, seed=2),
    "function with inputs": Case((2, 3), inputs=True, function=True, seed=3),
}


def assert_invariant(name, case, n=40_000):
    """Exact draws stay exact, and the new path is as unrelated to the old as can be asked."""
    start = case.exact_draws(n)
    states, _ = case.run(EXACT[name], n, 15, start)
    assert case.p_value(states) > FALSE_ALARM
    moved, independent = (states != start).any((1, 2)), 1 - (softmax(case.log_densities) ** 2).sum()
    assert moved.mean() > independent / 2


@pytest.mark.parametrize(
    ("name", "case"),
    [(n, c) for n in EXACT for c in CASES if not (n == "fffbs-exact" and CASES[c].function)],
)
def test_exact_kernels_keep_the_posterior(name, case):
    assert_invariant(name, CASES[case])


@pytest.mark.parametrize("name", EXACT)
def test_exact_kernels_reach_the_posterior_from_an_impossible_start(name):
    case = Case((2, 3), steps=5, length=3, forbidden=True, seed=1)
    assert case.log_densities[0] == -np.inf
    states, _ = case.run(EXACT[name], 10_000, 300)
    assert case.p_value(states) > FALSE_ALARM
    assert (states[:, 3:] == -1).all()


@pytest.mark.parametrize("name", ["iffbs", "particle-gibbs"])
def test_the_route_for_large_joint_states_is_exact_too(name, monkeypatch):
    monkeypatch.setattr(transitions, "_MAX_TABULATED", 0)
    monkeypatch.setattr(transitions, "_MAX_GROUP_STATES", 9)
    assert_invariant(name, Case((2, 3, 2), steps=2, seed=4))


def test_ffbs_draws_from_many_joint_states():
    case = Case((5, 7), steps=2, function=True, seed=5)
    states, log_likelihood = case.run(cj.ffbs, 100_000, 1)
    assert case.p_value(states) > FALSE_ALARM
    np.testing.assert_allclose(log_likelihood, logsumexp(case.log_densities), atol=1e-5)


@pytest.mark.parametrize(
    "kernel", [functools.partial(cj.particle_filter, num_particles=2), cj.fffbs]
)
def test_the_same_test_rejects_the_approximate_kernels(kernel):
    case = CASES["three processes"]
    assert case.p_value(case.run(kernel, 20_000, 1)[0]) < FALSE_ALARM


def test_fffbs_reports_its_acceptance_and_draws_its_start():
    """From a draw of q, the mean rate is Σ q(x) q(y) min(1, w(y) / w(x)), where w = p / q."""
    case, count, keys = Case(steps=2, strength=3), 100_000, jax.random.split(jax.random.key(0), 3)
    hmm, log_p = case.hmm(count), case.log_densities
    free, free_info = cj.fffbs(hmm).step(keys[0], cj.fffbs.init(np.zeros((count, 2, 2), int)))
    assert free_info.is_accepted.all() and (free_info.acceptance_rate == 1).all()
    q = np.bincount(reference.path_numbers(free.position, case.num_states), minlength=len(log_p))
    q, p = q / count, np.exp(log_p)
    expected = np.sum(q[:, None] * np.minimum(q, q[:, None] * p / p[:, None]))

    sampler = cj.fffbs(hmm, exact=True)
    state, info = sampler.step(keys[2], start := sampler.init(None, keys[1]))
    assert expected < 0.9
    for found in (info.acceptance_rate, info.is_accepted):
        assert abs(found.mean() - expected) < 5 * np.sqrt(2 / count)
    has_moved = (state.position != start.position).any((1, 2))
    assert has_moved.any() and info.is_accepted[has_moved].all()
    with pytest.raises(cj.InputError, match="rng_key"):
        sampler.init(None)


def test_fffbs_is_exact_without_coupling():
    case = Case((2, 3), strength=0, inputs=True)
    states, log_likelihood = case.run(cj.fffbs, 50_000, 1)
    assert case.p_value(states) > FALSE_ALARM
    np.testing.assert_allclose(log_likelihood, logsumexp(case.log_densities), atol=1e-5)


def test_particle_paths_approach_the_posterior_with_many_particles():
    case = Case((2, 2), steps=4, length=3, strength=1)
    kernel = functools.partial(cj.particle_filter, num_particles=300)
    assert case.p_value(case.run(kernel, 3000, 1)[0]) > FALSE_ALARM


@pytest.mark.parametrize("count", [3, 10])
def test_the_particle_likelihood_is_unbiased_when_some_steps_resample(count):

    case, n = Case((2, 2), steps=6, strength=3, seed=6), 200_000
    case.log_evidence *= 2
    forward = jax.jit(particle_filter.forward, static_argnums=2)
    genealogy = forward(jax.random.key(0), stack_of(case.hmm(n)), count)
    resampled = (np.asarray(genealogy.ancestors[1:, 0]) != np.arange(count)[:, None]).any(1)
    assert 0.02 < resampled.mean() < 0.9
    exact = logsumexp(case.log_densities_of(case.paths))
    ratios = np.exp(np.asarray(genealogy.log_likelihood[0], float) - exact)
    assert abs(ratios.mean() - 1) < reference.z_limit(1) * ratios.std() / n**0.5


def exact_filter(case):
    result = np.zeros(case.log_evidence.shape)
    for t in range(case.steps):
        paths = reference.all_paths(case.num_states, t + 1)
        for c in range(len(case.num_states)):
            np.add.at(result[t, c], paths[:, t, c], softmax(case.log_densities_of(paths)))
    return result


def test_ffbs_filters_exactly():
    case = CASES["inputs"]
    filtered = jax.jit(cj.ffbs.filter)(case.hmm(1))
    np.testing.assert_allclose(filtered.probabilities[0], exact_filter(case), atol=1e-5)
    np.testing.assert_allclose(filtered.log_likelihood, logsumexp(case.log_densities), atol=1e-5)


def test_the_particle_samplers_filter_consistently():
    case, n, count = Case(), 200, 250
    hmm, key = case.hmm(n), jax.random.key(0)
    states, _ = case.run(cj.ffbs, n, 1)
    free = jax.jit(cj.particle_filter.filter, static_argnums=2)(key, hmm, count)
    pinned = jax.jit(cj.particle_gibbs.filter, static_argnums=3)(key, hmm, states, count)
    for estimates in (np.asarray(free.probabilities), np.asarray(pinned.probabilities)):
        error = reference.z_limit(18) * estimates.std(0) / n**0.5 + 1 / count  # noise, and bias
        assert (abs(estimates.mean(0) - exact_filter(case)) <= error).all()


def test_fffbs_filters_by_the_papers_equations():
    case = Case((3, 3, 3), steps=2)
    alpha, log_likelihood = np.exp(case.log_initial), 0
    filtered = jax.jit(cj.fffbs.filter)(case.hmm(1))
    for t in range(case.steps):
        alpha = alpha * np.exp(case.log_evidence[t])
        log_likelihood += np.log(alpha.sum(1)).sum()
        alpha /= alpha.sum(1, keepdims=True)
        np.testing.assert_allclose(filtered.probabilities[0, t], alpha, atol=1e-5)
        tau = np.exp(case.intercept) * np.einsum(
            "dk,cdkij->cdij", alpha, np.exp(case.coupling)
        ).prod(1)
        alpha = np.einsum("ci,cij->cj", alpha, tau / tau.sum(2, keepdims=True))
    np.testing.assert_allclose(filtered.log_likelihood, log_likelihood, atol=1e-5)


def test_iffbs_filters_by_the_papers_equations():
    case = Case((2, 2, 2))
    path = case.paths[137]
    filtered, heuristic = jax.jit(cj.iffbs.filter)(case.hmm(1), path[None]), 0
    for c in range(3):
        alpha, others = np.exp(case.log_initial[c]), [d for d in range(3) if d != c]
        for t in range(case.steps):
            moves = np.exp([case.move(np.where(np.arange(3) == c, k, path[t]), t) for k in (0, 1)])
            alpha = alpha * np.exp(case.log_evidence[t, c])
            heuristic += np.log(alpha.sum())
            if t + 1 < case.steps:
                alpha = alpha * moves[:, others, path[t + 1, others]].prod(1)
            alpha /= alpha.sum()
            np.testing.assert_allclose(filtered.probabilities[0, t, c], alpha, atol=1e-5)
            alpha = alpha @ moves[:, c]
    np.testing.assert_allclose(filtered.log_likelihood, heuristic, atol=1e-5)
