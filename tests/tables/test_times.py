"""Ids, times, named visits and the grid."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chmm_jax import InputError, read_panel
from tests.tables.tables import first, noted, read, stored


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


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["BL", "Wk 2", "Week 5"], [0, 2, 5]),
        (["V1", "V2", "Visit 4"], [1, 2, 4]),
        (["enrollment_arm_1", "3_month_arm_1", "year_1_arm_2"], [0, 3, 12]),
        (["Day -2", "Baseline (Arm 1: Drug)", "Week 1 follow-up"], [-2, 0, 7]),
    ],
)
def test_named_visits_are_times(names, times):
    panel = read([(1, name, index) for index, name in enumerate(names)])
    assert panel.times[panel.observations[0, :, 0] >= 0].tolist() == times


@pytest.mark.parametrize("odd", ["Screening", "V3", "Day-1"])
def test_a_visit_with_no_clear_time_is_given_one_by_name(odd):
    rows = [(1, odd, 1), (1, "Baseline", 0), (1, "Week 1", 1)]
    with pytest.raises(InputError, match=f"{odd}.*--visits"):
        read(rows)
    assert first(read(rows, visits={odd.upper(): -1})) == [[1, 0, 1]]


def test_a_step_in_months_follows_the_calendar_for_decades():
    months = pd.period_range("1990-01", periods=400, freq="M")
    rows = [(1, str(month), index % 2) for index, month in enumerate(months)]
    assert noted(read(rows), "'1 month'")
    panel = read(rows, step="1 month", origin="common")
    assert first(panel) == [[0, 1] * 200]
    assert first(read([(2, "1990-03-02", 1)], like=stored(panel))) == [[-1, -1, 1]]
    assert read(rows[::24], step="2 years").times[:2].tolist() == [0, 24]


def test_a_grid_that_is_mostly_empty_gets_advice_unless_its_step_was_chosen():
    rows = [(1, time, index % 2) for index, time in enumerate([0, 88, 181, 275])]
    assert noted(read(rows), "(--step) with 93") and not noted(read(rows, step=1), "--step")
    assert not noted(read([(1, time, time % 2) for time in (0, 1, 3, 6)]), "--step")


def visits_at(*series, **options):
    """Return each individual's times since its first."""
    rows = [(n, time, k % 2) for n, own in enumerate(series) for k, time in enumerate(own)]
    panel = read(rows, **options)
    seen = zip(panel.step_times, panel.observations[..., 0] >= 0, strict=True)
    return [(times[is_seen] - times[is_seen][0]).round(6).tolist() for times, is_seen in seen]


@pytest.mark.parametrize("continuous_time", [False, True])
@pytest.mark.parametrize(
    ("series", "odd"),
    [
        ([["2021-05-03", "2021-05-10", "1899-12-30"]], "1899-12-30"),
        ([[1, 2, 3, 4, 999], [1, 2, 999]], "999"),
        ([[1, 2, 3, 99], [1, 2, 3]], "99"),
        ([[-99, 0, 7], [0, 7, 14]], "-99"),
        ([[2001, 2002]] * 5 + [[2001, 2022]], "2022"),
    ],
)
def test_a_time_far_from_the_others_is_refused_until_it_is_called_true(
    series, odd, continuous_time
):
    with pytest.raises(InputError, match=rf"column 'time' \('{odd}'\) lies far.*--not-missing"):
        visits_at(*series, continuous_time=continuous_time)
    found = visits_at(*series, continuous_time=continuous_time, not_missing=[odd])
    assert list(map(len, found)) == list(map(len, series))


@pytest.mark.parametrize(
    "series",
    [
        [[0, 4, 12, 24, 96]] * 5,
        [[0, 1, 2, 365]] * 2 + [[0, 1, 2]] * 9,
        [[0, 2e-6, 30], [0, 1, 30], [0, 0.1, 30]],
        [[1, 2]] * 6 + [[700, 701]],
        [[80, 85, 90], [90, 95, 99]],
    ],
)
def test_long_gaps_and_late_starts_are_no_fault(series):
    wanted = [[round(time - own[0], 6) for time in own] for own in series]
    assert visits_at(*series, continuous_time=True) == wanted


def test_a_visit_that_has_a_code_for_its_time_can_be_given_one():
    assert visits_at([1, 2, 3, 99], visits={99: 5}) == [[0, 1, 2, 4]]


def test_years_and_months_in_six_digits():
    with pytest.raises(InputError, match=r"'201801'.*year and a month.*--step.*--date-format"):
        visits_at([201711, 201801])
    assert visits_at([201711, 201801], step="1 month") == [[0, 2]]
    assert visits_at([201711, 201801], date_format="%Y%m", continuous_time=True) == [[0, 61]]
    assert visits_at([201703, 201711]) == [[0, 8]]


@pytest.mark.parametrize("options", [{}, {"step": 7}, {"continuous_time": True, "step": "1 month"}])
def test_a_date_without_its_day_needs_a_grid_of_months(options):
    series = ["2021-05-12", "2021-07", "2021-08-14"]
    with pytest.raises(InputError, match=r"row 1.*'2021-07'.*no day.*'1 month'"):
        visits_at(series, **options)
    assert visits_at(series, step="1 month") == [[0, 2, 3]]


@given(st.dates(datetime.date(1950, 1, 1), datetime.date(2030, 1, 1)), st.integers(1, 6000))
def test_years_of_two_digits_keep_the_gap_between_their_dates(start, gap):
    series = [(start + datetime.timedelta(days)).strftime("%d-%b-%y") for days in (0, gap)]
    assert visits_at(series, continuous_time=True) == [[0, gap]]
    assert visits_at(series, continuous_time=True, date_format="%d-%b-%y") == [[0, gap]]


