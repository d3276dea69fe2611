"""Reading like an earlier panel, limits, properties of the grid, and whole files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chmm_jax import InputError, Panel, read_panel
from chmm_jax.tables import limits
from tests.tables.tables import covariate, first, pens, read, series, stored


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


VISITS = st.dictionaries(
    st.tuples(st.integers(1, 3), st.integers(0, 30)), st.sampled_from([0, 1, None]), min_size=1
)


@given(VISITS, st.integers(1, 8), st.randoms())
def test_the_grid_matches_a_plain_loop_in_any_row_order(visits, step, random):
    rows = [(*key, value) for key, value in visits.items()]
    random.shuffle(rows)
    ids, start = sorted({name for name, _ in visits}), min(time for _, time in visits)
    entry = {name: min(time for own, time in visits if own == name) for name in ids}

    def nearest(time):
        return (2 * time + step) // (2 * step)

    since = {(name, time): time - entry[name] for name, time in visits}
    index = {key: nearest(entry[key[0]] - start) + nearest(x) for key, x in since.items()}
    distance = {key: abs(x - step * nearest(x)) for key, x in since.items()}
    expected = np.full((len(ids), max(index.values()) + 1), -1)
    results = [key for key, value in visits.items() if value is not None]
    for key in sorted(results, key=lambda key: (-distance[key], -key[1])):
        expected[ids.index(key[0]), index[key]] = visits[key]
    panel = read(rows, step=step)
    assert first(panel) == expected.tolist()
    places = {(key[0], index[key]) for key in results}
    assert panel.source["visits_merged"] == len(results) - len(places)


@given(VISITS)
def test_wide_and_long_agree(visits):
    rows = [(*key, value) for key, value in visits.items()]
    table = pd.DataFrame(rows, columns=["id", "time", "a"])
    wide = table.pivot(index="id", columns="time", values="a").add_prefix("a_")
    entry = {"entry_time": table["time"].min()}  # A blank cell is no row, so it is no entry either.
    assert first(read_panel(wide, id="id", channels="a", **entry)) == first(read(rows, **entry))


@given(st.lists(st.text('01a,;".-/ \n\té', max_size=12), max_size=4))
def test_any_text_gives_a_panel_or_an_input_error(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("id,time,a\n1,0,1\n" + "\n".join(rows), encoding="utf-8")
    try:
        panel = read_panel(path, id="id", time="time", channels="a")
    except InputError:
        return
    assert "1" in panel.ids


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
