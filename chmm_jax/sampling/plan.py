"""Chooses a sampler, its chains and its warm-up, from the time and memory that the samplers estimate."""

import dataclasses
import math
from typing import NamedTuple

from chmm_jax.chains.collapsed import Nuts
from chmm_jax.chains.gibbs import ProcessGibbs
from chmm_jax.chains.registry import SAMPLERS
from chmm_jax.chains.sampler import COPIES, FLOAT_BYTES, FitData, Sampler
from chmm_jax.errors import InputError
from chmm_jax.likelihood import layout
from chmm_jax.model import space, symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import hardware
from chmm_jax.sampling.settings import Settings

FEW_CHAINS, _MANY_CHAINS = 4, (32, 16, 8)
"""R-hat asks for an ESS of about 100 from each chain however many there are, so more would not end sooner."""

_BYTES_SIDE_BY_SIDE = 2**30
"""A GPU reads about this many bytes while it launches one gradient's kernels."""

_MOST_SHORTENING = 4


class Plan(NamedTuple):
    """The settings with their open choices filled in, and a sentence on why that sampler runs."""

    settings: Settings
    reason: str
    sampler: Sampler
    data: FitData
    num_chains: int


def _needed_gigabytes(sampler: Sampler, data: FitData, settings: Settings) -> float:
    """Estimate the peak of a run, with every chain at work and the draws copied while relabelling."""
    steps, _, individuals = data.plain.symbols.shape
    entries = sum(math.prod(block.shape) for block in sampler.model.blocks.values())
    draws = 3.0 * FLOAT_BYTES * entries * (settings.num_samples or 1000)
    probabilities = COPIES * FLOAT_BYTES * individuals * steps * sum(sampler.model.num_states)
    chain = sampler.working_bytes(data) + draws + (probabilities if sampler.may_tally else 0)
    return ((settings.num_chains or FEW_CHAINS) * chain + probabilities) / 2**30


def _check_memory(sampler: Sampler, data: FitData, settings: Settings) -> None:
    if (needed := _needed_gigabytes(sampler, data, settings)) > settings.max_gigabytes:
        model, (steps, _, individuals) = sampler.model, data.plain.symbols.shape
        raise InputError(
            f"{sampler.name} would need about {needed:,.0f} GB for {individuals:,} individuals, "
            f"{steps:,} steps, {model.num_joint_states:,} joint states and {model.num_clusters} "
            f"clusters; the limit is {settings.max_gigabytes:g} GB. Use a larger --step, fewer --chains, "
            "--samples or --clusters, or the sampler iffbs; or raise max_gigabytes (--max-gigabytes)."
        )


def _cost(sampler: Sampler, data: FitData) -> float:
    """Return the seconds for an effective draw; infinite for an inexact sampler, or one that cannot run."""
    is_eligible = sampler.can_run(data.plain) and not sampler.approximation
    return sampler.seconds_per_effective_draw(data) if is_eligible else math.inf


def _cheapest(samplers: dict[str, Sampler], data: FitData, settings: Settings) -> tuple[str, str]:
    """Name the exact sampler of lowest cost among those that fit in memory, and give the reason."""
    costs = {name: _cost(sampler, data) for name, sampler in samplers.items()}
    ranked = sorted((name for name in costs if costs[name] < math.inf), key=costs.__getitem__)
    if not ranked:
        if data.layout is None:
            samplers[ProcessGibbs.name].check(data.plain)
        return Nuts.name, "auto chose nuts, since there are too many parameters for hmc."
    needs = {name: _needed_gigabytes(samplers[name], data, settings) for name in ranked}
    limit = max(settings.max_gigabytes, min(needs.values()))
    best, *others = (name for name in ranked if needs[name] <= limit)
    ratios = ", ".join(f"{other} {costs[other] / costs[best]:.1f}×" for other in others)
    return best, (
        f"auto chose {best}, the exact sampler with the lowest estimated cost for "
        f"{samplers[best].model.num_joint_states:,} joint states{f' ({ratios})' if others else ''}."
    )


def _default_chains(sampler: Sampler, data: FitData, settings: Settings) -> int:
    """Give an accelerator as many chains as it runs in about the time of four, unless the length is given."""
    if hardware.is_cpu() or settings.num_samples is not None:
        return FEW_CHAINS
    for count in _MANY_CHAINS:
        needed = _needed_gigabytes(sampler, data, dataclasses.replace(settings, num_chains=count))
        is_small = count * sampler.working_bytes(data) <= _BYTES_SIDE_BY_SIDE
        if is_small and needed <= settings.max_gigabytes:
            return count
    return FEW_CHAINS


def shortening(num_chains: int) -> int:
    """Return how many times fewer draws each chain makes before the first check, and keeps at most."""
    return 1 if hardware.is_cpu() else min(max(num_chains // FEW_CHAINS, 1), _MOST_SHORTENING)


def decide(model: BaseModel, data: Data, settings: Settings) -> Plan:
    """Plan a run, or refuse one that cannot be made."""
    space.check_free(model)
    movable = tuple(symmetry.movable_clusters(model, data.labels).tolist())
    options = settings.num_particles, settings.transition, settings.target_acceptance_rate
    samplers = {name: kind(model, movable, *options) for name, kind in SAMPLERS.items()}
    name = settings.sampler
    needs_layout = name == "auto" or samplers[name].needs_layout
    both = FitData(data, layout.for_sampling(model, data) if needs_layout else None)
    reason = f"{name} was chosen by name."
    if name == "auto":
        name, reason = _cheapest(samplers, both, settings)
    samplers[name].check(data)
    _check_memory(samplers[name], both, settings)
    sampler = samplers[name].planned(both, settings.num_warmup)
    num_chains = settings.num_chains or _default_chains(sampler, both, settings)
    settings = dataclasses.replace(
        settings, sampler=name, num_chains=num_chains, num_warmup=sampler.num_warmup
    )
    return Plan(settings, reason, sampler, both, num_chains)
