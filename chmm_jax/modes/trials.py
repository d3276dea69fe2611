"""Compares starting points under the true model, where its likelihood cannot be climbed.

A trial is a short run of process-gibbs on all the data. Its level is the mean log-likelihood of its
last draws, as a particle filter estimates it, plus the prior that names the states. A cluster that
only fits noise adds nothing to that mean, but the level is too noisy to weigh modes by. So all trials
near the highest count as one mode, and the chains start in different ones. If they are not one mode,
the chains will disagree.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from chmm_jax.chains.driver import Driver
from chmm_jax.chains.placement import Placement
from chmm_jax.chains.process_gibbs import ProcessGibbs
from chmm_jax.model import space, symmetry
from chmm_jax.model.data import Data
from chmm_jax.modes import meanings, proposals
from chmm_jax.modes.hopping import AGREEING_STARTS
from chmm_jax.modes.landscape import Peak, as_fields, coordinates_of, first_of, params_at
from chmm_jax.modes.pilots import Hill
from chmm_jax.posterior import pointwise, relabel
from chmm_jax.posterior.draws import spaced

_ROUND, _MOST_ROUNDS, _SCORED_DRAWS = 30, 6, 6
_MOST_PEAKS, _NEW_AT_ONCE, _STARTING_POINTS = 3, 2, 4
_NEGLIGIBLE_GAP, _STANDARD_ERRORS = 15.0, 3.0


@dataclasses.dataclass
class _Trial:
    """`starts` numbers the independent starts that led to it; `draws` are those of its last round."""

    starts: set[int]
    draws: Any = None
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
    trial: _Trial, method: ProcessGibbs, data: Data, records: np.ndarray, seed: int
) -> _Trial:
    model = method.model
    draws = space.unflatten(model, records[len(records) // 3 :, : space.num_estimated(model)])
    rows = spaced(len(draws.weights), _SCORED_DRAWS)
    scored = jax.tree.map(lambda x: x[rows], draws)
    values = pointwise.at_few(model, scored, data, seed)
    if not (is_finite := np.isfinite(values)).any():
        return _Trial(trial.starts, draws)
    # Under constraints all of an individual's particles can die. It then gets the lowest value seen.
    totals = np.where(is_finite, values, values[is_finite].min()).sum(1, dtype=float)
    totals += meanings.log_prior(model, scored)
    return _Trial(trial.starts, draws, totals.mean(), _standard_error(totals))


def _run(
    method: ProcessGibbs,
    data: Data,
    points: Sequence,
    starts: Sequence[set],
    best: _Trial,
    rng: Any,
) -> list[_Trial]:
    """Run a trial from each of some parameters, in rounds, for as long as any is still rising.

    One that is rising too slowly to reach the highest, or `best`, does not keep the others going.
    """
    placement, seed = Placement((jax.local_devices()[0],), "chains"), int(rng.integers(2**31))
    driver = Driver(method, [data] * len(points), seed, placement)
    coordinates = np.stack([coordinates_of(method.model, point) for point in points])
    progress = driver.start(coordinates, [method.blank_guide()] * len(points))
    trials = [_Trial(own) for own in starts]
    for remaining in reversed(range(_MOST_ROUNDS)):
        progress.goal, progress.draws = progress.iteration + _ROUND, []
        while progress.iteration < progress.goal:
            driver.advance(progress, 0)
        pairs = zip(before := trials, progress.kept(), strict=True)
        trials = [
            _scored(trial, method, data, records, seed + remaining) for trial, records in pairs
        ]
        top = max(trial.level for trial in (best, *trials))
        if not any(
            old.is_far_below(new) and new.level + remaining * (new.level - old.level) >= top
            for old, new in zip(before, trials, strict=True)
        ):
            break
    return trials


def _new_start(method: ProcessGibbs, params: Any, rng: np.random.Generator) -> Any:
    """Make every cluster the mean of those in `params`, with a slight random coupling of its own.

    Clusters that differ in their coupling alone look alike without it, so no peak leads to them. A
    single cluster starts from a scattered point instead.
    """
    if (model := method.model).num_clusters == 1:
        return params_at(model, proposals.scattered(model, rng))
    fields = {
        name: np.repeat(
            np.tensordot(params.weights, getattr(params, name), 1)[None], model.num_clusters, 0
        )
        for name in model.blocks
    }
    fields["weights"] = np.full(model.num_clusters, 1 / model.num_clusters)
    fields["coupling"] = (
        0.1 * rng.normal(size=params.coupling.shape) * model.blocks["coupling"].allowed
    )
    return params._replace(**fields)


def _hill(method: ProcessGibbs, trials: list[_Trial], labels: Any) -> Hill:
    """Join trials, highest first. The peak is the mean of the first one's draws."""
    model, points = method.model, []
    for trial in trials[:_STARTING_POINTS]:
        for row in spaced(len(trial.draws.weights), _STARTING_POINTS):
            fields = as_fields(model, [jax.tree.map(lambda x, row=row: x[row], trial.draws)])
            symmetry.put_in_order(model, fields)
            points.append(coordinates_of(model, first_of(model, fields)))
    mean = jax.tree.map(lambda x: x.mean(0), relabel.relabel(model, trials[0].draws, labels))
    starts = set().union(*(trial.starts for trial in trials))
    peak = Peak(coordinates_of(model, mean), float(trials[0].level), mean, starts)
    return Hill([peak], None, peak.logdensity, np.array(points))


def hills_of(
    method: ProcessGibbs, data: Data, peaks: list[Peak], num_starts: int, most_starts: int, rng: Any
) -> tuple[list[Hill], int]:
    """Try the highest `peaks` of the model without coupling, and clusters that begin alike.

    Returns the modes, highest first, and `num_starts` with the new starts added.
    """
    trials: list[_Trial] = []
    points, starts = (
        [getattr(peak, name) for peak in peaks[:_MOST_PEAKS]] for name in ("params", "starts")
    )
    near: list[_Trial] = []
    best = _Trial(set())
    while len(set().union(*(trial.starts for trial in near))) < AGREEING_STARTS:
        count = min(_NEW_AT_ONCE - len(points) % 2, max(most_starts - num_starts, not trials))
        points += [_new_start(method, peaks[0].params, rng) for _ in range(count)]
        starts += [{num_starts + number} for number in range(count)]
        if not points:
            break
        trials += _run(method, data, points, starts, best, rng)
        trials.sort(key=lambda trial: -trial.level)
        best, points, starts, num_starts = trials[0], [], [], num_starts + count
        near = [trial for trial in trials if not trial.is_far_below(best)]
    if not np.isfinite(best.level):
        raise FloatingPointError(
            "No starting point has a finite likelihood. Enable float64 with JAX_ENABLE_X64=1, or "
            "pass initial_params."
        )
    lower = [[trial] for trial in trials if -np.inf < trial.level and trial.is_far_below(best)]
    return [_hill(method, group, data.labels) for group in (near, *lower)], num_starts
