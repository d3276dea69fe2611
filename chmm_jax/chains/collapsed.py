"""The samplers that follow the gradient of the collapsed likelihood: what they share, and nuts."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.chains.sampler import (
    FLOAT_BYTES,
    FitData,
    Sampler,
    Starts,
    state_order_at,
)
from chmm_jax.kernels import collapsed_nuts, collapsed_target
from chmm_jax.kernels.collapsed_nuts import CollapsedNUTSState
from chmm_jax.kernels.ensemble import EnsembleHMCInfo
from chmm_jax.kernels.hamiltonian import TrajectoryInfo
from chmm_jax.kernels.tuning import select
from chmm_jax.latent import joint
from chmm_jax.likelihood.layout import Layout, lay_out
from chmm_jax.likelihood.series import Series
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.symmetry import StateOrder

_MOST_SMALL_STATES = 256


class CollapsedSampler(Sampler):
    """A sampler of the parameters alone. Its data are a `Layout`."""

    statistics: ClassVar[tuple[str, ...]] = (
        "diverging",
        "acceptance_rate",
        "n_steps",
        "energy",
        "lp",
        "step_size",
    )
    needs_layout = True
    thin_for_a_score = 1

    @property
    def acceptance_rate(self) -> float:
        return collapsed_target.acceptance_rate_for(self.model, self.target_acceptance_rate)

    def check(self, data: Data) -> None:
        joint.check_joint_size(self.model.num_states, self.name)

    def working_bytes(self, data: FitData) -> float:
        model, plain = self.model, data.plain
        tile = min(len(plain.lengths), Series.size(model, plain))
        vectors = len(plain.symbols) * model.num_clusters * tile
        return (
            FLOAT_BYTES
            * (4 * vectors + 8 * model.num_clusters * model.num_joint_states)
            * model.num_joint_states
        )

    def first_draws(self, data: FitData) -> int:
        return 300

    def chain_data(self, data: FitData, included: np.ndarray, num_devices: int) -> Layout:
        if num_devices > 1:
            return lay_out(self.model, data.plain, included, num_devices=num_devices)
        if data.layout and included.all():
            return data.layout
        return lay_out(self.model, data.plain, included, approximation="surrogate")

    def has_small_steps(self, data: Layout) -> bool:
        return self.model.num_joint_states <= _MOST_SMALL_STATES


class NutsTuning(NamedTuple):
    """The covariance from which each chain begins to tune itself, and the order that its states keep."""

    covariance: Array
    state_order: StateOrder | None


@jax.tree_util.register_dataclass
class Nuts(CollapsedSampler):
    """`cj.collapsed_nuts`, with each chain tuned on its own, from the covariance of the best mode.

    `auto` chooses it only where no other sampler can run, since hmc takes fewer gradients.
    """

    name = "nuts"
    patience = 1000

    def default_warmup(self, data: FitData) -> int:
        """Return a warm-up of about ten seconds a chain, within limits."""
        seconds = (
            40 * data.layout.without_surrogate.gradient_seconds(self.model)
            if data.layout
            else np.inf
        )
        return int(round(np.clip(10 / seconds, 200, 300), -2))

    def chain_data(self, data: FitData, included: np.ndarray, num_devices: int) -> Layout:
        return super().chain_data(data, included, num_devices).without_surrogate

    def initial_tuning(self, starts: Starts) -> NutsTuning:
        covariance = starts.known_or_vague(self.model)[0].covariance
        if others := starts.coordinates.shape[1] - len(covariance):  # They are random effects.
            covariance = jnp.append(covariance.diagonal(), jnp.ones(others))
        return NutsTuning(covariance, state_order_at(self.model, starts))

    def init(
        self, rng_key: PRNGKeyArray, coordinates: Array, tuning: NutsTuning, data: Layout
    ) -> CollapsedNUTSState:
        return collapsed_nuts.start(self.model, data, coordinates, tuning.covariance, 0.1)

    def step(
        self,
        rng_key: PRNGKeyArray,
        before: CollapsedNUTSState,
        tuning: NutsTuning,
        data: Layout,
        iteration: Array,
    ) -> tuple[CollapsedNUTSState, AnyParams, Sequence[Array]]:
        kernel = collapsed_nuts.build_kernel(
            self.model, num_warmup=self.num_warmup, target_acceptance_rate=self.acceptance_rate
        )
        after, info = kernel(rng_key, before, data)
        if (order := tuning.state_order) is not None:
            test_key = jax.random.fold_in(rng_key, 2)
            is_kept = order.accepts(test_key, self.model, before.position, after.position)
            after = select(is_kept, after, before._replace(tuning=after.tuning))
        logdensity = after.logdensity + (0 if after.offset is None else after.offset)
        return after, after.position, statistics_of(info, logdensity, after.tuning.step_size)


def statistics_of(
    info: TrajectoryInfo | EnsembleHMCInfo, logdensity: Array, step_size: Array
) -> tuple[Array, ...]:
    """Return the values of `CollapsedSampler.statistics`."""
    steps = info.num_integration_steps
    return info.is_divergent, info.acceptance_rate, steps, info.energy, logdensity, step_size
