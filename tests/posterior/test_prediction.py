"""Predictions against enumeration."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import chmm_jax as cj
from chmm_jax.posterior import pointwise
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.calibration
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
