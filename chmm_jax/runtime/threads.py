"""Threads for jitted code, which runs outside the interpreter's lock."""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class _SerialBlas(contextlib.ContextDecorator):
    """Keeps BLAS on one thread, until the last of all who entered has left.

    After each call its own threads spin for a while, on the cores that the chains need. That took a twelfth
    of the processor's time in a default fit.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        importlib.import_module("scipy.linalg")  # It brings the BLAS that JAX calls.
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


serial_blas = _SerialBlas()


def _with_settings(function: Callable) -> Callable:
    """The precision and the device are thread-local settings, which a worker would not inherit."""
    x64, device = bool(jax.enable_x64.value), jax.default_device.value

    def call(*arguments: object) -> object:
        with jax.enable_x64(x64), jax.default_device(device), serial_blas:
            return jax.block_until_ready(function(*arguments))

    return call


def num_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable, items: Iterable, at_once: int | None = None) -> Generator:
    """Map on so many threads, by default one for each core, and yield the results in order.

    Once the generator is closed, no more calls begin.
    """
    with ThreadPoolExecutor(at_once or num_cores()) as pool:
        yield from pool.map(_with_settings(function), items)


@contextlib.contextmanager
def meanwhile(function: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Call `function` on another thread while the body runs, and yield its future result."""
    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(_with_settings(function))
        yield task
        task.result()
