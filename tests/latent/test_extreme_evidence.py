"""Evidence that differs by a thousand nats, in float32, against a float64 pass in logarithms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import chmm_jax as cj
from chmm_jax.latent import joint_pass, lookahead
from chmm_jax.latent.stack import stack_of
from chmm_jax.numerics import arithmetic
from tests import reference
from tests.latent.cases import EXACT, INDIVIDUALS, STEPS, Case, additive_function, extreme

SEEDS, KEY = st.integers(0, 2**31), jax.random.key(0)


def exact(hmm):
    """Return the log-likelihoods, and each process's filtered and smoothed probabilities."""
    intercept, coupling, effect = hmm.transition
    filtered, smoothed = np.zeros((2, *hmm.log_evidence.shape))
    log_likelihoods = []
    for n, length in enumerate(hmm.lengths):

        def move(previous, t, n=n):
            inputs = None if effect is None else hmm.inputs[n, t]
            return reference.log_moves(intercept, coupling, previous, effect, inputs)

        log_likelihood, filtered[n, :length], smoothed[n, :length] = reference.forward_backward(
            hmm.num_states, hmm.log_initial, move, hmm.log_evidence[n, :length]
        )
        log_likelihoods.append(log_likelihood)
    return np.array(log_likelihoods), filtered, smoothed


def assert_filters_alike(hmm, found, log_likelihood, filtered):
    at_risk = np.arange(STEPS) < hmm.lengths[:, None]
    assert found.log_likelihood.dtype == np.float32
    np.testing.assert_allclose(found.log_likelihood, log_likelihood, rtol=2e-6, atol=2e-3)
    np.testing.assert_allclose(
        np.asarray(found.probabilities)[at_risk], filtered[at_risk], atol=2e-3
    )


@jax.jit
def filter_and_gradient(hmm):
    def total(log_evidence, transition):
        found = cj.ffbs.filter(hmm._replace(log_evidence=log_evidence, transition=transition))
        return found.log_likelihood.sum(), found

    return jax.grad(total, (0, 1), has_aux=True)(hmm.log_evidence, hmm.transition)


@pytest.mark.parametrize(
    ("num_states", "inputs"), [((2, 3), False), ((2, 2), True), ((3, 6), False)]
)
@settings(max_examples=12)
@given(SEEDS)
@pytest.mark.slow
def test_the_exact_filter_and_its_gradient(num_states, inputs, seed):
    hmm = extreme(seed, num_states, inputs=inputs)
    log_likelihood, filtered, smoothed = exact(hmm)
    (by_evidence, by_transition), found = filter_and_gradient(hmm)
    assert_filters_alike(hmm, found, log_likelihood, filtered)
    np.testing.assert_allclose(by_evidence, smoothed, atol=2e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_transition))


FACTORISED = {
    "iffbs": jax.jit(lambda hmm: cj.iffbs.filter(hmm, np.zeros((INDIVIDUALS, STEPS, 2), int))),
    "fffbs": jax.jit(cj.fffbs.filter),
}


@pytest.mark.parametrize("name", FACTORISED)
@given(SEEDS)
def test_the_factorised_filters_are_exact_without_coupling(name, seed):
    hmm = extreme(seed, coupled=False)
    assert_filters_alike(hmm, FACTORISED[name](hmm), *exact(hmm)[:2])


PARTICLES = {
    "particle_filter": jax.jit(lambda hmm: cj.particle_filter.filter(KEY, hmm, 3)),
    "particle_gibbs": jax.jit(
        lambda hmm: cj.particle_gibbs.filter(KEY, hmm, np.zeros((INDIVIDUALS, STEPS, 2), int), 3)
    ),
}


@pytest.mark.parametrize("inputs", [False, True])
@pytest.mark.parametrize("name", PARTICLES)
@given(SEEDS)
def test_particles_are_exact_for_one_move_from_a_known_state(name, inputs, seed):
    hmm = extreme(seed, inputs=inputs)
    known = np.where(np.arange(3) == 0, 0, np.full((2, 3), -np.inf, np.float32))
    hmm = hmm._replace(log_initial=known, lengths=np.full(INDIVIDUALS, 2))
    found = PARTICLES[name](hmm).log_likelihood
    np.testing.assert_allclose(found, exact(hmm)[0], rtol=2e-6, atol=2e-3)


