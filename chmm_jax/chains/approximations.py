"""Makes normal approximations: from a covariance, from draws and gradients, and for renumbered clusters."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from chmm_jax.chains.sampler import MOST_MODES, Starts
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel

_FIRST_STEP_SIZE, _VAGUE_SD = 0.25, 0.3
_MOST_COPIES, _MOST_ENTRIES = 7, 2**20


def from_root(
    mean: ArrayLike, root: ArrayLike, step_size: ArrayLike = _FIRST_STEP_SIZE
) -> NormalApproximation:
    """Return the approximation with the covariance `root @ root.T`.

    Its root is the symmetric one, under which a jump leaves alone what two modes have in common.
    """
    vectors, sds, _ = np.linalg.svd(np.asarray(root, float))
    root, inverse = vectors * sds @ vectors.T, vectors / sds @ vectors.T
    return NormalApproximation._make(
        (np.asarray(mean, float), root, inverse, np.log(sds).sum(), step_size)
    )


def known_or_vague(starts: Starts) -> list[NormalApproximation]:
    """Return each mode's approximation, or an isotropic one where the search has measured no curvature."""
    pairs = zip(starts.approximations, starts.peak_coordinates, strict=True)
    return [known or from_root(peak, _VAGUE_SD * np.eye(len(peak))) for known, peak in pairs]


def _power(matrix: np.ndarray, exponent: float, least: float = 0) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, max(least, 1e-14 * values[-1])) ** exponent @ vectors.T


def refitted(
    normal: NormalApproximation, draws: np.ndarray, gradients: np.ndarray, prior_draws: float
) -> NormalApproximation:
    """Return `normal`, which counts as `prior_draws` draws, corrected by draws and gradients [draw, d].

    Both are in its standardised coordinates. For a normal posterior the draws' covariance is the
    inverse of the gradients', and their geometric mean estimates it with far less noise than either.
    Where the draws spread further than that by more than chance, as in a heavy tail, the result is
    widened most of the way to them.
    """
    if not (count := len(draws)):
        return normal
    mean, total = draws.mean(0, dtype=float), count + prior_draws
    of_draws, of_gradients = (
        (centred.T @ centred + prior_draws * np.eye(len(mean))) / total
        for centred in (draws - mean, gradients - gradients.mean(0, dtype=float))
    )
    half, inverse_half = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    geometric_mean = inverse_half @ _power(half @ of_draws @ half, 0.5) @ inverse_half
    inverse_root = _power(geometric_mean, -0.5)
    by_chance = 1 + (len(mean) / total) ** 0.5
    widening = _power(inverse_root @ of_draws @ inverse_root / by_chance, 0.3, least=1)
    root = normal.root @ _power(geometric_mean, 0.5) @ widening
    return from_root(normal.mean + normal.root @ mean * count / total, root, normal.step_size)


def cluster_orders(model: BaseModel, movable: Sequence[int], num_modes: int) -> np.ndarray:
    """List [copy, M] the numberings of the clusters that get a copy of each mode, the given one first.

    All are listed for up to three clusters, or four if there are several modes, whose weights can
    depend on it. Otherwise only some swaps are, of clusters that are neighbours by weight.
    """
    if len(movable) <= (3 if num_modes == 1 else 4):
        moved = [
            dict(zip(movable, order, strict=True)) for order in itertools.permutations(movable)
        ]
    else:
        pairs = sorted(itertools.combinations(movable, 2), key=lambda p: (p[1] - p[0], -p[0]))
        moved = [{}, *({i: j, j: i} for i, j in pairs)][:_MOST_COPIES]
    return np.array([[one.get(m, m) for m in range(model.num_clusters)] for one in moved])


def renumbered(
    normal: NormalApproximation, model: BaseModel, order: np.ndarray
) -> NormalApproximation:
    """Return the approximation of the same mode with its clusters renumbered.

    Clusters that are much alike can change places while a chain runs. It would then be stuck, if
    it had only the mass matrix of the first numbering.
    """
    if (np.diff(order) > 0).all():
        return normal
    mean, shifts = np.asarray(normal.mean), 1e-4 * np.asarray(normal.root).T
    above, below = (space.renumbered(model, mean + x, order) for x in (shifts, -shifts))
    root = (above - below).T / 2e-4
    mean = space.renumbered(model, mean[None], order)[0]
    return NormalApproximation._make(
        (mean, root, np.linalg.inv(root), np.linalg.slogdet(root)[1], normal.step_size)
    )


def stacked(
    normals: Sequence[NormalApproximation], model: BaseModel, movable: Sequence[int]
) -> NormalApproximation:
    """Stack the approximations of some modes as [mode, copy], in the precision of the chains.

    Where memory allows, there is room for the most modes, so that one program serves any number.
    """
    orders = cluster_orders(model, movable, len(normals))
    copies = [renumbered(normal, model, order) for normal in normals for order in orders]
    room = max(len(normals), min(MOST_MODES, _MOST_ENTRIES // (len(orders) * normals[0].root.size)))
    fields = (np.array(field, jnp.result_type(float)) for field in zip(*copies, strict=True))
    stack = (x.reshape(len(normals), len(orders), *x.shape[1:]) for x in fields)
    return NormalApproximation._make(
        np.concatenate([x, np.zeros_like(x, shape=(room - len(x), *x.shape[1:]))]) for x in stack
    )


def first_copy(stack: NormalApproximation, mode: int) -> NormalApproximation:
    """Take one mode's own approximation out of a stack."""
    return NormalApproximation._make(np.asarray(field[mode, 0], float) for field in stack)
