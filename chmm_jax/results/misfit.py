"""Where the data differ from studies simulated from the fit by more than chance, and what may cause that.

Every panel here is categorical: `Result.binned` has cut the measured channels into thirds.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from chmm_jax.model.inputs.gathering import series_lengths
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.results import intervals, wording
from chmm_jax.results.finding import Finding
from chmm_jax.results.wording import name, percent, quoted

FEWEST_STUDIES = 50
_FALSE_ALARMS, _RARE = 0.05, 0.025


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

    def clear_misses(self) -> list[int]:
        """List the statistics, worst first, that lie beyond every study and too far for one of so many."""
        if not self.observed.size:
            return []
        low, high = np.nanmin(self.simulated, 0), np.nanmax(self.simulated, 0)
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


def describe_change(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `changes`."""
    before, after = (quoted(panel.levels[place[0]][symbol]) for symbol in place[1:])
    return f"{name(panel.channels[place[0]])} going from {before} to {after}"


def describe_pair(panel: Panel, place: np.ndarray) -> str:
    """Name one of the statistics of `pairs`."""
    return " with ".join(name(panel.channels[channel]) for channel in place)


def _leaving(panel: Panel) -> np.ndarray:
    """Return [D]: 1 or −1 where last visits have clearly higher or lower results than the others.

    For levels with no order it is 1 where any level is clearly more or less common at last visits.
    """
    lengths, symbols = series_lengths(panel.observations), panel.observations
    is_last = np.arange(1, symbols.shape[1] + 1) == lengths[:, None]
    seen, scores = symbols >= 0, np.clip(symbols, 0, 2)
    excess = (scores - seen * scores.sum(0) / np.maximum(seen.sum(0), 1))[is_last]
    limit = -ndtri(_FALSE_ALARMS / 20 / len(panel.channels))
    signs = np.sign(excess.sum(0)) * (abs(excess.sum(0)) > limit * np.linalg.norm(excess, axis=0))
    for channel in panel.unordered_channels:
        own = symbols[..., channel, None]
        shows = own == np.arange(count := panel.num_symbols[channel])
        excess = (shows - (own >= 0) * shows.sum(0) / np.maximum((own >= 0).sum(0), 1))[is_last]
        limit = -ndtri(_FALSE_ALARMS / 20 / len(panel.channels) / count)
        signs[channel] = (abs(excess.sum(0)) > limit * np.linalg.norm(excess, axis=0)).any()
    return signs


def who_leaves(panel: Panel) -> str:
    """Say whose follow-up ends sooner, as in "higher results of bili". It is "" if that is unclear."""
    signs, parts = _leaving(panel), []
    signs[list(panel.unordered_channels)] *= 2
    for sign, word in ((1, "higher"), (-1, "lower"), (2, "certain")):
        channels = [panel.channels[d] for d in np.flatnonzero(signs == sign)]
        if names := [f"channel {x}" if x.isdigit() else name(x) for x in channels]:
            parts.append(f"{word} results of {wording.joined(names, 3)}")
    return ", or ".join(parts)


def who_leaves_unexplained(panel: Panel) -> str:
    """Return `who_leaves`, but for the individuals whose end the model explains by a cause."""
    return who_leaves(_without_causes(panel))


def _without_causes(panel: Panel) -> Panel:
    if panel.end_cause is None or panel.end_cause.all():
        return panel if panel.end_cause is None else retiming.regular(panel)
    return retiming.of_some(panel, np.flatnonzero(panel.end_cause == 0))


def _cause_of_levels(panel: Panel, channels: np.ndarray, sides: np.ndarray) -> str:
    """`sides` is −1 for each share below its range and 1 above it; `channels` says whose it is."""
    panel = _without_causes(panel)
    is_unordered = np.isin(channels, panel.unordered_channels)
    if (
        -(_leaving(panel)[channels] * np.where(is_unordered, -abs(sides), sides)).sum()
        > abs(sides).sum() / 3
    ):
        return (
            f"The likely cause is that those with {who_leaves(panel)} leave the study sooner, as by death or "
            "drop-out. The fit's curves describe everyone, as if nobody had left, so they do not describe "
            "those who remain."
        )
    return (
        "The chances of moving may change with time, or there may be more subgroups. Try the time as a "
        "transition covariate (--transition-covariates), or more clusters (--clusters)."
    )


