"""Who ended, of what and when: survivors, spellings, units, and ends that are missing or doubtful."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chmm_jax as cj
from chmm_jax.panel.recoding import reading_only

OPTIONS = {"id": "id", "time": "t", "channels": ["x"], "continuous_time": True}
ENDS = OPTIONS | {"end_time": "last", "end_cause": "why"}


def study(whys=("died", "alive"), lasts=None, visits=(0, 4)):
    """Everyone has the same visits, and by default ends at 6."""
    ends = enumerate(zip(lasts or [6] * len(whys), whys, strict=True))
    rows = [(n, t, k % 2, *end) for n, end in ends for k, t in enumerate(visits)]
    return pd.DataFrame(rows, columns=["id", "t", "x", "last", "why"])


def read(table, **options):
    return cj.read_panel(table, **ENDS | options)


def outcomes(panel):
    return [[None, *panel.causes][cause] for cause in panel.end_cause]


@pytest.mark.parametrize(
    ("whys", "options", "wanted"),
    [
        (["Died", "ALIVE", "Censored"], {}, ["Died", None, None]),
        (["relapse", "alive at last contact"], {}, ["relapse", None]),
        (["died.", "died", "alive.", "alive"], {}, ["died", "died", None, None]),
        ([2, 0, 1], {}, ["2", None, "1"]),
        ([True, False], {}, ["True", None]),
        ([1, None], {}, ["1", None]),
        (["died", "alive", "lost"], {"censored": ["lost"]}, ["died", None, None]),
        ([0, 1], {"censored": [1]}, ["0", None]),
        (["cardiac death", "died of cancer"], {}, ["cardiac death", "died of cancer"]),
        (["cause 1", "cause 2", "alive"], {}, ["cause 1", "cause 2", None]),
    ],
)
def test_survivors_are_censored(whys, options, wanted):
    assert outcomes(read(study(whys), **options)) == wanted


@pytest.mark.parametrize(
    ("whys", "message"),
    [
        ([2, 1, 1], "Nobody is censored.*row 2"),
        (["gone", "fine", "fine", None], "Few are censored.*'fine'"),
        (["died", "survived", None], "'survived'.*may not be an ending"),
        (["died", "discharged alive", "censored"], "'discharged alive'.*may not be an ending"),
        (["died", "still in study", "alive"], "'still in study'.*may not be an ending"),
        (["relapse", "no relapse", "censored"], "'no relapse'.*may not be an ending"),
        (["died", "-", "censored"], "'-'.*may not be an ending"),
        ([0, 1, 99], "'99'.*may not be an ending"),
    ],
)
def test_a_cause_that_may_be_survival_is_refused_until_the_user_says_which(whys, message):
    with pytest.raises(cj.InputError, match=f"{message}.*--censored.*--levels"):
        read(study(whys))
    doubtful = 2 if 99 in whys else 1
    censored = [why for why in whys if why in (0, whys[doubtful])]
    assert outcomes(read(study(whys), censored=censored))[doubtful] is None
    causes = [why for why in dict.fromkeys(whys) if why not in (0, None, "censored", "alive")]
    assert outcomes(read(study(whys), levels={"why": causes}))[doubtful] == str(whys[doubtful])


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_alive", "event_free", "in_follow_up"])
def test_zero_is_not_taken_for_survival_where_the_column_asks_about_survival(name):
    table = study([0, 1]).rename(columns={"why": name})
    with pytest.raises(cj.InputError, match="--censored"):
        read(table, end_cause=name)
    assert outcomes(read(table, end_cause=name, censored=[1])) == ["0", None]


@pytest.mark.parametrize("slip", ["alvie", "aliv", "relpase", "relapsee", "Died"])
def test_a_value_that_nearly_spells_another_is_refused(slip):
    whys = ["dead", "dead", "alive", "alive", "relapse", "relapse", slip]
    with pytest.raises(cj.InputError, match=rf"row 12, column 'why' \('{slip}'\).*spelling"):
        read(study(whys))
    assert outcomes(read(study(whys), levels={"why": ["dead", "relapse", slip]}))[-1] == slip


def test_a_named_value_must_be_in_the_table():
    with pytest.raises(cj.InputError, match=r"--censored.*'alife'.*Did you mean 'alive'"):
        read(study(), censored=["alife"])
    table = study().assign(x=["well", "dead", "well", "ill"])
    with pytest.raises(cj.InputError, match=r"--end-results.*'deda'.*'dead'"):
        cj.read_panel(table, **OPTIONS, end_results={"x": ["deda"]})
    fitted = cj.read_panel(table, **OPTIONS, end_results={"x": ["dead"]})
    assert outcomes(cj.read_panel(table.tail(2), like=fitted)) == [None]
    with pytest.raises(cj.InputError, match=r"'daed'.*spelling|spelling of 'daed'"):
        cj.read_panel(table.replace("ill", "daed"), **OPTIONS, end_results={"x": ["dead"]})


def test_everyone_may_have_died():
    table = study([1, 1]).rename(columns={"why": "died"})
    assert outcomes(read(table, end_cause="died")) == ["1", "1"]
    assert outcomes(read(study([1, 1]), levels={"why": [["death", 1]]})) == ["death", "death"]


def test_without_any_ending_the_model_has_none():
    assert read(study(["alive", "alive"])).causes == ()


@given(st.lists(st.tuples(st.integers(2, 5), st.booleans()), max_size=5), st.randoms())
def test_a_status_in_each_row_reads_as_one_end_for_each_individual(others, random):
    people = [(3, True), (2, False), *others]
    rows = [
        (n, k, k % 2, k + 1, count, "died" if dies and k == count - 1 else "alive")
        for n, (count, dies) in enumerate(people)
        for k in range(count)
    ]
    random.shuffle(rows)
    table = pd.DataFrame(rows, columns=["id", "t", "x", "stop", "last", "why"])
    for column, shift in {"last": 0, "stop": 0, "t": -1}.items():
        panel = read(table, end_time=column)
        assert panel.end_time.tolist() == [count + shift for count, _ in people]
        assert outcomes(panel) == ["died" if dies else None for _, dies in people]


def test_a_status_in_each_row_ignores_blank_rows_and_refuses_a_return_from_the_dead():
    rows = [(1, 0, 0, "alive"), (1, 2, None, "died"), (1, 3, None, "died"), (2, 0, 1, "alive")]
    rows += [(2, 1, None, "alive"), (2, 5, None, None)]
    table = pd.DataFrame(rows, columns=["id", "t", "x", "why"])
    assert read(table, end_time="t").end_time.tolist() == [2, 1]
    table.loc[2, "why"] = "alive"
    with pytest.raises(cj.InputError, match="end cause of individual '1' varies"):
        read(table, end_time="t")


def test_survivors_without_an_end_time_need_censor_at():
    table = study(lasts=[6, None])
    with pytest.raises(cj.InputError, match=r"'1' in row 2, column 'last'.*--censor-at"):
        read(table)
    assert read(table, censor_at="last-visit").end_time.tolist() == [6, 4]
    assert read(table, censor_at=9).end_time.tolist() == [6, 9]
    with pytest.raises(cj.InputError, match=r"'1' ends at censor_at.*before its visit in row 3"):
        read(table, censor_at=3)
    assert read(study(lasts=[4, None])).end_time.tolist() == [4, 4], "No end is known past a visit."


@pytest.mark.parametrize(
    ("visits", "lasts"),
    [
        ((0, 200), [310, 999, 999]),
        ((0, 200), [310, 99999, 99999]),
        ((0, 4), [5, 6, 7, 6, 700]),
        (("2001-02-03", "2009-01-01"), ["2012-01-01", "2099-01-01", "2099-01-01"]),
        (("2001-02-03", "2009-01-01"), ["2012-01-01", "9999-12-31", "9999-12-31"]),
    ],
)
def test_an_end_far_beyond_the_study_is_refused_until_the_user_says_what_it_is(visits, lasts):
    table, odd = study(["died"] + ["alive"] * (len(lasts) - 1), lasts, visits), str(lasts[-1])
    with pytest.raises(
        cj.InputError, match=rf"column 'last' \('{odd}'\).*--missing.*--not-missing"
    ):
        read(table)
    unknown = read(table, missing=[f"last={odd}"], censor_at="last-visit").end_time
    true = read(table, not_missing=[odd]).end_time
    assert unknown[-1] < unknown[0] == true[0] < true[-1] / 3


def test_a_late_closing_date_that_survivors_share_is_read():
    table = study(["died"] + ["alive"] * 5, [9] + [365] * 5)
    assert read(table).end_time.tolist() == [9] + [365] * 5


def test_an_end_without_its_day_needs_a_grid_of_months():
    table = study(lasts=["2022-03", "2022-05"], visits=("2022-01-01", "2022-03-25"))
    with pytest.raises(cj.InputError, match=r"column 'last' \('2022-03'\) has no day"):
        read(table)
    panel = read(table, continuous_time=False, step="1 month")
    np.testing.assert_allclose(panel.end_time, [2 + 24 / 31, 4 + 15 / 31])


def test_plain_ends_beside_named_visits_must_show_their_unit():
    names = ("Baseline", "Month 2")
    table = study(lasts=[70, 91], visits=names)
    with pytest.raises(cj.InputError, match=r"in months.*'70'.*--visits.*'end_time_months'"):
        read(table)
    assert read(table, visits={"Baseline": 0, "Month 2": 61}).end_time.tolist() == [70, 91]
    for name, scale in {"fu_months": 1, "FollowUpDays": 12 / 365.25}.items():
        found = read(table.rename(columns={"last": name}), end_time=name).end_time
        np.testing.assert_allclose(found, np.array([70, 91]) * scale)
    assert read(study(lasts=[2.5, 3], visits=names)).end_time.tolist() == [2.5, 3]


@pytest.mark.parametrize("names", [("V1", "V2"), (1, 2)])
def test_ends_in_days_beside_numbered_visits_need_the_times_of_those(names):
    table = study(["died", "alive", "died"], [45, 60, 2], names).rename(columns={"t": "visit"})[:-1]
    with pytest.raises(cj.InputError, match=r"only numbered.*'45'.*--visits"):
        read(table, time="visit")
    panel = read(table, time="visit", visits=dict(zip(names, [0, 30], strict=True)))
    assert panel.end_time.tolist() == [45, 60, 2]


def test_columns_whose_names_state_different_units_are_refused():
    table = study(lasts=[200, 300]).rename(columns={"t": "month", "last": "death_day"})
    with pytest.raises(cj.InputError, match=r"counted in months.*'200'.*in days"):
        read(table, time="month", end_time="death_day")


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize(("zone", "hour"), [("America/Denver", 22), ("Pacific/Auckland", 3)])
def test_a_bare_date_is_the_local_day_of_the_visits(zone, hour, typed):
    stamps = pd.to_datetime([f"2023-07-01 {hour}:00", f"2023-07-11 {hour}:00"]).tz_localize(zone)
    visits = stamps if typed else [stamp.isoformat() for stamp in stamps]
    panel = read(study(lasts=["2023-07-11", "2023-07-13"], visits=visits))
    np.testing.assert_allclose(panel.end_time, [10, 12 - hour / 24])
    with pytest.raises(cj.InputError, match="before its visit"):
        read(study(lasts=["2023-07-10", "2023-07-13"], visits=visits))


@pytest.mark.parametrize(("last", "gap"), [("30/06/2021", 31), ("06/30/2021", 1)])
def test_the_ends_show_whether_the_day_or_the_month_comes_first(last, gap):
    panel = read(study(lasts=[last] * 2, visits=("03/03/2021", "03/04/2021")))
    assert (panel.step_times[0, 1], panel.end_time[0]) == (gap, 119)


def test_an_end_with_a_year_of_two_digits_is_in_the_century_of_the_visits():
    table = study(lasts=["30-Jan-48"] * 2, visits=("1947-12-31", "1948-01-10"))
    assert read(table).end_time.tolist() == [30, 30]


def test_new_data_without_the_ends_are_alive_only_if_nothing_else_could_say_otherwise():
    fitted, renamed = read(study()), study().rename(columns={"last": "until", "why": "fate"})
    with pytest.raises(cj.InputError, match=r"'until', 'fate'.*--end-time.*--censor-at"):
        cj.read_panel(renamed, like=fitted)
    assert outcomes(cj.read_panel(renamed, like=fitted, end_time="until", end_cause="fate")) == [
        "died",
        None,
    ]
    for table, options in [
        (renamed, {"censor_at": "last-visit"}),
        (renamed[["id", "t", "x"]], {}),
        (study().assign(last=None, why=None), {}),
    ]:
        new = cj.read_panel(table, like=fitted, **options)
        assert (outcomes(new), new.end_time.tolist()) == ([None, None], [4, 4])


@pytest.mark.parametrize("is_wide", [False, True])
def test_new_data_may_keep_or_drop_the_columns_that_the_model_does_not_read(is_wide):
    table, layout = study().assign(dose=[1, 3, 2, 2], arm=list("aabb"), nurse="Kim"), {}
    if is_wide:
        table = table.pivot(index=["id", "last", "why", "arm", "nurse"], columns="t")
        table = table.set_axis([f"{x}_{t}" for x, t in table.columns], axis=1).reset_index()
        layout = {"time": None}
    fitted = read(table, covariates=["dose", "arm"], **layout)
    like = reading_only(fitted, fitted.resolve_names(cj.Model((2,), ending_covariates=["arm"])))
    new = table.drop(columns=["last", "why"])
    for own in (new, new.drop(columns=new.filter(like="dose").columns)):
        panel = cj.read_panel(own, like=like)
        assert (outcomes(panel), list(panel.covariates)) == ([None, None], ["arm"])
    with pytest.raises(cj.InputError, match="but it has 'fate'"):
        cj.read_panel(new.assign(fate="died"), like=like)


def test_ends_that_are_all_far_beyond_the_visits_must_show_that_they_share_their_unit():
    table = study(lasts=[215, 365], visits=(0, 3, 6))
    with pytest.raises(cj.InputError, match=r"row 0, column 'last'.*different units"):
        read(table)
    named = table.rename(columns={"t": "day", "last": "last_day"})
    assert read(named, time="day", end_time="last_day").end_time.tolist() == [215, 365]
    assert read(study(lasts=[20, 365], visits=(0, 3, 6))).end_time.tolist() == [20, 365]
