"""Ids, times, named visits and the grid."""

import pandas as pd
import pytest

from chmm_jax import InputError, read_panel
from tests.io.tables import first, noted, read, stored, warned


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
    assert warned(read(rows), "--step", "'1 month'")
    panel = read(rows, step="1 month", origin="common")
    assert first(panel) == [[0, 1] * 200] and not panel.warnings
    assert first(read([(2, "1990-03-02", 1)], like=stored(panel))) == [[-1, -1, 1]]
    assert read(rows[::24], step="2 years").times[:2].tolist() == [0, 24]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([201911, 201912, 202001], ["'%Y%m'", "--date-format"]),
        (["2021-05-03", "2021-05-10", "1899-12-30"], ["row 2", "1899-12-30", "far from"]),
        ([1, 2, 3, 4, 999], ["row 4", "far from"]),
        (["2021-05-03", "2021-06", "2021-07-01"], ["row 1", "without its day"]),
        ([21000, 21001, 21002], ["SAS", "--origin"]),
        ([0, 88, 181, 275], ["--step", "with 93"]),
    ],
)
def test_an_absurd_grid_gets_advice(times, words):
    assert warned(read([(1, time, index % 2) for index, time in enumerate(times)]), *words)


def test_a_chosen_step_and_an_uneven_schedule_get_no_advice():
    assert not read([(1, time, time % 2) for time in (0, 1, 3, 6)]).warnings
    assert not read([(1, 0, 0), (1, 30, 1), (1, 60, 1)], step=1).warnings


def test_new_dates_are_read_in_the_form_of_the_fitted_ones():
    new = [(9, "02/03/2024", 0), (9, "02/04/2024", 1)]
    for fitted, days in {"25/01/2024": 31, "01/25/2024": 1}.items():
        assert read(new, like=stored(read([(1, fitted, 0)]))).times[-1] == days


def test_new_visits_are_counted_in_the_unit_of_the_fitted_ones():
    earlier = stored(read([(1, "Day 0", 0), (1, "Day 3", 0), (1, "Week 1", 1)]))
    assert first(read([(2, "Week 1", 1)], like=earlier)) == [[-1] * 7 + [1]]
    earlier = stored(read_panel(pd.DataFrame({"a_0": [0], "a_6m": 0, "a_1y": 1}), channels="a"))
    assert first(read_panel(pd.DataFrame({"a_1y": [1]}), like=earlier)) == [[-1] * 12 + [1]]
