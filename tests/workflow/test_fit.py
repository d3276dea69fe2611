"""Whole fits. They share a model and its data, and so most of their compilation."""

import dataclasses

import arviz
import jax
import numpy as np
import pytest
import xarray as xr

import chmm_jax as cj
from chmm_jax.panel.preparing import prepare
from chmm_jax.posterior import pointwise
from chmm_jax.workflow.selection import compare
from tests import reference

pytestmark = pytest.mark.optimised

MODEL, ROW = cj.Model((2, 2), 2), np.array([1.0, -1.0])
TRUTH = cj.Params(
    weights=np.array([0.5, 0.5]),
    initial=np.full((2, 2, 2), 0.5),
    intercept=np.array([[1.2, 0.6], [-0.6, -1.2]])[:, None, :, None] * np.ones((1, 2, 1, 1)) * ROW,
    coupling=np.zeros((2, 2, 2, 2, 2, 2)),
    emission=np.broadcast_to([[0.96, 0.04], [0.06, 0.94]], (2, 2, 2, 2)),
)
OPTIONS = {"num_warmup": 200, "num_starts": 8}


@pytest.fixture(scope="module")
def data():
    return jax.device_get(cj.simulate(jax.random.key(0), MODEL, TRUTH, 120, 7))


@pytest.fixture(scope="module")
def fit(data):
    jax.config.update("jax_disable_most_optimizations", False)
    return cj.fit(data.observations, MODEL, **OPTIONS)


def codes(fit):
    return {finding.code for finding in fit.verdict.findings}


def edited(fit, **fields):
    return dataclasses.replace(fit, **fields)


def test_it_converges_and_separates_equal_clusters(fit, data):
    summary = fit.summary()
    assert fit.verdict.converged and repr(summary).startswith("Converged")
    assert summary["r_hat"].max() < 1.01 and summary["ess_bulk"].min() >= 400
    assert not codes(fit) & {
        "empty-cluster",
        "duplicate-clusters",
        "overlapping-clusters",
        "approximate",
    }
    assert fit.posterior["coupling"].dims[2:] == (
        "cluster",
        "process",
        "source",
        "source_state",
        "from_state",
        "to_state",
    )
    assert (np.diff(fit.posterior["weights"].mean(("chain", "draw"))) <= 0).all()
    mean, sd = (f(fit.posterior["intercept"].values, axis=(0, 1)) for f in (np.mean, np.std))
    order = np.argsort(-mean[:, 0, 0, 0])
    assert (abs(mean[order] - TRUTH.intercept) < reference.z_limit(8) * sd[order]).all()
    assert (abs(mean[0] - mean[1]) > 3 * sd.max(0)).all()
    assert (order[data.labels] == fit.clusters()["cluster"]).mean() > 0.9


def test_each_finding_appears_where_it_applies(fit):
    apart = fit.posterior.copy(deep=True)
    apart["intercept"][:2] += 5
    assert {"unconverged", "chains-disagree"} <= codes(edited(fit, posterior=apart))
    diverged = edited(
        fit, sample_stats=fit.sample_stats.assign(diverging=fit.sample_stats["lp"] < 0)
    )
    assert "divergences" in codes(diverged) and not diverged.verdict.converged
    assert "approximate" in str(
        edited(fit, settings=dataclasses.replace(fit.settings, sampler="fffbs")).verdict.headline
    )
    even = fit.individuals.assign(
        cluster_probability=xr.full_like(fit.individuals["cluster_probability"], 0.5)
    )
    assert "duplicate-clusters" in codes(edited(fit, individuals=even))
    alike = fit.posterior.map(lambda x: x.copy(data=np.stack([x[:, :, 0], x[:, ::-1, 0]], axis=2)))
    assert "overlapping-clusters" in codes(edited(fit, posterior=alike))
    tiny = fit.posterior.assign(
        weights=fit.posterior["weights"] * xr.DataArray([1, 0.01], dims="cluster")
    )
    assert "empty-cluster" in codes(edited(fit, posterior=tiny))
    vague = fit.posterior.copy(deep=True)
    vague["intercept"][:] = np.random.default_rng(0).normal(size=vague["intercept"].shape)
    assert (
        "baseline term for"
        in next(
            f for f in edited(fit, posterior=vague).verdict.findings if f.code == "prior-only"
        ).message
    )


def searched(fit, **changes):
    return edited(fit, history=fit.history | {"search": fit.history["search"] | changes})


