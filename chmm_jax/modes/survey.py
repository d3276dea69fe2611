"""The whole search: choose where to hop, rank the peaks on all the data, and weigh the modes.

Hopping takes thousands of gradients. Where those cost too much it runs on a sample of the individuals,
and the highest peaks are climbed again on all of them. Failing that it runs on the model without its
coupling, and `trials` compares the peaks under the true one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from chmm_jax.chains.hmc import PooledHmc
from chmm_jax.chains.process_gibbs import ProcessGibbs
from chmm_jax.kernels import costs
from chmm_jax.likelihood import collapsed
from chmm_jax.model import space
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import independent, meanings, pilots, proposals, trials
from chmm_jax.modes.hopping import AGREEING_STARTS, Hopping
from chmm_jax.modes.landscape import Landscape, Peak, params_at
from chmm_jax.modes.pilots import Hill

NEGLIGIBLE_SHARE, COMPARABLE_SHARE = 0.0025, 0.05
"""A mode below the first gets no draws. One above the second must be given its due."""

_WORTH_A_SCOUT, _AFFORDABLE_FOR_HOPS, _AFFORDABLE_FOR_RANKING = 0.003, 0.02, 2.0
_SECONDS_A_START, _SECONDS_A_PEAK = 12.0, 20.0
_SAMPLE_SIZES, _MOST_CELLS = (5000, 1500, 500), 20_000
_WINDOW, _MOST_WEIGHED, _MOST_RANKED_AGAIN = 15.0, 16, 4
_NATS_A_PARAMETER = 3.0
"""The most that a parameter is taken to gain in log-mass when its cluster is emptied."""


@dataclasses.dataclass
class Survey:
    """What a search found.

    Attributes:
        hills: the modes, heaviest first, with their clusters numbered alike.
        num_starts, num_gradients: what it took.
        is_confirmed: whether enough independent starts led to the best mode.
        is_exact: whether the modes were ranked under the true model, on all the data.
    """

    hills: list[Hill]
    num_starts: int
    num_gradients: int
    is_confirmed: bool
    is_exact: bool

    @property
    def shares(self) -> np.ndarray:
        """Each mode's estimated share of the posterior."""
        return softmax([hill.log_mass for hill in self.hills])

    def record(self, model: BaseModel) -> dict[str, Any]:
        """Describe the search as plain data, for the verdict and the stored run."""
        modes = [
            {
                "logdensity": hill.summit.logdensity,
                "share": float(share),
                "num_starts": hill.num_starts,
            }
            for hill, share in zip(self.hills, self.shares, strict=True)
        ]
        facts = {"num_starts": self.num_starts, "num_gradients": self.num_gradients}
        sampled = self.hills[: np.count_nonzero(self.shares >= NEGLIGIBLE_SHARE)]
        highest = max((hill.summit for hill in sampled), key=lambda peak: peak.logdensity)
        facts["peak"] = space.flatten(model, highest.params).tolist()
        return {"converged": self.is_confirmed, "exact": self.is_exact, **facts, "modes": modes}


def _landscape(model: BaseModel, data: Data, counted: np.ndarray, merged: Any = ()) -> Landscape:
    merged = merged or collapsed.merge_if_small(model, data, counted)
    return Landscape(model, merged, data.labels, costs.gradient_seconds(model, merged))


def _without_coupling(model: BaseModel, data: Data) -> Landscape:
    uncoupled: dict[str, Any] = {"coupling_mask": np.zeros((len(model.num_states),) * 2, bool)}
    alone = dataclasses.replace(model, **uncoupled)
    return Landscape(alone, data, None, independent.gradient_seconds(alone, data))


def _scout_for(whole: Landscape, data: Data, counted: np.ndarray) -> Landscape | None:
    """Return the landscape without coupling, if it is worth searching first.

    Measurements make many peaks, most of which are there without coupling too. That landscape is cheaper,
    and lacks the small bumps on which each start would otherwise end somewhere else.
    """
    model = whole.model
    if model.continuous_time:
        return None
    if not (model.families and model.dynamics.has_coefficients and whole.seconds > _WORTH_A_SCOUT):
        return None
    scout = _without_coupling(model, data.leave_out(~counted))
    scout.movable = whole.movable
    return scout if scout.size < whole.size and scout.seconds < _AFFORDABLE_FOR_HOPS else None


