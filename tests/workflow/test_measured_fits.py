"""Whole fits with measured channels."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.modes import search
from chmm_jax.modes.hopping import Hopping
from tests import measured, reference
from tests.cli.test_runs import command

INDIVIDUALS, STEPS = 80, 5


def hidden_states(rng):
    """Two coupled processes [N, T, 2]: the second tends to copy the first."""
    states = rng.integers(2, size=(INDIVIDUALS, STEPS, 2))
    for step in range(1, STEPS):
        is_kept = rng.random((INDIVIDUALS, 2)) < 0.7
        states[:, step] = np.where(is_kept, states[:, step - 1, :1], states[:, step])
    return states


def as_table(**columns):
    visits = pd.MultiIndex.from_product([range(INDIVIDUALS), range(STEPS)], names=["id", "time"])
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, visits).reset_index()


def as_panel(families, **columns):
    options = {"id": "id", "time": "time", "channels": list(columns), "families": families}
    return cj.read_panel(as_table(**columns), **options)


def assert_alike(first, second):
    ours, theirs = first.summary(), second.summary()
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert z.abs().max() < reference.z_limit(len(z))


def assert_covers(fit, quantity, channel, truth):
    """Hold the truth within five posterior SDs, which is one and a half 90% intervals."""
    rows = fit.quantities().query("quantity == @quantity and channel == @channel")
    assert (abs(rows["median"] - truth) < 1.5 * (rows["upper"] - rows["lower"])).all(), rows
    assert (rows["upper"] - rows["lower"] < np.ptp(truth)).all(), rows


@pytest.mark.lightly_optimised
@pytest.mark.calibration
def test_extreme_values_just_work_and_the_units_change_no_conclusion(monkeypatch):
    """One channel is near 10⁹ or 10⁻⁹ with many ties and a reading 50 SDs out, and one counts millions.

    The second fit searches without coupling first, as that of a larger model would.
    """
    rng = np.random.default_rng(0)
    states = hidden_states(rng)
    level = np.round(4 * states[..., 0] + rng.normal(size=states.shape[:2]))
    level[0, 0], cells = 54, rng.poisson(np.array([5e6, 5.01e6])[states[..., 1]])
    families, fits = {"level": "student-t", "cells": "poisson"}, []
    follow = mock.create_autospec(Hopping.follow, side_effect=Hopping.follow)
    monkeypatch.setattr(Hopping, "follow", follow)
    for zero, unit, threshold in ((1e9, 1.0, np.inf), (0, 1e-9, 0)):
        monkeypatch.setattr(search, "_WORTH_UNCOUPLING", threshold)
        panel = as_panel(families, level=zero + unit * level, cells=cells)
        fits.append(fit := cj.fit(panel, cj.Model((2, 2))))
        assert fit.verdict.converged
        assert_covers(fit, "state_median", "level", zero + unit * np.array([0, 4]))
        assert_covers(fit, "state_mean", "cells", [5e6, 5.01e6])
    assert follow.call_count == 1 and fits[1].history["search"]["converged"]
    ours, theirs = (
        fit.summary().filter(regex="^(initial|intercept|coupling|shape)", axis=0) for fit in fits
    )
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert z.abs().max() < reference.z_limit(len(z))
    assert fits[0].state_names == fits[1].state_names == [("low", "high")] * 2
    assert all("When level is" in " ".join(fit.answers().links) for fit in fits)
    shift = np.log(1e9) * level.size
    assert fits[1].waic().elpd - shift == pytest.approx(fits[0].waic().elpd, abs=2)


@pytest.mark.lightly_optimised
@pytest.mark.calibration
def test_the_samplers_agree_on_a_family_of_ones_own_and_a_state_that_nobody_visits(tmp_path):
    rng = np.random.default_rng(1)
    waits = rng.exponential(np.array([0.2, 8])[hidden_states(rng)[..., :1]])
    model = cj.Model(
        (3,),
        families=[measured.Exponential()],
        fixed_initial=[(0, 2, 0.0)],
        forbidden_transitions=[(0, 0, 2), (0, 1, 2)],
    )
    collapsed, swept = (cj.fit(waits, model, sampler) for sampler in ("hmc", "ffbs"))
    assert collapsed.verdict.converged and swept.verdict.converged
    unvisited = np.log(swept.posterior["location"].values[..., 0, 0, 2])
    error = 2 / swept.summary()["ess_bulk"].iloc[-1] ** 0.5
    assert abs(unvisited.mean()) < reference.z_limit(1) * error  # Its prior is Normal(0, 2²).
    assert_alike(collapsed, swept)
    collapsed.save(tmp_path / "fit.nc")
    assert cj.load(tmp_path / "fit.nc").model == collapsed.model


@pytest.mark.lightly_optimised
@pytest.mark.calibration
def test_the_best_draw_of_the_reaction_times_is_a_little_below_the_maximum(real_data):
    """Twice the gap of a draw is about χ² with the model's 11 parameters."""
    options = {"id": "series", "time": "trial", "channels": ["rt", "corr"], "covariates": ["Pacc"]}
    panel = cj.read_panel(
        real_data / "speed.csv",
        levels={"corr": ["inc", "cor"]},
        families={"rt": "gaussian"},
        **options,
    )
    fit = cj.fit(panel, cj.Model((2,), channel_process=(0, 0), transition_covariates=["Pacc"]))
    best = fit.log_likelihood["observations"].sum("individual").max().item()
    assert fit.verdict.converged and -248.9722 - 3 < best < -248.9722


