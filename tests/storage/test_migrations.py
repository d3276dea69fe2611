"""A stored fit says which faults of its release touched it. The fits in `stored` are of simulated data."""

import dataclasses
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import chmm_jax as cj
from chmm_jax.storage import migrations

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("corrected/untouched.nc", []),
        ("version_5/finished", []),
        ("corrected/staggered.nc", ["everyone to enter at the earliest time", "guessed"]),
        ("corrected/late_entry_and_age.nc", ["but not end", "held 'age' still", "guessed"]),
        ("corrected/survivors_as_a_cause.nc", ["read differently", "from 100", "guessed"]),
    ],
)
def test_opening_a_fit_names_its_faults(name, faults):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cj.load(STORED / name)
    said = [str(x.message) for x in caught if x.category is cj.ReadingWarning]
    assert said == list(fit.panel.warnings) and len(said) == len(faults)
    assert all(fault in text for fault, text in zip(faults, said, strict=True))


def test_the_faults_are_kept_when_a_fit_is_saved_again(tmp_path):
    with pytest.warns(cj.ReadingWarning):
        (fit := cj.load(STORED / "corrected/staggered.nc")).save(tmp_path / "again.nc")
    with pytest.warns(cj.ReadingWarning):
        assert cj.load(tmp_path / "again.nc").panel.warnings == fit.panel.warnings


def notices(panel, model, **history):
    draws = xr.Dataset({"weights": ("cluster", np.ones(1, np.float32))})
    fields = {"posterior": draws, "sample_stats": {"lp": None}, "history": history}
    fields |= {"panel": panel, "model": panel.resolve_names(model)}
    return " ".join(migrations.panel_of_version_4(SimpleNamespace(**fields)).warnings)


def panel_of(count, steps, end=None, **options):
    table = pd.DataFrame({"id": np.arange(count * steps) // steps, "t": list(range(steps)) * count})
    table["y"] = np.random.default_rng(0).normal(5, 1, len(table)).round(1)
    if end is not None:
        table = table.assign(end=end, why=np.where(table["id"] % 2, "dead", "alive"))
        options = {"end_time": "end", "end_cause": "why"}
    families = {"y": "gaussian"}
    return cj.read_panel(table, id="id", time="t", channels=["y"], families=families, **options)


def test_ends_between_steps_long_series_and_underflow_are_named():
    model = cj.Model((2,))
    assert not notices(panel_of(6, 3, end=3), model) and not notices(panel_of(1, 2000), model)
    assert "time at risk of 6 individuals" in notices(panel_of(6, 3, end=2.4), model)
    assert "over 2,000 steps" in notices(panel_of(1, 2001), model)
    assert "wrong for the individuals '2'" in notices(panel_of(6, 3), model, underflowing=[2])


def test_a_code_that_was_taken_for_a_reading_is_named():
    panel = panel_of(40, 5)
    assert not notices(panel, cj.Model((2,)))
    coded = dataclasses.replace(
        panel, values=np.where(panel.values == panel.values.max(), 888, panel.values)
    )
    assert "may be a code" in notices(coded, cj.Model((2,)))
