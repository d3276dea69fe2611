"""Cuts measured channels into a few ranges, so that pictures and checks can treat them as results."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from chmm_jax.model.families.base import ABOVE, BELOW
from chmm_jax.panel.panel import Panel

THIRDS = (1 / 3, 2 / 3)
PERCENTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


def _cuts(values: np.ndarray, kinds: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Cut halfway between two values near each quantile, where every limit lies on a known side."""
    distinct = np.unique(values)
    middles = (distinct[1:] + distinct[:-1]) / 2
    is_clear = (middles > values[kinds == BELOW].max(initial=-np.inf)) & (
        middles < values[kinds == ABOVE].min(initial=np.inf)
    )
    if not len(middles := middles[is_clear] if is_clear.any() else middles):
        return middles
    places = np.searchsorted(middles, np.quantile(values, shares, method="lower"))
    return np.unique(middles[np.minimum(places, len(middles) - 1)])


def cuts(panel: Panel, shares: Sequence[float]) -> Float[np.ndarray, "D cut"]:
    """Return each channel's cuts, filled up with infinity. A categorical channel has none."""
    found = np.full((len(panel.channels), len(shares)), np.inf)
    for channel, family in enumerate(panel.channel_families):
        if family is not None:
            own = _cuts(*panel.readings_of(channel), shares)
            found[channel, : len(own)] = own
    return found


def _names(points: np.ndarray) -> tuple[str, ...]:
    """Name the ranges with the fewest digits that tell their cuts apart."""
    digits = next(n for n in range(3, 18) if len({f"{x:.{n}g}" for x in points}) == len(points))
    spelt = [f"{float(f'{x:.{digits}g}'):.15g}" for x in points]
    middle = map("{} to {}".format, spelt, spelt[1:])
    return (f"under {spelt[0]}", *middle, f"over {spelt[-1]}") if spelt else ("any value",)


def made_certain(panel: Panel) -> Panel:
    """Give each uncertain result one of its levels, at random, in proportion to how often each is seen."""
    if not any(panel.uncertain):
        return panel
    observations, rng = panel.observations.copy(), np.random.default_rng(0)
    for own, count, uncertain in zip(
        observations.T, panel.num_symbols, panel.uncertain, strict=True
    ):
        for code, levels in enumerate(uncertain.values(), count):
            seen = np.array([np.count_nonzero(own == level) + 1 for level in levels])
            own[own == code] = rng.choice(
                levels, np.count_nonzero(own == code), p=seen / seen.sum()
            )
    return dataclasses.replace(
        panel, observations=observations, source=panel.source | {"uncertain": []}
    )


def binned(panel: Panel) -> Panel:
    """Return a categorical panel, in which each measured channel shows the third that its value is in."""
    panel = made_certain(panel)
    if panel.values is None:
        return panel
    points = cuts(panel, THIRDS)
    is_measured = np.array(panel.num_symbols) == 0
    ranges = (panel.values[..., None] > points).sum(3, dtype=panel.observations.dtype)
    return dataclasses.replace(
        panel,
        observations=np.where(is_measured & (panel.observations >= 0), ranges, panel.observations),
        levels=tuple(
            own or _names(x[x < np.inf]) for own, x in zip(panel.levels, points, strict=True)
        ),
        values=None,
        families=(),
    )
