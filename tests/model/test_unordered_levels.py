"""Where levels have no order, nothing depends on which of them sorts first."""

import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.model import symmetry
from chmm_jax.storage import model_spec
from tests import reference

JOBS = ["clerk", "farmer", "teacher"]


def read(table, **options):
    return cj.read_panel(table, id="id", time="year", **{"channels": ["job"]} | options)


def study(size, steps=6):
    """Simulate jobs that are kept for years, and recorded rightly nine times in ten."""
    rng, moves = np.random.default_rng(0), [[0.85, 0.1, 0.05], [0.2, 0.7, 0.1], [0.02, 0.08, 0.9]]
    rows = []
    for person in range(size):
        state = rng.integers(3)
        for year in range(steps):
            rows.append((person, year, JOBS[(state + rng.choice(3, p=[0.9, 0.05, 0.05])) % 3]))
            state = rng.choice(3, p=moves[state])
    return pd.DataFrame(rows, columns=["id", "year", "job"])


def log_priors(model):
    """Return the log-prior of one draw under each numbering of the states of the first process."""
    drawn, found = cj.sample_prior(jax.random.key(0), model), []
    for order in map(list, itertools.permutations(range(3))):
        fields = {name: np.array(getattr(drawn, name))[None] for name in model.blocks}
        fields = symmetry.permute_states(model, fields, 0, np.array([[order]]))
        fields["emission"][:, :, 0] = fields["emission"][:, :, 0][..., order]
        found.append(sum(b.log_prior(fields[name][0]) for name, b in model.blocks.items()))
    return np.array(found)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transition_covariates": [cj.Covariate("age", center=0.0, scale=1.0)]},
        {"num_states": (3, 2), "coupling_mask": [[False, True], [False, False]]},
        {"continuous_time": True},
    ],
)
def test_the_default_prior_is_the_same_however_the_levels_are_listed(options):
    options = {"num_states": (3,)} | options
    assert np.ptp(log_priors(cj.Model(**options, unordered_channels=[0]))) < 1e-3
    assert np.ptp(log_priors(cj.Model(**options))) > 0.1


def test_the_intercepts_of_the_moves_are_standard_normal_and_staying_makes_their_sum_zero():
    model = cj.Model((3,), unordered_channels=[0])
    keys = jax.random.split(jax.random.key(0), 2000)
    drawn = np.asarray(jax.vmap(lambda key: cj.sample_prior(key, model).intercept)(keys))[:, 0, 0]
    np.testing.assert_allclose(drawn.sum(2), 0, atol=1e-5)
    for moves in drawn[:, ~np.eye(3, dtype=bool)].T:
        assert stats.kstest(moves, "norm").pvalue > 1e-6 / 6


def test_the_panel_tells_the_model_and_a_stored_model_keeps_what_it_had():
    table = study(5)
    model = read(table).resolve_names(cj.Model((3,)))
    assert model.blocks["emission"].concentration[0, 0].diagonal().tolist() == [15, 15, 15]
    assert model_spec.from_spec(model_spec.to_spec(model)) == model != cj.Model((3,))
    assert read(table, levels={"job": JOBS}).resolve_names(cj.Model((3,))) == cj.Model((3,))
    stored = cj.load(Path(__file__).parents[1] / "storage" / "stored" / "version_4" / "finished")
    assert stored.model.unordered_channels == stored.panel.unordered_channels == ()


def test_the_alphabet_does_not_pair_the_levels_of_two_channels_of_one_process():
    table = study(5).assign(again=lambda t: t["job"], town=["Ayr", "Bath", "Cork"] * 10)
    model = cj.Model((3,), channel_process=(0, 0))
    for other, highest in [("again", 15), ("town", 1)]:
        resolved = read(table, channels=["job", other]).resolve_names(model)
        assert resolved.blocks["emission"].concentration.max() == highest


@pytest.mark.optimised
def test_renamed_levels_give_the_same_fit_and_no_output_speaks_of_a_baseline(tmp_path):
    table, renaming = study(40), dict(zip(JOBS, ["zookeeper", "actor", "miner"], strict=True))
    fits = [
        cj.fit(read(own), cj.Model((3,)), sampler=sampler, num_samples=1500, progress=False)
        for own, sampler in [(table, "hmc"), (table.replace({"job": renaming}), "ffbs")]
    ]
    order = [fits[1].panel.levels[0].index(renaming[job]) for job in JOBS]
    summaries = [fit.summary() for fit in fits]
    for name in ("intercept[", "emission["):
        first, second = (x[x.index.str.startswith(name)] for x in summaries)
        second = second.iloc[np.arange(9).reshape(3, 3)[np.ix_(order, order)].ravel()]
        errors = np.hypot(first["mcse"].values, second["mcse"].values)
        assert (
            abs(first["mean"].values - second["mean"].values) < reference.z_limit(18) * errors
        ).all()

    fit = fits[0]
    fit.report(page := tmp_path / "report.html")
    quantities = fit.quantities()
    said = [re.sub("<[^>]*>", " ", page.read_text()), repr(fit.answers()), quantities.to_string()]
    assert not re.search("sensitivity|specificity|positive|lowest level", " ".join(said), re.I)
    accuracy = quantities[quantities["quantity"] == "accuracy"]["median"]
    expected = np.median(fit.params.emission[:, :, 0, 0].diagonal(axis1=2, axis2=3), axis=(0, 1))
    np.testing.assert_allclose(accuracy, expected, atol=0.01)
    assert any(
        'when it is truly "teacher"' in x.replace("“", '"').replace("”", '"')
        for x in fit.answers().tests
    )
