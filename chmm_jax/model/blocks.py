"""The kinds of parameter array. Rows of probabilities are in `simplex`.

A block knows which entries of its array are estimated, their prior, and a map from unconstrained
coordinates. Everything that treats all parameters alike is a loop over a model's blocks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.linalg import helmert

from chmm_jax.model.covariates import Covariate, terms_of, units_of
from chmm_jax.model.priors import CoefficientPrior
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx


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
    """One field of the parameters. `allowed` marks the entries that the structure leaves open."""

    name: str
    axes: tuple[str, ...]
    allowed: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.allowed.shape

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        """The entries that vary: allowed, and not alone in their row."""
        return self.allowed & (self.allowed.sum(-1, keepdims=True) > 1)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The free coordinates: all allowed entries of a row but the last."""
        return self.allowed & ~last_of_row(self.allowed)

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

    def tie(self, value: Any) -> Any:
        """Copy the entries that repeat others; `value` may have leading axes."""
        return value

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

    def features(self, entries: Any, xp: Any) -> Any:
        """Squeeze one cluster's estimated entries [..., entry] to a size of at most about one."""
        return entries

    def renumbered(self, coordinates: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Return coordinates [point, size] with the clusters in `order`, in NumPy."""
        by_cluster = coordinates.reshape(len(coordinates), len(order), self.size // len(order))
        return by_cluster[:, order].reshape(coordinates.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast(Block):
    """Rows of coefficients that sum to zero, with `prior` on each free coordinate times `units`.

    One entry of a row is minus the sum of the others: the one that `preferred` marks, or else the last.

    Attributes:
        covariates: those whose terms lie along the second axis, if the coefficients are their effects.
        time_scale: for log-rates, the time in which the prior expects one event.
    """

    prior: CoefficientPrior
    covariates: Sequence[Covariate] = ()
    time_scale: Number | None = None
    preferred: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((), bool))

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        """The entry of each row that is minus the sum of the others."""
        marked = self.allowed & self.preferred
        return np.where(marked.any(-1, keepdims=True), marked, last_of_row(self.allowed))

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.allowed & ~self.dependent

    @property
    def units(self) -> np.ndarray | Array:
        """For each entry, the change in its covariate whose effect has the prior."""
        units = units_of(self.covariates) if self.covariates else np.ones(1)
        return nx.namespace(units).broadcast_to(
            units.reshape(-1, *(1,) * (len(self.shape) - 2)), self.shape
        )

    @property
    def origin(self) -> Number:
        """The centre of the prior."""
        return 0.0 if self.time_scale is None else -nx.log_of_number(self.time_scale)

    def _units_like(self, value: Array) -> np.ndarray | Array:
        return self.units.astype(value.dtype)

    def fill(self, free: Array) -> Array:
        """Return the array with these free coordinates."""
        value = scatter(free, self.free)
        value = jnp.where(self.dependent, -value.sum(-1, keepdims=True), value)
        return value / self._units_like(value) if self.covariates else value

    def extract(self, value: Array) -> Array:
        """Return the free coordinates. Rows are centred first, which changes no probability."""
        value = jnp.where(
            self.allowed, value * self._units_like(value) if self.covariates else value, 0
        )
        count = np.maximum(self.allowed.sum(-1, keepdims=True), 1).astype(value.dtype)
        return (value - value.sum(-1, keepdims=True) / count)[self.free]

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

    def features(self, entries: Any, xp: Any) -> Any:
        units = self.units[0][self.estimated[0]] / 3
        return xp.tanh(
            entries * units.astype(entries.dtype).reshape(*(1,) * (entries.ndim - 1), -1)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients(Contrast):
    """Coefficients that are all free, with `prior` on each one's distance from `origin` times `units`."""

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        return self.allowed

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.allowed

    def fill(self, free: Array) -> Array:
        value = scatter(free + self.origin, self.allowed)
        return value / self._units_like(value) if self.covariates else value

    def extract(self, value: Array) -> Array:
        value = jnp.asarray(value)
        return (value * self._units_like(value))[self.allowed] - self.origin

    def features(self, entries: Any, xp: Any) -> Any:
        return super().features(entries - self.origin, xp)


def effect_block(
    role: str,
    axes: tuple[str, ...],
    allowed: np.ndarray,
    covariates: Sequence[Covariate],
    prior: CoefficientPrior,
    num_clusters: int,
    kind: type[Contrast] = Contrast,
) -> list[Contrast]:
    """Return the block of the covariates' effects on the entries in `allowed`; none without covariates."""
    if not covariates:
        return []
    by_term = np.broadcast_to(allowed, (len(terms_of(covariates)), *allowed.shape))
    axes = ("cluster", f"{role}_term", *axes)
    return [
        kind(f"{role}_effect", axes, for_each_cluster(by_term, num_clusters), prior, covariates)
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class ClusterContrast(Contrast):
    """Coefficients [cluster, term] that sum to zero over the clusters.

    Their coordinates are in an orthonormal basis, so a normal prior treats all clusters alike.
    """

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        return self.allowed & (len(self.allowed) > 1)

    @functools.cached_property
    def free(self) -> np.ndarray:
        return self.allowed & ~last_of_row(self.allowed.T).T

    def fill(self, free: Array) -> Array:
        clusters, terms = self.shape
        value = nx.matmul(jnp.asarray(helmert(clusters).T), free.reshape(clusters - 1, terms))
        return value / self._units_like(value)

    def extract(self, value: Array) -> Array:
        return nx.matmul(jnp.asarray(helmert(len(value))), value * self._units_like(value)).ravel()

    def renumbered(self, coordinates: np.ndarray, order: np.ndarray) -> np.ndarray:
        basis, (clusters, terms) = helmert(len(order)), self.shape
        moved = basis @ basis.T[order] @ coordinates.reshape(len(coordinates), clusters - 1, terms)
        return moved.reshape(coordinates.shape)
