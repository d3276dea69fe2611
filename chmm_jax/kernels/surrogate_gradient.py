"""Learns the gradient of what a surrogate likelihood misses, as a constant for each mode.

Rounded gaps and covariates mostly shift the posterior. If the shift is several SDs, most Metropolis tests
fail. Trajectories that also follow the gradient of the correction pass them again. The tests are exact
with any gradient. Where a constant is not enough, `fit` gives the surrogate up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.kernels.hamiltonian import Proposal
from chmm_jax.numerics import linalg

_FEWEST_PROPOSALS, _LOWEST_SOUND_RATE, _HARMLESS_VARIANCE = 10, 0.01, 0.5
_WORTH_KEEPING = 0.25
"""A surrogate must let this share of the proposals pass. The exact likelihood costs several times as much."""


class Proposals(NamedTuple):
    """Proposals, accepted or not: each one's mode, its displacement, and the change in the correction."""

    mode: Int[Array, "*proposal"]
    displacement: Float[Array, "*proposal d"]
    change: Float[Array, "*proposal"]


def record(proposal: Proposal, change: Array, acceptance_rate: Array) -> Proposals:
    """Record a proposal. One that nearly diverged says nothing of the bulk, and counts as no move."""
    is_sound = (acceptance_rate > _LOWEST_SOUND_RATE) & jnp.isfinite(change)
    displacement = jnp.where(is_sound, proposal.displacement, 0)
    return Proposals(proposal.mode.astype(jnp.int32), displacement, jnp.where(is_sound, change, 0))


def improved(
    gradient: Float[Array, " d"], proposals: Proposals, is_used: Bool[Array, " proposal"]
) -> Float[Array, " d"]:
    """Correct `gradient` by a ridge regression of the changes on the displacements.

    The penalty is the one that predicts left-out proposals best. Small changes are left alone, since the
    regression's noise would cost more than they do.
    """
    is_used &= (proposals.displacement != 0).any(1)
    count = is_used.sum(dtype=gradient.dtype)
    design = jnp.where(is_used[:, None], proposals.displacement, 0)
    residuals = jnp.where(is_used, proposals.change, 0) - design @ gradient
    squares, axes = linalg.eigh(design.T @ design)
    along = design @ axes
    typical = squares.sum() / jnp.minimum(count, len(gradient))
    penalties = typical * 10 ** jnp.arange(-3, 3, 0.5, dtype=gradient.dtype)
    weights = 1 / (squares[None] + penalties[:, None])
    slopes = weights * (residuals @ along)[None]
    errors = (residuals[None] - slopes @ along.T) / (1 - weights @ (along**2).T)
    is_needed = (count >= _FEWEST_PROPOSALS) & (residuals @ residuals >= _HARMLESS_VARIANCE * count)
    return gradient + jnp.where(is_needed, axes @ slopes[(errors**2).sum(1).argmin()], 0)


def falls_short(
    gradients: Float[Array, "mode d"], proposals: Proposals, is_used: Bool[Array, " proposal"]
) -> Bool[Array, ""]:
    """Say whether the correction refuses too many of the proposals that followed these gradients."""
    is_used &= (proposals.displacement != 0).any(1)
    followed = (proposals.displacement * gradients[proposals.mode]).sum(1)
    passing = jnp.exp(jnp.minimum(proposals.change - followed, 0))
    return (is_used.sum() >= _FEWEST_PROPOSALS) & (passing.mean(where=is_used) < _WORTH_KEEPING)
