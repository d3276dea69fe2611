"""Holds a sampler to one numbering of the states, where the prior depends on the numbering.

Landmarks are what each state shows at the modes, in the chosen numbering. Parameters belong to
whichever numbering brings them nearest to a landmark. The boundary thus lies halfway between the
numberings, and a sampler meets it only where the data hardly tell two states apart.

Where two states coincide at a landmark, as in an empty cluster, a sharp boundary would run through
the middle of the mode. Numberings that are equally near therefore share the point: each gets a
weight, and the weights add up to one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.model import symmetry
from chmm_jax.model.fields import Fields
from chmm_jax.model.structure import BaseModel

_EQUALLY_NEAR = 0.005
"""The difference in squared distance that changes a numbering's weight by a factor of e."""


class Landmarks(NamedTuple):
    """For each process whose order is fixed, the profiles [landmark, state, feature] of its states."""

    states: dict[int, Any]

    @classmethod
    def at(cls, model: BaseModel, fields: Fields, processes: Sequence[int]) -> "Landmarks":
        """Take every cluster of the parameters in `fields`, which are in order, as a landmark."""
        states = {}
        for process in processes:
            profile = symmetry.profiles(model, process, fields)
            states[process] = profile.reshape(len(profile) * model.num_clusters, *profile.shape[2:])
        return cls(states)

    def log_weight(self, model: BaseModel, params: Any) -> Array:
        """Return the logarithm of the share of `params` that belongs to the chosen numbering."""
        return self.by_cluster(model, params).sum()

    def by_cluster(self, model: BaseModel, params: Any) -> Array:
        """Return each cluster's term [M] of `log_weight`. Shared emissions count in the first."""
        total = jnp.zeros(model.num_clusters, params.weights.dtype)
        for process, marks in self.states.items():
            profile = symmetry.profiles(model, process, params._asdict())
            profile, orders = (
                profile[:1] if model.shared_emission else profile,
                symmetry.symmetries(model, process),
            )
            cost = ((marks[None, :, :, None] - profile[:, None, None]) ** 2).sum(-1)
            distances = cost[:, :, np.arange(orders.shape[1])[None], orders].sum(-1).min(1)
            total = total.at[: len(profile)].add(
                jax.nn.log_softmax(-distances / _EQUALLY_NEAR)[:, 0]
            )
        return total

    def accepts(self, rng_key: PRNGKeyArray, model: BaseModel, before: Any, after: Any) -> Array:
        """Make the Metropolis test that holds a reversible kernel to the chosen numbering."""
        change = self.log_weight(model, after) - self.log_weight(model, before)
        return jax.random.exponential(rng_key, dtype=change.dtype) >= -change
