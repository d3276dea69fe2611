"""Runs chains in jitted chunks.

The random key of an iteration depends only on the seed, the chain and the iteration's number. The
draws therefore do not depend on where the chunks end, and a stopped run can go on unchanged.
"""

import contextlib
import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from chmm_jax.chains import placement
from chmm_jax.chains.sampler import Sampler, Starts
from chmm_jax.model import space
from chmm_jax.runtime import hosts, seeds, threads

_CHUNK_SECONDS, _LONGEST_CHUNK_SECONDS = 0.5, 4.0
_CHUNK_ITERATIONS = 256
_CHUNK_FLOATS = 2**22


@dataclasses.dataclass
class Progress:
    """All that a run needs to go on.

    Attributes:
        states: the chains' sampler states, as the driver's executor keeps them.
        tuning: what they share, in NumPy.
        iteration: how many iterations each chain has made, warm-up included.
        thin: every how many iterations after the warm-up a draw is kept.
        draws: pieces [chain, draw, estimated entries + statistics] of the kept draws.
        goal: the iteration at which the run next decides whether to stop.
        seconds: the time spent sampling so far.
    """

    states: PyTree
    tuning: PyTree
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
        self.draws = [self.kept()[:, 1::2]]
        self.thin *= 2


def _record_size(sampler: Sampler) -> int:
    return space.num_estimated(sampler.model) + len(sampler.statistics)


def _capacity(sampler: Sampler) -> int:
    return int(np.clip(_CHUNK_FLOATS // _record_size(sampler), 1, _CHUNK_ITERATIONS))


def _in_working_precision(leaf: np.ndarray) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def _init(
    sampler: Sampler, keys: Array, coordinates: Array, data: PyTree, tuning: PyTree
) -> tuple[PyTree, Array]:
    state = sampler.init(seeds.key_of(keys[0]), coordinates, tuning, data)
    # A chunk returns no weak types. If the first state had any, the second chunk would compile again.
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), state), jnp.zeros(())


def _chunk(
    sampler: Sampler,
    keys: Array,
    state: PyTree,
    data: PyTree,
    tuning: PyTree,
    start: Array,
    count: Array,
) -> tuple[PyTree, Array]:
    """Make `count` iterations. It is traced, so chunks of any length share one compilation."""

    def iterate(index: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        key = jax.random.fold_in(seeds.key_of(keys[1]), start + index)
        state, params, statistics = sampler.step(key, carry[0], tuning, data, start + index)
        record = jnp.append(
            space.flatten(sampler.model, params),
            jnp.stack([jnp.asarray(x, float) for x in statistics]),
        )
        return state, carry[1].at[index].set(record)

    records = jnp.zeros((_capacity(sampler), _record_size(sampler)))
    return lax.fori_loop(0, count, iterate, (state, records))


class Driver:
    """The chains of one sampler."""

    def __init__(
        self, sampler: Sampler, data: PyTree, num_chains: int, seed: int, where: placement.Placement
    ) -> None:
        keys = (
            seeds.key_data(seed, "first states", num_chains),
            seeds.key_data(seed, "chains", num_chains),
        )
        self.sampler, self.num_chains = sampler, num_chains
        self.executor = placement.executor_for(sampler, np.stack(keys, 1), data, where)
        self._count = 1
        spans_hosts = len({device.process_index for device in where.devices}) > 1
        self._agreed = hosts.agreed if spans_hosts else lambda tree: tree

    def start(self, starts: Starts) -> Progress:
        """Initialise the chains."""
        given = list(starts.coordinates), self.sampler.initial_tuning(starts)
        points, tuning = self._agreed(jax.tree.map(_in_working_precision, given))
        states, _ = self.executor.run(_init, self.executor.place(points, True), tuning)
        self._adapt(progress := Progress(states, tuning))
        return progress

    def _adapt(self, progress: Progress) -> None:
        if progress.iteration in self.sampler.window_ends:
            states = self.executor.fetch(progress.states)
            adapted = self.sampler.adapt(states, progress.tuning, progress.iteration)
            states, progress.tuning = self._agreed(adapted)
            progress.states = self.executor.place(states)

    def blank(self) -> Progress:
        """Return chains at the origin, which have the structure of real ones."""
        origin = np.zeros((self.num_chains, space.num_free(self.sampler.model)))
        return self.start(Starts.with_no_known_mode(self.sampler.model, origin))

    def compiling(self) -> contextlib.AbstractContextManager:
        """Compile on another thread while the body runs."""
        return threads.meanwhile(lambda: self._run(self.blank(), 0, 0))

    def advance(self, progress: Progress, num_warmup: int) -> None:
        """Run one chunk, of half a second to a few, toward `progress.goal`."""
        if _chunk not in self.executor.compiled:  # Compiling must not count as sampling.
            self._run(progress, 0, 0)
        start, began = progress.iteration, time.perf_counter()
        window_ends = self.sampler.window_ends
        count = min(
            self._count, *(end - start for end in (progress.goal, *window_ends) if end > start)
        )
        progress.states, records = self._run(progress, start, count)
        # Every decision follows from the draws and the time, so the hosts must share both.
        last = records[:, count - 1]
        agreed_seconds, agreed_last = self._agreed((time.perf_counter() - began, last))
        if not np.array_equal(last, agreed_last, equal_nan=True):
            raise FloatingPointError(
                "This host's draws differ from the first host's. Give all hosts the same kind of "
                "processor, as many cores, and the same versions."
            )
        seconds = float(agreed_seconds)
        since_warmup = np.arange(start, start + count) - num_warmup + 1
        kept = (since_warmup > 0) & (since_warmup % progress.thin == 0)
        progress.draws.append(records[:, :count][:, kept])
        progress.iteration += count
        progress.seconds += seconds
        self._adapt(progress)
        # Each chunk pays once for allocating its memory, so even slow iterations go several at a time.
        # It also waits for its slowest chain, so a long run has longer chunks.
        each = seconds / count
        usual = _CHUNK_SECONDS * np.clip(progress.seconds / 4, 1, 6)
        affordable = max(usual / each, min(_LONGEST_CHUNK_SECONDS / each, 8))
        self._count = int(np.clip(min(affordable, 8 * self._count), 1, _capacity(self.sampler)))

    def advance_to(self, progress: Progress, goal: int, num_warmup: int) -> None:
        """Run chunks until the chains have made `goal` iterations."""
        progress.goal = goal
        while progress.iteration < goal:
            self.advance(progress, num_warmup)

    def _run(self, progress: Progress, start: int, count: int) -> tuple[PyTree, np.ndarray]:
        shared = progress.tuning, np.int32(start), np.int32(count)
        return self.executor.run(_chunk, progress.states, *shared)
