"""The sections of the page below its first screen, in order."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from chmm_jax.report import blocks, endings, style, treatment
from chmm_jax.report.blocks import Bars, Block, Bullets, Heading, Pictures, Table, Text
from chmm_jax.report.pictures import checks, diagrams, over_time
from chmm_jax.report.pictures import curves as of_curves
from chmm_jax.results import (
    channels,
    comparisons,
    curves,
    membership,
    methods,
    terms,
    time_words,
    wording,
)
from chmm_jax.results.answers import accuracy, conclusions, effects
from chmm_jax.results.endings import words as ending_words
from chmm_jax.results.interpretation import Interpreted
from chmm_jax.results.wording import name, percent, quoted


def _estimates(table: pd.DataFrame, are_shares: bool) -> list[str]:
    return [blocks.estimate(row, are_shares) for _, row in table.iterrows()]


def _clusters(fit: Interpreted) -> list[str]:
    return [f"cluster {cluster}" for cluster in range(fit.model.num_clusters)]


def _findings(fit: Interpreted, about_fit: bool) -> list[tuple[str, str]]:
    return [
        (f.message, f.remedy)
        for f in fit.verdict.findings
        if f.code.startswith(("misfit", "widened", "few-individuals")) == about_fit
    ]


def _results(fit: Interpreted) -> Table:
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


def _data(fit: Interpreted) -> Iterator[Block]:
    panel = fit.panel
    visits, label = (panel.observations >= 0).any(2).sum(1), panel.time_label
    span = np.nanmin(panel.step_times), np.nanmax(panel.step_times)
    first, last = (wording.moment(label, float(f"{x:.6g}")) for x in span)
    spacing = time_words.of(fit.model, panel).visits
    middle = np.quantile(panel.timeline.end - panel.entries, 0.5, method="lower")
    median = wording.after_entry(label, float(f"{middle:.6g}"))
    left, any_left = methods.left_early(fit.model, panel)
    yield Text(
        f"There are {wording.counted(len(panel.ids), 'individual')} and "
        f"{wording.counted(int(visits.sum()), 'visit')}, from {first} to {last}{spacing}. The median "
        f"follow-up ends at {median}.{f' {left}' * any_left} A channel is a column of results. "
        "A process is the true condition behind it, which a test may get wrong."
    )
    yield _results(fit)
    if fit.model.treatment is None:
        yield treatment.individuals(fit.model, panel)
    if panel.notes:
        yield Text(" ".join(panel.notes))


def _covariate(covariate: str, level: str) -> str:
    return f"share with {name(covariate)} {quoted(level)}" if level else f"mean {name(covariate)}"


def _members(fit: Interpreted) -> Table:
    """Describe the covariates of each cluster's members."""
    groups = fit.cluster_covariates().groupby(["covariate", "level"], sort=False)
    rows = [
        (_covariate(str(covariate), str(level)), *_estimates(own, bool(level)))
        for (covariate, level), own in groups
    ]
    return Table("The members of each cluster", ("at entry", *_clusters(fit)), rows)


def _separation(fit: Interpreted) -> Table:
    """Give the mean probabilities of those assigned to each cluster."""
    rows = [
        (f"cluster {cluster}", f"{count:,}", *map(percent, shares))
        for cluster, count, *shares in fit.separation().table.itertuples()
    ]
    chances = [f"mean chance of {x}" for x in _clusters(fit)]
    columns = "most probably in", "individuals so assigned", *chances
    return Table("The certainty of the assignment", columns, rows)


def _subgroups(fit: Interpreted) -> Iterator[Block]:
    count = fit.model.num_clusters
    if count > 1:
        sizes = fit.drawn_quantities.of_kind("cluster_size").summarised()
        yield Bars("The sizes of the clusters", sizes)
    yield Heading("The true states over time")
    yield Text(
        "Lines are the fit's estimates for the study's own individuals, and bands their intervals. A curve "
        "fades where under a quarter of its cluster, or under ten individuals, are followed. It rests on the "
        f"model alone there.{ending_words(fit.model).of_curves}"
    )
    yield Pictures(
        "The true states over time", over_time.courses(fit), blocks.key_to_clusters(count)
    )
    yield Heading("Each individual's results")
    sample = f" It shows an even sample of {over_time.MOST_SERIES}." * (
        len(fit.panel.ids) > over_time.MOST_SERIES
    )
    yield Text(
        "Each row is an individual, in its most probable cluster. White means no result. Each picture is "
        f"sorted by its own results.{sample}"
    )
    yield Pictures("Each individual's results", over_time.series(fit))
    if count == 1:
        return
    yield Heading("How well the clusters separate")
    yield Text(
        f"The relative entropy is {fit.separation().entropy:.2f}. It would be 1 if everyone's cluster were "
        "certain, and 0 if the data said nothing about it."
    )
    yield _separation(fit)
    if any(membership.columns_of(fit.panel)):
        yield Heading("Who is in each cluster")
        yield Text(
            "The intervals carry the doubt about who belongs where. For a covariate that the model does not "
            "use for membership, that doubt also makes the clusters look more alike than they are."
        )
        yield _members(fit)


