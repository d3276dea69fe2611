"""Jobs, and the store that keeps their results.

A job is a `functools.partial` of a module's function, and returns named tables. It is stored under
a digest of its arguments, so a stopped run goes on, and experiments that ask for one fit share it.
"""

import dataclasses
import functools
import hashlib
import json
import shutil
from collections.abc import Iterable
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj

Tables = dict[str, pd.DataFrame]
Job = functools.partial[Tables]


def digest(value: Any) -> str:
    """Name plain data, arrays and data classes by their content."""

    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            return [type(item).__name__, *(getattr(item, f.name) for f in dataclasses.fields(item))]
        return np.asarray(item).tolist()

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()[:20]


def _complete(job: Job, folder: Path) -> None:
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    for name, table in job().items():
        table.to_parquet(partial / f"{name}.parquet")
    partial.rename(folder)
    jax.clear_caches()  # The system limits how many compiled programs a process can hold.


@dataclasses.dataclass(frozen=True)
class Store:
    """The results of jobs in `folder`. Missing ones run on `workers`, or else in this process."""

    folder: Path
    workers: Executor | None = None

    def _place(self, job: Job) -> Path:
        name = f"{job.func.__module__}.{job.func.__name__}"
        return self.folder / digest([cj.__version__, name, job.args, job.keywords])

    def results(self, jobs: Iterable[Job]) -> Tables:
        """Run what is missing, and join the tables of the same name."""
        places = {self._place(job): job for job in jobs}
        missing = [(job, place) for place, job in places.items() if not place.exists()]
        finished: Iterable = (_complete(*pair) for pair in missing)
        if self.workers is not None:
            # Jobs are listed from the small to the large, and the large should not come last.
            futures = [self.workers.submit(_complete, *pair) for pair in reversed(missing)]
            finished = (future.result() for future in as_completed(futures))
        for count, _ in enumerate(finished, 1):
            print(f"  {count} of {len(missing)} jobs", flush=True)
        parts: dict[str, list[pd.DataFrame]] = {}
        for path in (path for place in places for path in sorted(place.iterdir())):
            parts.setdefault(path.stem, []).append(pd.read_parquet(path))
        return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def tidy(axes: dict[str, Any], **columns: Any) -> pd.DataFrame:
    """Return a row for each combination of the labels in `axes`; the columns broadcast to those."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    shape = tuple(map(len, axes.values()))
    values = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    return pd.DataFrame(values, index).reset_index()
