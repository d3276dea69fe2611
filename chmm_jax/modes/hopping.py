"""Finds the peaks of a landscape, by hopping from several independent starts.

A start is a scattered point, or clusters grown one by one from a fit with a single cluster. From its
peak the search tries every move in random order, climbs, and goes on from any higher peak. The start
is spent when no move leads higher. The search ends once several starts have led to the highest peak.

Budgets are counted in gradients and hops go in batches of a fixed size, so neither the clock nor the
number of cores changes the result.
"""

from typing import Any

import numpy as np

from chmm_jax.modes import proposals
from chmm_jax.modes.landscape import Landscape, Peak, params_at

AGREEING_STARTS = 3
"""How many independent starts must lead to the best mode."""

_BATCH, _LONGEST_ROUND, _MOST_SCOUTED = 4, 120, 6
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
        self, landscape: Landscape, rng: np.random.Generator, window: float, seconds_a_start: float
    ) -> None:
        self.seconds_a_start = seconds_a_start
        self.landscape, self.model, self.rng, self.window = landscape, landscape.model, rng, window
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

    def follow(self, scout: "Hopping") -> None:
        """Climb from the peaks of a search without coupling, and hop on from the highest.

        One more start is made here, since that search misses clusters that differ in their coupling alone.
        """
        sources = scout.peaks[:_MOST_SCOUTED]
        climbed = self.landscape.climb([peak.params for peak in sources])
        for peak, source in zip(climbed, sources, strict=True):
            self._record(peak).starts |= source.starts
        self._keep_the_highest()
        peak, budget = self.peaks[0], self._budget()
        while higher := self._higher_than(peak, budget):
            higher.starts |= peak.starts
            peak = higher
        self.ends = [peak] * len(scout.ends)
        self.ends.append(self._grown())
        self._keep_the_highest()

    def _keep_the_highest(self) -> None:
        if not self.peaks:
            raise FloatingPointError(
                "No starting point has a finite posterior density. Enable float64 with "
                "JAX_ENABLE_X64=1, or pass initial_params."
            )
        self.peaks.sort(key=lambda peak: -peak.logdensity)
        lowest = self.peaks[0].logdensity - self.window
        self.peaks = [peak for peak in self.peaks if peak.logdensity > lowest]

    def _has_settled(self) -> bool:
        """Ask for more agreement where some starts have ended far below the others."""
        if not self.peaks:
            return False
        top = max(self.peaks, key=lambda peak: peak.logdensity)
        near = sum(end.logdensity > top.logdensity - _NEAR for end in self.ends)
        needed = AGREEING_STARTS + min(len(self.ends) - near, 2)
        return len(top.starts) >= needed or near >= 2 * needed

    def _scattered(self) -> np.ndarray:
        return proposals.scattered(self.model, self.rng)

    def _record(self, peak: Peak) -> Peak:
        """Return the known peak that is the same as this one, which becomes known if there is none."""
        known = next((p for p in self.peaks if self.landscape.are_same(p, peak)), None)
        if known is None:
            self.peaks.append(known := peak)
        return known

    def _budget(self) -> float:
        """Return the count of gradients at which a start that begins now is spent."""
        return self.landscape.num_gradients + self.seconds_a_start / self.landscape.seconds

    def _highest(self, found: list[Peak], floor: float = -np.inf) -> Peak:
        """Record the peaks above `floor`, or a visit to those that are known. Return the highest."""
        for index, peak in enumerate(found):
            if peak.logdensity > floor:
                known = self._record(peak)
                known.starts.add(len(self.ends))
                found[index] = known
        return max(found, key=lambda peak: peak.logdensity)

    def _climb_after(self, hops: list[proposals.Hop], peak: Peak, **options: Any) -> list[Peak]:
        fresh = [params_at(self.model, self._scattered()) for _ in hops]
        pairs = zip(hops, fresh, strict=True)
        starts = [
            proposals.after(hop, self.model, self.rng, peak.params, new) for hop, new in pairs
        ]
        return self.landscape.climb(starts, **options)

    def _grown(self) -> Peak:
        """Fit one cluster, and then split off one more at a time."""
        model, rng = self.model, self.rng
        points = [params_at(model, self._scattered()) for _ in range(2)]
        found = self.landscape.climb(
            [proposals.with_equal_clusters(model, point) for point in points]
        )
        for cluster in range(1, model.num_clusters):
            targets = rng.integers((cluster, len(model.num_states)), size=(_BATCH, 2))
            hops = [proposals.Hop(proposals.split_cluster, cluster, *target) for target in targets]
            found = self._climb_after(hops, max(found, key=lambda peak: peak.logdensity))
        return self._highest(found)

    def _from_one_start(self) -> Peak:
        landscape, budget = self.landscape, self._budget()
        if len(self.ends) % 2 or self.model.num_clusters == 1:
            peak = self._highest(landscape.climb([self._scattered() for _ in range(_BATCH)]))
        else:
            peak = self._grown()
        while np.isfinite(peak.logdensity) and (higher := self._higher_than(peak, budget)):
            peak = higher
        return peak

    def _higher_than(self, peak: Peak, budget: float) -> Peak | None:
        """Try one round of hops. A peak that has withstood enough of them gets a short one."""
        landscape, length = self.landscape, min(len(self.hops), _LONGEST_ROUND)
        enough = length * (1 if all(end is peak for end in self.ends) else 2)
        count = length // 3 if peak.num_hops >= enough else length
        order = self.rng.permutation(len(self.hops))[:count]
        landscape.count_from(peak.logdensity)
        if landscape.num_gradients >= budget:
            return None
        root, floor = landscape.rough_root(peak), peak.logdensity - self.window
        for first in range(0, count, _BATCH):
            hops = [self.hops[index] for index in order[first : first + _BATCH]]
            best = self._highest(self._climb_after(hops, peak, root=root, goal=floor), floor)
            peak.num_hops += len(hops)
            if best.logdensity > peak.logdensity:
                return best
            if landscape.num_gradients >= budget:
                break
        return None
