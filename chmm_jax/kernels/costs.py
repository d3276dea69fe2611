"""Rough seconds, on one CPU core, of the passes that samplers and summaries are made of.

Only ratios of these matter, and nothing is ever timed, so the same input always gets the same plan.
"""

import math

from chmm_jax.latent import joint
from chmm_jax.likelihood.collapsed import Merged
from chmm_jax.likelihood.trees import Trees
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel


def forward_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one exact forward pass over every step and individual."""
    states, (steps, _, individuals) = model.num_joint_states, data.symbols.shape
    if states > joint.MAX_JOINT_STATES:
        return math.inf
    if data.gaps is not None:
        is_shared = data.transition_covariates is None and data.ending_covariates is None
        entries = states * (1 + sum(model.num_states) - len(model.num_states) + len(model.causes))
        return steps * (
            3e-5 + model.num_clusters * individuals * entries * (3e-9 if is_shared else 6e-9)
        )
    # With transition covariates, every individual has a matrix of its own at every step.
    per_entry = 4e-11 if data.transition_covariates is None else 1.5e-9
    return model.num_clusters * steps * individuals * states * (4e-9 + per_entry * states)


def _readings_seconds(model: BaseModel, data: Data) -> float:
    """Estimate the measured channels' densities in every joint state, with their gradient."""
    if data.readings is None:
        return 0
    each = sum(1 + 30 * is_censored for is_censored in data.readings.is_censored) * max(
        model.num_states
    )
    return (
        data.symbols[:, 0].size * model.num_clusters * (each * 1e-8 + model.num_joint_states * 3e-9)
    )


def slice_seconds(data: Data) -> float:
    """Estimate the step that draws the measured channels' parameters."""
    return 0 if data.readings is None else 1e-3 + data.readings.values.size * 3e-7


def gradient_seconds(model: BaseModel, groups: Merged) -> float:
    """Estimate one gradient of the collapsed posterior."""
    states, seconds = model.num_joint_states, 5e-5 if groups else math.inf
    for group in groups:
        seconds += _readings_seconds(
            model, group.patterns if isinstance(group, Trees) else group.data
        )
        if isinstance(group, Trees):
            if model.continuous_time:  # The matrices of the ladder.
                seconds += max(3.4e-7 * group.arms.size * model.num_clusters * states**2, 4e-4)
            nodes = group.parents.size * (4e-9 + 8e-11 * states)
            seconds += len(group.parents) * 2e-5 + states * (nodes + group.middle.size * 3e-9)
        elif group.visits is None:
            seconds += 6 * forward_seconds(model, group.data)
        else:
            cells = model.num_clusters * len(group.visits) * len(group.counts)
            seconds += cells * states * (1e-8 + 1.2e-10 * states)
    return seconds


def lookups_per_logit(model: BaseModel, data: Data) -> int:
    """Return the relative cost of one logit: 1 if all are tabulated, and more if each must be summed."""
    is_small = model.num_joint_states <= joint.MAX_JOINT_STATES
    return 1 if is_small and data.transition_covariates is None else max(model.latent_states)


def sweep_seconds(model: BaseModel, data: Data, for_states: float) -> float:
    """Estimate one of the paper's sweeps, which spends `for_states` seconds on labels and states."""
    cells, clusters = data.symbols[:, 0].size, model.num_clusters
    processes, width = len(model.latent_states), max(model.latent_states)
    rows = min(cells, model.num_joint_states) if data.transition_covariates is None else cells
    return (
        6e-4
        + for_states
        + slice_seconds(data)
        + cells * processes * 1e-8
        + rows * clusters * processes * width**2 * 2e-8
    )


def particle_sweep_seconds(model: BaseModel, data: Data, num_particles: int) -> float:
    """Estimate a sweep that draws the states with particles."""
    moves = data.symbols[:, 0].size * model.num_clusters * num_particles * len(model.latent_states)
    each = 10 + lookups_per_logit(model, data) * max(model.latent_states)
    return sweep_seconds(model, data, moves * each * 2e-9)