def test_the_verdict_knows_what_it_has_not_seen(fit):
    assert fit.verdict.headline.startswith("Converged:") and not codes(fit) & {"search", "modes"}
    unconfirmed = searched(fit, converged=False)
    assert "search" in codes(unconfirmed) and not unconfirmed.verdict.converged
    assert "missed" in repr(unconfirmed.loo())
    for rough in (searched(fit, exact=False), edited(fit, history=fit.history | {"search": None})):
        assert "search" in codes(rough) and rough.verdict.headline.startswith("Converged, in")
    rival = {"logdensity": -1.0, "share": 0.3, "num_starts": 1}
    unvisited = searched(fit, modes=[fit.history["search"]["modes"][0] | {"share": 0.7}, rival])
    assert "modes" in codes(unvisited) and not unvisited.verdict.converged

    first = xr.DataArray([1, 0, 0, 0], dims="chain")
    lower = edited(
        fit, sample_stats=fit.sample_stats.assign(lp=fit.sample_stats["lp"] - 10 * first)
    )
    assert "log-densities-differ" in codes(lower) and not lower.verdict.converged
    worse = edited(lower, log_likelihood=fit.log_likelihood - first)
    assert worse.loo().other_modes == 0.25 and abs(worse.loo().elpd - fit.loo().elpd) < 2
    assert "different modes" in compare({2: worse.loo()}, {}).warnings[-1]

    # The lowest values come in a few long runs, and the rest stay in their random order.
    clumped = fit.posterior.copy(deep=True)
    for row in clumped["initial"].values[:, :, 0, 0, 0]:
        low = row < np.quantile(row, 0.05)
        halves = zip(np.array_split(row[low], 2), np.array_split(row[~low], 2), strict=True)
        row[:] = np.concatenate([part for half in halves for part in half])
    sticky = edited(fit, posterior=clumped)
    assert sticky.summary()["ess_tail"].min() < 400 and not sticky.verdict.converged
    heavy = fit.posterior.copy(deep=True)
    heavy["intercept"][0, 5, 0, 0, 0, 0] = 50
    assert "uncertain-sd" in codes(edited(fit, posterior=heavy))


def test_a_false_name_is_dropped(fit):
    named = dataclasses.replace(fit.panel, levels=(("clear", "carrier"), ("no", "yes")))
    assert edited(fit, panel=named).state_names == [("clear", "carrier"), ("no", "yes")]
    posterior = fit.posterior.copy(deep=True)
    posterior["emission"][:, :, 1, 0, 1] = posterior["emission"].values[:, :, 1, 0, 1, ::-1].copy()
    renamed = edited(fit, panel=named, posterior=posterior)
    assert "misnamed-state" in codes(renamed)
    assert renamed.state_names == [("clear", "state 1"), ("no", "yes")]
    titles = [axes.get_title() for axes in cj.plots.courses(renamed).axes]
    for output in (renamed.states().to_csv(), renamed.quantities().to_csv(), str(titles)):
        assert "carrier" not in output and "state 1" in output
    first, second = named.channels
    assert set(edited(fit, panel=named).tested_conclusions["channel"].dropna()) >= {first, second}
    assert first not in set(renamed.tested_conclusions["channel"])
    assert [name in renamed.answers().tests[1] for name in (first, second)] == [False, True]


def test_scores_use_the_weights(fit, data):
    first = jax.tree.map(lambda x: x[1, 0], fit.params)
    exact = reference.forward_log_likelihood((2, 2), first, data.observations)
    np.testing.assert_allclose(fit.log_likelihood["observations"][1, 0], exact, atol=1e-4)
    held_out, loo = cj.kfold(data.observations, MODEL, 4, num_chains=1, **OPTIONS), fit.loo()
    gaps = held_out.pointwise - loo.pointwise
    assert abs(gaps.sum()) < loo.effective_parameters / 2 + 4 * gaps.std() * len(gaps) ** 0.5
    assert held_out.elpd < loo.elpd + loo.effective_parameters and len(held_out.fold_nll) == 4


def test_files_round_trip(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    loaded = cj.load(path)
    for group in ("posterior", "sample_stats", "log_likelihood", "individuals"):
        xr.testing.assert_identical(getattr(loaded, group), getattr(fit, group))
    assert (loaded.model, loaded.settings, loaded.verdict) == (fit.model, fit.settings, fit.verdict)
    with pytest.raises(cj.InputError, match="overwrite=True"):
        fit.save(path)
    opened = arviz.from_netcdf(path)
    theirs, loo = arviz.summary(opened, var_names=["weights"], round_to=4), arviz.loo(opened)
    np.testing.assert_allclose(
        theirs["ess_bulk"].astype(float), fit.summary()["ess_bulk"][:2], rtol=0.02
    )
    assert (getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(fit.loo().elpd, abs=0.2)


def test_counts_are_obeyed_and_seeds_repeat(fit, data, tmp_path):
    short = cj.fit(
        data.observations, MODEL, num_samples=10, checkpoint=tmp_path / "saved", **OPTIONS
    )
    assert short.posterior.sizes["draw"] == 10 and not short.verdict.converged
    assert "NOT CONVERGED" in repr(short.summary())
    np.testing.assert_array_equal(short.sample_stats["lp"], fit.sample_stats["lp"][:, :10])
    with pytest.raises(cj.InputError, match="seed was 0, and is now 1"):
        cj.fit(
            data.observations,
            MODEL,
            num_samples=10,
            seed=1,
            checkpoint=tmp_path / "saved",
            **OPTIONS,
        )


def test_estimated_likelihoods_are_unbiased_and_report_their_noise(data, monkeypatch):
    """Without coupling the estimate would be exact, so these parameters have some."""
    monkeypatch.setattr(pointwise, "is_exact", lambda *_: False)
    coupled = reference.random_params(np.random.default_rng(0), cj.Params, (2, 2), 2, strength=1.5)
    draws = jax.tree.map(lambda x: np.broadcast_to(x, (1, 100, *x.shape)), coupled)
    result = pointwise.log_likelihoods(MODEL, draws, prepare(MODEL, data.observations), 0)
    errors = result.values[0] - reference.forward_log_likelihood((2, 2), coupled, data.observations)
    assert errors.std() > 1e-3
    assert abs(np.exp(errors).mean() - 1) < reference.z_limit(1) * errors.std() / errors.size**0.5
    assert result.variance.mean() == pytest.approx(errors.var(), rel=0.5)
