"""What hmc and nuts share: both follow the gradient of the likelihood with states and labels summed out."""

from typing import Any

import numpy as np

from chmm_jax.chains.base import FLOAT_BYTES, Problem, Sampler, floats_of_evidence
from chmm_jax.chains.methods import Method
from chmm_jax.latent import joint
from chmm_jax.likelihood import collapsed
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import exact_tile_size

LARGEST_DENSE_METRIC = 600
"""With more free parameters than this, a dense mass matrix costs too much to learn."""


def acceptance_rate(problem: Problem) -> float:
    """Return the rate to tune for, which is far higher under a sparse prior.

    There a probability can grow from nothing to a size that the data reject within one step. A step
    size that suits the rest of the posterior would diverge at that point.
    """
    rate = problem.target_acceptance_rate
    return 1 - (1 - rate) / 5 if problem.model.is_sparse else rate


class CollapsedSampler(Sampler):
    needs_merged, thin_for_a_score = True, 1

    def check(self, model: BaseModel) -> None:
        joint.check_joint_size(model.num_states, self.name)

    def working_bytes(self, problem: Problem) -> float:
        model, data, states = problem.model, problem.data, problem.model.num_joint_states
        # With transition covariates there is a matrix for each individual, which a gradient keeps.
        matrices = (
            0 if data.transition_covariates is None or model.continuous_time else 3 * states**2
        )
        individuals = min(len(data.lengths), exact_tile_size(model, data))
        cells = len(data.symbols) * model.num_clusters * individuals
        return FLOAT_BYTES * cells * (floats_of_evidence(model, data) + 4 * states + matrices)

    def first_draws(self, problem: Problem) -> int:
        return 750

    def chain_data(self, problem: Problem, included: np.ndarray, is_split: bool) -> Any:
        if is_split:
            return collapsed.merge(problem.model, problem.data, included, divisible=True)
        return (
            problem.merged
            if included.all()
            else collapsed.merge_if_small(problem.model, problem.data, included)
        )


class CollapsedMethod(Method):
    """A method whose data are those of `collapsed.merge`."""

    def padded(self, data: Any, num_devices: int, axis_name: str) -> Any:
        return tuple(group.padded(num_devices, axis_name) for group in data)

    def has_small_steps(self, data: Any) -> bool:
        return isinstance(data[0], Trees)
