"""The parameters of the end of follow-up. `latent.hazards` has the equations."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError
from chmm_jax.latent.hazards import Hazards
from chmm_jax.model.blocks import Coefficients, effect_block, for_each_cluster
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.fields import Fields, reorder
from chmm_jax.model.priors import Priors


def as_causes(given: Any) -> tuple[str, ...]:
    """Accept the names of the causes, one name, or their number."""
    if type(given) is int and given >= 0:
        return tuple(f"cause {number}" for number in range(1, given + 1))
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Sequence) or len(set(map(str, names))) < len(names):
        raise InputError(
            f"causes is {given!r}. Pass names that differ, as in ['death', 'transplant']."
        )
    return tuple(map(str, names))


class Endings:
    """Its blocks are `ending_intercept`, `ending_coupling`, and `ending_effect` if there are covariates.

    Args:
        sources: the processes whose states act on the hazards, or None for all.
        time_scale: the prior of a log-hazard is centred on one ending in this time.
    """

    def __init__(
        self,
        num_causes: int,
        num_states: tuple[int, ...],
        num_clusters: int,
        priors: Priors,
        sources: Sequence[Any] | None,
        covariates: Sequence[Covariate],
        time_scale: float,
    ) -> None:
        processes, causes = range(len(num_states)), np.ones(num_causes, bool)
        for source in set(sources or ()) - set(processes):
            raise InputError(
                f"ending_sources holds {source!r}, which the model does not have. Number the "
                "processes from 0."
            )
        acts = (
            within(num_states)
            & np.isin(processes, processes if sources is None else sources)[:, None]
        )
        acts[:, 0] = False
        self.intercept = Coefficients(
            "ending_intercept",
            ("cluster", "cause"),
            for_each_cluster(causes, num_clusters),
            priors.rate,
            origin=-math.log(time_scale),
        )
        self.coupling = Coefficients(
            "ending_coupling",
            ("cluster", "source", "source_state", "cause"),
            for_each_cluster(acts[..., None] & causes, num_clusters),
            priors.coupling,
        )
        effects = effect_block(
            "ending", ("cause",), causes, covariates, priors.effect, num_clusters, Coefficients
        )
        self.blocks = (self.intercept, self.coupling, *effects)

    def hazards(self, params: Any) -> Hazards:
        """Return the coefficients as the passes take them."""
        coupling = jnp.where(self.coupling.allowed, params.ending_coupling, 0)
        return Hazards(jnp.asarray(params.ending_intercept), coupling, params.ending_effect)

    def permute_states(self, fields: Fields, process: int, order: np.ndarray) -> None:
        """Renumber one process's states in place. The effect of the new state 0 moves to the intercepts."""
        as_source = fields["ending_coupling"][:, :, process, : order.shape[2]]
        reorder(as_source, order, 2)
        baseline = as_source[:, :, 0].copy()
        as_source -= baseline[:, :, None]
        fields["ending_intercept"] += baseline

    def order_changes_prior(self, process: int, order: np.ndarray) -> bool:
        """Say whether an order gives a source of the hazards another baseline."""
        return bool(order[0] and self.coupling.allowed[0, process].any())
