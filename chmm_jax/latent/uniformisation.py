"""The series exp(Q × time) = Σ Poisson(k; λ × time) Bᵏ, applied to vectors.

Here λ is a little above the fastest total rate, and B = I + Q / λ is a matrix of probabilities. No term is
negative, so nothing cancels, and equal rates are no special case. The series has about λ × time terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import gammaincinv

from chmm_jax.latent.rates import shifts_of
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import derivatives, fences, loops
from chmm_jax.numerics.arithmetic import Arithmetic

LONGEST = 48.0
"""The largest λ × time of one series. Its sum grows to e⁴⁸, which float32 still holds."""
_USUAL_TERMS, _USUAL_PIECES = 32, 8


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


def one_jump(way: Way, jumps: Jumps, vectors: Vectors) -> Vectors:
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
            one_jump(way, jumps, so_far),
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
