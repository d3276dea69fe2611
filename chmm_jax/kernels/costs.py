"""Rough seconds, on one CPU core, of the passes that samplers and summaries are made of.

Only ratios of these matter, and nothing is ever timed, so the same input always gets the same plan.
"""

import math

from chmm_jax.latent import joint
from chmm_jax.likelihood import series
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel


def forward_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one exact forward pass over every step and individual."""
    return (
        series.forward_seconds(model, data)
        if model.num_joint_states <= joint.MAX_JOINT_STATES
        else math.inf
    )


def slice_seconds(data: Data) -> float:
    """Estimate the step that draws the measured channels' parameters."""
    return 0 if data.readings is None else 1e-3 + data.readings.values.size * 3e-7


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
