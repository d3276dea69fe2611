"""Threads for jitted code, which runs outside the interpreter's lock."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

Result = TypeVar("Result")


def _with_settings(function: Callable) -> Callable:
    """The precision and the device are thread-local settings, which a worker would not inherit."""
    x64, device = bool(jax.enable_x64.value), jax.default_device.value

    def call(*arguments: object) -> object:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(*arguments))

    return call


def num_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable, items: Iterable, at_once: int | None = None) -> Iterator:
    """Map on so many threads, by default one for each core, and yield the results in order."""
    with ThreadPoolExecutor(at_once or num_cores()) as pool:
        yield from pool.map(_with_settings(function), items)


@contextlib.contextmanager
def meanwhile(function: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Call `function` on another thread while the body runs, and yield its future result."""
    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(_with_settings(function))
        yield task
        task.result()
