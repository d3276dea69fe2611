"""Rows of probabilities with a Dirichlet prior."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.errors import InputError
from chmm_jax.model.blocks import Block, for_each_cluster, last_of_row, scatter
from chmm_jax.model.priors import Concentration
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray, Values

_SPARSE_CONCENTRATION = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(Block):
    """Rows of probabilities. The allowed entries share what `fixed` leaves, by a Dirichlet.

    Coordinates are log-ratios to the entry of largest concentration. Where that entry dominates,
    as for an accurate test, the others are error rates whose posterior is about normal but for the
    boundary at zero. Its logarithm would have a steep edge, where NUTS diverges, so with `has_error_rates`
    the coordinate is linear in the ratio there, and logarithmic only close to zero.

    Attributes:
        prior: the concentration, which broadcasts to one cluster's rows. A `SparseSimplex` may trace it.
    """

    prior: AnyArray
    fixed: np.ndarray
    has_error_rates: bool = False

    @property
    def concentration(self) -> np.ndarray:
        """That of each entry."""
        return nx.namespace(self.prior).broadcast_to(self.prior, self.shape)

    @property
    def prior_pattern(self) -> np.ndarray:
        """Numbers that are equal where two entries are known to have the same prior, and zero if fixed.

        The entries of a traced array are all taken to differ.
        """
        if isinstance(self.prior, np.ndarray):
            return self.concentration * self.allowed
        return np.arange(1, self.prior.size + 1).reshape(self.prior.shape) * self.allowed

    @property
    def used(self) -> np.ndarray:
        """The rows that are not padding, with a last axis of length one."""
        return (self.allowed | (self.fixed > 0)).any(-1, keepdims=True)

    def check_ties(self) -> None:
        for marks in (self.allowed, self.fixed, self.prior_pattern):
            sums = np.broadcast_to(marks.sum(-1, keepdims=True), self.shape)
            if (self.tie(marks) != marks).any() or (self.tie(sums) != sums).any():
                raise InputError(
                    f"A tie joins rows of {self.name} that differ in their length, their fixed entries or "
                    "their prior. Make those alike, or choose fewer rows."
                )

    @property
    def constant(self) -> np.ndarray:
        return self.fixed + self._remainder * (self.allowed & ~self.tie(self.estimated))

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        concentration = self.concentration * self.allowed
        return last_of_row(self.allowed & (concentration == concentration.max(-1, keepdims=True)))

    @functools.cached_property
    def _turning_ratio(self) -> np.ndarray:
        """For each error rate, the ratio above which its coordinate is linear; zero for other coordinates."""
        is_error_rate = self.has_error_rates & (self._top >= 5 * np.maximum(self.concentration, 1))
        return np.where(is_error_rate, 0.5 / np.maximum(self._top, 1), 0)[self.free]

    @property
    def _top(self) -> np.ndarray:
        """The concentration of each row's dependent entry."""
        return (self.concentration * self.dependent).sum(-1, keepdims=True)

    @property
    def centre(self) -> np.ndarray:
        own = np.broadcast_to(self.concentration, self.shape)[self.free]
        top = np.broadcast_to(self._top, self.shape)[self.free]
        return np.where(self._turning_ratio > 0, own, np.log(own / top))

    @property
    def _remainder(self) -> np.ndarray:
        return 1 - self.fixed.sum(-1, keepdims=True)

    def _fill(self, logits: Array) -> tuple[Array, Array]:
        log_shares = nx.log_softmax(jnp.where(self.allowed, logits, -jnp.inf), axis=logits.ndim - 1)
        value = self.fixed.astype(logits.dtype) + self._remainder * jnp.exp(log_shares)
        return self.tie(value), log_shares

    def _with_log_density(self, logits: Array, log_slope: Array) -> tuple[Array, Array]:
        """Return what `constrain` does, given the log-Jacobian from the coordinates to the logits."""
        value, log_shares = self._fill(logits)
        concentration = self.concentration.astype(value.dtype)
        return value, log_slope + (concentration * jnp.where(self.leading, log_shares, 0)).sum()

    def draw(self, rng_key: PRNGKeyArray, counts: Array | None = None) -> Array:
        """Draw from the prior, or from the posterior given `counts`."""
        if not self.size:
            return jnp.asarray(self.constant, float)
        concentration = jnp.asarray(self.concentration[self.leading], float)
        if counts is not None:
            if self.leaders is not None:
                counts = jnp.zeros(counts.size, counts.dtype).at[self.leaders].add(counts)
            concentration += counts.reshape(self.shape)[self.leading].astype(concentration.dtype)
        # Logarithms keep a row from being all zero when the concentration is tiny.
        return self._fill(scatter(log_gamma_variates(rng_key, concentration), self.leading))[0]

    def log_prior(self, value: Array) -> Array:
        """Under a concentration below one, a draw may underflow. It then counts as the smallest float."""
        power, value = self.concentration[self.estimated] - 1, value[self.estimated]
        least = (power < 0).astype(value.dtype) * jnp.finfo(value.dtype).tiny
        return xlogy(power.astype(value.dtype), jnp.maximum(value, least)).sum()

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        log_slope = jnp.zeros((), coordinates.dtype)
        if (is_error_rate := self._turning_ratio > 0).any():
            turning_ratio = np.where(is_error_rate, self._turning_ratio, 1e-3)
            log_ratio, log_slopes = _log_ratio_of_error_rate(coordinates, turning_ratio)
            coordinates = jnp.where(is_error_rate, log_ratio, coordinates)
            log_slope = log_slopes[is_error_rate].sum()
        return self._with_log_density(scatter(coordinates, self.free), log_slope)

    def unconstrain(self, value: Array) -> Array:
        """Invert `constrain`. A probability that has underflowed counts as the smallest float."""
        logs = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
        log_ratio = (logs - jnp.where(self.dependent, logs, 0).sum(-1, keepdims=True))[self.free]
        is_error_rate = self._turning_ratio > 0
        rise = jax.nn.softplus(log_ratio) / np.where(is_error_rate, self._turning_ratio, 1)
        return jnp.where(is_error_rate, (rise + jnp.log(-jnp.expm1(-rise))) / 2, log_ratio)

    def renumbered(self, coordinates: Values, order: AnyArray) -> Values:
        if len(self.shape) == 1:
            return self._reordered_row(coordinates, order)
        return super().renumbered(coordinates, order)

    def _reordered_row(self, coordinates: Values, order: AnyArray) -> Values:
        """The weights are a single row, whose entries are the clusters."""
        logs = nx.namespace(coordinates).pad(coordinates, ((0, 0), (0, 1)))[:, order]
        return logs[:, :-1] - logs[:, -1:]


