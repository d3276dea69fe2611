"""The interface of an emission family."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.model.families.parameter import Parameter

SLOTS = ("location", "scale", "shape")
"""The names that a family's parameters may have. Each is a field of `Params`."""

EXACT, BELOW, ABOVE = 0, 1, 2
"""The kinds of reading: the value itself, or a limit that the value is at most or at least."""

_DRAWS_FOR_MOMENTS = 64


@dataclasses.dataclass(frozen=True)
class Family:
    """The distribution of a measurement or a count, given its state. Subclass it for one of your own.

    A subclass is a frozen dataclass that defines `log_density` and `draw`. It has up to three parameters,
    each with a value for every cluster and state. They reach its methods by name, as arrays that have the
    shape of the values.

    Attributes:
        location: the `Parameter` that covariates shift, and by which states are put in order.
        scale, shape: its other `Parameter`s, or None.

    Example:
        >>> import dataclasses, jax, chmm_jax as cj
        >>> @dataclasses.dataclass(frozen=True)
        ... class Exponential(cj.Family):
        ...     location: cj.Parameter = cj.Parameter(0, 2, link="log")
        ...
        ...     def log_density(self, value, location):
        ...         return jax.scipy.stats.expon.logpdf(value, scale=location)
        ...
        ...     def draw(self, rng_key, location):
        ...         return location * jax.random.exponential(rng_key, location.shape)
        >>> cj.sample_prior(jax.random.key(0), cj.Model((2,), families=[Exponential()])).location.shape
        (1, 1, 2)
    """

    location: Parameter | None = None
    scale: Parameter | None = None
    shape: Parameter | None = None

    requirement: ClassVar[str] = "a value that its family allows"
    is_count: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False

    def log_density(self, value: Array, **parameters: Array) -> Array:
        """Return the log-density of each value."""
        raise InputError(f"The family {self.name} has no log_density. Define that method.")

    def draw(self, rng_key: PRNGKeyArray, **parameters: Array) -> Array:
        """Draw one value for each entry of the parameters."""
        raise InputError(f"The family {self.name} has no draw. Define that method.")

    def log_tail(self, limit: Array, is_below: Array, **parameters: Array) -> Array:
        """Return the log-probability of a value of at most `limit`, or else of at least that.

        Only censored values need it.
        """
        raise InputError(
            f"Some values are censored, but the family {self.name} has no log_tail. Define that method."
        )

    def is_possible(self, values: Any) -> Any:
        """Mark the finite values that the family allows; by default all. Use operators alone."""
        return values == values

    def default_priors(self, values: np.ndarray | None) -> dict[str, Parameter]:
        """Return a `Parameter` for those that were left as None, given the channel's values if known."""
        return {}

    def moments(self, rng_key: PRNGKeyArray, **parameters: Array) -> tuple[Array, Array]:
        """Return the mean and the variance. By default they are estimated from draws."""
        keys = jax.random.split(rng_key, _DRAWS_FOR_MOMENTS)
        draws = jax.vmap(lambda key: self.draw(key, **parameters))(keys)
        return draws.mean(0), draws.var(0)

    def quantities(self, **parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Return what is reported of a state, in the user's units, with its typical value first."""
        return parameters

    @property
    def name(self) -> str:
        return type(self).__name__

    @functools.cached_property
    def priors(self) -> dict[str, Parameter]:
        """Each parameter by name, with the defaults for data of mean 0 and SD 1 where none is given."""
        found = self.default_priors(None) | self._given
        if "location" not in found or not all(isinstance(x, Parameter) for x in found.values()):
            raise InputError(
                f"The family {self.name} has the parameters {found}. Give it a location, and make each "
                "one a cj.Parameter. A subclass needs @dataclasses.dataclass(frozen=True)."
            )
        return {slot: found[slot] for slot in SLOTS if slot in found}

    @property
    def _given(self) -> dict[str, Any]:
        return {slot: prior for slot in SLOTS if (prior := getattr(self, slot)) is not None}

    def fitted_to(self, values: np.ndarray) -> Self:
        """Return the family with all that was left open set from a channel's values; NaN is missing.

        `cj.fit` does this itself. Elsewhere, the default priors are those for values near one.
        """
        values = np.asarray(values, float)
        return self._fitted_to(values[~np.isnan(values)])

    def _fitted_to(self, values: np.ndarray) -> Self:
        from_data = {k: v for k, v in self.default_priors(values).items() if type(v) is Parameter}
        return dataclasses.replace(self, **from_data | self._given)

    @property
    def zero(self) -> float:
        """What is subtracted from the values before anything else, so that float32 can hold them."""
        return 0.0

    @property
    def has_ratios(self) -> bool:
        """Whether a shift of the location's link multiplies the values."""
        return self.priors["location"].link == "log"

    @property
    def placeholder(self) -> float | Array:
        """A possible value, which stands in where one is missing."""
        return 1.0 if self.is_count else self.priors["location"].middle

    @property
    def log_unit(self) -> float:
        """About minus the log-density of a value. It changes with the units as that does."""
        location = self.priors["location"]
        return math.log(location.step) + (location.center if location.link == "log" else 0)
