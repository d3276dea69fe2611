"""Makes normal approximations: from a covariance, from draws and gradients, and for renumbered clusters."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.kernels.tuning import select
from chmm_jax.model import space
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import linalg
from chmm_jax.numerics.arrays import AnyArray, Values

_FIRST_STEP_SIZE, _VAGUE_SD = 0.25, 0.3
_FLATTEST, _DAMPING = 0.1, 10
_MOST_COPIES = 7


def from_root(
    mean: AnyArray, root: AnyArray, step_size: AnyArray | float = _FIRST_STEP_SIZE
) -> NormalApproximation:
    """Return the approximation with the covariance `root @ root.T`, in NumPy if that is given.

    Its root is the symmetric one, under which a jump leaves alone what two modes have in common.
    """
    vectors, sds = linalg.left_singular(root)
    root, inverse = vectors * sds[None] @ vectors.T, vectors / sds[None] @ vectors.T
    return NormalApproximation._make(
        (mean, root, inverse, nx.namespace(sds).log(sds).sum(), step_size)
    )


def vague(mean: AnyArray) -> NormalApproximation:
    """Return an isotropic approximation, for a place where no curvature has been measured."""
    identity, size = np.eye(len(mean), dtype=mean.dtype), len(mean)
    log_determinant = size * float(np.log(_VAGUE_SD))
    return NormalApproximation._make(
        (mean, _VAGUE_SD * identity, identity / _VAGUE_SD, log_determinant, _FIRST_STEP_SIZE)
    )


def sds(curvatures: Values) -> Values:
    """Return the widths along a peak's axes. A flat direction is taken to be as wide as a vague prior."""
    return nx.namespace(curvatures).maximum(abs(curvatures), _FLATTEST) ** -0.5


def cautious_sds(curvatures: Values) -> Values:
    """Return widths over which a step is safe, even if the curvatures were measured roughly."""
    return (abs(curvatures) + _DAMPING) ** -0.5


def _spectrum(matrix: Array, least: AnyArray) -> tuple[Array, Array]:
    """Return the eigenvalues, which only rounding could take below `least`, and their vectors."""
    values, vectors = linalg.eigh(matrix)
    return jnp.maximum(
        values, jnp.maximum(least, jnp.finfo(values.dtype).eps * values[-1])
    ), vectors


def refitted(
    normal: NormalApproximation,
    draws: Float[Array, "row d"],
    gradients: Float[Array, "row d"],
    is_used: Bool[Array, " row"],
    prior_draws: AnyArray | float,
) -> NormalApproximation:
    """Return `normal`, which counts as `prior_draws` draws, corrected by some draws and gradients.

    Both are in its standardised coordinates. For a normal posterior the draws' covariance is the
    inverse of the gradients', and their geometric mean estimates it with far less noise than either.
    Where the draws spread further than that by more than chance, as in a heavy tail, the result is
    widened most of the way to them.
    """
    count, size = is_used.sum(dtype=draws.dtype), draws.shape[1]
    total = count + prior_draws

    def moments(rows: Array) -> tuple[Array, Array]:
        mean = jnp.where(is_used[:, None], rows, 0).sum(0) / jnp.maximum(count, 1)
        centred = jnp.where(is_used[:, None], rows - mean[None], 0)
        return mean, (centred.T @ centred + prior_draws * jnp.eye(size, dtype=rows.dtype)) / total

    mean, of_draws = moments(draws)
    precisions, axes = _spectrum(moments(gradients)[1], prior_draws / total)
    half = axes * jnp.sqrt(precisions)[None]
    # In the directions `turn`, the draws' variance is `ratios` times that which the gradients suggest.
    ratios, turn = _spectrum(half.T @ of_draws @ half, (prior_draws / total) ** 2)
    by_chance = 1 + jnp.sqrt(size / total)
    widths = ratios**0.25 * jnp.maximum(jnp.sqrt(ratios) / by_chance, 1) ** 0.3
    root = normal.root @ (half / precisions[None]) @ (turn * widths[None])
    is_finite = jnp.isfinite(root).all()
    new = from_root(
        normal.mean + normal.root @ mean * count / total,
        jnp.where(is_finite, root, normal.root),
        normal.step_size,
    )
    return select(is_finite & (count > 0), new, normal)


def cluster_orders(
    model: BaseModel, movable: Sequence[int], num_modes: int
) -> Int[np.ndarray, "copy M"]:
    """List the numberings of the clusters that get a copy of each mode, the given one first.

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
    return np.array([[one.get(m, m) for m in range(model.num_clusters)] for one in moved], np.int32)


def renumbered(
    normal: NormalApproximation, model: BaseModel, order: Int[AnyArray, " M"]
) -> tuple[Array, Array]:
    """Return the mean and the root of the same mode with its clusters renumbered.

    Clusters that are much alike can change places while a chain runs. It would then be stuck, if
    it had only the mass matrix of the first numbering.
    """
    xp, half = nx.namespace(normal.root), normal.root.T / 2
    shifts = xp.concatenate([0 * half[:1], half, -half])
    points = space.renumbered(model, normal.mean[None] + shifts, order)
    above, below = xp.split(points[1:], 2)
    return points[0], (above - below).T


def with_copies(
    normal: NormalApproximation, model: BaseModel, orders: Int[Array, "copy M"]
) -> NormalApproximation:
    """Stack an approximation with its renumbered copies. The first order changes nothing."""

    def copy(order: Array) -> NormalApproximation:
        mean, root = renumbered(normal, model, order)
        return NormalApproximation(mean, root, *linalg.inverse(root), normal.step_size)

    first = jax.tree.map(lambda x: x[None], normal)
    if len(orders) == 1:
        return first
    return jax.tree.map(lambda *x: jnp.concatenate(x), first, lax.map(copy, orders[1:]))
