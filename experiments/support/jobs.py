"""Jobs, and the store that keeps their results.

A job is a `functools.partial` of a module's function, and returns named tables. It is stored under
a digest of its arguments, so a stopped run goes on, and experiments that ask for one fit share it.
"""

import dataclasses
import functools
import hashlib
import json
import shutil
import time
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj

Tables = dict[str, pd.DataFrame]
Job = functools.partial[Tables]


def digest(value: Any) -> str:
    """Name jobs, plain data, arrays and data classes by their content."""

    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            return [type(item).__name__, *(getattr(item, f.name) for f in dataclasses.fields(item))]
        if isinstance(item, functools.partial):
            return [item.func.__module__, item.func.__name__, item.args, item.keywords]
        return np.asarray(item).tolist()

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()[:20]


def joined(parts: Iterable[Tables]) -> Tables:
    """Join the tables of the same name."""
    by_name: dict[str, list[pd.DataFrame]] = {}
    for part in parts:
        for name, table in part.items():
            by_name.setdefault(name, []).append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in by_name.items()}


def _complete(job: Job, folder: Path) -> None:
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    began = time.perf_counter()
    for name, table in job().items():
        table.to_parquet(partial / f"{name}.parquet")
    partial.rename(folder)
    named = " ".join(str(x) for x in job.args if isinstance(x, str | int))
    print(f"  {job.func.__name__} {named}: {time.perf_counter() - began:.0f} s", flush=True)
    # Each compiled loop is a memory mapping, and Linux allows a process 65,530 of those.
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@dataclasses.dataclass(frozen=True)
class Store:
    """The results of jobs in `folder`. Missing ones run on `workers`, or else in this process.

    If `afresh`, results from before this store was made count as missing.
    """

    folder: Path
    workers: Executor | None = None
    afresh: bool = False
    _seen: set[Path] = dataclasses.field(default_factory=set)
    _queued: dict[Path, Future] = dataclasses.field(default_factory=dict)

    def _place(self, job: Job) -> Path:
        place = self.folder / digest([cj.__version__, job])
        if self.afresh and place not in self._seen:
            self._seen.add(place)
            shutil.rmtree(place, ignore_errors=True)
        return place

    def begin(self, jobs: Iterable[Job]) -> None:
        """Queue what is missing. Jobs are listed from small to large, so the last goes first."""
        for job in reversed(list(jobs)):
            place = self._place(job)
            if self.workers and place not in self._queued and not place.exists():
                self._queued[place] = self.workers.submit(_complete, job, place)

    def results(self, jobs: Iterable[Job]) -> Tables:
        """Complete the jobs, and join their tables of the same name."""
        places = {self._place(job): job for job in jobs}
        self.begin(places.values())
        for place, job in reversed(places.items()):
            if not place.exists():
                self._queued[place].result() if self.workers else _complete(job, place)
        paths = (path for place in places for path in sorted(place.iterdir()))
        return joined({path.stem: pd.read_parquet(path)} for path in paths)


def tidy(axes: dict[str, Any], **columns: Any) -> pd.DataFrame:
    """Return a row for each combination of the labels in `axes`; the columns broadcast to those."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    shape = tuple(map(len, axes.values()))
    values = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    return pd.DataFrame(values, index).reset_index()
