"""`posterior.nc`: a whole fit in one netCDF file, in ArviZ's layout. docs/stored-format.md has it."""

import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from chmm_jax.errors import InputError
from chmm_jax.io import atomic, model_spec, run_files
from chmm_jax.panel.naming import named
from chmm_jax.panel.panel import Panel
from chmm_jax.results.result import Result
from chmm_jax.sampling.settings import Settings

FORMAT_VERSION = 4
_PANEL_FIELDS = ("levels", "notes", "warnings", "source", "processes", "channel_process")
_GROUPS = ("posterior", "sample_stats", "log_likelihood", "individuals")
_BY_INDIVIDUAL = ("visit_times", "end_time", "end_cause", "entry_time")


def check_version(path: Path, version: Any, newest: int) -> None:
    """Refuse a file from a later release."""
    if not isinstance(version, int | np.integer) or version > newest:
        raise InputError(
            f"{path} has format version {version}, and this chmm-jax reads up to {newest}. "
            "Upgrade chmm-jax."
        )


def search_of_version_1(modes: list) -> dict[str, Any] | None:
    """Describe the search of a version 1 file, which kept only each end's deficit and its count.

    That search measured no mass and had no test of convergence. It counts as inexact, so the
    verdict claims no more than the mode in which the chains began.
    """
    if not modes:
        return None
    deficits, counts = np.array(modes).T
    rows = zip(-deficits, softmax(-deficits), counts.astype(int), strict=True)
    return {
        "converged": True,
        "exact": False,
        "num_starts": int(counts.sum()),
        "num_gradients": None,
        "modes": [
            {"logdensity": float(height), "share": float(share), "num_starts": int(count)}
            for height, share, count in rows
        ],
    }


def save(result: Result, path: str | os.PathLike, overwrite: bool) -> None:
    """Write `result` to `path`, or into it if that is a folder."""
    path = Path(path) / run_files.POSTERIOR if Path(path).is_dir() else Path(path)
    run_files.protect_inputs([path], [result.panel.source.get("file")])
    atomic.check_free(path, overwrite)
    panel = result.panel
    observed: dict[str, tuple] = {
        "observations": (("individual", "step", "channel"), panel.observations)
    }
    if panel.values is not None:
        observed["values"] = (("individual", "step", "channel"), panel.values)
    for name in _BY_INDIVIDUAL:
        if (array := getattr(panel, name)) is not None:
            observed[name] = (("individual", "step")[: array.ndim], array)
    groups = {name: getattr(result, name) for name in _GROUPS}
    groups["observed_data"] = named(result.model, panel, observed).assign_coords(
        time=("reporting_step" if panel.continuous_time else "step", panel.times)
    )
    # Covariates are stored by number, since their names need not be valid in netCDF.
    constants = {f"covariate_{i}": values for i, values in enumerate(panel.covariates.values())}
    constants |= {} if panel.labels is None else {"labels": panel.labels}
    groups["constant_data"] = named(
        result.model,
        panel,
        {n: (("individual", "step")[: v.ndim], v) for n, v in constants.items()},
    )
    described = {
        "model": model_spec.to_spec(result.model),
        "settings": dataclasses.asdict(result.settings),
        "history": result.history,
        "panel": {name: getattr(panel, name) for name in _PANEL_FIELDS}
        | {"covariates": list(panel.covariates)},
    }
    attributes = {"format_version": FORMAT_VERSION, "inference_library": "chmm_jax"}
    groups["posterior"] = result.posterior.assign_attrs(attributes)
    groups = {name: group for name, group in groups.items() if group.data_vars}
    encoding = {
        f"/{name}": {
            v: {"fletcher32": True} for v in group.data_vars if group[v].dtype.kind in "fiub"
        }
        for name, group in groups.items()
    }
    groups["/"] = xr.Dataset(
        attrs=attributes | {key: json.dumps(value) for key, value in described.items()}
    )
    # In memory first: HDF5 does not recover well from a disk that fills up under it.
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    with atomic.writing(path) as file:
        file.write(buffer.getbuffer())


def load(path: str | os.PathLike) -> dict[str, Any]:
    """Return the fields of the `Result` in a file or a run folder."""
    path = Path(path) / run_files.POSTERIOR if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise InputError(
            f"{path} does not exist. Name a saved fit, or the folder of a finished run."
        )
    try:
        _check_readable(path)
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            check_version(path, tree.attrs["format_version"], FORMAT_VERSION)
            return _fields(tree.load())
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or was not written by chmm-jax ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit again."
        ) from error


def _check_readable(path: Path) -> None:
    """Fail here on a damaged file. If h5netcdf fails while it opens one, it later prints a traceback."""
    import h5py  # slow to import

    with h5py.File(path, "r") as file:
        dict(file.attrs)
        file.visititems(lambda name, item: None)


def _fields(tree: xr.DataTree) -> dict[str, Any]:
    described = {
        key: json.loads(tree.attrs[key]) for key in ("model", "settings", "history", "panel")
    }
    groups = {
        name: tree[name].to_dataset()
        for name in _GROUPS
        if name != "log_likelihood" or name in tree
    }
    groups["posterior"].attrs = {}
    observed, names = tree["observed_data"], described["panel"]
    stored = tree["constant_data"].data_vars if "constant_data" in tree else {}
    constants = {n: np.asarray(v, str if v.dtype.kind == "O" else None) for n, v in stored.items()}
    model = model_spec.from_spec(described["model"])
    timing: dict[str, Any] = {n: np.asarray(observed[n]) for n in _BY_INDIVIDUAL if n in observed}
    panel = Panel(
        np.asarray(observed["observations"]),
        ids=tuple(map(str, np.asarray(observed["individual"]))),
        channels=tuple(map(str, np.asarray(observed["channel"]))),
        levels=tuple(map(tuple, names["levels"])),
        times=np.asarray(observed["time"]),
        notes=tuple(names["notes"]),
        source=names["source"],
        covariates={
            name: constants[f"covariate_{i}"] for i, name in enumerate(names["covariates"])
        },
        processes=names["processes"] and tuple(names["processes"]),
        channel_process=names["channel_process"] and tuple(names["channel_process"]),
        labels=constants.get("labels"),
        warnings=tuple(names.get("warnings", ())),
        values=np.asarray(observed["values"]) if model.families else None,
        families=model.channel_families if model.families else (),
        causes=tuple(model.causes),
        **timing,
    )
    history = described["history"]
    if tree.attrs["format_version"] == 1:
        history["search"] = search_of_version_1(history["modes"])
    return (
        {"log_likelihood": xr.Dataset()}
        | groups
        | {
            "model": model,
            "panel": panel,
            "settings": Settings(**described["settings"]),
            "history": history,
        }
    )
