"""What an emission family is made of: its interface, its parameters' priors, and its tails' quadrature."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from chmm_jax.errors import InputError, check_choice, check_not_traced, check_positive, is_traced
from chmm_jax.numerics.arrays import Values, namespace

SLOTS = ("location", "scale", "shape", "zero_probability")
"""The names that a family's parameters may have. Each is a field of `Params`."""
EXACT, BELOW, ABOVE = 0, 1, 2
"""The kinds of reading: the value itself, or a limit that the value is at most or at least."""
_DRAWS_FOR_MOMENTS = 64
_STEP = 0.125
_PLACES = np.arange(-3.25, 3.3, _STEP)
_NODES = np.exp(np.pi / 2 * np.sinh(_PLACES))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_PLACES) * _NODES)
"""The double exponential rule of Takahasi and Mori on (0, ∞)."""


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a `Family`, whose link has the prior Normal(center, spread²).

    Attributes:
        center, spread: of that prior. They may be traced.
        link: "identity" for any number, "log" for a positive one, or "logit" for one between 0 and 1.
        unit: about how far the links of two states lie apart; by default half of `spread`. It scales
            the samplers' coordinates, and changes no posterior.

    Example:
        >>> import math, chmm_jax as cj
        >>> about_three = cj.Parameter(math.log(3), 0.5, link="log")
        >>> cj.Poisson(location=about_three).priors["location"].link
        'log'
    """

    center: float = 0.0
    spread: float = 1.0
    link: str = "identity"
    unit: float | None = None

    @property
    def traced_fields(self) -> tuple[str, ...]:
        """A subclass may compute with its numbers in any way, so those are never traced."""
        return ("center", "spread", "unit") * (type(self) is Parameter)

    def __post_init__(self) -> None:
        check_choice("link", self.link, ("identity", "log", "logit"))
        if self._is_traced:
            return
        if not isinstance(self.center, int | float | np.number) or not np.isfinite(self.center):
            raise InputError(f"center is {self.center!r}. Pass a finite number.")
        check_positive("spread", self.spread)
        check_positive("unit", self.step)
        for name in ("center", "spread", "unit"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))

    @property
    def _is_traced(self) -> bool:
        return is_traced((self.center, self.spread, self.unit))

    @property
    def step(self) -> float:
        """The `unit`, or its default."""
        return self.spread / 2 if self.unit is None else self.unit

    def shifted(self, value: Values | float, shift: Values) -> Values:
        """Add `shift` to the link of `value`. No logarithm is taken, so a large value keeps its digits."""
        if self.link == "identity":
            return value + shift
        xp = namespace(value, shift)
        if self.link == "log":
            return value * xp.exp(shift)
        return 1 / (1 + (1 - value) / value * xp.exp(-shift))

    @property
    def middle(self) -> float:
        """The value whose link is `center`."""
        if self.link == "identity":
            return self.center
        xp = jnp if isinstance(self.center, jax.Array) else math
        return xp.exp(self.center) if self.link == "log" else 1 / (1 + xp.exp(-self.center))

    def value_at(self, offset: Values) -> Values:
        """Return the value whose link lies `offset` above `center`."""
        return self.shifted(self.middle, offset)

    def offset_of(self, value: Values) -> Values:
        """Invert `value_at`."""
        if self.link == "identity":
            return value - self.center
        xp = namespace(value, self.center)
        if self.link == "log":
            return xp.log(value / self.middle)
        return xp.log(value) - xp.log1p(-value) - self.center

    def features(self, value: Values) -> list[Values]:
        """Describe values by numbers of about the size of one, which are near where the values are."""
        return [namespace(value).arcsinh(self.offset_of(value) / self.step)]

    def is_within_range(self, value: np.ndarray) -> np.ndarray:
        """Mark the values that the link allows."""
        lowest = -np.inf if self.link == "identity" else 0
        highest = 1 if self.link == "logit" else np.inf
        return (value > lowest) & (value < highest)

    def log_density(self, offset: Values) -> Values:
        """Return the prior log-density of offsets, up to a constant."""
        return -0.5 * (offset / self.spread) ** 2

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draw offsets from the prior."""
        return self.spread * jax.random.normal(rng_key, shape)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the prior's quantiles of the offset."""
        return self.spread * special.ndtri(levels)


