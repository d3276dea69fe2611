"""Which quantities lean on a prior, by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024).

Raising a prior to a power near one only reweights the draws, so no new fit is needed. A quantity's
sensitivity is the distance that its distribution moves, for each doubling of the power.

The log-density of a prior on hundreds of parameters varies so much that any quantity seems to follow
it by chance. Each prior is therefore also scaled for one process, channel or pair of processes alone,
and a quantity is tested against the part with which it covaries most, beyond Monte Carlo error.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import betaincinv, softmax, xlogy

from chmm_jax.model import random_effects
from chmm_jax.model.blocks import Block, ClusterContrast, Coefficients
from chmm_jax.model.measured import ByChannel
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import CoefficientPrior
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import wording
from chmm_jax.results.intervals import Drawn
from chmm_jax.runtime import compiling

_STEP, _THRESHOLD, _STANDARD_ERRORS = 1.01, 0.05, 3
POWERS = {"weaker": 0.8, "stronger": 1.25}

_SIZES = np.exp(np.linspace(-12, 9, 2000))
"""The sizes of a coefficient, in units of its prior's scale, at which that prior is tabulated."""

_LEVELS = np.array([0.05, 0.5, 0.95])[:, None]


@functools.cache
def _tabulated(prior: CoefficientPrior) -> np.ndarray:
    return np.asarray(compiling.Program(prior.log_density)(prior.scale * _SIZES), float)


def prior_quantiles(block: Block) -> Float[np.ndarray, "3 estimated"]:
    """Return the prior's 5%, 50% and 95% points of each estimated entry, or NaN if it is not free."""
    if isinstance(block, ByChannel):
        levels = np.broadcast_to(_LEVELS, (3, block.size))
        points = block.each(lambda prior, x: prior.value_at(prior.quantiles(x)), levels)
    elif isinstance(block, Simplex):
        own = block.concentration * block.allowed
        rest = (own.sum(-1, keepdims=True) - own)[block.estimated]
        fixed = np.broadcast_to(block.fixed.sum(-1, keepdims=True), block.shape)[block.estimated]
        points = betaincinv(own[block.estimated], rest, _LEVELS) * (1 - fixed)
    else:
        assert isinstance(block, Coefficients)
        mass = np.cumsum(np.exp(_tabulated(block.prior)) * _SIZES)
        reach = block.prior.scale * np.interp(0.9, mass / mass[-1], _SIZES)
        units = np.broadcast_to(block.units, block.shape)[block.estimated]
        points = np.asarray(block.centers)[block.estimated] + np.sign(_LEVELS - 0.5) * reach / units
    return np.where(block.free[block.estimated], points, np.nan)


def log_densities(
    block: Block, draws: Float[np.ndarray, "draw ..."]
) -> Float[np.ndarray, "draw estimated"]:
    """Return each estimated entry's term of `block.log_prior`, up to a constant."""
    values = draws[:, block.estimated].astype(float)
    if isinstance(block, ByChannel):
        return block.each(lambda prior, x: prior.log_density(prior.offset_of(x)), values)
    if isinstance(block, Simplex):
        least = np.finfo(draws.dtype).tiny
        return (block.concentration[block.estimated] - 1) * np.log(np.maximum(values, least))
    assert isinstance(block, Coefficients)
    sizes = (
        abs(values - np.asarray(block.centers)[block.estimated])
        * np.broadcast_to(block.units, block.shape)[block.estimated]
    )
    logs = np.interp(sizes / block.prior.scale, _SIZES, _tabulated(block.prior))
    # The contrasts between clusters are orthonormal, so their normal prior is that of all the entries.
    return logs if isinstance(block, ClusterContrast) else logs * block.free[block.estimated]


def _parts(model: BaseModel, panel: Panel, params: AnyParams) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name of each prior and of each part of one, with its log-density [draw]."""
    processes = panel.process_names(model)
    names = {"process": processes, "channel": panel.channels, "source": processes}
    for name, block in model.blocks.items():
        if name == random_effects.NAME:  # Their distribution is a part of the model, and no prior.
            continue
        logs = log_densities(block, getattr(params, name))
        yield name, logs.sum(1)
        axes = [axis for axis in block.axes if axis in names]
        owners = np.argwhere(block.estimated)[:, [block.axes.index(axis) for axis in axes]]
        for owner in np.unique(owners, axis=0) if axes and len(owners) else ():
            whose = " from ".join(
                wording.name(names[a][i]) for a, i in zip(axes, owner, strict=True)
            )
            yield f"{name} of {whose}", logs[:, (owners == owner).all(1)].sum(1)


def _distance(ranked: Float[np.ndarray, " draw"], weights: Float[np.ndarray, " draw"]) -> float:
    """Return the cumulative Jensen-Shannon distance between sorted draws and the same with weights."""
    widths = abs(np.diff(ranked))
    plain, weighted = np.arange(1, len(ranked)) / len(ranked), np.cumsum(weights)[:-1]
    middle = (plain + weighted) / 2
    divergence = widths @ (xlogy(plain, plain / middle) + xlogy(weighted, weighted / middle))
    return float(np.sqrt(max(divergence, 0) / np.log(2) / (2 * widths @ middle)))


def sensitivity(values: Float[np.ndarray, " draw"], log_prior: Float[np.ndarray, " draw"]) -> float:
    """Return how far the distribution of `values` moves for each doubling of the prior's power."""
    order, distances = np.argsort(values), []
    for power in (1 / _STEP, _STEP):
        ranked, weights = values[order], softmax((power - 1) * log_prior[order])
        distances.append(max(_distance(ranked, weights), _distance(ranked[::-1], weights[::-1])))
    return float(np.mean(distances) / np.log2(_STEP))


def _median(values: np.ndarray, log_weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=softmax(log_weights), method="inverted_cdf"))


def table(
    model: BaseModel, panel: Panel, params: AnyParams, drawn: Drawn, ess: float
) -> pd.DataFrame:
    """Test each quantity that varies, given the draws [draw, ...] behind it and their typical ESS."""
    with np.errstate(invalid="ignore"):
        drawn = drawn.where((np.ptp(drawn.values, axis=1) > 0) & np.isfinite(drawn.values).all(1))
    parts = {name: logs for name, logs in _parts(model, panel, params) if np.ptp(logs) > 0}
    names = list(parts) or [""]  # Flat priors stay flat at any power.
    logs = np.array(list(parts.values()) or [np.zeros(drawn.values.shape[1])])
    logs -= logs.mean(1, keepdims=True)
    standard = (drawn.values - drawn.values.mean(1)[:, None]) / drawn.values.std(1)[:, None]
    covariances = abs(standard @ logs.T) / logs.shape[1]
    beyond_error = covariances - _STANDARD_ERRORS * logs.std(1) / np.sqrt(ess)
    best = beyond_error.argmax(1)
    pairs = list(zip(drawn.values, logs[best], strict=True))
    found = np.array([sensitivity(*pair) for pair in pairs])
    medians = {
        name: drawn.natural(np.array([_median(x, (power - 1) * log) for x, log in pairs]))
        for name, power in ({"median": 1} | POWERS).items()
    }
    return drawn.labels.assign(
        prior=[names[index] for index in best],
        sensitivity=found,
        leans=(found >= _THRESHOLD) & (beyond_error.max(1) > 0),
        **medians,
    )
