"""Covariates: their types, categories and gaps."""

import pandas as pd
import pytest

from chmm_jax import InputError, Model
from chmm_jax.panel.scaling import resolved
from tests.tables.tables import covariate, first, noted, read, stored


def test_covariate_types():
    assert covariate([1, None, 1, 2]).covariates["x"].tolist() == [1.0, 2.0]
    assert covariate(["m", "M", "m", "none"]).covariates["x"].tolist() == ["m", "none"]
    assert covariate([1, 1.0, 1, "01"], categorical=["x"]).covariates["x"].tolist() == ["1", "01"]


def test_a_changing_covariate_is_carried():
    panel = covariate([5, 6, 7, 8])
    assert panel.covariates["x"].tolist() == [[5, 5, 5, 6, 7], [8] * 5]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([5, None, 7, 8], "'x' is missing in row 1.*individual '1'"),
        ([5, 5, 5, None], "'x' is missing in row 3.*individual '2'"),
        ([5, 6, "<7", 8], r"row 2, column 'x' \('<7'\).*--categorical"),
    ],
)
def test_covariate_mistakes(values, message):
    with pytest.raises(InputError, match=message):
        covariate(values)


def test_a_covariate_may_be_blank_at_the_last_visit():
    panel = covariate([5, 6, None, 8])
    assert panel.covariates["x"][0].tolist() == [5, 5, 5, 6, 6]


def test_gaps_are_carried_over_or_their_individuals_left_out_and_counted():
    carried = covariate([5, None, 7, 8], covariate_gaps="carry")
    assert carried.covariates["x"][0].tolist() == [5, 5, 5, 5, 7] and noted(carried, "in 1 cell")
    for values, ids, kept in [([5, None, 7, 8], ("2",), 8), ([5, 5, 5, None], ("1",), 5)]:
        panel = covariate(values, covariate_gaps="drop")
        assert (panel.ids, len(panel.observations)) == (ids, 1) and noted(panel, "Left out 1 of 2")
        assert (panel.covariates["x"] == kept).all()


def test_an_undated_row_gives_a_constant_covariate_and_no_visit():
    rows = [(1, None, None, 40), (1, 3, 1, None), (1, 4, 0, None), (2, None, None, 55)]
    panel = read(rows, "id time a x", covariates="x")
    assert (first(panel), panel.covariates["x"].tolist()) == ([[1, 0], [-1, -1]], [40, 55])


def test_a_value_is_carried_back_in_time_only_if_asked():
    with pytest.raises(InputError, match=r"row 0, column 'x'.*later time.*--covariate-gaps"):
        covariate([None, None, "yes", "no"])
    panel = covariate([None, None, "yes", "no"], covariate_gaps="carry")
    assert panel.covariates["x"].tolist() == ["yes", "no"]


@pytest.mark.parametrize("continuous_time", [False, True])
def test_a_value_from_after_the_end_is_not_carried_back(continuous_time):
    rows = [(1, 0, 0, None, 3, "died"), (1, 5, None, 12, 3, "died"), (2, 0, 1, 8, 4, None)]
    options = {"end_time": "last", "end_cause": "why", "continuous_time": continuous_time}
    with pytest.raises(InputError, match=r"row 0, column 'x'.*later time.*--covariate-gaps"):
        read(rows, "id time a x last why", covariates="x", **options)


def test_a_gap_at_the_last_visit_is_refused_where_a_hazard_would_read_it():
    rows = [(1, 0, 0, 5, 3, "died"), (1, 1, 1, 9, 3, "died"), (1, 2, 1, None, 3, "died")]
    with pytest.raises(InputError, match=r"row 2, column 'x'.*changes over time"):
        read(rows, "id time a x last why", covariates="x", end_time="last", end_cause="why")


def test_an_age_rises_between_the_rows():
    rows = [(n, t, t % 2, 40 + 7 * n + t) for n in range(4) for t in (0, 1, 4)]
    ages = read(rows, "id time a age", covariates="age").covariates["age"]
    assert ages.tolist() == [[40 + 7 * n + t for t in range(5)] for n in range(4)]


@pytest.mark.parametrize("promoted", range(1, 12))
def test_a_grade_that_a_few_move_up_in_is_no_clock(promoted):
    """The average rise may by chance be that of a clock in another unit, such as 1/365 or 1/52 a year."""
    grades = [[n % 3 + 1] * 2 + [n % 3 + 1 + 2 * (n < promoted)] for n in range(300)]
    rows = [(n, t, t % 2, grade) for n, own in enumerate(grades) for t, grade in enumerate(own)]
    panel = read(rows, "id time a grade", covariates="grade")
    assert (panel.rising, panel.covariates["grade"].tolist()) == ({}, grades)


def test_the_column_of_times_as_a_covariate_follows_the_grid():
    rows = [(1, 50, 0), (1, 54, 1), (2, 60, 1)]
    own = read(rows, covariates="time", step=2, origin="first-visit")
    assert own.covariates["time"].tolist() == [[50, 52, 54], [60, 62, 64]]


def test_a_declared_or_given_order_sets_the_reference():
    arms = ["placebo", "placebo", "drug", "drug"]
    table = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1] * 2, "a": [0, 1] * 2, "x": arms})
    factor = table.assign(x=pd.Categorical(arms, ["placebo", "drug"]))
    for source, options, reference in [
        (table, {}, "drug"),
        (factor, {}, "placebo"),
        (table, {"levels": {"x": ["placebo", "drug"]}}, "placebo"),
    ]:
        panel = read(source, "id time a x", covariates="x", **options)
        model = resolved(Model((2,), transition_covariates=["x"]), stored(panel))
        assert model.transition_covariates[0].levels[0] == reference
        assert panel.covariates["x"].tolist() == ["placebo", "drug"]


def each(values, **options):
    rows = [(n, 0, n % 2, value) for n, value in enumerate(values)]
    return read(rows, "id time a x", **{"covariates": "x"} | options)


def test_a_value_that_alone_has_a_unit_or_lacks_it_must_be_of_the_size_of_the_others():
    assert each(["64", "81 kg", "72"]).covariates["x"].tolist() == [64, 81, 72]
    for values in (["64", "8O", "72"], ["164 cm", "1.81", "172 cm"]):
        with pytest.raises(InputError, match=r"Only some.*row 1, column 'x'"):
            each(values)


def test_many_pairs_of_numbers_are_categories_only_if_asked():
    pressures = [f"{110 + 3 * n}/{70 + n}" for n in range(8)]
    with pytest.raises(InputError, match=r"pairs of numbers.*row 0.*--categorical"):
        each(pressures)
    assert each(pressures, categorical="x").covariates["x"].tolist() == pressures
    assert each(["3/3", "3/4"]).covariates["x"].tolist() == ["3/3", "3/4"]


@pytest.mark.parametrize("value", [1900, 1.9])
def test_a_new_value_in_another_unit_is_refused(value):
    earlier = stored(each([160, 172, 185]))
    assert each([120, 210], like=earlier).covariates["x"].tolist() == [120, 210]
    with pytest.raises(InputError, match=r"row 1, column 'x'.*another unit.*--not-missing"):
        each([170, value], like=earlier)
    assert each([value], like=earlier, not_missing=[value]).covariates["x"].tolist() == [value]
