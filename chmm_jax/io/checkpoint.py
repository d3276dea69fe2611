"""Checkpoints: all that a run needs to go on, as plain arrays in a NumPy archive."""

import contextlib
import dataclasses
import hashlib
import io
import json
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.inference import hosts
from chmm_jax.inference.driver import Progress
from chmm_jax.inference.run import Run
from chmm_jax.inference.starts import Mode
from chmm_jax.io import atomic, model_spec
from chmm_jax.io.posterior_file import check_version

FORMAT_VERSION = 1
DEFAULT_INTERVAL = 5.0
_COUNTERS = ("iteration", "thin", "goal", "seconds")


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(str(leaf.shape).encode() + leaf.astype(float).tobytes())
    return digest.hexdigest()


def identity(run: Run) -> dict[str, Any]:
    """Describe what decides the draws. The budgets do not, so a resumed run may raise them."""
    settings = dataclasses.asdict(run.settings) | {"max_seconds": None, "max_gigabytes": None}
    settings |= {
        "precision": jnp.result_type(float).name,
        "initial_params": _digest(run.initial_params),
    }
    described = {
        "data": {"observations or covariates": _digest(run.data)},
        "model": model_spec.to_spec(run.model),
        "settings": settings,
    }
    return json.loads(json.dumps(described))


def _changes(first: dict[str, Any], second: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for part in ("data", "model", "settings"):
        before, now = first[part], second[part]
        for key in now | before:
            if before.get(key) != now.get(key):
                change = f"{key} was {before.get(key)}, and is now {now.get(key)}"
                yield part, f"the {key} differ" if part == "data" else change


def check_same(path: Path, stored: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse to resume a run whose identity has changed, and say in what."""
    for part, change in _changes(stored, current):
        raise InputError(
            f"Cannot resume from {path}: the {part} changed ({change}). "
            f"Go back to the earlier {part}, or start a new run elsewhere."
        )


def check_hosts_agree(run: Run) -> None:
    """Refuse to go on if this host was given another run than the first host."""
    if jax.process_count() > 1:
        own = identity(run)
        for part, change in _changes(json.loads(hosts.agreed_bytes(json.dumps(own).encode())), own):
            raise InputError(
                f"From the first host to this one, the {part} changed ({change}). Give every host "
                "the same file and options."
            )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the header and the arrays, and turn any failure to read them into one message."""
    try:
        content = hosts.agreed_bytes(path.read_bytes() if hosts.is_first() else b"")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            check_version(path, header["format_version"], FORMAT_VERSION)
            yield header, archive
    except InputError:
        raise
    except (OSError, KeyError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The checkpoint {path} is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or delete it to start again."
        ) from error


def requested_length(path: Path) -> dict[str, Any]:
    """Return `num_samples` and `thin` as the run in a checkpoint was asked for them."""
    with _opened(path) as (header, _):
        return {name: header["identity"]["settings"][name] for name in ("num_samples", "thin")}


class Checkpoint:
    """The checkpoint file of one run. If the file exists, the run is set to go on from it.

    Of several hosts all must make the same calls, and the first alone touches the file. It holds
    every individual, so the run can go on with other devices or hosts.
    """

    def __init__(self, path: Path, run: Run, interval: float = DEFAULT_INTERVAL) -> None:
        self.path, self.run, self.interval, self.identity = path, run, interval, identity(run)
        self._due = 0.0
        if hosts.agreed(path.exists()):
            self._restore()
        else:
            self.save()

    def save_if_due(self) -> None:
        """Save, unless that was done a moment ago."""
        if self.run.progress is not None and hosts.agreed(time.monotonic() >= self._due):
            self.save()

    def save(self) -> None:
        """Replace the file in one move."""
        began, progress = time.monotonic(), self.run.progress
        header: dict[str, Any] = {"format_version": FORMAT_VERSION, "identity": self.identity}
        arrays: dict[str, Any] = {}
        if progress is not None and progress.draws:
            header |= {"modes": self.run.modes} | {
                name: getattr(progress, name) for name in _COUNTERS
            }
            leaves = jax.tree_util.tree_leaves_with_path(
                self.run.driver.executor.fetch(progress.states)
            )
            arrays = {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
            arrays["draws"] = progress.kept()
        if hosts.is_first():
            with atomic.writing(self.path) as file:
                np.savez(file, header=json.dumps(header), **arrays)
        # A large run saves less often, so that saving takes at most a twentieth of its time.
        self._due = time.monotonic() + max(self.interval, 20 * (time.monotonic() - began))

    def _restore(self) -> None:
        with _opened(self.path) as (header, archive):
            check_same(self.path, header["identity"], self.identity)
            if "draws" in archive:
                executor = self.run.driver.executor
                states = jax.tree_util.tree_map_with_path(
                    lambda path, _: archive[f"state{jax.tree_util.keystr(path)}"],
                    executor.fetch(self.run.driver.blank().states),
                )
                counters = {name: header[name] for name in _COUNTERS}
                self.run.progress = Progress(
                    executor.place(states), draws=[archive["draws"]], **counters
                )
                self.run.modes = [Mode(*mode) for mode in header["modes"]]
