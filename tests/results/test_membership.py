"""The separation of the clusters, and their members' covariates."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior.draws import pooled
from chmm_jax.results import membership
from chmm_jax.results.intervals import Sample
from tests import reference


def test_separation_runs_from_no_knowledge_to_certainty():
    assert membership.separation(np.full((5, 3), 1 / 3)).entropy == pytest.approx(0, abs=1e-12)
    assert (
        membership.separation(np.eye(3)).entropy
        == membership.separation(np.ones((4, 1))).entropy
        == 1
    )
    entropy, table = membership.separation(np.array([[0.9, 0.1], [0.7, 0.3], [0, 1]]))
    # The entropies are in bits, from a table.
    assert entropy == pytest.approx(1 - (0.468996 + 0.881291) / 3, abs=1e-6)
    np.testing.assert_allclose(table, [[2, 0.8, 0.2], [1, 0, 1]])


def test_the_members_covariates_match_labels_drawn_from_enumeration():
    rng, model, count = np.random.default_rng(0), cj.Model((2, 2), 2), 600
    params = [reference.random_params(rng, cj.Params, (2, 2), 2) for _ in range(2)]
    observations = rng.integers(0, 2, (60, 2, 2))
    covariates = {
        "age": observations.sum((1, 2)) + rng.normal(size=60),
        "sex": rng.choice(["f", "m"], 60),
    }
    panel = dataclasses.replace(Inputs(observations).panel(model), covariates=covariates)
    draws = jax.tree.map(lambda *x: np.array([x * (count // 2)], np.float32), *params)
    found = membership.covariates(model, panel, Sample(pooled(draws)), 0).summarised()

    logs = [
        [logsumexp(reference.log_joint((2, 2), p, y)[0], 1) for y in observations] for p in params
    ]
    is_second = (rng.random((5000, 2, 60)) < softmax(logs, axis=2)[..., 1]).reshape(-1, 60)
    assert found["level"].tolist() == ["", "", "f", "f", "m", "m"]
    for row in found.itertuples():
        values = covariates["sex"] == row.level if row.level else covariates["age"]
        members = is_second == row.cluster
        means = (members * values).sum(1) / members.sum(1)
        limit = reference.z_limit(3 * len(found)) * (1.1 / count) ** 0.5
        assert abs(row.mean - means.mean()) < limit * means.std()
        for end, share in ((row.lower, 0.05), (row.upper, 0.95)):
            slack = limit * (0.05 * 0.95) ** 0.5
            assert (
                np.mean(means < end - 1e-9) - slack < share < np.mean(means <= end + 1e-9) + slack
            )
