"""Compares starting points under the true model, where its likelihood cannot be climbed.

A trial is a short run of process-gibbs on all the data. Its level is the mean log-likelihood of its
last draws, as a particle filter estimates it, plus the prior that names the states. A cluster that
only fits noise adds nothing to that mean, but the level is too noisy to weigh modes by. So all trials
near the highest count as one mode, and the chains start in different ones. If they are not one mode,
the chains will disagree.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.optimize import linear_sum_assignment

from chmm_jax.chains import placement
from chmm_jax.chains.driver import Driver
from chmm_jax.chains.gibbs import ProcessGibbs
from chmm_jax.chains.sampler import Starts
from chmm_jax.kernels import relabel
from chmm_jax.model import space, symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes.hopping import AGREEING_STARTS
from chmm_jax.modes.log_posterior import LogPosterior
from chmm_jax.modes.peaks import (
    Mode,
    Peak,
    as_fields,
    coordinates_of,
    first_of,
    highest,
    params_at,
)
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.posterior import pointwise
from chmm_jax.posterior.draws import spaced

_ROUND, _MOST_ROUNDS, _SCORED_DRAWS = 30, 6, 6
_MOST_PEAKS, _NEW_AT_ONCE, _STARTING_POINTS = 3, 2, 4
_NEGLIGIBLE_GAP, _STANDARD_ERRORS = 15.0, 3.0
_LEAST_GAIN = 1.0


def _simplices(model: BaseModel) -> tuple[Simplex, Simplex]:
    initial, emission = model.blocks["initial"], model.blocks["emission"]
    assert isinstance(initial, Simplex) and isinstance(emission, Simplex)
    return initial, emission


def _rows(model: BaseModel, process: int, initial: np.ndarray, emission: np.ndarray) -> np.ndarray:
    """Return [..., state, entry]: each state's first probability, and then its emissions."""
    count = model.num_states[process]
    shown = np.moveaxis(emission[..., model.channels_of(process), :count, :], -2, -3)
    shown = shown.reshape(*shown.shape[:-2], shown.shape[-2] * shown.shape[-1])
    return np.concatenate([initial[..., process, :count, None], shown], axis=-1)


def _log_priors_by_place(model: BaseModel, process: int, params: AnyParams) -> np.ndarray:
    """Return [..., cluster, place, state]: the log-prior that a state would have in each place."""
    pseudo_counts = (
        np.maximum(b.concentration[0] - 1, 0) * b.estimated[0] for b in _simplices(model)
    )
    values = _rows(model, process, np.asarray(params.initial), np.asarray(params.emission))
    logs = np.log(np.maximum(values, np.finfo(values.dtype).tiny))
    return _rows(model, process, *pseudo_counts) @ logs.swapaxes(-1, -2)


def log_prior_of_states(model: BaseModel, params: AnyParams) -> np.ndarray:
    """Return the part of the priors that tells the states apart, for any leading axes of draws."""
    fits = (
        _log_priors_by_place(model, process, params) for process in range(len(model.num_states))
    )
    return np.sum([np.trace(fit, axis1=-2, axis2=-1).sum(-1) for fit in fits], axis=0)


def _keeps_constraints(model: BaseModel, process: int, order: np.ndarray) -> bool:
    blocks, count = _simplices(model), len(order)
    marks = (
        _rows(model, process, *(getattr(block, name)[0] for block in blocks))
        for name in ("allowed", "fixed")
    )
    moves = model.blocks["intercept"].allowed[0, process, :count, :count]
    return (
        all((x[order] == x).all() for x in marks) and (moves[np.ix_(order, order)] == moves).all()
    )


def renumbered(model: BaseModel, params: AnyParams) -> AnyParams | None:
    """Return `params` in the numbering that the priors like best, or None if they are in it."""
    fields, is_changed = as_fields(model, [params]), False
    for process, count in enumerate(model.num_states):
        orders = np.tile(np.arange(count), (model.num_clusters, 1))
        fits = _log_priors_by_place(model, process, params)
        if model.clusters_share_states:
            fits = np.broadcast_to(fits.mean(0), fits.shape)
        for fit, order in zip(fits, orders, strict=True):
            places, best = linear_sum_assignment(fit, maximize=True)
            gain = fit[places, best].sum() - fit.trace()
            if gain > _LEAST_GAIN and _keeps_constraints(model, process, best):
                order[:], is_changed = best, True
        fields = symmetry.permute_states(model, fields, process, orders[None])
    return first_of(model, fields) if is_changed else None


def in_the_order_of_the_priors(posterior: LogPosterior, peaks: list[Peak]) -> list[Peak]:
    """Climb again from each peak that the priors would number otherwise, and merge those that then meet.

    With its states exchanged a process has the same likelihood, so such a peak differs from a higher one
    in its prior alone. Where processes are many, hopping cannot afford to try every exchange.
    """
    found = []
    for peak in peaks:
        if (params := renumbered(posterior.model, peak.params)) is not None:
            posterior.count_from(peak.logdensity)
            (other,) = posterior.climb([params])
            other.starts = peak.starts
            peak = highest([peak, other])
        found.append(peak)
    return posterior.matching.distinct(found)


@dataclasses.dataclass
class _Trial:
    """`starts` numbers the independent starts that led to it; `draws` are those of its last round."""

    starts: set[int]
    draws: PyTree = None
    level: float = -np.inf
    error: float = 0.0

    def is_far_below(self, other: "_Trial") -> bool:
        doubt = _STANDARD_ERRORS * np.hypot(self.error, other.error)
        return not self.level >= other.level - _NEGLIGIBLE_GAP - doubt


