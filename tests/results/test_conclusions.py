"""What reaches the first screen, and in which words."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chmm_jax as cj
from chmm_jax.cli import printing
from chmm_jax.panel import retiming
from chmm_jax.posterior.jackknife import Jackknife
from chmm_jax.results import descriptions, wording
from chmm_jax.results.answers import accuracy, conclusions, effects, treatment, trust
from chmm_jax.results.intervals import Drawn

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_5" / "finished"
NORMAL = stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1])


@pytest.fixture(scope="module")
def fit():
    stored = cj.load(STORED)
    return dataclasses.replace(stored, model=dataclasses.replace(stored.model, treatment="arm"))


@pytest.mark.parametrize(
    ("levels", "level", "clause", "share"),
    [
        (("0", "1"), "1", "an individual has ascites", "share who have ascites"),
        (
            ("Yes", "No"),
            "No",
            "an individual does not have ascites",
            "share who do not have ascites",
        ),
        (("absent", "present"), "present", "an individual has ascites", "share who have ascites"),
        (
            ("negative", "positive"),
            "positive",
            "ascites is positive",
            "share whose ascites is positive",
        ),
        (("1", "2"), "1", 'ascites is "1"', 'share whose ascites is "1"'),
        (("0", "1", "2"), "1", 'ascites is "1"', 'share whose ascites is "1"'),
    ],
)
def test_a_sign_is_put_in_words_and_other_levels_are_quoted(levels, level, clause, share):
    variable = wording.Variable("ascites", levels)
    assert (variable.clause(level), variable.share(level)) == (clause, share)


def test_states_that_are_only_numbered_are_not_called_present():
    panel = cj.Panel(
        np.zeros((1, 1, 2), int), ("a",), ("x", "y"), (("0", "1"), ("0", "1", "2")), np.zeros(1)
    )
    model = cj.Model((2, 2), num_symbols=(2, 3))
    processes = descriptions.of_processes(model, panel, panel.state_names(model))
    assert [x.spelt("1") for x in processes.values()] == ["present", '"1"']


def test_a_joint_models_parameters_are_described():
    model = cj.JointModel((2, 2))
    panel = cj.Panel(np.zeros((1, 1, 2), int), ("a",), ("x", "y"), (("0", "1"),) * 2, np.zeros(1))
    described = descriptions.of_parameters(model, panel, panel.state_names(model))
    assert 'chance of going from "0, 1" to "1, 1"' in described
    assert "chance that x is recorded as absent when it is truly present" in described


def test_the_treatments_coefficients_stay_off_the_first_screen(fit, monkeypatch):
    table = effects.on_hazards(fit)
    table = table.assign(clear=table["term"] != "", hinted=False)
    monkeypatch.setattr(effects, "on_hazards", lambda _: table)
    plain = dataclasses.replace(fit, model=dataclasses.replace(fit.model, treatment=None))
    assert ["where arm" in str(x.answers().endings) for x in (plain, fit)] == [True, False]
    assert "of age" in str(fit.answers().endings)
    assert not fit.quantities()["description"].str.contains("=").any()


def test_the_priors_are_tested_on_the_figures_of_the_answers(fit):
    tested = fit.tested_conclusions
    for own, drawn in (
        (tested[tested["of_treatment"]], treatment.contrasts(fit)),
        (tested[tested["quantity"].isin(accuracy.QUANTITIES)], accuracy.averaged(fit)),
    ):
        assert len(own) == len(drawn.values) > 0
        middle = np.sort(drawn.values)[:, 19:21]  # of 40 draws
        assert (own["median"].to_numpy()[:, None] == middle).any(1).all()
        np.testing.assert_allclose(own["lower"], drawn.summarised()["lower"])


@pytest.mark.parametrize(
    ("center", "shift", "leans", "expected"),
    [
        (5, 0.1, True, (False, False)),  # The 90% interval is 3.29 wide.
        (5, 0.4, True, (False, True)),
        (5, 0.4, False, (False, False)),
        (2, -0.1, True, (True, True)),  # It is clear from 1.96 on.
        (1.9, 0.1, True, (True, True)),
        (2, 0.1, True, (False, False)),
    ],
)
def test_a_lean_matters_if_it_is_large_or_decides_a_claim(center, shift, leans, expected):
    labels = pd.DataFrame({"quantity": ["hazard_ratio"], "limit": 0.05})
    drawn = Drawn(labels, center + NORMAL[None] / 2, center + NORMAL[None], 0.9)
    medians = dict(
        zip(("median", "weaker", "stronger"), np.exp([center, center + shift, center]), strict=True)
    )
    found = conclusions.with_leans(drawn, labels.assign(leans=leans, **medians))
    assert (found["changes_claim"].item(), found["matters"].item()) == expected


@pytest.mark.parametrize(
    ("influence", "reason"),
    [
        (np.resize([0.05, -0.05], 100), None),
        (
            np.resize([0.2, -0.2], 100),
            "because individuals differ in lasting ways",
        ),
        (np.r_[1.5, -1.5, np.zeros(98)], "because a few individuals dominate"),
    ],
)
def test_a_much_wider_interval_is_explained(fit, influence, reason):
    """Each log-likelihood is the quantity times that individual's influence."""
    values, other = stats.zscore(np.random.default_rng(0).normal(size=40)), dataclasses.replace(fit)
    other._known["jackknife"] = Jackknife.of(np.arange(40), np.outer(np.sign(values), influence))
    labels = pd.DataFrame({"description": ["size"], "of_treatment": False})
    drawn = other.sample.drawn(labels, np.sign(values)[None])
    found, row = list(conclusions.findings(other, [drawn])), drawn.summarised().iloc[0]
    factor = (row["upper"] - row["lower"]) / (row["posterior_upper"] - row["posterior_lower"])
    assert all(f"{factor:.1f} times as wide" in x.message for x in found)
    assert [(x.code, reason in x.message) for x in found] == [("widened", True)] * bool(reason)


