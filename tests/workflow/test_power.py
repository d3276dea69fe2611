"""`power`: its input, its table, and whole runs against a loop over `fit` and against the stated rate."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import chmm_jax as cj
from chmm_jax.posterior.trials import Design
from chmm_jax.results.answers import effects, treatment
from chmm_jax.results.power import Power
from chmm_jax.runtime import threads
from chmm_jax.workflow import power
from tests.cli.test_commands import command
from tests.reference import FALSE_ALARM, z_limit
from tests.workflow.test_compiles_once import COMPILED

STORED = Path(__file__).parents[1] / "storage" / "stored"
TOWARD_POSITIVE = np.array([-0.5, 0.5])
MODEL = cj.Model((2,), treatment="arm")
PARAMS = cj.Params(
    weights=np.ones(1),
    initial=np.array([[[0.4, 0.6]]]),
    intercept=np.array([[[[-1.0], [1.0]]]]) * TOWARD_POSITIVE,
    coupling=np.zeros((1, 1, 1, 2, 2, 2)),
    emission=np.array([[[[0.97, 0.03], [0.06, 0.94]]]]),
    transition_effect=np.full((1, 1, 1, 2, 1), -0.5) * TOWARD_POSITIVE,
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"individuals": [100, 5]}, "at least 10"),
        ({"individuals": []}, "100,200,400"),
        ({"individuals": range(100, 400)}, "300 values"),
        ({"individuals": 10**13}, "smaller sizes"),
        ({"trails": 5}, "Did you mean 'trials'"),
        ({"truth": "draws"}, "one value"),
        ({"effect_scales": [1, np.nan]}, "finite numbers"),
        ({"interval": 95}, "between 0 and 1"),
        ({"visits": 1}, "at least 2"),
        ({"visits": (0, 3, 1)}, "rising"),
        ({"visits": (0, 0.5)}, "continuous_time=True"),
        ({"visits": (0, 10**12)}, "longer steps"),
        ({"missing": 10}, "such as 0.1"),
        ({"covariates": {"arm": [0, 1], "age": [1, 2, 3]}}, "2 and 3 rows"),
        ({"covariates": {"arm": ["a", "b"]}}, "levels"),
        ({"params": PARAMS._replace(transition_effect=None)}, "transition_effect"),
        ({"params": {}}, "takes a Params"),
        (
            {"model": cj.Model((2,)), "params": PARAMS._replace(transition_effect=None)},
            "nothing to find",
        ),
    ],
)
def test_bad_input_is_refused_before_any_fit(changes, message):
    with pytest.raises(cj.InputError, match=message):
        cj.power(**{"model": MODEL, "params": PARAMS, "individuals": 50, "visits": 3} | changes)


def test_a_huge_request_first_says_how_long_it_will_take(monkeypatch, capsys):
    monkeypatch.setattr(power, "sample_posterior", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cj.power(MODEL, PARAMS, 50, visits=3, trials=10**9)
    said = capsys.readouterr().err
    assert "2,000,000,000 simulated trials" in said and " days" in said


def test_the_table_counts_every_trial_and_has_exact_limits():
    counts = {50: 0, 100: 13, 200: 20}
    rows = [
        (size, 1.0, number, number >= 2, "treatment", "x", number < found, 1, number - 0.5, 0, 3, 6)
        for size, found in counts.items()
        for number in range(20)
    ]
    names = "individuals effect_scale trial converged question finding found truth estimate lower upper until"
    found = Power(pd.DataFrame(rows, columns=names.split()), "Methods.")
    table = found.table.set_index("individuals")
    for size, count in counts.items():
        exact = stats.binomtest(count, 20).proportion_ci()
        assert table.loc[size, ["lower", "upper"]].tolist() == pytest.approx(list(exact))
    expected = {"power": 0.65, "error": (0.65 * 0.35 / 20) ** 0.5, "wrong_sign": 0.05, "width": 3}
    expected |= {"not_converged": 0.1, "power_converged": 0.55}
    assert table.loc[100, list(expected)].to_dict() == pytest.approx(expected)
    assert "65% ± 10.7" in repr(found)
    (line, *_), *_ = cj.plots.power(found).axes[0].containers
    assert list(line.get_ydata()) == [0, 0.65, 1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(STORED / "version_5" / "finished", tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    return Path("run")


def test_the_command_refuses_bad_flags_and_keeps_earlier_results(run):
    assert "100,200,400" in command("power", run, code=2)
    assert "at least 10" in command("power", run, "--individuals", "1,000", code=2)
    assert "no treatment" in command(
        "power", run, "--individuals", 50, "--effect-scales", 0, code=2
    )
    assert not (run / "power").exists()
    (run / "power").mkdir()
    (run / "power" / "power.csv").write_text("mine")
    assert "--overwrite" in command("power", run, "--individuals", 50, code=2)


@pytest.mark.calibration
@pytest.mark.lightly_optimised
def test_the_command_writes_the_assurance_of_a_stored_study_with_endings(run):
    said = command("power", run, "--individuals", 30, "--trials", 2, "--truth", "draws")
    table, trials = (pd.read_csv(run / "power" / f"{x}.csv") for x in ("power", "trials"))
    assert set(table["question"]) == {"link", "subgroups"} and (table["trials"] == 2).all()
    assert (trials.dropna(subset="truth").groupby("finding")["truth"].nunique() == 2).all()
    assert "assurances" in said and (run / "power" / "power.txt").read_text() in said
    assert (run / "power" / "power.png").read_bytes().startswith(b"\x89PNG")


def true_difference():
    """The share of positive results, averaged over the three visits after entry."""
    shares = []
    for shift in (0, -0.5):
        positive, course = 0.6, []
        for _ in range(3):
            positive = (1 - positive) * expit(shift - 1) + positive * expit(shift + 1)
            course.append(0.03 + 0.91 * positive)
        shares.append(np.mean(course))
    return shares[1] - shares[0]


@pytest.mark.calibration
@pytest.mark.lightly_optimised
def test_a_null_effect_is_found_at_the_stated_rate_and_one_size_compiles_once(monkeypatch):
    design = {"visits": 4, "missing": 0.1, "dropout": 0.05, "progress": False}
    monkeypatch.setattr(threads, "num_cores", lambda: 3)
    first = cj.power(MODEL, PARAMS, 200, trials=3, **design)
    np.testing.assert_allclose(first.table["truth"], [true_difference(), 0], atol=1e-5)
    monkeypatch.setattr(threads, "num_cores", lambda: 1)
    COMPILED.clear()
    null = cj.power(MODEL, PARAMS, 200, trials=300, effect_scales=0, **design)
    assert not COMPILED
    pd.testing.assert_frame_equal(
        first.trials.query("effect_scale == 0").reset_index(drop=True), null.trials.head(3)
    )
    print(null)
    assert stats.binomtest(null.trials["found"].sum(), 300, 0.05).pvalue > FALSE_ALARM
    covered = ((null.trials["lower"] < 0) & (null.trials["upper"] > 0)).sum()
    assert stats.binomtest(covered, 300, 0.9).pvalue > FALSE_ALARM


def is_near_its_limit(graded):
    """Mark the claims that chance may decide. At an ESS of 400, a 2.5% quantile errs by 0.134 SDs."""
    gaps = stats.norm.isf(graded["tail"] / 2) - stats.norm.isf(graded["limit"] / 2)
    return abs(gaps) < z_limit(50) * 0.134 * 2**0.5


@pytest.mark.calibration
@pytest.mark.lightly_optimised
def test_each_trial_gets_the_answers_of_a_plain_fit(monkeypatch):
    model = cj.Model((2, 2), 2, treatment="arm", shared_emission=True)
    params = jax.tree.map(
        lambda x, block: np.broadcast_to(x, block.shape).copy(),
        PARAMS._replace(weights=np.array([0.6, 0.4]), coupling=np.zeros(1)),
        model.params_of(model.blocks),
    )
    params.intercept[0] -= 1.5 * TOWARD_POSITIVE[None, None]
    params.intercept[1] += TOWARD_POSITIVE[None, None]
    params.initial[:] = np.array([[0.8, 0.2], [0.15, 0.85]])[:, None]
    params.coupling[:, 1, 0, 1] = 2 * TOWARD_POSITIVE
    params.transition_effect[:, :, 0] *= 3
    panels, simulated = [], Design.simulated
    monkeypatch.setattr(Design, "simulated", lambda *x: panels.append(simulated(*x)) or panels[-1])
    found = cj.power(model, params, 300, visits=6, missing=0.1, trials=4, progress=False)
    print(found)
    compared = []
    trials = found.trials.groupby(["trial", "effect_scale"], sort=False)
    for panel, (_, ours) in zip(panels[1:], trials, strict=True):
        fit, ours = cj.fit(panel, model, progress=False), ours.set_index("finding")
        differences, ratios = treatment.graded(fit), effects.of_coupling(fit)
        for (_, row), is_near in zip(
            differences.iterrows(), is_near_its_limit(differences), strict=True
        ):
            own, sd = ours.loc[treatment.describe(fit, row)], (row["upper"] - row["lower"]) / 3.3
            ends = ["lower", "upper"]
            # At an ESS of 400, a median has an error of 0.063 SDs, and a 5% quantile one of 0.11.
            assert abs(own["estimate"] - row["median"]) < z_limit(50) * 0.063 * 2**0.5 * sd
            assert (abs(own[ends] - row[ends]) < z_limit(50) * 0.11 * 2**0.5 * sd).all()
            compared += [(own["found"], row["clear"])] * (not is_near)
        for (source, process), rows in ratios.groupby(["source", "process"]):
            is_near = is_near_its_limit(rows)
            if not is_near.any() or (rows["clear"] & ~is_near).any():
                compared.append(
                    (ours.loc[f"from {source} to {process}", "found"], rows["clear"].any())
                )
        compared.append((ours.loc["all 2 subgroups", "found"], len(fit.distinct_clusters) == 2))
    print(compared)
    assert set(compared) == {(True, True), (False, False)}
