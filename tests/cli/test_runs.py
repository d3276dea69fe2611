"""The command line from a table to a run folder, and through kills and failures on the way."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax.chains.driver import Driver
from chmm_jax.cli import demo
from chmm_jax.cli.main import main
from chmm_jax.storage import output
from chmm_jax.storage.output import write_csv
from chmm_jax.workflow import folder

DATA = ["--id", "patient", "--time", "day", "--step", "7", "--channels", "nose,skin"]
MODEL = ["--clusters", "2", "--transition-covariates", "arm", "--sampler", "ffbs"]
COUNTS = ["--chains", "2", "--warmup", "400", "--samples", "800", "--checkpoint-seconds", "0"]


def command(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def write_table(path):
    rng, visits = (
        np.random.default_rng(0),
        pd.MultiIndex.from_product([range(30), [0, 6, 15, 21]], names=["patient", "day"]),
    )
    rows = pd.DataFrame(
        rng.choice(["no", "yes", ""], (120, 2), p=[0.5, 0.4, 0.1]), visits, ["nose", "skin"]
    )
    rows["arm"] = np.repeat(["placebo", "active"], 60)
    rows.to_csv(path)


@pytest.fixture
def table(built_once):
    return built_once("visits.csv", write_table)


@pytest.fixture
def fit(table):
    return ["fit", table, *DATA, *MODEL, *COUNTS]


@pytest.fixture
def whole(fit, built_once):
    """The folder of a run that nothing interrupted."""
    return built_once("whole-run", lambda out: command(*fit, "--out", out))


def assert_same_draws(first, second):
    xr.testing.assert_identical(cj.load(first).posterior, cj.load(second).posterior)


def iteration(out):
    try:
        with np.load(out / folder.CHECKPOINT) as archive:
            return json.loads(archive["header"].item()).get("iteration", 0)
    except FileNotFoundError:
        return -1


def test_a_run_writes_its_folder(whole):
    assert {p.name for p in whole.iterdir()} == {*output.OUTPUTS, ".lock"}
    assert list(cj.load(whole).posterior["transition_term"]) == ["arm=placebo"]
    assert len(pd.read_csv(whole / "states.csv")) == 30 * 4 * 2
    summary = pd.read_csv(whole / "summary.csv", index_col=0)
    assert {"r_hat", "ess_bulk"} <= set(summary)
    assert (
        summary.loc["coupling[1, nose, skin, 1, 0, 1]", "description"]
        == "effect of skin being present on nose going from absent to present in cluster 1"
    )
    states = pd.read_csv(whole / "states.csv")
    assert (states["state"] == states["name_1"]).equals(states["probability_1"] > 0.5)


def test_a_finished_run_is_neither_overwritten_nor_resumed_with_other_options(fit, whole, tmp_path):
    out = shutil.copytree(whole, tmp_path / "run")
    assert "--overwrite" in command(*fit, "--out", out, code=2)
    assert "seed was 0" in command(*fit, "--out", out, "--resume", "--seed", 1, code=2)


@pytest.mark.slow
def test_the_stored_configuration_repeats_the_run_and_spares_the_users_own_files(whole, tmp_path):
    (out := tmp_path / "again").mkdir()
    (out / "risks.csv").write_text("A run without endings has no such file.")
    assert "R-hat" in command("fit", "--config", whole / "config.toml", "--out", out, "--overwrite")
    assert_same_draws(out, whole)
    assert (out / "risks.csv").read_text() == "A run without endings has no such file."


@pytest.mark.slow
def test_a_run_survives_an_interruption_a_full_disk_and_wrong_resumes(
    fit, table, whole, tmp_path, monkeypatch
):
    out = tmp_path / "run"
    advance = Driver.advance

    def interrupted(self, progress, num_warmup):
        advance(self, progress, num_warmup)
        if progress.iteration > 20:
            raise KeyboardInterrupt

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Driver, "advance", interrupted)
        assert "--resume" in command(*fit, "--out", out, code=130)
    assert 0 < (reached := iteration(out)) < 400
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in command(*fit, "--out", out, "--resume", code=2)
    assert iteration(out) == reached

    assert "unfinished run" in command(*fit, "--out", out, code=2)
    assert "num_clusters was 2" in command(*fit, "--out", out, "--resume", "--clusters", 3, code=2)
    other = tmp_path / "other.csv"
    other.write_text(table.read_text().replace("yes", "no", 1))
    assert "the data changed" in command("fit", other, *fit[2:], "--out", out, "--resume", code=2)
    saved = (out / folder.CHECKPOINT).read_bytes()
    (out / folder.CHECKPOINT).write_bytes(saved[:-100])
    assert "damaged" in command(*fit, "--out", out, "--resume", code=2)
    (out / folder.CHECKPOINT).write_bytes(saved)
    command("fit", "--out", out, "--resume")
    assert_same_draws(out, whole)


@pytest.mark.slow
def test_a_run_survives_kills_before_its_first_iteration_in_warm_up_and_later(fit, whole, tmp_path):
    out, cache = tmp_path / "run", tmp_path / "cache"
    environment = os.environ | {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XDG_CACHE_HOME": str(cache),
    }
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    for moment in (0, 2, 401):
        arguments = [sys.executable, "-m", "chmm_jax", *map(str, fit), "--out", out, "--resume"]
        with subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL) as process:
            while iteration(out) < moment and process.poll() is None:
                time.sleep(0.005)
            if moment == 0:
                assert "Another run is using" in command(*fit, "--out", out, "--resume", code=2)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert list((cache / "chmm-jax").glob("*chunk*"))
    assert len(list((cache / "chmm-jax" / "traces").glob("*chunk*"))) == 1
    command(*fit, "--out", out, "--resume")
    assert_same_draws(out, whole)


@pytest.mark.slow
def test_a_larger_budget_lengthens_a_finished_run(fit, tmp_path):
    out = tmp_path / "run"
    open_ended = [word for word in fit if word not in ("--samples", "800")]
    assert "budget" in command(*open_ended, "--max-seconds", 1e-6, "--out", out)
    before = cj.load(out)
    command("fit", "--out", out, "--resume", "--max-seconds", before.history["seconds"] + 0.5)
    assert cj.load(out).history["seconds"] > before.history["seconds"]


@pytest.mark.slow
def test_a_run_simulates_new_individuals_and_predicts_them(whole, tmp_path):
    run, new = whole, tmp_path / "new.csv"
    command("simulate", run, "--individuals", 30, "--out", new)
    assert "Held-out log-likelihood" in command(
        "predict", run, new, "--horizon", 2, "--out", tmp_path / "predicted"
    )
    forecast = pd.read_csv(tmp_path / "predicted" / "state_forecast.csv")
    assert len(forecast) == 30 * 2 * 2 and set(forecast["state"]) <= {"no", "yes"}
    np.testing.assert_allclose(forecast["probability_0"] + forecast["probability_1"], 1, atol=1e-4)
    new.write_text(new.read_text().replace("yes", "maybe", 1))
    assert "maybe" in command("predict", run, new, "--out", tmp_path / "refused", code=2)


def test_check_describes_the_table(table):
    facts, rows = json.loads(command("check", table, *DATA, "--json")), pd.read_csv(table)
    assert (facts["individuals"], facts["steps"], facts["channels"]["nose"]["levels"]) == (
        30,
        4,
        ["no", "yes"],
    )
    assert (
        facts["channels"]["skin"]["counts"] == rows["skin"].value_counts()[["no", "yes"]].tolist()
    )
    assert "auto chose" in command("check", table, *DATA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--channels", "nose,skim"], "skin"),
        (["--clusters", "0"], "num_clusters is 0"),
        (["--sampler", "gibs"], "Choose from"),
        (["--states", "2,2,2"], "num_symbols"),
        (["--states", "900,900"], "--states"),
        (["--states", "70,70", "--sampler", "ffbs"], "iffbs or particle-gibbs"),
        (["--step", "0.00001"], "--step"),
        (["--samples", "1000000000"], "--max-gigabytes"),
        (["--membership-covariates", "sex"], "sex"),
        (["--config", "absent.toml"], "absent.toml"),
    ],
)
def test_a_mistake_exits_2_and_writes_nothing(table, tmp_path, arguments, message):
    data = DATA[:-2] if "--channels" in arguments else DATA
    assert message in command("fit", table, *data, *arguments, "--out", tmp_path / "run", code=2)
    assert not (tmp_path / "run").exists()


@pytest.mark.calibration
def test_select_compares_counts(table, tmp_path):
    options = [
        "--sampler",
        "ffbs",
        "--chains",
        2,
        "--warmup",
        100,
        "--samples",
        100,
        "--out",
        tmp_path,
    ]
    assert "Preferred number of clusters: 1" in command(
        "select", table, *DATA, "--clusters", "1,2", *options
    )
    assert pd.read_csv(tmp_path / "selection.csv")["preferred"].tolist() == [True, False]


def test_text_from_the_table_is_not_obeyed_by_a_terminal_or_a_spreadsheet(tmp_path):
    rows = pd.DataFrame({"id": ["=1+1", "-3"], "t": 0, "@x": ["+ve", "\x1b[31m[bold]red"]})
    write_csv(tmp_path / "t.csv", rows.assign(result=["+", "-"], number=-0.5), index=False)
    assert (tmp_path / "t.csv").read_text().splitlines()[:2] == [
        "id,t,'@x,result,number",
        "'=1+1,0,'+ve,+,-0.5",
    ]
    panel = cj.read_panel(tmp_path / "t.csv", id="id", time="t", channels=["@x"])
    assert set(panel.ids) == {"=1+1", "-3"} and "+ve" in panel.levels[0]
    assert r"\x1b[31m[bold]red" in command(
        "check", tmp_path / "t.csv", "--id", "id", "--time", "t", "--channels", "@x"
    )


def rows_of_the_demo(printed):
    """Return the truth, the estimate and the interval of each row that was found, by its name."""
    rows = re.findall(r"^  (.+?)  +(\S+) +(\S+) +(\S+) to (\S+) +found$", printed, re.MULTILINE)
    return {name: [float(x.removesuffix("%")) for x in figures] for name, *figures in rows}


@pytest.mark.slow
def test_the_demo_finds_the_subgroups_links_and_effect_in_a_screenful(tmp_path):
    options = ["--seed", 4, "--chains", 2, "--samples", 200, "--out", tmp_path]
    printed = command("demo", *options)
    *lines, last = (line for line in printed.splitlines() if not line.startswith("After "))
    assert len(lines) < 30 and max(map(len, lines)) <= 100
    assert last == f"The report is {tmp_path / 'report.html'}."
    assert {"simulated_trial.csv", "report.html", "effect.csv"} <= set(os.listdir(tmp_path))
    assert "already holds" in command("demo", *options, code=2)

    rows = rows_of_the_demo(printed)
    assert {name: row[0] for name, row in rows.items() if "carriers" in name} == {
        "brief carriers: share of the patients": 60,
        "lasting carriers: share of the patients": 40,
        "from nares to throat, in brief carriers": 8,
        "from nares to skin, in brief carriers": 6,
        "from throat to skin, in lasting carriers": 9,
    }
    for name, figures in rows.items():
        truth, median, lower, upper = np.log(figures) if name.startswith("from") else figures
        assert abs(median - truth) < 5 * (upper - lower) / 3.29, name  # five standard errors

    count, arms = 100_000, np.resize(demo.ARMS, 200_000)
    model, truth = demo.MODEL, demo.true_params()
    large = cj.simulate(jax.random.key(0), model, truth, 2 * count, 7, covariates={"arm": arms})
    own = 100 * np.asarray(large.observations)[:, 1:].mean(1)
    difference = own[arms == "drug"].mean(0) - own[arms == "placebo"].mean(0)
    error = np.array([rows[site][0] for site in demo.SITES]) - difference
    assert (abs(error) < 0.05 + 4 * own.std(0) * np.sqrt(2 / count)).all()

    # A cluster is matched by its members, and not by its number or its size.
    swapped = demo._comparison(cj.load(tmp_path), 1 - demo.simulated(4)[1])
    truth, median, *_ = rows_of_the_demo(swapped)["lasting carriers: share of the patients"]
    assert (truth, median) == (40, rows["brief carriers: share of the patients"][1])
