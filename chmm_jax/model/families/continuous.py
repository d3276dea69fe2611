"""Families of measurements: Gaussian, Student-t and log-normal."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError, is_traced
from chmm_jax.model.families.base import (
    DegreesOfFreedom,
    Family,
    Parameter,
    log_integral,
    or_the_rest,
)
from chmm_jax.numerics.arrays import Values, namespace

_MANY_TIES, _FARTHEST_MEAN = 5, 1000


@dataclasses.dataclass(frozen=True)
class _Continuous(Family):
    """A normal distribution of the values or of their logarithms, which may have been rounded."""

    resolution: float | None = None

    traced_fields: ClassVar = ("resolution", "origin")

    def __post_init__(self) -> None:
        resolution = 0 if is_traced(self.resolution) else self.resolution or 0
        if not isinstance(resolution, int | float) or not 0 <= resolution < math.inf:
            raise InputError(f"resolution is {self.resolution!r}. Pass a number of at least zero.")

    @property
    def _rounding_sd(self) -> float:
        return 0 if self.resolution is None else self.resolution / 12**0.5

    def _transformed(self, values: Values) -> Values:
        return values

    def _slope(self, values: Values) -> Values | float:
        """Return the derivative of `_transformed`."""
        return 1.0

    def _standardised(self, value: Array, location: Array, scale: Array) -> tuple[Array, Array]:
        """Return the distance in scales, and the logarithm of the factor that a density is divided by."""
        if isinstance(self.resolution, jax.Array) or self.resolution:
            scale = scale * jnp.sqrt(1 + (self.resolution * self._slope(value) / scale) ** 2 / 12)
        return (self._transformed(value) - location) / scale, jnp.log(scale / self._slope(value))

    def log_density(self, value: Array, **parameters: Array) -> Array:
        distance, log_factor = self._standardised(value, **parameters)
        return -0.5 * distance**2 - log_factor - 0.5 * math.log(2 * math.pi)

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        distance, _ = self._standardised(limit, **parameters)
        return special.log_ndtr(jnp.where(is_below, distance, -distance))

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        values = np.array([-1.0, 1.0]) if values is None else self._transformed(values - self.zero)
        mean, sd = values.mean(), values.std()
        return {"location": Parameter(mean, 2 * sd), "scale": Parameter(math.log(sd / 2), 1, "log")}

    def _fitted_to(self, values: np.ndarray) -> Self:
        resolution = self._rounding(values) if self.resolution is None else self.resolution
        return dataclasses.replace(super()._fitted_to(values), resolution=resolution)

    def _rounding(self, values: np.ndarray) -> float:
        """Return the usual gap between values if many are tied, and else zero.

        Where one value stands out among its neighbours, it is at least a thirtieth of an SD.
        """
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max(initial=0) < _MANY_TIES:
            return 0.0
        gap, top = np.quantile(np.diff(distinct), 0.25) if len(distinct) > 1 else 0, counts.argmax()
        if counts[top] > 4 * np.pad(counts, 1)[[top, top + 2]].max():
            gap = max(gap, self._transformed(values).std() / 30 / self._slope(distinct[top]))
        return float(f"{gap:.7g}")


@dataclasses.dataclass(frozen=True)
class Gaussian(_Continuous):
    """Normal values with the mean `location` and the SD `scale`. `cj.fit` sets what is left as None.

    Attributes:
        location: by default Normal(m, (2s)²), for a channel of mean m and SD s.
        scale: by default its logarithm is Normal(log(s / 2), 1).
        resolution: the step to which values were rounded. It adds a twelfth of its square to the
            variance, so that no state can shrink onto one repeated value. It is zero unless values are tied.
        origin: `location` counts from here. It is zero unless m is over 1,000 s, where float32 would lose
            the differences between values.

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.Model((2,), families=[cj.Gaussian(resolution=0.1)]).blocks)[-2:]
        ['location', 'scale']
    """

    origin: float | None = None
    name = "gaussian"

    @property
    def zero(self) -> float:
        return self.origin or 0.0

    def _fitted_to(self, values: np.ndarray) -> Self:
        if self.origin is None:
            is_far = abs(values.mean()) > _FARTHEST_MEAN * values.std() and self.location is None
            digits = -math.floor(math.log10(values.std()))
            origin = round(float(values.mean()), digits) if is_far else 0.0
            return dataclasses.replace(self, origin=origin)._fitted_to(values)
        return super()._fitted_to(values)

    def _noise(self, rng_key: PRNGKeyArray, parameters: dict[str, Array]) -> Array:
        return jax.random.normal(rng_key, parameters["scale"].shape, parameters["scale"].dtype)

    def _spread(self, scale: Values) -> Values:
        return namespace(scale, self._rounding_sd).hypot(scale, self._rounding_sd)

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        spread = self._spread(parameters["scale"])
        return parameters["location"] + spread * self._noise(rng_key, parameters)

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        return parameters["location"], self._spread(parameters["scale"]) ** 2

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {"mean": parameters["location"] + self.zero, "sd": self._spread(parameters["scale"])}


def _log_student(distance: Array, freedom: Array) -> Array:
    half = freedom / 2
    few, many = jnp.minimum(half, 20), jnp.maximum(half, 20)
    # The difference of two large log-gammas would be lost in float32, so a series takes over.
    exact = special.gammaln(few + 0.5) - special.gammaln(few) - jnp.log(few) / 2
    constant = jnp.where(half < 20, exact, -1 / (8 * many) + 1 / (192 * many**3))
    return constant - 0.5 * math.log(2 * math.pi) - (half + 0.5) * jnp.log1p(distance**2 / freedom)


@dataclasses.dataclass(frozen=True)
class StudentT(Gaussian):
    """Like `Gaussian`, with heavy tails. Its `shape` is the degrees of freedom, by default Gamma(2, 0.1).

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.Model((2,), families=[cj.StudentT()]).blocks)[-3:]
        ['location', 'scale', 'shape']
    """

    has_heavy_tails: ClassVar[bool] = True
    name = "student-t"

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        return super().default_priors(values) | {"shape": DegreesOfFreedom()}

    def log_density(self, value: Array, **parameters: Array) -> Array:
        freedom = parameters.pop("shape")
        distance, log_factor = self._standardised(value, **parameters)
        return _log_student(distance, freedom) - log_factor

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        freedom = parameters.pop("shape")
        distance, _ = self._standardised(limit, **parameters)
        start = jnp.where(distance < 0, -distance, distance)
        length = (freedom + start**2) / ((freedom + 1) * (1 + start))
        beyond = log_integral(lambda x: _log_student(start[None] + x, freedom[None]), length)
        return or_the_rest(beyond, is_below == (distance < 0))

    def _noise(self, rng_key: PRNGKeyArray, parameters: dict[str, Array]) -> Array:
        return jax.random.t(rng_key, parameters["shape"], parameters["shape"].shape)

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        (mean, square), freedom = super().moments(rng_key, **parameters), parameters["shape"]
        return mean, jnp.where(freedom > 2, square * freedom / (freedom - 2), jnp.inf)

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        median, scale = super().quantities(**parameters).values()
        return {"median": median, "scale": scale, "degrees_of_freedom": parameters["shape"]}


@dataclasses.dataclass(frozen=True)
class LogNormal(_Continuous):
    """Positive values whose logarithms are `Gaussian`. The parameters and the priors are of the logarithms.

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2,), families=["lognormal"]).families == (cj.LogNormal(),)
        True
    """

    requirement: ClassVar[str] = "a value above zero"
    name = "lognormal"
    has_ratios = True

    def is_possible(self, values: Values) -> Values:
        return values > 0

    def _transformed(self, values: Values) -> Values:
        return namespace(values).log(values)

    def _slope(self, values: Values) -> Values | float:
        return 1 / values

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        location, scale = parameters["location"], parameters["scale"]
        spread = jnp.hypot(scale, self._rounding_sd * jnp.exp(-location))
        return jnp.exp(location + spread * jax.random.normal(rng_key, scale.shape, scale.dtype))

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        mean = jnp.exp(parameters["location"] + parameters["scale"] ** 2 / 2)
        return mean, mean**2 * jnp.expm1(parameters["scale"] ** 2)

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "median": np.exp(parameters["location"]),
            "geometric_sd": np.exp(parameters["scale"]),
        }

    @property
    def placeholder(self) -> float | Array:
        center = self.priors["location"].center
        return jnp.exp(center) if isinstance(center, jax.Array) else math.exp(center)

    @property
    def log_unit(self) -> float:
        return super().log_unit + self.priors["location"].center
