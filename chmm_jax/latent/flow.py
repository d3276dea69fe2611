"""Multiplies vectors by exp(Q × gap), with a gap of its own for each individual.

Uniformisation gives exp(Q × time) = Σ Poisson(k; λ × time) Bᵏ. Here λ is a little above the fastest total
rate, and B = I + Q / λ is a matrix of probabilities. No term is negative, so nothing cancels.

That series has about λ × time terms, too many if some rates are fast. A gap is then split into a short
rest, for that series, and a whole number of short units. That number is written in binary. Each of its
digits takes one product with exp(Q × unit × 2ʲ), a matrix that is squared from digit to digit. The
matrices depend on no gap, so the cost does not depend on how many gaps differ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaincinv

from chmm_jax.latent import joint
from chmm_jax.latent.hazards import Hazards
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import derivatives, fences, loops, precision
from chmm_jax.numerics.arithmetic import Arithmetic
from chmm_jax.numerics.arrays import AnyArray

LONGEST = 48.0
"""The largest λ × time of one series. Its sum grows to e⁴⁸, which float32 still holds."""
_USUAL_TERMS, _USUAL_PIECES = 32, 8
Matrices = Float[Array, "chain to from"]
"""Their states are the joint states, and then one for each cause. A chain is one set of rates."""
_JUMPS_IN_A_UNIT, _USUAL_DIGITS = 0.5, 12
_JUMPS_IF_APPROXIMATE, _FEW_TERMS = 0.25, 3
_MOST_SHARED, _MOST_OWN = 64, 8
"""Up to how many joint states it is cheap to square a shared matrix, and each individual's own."""


class Shifts(NamedTuple):
    """The entries of Q off its diagonal. One process jumps at a time, so each joint state has few.

    A shift is one process and the number of places by which its state goes up, counted in a circle.

    Attributes:
        leads_to: where the jump out of that joint state ends.
        comes_from: where the jump into it begins.
    """

    process: Int[np.ndarray, "E 1"]
    to_state: Int[np.ndarray, "E S"]
    leads_to: Int[np.ndarray, "E S"]
    comes_from: Int[np.ndarray, "E S"]


@functools.cache
def shifts_of(num_states: tuple[int, ...]) -> Shifts:
    """List the shifts. A process of one state has none."""
    pairs = [(c, places) for c, count in enumerate(num_states) for places in range(1, count)]
    process, places = np.array(pairs, np.int32).reshape(-1, 2).T
    before = joint.enumerate_states(num_states)[process]
    after = (before + places[:, None]) % np.array(num_states, np.int32)[process, None]
    codes = np.arange(before.shape[1], dtype=np.int32)
    leads_to = codes + (after - before) * joint.strides(num_states)[process, None]
    return Shifts(process[:, None], after, leads_to, leads_to.argsort(1).astype(np.int32))


def _log_rates(
    transition: AdditiveTransition,
    num_states: tuple[int, ...],
    inputs: Float[AnyArray, "Q N"] | None,
) -> Float[Array, "E S M #N"]:
    """Return intercept + coupling + effects for every shift. `transition` has an axis of candidates."""
    is_target = (
        shifts_of(num_states).to_state[:, None]
        == nx.positions(transition.intercept.shape[-1], 1)[None]
    )
    of_process = joint.logits(transition, num_states, inputs)[shifts_of(num_states).process[:, 0]]
    return nx.total(jnp.where(is_target[..., None, None], of_process, 0), 1)


class Vectors(NamedTuple):
    """A number for each joint state, and one for having ended by each cause unless that is None."""

    followed: Float[Array, "S M N"]
    ended: Float[Array, "J M N"] | None = None


class Way(NamedTuple):
    """How vectors are multiplied. Backward is Q times a vector, and forward is a vector times Q."""

    arithmetic: Arithmetic
    num_states: tuple[int, ...]
    is_backward: bool = False


class Jumps(NamedTuple):
    """The entries of B by the state that is left, as the arithmetic holds them. `moving` is by shift."""

    staying: Float[Array, "S M #N"]
    moving: tuple[Float[Array, "S M #N"], ...]
    ending: Float[Array, "J S M #N"]


