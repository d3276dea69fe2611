"""Pictures of the predictive check."""

import functools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import comparisons
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, percent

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
    label = "data outside that range"
    axes.plot(
        across[is_outside], observed[is_outside], "D", color=MISS, markersize=3.5, label=label
    )


def _draw_over_time(
    fit: Interpreted, found: comparisons.Comparison, own: np.ndarray, what: str, axes: Axes
) -> None:
    times, width = fit.panel.times, float(np.clip(100 / len(fit.panel.times), 1, 7))
    _draw_bars(axes, times[found.places[own, 0]], found.observed[own], found.bands[:, own], width)
    style.label(axes, fit.panel.time_label, what)
    style.as_shares(axes)


def _over_time(
    fit: Interpreted, found: comparisons.Comparison, title: str, what: str
) -> list[Picture]:
    """Picture each course among statistics whose first axis is the step. Its name follows the `title`."""
    pictures = []
    for course in np.unique(found.places[:, 1:], axis=0):
        own = (found.places[:, 1:] == course).all(1)
        draw = functools.partial(_draw_over_time, fit, found, own, what)
        pictures.append(Picture(title + found.describe(0, *course), draw))
    return pictures


def _results(fit: Interpreted, check: xr.Dataset) -> list[Picture]:
    return _over_time(fit, comparisons.results(fit.binned, check), "", "share of results")


def _endings(fit: Interpreted, check: xr.Dataset) -> list[Picture]:
    found = comparisons.endings(fit.binned, check)
    return _over_time(fit, found, "follow-up ends in ", "share who have ended so")


def _draw_against_the_fit(found: comparisons.Comparison, axes: Axes) -> None:
    bands = found.bands
    axes.plot(*[(bands.min(), bands.max())] * 2, color="#999999", linewidth=0.8)
    _draw_bars(axes, bands[1], found.observed, bands, 3)
    style.label(axes, "as the fit expects", "in the data")
    for axis in (axes.xaxis, axes.yaxis) if found.spell is percent else ():
        style.as_percent(axis)


def _as_points(title: str, found: comparisons.Comparison) -> list[Picture]:
    draw = functools.partial(_draw_against_the_fit, found)
    return [Picture(title, draw, (3.0, 2.0))] if found.observed.size else []


def _associations(fit: Interpreted, check: xr.Dataset) -> list[Picture]:
    """Picture as one point each kind of change, each pair of channels, and each lasting difference."""
    kinds = {
        "how often a result is followed by another": comparisons.changes,
        "the correlation of two channels at one visit": comparisons.pairs,
        "the correlation of early and late results": comparisons.agreement,
        "the share of variance between individuals": comparisons.averages,
    }
    return [x for title, kind in kinds.items() for x in _as_points(title, kind(fit.binned, check))]


def _draw_distribution(
    found: comparisons.Comparison, thresholds: np.ndarray, own: np.ndarray, axes: Axes
) -> None:
    places = np.arange(own.sum())
    _draw_bars(axes, places, found.observed[own], found.bands[:, own], 6)
    style.label(axes, "value", "share up to that value")
    axes.set_xticks(places[::2], [f"{x:.4g}" for x in thresholds[: len(places) : 2]])
    style.as_percent(axes.yaxis)


def _distributions(fit: Interpreted, check: xr.Dataset) -> list[Picture]:
    """Picture the share of each measured channel's values up to some thresholds."""
    found = comparisons.distributions(fit.binned, check)
    return [
        Picture(
            f"the distribution of {name(fit.panel.channels[d])}",
            functools.partial(
                _draw_distribution, found, check["threshold"].values[d], found.places[:, 0] == d
            ),
        )
        for d in np.unique(found.places[:, 0])
    ]


def _arms(fit: Interpreted, check: xr.Dataset) -> list[Picture]:
    """Picture each arm's results and endings. Where they are many, an arm's results share one picture."""
    count, pictures = check.sizes.get("arm", 0), []
    is_few = count * sum(x - 1 for x in fit.binned.num_symbols) <= _MOST_COURSES_BY_ARM
    for arm in range(count):
        own, whose = (
            comparisons.within_arm(check, arm),
            f" if {comparisons.describe_arm(check, arm)}",
        )
        shares = (
            _results(fit, own)
            if is_few
            else _as_points("each share", comparisons.results(fit.binned, own))
        )
        pictures += [x._replace(title=x.title + whose) for x in shares + _endings(fit, own)]
    return pictures


def of_fit(fit: Interpreted) -> list[Picture]:
    """Picture the whole predictive check."""
    kinds = _results, _distributions, _endings, _associations, _arms
    return [picture for kind in kinds for picture in kind(fit, fit.replicated())]
