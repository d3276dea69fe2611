"""Each quantity of a scenario is what brute-force simulation from the same draws gives."""

import dataclasses

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import scenarios as engine
from tests import reference, studies, tables_of_draws

COUNT, STEP = 20_000, 30
AT = {"age": 61.0, "arm": "c", "dose": [1.5, -1.0, 0.7, 0.2]}
PARAMS = [studies.params(seed) for seed in (0, 1)]


def table(model, params, panel, settings, start=None, horizon=3):
    draws = jax.tree.map(lambda *x: np.array([x], np.float32), *params)
    panel = dataclasses.replace(panel, times=panel.times * STEP)
    return tables_of_draws.scenario(model, panel, draws, settings, horizon, start)


def study(settings, **options):
    observations, covariates = studies.repeated(1)
    panel = Inputs(observations, covariates).panel(studies.MODEL)
    return table(studies.MODEL, PARAMS, panel, settings, **options)


def simulated(model, params, covariates, steps=4, count=COUNT):
    given = {k: np.broadcast_to(v, (count, *np.shape(v))) for k, v in covariates.items()}
    return jax.device_get(
        cj.simulate(jax.random.key(0), model, params, count, steps, covariates=given)
    )


def counted(row, results, states, labels):
    """The value of one row in a simulated population, and a bound on its variance."""
    if row.quantity == "cluster_size":
        return np.mean(labels == row.cluster), 0.25 / len(labels)
    if row.quantity == "share":
        shown = results[(labels == row.cluster) | (row.cluster == "all"), int(row.time / STEP)]
        return np.mean(shown[:, int(row.channel)] == int(row.level)), 0.25 / len(shown)
    paths = states[(labels == row.cluster) | (row.cluster == "all"), :, int(row.process)]
    is_in = paths == int(row.state.removeprefix("state "))
    if row.quantity == "prevalence":
        return is_in[:, int(row.time / STEP)].mean(), 0.25 / len(paths)
    if row.quantity == "time_in_state":
        return STEP * is_in[:, :-1].sum(1).mean(), (3 * STEP) ** 2 / 4 / len(paths)
    arrivals = paths[:, 1:][is_in[:, :-1]] == int(row.to_state.removeprefix("state "))
    return arrivals.mean(), 0.25 / len(arrivals)


def assert_matches(rows, populations, noise=0):
    rows = rows[rows["quantity"] != "long_run_share"]
    assert set(rows["quantity"]) == {
        "cluster_size",
        "prevalence",
        "share",
        "time_in_state",
        "move_probability",
    }
    for row in rows.itertuples():
        values, variances = np.transpose([counted(row, *each) for each in populations])
        error = np.sqrt(variances.sum() * (1 + noise)) / len(values)
        assert abs(row.mean - values.mean()) < reference.z_limit(len(rows)) * error, row


@pytest.mark.parametrize("is_exact", [True, False], ids=["enumerated", "simulated"])
@pytest.mark.parametrize("start", [{}, {"1": "1"}], ids=["from anywhere", "from one state"])
def test_a_setting_matches_simulation(is_exact, start, monkeypatch):
    monkeypatch.setattr(engine, "_MOST_EXACT_STATES", 6 * is_exact)
    rows, populations = study({"at": AT}, start=start), []
    for params in PARAMS:
        results, states, labels = simulated(studies.MODEL, params, AT)
        is_kept = states[:, 0, 1] == 1 if start else slice(None)
        populations.append((results[is_kept], states[is_kept], labels[is_kept]))
    assert_matches(rows, populations, 0 if is_exact else COUNT / engine.SIMULATED_INDIVIDUALS)
    assert (rows["method"] == "exact").all() == is_exact


@pytest.mark.parametrize("is_exact", [True, False], ids=["enumerated", "simulated"])
def test_the_long_run_matches_a_long_simulation(is_exact, monkeypatch):
    """Process 1 ends in its absorbing state, and process 0 goes on moving."""
    monkeypatch.setattr(engine, "_MOST_EXACT_STATES", 6 * is_exact)
    setting, count = AT | {"dose": 0.2}, 4000
    rows = study({"at": setting}).query("quantity == 'long_run_share' and cluster == 'all'")
    last = [simulated(studies.MODEL, p, setting, 600, count).states[:, -1] for p in PARAMS]
    for row in rows.itertuples():
        share = np.mean(
            np.array(last)[..., int(row.process)] == int(row.state.removeprefix("state "))
        )
        assert abs(row.mean - share) < reference.z_limit(len(rows)) * (0.25 / count) ** 0.5


def test_the_unstructured_model_has_scenarios_too():
    model = cj.JointModel((2, 3), 2)
    params = cj.sample_prior(jax.random.key(0), model)._replace(weights=np.array([0.4, 0.6]))
    rows = table(model, [params], Inputs(np.zeros((1, 2, 2), int)).panel(model), {"at": {}})
    assert_matches(rows, [simulated(model, params, {})])


def test_a_difference_is_taken_draw_by_draw():
    rows = study({"at": AT, "against": {"arm": "a"}}).query("quantity == 'time_in_state'")
    at, against, difference = (rows[rows["setting"] == x] for x in ("at", "against", "difference"))
    np.testing.assert_allclose(difference["mean"], at["mean"].values - against["mean"], atol=1e-9)
    reference_values = study({"at": {"age": 50, "dose": 0}}).query("quantity == 'time_in_state'")
    np.testing.assert_allclose(against["mean"], reference_values["mean"])
    same = study({"at": AT, "against": AT}).query("setting == 'difference'")
    assert (same[["lower", "upper"]] == 0).all(axis=None) and (at["upper"] > at["lower"]).any()


@pytest.mark.parametrize(
    ("setting", "start", "message"),
    [
        ({"agee": 3}, {}, "Did you mean 'age'"),
        ({"arm": "d"}, {}, "Choose from: a, b, c"),
        ({"dose": "high"}, {}, "Pass finite numbers"),
        ({"dose": []}, {}, "one for each step"),
        ({}, {"9": "0"}, "Choose from: 0, 1"),
        ({}, {"1": "2"}, "rules out these first states"),
    ],
)
def test_a_wrong_setting_is_refused(setting, start, message):
    with pytest.raises(cj.InputError, match=message):
        study({"at": setting}, start=start)
