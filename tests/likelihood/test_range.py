"""A model's likelihood where scaled float32 probabilities would lose the likeliest path."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import chmm_jax as cj
from chmm_jax.model import space
from tests import reference
from tests.layouts import laid_out_as

KEY = jax.random.key(0)
ONE_WAY = cj.Model((2, 2), 2, absorbing_states=[(0, 1)])
MANY_CHANNELS = cj.Model((2,), 2, channel_process=(0,) * 120)
STEPS = {ONE_WAY: 300, MANY_CHANNELS: 4}


def study(model, seed):
    """Accurate tests, and series whose results change their mind halfway, against a one-way move."""
    rng, steps = np.random.default_rng(seed), STEPS[model]
    coordinates = np.concatenate([block.centre for block in model.blocks.values()])
    coordinates = (coordinates + 0.3 * rng.normal(size=len(coordinates))).astype(np.float32)
    early = np.arange(steps)[None, :, None] < np.array([0.3, 0.45, 0.7, 1])[:, None, None] * steps
    flips = rng.random((4, steps, len(model.num_symbols))) < [[[0.02]], [[0.02]], [[0.1]], [[0.5]]]
    return coordinates, np.where(rng.random(flips.shape) < 0.1, -1, early ^ flips)


def exact(model, params, observations):
    """Return log p(cluster, data) [N, M], and the states' probabilities [N, M, T, C, K]."""
    params = jax.tree.map(lambda x: np.asarray(x, float), params)
    logs, smoothed = [], []
    for series, m in np.ndindex(len(observations), model.num_clusters):
        intercept = np.where(model.blocks["intercept"].allowed[m], params.intercept[m], -np.inf)
        log_evidence = np.zeros((observations.shape[1], *params.initial[m].shape))
        for (t, d), symbol in np.ndenumerate(observations[series]):
            if symbol >= 0:
                log_evidence[t, model.channel_process[d]] += np.log(
                    params.emission[m, d, :, symbol]
                )

        def move(previous, t, m=m, intercept=intercept):
            return reference.log_moves(intercept, params.coupling[m], previous)

        first = np.log(params.initial[m])
        found = reference.forward_backward(model.num_states, first, move, log_evidence, True)
        logs.append(np.log(params.weights[m]) + found[0])
        smoothed.append(found[2])
    shape = len(observations), model.num_clusters
    return np.reshape(logs, shape), np.reshape(smoothed, (*shape, *smoothed[0].shape))


@pytest.mark.parametrize("model", STEPS, ids=["one way", "many channels"])
@settings(max_examples=5)
@given(st.integers(0, 2**31))
def test_the_likelihood_of_each_individual(model, seed):
    coordinates, observations = study(model, seed)
    params = jax.jit(cj.collapsed_nuts.constrain)(model, coordinates)
    expected = logsumexp(exact(model, params, observations)[0], axis=1)
    np.testing.assert_allclose(cj.log_likelihood(model, params, observations), expected, rtol=2e-5)


@pytest.mark.parametrize("model", STEPS, ids=["one way", "many channels"])
@pytest.mark.parametrize("kind", ["trees", "series"])
@pytest.mark.slow
def test_the_collapsed_likelihood_and_its_gradient(model, kind):
    coordinates, observations = study(model, 0)
    observations[:, 1] = -1  # a step that the trees skip
    layout = laid_out_as(kind, model, cj.prepare(model, observations))
    target = cj.collapsed_nuts.loglikelihood(model, layout)
    value, gradient = jax.jit(jax.value_and_grad(target))(coordinates)

    def expected(coordinates):
        with jax.enable_x64():
            params = jax.jit(space.constrain)(model, coordinates)[0]
        return logsumexp(exact(model, params, observations)[0], axis=1).sum()

    np.testing.assert_allclose(value, expected(coordinates.astype(float)), rtol=2e-5)
    direction = np.random.default_rng(1).normal(size=len(coordinates))
    ahead, behind = (expected(coordinates + step * direction) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-5, rtol=2e-3)


@pytest.mark.slow
def test_predictions_and_paths_behind_a_one_way_move():
    coordinates, observations = study(ONE_WAY, 0)
    params = cj.collapsed_nuts.constrain(ONE_WAY, coordinates)
    logs, smoothed = exact(ONE_WAY, params, observations)
    membership = softmax(logs, axis=1)
    smoothed = np.einsum("nm,nmtck->ntck", membership, smoothed)
    found = cj.predict(ONE_WAY, params, observations)
    np.testing.assert_allclose(found["cluster_probability"], membership, atol=2e-3)
    np.testing.assert_allclose(found["smoothed"], smoothed, atol=2e-3)
    # The early results for state 1 are outvoted, though by then they led by over a hundred nats.
    assert smoothed[0, :250, 0, 0].min() > 1 - 1e-9
    drawn = cj.sample_latent(KEY, ONE_WAY, params, observations)[1]
    assert not drawn[0, :250, 0].any() and not found["path"][0, :250, 0].any()


@pytest.mark.parametrize("sweep", [cj.mixture, cj.process_gibbs])
@pytest.mark.slow
def test_the_sweeps_find_the_outvoted_state(sweep):
    model = cj.Model(
        (2, 2), absorbing_states=[(0, 1)], priors=cj.Priors(emission=1 + 5e3 * np.eye(2))
    )
    observations = np.repeat((np.arange(100) < 30)[None, :, None], 2, axis=2).astype(int)
    algorithm = sweep(model, observations)
    state = algorithm.init(cj.sample_prior(KEY, model))
    assert not state.states[0, :90, 0].any()
    state = state._replace(states=state.states.at[:, :, 0].set(1))
    step = cj.steps.update_latent if sweep is cj.mixture else cj.steps.update_processes
    assert not jax.jit(step)(KEY, state, model, observations)[0].states[0, :90, 0].any()
