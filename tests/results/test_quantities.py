"""The reported quantities are what their names say, in the user's units."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy.special import softmax

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior.draws import pooled
from chmm_jax.report import blocks
from chmm_jax.results import quantities
from chmm_jax.results.intervals import Sample
from tests import studies
from tests.studies import MODEL


def test_quantities_are_what_their_names_say():
    observations, covariates = studies.repeated(1)
    p, panel = studies.params(0), Inputs(observations, covariates).panel(MODEL)
    panel = dataclasses.replace(panel, times=panel.times * 30)
    table = quantities.drawn(MODEL, panel, Sample(jax.tree.map(lambda x: x[None], p))).summarised()

    def value(quantity, **labels):
        return table.query(
            " and ".join(
                f"{k} == {v!r}" for k, v in ({"quantity": quantity, "cluster": 1} | labels).items()
            )
        )["mean"].item()

    def leaving(source=0, dose=0):
        return softmax(
            (
                p.intercept[1, 0, 0]
                + p.coupling[1, 0, 1, source, 0]
                + dose * p.transition_effect[1, 0, 0, 0]
            )[:2]
        )[1]

    def odds(probability):
        return probability / (1 - probability)

    first = {"process": "0", "state": "0"}
    assert value("transition_probability", to_state="1", **first) == pytest.approx(leaving())
    assert value("mean_time", **first) == pytest.approx(30 / leaving())
    assert value("coupling_odds_ratio", source_state="2", **first) == pytest.approx(
        odds(leaving(2)) / odds(leaving())
    )
    assert value("transition_odds_ratio", term="dose", **first) == pytest.approx(
        odds(leaving(dose=1)) / odds(leaving())
    )
    assert value("membership_odds_ratio") == pytest.approx(
        np.exp(np.diff(p.membership_effect[:, 0]).item())
    )
    assert (value("specificity", channel="0"), value("sensitivity", channel="0")) == pytest.approx(
        (1, 0.7)
    )
    assert table.query("quantity == 'mean_time' and process == '1'")["state"].unique().tolist() == [
        "0",
        "1",
    ]


def test_cluster_sizes_average_over_the_covariates():
    observations, covariates = studies.repeated(4)
    panel = Inputs(observations, covariates | {"age": np.array([50, 50, 50, 90])}).panel(MODEL)
    draws = cj.Params(*[None] * 5)._replace(
        weights=np.array([[0.99, 0.01]]), membership_effect=np.array([[[-1], [1]]])
    )
    np.testing.assert_allclose(quantities.cluster_sizes(MODEL, panel, draws), [[0.7425, 0.2575]])


@pytest.mark.parametrize("unit", [1e-7, 1, 1e6])
def test_the_effect_of_one_sd_does_not_depend_on_the_unit(unit):
    rng = np.random.default_rng(0)
    covariates = {"load": rng.normal(size=50) / unit, "male": np.arange(50) % 2}
    model = cj.Model((2,), transition_covariates=list(covariates))
    panel = Inputs(np.zeros((50, 3, 1), int), covariates).panel(model)
    draws = jax.tree.map(lambda x: np.array([[x] * 101]), cj.sample_prior(jax.random.key(0), model))
    draws.transition_effect[0, :, 0, 0, 0, 0] = np.linspace(0.4, 0.6, 101)[:, None] * [-unit, unit]
    table = (
        quantities.drawn(model, panel, Sample(pooled(draws)))
        .summarised()
        .query("term != '' and state == '0'")
    )
    assert table["quantity"].str.endswith("_per_sd").tolist() == [False, False, True]
    sd = covariates["load"].std()
    expected = np.exp(2 * unit * sd * np.array([0.41, 0.5, 0.59]))
    np.testing.assert_allclose(
        table.iloc[2][["lower", "median", "upper"]].astype(float), expected, 1e-5
    )
    assert float(table["sd"].iloc[2]) == pytest.approx(sd) and table.notna().all(axis=None)
    assert "one SD" in table["description"].iloc[2]
    if unit <= 1:
        per_unit = re.fullmatch(r".* \((.*) to (.*)\)", blocks.estimate(table.iloc[0], False))
        bounds = np.log(list(map(float, per_unit.groups())))
        np.testing.assert_allclose(bounds / unit, [0.82, 1.18], atol=0.02)
