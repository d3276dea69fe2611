"""The report: one HTML file that needs nothing else."""

import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from chmm_jax.io import config
from chmm_jax.report import plots
from chmm_jax.results.quantities import LABELS
from chmm_jax.results.result import Result

_MOST_TABLE_ROWS = 400

# Each section: its title, how to read it, its plot, and the quantities that are tabulated under it.
_SECTIONS: tuple[tuple[str, str, Callable[[Result], Figure], tuple[str, ...]], ...] = (
    (
        "Cluster sizes",
        "The share of the population that each cluster holds.",
        plots.cluster_sizes,
        ("cluster_size",),
    ),
    (
        "Each cluster's course",
        "The share of a cluster's members who are truly in each state, in studies simulated from the "
        "fit. Lines are medians, and bands hold 90% of the studies.",
        plots.courses,
        (),
    ),
    (
        "Who affects whom",
        "How the odds of a move, against staying, change when another process was in a given state at "
        "the step before. An interval that includes 1 shows no clear effect.",
        plots.coupling,
        ("coupling_odds_ratio",),
    ),
    (
        "Effects of covariates",
        "The odds ratio of a category against the first, or of a rise in a covariate by one standard "
        "deviation (SD). The table also gives it for one unit.",
        plots.covariate_effects,
        plots.COVARIATE_EFFECTS,
    ),
    (
        "Transition probabilities",
        "The chance of each move in one step, with the other processes in their first state and any "
        "covariates at their reference values. Mean times are in the table's units.",
        plots.transitions,
        ("initial_probability", "transition_probability", "mean_time"),
    ),
    (
        "Sensitivity and specificity",
        "Specificity is the chance of a channel's first result in the first state. Sensitivity is the "
        "chance of any other result in another state.",
        plots.accuracy,
        ("sensitivity", "specificity"),
    ),
    (
        "Does the model reproduce the data?",
        "The study was simulated again from the fit, with the same visits missing, and none after a "
        "result that ends follow-up. If many points lie "
        "outside their bars, the model misses something.",
        plots.predictive_check,
        (),
    ),
    (
        "Traces",
        "The slowest parameters. Chains that have converged overlap, and show no trend.",
        plots.traces,
        (),
    ),
)


def _svg(figure: Figure, salt: str) -> str:
    """Keep text as text, so that the browser can draw scripts that Matplotlib has no font for."""
    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": salt}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(
            buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    text = buffer.getvalue()
    return text[text.index("<svg") :]


def _digits(lower: float, upper: float) -> int:
    """Return three significant digits, or as many as show the interval's width to two."""
    if not 0 < upper - lower < math.inf:
        return 3
    return min(max(3, 1 + math.ceil(math.log10(abs(upper) / (upper - lower)))), 12)


def _table(rows: pd.DataFrame) -> dict[str, Any]:
    labels = (
        rows[list(LABELS)]
        .drop(columns="sd")
        .assign(term=list(map(plots.term_of, rows.itertuples())))
    )
    labels = labels.loc[:, lambda table: (table != "").any()]
    names = labels["quantity"].str.removesuffix("_per_sd").str.replace("_", " ")
    shown = [(row, _digits(row["lower"], row["upper"])) for row in rows.to_dict("records")]
    cells = labels.assign(
        quantity=names,
        median=[f"{row['median']:.{digits}g}" for row, digits in shown],
        interval=[
            f"{row['lower']:.{digits}g} to {row['upper']:.{digits}g}" for row, digits in shown
        ],
    ).rename(columns=lambda name: "90% interval" if name == "interval" else name.replace("_", " "))
    return {
        "columns": list(cells),
        "rows": cells.head(_MOST_TABLE_ROWS).to_numpy().tolist(),
        "count": len(cells),
    }


def _modes(fit: Result) -> dict[str, Any] | None:
    """Tabulate the modes that matter, if there are several."""
    if not any(finding.code == "modes" for finding in fit.verdict.findings):
        return None
    modes = fit.modes().drop(columns="share_mcse", errors="ignore")
    shares = modes.filter(regex="share|cluster_size")
    modes = modes[shares.filter(like="share").max(axis=1) >= 0.005]
    cells = modes.assign(
        logdensity=modes["logdensity"].map("{:,.1f}".format),
        **{
            name: shares[name].map("{:.0%}".format, na_action="ignore").fillna("")
            for name in shares
        },
    )
    titles = {
        "logdensity": "log-density of its peak",
        "num_starts": "starts that led to it",
        "share": "share of the draws",
    }
    cells = cells.reset_index().rename(
        columns=lambda name: titles.get(name, name.replace("_", " "))
    )
    return {"columns": list(cells), "rows": cells.to_numpy().tolist()}


def render(fit: Result) -> str:
    """Return the page."""
    quantities, sections = fit.quantities(), []
    for title, text, plot, names in _SECTIONS:
        rows = quantities[quantities["quantity"].isin(names)]
        if len(rows) or not names:
            sections.append(
                {
                    "title": title,
                    "text": text,
                    "svg": _svg(plot(fit), title),
                    "table": len(rows) and _table(rows),
                }
            )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("chmm_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("page.html").render(
        fit=fit,
        modes=_modes(fit),
        sections=sections,
        configuration=config.dumps(fit.panel, fit.model, fit.settings),
    )