def _for_hops(
    whole: Landscape, data: Data, counted: np.ndarray, rng: np.random.Generator
) -> tuple[Landscape, int]:
    """Return a landscape on which hopping is affordable, and the number of its individuals."""
    model, (steps, _, individuals) = whole.model, data.symbols.shape
    landscape, order, size = whole, rng.permutation(individuals), individuals
    for smaller in _SAMPLE_SIZES:
        if landscape.seconds > _AFFORDABLE_FOR_HOPS and smaller < individuals and whole.data:
            some, size = np.sort(order[:smaller]), smaller
            landscape = _landscape(model, data.take(some), counted[some])
    if (
        landscape.seconds > _AFFORDABLE_FOR_HOPS
        and model.dynamics.is_factorised
        and not model.continuous_time
    ):
        some = np.sort(order[: max(_MOST_CELLS // steps, 200)])
        part, size = data.take(some).leave_out(~counted[some]), len(some)
        landscape = _without_coupling(model, part)
    landscape.movable = whole.movable
    return landscape, size


def _distinct(landscape: Landscape, peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.logdensity):
        if same := next((p for p in kept if landscape.are_same(p, peak)), None):
            same.starts |= peak.starts
        elif np.isfinite(peak.logdensity):
            kept.append(peak)
    return kept


def _with_states_as_meant(landscape: Landscape, peaks: list[Peak]) -> list[Peak]:
    """Climb again from each peak whose states are exchanged, and merge those that then meet."""
    peaks = peaks[:_MOST_WEIGHED]
    for index, peak in enumerate(peaks):
        if (params := meanings.renumbered(landscape.model, peak.params)) is not None:
            landscape.count_from(peak.logdensity)
            (higher,) = landscape.climb([params])
            higher.starts = peak.starts
            peaks[index] = max(peak, higher, key=lambda peak: peak.logdensity)
    return _distinct(landscape, peaks)


def _weighed(explored: Landscape, ranked: Landscape, repeats: float, top: Peak, peak: Peak) -> Peak:
    """Number a peak's clusters like those of `top`, climb to its very tip, and measure its width.

    `repeats` is how many times as many individuals there are as `explored` has.
    """
    peak = explored.numbered_like(peak, top)
    rough = explored.rough_root(peak)
    if ranked is explored:
        (tip,) = explored.climb([peak.coordinates], rough, tolerance=1e-4)
        tip.root = None if rough is None else explored.normal_root(tip, rough) / repeats**0.5
    else:
        # The sample's curvature stands in for that of all the data, which would cost too much.
        root = None if rough is None else explored.normal_root(peak, rough) / repeats**0.5
        ranked.count_from(ranked.evaluate(peak.coordinates[None])[0][0])
        most = int(np.clip(_SECONDS_A_PEAK / ranked.seconds, 20, 400))
        (tip,) = ranked.climb([peak.coordinates], root, most=most)
        tip.root = root
        if root is None and ranked.is_dense and 3 * ranked.size * ranked.seconds < _SECONDS_A_PEAK:
            tip.root = ranked.normal_root(tip, ranked.rough_root(tip))
    tip.starts = set(peak.starts)
    return tip


def _with_a_cluster_emptied(hopping: Hopping) -> list[Peak]:
    """Climb from the highest peak without its lightest cluster. Return the result if it is new.

    Hopping goes by height, and would pass such a peak by. But an empty cluster is as wide as its
    prior, which can outweigh far more height than the window of peaks that are kept.
    """
    landscape, model, top = hopping.landscape, hopping.model, hopping.peaks[0]
    if model.num_clusters == 1 or not len(landscape.movable):
        return []
    lightest = landscape.movable[top.params.weights[landscape.movable].argmin()]
    floor = top.logdensity - _NATS_A_PARAMETER * landscape.size / model.num_clusters
    start = proposals.emptied(
        model, top.params, params_at(model, proposals.centre(model)), lightest
    )
    (peak,) = landscape.climb([start], goal=floor)
    peak.starts = set(top.starts)  # Any start that reached the top would have led here too.
    is_known = any(landscape.are_same(peak, known) for known in hopping.peaks[:_MOST_WEIGHED])
    return [peak] if peak.logdensity > floor and not is_known else []


def _hills(hopping: Hopping, whole: Landscape, repeats: float, method: PooledHmc) -> list[Hill]:
    """Turn the highest peaks into modes, heaviest first."""
    explored = hopping.landscape
    ranked = whole if whole.seconds <= _AFFORDABLE_FOR_RANKING else explored
    if ranked is not explored:
        ranked.compile()
    peaks = hopping.peaks[: _MOST_WEIGHED if explored is whole else _MOST_RANKED_AGAIN]
    weigh = functools.partial(
        _weighed, explored, ranked, repeats, explored.numbered_like(peaks[0], None)
    )
    if explored is whole and whole.is_dense:
        peaks = sorted(peaks + _with_a_cluster_emptied(hopping), key=lambda peak: -peak.logdensity)
        hills = pilots.hills_of(whole, method, peaks, weigh, hopping.rng)
    else:
        hills = [Hill.of(peak) for peak in _distinct(ranked, [weigh(peak) for peak in peaks])]
    return sorted(hills, key=lambda hill: -hill.log_mass)


def survey(
    method: PooledHmc,
    sweep: ProcessGibbs,
    data: Data,
    counted: np.ndarray,
    rng: np.random.Generator,
    most_starts: int,
    merged: Any = (),
    when_traced: Callable[[], Any] = lambda: None,
) -> Survey:
    """Search the posterior of the individuals in the mask `counted`.

    `method` makes the pilot runs, and `sweep` the trials. `merged` is the merged data, if they are at
    hand. `when_traced` is called at the best moment to begin compiling something else.
    """
    whole = _landscape(method.model, data, counted, merged)
    explored, size = _for_hops(whole, data, counted, rng)
    explored.compile(when_traced)
    # A cheaper landscape ranks peaks with an error that grows with the root of its size.
    window = _WINDOW if explored is whole else max(_WINDOW, 3 * size**0.5)
    has_trials = isinstance(explored.data, Data) and method.model.dynamics.has_coefficients
    hopping = Hopping(explored, rng, window, _SECONDS_A_START / (2 if has_trials else 1))
    if explored is whole and most_starts > 1 and (cheaper := _scout_for(whole, data, counted)):
        cheaper.compile()
        scout = Hopping(cheaper, rng, 2 * _WINDOW, _SECONDS_A_START / 2)
        scout.run(most_starts - 1)
        hopping.follow(scout)
        whole.num_gradients += cheaper.num_gradients
    else:
        hopping.run(most_starts)
    if has_trials:
        peaks = _with_states_as_meant(explored, hopping.peaks)
        tried = data.leave_out(None if counted.all() else ~counted), peaks, len(hopping.ends)
        hills, num_starts = trials.hills_of(sweep, *tried, most_starts, rng)
        is_confirmed = hills[0].num_starts >= AGREEING_STARTS
        return Survey(hills, num_starts, explored.num_gradients, is_confirmed, True)
    hills = _hills(hopping, whole, repeats := len(counted) / size, method)
    if hills[0].num_starts < AGREEING_STARTS and len(hopping.ends) < most_starts:
        hopping.run(most_starts, fewest_starts=2 * len(hopping.ends))
        hills = _hills(hopping, whole, repeats, method)
    is_ranked = whole.seconds <= _AFFORDABLE_FOR_RANKING or explored is whole
    return Survey(
        hills,
        len(hopping.ends),
        sum(landscape.num_gradients for landscape in {whole, explored}),
        hills[0].num_starts >= AGREEING_STARTS,
        is_ranked and hills[0].chart is not None,
    )
