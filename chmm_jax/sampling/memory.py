"""Estimates the memory of a run, so that one that cannot fit is refused before it allocates."""

import math

from chmm_jax.chains.base import COPIES, FLOAT_BYTES, Problem, Sampler
from chmm_jax.errors import InputError
from chmm_jax.sampling.settings import Settings


def needed_gigabytes(sampler: Sampler, problem: Problem, settings: Settings) -> float:
    """Estimate the peak of a run, with every chain at work and the draws copied while relabelling."""
    model, (steps, _, individuals) = problem.model, problem.data.symbols.shape
    entries = sum(math.prod(block.shape) for block in model.blocks.values())
    draws = 3.0 * FLOAT_BYTES * entries * (settings.num_samples or 1000)
    probabilities = COPIES * FLOAT_BYTES * individuals * steps * sum(model.num_states)
    chain = sampler.working_bytes(problem) + draws + (probabilities if sampler.may_tally else 0)
    return (settings.num_chains * chain + probabilities) / 2**30


def check(sampler: Sampler, problem: Problem, settings: Settings) -> None:
    """Raise `InputError` if the estimate is past the limit."""
    if (needed := needed_gigabytes(sampler, problem, settings)) > settings.max_gigabytes:
        model, (steps, _, individuals) = problem.model, problem.data.symbols.shape
        raise InputError(
            f"{sampler.name} would need about {needed:,.0f} GB for {individuals:,} individuals, "
            f"{steps:,} steps, {model.num_joint_states:,} joint states and {model.num_clusters} "
            f"clusters; the limit is {settings.max_gigabytes:g} GB. Use a larger --step, fewer --chains, "
            "--samples or --clusters, or the sampler iffbs; or raise max_gigabytes (--max-gigabytes)."
        )
