"""The sampler that `fit` calls nuts: `cj.collapsed_nuts`, with each chain tuned on its own."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.chains import chart_fitting
from chmm_jax.chains.base import Problem
from chmm_jax.chains.collapsed import CollapsedMethod, CollapsedSampler, acceptance_rate
from chmm_jax.chains.methods import HeldInOrder, Modes
from chmm_jax.kernels import collapsed_nuts, costs
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood import collapsed
from chmm_jax.model import space
from chmm_jax.model.data import Data


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts(CollapsedMethod, HeldInOrder):
    """A chain's guide is the covariance of the mode in which it starts."""

    target_acceptance_rate: float

    statistics = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")

    def guides(self, modes: Modes) -> list:
        roots = [chart.root for chart in chart_fitting.charts_or_vague(modes)]
        each = np.repeat(roots, modes.num_chains, axis=0)
        return list(each @ each.mT)

    def from_version_1(self, state: Any, data: Data) -> Any:
        """That version had other coordinates for rows with a sparse prior. The parameters stay the same."""
        if not self.model.is_sparse:
            return state
        placed = jax.jit(collapsed_nuts.init)(state.position, self.model, data)
        return jax.device_get(placed)._replace(tuning=state.tuning)

    def blank_guide(self) -> Any:
        return np.eye(space.num_free(self.model))

    def init(self, rng_key: PRNGKeyArray, coordinates: Array, guide: Any, data: Any) -> Any:
        return collapsed_nuts.start(self.model, data, coordinates, guide, 0.1)

    def step(
        self, rng_key: PRNGKeyArray, state: Any, data: Any
    ) -> tuple[Any, Any, Sequence[Array]]:
        kernel = collapsed_nuts.build_kernel(
            self.model,
            num_warmup=self.num_warmup,
            target_acceptance_rate=self.target_acceptance_rate,
        )
        before, (state, info) = state, kernel(rng_key, state, data)
        if (landmarks := self.landmarks) is not None:
            test_key = jax.random.fold_in(rng_key, 2)
            is_kept = landmarks.accepts(test_key, self.model, before.position, state.position)
            state = select(is_kept, state, before._replace(tuning=state.tuning))
        trajectory = (
            info.is_divergent,
            info.acceptance_rate,
            info.num_integration_steps,
            info.energy,
        )
        log_density = state.logdensity + (0 if state.offset is None else state.offset)
        return state, state.position, (*trajectory, log_density, state.tuning.step_size)


class NutsSampler(CollapsedSampler):
    """`auto` chooses it only where no other sampler can run, since hmc takes fewer gradients."""

    patience = 1000

    def default_warmup(self, problem: Problem) -> int:
        """Return a warm-up of about ten seconds a chain, within limits."""
        seconds = 40 * costs.gradient_seconds(problem.model, collapsed.exact(problem.merged))
        return int(round(np.clip(10 / seconds, 200, 300), -2))

    def chain_data(self, problem: Problem, included: np.ndarray, is_split: bool) -> Any:
        return collapsed.exact(super().chain_data(problem, included, is_split))

    def method(self, problem: Problem, num_warmup: int) -> Nuts:
        return Nuts(problem.model, num_warmup, acceptance_rate(problem))
