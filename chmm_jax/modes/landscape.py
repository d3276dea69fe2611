"""A log-posterior as the search meets it: somewhere to climb, to probe, and to measure curvature."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from chmm_jax.chains.collapsed import LARGEST_DENSE_METRIC
from chmm_jax.kernels import collapsed_target
from chmm_jax.model import space, symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.fields import Fields
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes import independent
from chmm_jax.modes.climb import Summit, climb
from chmm_jax.runtime import compiling, threads

_SAME_HEIGHT, _SAME_PLACE = 0.5, 0.25
_FLATTEST = 0.1
"""A direction with less curvature than this is taken to be as wide as a vague prior."""


def _without_coupling(model: BaseModel, data: Data, coordinates: Array) -> Array:
    params, log_prior = space.constrain(model, coordinates)
    return log_prior + independent.total_log_likelihood(model, params, data)


@compiling.light_jit
def _climb(model: BaseModel, data: Any, offset: Array | None, *arguments: Array) -> Summit:
    if isinstance(data, Data):
        return climb(functools.partial(_without_coupling, model, data), *arguments)
    return climb(collapsed_target.logdensity(model, data, offset), *arguments)


_constrain = compiling.light_jit(collapsed_target.constrain)
_unconstrain = compiling.light_jit(space.unconstrain)


def floats(tree: Any) -> Any:
    """Give NumPy arrays the precision in which JAX works, so that nothing compiles twice."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)


def params_at(model: BaseModel, coordinates: np.ndarray) -> Any:
    """Return the parameters at `coordinates`, in NumPy."""
    return jax.device_get(_constrain(model, floats(coordinates)))


def coordinates_of(model: BaseModel, params: Any) -> np.ndarray:
    """Invert `params_at`."""
    return np.asarray(_unconstrain(model, floats(params)))


def as_fields(model: BaseModel, many: Sequence) -> Fields:
    """Stack several values of the parameters into new arrays."""
    return {name: np.stack([getattr(one, name) for one in many]) for name in model.blocks}


def first_of(model: BaseModel, fields: Fields) -> Any:
    """Return the first value of the parameters in `fields`."""
    return model.params_type(**{name: values[0] for name, values in fields.items()})


