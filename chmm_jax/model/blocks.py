"""The kinds of parameter array. Rows of probabilities are in `simplex`.

A block knows which entries of its array are estimated, their prior, and a map from unconstrained
coordinates. Everything that treats all parameters alike is a loop over a model's blocks.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import helmert

from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.priors import CoefficientPrior
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray, Values


def for_each_cluster(array: np.ndarray, num_clusters: int) -> np.ndarray:
    """Repeat what holds for one cluster along a new first axis."""
    return np.broadcast_to(array, (num_clusters, *array.shape))


def last_of_row(mask: np.ndarray) -> np.ndarray:
    """Mark the last true entry of each row."""
    return mask & (np.cumsum(mask[..., ::-1], axis=-1)[..., ::-1] == 1)


def _nowhere() -> np.ndarray:
    return np.zeros((), bool)


def scatter(values: Array, mask: np.ndarray) -> Array:
    """Put `values` at the true entries of `mask`, in order, and zeros elsewhere."""
    index = np.where(mask, np.cumsum(mask).reshape(mask.shape), 0)
    return jnp.pad(values, (1, 0)).at[index].get(mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """One field of the parameters.

    Attributes:
        allowed: the entries that the structure leaves open.
        leaders: with ties, the flat index of the entry that each repeats, which may be itself.
        offsets: the entries that are one, since they are the coefficients of an offset; or None.
    """

    name: str
    axes: tuple[str, ...]
    allowed: np.ndarray
    leaders: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    offsets: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.allowed.shape

    @property
    def dependent(self) -> np.ndarray:
        """The entries that follow from the others, where those have a fixed sum."""
        return np.zeros(self.shape, bool)

    @functools.cached_property
    def leading(self) -> np.ndarray:
        """The allowed entries that repeat no other."""
        if self.leaders is None:
            return self.allowed
        return self.allowed & (self.leaders == np.arange(self.leaders.size).reshape(self.shape))

    @functools.cached_property
    def is_shared(self) -> np.ndarray:
        """The entries that are the same in all clusters, because of a tie."""
        if self.leaders is None or len(self.leaders) == 1:
            return np.zeros(self.shape, bool)
        return self.allowed & (self.leaders == self.leaders[:1]).all(0)

    @property
    def shared(self) -> bool:
        """Whether all that it estimates is the same in all clusters."""
        return bool(self.is_shared.any() and self.is_shared[self.estimated].all())

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        """The entries that vary and repeat no other: the leading ones of a row that has a coordinate."""
        return self.leading & self.free.any(-1, keepdims=True)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The entries that have a coordinate."""
        return self.leading & ~self.dependent

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return int(self.free.sum())

    @property
    def constant(self) -> np.ndarray:
        """The values of the entries that are not estimated."""
        return np.zeros(self.shape) if self.offsets is None else self.offsets.astype(float)

    @property
    def possible(self) -> np.ndarray:
        """The entries that can be other than zero."""
        return self.allowed | (self.constant != 0)

    @property
    def centre(self) -> np.ndarray:
        """Unconstrained coordinates near the prior's mean."""
        return np.zeros(self.size)

    def tie(self, value: Values) -> Values:
        """Copy the entries that repeat others; `value` may have leading axes."""
        if self.leaders is None:
            return value
        flat = value.reshape(*value.shape[: value.ndim - len(self.shape)], self.leaders.size)
        return flat.take(self.leaders.astype(np.int32), axis=-1, mode="clip")

    def check_ties(self) -> None:
        """Refuse to join entries that cannot be one parameter."""

    def with_priors(self, centers: np.ndarray, scales: np.ndarray) -> "Block":
        """Return the block in which the entries that are not NaN have priors of their own."""
        raise NotImplementedError

    def in_usual_form(self, value: Values) -> Values:
        """Where several arrays mean the same, return the one that draws have. It may have leading axes."""
        return value

    def _with_offsets(self, value: Array) -> Array:
        return value if self.offsets is None else jnp.where(self.offsets, 1, value)

    def draw(self, rng_key: PRNGKeyArray) -> Array:
        """Draw from the prior."""
        raise NotImplementedError

    def log_prior(self, value: Array) -> Array:
        """Return the log-density of the free coordinates, up to a constant."""
        raise NotImplementedError

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the array at unconstrained `coordinates`, and their prior log-density."""
        raise NotImplementedError

    def unconstrain(self, value: Array) -> Array:
        """Invert `constrain`."""
        raise NotImplementedError

    def features(self, entries: Values) -> Values:
        """Map one cluster's estimated entries [..., entry] to a size of at most about one."""
        return entries

    def renumbered(self, coordinates: Values, order: AnyArray) -> Values:
        """Return coordinates [point, size] with the clusters in `order`."""
        if self.leaders is not None:
            xp, numbers = nx.namespace(coordinates, order), np.cumsum(self.free, dtype=np.int32) - 1
            moved = xp.asarray(self.tie(numbers.reshape(self.shape)))[order]
            return coordinates[:, moved.ravel()[np.flatnonzero(self.free)]]
        by_cluster = coordinates.reshape(len(coordinates), len(order), self.size // len(order))
        return by_cluster[:, order].reshape(coordinates.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients(Block):
    """Coefficients with `prior` on each one's distance from `origin` times `units`.

    Attributes:
        predictor: that whose columns lie along the second axis, if the coefficients are their effects.
        time_scale: for log-rates, the time in which the prior expects one event.
        own_priors: the centres and the scales of the entries that have their own, and NaN elsewhere.
    """

    prior: CoefficientPrior
    predictor: Predictor | None = None
    time_scale: Number | None = None
    own_priors: tuple[np.ndarray, np.ndarray] | None = None

    def with_priors(self, centers: np.ndarray, scales: np.ndarray) -> Block:
        return dataclasses.replace(self, own_priors=(centers, scales))

    @property
    def units(self) -> AnyArray:
        """For each entry, the change in its covariate whose effect has the prior."""
        units = self.predictor.units if self.predictor else np.ones(1)
        xp = nx.namespace(units, self.prior.scale if self.own_priors else 1)
        units = self.tie(
            xp.broadcast_to(units.reshape(-1, *(1,) * (len(self.shape) - 2)), self.shape)
        )
        if self.own_priors is None:
            return units
        scales = self.own_priors[1]
        return xp.where(
            scales > 0, xp.divide(self.prior.scale, np.nan_to_num(scales, nan=1)), units
        )

    @property
    def origin(self) -> Number:
        """The centre of the prior, unless an entry has its own."""
        return 0.0 if self.time_scale is None else -nx.log_of_number(self.time_scale)

    @property
    def centers(self) -> AnyArray:
        """The centre of each entry's prior."""
        own = np.full(self.shape, np.nan) if self.own_priors is None else self.own_priors[0]
        xp = nx.namespace(self.origin)
        return xp.where(np.isnan(own), xp.where(self.allowed, self.origin, 0), np.nan_to_num(own))

    def _from_standard(self, value: Array) -> Array:
        if self.predictor or self.own_priors:
            value /= self.units.astype(value.dtype)
        if self.time_scale is not None or self.own_priors:
            value += self.centers.astype(value.dtype)
        return self._with_offsets(value)

    def _to_standard(self, value: Array) -> Array:
        if self.time_scale is not None or self.own_priors:
            value -= self.centers.astype(value.dtype)
        return (
            value * self.units.astype(value.dtype) if self.predictor or self.own_priors else value
        )

    def fill(self, free: Array) -> Array:
        """Return the array with these free coordinates."""
        return self._from_standard(self.tie(scatter(free, self.free)))

    def extract(self, value: Array) -> Array:
        """Return the free coordinates."""
        return self._to_standard(self.in_usual_form(jnp.asarray(value)))[self.free]

    def draw(self, rng_key: PRNGKeyArray) -> Array:
        return self.fill(self.prior.draw(rng_key, (self.size,)))

    def log_prior(self, value: Array) -> Array:
        is_ruled_out = (self.estimated & (value == -jnp.inf)).any()
        return jnp.where(is_ruled_out, -jnp.inf, self.prior.log_density(self.extract(value)).sum())

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        free, log_density = self.prior.stretch(coordinates)
        return self.fill(free), log_density.sum()

    def unconstrain(self, value: Array) -> Array:
        return self.prior.unstretch(self.extract(value))

    def features(self, entries: Values) -> Values:
        units = (self.units[0][self.estimated[0]] / 3).astype(entries.dtype)
        scaled = (entries - self.origin) * units[(None,) * (entries.ndim - 1)]
        return nx.namespace(scaled).tanh(scaled)


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast(Coefficients):
    """Rows of coefficients that sum to zero, with the prior on the free ones alone.

    One entry of a row is minus the sum of the others: the one that `preferred` marks, or else the last.

    Attributes:
        is_log_odds: the rows that instead hold log odds against an entry that is zero.
        reference: marks that entry. Where it is not allowed, it is the first.
    """

    preferred: np.ndarray = dataclasses.field(default_factory=_nowhere)
    is_log_odds: np.ndarray = dataclasses.field(default_factory=_nowhere)
    reference: np.ndarray = dataclasses.field(default_factory=_nowhere)

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        marked = self.allowed & np.where(self.is_log_odds, self.reference, self.preferred)
        first = self.allowed & (self.allowed.cumsum(-1) == 1)
        otherwise = np.where(self.is_log_odds, first, last_of_row(self.allowed))
        return np.where(marked.any(-1, keepdims=True), marked, otherwise)

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        return np.where(
            self.is_log_odds, self.free, self.leading & self.free.any(-1, keepdims=True)
        )

    def fill(self, free: Array) -> Array:
        value = self.tie(scatter(free, self.free))
        is_rest = self.dependent & ~self.is_log_odds
        return self._from_standard(jnp.where(is_rest, -value.sum(-1, keepdims=True), value))

    def in_usual_form(self, value: Values) -> Values:
        """Adding a number to a row changes no probability."""
        xp, axes = nx.namespace(value), (None,) * (value.ndim - len(self.shape))
        counted = np.where(self.is_log_odds, self.dependent, self.allowed)[axes]
        count = np.maximum(counted.sum(-1, keepdims=True), 1).astype(value.dtype)
        shift = xp.where(counted, value, 0).sum(-1, keepdims=True) / count
        return xp.where(self.allowed[axes], value - shift, self.constant.astype(value.dtype)[axes])


def effect_block(
    role: str,
    axes: tuple[str, ...],
    allowed: np.ndarray,
    predictor: Predictor,
    prior: CoefficientPrior,
    num_clusters: int,
    kind: Callable[..., Coefficients] = Contrast,
) -> list[Coefficients]:
    """Return the block of a predictor's effects on the entries in `allowed`; none if it is empty."""
    if not predictor:
        return []
    by_term = np.broadcast_to(allowed, (len(predictor), *allowed.shape))
    axes = ("cluster", f"{role}_term", *axes)
    by_cluster = for_each_cluster(by_term, num_clusters)
    return [kind(f"{role}_effect", axes, by_cluster, prior, predictor)]


@dataclasses.dataclass(frozen=True, eq=False)
class ClusterContrast(Coefficients):
    """Coefficients [cluster, term] that sum to zero over the clusters.

    Their coordinates are in an orthonormal basis, so a normal prior treats all clusters alike.
    """

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        return self.allowed & (len(self.allowed) > 1)

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        return last_of_row(self.allowed.T).T

    def fill(self, free: Array) -> Array:
        clusters, terms = self.shape
        value = nx.matmul(jnp.asarray(helmert(clusters).T), free.reshape(clusters - 1, terms))
        return self._from_standard(value)

    def extract(self, value: Array) -> Array:
        return nx.matmul(jnp.asarray(helmert(len(value))), self._to_standard(value)).ravel()

    def renumbered(self, coordinates: Values, order: AnyArray) -> Values:
        xp, (clusters, terms) = nx.namespace(coordinates), self.shape
        basis = xp.asarray(helmert(clusters), coordinates.dtype)
        moved = (basis @ basis.T[order])[None] @ coordinates.reshape(-1, clusters - 1, terms)
        return moved.reshape(coordinates.shape)
