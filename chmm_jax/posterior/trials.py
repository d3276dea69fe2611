"""Simulated trials that are like a study: in its arms, covariates, visits, gaps and ends of follow-up."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, UInt32
from numpy.typing import ArrayLike

from chmm_jax.errors import InputError
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import ABOVE, BELOW
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simulation import simulate_like
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import bins, retiming
from chmm_jax.panel.arms import arms_of
from chmm_jax.panel.inputs import Inputs
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.simulating import placeholders
from chmm_jax.posterior import new_panels
from chmm_jax.runtime import machine

_PLANNED_INDIVIDUALS, _FEWEST_IN_AN_ARM = 2000, 2


def _limit(panel: Panel, channel: int, kind: int) -> float:
    """Return the usual limit of detection of one kind, or NaN if the channel has none."""
    if panel.channel_families[channel] is None:
        return np.nan
    values, kinds = panel.readings_of(channel)
    limits = np.sort(values[kinds == kind])
    return limits[len(limits) // 2] if len(limits) else np.nan


@dataclasses.dataclass(frozen=True)
class Design:
    """All that is known of a trial before its results.

    Attributes:
        model: that from which it is simulated.
        panel, plan: its individuals, of whom none has ended; and which of their results are seen.
        limits: each channel's lower and upper limit of detection, or NaN.
        has_timed_ends: on a grid, whether ends are timed exactly, and not only listed at the next step.
    """

    model: BaseModel
    panel: Panel
    plan: new_panels.Plan
    limits: Float[np.ndarray, "2 D"]
    has_timed_ends: bool

    @classmethod
    def of(
        cls, model: BaseModel, study: Panel, draws: AnyParams, rng: np.random.Generator
    ) -> "Design":
        """Return the design of a study, to which `draws` [draw, ...] belong."""
        if model.random_effects or study.case_weights is not None or study.exact_channels:
            raise InputError(
                "Trials cannot be simulated like a study with random effects, weights or exactly timed "
                "changes. Fit it without those, or simulate your own with cj.simulate."
            )
        study = bins.made_certain(study)
        emission, width = np.mean(draws.emission, (0, 1)), max(*study.num_symbols, ABOVE + 1)
        panel, plan = new_panels.plan_of(model, emission, study, study.observations, width, rng)
        channels = range(len(study.channels))
        limits = np.array([[_limit(study, d, kind) for d in channels] for kind in (BELOW, ABOVE)])
        panel = dataclasses.replace(panel, recorded=None)
        return cls(model, panel, plan, limits, study.data(model).exposures is not None)

    def resized(self, count: int, rng: np.random.Generator) -> "Design":
        """Take a systematic sample, which keeps the shares of the arms and of those with few results."""
        total = len(self.panel.ids)
        arms = arms_of(self.model, self.panel) if self.model.treatment else None
        arm = arms.of_individual if arms else np.zeros(total, int)
        order = np.lexsort((rng.random(total), self.plan.is_due.sum((1, 2)), arm))
        rows = order[((np.arange(count) + 0.5) * total / count).astype(int)]
        sizes = {number: np.count_nonzero(arm[rows] == number) for number in np.unique(arm)}
        if arms and sizes[smallest := min(sizes, key=sizes.__getitem__)] < _FEWEST_IN_AN_ARM:
            raise InputError(
                f"A trial of {count} would have {sizes[smallest]} in the arm {arms.names[smallest]!r}, which "
                f"has {np.mean(arm == smallest):.1%} of the individuals. Pass larger sizes."
            )
        ids = tuple(str(number) for number in range(1, count + 1))
        panel = dataclasses.replace(retiming.of_some(self.panel, rows), ids=ids)
        plan = self.plan._replace(is_due=self.plan.is_due[rows])
        return dataclasses.replace(self, panel=panel, plan=plan)

    @functools.cached_property
    def planned(self) -> Data:
        return self.panel.data(self.model)

    def simulated(self, key: UInt32[np.ndarray, " 2"], params: AnyParams) -> Panel:
        """Return what one trial sees."""
        made, ends = jax.device_get(simulate_like(key, self.model, params, self.planned))
        trial = new_panels.filled(
            self.model, self.panel, made.observations, ends, self.has_timed_ends
        )
        is_seen = self.plan.seen(trial.observations) >= 0
        observations, values = np.where(is_seen, trial.observations, -1), trial.values
        if values is not None:
            values = np.where(is_seen, values, np.nan)
            beyond = [values < self.limits[0], values > self.limits[1]]
            observations = np.select(beyond, [BELOW, ABOVE], observations)
            values = np.select(beyond, list(self.limits), values)
        trial = dataclasses.replace(trial, observations=observations, values=values)
        if trial.continuous_time and trial.end_time is not None:
            return retiming.with_times(trial, trial.end_time[:, None])[0]
        return trial

    def data(self, model: BaseModel, trial: Panel) -> Data:
        """Lay a trial out in the form that all have, even if it chances to lack a limit or a timed end."""
        data = trial.data(model)
        if data.readings is not None:
            has_limits = np.isfinite(self.limits).any(0)[model.measured_channels]
            readings = dataclasses.replace(data.readings, is_censored=tuple(has_limits.tolist()))
            data = dataclasses.replace(data, readings=readings)
        if self.has_timed_ends and data.exposures is None:
            whole_moves = np.ones(data.symbols[:, 0].shape, jax.numpy.result_type(float))
            data = dataclasses.replace(data, exposures=whole_moves)
        return data


def with_scaled_effect(model: BaseModel, params: AnyParams, scale: float) -> AnyParams:
    """Multiply the treatment's coefficients wherever it acts. At zero, all arms are alike."""
    fields = params._asdict()
    for name, block in model.blocks.items():
        if (role := block.axes[min(1, len(block.axes) - 1)].removesuffix("_term")) in ROLES:
            columns = model.predictor(role).columns
            is_its = [x.kind != "offset" and model.treatment in x.covariate_names for x in columns]
            fields[name] = np.array(fields[name])
            fields[name][:, np.array(is_its)] *= scale
    return model.params_of(fields)


