"""The likelihood of measured channels, by every route that computes it."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.latent import joint_pass
from chmm_jax.likelihood import collapsed
from chmm_jax.model import clusters, space
from tests import measured, reference
from tests.layouts import laid_out_as
from tests.measured import DOSE, LIMITS, MODEL, SERIES

FAR_OUT = np.where(np.arange(6) == 0, [[60.0], [np.nan], [-70.0]], SERIES)


@pytest.mark.parametrize(
    ("series", "limits"), [(SERIES, None), (SERIES, LIMITS), (FAR_OUT, None)], ids=str
)
def test_the_likelihood_is_the_sum_over_all_paths(series, limits):
    params = measured.params()
    found = cj.log_likelihood(MODEL, params, measured.repeated(1, series, limits))
    np.testing.assert_allclose(found, [measured.log_likelihood(params, series, limits)], rtol=2e-5)


def study(model, individuals=12, steps=5):
    rng = np.random.default_rng(0)
    covariates = {"dose": rng.normal(size=(individuals, steps))}
    simulated = cj.simulate(
        jax.random.key(0), MODEL, measured.params(), individuals, steps, covariates=covariates
    )
    values = np.where(rng.random((individuals, steps, 6)) < 0.3, np.nan, simulated.observations)
    values[:, 2], values[:4, 3:], values[0, 0, 0] = np.nan, np.nan, 45.0
    limits = (rng.random(values.shape) < 0.2) * np.array([-1, 0, 0, 1, 0, 0])
    return cj.prepare(model, values, covariates, censored=limits)


def by_the_filter(model, params, data):
    """Return the likelihood that `ffbs` finds, which JAX differentiates by itself."""
    stack, log_weights = (
        clusters.stack_of_clusters(model, params, data),
        clusters.log_weights(params, data),
    )
    in_each = joint_pass.in_logs(lambda _, found: found.log_likelihood, None, stack, log_weights)
    return clusters.mixed(params, data, in_each)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trees", "series", "uncoupled"])
def test_each_layout_has_the_value_and_the_gradient_of_the_filter(kind):
    model = (
        dataclasses.replace(MODEL, coupling_mask=np.zeros((2, 2), bool))
        if kind == "uncoupled"
        else MODEL
    )
    data, x = study(model), np.random.default_rng(1).normal(size=space.num_free(model)) / 2

    def at(function, data):
        total = jax.value_and_grad(
            lambda x: function(model, space.constrain(model, x)[0], data).sum()
        )
        return jax.jit(total)(x)

    (value, slopes), (expected, expected_slopes) = (
        at(collapsed.total, laid_out_as(kind, model, data)),
        at(by_the_filter, data),
    )
    units = model.emissions.log_units(data).sum()
    np.testing.assert_allclose(value - units, expected, rtol=1e-5)
    np.testing.assert_allclose(slopes, expected_slopes, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("count", [1, pytest.param(300, marks=pytest.mark.slow)])
def test_forward_and_second_derivatives_are_those_of_the_enumeration(count):
    params, data = measured.params(), measured.repeated(count)

    def along(function, shift):
        return function(
            params._replace(
                location=params.location + shift, intercept=params.intercept * (1 + shift)
            )
        )

    def ours(shift):
        return along(lambda p: cj.log_likelihood(MODEL, p, data)[0], shift)

    below, middle, above = (along(measured.log_likelihood, x) for x in (-1e-4, 0, 1e-4))
    found = jax.jit(lambda x: jax.jvp(jax.jacfwd(ours), (x,), (1.0,)))(0.0)
    expected = (above - below) / 2e-4, (above + below - 2 * middle) / 1e-8
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(0.0), expected[1], rtol=1e-3)


def test_simulated_readings_follow_their_cluster_state_and_covariate():
    params, count = measured.params(), 4000
    covariates = {"dose": np.broadcast_to(DOSE, (count, 3))}
    values, states, labels = map(
        np.asarray, cj.simulate(jax.random.key(0), MODEL, params, count, 3, covariates=covariates)
    )
    scores = []
    for d in MODEL.measured_channels:
        own = labels[:, None], d, states[..., MODEL.channel_process[d]]
        law = measured.distribution(
            MODEL.families[d].name,
            *(x[own] for x in (params.location, params.scale, params.shape)),
            params.emission_effect[labels, :, d] * DOSE,
        )
        value, uniform = values[..., d], np.random.default_rng(0).random((count, 3))
        shares = law.cdf(value) - (uniform * law.pmf(value) if MODEL.families[d].is_count else 0)
        scores.append(reference.goodness_of_fit((shares * 20).astype(int).ravel(), np.zeros(20)))
    assert min(scores) > reference.FALSE_ALARM


def test_the_reaction_times_have_the_likelihood_that_depmixs4_gives(real_data):
    panel = cj.read_panel(
        real_data / "speed.csv",
        id="series",
        time="trial",
        channels=["rt", "corr"],
        levels={"corr": ["inc", "cor"]},
        families={"rt": "gaussian"},
    )
    model = panel.resolve_names(cj.Model((2,), channel_process=(0, 0)))
    params = cj.Params(
        weights=np.ones(1),
        initial=np.array([[[0.0, 1.0]]]),
        intercept=np.log([[[[0.899, 0.101], [0.084, 0.916]]]]),
        coupling=np.zeros((1, 1, 1, 2, 2, 2)),
        emission=np.array([[np.zeros((2, 2)), [[0.472, 0.528], [0.098, 0.902]]]]),
        location=np.array([[[5.52, 6.39], [0, 0]]]),
        scale=np.array([[[0.202, 0.24], [0, 0]]]),
    )
    assert cj.log_likelihood(model, params, panel).sum() == pytest.approx(-296.115107, abs=2e-4)


@pytest.mark.parametrize(
    ("channel", "value", "words"),
    [
        (0, np.inf, "infinite"),
        (2, 0.0, "above zero"),
        (3, -1.0, "whole number"),
        (4, 1.5, "whole number"),
    ],
)
def test_an_impossible_value_is_named_or_under_jit_gives_nan(channel, value, words):
    values, dose = np.stack([SERIES, SERIES]), {"dose": np.stack([DOSE, DOSE])}
    values[1, 2, channel] = value
    with pytest.raises(cj.InputError, match=words) as raised:
        cj.prepare(MODEL, values, dose)
    assert f"observations[1, 2, {channel}]" in str(raised.value)
    if words == "infinite":
        traced = jax.jit(lambda x: cj.log_likelihood(MODEL, measured.params(), x, covariates=dose))
        assert np.isnan(traced(values)).tolist() == [False, True]


def test_parameters_out_of_range_and_priors_that_were_never_set_are_refused():
    params = measured.params()
    with pytest.raises(cj.InputError, match=r"scale\[0, 0, 0\].*above zero"):
        cj.log_likelihood(MODEL, params._replace(scale=-params.scale), measured.repeated(1))
    values = np.random.default_rng(0).normal(5000, 300, (5, 4, 1))
    with pytest.raises(cj.InputError, match=r"cj\.Gaussian\(\)\.fitted_to\(values\)"):
        cj.mixture(cj.Model((2,), families="gaussian"), values)
    with pytest.raises(cj.InputError, match="every channel is categorical"):
        table = pd.DataFrame({"id": [1, 1, 2], "time": [0, 1, 0], "y": [0, 1, 1], "x": [1, 2, 3]})
        panel = cj.read_panel(table, id="id", time="time", channels=["y"], covariates=["x"])
        cj.fit(panel, cj.Model((2,), emission_covariates=["x"]))
