"""9. What each approximation costs: its bias in posterior SDs, beside its exact form and its time.

All Gibbs samplers here share the HMC step for β, so they differ in the hidden states alone. The
data come from SS-2's control arm, seen only at the trial's visits.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.coefficients import betas
from experiments.support import convergence, figures, sampling
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.samplers import Chains
from experiments.support.study import Generator, Study

REFERENCE = "hmc"
FACTORS = {"particles": "particles", "coupling": "coupling (log odds ratio)"}


def _parameters(draws: Any, sites: tuple[str, ...]) -> dict[str, np.ndarray]:
    named = betas(draws, sites)
    for index, site in enumerate(sites):
        named[f"{site}: initial"] = draws.initial[..., 0, index, 1]
        named[f"{site}: sensitivity"] = draws.emission[..., 0, index, 1, 1]
        named[f"{site}: specificity"] = draws.emission[..., 0, index, 0, 0]
    return named


def moments(
    name: str,
    factor: str,
    levels: list[float],
    generator: Generator,
    unseen: np.ndarray,
    sites: tuple[str, ...],
    chains: Chains,
) -> Tables:
    """Fit a data set for each of the generator's arms; `unseen` [T] marks the steps to hide.

    The arms stand for the `levels` of the factor. A single arm stands for all of them.
    """
    data = np.array(generator.simulate(jax.random.key(chains.seed + 1), len(unseen)))
    data[:, :, unseen] = -1

    def watch(index: int, draws: Any) -> np.ndarray:
        return np.stack(list(_parameters(draws, sites).values()), axis=-1)

    runs, tables = sampling.sample(name, generator.model, data, chains, watch), []
    for level, run in zip(levels, itertools.cycle(runs)):
        values, iterations = (
            watch(0, run.draws),
            len(run.draws.weights) * run.convergence.iterations,
        )
        table = tidy(
            {"level": [float(level)], "parameter": list(_parameters(run.draws, sites))},
            mean=values.mean((0, 1)),
            sd=values.std((0, 1)),
            ess=convergence.bulk_ess(values),
            milliseconds=1e3 * run.seconds / iterations,
        )
        tables.append(table.assign(**run.convergence._asdict()))
    table = pd.concat(tables, ignore_index=True)
    return {"moments": table.assign(sampler=name, factor=factor)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    both, chains = study.generator("SS-2"), Chains(**config["chains"])
    control = dataclasses.replace(both, params=jax.tree.map(lambda x: x[:1], both.params))
    common = (study.trial.observations < 0).all((0, 1, 3)), study.trial.channels
    longer = dataclasses.replace(chains, num_samples=config["reference_samples"])
    strengths, counts, job = config["strengths"], config["particles"], functools.partial
    by_count = [job(moments, REFERENCE, "particles", counts, control, *common, longer)]
    for count, name in itertools.product(counts, ("particle-filter", "particle-gibbs")):
        own = dataclasses.replace(chains, num_particles=count)
        by_count.append(job(moments, name, "particles", [count], control, *common, own))
    by_strength = [
        job(moments, name, "coupling", strengths, both.coupled(strengths), *common, own)
        for name, own in {REFERENCE: longer, "fffbs": chains, "fffbs-exact": chains}.items()
    ]
    return by_strength + by_count


def _biases(table: pd.DataFrame) -> pd.DataFrame:
    keys = ["factor", "level", "parameter"]
    exact = table[table["sampler"] == REFERENCE].set_index(keys)[["mean", "sd", "ess", "converged"]]
    table = table.join(exact.add_prefix("exact_"), keys)
    return table.assign(
        converged=table["converged"] & table["exact_converged"],
        bias=(table["mean"] - table["exact_mean"]) / table["exact_sd"],
        error=np.sqrt(
            (table["sd"] / table["exact_sd"]) ** 2 / table["ess"] + 1 / table["exact_ess"]
        ),
    )


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = _biases(tables["moments"])
    summary = table.groupby(["factor", "sampler", "level"], sort=False, as_index=False).agg(
        largest_bias=("bias", lambda bias: bias.abs().max()),
        rms_bias=("bias", lambda bias: (bias**2).mean() ** 0.5),
        rms_monte_carlo_error=("error", lambda error: (error**2).mean() ** 0.5),
        milliseconds=("milliseconds", "first"),
        **{column: (column, how) for column, how in convergence.WORST.items()},
    )
    title = f"The cost of each approximation (SS-2, from the {study.trial.study})"
    figure, panels = figures.grid(title, 2, 3)
    for (largest, typical, time), (factor, label) in zip(panels, FACTORS.items(), strict=True):
        rows = summary[summary["factor"] == factor]
        others = rows[rows["sampler"] != REFERENCE]
        figures.lines(largest, others, "level", "largest_bias")
        figures.lines(typical, others, "level", "rms_bias")
        noise = {"linestyle": ":", "marker": "", "label": "dotted: Monte Carlo error alone"}
        figures.lines(typical, others, "level", "rms_monte_carlo_error", **noise)
        figures.lines(time, others.drop(columns="converged"), "level", "milliseconds")
        largest.set(xlabel=label, ylabel="largest bias (posterior SDs)", ylim=0)
        typical.set(xlabel=label, ylabel="root mean square bias (posterior SDs)", ylim=0)
        time.set(xlabel=label, ylabel="milliseconds a sweep", ylim=0)
    for panel in panels[0]:
        figures.log_ticks(panel, summary["level"][summary["factor"] == "particles"])
    return {
        "by_parameter.csv": table,
        "approximations.csv": summary,
        "approximations.png": figures.with_legend(figure),
    }
