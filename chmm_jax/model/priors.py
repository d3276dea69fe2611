"""Priors. Those on coefficients are scale mixtures of normal distributions, centred on zero.

Each gives its log-density up to a constant, draws, and `draw_precision`: given a coefficient, the
precision of the normal that it came from. `stretch` maps a smooth coordinate to the coefficient,
for samplers that follow gradients.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError, check_positive
from chmm_jax.model import horseshoe


@dataclasses.dataclass(frozen=True)
class CoefficientPrior:
    """The base of `Normal`, `Laplace` and `Horseshoe`."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive("scale", self.scale)

    def log_density(self, value: Array) -> Array:
        """Return the log-density of each entry, up to a constant."""
        raise NotImplementedError

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draw independent coefficients."""
        raise NotImplementedError

    def draw_precision(self, rng_key: PRNGKeyArray, value: Array) -> Array:
        """Draw the precision of the normal component behind each entry."""
        raise NotImplementedError

    def stretch(self, coordinate: Array) -> tuple[Array, Array]:
        """Return the coefficient at `coordinate`, and the coordinate's log-density."""
        return coordinate * self.scale, self.log_density(coordinate * self.scale)

    def unstretch(self, value: Array) -> Array:
        """Invert `stretch`."""
        return value / self.scale


@dataclasses.dataclass(frozen=True)
class Normal(CoefficientPrior):
    """Normal(0, scale²).

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2, 2), priors=cj.Priors(intercept=cj.Normal(2.0))).priors.intercept
        Normal(scale=2.0)
    """

    def log_density(self, value: Array) -> Array:
        return -0.5 * (value / self.scale) ** 2

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.normal(rng_key, shape)

    def draw_precision(self, rng_key: PRNGKeyArray, value: Array) -> Array:
        return jnp.full_like(value, self.scale**-2)


@dataclasses.dataclass(frozen=True)
class Laplace(CoefficientPrior):
    """Density ∝ exp(−|β| / scale).

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2, 2), priors=cj.Priors(coupling=cj.Laplace(0.5))).priors.coupling
        Laplace(scale=0.5)
    """

    def log_density(self, value: Array) -> Array:
        return -jnp.abs(value) / self.scale

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.laplace(rng_key, shape)

    def draw_precision(self, rng_key: PRNGKeyArray, value: Array) -> Array:
        # The precision is inverse Gaussian with mean 1 / (scale · |β|). This is the two-root
        # method solved for the variance, since `jax.random.wald` fails as β goes to zero.
        normal_key, root_key = jax.random.split(rng_key)
        size = jnp.abs(value) / self.scale
        half_square = jax.random.normal(normal_key, value.shape, value.dtype) ** 2 / 2
        root = size + half_square + jnp.sqrt(half_square * (half_square + 2 * size))
        other = jax.random.uniform(root_key, value.shape, value.dtype) * (root + size) > root
        return 1 / (jnp.where(other, size**2 / root, root) * self.scale**2)


