"""Table 5: the whole command `chmm-jax fit` with no options and an empty cache, beside the last release.

The configurations are in the folder `suite` beside the one that CHMM_JAX_DATA names. The release is
taken from this repository's history, and runs with the same libraries. The two take turns.
"""

import argparse
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import timing

RELEASE, ROOT = "5d4f7b4", Path(__file__).parents[1]
SIMULATED = ("two_clusters", "three_clusters", "spare_cluster", "sixteen_sites")
PANELS = (*SIMULATED, "psid", "biofam", "pbcseq", "pbcseq_deaths", "cav")


def unpack_release(folder: Path) -> None:
    command = ["git", "archive", RELEASE, "chmm_jax"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def run_cold(source: Path, arguments: list) -> tuple[float, str]:
    """Run a command of the package in the folder `source`. Return its seconds and what it printed."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command, began = [sys.executable, "-m", "chmm_jax", *arguments], time.perf_counter()
        done = subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began, done.stdout.decode()


def timed(source: Path, arguments: list, seed: int, out: Path | None) -> dict:
    """Fit with the package in the folder `source`, and keep the run in `out` if that is given."""
    import chmm_jax as cj

    with tempfile.TemporaryDirectory() as scratch:
        out = out or Path(scratch) / "run"
        seconds, printed = run_cold(source, ["fit", *arguments, "--seed", str(seed), "--out", out])
        statistics = cj.load(out).sample_stats
    return {
        "seconds": seconds,
        "converged": re.search("^Converged:", printed, re.MULTILINE) is not None,
        "log-density": float(statistics["lp"].mean()) if "lp" in statistics else np.nan,
    }


def main(panels: tuple[str, ...] = PANELS, seeds: int = 3, keep: Path | None = None) -> None:
    if "CHMM_JAX_DATA" not in os.environ:
        print("Table 5 needs the panels, so set CHMM_JAX_DATA.")
        return
    suite, rows = Path(os.environ["CHMM_JAX_DATA"]).resolve().parent / "suite", []
    with tempfile.TemporaryDirectory() as release:
        unpack_release(Path(release))
        for seed in range(seeds):
            for panel in panels:
                for version, source in {"now": ROOT, "release": Path(release)}.items():
                    out = keep and keep.resolve() / f"{panel}_{version}_{seed}"
                    found = timed(source, ["--config", suite / f"{panel}.toml"], seed, out)
                    rows.append({"panel": panel, "version": version, "seed": seed} | found)
                    print(rows[-1], file=sys.stderr, flush=True)
    by_panel = pd.DataFrame(rows).groupby(["panel", "version"], sort=False)
    table = by_panel.agg({"seconds": "mean", "converged": "sum", "log-density": "min"}).unstack()
    table["ratio", ""] = ratio = table["seconds", "release"] / table["seconds", "now"]
    print(__doc__.splitlines()[0], table.loc[list(panels)].round(1).to_string(), sep="\n")
    print(f"Seconds are means over {seeds} seeds. The log-density is the lowest of their means.")
    print(f"The geometric mean of the ratios is {np.exp(np.log(ratio).mean()):.2f}.")
    print(timing.judged("the worst row", ratio.min(), 1))
    converged = table["converged", "now"].sum()
    print(timing.judged("converged", converged, seeds * len(panels), unit=" fits"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*", default=PANELS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the runs")
    options = parser.parse_args()
    main(tuple(options.panels), options.seeds, options.keep)
