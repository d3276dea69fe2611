"""The files of a run folder, and the check that keeps other output from replacing them or an input."""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path

from chmm_jax.errors import InputError

POSTERIOR, CHECKPOINT = "posterior.nc", "checkpoint.npz"
CONFIG, REPORT = "config.toml", "report.html"
OUTPUTS = (POSTERIOR, "summary.csv", "clusters.csv", "states.csv", "quantities.csv", REPORT, CONFIG)
_OF_ENDINGS = ("incidence.csv", "risks.csv")

_NETCDF_MARK = b"\x89HDF\r\n\x1a\n"


def outputs(has_causes: bool, has_treatment: bool) -> tuple[str, ...]:
    """Name the files of a run. The names of tables that it does not have are the user's to take."""
    return OUTPUTS + _OF_ENDINGS * has_causes + ("effect.csv",) * has_treatment


def outputs_in(folder: Path) -> tuple[str, ...]:
    """Name the files of the run in `folder`, as far as its configuration can be read."""
    try:
        model = tomllib.loads((folder / CONFIG).read_text("utf-8"))["model"]
        return outputs("causes" in model, "treatment" in model)
    except (OSError, ValueError, KeyError, TypeError):
        return OUTPUTS


def holds_run(folder: Path) -> bool:
    """Say whether a run, finished or not, has been written in `folder`."""
    return (folder / POSTERIOR).exists() or (folder / CHECKPOINT).exists()


def is_finished(folder: Path) -> bool:
    """Say whether `folder` holds a run that has nothing left to sample."""
    return (folder / POSTERIOR).exists() and not (folder / CHECKPOINT).exists()


def protect_inputs(targets: Iterable[Path], inputs: Iterable[str | os.PathLike | None]) -> None:
    """Refuse to write over a file that was read, under whatever name or link."""
    present = [path for path in inputs if path is not None and os.path.exists(path)]
    for target in targets:
        if target.exists() and any(target.samefile(path) for path in present):
            raise InputError(
                f"{target} is an input, and writing there would destroy it. Choose another path "
                "(--out)."
            )


def protect_runs(targets: Iterable[Path], replaceable: tuple[str, ...] = ()) -> None:
    """Refuse to write over a saved fit, or in the place of a run's file other than `replaceable`."""
    for target in targets:
        reserved = {CHECKPOINT, *outputs_in(target.parent)} - set(replaceable)
        if (target.name.lower() in reserved and holds_run(target.parent)) or _is_netcdf(target):
            raise InputError(
                f"{target} belongs to a fit, and writing there would destroy it. Choose another "
                "path (--out)."
            )


def _is_netcdf(path: Path) -> bool:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(len(_NETCDF_MARK)) == _NETCDF_MARK
