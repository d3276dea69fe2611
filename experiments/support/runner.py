"""Runs experiments, and writes each one's tables, figures and configuration into its folder."""

import importlib
import time
import tomllib
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import filelock
import pandas as pd
import tomli_w

import chmm_jax as cj
from experiments.support import config as configuration
from experiments.support.jobs import Store
from experiments.support.study import Study

NAMES = (
    "filtering",
    "coefficients",
    "run_time",
    "clustering",
    "held_out",
    "mixing",
    "predictive",
    "subgroups",
    "approximations",
)
FORMAT_VERSION = 1
_RECORD = "config.toml"


def _is_finished(folder: Path, record: dict[str, Any], overwrite: bool) -> bool:
    """The record is written last, so a folder that has one is complete."""
    if overwrite or not (folder / _RECORD).exists():
        return False
    if tomllib.loads((folder / _RECORD).read_text("utf-8")) != record:
        raise cj.InputError(
            f"{folder} holds a run with another configuration or other data. Choose another "
            "--out, or pass --overwrite to replace it."
        )
    return True


def _write(folder: Path, outputs: dict[str, Any], record: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    for old in (folder / _RECORD, *folder.glob("*.csv"), *folder.glob("*.png")):
        old.unlink(missing_ok=True)
    for name, output in outputs.items():
        if isinstance(output, pd.DataFrame):
            output.to_csv(folder / name, index=False, float_format="%.6g")
        else:
            output.savefig(folder / name, dpi=100)
    (partial := folder / f".{_RECORD}").write_text(tomli_w.dumps(record), "utf-8")
    partial.replace(folder / _RECORD)


def run(
    names: Sequence[str],
    out: Path,
    size: str | None = None,
    configs: Path = configuration.SHIPPED,
    workers: Executor | None = None,
    overwrite: bool = False,
) -> None:
    """Complete the named experiments in `out`. Every configuration is checked before any runs."""
    store = Store(out / "jobs", workers, overwrite)
    study = Study(configuration.resolve("data", size, configs), configs, store)
    common = {"format_version": FORMAT_VERSION, "data": study.config | {"digest": study.digest}}
    records = {name: configuration.resolve(name, size, configs) | common for name in names}
    finished = {name for name in names if _is_finished(out / name, records[name], overwrite)}
    out.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(out / ".lock", blocking=False):
        began, pending = time.perf_counter(), {}
        for name, record in records.items():
            if name in finished:
                print(f"{name} is finished already.")
            else:
                module = importlib.import_module(f"experiments.{name}")
                pending[name] = module, module.jobs(record, study)
        for _, jobs in pending.values():
            store.begin(jobs)
        for name, (module, jobs) in pending.items():
            print(f"{name}:", flush=True)
            _write(out / name, module.report(store.results(jobs), study), records[name])
            print(f"  in {out / name} after {time.perf_counter() - began:.0f} s", flush=True)