def _checked_visits(model: BaseModel, visits: int | Sequence[float]) -> np.ndarray:
    times = np.arange(visits) if isinstance(visits, int | np.integer) else np.asarray(visits)
    are_numbers = times.ndim == 1 and times.dtype.kind in "iuf" and np.isfinite(times).all()
    if not (are_numbers and len(times) > 1 and times[0] >= 0 and (np.diff(times) > 0).all()):
        raise InputError(
            f"visits is {visits!r}. Pass their number, of at least 2, or their times since entry in rising "
            "order, as in (0, 1, 3, 6)."
        )
    if not model.continuous_time and (times % 1).any():
        raise InputError(
            f"visits is {visits!r}, and the model is on a grid. Pass whole numbers of steps, or give the "
            "model continuous_time=True."
        )
    return times


def _with_arms(model: BaseModel, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Repeat the given individuals to make many. Unless they have arms, each appears in every arm."""
    covariates = {name: np.atleast_1d(given[name]) for name in given}
    if len(lengths := {len(x) for x in covariates.values()} or {1}) > 1 or 0 in lengths:
        raise InputError(
            f"The covariates have {' and '.join(map(str, sorted(lengths)))} rows. Give each a row for each "
            "of the same typical individuals."
        )
    count = lengths.pop()
    if model.treatment and model.treatment not in covariates:
        arm = next(c for r in ROLES for c in model.covariates(r) if c.name == model.treatment)
        covariates[arm.name] = np.repeat(np.array(arm.levels or (0, 1)), count)
        count = len(covariates[arm.name])
    rows = np.arange(count * -(-_PLANNED_INDIVIDUALS // count))
    return {name: x[rows % len(x)] for name, x in covariates.items()}


def planned_study(
    model: BaseModel,
    visits: int | Sequence[float],
    missing: float,
    dropout: float,
    covariates: Mapping[str, ArrayLike],
    rng: np.random.Generator,
) -> Panel:
    """Return a large study with placeholders for its results. `cj.power` describes the arguments."""
    for name, share in (("missing", missing), ("dropout", dropout)):
        if not (isinstance(share, int | float | np.floating) and 0 <= share < 1):
            raise InputError(f"{name} is {share!r}. Pass a share from 0 to below 1, such as 0.1.")
    times, covariates = _checked_visits(model, visits), _with_arms(model, covariates)
    count = max(map(len, covariates.values()), default=_PLANNED_INDIVIDUALS)
    machine.check_room(
        64 * count * len(model.num_symbols) * (len(times) if model.continuous_time else times[-1]),
        "A design with so many steps",
        "Pass fewer visits, or count them in longer steps.",
    )
    steps = np.union1d(0.0, times) if model.continuous_time else np.arange(times[-1] + 1.0)
    stays = rng.random((count, len(times) - 1)) >= dropout
    last = times[stays.cumprod(1).sum(1)]
    blank = placeholders(model, (count, len(steps)))
    attends = np.isin(steps, times) & (steps <= last[:, None])
    is_seen = attends[..., None] & (rng.random(blank.shape) >= missing)
    return Inputs(
        np.ma.masked_array(blank, ~is_seen),
        covariates,
        times=steps if model.continuous_time else None,
        end_time=last if model.causes else None,
        end_cause=np.zeros(count, int) if model.causes else None,
    ).panel(model)
