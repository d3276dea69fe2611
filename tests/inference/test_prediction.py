"""Predictions and reported quantities against enumeration."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import chmm_jax as cj
from chmm_jax.inference import pointwise, quantities, recoding
from chmm_jax.inference.panel import as_panel
from tests import reference, studies
from tests.studies import MODEL, SERIES

DRAWS = [studies.params(0), studies.params(1)]
LONGER, DOSE = np.vstack([SERIES, [[-1, -1]]]), studies.COVARIATES["dose"]


def state_probabilities(params, series):
    """[M, T, C, K], jointly with the cluster."""
    logs, paths = studies.log_joint(params, series, DOSE)
    return np.einsum("mp,ptck->mtck", softmax(logs), np.eye(3)[paths])


def enumerated(params):
    states = state_probabilities(params, LONGER)
    symbols = np.einsum("mtk,mdkl->tdl", states[:, :, 0], params.emission)
    return {
        "cluster_probability": states[:, 0, 0].sum(1),
        "smoothed": states.sum(0)[:3],
        "filtered": np.array(
            [state_probabilities(params, SERIES[: t + 1]).sum(0)[t] for t in range(3)]
        ),
        "state_forecast": states.sum(0)[3:],
        "symbol_forecast": symbols[3:],
        "symbol_probability": np.where(SERIES[..., None] < 0, symbols[:3], np.eye(3)[SERIES]),
    }


def predict(n=1, **options):
    observations, covariates = studies.repeated(n)
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *DRAWS)
    return cj.predict(MODEL, draws, observations, covariates=covariates, horizon=1, **options)


def test_probabilities_forecasts_and_paths_match_enumeration():
    found, expected = predict(), [enumerated(params) for params in DRAWS]
    for name in expected[0]:
        np.testing.assert_allclose(
            found[name][0], (expected[0][name] + expected[1][name]) / 2, atol=1e-5, err_msg=name
        )
    likelihoods = [logsumexp(studies.log_joint(params)[0]) for params in DRAWS]
    assert found["log_likelihood"].item() == pytest.approx(
        logsumexp(likelihoods) - np.log(2), abs=1e-5
    )
    logs, paths = studies.log_joint(jax.tree.map(lambda a, b: (a + b) / 2, *DRAWS))
    cluster, best = np.unravel_index(logs.argmax(), logs.shape)
    assert found["path_cluster"].item() == cluster and (found["path"][0] == paths[best]).all()


def test_the_most_likely_path_of_series_of_any_length():
    rng = np.random.default_rng(0)
    params, observations = (
        reference.random_params(rng, cj.Params, (2, 3), 2),
        rng.integers(-1, 2, (30, 3, 2)),
    )
    observations[:, 0, 0], observations[:10, 2] = 1, -1
    found = cj.predict(cj.Model((2, 3), 2), params, observations)
    for series, cluster, path in zip(
        observations, found["path_cluster"].values, found["path"].values, strict=True
    ):
        length = np.flatnonzero((series >= 0).any(1)).max() + 1
        logs, _ = reference.log_joint((2, 3), params, series[:length])
        assert logs[cluster, reference.path_numbers(path[:length], (2, 3))] == pytest.approx(
            logs.max(), abs=1e-5
        )
        assert (path[length:] == -1).all()


def test_the_route_for_large_joint_states_agrees_and_says_that_it_is_approximate(monkeypatch):
    monkeypatch.setattr(pointwise, "is_exact", lambda *_: False)
    n, expected = 300, [enumerated(params) for params in DRAWS]
    found = predict(n, num_draws=2)
    assert "approximate" in found.attrs["method"] and "approximate" in found.attrs["path_method"]
    for name in ("cluster_probability", "smoothed", "filtered", "state_forecast"):
        values = found[name].values
        limit = reference.z_limit(50) * values.std(0) / n**0.5 + 1 / pointwise.NUM_PARTICLES
        assert (abs(values.mean(0) - (expected[0][name] + expected[1][name]) / 2) <= limit).all(), (
            name
        )


def test_the_approximate_path_is_possible_and_nearly_always_the_most_likely(monkeypatch):
    rng, sizes = np.random.default_rng(0), (2, 3, 2)
    model, params = (
        cj.Model(sizes, 2),
        reference.random_params(rng, cj.Params, sizes, 2, strength=0.7),
    )
    observations = rng.integers(-1, 2, (200, 4, 3))
    observations[:50, 3] = -1
    exact = cj.predict(model, params, observations)
    monkeypatch.setattr(pointwise, "is_exact", lambda *_: False)
    found = cj.predict(model, params, observations, num_draws=1)
    assert "approximate" not in exact.attrs["path_method"]
    assert ((found["path"] < 0) == (exact["path"] < 0)).all()
    same = (found["path"] == exact["path"]).all(("step", "process"))
    assert (same & (found["path_cluster"] == exact["path_cluster"])).mean() > 0.9


def test_quantities_are_what_their_names_say():
    observations, covariates = studies.repeated(1)
    p, panel = DRAWS[0], as_panel(observations, MODEL, covariates)
    panel = dataclasses.replace(panel, times=panel.times * 30)
    table = quantities.table(MODEL, panel, jax.tree.map(lambda x: x[None, None], p), 0.9)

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


def test_new_data_are_coded_with_the_levels_of_the_fit():
    def panel(*results):
        return cj.read_panel(
            pd.DataFrame({"id": 1, "t": range(len(results)), "x": results}),
            id="id",
            time="t",
            channels=["x"],
        )

    fitted = panel("a", "b", "c")
    assert recoding.recoded(panel("c", "b", None), fitted).observations.ravel().tolist() == [
        2,
        1,
        -1,
    ]
    with pytest.raises(cj.InputError, match="x = d at time 1, which the fit never saw"):
        recoding.recoded(panel("a", "d"), fitted)


def test_cluster_sizes_average_over_the_covariates():
    observations, covariates = studies.repeated(4)
    panel = as_panel(observations, MODEL, covariates | {"age": np.array([50, 50, 50, 90])})
    draws = cj.Params(*[None] * 5)._replace(
        weights=np.array([[0.99, 0.01]]), membership_effect=np.array([[[-1], [1]]])
    )
    np.testing.assert_allclose(quantities.cluster_sizes(MODEL, panel, draws), [[0.7425, 0.2575]])
