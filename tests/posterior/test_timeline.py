"""Everything that concerns time agrees with one plain reference, however the table is written."""

import dataclasses

import numpy as np
import pytest

import chmm_jax as cj
from chmm_jax.panel import layout
from chmm_jax.posterior import replication
from chmm_jax.results import endings
from tests import lives, tables_of_draws
from tests.posterior.test_follow_up import as_draws
from tests.reference import z_limit

SHIFT = 1000.25


def cases(*quick):
    """Seed 0 has a common entry. Each seed has other shapes, and so compiles anew."""
    return pytest.mark.parametrize(
        ("continuous_time", "seed"),
        [
            pytest.param(
                continuous_time,
                seed,
                id=f"{'timed' if continuous_time else 'grid'}-{seed}",
                marks=()
                if seed in quick
                else pytest.mark.slow
                if seed < 2
                else pytest.mark.calibration,
            )
            for continuous_time in (False, True)
            for seed in range(6)
        ],
    )


class Case:
    def __init__(self, continuous_time, seed, count=9):
        self.rng, self.continuous_time = np.random.default_rng(seed), continuous_time
        self.params = lives.params_of(lives.model_of(continuous_time), self.rng)
        self.study = lives.study_of(continuous_time, self.rng, count, staggered=seed > 0)
        self.reference = lives.Reference(self.params, continuous_time)
        self.draws = as_draws(self.params)

    def assert_both_match(self, function, expected):
        """`function(model, panel, shift)` must give the same for the table and for a disguised copy."""
        table, found = lives.table_of(self.study), []
        for shift, own in ((0, table), (SHIFT, lives.disguised(table, self.rng, SHIFT))):
            panel = lives.read(own, self.continuous_time)
            assert panel.rising == {"time": 1, "age": 1}
            found.append(function(lives.model_of(self.continuous_time, shift), panel, shift))
        # The knots leave an error in continuous time. Otherwise there is only that of float32.
        np.testing.assert_allclose(found[0], expected, atol=1e-3 if self.continuous_time else 2e-5)
        np.testing.assert_allclose(found[1], found[0], atol=2e-5)


@cases(1)
def test_the_likelihood(continuous_time, seed):
    case = Case(continuous_time, seed, 30)

    def by_number(model, panel, _):
        order = np.argsort([int(name[1:]) for name in panel.ids])
        return np.asarray(cj.log_likelihood(model, case.params, panel))[order]

    case.assert_both_match(by_number, np.log([case.reference.likelihood(x) for x in case.study]))


@cases()
@pytest.mark.parametrize("at", [None, 2.7])
def test_risks_and_forecasts(continuous_time, seed, at):
    case = Case(continuous_time, seed)
    known = [x for x in case.study if not x.cause]
    if at is not None:
        known = [x.known_by(at) for x in case.study if x.entry <= at < x.end]

    def risks(model, panel, shift):
        table = endings.risks(model, panel, case.draws, 3, at and at + shift, None, 0)
        found = table.sort_values("individual", kind="stable")["risk"].values.reshape(-1, 2)
        if at is None and not shift:
            forecast = cj.predict(model, case.params, panel, horizon=3)["risk_forecast"]
            np.testing.assert_allclose(forecast[panel.end_cause == 0, 2], found, atol=3e-4)
        return found

    case.assert_both_match(risks, [case.reference.risks(x, 3) for x in known])


@cases()
def test_a_scenario(continuous_time, seed):
    case = Case(continuous_time, seed)
    age, doses = case.rng.uniform(56, 62), case.rng.normal(size=3)
    course = case.reference.course(
        lives.Life(np.arange(3.0), None, doses, age, 0, 0), np.arange(6)
    ).sum(1)

    def figures(model, panel, _):
        at = {"at": {"age": age, "dose": doses}}
        table = tables_of_draws.scenario(model, panel, case.draws, at, 5).query("cluster == 'all'")
        return [
            table.query("quantity != 'time_in_state' and state == @x and to_state == ''")["mean"]
            for x in ("1", *lives.CAUSES)
        ]

    case.assert_both_match(figures, [course[:, 1] / course[:, :2].sum(1), *course[:, 2:].T])


