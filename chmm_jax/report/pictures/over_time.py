"""Pictures with time across them: the clusters' courses, the individuals' series, and the traces."""

import functools

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from chmm_jax.posterior.draws import spaced
from chmm_jax.posterior.jackknife import SHARE
from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import channels, endings, follow_up, summary
from chmm_jax.results.answers import effects
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name

MOST_SERIES, _MOST_LISTED_LEVELS = 600, 12
_FADED = 0.25


def _draw_course(
    fit: Interpreted, is_followed: np.ndarray, bands: np.ndarray, is_share: bool, axes: Axes
) -> None:
    times = fit.panel.times
    for cluster, (low, middle, high) in enumerate(bands.swapaxes(0, 1)):
        look, solid = style.look(cluster), is_followed[cluster]
        colour, every = look["color"], max(len(times) // 7, 1)
        if not solid.all():
            axes.fill_between(times, low, high, color=colour, alpha=0.2 * _FADED, linewidth=0)
            axes.plot(times, middle, color=colour, alpha=_FADED)
        axes.fill_between(times, low, high, solid, color=colour, alpha=0.18, linewidth=0)
        shown = np.where(solid, middle, np.nan)
        axes.plot(times, shown, label=f"cluster {cluster}", markevery=every, **look)
    whole = endings.words(fit.model).followed
    style.label(axes, fit.panel.time_label, f"share of {whole}" if is_share else "mean")
    if is_share:
        style.as_percent(axes.yaxis)
        axes.set_ylim(-0.02, 1.02)


def courses(fit: Interpreted) -> list[Picture]:
    """Picture the share of each cluster in each state but the baseline, and its mean measurements."""
    sample, population = fit.population()
    bands = sample.bands(population.course.states[:, :-1], SHARE)
    means = sample.bands(population.course.means[:, :-1])
    membership = fit.individuals["cluster_probability"].values
    draw = functools.partial(_draw_course, fit, follow_up.well_followed(fit.binned, membership))
    pictures = [
        Picture(
            effects.process(fit, process).share(state, truly=True),
            functools.partial(draw, bands[..., c, k], True),
        )
        for c, process in enumerate(fit.panel.process_names(fit.model))
        for k, state in enumerate(fit.state_names[c][1:], 1)
    ]
    return pictures + [
        Picture(name(channel.name), functools.partial(draw, means[..., channel.index], False))
        for channel in channels.measured(fit.model, fit.panel)
    ]


def _colours(count: int) -> np.ndarray:
    """Return a colour for each level, darker for later ones, and last a white for missing."""
    shades = matplotlib.colormaps["YlGnBu"](np.linspace(0.2, 0.95, count))
    return np.vstack([shades, np.ones(4)])


def _draw_series(
    fit: Interpreted, chosen: np.ndarray, clusters: np.ndarray, channel: int, axes: Axes
) -> None:
    panel, levels = fit.binned, fit.binned.levels[channel]
    symbols, colours = panel.observations[chosen, :, channel], _colours(len(levels))
    order = np.lexsort([*symbols.T[::-1], clusters])
    across = panel.times[0] - panel.step / 2, panel.times[-1] + panel.step / 2
    extent = *across, len(order), 0
    axes.imshow(colours[symbols[order]], aspect="auto", interpolation="none", extent=extent)
    present, sizes = np.unique(clusters, return_counts=True)
    axes.hlines(sizes.cumsum()[:-1], *across, color=style.COLOURS[1], linewidth=1.2)
    style.label(axes, panel.time_label, "")
    axes.set_yticks(sizes.cumsum() - sizes / 2, [f"cluster {cluster}" for cluster in present])
    axes.tick_params(axis="y", length=0)
    listed = spaced(len(levels), _MOST_LISTED_LEVELS)
    handles = [Patch(color=colours[i], label=style.wrapped(levels[i], 18, 2)) for i in listed]
    axes.legend(
        handles=handles,
        frameon=False,
        fontsize=style.FONT,
        handlelength=1,
        columnspacing=1,
        loc="upper center",
        bbox_to_anchor=(0.45, -0.2),
        ncols=3,
    )


def series(fit: Interpreted) -> list[Picture]:
    """Picture each channel's results, with a row for each of an even sample of the individuals."""
    clusters = fit.individuals["cluster_probability"].values.argmax(1)
    chosen = np.argsort(clusters, kind="stable")[spaced(len(clusters), MOST_SERIES)]
    draw = functools.partial(_draw_series, fit, chosen, clusters[chosen])
    return [
        Picture(name(channel), functools.partial(draw, d), (2.9, 2.2))
        for d, channel in enumerate(fit.panel.channels)
    ]


def _draw_trace(draws: np.ndarray, axes: Axes) -> None:
    kept = spaced(draws.shape[1], 300)
    for chain, values in enumerate(draws):
        colour = style.look(chain)["color"]
        axes.plot(
            kept, values[kept], color=colour, linewidth=0.6, alpha=0.8, label=f"chain {chain}"
        )
    style.label(axes, "draw", "value")


def traces(fit: Interpreted) -> list[Picture]:
    """Picture the draws of the six free parameters with the smallest effective sample size."""
    table, draws = fit.parameter_table, summary.draws_of(fit.model, fit.posterior)
    free = np.flatnonzero(summary.is_free(fit.model))
    worst = free[np.argsort(table["ess_bulk"].to_numpy()[free], kind="stable")[:6]]
    return [
        Picture(
            table["description"].iloc[i], functools.partial(_draw_trace, draws[:, :, i]), (3.0, 1.1)
        )
        for i in worst
    ]
