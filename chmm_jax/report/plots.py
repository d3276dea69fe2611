"""The plots of the report. Each takes a fit and returns a Matplotlib figure with 90% intervals.

Example:
    >>> import chmm_jax as cj
    >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
    >>> cj.plots.accuracy(fit).savefig("accuracy.png")
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from chmm_jax.model.structure import ROLES
from chmm_jax.report import style
from chmm_jax.results import summary
from chmm_jax.results.result import Result

__all__ = [
    "accuracy",
    "cluster_sizes",
    "coupling",
    "courses",
    "covariate_effects",
    "predictive_check",
    "traces",
    "transitions",
]

_INTERVAL = "(median and 90% interval)"
COVARIATE_EFFECTS = tuple(f"{role}_odds_ratio{per}" for role in ROLES for per in ("", "_per_sd"))


def _rows(fit: Result, *quantities: str) -> pd.DataFrame:
    table = fit.quantities()
    return table[table["quantity"].isin(quantities)]


def _time_label(fit: Result) -> str:
    if fit.panel.source.get("dates"):
        return "days"
    return str(fit.panel.source.get("options", {}).get("time", "step"))


def _bands(values: np.ndarray) -> np.ndarray:
    """Return the 5%, 50% and 95% points over draws; NaN marks draws with nobody to count."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanquantile(values, [0.05, 0.5, 0.95], axis=0)


def cluster_sizes(fit: Result) -> Figure:
    """Each cluster's share of the population.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.cluster_sizes(cj.load("run"))
    """
    sizes = fit.individuals["cluster_probability"].values.sum(0)
    label = f"share of the population {_INTERVAL}"
    figure = style.forest(
        _rows(fit, "cluster_size"),
        lambda row: f"cluster {row.cluster}: about {sizes[row.cluster]:,.0f} individuals",
        label,
    )
    figure.axes[0].set_xlim(0, 1.02)
    return figure


def courses(fit: Result) -> Figure:
    """Each cluster's course over time: the share of its members in each state but the baseline.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.courses(cj.load("run"))
    """
    course, times = fit.predictive_check()["course"].values, fit.panel.times
    processes, states = fit.panel.process_names(fit.model), fit.state_names
    cells = [(c, k) for c, names in enumerate(states) for k in range(1, len(names))]
    figure = style.panels(
        [f"{processes[c]}: {states[c][k]}" for c, k in cells],
        _time_label(fit),
        "share in the state",
    )
    for axes, (c, k) in zip(figure.axes, cells, strict=False):
        for cluster in range(fit.model.num_clusters):
            (low, middle, high), look = _bands(course[:, cluster, :, c, k]), style.look(cluster)
            axes.fill_between(times, low, high, color=look["color"], alpha=0.18, linewidth=0)
            axes.plot(
                times, middle, label=f"cluster {cluster}", markevery=max(len(times) // 7, 1), **look
            )
        axes.set_ylim(-0.02, 1.02)
    style.legend(figure, style.shown(len(cells), style.MOST_PANELS))
    return figure


def _move(row: Any) -> str:
    # Words and not an arrow, which would point the wrong way between right-to-left names.
    return f"{row.process} from {row.state} to {row.to_state}"


def coupling(fit: Result) -> Figure:
    """Who affects whom: the odds of each move when a source is in a state, against its baseline.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.coupling(cj.load("run"))
    """
    rows = _rows(fit, "coupling_odds_ratio")
    return style.forest(
        rows,
        lambda row: f"{_move(row)}, when {row.source} is {row.source_state}",
        f"odds ratio {_INTERVAL}",
        True,
    )


def term_of(row: Any) -> str:
    """Name the covariate of a row of `quantities`, and the change that its odds ratio is for."""
    return f"{row.term} (one SD, {float(row.sd):,.5g})" if row.sd else row.term


def covariate_effects(fit: Result) -> Figure:
    """The odds ratio of each category, and of one standard deviation of each measured covariate.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.covariate_effects(cj.load("run"))
    """

    def describe(row: Any) -> str:
        if row.quantity.startswith("membership"):
            return f"{term_of(row)} on membership, against cluster 0"
        return f"{term_of(row)} on " + (
            _move(row) if row.to_state else f"{row.process} starting as {row.state}"
        )

    rows = _rows(fit, *COVARIATE_EFFECTS)
    has_sd = set(zip(rows["quantity"], rows["term"], strict=True))
    rows = rows[[(f"{row.quantity}_per_sd", row.term) not in has_sd for row in rows.itertuples()]]
    return style.forest(rows, describe, f"odds ratio {_INTERVAL}", True)


def transitions(fit: Result) -> Figure:
    """The probability of each change of state in one step, with the other processes at baseline.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.transitions(cj.load("run"))
    """
    rows = _rows(fit, "transition_probability")
    figure = style.forest(
        rows[rows["state"] != rows["to_state"]], _move, f"probability a step {_INTERVAL}"
    )
    figure.axes[0].set_xlim(left=0)
    return figure


def accuracy(fit: Result) -> Figure:
    """Each channel's sensitivity and specificity.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.accuracy(cj.load("run"))
    """
    rows = _rows(fit, "sensitivity", "specificity").sort_values(
        "channel", key=lambda c: c.map(fit.panel.channels.index), kind="stable"
    )
    return style.forest(
        rows,
        lambda row: f"{row.channel}: {row.quantity} in state {row.state.removeprefix('state ')}",
        f"probability {_INTERVAL}",
    )


def predictive_check(fit: Result) -> Figure:
    """The share of each result at each visit, beside its range in studies simulated from the fit.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.predictive_check(cj.load("run"))
    """
    check, panel = fit.predictive_check(), fit.panel
    cells = [
        (d, symbol) for d, levels in enumerate(panel.levels) for symbol in range(1, len(levels))
    ]
    figure = style.panels(
        [f"{panel.channels[d]}: {panel.levels[d][s]}" for d, s in cells],
        _time_label(fit),
        "share of results",
    )
    for axes, (d, symbol) in zip(figure.axes, cells, strict=False):
        seen = check["count"].values[:, d] > 0
        times, (low, _, high) = (
            panel.times[seen],
            _bands(check["replicated"].values[:, seen, d, symbol]).reshape(3, -1),
        )
        width = float(np.clip(100 / len(panel.times), 1, 7))
        axes.vlines(
            times,
            low,
            high,
            color=style.COLOURS[5],
            linewidth=width,
            label="90% of simulated studies",
        )
        axes.plot(
            times, check["observed"].values[seen, d, symbol], "ko", markersize=3, label="data"
        )
        axes.set_ylim(bottom=-0.02)
    style.legend(figure, style.shown(len(cells), style.MOST_PANELS))
    return figure


def traces(fit: Result) -> Figure:
    """The draws of the six free parameters with the smallest effective sample size.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.traces(cj.load("run"))
    """
    table, draws = fit.summary(), summary.draws_of(fit.model, fit.posterior)
    free = np.flatnonzero(summary.is_free(fit.model))
    worst = free[np.argsort(table["ess_bulk"].to_numpy()[free], kind="stable")[:6]]
    figure, kept = (
        style.panels(list(table.index[worst]), "draw", "value"),
        slice(None, None, max(draws.shape[1] // 300, 1)),
    )
    for axes, index in zip(figure.axes, worst, strict=False):
        for chain, values in enumerate(draws[:, kept, index]):
            colour = style.look(chain)["color"]
            axes.plot(
                np.arange(draws.shape[1])[kept],
                values,
                color=colour,
                linewidth=0.6,
                alpha=0.8,
                label=f"chain {chain}",
            )
    style.legend(figure)
    return figure
