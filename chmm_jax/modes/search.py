"""The search for modes, as a list of strategies. The first that suits the problem runs.

Each hops between the peaks of some log-posterior, which takes thousands of gradients, and then ranks the
highest under the true one. They differ in what they hop on.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree
from scipy.special import softmax

from chmm_jax.chains.gibbs import ProcessGibbs
from chmm_jax.chains.hmc import EnsembleHmc
from chmm_jax.chains.sampler import FitData, Sampler
from chmm_jax.kernels import random_starts
from chmm_jax.likelihood.layout import for_sampling, lay_out
from chmm_jax.model import space
from chmm_jax.model.models import without_coupling
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import numbering, pilots, proposals, trials
from chmm_jax.modes.hopping import AGREEING_STARTS, Hopping
from chmm_jax.modes.log_posterior import LogPosterior
from chmm_jax.modes.peaks import (
    NEGLIGIBLE_SHARE,
    Mode,
    Peak,
    coordinates_of,
    highest_first,
    mode_of,
    params_at,
    starts_of,
)

_WORTH_UNCOUPLING, _AFFORDABLE_FOR_HOPS, _AFFORDABLE_FOR_RANKING = 0.003, 0.02, 2.0
"""Seconds for one gradient."""

_SECONDS_A_START, _SECONDS_A_PEAK = 12.0, 20.0
_SAMPLE_SIZES, _MOST_CELLS = (5000, 1500, 500), 20_000
_WINDOW, _MOST_WEIGHED, _MOST_RANKED_AGAIN = 15.0, 16, 4
_NATS_A_PARAMETER = 3.0
"""The most that a parameter is taken to gain in log-mass when its cluster is emptied."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Search:
    """What `cj.find_modes` found.

    Attributes:
        model: the model of the parameters, which knows where its covariates are centred.
        modes: each `Mode`, heaviest first. Those far below the best are not kept.
        converged: whether at least three independent starts led to the first.
        exact: whether the modes were ranked under the true model and on all the data: by mass, or
            else by short runs. If not, their log-densities may be those of a sample.
        num_starts, num_gradients: what the search took.
    """

    model: BaseModel
    modes: tuple[Mode, ...]
    converged: bool
    exact: bool
    num_starts: int
    num_gradients: int

    def __repr__(self) -> str:
        best, state = self.modes[0], "converged" if self.converged else "not converged"
        return (
            f"Search({state}; the best of {len(self.modes)} modes has a log-density of "
            f"{best.logdensity:,.1f} and {best.share:.0%} of the mass, and {best.num_starts} of "
            f"{self.num_starts} starts led to it)"
        )


def record_of(found: Search) -> dict[str, PyTree]:
    """Describe a search as plain data, for the verdict and the stored run."""
    sampled = [mode for mode in found.modes if mode.share >= NEGLIGIBLE_SHARE]
    top = max(sampled, key=lambda mode: mode.logdensity)
    return {
        "converged": found.converged,
        "exact": found.exact,
        "num_starts": found.num_starts,
        "num_gradients": found.num_gradients,
        "peak": space.flatten(found.model, top.params).tolist(),
        "modes": [
            {"logdensity": mode.logdensity, "share": mode.share, "num_starts": mode.num_starts}
            for mode in found.modes
        ],
    }


