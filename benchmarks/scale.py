"""Table 4: one sweep of `fit` with `ffbs`, for three binary processes and three clusters."""

import contextlib
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj
from benchmarks import timing

_PIECE, _ROUNDS = 10_000, 25
_chain: dict = {}


def observations(model: "cj.Model", individuals: int, steps: int) -> np.ndarray:
    """Simulate from the prior with nothing missing, in pieces that leave the peak memory alone."""
    params, size = cj.sample_prior(jax.random.key(0), model), min(individuals, _PIECE)
    keys = jax.random.split(jax.random.key(1), individuals // size)
    pieces = (cj.simulate(key, model, params, size, steps).observations for key in keys)
    return np.concatenate([np.asarray(piece, np.int8) for piece in pieces])


def start(individuals: int, steps: int, cores: int | None = None) -> dict:
    """Start this process's chain. With `cores`, it has that many CPU devices and no other core."""
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", cores)
    # These start JAX's back end, which takes the cores and devices as they are by then.
    from chmm_jax.panel.inputs import Inputs
    from chmm_jax.sampling.run import Run
    from chmm_jax.sampling.settings import Settings

    model = cj.Model((2, 2, 2), 3)
    panel, settings = (
        Inputs(observations(model, individuals, steps)).panel(model),
        Settings("ffbs", 1),
    )
    driver = Run(model, panel, settings, devices=cores or 1, split="individuals").driver
    _chain.update(driver=driver, progress=driver.blank())
    _chain["progress"].goal, began = 2**30, time.perf_counter()
    for _ in range(2):
        advance()
    return {
        "individuals": individuals,
        "steps": steps,
        "devices": f"{cores} CPU, {cores} core" + "s" * (cores > 1) if cores else "1",
        "compile_s": time.perf_counter() - began - _chain["progress"].seconds,
    }


def advance() -> float:
    """Run one chunk, and return the milliseconds of each of its sweeps."""
    progress = _chain["progress"]
    iteration, seconds = progress.iteration, progress.seconds
    _chain["driver"].advance(progress, 0)
    return 1e3 * (progress.seconds - seconds) / (progress.iteration - iteration)


def measure(cases: list[tuple]) -> tuple[list[dict], np.ndarray]:
    """Return a row for each case, and the milliseconds [case, round] of a sweep.

    Each case has a process of its own. They take turns, so a noisy machine slows all alike.
    """
    with contextlib.ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in cases]
        rows = [pool.submit(start, *case).result() for pool, case in zip(pools, cases, strict=True)]
        times = [[pool.submit(advance).result() for pool in pools] for _ in range(_ROUNDS)]
        peaks = [round(pool.submit(timing.peak_megabytes).result()) for pool in pools]
    for row, ms, peak in zip(rows, np.median(times, axis=0), peaks, strict=True):
        row.update(ms=ms, peak_MB=peak)
    return rows, np.transpose(times)


def main() -> None:
    cases = [(10**5, 7), (10**6, 7), (1000, 100), (1000, 1000)]
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        cases += [(10**5, 7, 1), (10**5, 7, 2)]
    rows, times = measure(cases)
    print(__doc__, pd.DataFrame(rows).round(1).to_string(index=False), sep="\n")
    # Times are compared within each round, since the machine's speed drifts between rounds.
    for what, (small, large) in {"individuals": (0, 1), "steps": (2, 3)}.items():
        growth = {
            "time": np.median(times[large] / times[small]),
            "memory": rows[large]["peak_MB"] / rows[small]["peak_MB"],
        }
        for name, ratio in growth.items():
            print(timing.judged(f"{name} for ten times the {what}", ratio, 11, False))
    print(timing.judged("a sweep of a million", rows[1]["ms"] / 1e3, 2, False, " s"))
    print(timing.judged("memory for a million", rows[1]["peak_MB"] / 1024, 2, False, " GB"))
    if len(rows) > 4:
        gain = np.median(times[4] / times[5])
        print(timing.judged("two CPU devices against one core", gain, 1.6))
    else:
        print("Two devices were not timed: that needs two cores, and Linux to pin them.")
