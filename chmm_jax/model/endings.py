"""The parameters of the end of follow-up. `latent.hazards` has the equations."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from chmm_jax.errors import InputError
from chmm_jax.latent import hazards
from chmm_jax.latent.hazards import Hazards
from chmm_jax.model.blocks import Coefficients, effect_block, for_each_cluster
from chmm_jax.model.constraints import within
from chmm_jax.model.data import Data
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.params import AnyParams, Fields, Params, StateOrders, rebased
from chmm_jax.model.priors import Priors
from chmm_jax.model.tracing import Number
from chmm_jax.numerics.arrays import AnyArray


def as_causes(given: object) -> tuple[str, ...]:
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
        are_rates: whether the hazards are rates in continuous time, and not odds on a grid.
    """

    def __init__(
        self,
        num_causes: int,
        num_states: tuple[int, ...],
        num_clusters: int,
        priors: Priors,
        sources: Sequence[int | str] | None,
        predictor: Predictor,
        time_scale: Number | None,
        are_rates: bool,
    ) -> None:
        self.num_states, self.are_rates = num_states, are_rates
        processes, causes = range(len(num_states)), np.ones(num_causes, bool)
        for source in set(sources or ()) - set(processes):
            raise InputError(
                f"ending_sources holds {source!r}, which the model does not have. Number the "
                "processes from 0."
            )
        is_source = np.isin(processes, processes if sources is None else sources)
        acts = within(num_states) & is_source[:, None]
        acts[:, 0] = False
        self.intercept = Coefficients(
            "ending_intercept",
            ("cluster", "cause"),
            for_each_cluster(causes, num_clusters),
            priors.rate,
            time_scale=time_scale,
        )
        self.coupling = Coefficients(
            "ending_coupling",
            ("cluster", "source", "source_state", "cause"),
            for_each_cluster(acts[..., None] & causes, num_clusters),
            priors.coupling,
        )
        effects = effect_block(
            "ending", ("cause",), causes, predictor, priors.effect, num_clusters, Coefficients
        )
        self.blocks = (self.intercept, self.coupling, *effects)

    def hazards(self, params: AnyParams) -> Hazards:
        """Return the coefficients as the passes take them."""
        assert isinstance(params, Params) and params.ending_coupling is not None
        coupling = jnp.where(self.coupling.allowed, params.ending_coupling, 0)
        return Hazards(jnp.asarray(params.ending_intercept), coupling, params.ending_effect)

    def as_evidence(self, data: Data) -> tuple[dict[str, PyTree], Bool[np.ndarray, "T N"]]:
        """Return the fields that `log_evidence` reads, and mark the steps at which a series must stop.

        On a grid a cause follows from the states before the last move, and in continuous time from those
        after it.
        """
        assert data.outcomes is not None
        delay = int(self.are_rates)
        causes = np.roll(np.maximum(data.outcomes, 0), delay, axis=0)
        is_evidence = causes > 0 if data.exposures is None else (causes > 0) | (data.exposures < 1)
        covariates = data.ending_covariates
        if covariates is not None:
            covariates = np.where(is_evidence[:, None], np.roll(covariates, delay, axis=0), 0)
        is_followed_on = data.outcomes == 0
        is_last = np.roll(is_followed_on, 1, axis=0) & ~is_followed_on
        outcomes = np.where(is_evidence, causes, -1).astype(np.int8)
        fields = {
            "outcomes": outcomes,
            "ending_covariates": covariates,
            "exposures": data.exposures,
        }
        return fields, is_evidence | is_last

    def log_evidence(self, params: AnyParams, data: Data) -> Float[Array, "S M N"]:
        """Return what an ending at the first step says of the joint state: its cause's chance, or its rate.

        The chance of being followed on for a whole move is part of that move's matrix, and is left out.
        """
        assert data.outcomes is not None
        covariates = None if data.ending_covariates is None else data.ending_covariates[0]
        log_hazards = self.hazards(params).on_joint_states(self.num_states, covariates)
        logs = log_hazards if self.are_rates else hazards.log_chances(log_hazards)[1:]
        found = hazards.of_outcomes(logs, data.outcomes[0] - 1)
        if data.exposures is None:
            return found
        return found + hazards.for_exposures(log_hazards, data.outcomes[0], data.exposures[0])

    def at_baseline(self, params: AnyParams, data: Data) -> Float[Array, "M N"]:
        """On a grid, return the log-probability of all outcomes if every process stays in state 0."""
        assert data.outcomes is not None
        own, one_state = self.hazards(params), (1,) * len(self.num_states)

        def of_step(
            covariates: AnyArray | None, outcomes: AnyArray, exposures: AnyArray | None
        ) -> Array:
            log_hazards = own.on_joint_states(one_state, covariates)
            return hazards.log_probabilities(log_hazards, outcomes, exposures)[0]

        return jax.vmap(of_step)(data.ending_covariates, data.outcomes, data.exposures).sum(0)

    def permute_states(self, fields: Fields, process: int, order: StateOrders) -> Fields:
        """Renumber one process's states. The effect of the new state 0 moves to the intercepts."""
        as_source = np.s_[:, :, process, : order.shape[2]]
        coupling, baseline = rebased(fields["ending_coupling"], as_source, order, 2)
        intercept = fields["ending_intercept"] + baseline
        return fields | {"ending_coupling": coupling, "ending_intercept": intercept}

    def order_changes_prior(self, process: int, order: np.ndarray) -> bool:
        """Say whether an order gives a source of the hazards another baseline."""
        return bool(order[0] and self.coupling.allowed[0, process].any())
