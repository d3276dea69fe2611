"""What earlier releases stored still opens. The files in `stored` are simulated and never remade."""

import json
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
from chmm_jax.model import space
from chmm_jax.modes import starts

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


def resumed(stored, tmp_path):
    """Return what the command printed, its fit, and the draws that the checkpoint held."""
    out = shutil.copytree(stored, tmp_path / "copy") / "unfinished"
    with np.load(out / "checkpoint.npz") as archive:
        before = archive["draws"]
    result = CliRunner().invoke(
        main, ["fit", "--out", str(out), "--resume"], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split()), cj.load(out), before


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored",
    [path / "on_steps" if path == ROUNDED else path for path in VERSIONS],
    ids=[path.name for path in VERSIONS],
)
def test_a_run_of_an_earlier_format_goes_on_from_its_last_draws(stored, tmp_path, monkeypatch):
    begun, at_params = [], starts.at_params
    monkeypatch.setattr(starts, "at_params", lambda *x: begun.append(x[1]) or at_params(*x))
    printed, fit, before = resumed(stored, tmp_path)
    remark = f"The {before.shape[1]} draws that each chain had made are discarded."
    assert remark in printed and remark in fit.history["reason"]
    assert fit.sample_stats["acceptance_rate"].shape[1] > before.shape[1]
    assert fit.history["search"]["modes"]
    last = space.unflatten(fit.model, before[:, -1, : space.num_estimated(fit.model)])
    (positions,) = begun
    data = fit.panel.data(fit.model)
    for chain, position in enumerate(positions):  # Renumbering states leaves the likelihood alone.
        np.testing.assert_allclose(
            cj.log_likelihood(fit.model, position, data),
            cj.log_likelihood(fit.model, jax.tree.map(lambda x, c=chain: x[c], last), data),
            atol=1e-4,
        )


@pytest.mark.slow
def test_a_run_of_the_present_format_keeps_its_draws(tmp_path):
    """If this fails, a sampler's state has changed. Raise the checkpoint's format."""
    printed, fit, before = resumed(STORED.parent / "checkpoint_5", tmp_path)
    rates = fit.sample_stats["acceptance_rate"].values
    assert 0 < before.shape[1] < rates.shape[1] and "discarded" not in printed
    np.testing.assert_array_equal(rates[:, : before.shape[1]], before[..., -1])


@pytest.mark.slow
def test_a_run_of_an_earlier_format_that_jumped_between_modes_searches_again(tmp_path):
    stored = shutil.copytree(STORED.parent / "version_2", tmp_path / "edited")
    with np.load(saved := stored / "unfinished" / "checkpoint.npz") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    header["search"]["modes"] = [{"logdensity": 0, "share": 0.5, "num_starts": 3}] * 2
    np.savez(saved, **arrays | {"header": json.dumps(header)})
    earlier = Path(shutil.copy(stored / "finished" / "posterior.nc", saved.parent)).read_bytes()
    printed, fit, _ = resumed(stored, tmp_path)
    assert (tmp_path / "copy" / "unfinished" / "earlier_posterior.nc").read_bytes() == earlier
    assert "the modes are found again" in printed and fit.modes()["logdensity"].max() < 0


@pytest.mark.slow
def test_a_version_1_run_goes_on_with_the_sampler_that_it_had(tmp_path):
    """Its `auto` chose NUTS, whose coordinates for a sparse prior were others."""
    saved = shutil.copy(STORED / "sparse_nuts.npz", tmp_path)
    model = cj.Model((2,), 2, priors=cj.Priors(weights=0.3))
    observations = (np.arange(120).reshape(30, 4, 1) * 7 % 11 > 5).astype(int)
    with pytest.warns(cj.ReadingWarning, match="last positions"):
        fit = cj.fit(observations, model, num_chains=1, num_samples=40, checkpoint=saved)
    lp = fit.sample_stats["lp"].values
    assert (fit.settings.sampler, fit.settings.num_warmup) == ("nuts", 300)
    last = cj.collapsed_nuts.unconstrain(model, jax.tree.map(lambda x: x[0, -1], fit.params))
    assert len(np.unique(lp)) > 10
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
