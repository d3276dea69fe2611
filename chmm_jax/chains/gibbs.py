"""The Gibbs samplers, whose chains hold everyone's label and states: process-gibbs, and the paper's sweep."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from chmm_jax.chains import tallies
from chmm_jax.chains.sampler import (
    COPIES,
    FLOAT_BYTES,
    FitData,
    Sampler,
    Starts,
    floats_of_evidence,
    state_order_at,
)
from chmm_jax.chains.tallies import Tally
from chmm_jax.kernels import costs, mixture, process_gibbs
from chmm_jax.kernels.gibbs import coefficients, processes, tied
from chmm_jax.kernels.gibbs.labels import LatentFactory
from chmm_jax.kernels.gibbs.process_likelihood import check_has_coefficients
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.latent import ffbs, fffbs, iffbs, joint, particle_filter, particle_gibbs
from chmm_jax.model import simulation, space
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.symmetry import StateOrder
from chmm_jax.model.tiling import tile_size
from chmm_jax.posterior import pointwise


class GibbsChain(NamedTuple):
    """The state of a sweep, and a tally whose count of sweeps is negative during the warm-up."""

    inner: MixtureState
    tally: Tally | None


class GibbsSampler(Sampler):
    """A chain of sweeps, which may tally everyone's cluster and states as it goes."""

    statistics = ("acceptance_rate",)
    may_tally = True
    thin_for_a_score = 10

    @abc.abstractmethod
    def first_state(self, rng_key: PRNGKeyArray, params: AnyParams, data: Data) -> MixtureState:
        """Return labels and states that are possible at `params`, and the tuning before any sweep."""

    @abc.abstractmethod
    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, order: StateOrder | None, data: Data
    ) -> tuple:
        """Return the next `MixtureState`, and information that has an `acceptance_rate`."""

    def check(self, data: Data) -> None:
        check_on_a_grid(self.model, f"The sampler {self.name}")
        tied.check_can_sweep(self.model, data)

    def chain_data(self, data: FitData, included: np.ndarray, num_devices: int) -> Data:
        return data.plain.leave_out(None if included.all() else ~included)

    @property
    def per_individual(self) -> PyTree:
        inner = MixtureState._make((False, True, True, False, False))
        return GibbsChain._make((inner, self.keeps_tallies and tallies.PER_INDIVIDUAL))

    def initial_tuning(self, starts: Starts) -> StateOrder | None:
        return state_order_at(self.model, starts)

    def init(
        self, rng_key: PRNGKeyArray, coordinates: Array, tuning: StateOrder | None, data: Data
    ) -> GibbsChain:
        params, _ = space.constrain(self.model, coordinates)
        state = self.first_state(rng_key, params, data)
        if not self.keeps_tallies:
            return GibbsChain(state, None)
        tally = tallies.empty(self.model, params, state.states)
        return GibbsChain(state, tally._replace(num_sweeps=tally.num_sweeps - self.num_warmup))

    def _counted(
        self, rng_key: PRNGKeyArray, tally: Tally, state: MixtureState, data: Data
    ) -> Tally:
        params, labels, states = state[:3]
        to_the_end = lax.cond(
            data.at_risk.all(),
            lambda: states,
            lambda: simulation.continued(rng_key, self.model, params, data, labels, states),
        )
        return tallies.add(tally, self.model, self.movable, params, labels, to_the_end)

    def step(
        self,
        rng_key: PRNGKeyArray,
        chain: GibbsChain,
        tuning: StateOrder | None,
        data: Data,
        iteration: Array,
    ) -> tuple[GibbsChain, AnyParams, Sequence[Array]]:
        state, info = self.sweep(rng_key, chain.inner, tuning, data)
        if (tally := chain.tally) is not None:
            tally = lax.cond(
                iteration < self.num_warmup,  # All chains share it, so `vmap` keeps the branch.
                lambda tally: tally._replace(num_sweeps=tally.num_sweeps + 1),
                lambda tally: self._counted(jax.random.fold_in(rng_key, 2**31), tally, state, data),
                tally,
            )
        return GibbsChain(state, tally), state.position, (info.acceptance_rate.mean(),)


