"""Time and peak memory of `read_panel` on simulated CSV files, one ten times the other.

    python -m benchmarks.reading [--rows 1000000] [--repeats 3] [--shuffle]

Each file is written and read in a process of its own. The time excludes imports, and the memory is
the rise of the peak resident size over its value after them.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

CHANNELS = ["nares", "throat", "skin"]
MONTHS = np.array([0, 1, 3, 6])
TARGET = 12


def write(path: Path, rows: int, shuffle: bool) -> None:
    """Write four visits for each patient, with a tenth of the swabs missing."""
    random = np.random.default_rng(0)
    order = random.permutation(rows) if shuffle else np.arange(rows)
    table = {"patient": order // len(MONTHS) + 1, "month": MONTHS[order % len(MONTHS)]}
    for name in CHANNELS:
        table[name] = pa.array(random.integers(0, 2, rows), mask=random.random(rows) < 0.1)
    pyarrow.csv.write_csv(pa.table(table), path)


def peak_bytes() -> int:
    """Return the largest resident size that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(path: Path) -> tuple[float, int]:
    """Return the seconds and the bytes that reading takes."""
    from chmm_jax import read_panel

    before, start = peak_bytes(), time.perf_counter()
    read_panel(path, id="patient", time="month", channels=CHANNELS)
    return time.perf_counter() - start, peak_bytes() - before


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a process that has allocated nothing yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows of the smaller file")
    parser.add_argument("--repeats", type=int, default=3, help="the median of these is reported")
    parser.add_argument("--shuffle", action="store_true", help="write the rows in random order")
    arguments = parser.parse_args()

    results = []
    print("| Rows | File, MB | Seconds | Memory, MB |\n|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        for rows in (arguments.rows, 10 * arguments.rows):
            in_new_process(write, path, rows, arguments.shuffle)
            runs = [in_new_process(measure, path) for _ in range(arguments.repeats)]
            seconds, memory = np.median(runs, axis=0)
            results.append((seconds, max(memory, 1)))
            size = path.stat().st_size
            print(f"| {rows:,} | {size / 1e6:.1f} | {seconds:.2f} | {memory / 1e6:.0f} |")
    slower, larger = np.divide(results[1], results[0])
    print(f"\nTime grew {slower:.1f} times and memory {larger:.1f} times; the target is {TARGET}.")


if __name__ == "__main__":
    main()
