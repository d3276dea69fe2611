"""A whole fit to individuals who differ in lasting ways, and the level of its intervals."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import chmm_jax as cj
from chmm_jax.storage import config
from tests.cli.test_runs import command
from tests.reference import z_limit

pytestmark = pytest.mark.slow
COUNT, VISITS = 200, 6


@pytest.fixture(scope="module")
def table():
    """Each individual has a level of its own, which a model of one state lacks."""
    rng, who = np.random.default_rng(0), np.arange(COUNT).repeat(VISITS)
    score = 1.5 * rng.normal(size=COUNT)[who] + rng.normal(size=len(who)) + who % 2
    columns = {"id": who, "week": np.tile(range(VISITS), COUNT), "score": score.round(3)}
    return pd.DataFrame(columns | {"arm": np.where(who % 2, "drug", "placebo")})


@pytest.fixture(scope="module")
def fit(table):
    options = {"channels": ["score"], "families": {"score": "gaussian"}, "covariates": ["arm"]}
    panel = cj.read_panel(table, id="id", time="week", **options)
    model = cj.Model((1,), emission_covariates=["arm"], treatment="arm")
    return cj.fit(panel, model, num_samples=500, interval=0.8)


def difference(table):
    return table.query("quantity == 'emission_difference'").iloc[0]


def test_the_interval_is_that_of_a_t_test_on_the_individuals_means(table, fit):
    means = table.groupby(["arm", "id"])["score"].mean()
    low, high = stats.ttest_ind(means["drug"], means["placebo"]).confidence_interval(0.8)
    whole = fit.effect().query("setting == 'difference' and time.isna()").iloc[0]
    for row in (difference(fit.quantities()), whole):
        ratio = (row["upper"] - row["lower"]) / (high - low)
        assert abs(np.log(ratio)) < z_limit(2) * (2 / 1000) ** 0.5
        assert row["posterior_upper"] - row["posterior_lower"] < 0.6 * (high - low)
    later = table.query("week > 0").groupby("arm")["score"].mean()
    assert (
        f"With no model it is {later['drug'] - later['placebo']:+.2f}" in fit.answers().treatment[0]
    )
    assert "widened" in {finding.code for finding in fit.verdict.findings}


def test_a_fit_that_kept_no_log_likelihoods_is_widened_alike(fit):
    found, kept = (
        difference(x.quantities())
        for x in (dataclasses.replace(fit, log_likelihood=xr.Dataset()), fit)
    )
    ratio = (found["upper"] - found["lower"]) / (kept["upper"] - kept["lower"])
    assert abs(np.log(ratio)) < z_limit(1) * (0.5 / 200) ** 0.5 * 1.5


def test_the_level_is_stored_and_can_be_changed_everywhere(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    stored = cj.load(path)
    pd.testing.assert_frame_equal(stored.quantities(), fit.with_interval(0.5).quantities(0.8))
    assert "80% intervals" in repr(stored.answers()) and "95% intervals" in repr(
        stored.answers(0.95)
    )
    assert (
        difference(stored.with_interval(0.95).quantities())["upper"]
        > difference(fit.quantities())["upper"]
    )
    command("report", path, "--interval", 0.99)
    assert "99% intervals" in (tmp_path / "fit.html").read_text()
    (toml := tmp_path / "config.toml").write_text(config.dumps(fit.panel, fit.model, fit.settings))
    assert (
        "[report]\ninterval = 0.8" in toml.read_text()
        and config.read(toml).settings().interval == 0.8
    )
    with pytest.raises(cj.InputError, match="between 0 and 1"):
        fit.with_interval(95)