class Problem:
    """A posterior to search, and the cheaper ones that may stand in for it.

    Args:
        sampler: that of the fit. The short runs take its options, so that they can share its compilation.
        counted: a mask of the individuals that count.
        when_traced: is called at the best moment to begin compiling something else.
    """

    def __init__(
        self,
        sampler: Sampler,
        data: FitData,
        counted: np.ndarray,
        rng: np.random.Generator,
        most_starts: int,
        when_traced: Callable[[], object] = lambda: None,
    ) -> None:
        self.sampler, self.model, self.data, self.counted = sampler, sampler.model, data, counted
        self.rng, self.most_starts, self.when_traced = rng, most_starts, when_traced
        self._shuffled = rng.permutation(len(counted))
        layout = (
            data.layout
            if data.layout and counted.all()
            else for_sampling(self.model, data.plain, counted)
        )
        self.whole = LogPosterior(self.model, layout, sampler.movable)

    def individuals(self, count: int) -> np.ndarray:
        """Return a random sample of the individuals. A larger one contains every smaller one."""
        return np.sort(self._shuffled[:count])

    @functools.cached_property
    def subsample(self) -> tuple[LogPosterior, int]:
        """The largest sample on which hopping is affordable, or else the smallest; and its size."""
        posterior, size = self.whole, len(self.counted)
        for smaller in _SAMPLE_SIZES:
            if posterior.seconds > _AFFORDABLE_FOR_HOPS and smaller < size and self.whole.data:
                some, size = self.individuals(smaller), smaller
                data, counted = self.data.plain.take(some), self.counted[some]
                posterior = LogPosterior(
                    self.model, for_sampling(self.model, data, counted), self.sampler.movable
                )
        return posterior, size

    @property
    def can_uncouple(self) -> bool:
        return self.model.dynamics.is_factorised and not self.model.continuous_time

    def uncoupled(self, some: np.ndarray) -> LogPosterior:
        """Return the log-posterior of some individuals under the model without coupling."""
        model = without_coupling(self.model)
        layout = lay_out(
            model, self.data.plain.take(some), self.counted[some], approximation="uncoupled"
        )
        return LogPosterior(model, layout, self.sampler.movable)

    def hopping(self, posterior: LogPosterior, size: int, seconds_a_start: float) -> Hopping:
        """Begin to hop on a posterior of `size` individuals."""
        posterior.compile(self.when_traced)
        # A stand-in ranks peaks with an error that grows with the root of its size.
        window = _WINDOW if posterior is self.whole else max(_WINDOW, 3 * size**0.5)
        return Hopping(posterior, self.rng, window, seconds_a_start)

    def found(self, modes: list[Mode], is_exact: bool, starts: int, gradients: int) -> Search:
        for mode, share in zip(modes, softmax([mode.log_mass for mode in modes]), strict=True):
            mode.share = float(share)
        is_confirmed = modes[0].num_starts >= AGREEING_STARTS
        return Search(self.model, tuple(modes), is_confirmed, is_exact, starts, gradients)


def _with_random_effects(model: BaseModel, mode: Mode) -> Mode:
    """Return a mode that was found without them, as a place to start in `model`."""
    coordinates = random_starts.extended(model, mode.peaks[0].coordinates)
    peak = Peak(coordinates, mode.logdensity, params_at(model, coordinates), starts_of(mode.peaks))
    normal = mode.approximation and random_starts.extended_approximation(model, mode.approximation)
    return Mode([peak], normal, mode.log_mass)


def _without_random_effects(problem: Problem) -> Search | None:
    """A peak over random effects fits noise, so search without them. Short runs then compare the modes."""
    model, data, counted, rng = problem.model, problem.data, problem.counted, problem.rng
    if data.plain.levels is None:
        return None
    smaller, plain = random_starts.without_random_effects(model, data.plain)
    sampler = dataclasses.replace(problem.sampler, model=smaller)
    simpler = FitData(plain, for_sampling(smaller, plain))
    found = search(
        Problem(sampler, simpler, counted, rng, problem.most_starts, problem.when_traced)
    )
    modes = [_with_random_effects(model, x) for x in found.modes if x.share >= NEGLIGIBLE_SHARE]
    if len(modes) == model.num_clusters == 1:
        return dataclasses.replace(found, model=model, modes=tuple(modes))
    runs = trials.GradientTrials(problem.sampler, data, counted, rng)
    modes, num_starts = runs.modes_of(modes, found.num_starts, problem.most_starts)
    return problem.found(modes, True, num_starts, found.num_gradients)


