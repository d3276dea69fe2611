"""A log-posterior as the search uses it: to climb, to evaluate, and to measure curvature."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from chmm_jax.kernels import approximations, collapsed_target
from chmm_jax.kernels.climb import Iterate, climb
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.symmetry import in_order
from chmm_jax.modes.peaks import Matching, Peak, coordinates_of, floats, params_at
from chmm_jax.runtime import compiling, threads

Start = np.ndarray | AnyParams
Item = TypeVar("Item")


@compiling.Program
def _climb(model: BaseModel, layout: Layout, offset: Array | None, *arguments: Array) -> Iterate:
    return climb(collapsed_target.logdensity(model, layout, offset), *arguments)


class LogPosterior:
    """That of some layout of the data. Without one it cannot be evaluated, and costs an infinite time.

    Attributes:
        seconds: the estimated cost of a gradient.
        is_dense: whether curvature is measured.
        num_gradients: how many have been evaluated.
    """

    def __init__(self, model: BaseModel, layout: Layout | None, movable: Sequence[int]) -> None:
        self.model, self.data = model, jax.device_put(layout)
        self.seconds = layout.gradient_seconds(model) if layout else np.inf
        self.matching = Matching(model, np.array(movable, int))
        self.size = space.num_free(model)
        self.is_dense = self.size <= collapsed_target.LARGEST_DENSE_METRIC
        self._identity = jax.device_put(
            floats(np.eye(self.size) if self.is_dense else np.ones(self.size))
        )
        self._offset = floats(0) if layout and layout.is_large else None
        self.num_gradients = 0

    def compile(self, when_traced: Callable[[], object] = lambda: None) -> None:
        """Compile once, before several threads would each do so.

        Tracing holds the interpreter's lock, so other programs are best begun at `when_traced`.
        """
        origin = np.zeros(self.size)
        _climb.lower(*self._arguments(origin, self._identity, 0, 0, 0))
        when_traced()
        with threads.meanwhile(lambda: coordinates_of(self.model, params_at(self.model, origin))):
            self._climb(origin, self._identity, 0)

    def count_from(self, logdensity: float) -> None:
        """Have a large data set's log-densities rounded only after this one is subtracted."""
        if self._offset is not None and np.isfinite(logdensity):
            self._offset = floats(logdensity)

    def _arguments(
        self, start: np.ndarray, root: Array, most: int, tolerance: float, goal: float
    ) -> tuple:
        limits = np.int32(most), *floats((tolerance, goal))
        return self.model, self.data, self._offset, floats(start), root, *limits

    def _climb(
        self, start: np.ndarray, root: Array, most: int, tolerance: float = 0, goal: float = -np.inf
    ) -> tuple[np.ndarray, float, np.ndarray, int]:
        """Return the fields of the last `Iterate`."""
        offset = float(0 if self._offset is None else self._offset)
        found = _climb(*self._arguments(start, root, most, tolerance, goal - offset))
        coordinates, value, gradient, count = map(np.asarray, found)
        return coordinates, offset + float(value), gradient, int(count)

    def climb(
        self,
        starts: Sequence[Start],
        preconditioner: np.ndarray | None = None,
        goal: float = -np.inf,
        tolerance: float = 1e-3,
        most: int = 500,
    ) -> list[Peak]:
        """Climb from each of some coordinates or parameters. `climb.climb` has the arguments."""
        return list(self.climbs(lambda x: x, starts, preconditioner, goal, tolerance, most))

    def climbs(
        self,
        start_of: Callable[[Item], Start],
        items: Sequence[Item],
        preconditioner: np.ndarray | None,
        goal: float,
        tolerance: float = 1e-3,
        most: int = 500,
    ) -> Generator[Peak, None, None]:
        """Yield the peak above each item's start. Threads climb ahead, but only what is yielded counts."""
        model = self.model
        root = self._identity if preconditioner is None else jax.device_put(floats(preconditioner))

        def to_a_peak(start: Start, root: Array) -> tuple[Peak, int]:
            start = start if isinstance(start, np.ndarray) else coordinates_of(model, start)
            coordinates, logdensity, _, count = self._climb(start, root, most, tolerance, goal)
            return Peak(coordinates, logdensity, params_at(model, coordinates)), count

        def to_a_peak_in_order(item: Item) -> tuple[Peak, int]:
            peak, count = to_a_peak(start_of(item), root)
            if (ordered := in_order(model, peak.params)) is peak.params:
                return peak, count
            # Renumbering the states can change the prior, which moves the peak a little.
            peak, more = to_a_peak(ordered, self._identity)
            return peak, count + more

        with contextlib.closing(threads.in_parallel(to_a_peak_in_order, items)) as found:
            for peak, count in found:
                self.num_gradients += count
                yield peak

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-density [point] and its gradient [point, d]; −inf where either fails."""

        def some(points: np.ndarray) -> list[tuple]:
            return [self._climb(point, self._identity, 1) for point in points]

        parts = threads.in_parallel(some, np.array_split(points, 8))
        _, values, gradients, _ = zip(*(one for part in parts for one in part), strict=True)
        self.num_gradients += len(points)
        return np.array(values), np.array(gradients, float)

    def preconditioner(self, peak: Peak) -> np.ndarray | None:
        """Return a cheap, damped square root of the inverse curvature, if curvature is measured."""
        if not self.is_dense:
            return None
        shifts = 0.01 * np.eye(self.size + 1, self.size)
        gradients = self.evaluate(peak.coordinates + shifts)[1]
        curvature = (gradients[-1] - gradients[:-1]) / 0.01
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return vectors * approximations.cautious_sds(values)

    def covariance_root(
        self, peak: Peak, preconditioner: np.ndarray | None, scale: float = 1
    ) -> np.ndarray | None:
        """Return the symmetric square root of the inverse of `scale` times the curvature, or None.

        The differences are taken along the columns of `preconditioner`. Each then spans a like share of
        the peak's width, and the error in a narrow direction does not swamp a wide one.
        """
        if preconditioner is None:
            return None
        shifts = 0.5 * np.concatenate([-preconditioner.T, preconditioner.T])
        below, above = np.split(self.evaluate(peak.coordinates + shifts)[1], 2)
        whitened, inverse = (below - above) @ preconditioner, np.linalg.inv(preconditioner)
        values, vectors = np.linalg.eigh(inverse.T @ (whitened + whitened.T) @ inverse / 2)
        return vectors * approximations.sds(values) @ vectors.T / scale**0.5
