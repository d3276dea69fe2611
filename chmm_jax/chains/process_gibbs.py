"""The sampler that `fit` calls process-gibbs: `cj.process_gibbs`, for joint states too many to list."""

import dataclasses
import math
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from chmm_jax.chains.base import COPIES, FLOAT_BYTES, Problem
from chmm_jax.chains.gibbs import Averaging, Gibbs, GibbsSampler
from chmm_jax.kernels import costs, process_gibbs
from chmm_jax.kernels.gibbs import processes
from chmm_jax.kernels.gibbs.process_likelihood import check_has_coefficients
from chmm_jax.kernels.gibbs.state import MixtureState
from chmm_jax.model.structure import BaseModel

_SWEEPS_PER_EFFECTIVE_DRAW = 25


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ProcessGibbs(Gibbs):
    """The sweep that moves each process's parameters with its path summed out."""

    def has_small_steps(self, data: Any) -> bool:
        return True

    def first_state(self, rng_key: PRNGKeyArray, params: Any, data: Any) -> MixtureState:
        return process_gibbs.init(params, self.model, data, rng_key)

    def sweep(
        self, rng_key: PRNGKeyArray, state: MixtureState, data: Any
    ) -> tuple[MixtureState, Any]:
        num_steps = processes.resolve_num_steps(self.model, None)
        return process_gibbs.sweep(
            self.model, self.num_warmup, num_steps, rng_key, state, data, self.landmarks
        )


class ProcessGibbsSampler(GibbsSampler):
    may_tally, patience = True, 1500

    def check(self, model: BaseModel) -> None:
        check_has_coefficients(model)

    def seconds_per_effective_draw(self, problem: Problem) -> float:
        model, covariates = problem.model, problem.data.transition_covariates
        if not model.dynamics.has_coefficients:
            return math.inf
        (steps, _, individuals), clusters = problem.data.symbols.shape, model.num_clusters
        count, width = len(model.num_states), max(model.num_states)
        features = count * (width - 1) + (0 if covariates is None else covariates.shape[1])
        own = width**2 * (3e-8 + clusters * features * 8e-10)
        others = count * width**2 * 1e-9
        metric = clusters * (features * width * (width - 1)) ** 3 * 1e-10
        turn = 5e-4 + steps * (5e-5 + individuals * (own + others)) + metric
        # Measured channels are drawn given all the states, which mixes more slowly.
        sweeps = _SWEEPS_PER_EFFECTIVE_DRAW * (3 if model.families else 1)
        return sweeps * (count * turn + costs.slice_seconds(problem.data))

    def working_bytes(self, problem: Problem) -> float:
        """It keeps the logits of all individuals' moves, and not those of one tile alone."""
        model, (steps, _, individuals) = problem.model, problem.data.symbols.shape
        count, width = len(model.num_states), max(model.num_states)
        kept = count * (2 * COPIES + 2 * width**2 + 6 * width)
        own = (model.num_clusters + 3) * width**2
        information = 3.0 * model.num_clusters * count**3 * width**2 * (width - 1) ** 4
        return FLOAT_BYTES * (steps * individuals * (kept + own) + information)

    def default_warmup(self, problem: Problem) -> int:
        return 150

    def first_draws(self, problem: Problem) -> int:
        return 500

    def method(self, problem: Problem, num_warmup: int) -> ProcessGibbs:
        averaging = Averaging.of(problem.model, problem.data)
        return ProcessGibbs(problem.model, num_warmup, averaging=averaging)
