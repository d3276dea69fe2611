"""The statistics of the predictive check, each beside its values in the simulated studies.

Every panel here is categorical: `Result.binned` has cut the measured channels into thirds.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import ndtri

from chmm_jax.panel.panel import Panel
from chmm_jax.results import intervals
from chmm_jax.results.wording import Variable, correlation, moment, name, percent, quoted

_FALSE_ALARMS, _FALSE_ALARMS_OF_ARMS = 0.05, 0.025


class Comparison(NamedTuple):
    """Statistics of one kind in the data, and in the simulated studies.

    Attributes:
        places: each one's index in the check's variable.
        describe: names the statistic at an index.
        spell: spells a value.
    """

    places: Int[np.ndarray, "statistic axis"]
    observed: Float[np.ndarray, " statistic"]
    simulated: Float[np.ndarray, "study statistic"]
    describe: Callable[..., str]
    spell: Callable[[float], str]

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


def _compared(
    check: xr.Dataset,
    suffix: str,
    describe: Callable[..., str],
    is_shown: np.ndarray | bool = True,
    spell: Callable[[float], str] = percent,
) -> Comparison:
    """Take the statistics in a mask that exist in the data and in nearly every study. There may be none."""
    if f"observed{suffix}" not in check:
        return Comparison(np.zeros((0, 2), int), np.zeros(0), np.zeros((0, 0)), describe, spell)
    observed, simulated = (check[x + suffix].values for x in ("observed", "replicated"))
    shown = is_shown & np.isfinite(observed) & (np.isfinite(simulated).mean(0) > 0.9)
    return Comparison(np.argwhere(shown), observed[shown], simulated[:, shown], describe, spell)


def _is_level(panel: Panel) -> np.ndarray:
    return np.arange(max(panel.num_symbols)) < np.array(panel.num_symbols)[:, None]


def _spelt(panel: Panel, channel: int, symbol: int) -> str:
    levels = panel.levels[channel]
    return Variable(panel.channels[channel], levels).spelt(levels[symbol])


def describe_result(panel: Panel, channel: int, symbol: int) -> str:
    """Name a result, as in `cough is recorded as present`."""
    return f"{name(panel.channels[channel])} is recorded as {_spelt(panel, channel, symbol)}"


def describe_arm(check: xr.Dataset, arm: int) -> str:
    """Name an arm, as in `treatment is "placebo"`."""
    return f"{name(check.attrs['arm_covariate'])} is {quoted(str(check['arm'].values[arm]))}"


def results(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the share [step, channel, symbol] of each result but the first."""
    is_shown = _is_level(panel)
    is_shown[:, 0] = False
    return _compared(check, "", lambda _, *result: describe_result(panel, *result), is_shown)


