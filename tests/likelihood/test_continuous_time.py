"""The likelihood in continuous time, against SciPy's matrix exponential and msm's figures."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.kernels import collapsed_target
from chmm_jax.kernels.hamiltonian import Point
from chmm_jax.latent import flow
from chmm_jax.likelihood import collapsed, surrogate
from chmm_jax.likelihood.layout import lay_out
from tests import follow_up
from tests.follow_up import TIMED, Series


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [TIMED, pytest.param(follow_up.with_everything(TIMED), marks=pytest.mark.calibration)],
    ids=["shared rates", "own rates"],
)
def test_a_coupled_mixture_and_its_gradient_match_scipy_in_float64(model):
    """The second point has fast rates, for which each individual's own matrices are squared."""
    study = follow_up.study_of(model, 6, 4, late=bool(model.families))
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        data, params = follow_up.as_panel(model, study).data(model), follow_up.params_of(model)
        both = jax.jit(jax.value_and_grad(lambda x: cj.log_likelihood(model, x, data).sum()))
        for point in (params, params._replace(intercept=params.intercept + 5)):
            value, gradient = both(point)
            assert value == pytest.approx(
                follow_up.log_likelihoods(model, point, study).sum(), rel=1e-11
            )
            for name in set(model.blocks) - {"weights"}:
                way = 1e-5 * getattr(point, name) * rng.normal(size=model.blocks[name].shape)
                up, down = (point._replace(**{name: getattr(point, name) + x}) for x in (way, -way))
                change = np.subtract(
                    *(follow_up.log_likelihoods(model, x, study).sum() for x in (up, down))
                )
                assert 2 * np.sum(getattr(gradient, name) * way) == pytest.approx(
                    change, rel=1e-5
                ), name


@pytest.mark.slow
def test_a_model_with_everything_matches_the_reference_from_arrays():
    model = follow_up.with_everything(TIMED)
    params, study = follow_up.params_of(model), follow_up.study_of(model, 9, 4)
    observations, given = follow_up.as_arrays(model, study)
    for point in (params, params._replace(intercept=params.intercept + 6)):
        found = cj.log_likelihood(model, point, observations, **given)
        np.testing.assert_allclose(found, follow_up.log_likelihoods(model, point, study), rtol=2e-5)


@pytest.mark.calibration
def test_many_joint_states_match_the_reference():
    model = dataclasses.replace(
        TIMED, num_states=(5, 4, 4), num_symbols=None, channel_process=None, num_clusters=1
    )
    params, study = follow_up.params_of(model), follow_up.study_of(model, 3, 2)
    observations, given = follow_up.as_arrays(model, study)
    for shift in (0, 2, 9):
        point = params._replace(intercept=params.intercept + shift)
        found = cj.log_likelihood(model, point, observations, **given)
        np.testing.assert_allclose(found, follow_up.log_likelihoods(model, point, study), rtol=1e-4)


CAV = cj.Model((3,), continuous_time=True, causes=["state 4"])
NO_ERRORS = np.eye(3)


def one_process(rates, hazards, emission=NO_ERRORS):
    """Return the parameters of q12, q21, q23 and q32, and of the hazard in each state."""
    with np.errstate(divide="ignore"):
        logs = np.log([[0, rates[0], 0], [rates[1], 0, rates[2]], [0, rates[3], 0]])
        ending = np.log(hazards)
    arrays = (
        np.eye(1, 3)[None],
        logs[None, None],
        np.zeros((1, 1, 1, 3, 3, 3)),
        np.array(emission, float)[None, None],
    )
    return cj.Params(
        np.ones(1),
        *arrays,
        ending_intercept=ending[None, :1],
        ending_coupling=(ending - ending[0])[None, None, :, None],
    )


def errors(e12, e21, e23, e32):
    return [[1 - e12, e12, 0], [e21, 1 - e21 - e23, e23], [0, e32, 1 - e32]]


