"""Chooses a sampler and a warm-up from estimated costs.

The constants are rough timings on one CPU core. Only their ratios matter to the choice, and nothing
is timed while planning, so the same input always gets the same plan.
"""

import dataclasses
import math

import numpy as np

from chmm_jax.inference import memory
from chmm_jax.inference.settings import COLLAPSED, Settings
from chmm_jax.kernels import process_likelihood
from chmm_jax.latent import joint
from chmm_jax.model import collapsed, space
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel, JointModel
from chmm_jax.model.trees import Trees

_SWEEPS_PER_EFFECTIVE_DRAW = {"ffbs": 150, "iffbs": 220, "particle-gibbs": 180, "process-gibbs": 25}
LARGEST_DENSE_METRIC = 600
SHORT_WARMUP = 150
_CHEAP_GRADIENT = 2.5e-4

Groups = collapsed.Merged


def forward_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one exact forward pass over every step and individual."""
    states, (steps, _, individuals) = model.num_joint_states, data.symbols.shape
    if states > joint.MAX_JOINT_STATES:
        return math.inf
    # With transition covariates, every individual has a matrix of its own at every step.
    per_entry = 4e-11 if data.transition is None else 1.5e-9
    return model.num_clusters * steps * individuals * states * (4e-9 + per_entry * states)


def merged(
    model: BaseModel, data: Data, counted: np.ndarray | None = None, divisible: bool = False
) -> Groups:
    """Return the data of a collapsed sampler, or nothing if the joint state is too large for one."""
    small = model.num_joint_states <= joint.MAX_JOINT_STATES
    return collapsed.merge(model, data, counted, divisible) if small else ()


def gradient_seconds(model: BaseModel, groups: Groups) -> float:
    """Estimate one gradient of the collapsed posterior."""
    states, seconds = model.num_joint_states, 5e-5 if groups else math.inf
    for group in groups:
        if isinstance(group, Trees):
            nodes = group.parents.size * (4e-9 + 8e-11 * states)
            seconds += len(group.parents) * 2e-5 + states * (nodes + group.middle.size * 3e-9)
        elif group.visits is None:
            seconds += 6 * forward_seconds(model, group.data)
        else:
            cells = model.num_clusters * len(group.visits) * len(group.counts)
            seconds += cells * states * (1e-8 + 1.2e-10 * states)
    return seconds


def uncoupled_gradient_seconds(model: BaseModel, data: Data) -> float:
    """Estimate one gradient of the posterior without coupling."""
    steps, _, individuals = data.symbols.shape
    entries = model.num_clusters * steps * individuals * sum(model.num_states)
    return 2e-4 + entries * (4e-9 + 2e-9 * max(model.num_states))


def _process_sweep_seconds(model: BaseModel, data: Data) -> float:
    (steps, _, individuals), clusters = data.symbols.shape, model.num_clusters
    processes, width = len(model.num_states), max(model.num_states)
    features = processes * (width - 1) + (
        0 if data.transition is None else data.transition.shape[1]
    )
    own = width**2 * (3e-8 + clusters * features * 8e-10)
    others = processes * width**2 * 1e-9
    metric = clusters * (features * width * (width - 1)) ** 3 * 1e-10
    return processes * (5e-4 + steps * (5e-5 + individuals * (own + others)) + metric)


def sweep_seconds(model: BaseModel, data: Data, sampler: str, num_particles: int = 10) -> float:
    """Estimate one sweep of an exact Gibbs sampler."""
    if sampler == "process-gibbs":
        return _process_sweep_seconds(model, data)
    steps, _, individuals = data.symbols.shape
    cells, clusters = steps * individuals, model.num_clusters
    processes, width = len(model.latent_states), max(model.latent_states)
    tabulated = model.num_joint_states <= joint.MAX_JOINT_STATES and data.transition is None
    sources = 1 if tabulated else width
    latent = {
        "ffbs": forward_seconds(model, data),
        "iffbs": cells * (processes + clusters) * width * (processes * sources + width) * 3e-9,
        "particle-gibbs": cells
        * clusters
        * num_particles
        * processes
        * (10 + sources * width)
        * 2e-9,
    }
    rows = min(cells, model.num_joint_states) if data.transition is None else cells
    return (
        6e-4
        + latent[sampler]
        + cells * processes * 1e-8
        + rows * clusters * processes * width**2 * 2e-8
    )


def _costs(model: BaseModel, data: Data, groups: Groups, num_particles: int) -> dict[str, float]:
    """Estimate the seconds for one effective draw of the slowest parameter, for each sampler."""
    costs = {
        name: sweeps * sweep_seconds(model, data, name, num_particles)
        for name, sweeps in _SWEEPS_PER_EFFECTIVE_DRAW.items()
        if name == "ffbs" or not isinstance(model, JointModel)
    }
    if not process_likelihood.has_processes(model):
        costs.pop("process-gibbs", None)
    if (size := space.num_free(model)) <= LARGEST_DENSE_METRIC:
        costs["hmc"] = 20 * size**0.25 * gradient_seconds(model, groups)
    return {
        name: cost for name, cost in sorted(costs.items(), key=lambda x: x[1]) if cost < math.inf
    }


def _are_draws_cheap(model: BaseModel, groups: Groups, sampler: str) -> bool:
    return sampler == "hmc" and gradient_seconds(model, groups) < _CHEAP_GRADIENT


def first_draws(model: BaseModel, groups: Groups, sampler: str) -> int:
    """Return how many draws a chain makes before a run of open length first asks if it may end.

    Where they cost less than compiling does, it makes more than convergence needs.
    """
    if _are_draws_cheap(model, groups, sampler):
        return 2000
    return {"hmc": 750, "nuts": 750, "process-gibbs": 500}.get(sampler, 1000)


def draws_for_steady_sds(model: BaseModel, groups: Groups, sampler: str) -> int:
    """Return up to how many draws a chain goes on for the sake of an uncertain SD alone.

    One stay in a heavy tail can inflate an SD by half. That is worth a few seconds, and no more.
    """
    return 6000 if _are_draws_cheap(model, groups, sampler) else 0


def patience(sampler: str) -> int:
    """Return after how many draws chains that sit in different modes are given up."""
    return {"hmc": 3000, "nuts": 1000, "process-gibbs": 1500}.get(sampler, 20_000)


def _warmup(model: BaseModel, data: Data, groups: Groups, sampler: str) -> int:
    """Return a warm-up of about ten seconds a chain, within limits, and in round numbers."""
    if sampler in ("hmc", "process-gibbs"):
        return SHORT_WARMUP
    if sampler == "nuts":
        affordable = np.clip(10 / (40 * gradient_seconds(model, groups)), 200, 300)
    else:
        seconds = sweep_seconds(model, data, sampler if sampler == "ffbs" else "iffbs")
        affordable = np.clip(10 / seconds, 200, 2000)
    return int(round(affordable, -2))


def decide(model: BaseModel, data: Data, settings: Settings) -> tuple[Settings, str, Groups]:
    """Fill in the sampler and the warm-up; also return why that sampler runs, and what it merged."""
    space.check_free(model)
    groups = merged(model, data) if settings.sampler in ("auto", *COLLAPSED) else ()
    sampler, reason = settings.sampler, f"{settings.sampler} was chosen by name."
    if sampler == "auto":
        costs = _costs(model, data, groups, max(settings.num_particles, 2))
        needs = {name: memory.needed_gigabytes(model, data, settings, name) for name in costs}
        limit = max(settings.max_gigabytes, min(needs.values()))
        (sampler, best), *others = (
            (name, cost) for name, cost in costs.items() if needs[name] <= limit
        )
        reason = f"auto chose {sampler}, the exact sampler with the lowest estimated cost for "
        reason += f"{model.num_joint_states:,} joint states"
        if others:
            reason += " (" + ", ".join(f"{name} {cost / best:.1f}×" for name, cost in others) + ")"
        reason += "."
    if sampler in (*COLLAPSED, "ffbs"):
        joint.check_joint_size(model.num_states, sampler)
    if sampler == "process-gibbs":
        process_likelihood.check_has_processes(model)
    memory.check(model, data, settings, sampler)
    num_warmup = settings.num_warmup
    if num_warmup is None:
        num_warmup = _warmup(model, data, groups, sampler)
    settings = dataclasses.replace(settings, sampler=sampler, num_warmup=num_warmup)
    return settings, reason, groups
