"""The tables of the page."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.model.structure import ROLES
from chmm_jax.panel.panel import Panel
from chmm_jax.report import blocks
from chmm_jax.report.blocks import Block
from chmm_jax.results import checked, membership, wording
from chmm_jax.results.answers import conclusions
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, number, percent, quoted

_MOST_COMPARED_STATES = 256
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
    return blocks.table(("quantity", *(_clusters(fit) if count > 1 else ["estimate"])), rows)


def channels(fit: Interpreted) -> Block:
    """Count each channel's results."""
    panel, rows = fit.panel, []
    visits = max((panel.observations >= 0).any(2).sum(), 1)
    for channel, levels, symbols in zip(
        panel.channels, panel.levels, panel.observations.T, strict=True
    ):
        counts = np.bincount(symbols[symbols >= 0], minlength=len(levels))
        if not levels:
            rows.append(
                (
                    channel,
                    _values(panel, panel.channels.index(channel)),
                    percent(1 - counts.sum() / visits),
                )
            )
            continue
        shares = counts / max(counts.sum(), 1)
        each = [
            f"{quoted(x)}: {n:,} ({percent(share)})"
            for x, n, share in zip(levels, counts, shares, strict=True)
        ]
        rows.append((channel, "; ".join(each), percent(1 - counts.sum() / visits)))
    return blocks.table(
        ("channel", "results of each level, the lowest first", "missing at a visit"), rows
    )


def _covariate(covariate: str, level: str) -> str:
    return f"share with {name(covariate)} {quoted(level)}" if level else f"mean {name(covariate)}"


def covariates(fit: Interpreted) -> Block:
    """Describe everyone's covariates at the first step."""
    rows = [
        (
            _covariate(covariate, level),
            f"{percent(x.mean())} ({x.sum():,.0f})"
            if level
            else f"{number(x.mean(), 3)} (from {number(x.min(), 3)} to {number(x.max(), 3)})",
        )
        for covariate, level, x in membership.columns_of(fit.panel)
    ]
    return blocks.table(("at the first step", "all individuals"), rows)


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
    return blocks.table(("at the first step", *_clusters(fit)), rows)


def separation(fit: Interpreted) -> Block:
    """Give the mean probabilities of those assigned to each cluster."""
    rows = [
        (f"cluster {cluster}", f"{count:,}", *map(percent, shares))
        for cluster, count, *shares in fit.separation().table.itertuples()
    ]
    return blocks.table(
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
    title = "The first states, the moves and the mean times"
    timed = "times and rates" if fit.model.continuous_time else "times"
    return blocks.table(
        (f"quantity; {timed} are in units of {name(fit.panel.time_label)}", "estimate"),
        rows,
        title,
    )


def _two_groups(fit: Interpreted) -> Iterator[tuple[str, tuple, tuple[str, str]]]:
    """Yield each covariate that is fixed in time and has two values, with those values and their names."""
    for covariate in {
        c.name: c for role in ROLES if role != "emission" for c in fit.model.covariates(role)
    }.values():
        values = fit.panel.covariates[covariate.name]
        pair = covariate.levels or tuple(np.unique(values).tolist())
        if len(pair) == 2 and (values.ndim == 1 or (values == values[:, :1]).all()):
            first, second = (quoted(x) if covariate.levels else f"{x:g}" for x in pair)
            yield covariate.name, pair, (first, second)


def between_groups(fit: Interpreted) -> Iterator[Block]:
    """Compare the time in each state between the two groups of up to three covariates, such as trial arms."""
    if fit.model.num_joint_states > _MOST_COMPARED_STATES:
        return
    panel = fit.panel
    horizon = max(membership.last_well_followed(fit.binned), 1)
    decimals = max(2 - int(np.floor(np.log10(horizon * panel.step))), 0)

    def spelt_time(row: pd.Series) -> str:
        spell = f"{{:z,.{decimals}f}}".format
        return wording.with_interval(row["lower"], row["median"], row["upper"], spell)

    for covariate, (first, second), spelt in list(_two_groups(fit))[:3]:
        table = fit.scenario(
            {covariate: second}, {covariate: first}, horizon=horizon, num_draws=200
        )
        table = table[(table["cluster"] == "all") & (table["time"] == table["time"].max())]
        rows = []
        ended, table = (
            table[table["quantity"] == x] for x in ("cumulative_incidence", "time_in_state")
        )
        for (process, state), own in table.groupby(["process", "state"], sort=False):
            cells = own.set_index("setting").loc[["against", "at", "difference"]].iterrows()
            rows.append(
                (
                    f"{name(process)} is {quoted(state)}",
                    *(spelt_time(x) for _, x in cells),
                )
            )
        for cause, own in ended.groupby("state", sort=False):
            cells = own.set_index("setting").loc[["against", "at", "difference"]].iterrows()
            shares = (
                wording.with_interval(x["lower"], x["median"], x["upper"], "{:z.1%}".format)
                for _, x in cells
            )
            rows.append((f"share who have ended in {quoted(str(cause))} by then", *shares))
        yield blocks.text(
            f"The expected time in each state by {name(covariate)}, out of the first "
            f"{wording.duration(panel.time_label, horizon * panel.step)}, with any other covariates "
            "at their reference. A difference whose interval includes 0 is not clear, and among "
            "several rows one may exclude it by chance."
        )
        yield blocks.table(
            ("true state", *(f"{name(covariate)} {x}" for x in spelt), "second less first"), rows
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
        ("statistic", "data", "simulated studies"),
        rows,
        "The changes, correlations and shares of variance",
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
        columns, rows, "" if ranked["matters"].any() else "Those that move a little"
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
        [titles.get(key, key.replace("_", " ")) for key in cells], cells.to_numpy().tolist()
    )
