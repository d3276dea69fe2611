"""Wide tables, rows for processes and tests, ids in several columns, and REDCap exports."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chmm_jax import InputError, read_panel
from tests.tables.tables import first, noted, pens, read, stored


def test_wide_layout():
    table = pd.DataFrame(
        {"a_10": [1, None], "A.8": [0, None], "b_9": ["no", "yes"], "ab_1": 5, "sex": ["m", "f"]}
    )
    panel = read_panel(table, channels=["a", "b"], covariates=["sex"])
    assert (panel.ids, panel.times.tolist()) == (("1", "2"), [8, 9, 10])
    assert panel.observations.tolist() == [
        [[0, -1], [-1, 0], [1, -1]],
        [[-1, -1], [-1, 1], [-1, -1]],
    ]
    assert panel.covariates["sex"].tolist() == ["m", "f"]
    own = read_panel(table, channels=["a", "b"], origin="first-visit")
    assert own.observations[:, 0].tolist() == [[0, -1], [-1, 1]]


def test_wide_covariates_over_time():
    table = pd.DataFrame(
        {"id": ["x"], "a_1": 0, "a_2": None, "a_3": 1, "dose_1": 5, "dose_2": None, "dose_3": 7}
    )
    options = {"id": "id", "channels": ["a"], "covariates": ["dose"]}
    assert read_panel(table, **options).covariates["dose"].tolist() == [[5, 5, 7]]
    with pytest.raises(InputError, match=r"row 0, column 'dose_2'.*individual 'x'"):
        read_panel(table.assign(a_2=1), **options)


def test_wide_rows_that_share_an_id_must_agree():
    table = pd.DataFrame({"id": [1, 1], "a_1": [0, None], "a_2": [None, 1], "arm": ["x", "y"]})
    assert first(read_panel(table, id="id", channels="a")) == [[0, 1]]
    with pytest.raises(InputError, match=r"row 0, column 'arm'.*row 1, column 'arm'"):
        read_panel(table, id="id", channels="a", covariates="arm")


def test_process_layout():
    panel = pens(process="cow", channels=["a", "b"])
    assert panel.channels == ("2:a", "2:b", "10:a", "10:b")
    assert (panel.processes, panel.channel_process) == (("2", "10"), (0, 0, 1, 1))
    assert panel.levels == (("-", "+"), ("0", "1")) * 2
    assert panel.observations.tolist() == [[[0, 1, 1, 0], [1, -1, -1, -1]]]
    assert (panel.source["layout"], panel.source["visits_merged"]) == ("process", 0)


def wide(columns, **options):
    values = [[index % 3 for index in range(len(columns.split()))]]
    return read_panel(pd.DataFrame(values, columns=columns.split()), channels="swab", **options)


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ("swab_bl swab_1 swab_2", [0, 1, 2]),
        ("swab_0 swab_6m swab_1y", [0, 6, 12]),
        ("swab_day0 swab_day3 swab_week1", [0, 3, 7]),
        ("baseline_swab month_1_swab month_2_swab", [0, 1, 2]),
        ("swab swab.1 swab.2", [0, 1, 2]),
    ],
)
def test_wide_columns_may_name_their_visits(columns, times):
    panel = wide(columns)
    assert panel.times[(seen := panel.observations[0, :, 0] >= 0)].tolist() == times
    assert panel.observations[0, seen, 0].tolist() == [0, 1, 2]


def test_a_wide_covariate_with_a_bare_first_column_is_named_and_can_be_placed():
    table = pd.DataFrame({"a_1": [0], "a_2": 1, "a_3": 1, "mg": 5, "mg_2": 7, "mg_3": 9})
    with pytest.raises(
        InputError, match=r"'mg_2'.*give 'mg' a time in.*--visits.*--ignore-columns"
    ):
        read_panel(table, channels="a", covariates="mg")
    panel = read_panel(table, channels="a", covariates="mg", visits={"mg": 1})
    assert panel.covariates["mg"].tolist() == [[5, 7, 9]]
    panel = read_panel(table, channels="a", covariates="mg", ignore_columns=["mg_2", "mg_3"])
    assert panel.covariates["mg"].tolist() == [5]


def test_a_column_like_the_others_that_has_no_time_is_refused_until_it_gets_one_or_is_ignored():
    table = pd.DataFrame({"rash_1": ["no", "yes"], "rash_2": "no", "rash_exit": [None, "yes"]})
    with pytest.raises(InputError, match=r"row 1, column 'rash_exit'.*--visits.*--ignore-columns"):
        read_panel(table, channels="rash")
    assert first(read_panel(table, channels="rash", visits={"exit": 3})) == [[0, 0, -1], [1, 0, 1]]
    assert first(read_panel(table, channels="rash", ignore_columns="rash_exit")) == [[0, 0], [1, 0]]


def test_columns_that_only_share_a_name_need_no_option():
    table = pd.DataFrame({f"pain_{kind}{n}": [n, 0] for kind in ("", "night_") for n in (1, 2, 3)})
    table = table.assign(pain_date="2024-03-01", pain_unit="points", pain_blank=None)
    table = table.assign(age=[40, 50], age_at_onset=[38, 41], age2=[1600, 2500])
    panel = read_panel(table, channels="pain", covariates="age")
    assert (first(panel), panel.covariates["age"].tolist()) == ([[1, 2, 3], [0, 0, 0]], [40, 50])


COLUMNS = ["swab", "swab_0", "swab_1", "swab.2", "swab3", "swab_baseline", "swab_3m", "swab_week4"]
COLUMNS += ["swab_final", "swab_v2", "pre_swab", "day_7_swab", "swab_1_repeat", "Swab (5)"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(COLUMNS), min_size=1, max_size=6, unique=True))
def test_no_column_of_a_wide_table_is_lost(columns):
    table = pd.DataFrame([range(10, 10 + len(columns))], columns=columns)
    try:
        panel = read_panel(table, channels="swab", levels={"swab": table.iloc[0]})
    except InputError:
        return
    assert sorted(panel.observations[panel.observations >= 0]) == list(range(len(columns)))


CELLS = st.tuples(
    st.sampled_from("AB"), st.integers(1, 2), st.integers(0, 3), st.sampled_from("xy")
)


@settings(max_examples=60)
@given(st.lists(CELLS, min_size=1, unique=True), st.booleans(), st.booleans())
def test_no_cell_of_a_long_or_tall_table_is_lost_whichever_keys_are_named(cells, centre, test):
    rows = [(*cell, index) for index, cell in enumerate(cells)]
    options = {"id": ["centre", "id"] if centre else "id", "test": "test" if test else None}
    try:
        panel = read(rows, "centre id time test a", levels={"a": range(len(rows))}, **options)
    except InputError as error:
        assert "has two values" in str(error) and not (centre and test)
        return
    assert sorted(panel.observations[panel.observations >= 0]) == list(range(len(rows)))


def test_ids_that_repeat_between_centres_are_told_apart_and_never_advised_to_be_merged():
    rows = [(place, 7, time, value) for place, value in (("N", 0), ("S", 1)) for time in range(2)]
    with pytest.raises(InputError, match=r"--id\) with 'hospital,id'") as refusal:
        read(rows, "hospital id time a")
    assert "--conflicts" not in str(refusal.value)
    agreeing = [(*row[:3], row[2]) for row in rows]
    with pytest.raises(InputError, match=r"two rows.*'hospital,id'.*--conflicts"):
        read(agreeing, "hospital id time a")
    assert first(read(agreeing, "hospital id time a", conflicts="first")) == [[0, 1]]
    panel = read(rows, "hospital id time a", id="hospital,id")
    assert (panel.ids, first(panel)) == (("N/7", "S/7"), [[0, 0], [1, 1]])


def test_each_test_has_levels_of_its_own():
    rows = [
        (1, 0, "PCR", "NEG"),
        (1, 1, "PCR", "POS"),
        (1, 0, "GROW", "HIGH"),
        (1, 1, "GROW", "LOW"),
    ]
    columns = "id time LBTESTCD a"
    with pytest.raises(InputError, match=r"--test\) with 'LBTESTCD'"):
        read(rows, columns)
    for option in ("test", "process"):
        panel = read(rows, columns, **{option: "LBTESTCD"})
        assert panel.levels == (("LOW", "HIGH"), ("NEG", "POS"))
        assert panel.observations.tolist() == [[[1, 0], [0, 1]]]
    assert read(rows[1:2], columns, like=stored(panel)).observations.tolist() == [
        [[-1, -1], [-1, 1]]
    ]
    overlapping = [*rows, (1, 2, "GROW", "NEG")]
    with pytest.raises(InputError, match=r"different scales.*--test"):
        read(overlapping, columns, process="LBTESTCD")
    panel = read(overlapping, columns, test="LBTESTCD", levels={"PCR": ["POS", "NEG"]})
    assert panel.levels == (("NEG", "LOW", "HIGH"), ("POS", "NEG"))


@pytest.mark.parametrize("time", [2, None])
def test_the_checkboxes_of_an_unfilled_form_are_not_negative_results(time):
    rows = [(1, 0, 1, 0, 2), (1, 1, 0, 0, 2), (1, time, 0, 0, 0)]
    panel = read(rows, "id time s___1 s___2 swabs_complete", channels=["s___1", "s___2"])
    assert panel.observations[0, :2].tolist() == [[1, 0], [0, 0]]
    assert (panel.observations[0, 2:] == -1).all() and noted(panel, "no box is ticked")


def test_an_empty_form_is_doubtful_where_filled_ones_are_left_incomplete_too():
    rows, columns = [(1, 0, 0, 2), (1, 1, 1, 0), (1, 2, 0, 0)], "id time s___1 swabs_complete"
    with pytest.raises(InputError, match=r"row 2, column 'swabs_complete'.*'swabs_complete=0'"):
        read(rows, columns, channels="s___1")
    for option, last in [("missing", -1), ("not_missing", 0)]:
        panel = read(rows, columns, channels="s___1", **{option: ["swabs_complete=0"]})
        assert first(panel) == [[0, 1, last]]


def test_totals_at_the_foot_of_a_table_are_no_individuals():
    rows = [("Sum", 1, 0), ("Ng", 1, 1), (None, None, None), ("Total", 2, 1), ("Mean:", 1, 0.5)]
    panel = read(rows, "id a_1 a_2", time=None)
    assert (panel.ids, first(panel)) == (("Ng", "Sum"), [[1, 1], [1, 0]])
    assert noted(panel, "row 3, column 'id' ('Total')")
    assert first(read([(1, 0, 1), (1, 1, 1), ("TOTAL", None, 2)])) == [[1, 1]]
    people = [("AB", 0, 1), ("CD", 0, 0)]
    assert read([*people, ("SD", 0, 1)]).ids == ("AB", "CD", "SD")
    assert read([*people, ("Mean", 0, 0.5), ("SD", 0, 0.7)]).ids == ("AB", "CD")


def test_a_capital_letter_parts_a_variable_from_its_visit():
    rows, options = [(1, 0, 1, 1), (2, 1, 0, 1)], {"time": None, "channels": "pain"}
    panel = read(rows, "id painBaseline painWeek1 painWeek2", **options)
    assert first(panel) == [[0, 1, 1], [1, 0, 1]]
    with pytest.raises(InputError, match=r"'painFinal'.*--visits"):
        read(rows, "id pain1 pain2 painFinal", **options)
