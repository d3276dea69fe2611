"""Runs chains in jitted chunks.

The random key of an iteration depends only on the seed, the chain and the iteration's number. The
draws therefore do not depend on where the chunks end, and a stopped run can go on unchanged.
"""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmm_jax.model import space
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel

_CHUNK_SECONDS = 0.5
_CHUNK_ITERATIONS = 256
_CHUNK_FLOATS = 2**22


class Method(Protocol):
    """A sampler as the driver sees it. It is a static pytree."""

    @property
    def model(self) -> BaseModel: ...

    @property
    def statistics(self) -> tuple[str, ...]:
        """The names of the scalars that `step` reports."""

    @property
    def needs_covariance(self) -> bool:
        """Whether `init` reads its covariance [d, d]; if not, it gets a scalar."""

    def init(self, rng_key: Array, coordinates: Array, covariance: Array, data: Data) -> Any:
        """Start at unconstrained `coordinates`; `covariance` is a guess at the posterior's."""

    def step(self, rng_key: Array, state: Any, data: Data) -> tuple[Any, Any, Sequence[Array]]:
        """Return the next state, its parameters and its statistics."""


@dataclasses.dataclass
class Progress:
    """All that a run needs to go on.

    Attributes:
        states: each chain's sampler state.
        iteration: how many iterations each chain has made, warm-up included.
        thin: every how many iterations after the warm-up a draw is kept.
        draws: pieces [chain, draw, estimated entries + statistics] of the kept draws.
        goal: the iteration at which the run next decides whether to stop.
        seconds: the time spent sampling so far.
    """

    states: list[Any]
    iteration: int = 0
    thin: int = 1
    draws: list[np.ndarray] = dataclasses.field(default_factory=list)
    goal: int = 0
    seconds: float = 0.0

    def kept(self) -> np.ndarray:
        """Return the kept draws as one array."""
        self.draws = [np.concatenate(self.draws, axis=1)]
        return self.draws[0]

    def halve(self) -> None:
        """Keep every other draw, as if `thin` had been twice as large from the start."""
        self.draws, self.thin = [self.kept()[:, 1::2]], 2 * self.thin


def _record_size(method: Method) -> int:
    return space.num_estimated(method.model) + len(method.statistics)


def _capacity(method: Method) -> int:
    return int(np.clip(_CHUNK_FLOATS // _record_size(method), 1, _CHUNK_ITERATIONS))


@jax.jit
def _init(method: Method, key: Array, coordinates: Array, covariance: Array, data: Data) -> Any:
    return method.init(key, coordinates, covariance, data)


@jax.jit
def _chunk(
    method: Method, key: Array, state: Any, data: Data, start: Array, count: Array
) -> tuple[Any, Array]:
    """Make `count` iterations. It is traced, so chunks of any length share one compilation."""

    def iterate(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, params, statistics = method.step(
            jax.random.fold_in(key, start + index), carry[0], data
        )
        record = jnp.append(
            space.flatten(method.model, params),
            jnp.stack([jnp.asarray(x, float) for x in statistics]),
        )
        return state, carry[1].at[index].set(record)

    records = jnp.zeros((_capacity(method), _record_size(method)))
    return lax.fori_loop(0, count, iterate, (state, records))


_chunk_of_all_chains = jax.jit(jax.vmap(_chunk, in_axes=(None, 0, 0, 0, None, None)))


def _with_precision(function: Callable) -> Callable:
    """Precision is a thread-local setting, which a worker would otherwise not inherit."""
    x64 = bool(jax.enable_x64.value)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(*arguments))

    return call


def in_parallel(function: Callable, items: Sequence) -> list:
    """Map on one thread for each core. Jitted code runs outside the interpreter's lock."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(_with_precision(function), items))


class Driver:
    """The chains of one method on one data set.

    On a CPU each chain runs on a thread of its own: its operations are too small to be split over
    cores, and under `vmap` every chain would wait for the longest trajectory. On an accelerator
    all chains run under `vmap`.
    """

    def __init__(self, method: Method, data: Sequence[Any], rng_key: Array) -> None:
        """`data` has an entry for each chain; all have the same shapes."""
        placed = {id(part): part for part in data}
        placed = {key: jax.device_put(part) for key, part in placed.items()}
        self.method, self.data = method, [placed[id(part)] for part in data]
        self.init_keys, self.keys = map(list, jax.random.split(rng_key, (2, len(data))))
        self.vectorised = jax.default_backend() != "cpu"
        self._count = 1

    def start(self, coordinates: np.ndarray, covariances: np.ndarray) -> Progress:
        """Initialise one chain at each row of `coordinates`."""
        dtype = jnp.result_type(float)
        rows = zip(
            self.init_keys,
            coordinates.astype(dtype),
            covariances.astype(dtype),
            self.data,
            strict=True,
        )
        return Progress([jax.device_get(_init(self.method, *row)) for row in rows])

    def blank(self) -> Progress:
        """Return chains at the origin, which have the structure and the shapes of real ones."""
        size, chains = space.num_free(self.method.model), len(self.data)
        covariance = np.eye(size) if self.method.needs_covariance else np.zeros(())
        return self.start(np.zeros((chains, size)), np.stack([covariance] * chains))

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Compile on another thread while the body runs."""
        with ThreadPoolExecutor(1) as pool:
            task = pool.submit(_with_precision(lambda: self._compile(self.blank().states)))
            yield
            task.result()

    def _compile(self, states: list[Any]) -> None:
        self._run(states if self.vectorised else states[:1], 0, 0)

    def advance(self, progress: Progress, num_warmup: int) -> None:
        """Run one chunk, of about half a second, toward `progress.goal`."""
        if self._count == 1:
            self._compile(progress.states)
        start, began = progress.iteration, time.perf_counter()
        count = min(self._count, progress.goal - start)
        progress.states, records = self._run(progress.states, start, count)
        since_warmup = np.arange(start, start + count) - num_warmup + 1
        kept = (since_warmup > 0) & (since_warmup % progress.thin == 0)
        progress.draws.append(records[:, :count][:, kept])
        seconds = time.perf_counter() - began
        progress.iteration, progress.seconds = start + count, progress.seconds + seconds
        affordable = min(count * _CHUNK_SECONDS / seconds, 4 * self._count)
        self._count = int(np.clip(affordable, 1, _capacity(self.method)))

    def _run(self, states: list[Any], start: int, count: int) -> tuple[list[Any], np.ndarray]:
        chains, span = (
            list(zip(self.keys, states, self.data, strict=False)),
            np.array([start, count], np.int32),
        )
        if self.vectorised:
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *chains)
            stacked, records = _chunk_of_all_chains(self.method, *stacked, *span)
            states = [jax.tree.map(lambda x, c=c: x[c], stacked) for c in range(len(states))]
            return states, np.asarray(records)
        results = in_parallel(lambda chain: _chunk(self.method, *chain, *span), chains)
        return [state for state, _ in results], np.stack([records for _, records in results])