def _links(fit: Interpreted) -> Iterator[Block]:
    if len(table := effects.of_coupling(fit)):
        listing = " Where they have no order, that is only a listing." * bool(
            fit.model.unordered_channels
        )
        yield Text(
            f"{diagrams.KEY_TO_LINKS} Levels rise in the order of the table of the data.{listing} A number "
            f"is the {fit.model.dynamics.ratio} ratio of the link's first move in the list below."
        )
        yield Pictures(
            "Links between processes", diagrams.links(fit), caption=diagrams.KEY_TO_LINKS
        )
        yield Text(time_words.of(fit.model, fit.panel).meaning_of_ratio)
        yield from blocks.ratios("The ratios of the links", table)


def _covariates(fit: Interpreted) -> Iterator[Block]:
    if len(table := effects.of_covariates(fit, "membership", "initial", "transition")):
        yield from blocks.ratios("Effects on the states", table)
    if len(table := blocks.without_copies(effects.on_readings(fit))):
        yield Text(
            "An effect on a measured channel is the same in every state, unless it names one."
        )
        rows = [(row["description"], blocks.estimate(row, False)) for _, row in table.iterrows()]
        yield Table("Effects on the measured channels", ("effect", "estimate"), rows)
    if len(table := effects.of_covariates(fit, "accuracy")):
        yield from blocks.ratios("Effects on the errors of the tests", table)
    if curves.covariates(fit.model):
        yield Text(
            "Each curve is the effect of a covariate against its centre, with the others at their reference. "
            "The bands are intervals for each value alone."
        )
        yield Pictures(
            "Curves", of_curves.of_fit(fit), blocks.key_to_clusters(fit.model.num_clusters)
        )
    if len(
        table := fit.drawn_quantities.of_kind(*terms.RANDOM_SDS).summarised().query("cluster == 0")
    ):
        yield Text(
            "A random effect is a lasting difference between individuals or groups. Its SD is in log odds, "
            "in log rates, or on the scale of a channel's link, and is the same in all clusters."
        )
        rows = [
            (row["description"].removesuffix(" in cluster 0"), blocks.estimate(row, False))
            for _, row in table.iterrows()
        ]
        yield Table("Random effects", ("quantity", "estimate"), rows)


def _baseline_moves(fit: Interpreted) -> Table:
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


def _moves(fit: Interpreted) -> Iterator[Block]:
    what = time_words.of(fit.model, fit.panel).move
    yield Text(
        f"Each arrow has {what}. Any other processes are in their first state, and any covariates at their "
        "reference. The rarest moves have no arrow. In a small cluster these figures are very uncertain; the "
        "table below has their intervals."
    )
    yield Pictures("How each process moves", diagrams.moves(fit))
    yield _baseline_moves(fit)


def _readings(fit: Interpreted) -> Table:
    """Give each state's quantities on each measured channel, with a column for each cluster."""
    drawn, rows = fit.drawn_quantities, []
    table = drawn.where(drawn.labels["quantity"].str.startswith("state_")).summarised()
    typical = [channel.typical for channel in channels.measured(fit.model, fit.panel)]
    places = table["channel"].map(fit.panel.channels.index)
    table = table.iloc[np.lexsort([~table["quantity"].isin(typical), places])]
    count = 1 if fit.model.shares_emissions else fit.model.num_clusters
    for _, own in table.groupby(["channel", "quantity", "state"], sort=False):
        label = own["description"].iloc[0].removesuffix(" in cluster 0")
        rows.append((label, *_estimates(own.head(count), False)))
    columns = _clusters(fit) if count > 1 else ["estimate"]
    return Table("What each state reads", ("quantity", *columns), rows)


