"""Moves, prevalence and time in each state at chosen covariates, and the difference between two settings."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from chmm_jax.errors import InputError, check_count, suggestion
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.data import Data
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.model.timeline import Timeline
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import scenarios
from chmm_jax.posterior.draws import pooled, spaced
from chmm_jax.results import intervals, state_names
from chmm_jax.runtime import machine

Setting = Mapping[str, Any]
_LABELS = ("quantity", "cluster", "process", "state", "to_state", "time")


def _level(covariate: Covariate, value: Any) -> str:
    """Match a value to a category. The level "2" also names the number 2.0."""
    levels = covariate.levels or ()
    for text in (str(value), *([f"{value:g}"] if isinstance(value, float) else [])):
        if text in levels:
            return text
    raise InputError(
        f"The covariate {covariate.name!r} has no category {value!r}.{suggestion(value, levels)} "
        f"Choose from: {', '.join(levels)}."
    )


def _values(covariate: Covariate, value: Any) -> np.ndarray:
    """Check one value, or one for each step."""
    values = np.atleast_1d(np.asarray(value, object))
    if values.ndim > 1 or not len(values):
        raise InputError(
            f"The covariate {covariate.name!r} is {value!r}. Pass one value, or one for each step."
        )
    if covariate.levels is not None:
        return np.array([_level(covariate, x) for x in values])
    numbers = np.asarray(pd.to_numeric(values, errors="coerce"), float)
    if not np.isfinite(numbers).all():
        raise InputError(f"The covariate {covariate.name!r} is {value!r}. Pass finite numbers.")
    return numbers


def _reference(covariate: Covariate, panel: Panel) -> str | float:
    if covariate.levels is not None:
        return covariate.levels[0]
    if covariate.name not in panel.rising:
        return covariate.center or 0
    at_entry = panel.timeline.covariates_at(panel.entries[:, None])[covariate.name]
    return at_entry.min() if panel.is_clock(covariate.name) else at_entry.mean()


def _course(covariate: Covariate, panel: Panel, setting: Setting, times: np.ndarray) -> np.ndarray:
    """Return a covariate [1, T] at the times. The last value that is set holds on, or goes on rising."""
    name = covariate.name
    values = _values(covariate, setting.get(name, _reference(covariate, panel)))[None, : len(times)]
    rows = times[None, : values.shape[1]]
    timeline = Timeline(rows, times[:1], times[-1:], np.zeros(1, int), {name: values}, panel.rising)
    return timeline.covariates_at(times[None])[name]


def _individual(model: BaseModel, panel: Panel, setting: Setting, times: np.ndarray) -> Data:
    """Return the data of one individual who enters at the first time, with these covariates."""
    known = list(dict.fromkeys(c.name for role in ROLES for c in model.covariates(role)))
    if not isinstance(setting, Mapping):
        raise InputError(f"A setting is {setting!r}. Pass values by name, as in {{'arm': 'drug'}}.")
    for name in sorted(set(setting) - set(known), key=str):
        offer = f"It has {', '.join(known)}." if known else "It has none; fit again with one."
        raise InputError(f"The model has no covariate {name!r}.{suggestion(name, known)} {offer}")
    one = retiming.of_some(panel, np.array([panel.entries.argmin()]))
    one = retiming.regular(dataclasses.replace(one, entry_time=times[:1], labels=None), len(times))

    def data_for(role: str) -> Data:
        """A covariate that is not set is at its reference, which each role has for itself."""
        covariates = {c.name: c for other in (*ROLES, role) for c in model.covariates(other)}
        courses = {name: _course(c, panel, setting, times) for name, c in covariates.items()}
        return dataclasses.replace(one, covariates=courses).data(model)

    return dataclasses.replace(
        data_for("transition"),
        membership_covariates=data_for("membership").membership_covariates,
        initial_covariates=data_for("initial").initial_covariates,
        ending_covariates=data_for("ending").ending_covariates,
    )


def _may_start(model: BaseModel, processes: tuple, states: list, start: Setting) -> np.ndarray:
    """Mark [C, K] the first states that `start` leaves."""
    allowed = within(model.num_states)
    for process, state in start.items():
        if str(process) not in processes:
            raise InputError(f"start names {process!r}. Choose from: {', '.join(processes)}.")
        names = states[index := processes.index(str(process))]
        if str(state) not in names:
            raise InputError(f"{process} has no state {state!r}. Choose from: {', '.join(names)}.")
        allowed[index] = np.arange(allowed.shape[1]) == names.index(str(state))
    return allowed


def _with_everyone(found: scenarios.Development) -> list[np.ndarray]:
    """Return the clusters' sizes and the other arrays, with the whole population as a last cluster."""
    if not np.isfinite(found.log_weights).any(1).all():
        raise InputError("The model rules out these first states. Pass others as start (--start).")
    sizes = softmax(found.log_weights, axis=1)
    mixed = (np.einsum("dm,dm...->d...", sizes, x)[:, None] for x in found[1:])
    return [sizes, *(np.concatenate(pair, axis=1) for pair in zip(found[1:], mixed, strict=True))]