def _standard_error(values: np.ndarray) -> float:
    """Measure the scatter about a straight line, so that a trial's rise does not pass for noise."""
    places = np.arange(len(values))
    residuals = values - np.polyval(np.polyfit(places, values, 1), places)
    return residuals.std(ddof=2) / len(values) ** 0.5


def _scored(
    trial: _Trial, sampler: ProcessGibbs, data: Data, records: np.ndarray, seed: int
) -> _Trial:
    model = sampler.model
    draws = space.unflatten(model, records[len(records) // 3 :, : space.num_estimated(model)])
    rows = spaced(len(draws.weights), _SCORED_DRAWS)
    scored = jax.tree.map(lambda x: x[rows], draws)
    values = pointwise.at_few(model, scored, data, seed)
    if not (is_finite := np.isfinite(values)).any():
        return _Trial(trial.starts, draws)
    # Under constraints all of an individual's particles can die. It then gets the lowest value seen.
    totals = np.where(is_finite, values, values[is_finite].min()).sum(1, dtype=float)
    totals += log_prior_of_states(model, scored)
    return _Trial(trial.starts, draws, totals.mean(), _standard_error(totals))


def _run(
    sampler: ProcessGibbs,
    data: Data,
    points: Sequence,
    starts: Sequence[set],
    best: _Trial,
    rng: np.random.Generator,
) -> list[_Trial]:
    """Run a trial from each of some parameters, in rounds, for as long as any is still rising.

    One that is rising too slowly to reach the highest, or `best`, does not keep the others going.
    """
    seed = int(rng.integers(2**31))
    driver = Driver(sampler, data, len(points), seed, placement.local())
    coordinates = np.stack([coordinates_of(sampler.model, point) for point in points])
    progress = driver.start(Starts.with_no_known_mode(sampler.model, coordinates))
    trials = [_Trial(own) for own in starts]
    for remaining in reversed(range(_MOST_ROUNDS)):
        progress.goal, progress.draws = progress.iteration + _ROUND, []
        while progress.iteration < progress.goal:
            driver.advance(progress, 0)
        pairs = zip(before := trials, progress.kept(), strict=True)
        trials = [
            _scored(trial, sampler, data, records, seed + remaining) for trial, records in pairs
        ]
        top = max(trial.level for trial in (best, *trials))
        if not any(
            old.is_far_below(new) and new.level + remaining * (new.level - old.level) >= top
            for old, new in zip(before, trials, strict=True)
        ):
            break
    return trials


def _new_start(sampler: ProcessGibbs, params: AnyParams, rng: np.random.Generator) -> AnyParams:
    """Make every cluster the mean of those in `params`, with a slight random coupling of its own.

    Clusters that differ in their coupling alone look alike without it, so no peak leads to them. A
    single cluster starts from a scattered point instead.
    """
    if (model := sampler.model).num_clusters == 1:
        return params_at(model, space.scattered(model, rng.normal(size=space.num_free(model))))
    fields = {
        name: np.repeat(
            np.tensordot(params.weights, getattr(params, name), 1)[None], model.num_clusters, 0
        )
        for name in model.blocks
    }
    fields["weights"] = np.full(model.num_clusters, 1 / model.num_clusters)
    fields["coupling"] = (
        0.1 * rng.normal(size=fields["coupling"].shape) * model.blocks["coupling"].allowed
    )
    return model.params_of(fields)


def _mode(sampler: ProcessGibbs, trials: list[_Trial], labels: AnyArray | None) -> Mode:
    """Join trials, highest first. The peak is the mean of the first one's draws."""
    model, points = sampler.model, []
    for trial in trials[:_STARTING_POINTS]:
        for row in spaced(len(trial.draws.weights), _STARTING_POINTS):
            draw = jax.tree.map(lambda x, row=row: x[row], trial.draws)
            points.append(coordinates_of(model, symmetry.in_order(model, draw)))
    mean = jax.tree.map(lambda x: x.mean(0), relabel.relabel(model, trials[0].draws, labels))
    starts = set().union(*(trial.starts for trial in trials))
    peak = Peak(coordinates_of(model, mean), float(trials[0].level), mean, starts)
    return Mode([peak], None, peak.logdensity, np.array(points))


def modes_of(
    sampler: ProcessGibbs,
    data: Data,
    peaks: list[Peak],
    num_starts: int,
    most_starts: int,
    rng: np.random.Generator,
) -> tuple[list[Mode], int]:
    """Try the highest `peaks` of the model without coupling, and clusters that begin alike.

    Returns the modes, highest first, and `num_starts` with the new starts added.
    """
    trials: list[_Trial] = []
    points = [peak.params for peak in peaks[:_MOST_PEAKS]]
    starts = [peak.starts for peak in peaks[:_MOST_PEAKS]]
    near: list[_Trial] = []
    best = _Trial(set())
    while len(set().union(*(trial.starts for trial in near))) < AGREEING_STARTS:
        count = min(_NEW_AT_ONCE - len(points) % 2, max(most_starts - num_starts, not trials))
        points += [_new_start(sampler, peaks[0].params, rng) for _ in range(count)]
        starts += [{num_starts + number} for number in range(count)]
        if not points:
            break
        trials += _run(sampler, data, points, starts, best, rng)
        trials.sort(key=lambda trial: -trial.level)
        best, points, starts = trials[0], [], []
        num_starts += count
        near = [trial for trial in trials if not trial.is_far_below(best)]
    if not np.isfinite(best.level):
        raise FloatingPointError(
            "No starting point has a finite likelihood. Enable float64 with JAX_ENABLE_X64=1, or "
            "pass initial_params."
        )
    lower = [[trial] for trial in trials if -np.inf < trial.level and trial.is_far_below(best)]
    return [_mode(sampler, group, data.labels) for group in (near, *lower)], num_starts
