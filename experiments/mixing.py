"""6. Effective sample sizes by sampler and number of clusters, and effective samples a second."""

import functools
from typing import Any

import numpy as np

import chmm_jax as cj
from experiments.support import figures, samplers, sampling
from experiments.support.draws import columns, diagnose, of_data_set
from experiments.support.groups import Groups
from experiments.support.jobs import Job, Tables, tidy, together
from experiments.support.samplers import Chains
from experiments.support.study import Study

MEASURES = {
    "median_ess_per_1000": "median bulk ESS\nper 1,000 iterations",
    "median_ess_per_second": "median bulk ESS a second",
    "min_ess_per_second": "smallest bulk ESS a second",
}


def efficiency(groups: Groups, name: str, clusters: int, chains: Chains) -> Tables:
    """Return the ESS over the relabelled parameters. Seconds count the warm-up, not compiling."""
    model, ess = samplers.model_for(name, groups.num_states, clusters), []
    draws, seconds = sampling.sample(name, model, groups.observations, chains)
    for index in range(len(groups.names)):
        own = cj.relabel(model, of_data_set(draws, index))
        ess.append(np.quantile(diagnose(columns(own))[0], [0, 0.5]))
    smallest, median = np.transpose(ess)
    iterations = np.prod(draws.weights.shape[1:3]) * (1 if name == "nuts" else chains.thin)
    table = tidy(
        {"group": groups.titles},
        iterations=iterations,
        seconds=seconds,
        min_ess=smallest,
        median_ess=median,
        median_ess_per_1000=1000 * median / iterations,
        median_ess_per_second=median / seconds,
        min_ess_per_second=smallest / seconds,
    )
    return {"ess": table.assign(sampler=name, clusters=clusters)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    chains, names = Chains(**config["chains"]), config["samplers"]
    return [
        together(functools.partial(efficiency, study.trial, name, count, chains) for name in names)
        for count in config["cluster_counts"]
    ]


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["ess"]
    figure, panels = figures.grid("Effective sample size over the parameters", 2, 3, sharey="col")
    for row, (group, rows) in zip(panels, table.groupby("group"), strict=True):
        for panel, (measure, label) in zip(row, MEASURES.items(), strict=True):
            figures.lines(panel, rows, "clusters", measure)
            panel.set(title=group, xlabel="clusters", ylabel=label, yscale="log")
            panel.set_xticks(rows["clusters"].unique())
    return {"mixing.csv": table, "mixing.png": figures.with_legend(figure)}
