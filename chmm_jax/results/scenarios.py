"""States, moves and results at chosen covariates, and the difference between two settings."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from chmm_jax.errors import InputError, check_count, suggestion
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.model.timeline import Timeline
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import expected_results, scenarios
from chmm_jax.posterior.jackknife import ANY, SHARE, Range
from chmm_jax.posterior.population import Cohort, Course
from chmm_jax.results import effect, state_names
from chmm_jax.results.intervals import Drawn, Sample
from chmm_jax.runtime import machine

Setting = Mapping[str, Any]
_LABELS = {
    "quantity": "",
    "cluster": "",
    "process": "",
    "state": "",
    "to_state": "",
    "time": np.nan,
    "channel": "",
    "level": "",
}
_DRAWS_AT_A_REFERENCE = 400

Rows = dict[tuple, tuple[Range, np.ndarray]]
"""By its labels, the limits of each quantity and its draws."""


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


def _covariates(model: BaseModel) -> dict[str, Covariate]:
    return {c.name: c for role in reversed(ROLES) for c in model.covariates(role)}


def _spelt_out(model: BaseModel, panel: Panel, setting: Setting, average: bool) -> str:
    """Check a setting, and say what every covariate is in it."""
    known, parts = _covariates(model), []
    if not isinstance(setting, Mapping):
        raise InputError(f"A setting is {setting!r}. Pass values by name, as in {{'arm': 'drug'}}.")
    for name in sorted(set(setting) - set(known), key=str):
        offer = f"It has {', '.join(known)}." if known else "It has none; fit again with one."
        raise InputError(f"The model has no covariate {name!r}.{suggestion(name, known)} {offer}")
    for name in (*setting, *sorted(set(known) - set(setting))):
        values = _values(known[name], setting.get(name, _reference(known[name], panel)))
        spelt = " then ".join(x if isinstance(x, str) else f"{x:.6g}" for x in values)
        spelt += " and rising" * (name in panel.rising)
        if name not in setting:
            spelt = "each individual's own" if average else f"{spelt} (the reference)"
        parts.append(f"{name} = {spelt}")
    return "; ".join(parts)


def _everyone(model: BaseModel, panel: Panel, setting: Setting, count: int) -> Panel:
    """Give individuals who enter together these covariates beside their own, and `count` steps."""
    covariates, times = _covariates(model), panel.times[0] + panel.step * np.arange(count)
    courses = {name: _course(covariates[name], panel, setting, times) for name in setting}
    if not panel.continuous_time or any(np.ndim(value) for value in setting.values()):
        panel = retiming.regular(panel, count)
    own = {
        name: np.repeat(x if np.ndim(setting[name]) else x[:, 0], len(panel.ids), axis=0)
        for name, x in courses.items()
    }
    return dataclasses.replace(panel, times=times, covariates=panel.covariates | own)


def _individual(model: BaseModel, panel: Panel, setting: Setting, times: np.ndarray) -> Data:
    """Return the data of one individual who enters at the first time, with these covariates."""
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
        readings=data_for("emission").readings,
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


def _key(quantity: str, cluster: int | str, **labels: str | float) -> tuple:
    return tuple((_LABELS | {"quantity": quantity, "cluster": cluster} | labels).values())


def _clusters(model: BaseModel) -> list[int | str]:
    return [*range(model.num_clusters), "all"]


def _of_course(
    model: BaseModel, panel: Panel, states: state_names.Names, course: Course, times: np.ndarray
) -> Rows:
    rows: Rows = {
        _key("cluster_size", m): (SHARE, course.sizes[:, m]) for m in range(model.num_clusters)
    }
    for m, cluster in enumerate(_clusters(model)):
        figures = [
            (quantity, {"channel": channel, "level": level}, limits, values)
            for (quantity, channel, level), limits, values in effect.results_of(
                model, panel, course, m
            )
        ]
        for j, cause in enumerate(model.causes):
            figures.append(
                ("cumulative_incidence", {"state": cause}, SHARE, course.incidence[:, m, :, j].T)
            )
        for c, process in enumerate(panel.process_names(model)):
            for i, state in enumerate(states[c]):
                where = {"process": process, "state": state}
                figures.append(("prevalence", where, SHARE, course.states[:, m, :, c, i].T))
        for quantity, where, limits, values in figures:
            for time, row in zip(times, values, strict=True):
                rows[_key(quantity, cluster, time=time, **where)] = limits, row
    return rows


def _of_states(
    model: BaseModel,
    panel: Panel,
    states: state_names.Names,
    times: np.ndarray,
    time_in_state: np.ndarray,
    moves: np.ndarray | None = None,
    long_run: np.ndarray | None = None,
) -> Rows:
    """Name what adds up over time, from arrays [draw, M + 1, C, K, ...]."""
    rows, limits = Rows(), (0, times[-1] - times[0])
    for m, cluster in enumerate(_clusters(model)):
        for c, process in enumerate(panel.process_names(model)):
            for i, state in enumerate(states[c]):
                key = functools.partial(_key, cluster=cluster, process=process, state=state)
                rows[key("time_in_state", time=times[-1])] = limits, time_in_state[:, m, c, i]
                if long_run is not None and not model.causes:
                    rows[key("long_run_share")] = SHARE, long_run[:, m, c, i]
                if moves is not None and ((visits := moves[:, m, c, i].sum(1)) > 0).all():
                    for j, to_state in enumerate(states[c]):
                        chance = moves[:, m, c, i, j] / visits
                        rows[key("move_probability", to_state=to_state, time=times[-1])] = (
                            SHARE,
                            chance,
                        )
    return rows


def _of_one(
    model: BaseModel,
    panel: Panel,
    states: state_names.Names,
    draws: AnyParams,
    found: scenarios.Development,
    times: np.ndarray,
) -> Rows:
    """Return the rows for the covariates of one individual."""
    if not np.isfinite(found.log_weights).any(1).all():
        raise InputError("The model rules out these first states. Pass others as start (--start).")
    sizes = softmax(found.log_weights, axis=1)
    prevalence, moves, long_run, time_in_state, incidence, means, shares = (
        np.concatenate([x, np.einsum("dm,dm...->d...", sizes, x)[:, None]], axis=1)
        for x in (*found[1:], expected_results.shares(model, draws, found.prevalence))
    )
    followed = prevalence[..., :1, :].sum(-1, keepdims=True)
    with np.errstate(invalid="ignore"):  # Far enough ahead, nobody is left.
        means = means / followed[..., 0] + model.channel_zeros
        course = Course(sizes, prevalence / followed, shares / followed, means, incidence)
    time_in_state = panel.model_time_unit * time_in_state
    return _of_course(model, panel, states, course, times) | _of_states(
        model, panel, states, times, time_in_state, moves, long_run
    )


def _of_everyone(
    model: BaseModel, panel: Panel, states: state_names.Names, course: Course, times: np.ndarray
) -> Rows:
    """On a grid a step counts for the state at its start; in continuous time, half for that at its end."""
    masses = course.states * (1 - course.incidence.sum(3))[..., None, None]
    time_in_state = masses[:, :, :-1].sum(2)
    if model.continuous_time:
        time_in_state += (masses[:, :, -1] - masses[:, :, 0]) / 2
    return _of_course(model, panel, states, course, times) | _of_states(
        model, panel, states, times, panel.step * time_in_state
    )


def _with_difference(found: dict[str, Rows]) -> dict[str, Rows]:
    if "against" not in found:
        return found
    against = found["against"]
    difference: Rows = {
        key: ((-1, 1) if limits == SHARE else ANY, values - against[key][1])
        for key, (limits, values) in found["at"].items()
        if key in against
    }
    return found | {"difference": difference}


def _method(model: BaseModel, quantity: str) -> str:
    if scenarios.is_exact(model) or quantity == "cluster_size":
        return "exact"
    if quantity == "long_run_share":
        return (
            f"simulated, {scenarios.LONG_RUN_STEPS // 2} to {scenarios.LONG_RUN_STEPS} steps later"
        )
    return f"simulated, {scenarios.SIMULATED_INDIVIDUALS} individuals in each cluster and draw"


def drawn(
    model: BaseModel,
    panel: Panel,
    sample: Sample,
    settings: dict[str, Setting],
    start: Setting,
    horizon: int | None,
    average: bool,
    num_draws: int | None,
    seed: int,
) -> Drawn:
    """Return the figures of the settings "at" and perhaps "against". `Fit.scenario` describes them."""
    spelt = {name: _spelt_out(model, panel, x, average) for name, x in settings.items()}
    spelt["difference"] = " less ".join(f"({x})" for x in spelt.values())
    if average and start:
        raise InputError("An average over the individuals takes no start. Leave out one of them.")
    panel = retiming.from_entry(panel) if average else panel
    horizon = max(len(panel.times) - 1, 1) if horizon is None else check_count("horizon", horizon)
    cells = (model.num_clusters + 1) * len(model.num_states) * max(model.num_states)
    machine.check_room(
        128 * cells * horizon * (num_draws or _DRAWS_AT_A_REFERENCE)
        + 64 * average * horizon * len(panel.ids),
        f"A scenario of {horizon:,} steps",
        "Pass a smaller horizon= (--horizon).",
    )
    times = panel.times[0] + panel.step * np.arange(horizon + 1)
    states, errors = state_names.of_fit(model, panel, sample.params), np.zeros(())
    if average:
        cohorts = [
            Cohort.of(model, _everyone(model, panel, x, len(times)), seed)
            for x in settings.values()
        ]
        sample = sample.thinned(cohorts[0].usual_num_draws if num_draws is None else num_draws)
        populations = {
            name: x.followed(sample.params, seed) for name, x in zip(settings, cohorts, strict=True)
        }
        found, others = (
            _with_difference(
                {
                    name: _of_everyone(model, panel, states, getattr(x, part), times)
                    for name, x in populations.items()
                }
            )
            for part in ("course", "without_each")
        )
        errors = populations["at"].sampling_error(
            np.array([x for rows in others.values() for _, x in rows.values()])
        )
    else:
        sample = sample.thinned(_DRAWS_AT_A_REFERENCE if num_draws is None else num_draws)
        may_start, found = _may_start(model, panel.process_names(model), states, start), {}
        for name, setting in settings.items():
            data = _individual(model, panel, setting, times)
            developed = scenarios.developments(model, sample.params, data, may_start, seed)
            found[name] = _of_one(model, panel, states, sample.params, developed, times)
        found = _with_difference(found)
    labels = pd.DataFrame(
        [(name, *key) for name, rows in found.items() for key in rows],
        columns=["setting", *_LABELS],
    )
    labels = labels.assign(
        sampling_error=errors,
        method=populations["at"].method
        if average
        else [_method(model, x) for x in labels["quantity"]],
        covariates=labels["setting"].map(spelt),
    )
    limits, values = zip(*(row for rows in found.values() for row in rows.values()), strict=True)
    order = np.lexsort([labels["quantity"], pd.factorize(labels["setting"])[0]])
    labels = labels.iloc[order].reset_index(drop=True)
    return sample.drawn(labels, np.array(values)[order], tuple(np.array(limits)[order].T))
