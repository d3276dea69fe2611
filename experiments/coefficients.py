"""2. The β posteriors on SS-2 by sampler, beside the truth and the exact posterior."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj
from chmm_jax.posterior import diagnostics
from experiments.support import convergence, figures, sampling
from experiments.support.fits import interval
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.samplers import Chains
from experiments.support.study import ARMS, Generator, Study

REFERENCE = "hmc"
MOVES = ("gain", "keep")


def betas(params: Any, sites: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Name one cluster's coefficients, as log-odds of being colonised at the next step."""
    rows = {}
    for (target, site), (state, move) in itertools.product(enumerate(sites), enumerate(MOVES)):
        rows[f"{site}: {move}"] = params.intercept[..., 0, target, state, :]
        for source, other in enumerate(sites):
            if source != target:
                rows[f"{site}: {move} ← {other}"] = params.coupling[
                    ..., 0, target, source, 1, state, :
                ]
    return {name: row[..., 1] - row[..., 0] for name, row in rows.items()}


def posterior(name: str, generator: Generator, sites: tuple[str, ...], chains: Chains) -> Tables:
    """Fit both arms of one SS-2 data set."""
    data = np.asarray(generator.simulate(jax.random.key(chains.seed + 1), 7))
    runs, truth = (
        sampling.sample(name, generator.model, data, chains),
        betas(generator.params, sites),
    )
    tables = []
    for index, (arm, run) in enumerate(zip(ARMS, runs, strict=True)):
        values = np.stack(list(betas(run.draws, sites).values()), axis=-1)
        r_hat, ess = diagnostics.rhat_and_ess(values)
        table = tidy(
            {"arm": [arm], "coefficient": list(truth)},
            truth=[both[index] for both in truth.values()],
            **interval(values.reshape(-1, len(truth))),
            sd=values.std((0, 1)),
            ess=ess,
            r_hat=r_hat,
        )
        tables.append(table.assign(**run.convergence._asdict()))
    table = pd.concat(tables, ignore_index=True)
    return {"coefficients": table.assign(sampler=name)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    if any(name.startswith("joint") for name in config["samplers"]):
        raise cj.InputError("The unstructured HMM has no β. Remove joint from coefficients.toml.")
    common = study.generator("SS-2"), study.trial.channels, Chains(**config["chains"])
    names = dict.fromkeys([*config["samplers"], REFERENCE])
    return [functools.partial(posterior, name, *common) for name in names]


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["coefficients"]
    exact = table[table["sampler"] == REFERENCE].set_index(["arm", "coefficient"])
    exact = exact.loc[list(zip(table["arm"], table["coefficient"], strict=True))].reset_index()
    squares = table[["sampler"]].assign(
        error_against_truth=(table["mean"] - table["truth"]) ** 2,
        gap_to_exact_in_sds=((table["mean"] - exact["mean"]) / exact["sd"]) ** 2,
        monte_carlo_error_in_sds=(table["sd"] / exact["sd"]) ** 2 / table["ess"] + 1 / exact["ess"],
    )
    summary = squares.groupby("sampler", sort=False).mean() ** 0.5
    covered = table["truth"].between(table["lower"], table["upper"])
    summary = summary.assign(coverage=covered.groupby(table["sampler"]).mean())
    summary = summary.join(table.groupby("sampler").agg(convergence.WORST))

    title = f"Posterior means and 95% intervals of β (SS-2, from the {study.trial.study})"
    figure, panels = figures.grid(title, 2, 1, (13, 3.8), sharex=True)
    names, places = list(summary.index), np.arange(table["coefficient"].nunique())
    for panel, (arm, own) in zip(panels[:, 0], table.groupby("arm"), strict=True):
        for name, rows in own.groupby("sampler", sort=False):
            at = places + 0.8 * ((names.index(name) + 0.5) / len(names) - 0.5)
            style = figures.look(name) | {"linestyle": "none", "markersize": 4}
            panel.vlines(at, rows["lower"], rows["upper"], style["color"])
            panel.plot(at, rows["mean"], **style)
            figures.ring(panel, at, rows["mean"], rows["converged"])
        panel.hlines(rows["truth"], places - 0.45, places + 0.45, "black", label="truth", zorder=0)
        panel.set(title=f"{arm} arm", ylabel="log-odds of being colonised next")
    panel.set_xticks(places, rows["coefficient"], rotation=35, ha="right")
    panel.set_xlabel("site: gain or keep colonisation ← the colonised site whose effect this is")
    return {
        "coefficients.csv": table,
        "root_mean_squares.csv": summary.reset_index(),
        "coefficients.png": figures.with_legend(figure),
    }
