"""The effect of a treatment, and scenarios over the individuals, against simulation and a plain reference."""

import dataclasses

import jax
import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import population, scenarios
from chmm_jax.results import effect
from tests import lives, tables_of_draws
from tests.posterior.test_follow_up import as_draws
from tests.reference import z_limit

ARM, AGE = cj.Covariate("arm", levels=("control", "low", "high")), cj.Covariate("age", center=0)
ROLES = "membership", "initial", "transition", "emission", "ending"
EVERYWHERE = cj.Model(
    (2, 3),
    2,
    num_symbols=(2, 0, 0),
    channel_process=(0, 1, 0),
    families=[None, "gaussian", "poisson"],
    causes=2,
    time_scale=10.0,
    priors=cj.Priors(rate=cj.Normal(0.3), effect=cj.Normal(0.4), coupling=cj.Normal(0.4)),
    **{f"{role}_covariates": [ARM, AGE] for role in ROLES},
)
STEPS, AGES, COPIES = 4, np.linspace(-1.5, 1, 12), 2500


def study(model):
    ends = {"end_time": np.full(12, STEPS - 1), "end_cause": np.zeros(12, int)}
    covariates = {"arm": np.repeat(ARM.levels, 4), "age": AGES}
    return Inputs(np.zeros((12, STEPS, 3)), covariates, **ends if model.causes else {}).panel(model)


def by_simulation(model, params, arm):
    """Return the individuals' values of each figure, by its quantity, channel, level and time."""
    covariates = {"arm": np.full(12 * COPIES, arm), "age": np.tile(AGES, COPIES)}
    made = cj.simulate(jax.random.key(1), model, params, 12 * COPIES, STEPS, covariates=covariates)
    made, found = jax.device_get(made), {}
    for time in range(STEPS):
        shown = made.observations[made.states[:, time, 0] >= 0, time]
        found |= {("share", "0", str(x), time): shown[:, 0] == x for x in (0, 1)}
        found |= {("mean", str(d), "", time): shown[:, d] for d in (1, 2)}
        for j, cause in enumerate(model.causes, 1):
            found["risk", "", cause, time] = (made.end_cause == j) & (made.end_time <= time)
    return found


@pytest.mark.lightly_optimised
@pytest.mark.parametrize(
    ("has_causes", "is_exact"), [(True, True), (False, True), (True, False), (False, False)]
)
def test_an_effect_that_acts_everywhere_matches_simulation(has_causes, is_exact, monkeypatch):
    monkeypatch.setattr(scenarios, "_MOST_EXACT_STATES", 6 * is_exact)
    model = (
        EVERYWHERE
        if has_causes
        else dataclasses.replace(EVERYWHERE, causes=(), ending_covariates=None)
    )
    params = jax.device_get(cj.sample_prior(jax.random.key(0), model))
    table = tables_of_draws.effect_of(
        "arm", model, study(model), as_draws(params, 1 if is_exact else 30)
    )
    assert (table["method"] == "exact").all() == is_exact
    means = (
        table.fillna({"time": -1})
        .set_index(["setting", "arm", *effect.LABELS[:4]])["mean"]
        .sort_index()
    )
    errors = [
        (means["value", arm, *key] - x.mean()) / max(x.std() / len(x) ** 0.5, 1e-6)
        for arm in ARM.levels
        for key, x in by_simulation(model, params, arm).items()
    ]
    assert abs(np.array(errors)).max() < z_limit(len(errors)) * (1 if is_exact else 1.25**0.5)
    values, differences = means["value"], means["difference"]
    np.testing.assert_allclose(differences["high"], values["high"] - values["control"], atol=1e-9)
    assert differences.abs().max() > 0.1 and set(table["against"]) == {"", "control"}
    readings = values["low", "mean", "1", ""]
    assert readings[-1.0] == pytest.approx(readings[[1.0, 2.0, 3.0]].mean())


@pytest.mark.slow
@pytest.mark.parametrize("continuous_time", [False, True], ids=["grid", "timed"])
def test_with_staggered_entry_an_effect_counts_from_each_entry_and_equals_its_scenario(
    continuous_time,
):
    rng, model = np.random.default_rng(0), lives.model_of(continuous_time)
    params = lives.params_of(model, rng)
    cohort = [
        dataclasses.replace(x, doses=0 * x.doses + number % 2)
        for number, x in enumerate(lives.study_of(continuous_time, rng, 8))
    ]
    panel, draws = lives.read(lives.table_of(cohort), continuous_time), as_draws(params)
    table = tables_of_draws.effect_of("dose", model, panel, draws, 3).query(
        "arm == '1' and setting == 'value'"
    )
    reference, times = lives.Reference(params, continuous_time), np.arange(0, 3.01, 0.125)
    treated = [dataclasses.replace(x, doses=0 * x.doses + 1) for x in cohort]
    masses = np.mean([reference.course(x, x.entry + times) for x in treated], 0)
    shown = np.einsum("tmk,mk->t", masses[..., :2], params.emission[:, 0, :, 1]) / masses[
        ..., :2
    ].sum((1, 2))
    found = table.query("time <= 3 and level in ['1', 'death']")["mean"].values.reshape(2, 4)
    np.testing.assert_allclose(found, [shown[::8], masses[::8, :, 2].sum(1)], atol=1e-3)
    (alive,) = table.query("quantity == 'time_alive' and time.isna()")["mean"]
    assert alive == pytest.approx(np.trapezoid(masses[..., :2].sum((1, 2)), times), rel=5e-3)

    same = tables_of_draws.scenario(model, panel, draws, {"at": {"dose": 1}}, 3, average=True)
    same = same.query("cluster == 'all' and (level == '1' or state == 'death')")
    np.testing.assert_allclose(same["mean"].values.reshape(2, 4)[::-1], found, atol=1e-5)
    assert (
        same["covariates"].iloc[0]
        == "dose = 1; age = each individual's own; time = each individual's own"
    )


@pytest.mark.slow
def test_a_sample_of_the_individuals_states_its_error(monkeypatch):
    model, count = dataclasses.replace(EVERYWHERE, causes=(), ending_covariates=None), 600
    draws = as_draws(jax.device_get(cj.sample_prior(jax.random.key(0), model)))
    covariates = {
        "arm": np.resize(ARM.levels, count),
        "age": np.random.default_rng(0).normal(size=count),
    }
    panel = Inputs(np.zeros((count, 2, 3)), covariates).panel(model)
    everyone = tables_of_draws.effect_of("arm", model, panel, draws)
    monkeypatch.setattr(population, "_SECONDS_A_DRAW", 0)
    monkeypatch.setattr(population, "FEWEST_SAMPLED", 100)
    some = tables_of_draws.effect_of("arm", model, panel, draws)
    assert not everyone["sampling_error"].any() and "100 random" in some["method"][0]
    errors = abs(some["mean"] - everyone["mean"]) / some["sampling_error"]
    assert 0.05 < errors.mean() < errors.max() < 1.5 * z_limit(len(errors))  # t, not normal


@pytest.mark.parametrize(
    ("treatment", "horizon", "message"),
    [
        (None, None, "no treatment"),
        ("arms", None, "Did you mean"),
        ("age", None, "12 values"),
        ("arm", 9, "3 steps"),
    ],
)
def test_an_effect_that_cannot_be_given_is_refused(treatment, horizon, message):
    with pytest.raises(cj.InputError, match=message):
        effect.drawn(EVERYWHERE, study(EVERYWHERE), None, treatment, horizon, None, 0)
