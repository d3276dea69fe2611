"""The whole command `chmm-jax select` over one to four clusters, beside the last release.

It fits the simulated panel `three_clusters` with an empty cache, and needs CHMM_JAX_DATA.
"""

import os
import re
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import timing
from benchmarks.default_fits import ROOT, run_cold, unpack_release


def main(seeds: int = 3) -> None:
    config = Path(os.environ["CHMM_JAX_DATA"]).resolve().parent / "suite" / "three_clusters.toml"
    rows = {}
    with tempfile.TemporaryDirectory() as release:
        unpack_release(Path(release))
        for seed in range(seeds):
            for version, source in {"now": ROOT, "release": Path(release)}.items():
                arguments = ["select", "--config", config, "--clusters", "1-4", "--seed", str(seed)]
                seconds, printed = run_cold(source, arguments)
                (clusters,) = re.findall(r"Preferred number of clusters: (\d)", printed)
                rows[version, seed] = {"seconds": seconds, "clusters": int(clusters)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    means = table["seconds"].groupby(level=0).mean()
    print(table.round(1).to_string())
    print(timing.judged("against the release", means["release"] / means["now"], 2))


if __name__ == "__main__":
    main()