@cases()
def test_the_incidence(continuous_time, seed):
    """Everyone is followed from entry, which counts at the nearest reported time."""
    case = Case(continuous_time, seed)
    times = lives.read(lives.table_of(case.study), continuous_time).times
    since = [np.arange(len(times)) - round(x.entry) for x in case.study]
    courses = np.array(
        [
            case.reference.course(x, x.entry + t).sum(1)
            for x, t in zip(case.study, since, strict=True)
        ]
    )
    staying = [
        [(t >= 0) * max(lives.chance_of_no_censoring(case.study, t + 0.5), 1e-6) for t in own[:-1]]
        for own in since
    ]
    expected = lives.product_limit(courses, np.array(staying)) if seed else courses.mean(0)[:, 2:]

    def incidence(model, panel, _):
        table = tables_of_draws.incidence(model, panel, case.draws)
        assert set(table["method"]) == {"exact"} and not table["sampling_error"].any()
        return table.query("cluster == 'all'")["mean"].values.reshape(2, -1).T

    case.assert_both_match(incidence, expected)


@cases()
def test_the_predictive_check(continuous_time, seed):
    """Follow-up is planned to be of one length, so a simulated life goes on for that after a real death."""
    case, span, copies, studies = Case(continuous_time, seed), 4.6, 200, 50
    study = [
        x if x.cause and x.end - x.entry < span else x.known_by(x.entry + span) for x in case.study
    ]
    study = [x if x.cause else dataclasses.replace(x, end=x.entry + span) for x in study]
    last = max(study, key=lambda x: x.entry)
    study.append(last.known_by(last.entry + span))
    table, shift = lives.table_of(study * copies), SHIFT * (seed % 2)
    panel = lives.read(lives.disguised(table, case.rng, shift) if shift else table, continuous_time)
    model = lives.model_of(continuous_time, shift)
    check = replication.predictive_check(model, as_draws(case.params, studies), panel, studies, 0)

    times = panel.times - shift
    entries = np.array([x.entry if continuous_time else round(x.entry) for x in study])
    moments = np.unique([*times, *entries, *entries + span])
    courses = [
        case.reference.course(x, moments + x.entry - e) for x, e in zip(study, entries, strict=True)
    ]
    middles = (moments[1:] + moments[:-1]) / 2 - entries[:, None]
    incidence = lives.product_limit(np.sum(courses, 2), 1.0 * ((middles > 0) & (middles < span)))
    simulated = check["replicated_incidence"].values[:, 1:].reshape(studies, -1)
    expected = incidence[np.searchsorted(moments, times[1:])].ravel()
    errors = simulated.std(0, ddof=1) / studies**0.5
    assert np.median(errors) < 0.004
    assert (abs(simulated.mean(0) - expected) / errors).max() < 1.15 * z_limit(
        len(errors)
    )  # t, not normal


@pytest.mark.slow
def test_halving_the_knots_moves_no_risk_by_a_hundredth(monkeypatch):
    """The hazards grow sevenfold while age rises by its scale, and the prior's SD is threefold."""
    case, found = Case(True, 1), []
    effect = case.params.ending_effect * [[0], [1]] + [[1], [0]]
    draws = as_draws(
        case.params._replace(ending_effect=effect, ending_intercept=np.full((2, 2), -7.0))
    )
    panel = lives.read(lives.table_of(case.study), True)
    for factor in (1, 2):
        monkeypatch.setattr(layout, "KNOTS_PER_SCALE", factor * layout.KNOTS_PER_SCALE)
        found.append(endings.risks(lives.model_of(True), panel, draws, 1.3, None, None, 0)["risk"])
    assert 0 < abs(found[0] / found[1] - 1).max() < 0.01
