"""Reading channels of measurements and counts."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from tests.cli.test_runs import command


def read(cells, family, **options):
    table = pd.DataFrame({"id": "a", "time": range(len(cells)), "y": cells})
    return cj.read_panel(
        table, id="id", time="time", channels=["y"], families={"y": family}, **options
    )


@given(st.lists(st.floats(-1e12, 1e12) | st.none(), min_size=1, max_size=12), st.booleans())
def test_every_value_is_read_to_its_last_digit(values, as_text):
    values = np.array([1.0, *values, 2.0], float)
    panel = read(
        [repr(x) for x in values.tolist()] if as_text else values,
        "gaussian",
        not_missing=values[~np.isnan(values)],
    )
    np.testing.assert_array_equal(panel.values[0, :, 0], values)
    np.testing.assert_array_equal(panel.observations[0, :, 0] < 0, np.isnan(values))


@pytest.mark.parametrize(
    ("family", "cells", "values", "kinds"),
    [
        (
            "lognormal",
            ["<0.5", "≤ 0.5", "2", ">1e3", "NA", ">=7"],
            [0.5, 0.5, 2, 1e3, None, 7],
            "1102-2",
        ),
        ("gaussian", ["<-1", "-1", "0"], [-1, -1, 0], "100"),
        ("poisson", ["<5", "<=5", ">9", "≥9", "3.0"], [4, 5, 10, 9, 3], "11220"),
        ("student-t", ["<0,5", "1,25", "3"], [0.5, 1.25, 3], "100"),
    ],
)
def test_a_limit_is_censored_and_not_missing(family, cells, values, kinds):
    panel = read(cells, family)
    np.testing.assert_array_equal(panel.values[0, :, 0], np.array(values, float))
    assert panel.observations[0, :, 0].tolist() == [-1 if x == "-" else int(x) for x in kinds]
    assert any("censored" in note for note in panel.notes)


@pytest.mark.parametrize(
    ("family", "cells", "words"),
    [
        ("poisson", [1, 2, -12], "whole number.*row 4.*another family"),
        ("negative-binomial", [1, 2, 2.5], "whole number.*row 4.*another family"),
        ("lognormal", [1, 2, 0], "above zero.*row 4.*<0.5"),
        ("gaussian", [1, 2, "haemolysed"], "row 4.*holds no number.*--missing"),
        ("gaussian", [1, 2, "inf"], "row 4.*infinite.*make it missing"),
        ("student-t", [1, 2, "-Infinity"], "row 4.*infinite"),
        ("gaussian", [1, 2, "1e999"], "row 4.*infinite"),
        ("gaussian", [3, 3, 3], "same value everywhere.*row 2.*Leave it out"),
        ("gausian", [1, 2, 3], "Did you mean 'gaussian'"),
    ],
)
def test_a_bad_value_gets_an_error_with_its_row_and_the_remedy(family, cells, words, tmp_path):
    pd.DataFrame({"id": "a", "time": range(3), "y": cells}).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    with pytest.raises(cj.InputError, match=words):
        cj.read_panel(path, id="id", time="time", channels=["y"], families={"y": family})


def test_every_layout_gives_the_same_values():
    long = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1, 0, 1], "fev": ["2.5", "<1", "3", ""]})
    long["cough"], options = (
        ["no", "yes", "yes", "no"],
        {"id": "id", "families": {"fev": "gaussian"}},
    )
    expected = cj.read_panel(long, time="time", channels=["cough", "fev"], **options)
    wide = long.pivot(index="id", columns="time")
    wide = wide.set_axis([f"{name}_{time}" for name, time in wide.columns], axis=1).reset_index()
    stacked = long.melt(["id", "time"], var_name="test")
    for panel in (
        cj.read_panel(wide, channels=["cough", "fev"], **options),
        cj.read_panel(stacked, time="time", test="test", channels=["value"], **options),
        cj.read_panel(long, like=expected),
    ):
        np.testing.assert_array_equal(panel.values, expected.values)
        np.testing.assert_array_equal(panel.observations, expected.observations)
    np.testing.assert_array_equal(expected.values[..., 1], [[2.5, 1], [3, np.nan]])


def test_check_suggests_a_family_and_picks_none(tmp_path):
    rng = np.random.default_rng(0)
    columns = {
        "id": np.arange(300) // 3,
        "time": np.arange(300) % 3,
        "crp": rng.lognormal(size=300),
    }
    pd.DataFrame(columns).to_csv(path := tmp_path / "t.csv", index=False)
    assert "crp: 300 distinct" in (listing := command("check", path))
    assert "perhaps lognormal" in listing
    options = [path, "--id", "id", "--time", "time", "--channels", "crp"]
    assert "crp=lognormal" in command("check", *options, code=2)
    options += ["--families", "crp=gaussian"]
    facts = json.loads(command("check", *options, "--json"))["channels"]["crp"]
    assert (facts["family"], facts["suggested_family"], facts["count"]) == (
        "gaussian",
        "lognormal",
        300,
    )
    printed = command("check", *options)
    assert "lognormal may suit" in printed and "--states" in printed
    assert "--states" in command("fit", *options, "--out", tmp_path / "run", code=2)
