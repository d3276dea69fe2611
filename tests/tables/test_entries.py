"""When each individual enters the study."""

import datetime
import io

import jax
import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj

COHORT = """id,age,swab,joined,last,why
ann,61,no,60,69,dead
ann,64,yes,60,69,dead
bo,70,,70,75,
bo,72,no,70,75,
cy,66,yes,65,68,dead
"""
PLAIN = {"id": "id", "time": "age", "channels": ["swab"]}
ENDS = PLAIN | {"end_time": "last", "end_cause": "why"}


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def read(table, given):
    return cj.read_panel(frame(table) if isinstance(table, str) else table, **given)


def entries(table, given):
    """Return the entries, which must be the same on a grid and in continuous time."""
    on_a_grid, exact = (read(table, given | x) for x in ({"step": 1}, {"continuous_time": True}))
    assert on_a_grid.entries.tolist() == exact.entries.tolist()
    return exact.entries.tolist()


@pytest.mark.parametrize("options", [PLAIN, ENDS])
@pytest.mark.parametrize(
    ("entry", "wanted"),
    [
        (None, [61, 70, 66]),
        ("age", [61, 70, 66]),
        ("joined", [60, 70, 65]),
        (60, [60] * 3),
        ("59.5", [59.5] * 3),
    ],
)
def test_entry_is_the_given_time_or_else_the_first_row(options, entry, wanted):
    assert entries(COHORT, options | {"entry_time": entry}) == wanted


@pytest.mark.parametrize(
    "entry", ["2021-02-27", "27/02/2021", datetime.date(2021, 2, 27), 20210227]
)
def test_a_date_for_everyone(entry):
    table = "id,age,swab\na,2021-03-01,no\nb,2021-04-01,yes\n"
    panel = read(table, PLAIN | {"entry_time": entry, "continuous_time": True})
    assert panel.visit_times.tolist() == [[0, 2], [0, 33]]


@pytest.mark.parametrize(
    ("table", "entry", "message"),
    [
        (COHORT, 62, r"'ann' enters at 62, after its result in row 0, column 'age'"),
        (COHORT.replace("yes,65", "yes,67"), "joined", r"row 4, column 'joined' \('67'\), after"),
        (COHORT + "di,,,80,79,\n", "joined", r"'di' enters .* after its end in row 5"),
        (COHORT.replace("yes,65", "yes,"), "joined", r"'cy' has no entry time in row 4"),
        (COHORT.replace("yes,60", "yes,59"), "joined", r"entry time of individual 'ann' varies"),
        (COHORT, "joind", "no column 'joind'.*joined"),
        (COHORT, "2021-01-01", "visits are numbers, but"),
        (COHORT, True, "one time for everyone"),
    ],
)
def test_an_impossible_entry_is_refused(table, entry, message):
    with pytest.raises(cj.InputError, match=message):
        entries(table, ENDS | {"entry_time": entry})


def test_an_ending_without_a_visit_needs_an_entry():
    with pytest.raises(cj.InputError, match=r"'di' ends in row 5, column 'last'.*--entry-time"):
        entries(COHORT + "di,,,62,63,dead\n", ENDS)
    assert entries(COHORT + "di,,,62,63,dead\n", ENDS | {"entry_time": "joined"})[3] == 62
    assert entries(COHORT + "di,,,,63,\n", ENDS)[3] == 63, "Never seen, so never at risk."
    with pytest.raises(cj.InputError, match=r"'di' ends in row 5, column 'age'.*--entry-time"):
        entries(COHORT + "di,63,dead,,,\n", PLAIN | {"end_results": {"swab": ["dead"]}})


def test_with_an_entry_an_ending_without_a_visit_counts():
    options = ENDS | {"entry_time": "joined", "continuous_time": True}
    panel = read(COHORT + "di,,,62,63.5,dead\n", options)
    model = cj.Model((2,), continuous_time=True, causes=["dead"], ending_sources=[], time_scale=1.0)
    params = cj.sample_prior(jax.random.key(0), model)
    params = params._replace(ending_intercept=np.full_like(params.ending_intercept, np.log(0.2)))
    found = cj.log_likelihood(model, params, panel.data(model))[3]
    assert found == pytest.approx(np.log(0.2) - 0.2 * 1.5, abs=1e-5)


def test_a_common_origin_with_endings_and_late_first_rows_needs_an_entry():
    common = ENDS | {"origin": "common"}
    with pytest.raises(cj.InputError, match=r"'bo' is first seen in row 2.*--entry-time.*'age'"):
        entries(COHORT, common)
    assert entries(COHORT, common | {"entry_time": "age"}) == [61, 70, 66]
    assert entries(COHORT, common | {"entry_time": 61}) == [61] * 3


def trial(late):
    """Twenty patients, of whom the last few have no row at time 0."""
    rows = [(n, t, "no") for n in range(20) for t in (0, 3) if t or n < 20 - late]
    return pd.DataFrame(rows, columns=["id", "age", "swab"])


def test_a_few_who_lack_the_first_visit_missed_it():
    assert entries(trial(2), PLAIN) == [0] * 20
    assert entries(trial(3), PLAIN) == [0] * 17 + [3] * 3
    assert entries(trial(9), PLAIN | {"origin": "common"}) == [0] * 20
    assert read(trial(2), PLAIN | {"origin": "first-visit"}).lengths.tolist() == [4] * 18 + [1] * 2
    with_deaths = trial(2).assign(last=4, why=lambda x: np.where(x["id"] < 5, "dead", ""))
    assert entries(with_deaths, ENDS) == [0] * 18 + [3] * 2


@pytest.mark.parametrize(("late", "wanted"), [(2, 0), (3, 3)])
def test_new_data_enter_as_the_earlier_data_did_whoever_else_is_in_the_file(late, wanted):
    earlier = cj.read_panel(trial(late), **PLAIN)
    for table in (trial(1), trial(10), trial(1).tail(1)):
        assert cj.read_panel(table, like=earlier).entries[-1] == wanted
