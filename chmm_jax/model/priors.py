"""Priors. Those on coefficients are scale mixtures of normal distributions, centred on zero.

Each gives its log-density up to a constant, draws, and `draw_precision`: given a coefficient, the
precision of the normal that it came from. `stretch` maps a smooth coordinate to the coefficient,
for samplers that follow gradients.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError, check_positive, check_shape, is_traced
from chmm_jax.model.own_prior import OwnTerm
from chmm_jax.model.tracing import Number

Class = TypeVar("Class", bound=type)

_NODES = np.exp(np.arange(-40, 3.6, 0.5))
_WEIGHTS = _NODES * np.exp(-_NODES)
_KNOTS = np.exp(np.arange(-32, 9, 0.75))
_STEEPENING, _REACH = 1.0, 2.0


def _leading(constants: np.ndarray, like: Array) -> Array:
    return jnp.asarray(constants.astype(like.dtype)).reshape(-1, *(1,) * like.ndim)


def horseshoe_terms(value: Array) -> Array:
    """Return the terms of the density of the horseshoe of scale one, on a new leading axis.

    The density is ∝ ∫ exp(−t) / (t + β²/2) dt. The trapezoidal rule in log t turns it into a mixture
    of Cauchy densities that is good to a relative 1e-7 wherever |β| > 1e-5, and finite at the pole.
    """
    return _leading(_WEIGHTS, value) / (_leading(_NODES, value) + 0.5 * value[None] ** 2)


@functools.cache
def _fit() -> tuple[float, np.ndarray]:
    """Fit log(β / v) = a + Σ b_j log(v² + knot_j), where v is the Cauchy quantile of β's."""
    value, masses = np.exp(np.linspace(-18, 8, 600)), _WEIGHTS / np.sqrt(_NODES)
    cauchy = np.tan(np.arctan(value[:, None] / np.sqrt(2 * _NODES)) @ masses / masses.sum())
    basis = np.log((cauchy[:, None] ** 2 + _KNOTS) / (cauchy[:, None] ** 2 + 1))
    fitted = np.linalg.lstsq(
        np.c_[np.ones(len(value)), basis], np.log(value / cauchy), rcond=1e-11
    )[0]
    return float(fitted[0]), fitted[1:]


def horseshoe_stretch(coordinate: Array) -> tuple[Array, Array]:
    """Return β at `coordinate`, and the coordinate's log-density up to a constant.

    Leapfrog steps err each time they cross the horseshoe's pole, however small they are. This map removes
    it: it takes a Cauchy variable to a horseshoe one through their quantile functions. It is a
    least-squares fit, whose density is the horseshoe's to a relative 1e-6 wherever |β| > 1e-4.
    """
    # The map grows steeper away from zero, which shortens the tails of weakly informed coefficients.
    far = coordinate**2 / (coordinate**2 + _REACH**2)
    cauchy = coordinate * (1 + _STEEPENING * far)
    log_density = jnp.log1p(_STEEPENING * far * (3 - 2 * far)) - jnp.log1p(cauchy**2)
    offset, fitted = _fit()
    square, knots, powers = cauchy[None] ** 2, _leading(_KNOTS, cauchy), _leading(fitted, cauchy)
    log_ratio = offset + (powers * jnp.log((square + knots) / (square + 1))).sum(0)
    return cauchy * jnp.exp(log_ratio), log_density


def horseshoe_unstretch(value: Array) -> Array:
    """Invert `horseshoe_stretch` by Newton's method."""

    def newton(_: int, coordinate: Array) -> Array:
        reached, slope = jax.jvp(
            lambda x: horseshoe_stretch(x)[0], (coordinate,), (jnp.ones_like(value),)
        )
        return coordinate - (reached - value) / slope

    return lax.fori_loop(0, 30, newton, value)


def _as_pytree(kind: Class) -> Class:
    """Make each number of a dataclass a leaf, and each array of them. It is rebuilt without checks."""
    names = [field.name for field in dataclasses.fields(kind)]

    def flatten(node: object) -> tuple[list, None]:
        values = (getattr(node, name) for name in names)
        return [np.array(x, float) if isinstance(x, tuple) else x for x in values], None

    def unflatten(_: None, values: Sequence) -> object:
        node: object = object.__new__(kind)
        vars(node).update(zip(names, values, strict=True))
        return node

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


