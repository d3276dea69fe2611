"""An experiment's TOML file: its default values, and the tables [quick] and [paper] on top."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

import chmm_jax as cj
from experiments.support.samplers import SAMPLERS, Chains

SHIPPED = Path(__file__).parents[2] / "configs" / "experiments"
SIZES = ("quick", "paper")
_READER_OPTIONS = (": trial", ": pbcseq")
_MAY_BE_ZERO = ("seed", "strengths", "most_individuals")


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise cj.InputError(f"{path} is not valid TOML: {error}. Correct it.") from error


def _check_like(where: str, value: Any, example: Any) -> None:
    if isinstance(example, list) and isinstance(value, list) and value:
        for item in value:
            _check_like(where, item, example[0])
    elif type(value) not in (type(example), int if type(example) is float else None) or value == []:
        raise cj.InputError(f"{where} holds {value!r}. Write it in the form of {example!r}.")
    elif type(value) is int and value < (least := int(not where.endswith(_MAY_BE_ZERO))):
        raise cj.InputError(f"{where} holds {value}. Write a number of at least {least}.")
    elif where.endswith(("samplers", "published")) and value not in SAMPLERS:
        raise cj.InputError(f"{where} names {value!r}. Choose from: {', '.join(SAMPLERS)}.")


def _merged(where: str, base: dict[str, Any], changes: Any) -> dict[str, Any]:
    if not isinstance(changes, dict):
        raise cj.InputError(f"{where} is {changes!r}. Write a table.")
    # The table of clusters lists the groups to fit, so it is replaced whole.
    result = {} if where.endswith(": clusters") else dict(base)
    for key, value in changes.items():
        if key not in base and not where.endswith(_READER_OPTIONS):
            raise cj.InputError(f"{where} has no option {key!r}. It has: {', '.join(base)}.")
        if isinstance(base.get(key), dict):
            value = _merged(f"{where}: {key}", base[key], value)
        elif key in base and not where.endswith(_READER_OPTIONS):
            _check_like(f"{where}: {key}", value, base[key])
        result[key] = value
    return result


def resolve(name: str, size: str | None, folder: Path) -> dict[str, Any]:
    """Return the shipped configuration at `size`, with any file of that name in `folder` on top."""
    config: dict[str, Any] = {}
    for path in dict.fromkeys((SHIPPED / f"{name}.toml", folder / f"{name}.toml")):
        tables = _read(path) if path.exists() else {}
        changes = {key: tables.pop(key, {}) for key in SIZES}
        if not config:
            config = tables | (
                {"chains": dataclasses.asdict(Chains())} if "chains" in tables else {}
            )
        config = _merged(str(path), _merged(str(path), config, tables), changes.get(size or "", {}))
    if (chains := config.get("chains")) and chains["num_samples"] < 4 * max(
        chains["thin"], chains["nuts_discount"]
    ):
        raise cj.InputError(f"{name}.toml keeps under four draws. Raise chains.num_samples.")
    return config
