"""The statistics of the predictive check, each beside its values in the simulated studies.

Every panel here is categorical: `Result.binned` has cut the measured channels into thirds.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from chmm_jax.panel.panel import Panel
from chmm_jax.results import intervals
from chmm_jax.results.wording import Variable, name, quoted

_FALSE_ALARMS = 0.05


class Comparison(NamedTuple):
    """Statistics of the data, and their values [study, statistic] in the simulated studies."""

    places: np.ndarray
    observed: np.ndarray
    simulated: np.ndarray

    @classmethod
    def of(cls, check: xr.Dataset, suffix: str, is_shown: np.ndarray) -> "Comparison":
        """Take the statistics in a mask that exist in the data and in nearly every study."""
        observed, simulated = (check[x + suffix].values for x in ("observed", "replicated"))
        is_shown = is_shown & np.isfinite(observed) & (np.isfinite(simulated).mean(0) > 0.9)
        return cls(np.argwhere(is_shown), observed[is_shown], simulated[:, is_shown])

    @property
    def bands(self) -> np.ndarray:
        return intervals.bands(self.simulated) if self.observed.size else np.zeros((3, 0))

    def clear_misses(self, share_higher: float = 0) -> list[int]:
        """List the statistics, worst first, that lie beyond every study and too far for one of so many.

        A high one may have `share_higher` of the studies above it.
        """
        if not self.observed.size:
            return []
        low, high = np.nanquantile(self.simulated, [0, 1 - share_higher], axis=0)
        spread = np.maximum(np.nanstd(self.simulated, 0), 1e-3)
        gaps = abs(self.observed - np.nanmean(self.simulated, 0)) / spread
        limit = -ndtri(_FALSE_ALARMS / 2 / len(gaps))
        is_missed = (gaps > limit) & ((self.observed < low) | (self.observed > high))
        return [index for index in np.argsort(-gaps) if is_missed[index]]


def _is_level(panel: Panel) -> np.ndarray:
    return np.arange(max(panel.num_symbols)) < np.array(panel.num_symbols)[:, None]


def results(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the share [step, channel, symbol] of each result but the first."""
    is_level = _is_level(panel)
    return Comparison.of(check, "", is_level & (np.arange(is_level.shape[1]) > 0))


def changes(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare how often [channel, from, to] a result is followed by another."""
    is_level = _is_level(panel)
    return Comparison.of(
        check, "_change", is_level[:, None] & ~np.eye(is_level.shape[1], dtype=bool)
    )


def pairs(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the correlation of each two channels."""
    return Comparison.of(check, "_correlation", ~np.tri(len(panel.channels), dtype=bool))


def endings(check: xr.Dataset) -> Comparison:
    """Compare the cumulative incidence [step, cause] of each cause."""
    is_possible = np.asarray(check["replicated_incidence"].values.any(0))
    return Comparison.of(check, "_incidence", is_possible)


def distributions(check: xr.Dataset) -> Comparison:
    """Compare the share [channel, cut] of each measured channel's values up to some thresholds."""
    return Comparison.of(check, "_distribution", np.isfinite(check["threshold"].values))


def agreement(check: xr.Dataset) -> Comparison:
    """Compare the correlation [channel] of an individual's early results with its late ones."""
    return Comparison.of(check, "_agreement", np.array(True))


def averages(check: xr.Dataset) -> Comparison:
    """Compare the share [channel] of the variance that lies between individuals' own averages."""
    return Comparison.of(check, "_between", np.array(True))


def _spelt(panel: Panel, channel: int, symbol: int) -> str:
    levels = panel.levels[channel]
    return Variable(panel.channels[channel], levels).spelt(levels[symbol])


def describe_change(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `changes`."""
    before, after = (_spelt(panel, place[0], symbol) for symbol in place[1:])
    return f"{name(panel.channels[place[0]])} going from {before} to {after}"


def describe_pair(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `pairs`."""
    return " with ".join(name(panel.channels[channel]) for channel in place)


def describe_agreement(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `agreement`."""
    return f"the correlation of an individual's early and late results of {name(panel.channels[place[0]])}"


def describe_average(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `averages`."""
    channel = name(panel.channels[place[0]])
    return f"the share of the variance of {channel} that lies between individuals' own averages"


def describe_result(panel: Panel, channel: int, symbol: int) -> str:
    """Name a result, as in `cough is recorded as present`."""
    return f"{name(panel.channels[channel])} is recorded as {_spelt(panel, channel, symbol)}"


def describe_arm(check: xr.Dataset, arm: int) -> str:
    """Name an arm, as in `treatment is "placebo"`."""
    return f"{name(check.attrs['arm_covariate'])} is {quoted(str(check['arm'].values[arm]))}"


def within_arm(check: xr.Dataset, arm: int) -> xr.Dataset:
    """Return the part of a check that `results` and `endings` read, for one arm by itself."""
    own = check.isel(arm=arm)
    return xr.Dataset({str(x).replace("_arm", ""): own[x] for x in own if "_arm" in str(x)})