def test_the_answers_speak_only_of_leans_that_matter_and_of_what_was_tested(fit):
    tested = fit.tested_conclusions.assign(matters=False, changes_claim=False, leans=True)
    assert list(trust._of_priors(tested[~tested["of_treatment"]])) == []
    assert ["hardly move the treatment" in x for x in trust._of_priors(tested)] == [True]
    risk = tested["of_treatment"] & (tested["quantity"] == "risk")
    tested = tested.assign(matters=risk, changes_claim=risk, weaker=-0.08, stronger=-0.05)
    (said,) = trust._of_priors(tested)
    assert (
        'difference in the risk of "death" between −8.0' in said and "whether it is clear" in said
    )


def test_with_four_individuals_the_intervals_are_said_to_be_plain(fit):
    rows = {"individual": np.arange(4)}
    few = dataclasses.replace(
        fit,
        panel=retiming.of_some(fit.panel, rows["individual"]),
        individuals=fit.individuals.isel(rows),
        log_likelihood=fit.log_likelihood.isel(rows),
    )
    for own, expected in ((few, True), (fit, False)):
        assert ("few-individuals" in {x.code for x in own.verdict.findings}) == expected
        assert ("plain posterior" in str(own.answers().trust)) == expected


def test_the_command_prints_only_the_findings_that_could_change_an_answer(fit, capsys):
    printing.show_fit(fit)
    printed = " ".join(capsys.readouterr().out.split())
    said = {x.code: x.message in printed for x in fit.verdict.findings}
    assert said["unconverged"] and not said["centred"] and not said["prior-only"]


def test_a_moves_chance_is_the_same_in_the_diagram_and_the_table(fit):
    table = fit.quantities().query("quantity == 'transition_probability' and state != to_state")
    for axes in cj.plots.moves(fit).axes:
        process, cluster = axes.get_title().split(" in cluster ")
        own = table[(table["process"] == process) & (table["cluster"] == int(cluster))]
        drawn = [x.get_text() for x in axes.texts]
        assert drawn == ["negative", "positive", *(f"{x:.0%}" for x in own["median"])]
