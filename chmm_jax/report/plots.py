"""Plots as Matplotlib figures, with the fit's intervals. All but `selection` and `power` take a fit.

Example:
    >>> import chmm_jax as cj
    >>> fit = cj.load("run")  # a folder that `chmm-jax fit` wrote
    >>> cj.plots.accuracy(fit).savefig("accuracy.png")
"""

import functools
from collections.abc import Hashable
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chmm_jax.report import endings, style
from chmm_jax.report import treatment as by_arm
from chmm_jax.report.pictures import checks, diagrams, over_time
from chmm_jax.report.pictures import curves as of_curves
from chmm_jax.results import terms, time_words
from chmm_jax.results.answers import effects
from chmm_jax.results.effect import FALSE_DISCOVERY_RATE
from chmm_jax.results.endings import check_has_causes
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.power import Power

__all__ = [
    "accuracy",
    "cluster_sizes",
    "coupling",
    "coupling_grid",
    "courses",
    "covariate_effects",
    "curves",
    "effect",
    "hazard_ratios",
    "incidence",
    "moves",
    "power",
    "predictive_check",
    "selection",
    "series",
    "traces",
    "transitions",
]


def _interval(fit: Interpreted) -> str:
    return f"(median and {100 * fit.interval:g}% interval)"


def _rows(fit: Interpreted, *quantities: str) -> pd.DataFrame:
    return fit.drawn_quantities.of_kind(*quantities).summarised()


def effect(fit: Interpreted, treatment: str | None = None) -> Figure:
    """Each result and ending by arm: `Fit.effect` as lines and bands, and what was observed as points.

    `treatment` is a covariate of the model; by default the model's `treatment`.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.effect(cj.load("trial"), "arm")
    """
    return style.panels(by_arm.courses(fit, by_arm.fitted_and_observed(fit, treatment)))


def cluster_sizes(fit: Interpreted) -> Figure:
    """Each cluster's share of the population.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.cluster_sizes(cj.load("run"))
    """
    label = f"share of the population {_interval(fit)}"
    figure = style.forest(_rows(fit, "cluster_size"), lambda row: f"cluster {row.cluster}", label)
    figure.axes[0].set_xlim(0, 1.02)
    return figure


def courses(fit: Interpreted) -> Figure:
    """Each cluster's course over time: the share of its members in each state but the baseline.

    A curve fades where few of its cluster are followed.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.courses(cj.load("run"))
    """
    return style.panels(over_time.courses(fit))


def series(fit: Interpreted) -> Figure:
    """Each individual's results as one row, sorted by its most probable cluster.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.series(cj.load("run"))
    """
    return style.panels(over_time.series(fit), has_legend=False)


def coupling_grid(fit: Interpreted) -> Figure:
    """For each cluster, a grid of sources by processes that marks the links with their odds ratios.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.coupling_grid(cj.load("run"))
    """
    return style.panels(diagrams.links(fit), has_legend=False, caption=diagrams.KEY_TO_LINKS)


def moves(fit: Interpreted) -> Figure:
    """A diagram of each process's states and moves, with the numbers that `transitions` has.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.moves(cj.load("run"))
    """
    return style.panels(diagrams.moves(fit), has_legend=False)


def _move(row: pd.Series) -> str:
    # Words and not an arrow, which would point the wrong way between right-to-left names.
    return f"{row.process} from {row.state} to {row.to_state}"


def _when(fit: Interpreted, row: pd.Series) -> str:
    return f"when {effects.process(fit, row.source).clause(row.source_state)}"


def coupling(fit: Interpreted) -> Figure:
    """Who affects whom: the odds or the rate of each move when a source is in a state, against its baseline.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.coupling(cj.load("run"))
    """
    ratio = fit.model.dynamics.ratio
    rows, label = _rows(fit, f"coupling_{ratio}_ratio"), f"{ratio} ratio {_interval(fit)}"
    return style.forest(rows, lambda row: f"{_move(row)}, {_when(fit, row)}", label, True)


def covariate_effects(fit: Interpreted) -> Figure:
    """The odds ratio of each category, and of one standard deviation of each measured covariate.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.covariate_effects(cj.load("run"))
    """

    def describe(row: pd.Series) -> str:
        term = terms.spelt(fit.model, row.term, row.sd)
        if row["quantity"].startswith("membership"):
            return f"{term} on membership, against cluster 0"
        return f"{term} on " + (
            _move(row) if row.to_state else f"{row.process} starting as {row.state}"
        )

    rows = effects.of_covariates(fit, "membership", "initial", "transition").sort_index()
    label = f"{time_words.of(fit.model, fit.panel).ratios} ratio {_interval(fit)}"
    return style.forest(rows, describe, label, True)


def curves(fit: Interpreted) -> Figure:
    """The effect of each covariate that acts through a spline, steps or another function: `Fit.curves`.

    Example:
        >>> import chmm_jax as cj
        >>> cj.plots.curves(cj.load("run"))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        chmm_jax.errors.InputError: No covariate of this fit acts through a curve...
    """
    return style.panels(of_curves.of_fit(fit), has_legend=fit.model.num_clusters > 1)


def transitions(fit: Interpreted) -> Figure:
    """The probability of each change of state in one step, or its rate, with the other processes at baseline.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.transitions(cj.load("run"))
    """
    rows = _rows(fit, f"transition_{fit.model.dynamics.measure}")
    label = f"{time_words.of(fit.model, fit.panel).move_axis} {_interval(fit)}"
    figure = style.forest(rows[rows["state"] != rows["to_state"]], _move, label)
    figure.axes[0].set_xlim(left=0)
    return figure


