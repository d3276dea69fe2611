"""Families of values with limits: gamma for positive ones, beta for shares, and von Mises for angles."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.model.families.base import (
    Angle,
    Family,
    Parameter,
    log_integral,
    or_the_rest,
    wrapped,
)
from chmm_jax.model.families.counts import log1pmx, stirling
from chmm_jax.numerics.arrays import Values

_TRIES, _NEARLY_NORMAL, _FARTHEST_RATIO = 20, 1000.0, 30.0


@dataclasses.dataclass(frozen=True)
class Gamma(Family):
    """Positive values with the mean `location` and the variance mean² / `shape`.

    For data of mean m, the logarithms of these are by default Normal(log m, 1.5²) and Normal(1, 1.5²).

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.Model((2,), families=["gamma"]).blocks)[-2:]
        ['location', 'shape']
    """

    requirement: ClassVar[str] = "a value above zero"
    name = "gamma"

    def is_possible(self, values: Values) -> Values:
        return values > 0

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        mean, sd = (1, 1) if values is None else (values.mean(), values.std())
        shape = Parameter(max(1, 2 * math.log(mean / sd)), 1.5, "log")
        return {
            "location": Parameter(math.log(mean), 1.5, "log", min(sd / mean, 0.75)),
            "shape": shape,
        }

    def _of_the_logarithm(self, excess: Array, ratio: Array, shape: Array) -> Array:
        return shape * log1pmx(excess, ratio) + jnp.log(shape) - stirling(shape)

    def log_density(self, value: Array, **parameters: Array) -> Array:
        mean, shape = parameters["location"], parameters["shape"]
        return self._of_the_logarithm((value - mean) / mean, value / mean, shape) - jnp.log(value)

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        start, shape = jnp.log(limit / parameters["location"]), parameters["shape"]

        def density(distance: Array) -> Array:
            logs = start[None] + jnp.where(start[None] < 0, -distance, distance)
            near = logs.clip(-_FARTHEST_RATIO, _FARTHEST_RATIO)
            beyond = shape[None] * abs(logs - near)
            return self._of_the_logarithm(jnp.expm1(near), jnp.exp(near), shape[None]) - beyond

        length = 1 / (shape * abs(jnp.expm1(start)) + jnp.minimum(shape, jnp.sqrt(shape)))
        return or_the_rest(log_integral(density, length), is_below == (start < 0))

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        values = (
            jax.random.gamma(rng_key, parameters["shape"])
            * parameters["location"]
            / parameters["shape"]
        )
        return jnp.maximum(values, jnp.finfo(values.dtype).tiny)

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        return parameters["location"], parameters["location"] ** 2 / parameters["shape"]

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "mean": parameters["location"],
            "sd": parameters["location"] / parameters["shape"] ** 0.5,
        }


@dataclasses.dataclass(frozen=True)
class Beta(Family):
    """Shares with the mean `location` and the variance mean × (1 − mean) / (1 + `shape`).

    For data of mean m, the logit of the mean is by default Normal(logit m, 1.5²), and the logarithm of the
    shape Normal(2, 1.5²).

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2,), families=["beta"]).families == (cj.Beta(),)
        True
    """

    requirement: ClassVar[str] = "a value above 0 and below 1"
    name = "beta"
    log_unit = 0.0

    def is_possible(self, values: Values) -> Values:
        return (values > 0) & (values < 1)

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        mean = 0.5 if values is None else values.mean()
        location = Parameter(math.log(mean / (1 - mean)), 1.5, "logit")
        return {"location": location, "shape": Parameter(2, 1.5, "log")}

    def log_density(self, value: Array, **parameters: Array) -> Array:
        mean, shape = parameters["location"], parameters["shape"]
        logs = stirling(shape) - jnp.log(shape)
        for own, seen, excess in ((mean, value, value - mean), (1 - mean, 1 - value, mean - value)):
            count = own * shape
            logs += (
                count * log1pmx(excess / own, seen / own) + jnp.log(count / seen) - stirling(count)
            )
        return logs

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        mean, shape = parameters["location"], parameters["shape"]
        form = jnp.finfo(mean.dtype)
        return jax.random.beta(rng_key, mean * shape, (1 - mean) * shape).clip(
            form.tiny, 1 - form.epsneg
        )

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        mean = parameters["location"]
        return mean, mean * (1 - mean) / (1 + parameters["shape"])

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        mean = parameters["location"]
        return {"mean": mean, "sd": (mean * (1 - mean) / (1 + parameters["shape"])) ** 0.5}


@dataclasses.dataclass(frozen=True)
class VonMises(Family):
    """Angles in radians, with the mean direction `location` and the concentration `shape`.

    By default every direction is equally likely, and the concentration's logarithm is Normal(0, 1.5²).

    Attributes:
        middle: simulated angles lie within π of this. `cj.fit` makes it π if the data go from 0 to 2π.

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2,), families=["von-mises"]).families == (cj.VonMises(),)
        True
    """

    middle: float | None = None

    requirement: ClassVar[str] = "an angle in radians, from −2π to 2π"
    name = "von-mises"
    log_unit = 0.0

    def is_possible(self, values: Values) -> Values:
        return abs(values) <= 6.2832

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        return {"location": Angle(), "shape": Parameter(0, 1.5, "log")}

    def _fitted_to(self, values: np.ndarray) -> Self:
        middle = math.pi * bool(values.min() >= 0 and values.max() > 3.1416)
        return dataclasses.replace(
            super()._fitted_to(values), middle=middle if self.middle is None else self.middle
        )

    def log_density(self, value: Array, **parameters: Array) -> Array:
        away = jnp.sin((value - parameters["location"]) / 2) ** 2
        return -2 * parameters["shape"] * away - jnp.log(2 * math.pi * i0e(parameters["shape"]))

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        """By the rejection method of Best and Fisher (1979), which accepts two tries in three or more."""
        concentration, middle = parameters["shape"], self.middle or 0.0
        half = 0.5 / jnp.minimum(concentration, _NEARLY_NORMAL)
        radius = half + jnp.hypot(1, half)

        def tried(number: Array, angle: Array) -> Array:
            turn, test = jax.random.uniform(
                jax.random.fold_in(rng_key, number), (2, *half.shape), half.dtype
            )
            cosine = jnp.cos(2 * math.pi * turn)
            moved = ((1 + radius * cosine) / (radius + cosine)).clip(-1, 1)
            gap = concentration * (radius - moved)
            new = jnp.sign(turn - 0.5) * jnp.arccos(moved)
            return jnp.where(jnp.log(gap / test) + 1 >= gap, new, angle)

        normal = jax.random.normal(jax.random.fold_in(rng_key, _TRIES), half.shape, half.dtype)
        angle = jax.lax.fori_loop(0, _TRIES, tried, 0 * half)
        angle = jnp.where(concentration < _NEARLY_NORMAL, angle, normal / jnp.sqrt(concentration))
        return middle + wrapped(parameters["location"] + angle - middle)

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {"direction": parameters["location"], "concentration": parameters["shape"]}