@jax.tree_util.register_dataclass
class ProcessGibbs(GibbsSampler):
    """`cj.process_gibbs`, for joint states too many to list."""

    name = "process-gibbs"
    patience = 1500

    def check(self, data: Data) -> None:
        super().check(data)
        check_has_coefficients(self.model, data)

    def seconds_per_effective_draw(self, data: FitData) -> float:
        model, covariates = self.model, data.plain.transition_covariates
        steps, _, individuals = data.plain.symbols.shape
        count, width = len(model.num_states), max(model.num_states)
        features = count * (width - 1) + (0 if covariates is None else covariates.shape[1])
        own = width**2 * (3e-8 + model.num_clusters * features * 8e-10)
        others = count * width**2 * 1e-9
        metric = model.num_clusters * (features * width * (width - 1)) ** 3 * 1e-10
        one_process = 5e-4 + steps * (5e-5 + individuals * (own + others)) + metric
        # Other emissions are drawn given all the states, which mixes more slowly.
        sweeps = 25 if data.plain.is_categorical and not tied.parts(model, data.plain) else 75
        return sweeps * (count * one_process + costs.slice_seconds(data.plain))

    def working_bytes(self, data: FitData) -> float:
        """It keeps the logits of all individuals' moves, and not those of one tile alone."""
        steps, _, individuals = data.plain.symbols.shape
        count, width = len(self.model.num_states), max(self.model.num_states)
        kept = count * (2 * COPIES + 2 * width**2 + 6 * width)
        own = (self.model.num_clusters + 3) * width**2
        information = 3.0 * self.model.num_clusters * count**3 * width**2 * (width - 1) ** 4
        return FLOAT_BYTES * (steps * individuals * (kept + own) + information)

    def default_warmup(self, data: FitData) -> int:
        return 150

    def first_draws(self, data: FitData) -> int:
        return 500

    def has_small_steps(self, data: Data) -> bool:
        return True

    def first_state(self, rng_key: PRNGKeyArray, params: AnyParams, data: Data) -> MixtureState:
        return process_gibbs.init(params, self.model, data, rng_key)

    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, order: StateOrder | None, data: Data
    ) -> tuple:
        num_steps = processes.resolve_num_steps(self.model, None)
        return process_gibbs.sweep(
            self.model, self.num_warmup, num_steps, rng_key, state, data, order
        )


class SweepSampler(GibbsSampler):
    """The paper's sweep, `cj.mixture`. Subclasses differ in the kernel that draws the states.

    The estimates here are those of a kernel that takes each process alone.
    """

    patience = 20_000
    label_update = "exact"

    @abc.abstractmethod
    def latent(self) -> LatentFactory:
        """Return the kernel that draws the states."""

    def sweep_seconds(self, data: Data) -> float:
        count, width = len(self.model.latent_states), max(self.model.latent_states)
        passes = data.symbols[:, 0].size * (count + self.model.num_clusters)
        each = width * (count * costs.lookups_per_logit(self.model, data) + width)
        return costs.sweep_seconds(self.model, data, passes * each * 3e-9)

    def floats_of_kernel(self, data: Data) -> float:
        """Estimate what the latent kernel holds for each step, cluster and individual of a tile."""
        return 2 * len(self.model.latent_states) * max(self.model.latent_states) ** 2

    def working_bytes(self, data: FitData) -> float:
        model, plain, count = self.model, data.plain, len(self.model.latent_states)
        steps, _, individuals = plain.symbols.shape
        each = floats_of_evidence(model, plain) + self.floats_of_kernel(plain)
        if plain.transition_covariates is not None or model.num_joint_states > steps * individuals:
            # Each move is a row of the regression.
            each += 4 * count * max(model.latent_states) ** 2
        tile = model.num_clusters * min(individuals, tile_size(model, plain))
        return FLOAT_BYTES * steps * (tile * each + COPIES * individuals * count)

    def default_warmup(self, data: FitData) -> int:
        """Return a warm-up of about ten seconds a chain, within limits."""
        return int(round(np.clip(10 / self.sweep_seconds(data.plain), 200, 2000), -2))

    def first_draws(self, data: FitData) -> int:
        return 1000

    def wants_tallies(self, data: FitData) -> bool:
        """An exact chain tallies everyone's states where no exact pass could give them afterwards."""
        can_tally = self.may_tally and not self.approximation
        return can_tally and not pointwise.is_exact(self.model, data.plain)

    def first_state(self, rng_key: PRNGKeyArray, params: AnyParams, data: Data) -> MixtureState:
        return mixture.init(params, self.model, data, rng_key, transition=self.coefficient_kernel)

    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, order: StateOrder | None, data: Data
    ) -> tuple:
        kernel, num_steps = coefficients.resolve(self.coefficient_kernel, None, self.num_warmup)
        options = self.latent(), kernel, num_steps, self.label_update, self.num_warmup
        return mixture.sweep(self.model, *options, rng_key, state, data, order)


