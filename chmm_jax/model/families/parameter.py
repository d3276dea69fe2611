"""One parameter of an emission family: its range and its prior."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from chmm_jax.errors import InputError, check_choice, check_positive


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a `Family`, whose link has the prior Normal(center, spread²).

    Attributes:
        center, spread: of that prior.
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
        if isinstance(self.spread, jax.Array):
            return
        check_choice("link", self.link, ("identity", "log", "logit"))
        if not isinstance(self.center, int | float | np.number) or not np.isfinite(self.center):
            raise InputError(f"center is {self.center!r}. Pass a finite number.")
        check_positive("spread", self.spread)
        check_positive("unit", self.step)
        for name in ("center", "spread", "unit"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))

    @property
    def step(self) -> float:
        """The `unit`, or its default."""
        return self.spread / 2 if self.unit is None else self.unit

    def shifted(self, value: Any, shift: Any, xp: Any = jnp) -> Any:
        """Add `shift` to the link of `value`. No logarithm is taken, so a large value keeps its digits."""
        if self.link == "identity":
            return value + shift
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

    def value_at(self, offset: Any, xp: Any = jnp) -> Any:
        """Return the value whose link lies `offset` above `center`."""
        return self.shifted(self.middle, offset, xp)

    def offset_of(self, value: Any, xp: Any = jnp) -> Any:
        """Invert `value_at`."""
        if self.link == "identity":
            return value - self.center
        if self.link == "log":
            return xp.log(value / self.middle)
        return xp.log(value) - xp.log1p(-value) - self.center

    def is_within_range(self, value: np.ndarray) -> np.ndarray:
        """Mark the values that the link allows."""
        lowest, highest = (
            -np.inf if self.link == "identity" else 0,
            1 if self.link == "logit" else np.inf,
        )
        return (value > lowest) & (value < highest)

    def log_density(self, offset: Any, xp: Any = jnp) -> Any:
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

    def log_density(self, offset: Any, xp: Any = jnp) -> Any:
        return 2 * (offset - xp.exp(offset))

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.log(jax.random.exponential(rng_key, (2, *shape)).mean(0))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.log(special.gammaincinv(2, levels) / 2)
