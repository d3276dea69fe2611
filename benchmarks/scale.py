"""Table 4: one sweep of `fit` with `ffbs`, for three binary processes and three clusters."""

import os
import statistics
import time

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj
from benchmarks import timing

_PIECE = 10_000


def observations(model: "cj.Model", individuals: int, steps: int) -> np.ndarray:
    """Simulate from the prior with nothing missing, in pieces that leave the peak memory alone."""
    params, size = cj.sample_prior(jax.random.key(0), model), min(individuals, _PIECE)
    keys = jax.random.split(jax.random.key(1), individuals // size)
    pieces = (cj.simulate(key, model, params, size, steps).observations for key in keys)
    return np.concatenate([np.asarray(piece, np.int8) for piece in pieces])


def measure(individuals: int, steps: int, cores: int | None = None) -> dict:
    """Time one chain. With `cores`, it runs on that many CPU devices and may use no other core."""
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", cores)
    # These start JAX's back end, which takes the cores and devices as they are by then.
    from chmm_jax.inference.panel import as_panel
    from chmm_jax.inference.run import Run
    from chmm_jax.inference.settings import Settings

    model = cj.Model((2, 2, 2), 3)
    panel, settings = as_panel(observations(model, individuals, steps), model), Settings("ffbs", 1)
    driver = Run(model, panel, settings, devices=cores or 1, split="individuals").driver
    progress, began, seconds = driver.blank(), time.perf_counter(), []
    progress.goal = 2**30
    while len(seconds) < 13:
        before = progress.iteration, progress.seconds
        driver.advance(progress, 0)
        seconds.append((progress.seconds - before[1]) / (progress.iteration - before[0]))
    return {
        "individuals": individuals,
        "steps": steps,
        "devices": f"{cores} CPU, {cores} core" + "s" * (cores > 1) if cores else "1",
        "ms": 1e3 * statistics.median(seconds[3:]),
        "compile_s": time.perf_counter() - began - progress.seconds,
        "peak_MB": round(timing.peak_megabytes()),
    }


def main() -> None:
    cases = [(10**5, 7), (10**6, 7), (1000, 100), (1000, 1000)]
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        cases += [(10**5, 7, 1), (10**5, 7, 2)]
    rows = [timing.in_new_process(measure, *case) for case in cases]
    print(__doc__, pd.DataFrame(rows).round(1).to_string(index=False), sep="\n")
    for what, (small, large) in {"individuals": rows[:2], "steps": rows[2:4]}.items():
        for name, column in {"time": "ms", "memory": "peak_MB"}.items():
            print(
                timing.judged(
                    f"{name} for ten times the {what}", large[column] / small[column], 11, False
                )
            )
    print(timing.judged("a sweep of a million", rows[1]["ms"] / 1e3, 2, False, " s"))
    print(timing.judged("memory for a million", rows[1]["peak_MB"] / 1024, 2, False, " GB"))
    if len(rows) > 4:
        print(timing.judged("two CPU devices against one core", rows[4]["ms"] / rows[5]["ms"], 1.6))
    else:
        print("Two devices were not timed: that needs two cores, and Linux to pin them.")
