"""The joint draw of label and path against enumeration."""

import functools

import jax
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm

import chmm_jax as cj
from tests import reference
from tests.latent.cases import EXACT, IN_A_SWEEP

pytestmark = pytest.mark.lightly_optimised

NUM_STATES, N = (2, 2), 15_000
PARAMS = reference.random_params(np.random.default_rng(0), cj.Params, NUM_STATES, 3)
SERIES = np.array([[0, 1], [-1, 1], [1, 0], [-1, -1]])


def p_value(kernel, sweeps=100, **options):
    model, observations = cj.Model(NUM_STATES, 3), np.broadcast_to(SERIES, (N, 4, 2))

    def step(state, key):
        return cj.steps.update_latent(key, state, model, observations, kernel, **options)[0], None

    state = cj.mixture(model, observations).init(PARAMS)
    state, _ = jax.lax.scan(step, state, jax.random.split(jax.random.key(0), sweeps))
    logs, paths = reference.log_joint(NUM_STATES, PARAMS, SERIES[:3])
    numbers = reference.path_numbers(state.states[:, :3], NUM_STATES)
    return reference.goodness_of_fit(np.asarray(state.labels) * len(paths) + numbers, logs.ravel())


@pytest.mark.parametrize("name", IN_A_SWEEP)
def test_labels_and_paths_are_exact(name):
    assert p_value(EXACT[name], 1 if name == "ffbs" else 100) > reference.FALSE_ALARM


def test_a_users_kernel_gets_exact_labels():
    assert p_value(lambda hmm: SamplingAlgorithm(*cj.iffbs(hmm))) > reference.FALSE_ALARM


def test_the_papers_heuristic_update_is_not_exact():
    assert p_value(cj.iffbs, 20, label_update="heuristic") < reference.FALSE_ALARM


def test_the_particle_filter_weighs_clusters_by_their_weights():
    kernel = functools.partial(cj.particle_filter, num_particles=16)
    assert p_value(kernel, 1) > reference.FALSE_ALARM


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 2)])
def test_crossing_one_process_at_a_time_is_exact(sizes):
    """It starts from an exact draw, since those who stay in their cluster keep their paths."""
    rng = np.random.default_rng(1)
    params, series = (
        reference.random_params(rng, cj.Params, sizes, 3),
        rng.integers(-1, 2, (3, len(sizes))),
    )
    series[1, 0], series[2] = 1, -1
    model, observations = cj.Model(sizes, 3), np.broadcast_to(series, (N, *series.shape))

    def step(state, key):
        return cj.steps.update_labels(key, state, model, observations)[0], None

    state = cj.mixture(model, observations).init(params)
    start, _ = cj.steps.update_latent(jax.random.key(1), state, model, observations, cj.ffbs)
    state, _ = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 100))
    assert (state.states != start.states).any((1, 2)).mean() > 0.5
    logs, paths = reference.log_joint(sizes, params, series[:2])
    numbers = np.asarray(state.labels) * len(paths) + reference.path_numbers(
        state.states[:, :2], sizes
    )
    assert reference.goodness_of_fit(numbers, logs.ravel()) > reference.FALSE_ALARM
