"""Groups peaks into modes and weighs them, by short runs of the sampler.

Many peaks are only bumps on one hill, which a chain crosses unaided. A pilot run from the highest
peak shows which others it reaches. Those form one mode with it, and the next run starts from the
heaviest that is left. Bridge sampling then gives each mode's mass.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from chmm_jax.chains import chart_fitting, hmc
from chmm_jax.chains.driver import Driver
from chmm_jax.chains.hmc import PooledHmc, Trail
from chmm_jax.chains.placement import Placement
from chmm_jax.kernels.charts import Chart
from chmm_jax.model import space
from chmm_jax.modes.landscape import Landscape, Peak, as_fields

_CHAINS, _ITERATIONS, _MOST_PILOTS = 4, 240, 6
_MOST_OF_THE_WAY, _OFTEN = 0.7, 0.01
"""A run has reached a peak if this share of its draws went this far toward it."""

_MINGLING = 0.025
"""Two runs are in one mode if the nearest of their draws, this share of each, pass each other."""

_LAPLACE_DOUBT = 6.0
"""A peak whose estimated log-mass is further than this below the best gets no pilot run."""


@dataclasses.dataclass(eq=False)
class Hill:
    """A mode: peaks that chains cross between, the first being the one it was found from.

    Attributes:
        chart: its normal approximation, or None if curvature is not measured.
        log_mass: up to a constant that all hills of one search share.
        draws: [draw, d] from its pilot run, if it had one.
    """

    peaks: list[Peak]
    chart: Chart | None
    log_mass: float
    draws: np.ndarray | None = None

    @classmethod
    def of(cls, peak: Peak) -> "Hill":
        """Return the hill of one peak alone, with Laplace's estimate of its mass."""
        chart = None if peak.root is None else chart_fitting.chart_of(peak.coordinates, peak.root)
        return cls([peak], chart, peak.log_mass)

    @property
    def summit(self) -> Peak:
        return max(self.peaks, key=lambda peak: peak.logdensity)

    @property
    def num_starts(self) -> int:
        """How many independent starts led to it."""
        return len(set().union(*(peak.starts for peak in self.peaks)))

    def points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return [count, d] places for chains to start, spread over the mode."""
        if self.draws is not None:
            return self.draws[np.linspace(0, len(self.draws) - 1, count + 2)[1:-1].astype(int)]
        noise = rng.normal(size=(count, len(centre := self.peaks[0].coordinates)))
        spread = 0.3 * noise if self.chart is None else 1.5 * noise @ self.chart.root.T
        return centre + np.clip(spread, -1, 1)


def bridged(own: np.ndarray, proposed: np.ndarray) -> float:
    """Return a log-mass by optimal bridge sampling (Meng and Wong 1996).

    The arguments hold the target's log-density less a normalised proposal's, at equally many draws
    from the target and from the proposal.
    """

    def excess(log_mass: float) -> float:
        return expit(proposed - log_mass).sum() - expit(log_mass - own).sum()

    both = np.concatenate([own, proposed[np.isfinite(proposed)]])
    return brentq(excess, both.min() - 50, both.max() + 50)


def _log_mass(landscape: Landscape, chart: Chart, trail: Trail, rng: np.random.Generator) -> float:
    """Weigh the mode of some draws, which must have had no part in fitting `chart`."""
    standardised, noise = trail.position, rng.normal(size=trail.position.shape)
    values = landscape.evaluate(chart.centre + noise @ chart.root.T)[0]
    own, proposed = trail.logdensity + (standardised**2).sum(1) / 2, values + (noise**2).sum(1) / 2
    return bridged(own, proposed) + chart.log_determinant


def _piloted(
    landscape: Landscape, method: PooledHmc, peak: Peak, known: list[Hill], rng: np.random.Generator
) -> Hill:
    """Make a pilot run. One that is in a `known` mode by half way stops there, and is not weighed."""
    hill, method = Hill.of(peak), dataclasses.replace(method, num_warmup=_ITERATIONS, is_pilot=True)
    chart = hill.chart
    assert chart is not None
    guide = method.guide([chart], as_fields(landscape.model, [peak.params]), 0)
    placement = Placement((jax.local_devices()[0],), "chains")
    driver = Driver(method, [landscape.data] * _CHAINS, int(rng.integers(2**31)), placement)
    progress = driver.start(hill.points(rng, _CHAINS), [guide] * _CHAINS)
    draws = []
    for first, stop in itertools.pairwise((0, *method.meetings)):
        progress.goal = stop
        while progress.iteration < stop:
            driver.advance(progress, _ITERATIONS)
        chains = driver.executor.fetch(progress.states)
        trail = hmc.trail_of(chains, first, stop)
        draws.append(chart.centre + trail.position @ chart.root.T)
        chart = chart_fitting.first_copy(chains[0].guide.charts, 0)
        if _ITERATIONS / 2 <= stop < _ITERATIONS:
            so_far = Hill([peak], chart, np.nan, np.concatenate(draws[1:]))
            if any(_overlap(method, other, so_far) for other in known):
                return so_far
    # The last window leaves the chart as it was, so its draws are fresh.
    return Hill([peak], chart, _log_mass(landscape, chart, trail, rng), np.concatenate(draws[1:]))


def _reaches(hill: Hill, peak: Peak) -> bool:
    """Say whether the pilot run of `hill` came to `peak`, measured along the line to it."""
    assert hill.chart is not None and hill.draws is not None
    origin, whiten = hill.peaks[0].coordinates, hill.chart.inverse_root.T
    way = (peak.coordinates - origin) @ whiten
    progress = (hill.draws - origin) @ whiten @ way
    return bool((progress >= _MOST_OF_THE_WAY * (way @ way)).mean() >= _OFTEN)


def _overlap(method: PooledHmc, first: Hill, second: Hill) -> bool:
    """Say whether the draws of two pilot runs mingle, on the line that best tells them apart."""
    assert first.chart and second.chart and first.draws is not None and second.draws is not None
    for order in chart_fitting.cluster_orders(method.model, method.movable, 2):
        copy = chart_fitting.copy_of(second.chart, method.model, order)
        pooled = first.chart.root @ first.chart.root.T + copy.root @ copy.root.T
        line = np.linalg.solve(pooled, copy.centre - first.chart.centre)
        nearest = np.quantile(space.renumbered(method.model, second.draws, order) @ line, _MINGLING)
        if nearest < np.quantile(first.draws @ line, 1 - _MINGLING):
            return True
    return False


def hills_of(
    landscape: Landscape,
    method: PooledHmc,
    peaks: list[Peak],
    weigh: Callable[[Peak], Peak],
    rng: np.random.Generator,
) -> list[Hill]:
    """Group peaks, highest first, into modes.

    `weigh` gives a peak its normal approximation. That takes three gradients for each parameter,
    so it is skipped for the peaks that a pilot run reaches.
    """
    weigh = functools.cache(weigh)
    top, rest = weigh(peaks[0]), peaks[1:]
    if all(weigh(peak).log_mass < top.log_mass - _LAPLACE_DOUBT for peak in rest):
        return [Hill.of(weigh(peak)) for peak in peaks]
    hills: list[Hill] = []
    start, heaviest = top, top.log_mass
    for remaining in reversed(range(_MOST_PILOTS)):
        hill = _piloted(landscape, method, start, hills, rng)
        alike = {peak: landscape.numbered_like(peak, start) for peak in rest}
        reached = [peak for peak in rest if _reaches(hill, alike[peak])]
        hill.peaks += [alike[peak] for peak in reached]
        rest = sorted((p for p in rest if p not in reached), key=lambda p: -weigh(p).log_mass)
        # A run from a minor peak may end up in a known mode, although that mode's run never reached it.
        if known := next((h for h in hills if _overlap(method, h, hill)), None):
            known.peaks += [landscape.numbered_like(peak, known.peaks[0]) for peak in hill.peaks]
        else:
            hills.append(hill)
        heaviest = max(heaviest, start.log_mass)
        if not (rest and remaining) or weigh(rest[0]).log_mass < heaviest - _LAPLACE_DOUBT:
            break
        start = weigh(rest.pop(0))
    # Laplace's estimate errs about equally at every peak. So the peaks without a pilot run get the
    # correction that the pilot runs found for the heaviest.
    shift = max(hill.log_mass for hill in hills) - heaviest
    left = [Hill.of(weigh(peak)) for peak in rest]
    return hills + [dataclasses.replace(hill, log_mass=hill.log_mass + shift) for hill in left]