def changes(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare how often [channel, from, to] a result is followed by another."""

    def describe(channel: int, *symbols: int) -> str:
        before, after = (_spelt(panel, channel, symbol) for symbol in symbols)
        return f"{name(panel.channels[channel])} going from {before} to {after}"

    is_change = ~np.eye(max(panel.num_symbols), dtype=bool)
    return _compared(check, "_change", describe, _is_level(panel)[:, None] & is_change)


def pairs(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the correlation of each two channels."""
    names, is_pair = list(map(name, panel.channels)), ~np.tri(len(panel.channels), dtype=bool)
    return _compared(
        check, "_correlation", lambda i, j: f"{names[i]} with {names[j]}", is_pair, correlation
    )


def agreement(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the correlation [channel] of an individual's early results with its late ones."""
    text = "the correlation of an individual's early and late results of {}"
    return _compared(
        check, "_agreement", lambda d: text.format(name(panel.channels[d])), spell=correlation
    )


def averages(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the share [channel] of the variance that lies between individuals' own averages."""
    text = "the share of the variance of {} that lies between individuals' own averages"
    return _compared(check, "_between", lambda d: text.format(name(panel.channels[d])))


def distributions(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the share [channel, cut] of each measured channel's values up to some thresholds."""
    cuts = np.asarray(check.get("threshold", np.inf))

    def describe(channel: int, cut: int) -> str:
        return f"{name(panel.channels[channel])} is at most {cuts[channel, cut]:.6g}"

    return _compared(check, "_distribution", describe, np.isfinite(cuts))


def endings(panel: Panel, check: xr.Dataset) -> Comparison:
    """Compare the cumulative incidence [step, cause] of each cause."""
    is_possible = np.asarray(np.any(check.get("replicated_incidence", [0]), 0))
    return _compared(check, "_incidence", lambda _, j: quoted(panel.causes[j]), is_possible)


def within_arm(check: xr.Dataset, arm: int) -> xr.Dataset:
    """Return the part of a check that `results` and `endings` read, for one arm by itself."""
    own = check.isel(arm=arm)
    return xr.Dataset({str(x).replace("_arm", ""): own[x] for x in own if "_arm" in str(x)})


class ArmShare(NamedTuple):
    """A share within an arm and among everyone: first in the data, and then in each simulated study.

    Attributes:
        what: what is counted, and when.
        size: how many results or individuals of the arm it rests on.
    """

    arm: int
    what: str
    is_ending: bool
    size: int
    own: Float[np.ndarray, " study"]
    everyone: Float[np.ndarray, " study"]

    def describe(self, check: xr.Dataset) -> str:
        """Set the data beside the fit."""
        own, everyone = (percent(np.nanmean(x[1:])) for x in (self.own, self.everyone))
        return (
            f"{self.what} in {percent(self.own[0])} of those whose {describe_arm(check, self.arm)} "
            f"and in {percent(self.everyone[0])} of everyone, against {own} and {everyone} in the fit"
        )


def _studies(check: xr.Dataset, suffix: str) -> Float[np.ndarray, "... study"]:
    observed, simulated = (check[x + suffix].values for x in ("observed", "replicated"))
    return np.moveaxis(np.concatenate([observed[None], simulated]), 0, -1)


def _of_results(panel: Panel, check: xr.Dataset) -> Iterator[ArmShare]:
    """Yield each result's share at each time, and over all times, which shows a small but steady miss."""
    within, overall = _studies(check, "_arm"), _studies(check, "")
    counts = check["arm_count"].values
    for arm, channel in np.argwhere(counts.any(1)):
        count, levels = counts[arm, :, channel], panel.num_symbols[channel]
        for symbol in range(levels == 2, levels):
            what = describe_result(panel, channel, symbol)
            own, everyone = within[arm, :, channel, symbol], overall[:, channel, symbol]
            for step in np.flatnonzero(count):
                when = moment(panel.time_label, panel.times[step])
                yield ArmShare(
                    arm, f"at {when}, {what}", False, count[step], own[step], everyone[step]
                )
            weights = count[:, None] * np.isfinite(own)
            with np.errstate(invalid="ignore"):
                means = [np.nansum(weights * x, 0) / weights.sum(0) for x in (own, everyone)]
            yield ArmShare(arm, f"over all visits, {what}", False, count.sum(), *means)


def _of_endings(panel: Panel, check: xr.Dataset) -> Iterator[ArmShare]:
    if "observed_arm_incidence" not in check:
        return
    within, overall = _studies(check, "_arm_incidence"), _studies(check, "_incidence")
    sizes = check["arm_size"].values
    for arm, step, cause in np.argwhere(within.any(3)):
        when = moment(panel.time_label, panel.times[step])
        what = f"by {when}, follow-up has ended in {quoted(panel.causes[cause])}"
        yield ArmShare(arm, what, True, sizes[arm], within[arm, step, cause], overall[step, cause])


def misses_of_arms(panel: Panel, check: xr.Dataset) -> list[ArmShare]:
    """List the shares, worst first, in which an arm differs from everyone as in hardly any simulated study.

    A miss that all arms share cancels here, and is left to the checks of the whole study.
    Many shares rest on a few individuals and are far from normal, so the studies set the limit. The SD
    of a share counts as at least what one result adds to it; else one rare result would lie far out.
    """
    shares = [*_of_results(panel, check), *_of_endings(panel, check)]
    if not (shares := [x for x in shares if np.isfinite(x.own).mean() > 0.9]):
        return []
    differences = np.array([x.own - x.everyone for x in shares])
    spread = np.maximum(np.nanstd(differences, 1), [1 / x.size for x in shares])
    gaps = np.nan_to_num(abs(differences - np.nanmean(differences, 1)[:, None]) / spread[:, None])
    limit = np.quantile(gaps.max(0), 1 - _FALSE_ALARMS_OF_ARMS, method="higher")
    return [shares[i] for i in np.argsort(-gaps[:, 0], kind="stable") if gaps[i, 0] > limit]