def uniformised(
    arithmetic: Arithmetic,
    log_rates: Float[Array, "E S M #N"],
    log_hazards: Float[Array, "J S M #N"],
) -> tuple[Jumps, Float[Array, "M N"]]:
    """Return B and λ. Any λ gives the same result, so the gradient takes it for a constant."""
    count = max(log_rates.shape[3], log_hazards.shape[3])
    logs = jnp.concatenate(
        [jnp.broadcast_to(x, (*x.shape[:3], count)) for x in (log_rates, log_hazards)]
    )
    if not len(logs):
        logs = jnp.full((1, *logs.shape[1:]), -jnp.inf, logs.dtype)
    fastest = nx.log_total(lax.stop_gradient(logs := fences.materialise(logs))).max(0)
    log_speed = fences.materialise(jnp.where(fastest == -jnp.inf, 0, fastest + 0.02))
    logs -= log_speed[None, None]
    leaving, moves = arithmetic.from_logs(logs), len(log_rates)
    staying = arithmetic.from_logs(jnp.log1p(-nx.total(jnp.exp(logs))))
    jumps = Jumps(staying, tuple(leaving[:moves]), leaving[moves : moves + len(log_hazards)])
    return fences.materialise(jumps), jnp.exp(log_speed)


def _shifted(num_states: tuple[int, ...], shift: int, is_backward: bool, array: Array) -> Array:
    """Take each joint state's row from where a shift leads, or from where it comes.

    The gradient is the opposite shift. JAX's own would be a scatter, which is several times slower.
    """
    shifts = shifts_of(num_states)
    there, back = shifts.leads_to[shift], shifts.comes_from[shift]
    there, back = (there, back) if is_backward else (back, there)
    return derivatives.with_transpose(
        lambda x: loops.take(x, there), lambda x: loops.take(x, back), array
    )


def _after_one_jump(way: Way, jumps: Jumps, vectors: Vectors) -> Vectors:
    """Multiply by B."""
    (arithmetic, num_states, is_backward), (followed, ended) = way, vectors
    terms = [arithmetic.times(jumps.staying, followed)]
    for shift, moving in enumerate(jumps.moving):
        if is_backward:
            terms.append(arithmetic.times(moving, _shifted(num_states, shift, True, followed)))
        else:
            terms.append(_shifted(num_states, shift, False, arithmetic.times(moving, followed)))
    if ended is not None and is_backward:
        terms += map(arithmetic.times, jumps.ending, ended[:, None])
    elif ended is not None:
        leaving = arithmetic.times(jumps.ending, followed[None])
        ended = arithmetic.add(ended, arithmetic.total(leaving, 1))
    return Vectors(arithmetic.add(*terms), ended)


def after_known_jumps(
    way: Way,
    transition: AdditiveTransition,
    inputs: Float[AnyArray, "Q N"] | None,
    has_jumped: Bool[AnyArray, "C N"],
    values: Float[Array, "S M N"],
) -> Float[Array, "S M N"]:
    """Multiply by the rates of each process that jumps at this very moment, one process after another."""
    arithmetic, num_states, is_backward = way
    rates = arithmetic.from_logs(_log_rates(transition, num_states, inputs))
    owners = shifts_of(num_states).process[:, 0]
    for process in np.unique(owners)[:: -1 if is_backward else 1]:
        terms = [
            arithmetic.times(rates[shift], _shifted(num_states, shift, True, values))
            if is_backward
            else _shifted(num_states, shift, False, arithmetic.times(rates[shift], values))
            for shift in np.flatnonzero(owners == process).tolist()
        ]
        values = jnp.where(has_jumped[process][None, None], arithmetic.add(*terms), values)
    return values


def num_terms(way: Way, mean: Float[Array | np.ndarray, "..."]) -> Int[Array | np.ndarray, ""]:
    """Count the terms after the first that leave out less than a rounding error of a Poisson distribution.

    A state that is several jumps away has only the later terms, so there is one more for each shift.
    """
    largest, error = mean.max(), float(jnp.finfo(mean.dtype).eps) / 2
    suffices_up_to = gammaincinv(np.arange(1, 150), error).astype(mean.dtype)
    terms = (largest > suffices_up_to).sum(dtype=np.int32) + len(shifts_of(way.num_states).process)
    return (terms + 1) * (largest != 0).astype(np.int32)