@pytest.mark.slow
def test_the_likelihood_of_cav_matches_the_four_figures_of_msm(real_data):
    options = {"id": "PTNUM", "time": "years", "channels": ["state"], "end_results": {"state": [4]}}
    panel = cj.read_panel(real_data / "cav.csv", continuous_time=True, **options)
    figures = {
        4908.816768: one_process([0.25, 0.166, 0.166, 0.25], [0.25, 0.166, 0.25]),
        3968.7979: one_process([0.12787, 0.22512, 0.34261, 0.13062], [0.04250, 0.04021, 0.30648]),
        4296.915600: one_process([0.148, 0, 0.202, 0], [0.0171, 0.081, 0.126], errors(*[0.1] * 4)),
        3951.8292: one_process(
            [0.101357, 0, 0.226743, 0],
            [0.040683, 0.033941, 0.308455],
            errors(0.007662, 0.245028, 0.051045, 0.124391),
        ),
    }
    with jax.enable_x64():
        found = [
            -2 * float(cj.log_likelihood(CAV, params, panel).sum()) for params in figures.values()
        ]
    np.testing.assert_allclose(found, list(figures), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_likelihood_of_psor_matches_that_of_msm(real_data):
    """The patients join at different times. msm's likelihood is conditional on each first state."""
    table = pd.read_csv(real_data / "psor.csv").dropna(subset="ollwsdrt")
    table = table[table.duplicated("ptnum", keep=False)]
    options = {"id": "ptnum", "time": "months", "channels": ["state"]}
    covariates = ["hieffusn", "ollwsdrt"]
    panel = cj.read_panel(table, covariates=covariates, continuous_time=True, **options)
    model = cj.Model(
        (4,),
        continuous_time=True,
        transition_covariates=[cj.Covariate(name, center=0) for name in covariates],
    )
    ratios = np.array([np.diag(x, 1) for x in ([1.646] * 3, [0.565, 0.565, 1.641])])
    with np.errstate(divide="ignore"):
        params = cj.Params(
            np.ones(1),
            np.full((1, 1, 4), 0.25),
            np.log(np.diag([0.10533, 0.18039, 0.20079], 1) + np.eye(4))[None, None],
            np.zeros((1, 1, 1, 4, 4, 4)),
            np.eye(4)[None, None],
            transition_effect=np.log(np.where(ratios > 0, ratios, 1))[None, :, None],
        )
    with jax.enable_x64():
        found = (cj.log_likelihood(model, params, panel) - np.log(0.25)).sum()
    assert -2 * float(found) == pytest.approx(1114.89946, abs=1e-3)


@pytest.mark.slow
def test_extreme_gaps_and_rates_are_right_in_float32():
    """Times are in years, so the gaps run from a minute to three decades."""
    times = np.cumsum([0, 2e-6, 30, 1e-3, 1])
    series = [
        Series(np.array(results, float)[:, None], times, times[-1] + wait, cause)
        for results, wait, cause in [
            ([0, 0, 1, 1, 2], 0, 1),
            ([0, 2, 2, 1, 0], 20, 0),
            ([0, 0, 0, 0, 0], 1e-5, 1),
        ]
    ]
    observations, given = follow_up.as_arrays(CAV, series)
    both = jax.jit(
        jax.vmap(
            jax.value_and_grad(lambda x, w: w @ cj.log_likelihood(CAV, x, observations, **given)),
            (None, 0),
        )
    )
    for rates, hazards in [
        ([1e3, 2e3, 1e-3, 2e-3], [1e-3, 2e-3, 0.1]),
        ([0.3] * 4, [0.3] * 3),
        ([1e-3, 1e3, 1e3, 1e-3], [0.05, 1e-6, 1e-2]),
        ([6, 1e-6, 0.1, 0.1], [5, 6, 7]),  # The chance of living for 30 years underflows.
    ]:
        values, slopes = both(params := one_process(rates, hazards), np.eye(3))
        np.testing.assert_allclose(
            values, follow_up.log_likelihoods(CAV, params, series), rtol=2e-5, atol=2e-5
        )
        up, down = (
            params._replace(intercept=params.intercept + x * np.eye(3, k=1)) for x in (1e-4, -1e-4)
        )
        change = (
            np.subtract(*(follow_up.log_likelihoods(CAV, x, series) for x in (up, down))) / 2e-4
        )
        np.testing.assert_allclose(
            (slopes.intercept[:, 0, 0] * np.eye(3, k=1)[None]).sum((1, 2)),
            change,
            rtol=2e-3,
            atol=2e-3,
        )


@pytest.mark.slow
def test_a_fine_grid_approaches_continuous_time():
    """On a grid of step h, the odds of a move or an ending are h times its rate."""
    params = follow_up.params_of(TIMED)
    series = Series(np.array([[0.0, 1], [1, 1], [1, 2]]), np.array([0, 0.5, 2]), 3.0, 1)
    observations, given = follow_up.as_arrays(TIMED, [series])
    exact, gaps = cj.log_likelihood(TIMED, params, observations, **given)[0], []
    moving = follow_up.GRID.blocks["intercept"].allowed & ~np.eye(3, dtype=bool)
    for step in (1 / 8, 1 / 32, 1 / 128):
        results = np.full((1, 385, 2), -1)
        results[0, (series.times / step).astype(int)] = series.observations
        fine = params._replace(
            intercept=params.intercept + np.log(step) * moving,
            ending_intercept=params.ending_intercept + np.log(step),
        )
        found = cj.log_likelihood(follow_up.GRID, fine, results, end_time=[3 / step], end_cause=[1])
        gaps.append(abs(found[0] - np.log(step) - exact))
    assert gaps[2] < gaps[1] / 3 < gaps[0] / 9 and gaps[2] < 0.05


@jax.jit
def surrogate_and_correction(model, params, layout):
    position = collapsed_target.unconstrain(model, params)
    point = Point(position, collapsed_target.logdensity(model, layout)(position), None)
    return collapsed.total(model, params, layout), collapsed_target.correction(
        model, layout, None, point
    )


@pytest.mark.slow
def test_rounded_gaps_are_close_and_their_correction_is_exact():
    model = dataclasses.replace(TIMED, transition_covariates=[cj.Covariate("arm", center=0)])
    params, study = follow_up.params_of(model), follow_up.study_of(model, 40, 5, late=True)
    study += follow_up.short_series(model)
    layout = lay_out(
        model,
        follow_up.as_panel(model, study).data(model).checked_only_if(False),
        approximation="surrogate",
    )
    guess, correction = surrogate_and_correction(model, params, layout)
    exact = follow_up.log_likelihoods(model, params, study).sum()
    assert 1e-3 < abs(correction) < 0.005 * abs(exact)
    assert guess + correction == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_measured", [False, True])
def test_covariates_that_vary_are_put_in_classes_and_corrected_exactly(is_measured, monkeypatch):
    """With equal gaps and precise matrices, only the classes make the surrogate differ."""
    monkeypatch.setattr(flow, "_JUMPS_IF_APPROXIMATE", 0.01)
    monkeypatch.setattr(surrogate, "_num_classes", lambda *_: 12)
    model = dataclasses.replace(TIMED, transition_covariates=[cj.Covariate("dose", center=0)])
    params, study = follow_up.params_of(model), follow_up.study_of(model, 40, 5, late=True)
    for series in study:
        series.times = np.arange(len(series.times), dtype=float)
        series.entry_time, series.end_time = float(series.entry_time > 0), len(series.times)
        series.covariates["dose"] = (np.asarray if is_measured else np.sign)(
            series.covariates["dose"]
        )
    data = follow_up.as_panel(model, study).data(model).checked_only_if(False)
    layout = lay_out(model, data, approximation="surrogate")
    guess, correction = surrogate_and_correction(model, params, layout)
    exact = follow_up.log_likelihoods(model, params, study).sum()
    assert layout.exact and guess + correction == pytest.approx(exact, rel=1e-5)
    assert (abs(correction) > 1e-4 * abs(exact)) == is_measured
    assert abs(correction) < 0.01 * abs(exact)


@given(st.integers(0, 100), st.floats(1e-3, 1e3), st.sampled_from(["normal", "lognormal"]))
def test_classes_keep_a_covariates_mean_and_nearly_all_its_variance(seed, unit, distribution):
    model = dataclasses.replace(TIMED, ending_covariates=[cj.Covariate("age", center=0)])
    age = unit * getattr(np.random.default_rng(seed), distribution)(size=2000)
    ends = {"end_time": np.ones(2000), "end_cause": np.ones(2000, int)}
    data = cj.prepare(model, np.zeros((2000, 1, 2), int), {"age": age}, times=[0], **ends)
    classed, count = surrogate.in_classes(model, data, 2000)
    found = classed.ending_covariates[0, 0]
    assert len(np.unique(found)) <= count <= 14
    assert found.mean() == pytest.approx(age.mean(), abs=1e-5 * unit)
    assert np.mean((found - age) ** 2) <= age.var() / 1000**0.5, (
        "That is one over the root of the events."
    )
    assert surrogate.in_classes(model, data.take(np.arange(100)), 100) is None


@given(st.lists(st.floats(1e-2, 1e2) | st.just(0.0), min_size=1, max_size=40), st.floats(1e-6, 1e6))
def test_rounding_keeps_every_zero_and_about_every_gap_in_any_unit(gaps, unit):
    model, gaps = cj.Model((2,), continuous_time=True), unit * np.array(gaps)
    times = np.outer(gaps, [0, 1])
    data = cj.prepare(model, np.zeros((len(gaps), 2, 1), int), times=times)
    route, lengths = surrogate.route(model, data, np.full(len(gaps), 100), 2**20), [0, 1]
    for left, right in route.powers.factors:
        lengths.append(lengths[left] + lengths[right])
    rounded = route.powers.unit * np.array(lengths)[route.powers.of_gaps][route.gaps[0]]
    assert ((rounded == 0) == (gaps == 0)).all()
    errors = np.log(rounded[gaps > 0] / gaps[gaps > 0])
    assert (errors**2).sum() <= 0.15**2 * len(errors)


@pytest.mark.slow
def test_each_individuals_likelihood_has_a_derivative_in_forward_mode():
    params, study = follow_up.params_of(TIMED), follow_up.study_of(TIMED, 4, 3)
    data = follow_up.as_panel(TIMED, study).data(TIMED).checked_only_if(False)

    def shifted(x):
        return params._replace(
            intercept=params.intercept + x, ending_intercept=params.ending_intercept - x
        )

    found = jax.jit(jax.jacfwd(lambda x: cj.log_likelihood(TIMED, shifted(x), data)))(0.0)
    below, above = (follow_up.log_likelihoods(TIMED, shifted(x), study) for x in (-1e-3, 1e-3))
    np.testing.assert_allclose(found, (above - below) / 2e-3, rtol=2e-3, atol=2e-3)


@pytest.mark.calibration
def test_the_likelihood_takes_traced_data_and_has_a_hessian():
    params, study = follow_up.params_of(TIMED), follow_up.study_of(TIMED, 4, 3)
    observations, given = follow_up.as_arrays(TIMED, study)
    given["times"] = np.array(
        [np.pad(x.times, (0, 3 - len(x.times)), constant_values=np.nan) for x in study]
    )
    arrays = (
        observations,
        *(np.array(given[x]) for x in ("times", "end_time", "end_cause")),
    )

    def total(shift, observations, times, end_time, end_cause):
        point = params._replace(intercept=params.intercept + shift)
        return cj.log_likelihood(
            TIMED, point, observations, times=times, end_time=end_time, end_cause=end_cause
        ).sum()

    values = [
        follow_up.log_likelihoods(
            TIMED, params._replace(intercept=params.intercept + x), study
        ).sum()
        for x in (-0.01, 0, 0.01)
    ]
    assert jax.jit(jax.hessian(total))(0.0, *arrays) == pytest.approx(
        np.diff(values, 2)[0] / 1e-4, rel=2e-3
    )
    assert jnp.isnan(jax.jit(total)(0.0, *arrays[:2], arrays[2] - 100, arrays[3]))


OBSERVATIONS = np.zeros((4, 3, 2), int)
TIMES = {"times": [0, 1, 3], "end_time": [3] * 4, "end_cause": [1, 0, 0, 2]}


@pytest.mark.parametrize(
    "sampler", ["ffbs", "iffbs", "process-gibbs", "particle-gibbs", "fffbs", "particle-filter"]
)
def test_a_sampler_that_needs_a_grid_says_so(sampler):
    with pytest.raises(
        cj.InputError, match=f"{sampler} needs a time grid.*put the visits on a grid"
    ):
        cj.fit(OBSERVATIONS, TIMED, sampler, **TIMES)


def test_kernels_and_models_that_cannot_work_are_refused():
    data = cj.prepare(TIMED, OBSERVATIONS, **TIMES)
    for kernel in (cj.mixture, cj.process_gibbs):
        with pytest.raises(cj.InputError, match="needs a time grid"):
            kernel(TIMED, data)
    with pytest.raises(cj.InputError, match=r"8,192 joint states.*on a grid"):
        cj.Model((2,) * 13, continuous_time=True)
    with pytest.raises(cj.InputError, match=r"priors\.rate"):
        cj.Model((2,), continuous_time=True, priors=cj.Priors(intercept=cj.Normal(3.0)))
    with pytest.raises(cj.InputError, match="time_scale=730"):
        model = cj.Model((2, 3), continuous_time=True)
        cj.collapsed_nuts(model, cj.prepare(model, OBSERVATIONS, times=[0, 365, 730]))
