"""Estimates the memory of a run, so that one that cannot fit is refused before it allocates."""

import math
import os

from chmm_jax.errors import InputError
from chmm_jax.inference.settings import COLLAPSED, Settings
from chmm_jax.model.data import Data, tile_size
from chmm_jax.model.likelihood import exact_tile_size
from chmm_jax.model.structure import BaseModel

_BYTES, _COPIES = 4, 4


def working_bytes(model: BaseModel, data: Data, sampler: str, num_particles: int) -> float:
    """Estimate what one chain holds during an iteration: the work on one tile, and all paths."""
    steps, channels, individuals = data.symbols.shape
    processes, width, states = (
        len(model.latent_states),
        max(model.latent_states),
        model.num_joint_states,
    )
    if sampler == "process-gibbs":  # It keeps the moves of all individuals, and not of one tile.
        kept = processes * (2 * _COPIES + 2 * width**2 + 6 * width)
        own = (model.num_clusters + 3) * width**2
        information = 3.0 * model.num_clusters * processes**3 * width**2 * (width - 1) ** 4
        return _BYTES * (steps * individuals * (kept + own) + information)
    per_cell = 3.0 * (processes + channels) * width
    if sampler in (*COLLAPSED, "ffbs"):
        # With transition covariates there is a matrix for each individual, which a gradient keeps.
        matrices = (
            0 if data.transition is None else states**2 * (3 if sampler in COLLAPSED else 2 / steps)
        )
        per_cell += (4 if sampler in COLLAPSED else 2) * states + matrices
    elif sampler.startswith("particle"):
        per_cell += num_particles * (1 + processes * (0.5 + 3 * width / steps))
    else:
        per_cell += 2 * processes * width**2
    if sampler not in COLLAPSED and (data.transition is not None or states > steps * individuals):
        per_cell += 4 * processes * width**2
    tile = exact_tile_size(model, data) if sampler in COLLAPSED else tile_size(model, data)
    paths = 0 if sampler in COLLAPSED else _COPIES * individuals * processes
    return _BYTES * steps * (model.num_clusters * min(individuals, tile) * per_cell + paths)


def needed_gigabytes(model: BaseModel, data: Data, settings: Settings, sampler: str) -> float:
    """Estimate the peak of a run, with every chain at work and the draws copied while relabelling."""
    entries = sum(math.prod(block.shape) for block in model.blocks.values())
    draws = 3.0 * _BYTES * entries * (settings.num_samples or 1000)
    chain = working_bytes(model, data, sampler, settings.num_particles) + draws
    steps, _, individuals = data.symbols.shape
    probabilities = _COPIES * _BYTES * individuals * steps * sum(model.num_states)
    if sampler not in (*COLLAPSED, "ffbs"):  # A chain may keep its own sums of those.
        chain += probabilities
    return (settings.num_chains * chain + probabilities) / 2**30


def check_room(size: float, cause: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if that is more than this machine has."""
    if size > (available := _machine_bytes()):
        raise InputError(
            f"{cause} would need about {size / 2**30:,.0f} GB, and this machine has "
            f"{available / 2**30:,.0f} GB. {remedy}"
        )


def _machine_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        return Settings.max_gigabytes * 2**30


def check(model: BaseModel, data: Data, settings: Settings, sampler: str) -> None:
    """Raise `InputError` if the estimate is past the limit."""
    if (needed := needed_gigabytes(model, data, settings, sampler)) > settings.max_gigabytes:
        steps, _, individuals = data.symbols.shape
        raise InputError(
            f"{sampler} would need about {needed:,.0f} GB for {individuals:,} individuals, {steps:,} "
            f"steps, {model.num_joint_states:,} joint states and {model.num_clusters} clusters; the "
            f"limit is {settings.max_gigabytes:g} GB. Use a larger --step, fewer --chains, --samples or "
            "--clusters, or the sampler iffbs; or raise max_gigabytes (--max-gigabytes)."
        )
