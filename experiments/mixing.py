"""6. Effective sample sizes by sampler and number of clusters, and effective samples a second."""

import functools
from typing import Any

import numpy as np

from experiments.support import convergence, figures, samplers, sampling
from experiments.support.draws import columns
from experiments.support.groups import Groups
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.samplers import Chains
from experiments.support.study import Study

MEASURES = {
    "median_ess_per_1000": "median bulk ESS\nper 1,000 iterations",
    "median_ess_per_second": "median bulk ESS a second",
    "min_ess_per_second": "smallest bulk ESS a second",
}


def efficiency(groups: Groups, name: str, clusters: int, chains: Chains) -> Tables:
    """Return the ESS over the relabelled parameters. Seconds count the warm-up, not compiling."""
    model = samplers.model_for(name, groups.num_states, clusters)
    runs = sampling.sample(name, model, groups.observations, chains)
    ess = [np.quantile(convergence.bulk_ess(columns(run.draws)), [0, 0.5]) for run in runs]
    smallest, median = np.transpose(ess)
    sweeps, seconds = np.transpose([(run.sweeps, run.seconds) for run in runs])
    table = tidy(
        {"group": groups.titles},
        **convergence.columns_of(runs),
        seconds=seconds,
        median_ess=median,
        median_ess_per_1000=1000 * median / sweeps,
        median_ess_per_second=median / seconds,
        min_ess_per_second=smallest / seconds,
    )
    return {"ess": table.assign(sampler=name, clusters=clusters)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    chains, names = Chains(**config["chains"]), config["samplers"]
    return [
        functools.partial(efficiency, groups, name, count, chains)
        for count in config["cluster_counts"]
        for groups in study.groups(config["groups"])
        for name in names
    ]


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["ess"]
    title = "Effective sample size over the parameters"
    figure, panels = figures.grid(title, table["group"].nunique(), 3, sharey="col")
    for row, (group, rows) in zip(panels, table.groupby("group"), strict=True):
        for panel, (measure, label) in zip(row, MEASURES.items(), strict=True):
            figures.lines(panel, rows, "clusters", measure)
            panel.set(title=group, xlabel="clusters", ylabel=label, yscale="log")
            panel.set_xticks(rows["clusters"].unique())
    return {"mixing.csv": table, "mixing.png": figures.with_legend(figure)}
