"""The tables of the page."""

import numpy as np
import pandas as pd

from chmm_jax.panel.panel import Panel
from chmm_jax.report import blocks
from chmm_jax.report.blocks import Block
from chmm_jax.results import checked, wording
from chmm_jax.results.answers import conclusions
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, percent, quoted

_TYPICAL = ("state_mean", "state_median", "state_location")


def _values(panel: Panel, channel: int) -> str:
    values, kinds = panel.readings_of(channel)
    lowest, *middle, highest = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    limits = f"; {np.count_nonzero(kinds):,} are only limits" if kinds.any() else ""
    return (
        f"{len(values):,} values from {lowest:.6g} to {highest:.6g}; median and quartiles "
        f"{wording.estimate(*middle)}{limits}"
    )


def readings(fit: Interpreted) -> Block:
    """Give each state's quantities on each measured channel, with a column for each cluster."""
    drawn, rows = fit.drawn_quantities, []
    table = drawn.where(drawn.labels["quantity"].str.startswith("state_")).summarised()
    table = table.sort_values(
        "quantity", key=lambda x: ~x.isin(_TYPICAL), kind="stable"
    ).sort_values("channel", key=lambda x: x.map(fit.panel.channels.index), kind="stable")
    count = 1 if fit.model.shared_emission else fit.model.num_clusters
    for _, own in table.groupby(["channel", "quantity", "state"], sort=False):
        label = own["description"].iloc[0].removesuffix(" in cluster 0")
        rows.append(
            (label, *(blocks.estimate(row, False) for _, row in own.head(count).iterrows()))
        )
    return blocks.table(
        "What each state reads",
        ("quantity", *(_clusters(fit) if count > 1 else ["estimate"])),
        rows,
    )


def channels(fit: Interpreted) -> Block:
    """Count each channel's results, and the visits at which only other channels have one."""
    panel, rows = fit.panel, []
    visits = (panel.observations >= 0).any(2).sum()
    for d, (channel, levels) in enumerate(zip(panel.channels, panel.levels, strict=True)):
        symbols = panel.observations[..., d]
        counts = np.bincount(symbols[symbols >= 0], minlength=len(levels))
        each = (
            f"{quoted(x)}: {n:,} ({percent(n / max(counts.sum(), 1))})"
            for x, n in zip(levels, counts, strict=True)
        )
        lacking = f"{visits - counts.sum():,} of {visits:,}"
        rows.append((channel, "; ".join(each) if levels else _values(panel, d), lacking))
    columns = "channel", "results of each level, the lowest first", "attended visits that lack it"
    width = 3 if len(rows) > 1 else 2
    return blocks.table("The channels", columns[:width], (row[:width] for row in rows))


def _covariate(covariate: str, level: str) -> str:
    return f"share with {name(covariate)} {quoted(level)}" if level else f"mean {name(covariate)}"


def _clusters(fit: Interpreted) -> list[str]:
    return [f"cluster {cluster}" for cluster in range(fit.model.num_clusters)]


def cluster_covariates(fit: Interpreted) -> Block:
    """Describe the covariates of each cluster's members."""
    rows = [
        (
            _covariate(covariate, level),
            *(blocks.estimate(row, bool(level)) for _, row in own.iterrows()),
        )
        for (covariate, level), own in fit.cluster_covariates().groupby(
            ["covariate", "level"], sort=False
        )
    ]
    return blocks.table("The members of each cluster", ("at entry", *_clusters(fit)), rows)


def separation(fit: Interpreted) -> Block:
    """Give the mean probabilities of those assigned to each cluster."""
    rows = [
        (f"cluster {cluster}", f"{count:,}", *map(percent, shares))
        for cluster, count, *shares in fit.separation().table.itertuples()
    ]
    return blocks.table(
        "The certainty of the assignment",
        (
            "most probably in",
            "individuals so assigned",
            *(f"mean chance of {x}" for x in _clusters(fit)),
        ),
        rows,
    )


def baseline_moves(fit: Interpreted) -> Block:
    """List the first states, the moves and the mean times, with everything else at its reference."""
    kinds = "initial_probability", "transition_probability", "transition_rate", "mean_time"
    table = fit.drawn_quantities.of_kind(*kinds, "ending_probability", "ending_rate").summarised()
    rows = [
        (row["description"], blocks.estimate(row, row["quantity"].endswith("probability")))
        for row in table.to_dict("records")
    ]
    timed = "times and rates" if fit.model.continuous_time else "times"
    return blocks.table(
        "The first states, the moves and the mean times",
        (f"quantity; {timed} are in units of {name(fit.panel.time_label)}", "estimate"),
        rows,
        is_folded=True,
    )


def checked_statistics(fit: Interpreted) -> Block:
    """List the statistics that are no course over time, beside their range in simulated studies."""
    rows, panel, check = [], fit.binned, fit.predictive_check()
    for found, describe, spell in (
        (checked.changes(panel, check), checked.describe_change, percent),
        (checked.pairs(panel, check), checked.describe_pair, "{:z.2f}".format),
        (checked.agreement(check), checked.describe_agreement, "{:z.2f}".format),
        (checked.averages(check), checked.describe_average, percent),
    ):
        for place, seen, (low, middle, high) in zip(
            found.places, found.observed, found.bands.T, strict=True
        ):
            expected = wording.with_interval(low, middle, high, spell)
            rows.append((describe(panel, place), spell(seen), expected))
    return blocks.table(
        "The changes, correlations and shares of variance",
        ("statistic", "data", "simulated studies"),
        rows,
        is_folded=True,
    )


def leaning(fit: Interpreted) -> Block:
    """List the conclusions that lean on a prior, first those where it matters."""
    tested, rows = fit.tested_conclusions, []
    ranked = tested[tested["leans"]].sort_values(["matters", "sensitivity"], ascending=False)
    for _, row in ranked.iterrows():
        estimates = (conclusions.spelt(row, row[key]) for key in ("weaker", "median", "stronger"))
        block, *whose = row["prior"].partition(" of ")
        prior = "".join([block.replace("_", " "), *whose])
        rows.append((f"{row['description']} (prior: {prior})", *estimates))
    columns = "conclusion", "prior's weight × 0.8", "as fitted", "× 1.25"
    return blocks.table(
        "Estimates that move with a prior", columns, rows, not ranked["matters"].any()
    )


def modes(fit: Interpreted) -> Block:
    """Tabulate the modes that matter."""
    table = fit.modes().drop(columns="share_mcse", errors="ignore")
    shares = table.filter(regex="share|cluster_size")
    table = table[shares.filter(like="share").max(axis=1) >= 0.005]
    cells: pd.DataFrame = table.assign(
        logdensity=table["logdensity"].map("{:,.1f}".format),
        **{key: shares[key].map("{:.0%}".format, na_action="ignore").fillna("") for key in shares},
    ).reset_index()
    titles = {
        "logdensity": "log-density of its peak",
        "num_starts": "starts that led to it",
        "share": "share of the draws",
    }
    return blocks.table(
        "The modes",
        [titles.get(key, key.replace("_", " ")) for key in cells],
        cells.to_numpy().tolist(),
    )
