"""A panel that is written as a table reads back whole, in whatever form its own table had the ends."""

import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.storage.output import write_csv
from chmm_jax.tables.long_table import long_table

COLUMNS = {"end_time": "last", "end_cause": "why"}


def study():
    """Three visits each, from different starts. The first dies, and the second leaves."""
    rows = [
        (
            n,
            start + t,
            "no" if (n + t) % 3 else "yes",
            "ab"[n % 2],
            start,
            start + 6 - 2 * (n == 2),
            why,
        )
        for n, (start, why) in enumerate([(2, "dead"), (0, "left"), (4, "alive")])
        for t in (0, 2, 4)
    ]
    return pd.DataFrame(rows, columns=["id", "t", "x", "arm", "joined", "last", "why"])


def with_last_rows(table, column):
    last = table[table["why"] != "alive"].drop_duplicates("id")
    last = last.assign(t=last["last"], x=None).assign(**{column: last["why"]})
    return pd.concat([table.assign(why="alive"), last], ignore_index=True)


def dated(table, form, months=False):
    def spell(time):
        start = pd.Timestamp("2019-11-01" if months else "2019-11-14")
        return (start + pd.DateOffset(**{"months" if months else "days": time})).strftime(form)

    return table.assign(**{name: table[name].map(spell) for name in ("t", "joined", "last")})


FORMS = {
    "columns": (study(), COLUMNS),
    "entries": (study(), COLUMNS | {"entry_time": "joined"}),
    "results": (with_last_rows(study(), "x"), {"end_results": {"x": ["dead", "left"]}}),
    "status by row": (with_last_rows(study(), "why"), COLUMNS | {"end_time": "t"}),
    "clock": (study(), COLUMNS | {"origin": "first-visit", "covariates": ["arm", "t"]}),
    "dates": (dated(study(), "%d/%m/%Y"), COLUMNS | {"date_format": "%d/%m/%Y"}),
    "one entry date": (dated(study(), "%d/%m/%Y"), COLUMNS | {"entry_time": "14/11/2019"}),
    "months": (
        dated(study(), "%Y-%m-%d", months=True),
        COLUMNS | {"step": "2 months", "origin": "common", "entry_time": "t"},
    ),
    "numbered visits": (study(), {"visits": {0: 0, 2: 4, 4: 6, 6: 10, 8: 12}}),
    "semicolons": (
        study().assign(last=lambda x: x["last"] + 0.125),
        COLUMNS | {"separator": ";", "decimal": ","},
    ),
    "processes": (pd.concat([study().assign(site=s) for s in "pq"]), COLUMNS | {"process": "site"}),
}


@pytest.mark.parametrize("continuous_time", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_what_is_written_reads_back_whole(form, continuous_time, tmp_path):
    table, options = FORMS[form]
    options = {
        "id": "id",
        "time": "t",
        "channels": ["x"],
        "covariates": ["arm"],
        "step": 2,
    } | options
    panel = cj.read_panel(table, continuous_time=continuous_time, **options)
    written = long_table(panel, true_cluster=np.arange(3))
    write_csv(path := tmp_path / "written.csv", written, index=False, digits=12, like=panel)
    again = cj.read_panel(path, like=panel)

    def results(of):
        individual, step, channel = np.nonzero(of.observations >= 0)
        return (
            individual,
            channel,
            of.step_times[individual, step],
            of.observations[individual, step, channel],
        )

    np.testing.assert_allclose(results(again), results(panel))
    assert again.covariates["arm"].tolist() == ["a", "b", "a"]
    if panel.causes:
        assert again.end_cause.tolist() == [1, 2, 0]
        np.testing.assert_allclose(
            [again.entries, again.end_time], [panel.entries, panel.end_time], atol=1e-7
        )
    if "t" in panel.covariates:
        assert again.covariates["t"][:, 0].tolist() == [2, 0, 4]
