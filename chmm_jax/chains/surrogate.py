"""Learns the gradient of what a surrogate likelihood misses, as a constant for each mode.

Rounded gaps and covariates mostly shift the posterior. If the shift is several SDs, most Metropolis tests
fail. Trajectories that also follow the gradient of the correction pass them again. The tests are exact
with any gradient. Where a constant is not enough, the surrogate is given up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from chmm_jax.chains import approximations
from chmm_jax.kernels.hamiltonian import NormalApproximation, Proposal

Floats = Array | np.ndarray

_PENALTIES = 10.0 ** np.arange(-3, 3, 0.5)
_FEWEST_PROPOSALS, _LOWEST_SOUND_RATE, _HARMLESS_VARIANCE = 10, 0.01, 0.5
_WORTH_KEEPING = 0.25
"""A surrogate must let this share of the proposals pass. The exact likelihood costs several times as much."""


class Proposals(NamedTuple):
    """Proposals, accepted or not: each one's mode, its displacement, and the change in the correction."""

    mode: Float[Floats, "*proposal"]
    displacement: Float[Floats, "*proposal d"]
    change: Float[Floats, "*proposal"]


def record(proposal: Proposal, change: Array, acceptance_rate: Array) -> Proposals:
    """Record a proposal. One that nearly diverged says nothing of the bulk, and counts as no move."""
    is_sound = (acceptance_rate > _LOWEST_SOUND_RATE) & jnp.isfinite(change)
    displacement = jnp.where(is_sound, proposal.displacement, 0)
    return Proposals(
        proposal.mode.astype(change.dtype), displacement, jnp.where(is_sound, change, 0)
    )


def improved(gradient: Floats, displacements: Floats, changes: Floats) -> Floats:
    """Correct `gradient` [d] by a ridge regression of the `changes` on the `displacements`.

    The penalty is the one that predicts left-out proposals best. Small changes are left alone, since the
    regression's noise would cost more than they do.
    """
    residuals = changes - displacements @ gradient
    if len(changes) < _FEWEST_PROPOSALS or np.mean(residuals**2) < _HARMLESS_VARIANCE:
        return gradient
    left, sizes, right = np.linalg.svd(np.asarray(displacements, float), full_matrices=False)
    kept = sizes**2 / (sizes**2 + _PENALTIES[:, None] * np.mean(sizes**2))
    errors = (residuals - kept * (residuals @ left) @ left.T) / (1 - kept @ (left**2).T)
    penalty = _PENALTIES[(errors**2).sum(1).argmin()] * np.mean(sizes**2)
    return gradient + (residuals @ left) * sizes / (sizes**2 + penalty) @ right


def learnt(
    gradients: Float[Floats, "mode d"],
    proposals: Proposals,
    old: NormalApproximation,
    new: Sequence[NormalApproximation],
) -> Float[np.ndarray, "mode d"]:
    """Improve the gradients by proposals made under the stack `old`, and standardise them by `new`."""
    found = np.zeros_like(gradients)
    for mode, normal in enumerate(new):
        own = (proposals.mode == mode) & proposals.displacement.any(1)
        gradient = improved(gradients[mode], proposals.displacement[own], proposals.change[own])
        found[mode] = gradient @ approximations.first_copy(old, mode).inverse_root @ normal.root
    return found


def falls_short(gradients: Float[Floats, "mode d"], proposals: Proposals) -> bool:
    """Say whether the correction refuses too many of the proposals that followed these gradients."""
    followed = (proposals.displacement * gradients[proposals.mode.astype(int)]).sum(1)
    passing = np.exp(np.minimum((proposals.change - followed)[proposals.displacement.any(1)], 0))
    return len(passing) >= _FEWEST_PROPOSALS and bool(passing.mean() < _WORTH_KEEPING)