@dataclasses.dataclass(frozen=True)
class DegreesOfFreedom(Parameter):
    """The prior Gamma(2, 0.1), whose mean is 20."""

    center: float = math.log(20)
    link: str = "log"

    def log_density(self, offset: Values) -> Values:
        return 2 * (offset - namespace(offset).exp(offset))

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.log(jax.random.exponential(rng_key, (2, *shape)).mean(0))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.log(special.gammaincinv(2, levels) / 2)


def wrapped(angle: Values) -> Values:
    """Return the same direction as an angle from −π to π."""
    return angle - 2 * math.pi * namespace(angle).round(angle / (2 * math.pi))


@dataclasses.dataclass(frozen=True)
class Angle(Parameter):
    """A direction, with the same prior density all round the circle."""

    def value_at(self, offset: Values) -> Values:
        return wrapped(offset)

    def features(self, value: Values) -> list[Values]:
        xp = namespace(value)
        return [-xp.cos(value), xp.sin(value)]

    def log_density(self, offset: Values) -> Values:
        return 0 * offset

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(rng_key, shape, minval=-math.pi, maxval=math.pi)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return 2 * math.pi * (levels - 0.5)


@dataclasses.dataclass(frozen=True)
class Family:
    """The distribution of a measurement or a count, given its state. Subclass it for one of your own.

    A subclass is a frozen dataclass that defines `log_density` and `draw`. It has up to four parameters,
    each with a value for every cluster and state. They reach its methods by name, as arrays that have the
    shape of the values.

    Attributes:
        location: the `Parameter` that covariates shift, and by which states are put in order.
        scale, shape, zero_probability: its other `Parameter`s, or None.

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
    zero_probability: Parameter | None = dataclasses.field(default=None, kw_only=True)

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
            f"Some values are censored, but the family {self.name} has no log_tail. Make them missing, "
            "choose another family, or define that method in your own."
        )

    def is_possible(self, values: Values) -> Values:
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
    def _given(self) -> dict[str, Parameter]:
        return {slot: prior for slot in SLOTS if (prior := getattr(self, slot)) is not None}

    def fitted_to(self, values: np.ndarray) -> Self:
        """Return the family with all that was left open set from a channel's values; NaN is missing.

        `cj.fit` does this itself. Elsewhere, the default priors are those for values near one.
        """
        check_not_traced("values", values)
        values = np.asarray(values, float)
        return self._fitted_to(values[~np.isnan(values)])

    def _fitted_to(self, values: np.ndarray) -> Self:
        from_data = {k: v for k, v in self.default_priors(values).items() if type(v) is Parameter}
        return dataclasses.replace(self, **from_data | self._given)

    @property
    def untraced(self) -> Self:
        """The family, with a standard prior on the location if its own is traced.

        The host reads its `placeholder` and `log_unit`, which change no posterior.
        """
        if not (location := self.priors["location"])._is_traced:
            return self
        return dataclasses.replace(self, location=Parameter(link=location.link))

    @property
    def size_column(self) -> str | None:
        """The column that gives each reading's number of trials, if there is one."""
        return None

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


def log_integral(log_density: Callable[[Array], Array], length: Array) -> Array:
    """Integrate a falling density over the distances from 0 to ∞. It falls within about `length`.

    JAX's own distribution functions have no gradient in a shape, and underflow.
    """
    length = lax.stop_gradient(length)[None]
    nodes, weights = (
        x.astype(length.dtype).reshape(-1, *(1,) * (length.ndim - 1))
        for x in (_NODES, _LOG_WEIGHTS)
    )
    return jax.nn.logsumexp(log_density(nodes * length) + weights + jnp.log(length), axis=0)


def or_the_rest(log_tail: Array, is_wanted: Array) -> Array:
    """Return the tail's log-probability where it is wanted, and else that of all the rest."""
    return jnp.where(is_wanted, log_tail, jnp.log1p(-jnp.exp(log_tail)))
