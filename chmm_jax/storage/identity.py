"""What makes two runs the same run: a resumed one and its checkpoint, or those of two hosts."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from chmm_jax.errors import InputError
from chmm_jax.model.structure import ROLES
from chmm_jax.runtime import hosts
from chmm_jax.sampling.run import Run
from chmm_jax.storage import model_spec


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


def read_differently(path: Path, how: str) -> InputError:
    """Return the refusal to go on with the run of an earlier release."""
    return InputError(
        f"Cannot resume from {path}: an earlier release began this run, and its table is now read "
        f"differently, or has changed. The run's files are kept. Start a new run elsewhere. {how}"
    )


def check_read_alike(path: Path, stored: dict[str, dict], current: dict[str, dict]) -> None:
    """Refuse to resume the run of an earlier release whose data, or order of levels, are now others."""
    has_no_order = current["model"].get("unordered_channels") != stored["model"].get(
        "unordered_channels"
    )
    if has_no_order or stored["data"] != current["data"]:
        raise read_differently(path, "CHANGELOG.md lists what was corrected.")


def check_hosts_agree(run: Run) -> None:
    """Refuse to go on if this host was given another run than the first host."""
    if jax.process_count() > 1:
        own = identity(run)
        for part, change in _changes(json.loads(hosts.agreed_bytes(json.dumps(own).encode())), own):
            raise InputError(
                f"From the first host to this one, the {part} changed ({change}). Give every host "
                "the same file and options."
            )
