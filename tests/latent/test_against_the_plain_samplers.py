"""The tuned kernels draw from the same distributions as `examples/paper_samplers.py`."""

import functools

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import chmm_jax as cj
from examples import paper_samplers as plain
from tests import reference
from tests.latent.cases import Case

CASE, COUNT, KEY = Case(num_states=(2, 2)), 20_000, jax.random.key(1)


def p_value(first, second):
    """Test whether two samples of paths have one distribution. Rare paths are pooled."""
    numbers = (reference.path_numbers(np.asarray(x), CASE.num_states) for x in (first, second))
    counts = np.array([np.bincount(x, minlength=len(CASE.paths)) for x in numbers])
    rare = counts.sum(0) < 40
    counts = np.column_stack([counts[:, ~rare], counts[:, rare].sum(1)])
    return stats.chi2_contingency(counts[:, counts.sum(0) > 0]).pvalue


def run_plain(sampler, *states):
    run = jax.jit(plain.for_everyone, static_argnums=0)
    return run(sampler, KEY, CASE.hmm(COUNT), *states)


@pytest.mark.parametrize("name", ["ffbs", "fffbs"])
def test_the_filters_have_the_same_likelihood_and_paths(name):
    paths, log_likelihood = run_plain(getattr(plain, name))
    tuned_paths, tuned_log_likelihood = CASE.run(getattr(cj, name), COUNT, sweeps=1)
    chex.assert_shape([paths, tuned_paths], (COUNT, 3, 2))
    np.testing.assert_allclose(tuned_log_likelihood, log_likelihood, atol=1e-5)
    assert p_value(paths, tuned_paths) > reference.FALSE_ALARM


def test_the_comparison_tells_an_approximation_from_the_exact_sampler():
    assert p_value(run_plain(plain.fffbs)[0], CASE.exact_draws(COUNT)) < reference.FALSE_ALARM


def test_one_sweep_of_iffbs_from_the_same_start():
    start = np.ones((COUNT, 3, 2), np.int32)
    tuned_paths, _ = CASE.run(cj.iffbs, COUNT, sweeps=1, start=start)
    assert p_value(run_plain(plain.iffbs, start), tuned_paths) > reference.FALSE_ALARM


def test_the_particle_filters_have_the_same_bias_and_the_same_mean_likelihood():
    paths, logs = run_plain(functools.partial(plain.particle_filter, num_particles=3))
    kernel = functools.partial(cj.particle_filter, num_particles=3)
    tuned_paths, tuned_logs = CASE.run(kernel, COUNT, sweeps=1)
    assert p_value(paths, tuned_paths) > reference.FALSE_ALARM
    assert stats.ttest_ind(np.exp(logs), np.exp(tuned_logs)).pvalue > reference.FALSE_ALARM


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_exact_filter_agrees_with_and_without_jit(self):
        hmm = CASE.hmm(2)
        filtered = self.variant(cj.ffbs.filter)(hmm)
        chex.assert_shape(filtered.probabilities, (2, 3, 2, 2))
        expected = plain.for_everyone(plain.ffbs, KEY, hmm)[1]
        chex.assert_trees_all_close(filtered.log_likelihood, expected, atol=1e-5)
