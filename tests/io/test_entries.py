"""When each individual enters the study."""

import dataclasses
import datetime
import io

import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.io.reader.channels import code_channels
from chmm_jax.io.reader.ends import read_ends, within_follow_up
from chmm_jax.io.reader.entries import entry_record, read_entries
from chmm_jax.io.reader.layouts import read_visits
from chmm_jax.io.reader.options import resolve
from chmm_jax.io.reader.remarks import Remarks
from chmm_jax.io.reader.sources import read_table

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


def entries(table, given, like=None):
    """Return the entries on the table's own clock, before any grid is laid."""
    table = frame(table) if isinstance(table, str) else table
    options, remarks = resolve(given, like), Remarks()
    visits = read_visits(read_table(table, options, remarks), options, like, remarks)
    visits, ends = read_ends(visits, options, like, remarks)
    has_results = code_channels(visits, options, like, remarks).symbols[0] >= 0
    attended = np.ones_like(has_results) if visits.undated is None else ~visits.undated
    if ends is not None:
        attended, ends = within_follow_up(visits, ends, attended, has_results, remarks)
    return read_entries(visits, attended, has_results, ends, options, like, remarks).tolist()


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
    day = (datetime.date(2021, 2, 27) - datetime.date(1970, 1, 1)).days
    assert entries(table, PLAIN | {"entry_time": entry}) == [day, day]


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
    assert entries(trial(2), PLAIN | {"origin": "first-visit"}) == [0] * 18 + [3] * 2
    with_deaths = trial(2).assign(last=4, why=lambda x: np.where(x["id"] < 5, "dead", ""))
    assert entries(with_deaths, ENDS) == [0] * 18 + [3] * 2


@pytest.mark.parametrize(("late", "wanted"), [(2, 0), (3, 3)])
def test_new_data_enter_as_the_earlier_data_did_whoever_else_is_in_the_file(late, wanted):
    earlier = cj.read_panel(trial(late), **PLAIN)
    record = entry_record(np.array(entries(trial(late), PLAIN)), None)
    earlier = dataclasses.replace(earlier, source=earlier.source | record)
    for table in (trial(1), trial(10), trial(1).tail(1)):
        assert entries(table, {}, earlier)[-1] == wanted