def test_the_dates_of_a_spreadsheet_count_from_each_first_row():
    panel = read([(1, 43100, 0), (1, 43107, 1), (2, 43950, 1), (2, 43964, 0)], step=7)
    assert (panel.times.tolist(), first(panel)) == ([0, 7, 14], [[0, 1, -1], [1, -1, 0]])


@pytest.mark.parametrize(("step", "steps"), [("1 hour", [0, 2, 5]), ("30 min", [0, 4, 10])])
def test_a_step_of_hours_or_minutes(step, steps):
    stamps = ["2024-03-09 22:00", "2024-03-10 00:00", "2024-03-10 03:00"]
    for times in (stamps, pd.to_timedelta([0, 2, 5], "h")):
        panel = read([(1, time, 1) for time in times], step=step)
        assert np.flatnonzero(panel.observations[0, :, 0] >= 0).tolist() == steps


def test_a_step_with_a_unit_is_converted_into_that_of_the_times():
    named = read([(1, "Baseline", 0), (1, "Week 4", 1), (1, "Week 8", 0)], step="4 weeks")
    years = read([(1, 3, 0), (1, 4, 1), (1, 5, 0)], "id year a", time="year", step="12 months")
    assert first(named) == first(years) == [[0, 1, 0]]
    with pytest.raises(InputError, match=r"nothing says in which unit.*plain number"):
        read([(1, 3, 0), (1, 4, 1)], step="1 year")


def test_minutes_are_not_taken_for_months():
    assert visits_at(["Baseline", "30 min", "2h"], step=30) == [[0, 30, 120]]
    with pytest.raises(InputError, match=r"'30m'.*--visits"):
        visits_at(["Baseline", "30m", "2h"])


def test_new_dates_that_contradict_the_form_of_the_fitted_ones_are_refused():
    earlier, new = (
        stored(read([(1, "25/01/2024", 0)])),
        [(9, "02/03/2024", 0), (9, "02/13/2024", 1)],
    )
    with pytest.raises(InputError, match=r"'02/03/2024'.*two ways.*'02/13/2024'.*--date-format"):
        read(new, like=earlier)
    assert read(new, like=earlier, date_format="%m/%d/%Y").times[-1] == 10


def test_new_dates_are_read_in_the_form_of_the_fitted_ones():
    new = [(9, "02/03/2024", 0), (9, "02/04/2024", 1)]
    for fitted, days in {"25/01/2024": 31, "01/25/2024": 1}.items():
        assert read(new, like=stored(read([(1, fitted, 0)]))).times[-1] == days


def test_new_visits_are_counted_in_the_unit_of_the_fitted_ones():
    earlier = stored(read([(1, "Day 0", 0), (1, "Day 3", 0), (1, "Week 1", 1)]))
    assert first(read([(2, "Week 1", 1)], like=earlier)) == [[-1] * 7 + [1]]
    earlier = stored(read_panel(pd.DataFrame({"a_0": [0], "a_6m": 0, "a_1y": 1}), channels="a"))
    assert first(read_panel(pd.DataFrame({"a_1y": [1]}), like=earlier)) == [[-1] * 12 + [1]]


def test_two_results_of_one_day_are_merged_only_by_a_step_that_was_chosen():
    rows = [
        (1, "2023-05-04 06:00", "no"),
        (1, "2023-05-04 09:00", "yes"),
        (1, "2023-05-05 06:00", "no"),
    ]
    with pytest.raises(InputError, match=r"row 0, column 'a'.*row 1, column 'a'.*--step"):
        read(rows)
    assert first(read(rows, step=1)) == [[0, 0]]
    assert first(read(rows, step="3 hours")) == [[0, 1, *[-1] * 6, 0]]
    assert first(read(rows, continuous_time=True)) == [[0, 1, 0]]


@pytest.mark.parametrize(
    ("times", "form"),
    [
        ([25122019, 1012020, 8012020], "%d%m%Y"),
        ([122519, 10120, 110820], "%m%d%y"),
        ([191225, 200101, 200108], "%y%m%d"),
        ([201952, 202001, 202002], None),
        ([20194, 20201, 20202], None),
        (["2019.12", "2020.01", "2020.02"], None),
    ],
)
def test_digits_that_may_be_dates_are_not_read_as_numbers(times, form):
    rows = [(1, str(time), 0) for time in times]
    with pytest.raises(InputError, match=r"row 0, column 'time'.*look like dates.*--date-format"):
        read(rows, continuous_time=True)
    if form:
        assert read(rows, continuous_time=True, date_format=form).visit_times[0, 1] == 7


def test_dates_in_digits_may_have_a_time_of_day_and_one_that_lacks_its_day_is_refused():
    rows = [(1, time, 0) for time in (201912311800, 202001010600)]
    assert read(rows, continuous_time=True).visit_times.tolist() == [[0, 0.5]]
    with pytest.raises(InputError, match=r"row 2, column 'time' \('20200200'\) is not a date"):
        read([(1, time, 0) for time in (20191231, 20200105, 20200200)])


@pytest.mark.parametrize(
    "times", [[20101, 20129, 20211], [2019.5, 2020.1, 2021], [100000, 110000, 120000]]
)
def test_plain_large_numbers_keep_their_gaps(times):
    panel = read([(1, time, 0) for time in times], continuous_time=True)
    np.testing.assert_allclose(np.diff(panel.visit_times[0]), np.diff(times))