def one_way(**options):
    """Process 0 starts in state 0 and cannot leave state 1. Its evidence swings by 1,000 nats."""
    case = Case(steps=4, **options)
    case.log_initial[0, :2], case.intercept[0, 1, 0] = [0, -np.inf], -np.inf
    case.log_evidence[:, 0, 1] += [1000, 0, 1000, -1000]
    case.log_densities = case.log_densities_of(case.paths)
    assert np.sort(np.exp(case.log_densities - logsumexp(case.log_densities)))[-1] < 0.5
    return case


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("options", [{}, {"inputs": True}], ids=["plain", "inputs"])
def test_exact_kernels_keep_the_posterior(name, options):
    case = one_way(**options)
    start = case.exact_draws(4000)
    states, _ = case.run(EXACT[name], 4000, 3, start)
    assert case.p_value(states) > reference.FALSE_ALARM and (states != start).any()


def test_the_particle_estimates_stay_unbiased():
    case = one_way()
    case.log_evidence[2:, 0, 1] -= [1000, -1000]
    case.log_evidence[3, 1] += [0, 1000, -1000]
    truth, hmm = logsumexp(case.log_densities_of(case.paths)), case.hmm(4000)
    plain = jax.jit(cj.particle_filter.filter)(KEY, hmm).log_likelihood
    looking = jax.jit(lambda hmm: lookahead.log_likelihood(KEY, stack_of(hmm), 4))(hmm)[0]
    for estimates in (plain, looking):
        ratios = np.exp(np.asarray(estimates, float) - truth)
        error = reference.z_limit(2) * ratios.std() / len(ratios) ** 0.5
        assert abs(ratios.mean() - 1) < error + 1e-3 < 0.2


def test_a_function_and_a_batch_in_which_only_some_need_logarithms():
    hmms = [extreme(seed, (2, 2)) for seed in range(4)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *hmms)

    def log_likelihood(hmm):
        move = jax.tree_util.Partial(additive_function, *hmm.transition)
        hmm = hmm._replace(transition=move)
        state = cj.ffbs.init(jnp.zeros((INDIVIDUALS, STEPS, 2), int))
        return cj.ffbs.build_kernel()(KEY, state, hmm)[1].log_likelihood

    found = jax.jit(jax.vmap(log_likelihood))(batch)
    np.testing.assert_allclose(found, [exact(hmm)[0] for hmm in hmms], rtol=2e-6, atol=2e-3)


@pytest.mark.parametrize(("against", "needs_logs"), [(0, False), (2, False), (30, True)])
@pytest.mark.parametrize("batched", [False, True])
def test_logarithms_are_used_only_where_a_path_is_lost(against, needs_logs, batched):
    """A long one-way series whose first state returns after `against` clear results for the other."""
    shown = np.r_[[0] * 100, [1] * against, [0] * 60, [1] * 300]
    log_evidence = np.where(shown[:, None] == np.arange(2), -1, -5.0)[None, :, None]
    transition = cj.AdditiveTransition(np.array([[[0, -4], [-np.inf, 0]]]), None)
    calls = []

    def use(_, found):
        is_in_logs = found.moves.arithmetic == arithmetic.LOGS
        jax.debug.callback(functools.partial(calls.append, is_in_logs))
        return found.log_likelihood

    def run(log_evidence):
        stack = stack_of(cj.CoupledHMM(np.array([[0, -np.inf]]), transition, log_evidence))
        return joint_pass.from_forward(use, None, stack, jnp.zeros((1, 1)))

    if batched:
        run, log_evidence = jax.vmap(run), np.stack([log_evidence, 0 * log_evidence])
    jax.block_until_ready(jax.jit(run)(log_evidence))
    jax.effects_barrier()
    assert any(calls) == needs_logs
