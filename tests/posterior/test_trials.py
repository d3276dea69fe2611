"""Simulated trials keep the design of their study, follow the model, and all have one shape."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.model.families.base import BELOW
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior.trials import Design, planned_study, with_scaled_effect
from tests import follow_up
from tests.reference import z_limit

ARM = cj.Covariate("arm", levels=("placebo", "low", "high"))
TRIAL = cj.Model((2, 2), transition_covariates=["age", ARM], treatment="arm")
KEYS = np.arange(16, dtype=np.uint32).reshape(8, 2)


def design_of(model, study, params=None):
    params = follow_up.params_of(model) if params is None else params
    draws = jax.tree.map(lambda x: x[None], params)
    return Design.of(model, study, draws, np.random.default_rng(0)), params


def form(data):
    return jax.tree.structure(data), [(x.shape, x.dtype) for x in jax.tree.leaves(data)]


def test_a_planned_trial_has_the_visits_gaps_and_arms_that_were_asked_for():
    rng = np.random.default_rng(0)
    study = planned_study(TRIAL, (0, 1, 3), 0.1, 0.2, {"age": [-1.0, 1.0]}, rng)
    design, params = design_of(TRIAL, study)
    trial = design.resized(len(study.ids), rng).simulated(KEYS[0], params)
    expected = 0.9 * np.array([1, 0.8, 0, 0.64])[:, None]
    errors = np.sqrt(expected * (1 - expected) / len(trial.ids))
    assert (abs((trial.observations >= 0).mean(0) - expected) <= z_limit(6) * errors).all()
    pairs = np.stack([trial.covariates["arm"], trial.covariates["age"].astype(str)])
    assert np.unique(pairs, axis=1, return_counts=True)[1].tolist() == [len(trial.ids) / 6] * 6


@given(st.integers(20, 500), st.lists(st.integers(10, 30), min_size=3, max_size=3))
def test_every_size_keeps_the_shares_of_the_arms(size, counts):
    covariates = {"arm": np.repeat(ARM.levels, counts), "age": np.zeros(sum(counts))}
    study = Inputs(np.zeros((sum(counts), 2, 2), int), covariates).panel(TRIAL)
    arms = (
        design_of(TRIAL, study)[0].resized(size, np.random.default_rng(0)).panel.covariates["arm"]
    )
    for level, count in zip(ARM.levels, counts, strict=True):
        assert abs((arms == level).sum() - size * count / sum(counts)) <= 1


def test_a_size_that_leaves_an_arm_empty_is_refused():
    covariates = {"arm": np.repeat(ARM.levels, [50, 48, 2]), "age": np.zeros(100)}
    design, _ = design_of(TRIAL, Inputs(np.zeros((100, 2, 2), int), covariates).panel(TRIAL))
    with pytest.raises(cj.InputError, match=r"arm 'high'.*larger sizes"):
        design.resized(20, np.random.default_rng(0))


def test_scaling_changes_the_treatments_coefficients_alone():
    params = follow_up.params_of(TRIAL)
    halved = with_scaled_effect(TRIAL, params, 0.5)
    factors = np.array([1, 0.5, 0.5]).reshape(1, 3, 1, 1, 1)
    np.testing.assert_array_equal(halved.transition_effect, factors * params.transition_effect)
    np.testing.assert_array_equal(halved.intercept, params.intercept)


def test_visits_stop_at_a_simulated_death_and_not_at_the_real_one():
    model, rng = (
        cj.Model((2,), absorbing_states=[(0, 1)], error_free_channels=[0]),
        np.random.default_rng(0),
    )
    deaths = (rng.random((600, 4, 1)) < [[0], [0.3], [0.3], [0.3]]).cumsum(1).clip(0, 1).cumsum(1)
    study = Inputs(np.where(deaths > 1, -1, deaths)).panel(model)
    params = follow_up.params_of(model)._replace(
        initial=np.array([[[1.0, 0]]]), intercept=np.log([[[[0.9, 0.1], [1, 1]]]])
    )
    seen = design_of(model, study, params)[0].simulated(KEYS[0], params).observations[..., 0]
    assert ((seen == 1).sum(1) <= 1).all()
    assert ((seen[:, 1:] >= 0) == (seen[:, :-1] == 0)).all()


def test_readings_beyond_the_studys_limit_of_detection_are_limits():
    model = cj.Model((2,), families=["gaussian"])
    values = np.random.default_rng(0).normal(size=(50, 3, 1)).clip(-0.5)
    study = Inputs(values).panel(model)
    study = dataclasses.replace(study, observations=np.where(values == -0.5, BELOW, 0))
    design, params = design_of(model, study)
    low, high = (
        design.simulated(KEYS[0], params._replace(location=x + 0 * params.location))
        for x in (-0.5, 1e4)
    )
    assert low.values.min() == -0.5 and ((low.values == -0.5) == (low.observations == BELOW)).all()
    assert (high.observations == 0).all()
    assert form(design.data(model, low)) == form(design.data(model, high))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grid", "timed ends", "continuous"])
def test_trials_with_endings_have_one_shape_and_follow_the_likelihood(kind):
    """Under the truth, the ratio of any other likelihood to the true one has a mean of one."""
    rng, is_continuous = np.random.default_rng(0), kind == "continuous"
    age = cj.Covariate("age", center=0, rises_by=0.2)
    model = cj.Model((2,), causes=2, continuous_time=is_continuous, ending_covariates=[age])
    last = rng.integers(1, 4, 200)
    times = np.arange(5) + is_continuous * rng.uniform(0, 0.3, (200, 5)) * np.arange(5).clip(0, 1)
    is_seen = (np.arange(5) <= last[:, None]) & (rng.random((200, 5)) < 0.9)
    study = Inputs(
        np.where(is_seen, 0, -1)[..., None],
        {"age": rng.normal(size=200)},
        times=times if is_continuous else None,
        end_time=last + (1.0 if kind == "grid" else rng.uniform(0.3, 0.6, 200)),
        end_cause=rng.integers(3, size=200),
    ).panel(model)
    params = follow_up.params_of(model)._replace(ending_intercept=np.full((1, 2), -1.8))
    design = design_of(model, study, params)[0].resized(2500, rng)
    trials = [design.data(model, design.simulated(key, params)) for key in KEYS]
    assert all(form(trial) == form(trials[0]) for trial in trials)
    assert (trials[0].exposures is not None) == (kind == "timed ends")
    others = [
        params._replace(**{name: getattr(params, name) + shift})
        for name, shift in (("ending_intercept", 0.2), ("ending_effect", 0.2))
    ]
    others.append(params._replace(intercept=0.8 * params.intercept))
    score = jax.jit(lambda params, data: cj.log_likelihood(model, params, data))
    true, *logs = (np.concatenate([score(x, data) for data in trials]) for x in (params, *others))
    ratios = np.exp(np.array(logs) - true)
    assert (abs(ratios.mean(1) - 1) < z_limit(9) * ratios.std(1) / len(true) ** 0.5).all()
