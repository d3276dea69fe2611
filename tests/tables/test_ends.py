"""Reading the end of follow-up and continuous time, and what `check` advises."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.panel.recoding import recoded
from chmm_jax.results import follow_up
from tests.cli.test_runs import command

TABLE = """id,day,swab,last,why
ann,0,no,9,dead
ann,4,yes,9,dead
bo,0,no,4,0
bo,4,no,4,0
cy,2,yes,2,moved
di,0,yes,7,
"""
OPTIONS = {
    "id": "id",
    "time": "day",
    "channels": ["swab"],
    "end_time": "last",
    "end_cause": "why",
    "censored": [0],
}


def read(text=TABLE, **options):
    return cj.read_panel(pd.read_csv(io.StringIO(text), dtype=str), **OPTIONS | options)


def test_on_a_grid_the_steps_reach_every_end():
    panel = read(step=2)
    assert panel.causes == ("dead", "moved") and panel.end_cause.tolist() == [1, 0, 2, 0]
    assert panel.times.tolist() == [0, 2, 4, 6, 8, 10] and panel.lengths.tolist() == [6, 3, 3, 5]
    data = panel.data(panel.resolve_names(cj.Model((2,))))
    assert data.outcomes[:2, 2].tolist() == [2, -1], "The series begins at the entry, on day 2."


def test_in_continuous_time_the_steps_are_the_entry_the_visits_and_the_end():
    panel = read(continuous_time=True)
    np.testing.assert_array_equal(
        panel.visit_times, [[0, 4, 9], [0, 4, 4], [2, 2, np.nan], [0, 7, np.nan]]
    )
    assert panel.observations[..., 0].tolist() == [[0, 1, -1], [0, 0, -1], [1, -1, -1], [1, -1, -1]]
    assert read(continuous_time=True, origin="first-visit").end_time.tolist() == [9, 4, 0, 7]


@pytest.mark.parametrize("continuous_time", [False, True])
@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("yes,7,", "yes,-1,", "individual 'di' ends in row 5, column 'last' .* before its visit"),
        ("bo,4,no,4", "bo,4,no,5", "end time of individual 'bo' varies"),
        ("yes,9,dead", "yes,9,0", "end cause of individual 'ann' varies"),
        ("yes,2,moved", "yes,,moved", "Individual 'cy' has a cause .* but no time"),
        ("yes,7,", "yes,soon,", "'soon'.* is not a number"),
    ],
)
def test_an_impossible_end_is_refused_by_name(before, after, message, continuous_time):
    with pytest.raises(cj.InputError, match=message):
        read(TABLE.replace(before, after), continuous_time=continuous_time, step=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end_cause": None}, "needs both"),
        ({"end_results": {"swab": ["yes"]}}, "not both"),
        ({"end_time": "lats"}, "no column 'lats'.*last"),
        ({"levels": {"why": ["dead"]}}, "'moved'.* is not one of 'dead'"),
        ({"continuous_time": "yes"}, "true or false"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(cj.InputError, match=message):
        read(**options)


def dated(visit, end):
    return f"""id,day,swab,last,why
