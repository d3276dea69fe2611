"""Compares starting points under the true model, where that cannot be climbed.

That is so if its likelihood costs too much, or if it has random effects. A trial is a short run on all the
data. Its level is the mean log-likelihood of its last draws, plus the prior that names the states. A cluster
that only fits noise adds nothing to that mean, but the level is too noisy to weigh modes by. So all trials
near the highest count as one mode, and the chains start in different ones. If they are not one mode,
the chains will disagree.
"""

import abc
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from chmm_jax.chains import placement
from chmm_jax.chains.driver import Driver, Progress
from chmm_jax.chains.sampler import FitData, Sampler, Starts
from chmm_jax.kernels import approximations, relabel
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import starts
from chmm_jax.modes.hopping import AGREEING_STARTS
from chmm_jax.modes.numbering import log_prior_of_states
from chmm_jax.modes.peaks import Mode, Peak, coordinates_of, params_at, starts_of
from chmm_jax.posterior import pointwise
from chmm_jax.posterior.draws import spaced, taken
from chmm_jax.runtime import threads

_ROUND, _MOST_ROUNDS, _SCORED_DRAWS = 30, 6, 6
_WARMUP = 120
_MOST_PEAKS, _NEW_AT_ONCE, _STARTING_POINTS = 3, 2, 4
_NEGLIGIBLE_GAP, _STANDARD_ERRORS = 15.0, 3.0


@dataclasses.dataclass
class _Trial:
    """`draws` are the last ones of a run from `origin`."""

    origin: Mode | None = None
    draws: PyTree = None
    level: float = -np.inf
    error: float = 0.0

    @property
    def starts(self) -> set[int]:
        """The numbers of the independent starts that led to it."""
        return starts_of(self.origin.peaks) if self.origin else set()

    def is_far_below(self, other: "_Trial") -> bool:
        doubt = _STANDARD_ERRORS * np.hypot(self.error, other.error)
        return not self.level >= other.level - _NEGLIGIBLE_GAP - doubt


def _standard_error(values: np.ndarray) -> float:
    """Measure the scatter about a straight line, so that a trial's rise does not pass for noise."""
    places = np.arange(len(values))
    residuals = values - np.polyval(np.polyfit(places, values, 1), places)
    return residuals.std(ddof=2) / len(values) ** 0.5


def _with_clusters_alike(
    model: BaseModel, params: AnyParams, rng: np.random.Generator
) -> AnyParams:
    """Make every cluster the mean of those in `params`, with a slight random coupling of its own.

    No peak of a simpler model may lead to the true clusters. Without coupling they can look alike, and
    without random effects the clusters are spent on the trait. One cluster starts from a scattered point.
    """
    if model.num_clusters == 1:
        return params_at(model, space.scattered(model, rng.normal(size=space.num_free(model))))
    means = {name: np.tensordot(params.weights, getattr(params, name), 1) for name in model.blocks}
    fields = {name: np.repeat(mean[None], model.num_clusters, 0) for name, mean in means.items()}
    fields["weights"] = np.full(model.num_clusters, 1 / model.num_clusters)
    fields["coupling"] = model.blocks["coupling"].tie(
        0.1 * rng.normal(size=fields["coupling"].shape) * model.blocks["coupling"].allowed
    )
    return model.params_of(fields)