@dataclasses.dataclass(frozen=True, eq=False)
class SparseSimplex(Simplex):
    """Rows with a concentration far below one, under which an entry may be e⁻¹⁰⁰ or smaller.

    Log-ratios would then range over hundreds of units, and end at a steep edge where the data rule them out.
    Each entry instead takes a share of what the entries before it have left (stick-breaking). The
    logit of that share is the coordinate near zero, grows exponentially further out, and in the end
    grows linearly, with a slope of 1 / (2 × the least concentration).

    This is right for any concentration, so it also serves those that are traced.
    """

    @functools.cached_property
    def dependent(self) -> np.ndarray:
        return last_of_row(self.allowed)

    @property
    def _steepest(self) -> Number:
        least = self.concentration[self.allowed].min(initial=0.5)
        return 0.5 / (least if isinstance(least, jax.Array) else float(least))

    def _logits(self, coordinates: Values) -> Values:
        xp, steepest = nx.namespace(coordinates, self.prior), self._steepest
        return xp.multiply(steepest, xp.arcsinh(xp.sinh(coordinates) / steepest))

    def _coordinates(self, logits: Values) -> Values:
        xp = nx.namespace(logits, self.prior)
        return xp.arcsinh(self._steepest * xp.sinh(logits / self._steepest))

    @property
    def centre(self) -> np.ndarray:
        own = self.concentration * self.allowed
        later = own.sum(-1, keepdims=True) - own.cumsum(-1)
        return self._coordinates(nx.namespace(own).log(own[self.free] / later[self.free]))

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        logits = scatter(free := self._logits(coordinates), self.free)
        taken, left = (jnp.where(self.free, jax.nn.log_sigmoid(x), 0) for x in (logits, -logits))
        earlier = jnp.triu(jnp.ones((self.shape[-1],) * 2, logits.dtype), 1)
        flat = free / self._steepest
        log_slope = (jnp.logaddexp(coordinates, -coordinates) - jnp.logaddexp(flat, -flat)).sum()
        return self._with_log_density(taken + nx.matmul(left, earlier), log_slope)

    def unconstrain(self, value: Array) -> Array:
        """Invert `constrain`. A probability that has underflowed counts as the smallest float."""
        own = jnp.where(self.allowed, jnp.maximum(value, jnp.finfo(value.dtype).tiny), 0)
        later = nx.matmul(own, jnp.tril(jnp.ones((self.shape[-1],) * 2, own.dtype), -1))
        return self._coordinates(jnp.log(own[self.free]) - jnp.log(later[self.free]))

    def _reordered_row(self, coordinates: Values, order: AnyArray) -> Values:
        xp, logits = nx.namespace(coordinates), self._logits(coordinates)
        taken, left = -xp.logaddexp(0, -logits), -xp.logaddexp(0, logits).cumsum(1)
        logs = (xp.pad(taken, ((0, 0), (0, 1))) + xp.pad(left, ((0, 0), (1, 0))))[:, order]
        later = xp.logaddexp.accumulate(logs[:, :0:-1], axis=1)[:, ::-1]
        return self._coordinates(logs[:, :-1] - later)


