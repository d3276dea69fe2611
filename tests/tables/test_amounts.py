"""Codes for a missing value among measurements and covariates, units, and the categories of a covariate."""

import numpy as np
import pandas as pd
import pytest

from chmm_jax import InputError, read_panel
from tests.tables.tables import stored


def read(cells, role, **options):
    """Give each cell an individual, and return the panel with the cells as it holds them."""
    table = pd.DataFrame({"id": range(len(cells)), "time": 0, "a": 0, "x": cells})
    roles = {
        "covariate": {"channels": "a", "covariates": "x"},
        "channel": {"channels": "x", "families": {"x": "gaussian"}},
    }
    panel = read_panel(table, id="id", time="time", **roles[role] | options)
    return panel, (panel.covariates["x"] if role == "covariate" else panel.values[:, 0, 0]).tolist()


ROLES = pytest.mark.parametrize("role", ["covariate", "channel"])
HEIGHTS = [171.0, 158.0, 183.0, 166.0, 175.0, 162.0]


@ROLES
@pytest.mark.parametrize(
    "codes", [[999], [777], [-9], [-1], [999.9], [9998, 9999], [888, 999, 888], [-99, 999]]
)
def test_a_code_is_refused_with_its_cell_and_either_answer_settles_it(role, codes):
    cells = HEIGHTS + codes
    with pytest.raises(InputError, match=rf"row 6, column 'x'.*--missing.*'x={codes[0]}'.*--not-m"):
        read(cells, role)
    assert read(cells, role, not_missing=codes)[1] == cells
    kept = read(cells, role, missing={"x": codes}, covariate_gaps="drop")[1]
    assert [value for value in kept if not np.isnan(value)] == HEIGHTS


def test_a_code_may_be_missing_in_one_column_and_a_value_in_another():
    table = pd.DataFrame({"id": 1, "time": range(4), "a": [0, 1, 99, 1], "kg": [97, 98, 99, 101]})
    options = {"id": "id", "time": "time", "channels": "a", "covariates": "kg"}
    panel = read_panel(table, **options, missing=["a=99"])
    assert panel.observations.ravel().tolist() == [0, 1, -1, 1]
    assert panel.covariates["kg"].tolist() == [[97, 98, 99, 101]]


@ROLES
@pytest.mark.parametrize(
    "cells",
    [[*HEIGHTS, 1710], [64, 71, 88], [55, 62, 99], [-2, 0, 3, -1, 1], [420, 999, 1310, 760]],
)
def test_outliers_and_ordinary_values_written_like_codes_are_read(role, cells):
    assert read(cells, role)[1] == cells


def test_a_code_within_the_range_is_known_by_how_often_it_comes():
    values = np.random.default_rng(0).lognormal(6.5, 0.6, 300).round().tolist()
    assert max(values) > 999 and read([*values, 999], "channel")[1][-1] == 999
    with pytest.raises(InputError, match="'x=999'"):
        read(values + [999] * 40, "channel")


STUDIES = {
    "ages": lambda rng, size: rng.normal(70, 11, size).round(),
    "laboratory values": lambda rng, size: rng.lognormal(3, 0.5, size).round(1),
    "counts": lambda rng, size: rng.negative_binomial(2, 0.3, size).astype(float),
    "changes": lambda rng, size: rng.normal(0, 8, size).round(),
}


@pytest.mark.parametrize("kind", STUDIES)
def test_simulated_columns_are_read_when_clean_and_refused_with_one_code(kind):
    rng, refused = np.random.default_rng(1), 0
    for _ in range(30):
        values = STUDIES[kind](rng, rng.integers(30, 400)).tolist()
        try:
            read(values, "channel")
        except InputError:
            refused += 1
        with pytest.raises(InputError, match="may be a code"):
            read([*values, rng.choice([888, 999, 9999, -999])], "channel")
    # At one false alarm in a thousand columns, four in thirty have a chance below one in a million.
    assert refused < 4


@ROLES
def test_new_data_are_judged_beside_the_earlier_values(role):
    earlier = stored(read([150, 420, 980, 1100, 95], role)[0])
    assert read([150, 151, 152, 888], role, like=earlier)[1][-1] == 888
    with pytest.raises(InputError, match="'x=999'"):
        read([999], role, like=stored(read(HEIGHTS, role)[0]))


@ROLES
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["171 cm", "158cm", "183 CM", "166"], [171, 158, 183, 166]),
        (["1 year", "2.5 years"], [1, 2.5]),
        (["12%", "7,5 %"], [12, 7.5]),
        (["$1,200.50", "$80"], [1200.5, 80]),
        (["61 mL/min/1.73m2", "1.2e2 mL/min/1.73m2"], [61, 120]),
    ],
)
def test_values_in_one_unit_are_numbers(role, cells, values):
    assert read(cells, role)[1] == values


@ROLES
def test_two_units_are_refused_within_a_table_and_between_two(role):
    with pytest.raises(InputError, match=r"row 2, column 'x' \('5.9 ft'\).*one unit"):
        read(["171 cm", "158 cm", "5.9 ft"], role)
    earlier = stored(read(["171 cm", "158 cm"], role)[0])
    with pytest.raises(InputError, match="the earlier data had 'cm'"):
        read(["1.65 m"], role, like=earlier)


def test_a_word_for_no_result_among_measurements_is_missing():
    values = read(["<2 mg", "not done", "5 mg"], "channel")[1]
    np.testing.assert_array_equal(values, [2, np.nan, 5])


@pytest.mark.parametrize(
    "cells",
    [
        ["10 mg", "20 mg", "placebo"],
        ["1a", "1b", "2a"],
        ["1st", "2nd", "3rd"],
        ["18-39", "40-64", "65+"],
        ["Austria", "Australia", "UK"],
        ["north east", "north west"],
    ],
)
def test_categories_stay_as_they_are_written(cells):
    assert read(cells, "covariate")[1] == cells


def test_spellings_of_a_category_are_merged():
    assert read(["male", "F", "M", "female"], "covariate")[1] == [
        "male",
        "female",
        "male",
        "female",
    ]


@pytest.mark.parametrize(
    ("cells", "option", "value"),
    [
        (["urban", "rural", "Unknown"], "not_missing", ["x=unknown"]),
        (["no", "yes", "ND"], "not_missing", ["x=nd"]),
        (["active", "placebo", "plcebo"], "levels", {"x": ["active", "placebo", "plcebo"]}),
        (["2021-03-01", "2021-04-01"], "categorical", ["x"]),
        (["5 mg", "1 g"], "categorical", ["x"]),
    ],
)
def test_a_doubtful_category_is_refused_until_the_user_keeps_it(cells, option, value):
    with pytest.raises(InputError, match=rf"row \d, column 'x'.*{option}="):
        read(cells, "covariate")
    assert read(cells, "covariate", **{option: value})[1] == cells


@pytest.mark.parametrize("code", [0, 1000, 32767])
def test_a_far_reading_that_repeats_is_refused_however_it_is_written(code):
    pressures = np.random.default_rng(0).normal(125, 12, 200).round().tolist()
    assert read([*pressures, code], "channel")[1] == [*pressures, code]
    cells = pressures + [code] * 6
    with pytest.raises(InputError, match=r"row 200, column 'x'.*--missing.*--not-missing"):
        read(cells, "channel")
    np.testing.assert_equal(read(cells, "channel", missing=[code])[1], pressures + [np.nan] * 6)
    assert read(cells, "channel", not_missing=[code])[1] == cells
