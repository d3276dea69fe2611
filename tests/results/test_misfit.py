"""The predictive check counts what it says, passes the true model, and names each kind of miss."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import replication
from chmm_jax.results import misfit

MODEL = cj.Model((2, 2))
PARAMS = cj.Params(
    np.ones(1),
    np.full((1, 2, 2), 0.5),
    np.log(np.broadcast_to([[0.8, 0.2], [0.2, 0.8]], (1, 2, 2, 2))),
    np.zeros((1, 2, 2, 2, 2, 2)),
    np.broadcast_to([[0.95, 0.05], [0.05, 0.95]], (1, 2, 2, 2)),
)


def of_study(symbols, places, arms, unordered=()):
    layout = replication.Layout(3, 6, 2, unordered)
    return jax.jit(replication.of_study, static_argnums=0)(layout, symbols, places, arms)


def test_the_statistics_are_those_of_pandas():
    symbols, arms = np.random.default_rng(0).integers(-1, 3, (6, 2, 90)), np.arange(90) % 2
    found = of_study(symbols, np.arange(6)[:, None], arms)
    table = pd.DataFrame(symbols.transpose(2, 0, 1).reshape(-1, 2)).replace(-1, np.nan)
    individual, step = np.divmod(table.index, 6)
    for channel, results in table.items():
        shares = pd.crosstab(np.array(step), results.to_numpy(), normalize="index")
        np.testing.assert_allclose(found.shares[:, channel], shares, atol=1e-6)
        by_arm = pd.crosstab(
            [arms[individual], np.array(step)], results.to_numpy(), normalize="index"
        )
        np.testing.assert_allclose(found.arms[:, :, channel].reshape(-1, 3), by_arm, atol=1e-6)
        seen = results.dropna()
        changes = pd.crosstab(seen.groupby(individual[seen.index]).shift(), seen, normalize="index")
        np.testing.assert_allclose(found.changes[channel], changes, atol=1e-6)
    np.testing.assert_allclose(found.correlations, table.clip(upper=1).corr(), atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_lasting_statistics_are_those_of_a_loop_over_individuals(seed):
    """Visits are missed and come at each one's own times, and the second channel has no order."""
    rng = np.random.default_rng(seed)
    symbols = np.where(
        rng.random((9, 2, 40)) < 0.5,
        rng.integers(3, size=(2, 40)),
        rng.integers(3, size=(9, 2, 40)),
    )
    symbols[rng.random(symbols.shape) < rng.random(40)] = -1
    places = np.sort(rng.integers(6, size=(9, 40)), axis=0)
    found = of_study(symbols, places, np.arange(40) % 2, unordered=(1,))
    for channel in range(2):
        visit, individual = np.nonzero(symbols[:, channel] >= 0)
        results = pd.Series(symbols[visit, channel, individual])
        scores = pd.get_dummies(results, dtype=float) if channel else results.to_frame()
        scores -= scores.groupby(places[visit, individual]).transform("mean")
        series = [own.to_numpy() for _, own in scores.groupby(individual) if len(own) > 1]
        thirds = [(x, round(len(x) / 3)) for x in series if len(x) > 2]
        pairs = [pair for x, third in thirds for pair in itertools.product(x[:third], x[-third:])]
        early, late = np.moveaxis(pairs, 1, 0)
        expected = (early * late).sum() / np.linalg.norm(early) / np.linalg.norm(late)
        assert found.agreement[channel] == pytest.approx(expected, abs=1e-5)
        within = sum(((x - x.mean(0)) ** 2).sum() for x in series)
        assert found.between[channel] == pytest.approx(
            1 - within / (np.vstack(series) ** 2).sum(), abs=1e-5
        )


def findings(change, seed=0):
    observations = np.array(cj.simulate(jax.random.key(seed), MODEL, PARAMS, 1000, 6).observations)
    change(observations, np.random.default_rng(seed))
    draws = jax.tree.map(lambda x: np.repeat(x[None, None], 200, 1).astype(np.float32), PARAMS)
    panel = Inputs(observations).panel(MODEL)
    check = replication.predictive_check(MODEL, draws, panel, 200, seed)
    return {finding.code: finding for finding in misfit.findings(MODEL, panel, check)}, check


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
