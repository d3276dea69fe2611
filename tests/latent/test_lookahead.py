"""The filter that looks ahead, against enumeration."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from chmm_jax.latent import lookahead, particle_filter
from chmm_jax.latent.stack import stack_of
from tests import reference
from tests.latent.cases import Case


def errors(case, count, estimate):
    """Return the errors of `count` independent estimates of the log-likelihood, from two particles."""
    found = jax.jit(lambda hmm: estimate(jax.random.key(0), stack_of(hmm), 2))(case.hmm(count))
    return np.asarray(found[0], float) - logsumexp(case.log_densities)


@pytest.mark.parametrize(
    "options", [{}, {"inputs": True, "forbidden": True}, {"steps": 5, "length": 3}, {"steps": 1}]
)
def test_the_estimate_is_unbiased_from_two_particles(options):
    ratios = np.exp(errors(Case(**options), 40_000, lookahead.log_likelihood))
    assert abs(ratios.mean() - 1) < reference.z_limit(4) * ratios.std() / len(ratios) ** 0.5 + 1e-5


def test_it_is_exact_without_coupling_and_beats_the_plain_filter_with_it():
    assert np.abs(errors(Case(steps=4, strength=0), 100, lookahead.log_likelihood)).max() < 1e-4
    case = Case((2, 2, 2), steps=4, strength=0.5)
    plain = errors(case, 2000, lambda *x: particle_filter.forward(*x).log_likelihood)
    assert errors(case, 2000, lookahead.log_likelihood).var() < plain.var() / 2
