"""Writes files safely: whole or not at all, and never over an input or a run.

In a CSV file, the user's text cannot become a spreadsheet formula.
"""

import contextlib
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from chmm_jax.errors import InputError
from chmm_jax.panel.panel import Panel

POSTERIOR, CHECKPOINT = "posterior.nc", "checkpoint.npz"
CONFIG, REPORT = "config.toml", "report.html"
OUTPUTS = (POSTERIOR, "summary.csv", "clusters.csv", "states.csv", "quantities.csv", REPORT, CONFIG)
_OF_ENDINGS = ("incidence.csv", "risks.csv")

_NETCDF_MARK = b"\x89HDF\r\n\x1a\n"
# A lone sign and a plain number are no formulas, and are common as results.
_FORMULA = re.compile(r"(?![+-]$|[+-]\d+(\.\d+)?$)[=+\-@\t\r]")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file beside `path`; then flush it to the disk, and move it into place."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Check that the folder exists, is "
            "writable and has free space. What was saved before is intact."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text in the same way."""
    with writing(path) as file:
        file.write(text.encode())


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another path, or pass overwrite=True (--overwrite)."
        )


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


def check_targets(
    targets: Collection[Path],
    panel: Panel | None,
    overwrite: bool,
    replaceable: tuple[str, ...] = (),
) -> None:
    """Refuse to write over the table of `panel`, over a fit, or over any other file unasked."""
    protect_inputs(targets, [panel.source.get("file")] if panel else [])
    protect_runs(targets, replaceable)
    for target in targets:
        check_free(target, overwrite)


def _is_netcdf(path: Path) -> bool:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(len(_NETCDF_MARK)) == _NETCDF_MARK


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(
    path: Path,
    table: pd.DataFrame | Iterable[pd.DataFrame],
    index: bool = True,
    digits: int = 7,
    like: Panel | None = None,
) -> None:
    """Write a table, or its parts one after another, with any marks and encoding given for `like`."""
    read_with = {} if like is None else like.source.get("options", {})
    marks = {"sep": read_with.get("separator", ","), "decimal": read_with.get("decimal", ".")}
    with writing(path) as file:
        for number, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            options = {"index": False, "header": number == 0, "float_format": f"%.{digits}g"}
            text = _harmless(part, index).to_csv(**options, **marks)
            file.write(text.encode(read_with.get("encoding", "utf-8")))


def _harmless(table: pd.DataFrame, index: bool) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would evaluate."""
    table = pd.DataFrame(table).reset_index(drop=not index)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if changes := {
            text: _as_text(text) for text in table[name].unique() if _as_text(text) is not text
        }:
            table[name] = table[name].astype(object).replace(changes)
    return table.rename(columns=_as_text)
