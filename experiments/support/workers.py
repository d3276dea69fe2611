"""Worker processes, one for each core. Nothing here imports JAX, which counts cores as it starts."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def cores() -> list[int]:
    """List the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _set_up(free: Any) -> None:
    core = free.get()
    # Most of a short job is compiling. This level takes a third off that, and runs as fast.
    os.environ["XLA_FLAGS"] = (
        f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}"
    )
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def pool(count: int) -> ProcessPoolExecutor:
    """Start `count` workers. Each keeps to one core, so its numbers do not depend on `count`."""
    context, available = multiprocessing.get_context("spawn"), cores()
    free = context.SimpleQueue()
    for worker in range(count):
        free.put(available[worker % len(available)])
    return ProcessPoolExecutor(count, context, _set_up, (free,))
