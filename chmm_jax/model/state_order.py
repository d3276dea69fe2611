"""Holds a sampler to one numbering of the states, where the prior depends on the numbering.

The references are what each state shows at the modes, in the chosen numbering. Parameters belong to
whichever numbering brings them nearest to a reference. The boundary thus lies halfway between the
numberings, and a sampler meets it only where the data hardly tell two states apart.

Where two states coincide in a reference, as in an empty cluster, a sharp boundary would run through
the middle of the mode. Numberings that are equally near therefore share the point: each gets a
weight, and the weights add up to one. A reference in which all states are alike leaves their order free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from chmm_jax.model import symmetry
from chmm_jax.model.fields import Fields
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel

_EQUALLY_NEAR = 0.005
"""The difference in squared distance that changes a numbering's weight by a factor of e."""


class StateOrder(NamedTuple):
    """For each process whose order is fixed, the profiles of its states at the references."""

    references: dict[int, Float[np.ndarray, "reference state feature"]]

    @classmethod
    def at(cls, model: BaseModel, fields: Fields, processes: Sequence[int]) -> "StateOrder":
        """Take every cluster of the parameters in `fields`, which are in order, as a reference."""
        references = {}
        for process in processes:
            profile = symmetry.profiles(model, process, fields)
            count = len(profile) * model.num_clusters
            references[process] = profile.reshape(count, *profile.shape[2:])
        return cls(references)

    def only_of(self, processes: Sequence[int]) -> "StateOrder":
        """Leave the order of all other processes free. No shape changes."""
        return StateOrder({c: x * (c in processes) for c, x in self.references.items()})

    def log_weight(self, model: BaseModel, params: AnyParams) -> Array:
        """Return the logarithm of the share of `params` that belongs to the chosen numbering."""
        return self.by_cluster(model, params).sum()

    def by_cluster(self, model: BaseModel, params: AnyParams) -> Array:
        """Return each cluster's term [M] of `log_weight`. Shared emissions count in the first."""
        total = jnp.zeros(model.num_clusters, params.weights.dtype)
        for process, references in self.references.items():
            profile = symmetry.profiles(model, process, params._asdict())
            profile = profile[:1] if model.shared_emission else profile
            orders = symmetry.symmetries(model, process)
            cost = ((references[None, :, :, None] - profile[:, None, None]) ** 2).sum(-1)
            distances = cost[:, :, np.arange(orders.shape[1])[None], orders].sum(-1).min(1)
            total = total.at[: len(profile)].add(
                jax.nn.log_softmax(-distances / _EQUALLY_NEAR)[:, 0]
            )
        return total

    def accepts(
        self, rng_key: PRNGKeyArray, model: BaseModel, before: AnyParams, after: AnyParams
    ) -> Array:
        """Make the Metropolis test that holds a reversible kernel to the chosen numbering."""
        change = self.log_weight(model, after) - self.log_weight(model, before)
        return jax.random.exponential(rng_key, dtype=change.dtype) >= -change
