"""A short search: climbs from scattered starts, and the curvature at the highest peak. It makes no hops."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.kernels import approximations, random_starts, relabel
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels.climb import climb
from chmm_jax.kernels.ensemble_hmc import over_chains
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import linalg
from chmm_jax.numerics.arrays import AnyArray

_MOST_GRADIENTS, _TOLERANCE = 300, 3e-3
_NEAR = 3.0
"""A peak that is this much lower than the highest has a twentieth of its density."""


class Peaks(NamedTuple):
    """Where the starts led, highest first, and how many led to the highest or near it."""

    params: AnyParams
    num_near: Array
    approximation: NormalApproximation | None = None

    @property
    def highest(self) -> AnyParams:
        return jax.tree.map(lambda x: x[0], self.params)

    def near_ones(self, count: int) -> AnyParams:
        """Choose evenly among them. If they are not one mode, chains that start there will disagree."""
        shares = np.linspace(0, 1, count, dtype=np.float32)
        rows = jnp.round(shares * (self.num_near - 1).astype(np.float32)).astype(jnp.int32)
        return jax.tree.map(lambda x: x[rows], self.params)


def unless_told_apart(model: BaseModel, renumbered: AnyParams, params: AnyParams) -> AnyParams:
    """Return a stack of parameters renumbered, unless that changes the user's log-prior at any."""
    if not model.has_own_log_prior:
        return renumbered
    new, old = (jax.vmap(model.own_log_prior)(x) for x in (renumbered, params))
    return select(jnp.allclose(new, old, 1e-4, 1e-3), renumbered, params)


def peaks(
    rng_key: PRNGKeyArray, model: BaseModel, data: Layout, labels: AnyArray | None, num_starts: int
) -> Peaks:
    """Climb from each start, put its states in order, and climb on, since that can change the prior."""
    size = space.num_free(model)

    def one_renumbered(new: AnyParams, old: AnyParams) -> AnyParams:
        stacks = jax.tree.map(lambda x: x[None], (new, old))
        return jax.tree.map(lambda x: x[0], unless_told_apart(model, *stacks))

    def climbed(offset: Array, start: Array) -> tuple[Array, Array]:
        posterior = target.logdensity(model, data, offset)
        top = climb(posterior, start, jnp.ones(size), _MOST_GRADIENTS, _TOLERANCE)
        params = target.constrain(model, top.coordinates)
        ordered = one_renumbered(symmetry.in_order(model, params), params)
        return space.unconstrain(model, ordered), top.logdensity

    def all_climbed(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, heights, offset = last
        offset += jnp.nan_to_num(heights.max(), neginf=0)  # A large sum then keeps its digits.
        points, heights = over_chains(functools.partial(climbed, offset), data, points)
        return points, heights, offset

    noise = jax.random.normal(rng_key, (num_starts, size))
    starts = jax.vmap(functools.partial(space.scattered, model))(noise)
    first = starts, jnp.zeros(num_starts), jnp.zeros(())
    points, heights, _ = lax.fori_loop(0, 2, all_climbed, first)
    found = target.constrain(model, points[jnp.argsort(-heights)])
    highest = jax.tree.map(lambda x: x[0], found)
    movable = symmetry.movable_clusters(model, labels)

    def numbered_like_the_highest(params: AnyParams) -> AnyParams:
        return one_renumbered(relabel.numbered_like(model, params, highest, movable), params)

    num_near = (heights > heights.max() - _NEAR).sum(dtype=jnp.int32)
    return Peaks(jax.vmap(numbered_like_the_highest)(found), num_near)


def for_hmc(found: Peaks, searched: BaseModel, data: Layout, model: BaseModel) -> Peaks:
    """Add the approximation at the highest peak, and any random effects that only `model` has."""
    normal = approximation_at(searched, data, space.unconstrain(searched, found.highest))
    if model.random_effects is None:
        return found._replace(approximation=normal)
    points = space.unconstrain(searched, found.params)
    params = target.constrain(
        model, jax.vmap(functools.partial(random_starts.extended, model))(points)
    )
    return Peaks(params, found.num_near, random_starts.extended_approximation(model, normal))


def approximation_at(
    model: BaseModel, data: Layout, peak: Float[Array, " d"]
) -> NormalApproximation:
    """Measure the curvature by differences of gradients: along the coordinates, then along its own axes."""
    gradient = jax.grad(target.logdensity(model, data))

    def difference(shift: Array) -> Array:
        below, above = over_chains(gradient, data, jnp.stack([peak - shift, peak + shift]))
        return below - above

    def measured(number: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        axes, steps, _ = last
        curvature = lax.map(difference, axes.T * steps[:, None] / 2) @ axes / steps[:, None]
        # Of two estimates of one entry, that from the longer step has the smaller rounding error.
        share = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps[None] ** 2)
        curvature = jnp.nan_to_num(share * curvature + (share * curvature).T)
        values, turn = linalg.eigh(curvature)
        return axes @ turn, approximations.cautious_sds(values), values

    first = jnp.eye(len(peak)), jnp.full_like(peak, 0.01), jnp.zeros_like(peak)
    axes, _, values = lax.fori_loop(0, 2, measured, first)
    return approximations.from_root(peak, axes * approximations.sds(values)[None])
