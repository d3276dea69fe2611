"""Predictions, incidence and the predictive check with endings, at known parameters."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.panel import retiming
from chmm_jax.posterior import pointwise, replication, scenarios
from chmm_jax.posterior.endings import aalen_johansen
from chmm_jax.results import comparisons, endings, misfit
from tests import follow_up, tables_of_draws
from tests.follow_up import GRID, TIMED, Series
from tests.reference import z_limit

BOTH = pytest.mark.parametrize(
    "model", [pytest.param(GRID, marks=pytest.mark.calibration), TIMED], ids=["grid", "timed"]
)


def as_draws(params, count=1):
    return jax.tree.map(lambda x: np.tile(x.astype(np.float32), (1, count) + (1,) * x.ndim), params)


def onward(model, params, last, time):
    """Return the chances [S + J] of each joint state and each cause, some time after the states [M, S]."""
    total = 0
    for m, chances in enumerate(last / last.sum()):
        step = follow_up.matrix(model, params, m, follow_up.hazards(model, params, m), time)
        whole = np.linalg.matrix_power(
            np.vstack([step, np.eye(8)[6:]]), 1 if model.continuous_time else round(time)
        )
        total += np.append(chances, [0, 0]) @ whole
    return total


def of_second_process(chances):
    return chances[:6].reshape(2, 3).sum(0) / chances[:6].sum()


@pytest.mark.slow
@BOTH
def test_smoothed_states_forecasts_and_risks_match_the_reference(model):
    params, study = follow_up.params_of(model), follow_up.study_of(model, 4, 3)
    study[3] = Series(
        np.array([[1.0, 2], [0, np.nan]]),
        np.array([0, 1.0]),
        3.0,
        0,
        covariates={"age": 0, "dose": 0, "arm": 0},
    )
    panel = follow_up.as_panel(model, study)
    found = cj.predict(
        model, params, panel, horizon=2, at=[0.5, 7] if model.continuous_time else None
    )
    for row, series in enumerate(study):
        own, paths = found.isel(individual=row), follow_up.paths(model, params, series)
        np.testing.assert_allclose(
            own["cluster_probability"], paths.reshape(2, -1).sum(1) / paths.sum(), atol=1e-5
        )
        first = of_second_process(paths.reshape(2, 6, -1).sum((0, 2)))
        np.testing.assert_allclose(own["smoothed"][0, 1], first, atol=1e-5)
        best = np.unravel_index(paths.argmax(), paths.shape)
        assert (own["path_cluster"], own["path"][0].values.tolist()) == (
            best[0],
            follow_up.states_of(model)[best[1]].tolist(),
        )
        if series.end_cause:
            assert (
                own["state_forecast"].isnull().all()
                and (own["risk_forecast"][:, series.end_cause - 1] == 1).all()
            )
            continue
        later = onward(model, params, follow_up.last_states(model, params, series), 2 * panel.step)
        np.testing.assert_allclose(own["risk_forecast"][1], later[6:], atol=1e-5)
        np.testing.assert_allclose(own["state_forecast"][1, 1], of_second_process(later), atol=1e-5)
    if model.continuous_time:
        between = dataclasses.replace(
            series,
            observations=np.insert(series.observations, 1, np.nan, 0),
            times=np.array([0, 0.5, 1]),
        )
        middle = follow_up.paths(model, params, between).sum((0, 1, 3, 4))
        later = onward(model, params, follow_up.last_states(model, params, series), 4)
        np.testing.assert_allclose(
            own["state_at"][:, 1], [of_second_process(x) for x in (middle, later)], atol=1e-5
        )
        np.testing.assert_allclose(own["risk_at"], [[0, 0], later[6:]], atol=1e-5)


@pytest.mark.slow
@BOTH
def test_incidence_scenarios_and_risks_at_a_time_match_the_reference(model):
    params, study = follow_up.params_of(model), follow_up.study_of(model, 9, 4)
    panel, draws = follow_up.as_panel(model, study), as_draws(params)
    blank = follow_up.last_states(model, params, Series(np.full((1, 2), np.nan), np.zeros(1), 0.0))
    expected = np.array([onward(model, params, blank, time) for time in panel.times])
    table = tables_of_draws.incidence(model, panel, draws).query("cluster == 'all'")
    np.testing.assert_allclose(table["mean"], expected[:, 6:].T.ravel(), atol=1e-5)
    table = tables_of_draws.scenario(model, panel, draws, {"at": {}}, None).query(
        "cluster == 'all'"
    )
    np.testing.assert_allclose(
        table.query("quantity == 'cumulative_incidence'")["mean"],
        expected[:, 6:].T.ravel(),
        atol=1e-5,
    )
    own = table.query("process == 'b' and state == '2'").set_index("quantity")["mean"]
    np.testing.assert_allclose(
        own["prevalence"], [of_second_process(x)[2] for x in expected], atol=1e-5
    )
    fine = (
        (np.arange(200) + 0.5) * panel.times[-1] / 200
        if model.continuous_time
        else panel.times[:-1]
    )
    time = panel.times[-1] * np.mean([onward(model, params, blank, t)[[2, 5]].sum() for t in fine])
    assert own["time_in_state"] == pytest.approx(time, rel=2e-3)
    risks = endings.risks(model, panel, draws, 2, 1, None, 0).set_index("individual")
    followed = [
        n for n, x in enumerate(study) if x.end_time > 1 or (x.end_time == 1 and not x.end_cause)
    ]
    assert risks.index.unique().tolist() == list(map(str, followed))
    for number in followed:
        is_known = study[number].times <= 1
        known = Series(study[number].observations[is_known], study[number].times[is_known], 1.0)
        later = onward(model, params, follow_up.last_states(model, params, known), 2)
        np.testing.assert_allclose(risks.loc[str(number), "risk"], later[6:], atol=1e-5)


@pytest.mark.calibration
def test_the_estimates_for_many_joint_states_agree_with_the_exact_ones(monkeypatch):
    params, study = follow_up.params_of(GRID), follow_up.study_of(GRID, 6, 3, late=True)
    panel, found = follow_up.as_panel(GRID, study), []
    for is_exact in (True, False):
        monkeypatch.setattr(pointwise, "is_exact", lambda *_, answer=is_exact: answer)
        monkeypatch.setattr(scenarios, "is_exact", lambda *_, answer=is_exact: answer)
        predicted = cj.predict(GRID, as_draws(params, 400), panel, horizon=2, num_draws=1000)
        curves = tables_of_draws.incidence(GRID, panel, as_draws(params, 20))
        table = tables_of_draws.scenario(GRID, panel, as_draws(params, 20), {"at": {}}, 2)
        table = table[table["quantity"].isin(["cumulative_incidence", "prevalence"])]
        arrays = [
            predicted[name].fillna(0).values
            for name in ("risk_forecast", "state_forecast", "cluster_probability", "log_likelihood")
        ]
        found.append(
            np.concatenate(
                [x.ravel() for x in (*arrays, curves["mean"].values, table["mean"].values)]
            )
        )
    # Each is a mean of at least 1,000 independent values, whose SD is at most a half.
    assert abs(found[0] - found[1]).max() < z_limit(len(found[0])) * 0.5 / 1000**0.5


def test_the_aalen_johansen_estimate_matches_one_worked_by_hand():
    """At risk are 5 at time 1, 5 at time 2 after one late entry, and 2 at time 4."""
    entry = np.array([0, 0, 0, 0, 0, 1.5])
    end = np.array([1, 2, 2, 2, 4, 5.0])
    cause = np.array([1, 2, 0, 1, 2, 0])
    found = aalen_johansen(entry, end, cause, 2, np.array([0.5, 1, 3, 9]))
    np.testing.assert_allclose(found, [[0, 0], [0.2, 0], [0.36, 0.16], [0.36, 0.16 + 0.48 / 2]])


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 2)), min_size=1, max_size=12))
@example([(0, 1), (3, 2)])
def test_without_censoring_the_aalen_johansen_estimate_is_the_share_who_have_ended(ends):
    """An ending on the day of everyone's first visit is one among them all."""
    (end, cause), times = np.transpose(ends), np.arange(5)
    found = aalen_johansen(np.zeros(len(end)), end, cause, 2, times)
    shares = [[np.mean((end <= time) & (cause == j)) for j in (1, 2)] for time in times]
    np.testing.assert_allclose(found, shares, atol=1e-12)


@pytest.mark.lightly_optimised
@BOTH
def test_the_predictive_check_accepts_the_true_model_and_sees_a_wrong_hazard(model):
    params = follow_up.params_of(model)
    params = params._replace(ending_intercept=params.ending_intercept - 1)
    panel = follow_up.read(model, follow_up.simulated(model, params, 1000))

    check = replication.predictive_check(model, as_draws(params, 100), panel, 100, 0)
    for found in (
        kind(retiming.on_grid(panel), check) for kind in (comparisons.results, comparisons.endings)
    ):
        spread = np.nanstd(found.simulated, 0)
        z = ((found.observed - np.nanmean(found.simulated, 0)) / np.maximum(spread, 1e-3))[
            spread < 0.05
        ]
        assert len(z) >= 10 and abs(z).max() < z_limit(len(z))
    wrong = as_draws(params._replace(ending_intercept=params.ending_intercept + 0.7), 100)
    check = replication.predictive_check(model, wrong, panel, 100, 0)
    assert "misfit-endings" in {
        x.code for x in misfit.findings(model, retiming.on_grid(panel), check)
    }
