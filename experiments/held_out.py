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
from experiments.support import figures, samplers, sampling
from experiments.support.groups import Groups, padded
from experiments.support.jobs import Job, Tables, tidy, together
from experiments.support.samplers import Chains
from experiments.support.study import Study

SCORES = {"nll": "clusters mixed by their weights", "nll_data_twice": "by each patient's own data"}


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _scores(model: Any, draws: Any, observations: jax.Array) -> jax.Array:
    """Return both scores of held-out individuals, from draws [chain, draw, ...]."""

    def at(params: Any) -> jax.Array:
        def with_cluster(cluster: jax.Array) -> jax.Array:
            labels = jnp.full(len(observations), cluster)
            return cj.log_likelihood(model, params, observations, labels=labels)

        joint = jax.lax.map(with_cluster, jnp.arange(model.num_clusters))
        proper = logsumexp(joint, 0)
        twice = logsumexp(2 * joint - jnp.log(params.weights)[:, None], 0) - proper
        return jnp.stack([proper, twice])

    logs = jax.lax.map(at, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws))
    return -(logsumexp(logs, 0) - np.log(len(logs))).sum(1)


def cross_validate(groups: Groups, name: str, clusters: int, folds: int, chains: Chains) -> Tables:
    """Fit every fold of every group at once."""
    rng, training, testing = np.random.default_rng(chains.seed), [], []
    for part in groups.parts.values():
        fold_of = rng.permutation(len(part)) % folds
        training += [part[fold_of != fold] for fold in range(folds)]
        testing += [part[fold_of == fold] for fold in range(folds)]
    model = samplers.model_for(name, groups.num_states, clusters)
    draws, _ = sampling.sample(name, model, padded(training), chains)
    scores = _scores(model, draws, padded(testing))
    columns = dict(zip(SCORES, np.asarray(scores).T.reshape(2, -1, folds), strict=True))
    table = tidy({"group": groups.titles, "fold": range(folds)}, **columns)
    return {"folds": table.assign(sampler=name, clusters=clusters)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    if config["folds"] < 2:
        raise cj.InputError("Holding out needs two folds or more. Raise folds in held_out.toml.")
    chains, result = Chains(**config["chains"]), []
    for count in sorted(config["cluster_counts"]):
        for groups in study.groups(config["groups"]):
            with_published = (
                count in config["published_counts"] and groups.study == study.trial.study
            )
            names = config["samplers"] + config["published"] * with_published
            common = count, config["folds"], chains
            result.append(
                together(functools.partial(cross_validate, groups, n, *common) for n in names)
            )
    return result


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["folds"].melt(["group", "sampler", "clusters", "fold"], list(SCORES), "score")
    first = table.groupby(["group", "sampler", "score", "fold"])["value"].transform("first")
    summary = (
        table.assign(change=table["value"] - first)
        .groupby(["group", "sampler", "score", "clusters"], sort=False, as_index=False)
        .agg(
            mean=("value", "mean"),
            sd=("value", "std"),
            change=("change", "mean"),
            change_se=("change", "sem"),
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
