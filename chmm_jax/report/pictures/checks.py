"""Pictures of the predictive check."""

import functools

import numpy as np
from matplotlib.axes import Axes

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import misfit
from chmm_jax.results.result import Result
from chmm_jax.results.wording import name, quoted

RANGE, MISS = style.COLOURS[5], style.COLOURS[1]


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


def results(fit: Result) -> list[Picture]:
    """Picture the share of each result but the first at each step."""
    found, pictures = misfit.results(fit.binned, fit.predictive_check()), []
    bands = found.bands
    for channel, symbol in np.unique(found.places[:, 1:], axis=0):
        own = (found.places[:, 1:] == (channel, symbol)).all(1)
        title = f"{name(fit.panel.channels[channel])} shows {quoted(fit.binned.levels[channel][symbol])}"
        arrays = found.places[own, 0], found.observed[own], bands[:, own]
        pictures.append(Picture(title, functools.partial(_draw_results, fit, *arrays)))
    return pictures


def _draw_against_the_fit(found: misfit.Comparison, is_share: bool, axes: Axes) -> None:
    bands = found.bands
    axes.plot(*[(bands.min(), bands.max())] * 2, color="#999999", linewidth=0.8)
    _draw_bars(axes, bands[1], found.observed, bands, 3)
    style.label(axes, "as the fit expects", "in the data")
    for axis in (axes.xaxis, axes.yaxis) if is_share else ():
        style.as_percent(axis)


def changes_and_pairs(fit: Result) -> list[Picture]:
    """Picture each kind of change between visits, and each pair of channels, as one point."""
    check = fit.predictive_check()
    kinds = {
        "how often a result is followed by another": (misfit.changes(fit.binned, check), True),
        "the correlation of two channels at one visit": (misfit.pairs(fit.panel, check), False),
    }
    return [
        Picture(title, functools.partial(_draw_against_the_fit, *kind), (3.0, 2.0))
        for title, kind in kinds.items()
        if kind[0].observed.size
    ]


def _draw_distribution(
    found: misfit.Comparison, thresholds: np.ndarray, own: np.ndarray, axes: Axes
) -> None:
    places = np.arange(own.sum())
    _draw_bars(axes, places, found.observed[own], found.bands[:, own], 6)
    style.label(axes, "value", "share up to that value")
    axes.set_xticks(places[::2], [f"{x:.4g}" for x in thresholds[: len(places) : 2]])
    style.as_percent(axes.yaxis)


def distributions(fit: Result) -> list[Picture]:
    """Picture the share of each measured channel's values up to some thresholds."""
    if not fit.model.families:
        return []
    found, thresholds = (
        misfit.distributions(check := fit.predictive_check()),
        check["threshold"].values,
    )
    return [
        Picture(
            f"the distribution of {name(fit.panel.channels[d])}",
            functools.partial(_draw_distribution, found, thresholds[d], found.places[:, 0] == d),
        )
        for d in np.unique(found.places[:, 0])
    ]


def endings(fit: Result) -> list[Picture]:
    """Picture the share who have ended by each cause, as estimated with no model."""
    if not fit.model.causes:
        return []
    found, pictures = misfit.endings(fit.predictive_check()), []
    for cause in np.unique(found.places[:, 1]):
        own = found.places[:, 1] == cause
        arrays = found.places[own, 0], found.observed[own], found.bands[:, own]
        draw = functools.partial(_draw_results, fit, *arrays, what="share who have ended so")
        pictures.append(Picture(f"follow-up ends in {quoted(fit.model.causes[cause])}", draw))
    return pictures


def of_fit(fit: Result) -> list[Picture]:
    """Picture the whole predictive check."""
    return [*results(fit), *distributions(fit), *endings(fit), *changes_and_pairs(fit)]
