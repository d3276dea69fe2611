"""What the commands refuse, rebuild and print. They work on a copy of a stored run."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax.cli import placement
from chmm_jax.cli.main import main
from chmm_jax.storage import output
from chmm_jax.workflow import progress

STORED = Path(__file__).parents[1] / "storage" / "stored" / "version_2"
LONG = ["--id", "id", "--time", "t"]


def command(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def program(*arguments, **variables):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} | variables
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    arguments = [sys.executable, *map(str, arguments)]
    return subprocess.run(arguments, env=environment, capture_output=True, encoding="cp1252")


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Path("finished")


def test_a_run_reads_back_the_table_that_it_simulated(run):
    fit = cj.load(run)
    fit.panel.source["options"] |= {"separator": ";", "decimal": ","}
    fit.save("semicolons.nc")
    command("simulate", "semicolons.nc", "--out", "simulated.csv", "--individuals", 5)
    assert len(cj.read_panel("simulated.csv", like=fit.panel).ids) == 5


def contents():
    return {p: p.read_bytes() for p in Path().rglob("*") if p.is_file() and p.name != ".lock"}


@pytest.mark.parametrize(
    "arguments",
    [
        "report finished --out finished/posterior.nc",
        "report finished --out finished/summary.csv",
        "report finished --out copy.nc",
        "simulate finished --out unfinished/checkpoint.npz",
        "simulate --states 2 --out finished/states.csv",
        "predict finished visits.csv --out finished",
        "predict finished data/clusters.csv --out data",
        "fit data/clusters.csv --config finished/config.toml --out data",
        "fit visits.csv --config settings/config.toml --out settings",
    ],
)
def test_no_command_writes_over_an_input_or_a_run(run, arguments):
    for source, copy in {
        "finished/posterior.nc": "copy.nc",
        "visits.csv": "data/clusters.csv",
        "finished/config.toml": "settings/config.toml",
    }.items():
        Path(copy).parent.mkdir(exist_ok=True)
        shutil.copy(source, copy)
    before = contents()
    assert "would destroy it" in command(*arguments.split(), "--overwrite", code=2)
    assert contents() == before


def test_the_tables_of_endings_belong_only_to_a_run_that_has_causes(run):
    trial = shutil.copytree(STORED.with_name("version_4") / "finished", Path("trial"))
    for name in ("incidence.csv", "risks.csv"):
        output.protect_runs([run / name])
        with pytest.raises(cj.InputError, match="belongs to a fit"):
            output.protect_runs([trial / name])


def test_a_fit_is_not_saved_or_reported_over_its_own_table(run):
    fit = cj.load(run)
    fit.panel.source["file"] = str(Path("visits.csv").resolve())
    Path("link.csv").symlink_to("visits.csv")
    for write in (fit.save, fit.report):
        with pytest.raises(cj.InputError, match="is an input"):
            write("link.csv", overwrite=True)


def test_resuming_a_finished_run_rebuilds_its_missing_files_from_the_posterior_alone(run):
    (run / "summary.csv").write_text("edited by the user")
    for path in (run / "config.toml", Path("visits.csv")):
        path.unlink()
    command("fit", "--out", run, "--resume")
    assert {path.name for path in run.iterdir()} == {*output.OUTPUTS, ".lock"}
    assert (run / "summary.csv").read_text() == "edited by the user"
    rebuilt, expected = pd.read_csv(run / "clusters.csv"), cj.load(run).clusters()
    assert rebuilt["cluster"].tolist() == expected["cluster"].tolist()


@pytest.mark.slow
def test_a_damaged_posterior_gets_one_message_and_no_traceback(run):
    content = (run / "posterior.nc").read_bytes()
    (run / "posterior.nc").write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
    result = program("-m", "chmm_jax", "report", run)
    assert result.returncode == 2
    assert "is damaged" in result.stderr and len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        "simulate finished --out new.csv --individuals",
        "simulate --states 2,2 --out new.csv --steps",
        "predict finished --out predicted --horizon",
    ],
)
def test_a_size_that_cannot_fit_is_refused_by_its_flag(run, arguments):
    message = command(*arguments.split(), 10**12, code=2)
    assert arguments.split()[-1] in message and "GB" in message


@pytest.mark.slow
def test_only_new_individuals_are_called_held_out(run):
    table, name = pd.read_csv("visits.csv", dtype=str), cj.load(run).panel.source["options"]["id"]
    first = table[name] == table[name][0]
    table.assign(**{name: "new" + table[name]}).to_csv("all.csv", index=False)
    table.assign(**{name: table[name].mask(first, "new")}).to_csv("one.csv", index=False)
    kinds = {"visits.csv": "\nIn-sample", "one.csv": "\nMostly in-sample", "all.csv": "\nHeld-out"}
    for file, kind in kinds.items():
        assert kind in command("predict", run, file, "--out", "predicted", "--overwrite")


@pytest.mark.slow
def test_a_level_that_the_output_cannot_encode_is_spelt_out(tmp_path):
    (table := tmp_path / "t.csv").write_text("id,t,x\n1,0,<10 µg\n1,1,≥10 µg\n", "utf-8")
    arguments = ["-m", "chmm_jax", "check", table, *LONG, "--channels", "x"]
    result = program(*arguments, PYTHONIOENCODING="cp1252")
    assert result.returncode == 0 and r"\u226510 µg" in result.stdout


@pytest.mark.parametrize(
    "name",
    [
        "simulate",
        *(pytest.param(name, marks=pytest.mark.calibration) for name in ("predict", "report")),
    ],
)
@pytest.mark.slow
def test_a_second_run_loads_from_the_cache_in_silence(name, tmp_path):
    arguments = ["-m", "chmm_jax", name, STORED / "finished", "--overwrite", "--out"]
    for _ in range(2):
        result = program(*arguments, tmp_path / "new", XDG_CACHE_HOME=str(tmp_path))
        assert (result.returncode, result.stderr) == (0, "")
        assert list((tmp_path / "chmm-jax").iterdir())


CACHED = """
import jax
from chmm_jax.cli import launch, native_errors
native_errors.start_filter()
launch.enable_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
for function in (jax.lax.sin, jax.lax.cos):
    jax.jit(function)(1.0)
