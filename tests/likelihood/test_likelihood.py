import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import chmm_jax as cj
from tests import reference

NUM_STATES, NUM_SYMBOLS = (2, 3), (4, 3)
MODEL = cj.Model(NUM_STATES, 2, num_symbols=NUM_SYMBOLS)
seeds = st.integers(0, 2**31)


def random_case(seed, individuals=3, steps=3):
    rng = np.random.default_rng(seed)
    params = reference.random_params(rng, cj.Params, NUM_STATES, 2, NUM_SYMBOLS)
    return params, rng.integers(-1, NUM_SYMBOLS, (individuals, steps, 2))


@given(seeds)
def test_it_is_the_sum_over_all_paths(seed):
    params, observations = random_case(seed)
    expected = [logsumexp(reference.log_joint(NUM_STATES, params, x)[0]) for x in observations]
    np.testing.assert_allclose(cj.log_likelihood(MODEL, params, observations), expected, atol=2e-5)


@given(seeds)
def test_a_missing_value_is_summed_out(seed):
    params, observations = random_case(seed)
    observations[:] = observations[0]
    observations[:, 1, 1] = range(3)
    complete = cj.log_likelihood(MODEL, params, observations)
    observations[:, 1, 1] = -1
    np.testing.assert_allclose(
        cj.log_likelihood(MODEL, params, observations), logsumexp(complete), atol=2e-5
    )


@pytest.mark.optimised
def test_it_matches_float64_at_32769_individuals():
    """jax 0.10.2 returns wrong numbers from this size up."""
    rng = np.random.default_rng(0)
    for num_states in [(3,), (3, 3)]:
        params = reference.random_params(rng, cj.Params, num_states, 2)
        observations = rng.integers(-1, 3, (32_769, 4, len(num_states)))
        found = jax.jit(cj.log_likelihood)(cj.Model(num_states, 2), params, observations)
        expected = reference.forward_log_likelihood(num_states, params, observations)
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_5000_steps(x64):
    params, observations = random_case(0, 2, 5000)
    with jax.enable_x64(x64):
        found = cj.log_likelihood(MODEL, params, observations)
    expected = reference.forward_log_likelihood(NUM_STATES, params, observations)
    np.testing.assert_allclose(found, expected, rtol=1e-12 if x64 else 5e-6)


def test_gradients_are_finite_through_padding_and_match_differences():
    params, observations = random_case(1)
    direction, _ = random_case(2)
    gradient = jax.jit(jax.grad(lambda p: cj.log_likelihood(MODEL, p, observations).sum()))(params)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))

    def along(step):
        moved = jax.tree.map(lambda p, d: p + step * (d - p), params, direction)
        return reference.forward_log_likelihood(NUM_STATES, moved, observations).sum()

    slopes = jax.tree.map(
        lambda g, p, d: np.sum(np.asarray(g) * (d - p)), gradient, params, direction
    )
    assert sum(jax.tree.leaves(slopes)) == pytest.approx(
        (along(1e-6) - along(-1e-6)) / 2e-6, abs=1e-4
    )


def test_impossible_data_give_minus_infinity_and_leave_other_gradients_finite():
    params, observations = random_case(3)
    params.emission[:, 1] = [1, 0, 0, 0]
    observations[:, :, 1] = [[0, -1, 0], [0, 2, 0], [-1, -1, -1]]
    observations[2] = -1
    found = cj.log_likelihood(MODEL, params, observations)
    assert np.isfinite(found[0]) and found[1] == -np.inf and abs(found[2]) < 1e-6
    gradient = jax.jit(jax.grad(lambda p: cj.log_likelihood(MODEL, p, observations)[0]))(params)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_joint_model_contains_the_coupled_one():
    params, observations = random_case(4)
    joint, each = reference.all_paths(NUM_STATES, 1)[:, 0], np.arange(2)
    terms = [reference.cluster_terms(NUM_STATES, params, m, observations[0]) for m in range(2)]
    initial = np.exp([log_initial[each, joint].sum(1) for log_initial, _, _ in terms])
    matrix = np.exp([[move(s, 0)[each, joint].sum(1) for s in joint] for _, move, _ in terms])
    found = cj.log_likelihood(
        cj.JointModel(NUM_STATES, 2, num_symbols=NUM_SYMBOLS),
        cj.JointParams(params.weights, initial, matrix, params.emission),
        observations,
    )
    np.testing.assert_allclose(found, cj.log_likelihood(MODEL, params, observations), atol=2e-5)


@pytest.mark.optimised
def test_simulated_labels_states_and_symbols_follow_the_model():
    params, _ = random_case(5)
    data = cj.simulate(jax.random.key(0), MODEL, params, 200_000, 2)
    series = reference.all_paths(NUM_SYMBOLS, 2)
    logs = np.array([reference.log_joint(NUM_STATES, params, x)[0] for x in series])
    cells = (
        reference.path_numbers(data.observations, NUM_SYMBOLS),
        data.labels,
        reference.path_numbers(data.states, NUM_STATES),
    )
    assert (
        reference.goodness_of_fit(np.ravel_multi_index(cells, logs.shape), logs.ravel())
        > reference.FALSE_ALARM
    )


def test_sample_latent_draws_from_the_posterior():
    params, observations = random_case(6, 1)
    observations[0, -1] = -1
    labels, states = cj.sample_latent(
        jax.random.key(0), MODEL, params, observations.repeat(30_000, 0)
    )
    logs, paths = reference.log_joint(NUM_STATES, params, observations[0])
    numbers = np.asarray(labels) * len(paths) + reference.path_numbers(states, NUM_STATES)
    assert reference.goodness_of_fit(numbers, logs.ravel()) > reference.FALSE_ALARM


@pytest.mark.parametrize("most_tree_states", [0, 256], ids=["series", "trees"])
@pytest.mark.parametrize("steps", [1, pytest.param(4, marks=pytest.mark.calibration), 30])
@pytest.mark.slow
def test_the_collapsed_posterior_has_the_same_value_and_gradient(
    steps, most_tree_states, monkeypatch
):
    monkeypatch.setattr("chmm_jax.likelihood.layout._MOST_TREE_STATES", most_tree_states)
    params, observations = random_case(7, 12, steps)
    observations[:, 1:3] = observations[:5, 9:] = observations[0] = -1
    observations[-3:] = observations[-1]
    nuts = cj.collapsed_nuts
    nothing = nuts.logdensity(MODEL, np.full((1, 1, 2), -1))

    def plain(x):
        return nothing(x) + cj.log_likelihood(MODEL, nuts.constrain(MODEL, x), observations).sum()

    x = jax.jit(nuts.unconstrain)(MODEL, params)
    tuned = nuts.logdensity(MODEL, observations)
    (value, gradient), expected = (jax.jit(jax.value_and_grad(f))(x) for f in (tuned, plain))
    np.testing.assert_allclose(value, expected[0], rtol=2e-4, atol=2e-4)
    np.testing.assert_allclose(gradient, expected[1], rtol=2e-4, atol=2e-4)
    both = jax.jit(nuts.logprior(MODEL))(x) + jax.jit(nuts.loglikelihood(MODEL, observations))(x)
    np.testing.assert_allclose(both, expected[0], rtol=1e-5)
    assert jnp.size(x) == 1 + 2 * (3 + 8 + 10 + 12)
