"""States, moves and results at chosen covariates, and the difference between two settings."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from chmm_jax.errors import InputError, check_count, suggestion
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.data import Data
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.timeline import Timeline
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior import scenarios, time_axis
from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.posterior.population import Course, among_followed
from chmm_jax.results import channels, descriptions, effect
from chmm_jax.results.descriptions import Names
from chmm_jax.results.intervals import Drawn, Row, Sample
from chmm_jax.runtime import machine

Setting = Mapping[str, str | float | Sequence[str | float] | np.ndarray]
"""By name, one value of a covariate, or one for each step."""

Rows = dict[tuple, Row]
"""The rows of one setting, by their `_LABELS`."""

_LABELS = ("quantity", "cluster", "process", "state", "to_state", "time", "channel", "level")
_DRAWS_AT_A_REFERENCE = 400


def _level(covariate: Covariate, value: object) -> str:
    """Match a value to a category. The level "2" also names the number 2.0."""
    levels = covariate.levels or ()
    for text in (str(value), *([f"{value:g}"] if isinstance(value, float) else [])):
        if text in levels:
            return text
    raise InputError(
        f"The covariate {covariate.name!r} has no category {value!r}.{suggestion(value, levels)} "
        f"Choose from: {', '.join(levels)}."
    )


def _values(covariate: Covariate, value: object) -> np.ndarray:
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
    if any(np.ndim(value) for value in setting.values()):
        panel = retiming.regular(panel, count)
    else:
        panel = time_axis.of(panel).with_reporting_times(count)
    own = {
        name: np.repeat(x if np.ndim(setting[name]) else x[:, 0], len(panel.ids), axis=0)
        for name, x in courses.items()
    }
    return dataclasses.replace(panel, covariates=panel.covariates | own)


def _individual(model: BaseModel, panel: Panel, setting: Setting, times: np.ndarray) -> Data:
    """Return the data of one individual who enters at the first time, with these covariates.

    Its random effects are zero.
    """
    one = retiming.of_some(panel, np.array([panel.entries.argmin()]))
    one = retiming.regular(dataclasses.replace(one, entry_time=times[:1], labels=None), len(times))

    def data_for(role: str) -> Data:
        """A covariate that is not set is at its reference, which each role has for itself."""
        covariates = {c.name: c for other in (*ROLES, role) for c in model.covariates(other)}
        courses = {name: _course(c, panel, setting, times) for name, c in covariates.items()}
        return dataclasses.replace(one, covariates=one.covariates | courses).data(model)

    data = data_for("transition")
    return dataclasses.replace(
        data,
        levels=None if data.levels is None else np.full_like(data.levels, -1),
        case_weights=None,
        accuracy_covariates=data_for("accuracy").accuracy_covariates,
        membership_covariates=data_for("membership").membership_covariates,
        initial_covariates=data_for("initial").initial_covariates,
        ending_covariates=data_for("ending").ending_covariates,
        readings=data_for("emission").readings,
    )


def _may_start(
    model: BaseModel, panel: Panel, states: Names, start: Mapping[str, str]
) -> np.ndarray:
    """Mark [C, K] the first states that `start` leaves."""
    allowed, processes = within(model.num_states), panel.process_names(model)
    for process, state in start.items():
        if str(process) not in processes:
            raise InputError(f"start names {process!r}. Choose from: {', '.join(processes)}.")
        names = states[index := processes.index(str(process))]
        if str(state) not in names:
            raise InputError(f"{process} has no state {state!r}. Choose from: {', '.join(names)}.")
        allowed[index] = np.arange(allowed.shape[1]) == names.index(str(state))
    return allowed


@dataclasses.dataclass(frozen=True)
class _Table:
    """Labels the figures of a setting, from arrays [draw, M + 1, ...] whose last cluster is everyone."""

    model: BaseModel
    panel: Panel
    states: Names
    times: np.ndarray

    def _row(self, cluster: int, time: float, row: Row) -> Rows:
        where = {"cluster": "all" if cluster == self.model.num_clusters else cluster, "time": time}
        return {tuple({**row.labels, **where}.get(x, "") for x in _LABELS): row}

    def _states(self) -> Iterator[tuple[int, int, dict[str, str]]]:
        for c, process in enumerate(self.panel.process_names(self.model)):
            for k, state in enumerate(self.states[c]):
                yield c, k, {"process": process, "state": state}

    def _courses(self, course: Course, m: int) -> Iterator[Row]:
        for channel in channels.of(self.model, self.panel):
            yield from channel.expected(course, m)
        for j, cause in enumerate(self.model.causes):
            labels = {"quantity": "cumulative_incidence", "state": cause}
            yield Row(labels, course.incidence[:, m, :, j].T, SHARE)
        for c, k, where in self._states():
            yield Row(where | {"quantity": "prevalence"}, course.states[:, m, :, c, k].T, SHARE)

    def _of_course(self, course: Course, time_in_state: np.ndarray) -> Rows:
        rows, span = Rows(), (0, self.times[-1] - self.times[0])
        for m in range(self.model.num_clusters):
            size = Row({"quantity": "cluster_size"}, course.sizes[:, m], SHARE)
            rows |= self._row(m, np.nan, size)
        for m in range(self.model.num_clusters + 1):
            for labels, values, limits in self._courses(course, m):
                for time, own in zip(self.times, values, strict=True):
                    rows |= self._row(m, time, Row(labels, own, limits))
            for c, k, where in self._states():
                row = Row(where | {"quantity": "time_in_state"}, time_in_state[:, m, c, k], span)
                rows |= self._row(m, self.times[-1], row)
        return rows

    def of_everyone(self, course: Course) -> Rows:
        """Return the rows for the study's own individuals."""
        masses = course.states * (1 - course.incidence.sum(3))[..., None, None]
        return self._of_course(course, time_axis.of(self.panel).integral(np.moveaxis(masses, 2, 0)))

    def of_one(self, draws: AnyParams, data: Data, may_start: np.ndarray, seed: int) -> Rows:
        """Return the rows for the covariates of one individual."""
        model = self.model
        found, means, shares = scenarios.developments(model, draws, data, may_start, seed)
        if not np.isfinite(found.log_weights).any(1).all():
            raise InputError(
                "The model rules out these first states. Pass others as start (--start)."
            )
        sizes = softmax(found.log_weights, axis=1)
        prevalence, moves, long_run, time_in_state, incidence, means, shares = (
            np.concatenate([x, np.einsum("dm,dm...->d...", sizes, x)[:, None]], axis=1)
            for x in (*found[1:], means, shares)
        )
        course = Course(sizes, *among_followed(model, prevalence, shares, means), incidence)
        rows = self._of_course(course, self.panel.model_time_unit * time_in_state)
        for m, (c, k, where) in itertools.product(range(model.num_clusters + 1), self._states()):
            if not incidence.size:  # With endings, nobody is left in the long run.
                row = Row(where | {"quantity": "long_run_share"}, long_run[:, m, c, k], SHARE)
                rows |= self._row(m, np.nan, row)
            if ((visits := moves[:, m, c, k].sum(1)) > 0).all():
                for j, to_state in enumerate(self.states[c]):
                    labels = where | {"quantity": "move_probability", "to_state": to_state}
                    row = Row(labels, moves[:, m, c, k, j] / visits, SHARE)
                    rows |= self._row(m, self.times[-1], row)
        return rows