def _rows(
    found: scenarios.Development,
    processes: tuple,
    states: list,
    causes: Sequence[str],
    times: np.ndarray,
    time_unit: float,
) -> Iterator[tuple[tuple, np.ndarray]]:
    sizes, prevalence, moves, long_run, time_in_state, incidence = _with_everyone(found)
    if causes:
        with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
            prevalence = prevalence / prevalence.sum(4, keepdims=True)
    for m, cluster in enumerate([*range(sizes.shape[1]), "all"]):
        if cluster != "all":
            yield ("cluster_size", cluster, "", "", "", np.nan), sizes[:, m]
        for j, cause in enumerate(causes):
            for t, time in enumerate(times):
                yield ("cumulative_incidence", cluster, "", cause, "", time), incidence[:, m, t, j]
        for c, process in enumerate(processes):
            for i, state in enumerate(states[c]):
                where, shares = (cluster, process, state), prevalence[:, m, :, c, i]
                for t, time in enumerate(times):
                    yield ("prevalence", *where, "", time), shares[:, t]
                yield (
                    ("time_in_state", *where, "", times[-1]),
                    time_unit * time_in_state[:, m, c, i],
                )
                if not causes:
                    yield ("long_run_share", *where, "", np.nan), long_run[:, m, c, i]
                if ((visits := moves[:, m, c, i].sum(1)) > 0).all():
                    for j, to_state in enumerate(states[c]):
                        chance = moves[:, m, c, i, j] / visits
                        yield ("move_probability", *where, to_state, times[-1]), chance


def _method(model: BaseModel, quantity: str) -> str:
    if scenarios.is_exact(model) or quantity == "cluster_size":
        return "exact"
    if quantity == "long_run_share":
        return (
            f"simulated, {scenarios.LONG_RUN_STEPS // 2} to {scenarios.LONG_RUN_STEPS} steps later"
        )
    return f"simulated, {scenarios.SIMULATED_INDIVIDUALS} individuals in each cluster and draw"


def table(
    model: BaseModel,
    panel: Panel,
    params: Any,
    settings: dict[str, Setting],
    start: Setting,
    horizon: int | None,
    probability: float,
    num_draws: int,
    seed: int,
) -> pd.DataFrame:
    """Summarise the settings "at" and perhaps "against". `Fit.scenario` describes the result."""
    intervals.check_probability(probability)
    horizon = max(len(panel.times) - 1, 1) if horizon is None else check_count("horizon", horizon)
    draws = pooled(params)
    chosen = spaced(len(draws.weights), check_count("num_draws", num_draws))
    cells = len(chosen) * (model.num_clusters + 1) * len(model.num_states) * max(model.num_states)
    machine.check_room(
        64 * cells * horizon,
        f"A scenario of {horizon:,} steps",
        "Pass a smaller horizon= (--horizon).",
    )
    draws, times = (
        jax.tree.map(lambda x: x[chosen], draws),
        panel.times[0] + panel.step * np.arange(horizon + 1),
    )
    processes, states = panel.process_names(model), state_names.of_fit(model, panel, params)
    may_start, found = _may_start(model, processes, states, start), {}
    for name, setting in settings.items():
        data = _individual(model, panel, setting, times)
        developed = scenarios.developments(model, draws, data, may_start, seed)
        rows = _rows(developed, processes, states, model.causes, times, panel.model_time_unit)
        found[name] = dict(rows)
    if "against" in found:
        at, against = found["at"], found["against"]
        found["difference"] = {key: at[key] - against[key] for key in at if key in against}
    parts = [
        pd.DataFrame(list(rows), columns=list(_LABELS))
        .assign(**intervals.summarised(np.array(list(rows.values())), probability))
        .sort_values("quantity", kind="stable")
        for rows in found.values()
    ]
    result = pd.concat(parts, keys=list(found), names=["setting"]).reset_index("setting")
    methods = {quantity: _method(model, quantity) for quantity in result["quantity"].unique()}
    return result.assign(method=result["quantity"].map(methods)).reset_index(drop=True)
