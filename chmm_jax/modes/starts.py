"""Where the chains start: in the modes that a search found, or at given parameters."""

from collections.abc import Sequence

import numpy as np

from chmm_jax.chains.sampler import MOST_MODES, Starts
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes.peaks import (
    COMPARABLE_SHARE,
    NEGLIGIBLE_SHARE,
    Mode,
    as_fields,
    coordinates_of,
)


def num_sampled(shares: Sequence[float]) -> int:
    """Return how many of the modes, heaviest first, the chains are told of."""
    return min(sum(share >= NEGLIGIBLE_SHARE for share in shares), MOST_MODES)


def allotted(shares: np.ndarray, num_chains: int) -> np.ndarray:
    """Give every comparable mode a chain while they last, and the rest in proportion to `shares`."""
    counts = np.zeros(len(shares), int)
    counts[: min(np.count_nonzero(shares >= COMPARABLE_SHARE), num_chains)] = 1
    while counts.sum() < num_chains:
        counts[np.argmax(shares * num_chains - counts)] += 1
    return counts


def _spread_over(mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return [count, d] places for chains to start."""
    if mode.draws is not None:
        return mode.draws[np.linspace(0, len(mode.draws) - 1, count + 2)[1:-1].astype(int)]
    peak, normal = mode.peaks[0].coordinates, mode.approximation
    noise = rng.normal(size=(count, len(peak)))
    if normal is None:
        return peak + np.clip(0.3 * noise, -1, 1)
    noise[:, : len(normal.mean)] = 1.5 * noise[:, : len(normal.mean)] @ normal.root.T
    return peak + np.clip(noise, -1, 1)


def in_modes(
    model: BaseModel, modes: Sequence[Mode], num_chains: int, rng: np.random.Generator
) -> Starts:
    """Start the chains in the modes that are not negligible."""
    modes = modes[: num_sampled([mode.share for mode in modes])]
    counts = allotted(np.array([mode.share for mode in modes]), num_chains)
    points = [_spread_over(mode, count, rng) for mode, count in zip(modes, counts, strict=True)]
    return Starts(
        coordinates=np.concatenate(points),
        peaks=as_fields(model, [mode.peaks[0].params for mode in modes]),
        peak_coordinates=[mode.peaks[0].coordinates for mode in modes],
        approximations=[mode.approximation for mode in modes],
        num_draws=0 if modes[0].draws is None else len(modes[0].draws),
    )


def at_params(model: BaseModel, positions: Sequence[AnyParams], peak: AnyParams) -> Starts:
    """Start a chain at each of `positions`. Their states keep the order that they have at `peak`."""
    return Starts(
        coordinates=np.stack([coordinates_of(model, position) for position in positions]),
        peaks=as_fields(model, [peak]),
        peak_coordinates=[coordinates_of(model, peak)],
        approximations=[None],
    )
