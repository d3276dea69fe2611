"""The samplers that make the paper's sweep, `cj.mixture`. They differ in the kernel that draws the states."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from chmm_jax.chains.base import COPIES, FLOAT_BYTES, Problem, floats_of_evidence
from chmm_jax.chains.gibbs import Averaging, Gibbs, GibbsSampler
from chmm_jax.kernels import costs, mixture
from chmm_jax.kernels.gibbs import coefficients
from chmm_jax.kernels.gibbs.labels import LatentFactory
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.latent import ffbs, fffbs, iffbs, joint, particle_filter, particle_gibbs
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.posterior import pointwise


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LatentGibbs(Gibbs):
    """The paper's sweep, with the latent kernel of `sampler`."""

    sampler: "SweepSampler"
    num_particles: int
    coefficient_kernel: str

    def first_state(self, rng_key: PRNGKeyArray, params: Any, data: Data) -> MixtureState:
        return mixture.init(params, self.model, data, rng_key, transition=self.coefficient_kernel)

    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, data: Data
    ) -> tuple[MixtureState, Any]:
        kernel, num_steps = coefficients.resolve(self.coefficient_kernel, None, self.num_warmup)
        latent = self.sampler.latent(self.num_particles)
        recipe = self.model, latent, kernel, num_steps, self.sampler.label_update
        return mixture.sweep(*recipe, rng_key, state, data, self.landmarks)


class SweepSampler(GibbsSampler):
    """The estimates here are those of a kernel that takes each process alone."""

    may_tally, patience = True, 20_000

    @abc.abstractmethod
    def latent(self, num_particles: int) -> LatentFactory:
        """Return the kernel that draws the states."""

    @property
    def label_update(self) -> str:
        return "exact"

    def sweep_seconds(self, problem: Problem) -> float:
        model, data = problem.model, problem.data
        count, width = len(model.latent_states), max(model.latent_states)
        passes = data.symbols[:, 0].size * (count + model.num_clusters)
        each = width * (count * costs.lookups_per_logit(model, data) + width)
        return costs.sweep_seconds(model, data, passes * each * 3e-9)

    def floats_of_kernel(self, problem: Problem) -> float:
        """Estimate what the latent kernel holds for each step, cluster and individual of a tile."""
        return 2 * len(problem.model.latent_states) * max(problem.model.latent_states) ** 2

    def working_bytes(self, problem: Problem) -> float:
        model, data = problem.model, problem.data
        (steps, _, individuals), count = data.symbols.shape, len(model.latent_states)
        each = floats_of_evidence(model, data) + self.floats_of_kernel(problem)
        if data.transition_covariates is not None or model.num_joint_states > steps * individuals:
            # Each move is a row of the regression.
            each += 4 * count * max(model.latent_states) ** 2
        tile = model.num_clusters * min(individuals, tile_size(model, data))
        return FLOAT_BYTES * steps * (tile * each + COPIES * individuals * count)

    def default_warmup(self, problem: Problem) -> int:
        """Return a warm-up of about ten seconds a chain, within limits."""
        return int(round(np.clip(10 / self.sweep_seconds(problem), 200, 2000), -2))

    def first_draws(self, problem: Problem) -> int:
        return 1000

    def method(self, problem: Problem, num_warmup: int) -> LatentGibbs:
        """An exact chain tallies everyone's states where no exact pass could give them afterwards."""
        model, data = problem.model, problem.data
        tallies = self.may_tally and not self.approximation and not pointwise.is_exact(model, data)
        options = self, problem.num_particles, problem.coefficient_kernel
        averaging = Averaging.of(model, data) if tallies else None
        return LatentGibbs(model, num_warmup, *options, averaging=averaging)


class FFBS(SweepSampler):
    may_tally = False

    def latent(self, num_particles: int) -> LatentFactory:
        return ffbs.as_top_level_api

    def check(self, model: BaseModel) -> None:
        joint.check_joint_size(model.num_states, self.name)

    def sweep_seconds(self, problem: Problem) -> float:
        model, data = problem.model, problem.data
        return costs.sweep_seconds(model, data, costs.forward_seconds(model, data))

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        return 150 * self.sweep_seconds(problem)

    def floats_of_kernel(self, problem: Problem) -> float:
        """With transition covariates, each individual also has a matrix, for one step at a time."""
        states, data = problem.model.num_joint_states, problem.data
        matrices = 0 if data.transition_covariates is None else 2 * states**2 / len(data.symbols)
        return 2 * states + matrices


class IndividualFFBS(SweepSampler):
    """Its approximate form draws the labels with the paper's heuristic likelihood."""

    def latent(self, num_particles: int) -> LatentFactory:
        return iffbs.as_top_level_api

    @property
    def label_update(self) -> str:
        return "heuristic" if self.approximation else "exact"

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        is_offered = problem.model.dynamics.is_factorised and not self.approximation
        return 220 * self.sweep_seconds(problem) if is_offered else math.inf


class FactorisedFFBS(SweepSampler):
    """Its exact form adds a Metropolis test."""

    def latent(self, num_particles: int) -> LatentFactory:
        return functools.partial(fffbs.as_top_level_api, exact=not self.approximation)


class Particles(SweepSampler):
    """Its exact form is particle Gibbs, and its approximate form the paper's particle filter."""

    @property
    def fewest_particles(self) -> int:
        return 1 if self.approximation else 2

    def latent(self, num_particles: int) -> LatentFactory:
        kernel = particle_filter if self.approximation else particle_gibbs
        return functools.partial(kernel.as_top_level_api, num_particles=num_particles)

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        if self.approximation or not problem.model.dynamics.is_factorised:
            return math.inf
        count = max(problem.num_particles, self.fewest_particles)
        return 180 * costs.particle_sweep_seconds(problem.model, problem.data, count)

    def floats_of_kernel(self, problem: Problem) -> float:
        sizes, steps = problem.model.latent_states, len(problem.data.symbols)
        return problem.num_particles * (1 + len(sizes) * (0.5 + 3 * max(sizes) / steps))
