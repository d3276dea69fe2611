"""Families with extra zeros: for counts, and for readings that are otherwise positive."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.model.families.base import Family, Parameter
from chmm_jax.model.families.bounded import Gamma
from chmm_jax.model.families.continuous import LogNormal
from chmm_jax.model.families.counts import NegativeBinomial, Poisson
from chmm_jax.numerics.arrays import Values

_SLOT = "zero_probability"


class ExtraZeros(Family):
    """A value is zero with `zero_probability`, and else comes from the next class among the bases.

    The logit of that probability is by default Normal(−2, 2²).
    """

    def _others(self, values: np.ndarray) -> np.ndarray:
        """Return those that set the other priors."""
        return values if self.is_count else values[values > 0]

    def is_possible(self, values: Values) -> Values:
        return super().is_possible(values) | (values == 0)

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        others = None if values is None else self._others(values)
        return super().default_priors(others) | {_SLOT: Parameter(-2, 2, "logit")}

    def _fitted_to(self, values: np.ndarray) -> Self:
        return super()._fitted_to(self._others(values))

    def _inside(self, value: Array) -> Array:
        """Put a possible value in place of a zero, if the other family has none."""
        return value if self.is_count else jnp.where(value > 0, value, self.placeholder)

    def log_density(self, value: Array, **parameters: Array) -> Array:
        if (
            chance := parameters.pop(_SLOT, None)
        ) is None:  # The other family's tail asks for its own.
            return super().log_density(value, **parameters)
        others = jnp.log1p(-chance) + super().log_density(self._inside(value), **parameters)
        of_zero = jnp.logaddexp(jnp.log(chance), others) if self.is_count else jnp.log(chance)
        return jnp.where(value == 0, of_zero, others)

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        chance = parameters.pop(_SLOT)
        others = jnp.log1p(-chance) + super().log_tail(self._inside(limit), is_below, **parameters)
        up_to = jnp.logaddexp(jnp.log(chance), others)
        up_to = up_to if self.is_count else jnp.where(limit > 0, up_to, jnp.log(chance))
        return jnp.where(is_below, up_to, jnp.where(limit > 0, others, 0))

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        zero_key, key = jax.random.split(rng_key)
        is_zero = jax.random.bernoulli(zero_key, parameters.pop(_SLOT))
        return jnp.where(is_zero, 0, super().draw(key, **parameters))

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        chance = parameters.pop(_SLOT)
        mean, variance = super().moments(rng_key, **parameters)
        return (1 - chance) * mean, (1 - chance) * (variance + chance * mean**2)

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        chance = parameters.pop(_SLOT)
        return super().quantities(**parameters) | {_SLOT: chance}


@dataclasses.dataclass(frozen=True)
class ZeroInflatedPoisson(ExtraZeros, Poisson):
    """`Poisson` counts, of which a share `zero_probability` are replaced by zeros.

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.Model((2,), families=["zero-inflated-poisson"]).blocks)[-2:]
        ['location', 'zero_probability']
    """

    name = "zero-inflated-poisson"


@dataclasses.dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(ExtraZeros, NegativeBinomial):
    """`NegativeBinomial` counts, of which a share `zero_probability` are replaced by zeros.

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.ZeroInflatedNegativeBinomial().priors)
        ['location', 'shape', 'zero_probability']
    """

    name = "zero-inflated-negative-binomial"


@dataclasses.dataclass(frozen=True)
class ZeroInflatedGamma(ExtraZeros, Gamma):
    """Values that are zero with `zero_probability`, and else `Gamma`.

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.ZeroInflatedGamma().priors)
        ['location', 'shape', 'zero_probability']
    """

    requirement: ClassVar[str] = "a value of at least zero"
    name = "zero-inflated-gamma"


@dataclasses.dataclass(frozen=True)
class ZeroInflatedLogNormal(ExtraZeros, LogNormal):
    """Values that are zero with `zero_probability`, and else `LogNormal`.

    Example:
        >>> import chmm_jax as cj
        >>> list(cj.ZeroInflatedLogNormal().priors)
        ['location', 'scale', 'zero_probability']
    """

    requirement: ClassVar[str] = "a value of at least zero"
    name = "zero-inflated-lognormal"
