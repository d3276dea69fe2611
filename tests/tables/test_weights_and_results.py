"""Reading weights, groups, uncertain results and exactly timed channels."""

import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.panel.recoding import recoded
from chmm_jax.tables.long_table import long_table

TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "t": [0, 1] * 3,
        "grade": ["none", "Mild or severe", "mild", "severe", "99", "none"],
        "w": [2, 2, 1, 1, 999, 999],
        "centre": [7, 7, 99, 99, 7, 7],
    }
)
UNCERTAIN = {"grade": {"mild or severe": ["mild", "severe"], 99: ["none", "mild", "severe"]}}


def read(table=TABLE, **options):
    return cj.read_panel(
        table, **{"id": "id", "time": "t", "channels": ["grade"], "uncertain": UNCERTAIN} | options
    )


def test_uncertain_results_are_no_levels_and_are_written_back():
    panel = read()
    assert panel.levels == (("none", "mild", "severe"),)
    assert panel.uncertain == [{"mild or severe": [1, 2], "99": [0, 1, 2]}]
    assert panel.observations[..., 0].tolist() == [[0, 3], [1, 2], [4, 0]]
    np.testing.assert_array_equal(
        cj.read_panel(long_table(panel), like=panel).observations, panel.observations
    )
    assert not [note for note in panel.notes if "missing" in note]


def test_new_data_in_another_order_keep_the_meaning_of_their_uncertain_results():
    other = recoded(read(levels={"grade": ["severe", "mild", "none"]}), read())
    np.testing.assert_array_equal(other.observations, read().observations)
    assert sorted(other.uncertain[0]["mild or severe"]) == [1, 2]


def test_case_weights_stay_and_survey_weights_get_a_mean_of_one():
    assert read(case_weights="w").case_weights.tolist() == [2, 1, 999]
    survey = read(survey_weights="w")
    np.testing.assert_allclose(survey.case_weights, np.array([2, 1, 999]) / 334)
    assert survey.has_survey_weights and read().case_weights is None


def test_any_number_names_a_group_and_new_data_may_have_others():
    panel = read(groups=["centre"])
    assert panel.covariates["centre"].tolist() == ["7", "99", "7"]
    later = cj.read_panel(
        TABLE.assign(centre=["7.0", "7.0", "Oslo", "OSLO", "99", "99"]), like=panel
    )
    assert [x.lower() for x in later.covariates["centre"]] == ["7", "oslo", "99"]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (
            {"w": [2, 2, -1, -1, 1, 1]},
            {"case_weights": "w"},
            "weight 'w' of individual '2' is negative",
        ),
        ({"w": [2, 3, 1, 1, 1, 1]}, {"survey_weights": "w"}, "individual '1' is not the same"),
        ({"w": 0}, {"case_weights": "w"}, "all zero"),
        ({"w": list("aabbcc")}, {"case_weights": "w"}, "hold text"),
        ({}, {"case_weights": "w", "survey_weights": "w"}, "not both"),
        (
            {"grade": ["no", "yes", "no or maybe"] * 2},
            {"uncertain": {"grade": ["no or maybe"]}},
            "may be 'maybe'",
        ),
        ({}, {"uncertain": {"grade": ["unsure"]}}, "two or more levels"),
        ({}, {"uncertain": {"grades": ["a or b"]}}, "Did you mean 'grade'"),
        ({}, {"exact_times": ["grade"]}, "A grid keeps no exact times"),
        ({}, {"exact_times": ["grade"], "continuous_time": True}, "neither a family nor uncertain"),
    ],
)
def test_bad_input_is_refused_by_name(changes, options, message):
    with pytest.raises(cj.InputError, match=message):
        read(TABLE.assign(**changes), **options)
