"""Completes a model's families and covariates from the data, and refuses effects that cannot be learnt."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.model import covariates
from chmm_jax.model.covariates import Covariate, Group
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import EXACT, Family
from chmm_jax.model.formulas import syntax
from chmm_jax.model.formulas.factors import Curve, Steps, Transformed
from chmm_jax.model.formulas.predictor import ROLES, Formula
from chmm_jax.model.models import Model
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import rise_with_the_clock
from chmm_jax.panel import groups
from chmm_jax.panel.arms import MOST_ARMS
from chmm_jax.panel.arrays import AT_ENTRY, AT_RESULTS, OVER_MOVES, Arrays
from chmm_jax.panel.layout import brings_news
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import any_result

Factor = TypeVar("Factor", bound=Covariate)
MAX_LEVELS = 100
_CONTROL = re.compile(
    r"\b(placebo|control|sham|usual|standard|tau|none|untreated)\b", re.IGNORECASE
)


def resolved(model: BaseModel, panel: Panel) -> BaseModel:
    """Return `model` with all that it leaves to the data filled in.

    That is its families' priors, each covariate's centre and scale or levels, and its `time_scale`.
    """
    changes: dict[str, Any] = {}
    if model.families:
        families = enumerate(model.channel_families)
        changes["families"] = [f and _fitted(f, panel, channel) for channel, f in families]
    formulas: list[Formula] = []
    for role in ROLES:
        listed, own = _completed_role(model, panel, role)
        changes |= {f"{role}_covariates": listed} if listed else {}
        formulas += own
    changes |= {"formulas": formulas} if formulas else {}
    if model.random_effects:
        changes["groups"] = [
            _completed_group(group, panel) for group in model.random_effects.groups
        ]
    model = dataclasses.replace(model, **changes)
    for role in filter(model.covariates, ROLES):
        _check_ranks(model, panel, role)
    if model.treatment and (count := len(np.unique(panel.covariates[model.treatment]))) > MOST_ARMS:
        raise InputError(
            f"The treatment {model.treatment!r} has {count:,} values, and a study may have up to "
            f"{MOST_ARMS} arms. Group them, or make it an ordinary covariate and compare two of its values "
            "with scenario."
        )
    has_rates = model.continuous_time or model.causes
    if isinstance(model, Model) and has_rates and model.time_scale is None:
        return dataclasses.replace(model, time_scale=panel.data(model).median_follow_up())
    return model


def _completed_role(
    model: BaseModel, panel: Panel, role: str
) -> tuple[list[Covariate], list[Formula]]:
    """Return the list of covariates and the formulas of a role, with all that they leave open filled in."""
    formulas = [formula for formula, _ in model.formulas_on(role)]
    forced = {x.columns[0] for own in formulas for x in own.nodes if x.function in ("factor", "C")}
    columns = model.predictor(role).columns
    learnt = {
        name for column in columns if column.kind != "offset" for name in column.covariate_names
    }
    complete = {}
    for given in model.covariates(role):
        covariate = _with_its_rise(given, panel)
        values, is_read = where_read(model, panel, role, covariate)
        if given.name in learnt or values.dtype.kind == "U" or len(np.unique(values[is_read])) > 1:
            covariate = _completed(covariate, values, is_read, role, panel, given.name in forced)
        else:
            covariate = dataclasses.replace(covariate, center=float(values.flat[0]))
        if given.name == model.treatment and given.levels is None:
            covariate = _with_the_control_first(covariate, panel)
        complete[given.name] = covariate

    def completed(formula: Formula) -> Formula:
        factors = (x for x in map(formula.factor, formula.nodes) if isinstance(x, Transformed))
        transformed = [
            _completed_expression(x, complete, *_read(model, panel, role, complete.values()))
            for x in factors
        ]
        return Formula(
            formula.text, [complete[x.name] for x in formula.variables], transformed, formula.key
        )

    return [complete[x.name] for x in model.listed_covariates(role)], list(map(completed, formulas))


def _read(
    model: BaseModel, panel: Panel, role: str, each: Iterable[Covariate]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the values [N, T] of some covariates, and mark the steps at which any acts."""
    found = {covariate.name: where_read(model, panel, role, covariate) for covariate in each}
    return {name: x[0] for name, x in found.items()}, np.any([x[1] for x in found.values()], axis=0)


