"""Check every kernel and kind of fit on JAX's default device against the CPU in float64, and time fits.

Each part adds a line to results.jsonl as it ends. The exit status is 1 if any check failed or any part raised
an error. A missed target of speed is only reported.
"""

import argparse
import gc
import json
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks import timing
from benchmarks.accelerator import fits, kernels, latent, timings
from chmm_jax.numerics import hardware

RESULTS = "results.jsonl"
CHECKS = latent.PARTS | kernels.PARTS | fits.PARTS
GROUPS = {
    "latent": latent.PARTS,
    "kernels": kernels.PARTS,
    "fits": fits.PARTS,
    "timings": timings.TARGETS,
}


def _against_the_target(name: str, timed: timings.Timed, baseline: list[dict]) -> list[str]:
    target, seconds, lines = timings.TARGETS[name], timed.figures[0].value, []
    if target.seconds:
        lines.append(timing.judged("time", seconds, target.seconds, False, " s"))
    if same := [row for row in baseline if row.get("workload") == timed.workload]:
        ratio = same[-1]["figures"][0]["value"] / seconds
        return [*lines, timing.judged("against the baseline", ratio, target.ratio)]
    return [*lines, f"no baseline for the target of {target.ratio:g}×"]


def _run(name: str, is_full: bool, baseline: list[dict]) -> dict:
    """Run one part, print what it found, and return that as plain data."""
    row: dict = {"part": name, "device": hardware.device().device_kind, "jax": jax.__version__}
    began, figures, notes = time.perf_counter(), [], []
    try:
        if name in CHECKS:
            figures = CHECKS[name]()
        else:
            jax.clear_caches()
            timed = timings.TARGETS[name].run(is_full)
            row["workload"] = timed.workload if is_full else f"SCALED DOWN: {timed.workload}"
            figures, notes = timed.figures, [row["workload"]]
            notes += _against_the_target(name, timed, baseline) if is_full else []
    except Exception:
        row["error"] = traceback.format_exc()
        notes.append(row["error"])
    row["passed"] = "error" not in row and all(figure.passes for figure in figures)
    row["seconds"] = time.perf_counter() - began
    row["figures"] = [x._replace(value=float(x.value))._asdict() for x in figures]
    heading = f"{name}: {'ok' if row['passed'] else 'FAILED'}, in {row['seconds']:.0f} s"
    print(heading, *notes, *figures, sep="\n    ", flush=True)
    return row


def main(arguments: Sequence[str] | None = None) -> int:
    listed = "\n".join(f"{group}: {' '.join(names)}" for group, names in GROUPS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.accelerator",
        description=__doc__,
        epilog=listed,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", default=list(GROUPS), help="groups or parts, as below")
    parser.add_argument("--out", type=Path, required=True, help=f"the folder of {RESULTS}")
    parser.add_argument("--full", action="store_true", help="time the full sizes on a CPU too")
    parser.add_argument("--baseline", type=Path, help="the --out of a --full run on two CPU cores")
    options = parser.parse_args(arguments)
    names = [name for part in options.parts for name in GROUPS.get(part, [part])]
    if unknown := [name for name in names if name not in CHECKS | timings.TARGETS]:
        parser.error(f"there is no part {unknown[0]}. Choose among\n{listed}")
    if options.baseline and not (options.baseline / RESULTS).is_file():
        parser.error(f"{options.baseline} has no {RESULTS}. Pass the --out of an earlier run.")
    lines = (options.baseline / RESULTS).read_text().splitlines() if options.baseline else []
    baseline, is_full = list(map(json.loads, lines)), options.full or not hardware.is_cpu()

    options.out.mkdir(parents=True, exist_ok=True)
    kind = "the CPU, and on no accelerator" if hardware.is_cpu() else hardware.device().device_kind
    print(f"This runs on {kind}, with jax {jax.__version__}.", flush=True)
    failed = []
    for name in names:
        row = _run(name, is_full, baseline)
        with (options.out / RESULTS).open("a") as file:
            print(json.dumps(row), file=file)
        failed += [] if row["passed"] else [name]
    print(f"FAILED: {' '.join(failed)}" if failed else "Every part passed.")
    return int(bool(failed))


if __name__ == "__main__":
    gc.set_threshold(
        500_000
    )  # Tracing makes millions of objects, which each collection would visit.
    sys.exit(main())
