"""Checkpoints: all that a run needs to go on, as plain arrays in a NumPy archive.

A run's identity says whether two are the same: a resumed one and its checkpoint, or those of two hosts.

Of an earlier format only the chains' last parameters are read. So a sampler's state may change in any
way, provided that it holds the parameters and that `FORMAT_VERSION` is raised.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.lib.npyio import NpzFile

from chmm_jax.chains.driver import Progress
from chmm_jax.errors import InputError, ReadingWarning
from chmm_jax.model import symmetry
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import starts
from chmm_jax.runtime import hosts
from chmm_jax.sampling.run import Run
from chmm_jax.storage import model_spec, output
from chmm_jax.storage.migrations import check_version, search_of_version_1

FORMAT_VERSION = 5
DEFAULT_INTERVAL = 5.0
_COUNTERS = ("iteration", "thin", "goal", "seconds")


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(str(leaf.shape).encode())
        for row in np.atleast_2d(leaf):
            digest.update(row.astype(float).tobytes())
    return digest.hexdigest()


def identity(run: Run) -> dict[str, dict]:
    """Describe what decides the draws. The budgets do not, so a resumed run may raise them."""
    settings = dataclasses.asdict(run.settings) | {"max_seconds": None, "max_gigabytes": None}
    del settings["grace_seconds"], settings["interval"]
    settings |= {
        "precision": jnp.result_type(float).name,
        "initial_params": _digest(run.initial_params),
    }
    model = model_spec.to_spec(run.model)
    for covariate in (x for role in ROLES for x in model.get(f"{role}_covariates", ())):
        covariate.pop("rises_by", None)  # The data hold all that it does to the draws.
    described = {
        "data": {"observations or covariates": _digest(run.data)},
        "model": model,
        "settings": settings,
    }
    return json.loads(json.dumps(described))


def _changes(first: dict[str, dict], second: dict[str, dict]) -> Iterator[tuple[str, str]]:
    for part in ("data", "model", "settings"):
        before, now = first[part], second[part]
        for key in now | before:
            if before.get(key) != now.get(key):
                change = f"{key} was {before.get(key)}, and is now {now.get(key)}"
                yield part, f"the {key} differ" if part == "data" else change


def check_same(path: Path, stored: dict[str, dict], current: dict[str, dict]) -> None:
    """Refuse to resume a run whose identity has changed, and say in what."""
    for part, change in _changes(stored, current):
        raise InputError(
            f"Cannot resume from {path}: the {part} changed ({change}). "
            f"Go back to the earlier {part}, or start a new run elsewhere."
        )


def _read_differently(path: Path, how: str) -> InputError:
    """Return the refusal to go on with the run of an earlier release."""
    return InputError(
        f"Cannot resume from {path}: an earlier release began this run, and its table is now read "
        f"differently, or has changed. The run's files are kept. Start a new run elsewhere. {how}"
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
def _opened(path: Path, read: Callable[[Path], bytes]) -> Iterator[tuple[dict, NpzFile]]:
    """Yield the header and the arrays, and turn any failure to read them into one message."""
    try:
        with np.load(io.BytesIO(read(path)), allow_pickle=False) as archive:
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


def _from_first_host(path: Path) -> bytes:
    return hosts.agreed_bytes(path.read_bytes() if hosts.is_first() else b"")


def requested_length(path: Path) -> dict[str, int | None]:
    """Return `num_samples` and `thin` as the run in a checkpoint was asked for them."""
    with _opened(path, Path.read_bytes) as (header, _):
        return {name: header["identity"]["settings"][name] for name in ("num_samples", "thin")}


@contextlib.contextmanager
def naming_its_release(path: Path) -> Iterator[None]:
    """If the table of a run is refused although an earlier release read it, say that too."""
    try:
        yield
    except InputError as error:
        if path.exists():
            with _opened(path, Path.read_bytes) as (header, _):
                if header["format_version"] < FORMAT_VERSION:
                    raise _read_differently(path, str(error)) from None
        raise


def _by_name(prefix: str, tree: PyTree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def _read_like(prefix: str, tree: PyTree, archive: NpzFile) -> PyTree:
    leaves = [archive[name] for name in _by_name(prefix, tree)]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _last_params(archive: NpzFile, model: BaseModel, chain: int) -> AnyParams:
    """Find one chain's parameters, wherever its sampler's state kept them."""
    (prefix,) = (
        name.removesuffix("weights")
        for name in archive
        if name.startswith(f"state[{chain}].") and name.endswith(".weights")
    )
    return model.params_of({name: archive[prefix + name] for name in model.blocks})


def _migrate(run: Run, header: dict, archive: NpzFile) -> None:
    """Start the chains of an earlier format again from their last parameters, and say so."""
    num_chains, num_draws, _ = archive["draws"].shape
    positions = [_last_params(archive, run.model, chain) for chain in range(num_chains)]
    if header["format_version"] == 1:  # Its chains were held to no order of the states.
        positions = [symmetry.in_order(run.model, position) for position in positions]
        search = search_of_version_1(header["modes"])
    else:
        search = header["search"]
    shares = [mode["share"] for mode in search["modes"]] if search else []
    if run.sampler.jumps and starts.num_sampled(shares) > 1:
        how = "Its chains jump between modes, so the modes are found again, and the chains start there"
    else:
        how = "Its chains go on from their last positions"
        run.begin_at(positions, search)
    remark = (
        f"An earlier release began this run. {how} with a new warm-up. The {num_draws:,} draws that "
        "each chain had made are discarded."
    )
    run.reason += f" {remark}"
    warnings.warn(remark, ReadingWarning, stacklevel=1)


class Checkpoint:
    """The checkpoint file of one run. If the file exists, the run is set to go on from it.

    Of several hosts all must make the same calls, and the first alone touches the file. It holds
    every individual, so the run can go on with other devices or hosts.

    Attributes:
        has_discarded_draws: whether the file was an earlier release's, whose draws cannot be carried on.
    """

    def __init__(self, path: Path, run: Run, interval: float = DEFAULT_INTERVAL) -> None:
        self.path, self.run, self.interval, self.identity = path, run, interval, identity(run)
        self._due, self.has_discarded_draws = 0.0, False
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
        header: dict = {"format_version": FORMAT_VERSION, "identity": self.identity}
        arrays: dict = {}
        if progress is not None and progress.draws:
            header |= {name: getattr(progress, name) for name in _COUNTERS}
            header["search"] = self.run.search
            states = self.run.driver.executor.fetch(progress.states)
            arrays = _by_name("state", states) | _by_name("tuning", progress.tuning)
            arrays["draws"] = progress.kept()
        if hosts.is_first():
            with output.writing(self.path) as file:
                np.savez(file, header=json.dumps(header), **arrays)
        # A large run saves less often, so that saving takes at most a twentieth of its time.
        self._due = time.monotonic() + max(self.interval, 20 * (time.monotonic() - began))

    def _restore(self) -> None:
        run = self.run
        with _opened(self.path, _from_first_host) as (header, archive):
            planned = header["identity"]["settings"]
            run.follow(planned["sampler"], planned["num_chains"], planned["num_warmup"])
            self.identity = identity(run)
            stored, now = header["identity"], self.identity
            is_earlier = header["format_version"] < FORMAT_VERSION
            unordered = [x["model"].get("unordered_channels") for x in (stored, now)]
            if is_earlier and (stored["data"] != now["data"] or unordered[0] != unordered[1]):
                raise _read_differently(self.path, "CHANGELOG.md lists what was corrected.")
            check_same(self.path, stored, now)
            if "draws" not in archive:
                return
            if is_earlier:
                _migrate(run, header, archive)
                self.has_discarded_draws = True
                return
            run.search = header["search"]
            executor, blank = run.driver.executor, run.driver.blank()
            states = _read_like("state", executor.fetch(blank.states), archive)
            tuning = _read_like("tuning", blank.tuning, archive)
            counters = {name: header[name] for name in _COUNTERS}
            draws = [archive["draws"]]
            run.progress = Progress(executor.place(states), tuning, draws=draws, **counters)
