"""Where the chains start, and what they are told of the modes."""

from typing import Any, NamedTuple

import numpy as np

from chmm_jax.chains import methods
from chmm_jax.model import symmetry
from chmm_jax.modes.landscape import Peak, as_fields, coordinates_of, first_of
from chmm_jax.modes.pilots import Hill
from chmm_jax.modes.survey import COMPARABLE_SHARE, NEGLIGIBLE_SHARE, Survey

_MOST_MODES = 6


class Starts(NamedTuple):
    """The chains' coordinates [chain, d], each one's guide, and the order that the states keep."""

    coordinates: np.ndarray
    guides: list
    state_order: methods.StateOrder


def num_sampled(shares: Any) -> int:
    """Return how many of the modes, heaviest first, the chains are told of."""
    return min(int((np.asarray(shares) >= NEGLIGIBLE_SHARE).sum()), _MOST_MODES)


def allotted(shares: np.ndarray, num_chains: int) -> np.ndarray:
    """Give every comparable mode a chain while they last, and the rest in proportion to `shares`."""
    counts = np.zeros(len(shares), int)
    counts[: min(np.count_nonzero(shares >= COMPARABLE_SHARE), num_chains)] = 1
    while counts.sum() < num_chains:
        counts[np.argmax(shares * num_chains - counts)] += 1
    return counts


def at_modes(
    method: methods.Method, found: Survey, num_chains: int, rng: np.random.Generator
) -> Starts:
    """Start the chains in the modes that are not negligible."""
    shares = found.shares[: num_sampled(found.shares)]
    hills, counts = found.hills[: len(shares)], allotted(shares, num_chains)
    points = [hill.points(rng, count) for hill, count in zip(hills, counts, strict=True)]
    return _guided(method, np.concatenate(points), hills, counts)


def at_params(method: methods.Method, params: Any, num_chains: int) -> Starts:
    """Start every chain at `params`, with its states put in order."""
    model = method.model
    symmetry.put_in_order(model, fields := as_fields(model, [params]))
    params = first_of(model, fields)
    peak = Peak(coordinates_of(model, params), np.nan, params)
    points = np.tile(peak.coordinates, (num_chains, 1))
    return _guided(method, points, [Hill([peak], None, 0)], np.array([num_chains]))


def _guided(
    method: methods.Method, points: np.ndarray, hills: list[Hill], counts: np.ndarray
) -> Starts:
    fields = as_fields(method.model, [hill.peaks[0].params for hill in hills])
    charts, centres = [hill.chart for hill in hills], [hill.peaks[0].coordinates for hill in hills]
    had_pilot = hills[0].draws is not None and hills[0].chart is not None
    guides = method.guides(methods.Modes(fields, charts, centres, counts, had_pilot))
    return Starts(points, guides, method.order_at(fields))
