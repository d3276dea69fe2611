"""7. Posterior predictive checks of one cluster against a mixture, and of the two generators."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments import subgroups
from experiments.support import figures, fits
from experiments.support.jobs import Job, Tables
from experiments.support.samplers import Chains
from experiments.support.study import GENERATORS, Study

FIT = ["group", "sampler", "clusters"]


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    """The one-cluster fit of the trial by the sampler of a generator is that generator."""
    single = [
        functools.partial(fits.describe, groups, name, 1, Chains(**config["chains"]))
        for groups in study.groups(list(config["clusters"]))
        for name in config["samplers"]
        if groups.study != study.trial.study or name not in GENERATORS.values()
    ]
    return [*map(study.generator_job, GENERATORS), *single, *subgroups.jobs(config, study)]


def _intervals(panel: Any, rows: pd.DataFrame, x: str) -> None:
    """Set each fit's predicted intervals side by side, over a line at what was observed."""
    by_fit = list(rows.groupby(["sampler", "clusters"], sort=False))
    places = np.arange(rows[x].nunique())
    for number, ((name, clusters), own) in enumerate(by_fit):
        at, style = places + 0.7 * ((number + 0.5) / len(by_fit) - 0.5), figures.look(name)
        style["label"] += ", mixture" if clusters > 1 else ", one cluster"
        style |= {"linestyle": "none", "markerfacecolor": None if clusters > 1 else "white"}
        panel.vlines(at, own["lower"], own["upper"], style["color"])
        panel.plot(at, own["mean"], **style)
        figures.ring(panel, at, own["mean"], own["converged"])
    panel.hlines(own["observed"], places - 0.42, places + 0.42, "black", label="observed", zorder=0)
    ticks = own[x] if x != "time" else own[x].map("{:g}".format)
    panel.set_xticks(places, ticks, fontsize=9)


def _figure(title: str, positive: pd.DataFrame, burden: pd.DataFrame) -> Figure:
    groups, channels = list(positive["group"].unique()), list(positive["channel"].unique())
    width = 4.2 if positive["time"].nunique() < 8 else 6.5
    figure, panels = figures.grid(title, len(channels) + 1, len(groups), (width, 2.1))
    for (group, channel), rows in positive.groupby(["group", "channel"]):
        panel = panels[channels.index(channel), groups.index(group)]
        _intervals(panel, rows, "time")
        panel.set(
            xlabel=f"visit ({rows['time_unit'].iloc[0]})", ylabel=f"{channel}: share positive"
        )
    for top, panel, group in zip(panels[0], panels[-1], groups, strict=True):
        _intervals(panel, burden[burden["group"] == group], "positive_share")
        panel.set(xlabel="share of a patient's results that are positive", ylabel="patients")
        top.set_title(group)
    return figures.with_legend(figure)


def report(tables: Tables, study: Study) -> dict[str, Any]:
    summary, kinds = tables["convergence"], ("positive", "burden")
    for kind in kinds:
        table = tables[kind]
        outside = ~table["observed"].between(table["lower"], table["upper"])
        counts = table.assign(outside=outside).groupby(FIT, as_index=False)["outside"]
        summary = summary.merge(counts.agg(**{f"{kind}_outside": "sum", f"{kind}_checks": "size"}))
    outputs = {"predictive.csv": summary} | {f"{kind}.csv": tables[kind] for kind in kinds}

    is_trial = f"group in {study.trial.titles}"
    is_generator = f"{is_trial} and sampler in {list(GENERATORS.values())} and clusters == 1"
    pages = {
        "trial": ("One cluster against the mixture", f"{is_trial} and sampler != 'joint-hmc'"),
        "pbcseq": ("One cluster against the mixture", f"not {is_trial}"),
        "generators": ("The generators of SS-1 (unstructured) and SS-2 (coupled)", is_generator),
    }
    for name, (title, query) in pages.items():
        positive, burden = (tables[kind].query(query) for kind in kinds)
        if len(positive):
            title += ": 95% predictive intervals"
            outputs[f"predictive_{name}.png"] = _figure(title, positive, burden)
    return outputs