def incidence(fit: Interpreted) -> Figure:
    """The cumulative incidence of each cause that ends follow-up, beside the Aalen-Johansen estimate.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.incidence(cj.load("trial"))
    """
    return style.panels(endings.incidence(fit))


def hazard_ratios(fit: Interpreted) -> Figure:
    """The hazard ratio of each cause for each state and covariate.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.hazard_ratios(cj.load("trial"))
    """

    def describe(row: pd.Series) -> str:
        if row.term:
            return f"{row.cause}, for {terms.spelt(fit.model, row.term, row.sd)}"
        return f"{row.cause}, {_when(fit, row)}"

    check_has_causes(fit.model)
    return style.forest(
        effects.on_hazards(fit).sort_index(), describe, f"hazard ratio {_interval(fit)}", True
    )


def accuracy(fit: Interpreted) -> Figure:
    """Each channel's sensitivity and specificity, or its accuracy if its levels have no order.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.accuracy(cj.load("run"))
    """
    rows = _rows(fit, "sensitivity", "specificity", "accuracy").sort_values(
        "channel", key=lambda c: c.map(fit.panel.channels.index), kind="stable"
    )
    return style.forest(
        rows,
        lambda row: f"{row.channel}: {row['quantity']} in state {row.state.removeprefix('state ')}",
        f"probability {_interval(fit)}",
    )


def predictive_check(fit: Interpreted) -> Figure:
    """The results at each visit and in each arm, and how they go together, beside simulated studies.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.predictive_check(cj.load("run"))
    """
    return style.panels(checks.of_fit(fit))


def traces(fit: Interpreted) -> Figure:
    """The draws of the six free parameters with the smallest effective sample size.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.traces(cj.load("run"))
    """
    return style.panels(over_time.traces(fit))


class Compared(Protocol):
    """What is drawn of a `Selection`."""

    @property
    def table(self) -> pd.DataFrame: ...

    @property
    def preferred(self) -> Hashable: ...


def _draw_selection(compared: Compared, axes: Axes) -> None:
    table = compared.table
    clusters = table.index.get_level_values("clusters").to_numpy(float)
    others = table.index.to_frame().drop(columns="clusters").items()
    spelt = [[f"{x} {name}" for x in values] for name, values in others]
    line, names = pd.factorize(
        np.array([", ".join(x) for x in zip(*spelt, strict=True)] or [""] * len(table))
    )
    across = clusters + 0.06 * (line - line.mean())
    for index, name in enumerate(names):
        own, label = table[line == index], name or None
        errors = 2 * own["difference_se"]
        axes.errorbar(
            across[line == index], own["difference"], errors, label=label, **style.look(index)
        )
    best = table.index.get_loc(compared.preferred)
    axes.plot(
        across[best],
        table["difference"].iloc[best],
        "ko",
        ms=14,
        fillstyle="none",
        label="preferred",
    )
    axes.axhline(0, color="#555555", linewidth=0.8)
    style.label(axes, "clusters", "elpd, less the best's")
    axes.set_xticks(np.unique(clusters))


def selection(compared: Compared) -> Figure:
    """How much worse than the best each model of a `Selection` predicts, with two standard errors.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> observations = cj.simulate(key, model, cj.sample_prior(key, model), 20, 4).observations
        >>> brief = {"num_chains": 2, "num_warmup": 20, "num_samples": 20, "num_starts": 1}
        >>> figure = cj.plots.selection(cj.select(observations, model, clusters=(1, 2), **brief))
    """
    title = "How well each model predicts new individuals, with two standard errors"
    return style.panels(
        [style.Picture(title, functools.partial(_draw_selection, compared), (6, 3.5))]
    )


def _draw_power(rows: pd.DataFrame, axes: Axes) -> None:
    """Draw the findings of one question. Of too many, those found most often are kept."""
    sizes = rows["individuals"].unique()
    most = rows.groupby("finding")["power"].mean().nlargest(len(style.COLOURS)).index
    findings = rows[rows["finding"].isin(most)].groupby("finding", sort=False)
    for index, (finding, own) in enumerate(findings):
        aside = 1 + 0.012 * (index - (len(findings) - 1) / 2)  # Bars would hide each other.
        bars = own["power"] - own["lower"], own["upper"] - own["power"]
        text = style.wrapped(finding, 44, 3)
        axes.errorbar(
            aside * own["individuals"], own["power"], bars, label=text, **style.look(index)
        )
    is_null = (rows["effect_scale"] == 0).all() and (rows["question"] == "treatment").all()
    axes.axhline(FALSE_DISCOVERY_RATE if is_null else 0.8, color="#555555", linestyle=":", zorder=0)
    style.label(axes, "individuals", "trials that find it")
    axes.set(xscale="log", ylim=(None, max(1.1 * rows["upper"].max(), 0.2) if is_null else 1.02))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    style.as_shares(axes)
    title = f"{len(most)} of {rows['finding'].nunique()}" * (len(most) < rows["finding"].nunique())
    axes.legend(title=title, fontsize=style.FONT - 1, frameon=False)


def power(found: Power) -> Figure:
    """The share of trials that find each thing, by their size, with 95% Monte Carlo limits.

    Example:
        >>> import chmm_jax as cj
        >>> figure = cj.plots.power(cj.load("run").power(30, trials=2, progress=False))
    """
    pictures = [
        style.Picture(heading, functools.partial(_draw_power, rows), (4, 2.8))
        for heading, rows in found.by_question()
    ]
    caption = "Simulated trials, with 95% Monte Carlo limits. Dotted lines mark 80%, or 5% for false alarms."
    return style.panels(pictures, has_legend=False, caption=caption)