@dataclasses.dataclass(frozen=True)
class Horseshoe(CoefficientPrior):
    """Density ∝ Horseshoe(scale) × Normal(0, slab²); `slab=None` is the paper's plain horseshoe.

    Without the slab, a coefficient that the data hardly inform has Cauchy tails.

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2, 2), priors=cj.Priors(coupling=cj.Horseshoe(scale=0.25, slab=None))).priors.coupling
        Horseshoe(scale=0.25, slab=None)
    """

    scale: float = 0.25
    slab: float | None = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slab is not None:
            check_positive("slab", self.slab)

    def _slab_precision(self) -> float:
        return 0.0 if self.slab is None else self.slab**-2

    def log_density(self, value: Array) -> Array:
        value = jnp.asarray(value)
        return (
            jnp.log(horseshoe.terms(value / self.scale).sum(0))
            - 0.5 * self._slab_precision() * value**2
        )

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, value, done = carry
            key, scale_key, normal_key, test_key = jax.random.split(key, 4)
            new = self.scale * jax.random.cauchy(scale_key, shape)
            new *= jax.random.normal(normal_key, shape)
            kept = jax.random.exponential(test_key, shape) >= 0.5 * self._slab_precision() * new**2
            return key, jnp.where(done, value, new), done | kept

        start = (rng_key, jnp.zeros(shape), jnp.zeros(shape, bool))
        return lax.while_loop(lambda carry: ~carry[2].all(), retry, start)[1]

    def draw_precision(self, rng_key: PRNGKeyArray, value: Array) -> Array:
        # 1 / (t + z) = ∫ exp(−η (t + z)) dη, and given η the coefficient is normal.
        node_key, rate_key = jax.random.split(rng_key)
        cumulative = jnp.cumsum(horseshoe.terms(value / self.scale), axis=0)
        threshold = jax.random.uniform(node_key, value.shape, value.dtype) * cumulative[-1]
        node = jnp.asarray(horseshoe.NODES.astype(value.dtype))[
            (cumulative[:-1] <= threshold[None]).sum(0)
        ]
        rate = node + 0.5 * (value / self.scale) ** 2
        local = jax.random.exponential(rate_key, value.shape, value.dtype) / rate
        return local / self.scale**2 + self._slab_precision()

    def stretch(self, coordinate: Array) -> tuple[Array, Array]:
        unit, log_density = horseshoe.stretch(coordinate)
        value = self.scale * unit
        return value, log_density - 0.5 * self._slab_precision() * value**2

    def unstretch(self, value: Array) -> Array:
        return horseshoe.unstretch(value / self.scale)


Concentration = float | np.ndarray | Sequence


@dataclasses.dataclass(frozen=True)
class Priors:
    """The priors of a model. A concentration is a number, or an array that broadcasts to its
    parameter without the cluster axis.

    Attributes:
        weights: Dirichlet concentration of the mixing weights.
        initial: Dirichlet concentration of the initial probabilities.
        emission: Dirichlet concentration [channel, state, symbol]. By default, a channel with as
            many symbols as states has 30 on (0, 0), 15 on the rest of the diagonal and 1
            elsewhere, and any other channel has 1 throughout. Levels with no order have 15 on (0, 0) too.
        intercept: prior of each free intercept, on a grid.
        coupling: prior of each free coupling coefficient, and of each state's effect on a hazard.
        effect: a `Normal`, for the effect of one `Covariate.scale` of a covariate, or of a level.
        transition: Dirichlet concentration of the rows of a `JointModel`.
        rate: prior of each baseline log-hazard, and in continuous time of each intercept. It is centred on
            one event in `Model.time_scale`.

    Example:
        >>> import chmm_jax as cj
        >>> priors = cj.Priors(weights=0.01, emission=[[[9, 1], [3, 7]]])  # few clusters, and a poor test
        >>> cj.Model((2,), num_clusters=5, priors=priors).priors.weights
        0.01
    """

    weights: Concentration = 1.0
    initial: Concentration = 1.0
    emission: Concentration | None = None
    intercept: CoefficientPrior = Normal(1.0)
    coupling: CoefficientPrior = Horseshoe(0.25, 2.5)
    effect: Normal = Normal(1.0)
    transition: Concentration = 1.0
    rate: CoefficientPrior = Normal(2.0)

    def __post_init__(self) -> None:
        if not isinstance(self.effect, Normal):
            raise InputError(f"priors.effect is {self.effect!r}. Pass Normal(scale).")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(field.default, CoefficientPrior):
                if not isinstance(value, CoefficientPrior):
                    raise InputError(
                        f"priors.{field.name} is {value!r}. Pass Normal(scale), Laplace(scale) "
                        "or Horseshoe(scale, slab)."
                    )
            elif value is not None or field.default is not None:
                check_positive(f"priors.{field.name}", value, scalar=False)
                object.__setattr__(self, field.name, hashable(value))


def hashable(value: Any) -> Any:
    """Turn arrays and lists into nested tuples, so that a model can be a static argument."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value
