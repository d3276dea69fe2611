"""The predictive check sees lasting traits and wrong arms, and seldom accuses a true model."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import chmm_jax as cj
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.arms import arms_to_check
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import endings, replication
from chmm_jax.results import misfit
from chmm_jax.results.answers import trust
from tests import follow_up, reference

ARM = cj.Covariate("arm", levels=("placebo", "active"))
MODEL = cj.Model((2,), initial_covariates=[ARM])
PARAMS = cj.Params(
    np.ones(1),
    np.full((1, 1, 2), 0.5),
    np.log([[[[0.75, 0.25], [0.25, 0.75]]]]),
    np.zeros((1, 1, 1, 2, 2, 2)),
    np.eye(2)[None, None] * 0.98 + 0.01,
    initial_effect=np.zeros((1, 1, 1, 2)),
)


def checked(model, params, panel, seed=0):
    """Return the findings by their codes, and the check, at the true parameters."""
    draws = jax.tree.map(lambda x: np.repeat(x[None, None], 200, 1).astype(np.float32), params)
    check = replication.predictive_check(model, draws, panel, 200, seed)
    found = misfit.findings(model, retiming.on_grid(bins.binned(panel)), check)
    return {finding.code: finding for finding in found}, check


def trial(seed, stayers=0.0, effect=0.0, steps=6, count=200):
    """Simulate the model. Stayers never move, and the others move more to make up for them."""
    rng, is_active = np.random.default_rng(seed), np.arange(count) % 2 == 1
    chance = np.where(rng.random(count) < stayers, 0, 0.25 / (1 - stayers))
    states = [rng.random(count) < 0.5]
    for _ in range(steps - 1):
        shift = effect * np.where(is_active == states[-1], -1, 1)
        states.append(
            states[-1] ^ (rng.random(count) < special.expit(special.logit(chance) + shift))
        )
    shown = (np.transpose(states) ^ (rng.random((count, steps)) < 0.01)).astype(int)
    shown[:, 1:-1][rng.random((count, steps))[:, 1:-1] < 0.2] = -1
    return Inputs(shown[..., None], {"arm": np.where(is_active, "active", "placebo")}).panel(MODEL)


def test_the_true_model_is_seldom_accused():
    codes = [code for seed in range(80) for code in checked(MODEL, PARAMS, trial(seed), seed)[0]]
    for code, rate in (("misfit-lasting", 0.05), ("misfit-arms", 0.025)):
        assert codes.count(code) <= stats.binom.isf(reference.FALSE_ALARM, 80, rate)


def test_a_lasting_trait_is_seen_where_the_next_visit_is_as_expected():
    found = [checked(MODEL, PARAMS, trial(seed, stayers=0.5), seed)[0] for seed in range(10)]
    lasting = [x["misfit-lasting"] for x in found if "misfit-lasting" in x]
    assert len(lasting) >= 9 and sum("misfit-changes" in x for x in found) <= 5
    assert "Individuals differ in lasting ways" in lasting[0].message
    assert "link" not in lasting[0].remedy and "further covariates" in lasting[0].remedy


def test_arms_that_part_are_seen_and_the_remedy_is_a_role_that_the_arm_lacks():
    found = [checked(MODEL, PARAMS, trial(seed, effect=0.6), seed)[0] for seed in range(10)]
    arms = [x["misfit-arms"] for x in found if "misfit-arms" in x]
    assert len(arms) >= 9 and "how the groups of arm differ" in arms[0].message
    assert "--transition-covariates" in arms[0].remedy and "--initial" not in arms[0].remedy


def test_no_remedy_names_a_covariate_that_the_model_has():
    panel = trial(0, effect=1.0)
    panel.observations[:150, 3:] = 1
    panel = dataclasses.replace(panel, source={"options": {"time": "week"}})
    check = checked(MODEL, PARAMS, panel)[1]
    whole = dataclasses.replace(MODEL, transition_covariates=[ARM, "week"])
    without, having = (
        {x.code: x.remedy for x in misfit.findings(model, panel, check)} for model in (MODEL, whole)
    )
    for code in ("misfit-results", "misfit-arms"):
        assert "--transition-covariates" in without[code] and "covariates" not in having[code]


@pytest.mark.parametrize(
    ("steps", "claimed", "not_claimed"),
    [
        (1, ["share of each result", "groups of arm"], ["over time", "change", "averages"]),
        (2, ["over time", "change", "averages"], ["distant"]),
        (6, ["distant"], ["together", "measured", "follow-up"]),
    ],
)
def test_only_the_checks_that_were_made_are_claimed(steps, claimed, not_claimed):
    panel = trial(0, steps=steps)
    made = " ".join(trust.checks_made(panel, checked(MODEL, PARAMS, panel)[1]))
    assert all(x in made for x in claimed) and not any(x in made for x in not_claimed)


def test_the_arms_are_the_treatments_or_else_those_of_a_fixed_covariate_with_few_values():
    table = pd.DataFrame({"id": np.repeat(range(12), 3), "week": [0, 1, 2] * 12, "y": [0, 1] * 18})
    table = table.assign(age=table["id"], dose=table["week"] % 2, site=table["id"] % 3 * 10)
    table["arm"] = pd.Categorical.from_codes(table["id"] % 2, ARM.levels, ordered=True)
    names = ["age", "dose", "site", "arm"]
    panel = cj.read_panel(table, id="id", time="week", channels=["y"], covariates=names)
    names = [*names[:3], ARM]
    arms = arms_to_check(cj.Model((2,), transition_covariates=names), panel)
    assert arms[:2] == ("site", ("0", "10", "20"))
    arms = arms_to_check(cj.Model((2,), transition_covariates=names, treatment="arm"), panel)
    assert [arms.names[x] for x in arms.of_individual] == [
        ARM.levels[int(x) % 2] for x in panel.ids
    ]
    assert arms.names == ARM.levels
    assert arms_to_check(cj.Model((2,), transition_covariates=names[:2]), panel) is None


@pytest.mark.lightly_optimised
def test_each_arms_endings_are_checked_in_continuous_time():
    """The model gives the arm no effect. It is first given at random, and then mostly to those who die."""
    plain = cj.Model((2,), causes=follow_up.CAUSES, continuous_time=True, time_scale=6.0)
    params, rng = follow_up.params_of(plain), np.random.default_rng(0)
    params = params._replace(ending_intercept=np.full_like(params.ending_intercept, -2.3))
    panel = follow_up.read(plain, follow_up.simulated(plain, params, 400))
    model = dataclasses.replace(plain, initial_covariates=[ARM])
    params = params._replace(initial_effect=np.zeros((1, 1, 1, 2)))

    def with_arms(chance):
        arm = np.where(rng.random(400) < chance, "active", "placebo")
        return dataclasses.replace(panel, covariates={"arm": arm})

    check = checked(model, params, fair := with_arms(0.5))[1]
    for arm in ARM.levels:
        expected = endings.observed_incidence(fair, weights=1.0 * (fair.covariates["arm"] == arm))
        np.testing.assert_allclose(
            check["observed_arm_incidence"].sel(arm=arm), expected, atol=1e-9
        )
    for suffix in ("_agreement", "_between", "_arm_incidence"):
        again = check[f"replicated{suffix}"]
        gaps = abs(check[f"observed{suffix}"] - again.mean("draw"))
        assert (gaps <= reference.z_limit(gaps.size) * again.std("draw") + 1e-9).all()
    finding = checked(model, params, with_arms(np.where(panel.end_cause == 1, 0.9, 0.4)))[0][
        "misfit-arms"
    ]
    assert 'has ended in "death"' in finding.message and "--ending-covariates" in finding.remedy