def _completed_expression(
    factor: Transformed,
    known: dict[str, Covariate],
    columns: dict[str, np.ndarray],
    is_read: np.ndarray,
) -> Transformed:
    """An expression of more than two values is centred where its covariates are, if it is defined there."""
    values = np.broadcast_to(factor.values(columns.__getitem__), is_read.shape)[is_read]
    centers = {name: known[name].center for name in factor.reads}
    if factor.center is None and None not in centers.values() and len(np.unique(values)) > 2:
        center = syntax.evaluate(factor.argument, lambda name: np.array([centers[name]])).item()
        factor = dataclasses.replace(factor, center=center if np.isfinite(center) else None)
    factor = _centred(factor, values) if np.ptp(values) else factor
    return factor.fitted_to(values) if isinstance(factor, Curve) else factor


def _completed_group(group: Group, panel: Panel) -> Group:
    """The model's own levels stay, unless the panel has others."""
    is_id = group.is_individual or group.name == panel.source.get("options", {}).get("id")
    names = groups.names_of(
        dataclasses.replace(group, is_individual=is_id), panel.covariates, panel.ids
    )
    levels = tuple(dict.fromkeys(names))
    size = any_result(panel.observations).sum() / len(levels)
    own = Group(group.name, levels, len(levels) == len(names), float(size))
    if not set(levels) <= set(group.levels):
        return own
    return group if group.size else dataclasses.replace(own, levels=group.levels)


def _fitted(family: Family, panel: Panel, channel: int) -> Family:
    """Fill in a family's priors from all readings, and its resolution from those that are not limits."""
    values, kinds = panel.readings_of(channel)
    whose = panel.ids[(panel.observations[..., channel] >= 0).any(1).argmax()]
    registry.check_varies(family, panel.channels[channel], values, f"that of individual {whose}")
    fitted = family.fitted_to(values)
    exact = values[kinds == EXACT]
    if getattr(family, "resolution", 0) is None and len(exact) < len(values):
        has_spread = len(exact) and np.ptp(exact)
        resolution = getattr(family.fitted_to(exact), "resolution", 0.0) if has_spread else 0.0
        changes: dict[str, Any] = {"resolution": resolution}
        return dataclasses.replace(fitted, **changes)
    return fitted


def from_the_same_origins(
    params: AnyParams | None, before: BaseModel, after: BaseModel
) -> AnyParams | None:
    """Return parameters of the model `before` as those of `after`, which `resolved` made of it."""
    pairs = zip(before.channel_families, after.channel_families, strict=True)
    gaps = np.array([old.zero - new.zero if old and new else 0 for old, new in pairs])
    if params is None or params.location is None or not gaps.any():
        return params
    return params._replace(location=np.asarray(params.location, float) + gaps[:, None])


def rise_of(name: str, panel: Panel) -> float:
    """Return how much a covariate rises in a unit of time, if it keeps time at the visits; or else 0."""
    values = panel.covariates[name]
    if values.ndim < 2 or values.dtype.kind not in "fiu":
        return 0.0
    if panel.is_clock(name):
        return 1.0
    rows, steps = np.nonzero(any_result(panel.observations))
    return rise_with_the_clock(rows, panel.step_times[rows, steps], values[rows, steps])


def _with_its_rise(covariate: Covariate, panel: Panel) -> Covariate:
    """Fill in `rises_by`. The reader has judged a table's own columns, but not those given beside it."""
    name = covariate.name
    is_open = covariate.rises_by is None and covariate.levels is None
    if not is_open or name not in panel.covariates:
        return covariate
    columns = panel.source.get("options", {}).get("covariates", ())
    is_judged = name in panel.rising or name in columns
    rise = panel.rising.get(name, 0) if is_judged else rise_of(name, panel)
    return dataclasses.replace(covariate, rises_by=rise * panel.model_time_unit or None)


def where_read(
    model: BaseModel, panel: Panel, role: str, covariate: Covariate
) -> tuple[np.ndarray, np.ndarray]:
    """Return a covariate [N, T], and mark the steps at which it acts. If only entry counts, T is one."""
    shape = panel.observations.shape[:2]
    values = np.broadcast_to(covariates.column(covariate.name, panel.covariates, shape), shape)
    used = Arrays(panel.observations, None, panel.timing).steps_read(model, role)
    if role in AT_ENTRY:
        return values[used][:, None], np.ones((len(values), 1), bool)
    if panel.continuous_time and role in OVER_MOVES:
        names = [c.name for c in model.covariates(role) if c.name in panel.covariates]
        used = used & brings_news(panel.timeline, any_result(panel.observations), names)
        if covariate.rises_by:  # It also acts on the way to the last step.
            used |= np.arange(1, shape[1] + 1) == panel.lengths[:, None]
    return values, used