def _by_setting(found: list[Rows]) -> dict[str, Rows]:
    """Name the rows of one or two settings, and add their differences."""
    if len(found) == 1:
        return {"at": found[0]}
    at, against = found
    difference = {key: row.less(against[key]) for key, row in at.items() if key in against}
    return {"at": at, "against": against, "difference": difference}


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
    start: Mapping[str, str],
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
    table = _Table(model, panel, descriptions.state_names(model, panel, sample.params), times)
    if average:
        panels = (_everyone(model, panel, x, len(times)) for x in settings.values())
        sample, populations = effect.populations(model, panels, sample, num_draws, seed)
        found = _by_setting([table.of_everyone(x.course) for x in populations])
        others = _by_setting([table.of_everyone(x.without_each) for x in populations])
        values = np.array([row.values for rows in others.values() for row in rows.values()])
        errors, method = populations[0].sampling_error(values), populations[0].method
    else:
        sample = sample.thinned(_DRAWS_AT_A_REFERENCE if num_draws is None else num_draws)
        may_start = _may_start(model, panel, table.states, start)
        each = (_individual(model, panel, x, times) for x in settings.values())
        found = _by_setting([table.of_one(sample.params, data, may_start, seed) for data in each])
        errors, method = np.zeros(()), ""
    keys = [(name, *key) for name, rows in found.items() for key in rows]
    labels = pd.DataFrame(keys, columns=["setting", *_LABELS])
    labels = labels.assign(
        sampling_error=errors,
        method=[method or _method(model, x) for x in labels["quantity"]],
        covariates=labels["setting"].map(spelt),
    )
    _, draws, limits = zip(*(row for rows in found.values() for row in rows.values()), strict=True)
    order = np.lexsort([labels["quantity"], pd.factorize(labels["setting"])[0]])
    labels = labels.iloc[order].reset_index(drop=True)
    return sample.drawn(labels, np.array(draws)[order], tuple(np.array(limits)[order].T))
