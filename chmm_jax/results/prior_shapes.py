"""Each estimated entry's prior, in NumPy: its quantiles, and its log-density at the draws."""

import functools

import numpy as np
from jaxtyping import Float
from scipy import special

from chmm_jax.model.blocks import Block, ClusterContrast, Contrast
from chmm_jax.model.emissions.by_channel import ByChannel
from chmm_jax.model.priors import CoefficientPrior
from chmm_jax.model.simplex import Simplex
from chmm_jax.runtime import compiling

_SIZES = np.exp(np.linspace(-12, 9, 2000))
"""The sizes of a coefficient, in units of its prior's scale, at which that prior is tabulated."""

_LEVELS = np.array([0.05, 0.5, 0.95])[:, None]


@functools.cache
def _tabulated(prior: CoefficientPrior) -> np.ndarray:
    return np.asarray(compiling.light_jit(prior.log_density)(prior.scale * _SIZES), float)


def quantiles(block: Block) -> Float[np.ndarray, "3 estimated"]:
    """Return the prior's 5%, 50% and 95% points of each estimated entry, or NaN if it is not free."""
    if isinstance(block, ByChannel):
        levels = np.broadcast_to(_LEVELS, (3, block.size))
        points = block.each(lambda prior, x: prior.value_at(prior.quantiles(x), np), levels, np)
    elif isinstance(block, Simplex):
        own = block.concentration * block.allowed
        rest = (own.sum(-1, keepdims=True) - own)[block.estimated]
        fixed = np.broadcast_to(block.fixed.sum(-1, keepdims=True), block.shape)[block.estimated]
        points = special.betaincinv(own[block.estimated], rest, _LEVELS) * (1 - fixed)
    else:
        assert isinstance(block, Contrast)
        mass = np.cumsum(np.exp(_tabulated(block.prior)) * _SIZES)
        reach = block.prior.scale * np.interp(0.9, mass / mass[-1], _SIZES)
        units = np.broadcast_to(block.units, block.shape)[block.estimated]
        points = block.origin + np.sign(_LEVELS - 0.5) * reach / units
    return np.where(block.free[block.estimated], points, np.nan)


def log_densities(
    block: Block, draws: Float[np.ndarray, "draw ..."]
) -> Float[np.ndarray, "draw estimated"]:
    """Return each estimated entry's term of `block.log_prior`, up to a constant."""
    values = draws[:, block.estimated].astype(float)
    if isinstance(block, ByChannel):
        return block.each(
            lambda prior, x: prior.log_density(prior.offset_of(x, np), np), values, np
        )
    if isinstance(block, Simplex):
        least = np.finfo(draws.dtype).tiny
        return (block.concentration[block.estimated] - 1) * np.log(np.maximum(values, least))
    assert isinstance(block, Contrast)
    sizes = abs(values - block.origin) * np.broadcast_to(block.units, block.shape)[block.estimated]
    logs = np.interp(sizes / block.prior.scale, _SIZES, _tabulated(block.prior))
    # The contrasts between clusters are orthonormal, so their normal prior is that of all the entries.
    return logs if isinstance(block, ClusterContrast) else logs * block.free[block.estimated]
