"""Default fits of studies with late entry, and what follows from a fit with endings."""

import numpy as np
import pandas as pd
import pytest

import chmm_jax as cj
from tests.cli.test_runs import command

ONSET, WHILE_WELL, WHILE_ILL = 0.08, 0.02, 0.2
ILLNESS = cj.Model((2,), error_free_channels=["state"], absorbing_states=[("state", "ill")])
ENDS = {"end_time": "end", "end_cause": "why", "censored": ["alive"]}


def cohort(rng, count, continuous_time):
    """People join between 60 and 85 if they are alive, and are seen yearly for five years.

    On a grid, illness begins and deaths are recorded at whole years after entry.
    """
    rows = []
    for person in range(count):
        entry = round(rng.uniform(60, 85), 1)
        onset = 60 + rng.exponential(1 / ONSET)
        onset = onset if continuous_time else entry + np.ceil(onset - entry)
        death = 60 + rng.exponential(1 / WHILE_WELL)
        death = death if death < onset else onset + rng.exponential(1 / WHILE_ILL)
        end, why = (death, "dead") if death < entry + 5.5 else (entry + 5.5, "alive")
        ages = entry + np.arange(6)
        rows += [
            (person, x, "ill" if x > onset - 1e-9 else "well", end, why) for x in ages if x < end
        ]
    return pd.DataFrame(rows, columns=["id", "age", "state", "end", "why"])


@pytest.mark.lightly_optimised
@pytest.mark.parametrize("continuous_time", [False, True], ids=["grid", "timed"])
def test_a_cohort_that_enters_late_recovers_its_rates(continuous_time):
    table = cohort(np.random.default_rng(0), 4000, continuous_time)
    options = {"id": "id", "time": "age", "channels": ["state"], "continuous_time": continuous_time}
    fit = cj.fit(cj.read_panel(table, **options, **ENDS), ILLNESS)
    well, ill = (fit.panel.levels[0].index(name) for name in ("well", "ill"))
    moves = np.asarray(fit.params.intercept)[:, :, 0, 0, well]
    logs = fit.params.ending_intercept + fit.params.ending_coupling[:, :, :, 0, :, 0]
    found = np.exp(np.dstack([moves[..., ill] - moves[..., well], logs[:, :, 0, [well, ill]]]))
    found = np.log(found if continuous_time else np.log1p(found)).reshape(-1, 3)
    assert fit.verdict.converged and found.std(0).max() < 0.15
    errors = (found.mean(0) - np.log([ONSET, WHILE_WELL, WHILE_ILL])) / found.std(0)
    assert abs(errors).max() < 3.6


def trial(rng, count):
    """The arms alternate, so evenly spaced individuals may all be of one arm."""
    rows = []
    for number in range(count):
        arm, sick = number % 2, int(rng.random() < 0.5)
        death = rng.geometric([0.2, 0.04][arm] * (1 + sick))
        own = (["usual", "new"][arm], round(rng.normal(50, 9), 2), 150 + number % 40)
        ending = (min(death, 3), "dead" if death <= 3 else "alive")
        rows += [(number, t, sick, *own, *ending) for t in range(ending[0])]
    return pd.DataFrame(rows, columns=["id", "t", "y", "arm", "age", "height", "end", "why"])


@pytest.mark.slow
def test_incidence_risks_and_new_data_of_a_fit_with_covariates():
    table = trial(np.random.default_rng(0), 399)
    options = {"id": "id", "time": "t", "channels": ["y"], "covariates": ["arm", "age", "height"]}
    panel = cj.read_panel(table, step=1, **options, **ENDS)
    fit = cj.fit(panel, cj.Model((2,), ending_covariates=["arm", "age"]), num_samples=100)
    last = fit.incidence().query("cluster == 'all'").iloc[-1]
    died = (table.groupby("id")["why"].first() == "dead").mean()
    assert last["method"] == "exact" and last["aalen_johansen"] == pytest.approx(died)
    assert last["lower"] < died < last["upper"] < last["lower"] + 0.1

    # The twins differ only at a visit after year 1, which falls on step 1. Neither has a height.
    twins = [
        (who, t, y * (t > 1), "new", 50, 3, "alive")
        for who, y in enumerate((0, 1))
        for t in (0, 1.3)
    ]
    twins = pd.DataFrame(twins, columns=table.columns.drop("height"))
    before, after = (fit.risk(1, twins, at=at)["risk"].values for at in (1, 2))
    assert before[0] == before[1] and after[1] > 1.2 * after[0]


@pytest.mark.slow
def test_a_simulated_table_keeps_the_deaths_that_are_results(tmp_path):
    table = trial(np.random.default_rng(0), 60)
    deaths = table.query("why == 'dead'").drop_duplicates("id").assign(t=lambda x: x["end"], y=2)
    pd.concat([table, deaths])[["id", "t", "y"]].to_csv(old := tmp_path / "old.csv", index=False)
    panel = cj.read_panel(old, id="id", time="t", channels=["y"], end_results={"y": [2]})
    cj.fit(panel, cj.Model((2,)), num_samples=50).save(run := tmp_path / "fit.nc")
    command("simulate", run, "--out", new := tmp_path / "new.csv", "--individuals", 80)
    written, read = pd.read_csv(new), cj.read_panel(new, like=panel)
    dead = written.query("y == 2").set_index("id")["t"]
    has_ended = read.end_cause > 0
    assert len(dead) > 5 and np.array(read.ids)[has_ended].tolist() == list(map(str, dead.index))
    np.testing.assert_allclose(read.end_time[has_ended], dead)
