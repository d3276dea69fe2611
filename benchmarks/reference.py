"""Compare fits of the simulated panels with their reference posteriors.

A fit passes if every mean is within Monte Carlo error of the reference, at a false-alarm rate of
0.1% a fit. A fit of open length must also converge, with every mean within 0.2 reference SD and
every SD within 30%.
"""

import argparse
import itertools
import sys

import jax
import numpy as np
from scipy import stats

import chmm_jax as cj
from benchmarks import panels
from chmm_jax.panel.inputs import Inputs
from chmm_jax.results import collecting, summary
from chmm_jax.sampling.settings import Settings


def pure_fit(name: str, model: cj.Model, seed: int) -> tuple:
    """Return the summary of `cj.sample_posterior` on traced data, if it converged, and its divergences."""
    fitted = jax.jit(lambda key, data: cj.sample_posterior(key, model, data))
    run = jax.device_get(fitted(jax.random.key(seed), observations := panels.observations(name)))
    found = collecting.of_draws(model, Inputs(observations).panel(model), Settings(), run.draws)
    return summary.table(model, found.posterior), run.converged, run.num_divergent


def plain_fit(name: str, model: cj.Model, seed: int, sampler: str, options: dict) -> tuple:
    """Return the same of `cj.fit`."""
    fit = cj.fit(panels.observations(name), model, sampler, seed=seed, num_particles=4, **options)
    return (
        fit.summary(),
        fit.verdict.converged,
        fit.sample_stats.get("diverging", np.zeros(1)).sum(),
    )


def check(name: str, sampler: str, seed: int, sweeps: int) -> bool:
    options = {}
    if sampler not in ("auto", "hmc", "nuts", "sample-posterior"):
        options = {"num_chains": 2, "num_warmup": 1000, "num_samples": sweeps // 10, "thin": 10}
    model = cj.Model((2, 2, 2), panels.CLUSTERS[name])
    if sampler == "sample-posterior":
        table, converged, diverged = pure_fit(name, model, seed)
    else:
        table, converged, diverged = plain_fit(name, model, seed, sampler, options)
    reference = panels.reference(name)
    ours = table.loc[reference.index]
    gap, ratio = ours["mean"] - reference["mean"], ours["sd"] / reference["sd"]
    z = (gap / np.hypot(ours["mcse"], reference["sd"] / reference["ess"] ** 0.5)).abs().max()
    in_sds, limit = (gap / reference["sd"]).abs().max(), stats.norm.isf(0.0005 / len(gap))
    passed = z < limit
    if not options:
        passed &= converged and in_sds < 0.2 and ratio.between(0.7, 1.3).all()
    print(
        f"{name:13} {sampler:16} seed {seed}  largest |z| {z:.1f} (limit {limit:.1f})  "
        f"largest gap {in_sds:.2f} SD  SD ratio {ratio.min():.2f} to {ratio.max():.2f}  "
        f"smallest ESS {ours['ess_bulk'].min():.0f}  "
        f"{int(diverged)} divergent  {'ok' if passed else 'FAILED'}",
        flush=True,
    )
    return bool(passed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=["ffbs", "iffbs", "particle-gibbs", "auto"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--sweeps", type=int, default=15_000, help="of each Gibbs chain")
    options = parser.parse_args()
    runs = itertools.product(panels.CLUSTERS, options.samplers, range(options.seeds))
    results = [check(*run, options.sweeps) for run in runs]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
