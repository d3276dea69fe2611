"""Checks of process-gibbs, the sampler for joint states too large to enumerate.

- growth: the time of a sweep at 8, 16 and 32 binary processes.
- sources: a default fit of sixteen_sites.csv, in which each site's strongest source must be the true one.
  It reads the folder that CHMM_JAX_DATA names.
- eight: on eight simulated sites, where hmc can run too, the two must agree within Monte Carlo error,
  at a false-alarm rate of 0.1%. The panel is small, since a gradient of hmc is slow there.
"""

import argparse
import itertools
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import chmm_jax as cj
from benchmarks import timing
from chmm_jax.chains.sampler import Starts
from chmm_jax.panel.inputs import Inputs
from chmm_jax.posterior import individuals
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings

SITES = [f"site_{letter}" for letter in "abcdefghijklmnop"]


def growth() -> bool:
    """Time one chain of `fit` after its warm-up, for 1,000 individuals, ten steps and two clusters."""
    chains, warmup, sweeps = {}, 20, 10
    for processes in (8, 16, 32):
        model, keys = cj.Model((2,) * processes, 2), jax.random.split(jax.random.key(0))
        truth = cj.sample_prior(keys[0], model)
        panel = Inputs(cj.simulate(keys[1], model, truth, 1000, 10).observations).panel(model)
        driver = Run(model, panel, Settings("process-gibbs", 1, warmup)).driver
        start = np.asarray(cj.collapsed_hmc.unconstrain(model, truth))[None]
        chains[processes] = (
            driver,
            driver.start(Starts.with_no_known_mode(driver.sampler.model, start)),
        )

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


def _fit(data: Any, model: cj.Model, sampler: str, **options: Any) -> cj.Fit:
    began = time.perf_counter()
    fit = cj.fit(data, model, sampler, progress=False, **options)
    print(f"{fit.settings.sampler}, {time.perf_counter() - began:.0f} s. {fit.verdict.headline}")
    return fit


def sources() -> bool:
    """A source's strength is its largest mean effect on a move of the site, in the larger cluster."""
    folder = Path(os.environ["CHMM_JAX_DATA"])
    panel = cj.read_panel(folder / "sixteen_sites.csv", id="patient", time="month", channels=SITES)
    fit = _fit(panel, cj.Model(panel.num_symbols, 2), "auto")
    truth = pd.read_csv(folder / "sixteen_sites_truth.csv", index_col=0)
    effects = abs(fit.posterior["coupling"].sel(cluster=0).mean(("chain", "draw")))
    found = effects.max(("source_state", "from_state", "to_state")).idxmax("source").to_series()
    right = (found == truth["source"]).sum()
    print(f"The strongest source is the true one for {right} of {len(SITES)} sites.")
    return fit.verdict.converged and right == len(SITES)


def _agree(name: str, z: np.ndarray, degrees_of_freedom: float) -> bool:
    if z.size == 0:
        print(f"There are no {name} to compare, so the check fails. Use a panel with more doubt.")
        return False
    limit = stats.t.isf(0.0005 / z.size, degrees_of_freedom)
    spread, largest = np.sqrt(np.mean(z**2)), np.abs(z).max()
    print(
        f"{z.size:,} {name}: root mean square z {spread:.2f}, largest {largest:.1f} (limit {limit:.1f})"
    )
    return bool(largest < limit)


def _ring_of_eight() -> tuple[cj.Model, np.ndarray]:
    """Simulate 200 patients at five visits. Each site's neighbour raises its odds of turning positive.

    The clusters differ enough that neither is left empty, and little enough that many patients are
    in doubt between them.
    """

    def probabilities(positive: np.ndarray) -> np.ndarray:
        return np.stack([1 - positive, positive], axis=-1)

    def logits(log_odds: np.ndarray) -> np.ndarray:
        return np.stack([-log_odds / 2, log_odds / 2], axis=-1)

    model, sites, coupling = cj.Model((2,) * 8, 2), np.arange(8), np.zeros((2, 8, 8, 2, 2))
    coupling[:, sites, sites - 1, 1, 0] = 1.5
    truth = cj.Params(
        weights=np.array([0.65, 0.35]),
        initial=probabilities(np.broadcast_to([[0.2], [0.5]], (2, 8))),
        intercept=logits(np.broadcast_to([[[-2.0, 0.0]], [[-1.0, 1.0]]], (2, 8, 2))),
        coupling=logits(coupling),
        emission=probabilities(np.broadcast_to([0.03, 0.92], (2, 8, 2))),
    )
    return model, np.asarray(cj.simulate(jax.random.key(0), model, truth, 200, 5).observations)


def eight() -> bool:
    """Individuals' probabilities near 0 or 1 are left out, since their errors are far from normal."""
    model, observations = _ring_of_eight()
    gibbs, collapsed = (
        _fit(observations, model, name, max_seconds=2000) for name in ("auto", "hmc")
    )
    ours, theirs = gibbs.summary(), collapsed.summary()
    z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    results = [gibbs.settings.sampler == "process-gibbs"]
    results += [gibbs.verdict.converged, collapsed.verdict.converged]
    results.append(_agree("parameters", z.to_numpy(), ours["ess_bulk"].min()))

    # Exact passes at the draws of hmc, in twenty batches whose scatter gives their own error.
    data = collapsed.panel.data(model)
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
