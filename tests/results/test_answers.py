"""The sentences state the truth of simulated panels, and claim nothing that is not there."""

import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chmm_jax as cj
from chmm_jax.results import intervals, wording
from chmm_jax.results.answers import effects, endings
from experiments.support import trial
from tests import reference

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_4"


def numbers(sentence):
    return [float(x) / 100 for x in re.findall(r"([\d.]+)%", sentence)]


def assert_near(truth, median, lower, upper):
    """The truth lies within the posterior, whose SD is judged from its 90% interval."""
    assert abs(median - truth) < reference.z_limit(10) * (upper - lower + 0.01) / 3.29


def fit_of(table, clusters):
    panel = cj.read_panel(table, id="patient", time="month", channels=trial.SITES)
    return cj.fit(panel, cj.Model((2, 2, 2), clusters), num_samples=500, progress=False)


@pytest.mark.optimised
def test_on_the_simulated_trial_the_sentences_state_the_truth():
    answers = fit_of(pd.read_csv(trial.FILE).query("arm == 'treated'"), 3).answers()
    assert answers.subgroups[0].startswith("The 3 subgroups")
    for sentence, (share, first, *_) in zip(
        answers.subgroups[1:], trial.SUBGROUPS["treated"].values(), strict=True
    ):
        assert_near(share, *numbers(sentence)[:3])
        nares = numbers(re.sub(r"\(.*?\)", "", re.search("nares[^;]*", sentence)[0]))
        assert abs(nares[0] - first[0]) < 0.2
        assert (nares[0] - nares[-1] > 0.5) == (share == 0.45)  # Only those who respond clear it.
    claimed = re.findall(
        r"hen an individual has (\w+), the odds that (\w+) goes",
        " ".join(x for x in answers.links if "may be chance" not in x),
    )
    assert set(claimed) <= set(trial.ODDS_RATIOS)
    for sentence in answers.tests[1:4]:
        assert_near(trial.SENSITIVITY, *numbers(sentence)[:3])
        assert_near(trial.SPECIFICITY, *numbers(sentence)[3:])


@pytest.mark.calibration
@pytest.mark.optimised
@pytest.mark.parametrize("coupling", [0, 4])
def test_with_one_cluster_no_subgroup_is_claimed_and_a_link_only_if_there_is_one(coupling):
    model, params = trial.truth("control")
    only_into_skin = np.zeros_like(params.coupling)
    only_into_skin[:, 2, 0] = coupling * params.coupling[:, 2, 0] / 2
    shown = cj.simulate(jax.random.key(0), model, params._replace(coupling=only_into_skin), 600, 4)
    visits = pd.MultiIndex.from_product([range(600), range(4)], names=["patient", "month"])
    table = pd.DataFrame(np.reshape(shown.observations, (-1, 3)), visits, list(trial.SITES))
    fit = fit_of(table.reset_index(), 2)
    answers = fit.answers()
    assert answers.subgroups[0].startswith("There is no clear evidence of subgroups")
    if coupling:
        assert (
            "when an individual has nares, the odds that skin goes from absent to present"
            in answers.links[1]
        )
    else:
        assert "nares" not in str(answers.links) and answers.links[0].startswith(
            "There is no clear evidence"
        )
    unsure = dataclasses.replace(fit, settings=dataclasses.replace(fit.settings, target_ess=10**6))
    assert "Do not rely" in unsure.answers().trust[0]


def test_a_hazard_ratio_is_claimed_as_firmly_as_its_evidence_allows(monkeypatch):
    table = effects.on_hazards(fit := cj.load(STORED / "finished"))

    def said(clear, hinted):
        graded = table.assign(clear=clear, hinted=hinted)
        monkeypatch.setattr(effects, "on_hazards", lambda _: graded)
        return next(endings._of_hazards(fit))

    assert said(True, False).startswith("The hazard of")
    assert said(False, True).startswith("Weaker evidence, which may be chance: the hazard of")
    assert said(False, False).startswith("There is no clear evidence")


@given(st.lists(st.floats(0, 1).map(lambda x: x**4), min_size=1, max_size=30))
def test_clear_effects_are_those_of_scipys_false_discovery_control(tails):
    adjusted = stats.false_discovery_control(tails)
    assert (intervals.are_clear(np.array(tails), 0.1) == (adjusted <= 0.1)).all()


def test_tail_probabilities_are_two_sided():
    values = stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1]) + np.array([[0], [-1.96], [6]])
    np.testing.assert_allclose(
        intervals.tail_probabilities(values), 2 * stats.norm.sf([0, 1.96, 6]), rtol=0.2
    )


@given(st.floats(0, 1))
def test_only_all_and_nothing_are_spelt_so(share):
    assert (wording.percent(share) in ("0%", "0.0%", "100%", "100.0%")) == (share in (0, 1))


def test_a_narrow_interval_around_a_large_value_is_spelt_in_one_way():
    spelt = wording.estimate(1e9 - 0.1, 1e9, 1e9 + 0.2)
    assert spelt == "1,000,000,000.0 (999,999,999.90 to 1,000,000,000.2)"


def test_a_tiny_odds_ratio_has_no_exponent():
    assert wording.estimate(2.2e-5, 0.0012, 0.014) == "0.0012 (0.000022 to 0.014)"


@given(st.floats(-6, 6), st.floats(-5, 0))
def test_no_digit_past_the_second_is_finer_than_the_monte_carlo_error(size, share):
    upper = 10.0**size
    width = upper * 10.0**share
    digits = wording.digits_for(upper - width, upper)
    unit = 10.0 ** (np.floor(np.log10(upper)) + 1 - digits)
    assert unit <= width * 1.001 and (digits == 2 or unit >= width / 50.001)
    assert wording.number(1226.4) == "1,200"
