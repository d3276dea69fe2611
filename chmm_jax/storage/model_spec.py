"""A model as plain data, for stored runs and configuration files."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from chmm_jax.errors import InputError, check_choice, check_keys
from chmm_jax.model.covariates import as_covariates
from chmm_jax.model.families.base import SLOTS, Family, Parameter
from chmm_jax.model.families.registry import CATEGORICAL, FAMILIES
from chmm_jax.model.formulas.predictor import as_formulas
from chmm_jax.model.models import JointModel, Model
from chmm_jax.model.priors import CoefficientPrior, Horseshoe, Laplace, Normal, Priors
from chmm_jax.model.structure import BaseModel

_MODELS = {"coupled": Model, "joint": JointModel}
_PRIORS = {"normal": Normal, "laplace": Laplace, "horseshoe": Horseshoe}
MODEL_KEYS = ("kind", *(field.name for field in dataclasses.fields(Model)))


def _fields(instance: object) -> dict[str, Any]:
    assert dataclasses.is_dataclass(instance)
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _set_fields(instance: object) -> dict[str, Any]:
    return {name: value for name, value in _fields(instance).items() if value is not None}


def _nested_fields(instance: object) -> dict[str, Any]:
    """Describe a formula or a group, and the covariates in it."""
    fields = _set_fields(instance)
    inner = {
        name: list(map(_set_fields, fields[name]))
        for name in ("covariates", "transformed")
        if name in fields
    }
    return fields | inner


def _kind(instance: object, kinds: Mapping[str, type]) -> dict[str, str]:
    return {"kind": next(name for name, kind in kinds.items() if type(instance) is kind)}


def _family_spec(family: Family | None) -> dict[str, object]:
    """A family of the user's own goes by the name of its class."""
    if family is None:
        return {"kind": CATEGORICAL}
    fields = {k: _set_fields(v) if k in SLOTS else v for k, v in _set_fields(family).items()}
    if not all(k in SLOTS or isinstance(v, str | int | float) for k, v in fields.items()):
        raise InputError(
            f"The family {family.name} cannot be stored. Beside its parameters, give it only fields that "
            "are numbers or text."
        )
    kind = family.name if type(family) in FAMILIES.values() else type(family).__name__
    return {"kind": kind} | fields


def _own_families(parent: type[Family] = Family) -> dict[str, type]:
    """Find the families that this program has defined. Of two with one name, the later counts."""
    found: dict[str, type] = {}
    for child in parent.__subclasses__():
        found |= {child.__name__: child} | _own_families(child)
    return found


def _family(where: str, spec: object) -> object:
    if not isinstance(spec, dict) or spec.get("kind") == CATEGORICAL:
        return CATEGORICAL if isinstance(spec, dict) else spec
    kinds = FAMILIES | _own_families()
    if isinstance(kind := spec.get("kind"), str) and kind not in kinds and kind[:1].isupper():
        raise InputError(
            f"{where} is {kind}, a family of your own. Define or import that class first, and work "
            "from Python."
        )
    family_type, options = _build(where, spec, kinds, "")
    for slot in filter(options.__contains__, SLOTS):
        check_keys(f"{where}.{slot}", options[slot], _fields(Parameter()))
        options[slot] = Parameter(**options[slot])
    return family_type(**options)


def to_spec(model: BaseModel) -> dict[str, Any]:
    """Describe `model` with dictionaries, sequences, numbers and strings alone."""
    priors = _set_fields(model.priors)
    if not (model.continuous_time or model.causes) and priors["rate"] == Priors().rate:
        del priors["rate"]  # It acts on nothing.
    for name, prior in priors.items():
        if isinstance(prior, CoefficientPrior):
            # TOML has no null, so a horseshoe without a slab says `slab = false`.
            priors[name] = _kind(prior, _PRIORS) | {
                k: v or False for k, v in _fields(prior).items()
            }
    # An empty list is left out, except where the default is not empty.
    kept = ("ending_covariates", "ending_sources")
    structure = {
        n: x for n, x in _fields(model).items() if x is not None and (x != () or n in kept)
    }
    if not model.continuous_time:
        structure.pop("continuous_time", None)
    for name in structure:
        if name.endswith("_covariates"):
            structure[name] = list(map(_set_fields, structure[name]))
    for name in structure.keys() & {"tied", "term_priors"}:
        structure[name] = [entries.as_mapping() for entries in structure[name]]
    for name in structure.keys() & {"formulas", "groups"}:
        structure[name] = list(map(_nested_fields, structure[name]))
    if model.families:
        structure["families"] = list(map(_family_spec, model.channel_families))
    return _kind(model, _MODELS) | structure | {"priors": priors}


def _build(where: str, spec: object, kinds: Mapping[str, type], default: str) -> tuple[type, dict]:
    """Return the class that a table names as its `kind`, and its other keys."""
    if not isinstance(spec, dict):
        raise InputError(
            f"{where} is {spec!r}. Write a table, with a kind from: {', '.join(kinds)}."
        )
    check_choice(f"{where}.kind", kind := spec.get("kind", default), kinds)
    check_keys(where, spec, ["kind", *(field.name for field in dataclasses.fields(kinds[kind]))])
    return kinds[kind], {key: value for key, value in spec.items() if key != "kind"}


def from_spec(spec: object) -> BaseModel:
    """Invert `to_spec`. Keys that are left out take their defaults."""
    model_type, options = _build("model", spec, _MODELS, "coupled")
    if isinstance(families := options.get("families"), dict):
        options["families"] = {k: _family(f"model.families.{k}", x) for k, x in families.items()}
    elif isinstance(families, list):
        options["families"] = [_family(f"model.families[{d}]", x) for d, x in enumerate(families)]
    priors = options.pop("priors", {})
    check_keys("model.priors", priors, _fields(Priors()))
    priors = dict(priors)
    for name, default in _fields(Priors()).items():
        if isinstance(default, CoefficientPrior) and name in priors:
            kind = _kind(default, _PRIORS)["kind"]
            prior_type, values = _build(f"model.priors.{name}", priors[name], _PRIORS, kind)
            priors[name] = prior_type(**{k: None if v is False else v for k, v in values.items()})
    return model_type(**options, priors=Priors(**priors))


def covariate_names(spec: Mapping[str, object]) -> list[str]:
    """List the columns that a model's description takes as covariates."""
    listed = [
        as_covariates(k, x)
        for k, x in spec.items()
        if k.endswith("_covariates") or k == "treatment"
    ]
    in_formulas = [formula.variables for formula in as_formulas(spec.get("formulas", ()))]
    return [covariate.name for own in (*listed, *in_formulas) for covariate in own]


def group_names(spec: Mapping[str, object]) -> list[str]:
    """List the groups of its random effects."""
    return [
        x.group
        for formula in as_formulas(spec.get("formulas", ()))
        for x in formula.terms
        if x.group
    ]
