"""Pictures of the predictive check."""

import functools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import checked
from chmm_jax.results.result import Result
from chmm_jax.results.wording import name, quoted

RANGE, MISS = style.COLOURS[5], style.COLOURS[1]
_MOST_COURSES_BY_ARM = 12


def _draw_bars(
    axes: Axes, across: np.ndarray, observed: np.ndarray, bands: np.ndarray, width: float
) -> None:
    is_outside = (observed < bands[0]) | (observed > bands[2])
    axes.vlines(
        across, bands[0], bands[2], color=RANGE, linewidth=width, label="90% of simulated studies"
    )
    axes.plot(across[~is_outside], observed[~is_outside], "ko", markersize=3, label="data")
    axes.plot(
        across[is_outside],
        observed[is_outside],
        "D",
        color=MISS,
        markersize=3.5,
        label="data outside that range",
    )


def _draw_results(
    fit: Result,
    steps: np.ndarray,
    observed: np.ndarray,
    bands: np.ndarray,
    axes: Axes,
    what: str = "share of results",
) -> None:
    width = float(np.clip(100 / len(fit.panel.times), 1, 7))
    _draw_bars(axes, fit.panel.times[steps], observed, bands, width)
    style.label(axes, fit.panel.time_label, what)
    style.as_percent(axes.yaxis)
    axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])


def results(fit: Result, check: xr.Dataset, whose: str = "") -> list[Picture]:
    """Picture the share of each result but the first at each step."""
    found, pictures = checked.results(fit.binned, check), []
    bands = found.bands
    for channel, symbol in np.unique(found.places[:, 1:], axis=0):
        own = (found.places[:, 1:] == (channel, symbol)).all(1)
        title = checked.describe_result(fit.binned, channel, symbol) + whose
        arrays = found.places[own, 0], found.observed[own], bands[:, own]
        pictures.append(Picture(title, functools.partial(_draw_results, fit, *arrays)))
    return pictures


def _draw_against_the_fit(found: checked.Comparison, is_share: bool, axes: Axes) -> None:
    bands = found.bands
    axes.plot(*[(bands.min(), bands.max())] * 2, color="#999999", linewidth=0.8)
    _draw_bars(axes, bands[1], found.observed, bands, 3)
    style.label(axes, "as the fit expects", "in the data")
    for axis in (axes.xaxis, axes.yaxis) if is_share else ():
        style.as_percent(axis)


def _as_points(title: str, found: checked.Comparison, is_share: bool) -> list[Picture]:
    draw = functools.partial(_draw_against_the_fit, found, is_share)
    return [Picture(title, draw, (3.0, 2.0))] if found.observed.size else []


def associations(fit: Result, check: xr.Dataset) -> list[Picture]:
    """Picture as one point each kind of change, each pair of channels, and each lasting difference."""
    panel = fit.binned
    return [
        *_as_points(
            "how often a result is followed by another", checked.changes(panel, check), True
        ),
        *_as_points(
            "the correlation of two channels at one visit", checked.pairs(panel, check), False
        ),
        *_as_points("the correlation of early and late results", checked.agreement(check), False),
        *_as_points("the share of variance between individuals", checked.averages(check), True),
    ]


def _draw_distribution(
    found: checked.Comparison, thresholds: np.ndarray, own: np.ndarray, axes: Axes
) -> None:
    places = np.arange(own.sum())
    _draw_bars(axes, places, found.observed[own], found.bands[:, own], 6)
    style.label(axes, "value", "share up to that value")
    axes.set_xticks(places[::2], [f"{x:.4g}" for x in thresholds[: len(places) : 2]])
    style.as_percent(axes.yaxis)


def distributions(fit: Result, check: xr.Dataset) -> list[Picture]:
    """Picture the share of each measured channel's values up to some thresholds."""
    if not fit.model.families:
        return []
    found, thresholds = checked.distributions(check), check["threshold"].values
    return [
        Picture(
            f"the distribution of {name(fit.panel.channels[d])}",
            functools.partial(_draw_distribution, found, thresholds[d], found.places[:, 0] == d),
        )
        for d in np.unique(found.places[:, 0])
    ]


def endings(fit: Result, check: xr.Dataset, whose: str = "") -> list[Picture]:
    """Picture the share who have ended by each cause, as estimated with no model."""
    if not fit.model.causes:
        return []
    found, pictures = checked.endings(check), []
    for cause in np.unique(found.places[:, 1]):
        own = found.places[:, 1] == cause
        arrays = found.places[own, 0], found.observed[own], found.bands[:, own]
        draw = functools.partial(_draw_results, fit, *arrays, what="share who have ended so")
        pictures.append(
            Picture(f"follow-up ends in {quoted(fit.model.causes[cause])}{whose}", draw)
        )
    return pictures


def arms(fit: Result, check: xr.Dataset) -> list[Picture]:
    """Picture each arm's results and endings. Where they are many, an arm's results share one picture."""
    count, pictures = check.sizes.get("arm", 0), []
    is_few = count * sum(x - 1 for x in fit.binned.num_symbols) <= _MOST_COURSES_BY_ARM
    for arm in range(count):
        own, whose = checked.within_arm(check, arm), f" if {checked.describe_arm(check, arm)}"
        if is_few:
            pictures += results(fit, own, whose)
        else:
            pictures += _as_points(f"each share{whose}", checked.results(fit.binned, own), True)
        pictures += endings(fit, own, whose)
    return pictures


def of_fit(fit: Result) -> list[Picture]:
    """Picture the whole predictive check."""
    check, kinds = fit.predictive_check(), (results, distributions, endings, associations, arms)
    return [picture for kind in kinds for picture in kind(fit, check)]
