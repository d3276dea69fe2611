"""A Metropolis jump between two sparse explanations of one row of coupling coefficients.

If a move is hardly ever made, the data do not say how low its logit is. The row then lies on a ridge,
along which that logit falls and the row's other entries rise alike. The horseshoe has a peak wherever
the ridge takes one coefficient through zero, and HMC seldom crosses from one such peak to the next.

The jump reflects the row about the midpoint between two of them. Reflecting twice leads back and
keeps volumes, so the test needs only the densities and the chances of choosing that ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from chmm_jax.kernels.gibbs.layout import layout_of
from chmm_jax.model import tracing
from chmm_jax.model.priors import Horseshoe
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx

_NUM_JUMPS = 4
_TOLERATED_CURVATURE = 24.0


class Ridges(NamedTuple):
    """Each process's ridges, filled up with ones of no direction. The arrays are [C, ridge, entry].

    Attributes:
        places: where the row's free coefficients stand in the process's vector.
        directions: how each changes along the ridge. The peaks are those of the first two.
    """

    places: np.ndarray
    directions: np.ndarray


def _of_row(places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """List a ridge for each entry of a row: the free ones, and then the last."""
    count = len(places)
    against_the_rest = np.array([count] + [-1] * (count - 1))
    free = [(np.roll(places, -entry), against_the_rest) for entry in range(count)]
    return [*free, (places, np.ones(count))]


@tracing.cached
def ridges_of(model: BaseModel) -> Ridges | None:
    """Return the ridges, or None if the prior has no such peaks or no row has two free coefficients."""
    if not isinstance(model.priors.coupling, Horseshoe):
        return None
    vector_indices, width = layout_of(model).vector_index[0], max(model.num_states)
    listed = []
    for rows in vector_indices[:, 1 : 1 + len(vector_indices) * (width - 1)].reshape(
        len(vector_indices), -1, width
    ):
        free = (row[row > 0] - 1 for row in rows)
        listed.append([ridge for row in free if len(row) > 1 for ridge in _of_row(row)])
    if not any(listed):
        return None
    shape = len(listed), max(map(len, listed)), width - 1
    ridges = Ridges(np.zeros(shape, np.int32), np.zeros(shape, np.float32))
    for process, own in enumerate(listed):
        for number, parts in enumerate(own):
            for array, values in zip(ridges, parts, strict=True):
                array[process, number, : len(values)] = values
    return ridges


def jump(
    rng_key: PRNGKeyArray,
    ridges: Ridges,
    process: Int[Array, ""],
    start: Array,
    information: Array,
    log_density: Callable[[Array], Array],
    precise_change: Callable[[Array, Array], Array] | None,
) -> Array:
    """Offer each cluster's vector [M, P] a few jumps.

    Args:
        rng_key, ridges, process, start: which vectors jump, and along what.
        information: [M, P, P]. Ridges are preferred if they are flat by it, and their peaks far apart.
        log_density: [M] at some vectors, with the horseshoe's own scales summed out.
        precise_change: the change in that between two, if a difference would be too coarse.
    """
    places, directions = (jnp.asarray(array)[process] for array in ridges)
    blocks = information[:, places[:, :, None], places[:, None]]
    curvature = jnp.einsum("ra,mrab,rb->mr", directions, blocks, directions, precision="highest")
    clusters = jnp.arange(len(start))

    def choices(own: Array) -> tuple[Array, Array]:
        """Return [M, ridge]: the length of each jump, and the log-probability of choosing it."""
        to_peaks = -own[:, places[:, :2]] / nx.nonzero(directions[None, :, :2])
        squared_gap = (to_peaks[..., 0] - to_peaks[..., 1]) ** 2
        logs = 2 * jnp.log(squared_gap) - jnp.log1p(squared_gap)
        return to_peaks.sum(2), nx.log_softmax(
            logs - curvature * squared_gap / _TOLERATED_CURVATURE, 1
        )

    def offer(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        """The first iteration only evaluates the start, so the likelihood is compiled once."""
        own, value = carry
        is_first, (for_ridge, for_acceptance) = row
        lengths, forth = choices(own)
        ridge = nx.categorical(for_ridge, jnp.exp(forth), axis=1)
        shift = jnp.where(is_first, 0, lengths[clusters, ridge])[:, None] * directions[ridge]
        new = own.at[clusters[:, None], places[ridge]].add(shift)
        new_value = log_density(new)
        change = new_value - value if precise_change is None else precise_change(own, new)
        log_ratio = change + (choices(new)[1] - forth)[clusters, ridge]
        moves = is_first | (jnp.log1p(-for_acceptance) <= log_ratio)
        return (jnp.where(moves[:, None], new, own), jnp.where(moves, new_value, value)), None

    uniforms = jax.random.uniform(rng_key, (1 + _NUM_JUMPS, 2, len(start)), start.dtype)
    rows = jnp.arange(1 + _NUM_JUMPS) == 0, uniforms
    if precise_change is not None:  # It evaluates both ends of each jump itself.
        rows = rows[0][1:], rows[1][1:]
    return lax.scan(offer, (start, jnp.zeros(len(start), start.dtype)), rows)[0][0]
