"""Every sampler of `fit` is a pytree, and its program does not depend on what the search found."""

import chex
import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.chains.registry import SAMPLERS
from chmm_jax.chains.sampler import Starts, state_order_at
from chmm_jax.model import space
from chmm_jax.modes.peaks import as_fields

MODEL = cj.Model((2, 2), 2, num_symbols=(3, 2))


def random_params(rng):
    return space.constrain(MODEL, rng.normal(size=space.num_free(MODEL)))[0]


def in_modes(peaks):
    points = np.zeros((len(peaks), space.num_free(MODEL)))
    return Starts(points, as_fields(MODEL, peaks), points, [None] * len(peaks))


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_model_is_a_child_of_the_sampler(name):
    sampler = SAMPLERS[name](MODEL, (0, 1), 10, "hmc", 0.8)
    assert MODEL in jax.tree.leaves(sampler, is_leaf=lambda node: node is MODEL)


@pytest.mark.parametrize("name", SAMPLERS)
def test_no_shape_depends_on_the_number_of_modes(name):
    sampler, rng = SAMPLERS[name](MODEL, (0, 1), 10, "hmc", 0.8), np.random.default_rng(0)
    peaks = [random_params(rng) for _ in range(3)]
    unknown = Starts.with_no_known_mode(MODEL, np.zeros((1, space.num_free(MODEL))))
    tunings = [sampler.initial_tuning(x) for x in (unknown, in_modes(peaks[:1]), in_modes(peaks))]
    assert jax.tree.leaves(tunings[0])
    chex.assert_trees_all_equal_shapes(*tunings)


def test_states_are_held_in_order_only_where_a_mode_is_known():
    rng = np.random.default_rng(0)
    unknown = Starts.with_no_known_mode(MODEL, np.zeros((1, space.num_free(MODEL))))
    draws = [random_params(rng) for _ in range(5)]
    free, held = (
        [state_order_at(MODEL, starts).log_weight(MODEL, params) for params in draws]
        for starts in (unknown, in_modes(draws[:1]))
    )
    np.testing.assert_allclose(free, MODEL.num_clusters * np.log(1 / 2), atol=1e-4)
    assert np.ptp(held) > 1
