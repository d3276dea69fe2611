"""Timing after compilation, and a fresh process for each measurement of memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def time_in_turns(
    calls: dict[str, tuple[Callable, tuple]], seconds: float = 1.0, jit: Callable = jax.jit
) -> dict:
    """Return each call's median milliseconds and its seconds to compile.

    The calls take turns, so that a noisy machine slows all of them alike.
    """
    compiled, compile_seconds = {}, {}
    for name, (function, arguments) in calls.items():
        began = time.perf_counter()
        compiled[name] = jit(function).lower(*arguments).compile()
        compile_seconds[name] = time.perf_counter() - began
        jax.block_until_ready(compiled[name](*arguments))
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(3):
        for name, (_, arguments) in calls.items():
            end = time.perf_counter() + seconds / 3
            while (began := time.perf_counter()) < end:
                jax.block_until_ready(compiled[name](*arguments))
                times[name].append(time.perf_counter() - began)
    return {name: (1e3 * statistics.median(times[name]), compile_seconds[name]) for name in calls}


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Callable, *arguments: Any) -> Any:
    """Call `function` in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def judged(label: str, value: float, target: float, at_least: bool = True, unit: str = "×") -> str:
    """Set a figure beside its target."""
    met = value >= target if at_least else value <= target
    bound = "at least" if at_least else "at most"
    return f"{label}: {value:.3g}{unit} ({bound} {target:g}{unit}: {'met' if met else 'MISSED'})"
