"""Sums over a million individuals in float32, against float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm
from scipy.special import log_softmax

import chmm_jax as cj
from chmm_jax.kernels.gibbs import effects
from chmm_jax.kernels.gibbs.state import MixtureState, individuals_of
from chmm_jax.numerics import arrays

N, STEPS, KEY = 10**6, 7, jax.random.key(0)
TOLERANCE = 0.01
"""An error of this size changes an acceptance probability by 1%."""

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def paths():
    """One process that is in state 1 with probability 0.3, whatever came before."""
    return (np.random.default_rng(0).random((N, STEPS, 1)) < 0.3).astype(np.int32)


def near_truth(model):
    params = jax.tree.map(np.zeros_like, cj.sample_prior(KEY, model))
    shares, clusters = np.array([0.7, 0.3], np.float32), model.num_clusters
    return params._replace(
        weights=shares if clusters == 2 else np.ones(1, np.float32),
        initial=params.initial + shares,
        intercept=params.intercept + np.log(shares) - np.log(shares).mean(),
        emission=params.emission + np.array([[0.95, 0.05], [0.1, 0.9]], np.float32),
    )


def test_counts_are_exact_past_the_integers_of_float32():
    model, steps = cj.Model((2,)), 18
    states = np.zeros((N + 1, steps, 1), np.int32)
    states[-1, 0] = 1
    state = MixtureState(near_truth(model), np.zeros(N + 1, np.int32), states)
    step = jax.jit(cj.steps.update_emission)
    state, counts = step(KEY, state, model, cj.prepare(model, states))
    zeros = (N + 1) * steps - 1
    assert float(np.float32(zeros)) != zeros and counts.tolist() == [[[[zeros, 0], [0, 1]]]]
    assert 0 < state.position.emission[0, 0, 0, 1] < 20 / zeros


class Probe(NamedTuple):
    position: Any
    tuning: Any


MOVES = np.random.default_rng(1).normal(size=(8, 4)).astype(np.float32) * 1e-3


def probe(logdensity_fn):
    """A β kernel that stays put, and keeps the Metropolis ratios of some moves as its tuning."""

    def step(key, state):
        moves = MOVES[:, : len(state.position)]
        ratios = jax.lax.map(lambda move: logdensity_fn(state.position + move), moves)
        return Probe(state.position, ratios - logdensity_fn(state.position)), None

    return SamplingAlgorithm(lambda position, key: Probe(position, jnp.zeros(len(MOVES))), step)


@pytest.mark.parametrize("names", [[], ["x"]], ids=["counted", "move by move"])
def test_metropolis_ratios(paths, names):
    model = cj.Model((2,), transition_covariates=names)
    covariates = dict.fromkeys(names, np.random.default_rng(2).normal(size=N))
    data = cj.prepare(model, paths, covariates or None)
    state = MixtureState(near_truth(model), np.zeros(N, np.int32), paths, np.zeros((1, 1, 8)))

    def ratios(state, data):
        return cj.steps.update_transition(KEY, state, model, data, probe)[0].tuning

    single = jax.jit(ratios)(state, data)
    with jax.enable_x64():
        wide = arrays.widened((state, data))
        double = np.asarray(jax.jit(ratios)(*wide))
    assert single.dtype == np.float32 and np.abs(double).max() > 1
    np.testing.assert_allclose(single, double, atol=TOLERANCE)
    if not names:  # The same ratios by hand, and then as plain float32 would give them.
        counts = np.bincount((2 * paths[:, :-1] + paths[:, 1:]).ravel()).reshape(2, 2)
        free = state.position.intercept[0, 0, :, 0] + np.vstack([[0, 0], MOVES[:, :2]])
        logs = (counts * log_softmax(free[..., None] * [1, -1], -1)).sum((1, 2))
        logs -= 0.5 * (free**2).sum(1)
        np.testing.assert_allclose(single[0, 0], logs[1:] - logs[0], atol=TOLERANCE)
        rough = logs.astype(np.float32)
        assert np.abs(rough[1:] - rough[0] - (logs[1:] - logs[0])).max() > TOLERANCE


@pytest.mark.parametrize("stays", [1e5, 1e7, 1e9])
def test_a_nearly_certain_move_adds_no_error(stays):
    """A move that is never seen has a wide posterior at any N, so the steps are large."""
    reference = np.log([[stays], [1.0]]).astype(np.float32)
    logits = reference + np.random.default_rng(0).normal(size=(2, 100)).astype(np.float32)
    expected = (log_softmax(logits.astype(float), 0) - log_softmax(reference.astype(float), 0))[0]
    found = arrays.log_softmax_change(logits, reference)[0]
    np.testing.assert_allclose(stays * found, stays * expected, atol=TOLERANCE)


def test_ratios_of_the_membership_step(paths):
    model = cj.Model((2,), 2, membership_covariates=["x"])
    data = cj.prepare(model, paths[:, :1], {"x": np.random.default_rng(2).normal(size=N)})
    params, labels = near_truth(model), paths[:, 0, 0]
    moved = params._replace(membership_effect=np.array([[2e-3], [-2e-3]], np.float32))

    @jax.jit
    def ratio(everyone):
        target = effects.summed(effects.of_labels, model, params, everyone)
        return target(moved) - target(params)

    logs = [
        log_softmax(
            np.log(p.weights.astype(float))[:, None]
            + p.membership_effect @ data.membership_covariates,
            0,
        )
        for p in (moved, params)
    ]
    expected = np.subtract(*logs)[labels, np.arange(N)].sum()
    found = ratio(individuals_of(MixtureState(params, labels, paths[:, :1]), data))
    np.testing.assert_allclose(found, expected, atol=TOLERANCE)


@pytest.mark.calibration
def test_the_energy_of_nuts(paths):
    model = cj.Model((2,))
    params, keys = near_truth(model), jax.random.split(KEY, 2)
    observations = np.asarray(cj.simulate(KEY, model, params, N, STEPS).observations)
    algorithm = cj.collapsed_nuts(model, observations, num_warmup=100, max_num_doublings=4)

    def chain(key):
        def step(state, key):
            state, info = algorithm.step(key, state)
            return state, (state.coordinates, state.logdensity, state.offset, info.acceptance_rate)

        return jax.lax.scan(step, algorithm.init(params), jax.random.split(key, 130))[1]

    found = jax.device_get(jax.jit(jax.vmap(chain))(keys))
    coordinates, values, offsets, rates = (x[:, 100:].reshape(60, -1) for x in found)
    with jax.enable_x64():
        target = jax.vmap(cj.collapsed_nuts.logdensity(model, observations))
        double = np.asarray(target(coordinates.astype(float)))
    assert values.dtype == np.float32 and np.ptp(double) > 1 and rates.mean() > 0.5
    np.testing.assert_allclose(
        (offsets.astype(float) + values)[:, 0], double, rtol=0, atol=TOLERANCE
    )
    assert np.abs(double.astype(np.float32) - double).max() > TOLERANCE
