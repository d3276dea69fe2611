"""Whole fits with endings and in continuous time, and the commands that use them."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.chains import hmc
from chmm_jax.kernels import ensemble, surrogate_gradient
from chmm_jax.likelihood import collapsed, layout
from tests import follow_up
from tests.cli.test_runs import command
from tests.workflow.test_measured_fits import assert_alike

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_4"
SICK_DIE = cj.Model((2,), causes=follow_up.CAUSES, priors=cj.Priors(rate=cj.Normal(1.5)))


def sick_die(model):
    moves = [[0, -1.2], [-0.8, 0]] if model.continuous_time else [[0.6, -0.6], [-0.4, 0.4]]
    arrays = [[[0.6, 0.4]]], [[moves]], np.zeros((1, 1, 1, 2, 2, 2)), [[[[0.95, 0.05], [0.1, 0.9]]]]
    ending = {
        "ending_intercept": np.array([[-3.2, -30]]),
        "ending_coupling": np.array([[[[0, 0], [1.5, 0]]]]),
    }
    return cj.Params(np.ones(1), *map(np.array, arrays), **ending)


@pytest.mark.lightly_optimised
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("continuous_time", "samplers"),
    [
        (True, ["nuts"]),
        (False, ["ffbs", "process-gibbs", "particle-gibbs", "iffbs", "fffbs-exact"]),
    ],
)
def test_the_samplers_agree_and_find_the_hazard_ratio_beside_a_cause_seen_once(
    continuous_time, samplers
):
    """In continuous time nuts follows the exact gradient, and hmc that of rounded gaps."""
    model = dataclasses.replace(SICK_DIE, continuous_time=continuous_time)
    table = follow_up.simulated(model, sick_die(model), 1000)
    table.loc[table["id"] == table.query("why == 'death'")["id"].iloc[0], "why"] = "transplant"
    fit = cj.fit(panel := follow_up.read(model, table), model)
    ratio = fit.quantities(0.999).query("quantity == 'hazard_ratio' and cause == 'death'").iloc[0]
    assert fit.verdict.converged and 1 < ratio["lower"] < np.exp(1.5) < ratio["upper"]
    assert 'The hazard of "death" is' in " ".join(fit.answers().endings)
    for sampler in samplers:
        other = cj.fit(panel, model, sampler)
        assert other.verdict.converged, sampler
        assert_alike(fit, other)


def deaths_in_continuous_time():
    model = dataclasses.replace(SICK_DIE, continuous_time=True, causes=["death"])
    params = sick_die(model)
    params = params._replace(
        ending_intercept=params.ending_intercept[:, :1],
        ending_coupling=params.ending_coupling[..., :1],
    )
    return follow_up.read(model, follow_up.simulated(model, params, 300)), model


def refit_with(monkeypatch, name, function):
    monkeypatch.setattr(surrogate_gradient, name, function)
    monkeypatch.setattr(hmc, "_refit", jax.jit(lambda *given: ensemble.refit(*given)))


def stretch_the_rounded_gaps(monkeypatch, factor):
    route = layout.surrogate.route

    def stretched(*arguments):
        found = route(*arguments)
        return found._replace(
            powers=found.powers._replace(unit=found.powers.unit * np.float32(factor))
        )

    monkeypatch.setattr(layout.surrogate, "route", stretched)


@pytest.mark.lightly_optimised
@pytest.mark.calibration
def test_a_hopeless_surrogate_is_given_up_and_the_run_resumes(monkeypatch, tmp_path):
    panel, model = deaths_in_continuous_time()
    fit = cj.fit(panel, model)
    stretch_the_rounded_gaps(monkeypatch, 4)
    refit_with(monkeypatch, "improved", lambda gradient, *_: gradient)
    misled = cj.fit(panel, model)
    assert misled.verdict.converged
    assert_alike(fit, misled)

    cj.fit(panel, model, max_seconds=1e-3, checkpoint=(saved := tmp_path / "checkpoint.npz"))
    resumed = cj.fit(panel, model, checkpoint=saved)
    np.testing.assert_array_equal(resumed.sample_stats["lp"], misled.sample_stats["lp"])

    refit_with(monkeypatch, "falls_short", lambda *_: False)
    assert not cj.fit(panel, model, num_samples=750).verdict.converged


@pytest.mark.lightly_optimised
@pytest.mark.calibration
def test_gaps_that_are_rounded_wrongly_leave_the_posterior_exact(monkeypatch):
    """The same comparison fails if the Metropolis test goes without its correction."""
    panel, model = deaths_in_continuous_time()
    fit = cj.fit(panel, model, target_ess=2000)
    stretch_the_rounded_gaps(monkeypatch, 1.06)
    assert_alike(fit, cj.fit(panel, model, target_ess=2000))
    monkeypatch.setattr(collapsed, "correction", lambda *_: 0.0)
    jax.clear_caches()
    uncorrected = cj.fit(panel, model, target_ess=2000)
    with pytest.raises(AssertionError):
        assert_alike(fit, uncorrected)


@pytest.mark.lightly_optimised
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("constraints", "estimates"),
    [
        (
            {"error_free_channels": [0], "forbidden_transitions": [(0, 0, 2), (0, 2, 0)]},
            {
                "transition_rate": [0.12787, 0.22512, 0.34261, 0.13062],
                "ending_rate": [0.04250, 0.04021, 0.30648],
            },
        ),
        (
            {
                "fixed_emission": [(0, 0, 2, 0.0), (0, 2, 0, 0.0)],
                "forbidden_transitions": [(0, 0, 2), (0, 1, 0), (0, 2, 0), (0, 2, 1)],
            },
            {
                "transition_rate": [0.101357, 0.226743],
                "ending_rate": [0.040683, 0.033941, 0.308455],
                "errors": [0.007662, 0.245028, 0.051045, 0.124391],
            },
        ),
    ],
    ids=["no errors", "errors"],
)
def test_a_default_fit_of_cav_holds_the_estimates_of_msm(constraints, estimates, real_data):
    options = {"id": "PTNUM", "time": "years", "channels": ["state"], "end_results": {"state": [4]}}
    panel = cj.read_panel(real_data / "cav.csv", continuous_time=True, **options)
    fit = cj.fit(panel, cj.Model((3,), fixed_initial=[(0, 0, 1.0)], **constraints))
    intervals = {
        name: own[["lower", "upper"]].values for name, own in fit.quantities().groupby("quantity")
    }
    intervals["errors"] = np.quantile(
        fit.params.emission[:, :, 0, 0, [0, 1, 1, 2], [1, 0, 2, 1]], [0.05, 0.95], (0, 1)
    ).T
    assert fit.verdict.converged
    for name, values in estimates.items():
        print(name, values, intervals[name].round(4).tolist())
        assert (intervals[name][:, 0] < values).all() and (values < intervals[name][:, 1]).all(), (
            name
        )


@pytest.mark.slow
def test_every_command_takes_a_stored_run_in_continuous_time(tmp_path):
    run = STORED / "finished"
    fit, visits = cj.load(run), pd.read_csv(STORED / "visits.csv")
    states = fit.states().reset_index()
    assert set(zip(visits["id"].astype(str), visits["day"], strict=True)) <= set(
        zip(states["individual"], states["time"], strict=True)
    )
    assert (
        states["time"].notna().all()
        and not states.duplicated(["individual", "time", "process"]).any()
    )
    command("simulate", run, "--out", new := tmp_path / "new.csv", "--individuals", 30)
    command("predict", run, new, "--out", tmp_path / "found", "--horizon", 2, "--at", "10.5,200")
    risks, table = pd.read_csv(tmp_path / "found" / "risk_at.csv"), pd.read_csv(new)
    assert (
        len(risks) == 30 * 2
        and risks["risk"].between(0, 1).all()
        and (table["day"] <= table["last_day"]).all()
    )
    assert "Share who have ended by" in command(
        "scenario", run, "--at", "arm=drug", "--against", "arm=placebo"
    )
    command("report", run, "--out", page := tmp_path / "report.html")
    assert all(
        words in page.read_text()
        for words in ("Whose follow-up ends", "Aalen-Johansen", "Time is continuous")
    )