class Trials(abc.ABC):
    """Short runs of `sampler`, on the individuals in the mask `counted`."""

    def __init__(
        self, sampler: Sampler, data: FitData, counted: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.sampler, self.model, self.rng = sampler, sampler.model, rng
        self.plain = data.plain.leave_out(None if counted.all() else ~counted)
        self.chain_data = sampler.chain_data(data, counted, num_devices=1)

    @abc.abstractmethod
    def _run(self, origins: Sequence[Mode], best: _Trial) -> list[_Trial]:
        """Make a trial from each origin. `best` is the highest so far."""

    def _driver(self, num_chains: int, seed: int) -> Driver:
        return Driver(self.sampler, self.chain_data, num_chains, seed, placement.local())

    def _scored(self, origin: Mode | None, records: np.ndarray, seed: int) -> _Trial:
        model = self.model
        draws = space.unflatten(model, records[len(records) // 3 :, : space.num_estimated(model)])
        scored = taken(draws, spaced(len(draws.weights), _SCORED_DRAWS))
        values = pointwise.at_few(model, scored, self.plain, seed)
        if not (is_finite := np.isfinite(values)).any():
            return _Trial(origin, draws)
        # Under constraints all of an individual's particles can die. It then gets the lowest value seen.
        values = np.where(is_finite, values, values[is_finite].min()).astype(float)
        weights = 1 if self.plain.case_weights is None else self.plain.case_weights
        totals = (values * weights).sum(1) + log_prior_of_states(model, scored)
        return _Trial(origin, draws, totals.mean(), _standard_error(totals))

    def _new_origin(self, best: Mode, number: int) -> Mode:
        params = _with_clusters_alike(self.model, best.params, self.rng)
        peak = Peak(coordinates_of(self.model, params), np.nan, params, {number})
        if (normal := best.approximation) is not None:
            normal = approximations.from_root(peak.coordinates[: len(normal.mean)], normal.root)
        return Mode([peak], normal, np.nan)

    def _joined(self, trials: list[_Trial]) -> Mode:
        """Join trials, highest first. The peak is the mean of the first one's draws."""
        model, first, movable = self.model, trials[0], np.array(self.sampler.movable, int)
        points, last = [], taken(first.draws, -1)
        for trial in trials[:_STARTING_POINTS]:
            for row in spaced(len(trial.draws.weights), _STARTING_POINTS):
                draw = symmetry.in_order(model, taken(trial.draws, row))
                points.append(
                    coordinates_of(model, relabel.numbered_like(model, draw, last, movable))
                )
        relabelled = relabel.relabel(model, first.draws, self.plain.labels)
        mean = jax.tree.map(lambda x: x.mean(0), relabelled)
        numbers = set().union(*(trial.starts for trial in trials))
        peak = Peak(coordinates_of(model, mean), float(first.level), mean, numbers)
        normal = first.origin.approximation if first.origin else None
        return Mode([peak], normal, peak.logdensity, np.array(points))

    def modes_of(
        self, simpler: list[Mode], num_starts: int, most_starts: int
    ) -> tuple[list[Mode], int]:
        """Try the first modes of a `simpler` model, and clusters that begin alike.

        Returns the modes, highest first, and `num_starts` with the new starts added.
        """
        trials: list[_Trial] = []
        near: list[_Trial] = []
        origins, best = simpler[:_MOST_PEAKS], _Trial()
        while len(set().union(*(trial.starts for trial in near))) < AGREEING_STARTS:
            count = min(_NEW_AT_ONCE - len(origins) % 2, max(most_starts - num_starts, not trials))
            origins += [self._new_origin(simpler[0], num_starts + i) for i in range(count)]
            if not origins:
                break
            trials = sorted(trials + self._run(origins, best), key=lambda trial: -trial.level)
            best, origins, num_starts = trials[0], [], num_starts + count
            near = [trial for trial in trials if not trial.is_far_below(best)]
        if not np.isfinite(best.level):
            raise FloatingPointError(
                "No starting point has a finite likelihood. Enable float64 with JAX_ENABLE_X64=1, or "
                "pass initial_params."
            )
        lower = [[trial] for trial in trials if -np.inf < trial.level and trial.is_far_below(best)]
        return [self._joined(group) for group in (near, *lower)], num_starts


def _advance(driver: Driver, progress: Progress, count: int) -> np.ndarray:
    """Return the records [chain, draw, entry] of so many more iterations."""
    progress.draws = []
    driver.advance_to(progress, progress.iteration + count, 0)
    return progress.kept()


class GibbsTrials(Trials):
    """Trials of process-gibbs, whose likelihood a particle filter estimates."""

    def _run(self, origins: Sequence[Mode], best: _Trial) -> list[_Trial]:
        """Run in rounds, for as long as any trial is rising fast enough to reach the highest."""
        seed = int(self.rng.integers(2**31))
        driver, points = (
            self._driver(len(origins), seed),
            np.stack([x.coordinates for x in origins]),
        )
        progress = driver.start(Starts.with_no_known_mode(self.model, points))
        trials = [_Trial(origin) for origin in origins]
        for remaining in reversed(range(_MOST_ROUNDS)):
            pairs = zip(before := trials, _advance(driver, progress, _ROUND), strict=True)
            trials = [self._scored(x.origin, records, seed + remaining) for x, records in pairs]
            top = max(trial.level for trial in (best, *trials))
            if not any(
                old.is_far_below(new) and new.level + remaining * (new.level - old.level) >= top
                for old, new in zip(before, trials, strict=True)
            ):
                break
        return trials


class GradientTrials(Trials):
    """Trials of hmc or nuts, with the individuals' random effects integrated out of the likelihood."""

    def __init__(
        self, sampler: Sampler, data: FitData, counted: np.ndarray, rng: np.random.Generator
    ) -> None:
        super().__init__(sampler.planned(data, _WARMUP), data, counted, rng)

    def _run(self, origins: Sequence[Mode], best: _Trial) -> list[_Trial]:
        """Each trial has a driver of its own, since chains in different modes must not be tuned together."""

        def records_from(origin: Mode, seed: int) -> np.ndarray:
            driver, rng = self._driver(1, seed), np.random.default_rng(seed)
            progress = driver.start(starts.in_modes(self.model, [origin], 1, rng))
            return _advance(driver, progress, _WARMUP + _ROUND // 2)[0, -2 * _ROUND :]

        pairs = list(
            zip(origins, self.rng.integers(2**31, size=len(origins)).tolist(), strict=True)
        )
        found = list(threads.in_parallel(lambda pair: records_from(*pair), pairs))
        return [
            self._scored(x, records, seed) for (x, seed), records in zip(pairs, found, strict=True)
        ]
