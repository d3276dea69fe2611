"""Chooses a sampler and a warm-up, from the costs that the samplers estimate for themselves."""

import dataclasses
import math
from typing import NamedTuple

from chmm_jax.chains.base import Problem, Sampler
from chmm_jax.chains.registry import SAMPLERS
from chmm_jax.likelihood import collapsed
from chmm_jax.model import space
from chmm_jax.model.clusters import check_on_a_grid
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.sampling import memory
from chmm_jax.sampling.settings import Settings


class Plan(NamedTuple):
    """The settings with the sampler and the warm-up filled in, and a sentence on why that sampler runs."""

    settings: Settings
    reason: str
    sampler: Sampler
    problem: Problem


def _cheapest(problem: Problem, settings: Settings) -> tuple[Sampler, str]:
    """Return the exact sampler of lowest cost among those that fit in memory, and the reason."""
    able = (s for s in SAMPLERS.values() if not (s.needs_grid and problem.model.continuous_time))
    costs = {sampler: sampler.seconds_per_effective_draw(problem) for sampler in able}
    ranked = sorted(
        (sampler for sampler in costs if costs[sampler] < math.inf), key=costs.__getitem__
    )
    if not ranked:
        return SAMPLERS["nuts"], "auto chose nuts, since there are too many parameters for hmc."
    needs = {sampler: memory.needed_gigabytes(sampler, problem, settings) for sampler in ranked}
    limit = max(settings.max_gigabytes, min(needs.values()))
    best, *others = (sampler for sampler in ranked if needs[sampler] <= limit)
    ratios = ", ".join(f"{other.name} {costs[other] / costs[best]:.1f}×" for other in others)
    return best, (
        f"auto chose {best.name}, the exact sampler with the lowest estimated cost for "
        f"{problem.model.num_joint_states:,} joint states{f' ({ratios})' if others else ''}."
    )


def decide(model: BaseModel, data: Data, settings: Settings) -> Plan:
    """Plan a run, or refuse one that cannot be made."""
    space.check_free(model)
    named = SAMPLERS.get(settings.sampler)
    if named and named.needs_grid:
        check_on_a_grid(model, f"The sampler {named.name}")
    merged = collapsed.merge_if_small(model, data) if named is None or named.needs_merged else ()
    options = settings.num_particles, settings.transition, settings.target_acceptance_rate
    problem = Problem(model, data, merged, *options)
    sampler, reason = (
        (named, f"{named.name} was chosen by name.") if named else _cheapest(problem, settings)
    )
    sampler.check(model)
    memory.check(sampler, problem, settings)
    num_warmup = (
        sampler.default_warmup(problem) if settings.num_warmup is None else settings.num_warmup
    )
    settings = dataclasses.replace(settings, sampler=sampler.name, num_warmup=num_warmup)
    return Plan(settings, reason, sampler, problem)
