"""5. The held-out negative log-likelihood by the number of clusters.

Every sampler's draws are scored with the exact likelihood. Beside it stands the score that mixes
the clusters with each held-out individual's own cluster probabilities, as the authors' package
does. That one uses the individual's data twice.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from scipy import stats

import chmm_jax as cj
from chmm_jax.posterior import scores
from experiments.support import convergence, figures, samplers, sampling
from experiments.support.draws import at_each
from experiments.support.groups import Groups, padded
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.samplers import Chains
from experiments.support.study import Study

SCORES = {"nll": "clusters mixed by their weights", "nll_data_twice": "by each patient's own data"}


def _logs(params: Any, model: Any, observations: jax.Array) -> jax.Array:
    """Return [score, N]: the log-likelihood of held-out individuals at one draw, mixed in both ways."""

    def with_cluster(cluster: jax.Array) -> jax.Array:
        labels = jnp.full(len(observations), cluster)
        return cj.log_likelihood(model, params, observations, labels=labels)

    joint = jax.lax.map(with_cluster, jnp.arange(model.num_clusters))
    proper = logsumexp(joint, 0)
    twice = logsumexp(2 * joint - jnp.log(params.weights)[:, None], 0) - proper
    return jnp.stack([proper, twice])


def _scores(logs: np.ndarray) -> np.ndarray:
    """Return both negative log-likelihoods of a fold, from [chain, draw, score, N]."""
    return -scores.log_mean(logs.reshape(-1, *logs.shape[2:])).sum(1)


def cross_validate(groups: Groups, name: str, clusters: int, folds: int, chains: Chains) -> Tables:
    """Fit every fold of every group. What must converge is the fold's held-out likelihood."""
    rng, training, testing = np.random.default_rng(chains.seed), [], []
    for part in groups.parts.values():
        fold_of = scores.assign_folds(rng, len(part), folds)
        training += [part[fold_of != fold] for fold in range(folds)]
        testing += [part[fold_of == fold] for fold in range(folds)]
    model = samplers.model_for(name, groups.num_states, clusters)
    held_out, latest_scores = padded(testing), {}

    def watch(index: int, draws: Any) -> np.ndarray:
        logs = at_each(_logs, draws, model, held_out[index])
        latest_scores[index] = _scores(logs)
        return logs[:, :, :1].sum(3, dtype=float)

    runs = sampling.sample(name, model, padded(training), chains, watch)
    by_score = np.transpose([latest_scores[index] for index in range(len(runs))])
    columns = dict(zip(SCORES, by_score, strict=True)) | convergence.columns_of(runs)
    columns = {key: values.reshape(-1, folds) for key, values in columns.items()}
    table = tidy({"group": groups.titles, "fold": range(folds)}, **columns)
    return {"folds": table.assign(sampler=name, clusters=clusters)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    if config["folds"] < 2:
        raise cj.InputError("Holding out needs two folds or more. Raise folds in held_out.toml.")
    chains, result = Chains(**config["chains"]), []
    for count in sorted(config["cluster_counts"]):
        for groups in study.groups(config["groups"]):
            is_trial = groups.study == study.trial.study
            if not is_trial and count > config["most_real_clusters"]:
                continue
            with_published = is_trial and count in config["published_counts"]
            names = config["samplers"] + config["published"] * with_published
            common = count, config["folds"], chains
            result += [functools.partial(cross_validate, groups, name, *common) for name in names]
    return result


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["folds"].melt(
        ["group", "sampler", "clusters", "fold", *convergence.WORST], list(SCORES), "score"
    )
    first = table.groupby(["group", "sampler", "score", "fold"])["value"].transform("first")
    summary = (
        table.assign(change=table["value"] - first)
        .groupby(["group", "sampler", "score", "clusters"], sort=False, as_index=False)
        .agg(
            mean=("value", "mean"),
            sd=("value", "std"),
            change=("change", "mean"),
            change_se=("change", "sem"),
            **{column: (column, how) for column, how in convergence.WORST.items()},
        )
    )
    titles = list(summary["group"].unique())
    title = "Held-out negative log-likelihood of a fold, with 95% bands for its change from the first count"
    figure, panels = figures.grid(title, 2, len(titles), sharex=True)
    for (group, score), rows in summary.groupby(["group", "score"]):
        panel = panels[list(SCORES).index(score), titles.index(group)]
        half = stats.t.ppf(0.975, table["fold"].max()) * rows["change_se"]
        rows = rows.assign(lower=rows["mean"] - half, upper=rows["mean"] + half)
        figures.lines(panel, rows, "clusters", "mean")
        panel.set(title=f"{group}\n{SCORES[score]}", xticks=rows["clusters"].unique())
        panel.set(xlabel="clusters", ylabel="NLL (nats; lower is better)")
    return {
        "by_fold.csv": tables["folds"],
        "held_out.csv": summary,
        "held_out.png": figures.with_legend(figure),
    }
