"""Fit one configuration from many seeds. Every fit that is called converged must be in the best mode.

A fit is in the best mode if its highest peak is within 5 of the highest that any seed found. Peaks
that close are bumps on one hill or comparable modes, which the sampler weighs.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import chmm_jax as cj
from chmm_jax.storage import config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    study, peaks, converged = config.read(options.config), [], []
    panel = study.panel()
    for seed in range(options.seeds):
        began = time.perf_counter()
        fit = cj.fit(panel, study.model_for(panel), progress=False, **study.fit | {"seed": seed})
        peaks.append(fit.modes()["logdensity"].max())
        converged.append(fit.verdict.converged)
        sizes = fit.quantities().query("quantity == 'cluster_size'")["mean"].round(3).tolist()
        print(
            f"seed {seed}, {time.perf_counter() - began:.0f} s: peak {peaks[-1]:,.1f}, "
            f"cluster sizes {sizes}. {fit.verdict.headline}",
            flush=True,
        )
    is_best = np.array(peaks) > max(peaks) - 5
    print(f"{is_best.sum()} of {len(peaks)} in the best mode, and {sum(converged)} converged")
    sys.exit(bool((converged & ~is_best).any()))


if __name__ == "__main__":
    main()