"""


@pytest.mark.slow
def test_a_cache_entry_whose_writing_was_cut_short_is_replaced(tmp_path):
    def hits():
        result = program("-c", CACHED, XDG_CACHE_HOME=str(tmp_path))
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.count("cache_hits")

    assert hits() == 0
    (sine,), (cosine,) = (tmp_path.glob(f"*/jit_{name}-*-cache") for name in ("sin", "cos"))
    sine.unlink()
    cosine.write_bytes(cosine.read_bytes()[:100])
    cosine.with_name(cosine.name.replace("-cache", "-atime")).unlink()
    assert (hits(), hits()) == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scenario finished --at dose=1 --at dose=2", "'dose' is given twice, as '1' and as '2'"),
        ("scenario finished --start a=0 --start b=0 --start a=1", "'a' is given twice"),
        ("check visits.csv --families a=poisson,a=gaussian", "'a' is given twice"),
        ("check visits.csv --channels a --channels=b", "Give it once, as --channels A,B,C"),
        ("predict finished --out new --at 1 --at 2", "--at is given twice"),
    ],
)
def test_a_second_value_never_replaces_the_first(run, arguments, message):
    assert message in command(*arguments.split(), code=2)


def test_real_native_errors_are_shown_even_after_a_crash():
    alarm = "E1 cpu_aot_loader.cc:195] Loading. Target machine feature +{} is not  supported\n"
    lines = alarm.format("prefer-no-gather") + alarm.format("avx512f") + "last words"
    code = "import os; from chmm_jax.cli.native_errors import start_filter; start_filter(); "
    result = program("-c", f"{code}os.write(2, {lines.encode()!r}); os.kill(os.getpid(), 9)")
    assert result.stderr == alarm.format("avx512f") + "last words"


@pytest.mark.parametrize("show", [True, False])
def test_redirected_progress_comes_as_lines(show, monkeypatch, capsys):
    class Running:
        class progress:
            iteration, goal = 1200, 4000

    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    expected, printed = "s: sampling, iteration 1,200 of 4,000\n", ""
    with progress.progress_bar(show) as observe:
        observe("sampling", Running)
        for _ in range(2000 if show else 10):
            time.sleep(0.01)
            if expected in (printed := printed + capsys.readouterr().err):
                break
    assert expected in printed if show else printed == ""


def test_the_coordinator_explains_a_loopback_name_and_honours_the_variable(monkeypatch, capsys):
    hosts = {"node0": "127.0.1.1", "node1": "192.0.2.7"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, _: [(0, 0, 0, "", (hosts[name], 0))])
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    for address in ("127.0.0.1:8476", "[::1]:8476", "localhost:8476", "node1:8476"):
        assert placement.bind_address(address, 0) == address
    assert capsys.readouterr().err == ""
    assert placement.bind_address("node0:8476", 0) == "node0:8476"
    assert "JAX_COORDINATOR_BIND_ADDRESS" in capsys.readouterr().err
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:9000")
    assert placement.bind_address("node0:8476", 0) == "127.0.0.1:9000"


def test_check_alone_lists_the_columns(tmp_path):
    (table := tmp_path / "t.csv").write_text("Swabs\nid;t;x;note\n1;0;neg;\n1;1;pos;\n2;0;pos;\n")
    columns = json.loads(command("check", table, "--json"))["columns"]
    assert [column["name"] for column in columns] == ["id", "t", "x", "note"]
    assert [column["examples"] for column in columns[2:]] == [["pos", "neg"], []]
    assert (
        "x: 2 distinct values" in (printed := command("check", table)) and "--channels" in printed
    )


@pytest.mark.parametrize(("name", "mark"), [("tab", "\t"), ("TAB", "\t"), ("semicolon", ";")])
def test_a_separator_may_be_named(tmp_path, name, mark):
    (table := tmp_path / "t.txt").write_text("id t x\n1 0 a,b\n1 1 c\n".replace(" ", mark))
    printed = command("check", table, *LONG, "--channels", "x", "--separator", name, "--json")
    assert json.loads(printed)["channels"]["x"]["levels"] == ["a,b", "c"]


def test_one_number_of_states_holds_for_every_process(tmp_path):
    (table := tmp_path / "t.csv").write_text("id,t,x,y,z\n1,0,0,1,2\n1,1,1,0,1\n1,2,2,0,0\n")
    arguments = ["check", table, *LONG, "--channels", "x,y,z"]
    assert " 8 joint states" in command(*arguments, "--states", 2)
    assert " 18 joint states" in command(*arguments)


def test_check_shows_baselines_and_covariates(tmp_path):
    rows = ['id,t,"Site (choice=Nose, left)","b, c",age,arm', "1,V0,Checked,x,61,drug"]
    rows += ["1,Exit,Unchecked,y,,drug", "2,V0,Checked,y,48,sham", "2,Exit,Checked,x,48,sham"]
    (table := tmp_path / "t.csv").write_text("\n".join(rows))
    arguments = ["check", table, *LONG, "--channels", 'Site (choice=Nose, left),"b, c"']
    arguments += ["--covariates", "age,arm", "--levels", "arm=sham,drug", "--visits", "Exit=1"]
    printed = command(*arguments)
    assert "the baseline is Unchecked" in printed and "y (2); they have no order" in printed
    assert "age: numeric, from 48 to 61; constant in each individual; 1 cell filled in" in printed
    assert "with the reference 'sham'" in printed
    assert json.loads(command(*arguments, "--json"))["channels"]["b, c"]["baseline"] is None
