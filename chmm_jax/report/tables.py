"""The tables of the page."""

import numpy as np
import pandas as pd

from chmm_jax.report import blocks
from chmm_jax.report.blocks import Table
from chmm_jax.results import channels, comparisons, time_words, wording
from chmm_jax.results.answers import conclusions
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, percent, quoted


def _estimates(table: pd.DataFrame, are_shares: bool) -> list[str]:
    return [blocks.estimate(row, are_shares) for _, row in table.iterrows()]


def readings(fit: Interpreted) -> Table:
    """Give each state's quantities on each measured channel, with a column for each cluster."""
    drawn, rows = fit.drawn_quantities, []
    table = drawn.where(drawn.labels["quantity"].str.startswith("state_")).summarised()
    typical = [channel.typical for channel in channels.measured(fit.model, fit.panel)]
    places = table["channel"].map(fit.panel.channels.index)
    table = table.iloc[np.lexsort([~table["quantity"].isin(typical), places])]
    count = 1 if fit.model.shared_emission else fit.model.num_clusters
    for _, own in table.groupby(["channel", "quantity", "state"], sort=False):
        label = own["description"].iloc[0].removesuffix(" in cluster 0")
        rows.append((label, *_estimates(own.head(count), False)))
    columns = _clusters(fit) if count > 1 else ["estimate"]
    return Table("What each state reads", ("quantity", *columns), rows)


def results(fit: Interpreted) -> Table:
    """Count each channel's results, and the visits at which only other channels have one."""
    is_seen = fit.panel.observations >= 0
    visits, counts = is_seen.any(2).sum(), is_seen.sum((0, 1))
    rows = [
        (channel.name, channel.overview(), f"{visits - count:,} of {visits:,}")
        for channel, count in zip(channels.of(fit.model, fit.panel), counts, strict=True)
    ]
    columns = "channel", "results of each level, the lowest first", "attended visits that lack it"
    width = 3 if len(rows) > 1 else 2
    return Table("The channels", columns[:width], [row[:width] for row in rows])


def _covariate(covariate: str, level: str) -> str:
    return f"share with {name(covariate)} {quoted(level)}" if level else f"mean {name(covariate)}"


def _clusters(fit: Interpreted) -> list[str]:
    return [f"cluster {cluster}" for cluster in range(fit.model.num_clusters)]


def cluster_covariates(fit: Interpreted) -> Table:
    """Describe the covariates of each cluster's members."""
    groups = fit.cluster_covariates().groupby(["covariate", "level"], sort=False)
    rows = [
        (_covariate(str(covariate), str(level)), *_estimates(own, bool(level)))
        for (covariate, level), own in groups
    ]
    return Table("The members of each cluster", ("at entry", *_clusters(fit)), rows)


def separation(fit: Interpreted) -> Table:
    """Give the mean probabilities of those assigned to each cluster."""
    rows = [
        (f"cluster {cluster}", f"{count:,}", *map(percent, shares))
        for cluster, count, *shares in fit.separation().table.itertuples()
    ]
    chances = [f"mean chance of {x}" for x in _clusters(fit)]
    columns = "most probably in", "individuals so assigned", *chances
    return Table("The certainty of the assignment", columns, rows)


def baseline_moves(fit: Interpreted) -> Table:
    """List the first states, the moves and the mean times, with everything else at its reference."""
    measure = fit.model.dynamics.measure
    kinds = "initial_probability", f"transition_{measure}", f"ending_{measure}", "mean_time"
    table = fit.drawn_quantities.of_kind(*kinds).summarised()
    rows = [
        (row["description"], blocks.estimate(row, row["quantity"].endswith("probability")))
        for _, row in table.iterrows()
    ]
    timed = time_words.of(fit.model, fit.panel).units
    return Table(
        "The first states, the moves and the mean times",
        (f"quantity; {timed} are in units of {name(fit.panel.time_label)}", "estimate"),
        rows,
        is_folded=True,
    )


def checked_statistics(fit: Interpreted) -> Table:
    """List the statistics that are no course over time, beside their range in simulated studies."""
    rows = []
    for kind in (
        comparisons.changes,
        comparisons.pairs,
        comparisons.agreement,
        comparisons.averages,
    ):
        found = kind(fit.binned, fit.replicated())
        for place, seen, (low, middle, high) in zip(
            found.places, found.observed, found.bands.T, strict=True
        ):
            expected = wording.with_interval(low, middle, high, found.spell)
            rows.append((found.describe(*place), found.spell(seen), expected))
    columns = "statistic", "data", "simulated studies"
    return Table("The changes, correlations and shares of variance", columns, rows, is_folded=True)


def leaning(fit: Interpreted) -> Table:
    """List the conclusions that lean on a prior, first those where it matters."""
    tested, rows = fit.tested_conclusions, []
    ranked = tested[tested["leans"]].sort_values(["matters", "sensitivity"], ascending=False)
    for _, row in ranked.iterrows():
        estimates = (conclusions.spelt(row, row[key]) for key in ("weaker", "median", "stronger"))
        block, *whose = row["prior"].partition(" of ")
        prior = "".join([block.replace("_", " "), *whose])
        rows.append((f"{row['description']} (prior: {prior})", *estimates))
    columns = "conclusion", "prior's weight × 0.8", "as fitted", "× 1.25"
    return Table("Estimates that move with a prior", columns, rows, not ranked["matters"].any())


def modes(fit: Interpreted) -> Table:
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
    columns = [titles.get(key, key.replace("_", " ")) for key in cells]
    return Table("The modes", columns, cells.to_numpy().tolist())
