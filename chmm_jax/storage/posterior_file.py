"""`posterior.nc`: a whole fit in one netCDF file, in ArviZ's layout. docs/stored-format.md has it."""

import dataclasses
import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chmm_jax.errors import InputError, ReadingWarning
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.naming import named
from chmm_jax.results.result import Result
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import migrations, model_spec, output

FORMAT_VERSION = 5
_PANEL_FIELDS = ("levels", "notes", "warnings", "source", "processes", "channel_process", "rising")
_GROUPS = ("posterior", "sample_stats", "log_likelihood", "individuals")
_OBSERVED = ("observations", "values", "visit_times", "end_time", "end_cause", "entry_time")
# Most of a posterior's entries are padding, which is zero.
_ENCODING = {"fletcher32": True, "zlib": True, "complevel": 1, "shuffle": True}
_CONSTANT = ("labels", "case_weights")


def _by_individual(array: np.ndarray) -> tuple:
    return ("individual", "step", "channel")[: array.ndim], array


def _observed(panel: Panel) -> dict[str, tuple]:
    arrays = {name: getattr(panel, name) for name in _OBSERVED}
    return {name: _by_individual(array) for name, array in arrays.items() if array is not None}


def _covariates(panel: Panel, names: list[str]) -> dict[str, tuple]:
    """Covariates are stored by number, since their names need not be valid in netCDF."""
    return {f"covariate_{names.index(x)}": _by_individual(v) for x, v in panel.covariates.items()}


def save(result: Result, path: str | os.PathLike, overwrite: bool) -> None:
    """Write `result` to `path`, or into it if that is a folder."""
    path = Path(path) / output.POSTERIOR if Path(path).is_dir() else Path(path)
    output.protect_inputs([path], [result.panel.source.get("file")])
    output.check_free(path, overwrite)
    panel = result.panel
    groups = {name: getattr(result, name) for name in _GROUPS}
    groups["observed_data"] = named(result.model, panel, _observed(panel)).assign_coords(
        time=("reporting_step" if panel.continuous_time else "step", panel.times)
    )
    constants = _covariates(panel, list(panel.covariates))
    constants |= {
        x: ("individual", getattr(panel, x)) for x in _CONSTANT if getattr(panel, x) is not None
    }
    groups["constant_data"] = named(result.model, panel, constants)
    if (recorded := panel.recorded) is not None:
        own = _observed(recorded) | _covariates(recorded, list(panel.covariates))
        groups["recorded_data"] = xr.Dataset(own)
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
        f"/{name}": {v: dict(_ENCODING) for v in group.data_vars if group[v].dtype.kind in "fiub"}
        for name, group in groups.items()
    }
    groups["/"] = xr.Dataset(
        attrs=attributes | {key: json.dumps(value) for key, value in described.items()}
    )
    # In memory first: HDF5 does not recover well from a disk that fills up under it.
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    with output.writing(path) as file:
        file.write(buffer.getbuffer())


def load(path: str | os.PathLike) -> Result:
    """Return the fit in a file or a run folder, whichever release stored it."""
    path = Path(path) / output.POSTERIOR if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise InputError(
            f"{path} does not exist. Name a saved fit, or the folder of a finished run."
        )
    try:
        _check_readable(path)
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = tree.attrs["format_version"]
            migrations.check_version(path, version, FORMAT_VERSION)
            result = migrations.upgraded(_result(tree.load()), version)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged, or was not written by chmm-jax ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit again."
        ) from error
    for text in result.panel.warnings:
        warnings.warn(text, ReadingWarning, stacklevel=3)
    return result


def _check_readable(path: Path) -> None:
    """Fail here on a damaged file. If h5netcdf fails while it opens one, it later prints a traceback."""
    import h5py  # slow to import

    with h5py.File(path, "r") as file:
        dict(file.attrs)
        file.visititems(lambda name, item: None)


def _arrays(tree: xr.DataTree, group: str) -> dict[str, Any]:
    stored = tree[group].data_vars if group in tree else {}
    return {str(n): np.asarray(v, str if v.dtype.kind == "O" else None) for n, v in stored.items()}


def _by_name(arrays: dict[str, np.ndarray], names: list[str]) -> dict[str, np.ndarray]:
    return {x: arrays[key] for i, x in enumerate(names) if (key := f"covariate_{i}") in arrays}


def _panel(tree: xr.DataTree, model: BaseModel) -> Panel:
    described = json.loads(tree.attrs["panel"])
    observed = tree["observed_data"]
    constants = _arrays(tree, "constant_data")
    panel = Panel(
        **_arrays(tree, "observed_data"),
        ids=tuple(map(str, np.asarray(observed["individual"]))),
        channels=tuple(map(str, np.asarray(observed["channel"]))),
        levels=tuple(map(tuple, described["levels"])),
        times=np.asarray(observed["time"]),
        notes=tuple(described["notes"]),
        source=described["source"],
        covariates=_by_name(constants, described["covariates"]),
        processes=described["processes"] and tuple(described["processes"]),
        channel_process=described["channel_process"] and tuple(described["channel_process"]),
        labels=constants.get("labels"),
        case_weights=constants.get("case_weights"),
        warnings=tuple(described.get("warnings", ())),
        families=model.channel_families if model.families else (),
        causes=tuple(model.causes),
        rising=described.get("rising", {}),
    )
    if not (own := _arrays(tree, "recorded_data")):
        return panel
    covariates = _by_name(own, described["covariates"])
    arrays: dict[str, Any] = {x: own.get(x) for x in _OBSERVED}
    recorded = dataclasses.replace(panel, covariates=covariates, causes=(), **arrays)
    return dataclasses.replace(panel, recorded=recorded)


def _result(tree: xr.DataTree) -> Result:
    model = model_spec.from_spec(json.loads(tree.attrs["model"]))
    has_likelihoods = "log_likelihood" in tree
    return Result(
        model=model,
        panel=_panel(tree, model),
        settings=Settings(**json.loads(tree.attrs["settings"])),
        posterior=tree["posterior"].to_dataset().drop_attrs(deep=False),
        sample_stats=tree["sample_stats"].to_dataset(),
        log_likelihood=tree["log_likelihood"].to_dataset() if has_likelihoods else xr.Dataset(),
        individuals=tree["individuals"].to_dataset(),
        history=json.loads(tree.attrs["history"]),
    )