def _tests(fit: Interpreted) -> Iterator[Block]:
    if (readings := _readings(fit)).rows:
        yield Text(
            "What each state reads on the measured channels, in their own units and with any "
            "covariates at their reference."
        )
        yield readings
    if (table := accuracy.stated(fit).summarised()).empty:
        return
    if fit.model.shares_emissions:
        table = table[table["cluster"] == 0]
        table = table.assign(description=table["description"].str.removesuffix(" in cluster 0"))
    order = np.lexsort([table["quantity"], table["channel"].map(fit.panel.channels.index)])
    meaning = (
        "Specificity is the chance of recording the lowest level when the state is the lowest. Sensitivity "
        "is the chance of recording any other level when the state is another. "
    )
    yield Text(
        meaning * bool((table["quantity"] != "accuracy").any()) + "The bars run from 0 to 100%."
    )
    yield Bars("The accuracy of the tests", table.iloc[order])
    if 0 < len(overall := accuracy.averaged(fit).summarised()) < len(table):
        yield Text(
            "The answers give these averages, weighted by each state's share of the results."
        )
        yield Bars("The average accuracy of the tests", overall.assign(cluster=-1))


def _checked_statistics(fit: Interpreted) -> Table:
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


def _fit(fit: Interpreted) -> Iterator[Block]:
    yield Text(
        "The study was simulated again from the fit, with the same visits missing"
        f"{ending_words(fit.model).simulated}. If the model is right, about one point in ten lies outside "
        "its range, on either side."
    )
    yield Bullets(_findings(fit, True))
    key = [
        (checks.RANGE, "90% of simulated studies"),
        ("#000000", "data"),
        (checks.MISS, "data outside that range"),
    ]
    yield Pictures("The predictive check", checks.of_fit(fit), key)
    yield _checked_statistics(fit)


def _leaning(fit: Interpreted) -> Table:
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


def _assumptions(fit: Interpreted) -> Iterator[Block]:
    yield Bullets([(sentence, "") for sentence in methods.assumptions(fit.model, fit.panel)])
    yield Heading("Which conclusions lean on the priors")
    tested = fit.tested_conclusions
    yield Text(
        f"Of the {len(tested):,} estimates on which the answers rest, {tested['matters'].sum():,} move by a "
        "tenth of their interval, or enough to change what is claimed, when a prior "
        "is given more or less weight. This was found by power-scaling (Kallioinen et al. 2024), "
        "which reweights the draws. It cannot test a flat prior, or say what a very different one "
        "would give."
    )
    if tested["leans"].any():
        yield _leaning(fit)


def _modes(fit: Interpreted) -> Table:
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


def _computation(fit: Interpreted) -> Iterator[Block]:
    yield Text(fit.verdict.headline)
    yield Bullets(_findings(fit, False))
    if any(finding.code == "modes" for finding in fit.verdict.findings):
        yield Heading("Modes")
        yield Text(
            "The data allow more than one account of the subgroups or the states. Each row is one "
            "of them, and this report averages over the draws of them all."
        )
        yield _modes(fit)
    yield Heading("Traces")
    yield Text(
        "These are the slowest parameters. Chains that have converged overlap, and show no trend."
    )
    chains = [
        (style.look(i)["color"], f"chain {i}") for i in range(min(fit.posterior.sizes["chain"], 8))
    ]
    yield Pictures("The slowest parameters", over_time.traces(fit), chains)


def _methods(fit: Interpreted) -> Iterator[Block]:
    yield Text(fit.methods())


_SECTIONS: dict[str, tuple[str, Callable[[Interpreted], Iterator[Block]]]] = {
    "treatment": ("What the treatment does", treatment.section),
    "data": ("The data", _data),
    "subgroups": ("Subgroups and their course", _subgroups),
    "links": ("Links between processes", _links),
    "endings": ("The end of follow-up", endings.section),
    "covariates": ("Covariates", _covariates),
    "moves": ("How each process moves", _moves),
    "tests": ("How the states show", _tests),
    "trust": ("Does the model reproduce the data?", _fit),
    "assumptions": ("What the model assumes", _assumptions),
    "computation": ("For the statistician: the computation", _computation),
    "methods": ("Methods", _methods),
}


class Section(NamedTuple):
    title: str
    blocks: list[Block]


def of_fit(fit: Interpreted) -> dict[str, Section]:
    """Return each section by its anchor. One without blocks is left out."""
    return {
        anchor: Section(title, made)
        for anchor, (title, blocks_of) in _SECTIONS.items()
        if (made := list(blocks_of(fit)))
    }
