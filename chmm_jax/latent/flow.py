"""Multiplies vectors by exp(Q × gap), with a gap of its own for each individual.

The series of `uniformisation` has too many terms if some rates are fast. A gap is then split into a short
rest, for that series, and a whole number of short units. That number is written in binary. Each of its
digits takes one product with exp(Q × unit × 2ʲ), a matrix that is squared from digit to digit. The
matrices depend on no gap, so the cost does not depend on how many gaps differ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from chmm_jax.latent import rates, uniformisation
from chmm_jax.latent.hazards import Hazards
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.latent.uniformisation import Vectors, Way, in_pieces, series
from chmm_jax.numerics import loops, precision
from chmm_jax.numerics.arithmetic import Arithmetic

Matrices = Float[Array, "chain to from"]
"""Their states are the joint states, and then one for each cause. A chain is one set of rates."""

_JUMPS_IN_A_UNIT, _USUAL_DIGITS = 0.5, 12
_JUMPS_IF_APPROXIMATE, _FEW_TERMS = 0.25, 3
_MOST_SHARED, _MOST_OWN = 64, 8
"""Up to how many joint states it is cheap to square a shared matrix, and each individual's own."""


def product(arithmetic: Arithmetic, left: Matrices, right: Matrices) -> Matrices:
    """Multiply, and make the columns sum to one again. Each squaring would double their rounding error."""
    matrices = arithmetic.matmul(left, right)
    return arithmetic.over(matrices, arithmetic.total(lax.stop_gradient(matrices), 1)[:, None])


def _num_digits(units: Array) -> Array:
    """Count the binary digits of the largest whole number.

    A rate that is not finite must not set the length of a loop. Its results are NaN in any case.
    """
    digits = precision.power_of_two(largest := units.max())[1] + 1
    return jnp.where(jnp.isfinite(largest) & (largest >= 1), digits, 0).astype(jnp.int32)


def _whole_units(way: Way, matrices: Matrices, units: Array, vectors: Array) -> Array:
    """Multiply vectors [chain, state, column] by the matrices to the powers [chain, column]."""
    arithmetic, size = way.arithmetic, vectors.shape[1]

    def one_digit(number: Array, carry: tuple[Array, Matrices]) -> tuple[Array, Matrices]:
        vectors, matrices = carry
        part, higher = (
            matrices[:, :size, :size],
            jnp.floor(units / precision.two_to_the(number, units.dtype)),
        )
        moved = arithmetic.matmul(part.mT if way.is_backward else part, vectors)
        is_one = higher > 2 * jnp.floor(higher / 2)
        return jnp.where(is_one[:, None], moved, vectors), product(arithmetic, matrices, matrices)

    return loops.repeat(one_digit, _num_digits(units), (vectors, matrices), _USUAL_DIGITS)[0]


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

    @classmethod
    def of(
        cls,
        arithmetic: Arithmetic,
        num_states: tuple[int, ...],
        transition: AdditiveTransition,
        hazards: Hazards | None,
        inputs: Float[Array, "Q N"] | None,
        hazard_inputs: Float[Array, "Q N"] | None,
    ) -> "Flow":
        """Return the chain of a transition that holds log-rates, and has an axis of candidates."""
        log_rates = rates.log_rates(transition, num_states, inputs)
        log_hazards = (
            hazards.on_joint_states(num_states, hazard_inputs) if hazards else log_rates[:0]
        )
        return cls(arithmetic, num_states, log_rates, log_hazards)

    def _dense(self) -> tuple[Matrices, Matrices]:
        """Return the identity and B, for each cluster and then each individual."""
        arithmetic, chains = self._forward.arithmetic, self._speed.size
        jumps = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], 1, chains), self._jumps)
        identity = jnp.eye(self._size + len(jumps.ending), dtype=self._speed.dtype)
        identity = jnp.repeat(arithmetic.from_probabilities(identity)[..., None], chains, 2)
        one_jump = _joined(
            uniformisation.one_jump(self._forward, jumps, _parted(identity, self._size))
        )
        return jnp.moveaxis(identity, 2, 0), jnp.moveaxis(one_jump, 2, 0)

    def generators(self) -> Matrices:
        """Return Q itself. The arithmetic must be scaled."""
        identity, one_jump = self._dense()
        away = self._speed.reshape(-1, 1, 1) * one_jump * (1 - identity)
        return away - identity * away.sum(1, keepdims=True)

    def _over_a_short_time(self, mean: Float[Array, " M #N"], terms: int) -> Matrices:
        """Return exp(Q × time) from the first terms of its series, where `mean` is λ × time."""
        arithmetic, (identity, one_jump) = self._forward.arithmetic, self._dense()

        def by_horner(so_far: Matrices, order: Array) -> tuple[Matrices, None]:
            factor = arithmetic.from_probabilities(mean.reshape(-1, 1, 1) / order)
            return arithmetic.add(
                identity, arithmetic.times(factor, arithmetic.matmul(one_jump, so_far))
            ), None

        sums, _ = lax.scan(by_horner, identity, jnp.arange(terms, 0, -1, dtype=mean.dtype))
        return arithmetic.normalise(sums, 1)[0]

    def _of_one_unit(self) -> Matrices:
        terms = uniformisation.num_terms(
            self._forward, np.array(_JUMPS_IN_A_UNIT, self._speed.dtype)
        )
        return self._over_a_short_time(self._speed * self._unit, int(terms))

    def approximate_matrices(self, time: Float[Array, ""]) -> Matrices:
        """Return exp(Q × time) to about one part in 10⁴."""
        arithmetic, mean = self._forward.arithmetic, self._speed * time
        halvings = _num_digits(lax.stop_gradient(mean) / _JUMPS_IF_APPROXIMATE)
        short = self._over_a_short_time(
            mean / precision.two_to_the(halvings, mean.dtype), _FEW_TERMS
        )
        return loops.repeat(lambda _, x: product(arithmetic, x, x), halvings, short, _FEW_TERMS)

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
        return loops.either(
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
