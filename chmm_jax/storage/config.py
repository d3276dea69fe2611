"""Configuration files: the tables [data], [model], [fit], [report] and [labels], in TOML."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from chmm_jax.errors import InputError, check_keys, check_positive
from chmm_jax.model.covariates import INDIVIDUALS
from chmm_jax.model.structure import BaseModel
from chmm_jax.options import REPORT, declared
from chmm_jax.panel.panel import Panel
from chmm_jax.sampling.settings import Settings
from chmm_jax.storage import model_spec
from chmm_jax.storage.migrations import check_version
from chmm_jax.tables.options import Options
from chmm_jax.tables.reading import read_panel

FORMAT_VERSION = 1
_REPORT_KEYS = [name for name, option in declared(Settings).items() if option.group == REPORT]


@dataclasses.dataclass(frozen=True)
class Config:
    """The options of `read_panel` (and `file`), of `Model`, and of `fit`, and known clusters by id."""

    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    model: dict[str, Any] = dataclasses.field(default_factory=dict)
    fit: dict[str, Any] = dataclasses.field(default_factory=dict)
    labels: dict[str, int] = dataclasses.field(default_factory=dict)

    def overridden(self, **tables: Mapping[str, object]) -> "Config":
        """Return the configuration with these options on top; None leaves an option as it is."""
        merged = {name: dict(table) for name, table in vars(self).items()}
        for name, table in tables.items():
            merged[name] |= {key: value for key, value in table.items() if value is not None}
        return Config(**merged)

    def panel(self) -> Panel:
        """Read the data, with every covariate that the model names."""
        options = dict(self.data)
        if "file" not in options:
            raise InputError(
                "No data file is named. Give FILE, or set file under [data] in --config."
            )
        if "channels" not in options:
            raise InputError(
                "No channels are named. Pass the result columns with --channels A,B,C."
            )
        named = (*options.get("covariates", ()), *model_spec.covariate_names(self.model))
        options["covariates"] = list(dict.fromkeys(named))
        known = *INDIVIDUALS, options.get("id"), *options["covariates"]
        groups = (name for name in model_spec.group_names(self.model) if name not in known)
        options["groups"] = list(dict.fromkeys((*options.get("groups", ()), *groups)))
        return read_panel(options.pop("file"), **options)

    def model_for(self, panel: Panel) -> BaseModel:
        """Build the model.

        By default a process has as many states as its first categorical channel has levels. One number of
        states holds for every process.
        """
        spec: dict[str, Any] = {"num_symbols": panel.num_symbols}
        if panel.families:
            spec["families"] = list(panel.families)
        if panel.channel_process is not None:
            spec["channel_process"] = panel.channel_process
        spec |= self.model
        if spec.get("kind") != "joint":  # The data decide these, and priors may depend on them.
            spec = {"continuous_time": panel.continuous_time, "causes": panel.causes} | spec
        reads = list(spec.get("channel_process", range(len(panel.channels))))
        if "num_states" not in spec:
            if len(reads) != len(panel.channels) or set(reads) != set(range(len(set(reads)))):
                raise InputError(
                    f"channel_process is {reads}. Give one process for each of the "
                    f"{len(panel.channels)} channels, and set num_states if a process has no channel."
                )
            spec["num_states"] = [_states_shown(panel, reads, c) for c in sorted(set(reads))]
        elif _is_one_count(spec["num_states"]) and reads:
            spec["num_states"] = np.repeat(spec["num_states"], len(set(reads))).tolist()
        emission = spec["priors"].get("emission") if isinstance(spec.get("priors"), dict) else None
        if isinstance(emission, dict):
            plain = model_spec.from_spec(spec | {"priors": {}})
            spec["priors"] = spec["priors"] | {"emission": _right_and_wrong(plain, emission)}
        return model_spec.from_spec(spec)

    def settings(self) -> Settings:
        """Check the options of the fit."""
        return Settings.of(self.fit)


class UnknownStatesError(InputError):
    """Neither the configuration nor a categorical channel gives a process's number of states."""


def _states_shown(panel: Panel, reads: list[int], process: int) -> int:
    channels = [channel for channel, read in enumerate(reads) if read == process]
    if not (counts := [count for d in channels if (count := panel.num_symbols[d])]):
        raise UnknownStatesError(
            f"No categorical channel shows how many states {panel.channels[channels[0]]!r} has. Pass "
            "num_states (--states) with a number for each process, or one for all. To compare several, "
            "use select with --compare-states."
        )
    return counts[0]


def _right_and_wrong(model: BaseModel, counts: dict[str, float]) -> list[list[list[float]]]:
    """Expand an emission prior that gives one concentration to a state's own result, and one to the others.

    A channel without a result for each state has the second throughout.
    """
    check_keys("model.priors.emission", counts, ("right", "wrong"))
    for name in ("right", "wrong"):
        check_positive(f"model.priors.emission.{name}", counts.get(name))
    is_square = np.equal(model.channel_states, model.num_symbols)[:, None, None]
    is_own = np.eye(max(model.num_states), max(*model.num_symbols, 1), dtype=bool)
    return np.where(is_square & is_own, counts["right"], counts["wrong"]).tolist()


def _is_one_count(value: object) -> bool:
    return isinstance(value, int) or (isinstance(value, list) and len(value) == 1)


def read(path: Path) -> Config:
    """Read a configuration. A relative data file is found from the configuration's folder."""
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Correct it, and save it as UTF-8."
        ) from error
    check_keys(str(path), tables, ("format_version", "data", "model", "fit", "report", "labels"))
    check_version(path, tables.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    check_keys("report", report := tables.pop("report", {}), _REPORT_KEYS)
    check_keys("fit", tables.get("fit", {}), declared(Settings))
    config = Config(**tables | {"fit": tables.get("fit", {}) | report})
    check_keys("data", config.data, ("file", *declared(Options)))
    check_keys("model", config.model, model_spec.MODEL_KEYS)
    config.settings()
    if not isinstance(config.data.get("file", ""), str):
        raise InputError(f"data.file is {config.data['file']!r}. Write the path in quotes.")
    if not isinstance(config.labels, dict):
        raise InputError(f"labels is {config.labels!r}. Write a table [labels] of id = cluster.")
    if "file" in config.data:
        config.data["file"] = str(path.parent / config.data["file"])
    return config


def dumps(panel: Panel, model: BaseModel, settings: Settings) -> str:
    """Return the configuration that repeats a run."""
    data = {"file": panel.source["file"]} if "file" in panel.source else {}
    known = () if panel.labels is None else zip(panel.ids, panel.labels.tolist(), strict=True)
    labels = {name: cluster for name, cluster in known if cluster >= 0}
    options = {k: v for k, v in dataclasses.asdict(settings).items() if v is not None}
    report = {key: options.pop(key) for key in _REPORT_KEYS}
    return tomli_w.dumps(
        {
            "format_version": FORMAT_VERSION,
            "data": data | panel.source.get("options", {}),
            "model": model_spec.to_spec(model),
            "fit": options,
            "report": report,
            **({"labels": labels} if labels else {}),
        }
    )
