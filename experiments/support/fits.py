"""The job that fits a model to groups and describes its posterior, for experiments 7 and 8."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import chmm_jax as cj
from chmm_jax.posterior.draws import pooled
from experiments.support import samplers, sampling
from experiments.support.draws import of_data_set
from experiments.support.groups import Groups
from experiments.support.jobs import Tables, joined, tidy
from experiments.support.samplers import Chains

NUM_DRAWS = 200
BURDENS = ("none", "up to ¼", "up to ½", "up to ¾", "over ¾")


def interval(draws: Any) -> dict[str, np.ndarray]:
    """Return the mean and the central 95% over the first axis."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {"mean": np.mean(draws, axis=0), "lower": lower, "upper": upper}


def course(model: Any, params: Any, num_steps: int) -> jax.Array:
    """Return [M, T, C]: the probability that a new individual is out of state 0."""
    unseen = np.full((1, num_steps, len(model.num_states)), -1)

    def of_cluster(cluster: jax.Array) -> jax.Array:
        hmm = cj.cluster_hmm(model, params, unseen, cluster)
        return 1 - cj.ffbs.filter(hmm).probabilities[0, :, :, 0]

    return jax.vmap(of_cluster)(jnp.arange(model.num_clusters))


def _statistics(observations: Any) -> tuple[jax.Array, jax.Array]:
    """Count positive results [T, D], and individuals [5] by the share of theirs that is positive."""
    positive, seen = (observations > 0).sum((1, 2)), (observations >= 0).sum((1, 2))
    burden = jnp.where(seen > 0, -(-4 * positive // jnp.maximum(seen, 1)), -1)
    return (observations > 0).sum(0), jax.nn.one_hot(burden, len(BURDENS)).sum(0)


def _checks(groups: Groups, observations: np.ndarray, replicated: tuple) -> Tables:
    seen, (positive, burden) = (observations >= 0).sum(0), _statistics(observations)
    visits = np.flatnonzero(seen.all(1))
    return {
        "positive": tidy(
            {"time": groups.times[visits], "channel": groups.channels},
            observed=positive[visits] / seen[visits],
            **interval(replicated[0][:, visits] / seen[visits]),
        ).assign(time_unit=groups.time_unit),
        "burden": tidy({"positive_share": BURDENS}, observed=burden, **interval(replicated[1])),
    }


def _clusters(groups: Groups, draws: Any, courses: np.ndarray) -> Tables:
    clusters = {"cluster": range(draws.weights.shape[1])}
    accuracy = np.stack([1 - draws.emission[..., 1, 0], draws.emission[..., 0, 0]], axis=-1)
    measures = {"channel": groups.channels, "measure": ("sensitivity", "specificity")}
    return {
        "weights": tidy(clusters, **interval(draws.weights)),
        "accuracy": tidy(clusters | measures, **interval(accuracy)),
        "course": tidy(
            clusters | {"time": groups.times, "channel": groups.channels}, **interval(courses)
        ).assign(time_unit=groups.time_unit),
    }


def describe(groups: Groups, name: str, num_clusters: int, chains: Chains) -> Tables:
    """Fit each group; return its convergence, means, predictive checks and clusters."""
    model, data = samplers.model_for(name, groups.num_states, num_clusters), groups.observations
    runs = sampling.sample(name, model, data, chains)

    @jax.jit
    def replicate(params: Any, observations: jax.Array) -> tuple:
        def one(row: tuple[jax.Array, Any]) -> tuple:
            again = cj.simulate(row[0], model, row[1], *observations.shape[:2]).observations
            courses = None
            if isinstance(model, cj.Model):
                courses = course(model, row[1], observations.shape[1])
            return _statistics(jnp.where(observations < 0, -1, again)), courses

        keys = jax.random.split(jax.random.key(chains.seed + 1), NUM_DRAWS)
        return jax.lax.map(one, (keys, params), batch_size=25)

    parts = []
    for index, (title, run) in enumerate(zip(groups.titles, runs, strict=True)):
        draws = pooled(run.draws)
        spaced = np.linspace(0, len(draws.weights) - 1, NUM_DRAWS).astype(int)
        replicated, courses = jax.device_get(replicate(of_data_set(draws, spaced), data[index]))
        means = [
            {"parameter": field, "shape": values.shape[1:], "mean": mean}
            for field, values in draws._asdict().items()
            if values is not None
            for mean in values.mean(0, dtype=float).ravel()
        ]
        tables = {
            "convergence": pd.DataFrame([run.convergence]),
            "means": pd.DataFrame(means),
            **_checks(groups, data[index], replicated),
            **({} if courses is None else _clusters(groups, draws, courses)),
        }
        labels = {"group": title, "sampler": name, "clusters": num_clusters}
        labels["converged"] = run.convergence.converged
        parts.append({key: table.assign(**labels) for key, table in tables.items()})
    return joined(parts)