@dataclasses.dataclass(eq=False)
class Peak:
    """A local maximum, with its states in order.

    Attributes:
        starts: the numbers of the independent starts that led to it.
        num_hops: how many moves have been tried from it.
        root: a square root of the covariance of its normal approximation, once that is known.
    """

    coordinates: np.ndarray
    logdensity: float
    params: Any
    starts: set[int] = dataclasses.field(default_factory=set)
    num_hops: int = 0
    root: Any = None

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant. Without a normal approximation, the height."""
        return self.logdensity + (0 if self.root is None else np.linalg.slogdet(self.root)[1])


class Landscape:
    """The log-posterior of merged data, or that of plain `Data` for a model without coupling.

    Attributes:
        seconds: the estimated cost of a gradient.
        is_dense: whether curvature is measured.
        num_gradients: how many have been evaluated.
    """

    def __init__(self, model: BaseModel, data: Any, labels: Any, seconds: float) -> None:
        self.model, self.data, self.seconds = model, jax.device_put(data), seconds
        self.size, self.movable = space.num_free(model), symmetry.movable_clusters(model, labels)
        self.is_dense = self.size <= LARGEST_DENSE_METRIC
        self._unit = jax.device_put(
            floats(np.eye(self.size) if self.is_dense else np.ones(self.size))
        )
        self._offset = floats(0) if isinstance(data, tuple) and data and data[0].is_large else None
        self.num_gradients = 0

    def compile(self, when_traced: Callable[[], Any] = lambda: None) -> None:
        """Compile once, before several threads would each do so.

        Tracing holds the interpreter's lock, so other programs are best begun at `when_traced`.
        """
        origin = np.zeros(self.size)
        _climb.jitted.lower(*self._arguments(origin, self._unit, 0, 0, 0))
        when_traced()
        with threads.meanwhile(lambda: coordinates_of(self.model, params_at(self.model, origin))):
            self._climb(origin, self._unit, 0)

    def count_from(self, logdensity: float) -> None:
        """Have a large data set's log-densities rounded only after this one is subtracted."""
        if self._offset is not None and np.isfinite(logdensity):
            self._offset = floats(logdensity)

    def _arguments(
        self, start: np.ndarray, root: Any, most: int, tolerance: float, goal: float
    ) -> tuple:
        limits = np.int32(most), *floats((tolerance, goal))
        return self.model, self.data, self._offset, floats(start), root, *limits

    def _climb(
        self, start: np.ndarray, root: Any, most: int, tolerance: float = 0, goal: float = -np.inf
    ) -> Summit:
        offset = float(0 if self._offset is None else self._offset)
        found = _climb(*self._arguments(start, root, most, tolerance, goal - offset))
        coordinates, value, gradient, count = map(np.asarray, found)
        return Summit(coordinates, offset + float(value), gradient, int(count))

    def climb(
        self,
        starts: Sequence,
        root: Any = None,
        goal: float = -np.inf,
        tolerance: float = 1e-3,
        most: int = 500,
    ) -> list[Peak]:
        """Climb from each of some coordinates or parameters. `search.climb` has the arguments."""
        model, root = self.model, self._unit if root is None else jax.device_put(floats(root))

        def one(start: Any) -> tuple[Peak, int]:
            start = start if isinstance(start, np.ndarray) else coordinates_of(model, start)
            summit = self._climb(start, root, most, tolerance, goal)
            count, params = summit.num_gradients, params_at(model, summit.coordinates)
            # Renumbering the states can change the prior, which moves the peak a little. Climb again.
            if symmetry.put_in_order(model, fields := as_fields(model, [params])):
                start = coordinates_of(model, first_of(model, fields))
                summit = self._climb(start, self._unit, most, tolerance, goal)
                count, params = count + summit.num_gradients, params_at(model, summit.coordinates)
            return Peak(summit.coordinates, summit.logdensity, params), count

        peaks, counts = zip(*threads.in_parallel(one, starts), strict=True)
        self.num_gradients += sum(counts)
        return list(peaks)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-density [point] and its gradient [point, d]; −inf where either fails."""

        def some(points: np.ndarray) -> list[Summit]:
            return [self._climb(point, self._unit, 1) for point in points]

        parts = threads.in_parallel(some, np.array_split(points, 8))
        _, values, gradients, _ = zip(*(one for part in parts for one in part), strict=True)
        self.num_gradients += len(points)
        return np.array(values), np.array(gradients, float)

    def rough_root(self, peak: Peak) -> Any:
        """Return a cheap and cautious square root of the inverse curvature, to guide climbs."""
        if not self.is_dense:
            return None
        shifts = 0.01 * np.eye(self.size + 1, self.size)
        gradients = self.evaluate(peak.coordinates + shifts)[1]
        curvature = (gradients[-1] - gradients[:-1]) / 0.01
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return vectors / np.sqrt(np.abs(values) + 10)

    def normal_root(self, peak: Peak, rough: np.ndarray) -> np.ndarray:
        """Return the symmetric square root of the inverse curvature.

        The differences are taken along the columns of `rough`. Each then spans a like share of the
        peak's width, and the error in a narrow direction does not swamp a wide one.
        """
        shifts = 0.5 * np.concatenate([-rough.T, rough.T])
        below, above = np.split(self.evaluate(peak.coordinates + shifts)[1], 2)
        whitened, inverse = (below - above) @ rough, np.linalg.inv(rough)
        values, vectors = np.linalg.eigh(inverse.T @ (whitened + whitened.T) @ inverse / 2)
        return vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)) @ vectors.T

    def _matched(self, peak: Peak, other: Peak) -> Fields:
        """Stack the parameters of both, with the clusters of `peak` in the order of `other`."""
        fields = as_fields(self.model, [peak.params, other.params])
        own, wanted = symmetry.cluster_features(self.model, fields)[:, self.movable]
        order = linear_sum_assignment(((wanted[:, None] - own[None]) ** 2).sum(2))[1]
        symmetry.permute_clusters(fields, self.movable, np.stack([order, np.sort(order)]))
        return fields

    def are_same(self, first: Peak, second: Peak) -> bool:
        """Say whether two climbs ended at one peak, however they number the clusters."""
        if not abs(first.logdensity - second.logdensity) < _SAME_HEIGHT:
            return False
        features = symmetry.cluster_features(self.model, self._matched(first, second))
        return bool(np.abs(features[0] - features[1]).max() < _SAME_PLACE)

    def numbered_like(self, peak: Peak, other: Peak | None) -> Peak:
        """Give `peak` the cluster numbers of `other`, or else number them by falling weight."""
        if other is None:
            fields = as_fields(self.model, [peak.params])
            order = np.argsort(-fields["weights"][:, self.movable], kind="stable")
            symmetry.permute_clusters(fields, self.movable, order)
        else:
            fields = self._matched(peak, other)
        params = first_of(self.model, fields)
        coordinates = coordinates_of(self.model, params)
        return dataclasses.replace(peak, coordinates=coordinates, params=params, root=None)