a,2020-01-01,no,{end},dead
a,{visit},yes,{end},dead
b,2020-01-03,no,2020-03-01,0
"""


@pytest.mark.parametrize("continuous_time", [False, True])
@pytest.mark.parametrize(
    ("text", "end"),
    [
        (dated("2020-01-11 18:00", "2020-01-11"), 10.75),
        (
            "id,day,swab,last,why\na,0,no,3.333333,dead\na,3.33333333333,yes,,\nb,0,no,1,0\n",
            3.33333333333,
        ),
    ],
)
def test_an_end_that_is_less_exact_than_its_visit_comes_after_it(text, end, continuous_time):
    panel = read(text, continuous_time=continuous_time, step=1)
    assert panel.end_time[0] == pytest.approx(end, rel=1e-9) and panel.end_cause[0] == 1
    assert (panel.observations[0] >= 0).sum() == 2
    assert any("first 'a', the end time is that of the last visit" in x for x in panel.notes)


@pytest.mark.parametrize("end", ["2020-01-10", "2020-01-11 17:00"])
def test_an_end_that_is_clearly_before_a_visit_with_a_time_of_day_is_refused(end):
    with pytest.raises(cj.InputError, match=r"individual 'a' ends .* before its visit"):
        read(dated("2020-01-11 18:00", end), continuous_time=True)


def test_other_layouts_of_the_same_study_read_alike():
    """One has dates, its ends in one row each and blank rows after them. The other is wide."""
    wanted = read(continuous_time=True, origin="first-visit")
    table = pd.read_csv(io.StringIO(TABLE + "cy,30,,2,moved\n"))
    for name in ("day", "last"):
        table[name] = (pd.Timestamp("2020-01-25") + pd.to_timedelta(table[name], "D")).dt.strftime(
            "%d/%m/%Y"
        )
    table.loc[[0, 2], ["last", "why"]] = None
    wide = pd.read_csv(io.StringIO(TABLE)).pivot(
        index=["id", "last", "why"], columns="day", values="swab"
    )
    wide = wide.add_prefix("swab_").reset_index()
    for source, options in ((table, {}), (wide, {"time": None, "origin": "first-visit"})):
        panel = cj.read_panel(source, continuous_time=True, **OPTIONS | options)
        for name in ("observations", "visit_times", "end_time", "end_cause"):
            np.testing.assert_array_equal(getattr(panel, name), getattr(wanted, name))


def test_a_result_can_be_the_ending_and_new_data_may_lack_the_ends():
    table = pd.DataFrame(
        {
            "id": [1, 1, 1, 1, 2, 2],
            "day": [0, 3, 5, 6, 0, 2],
            "swab": ["no", "yes", "Dead", "dead", "no", "no"],
        }
    )
    panel = cj.read_panel(
        table, id="id", time="day", channels=["swab"], end_results={"swab": ["dead"]}
    )
    assert panel.levels == (("no", "yes"),) and panel.causes == ("dead",)
    assert panel.end_time.tolist() == [5, 2] and panel.end_cause.tolist() == [1, 0]
    new = cj.read_panel(table.iloc[[0, 1, 4]], like=read(continuous_time=True))
    assert (
        new.causes == ("dead", "moved")
        and new.end_time.tolist() == [3, 0]
        and not new.end_cause.any()
    )


def test_the_causes_of_another_panel_are_matched_by_name():
    fitted, only_moved = read(), read(TABLE.replace("dead", "0"))
    assert only_moved.causes == ("moved",)
    matched = recoded(only_moved, fitted)
    assert matched.causes == ("dead", "moved") and matched.end_cause.tolist() == [0, 0, 2, 0]
    with pytest.raises(cj.InputError, match="individual ann ends in dead, which the fit never saw"):
        recoded(fitted, only_moved)
    with pytest.raises(cj.InputError, match=r"Only one .* has endings.*like=fit\.panel"):
        recoded(read(end_time=None, end_cause=None, censored=()), fitted)


def test_the_advice_on_naming_numbered_causes_works(tmp_path):
    (file := tmp_path / "visits.csv").write_text(TABLE.replace("dead", "2").replace("moved", "1"))
    options = "--id id --time day --channels swab --end-time last --end-cause why --censored 0"
    assert "--levels 'why=NAME|1,NAME|2'" in command("check", file, *options.split())
    named = command("check", file, *options.split(), "--levels", "why=moved|1,dead|2", "--json")
    assert json.loads(named)["endings"] == {"moved": 1, "dead": 1}


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.floats(1e-9, 1e9)), min_size=1, max_size=20, unique=True
    )
)
def test_every_visit_keeps_its_time_and_its_result(visits):
    table = pd.DataFrame(visits, columns=["id", "time"]).assign(x=lambda x: np.arange(len(x)) % 2)
    options = {"continuous_time": True, "levels": {"x": [0, 1]}, "origin": "common"}
    options["not_missing"] = {"time": table["time"].tolist()}  # However far apart, they are true.
    panel = cj.read_panel(table, id="id", time="time", channels=["x"], **options)
    rows, steps = np.nonzero(panel.observations[..., 0] >= 0)
    found = zip(
        np.array(panel.ids, int)[rows],
        panel.visit_times[rows, steps],
        panel.observations[rows, steps, 0],
        strict=True,
    )
    assert sorted(found) == sorted(table.itertuples(index=False, name=None))


@pytest.mark.parametrize(
    ("jitter", "leaving", "codes"),
    [(0, 0, []), (1, 0, []), (12, 0, ["irregular-visits"]), (0, 0.1, ["early-ends"])],
)
def test_advice_is_given_only_where_it_is_due(jitter, leaving, codes):
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(300), range(8)], names=["id", "visit"]).to_frame(
        index=False
    )
    table["day"] = 30 * table["visit"] + rng.integers(-jitter, jitter + 1, len(table)) * (
        table["visit"] > 0
    )
    leaves = pd.Series(rng.random(len(table)) < leaving).groupby(table["id"]).cummax()
    table = table[~leaves & (rng.random(len(table)) > 0.15)].assign(
        x=lambda x: rng.integers(2, size=len(x))
    )
    panel = cj.read_panel(table, id="id", time="day", channels=["x"], step=30)
    assert list(follow_up.advice(panel)) == codes


def test_check_advises_on_pbcseq_until_the_advice_is_taken(real_data):
    options = [
        "check",
        real_data / "pbcseq.csv",
        "--id",
        "id",
        "--time",
        "day",
        "--channels",
        "ascites,edema",
    ]
    printed = command(*options, "--step", 182.5)
    assert "--continuous-time" in printed and "--end-time" in printed
    options += [
        "--continuous-time",
        "--end-time",
        "futime",
        "--end-cause",
        "status",
        "--censored",
        0,
    ]
    facts = json.loads(command(*options, "--json"))
    assert (
        facts["advice"] == {}
        and facts["endings"] == {"1": 29, "2": 140}
        and facts["continuous_time"]
    )