def series(way: Way, jumps: Jumps, mean: Float[Array, "M N"], vectors: Vectors) -> Vectors:
    """Return Σ Poisson(k; mean) Bᵏ times the vectors. No mean may be above `LONGEST`."""
    terms, arithmetic = jnp.asarray(num_terms(way, lax.stop_gradient(mean))), way.arithmetic
    held, chance_of_none = fences.materialise(
        (arithmetic.from_probabilities(mean), arithmetic.from_logs(-mean))
    )

    def by_horner(number: Array, so_far: Vectors) -> Vectors:
        """Take one step of v + x/1 B (v + x/2 B (v + …)), from the inside out."""
        order = (terms - number).astype(mean.dtype)
        factor = arithmetic.over(held, arithmetic.from_probabilities(order))[None]
        return jax.tree.map(
            lambda first, moved: arithmetic.add(first, arithmetic.times(factor, moved)),
            vectors,
            _after_one_jump(way, jumps, so_far),
        )

    sums = loops.repeat(by_horner, terms, vectors, _USUAL_TERMS)
    return jax.tree.map(lambda x: arithmetic.times(chance_of_none[None], x), sums)


def in_pieces(way: Way, jumps: Jumps, mean: Float[Array, "M N"], vectors: Vectors) -> Vectors:
    """Return `series` for means of any size, in a time that grows with the largest."""
    pieces = jnp.ceil(lax.stop_gradient(mean).max() / LONGEST)
    # A rate that is not finite must not set the length of a loop. Its results are NaN in any case.
    pieces = jnp.where(jnp.isfinite(pieces) & (pieces > 1), pieces, 1)
    each = mean / pieces
    return loops.repeat(lambda _, x: series(way, jumps, each, x), pieces, vectors, _USUAL_PIECES)


def product(arithmetic: Arithmetic, left: Matrices, right: Matrices) -> Matrices:
    """Multiply, and make the columns sum to one again. Each squaring would double their rounding error."""
    return _without_drift(arithmetic, arithmetic.matmul(left, right))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_drift(arithmetic: Arithmetic, matrices: Matrices) -> Matrices:
    """The sums are one but for rounding, so the derivative leaves them out."""
    return arithmetic.over(matrices, arithmetic.total(matrices, 1)[:, None])


_without_drift.defjvp(lambda own, values, slopes: (_without_drift(own, *values), slopes[0]))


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
        log_rates: of each shift; see `Shifts`.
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
        self._jumps, self._speed = uniformised(arithmetic, log_rates, log_hazards)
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
        inputs: Float[AnyArray, "Q N"] | None,
        hazard_inputs: Float[AnyArray, "Q N"] | None,
        is_held: Bool[AnyArray, "C N"] | None = None,
    ) -> "Flow":
        """Return the chain of a transition that holds log-rates, and has an axis of candidates.

        A jump of a process that `is_held` ends the chain instead, as a last cause.
        """
        log_rates = _log_rates(transition, num_states, inputs)
        log_hazards = (
            hazards.on_joint_states(num_states, hazard_inputs) if hazards else log_rates[:0]
        )
        if is_held is not None:
            ends = jnp.asarray(is_held)[shifts_of(num_states).process[:, 0], None, None]
            ending = nx.log_total(jnp.where(ends, log_rates, -jnp.inf))[None]
            log_hazards = jnp.broadcast_to(log_hazards, (len(log_hazards), *ending.shape[1:]))
            log_hazards = jnp.concatenate([log_hazards, ending])
            log_rates = jnp.where(ends, -jnp.inf, log_rates)
        return cls(arithmetic, num_states, log_rates, log_hazards)

    def _dense(self) -> tuple[Matrices, Matrices]:
        """Return the identity and B, for each cluster and then each individual."""
        arithmetic, chains = self._forward.arithmetic, self._speed.size
        jumps = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], 1, chains), self._jumps)
        identity = jnp.eye(self._size + len(jumps.ending), dtype=self._speed.dtype)
        identity = jnp.repeat(arithmetic.from_probabilities(identity)[..., None], chains, 2)
        one_jump = _joined(_after_one_jump(self._forward, jumps, _parted(identity, self._size)))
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
        terms = num_terms(self._forward, np.array(_JUMPS_IN_A_UNIT, self._speed.dtype))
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
        by_series, longest = series, LONGEST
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
