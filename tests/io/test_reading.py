"""Layouts, the time grid, levels, covariates, limits and reading like an earlier panel."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chmm_jax import InputError, Panel, read_panel
from chmm_jax.io import limits


def read(rows, columns="id time a", **options):
    table = pd.DataFrame(rows, columns=columns.split())
    defaults = {} if "like" in options else {"id": "id", "time": "time", "channels": ["a"]}
    return read_panel(table, **defaults | options)


def series(values, **options):
    return read([(1, time, value) for time, value in enumerate(values)], **options)


def first(panel):
    return panel.observations[..., 0].tolist()


def noted(panel, words):
    return any(words in note for note in panel.notes)


def stored(panel):
    return dataclasses.replace(panel, source=json.loads(json.dumps(panel.source)))


# Individuals and times


def test_ids_are_text_in_natural_order():
    ids = ["p10", "7", "1.10", "p2", "007", "1.1", "12"]
    assert read([(name, 0, 1) for name in ids]).ids == (
        "1.1",
        "1.10",
        "007",
        "7",
        "12",
        "p2",
        "p10",
    )


def test_ids_that_differ_in_case_are_one_with_a_note():
    panel = read([("P1", 0, 0), ("p1", 1, 1), ("P1", 2, 1)])
    assert (panel.ids, first(panel)) == (("P1",), [[0, 1, 1]])
    assert noted(panel, "letter case")


def test_fractional_times_need_a_step():
    rows = [(1, 0, 0), (1, 0.3, 1)]
    with pytest.raises(InputError, match=r"row 1, column 'time' \('0.3'\).*step= \(--step\)"):
        read(rows)
    assert first(read(rows, step=0.1)) == [[0, -1, -1, 1]]


def test_origins():
    rows = [(1, 5, 0), (1, 6, 1), (2, 7, 1)]
    common, own = read(rows), read(rows, origin="first-visit")
    assert (common.times.tolist(), first(common)) == ([5, 6, 7], [[0, 1, -1], [-1, -1, 1]])
    assert (own.times.tolist(), first(own)) == ([0, 1], [[0, 1], [1, -1]])


def test_each_channel_takes_its_value_nearest_the_grid_time():
    rows = [(1, 0, 0, 0), (1, 7, 0, 1), (1, 9, 1, None), (1, 11, 0, None), (1, 14, None, 0)]
    panel = read(rows, "id time a b", channels=["a", "b"], step=10)
    assert panel.observations.tolist() == [[[0, 0], [1, 1]]]
    assert panel.source["visits_merged"] == 3
    assert noted(panel, "3 visits shared a step")
    assert noted(panel, "set aside 3 differing values")


def test_rows_that_disagree_at_one_time():
    rows = [(1, 0, 0), (2, 0, 1), (1, 0, None), (1, 0, 1)]
    with pytest.raises(InputError, match=r"row 0, column 'a'.*row 3, column 'a'.*--conflicts"):
        read(rows)
    for conflicts, symbol in {"first": 0, "last": 1, "missing": -1}.items():
        panel = read(rows, conflicts=conflicts)
        assert first(panel) == [[symbol], [1]]
        assert noted(panel, "disagreed in 1 case")


DAYS = pd.to_datetime(["2024-01-30", "2024-02-13", "2024-02-06"])


def dated(times, **options):
    return read(list(zip([1, 1, 2], times, [0, 1, 1], strict=True)), step=7, **options)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT09:30:00+01:00", "%d/%m/%Y", "%m/%d/%Y"),
        *("%d.%m.%y", "%m/%d/%y 1:05 PM", "%d/%m/%Y 13:05", "%d%b%Y", "%d-%b-%y", "%B %d, %Y"),
    ],
)
def test_dates_as_text(form):
    panel = dated(DAYS.strftime(form), origin="common")
    assert (panel.times.tolist(), first(panel)) == ([0, 7, 14], [[0, -1, 1], [-1, 1, -1]])


@pytest.mark.parametrize("times", [DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo")])
def test_dates_count_from_the_first_visit(times):
    assert first(dated(times)) == [[0, -1, 1], [1, -1, -1]]


def test_day_or_month_first_needs_date_format():
    times = ["01/01/2024", "01/02/2024", "03/02/2024"]
    with pytest.raises(InputError, match=r"row 1, column 'time' \('01/02/2024'\).*--date-format"):
        dated(times)
    assert dated(times, date_format="%d/%m/%Y").times[-1] == 28
    assert dated(times, date_format="%m/%d/%Y").times[-1] == 0


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([0, 1, "baseline"], {}),
        (["2024-01-01", "2024-02-01", "2024-02-30"], {}),
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}),
        (["01/01/2024", "02/01/2024", "soon"], {"date_format": "%d/%m/%Y"}),
    ],
)
def test_a_time_that_cannot_be_read(times, options):
    with pytest.raises(InputError, match="row 2, column 'time'"):
        dated(times, **options)


# Levels


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["positive", "negative"], ("negative", "positive")),
        (["Yes", "No"], ("No", "Yes")),
        ([True, False], ("False", "True")),
        (["+", "-"], ("-", "+")),
        (["detected", "not detected"], ("not detected", "detected")),
        (["mild", "none", "severe"], ("none", "mild", "severe")),
        ([2, "none", 1], ("none", "1", "2")),
        ([1, "None", 0], ("0", "1")),
        ([10.0, 2.0, -1.0, 0.5], ("-1", "0.5", "2", "10")),
        ([1, "-", 0], ("-", "0", "1")),
        ([None, None], ("0", "1")),
        ([1, 1], ("0", "1")),
        (["Positive"], ("Negative", "Positive")),
        (["-"], ("-", "+")),
    ],
)
def test_natural_levels(values, levels):
    panel = series(values)
    assert panel.levels == (levels,)
    spelled = [str(value).removesuffix(".0") for value in values]
    assert first(panel) == [[levels.index(word) if word in levels else -1 for word in spelled]]


def test_levels_are_ordered_and_merged():
    levels = {"A": ["na", ["low", 1], ["high", "*"], "unseen"]}
    panel = series(["LOW", "1.0", "NA", "x", "", 99], levels=levels, missing=[99.0])
    assert panel.levels == (("na", "low", "high", "unseen"),)
    assert first(panel) == [[1, 1, 0, 2, -1, -1]]


def test_missing_leaves_ids_and_times_alone():
    panel = read([(9, 8, 1), (9, 9, 9)], missing=["9"])
    assert (panel.ids, first(panel)) == (("9",), [[1, -1]])


def test_a_value_outside_the_given_levels():
    with pytest.raises(InputError, match=r"row 1, column 'a' \('maybe'\).*'no', 'yes'.*--levels"):
        series(["no", "maybe"], levels={"a": ["no", "yes"]})
    with pytest.raises(InputError, match="in two levels"):
        series([0, 1], levels={"a": [[0, 1], "1.0"]})


@pytest.mark.parametrize("values", [np.arange(11) / 4, np.arange(21)])
def test_a_continuous_channel_needs_its_levels(values):
    with pytest.raises(InputError, match=r"looks continuous.*row \d+, column 'a'.*--levels"):
        series(values)
    assert first(series(values, levels={"a": values})) == [list(range(len(values)))]


# Layouts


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


PENS = [(1, 0, 10, "+", 0), (1, 0, 2, "-", 1), (1, 1, 2, "+", None)]


def pens(rows=PENS, **options):
    return read(rows, "id time cow a b", **options)


def test_process_layout():
    panel = pens(process="cow", channels=["a", "b"])
    assert panel.channels == ("2:a", "2:b", "10:a", "10:b")
    assert (panel.processes, panel.channel_process) == (("2", "10"), (0, 0, 1, 1))
    assert panel.levels == (("-", "+"), ("0", "1")) * 2
    assert panel.observations.tolist() == [[[0, 1, 1, 0], [1, -1, -1, -1]]]
    assert (panel.source["layout"], panel.source["visits_merged"]) == ("process", 0)


# Covariates


def covariate(values, **options):
    visits = [(1, 1, 0), (1, 3, 1), (1, 4, 1), (2, 0, 1)]
    rows = [(*visit, value) for visit, value in zip(visits, values, strict=True)]
    return read(rows, "id time a x", **{"covariates": ["x"]} | options)


def test_covariate_types():
    assert covariate([1, None, 1, 2]).covariates["x"].tolist() == [1.0, 2.0]
    assert covariate(["m", "M", "m", "none"]).covariates["x"].tolist() == ["m", "none"]
    assert covariate([1, 1.0, 1, "01"], categorical=["x"]).covariates["x"].tolist() == ["1", "01"]


def test_a_changing_covariate_is_carried():
    panel = covariate([5, 6, 7, 8])
    assert panel.covariates["x"].tolist() == [[5, 5, 5, 6, 7], [8] * 5]
    assert noted(panel, "carried forward")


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


# Reading again


def test_the_recorded_options_read_the_table_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("table.csv").write_text("id;time;a\n1;0;-\n1;2,5;3\n")
    options = {"id": "id", "time": "time", "channels": ("a",), "step": np.float32(2.5)}
    panel = stored(read_panel("table.csv", **options, levels={"a": ("-", ("+", "*"))}))
    assert "null" not in json.dumps(panel.source)
    assert Path(panel.source["file"]).is_absolute()
    again = read_panel(panel.source["file"], **panel.source["options"])
    assert (again.levels, first(again)) == ((("-", "+"),), [[0, 1]])


def test_like_keeps_the_grid_and_the_levels():
    earlier = stored(read([(1, 10, "a"), (1, 12, "b"), (1, 14, "c")], step=2))
    panel = read([(5, 14.3, "C")], like=earlier)
    assert (panel.levels, panel.times.tolist()) == (earlier.levels, [10, 12, 14])
    assert first(panel) == [[-1, -1, 2]]
    assert first(read([(5, 10, "see")], like=earlier, levels={"a": ["a", "b", ["c", "see"]]})) == [
        [2]
    ]
    for rows, options, message in [
        ([(5, 10, "d")], {}, r"row 0, column 'a' \('d'\).*'a', 'b', 'c'"),
        ([(5, 6, "a")], {}, "before the start"),
        ([(5, "2024-01-01", "a")], {}, "The times are dates"),
        ([(5, 10, "a")], {"step": 1}, "--step"),
        ([(5, 10, "a")], {"levels": {"a": ["b", "a", "c"]}}, "in that order"),
    ]:
        with pytest.raises(InputError, match=message):
            read(rows, like=earlier, **options)


def test_like_keeps_processes_and_the_order_of_channels():
    earlier = stored(pens(process="cow", channels=["a", "b"], levels={"a": ["-", ["+", "*"]]}))
    panel = pens([(3, 0, 10, "7", 0)], like=earlier, channels=["b", "a"])
    assert (panel.channels, panel.processes) == (earlier.channels, earlier.processes)
    assert panel.observations.tolist() == [[[-1, -1, 1, 0]]]
    with pytest.raises(InputError, match=r"column 'cow' \('4'\).*'2', '10'"):
        pens([(3, 0, 4, "+", 0)], like=earlier)


def test_like_keeps_a_missing_spelling_that_completes_a_pair():
    earlier = stored(series(["no", "yes"], missing=["yes"]))
    assert first(series(["no", "yes"], like=earlier)) == [[0, -1]]


def test_like_keeps_categories():
    earlier = stored(covariate(["m", "m", "m", "f"]))
    assert covariate(["F"] * 4, like=earlier).covariates["x"].tolist() == ["f", "f"]
    with pytest.raises(InputError, match=r"row 3, column 'x' \('u'\).*'f', 'm'"):
        covariate(["m", "m", "m", "u"], like=earlier)


def test_like_a_panel_made_from_an_array():
    earlier = Panel(np.zeros((1, 2, 1), int), ("0",), ("0",), (("0", "1", "2"),), np.arange(2.0))
    panel = series([2, 0], like=earlier, id="id", time="time", channels=["a"])
    assert (panel.channels, panel.levels, first(panel)) == (("0",), earlier.levels, [[2, 0]])


# Limits


def test_times_in_seconds_are_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"15,552,001 steps.*row 1.*--step"):
        read([(1, 0, 0), (1, 180 * 86400, 1)])


def test_a_grid_too_large_is_refused():
    table = pd.DataFrame({"id": np.arange(40_000), "time": np.arange(40_000), "a": 0})
    with pytest.raises(InputError, match=r"GiB.*--step.*--origin"):
        read_panel(table, id="id", time="time", channels="a")


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match=r"101 different values.*--levels"):
        series([f"type {number}" for number in range(limits.MAX_LEVELS + 1)])


@pytest.mark.parametrize(
    ("limit", "write"),
    [("MAX_FILE_BYTES", "to_csv"), ("MAX_WORKBOOK_BYTES", "to_excel"), ("MAX_ROWS", "to_parquet")],
)
def test_a_file_too_large_is_refused(tmp_path, monkeypatch, limit, write):
    getattr(pd.DataFrame({"a_1": [0, 1]}), write)(tmp_path / "table.xlsx")
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit"):
        read_panel(tmp_path / "table.xlsx", channels="a")


# Properties

VISITS = st.dictionaries(
    st.tuples(st.integers(1, 3), st.integers(0, 30)), st.sampled_from([0, 1, None]), min_size=1
)


@given(VISITS, st.integers(1, 8), st.randoms())
def test_the_grid_matches_a_plain_loop_in_any_row_order(visits, step, random):
    rows = [(*key, value) for key, value in visits.items()]
    random.shuffle(rows)
    ids, start = sorted({name for name, _ in visits}), min(time for _, time in visits)
    index = {time: (2 * (time - start) + step) // (2 * step) for _, time in visits}
    expected = np.full((len(ids), max(index.values()) + 1), -1)
    distance = {time: abs(time - start - step * index[time]) for time in index}
    for name, time, value in sorted(rows, key=lambda row: (-distance[row[1]], -row[1])):
        if value is not None:
            expected[ids.index(name), index[time]] = value
    panel = read(rows, step=step)
    assert first(panel) == expected.tolist()
    assert panel.source["visits_merged"] == len(rows) - len({(n, index[t]) for n, t in visits})


@given(VISITS)
def test_wide_and_long_agree(visits):
    rows = [(*key, value) for key, value in visits.items()]
    table = pd.DataFrame(rows, columns=["id", "time", "a"])
    wide = table.pivot(index="id", columns="time", values="a").add_prefix("a_")
    assert first(read_panel(wide, id="id", channels="a")) == first(read(rows))


@given(st.lists(st.text('01a,;".-/ \n\té', max_size=12), max_size=4))
def test_any_text_gives_a_panel_or_an_input_error(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("id,time,a\n1,0,1\n" + "\n".join(rows), encoding="utf-8")
    try:
        panel = read_panel(path, id="id", time="time", channels="a")
    except InputError:
        return
    assert "1" in panel.ids


# Whole files


@pytest.mark.parametrize("name", ["one_cluster", "two_clusters"])
def test_simulated_panels(name):
    path = Path(__file__).parents[2] / "examples" / "data" / f"{name}.csv"
    channels = ["nares", "throat", "skin"]
    table, expected = pd.read_csv(path), np.full((1000, 7, 3), -1)
    expected[table["patient"] - 1, table["month"]] = table[channels].fillna(-1)
    panel = read_panel(path, id="patient", time="month", channels=channels)
    np.testing.assert_array_equal(panel.observations, expected)


def test_pbcseq(real_data):
    channels = ["ascites", "hepato", "spiders", "edema"]
    options = {"id": "id", "time": "day", "step": 182.5, "covariates": ["trt", "sex", "bili"]}
    panel = read_panel(real_data / "pbcseq.csv", channels=channels, **options)
    table = pd.read_csv(real_data / "pbcseq.csv")
    table["step"] = (table["day"] / 182.5).round()
    assert panel.observations.shape == (312, 29, 4)
    assert panel.levels[3] == ("0", "0.5", "1")
    assert panel.source["visits_merged"] == table.duplicated(["id", "step"]).sum()
    assert panel.covariates["trt"].tolist() == table.groupby("id")["trt"].first().tolist()
    assert panel.covariates["bili"].shape == (312, 29)


def test_biofam(real_data):
    path, channels = real_data / "biofam_wide.csv", ["married", "children", "left"]
    panel = read_panel(path, id="id", channels=channels, covariates=["sex", "birthyr"])
    table = pd.read_csv(path).sort_values("id")
    assert panel.times.tolist() == list(range(15, 31))
    assert panel.covariates["sex"].tolist() == table["sex"].tolist()
    for index, name in enumerate(channels):
        words = np.array(panel.levels[index])[panel.observations[..., index]]
        assert words.tolist() == table.filter(like=f"{name}_").to_numpy().tolist()


def test_cattle(real_data):
    path, tests = real_data / "ecoli_cattle.csv", ["RAJ_PFGE", "Fecal_PFGE"]
    levels = {name: ["-", ["+", "*"]] for name in tests}
    panel = read_panel(
        path, id="Group", time="Time", process="Individual", channels=tests, levels=levels
    )
    table, expected = pd.read_csv(path), np.full((20, 99, 8, 2), -1)
    results = (table[tests] != "-").astype(int).mask(table[tests].isna(), -1)
    expected[table["Group"] - 1, table["Time"] - 1, table["Individual"] - 1] = results
    np.testing.assert_array_equal(panel.observations, expected.reshape(20, 99, 16))
    assert panel.channels[4] == "3:RAJ_PFGE"
