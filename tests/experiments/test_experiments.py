"""Every experiment runs at a tiny size, through the command that runs it at full size."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from experiments.__main__ import main
from experiments.support import config, runner, sampling, trial
from experiments.support.jobs import Store
from experiments.support.samplers import SAMPLERS, Chains
from experiments.support.study import Study

TINY = Path(__file__).with_name("tiny")


def run(*arguments, out, configs=TINY, code=0):
    arguments = [*arguments, "--out", str(out), "--configs", str(configs), "--workers", "0"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture
def results(built_once):
    """The folder of one run of every experiment. They share their fits and what they compile."""
    return built_once("experiments", lambda out: run("all", out=out))


def table(results, name, file=None):
    return pd.read_csv(results / name / f"{file or name}.csv")


@pytest.mark.calibration
class TestTheResults:
    def test_each_experiment_writes_its_configuration_pictures_and_tables(self, results):
        for name in runner.NAMES:
            assert (
                tomllib.loads((results / name / "config.toml").read_text())["format_version"] == 1
            )
            pictures, tables = (list((results / name).glob(kind)) for kind in ("*.png", "*.csv"))
            assert pictures and all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)
            assert tables and all(len(pd.read_csv(path)) for path in tables)

    def test_the_factorised_filter_is_exact_only_without_coupling(self, results):
        rows = table(results, "filtering").query("sampler == 'fffbs'")
        errors = rows.groupby("coupling")["error"].max()
        assert errors["0.0"] < 1e-5 < 1e-2 < errors["2.0"]

    def test_only_the_joint_model_with_too_many_states_goes_untimed(self, results):
        rows = table(results, "run_time")
        untimed = rows["milliseconds"].isna()
        assert rows.loc[untimed, "sampler"].tolist() == ["joint"]
        assert (rows.loc[~untimed, "milliseconds"] > 0).all()

    def test_a_short_run_is_marked_unconverged_and_a_full_one_converged(self, results):
        rows = table(results, "coefficients", "root_mean_squares").set_index("sampler")
        assert rows["converged"].to_dict() == {"iffbs": False, "hmc": True}
        for name in ("clustering", "held_out", "mixing", "predictive", "approximations"):
            rows = table(results, name).query(
                "sampler not in ['hmc', 'joint-hmc', 'true parameters']"
            )
            assert len(rows) and rows["converged"].tolist() == [False] * len(rows)

    def test_using_the_data_twice_flatters_the_score(self, results):
        folds = table(results, "held_out", "by_fold")
        assert (folds["nll"] > folds["nll_data_twice"]).all() and (
            folds["nll_data_twice"] > 0
        ).all()

    def test_the_subgroups_are_numbered_from_zero_and_make_up_the_whole(self, results):
        weights = table(results, "subgroups", "weights")
        assert weights["mean"].sum() == pytest.approx(1, abs=1e-4)
        assert weights["cluster"].min() == 0

    def test_finished_experiments_are_skipped_and_other_options_refused(self, results, tmp_path):
        assert run("all", out=results).count("finished already") == len(runner.NAMES)
        shutil.copytree(TINY, other := tmp_path / "other")
        (other / "mixing.toml").write_text("cluster_counts = [2]")
        assert "--overwrite" in run("mixing", out=results, configs=other, code=2)

    def test_a_second_run_repeats_the_first(self, results, tmp_path):
        run("subgroups", "mixing", out=tmp_path)
        pd.testing.assert_frame_equal(
            *(table(x, "subgroups", "course") for x in (results, tmp_path))
        )
        assert table(results, "mixing")["min_ess"].equals(table(tmp_path, "mixing")["min_ess"])


@pytest.mark.slow
def test_a_run_goes_on_until_every_data_set_has_converged_or_its_budget_is_spent():
    model, rng = cj.Model((2,)), np.random.default_rng(0)
    data, chains = (
        rng.integers(2, size=(2, 5, 3, 1)),
        Chains(0, 2, 4, 20, extension=100, exact_extension=100),
    )

    def independent(index, draws):
        return rng.normal(size=(*draws.weights.shape[:2], 1))

    def second_apart(index, draws):
        return independent(index, draws) + index * np.arange(2)[:, None, None]

    runs = sampling.sample("ffbs", model, data, chains, independent)
    assert all(
        run.convergence.converged and 200 < run.convergence.iterations < 2004 for run in runs
    )
    agreeing, apart = sampling.sample("ffbs", model, data, chains, second_apart)
    assert agreeing.convergence.converged and not apart.convergence.converged
    assert (apart.convergence.iterations, apart.sweeps) == (2004, 4000)


def test_the_shipped_trial_has_the_shape_of_clear_and_is_what_its_module_simulates():
    shipped = pd.read_csv(trial.FILE)
    arms = shipped.groupby("arm")
    assert arms["patient"].nunique().tolist() == [1063, 1058]
    assert arms[["nares", "throat", "skin"]].count().sum(axis=1).tolist() == [10_039, 9632]
    assert set(shipped["month"]) == {0, 1, 3, 6} and arms["true_subgroup"].nunique().tolist() == [
        1,
        3,
    ]
    assert trial.simulated().to_csv() == trial.FILE.read_text()


def test_a_users_file_replaces_the_simulated_trial(tmp_path):
    rows = pd.read_csv(trial.FILE).replace({"control": 0, "treated": 1})
    rows.groupby("arm").head(8).rename(columns={"arm": "group"}).to_csv(tmp_path / "clear.csv")
    text = '[trial]\nfile = "clear.csv"\narm = "group"\ncontrol = 0\ntreated = 1'
    (tmp_path / "data.toml").write_text(text)
    study = Study(config.resolve("data", None, tmp_path), tmp_path, Store(tmp_path))
    assert study.trial.titles == ["control (trial)", "treated (trial)"] and not study.is_simulated
    assert np.shape(study.trial.observations)[1] < 8


@pytest.mark.parametrize("size", [None, "quick", "paper"])
def test_the_shipped_configurations_resolve(size):
    for name in ("data", *runner.NAMES):
        chains = config.resolve(name, size, config.SHIPPED).get("chains")
        if chains and name != "data":  # Its fits choose their own length.
            assert (chains["num_warmup"] + chains["num_samples"] == 20_000) == (size == "paper")
    assert len({sampler.colour for sampler in SAMPLERS.values()}) == len(SAMPLERS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sampler = []", "no option 'sampler'"),
        ('samplers = ["gibs"]', "Choose from"),
        ("cluster_counts = [0]", "at least 1"),
        ("cluster_counts = 3", "in the form of"),
        ("chains = { num_samples = 2 }", "under four draws"),
        ("samplers = [", "not valid TOML"),
    ],
)
def test_a_wrong_configuration_is_refused_before_anything_runs(tmp_path, text, message):
    (tmp_path / "mixing.toml").write_text(text)
    assert message in run("all", out=tmp_path / "out", configs=tmp_path, code=2)
    assert not (tmp_path / "out").exists()
