"""What earlier releases stored still opens. The files in `stored` are simulated and never remade."""

import shutil
from pathlib import Path

import h5py
import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import chmm_jax as cj
from chmm_jax.cli.main import main

STORED = Path(__file__).parent / "stored" / "version_1"
VERSIONS = sorted(STORED.parent.glob("version_*"))
ROUNDED = STORED.parent / "version_4"


def test_an_old_search_is_not_taken_for_a_converged_one():
    fit = cj.load(STORED / "finished")
    assert not fit.history["search"]["exact"] and len(fit.modes()) == len(fit.history["modes"])


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_stored_run_opens_whole(stored):
    fit, written = (
        cj.load(stored / "finished"),
        pd.read_csv(stored / "finished" / "summary.csv", index_col=0),
    )
    np.testing.assert_allclose(fit.summary().loc[written.index, "mean"], written["mean"], rtol=1e-5)
    table = cj.read_panel(stored / "visits.csv", like=fit.panel)
    np.testing.assert_array_equal(table.values, fit.panel.values)
    assert (table.observations == fit.panel.observations).all() and table.ids == fit.panel.ids
    assert all(
        (table.covariates[name] == values).all() for name, values in fit.panel.covariates.items()
    )
    assert fit.model.shared_emission and fit.panel.labels[0] == 1 and np.isfinite(fit.waic().elpd)


def test_a_run_whose_table_is_now_read_differently_is_refused_and_keeps_its_files(tmp_path):
    """Its release rounded the ends that lie between two steps."""
    out = shutil.copytree(ROUNDED, tmp_path / "copy") / "unfinished"
    result = CliRunner().invoke(main, ["fit", "--out", str(out), "--resume"])
    assert result.exit_code and "read differently" in " ".join(result.output.split())
    for path in (ROUNDED / "unfinished").iterdir():
        assert (out / path.name).read_bytes() == path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored",
    [path / "on_steps" if path == ROUNDED else path for path in VERSIONS],
    ids=[path.name for path in VERSIONS],
)
def test_a_stored_checkpoint_resumes(stored, tmp_path):
    shutil.copytree(stored, tmp_path / "copy")
    out = tmp_path / "copy" / "unfinished"
    with np.load(out / "checkpoint.npz") as archive:
        before = archive["draws"]
    result = CliRunner().invoke(
        main, ["fit", "--out", str(out), "--resume"], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    statistics = cj.load(out).sample_stats
    rates, names = statistics["acceptance_rate"].values, list(statistics)
    assert 0 < before.shape[1] < rates.shape[1]
    column = names.index("acceptance_rate") - len(names)
    np.testing.assert_array_equal(rates[:, : before.shape[1]], before[..., column])


@pytest.mark.slow
def test_a_version_1_run_goes_on_with_the_sampler_and_the_parameters_that_it_had(tmp_path):
    """Its `auto` chose NUTS, whose coordinates for a sparse prior were others."""
    saved = shutil.copy(STORED / "sparse_nuts.npz", tmp_path)
    with np.load(saved) as archive:
        before = archive["draws"][..., -2]
    model = cj.Model((2,), 2, priors=cj.Priors(weights=0.3))
    observations = (np.arange(120).reshape(30, 4, 1) * 7 % 11 > 5).astype(int)
    fit = cj.fit(observations, model, num_chains=1, num_samples=40, checkpoint=saved)
    lp = fit.sample_stats["lp"].values
    assert (fit.settings.sampler, fit.settings.num_warmup) == ("nuts", 300)
    np.testing.assert_array_equal(lp[:, : before.shape[1]], before)
    last = cj.collapsed_nuts.unconstrain(model, jax.tree.map(lambda x: x[0, -1], fit.params))
    assert before.shape[1] < 40 and len(np.unique(lp[:, before.shape[1] :])) > 10
    assert cj.collapsed_nuts.logdensity(model, observations)(last) == pytest.approx(
        lp[0, -1], abs=0.05
    )


def test_the_rows_between_steps_and_what_rises_are_stored():
    stored = STORED.parent / "version_5"
    panel = cj.load(stored / "finished").panel
    again = cj.read_panel(stored / "visits.csv", like=panel)
    assert panel.rising == again.rising == {"age": pytest.approx(1 / 365.25)}
    for name in ("observations", "visit_times", "entry_time"):
        np.testing.assert_array_equal(getattr(panel.recorded, name), getattr(again.recorded, name))


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, content = tmp_path / "fit.nc", (STORED / "finished" / "posterior.nc").read_bytes()
    start = content.index(cj.load(STORED / "finished").posterior["weights"].values.tobytes()[:16])
    for damaged in (
        b"",
        b"a,b\n1,2\n",
        content[: len(content) // 2],
        content[:start] + b"\xff" * 4 + content[start + 4 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(cj.InputError, match="is damaged"):
            cj.load(path)
    (newer := tmp_path / "newer.nc").write_bytes(content)
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(cj.InputError, match=r"format version 99.*Upgrade"):
        cj.load(newer)
