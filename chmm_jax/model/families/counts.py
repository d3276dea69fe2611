"""Families of counts: Poisson, negative binomial and binomial.

Their log-probabilities are in the saddle-point form of Loader (2000). The usual form is a difference of
terms as large as the count, of which float32 leaves nothing for counts in the millions.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.model.families.base import Family, Parameter, log_integral, or_the_rest
from chmm_jax.numerics.arrays import Values

_LARGEST_EXACT_MEAN = 1e4
_FARTHEST_SHIFT = 18
"""Of the logarithm of a mean. A gradient squares the shifted mean, and float32 must hold that."""


def stirling(count: Array) -> Array:
    """Return log(n!) − n log n + n."""
    small, large = jnp.minimum(count, 8), jnp.maximum(count, 8)
    series = (
        0.5 * jnp.log(2 * math.pi * large)
        + (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    )
    return jnp.where(count < 8, gammaln(small + 1) - small * jnp.log(small) + small, series)


def log1pmx(excess: Array, ratio: Array) -> Array:
    """Return log(ratio) − excess, where ratio = 1 + excess and each is given as exactly as it can be."""
    is_near = jnp.abs(excess) < 0.5
    return jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(ratio)) - excess


def _poisson_draws(rng_key: PRNGKeyArray, mean: Array) -> Array:
    """JAX's own method fails for large means in float32. There a skewed normal is as good as exact."""
    small_key, large_key = jax.random.split(rng_key)
    small = jax.random.poisson(small_key, jnp.minimum(mean, _LARGEST_EXACT_MEAN), mean.shape)
    normal = jax.random.normal(large_key, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    return jnp.where(mean > _LARGEST_EXACT_MEAN, large, small.astype(mean.dtype))


@dataclasses.dataclass(frozen=True)
class Poisson(Family):
    """Counts with the mean `location`, whose logarithm is by default Normal(log m, 1.5²) for data of mean m.

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2,), families=["poisson"]).families == (cj.Poisson(),)
        True
    """

    requirement: ClassVar[str] = "a whole number of at least zero"
    is_count: ClassVar[bool] = True
    name = "poisson"
    log_unit = 0.0

    def is_possible(self, values: Values) -> Values:
        return (values >= 0) & (values % 1 == 0)

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        mean, sd = (1, 1) if values is None else (values.mean(), values.std())
        return {"location": Parameter(math.log(mean), 1.5, "log", min(sd / mean, 0.75))}

    def log_density(self, value: Array, **parameters: Array) -> Array:
        mean, count = parameters["location"], jnp.maximum(value, 1)
        logs = count * log1pmx((mean - count) / count, mean / count) - stirling(count)
        return jnp.where(value > 0, logs, -mean)

    def _dispersion(self, parameters: dict[str, Array]) -> Array | float:
        """Return the variance over the mean, less one."""
        return 0.0

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        """The chance of k or more grows with the logarithm of the mean at the rate k × the chance of k."""
        mean, extra = parameters["location"], self._dispersion(parameters)
        count = jnp.maximum(jnp.where(is_below, limit + 1, limit), 1)
        is_rare, others = mean < count, {name: x[None] for name, x in parameters.items()}

        def rate(distance: Array) -> Array:
            shift = jnp.where(is_rare[None], -1, 1) * jnp.minimum(distance, _FARTHEST_SHIFT)
            shifted = others | {"location": mean[None] * jnp.exp(shift)}
            logs = self.log_density(count[None], **shifted)
            # Far out the rate falls in a straight line, which a power of the mean could not follow.
            slope = jnp.where(is_rare, count, parameters.get("shape", count))[None]
            return jnp.log(count)[None] + logs - slope * jnp.maximum(distance - _FARTHEST_SHIFT, 0)

        steepness = jnp.abs(count - mean) + jnp.sqrt(mean + extra * count)
        beyond = log_integral(rate, (1 + extra) / steepness)
        return jnp.where(is_below | (limit > 0), or_the_rest(beyond, is_below != is_rare), 0)

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        return _poisson_draws(rng_key, parameters["location"])

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        return parameters["location"], parameters["location"] * (1 + self._dispersion(parameters))

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {"mean": parameters.pop("location"), **parameters}


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the mean `location` and the variance mean + mean² / `shape`.

    By default the logarithm of the shape is Normal(1, 1.5²).

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.Model((2,), families=["negative-binomial"]).blocks)[-2:]
        ['location', 'shape']
    """

    name = "negative-binomial"

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        return super().default_priors(values) | {"shape": Parameter(1, 1.5, "log")}

    def _dispersion(self, parameters: dict[str, Array]) -> Array:
        return parameters["location"] / parameters["shape"]

    def log_density(self, value: Array, **parameters: Array) -> Array:
        mean, shape, count = parameters["location"], parameters["shape"], jnp.maximum(value, 1)
        total, gap = shape + count, (count - mean) / (shape + mean)
        ratio = total / (shape + mean)
        logs = shape * log1pmx(gap, ratio)
        logs += count * log1pmx(-gap * shape / count, ratio * mean / count)
        logs += jnp.log(shape / total) + stirling(total) - stirling(shape) - stirling(count)
        return jnp.where(value > 0, logs, -shape * jnp.log1p(mean / shape))

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        gamma_key, count_key = jax.random.split(rng_key)
        frailty = jax.random.gamma(gamma_key, parameters["shape"])
        return _poisson_draws(count_key, frailty * self._dispersion(parameters))


@dataclasses.dataclass(frozen=True)
class Binomial(Family):
    """The successes among some `trials`. Their chance is `location`, whose logit is by default Normal(0, 2²).

    Attributes:
        trials: their number, or the name of the covariate that holds it. As text, write "binomial(10)" or
            "binomial(column)".

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2,), families=["binomial(10)"]).families == (cj.Binomial(trials=10),)
        True
    """

    trials: int | str | None = None

    is_count: ClassVar[bool] = True
    name = "binomial"
    log_unit = 0.0
    placeholder = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.trials, str) or (type(self.trials) is int and self.trials > 0)):
            raise InputError(
                f"The family binomial has {self.trials!r} trials. Give their number or the column that holds "
                "it, as in binomial(10) or binomial(tests)."
            )

    @property
    def requirement(self) -> str:  # type: ignore[override]
        return f"a whole number from 0 to {self.trials}"

    @property
    def size_column(self) -> str | None:
        return self.trials if isinstance(self.trials, str) else None

    def is_possible(self, values: Values) -> Values:
        most = self.trials if isinstance(self.trials, int) else np.inf
        return (values >= 0) & (values % 1 == 0) & (values <= most)

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        return {"location": Parameter(0, 2, "logit")}

    def _trials(self, parameters: dict[str, Array]) -> Array:
        return jnp.asarray(parameters.get("trials", self.trials), parameters["location"].dtype)

    def log_density(self, value: Array, **parameters: Array) -> Array:
        """Two Poisson counts are binomial, given their sum."""
        chance, trials = parameters["location"], self._trials(parameters)
        some, poisson = jnp.maximum(trials, 1), Poisson()
        logs = poisson.log_density(value, location=some * chance) + stirling(some)
        logs += poisson.log_density(some - value, location=some * jnp.maximum(1 - chance, 1e-30))
        return jnp.where(trials > 0, logs, 0)

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        return jax.random.binomial(rng_key, self._trials(parameters), parameters["location"])

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        mean = self._trials(parameters) * parameters["location"]
        return mean, mean * (1 - parameters["location"])

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        return {"probability": parameters["location"]}