def _of_results(panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    """The shares are not independent, so the count of misses is compared with the simulated studies' own."""
    found = results(panel, check)
    low, _, high = found.bands
    counts, usual = (np.array([(x < low).sum(-1), (x > high).sum(-1)]) for x in found[1:])
    is_many = ((usual >= counts[:, None]).mean(1) < _RARE) & (counts > 2)
    if not (is_many.any() or found.clear_misses()):
        return
    side = 0 if 5 * counts.min() > counts.max() else int(np.sign(counts[1] - counts[0]))
    side *= not panel.unordered_channels  # More of one level is then neither better nor worse.
    lead = {
        -1: "The fit predicts more positive results (above the lowest level) than were seen",
        0: "The fit misses how the results change over time",
        1: "The fit predicts fewer positive results (above the lowest level) than were seen",
    }[side]
    yield Finding(
        "misfit-results",
        f"{lead}: of {len(low):,} shares of results, {counts[0]} lie below their 90% range and "
        f"{counts[1]} above it, where about {len(low) / 20:.0f} on each side are expected.",
        _cause_of_levels(
            panel, found.places[:, 1], np.sign(found.observed - found.observed.clip(low, high))
        ),
    )


def _of_changes(panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found = changes(panel, check)
    if missed := found.clear_misses():
        middle = found.bands[1]
        listed = [
            f"{describe_change(panel, found.places[i])} ({percent(found.observed[i])} of the time, "
            f"against {percent(middle[i])} in the fit)"
            for i in missed
        ]
        yield Finding(
            "misfit-changes",
            f"The fit misses how often results change between visits: {wording.joined(listed, 2, '; ')}.",
            "Individuals may differ in ways that the model lacks, the chances of moving may change with "
            "time, or the time of a visit may depend on its result. Try more clusters (--clusters) or "
            "states (--states), or transition covariates (--transition-covariates).",
        )


def _of_pairs(panel: Panel, check: xr.Dataset, is_continuous: bool) -> Iterator[Finding]:
    found = pairs(panel, check)
    if missed := found.clear_misses():
        middle = found.bands[1]
        listed = [
            f"{describe_pair(panel, found.places[i])} (a correlation of {found.observed[i]:.2f}, "
            f"against {middle[i]:.2f} in the fit)"
            for i in missed
        ]
        yield Finding(
            "misfit-pairs",
            f"The fit misses how results go together at one visit: {wording.joined(listed, 2, '; ')}.",
            "Within a cluster, the model lets processes start independently and "
            + (
                "jump only one at a time"
                if is_continuous
                else "act on each other only a step later"
            )
            + ". These may change together, or their tests may err together. Try "
            + "a shorter step (--step), " * (not is_continuous)
            + "more clusters (--clusters), or one process for both (--channel-process).",
        )


def endings(check: xr.Dataset) -> Comparison:
    """Compare the cumulative incidence [step, cause] of each cause."""
    is_possible = np.asarray(check["replicated_incidence"].values.any(0))
    return Comparison.of(check, "_incidence", is_possible)


def _of_endings(panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if not panel.causes or not (missed := (found := endings(check)).clear_misses()):
        return
    step, cause = found.places[worst := missed[0]]
    yield Finding(
        "misfit-endings",
        f"The fit misses when follow-up ends: by {wording.moment(panel.time_label, panel.times[step])}, "
        f"{percent(found.observed[worst])} have ended in {quoted(panel.causes[cause])}, against "
        f"{percent(found.bands[1, worst])} in the fit.",
        "The hazards may change with time, or individuals may differ in ways that the model lacks. "
        "Try the time or other columns as ending covariates (--ending-covariates), or more clusters "
        "(--clusters).",
    )


def distributions(check: xr.Dataset) -> Comparison:
    """Compare the share [channel, cut] of each measured channel's values up to some thresholds."""
    return Comparison.of(check, "_distribution", np.isfinite(check["threshold"].values))


def _of_distributions(panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if "threshold" not in check or not (missed := (found := distributions(check)).clear_misses()):
        return
    worst, middle = {found.places[i, 0]: i for i in missed[::-1]}, found.bands[1]
    listed = [
        f"{name(panel.channels[d])} is at most {check['threshold'].values[d, found.places[i, 1]]:.6g} in "
        f"{percent(found.observed[i])} of the data, against {percent(middle[i])} in the fit"
        for d, i in worst.items()
    ]
    yield Finding(
        "misfit-distribution",
        f"The fit misses the distribution of some values: {wording.joined(listed, 2, '; ')}.",
        "The values may be skewed or have heavy tails, or there may be more states. Try another family "
        "(--families) or more states (--states). If some leave the study early, that can be the cause too.",
    )


def findings(panel: Panel, check: xr.Dataset, is_continuous: bool = False) -> Iterator[Finding]:
    """Report each kind of systematic miss. A fit with very few draws is not judged."""
    if check.sizes["draw"] >= FEWEST_STUDIES:
        of_pairs = functools.partial(_of_pairs, is_continuous=is_continuous)
        for kind in (_of_results, _of_changes, of_pairs, _of_distributions, _of_endings):
            yield from kind(panel, check)
