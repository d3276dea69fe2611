"""The kinds of parameter array. Rows of probabilities are in `simplex`.

A block knows which entries of its array are estimated, their prior, and a map from unconstrained
coordinates. Everything that treats all parameters alike is a loop over a model's blocks.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import helmert

from chmm_jax.model.covariates import Covariate, terms_of, units_of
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


def scatter(values: Array, mask: np.ndarray) -> Array:
    """Put `values` at the true entries of `mask`, in order, and zeros elsewhere."""
    index = np.where(mask, np.cumsum(mask).reshape(mask.shape), 0)
    return jnp.pad(values, (1, 0)).at[index].get(mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """One field of the parameters.

    Attributes:
        allowed: the entries that the structure leaves open.
        shared: if so, the masks describe the first cluster alone, and the others repeat it.
    """

    name: str
    axes: tuple[str, ...]
    allowed: np.ndarray
    shared: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.allowed.shape

    @property
    def dependent(self) -> np.ndarray:
        """The entries that follow from the others, where those have a fixed sum."""
        return np.zeros(self.shape, bool)

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        """The entries that vary: those allowed in a row that has a free coordinate."""
        return self.allowed & self.free.any(-1, keepdims=True)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The entries that have a coordinate."""
        return self.allowed & ~self.dependent

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return int(self.free.sum())

    @property
    def constant(self) -> np.ndarray:
        """The values of the entries that are not estimated."""
        return np.zeros(self.shape)

    @property
    def possible(self) -> np.ndarray:
        """The entries that can be other than zero."""
        return self.tie(self.allowed) | (self.constant != 0)

    @property
    def centre(self) -> np.ndarray:
        """Unconstrained coordinates near the prior's mean."""
        return np.zeros(self.size)

    def tie(self, value: Values) -> Values:
        """Copy the entries that repeat others; `value` may have leading axes."""
        if not self.shared:
            return value
        return value.take(np.zeros(len(self.allowed), int), axis=value.ndim - len(self.shape))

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
        if self.shared:
            return coordinates
        by_cluster = coordinates.reshape(len(coordinates), len(order), self.size // len(order))
        return by_cluster[:, order].reshape(coordinates.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients(Block):
    """Coefficients with `prior` on each one's distance from `origin` times `units`.

    Attributes:
        covariates: those whose terms lie along the second axis, if the coefficients are their effects.
        time_scale: for log-rates, the time in which the prior expects one event.
    """

    prior: CoefficientPrior
    covariates: Sequence[Covariate] = ()
    time_scale: Number | None = None

    @property
    def units(self) -> AnyArray:
        """For each entry, the change in its covariate whose effect has the prior."""
        units = units_of(self.covariates) if self.covariates else np.ones(1)
        units = units.reshape(-1, *(1,) * (len(self.shape) - 2))
        return nx.namespace(units).broadcast_to(units, self.shape)

    @property
    def origin(self) -> Number:
        """The centre of the prior."""
        return 0.0 if self.time_scale is None else -nx.log_of_number(self.time_scale)

    def _per_unit(self, value: Array) -> Array:
        return value / self.units.astype(value.dtype) if self.covariates else value

    def _times_units(self, value: Array) -> Array:
        return value * self.units.astype(value.dtype) if self.covariates else value

    def fill(self, free: Array) -> Array:
        """Return the array with these free coordinates."""
        return self._per_unit(scatter(free + self.origin, self.allowed))

    def extract(self, value: Array) -> Array:
        """Return the free coordinates."""
        return self._times_units(jnp.asarray(value))[self.allowed] - self.origin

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
    """

    preferred: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((), bool))

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        marked = self.allowed & self.preferred
        return np.where(marked.any(-1, keepdims=True), marked, last_of_row(self.allowed))

    def fill(self, free: Array) -> Array:
        value = scatter(free, self.free)
        return self._per_unit(jnp.where(self.dependent, -value.sum(-1, keepdims=True), value))

    def extract(self, value: Array) -> Array:
        """Rows are centred first, which changes no probability."""
        value = jnp.where(self.allowed, self._times_units(value), 0)
        count = np.maximum(self.allowed.sum(-1, keepdims=True), 1).astype(value.dtype)
        return (value - value.sum(-1, keepdims=True) / count)[self.free]


def effect_block(
    role: str,
    axes: tuple[str, ...],
    allowed: np.ndarray,
    covariates: Sequence[Covariate],
    prior: CoefficientPrior,
    num_clusters: int,
    kind: Callable[..., Coefficients] = Contrast,
) -> list[Coefficients]:
    """Return the block of the covariates' effects on the entries in `allowed`; none without covariates."""
    if not covariates:
        return []
    by_term = np.broadcast_to(allowed, (len(terms_of(covariates)), *allowed.shape))
    axes = ("cluster", f"{role}_term", *axes)
    by_cluster = for_each_cluster(by_term, num_clusters)
    return [kind(f"{role}_effect", axes, by_cluster, prior, covariates)]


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
        return self._per_unit(value)

    def extract(self, value: Array) -> Array:
        return nx.matmul(jnp.asarray(helmert(len(value))), self._times_units(value)).ravel()

    def renumbered(self, coordinates: Values, order: AnyArray) -> Values:
        xp, (clusters, terms) = nx.namespace(coordinates), self.shape
        basis = xp.asarray(helmert(clusters), coordinates.dtype)
        moved = (basis @ basis.T[order])[None] @ coordinates.reshape(-1, clusters - 1, terms)
        return moved.reshape(coordinates.shape)
