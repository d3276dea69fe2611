"""Output that could mislead: visits after death, and steps beyond the data."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import new_panels, pointwise, replication
from tests import reference

KEY = jax.random.key(0)


def as_draws(params):
    return jax.tree.map(lambda x: np.asarray(x, np.float32)[None, None], params)


@pytest.mark.parametrize(
    "stops", [True, False], ids=["death", "an absorbing state that is still seen"]
)
def test_the_predictive_check_accepts_the_true_model(stops):
    """A second test is not made on the dead, and some visits are missed."""
    fixed = [(0, 2, 2, 1.0), (0, 0, 2, 0.0), (0, 1, 2, 0.0)]
    model = cj.Model(
        (3,),
        absorbing_states=[(0, 2)],
        channel_process=(0, 0),
        num_symbols=(3, 2),
        fixed_emission=fixed,
    )
    moves = np.log([[0.75, 0.15, 0.1], [0.2, 0.5, 0.3], [1, 1, 1]])
    emission = [
        [[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]],
        [[0.8, 0.2, 0], [0.3, 0.7, 0], [0, 1, 0]],
    ]
    first, none = np.array([[[0.7, 0.3, 0]]]), np.zeros((1, 1, 1, 3, 3, 3))
    params = cj.Params(np.ones(1), first, moves[None, None], none, np.array([emission]))
    shown, rng = (
        np.array(cj.simulate(KEY, model, params, 4000, 6).observations),
        np.random.default_rng(0),
    )
    shown[rng.random(shown.shape[:2]) < 0.2] = -1
    is_dead = shown[..., 0] == 2
    if stops:
        shown[is_dead, 1], shown[is_dead.cumsum(1) > is_dead] = -1, -1
    check = replication.predictive_check(model, as_draws(params), Inputs(shown).panel(model), 1, 0)
    many = jax.tree.map(lambda x: x.repeat(100, 1), as_draws(params))
    replicated = replication.predictive_check(model, many, Inputs(shown).panel(model), 100, 0)[
        "replicated"
    ]
    gaps, spread = abs(check["observed"] - replicated.mean("draw")), replicated.std("draw")
    assert (gaps <= reference.z_limit(gaps.size) * spread + 1e-6).all() and spread.max() < 0.02


def test_steps_beyond_an_individuals_results_are_marked():
    fit = cj.load(Path(__file__).parents[1] / "storage/stored/version_1/finished")
    observations = fit.panel.observations.copy()
    observations[0], observations[1], observations[1, 1] = -1, -1, 0
    observations[2], observations[2, 1] = 0, -1
    fit.panel = dataclasses.replace(fit.panel, observations=observations)
    marks = (
        fit.states()["extrapolated"].groupby(["individual", "time"], sort=False).all().to_numpy()
    )
    steps = np.arange(observations.shape[1])
    np.testing.assert_array_equal(
        marks.reshape(-1, len(steps))[:3], [steps >= 0, steps != 1, steps < 0]
    )
    np.testing.assert_array_equal(fit.predict(num_draws=2)["extrapolated"].values.ravel(), marks)


def test_the_time_as_a_covariate_goes_on_past_the_grid():
    table = pd.DataFrame(
        {"id": [1, 1, 2, 2], "week": [2, 4, 2, 4], "y": [0, 1, 1, 0], "dose": [1, 2, 3, 5]}
    )
    panel = cj.read_panel(
        table, id="id", time="week", step=2, channels=["y"], covariates=["week", "dose"]
    )
    longer = new_panels.new_individuals(panel, 2, 4, np.random.default_rng(0))
    assert longer.covariates["week"].tolist() == [[2, 4, 6, 8]] * 2 == [longer.times.tolist()] * 2
    assert sorted(longer.covariates["dose"].tolist()) == [[1, 2, 2, 2], [3, 5, 5, 5]]
    model = cj.Model((2,), transition_covariates=[cj.Covariate("week", center=0)])
    params = cj.sample_prior(KEY, model)
    forecast = cj.predict(model, params, panel, horizon=2)["state_forecast"].values[0, :, 0]
    logits = np.array(params.intercept[0, 0] + 6 * params.transition_effect[0, 0, 0])
    np.testing.assert_allclose(forecast[1], forecast[0] @ jax.nn.softmax(logits), atol=1e-5)


@pytest.mark.parametrize("num_states", [(2,), (2,) * 14], ids=["exact", "estimated"])
@pytest.mark.slow
def test_an_individual_without_results_has_a_likelihood_of_exactly_one(num_states):
    model = cj.Model(num_states, 3)
    observations = np.random.default_rng(0).integers(0, 2, (5, 3, len(num_states)))
    observations[1] = -1
    draws = jax.vmap(lambda key: cj.sample_prior(key, model))(jax.random.split(KEY, 10))
    draws = jax.tree.map(lambda x: np.asarray(x)[None], draws)
    values = pointwise.log_likelihoods(model, draws, cj.prepare(model, observations), 0).values
    assert (values[..., 1] == 0).all() and (values[..., 0] < 0).all()
