"""The flags for constraints and priors, and those that the verdict's remedies name."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax.cli import options
from chmm_jax.cli.main import main

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_1"


@pytest.fixture
def data(tmp_path):
    (table := tmp_path / "t.csv").write_text(
        "id,t,a,b,age\n1,0,0,no,5\n1,1,0.5,yes,5\n2,0,0,no,7\n2,1,1,no,7\n"
    )
    return [str(table), "--id", "id", "--time", "t", "--channels", "a,b"]


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def test_the_flags_build_the_model_that_python_would(data):
    flags = shlex.split(
        "--shared-emission --error-free b --fixed-emission a,0,1,0 --fixed-initial a,0 "
        "--forbidden-transitions a,1,0 --absorbing-states b,yes --coupling a=b --clusters 2 "
        "--prior weights=0.5 --prior coupling=laplace:2 --prior intercept=3 --prior emission=9,2 "
        "--membership-covariates age --center age=6"
    )
    given = main.commands["check"].make_context("check", data + flags).params
    found = options.configuration(given)
    panel = found.panel()
    right = [[9, 2, 2], [2, 9, 2], [2, 2, 9]]
    assert panel.resolve_names(found.model_for(panel)) == cj.Model(
        (3, 2),
        2,
        shared_emission=True,
        error_free_channels=[1],
        fixed_emission=[(0, 0, 2, 0.0)],
        fixed_initial=[(0, 0, 1.0)],
        forbidden_transitions=[(0, 2, 0)],
        absorbing_states=[(1, 1)],
        coupling_mask=[[False, True], [False, False]],
        membership_covariates=[cj.Covariate("age", center=6)],
        priors=cj.Priors(0.5, emission=[right] * 2, intercept=cj.Normal(3), coupling=cj.Laplace(2)),
    )
    printed = run("check", *data, *flags)
    assert 'a never goes from "1" to "0"' in printed and "only links run from b to a" in printed
    assert "No process is linked" in run("check", *data, "--coupling", "none")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--absorbing-states a", "PROCESS,STATE"),
        ("--fixed-initial a,0,most", "not a number"),
        ("--absorbing-states a,2", "Write one of"),
        ("--prior emision=2", "Did you mean 'emission'"),
        ("--prior coupling=cauchy:1", "Choose from"),
        ("--center age=3", "no covariate of the model"),
        ("--coupling a", "PROCESS=A,B"),
    ],
)
def test_a_wrong_flag_is_refused(data, flags, message):
    assert message in run("check", *data, *flags.split(), code=2)


def test_every_option_that_a_finding_names_is_a_flag_of_fit():
    folder = Path(cj.__file__).parent / "results"
    text = "".join(
        (folder / name).read_text() for name in ("cautions.py", "convergence.py", "misfit.py")
    )
    flags = {flag for option in main.commands["fit"].params for flag in option.opts}
    named = set(re.findall(r"--[a-z][a-z-]+", text))
    assert len(named) > 10 and named <= flags


def test_scenario_compares_two_arms_of_a_first_release_run(tmp_path):
    arms = ["--at", "arm=placebo", "--against", "arm=active"]
    printed = run("scenario", STORED / "finished", *arms, "--out", tmp_path / "arms.csv")
    assert "Share in each state at month 3" in printed and "difference" in printed
    expected = cj.load(STORED / "finished").scenario({"arm": "placebo"}, {"arm": "active"})
    pd.testing.assert_series_equal(
        pd.read_csv(tmp_path / "arms.csv")["mean"], expected["mean"], atol=1e-6
    )


@pytest.mark.slow
def test_select_compares_states_and_plots_them(tmp_path):
    table = cj.load(STORED / "finished").panel.source["options"]
    arguments = [STORED / "visits.csv", "--id", table["id"], "--time", table["time"]]
    arguments += ["--channels", table["channels"][0], "--clusters", 1, "--compare-states", "1-2"]
    brief = ["--chains", 2, "--warmup", 20, "--samples", 20, "--starts", 1]
    assert "Preferred model: 1 state and 1 cluster" in run(
        "select", *arguments, *brief, "--out", tmp_path
    )
    written = pd.read_csv(tmp_path / "selection.csv")
    assert written[["states", "clusters", "preferred"]].values.tolist() == [
        [1, 1, True],
        [2, 1, False],
    ]
    assert cj.load(tmp_path / "posterior_2_states_1_clusters.nc").model.num_states == (2,)
    assert (tmp_path / "selection.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["check", "fit", "select"])
def test_help_shows_the_main_flags_first_and_then_every_other(command):
    text = run(command, "--help")
    main_flags = re.findall(r"^  (--[\w-]+)", text.split("\nOther layouts:")[0], re.MULTILINE)
    assert {"--id", "--time", "--channels", "--clusters"} <= set(main_flags)
    assert len(main_flags) <= 15
    flags = [x.opts[0] for x in main.commands[command].params if x.opts[0].startswith("--")]
    assert sorted(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)) == sorted(flags)