@pytest.mark.slow
def test_predictions_are_the_moments_of_a_new_reading_under_the_enumerated_posterior():
    params, series = measured.params(), measured.SERIES
    found = cj.predict(
        measured.MODEL, params, series[None], covariates={"dose": measured.DOSE[None]}
    )
    log_joint, paths = measured.log_joint(params)
    chances = np.exp(log_joint - measured.log_likelihood(params))
    for place, d in enumerate(measured.MODEL.measured_channels):
        own = np.arange(2)[:, None, None], d, paths[None, :, :, measured.MODEL.channel_process[d]]
        mean, variance = measured.distribution(
            measured.MODEL.families[d].name,
            *(x[own] for x in (params.location, params.scale, params.shape)),
            params.emission_effect[:, :, d, None] * measured.DOSE,
        ).stats()
        first, second = (np.einsum("mp,mpt->t", chances, x) for x in (mean, variance + mean**2))
        np.testing.assert_allclose(found["value_mean"][0, :, place], first, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(
            found["value_sd"][0, :, place], np.sqrt(second - first**2), rtol=1e-3
        )


@pytest.mark.lightly_optimised
def test_every_command_takes_measured_channels_and_a_wrong_family_is_a_finding(tmp_path):
    rng = np.random.default_rng(2)
    states, acute = hidden_states(rng), rng.integers(2, size=(INDIVIDUALS, STEPS))
    crp = rng.lognormal(2.5 * states[..., 0] + 0.7 * acute, 0.5)
    attacks = rng.negative_binomial(0.3, 0.3 / (0.3 + 30 * states[..., 1] + 3))
    spelt = np.where(crp < 0.7, "<0.7", crp.astype(str))
    as_table(crp=spelt, attacks=attacks, acute=acute).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    options = ["--id", "id", "--time", "time", "--channels", "crp,attacks", "--states", 2]
    options += ["--families", "crp=lognormal,attacks=poisson", "--emission-covariates", "acute"]
    printed = " ".join(command("fit", path, *options, "--out", out := tmp_path / "run").split())
    fit = cj.load(out)
    assert_covers(fit, "state_median", "crp", np.exp([0, 2.5]))
    ratio = fit.quantities().query("quantity == 'emission_ratio' and channel == 'crp'").iloc[0]
    assert abs(ratio["median"] - np.exp(0.7)) < 1.5 * (ratio["upper"] - ratio["lower"]) < 1
    assert "In the same state, crp is" in printed and "attacks is at most" in printed
    assert "crp is at most" not in printed
    assert "median of crp when it is truly" in (out / "report.html").read_text()

    command("simulate", out, "--out", simulated := tmp_path / "new.csv", "--individuals", 30)
    command(
        "predict", out, simulated, "--out", tmp_path / "found", "--horizon", 2, "--interval", 0.8
    )
    forecast = pd.read_csv(tmp_path / "found" / "value_forecast.csv")
    assert len(forecast) == 30 * 2 * 2 and (forecast[["mean", "sd"]] > 0).all(axis=None)
    expected = fit.predict(simulated, horizon=2, probability=0.8)
    for end in ("lower", "median", "upper"):
        np.testing.assert_allclose(
            forecast[end], expected[f"value_forecast_{end}"].values.ravel(), rtol=1e-4
        )
    with pytest.raises(cj.InputError, match=r"of 'attacks' .* may be in another unit"):
        fit.predict(as_table(crp=crp, attacks=1000 * attacks, acute=acute))
    draw = jax.tree.map(lambda x: x[0, 0], fit.params)
    np.testing.assert_allclose(
        cj.log_likelihood(fit.model, draw, fit.panel),
        fit.log_likelihood["observations"][0, 0],
        rtol=1e-4,
    )
