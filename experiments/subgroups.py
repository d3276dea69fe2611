"""8. Each cluster's dynamics, sensitivity and specificity."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from experiments.support import figures, fits, trial
from experiments.support.jobs import Job, Tables
from experiments.support.samplers import SAMPLERS, Chains
from experiments.support.study import Study

KINDS = ("weights", "course", "accuracy")


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    return [
        functools.partial(fits.describe, groups, name, clusters, Chains(**config["chains"]))
        for group, clusters in config["clusters"].items()
        for groups in study.groups([group])
        for name in config["samplers"]
    ]


def _courses(course: pd.DataFrame) -> np.ndarray:
    return course["mean"].to_numpy().reshape(course["cluster"].nunique(), -1)


def _match(courses: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return linear_sum_assignment(((courses[:, None] - others[None]) ** 2).sum(2))


def _renumbered(tables: Tables) -> Tables:
    """Give each sampler's clusters the numbers of the first sampler's nearest ones."""
    rows = []
    for group, course in tables["course"].groupby("group"):
        by_sampler = {name: _courses(own) for name, own in course.groupby("sampler", sort=False)}
        for name, courses in by_sampler.items():
            pairs = zip(*_match(courses, next(iter(by_sampler.values()))), strict=True)
            rows += [(group, name, old, new) for old, new in pairs]
    numbers = pd.DataFrame(rows, columns=["group", "sampler", "cluster", "new"])
    merged = {kind: tables[kind].merge(numbers) for kind in KINDS}
    return {kind: table.assign(cluster=table.pop("new")) for kind, table in merged.items()}


def _draw_truth(panels: np.ndarray, course: pd.DataFrame, arm: str) -> None:
    """Draw each true subgroup in the column of the cluster that is nearest to it."""
    times, (model, params) = course["time"].unique(), trial.truth(arm)
    true = np.asarray(jax.jit(fits.course, static_argnums=2)(model, params, len(times)))
    fitted = _courses(course[course["sampler"] == course["sampler"].iloc[0]])
    for subgroup, cluster in zip(*_match(true.reshape(len(true), -1), fitted), strict=True):
        for panel, values in zip(panels[:, cluster], true[subgroup].T, strict=False):
            panel.plot(times, values, ":", color="black", linewidth=2, label="truth")
    for panel, value in zip(panels[-2:].flat, _true_accuracy(panels.shape[1]), strict=True):
        panel.axhline(value, linestyle=":", color="black", linewidth=2)


def _true_accuracy(clusters: int) -> np.ndarray:
    return np.repeat([trial.SENSITIVITY, trial.SPECIFICITY], clusters)


def _figure(group: str, tables: Tables, simulated_arm: str | None) -> Figure:
    weights, course, accuracy = (tables[kind][tables[kind]["group"] == group] for kind in KINDS)
    channels, names = list(course["channel"].unique()), list(course["sampler"].unique())
    title, clusters = f"Clusters in {group}, with 95% intervals", weights["cluster"].nunique()
    title += "" if weights["converged"].all() else " (* not converged)"
    figure, panels = figures.grid(title, len(channels) + 2, clusters, (2.0, 1.6), sharey="row")
    for (cluster, channel), rows in course.groupby(["cluster", "channel"]):
        panel = panels[channels.index(channel), cluster]
        figures.lines(panel, rows, "time", "mean", marker="")
        panel.set(ylim=(0, 1), xlabel=rows["time_unit"].iloc[0])
    for (cluster, measure, name), rows in accuracy.groupby(["cluster", "measure", "sampler"]):
        panel = panels[len(channels) + (measure == "specificity"), cluster]
        at = np.arange(len(channels)) + 0.5 * ((names.index(name) + 0.5) / len(names) - 0.5)
        panel.vlines(at, rows["lower"], rows["upper"], SAMPLERS[name].colour)
        panel.plot(at, rows["mean"], **figures.look(name) | {"linestyle": "none", "label": None})
        panel.set_xticks(range(len(channels)), channels)
    for panel, label in zip(
        panels[:, 0],
        [*(f"{c}:\nP(truly positive)" for c in channels), "sensitivity", "specificity"],
        strict=True,
    ):
        panel.set_ylabel(label)
    for cluster, rows in weights.groupby("cluster"):
        shares = [
            f"{r.sampler}: {r.mean:.0%}{'' if r.converged else '*'}" for r in rows.itertuples()
        ]
        panels[0, cluster].set_title("\n".join([f"cluster {cluster}", *shares]), fontsize=10)
    if simulated_arm:
        _draw_truth(panels, course, simulated_arm)
    return figures.with_legend(figure)


def report(tables: Tables, study: Study) -> dict[str, Any]:
    outputs: dict[str, Any] = {"convergence.csv": tables["convergence"]}
    tables = _renumbered(tables)
    for group in tables["weights"]["group"].unique():
        name = group.split()[0]
        arm = name if study.is_simulated and name in trial.SIZES else None
        outputs[f"subgroups_{name}.png"] = _figure(group, tables, arm)
    return outputs | {f"{kind}.csv": table for kind, table in tables.items()}
