"""A simulated trial in which the sick die sooner, fitted with its deaths and without them.

Two coupled conditions are tested at up to nine visits, about a year apart. Each raises the hazard of death,
and the drug lowers it. The true prevalence among the living is that of a very large simulated placebo arm.
"""

import argparse
import dataclasses
import sys

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj

VISITS, YEARS, PROCESSES = 9, [2, 4, 8], ["lung", "kidney"]
HAZARD_RATIOS = {"lung": 8.0, "kidney": 2.0, "drug": 0.6}
ARM = cj.Covariate("arm", levels=("placebo", "drug"))


def truth_of(model: cj.Model) -> cj.Params:
    """Each condition begins at 0.15 a year and clears at 0.1; a bad lung doubles the kidney's onset."""
    logs, link = np.log([[1, 0.15], [0.1, 1]]), np.zeros((1, 2, 2, 2, 2, 2))
    link[0, 1, 0, 1, 0, 1] = np.log(2)
    if not model.continuous_time:  # The same numbers are odds, and each row sums to zero.
        logs, link = (x - x.mean(-1, keepdims=True) for x in (logs, link))
    states = np.log([[[[1, HAZARD_RATIOS[process]]] for process in PROCESSES]])
    return cj.Params(
        weights=np.ones(1),
        initial=np.tile([0.8, 0.2], (1, 2, 1)),
        intercept=np.tile(logs, (1, 2, 1, 1)),
        coupling=link,
        emission=np.tile([[0.96, 0.04], [0.08, 0.92]], (1, 2, 1, 1)),
        ending_intercept=np.log([[0.03]]),
        ending_coupling=states.swapaxes(2, 3),
        ending_effect=np.log([[[HAZARD_RATIOS["drug"]]]]),
    )


def simulate(model: cj.Model, arm: np.ndarray, times: np.ndarray, seed: int) -> tuple:
    key, given = jax.random.key(seed), times if model.continuous_time else None
    study = cj.simulate(
        key, model, truth_of(model), len(arm), VISITS, covariates={"arm": arm}, times=given
    )
    return jax.device_get(study)


def table_of(model: cj.Model, seed: int, patients: int = 2000) -> pd.DataFrame:
    arm, times = np.resize(ARM.levels, patients), np.tile(np.arange(VISITS * 1.0), (patients, 1))
    if model.continuous_time:
        times[:, 1:] += np.random.default_rng(seed).uniform(-0.4, 0.4, (patients, VISITS - 1))
    study = simulate(model, arm, times, seed)
    patient, _ = visits = np.nonzero(study.states[..., 0] >= 0)
    return pd.DataFrame(study.observations[visits], columns=PROCESSES).assign(
        patient=patient,
        year=times[visits],
        arm=arm[patient],
        end=study.end_time[patient],
        outcome=np.array(["alive", "death"])[study.end_cause[patient]],
    )


def estimates(table: pd.DataFrame, model: cj.Model, has_deaths: bool) -> pd.DataFrame:
    ends = {"end_time": "end", "end_cause": "outcome", "censored": ["alive"]} if has_deaths else {}
    panel = cj.read_panel(
        table,
        id="patient",
        time="year",
        channels=PROCESSES,
        covariates=["arm"],
        step=1,
        continuous_time=model.continuous_time,
        **ends,
    )
    fit = cj.fit(panel, model if has_deaths else cj.Model((2, 2)))
    course = fit.scenario({"arm": "placebo"} if has_deaths else {}, horizon=max(YEARS))
    course = course.query("cluster == 'all' and quantity == 'prevalence' and state == '1'")
    rows = {
        f"{row.process} at year {row.time:g}": row
        for row in course[course["time"].isin(YEARS)].itertuples()
    }
    for row in fit.quantities().itertuples():
        if row.quantity in ("hazard_ratio", "ending_hazard_ratio"):
            rows[f"hazard ratio, {row.source or 'drug'}"] = row
    print(f"{fit.verdict.converged=}", file=sys.stderr, flush=True)
    values = [(row.median, row.lower, row.upper) for row in rows.values()]
    return pd.DataFrame(values, list(rows), ["median", "lower", "upper"])


def true_values(model: cj.Model) -> pd.Series:
    study = simulate(model, np.full(400_000, "placebo"), np.arange(VISITS * 1.0), seed=1000)
    shares = (study.states == 1).sum(0) / (study.states >= 0).sum(0)
    prevalences = {
        f"{process} at year {year}": shares[year, number]
        for number, process in enumerate(PROCESSES)
        for year in YEARS
    }
    return pd.Series(prevalences | {f"hazard ratio, {x}": y for x, y in HAZARD_RATIOS.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clocks", nargs="*", default=["grid", "continuous"])
    parser.add_argument("--trials", type=int, default=5)
    options, grid = parser.parse_args(), cj.Model((2, 2), causes=["death"], ending_covariates=[ARM])
    for clock in options.clocks:
        model = dataclasses.replace(grid, continuous_time=clock == "continuous")
        tables = [table_of(model, seed) for seed in range(options.trials)]
        columns = {"truth": (truth := true_values(model))}
        for name, has_deaths in {"with the deaths": True, "without them": False}.items():
            found = pd.concat([estimates(table, model, has_deaths) for table in tables])
            true = truth[found.index].to_numpy()
            holds = (found["lower"] <= true) & (true <= found["upper"])
            columns[name] = found["median"].groupby(level=0).mean()
            columns[f"{name}: intervals that hold it"] = holds.groupby(level=0).sum()
        died = np.mean([x.groupby("patient")["outcome"].first().eq("death") for x in tables])
        print(f"{clock}: {died:.0%} die. The mean of {options.trials} medians, and 90% intervals:")
        print(pd.DataFrame(columns, truth.index).round(3).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
