"""Finds the peaks of a log-posterior, by basin hopping from several independent starts.

A start is a scattered point, or clusters grown one by one from a fit with a single cluster. From its
peak the search tries every move in random order, climbs, and goes on from any higher peak. The start
is spent when no move leads higher. The search ends once several starts have led to the highest peak.

Budgets are counted in gradients and hops go in batches of a fixed size, so neither the clock nor the
number of cores changes the result.
"""

import contextlib
import itertools
from collections.abc import Generator

import numpy as np

from chmm_jax.model import space
from chmm_jax.model.params import AnyParams
from chmm_jax.modes import proposals
from chmm_jax.modes.log_posterior import LogPosterior
from chmm_jax.modes.peaks import Peak, highest, highest_first, params_at

AGREEING_STARTS = 3
"""How many independent starts must lead to the best mode."""

_BATCH, _LONGEST_ROUND, _MOST_FOLLOWED = 4, 120, 6
_NEAR = 5.0
"""Starts that end this close to the highest peak do not count as having missed it."""


class Hopping:
    """One search. It keeps every peak within `window` of the highest.

    Attributes:
        seconds_a_start: the estimated time after which a start makes no more hops.
        peaks: those peaks, highest first once `run` has returned.
        ends: the highest peak that each start led to.
    """

    def __init__(
        self,
        posterior: LogPosterior,
        rng: np.random.Generator,
        window: float,
        seconds_a_start: float,
    ) -> None:
        self.posterior, self.model, self.rng = posterior, posterior.model, rng
        self.window, self.seconds_a_start = window, seconds_a_start
        self.hops = proposals.hops_of(self.model)
        self.peaks: list[Peak] = []
        self.ends: list[Peak] = []

    def run(self, most_starts: int, fewest_starts: int = 0) -> None:
        """Search until enough starts agree, or until `most_starts` are spent."""
        while len(self.ends) < most_starts and (
            len(self.ends) < fewest_starts or not self._has_settled()
        ):
            self.ends.append(self._from_one_start())
        self._keep_the_highest()

    def follow(self, uncoupled: "Hopping") -> None:
        """Climb from the peaks of a search without coupling, and hop on from the highest.

        One more start is made here, since that search misses clusters that differ in their coupling alone.
        """
        sources = uncoupled.peaks[:_MOST_FOLLOWED]
        climbed = self.posterior.climb([peak.params for peak in sources])
        for peak, source in zip(climbed, sources, strict=True):
            self._record(peak).starts |= source.starts
        self._keep_the_highest()
        peak, budget = self.peaks[0], self._budget()
        while higher := self._higher_than(peak, budget):
            higher.starts |= peak.starts
            peak = higher
        self.ends = [peak] * len(uncoupled.ends)
        self.ends.append(self._grown())
        self._keep_the_highest()

    def _keep_the_highest(self) -> None:
        if not self.peaks:
            raise FloatingPointError(
                "No starting point has a finite posterior density. Enable float64 with "
                "JAX_ENABLE_X64=1, or pass initial_params."
            )
        self.peaks = highest_first(self.peaks)
        lowest = self.peaks[0].logdensity - self.window
        self.peaks = [peak for peak in self.peaks if peak.logdensity > lowest]

    def _has_settled(self) -> bool:
        """Ask for more agreement where some starts have ended far below the others."""
        if not self.peaks:
            return False
        top = highest(self.peaks)
        near = sum(end.logdensity > top.logdensity - _NEAR for end in self.ends)
        needed = AGREEING_STARTS + min(len(self.ends) - near, 2)
        return len(top.starts) >= needed or near >= 2 * needed

    def _scattered(self, rng: np.random.Generator) -> np.ndarray:
        return space.scattered(self.model, rng.normal(size=self.posterior.size))

    def _record(self, peak: Peak) -> Peak:
        """Return the known peak that is the same as this one, which becomes known if there is none."""
        known = self.posterior.matching.find(peak, self.peaks)
        if known is None:
            self.peaks.append(known := peak)
        return known

    def _budget(self) -> float:
        """Return the count of gradients at which a start that begins now is spent."""
        return self.posterior.num_gradients + self.seconds_a_start / self.posterior.seconds

    def _visit(self, found: list[Peak], floor: float = -np.inf) -> Peak:
        """Record the peaks above `floor`, or a visit to those that are known. Return the highest."""
        for index, peak in enumerate(found):
            if peak.logdensity > floor:
                known = self._record(peak)
                known.starts.add(len(self.ends))
                found[index] = known
        return highest(found)

    def _after(
        self,
        hops: list[proposals.Hop],
        peak: Peak,
        preconditioner: np.ndarray | None = None,
        floor: float = -np.inf,
    ) -> Generator[Peak, None, None]:
        """Yield where each hop leads. Each has its own random numbers, since threads make them ahead."""

        def landing(item: tuple[proposals.Hop, np.random.Generator]) -> AnyParams:
            hop, rng = item
            fresh = params_at(self.model, self._scattered(rng))
            return proposals.after(hop, self.model, rng, peak.params, fresh)

        items = list(zip(hops, self.rng.spawn(len(hops)), strict=True))
        return self.posterior.climbs(landing, items, preconditioner, floor)

    def _grown(self) -> Peak:
        """Fit one cluster, and then split off one more at a time."""
        model, rng = self.model, self.rng
        points = [params_at(model, self._scattered(rng)) for _ in range(2)]
        found = self.posterior.climb(
            [proposals.with_equal_clusters(model, point) for point in points]
        )
        for cluster in range(1, model.num_clusters):
            targets = rng.integers((cluster, len(model.num_states)), size=(_BATCH, 2))
            hops = [proposals.Hop(proposals.split_cluster, cluster, *target) for target in targets]
            found = list(self._after(hops, highest(found)))
        return self._visit(found)

    def _from_one_start(self) -> Peak:
        posterior, budget = self.posterior, self._budget()
        if len(self.ends) % 2 or self.model.num_clusters == 1:
            peak = self._visit(posterior.climb([self._scattered(self.rng) for _ in range(_BATCH)]))
        else:
            peak = self._grown()
        while np.isfinite(peak.logdensity) and (higher := self._higher_than(peak, budget)):
            peak = higher
        return peak

    def _higher_than(self, peak: Peak, budget: float) -> Peak | None:
        """Try one round of hops. A peak that has withstood enough of them gets a short one."""
        posterior, length = self.posterior, min(len(self.hops), _LONGEST_ROUND)
        enough = length * (1 if all(end is peak for end in self.ends) else 2)
        count = length // 3 if peak.num_hops >= enough else length
        order = self.rng.permutation(len(self.hops))[:count]
        posterior.count_from(peak.logdensity)
        if posterior.num_gradients >= budget:
            return None
        preconditioner = posterior.preconditioner(peak)
        floor = peak.logdensity - self.window
        climbs = self._after([self.hops[index] for index in order], peak, preconditioner, floor)
        with contextlib.closing(climbs):
            while climbed := list(itertools.islice(climbs, _BATCH)):
                best = self._visit(climbed, floor)
                peak.num_hops += len(climbed)
                if best.logdensity > peak.logdensity:
                    return best
                if posterior.num_gradients >= budget:
                    break
        return None