def _with_coupling(model: BaseModel, peak: Peak) -> Mode:
    """Return a peak that was found without it, as a place to start in `model`."""
    coordinates = coordinates_of(model, peak.params)
    return mode_of(dataclasses.replace(peak, coordinates=coordinates, root=None))


def _without_coupling(problem: Problem) -> Search | None:
    """If even a sample costs too much, hop without coupling. Short runs then compare the peaks."""
    if not problem.can_uncouple or problem.subsample[0].seconds <= _AFFORDABLE_FOR_HOPS:
        return None
    some = problem.individuals(max(_MOST_CELLS // len(problem.data.plain.symbols), 200))
    uncoupled = problem.uncoupled(some)
    sampler = problem.sampler.switched_to(ProcessGibbs)
    if not sampler.can_run(problem.data.plain):
        return _hop_and_rank(problem, uncoupled, len(some))
    hopping = problem.hopping(uncoupled, len(some), _SECONDS_A_START / 2)
    hopping.run(problem.most_starts)
    peaks = numbering.in_the_order_of_the_priors(uncoupled, hopping.peaks[:_MOST_WEIGHED])
    simpler = [_with_coupling(problem.model, peak) for peak in peaks]
    runs = trials.GibbsTrials(
        sampler.planned(problem.data), problem.data, problem.counted, problem.rng
    )
    modes, num_starts = runs.modes_of(simpler, len(hopping.ends), problem.most_starts)
    return problem.found(modes, True, num_starts, uncoupled.num_gradients)


def _on_a_sample(problem: Problem) -> Search | None:
    """If all individuals cost too much, hop on a sample. The highest peaks are climbed again on all."""
    posterior, size = problem.subsample
    return None if posterior is problem.whole else _hop_and_rank(problem, posterior, size)


def _without_coupling_first(problem: Problem) -> Search | None:
    """With measurements, make all starts but one without coupling, and go on from their peaks.

    Measurements make many peaks, most of which are there without coupling too. That posterior is cheaper,
    and lacks the small bumps on which each start would otherwise end somewhere else.
    """
    whole, size = problem.whole, len(problem.counted)
    is_worthwhile = not problem.data.plain.is_categorical and whole.seconds > _WORTH_UNCOUPLING
    if not (is_worthwhile and problem.can_uncouple and problem.most_starts > 1):
        return None
    uncoupled = problem.uncoupled(np.arange(size))
    if uncoupled.size == whole.size or uncoupled.seconds >= _AFFORDABLE_FOR_HOPS:
        return None
    hopping = problem.hopping(whole, size, _SECONDS_A_START)
    uncoupled.compile()
    first = Hopping(uncoupled, problem.rng, 2 * _WINDOW, _SECONDS_A_START / 2)
    first.run(problem.most_starts - 1)
    hopping.follow(first)
    whole.num_gradients += uncoupled.num_gradients
    return _rank(problem, hopping, size)


def _on_all_the_data(problem: Problem) -> Search:
    return _hop_and_rank(problem, problem.whole, len(problem.counted))


STRATEGIES = (
    _without_random_effects,
    _without_coupling,
    _on_a_sample,
    _without_coupling_first,
    _on_all_the_data,
)
"""Each returns None if it does not suit the problem."""


def search(problem: Problem) -> Search:
    """Find the modes, by the first strategy that suits."""
    return next(found for strategy in STRATEGIES if (found := strategy(problem)))


def _hop_and_rank(problem: Problem, posterior: LogPosterior, size: int) -> Search:
    hopping = problem.hopping(posterior, size, _SECONDS_A_START)
    hopping.run(problem.most_starts)
    return _rank(problem, hopping, size)


def _rank(problem: Problem, hopping: Hopping, size: int) -> Search:
    """Rank the peaks of a search on `size` individuals. If too few starts led to the best, make more."""
    whole, explored = problem.whole, hopping.posterior
    ranked = whole if whole.seconds <= _AFFORDABLE_FOR_RANKING else explored
    modes = _modes(problem, hopping, ranked, size)
    if modes[0].num_starts < AGREEING_STARTS and len(hopping.ends) < problem.most_starts:
        hopping.run(problem.most_starts, fewest_starts=2 * len(hopping.ends))
        modes = _modes(problem, hopping, ranked, size)
    is_exact = ranked is whole and modes[0].approximation is not None
    gradients = sum(posterior.num_gradients for posterior in {whole, explored})
    return problem.found(modes, is_exact, len(hopping.ends), gradients)


def _modes(problem: Problem, hopping: Hopping, ranked: LogPosterior, size: int) -> list[Mode]:
    """Turn the highest peaks into modes of `ranked`, heaviest first."""
    explored, is_whole = hopping.posterior, hopping.posterior is problem.whole
    if ranked is not explored:
        ranked.compile()
    peaks = hopping.peaks[: _MOST_WEIGHED if is_whole else _MOST_RANKED_AGAIN]
    top = explored.matching.numbered_like(peaks[0], None)
    weigh = functools.partial(_weighed, explored, ranked, len(problem.counted) / size, top)
    if is_whole and explored.is_dense:
        peaks = highest_first(peaks + _with_a_cluster_emptied(hopping))
        sampler = problem.sampler.switched_to(EnsembleHmc)
        modes = pilots.modes_of(explored, sampler, peaks, weigh, problem.rng)
    else:
        modes = [mode_of(peak) for peak in ranked.matching.distinct(list(map(weigh, peaks)))]
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _weighed(
    explored: LogPosterior, ranked: LogPosterior, scale: float, top: Peak, peak: Peak
) -> Peak:
    """Number a peak's clusters like those of `top`, climb to its very tip, and measure its width.

    `scale` is how many times as many individuals there are as `explored` has.
    """
    peak = explored.matching.numbered_like(peak, top)
    preconditioner = explored.preconditioner(peak)
    if ranked is explored:
        (tip,) = explored.climb([peak.coordinates], preconditioner, tolerance=1e-4)
        tip.root = explored.covariance_root(tip, preconditioner, scale)
    else:
        # The sample's curvature stands in for that of all the data, which would cost too much.
        root = explored.covariance_root(peak, preconditioner, scale)
        ranked.count_from(ranked.evaluate(peak.coordinates[None])[0][0])
        most = int(np.clip(_SECONDS_A_PEAK / ranked.seconds, 20, 400))
        (tip,) = ranked.climb([peak.coordinates], root, most=most)
        tip.root = root
        if root is None and 3 * ranked.size * ranked.seconds < _SECONDS_A_PEAK:
            tip.root = ranked.covariance_root(tip, ranked.preconditioner(tip))
    tip.starts = set(peak.starts)
    return tip


def _with_a_cluster_emptied(hopping: Hopping) -> list[Peak]:
    """Climb from the highest peak without its lightest cluster. Return the result if it is new.

    Hopping goes by height, and would pass such a peak by. But an empty cluster is as wide as its
    prior, which can outweigh far more height than the window of peaks that are kept.
    """
    posterior, model, top = hopping.posterior, hopping.model, hopping.peaks[0]
    if model.num_clusters == 1 or not len(movable := posterior.matching.movable):
        return []
    lightest = movable[top.params.weights[movable].argmin()]
    floor = top.logdensity - _NATS_A_PARAMETER * posterior.size / model.num_clusters
    typical = params_at(model, space.scattered(model, np.zeros(posterior.size)))
    (peak,) = posterior.climb([proposals.emptied(model, top.params, typical, lightest)], goal=floor)
    peak.starts = set(top.starts)  # Any start that reached the top would have led here too.
    is_known = posterior.matching.find(peak, hopping.peaks[:_MOST_WEIGHED])
    return [peak] if peak.logdensity > floor and not is_known else []
