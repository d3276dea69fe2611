"""Simulated studies just past each size at which other code takes over. No threshold is lowered for them.

The other tests are mostly too small to compile that code, so a new JAX can break it unseen.
"""

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels.gibbs import coefficients, labels
from chmm_jax.latent import flow, joint
from chmm_jax.likelihood.layout import for_sampling
from chmm_jax.likelihood.series import Series
from chmm_jax.model import space, tiling
from tests import reference

pytestmark = [pytest.mark.threshold, pytest.mark.calibration, pytest.mark.lightly_optimised]

KEY = jax.random.key(0)
TIMED, DOSED = {"continuous_time": True}, {"transition_covariates": ["dose"]}
FLIP = 0.05


def simulated(model, params, individuals, steps):
    """Return observations, and the other arguments of `cj.prepare` and `cj.fit`."""
    rng, others = np.random.default_rng(0), {}
    if model.continuous_time:
        gaps = rng.uniform(0.05, 0.2, (individuals, steps))
        others["times"] = gaps.cumsum(1) - gaps[:, :1]
    if model.transition_covariates:
        others["covariates"] = {"dose": rng.normal(size=individuals)}
    found = jax.device_get(cj.simulate(KEY, model, params, individuals, steps, **others))
    if model.causes:
        others |= {"end_time": found.end_time, "end_cause": found.end_cause}
    return found.observations, others


def needs_float64(_, layout):
    return layout.is_large


def has_no_trees(_, layout):
    return isinstance(layout.tiles, Series)


def has_tiles(_, layout):
    return layout.num_tiles > 1


def has_more_states_than(most):
    return lambda model, _: model.num_joint_states > most


LIKELIHOODS = {
    "float64 on trees": (cj.Model((2, 2), 2), 16_000, 10, needs_float64),
    "float64 with endings": (cj.Model((2, 2), causes=["death"]), 16_000, 10, needs_float64),
    "float64 with counts": (cj.Model((2,), families=["poisson"]), 16_000, 10, needs_float64),
    "float64 in continuous time": (
        cj.Model((2, 2), causes=["death"], **TIMED, **DOSED),
        16_000,
        10,
        needs_float64,
    ),
    "tiles": (cj.Model((2, 2), **DOSED), 13_000, 4, has_tiles),
    "tiles of trees": (cj.Model((2,) * 6, 2), 7000, 10, has_tiles),
    "too many cells for trees": (cj.Model((2,)), 210_000, 10, has_no_trees),
    "too many states for trees": (cj.Model((7, 7, 7)), 20, 4, has_no_trees),
    "too many visits for trees": (cj.Model((2,)), 3, 2100, has_no_trees),
    "wide rows": (cj.Model((9, 8)), 50, 4, has_more_states_than(64)),
    "no shared matrix": (cj.Model((9, 8), **TIMED), 20, 4, has_more_states_than(flow._MOST_SHARED)),
    "no matrix for each": (
        cj.Model((3, 3), **TIMED, **DOSED),
        20,
        4,
        has_more_states_than(flow._MOST_OWN),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_samplers_likelihood_changes_as_the_plain_one_does_in_float64(name):
    model, individuals, steps, is_past = LIKELIHOODS[name]
    centre, direction = np.random.default_rng(1).normal(size=(2, space.num_free(model)))
    points = (0.5 * centre + 1e-4 * np.outer([-1, 0, 1], direction)).astype(np.float32)
    observations, others = simulated(model, target.constrain(model, points[1]), individuals, steps)
    layout = target.laid_out(model, cj.prepare(model, observations, **others))
    assert is_past(model, layout)

    @jax.jit
    def at_points(layout, offset):
        function = jax.value_and_grad(target.loglikelihood(model, layout, offset))
        return jax.vmap(function)(points)

    values, gradients = at_points(layout, at_points(layout, np.float32(0))[0][1])
    with jax.enable_x64():
        data, wide = cj.prepare(model, observations, **others), points.astype(float)
        each = [cj.log_likelihood(model, target.constrain(model, x), data) for x in wide]
        expected = np.sum(each, axis=1)
    np.testing.assert_allclose(values - values[1], expected - expected[1], rtol=0, atol=0.05)
    # Over the posterior the slope has a spread of about √(results).
    slope, expected_slope = gradients[1] @ (wide[2] - wide[0]), expected[2] - expected[0]
    assert abs(slope - expected_slope) / 2e-4 < 0.01 * np.sqrt(observations.size)


def is_large(model, data):
    return data.is_large and len(data.lengths) > tiling.tile_size(model, data)


def has_a_large_surrogate(model, data):
    layout = for_sampling(model, data)
    return layout.is_large and layout.exact


def has_many_parameters(model, _):
    is_wide = model.num_joint_states > max(
        joint.MAX_JOINT_STATES, coefficients._MOST_COUNTED_STATES
    )
    return is_wide and space.num_free(model) > target.LARGEST_DENSE_METRIC


FITS = {
    "continuous time": ("auto", cj.Model((2, 2), **TIMED), 16_000, 10, has_a_large_surrogate),
    "nuts": ("nuts", cj.Model((2,)), 40_000, 7, is_large),
    "ffbs": ("ffbs", cj.Model((2, 2), **DOSED), 14_000, 10, is_large),
    "process-gibbs": ("process-gibbs", cj.Model((2, 2)), 14_000, 10, is_large),
    "no joint state": ("auto", cj.Model((2,) * 24), 100, 12, has_many_parameters),
    "iffbs": (
        "iffbs",
        cj.Model((2,) * 13),
        100,
        12,
        has_more_states_than(max(labels._SMALL_JOINT_STATE, joint.MAX_JOINT_STATES)),
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_whole_fit_finds_how_often_a_result_is_wrong(name):
    sampler, model, individuals, steps, is_past = FITS[name]
    params = jax.tree.map(np.asarray, target.constrain(model, np.zeros(space.num_free(model))))
    sticky = params.intercept + (0 if model.continuous_time else 2.5 * (np.eye(2) - 0.5))
    emission = np.broadcast_to(np.where(np.eye(2), 1 - FLIP, FLIP), params.emission.shape)
    params = params._replace(intercept=np.float32(sticky), emission=np.float32(emission))
    observations, others = simulated(model, params, individuals, steps)
    assert is_past(model, cj.prepare(model, observations, **others))
    run = {"num_chains": 2, "num_warmup": 150, "num_samples": 100, "num_starts": 2}
    fit = cj.fit(observations, model, sampler, progress=False, **run, **others)
    flips = fit.params.emission[:, :, 0][..., [0, 1], [1, 0]]
    mean, sd = flips.mean((0, 1)), flips.std((0, 1))
    assert (abs(mean - FLIP) < reference.z_limit(mean.size) * sd).all(), (mean, sd)
    assert np.median(sd) < FLIP