def _log_ratio_of_error_rate(coordinate: Array, turning_ratio: np.ndarray) -> tuple[Array, Array]:
    """Return the logarithm of expm1(turning_ratio · softplus(2 · coordinate)), and of its slope."""
    # Far below zero both functions are straight lines, and the formula would underflow.
    floor = -15.0
    inner = jnp.maximum(2 * coordinate, floor)
    rise = jax.nn.softplus(inner) * turning_ratio
    log_share = jnp.log(-jnp.expm1(-rise))
    log_slope = jax.nn.log_sigmoid(inner) - log_share + np.log(2 * turning_ratio)
    return rise + log_share + (2 * coordinate - inner), log_slope


def dirichlet_block(
    name: str,
    axes: tuple[str, ...],
    allowed: np.ndarray,
    concentration: Concentration,
    num_clusters: int,
) -> Simplex:
    """Return rows of probabilities for every cluster. `axes` and `allowed` describe one cluster's."""
    is_known = not isinstance(concentration, jax.Array)
    prior = (
        concentration if isinstance(concentration, jax.Array) else np.array(concentration, float)
    )
    try:
        known = np.broadcast_to(prior if is_known else np.zeros(prior.shape), allowed.shape)
    except ValueError:
        raise InputError(
            f"priors.{name} has shape {np.shape(concentration)}. Pass one number"
            + (f", or an array of shape {allowed.shape}: ({', '.join(axes)})." if axes else ".")
        ) from None
    is_dense = is_known and (known[allowed] >= _SPARSE_CONCENTRATION).all()
    kind = Simplex if is_dense else SparseSimplex
    allowed = for_each_cluster(allowed, num_clusters)
    return kind(name, ("cluster", *axes), allowed, prior, np.zeros(allowed.shape))


def log_gamma_variates(rng_key: PRNGKeyArray, concentration: Array) -> Array:
    """Draw all entries in one loop, by Marsaglia and Tsang's (2000) rejection method.

    `jax.random.loggamma` splits a key for every entry and nests two loops. In a Gibbs sweep that took
    two fifths of the time to compile and a fifth of the time to run.
    """
    dtype = concentration.dtype
    # Gamma(a) is Gamma(a + 1) × U^(1/a). In logarithms that holds up for a tiny concentration.
    offset = concentration + 2 / 3

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, logs, done = carry
        key, shape = jax.random.fold_in(rng_key, attempt), (3, *concentration.shape)
        normal, test, boost = jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2
        normal = 2**0.5 * lax.erf_inv(2 * normal - 1)
        shift = normal / jnp.sqrt(9 * offset)
        accepted = (shift > -1) & (jnp.log(test) < 3 * offset * _log1p_remainder(shift))
        new = jnp.log(offset) + 3 * jnp.log1p(shift) + jnp.log(boost) / concentration
        return attempt + 1, jnp.where(done, logs, new), done | accepted

    start = (jnp.int32(0), concentration, jnp.isnan(concentration))
    return lax.while_loop(lambda carry: ~carry[2].all(), retry, start)[1]


def _log1p_remainder(x: Array) -> Array:
    """Return log(1 + x) less its cubic Taylor polynomial, without cancellation near zero."""
    series = x**4 * sum((-x) ** power * (-1 / (power + 4)) for power in range(12))
    return jnp.where(jnp.abs(x) < 0.05, series, jnp.log1p(x) - x + x**2 / 2 - x**3 / 3)
