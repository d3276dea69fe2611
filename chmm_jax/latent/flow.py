"""Multiplies vectors by exp(Q × gap), with a gap of its own for each individual.

The series of `uniformisation` has too many terms if some rates are fast. A gap is then split into a short
rest, for that series, and a whole number of short units. That number is written in binary. Each of its
digits takes one product with exp(Q × unit × 2ʲ), a matrix that is squared from digit to digit. The
matrices depend on no gap, so the cost does not depend on how many gaps differ.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.latent import uniformisation
from chmm_jax.latent.uniformisation import Vectors, Way, in_pieces, series
from chmm_jax.numerics import loops, precision, underflow
from chmm_jax.numerics.arithmetic import Arithmetic

Matrices = Float[Array, "chain to from"]
"""Their states are the joint states, and then one for each cause. A chain is one set of rates."""

_JUMPS_IN_A_UNIT, _USUAL_DIGITS = 0.5, 12
_MOST_SHARED, _MOST_OWN = 64, 8
"""Up to how many joint states it is cheap to square a shared matrix, and each individual's own."""


def _stochastic(arithmetic: Arithmetic, matrices: Matrices) -> Matrices:
    """Make the columns sum to one again. Each squaring would double their rounding error."""
    return arithmetic.normalise(matrices, 1)[0]


def squared(arithmetic: Arithmetic, matrices: Matrices) -> Matrices:
    """Return the matrices of twice the time."""
    return _stochastic(arithmetic, arithmetic.matmul(matrices, matrices))


def num_digits(units: Array) -> Array:
    """Count the binary digits of the largest whole number.

    A rate that is not finite must not set the length of a loop. Its results are NaN in any case.
    """
    digits = precision.power_of_two(largest := units.max())[1] + 1
    return jnp.where(jnp.isfinite(largest) & (largest >= 1), digits, 0).astype(jnp.int32)


def _one_digit(way: Way, _: Array, carry: tuple, __: None) -> tuple[Array, Matrices, Array]:
    """Take the lowest binary digit off the numbers of units. The vectors are [chain, state, column]."""
    (vectors, matrices, units), arithmetic = carry, way.arithmetic
    units, size = lax.stop_gradient(units), vectors.shape[1]
    higher, part = jnp.floor(units / 2), matrices[:, :size, :size]
    moved = arithmetic.matmul(part.mT if way.is_backward else part, vectors)
    vectors = jnp.where((units > 2 * higher)[:, None], moved, vectors)
    return vectors, squared(arithmetic, matrices), higher


def _whole_units(way: Way, matrices: Matrices, units: Array, vectors: Array) -> Array:
    """Multiply vectors [chain, state, column] by the matrices to the powers [chain, column]."""
    turn = functools.partial(_one_digit, way)
    return loops.repeat(turn, _USUAL_DIGITS, num_digits(units), (vectors, matrices, units), None)[0]


def _joined(vectors: Vectors) -> Float[Array, "S+J M N"]:
    return jnp.concatenate(jax.tree.leaves(vectors))


def _parted(joined: Float[Array, "S+J M N"], size: int) -> Vectors:
    return Vectors(joined[:size], joined[size:] if len(joined) > size else None)


class Flow:
    """The chain with these rates. Their last axis has length one if all individuals share them.

    Args:
        arithmetic: how the vectors are held.
        num_states: of each process.
        log_rates: of each shift; see `rates`.
        log_hazards: of each cause that ends follow-up.
    """

    def __init__(
        self,
        arithmetic: Arithmetic,
        num_states: tuple[int, ...],
        log_rates: Float[Array, "E S M #N"],
        log_hazards: Float[Array, "J S M #N"],
    ) -> None:
        self._forward, self._size = Way(arithmetic, num_states), log_rates.shape[1]
        self._jumps, self._speed = uniformisation.uniformised(arithmetic, log_rates, log_hazards)
        self._is_shared = self._speed.shape[1] == 1
        # A power of two divides every gap without a rounding error.
        self._unit = precision.power_of_two(_JUMPS_IN_A_UNIT / self._speed)[0]
        self._is_small = self._size <= (_MOST_SHARED if self._is_shared else _MOST_OWN)
        self._matrices = self._of_one_unit() if self._is_shared and self._is_small else None

    def _of_one_unit(self) -> Matrices:
        """Return exp(Q × unit), by taking the columns of the identity forward."""
        arithmetic, chains = self._forward.arithmetic, self._speed.size
        jumps = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], 1, chains), self._jumps)
        identity = jnp.eye(self._size + len(jumps.ending), dtype=self._speed.dtype)
        identity = jnp.repeat(arithmetic.from_probabilities(identity)[..., None], chains, 2)
        mean = (self._speed * self._unit).reshape(1, chains)
        columns = series(self._forward, jumps, mean, _parted(identity, self._size))
        return _stochastic(arithmetic, jnp.moveaxis(_joined(columns), 2, 0))

    def _by_squaring(self, way: Way, vectors: Vectors, gaps: Float[Array, " N"]) -> Vectors:
        matrices = self._of_one_unit() if self._matrices is None else self._matrices
        units = jnp.floor(lax.stop_gradient(gaps)[None] / self._unit)
        rest = self._speed * (gaps[None] - units * self._unit)
        joined = _joined(series(way, self._jumps, rest, vectors))
        columns = joined.reshape(len(joined), len(matrices), -1).swapaxes(0, 1)
        columns = _whole_units(way, matrices, units.reshape(len(matrices), -1), columns)
        return _parted(columns.swapaxes(0, 1).reshape(joined.shape), self._size)

    def _over(self, way: Way, vectors: Vectors, gaps: Float[Array, " N"]) -> Vectors:
        if self._matrices is not None:
            return self._by_squaring(way, vectors, gaps)
        mean, size = self._speed * gaps[None], self._size
        by_series, longest = series, uniformisation.LONGEST
        if not self._is_small:
            # About this many terms of the series cost as much as the squaring does.
            by_series = in_pieces
            longest = size * (1 + size / (len(gaps) if self._is_shared else 1))
        return underflow.either(
            mean.max() <= longest,
            lambda: by_series(way, self._jumps, mean, vectors),
            # Without a checkpoint, a gradient would fill memory for the matrices even where none is made.
            jax.checkpoint(lambda: self._by_squaring(way, vectors, gaps)),
        )

    def push(self, probabilities: Vectors, gaps: Float[Array, " N"]) -> Vectors:
        """Return the probabilities of the states after the gaps."""
        return self._over(self._forward, probabilities, gaps)

    def pull(self, values: Vectors, gaps: Float[Array, " N"]) -> Vectors:
        """Return the mean of `values` after the gaps, from each state. Those of None count as zero."""
        return self._over(self._forward._replace(is_backward=True), values, gaps)
