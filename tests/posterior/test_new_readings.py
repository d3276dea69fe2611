"""Prediction from measurements that are far apart, or far from every state."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import readings


def with_states(family, values, **states):
    model = cj.Model((2,), families=[family.fitted_to(np.array(values))])
    states = {name: np.float32([[x]]) for name, x in states.items()}
    return model, cj.sample_prior(jax.random.key(0), model)._replace(**states)


def kilograms():
    return with_states(cj.Gaussian(), [55.0, 70, 85, 100], location=[60, 90], scale=[5, 8])


def as_draws(*draws):
    return jax.tree.map(lambda *x: np.stack(x)[None], *draws)


def series(*values):
    return np.array(values, float)[None, :, None]


def test_the_sd_of_a_narrow_state_beside_a_distant_one():
    """A viral load that is suppressed, or in the millions."""
    means, sds = np.array([40, 3e6]), np.array([8, 4e5])
    model, params = with_states(cj.Gaussian(), [30.0, 50, 2e6, 4e6], location=means, scale=sds)
    found = cj.predict(model, params, series(45))
    chances = params.initial[0, 0] * stats.norm(means, sds).pdf(45)
    mean = np.average(means, weights=chances)
    variance = np.average(sds**2 + (means - mean) ** 2, weights=chances)
    np.testing.assert_allclose(found["value_mean"].item(), mean, rtol=1e-5)
    np.testing.assert_allclose(found["value_sd"].item(), variance**0.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "usual", "wrong"),
    [
        (kilograms, 130, 72_000),
        (kilograms, 25, 0.072),
        (lambda: with_states(cj.Poisson(), [150.0, 420], location=[200, 400]), 500, 250_000),
        (lambda: with_states(cj.LogNormal(), [0.7, 3], location=[0, 1], scale=[0.2, 0.3]), 9, 88),
    ],
    ids=["grams", "tonnes", "counts", "lognormal"],
)
def test_a_value_in_another_unit_is_refused_and_a_rare_one_is_not(build, usual, wrong):
    model, params = build()
    readings.refuse_far(model, as_draws(params), Inputs(series(usual, np.nan, usual)).panel(model))
    with pytest.raises(cj.InputError, match=rf"value {wrong} of .*time 2\).*another unit"):
        cj.predict(model, params, series(usual, np.nan, wrong))


def test_a_limit_is_refused_only_if_no_state_lies_on_its_side():
    model, params = kilograms()
    options = {"id": "id", "time": "time", "channels": ["kg"], "families": {"kg": "gaussian"}}
    below, above = (
        cj.read_panel(pd.DataFrame({"id": 1, "time": [0, 1], "kg": ["70", limit]}), **options)
        for limit in ("<5000", ">5000")
    )
    readings.refuse_far(model, as_draws(params), below)
    with pytest.raises(cj.InputError, match="value 5000"):
        readings.refuse_far(model, as_draws(params), above)


def test_what_the_fit_has_seen_or_one_draw_explains_passes():
    model, params = kilograms()
    fitted, draws = Inputs(series(55, 100, 300)).panel(model), as_draws(params)
    readings.refuse_far(model, draws, panel := Inputs(series(70, 300)).panel(model), fitted)
    wider = params._replace(scale=10 * params.scale)
    readings.refuse_far(model, as_draws(params, wider), panel)
    with pytest.raises(cj.InputError, match=r"So do 1 more\. The fitted .* from 55 to 300"):
        readings.refuse_far(model, draws, Inputs(series(300, 301, 400)).panel(model), fitted)
