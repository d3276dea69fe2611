"""The two kinds of parameter array: rows of probabilities, and rows that sum to zero.

A block knows which entries of its array are estimated, their prior, and a map from unconstrained
coordinates. Everything that treats all parameters alike is a loop over a model's blocks.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from chmm_jax.latent import numerics as nx
from chmm_jax.model.gamma import log_gamma_variates
from chmm_jax.model.priors import CoefficientPrior


def _last(mask: np.ndarray) -> np.ndarray:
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
        return self.allowed & ~_last(self.allowed)

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return int(self.free.sum())

    @property
    def constant(self) -> np.ndarray:
        """The values of the entries that are not estimated."""
        return np.zeros(self.shape)

    @property
    def centre(self) -> np.ndarray:
        """Unconstrained coordinates near the prior's mean."""
        return np.zeros(self.size)

    def draw(self, rng_key: Array) -> Array:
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


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(Block):
    """Rows of probabilities. The allowed entries share what `fixed` leaves, by a Dirichlet.

    Coordinates are log-ratios to the entry of largest concentration. Where that entry dominates,
    as for an accurate test, the others are error rates whose posterior is about normal but for the
    boundary at zero. A logarithm would turn that into a cliff on which NUTS diverges, so there the
    coordinate is linear in the ratio, and logarithmic only close to zero.
    """

    concentration: np.ndarray
    fixed: np.ndarray

    @property
    def constant(self) -> np.ndarray:
        return self.fixed + self._remainder * (self.allowed & ~self.estimated)

    @functools.cached_property
    def _reference(self) -> np.ndarray:
        concentration = self.concentration * self.allowed
        return _last(self.allowed & (concentration == concentration.max(-1, keepdims=True)))

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The free coordinates: all allowed entries of a row but its reference."""
        return self.allowed & ~self._reference

    @functools.cached_property
    def _knee(self) -> np.ndarray:
        """For each free coordinate, the ratio at which it turns linear, or zero if it does not."""
        top = (self.concentration * self._reference).sum(-1, keepdims=True)
        return np.where(top >= 5 * np.maximum(self.concentration, 1), 0.5 / np.maximum(top, 1), 0)[
            self.free
        ]

    @property
    def centre(self) -> np.ndarray:
        top = (self.concentration * self._reference).sum(-1, keepdims=True)
        ratio = (self.concentration / np.where(top > 0, top, 1))[self.free]
        return np.where(
            self._knee > 0,
            np.broadcast_to(self.concentration, self.shape)[self.free],
            np.log(ratio),
        )

    @property
    def _remainder(self) -> np.ndarray:
        return 1 - self.fixed.sum(-1, keepdims=True)

    def _fill(self, logits: Array) -> tuple[Array, Array]:
        log_shares = nx.log_softmax(jnp.where(self.allowed, logits, -jnp.inf), axis=logits.ndim - 1)
        return self.fixed.astype(logits.dtype) + self._remainder * jnp.exp(log_shares), log_shares

    def draw(self, rng_key: Array, counts: Array | None = None) -> Array:
        """Draw from the prior, or from the posterior given `counts`."""
        if not self.size:
            return jnp.asarray(self.constant, float)
        concentration = jnp.asarray(self.concentration[self.allowed], float)
        if counts is not None:
            concentration += counts[self.allowed]
        # Logarithms keep a row from being all zero when the concentration is tiny.
        return self._fill(scatter(log_gamma_variates(rng_key, concentration), self.allowed))[0]

    def log_prior(self, value: Array) -> Array:
        return xlogy(self.concentration[self.estimated] - 1, value[self.estimated]).sum()

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        log_slope = 0.0
        if (bent := self._knee > 0).any():
            log_ratio, log_slopes = _bend(coordinates, np.where(bent, self._knee, 1e-3))
            coordinates, log_slope = jnp.where(bent, log_ratio, coordinates), log_slopes[bent].sum()
        value, log_shares = self._fill(scatter(coordinates, self.free))
        concentration = self.concentration.astype(value.dtype)
        return value, log_slope + (concentration * jnp.where(self.allowed, log_shares, 0)).sum()

    def unconstrain(self, value: Array) -> Array:
        """Invert `constrain`. A probability that has underflowed counts as the smallest float."""
        logs = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
        log_ratio = (logs - jnp.where(self._reference, logs, 0).sum(-1, keepdims=True))[self.free]
        bent = self._knee > 0
        rise = jax.nn.softplus(log_ratio) / np.where(bent, self._knee, 1)
        return jnp.where(bent, (rise + jnp.log(-jnp.expm1(-rise))) / 2, log_ratio)


def _bend(coordinate: Array, knee: np.ndarray) -> tuple[Array, Array]:
    """Return the logarithm of expm1(knee · softplus(2 · coordinate)), and of its slope."""
    # Far below zero both functions are straight lines, and the formula would underflow.
    floor = -15.0
    inner = jnp.maximum(2 * coordinate, floor)
    rise = knee * jax.nn.softplus(inner)
    log_share = jnp.log(-jnp.expm1(-rise))
    log_slope = np.log(2 * knee) + jax.nn.log_sigmoid(inner) - log_share
    return rise + log_share + (2 * coordinate - inner), log_slope


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast(Block):
    """Rows of coefficients that sum to zero, with `prior` on each free coordinate."""

    prior: CoefficientPrior

    def fill(self, free: Array) -> Array:
        """Return the array with these free coordinates."""
        value = scatter(free, self.free)
        return jnp.where(_last(self.allowed), -value.sum(-1, keepdims=True), value)

    def extract(self, value: Array) -> Array:
        """Return the free coordinates. Rows are centred first, which changes no probability."""
        value = jnp.where(self.allowed, value, 0)
        count = np.maximum(self.allowed.sum(-1, keepdims=True), 1)
        return (value - value.sum(-1, keepdims=True) / count)[self.free]

    def draw(self, rng_key: Array) -> Array:
        return self.fill(self.prior.draw(rng_key, (self.size,)))

    def log_prior(self, value: Array) -> Array:
        return self.prior.log_density(self.extract(value)).sum()

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        free, log_density = self.prior.stretch(coordinates)
        return self.fill(free), log_density.sum()

    def unconstrain(self, value: Array) -> Array:
        return self.prior.unstretch(self.extract(value))
