"""A fit to a joint state of 59,049: ten processes of three states, in two clusters.

Its only option is a longer budget. The truth is drawn from the prior, so 90% intervals should cover
90% of the coefficients.
"""

import time

import jax
import numpy as np

import chmm_jax as cj
from benchmarks import timing


def main() -> None:
    model, (truth_key, data_key) = cj.Model((3,) * 10, 2), jax.random.split(jax.random.key(0))
    truth = cj.sample_prior(truth_key, model)
    data = cj.simulate(data_key, model, truth, 1000, 20)
    began = time.perf_counter()
    fit = cj.fit(data.observations, model, max_seconds=1500)
    print(fit.history["reason"], fit.verdict, sep="\n")
    print(f"cluster sizes {np.bincount(data.labels)}, {fit.settings.num_samples} draws a chain")
    print(timing.judged("time", (time.perf_counter() - began) / 60, 30, False, " min"))
    print(timing.judged("memory", timing.peak_megabytes() / 1024, 3, False, " GB"))
    agreement = (fit.clusters()["cluster"].to_numpy() == np.asarray(data.labels)).mean()
    order, covered = [0, 1] if agreement > 0.5 else [1, 0], []
    for name in ("intercept", "coupling"):
        low, high = np.quantile(fit.posterior[name].values, [0.05, 0.95], axis=(0, 1))
        true = np.asarray(getattr(truth, name))[order]
        covered += list(((low <= true) & (true <= high))[model.blocks[name].free])
    print(f"labels recovered: {max(agreement, 1 - agreement):.1%}")
    print(
        f"90% intervals cover {np.mean(covered):.1%} of {len(covered):,} coefficients (target 85 to 95%)"
    )


if __name__ == "__main__":
    main()
