"""The predictive check counts what it says, passes the true model, and names each kind of miss."""

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.panel.panel import as_panel
from chmm_jax.posterior import replication, statistics
from chmm_jax.results import misfit

MODEL = cj.Model((2, 2))
PARAMS = cj.Params(
    np.ones(1),
    np.full((1, 2, 2), 0.5),
    np.log(np.broadcast_to([[0.8, 0.2], [0.2, 0.8]], (1, 2, 2, 2))),
    np.zeros((1, 2, 2, 2, 2, 2)),
    np.broadcast_to([[0.95, 0.05], [0.05, 0.95]], (1, 2, 2, 2)),
)


def test_the_statistics_are_those_of_pandas():
    symbols = np.random.default_rng(0).integers(-1, 3, (6, 2, 50))
    found = jax.jit(statistics.of_study, static_argnums=(1, 3))(
        symbols, 3, np.arange(6)[:, None], 6
    )
    table = pd.DataFrame(symbols.transpose(2, 0, 1).reshape(-1, 2)).replace(-1, np.nan)
    individual, step = np.divmod(table.index, 6)
    for channel, results in table.items():
        shares = pd.crosstab(np.array(step), results.to_numpy(), normalize="index")
        np.testing.assert_allclose(found.shares[:, channel], shares, atol=1e-6)
        seen = results.dropna()
        changes = pd.crosstab(seen.groupby(individual[seen.index]).shift(), seen, normalize="index")
        np.testing.assert_allclose(found.changes[channel], changes, atol=1e-6)
    np.testing.assert_allclose(found.correlations, table.clip(upper=1).corr(), atol=1e-5)


def findings(change, seed=0):
    observations = np.array(cj.simulate(jax.random.key(seed), MODEL, PARAMS, 1000, 6).observations)
    change(observations, np.random.default_rng(seed))
    draws = jax.tree.map(lambda x: np.repeat(x[None, None], 200, 1).astype(np.float32), PARAMS)
    panel = as_panel(observations, MODEL)
    check = replication.predictive_check(MODEL, draws, panel, 200, seed)
    return {finding.code: finding for finding in misfit.findings(panel, check)}, check


def the_sick_leave(observations, rng):
    leaves = (observations.sum(2) == 2) & (rng.random(observations.shape[:2]) < 0.7)
    observations[leaves.cumsum(1) > leaves] = -1


def visits_are_shuffled(observations, rng):
    for step in range(observations.shape[1]):
        observations[:, step] = rng.permutation(observations[:, step])


def one_test_copies_another(observations, rng):
    observations[:300, :, 1] = observations[:300, :, 0]


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (
            the_sick_leave,
            "misfit-results",
            "higher results of channel 0 and channel 1 leave the study",
        ),
        (visits_are_shuffled, "misfit-changes", 'going from "0" to "1"'),
        (one_test_copies_another, "misfit-pairs", "0 with 1"),
    ],
)
def test_each_kind_of_miss_is_named(change, code, words):
    finding = findings(change)[0][code]
    assert words in finding.message + finding.remedy


def test_the_true_model_is_seldom_accused():
    """Each of the three checks raises a false alarm in under 5% of studies, and one in under 10%."""
    found = [findings(lambda *_: None, seed) for seed in range(20)]
    assert sum(len(alarms) for alarms, _ in found) <= 12
    moves = found[0][1]["moves"].sum("draw").values
    np.testing.assert_allclose(
        moves / moves.sum(-1, keepdims=True), np.exp(PARAMS.intercept), atol=0.004
    )