def hashable(value: object) -> PyTree:
    """Turn arrays and lists into nested tuples, so that a model can be a static argument."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


def _positive(name: str, value: object, scalar: bool = True) -> PyTree:
    """Return checked numbers that can be hashed. Traced ones cannot be refused, and are NaN if wrong."""
    if not is_traced(value):
        check_positive(name, value, scalar)
        return hashable(value)
    array = jnp.asarray(value, float)
    if scalar:
        check_shape(name, array, (), "one number; jax.vmap goes over several")
    return jnp.where((array > 0) & (array < jnp.inf), array, jnp.nan)


@dataclasses.dataclass(frozen=True)
class CoefficientPrior:
    """The base of `Normal`, `Laplace` and `Horseshoe`."""

    scale: Number = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", _positive("scale", self.scale))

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


@_as_pytree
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


@_as_pytree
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


@_as_pytree
@dataclasses.dataclass(frozen=True)
class Horseshoe(CoefficientPrior):
    """Density ∝ Horseshoe(scale) × Normal(0, slab²); `slab=None` is the paper's plain horseshoe.

    Without the slab, a coefficient that the data hardly inform has Cauchy tails.

    Example:
        >>> import chmm_jax as cj
        >>> cj.Model((2, 2), priors=cj.Priors(coupling=cj.Horseshoe(scale=0.25, slab=None))).priors.coupling
        Horseshoe(scale=0.25, slab=None)
    """

    scale: Number = 0.25
    slab: Number | None = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slab is not None:
            object.__setattr__(self, "slab", _positive("slab", self.slab))

    def _slab_precision(self) -> Number:
        return 0.0 if self.slab is None else self.slab**-2

    def log_density(self, value: Array) -> Array:
        value = jnp.asarray(value)
        return (
            jnp.log(horseshoe_terms(value / self.scale).sum(0))
            - 0.5 * self._slab_precision() * value**2
        )

    def draw(self, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, value, done = carry
            key, scale_key, normal_key, test_key = jax.random.split(key, 4)
            new = self.scale * jax.random.cauchy(scale_key, shape)
            new *= jax.random.normal(normal_key, shape)
            penalty = 0.5 * self._slab_precision() * new**2
            kept = ~(jax.random.exponential(test_key, shape) < penalty)  # NaN ends the loop too.
            return key, jnp.where(done, value, new), done | kept

        start = (rng_key, jnp.zeros(shape), jnp.zeros(shape, bool))
        return lax.while_loop(lambda carry: ~carry[2].all(), retry, start)[1]

    def draw_precision(self, rng_key: PRNGKeyArray, value: Array) -> Array:
        # 1 / (t + z) = ∫ exp(−η (t + z)) dη, and given η the coefficient is normal.
        node_key, rate_key = jax.random.split(rng_key)
        cumulative = jnp.cumsum(horseshoe_terms(value / self.scale), axis=0)
        threshold = jax.random.uniform(node_key, value.shape, value.dtype) * cumulative[-1]
        node = jnp.asarray(_NODES.astype(value.dtype))[(cumulative[:-1] <= threshold[None]).sum(0)]
        rate = node + 0.5 * (value / self.scale) ** 2
        local = jax.random.exponential(rate_key, value.shape, value.dtype) / rate
        return local / self.scale**2 + self._slab_precision()

    def stretch(self, coordinate: Array) -> tuple[Array, Array]:
        unit, log_density = horseshoe_stretch(coordinate)
        value = self.scale * unit
        return value, log_density - 0.5 * self._slab_precision() * value**2

    def unstretch(self, value: Array) -> Array:
        return horseshoe_unstretch(value / self.scale)


Concentration = Number | np.ndarray | Sequence


@_as_pytree
@dataclasses.dataclass(frozen=True)
class Priors:
    """The priors of a model. A concentration is a number, or an array that broadcasts to its
    parameter without the cluster axis.

    It is a pytree, and its scales, slabs and concentrations may be traced.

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

    # This has no annotation, so that it is a field of `PriorsWithOwnTerms` alone.
    own_terms = cast(tuple[OwnTerm, ...], ())

    def __post_init__(self) -> None:
        if not isinstance(self.effect, Normal):
            raise InputError(f"priors.effect is {self.effect!r}. Pass Normal(scale).")
        for field in dataclasses.fields(Priors):
            value = getattr(self, field.name)
            if isinstance(field.default, CoefficientPrior):
                if not isinstance(value, CoefficientPrior):
                    raise InputError(
                        f"priors.{field.name} is {value!r}. Pass Normal(scale), Laplace(scale) "
                        "or Horseshoe(scale, slab)."
                    )
                object.__setattr__(self, field.name, dataclasses.replace(value))
            elif value is not None or field.default is not None:
                checked = _positive(f"priors.{field.name}", value, scalar=False)
                object.__setattr__(self, field.name, checked)


@dataclasses.dataclass(frozen=True)
class PriorsWithOwnTerms(Priors):
    """Priors to whose log-density the user's own terms are added."""

    own_terms: tuple[OwnTerm, ...] = ()


def default_concentration(
    is_square: np.ndarray, is_unordered: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The paper's prior says that a test with a symbol for each state is mostly right.

    It expects fewer errors in state 0, unless the levels have no order.
    """
    accurate = np.tile(1 + 14 * np.eye(shape[0], shape[1]), (len(is_square), 1, 1))
    accurate[~is_unordered, 0, 0] = 30
    return np.where(is_square[:, None, None], accurate, 1)
