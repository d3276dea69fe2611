"""`pbcseq` in continuous time with its endings, beside the fit on a grid without them.

Each is the whole command `chmm-jax fit` with no sampler options and an empty cache. It needs CHMM_JAX_DATA.
"""

import argparse
import os
import tempfile
from pathlib import Path

import pandas as pd

import chmm_jax as cj
from benchmarks.default_fits import ROOT, timed
from chmm_jax.results import comparisons


def outside(found: comparisons.Comparison) -> str:
    below, above = (found.observed < found.bands[0]).sum(), (found.observed > found.bands[2]).sum()
    return f"{below} below and {above} above, of {len(found.observed)}"


def measured(arguments: list, seed: int) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        row = timed(ROOT, arguments, seed, run := Path(scratch) / "run")
        fit = cj.load(run)
    check = fit.predictive_check()
    row["results outside their 90% range"] = outside(comparisons.results(fit.binned, check))
    if fit.model.causes:
        row["incidences outside"] = outside(comparisons.endings(fit.binned, check))
    return row


def main() -> None:
    data = Path(os.environ["CHMM_JAX_DATA"]).resolve()
    fits = {
        "continuous": [data / "pbcseq.csv", "--config", ROOT / "configs" / "pbcseq.toml"],
        "grid": ["--config", data.parent / "suite" / "pbcseq.toml"],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=list(fits))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    rows = {
        (name, seed): measured(fits[name], seed)
        for name in options.fits
        for seed in range(options.seeds)
    }
    print(pd.DataFrame.from_dict(rows, orient="index").round(1).to_string())


if __name__ == "__main__":
    main()