def standard_deviations(model: BaseModel, panel: Panel, role: str) -> dict[str, float]:
    """Return the SD, where it acts, of each numeric covariate that has more than two values there."""
    found = {}
    for covariate in model.covariates(role):
        if covariate.levels is None:
            everywhere, used = where_read(model, panel, role, covariate)
            values = everywhere[used].astype(float)
            if ((values > values.min()) & (values < values.max())).any():
                found[covariate.name] = float(values.std())
    return found


def check_centred(model: BaseModel, what: str) -> None:
    """Refuse parameters that may have come from a fit, if `model` leaves open what they refer to."""
    for covariate in (covariate for role in ROLES for covariate in model.predictor(role).factors):
        if (
            covariate.center is None
            and covariate.levels is None
            and not isinstance(covariate, Steps)
        ):
            raise InputError(
                f"{what} depend on where the covariate {covariate.name!r} is centred, which the model "
                f"leaves open. Use fit.model, or Covariate({covariate.name!r}, center=...)."
            )


def _completed(
    covariate: Covariate,
    everywhere: np.ndarray,
    used: np.ndarray,
    role: str,
    panel: Panel,
    is_factor: bool,
) -> Covariate:
    values = everywhere[used]
    is_categorical = is_factor or (
        covariate.name in panel.orders and covariate.center is None and not covariate.scale
    )
    numeric = values.dtype.kind in "fiub" and covariate.levels is None and not is_categorical
    distinct = np.unique(values.astype(float if numeric else str))
    if len(distinct) < 2:
        raise InputError(
            f"The covariate {covariate.name!r} is constant ({', '.join(map(str, distinct))}) wherever "
            f"it acts on {role}, so its effect cannot be learnt. Leave it out."
        )
    if not numeric:
        if len(distinct) > MAX_LEVELS:
            raise InputError(
                f"The covariate {covariate.name!r} has {len(distinct):,} categories; the limit is "
                f"{MAX_LEVELS}. Merge some, or give it as numbers."
            )
        # A level seen only at last visits drives no move, so its effect stays at its prior.
        late = np.setdiff1d(everywhere.astype(str), distinct)
        early = [level for level in panel.categories(covariate.name) if level in distinct]
        return dataclasses.replace(covariate, levels=covariate.levels or (*early, *late))
    return _centred(covariate, values.astype(float))


def _centred(covariate: Factor, values: np.ndarray) -> Factor:
    """Two values are two groups: the lower is the reference, and the prior is on their difference."""
    are_two = len(np.unique(values)) == 2
    center, scale = (values.min(), np.ptp(values)) if are_two else (values.mean(), values.std())
    center = center if covariate.center is None else covariate.center
    return dataclasses.replace(
        covariate, center=float(center), scale=float(covariate.scale or scale)
    )


def _with_the_control_first(arm: Covariate, panel: Panel) -> Covariate:
    """Make the control arm the reference, if its name shows it and the user has set no order."""
    if arm.levels is None or arm.name in (*panel.orders, *panel.source.get("ordered", ())):
        return arm
    levels = sorted(
        arm.levels, key=lambda x: not _CONTROL.match(x) or bool(re.search(r"\+|plus", x))
    )
    return dataclasses.replace(arm, levels=tuple(levels))


def _check_ranks(model: BaseModel, panel: Panel, role: str) -> None:
    """Refuse a term that the others make up, among those that act on any one channel."""
    predictor = model.predictor(role)
    values, is_read = _read(model, panel, role, predictor.covariates)
    design = np.transpose(predictor.design(values, is_read.shape, is_read.shape[1]), (2, 0, 1))
    channels = {d for x in predictor.columns for d in x.channels} if role in AT_RESULTS else {-1}
    for channel in channels:
        acts = [
            x.is_fixed_effect and (channel < 0 or channel in x.channels) for x in predictor.columns
        ]
        rows = is_read if channel < 0 else is_read & (panel.observations[..., channel] >= 0)
        if any(acts) and rows.any():
            _check_rank(np.array(predictor.terms)[acts].tolist(), design[rows][:, acts], role)


def _check_rank(terms: list[str], design: np.ndarray, role: str) -> None:
    centred = design.astype(float) - design.mean(0, dtype=float)
    centred /= np.where(np.ptp(design, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
    for index in np.flatnonzero(design.any(0)):
        weights = np.linalg.lstsq(centred[:, :index], centred[:, index])[0]
        if np.linalg.norm(centred[:, index] - centred[:, :index] @ weights) < 1e-5:
            others = [repr(terms[i]) for i in np.flatnonzero(abs(weights) > 1e-4)]
            raise InputError(
                f"On {role}, the covariate {terms[index]!r} is "
                + (f"collinear with {', '.join(others)}" if others else "constant")
                + ", so its effect cannot be learnt. Leave it out."
            )
