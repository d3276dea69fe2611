"""4. How well two clusters recover the arms of SS-1, by the length of the series."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from scipy import stats

import chmm_jax as cj
from experiments.support import convergence, figures, samplers, sampling
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.samplers import Chains
from experiments.support.study import Generator, Study

ORACLE = "true parameters"


def _share_right(guess: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """Compare labels [..., N] with the arms, whichever way round the clusters are numbered."""
    right = (guess == arms).mean(-1)
    return np.maximum(right, 1 - right)


def _clustered(
    name: str, model: Any, data: np.ndarray, arms: np.ndarray, chains: Chains
) -> tuple[list, list[sampling.Run]]:
    """Return the accuracy and the run on each data set. Of a Gibbs chain, that accuracy must converge."""
    if samplers.SAMPLERS[name].is_fitted:
        fits = sampling.replicates(lambda own: sampling.fit(name, model, own, chains), data)
        accuracies = [_share_right(fit.clusters()["cluster"].to_numpy(), arms) for fit in fits]
        return accuracies, list(map(sampling.run_of, fits))

    def watch(index: int, labels: np.ndarray) -> np.ndarray:
        return _share_right(labels, arms)[:, :, None]

    # From vague starts, long series all join the cluster that happens to fit first, and the other
    # never recovers. So the clusters begin as the halves with fewer and more positive results.
    ranks = data.sum((2, 3)).argsort(kind="stable").argsort()
    halves = (ranks >= len(arms) // 2).astype(np.int32)
    runs = sampling.sample(name, model, data, chains, watch, "labels", halves)
    return [_share_right(run.draws.mean(1) > 0.5, arms).mean() for run in runs], runs


def accuracy(name: str, generator: Generator, length: int, seeds: int, chains: Chains) -> Tables:
    """Pool the arms of a new data set for each seed, and cluster them without their labels."""
    keys = jax.random.split(jax.random.key(chains.seed + 1), seeds)
    order = np.random.default_rng(chains.seed).permutation(2 * generator.num_individuals)
    data = np.stack([np.concatenate(generator.simulate(key, length))[order] for key in keys])
    arms = order // generator.num_individuals
    if name == ORACLE:
        score = jax.vmap(functools.partial(cj.log_likelihood, generator.model), (0, None))
        guess = list(
            cj.batch_map(jax.jit(lambda own: score(generator.params, own).argmax(0)), data)
        )
        columns = {"accuracy": _share_right(np.asarray(guess), arms), "converged": True}
    else:
        model = samplers.model_for(name, generator.model.num_states, 2)
        accuracies, runs = _clustered(name, model, data, arms, chains)
        columns = {"accuracy": accuracies} | convergence.columns_of(runs)
    table = tidy({"seed": range(seeds)}, **columns)
    return {"accuracy": table.assign(sampler=name, length=length)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    if config["seeds"] < 2:
        raise cj.InputError("A band needs two seeds or more. Raise seeds in clustering.toml.")
    generator, chains, result = study.generator("SS-1"), Chains(**config["chains"]), []
    for length in config["lengths"]:
        # Longer series cost more for each sweep, and tell the clusters apart in fewer.
        share = min(1, config["full_length"] / length) ** 0.5
        counts = {n: int(share * getattr(chains, n)) for n in ("num_warmup", "num_samples")}
        counts["num_samples"] = max(counts["num_samples"], chains.thin)
        common = generator, length, config["seeds"], dataclasses.replace(chains, **counts)
        names = (ORACLE, *config["samplers"])
        result += [functools.partial(accuracy, name, *common) for name in names]
    return result


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["accuracy"]
    cases = table.groupby(["sampler", "length"], sort=False)
    summary = cases["accuracy"].agg(["mean", "sem", "count"])
    summary = summary.join(cases.agg(convergence.WORST)).reset_index()
    half = stats.t.ppf(0.975, summary.pop("count") - 1) * summary.pop("sem")
    summary = summary.assign(lower=summary["mean"] - half, upper=summary["mean"] + half)

    title = f"Clustering accuracy, with 95% bands over seeds (SS-1, from the {study.trial.study})"
    figure, panels = figures.grid(title, 1, 2, (5, 3.8), sharey=True)
    oracle, fitted = (summary[(summary["sampler"] == ORACLE) == is_it] for is_it in (True, False))
    published = fitted["sampler"].map(lambda name: samplers.SAMPLERS[name].published)
    for panel, rows, heading in zip(
        panels[0], (published, ~published), ("the paper's samplers", "exact samplers"), strict=True
    ):
        panel.plot(oracle["length"], oracle["mean"], ":", color="black", label=f"with the {ORACLE}")
        figures.lines(panel, fitted[rows], "length", "mean")
        figures.log_ticks(panel, oracle["length"])
        panel.set(title=heading, xlabel="length of the series (steps)", ylim=(0.45, 1.02))
    panels[0, 0].set_ylabel("share of patients put with their own arm")
    return {
        "by_seed.csv": table,
        "clustering.csv": summary,
        "clustering.png": figures.with_legend(figure),
    }
