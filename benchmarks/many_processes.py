"""Checks of process-gibbs, the sampler for joint states too large to enumerate.

- growth: the time of a sweep at 8, 16 and 32 binary processes.
- sources: a default fit of sixteen_sites.csv, in which each site's strongest source must be the true one.
- eight: on eight of those sites, where hmc can run too, the two must agree within Monte Carlo error,
  at a false-alarm rate of 0.1%. It takes the first 300 patients, since hmc is slow there.

The last two read the folder that CHMM_JAX_DATA names.
"""

import argparse
import itertools
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import chmm_jax as cj
from benchmarks import timing
from chmm_jax.inference import individuals
from chmm_jax.inference.panel import as_panel
from chmm_jax.inference.run import Run
from chmm_jax.inference.settings import Settings

SITES = [f"site_{letter}" for letter in "abcdefghijklmnop"]


def growth() -> bool:
    """Time one chain of `fit` after its warm-up, for 1,000 individuals, ten steps and two clusters."""
    chains, warmup, sweeps = {}, 20, 10
    for processes in (8, 16, 32):
        model, keys = cj.Model((2,) * processes, 2), jax.random.split(jax.random.key(0))
        truth = cj.sample_prior(keys[0], model)
        panel = as_panel(cj.simulate(keys[1], model, truth, 1000, 10).observations, model)
        driver = Run(model, panel, Settings("process-gibbs", 1, warmup)).driver
        start = np.asarray(cj.collapsed_hmc.unconstrain(model, truth))[None]
        chains[processes] = driver, driver.start(start, [np.zeros(())])

    def milliseconds(processes: int, count: int) -> float:
        driver, progress = chains[processes]
        progress.goal, before = progress.iteration + count, progress.seconds
        while progress.iteration < progress.goal:
            driver.advance(progress, warmup)
        return 1e3 * (progress.seconds - before) / count

    rounds = [[milliseconds(size, count) for size in chains] for count in [warmup] + [sweeps] * 9]
    times = dict(zip(chains, np.median(rounds[1:], axis=0), strict=True))
    print(", ".join(f"{size} processes: {ms:.1f} ms" for size, ms in times.items()))
    ratios = {f"{a} to {b}": times[b] / times[a] for a, b in itertools.pairwise(times)}
    for name, ratio in ratios.items():
        print(timing.judged(f"from {name} processes", ratio, 4.5, False))
    return max(ratios.values()) <= 4.5


def _fit(sites: list[str], patients: int, sampler: str, **options: object) -> cj.Fit:
    table = pd.read_csv(Path(os.environ["CHMM_JAX_DATA"]) / "sixteen_sites.csv")
    table = table[table["patient"].isin(table["patient"].unique()[:patients])]
    panel = cj.read_panel(table, id="patient", time="month", channels=sites)
    began = time.perf_counter()
    fit = cj.fit(panel, cj.Model(panel.num_symbols, 2), sampler, progress=False, **options)
    print(f"{fit.settings.sampler}, {time.perf_counter() - began:.0f} s. {fit.verdict.headline}")
    return fit


def sources() -> bool:
    """A source's strength is its largest mean effect on a move of the site, in the larger cluster."""
    fit = _fit(SITES, 1000, "auto")
    truth = pd.read_csv(Path(os.environ["CHMM_JAX_DATA"]) / "sixteen_sites_truth.csv", index_col=0)
    effects = abs(fit.posterior["coupling"].sel(cluster=0).mean(("chain", "draw")))
    found = effects.max(("source_state", "from_state", "to_state")).idxmax("source").to_series()
    right = (found == truth["source"]).sum()
    print(f"The strongest source is the true one for {right} of {len(SITES)} sites.")
    return fit.verdict.converged and right == len(SITES)


def _agree(name: str, z: np.ndarray, degrees_of_freedom: float) -> bool:
    limit = stats.t.isf(0.0005 / z.size, degrees_of_freedom)
    spread, largest = np.sqrt(np.mean(z**2)), np.abs(z).max()
    print(
        f"{z.size:,} {name}: root mean square z {spread:.2f}, largest {largest:.1f} (limit {limit:.1f})"
    )
    return bool(largest < limit)


def eight() -> bool:
    """Individuals' probabilities near 0 or 1 are left out, since their errors are far from normal."""
    gibbs, collapsed = (_fit(SITES[6:14], 300, name, max_seconds=2000) for name in ("auto", "hmc"))
    ours, theirs = gibbs.summary(), collapsed.summary()
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    results = [gibbs.settings.sampler == "process-gibbs"]
    results += [gibbs.verdict.converged, collapsed.verdict.converged]
    results.append(_agree("parameters", z.to_numpy(), ours["ess_bulk"].min()))

    # Exact passes at the draws of hmc, in twenty batches whose scatter gives their own error.
    model, data = collapsed.model, collapsed.panel.data(collapsed.model)
    batches = [
        individuals.average(
            individuals.marginals,
            model,
            jax.tree.map(lambda x, c=c, r=r: x[c, r][None], collapsed.params),
            data,
            0,
            50,
        )[0]
        for c in range(4)
        for r in np.array_split(np.arange(collapsed.settings.num_samples), 5)
    ]
    for name, exact in zip(
        ("cluster", "state"), map(np.array, zip(*batches, strict=True)), strict=True
    ):
        found, error = (
            gibbs.individuals[f"{name}_probability{end}"].values for end in ("", "_mcse")
        )
        gap, error = found - exact.mean(0), np.hypot(error, stats.sem(exact))
        doubtful = np.abs(exact.mean(0) - 0.5) < 0.45
        results.append(_agree(f"{name} probabilities", gap[doubtful] / error[doubtful], 30))
        print(f"  of all {gap.size:,}, the largest gap is {np.abs(gap).max():.3f}")
    return all(results)


CHECKS = {check.__name__: check for check in (growth, sources, eight)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(CHECKS))
    sys.exit(not all([CHECKS[name]() for name in parser.parse_args().checks]))  # noqa: C419
