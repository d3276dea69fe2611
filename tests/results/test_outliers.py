"""The verdict names a reading that bends the fit, and no other."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import chmm_jax as cj
from chmm_jax.results import cautions

DRAWS = {
    "gaussian": lambda rng, high: rng.normal(20 + 30 * high, 1.5),
    "student-t": lambda rng, high: 20 + 30 * high + rng.standard_t(3, high.shape),
    "lognormal": lambda rng, high: rng.lognormal(1 + 2 * high, 0.6),
    "poisson": lambda rng, high: rng.poisson(1 + 8 * high),
    "negative-binomial": lambda rng, high: rng.negative_binomial(2, 1 / (2 + 8 * high)),
}


def study(family, seed=0, planted=None):
    """Simulate two states, and give individual 7 the `planted` reading in week 3."""
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random((60, 6)) < 0.3, axis=1) % 2
    values = DRAWS[family](rng, states).astype(float)
    if planted is not None:
        values[7, 3], states[7, 3] = planted, 1
    ids, weeks = np.indices(values.shape).reshape(2, -1)
    table = pd.DataFrame({"id": ids, "week": weeks, "y": values.ravel()})
    options = {"families": {"y": family}, "not_missing": values.ravel()[values.ravel() % 1 == 0]}
    return cj.read_panel(table, id="id", time="week", channels="y", **options), states


def found(panel, states):
    individuals = xr.Dataset(
        {
            "cluster_probability": (("n", "m"), np.ones((len(states), 1))),
            "state_probability": (("n", "t", "c", "k"), np.eye(2)[states][:, :, None]),
        }
    )
    model = panel.resolve_names(cj.Model((2,), num_symbols=(0,)))
    return [f.message for f in cautions.outliers(model, panel, individuals, [("low", "high")])]


@pytest.mark.parametrize(
    ("family", "planted"), [("gaussian", 75), ("lognormal", 40000), ("poisson", 230)]
)
def test_a_reading_that_bends_its_state_is_named_with_what_it_does(family, planted):
    panel, states = study(family, planted=planted)
    (message,) = found(panel, states)
    high = panel.values[..., 0][states == 1]
    assert f"{planted} (individual 7, week 3)" in message
    assert f"mean {high.mean():.3g}" in message
    assert f"otherwise have {high[high != planted].mean():.3g}" in message


def test_a_reading_that_changes_little_or_that_heavy_tails_take_in_is_not_named():
    assert not found(*study("gaussian", planted=61))
    assert not found(*study("student-t", planted=500))


def test_a_reading_that_takes_a_state_for_itself_is_named_in_any_family():
    panel, _ = study("student-t", planted=500)
    (message,) = found(panel, (panel.values[..., 0] == 500).astype(int))
    assert "holds little else" in message


@pytest.mark.parametrize("family", DRAWS)
def test_studies_without_an_outlier_have_no_finding(family):
    assert not any(found(*study(family, seed)) for seed in range(20))


@pytest.mark.optimised
def test_the_verdict_of_a_fit_names_the_outlier():
    panel, _ = study("gaussian", planted=510)
    fit = cj.fit(panel, cj.Model((2,), num_symbols=(0,)), num_samples=200, progress=False)
    messages = [f.message for f in fit.verdict.findings if f.code == "outlier"]
    assert len(messages) == 1 and "510 (individual 7, week 3)" in messages[0]