@jax.tree_util.register_dataclass
class FFBS(SweepSampler):
    name = "ffbs"
    may_tally = False

    def latent(self) -> LatentFactory:
        return ffbs.as_top_level_api

    def check(self, data: Data) -> None:
        super().check(data)
        joint.check_joint_size(self.model.num_states, self.name)

    def sweep_seconds(self, data: Data) -> float:
        return costs.sweep_seconds(self.model, data, costs.forward_seconds(self.model, data))

    def seconds_per_effective_draw(self, data: FitData) -> float:
        return 150 * self.sweep_seconds(data.plain)

    def floats_of_kernel(self, data: Data) -> float:
        """With transition covariates, each individual also has a matrix, for one step at a time."""
        states = self.model.num_joint_states
        matrices = 0 if data.transition_covariates is None else 2 * states**2 / len(data.symbols)
        return 2 * states + matrices


@jax.tree_util.register_dataclass
class IndividualFFBS(SweepSampler):
    name = "iffbs"

    def latent(self) -> LatentFactory:
        return iffbs.as_top_level_api

    def seconds_per_effective_draw(self, data: FitData) -> float:
        is_factorised = self.model.dynamics.is_factorised
        return 220 * self.sweep_seconds(data.plain) if is_factorised else math.inf


@jax.tree_util.register_dataclass
class HeuristicIndividualFFBS(IndividualFFBS):
    name = "iffbs-heuristic"
    approximation = f"{name} draws labels with the paper's heuristic likelihood, which is biased"
    label_update = "heuristic"


@jax.tree_util.register_dataclass
class ExactFactorisedFFBS(SweepSampler):
    name = "fffbs-exact"

    def latent(self) -> LatentFactory:
        return functools.partial(fffbs.as_top_level_api, exact=True)


@jax.tree_util.register_dataclass
class FactorisedFFBS(SweepSampler):
    name = "fffbs"
    approximation = (
        "fffbs draws states and labels from a factorised approximation, which is biased when the "
        "processes are strongly coupled"
    )

    def latent(self) -> LatentFactory:
        return fffbs.as_top_level_api


@jax.tree_util.register_dataclass
class ParticleGibbs(SweepSampler):
    name = "particle-gibbs"
    fewest_particles = 2

    def latent(self) -> LatentFactory:
        return functools.partial(particle_gibbs.as_top_level_api, num_particles=self.num_particles)

    def seconds_per_effective_draw(self, data: FitData) -> float:
        if not self.model.dynamics.is_factorised:
            return math.inf
        count = max(self.num_particles, self.fewest_particles)
        return 180 * costs.particle_sweep_seconds(self.model, data.plain, count)

    def floats_of_kernel(self, data: Data) -> float:
        sizes = self.model.latent_states
        return self.num_particles * (1 + len(sizes) * (0.5 + 3 * max(sizes) / len(data.symbols)))


@jax.tree_util.register_dataclass
class ParticleFilter(ParticleGibbs):
    name = "particle-filter"
    approximation = (
        "particle-filter draws states from a few particles, which is biased, most of all for test "
        "accuracy"
    )
    fewest_particles = 1

    def latent(self) -> LatentFactory:
        return functools.partial(particle_filter.as_top_level_api, num_particles=self.num_particles)
