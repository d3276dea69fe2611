"""A model as plain data, for stored runs and configuration files."""

import dataclasses
from typing import Any

from chmm_jax.errors import InputError, check_choice, check_keys
from chmm_jax.model.covariates import as_covariates
from chmm_jax.model.priors import CoefficientPrior, Horseshoe, Laplace, Normal, Priors
from chmm_jax.model.structure import BaseModel, JointModel, Model

_MODELS = {"coupled": Model, "joint": JointModel}
_PRIORS = {"normal": Normal, "laplace": Laplace, "horseshoe": Horseshoe}
MODEL_KEYS = ("kind", *(field.name for field in dataclasses.fields(Model)))


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _kind(instance: Any, kinds: dict[str, Any]) -> dict[str, str]:
    return {"kind": next(name for name, kind in kinds.items() if type(instance) is kind)}


def to_spec(model: BaseModel) -> dict[str, Any]:
    """Describe `model` with dictionaries, sequences, numbers and strings alone."""
    priors = {name: value for name, value in _fields(model.priors).items() if value is not None}
    for name, prior in priors.items():
        if isinstance(prior, CoefficientPrior):
            # TOML has no null, so a horseshoe without a slab says `slab = false`.
            priors[name] = _kind(prior, _PRIORS) | {
                k: v or False for k, v in _fields(prior).items()
            }
    structure = {name: value for name, value in _fields(model).items() if value not in (None, ())}
    for name in structure:
        if name.endswith("_covariates"):
            structure[name] = [
                {k: v for k, v in _fields(c).items() if v is not None} for c in structure[name]
            ]
    return _kind(model, _MODELS) | structure | {"priors": priors}


def _build(where: str, spec: Any, kinds: dict[str, Any], default: str) -> tuple[Any, dict]:
    if not isinstance(spec, dict):
        raise InputError(
            f"{where} is {spec!r}. Write a table, with a kind from: {', '.join(kinds)}."
        )
    check_choice(f"{where}.kind", kind := spec.get("kind", default), kinds)
    check_keys(where, spec, ["kind", *(field.name for field in dataclasses.fields(kinds[kind]))])
    return kinds[kind], {key: value for key, value in spec.items() if key != "kind"}


def from_spec(spec: dict[str, Any]) -> BaseModel:
    """Invert `to_spec`. Keys that are left out take their defaults."""
    model_type, options = _build("model", spec, _MODELS, "coupled")
    priors = options.pop("priors", {})
    check_keys("model.priors", priors, _fields(Priors()))
    priors = dict(priors)
    for name, default in _fields(Priors()).items():
        if isinstance(default, CoefficientPrior) and name in priors:
            kind = _kind(default, _PRIORS)["kind"]
            prior_type, values = _build(f"model.priors.{name}", priors[name], _PRIORS, kind)
            priors[name] = prior_type(**{k: None if v is False else v for k, v in values.items()})
    return model_type(**options, priors=Priors(**priors))


def covariate_names(spec: dict[str, Any]) -> list[str]:
    """List the columns that a model's description takes as covariates."""
    return [
        c.name
        for key, value in spec.items()
        if key.endswith("_covariates")
        for c in as_covariates(key, value)
    ]
