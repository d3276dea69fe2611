"""The sections of the page below its first screen, in order."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from chmm_jax.panel.arms import arms_of
from chmm_jax.report import blocks, by_arm, style, tables
from chmm_jax.report.blocks import Block, heading, text
from chmm_jax.report.pictures import arms, checks, diagrams, endings, over_time
from chmm_jax.results import assumptions, observed, wording
from chmm_jax.results.answers import accuracy, effects
from chmm_jax.results.answers.treatment import FALSE_DISCOVERY_RATE
from chmm_jax.results.interpretation import Interpreted

_FEW_EFFECTS = 12


def _findings(fit: Interpreted, about_fit: bool) -> list[tuple[str, str]]:
    return [
        (f.message, f.remedy)
        for f in fit.verdict.findings
        if f.code.startswith(("misfit", "widened", "few-individuals")) == about_fit
    ]


def _treatment(fit: Interpreted) -> Iterator[Block]:
    if (treatment := fit.model.treatment) is None:
        return
    table, panel, fixed = arms.fitted_and_observed(fit), fit.panel, arms_of(fit.model, fit.panel)
    yield text(
        "Lines and bands are what the fit expects had everyone been in that arm. Points are what was "
        "observed in those who were in it, with their numbers under the axis. The two can differ where the "
        "arms differ at entry, or where those who left differ from those who stayed."
        + " Results are among those still followed, and a risk's points are the Aalen-Johansen estimate."
        * bool(fit.model.causes)
        + " Time counts from each individual's entry." * bool(np.ptp(panel.entries))
        + " Each visit counts at the nearest of these times." * panel.continuous_time
        + " Points fade where few are followed." * bool(table["time"].max() > table["until"].max())
        + f" An individual's {wording.name(treatment)} can change; the points go by its value at entry."
        * (fixed is None or fixed.covariate != treatment)
    )
    yield blocks.pictures(
        "Observed and fitted courses by arm", arms.courses(fit, table), arms.key(fit, table)
    )
    until = observed.moment(panel, table["until"].max())
    yield text(
        f"The whole follow-up lasts to {until}, and a result is averaged over its times after entry. A "
        "difference is clear if it stands out among all of these at a false discovery rate of "
        f"{FALSE_DISCOVERY_RATE:.0%}. An interval can exclude zero and still fall short of that."
    )
    yield from by_arm.contrasts(fit, table)
    yield by_arm.individuals(panel, observed.arms(fit.model, panel), treatment)


def _data(fit: Interpreted) -> Iterator[Block]:
    panel = fit.panel
    visits, label = (panel.observations >= 0).any(2).sum(1), panel.time_label
    middle, times = (
        np.quantile(panel.timeline.end - panel.entries, 0.5, method="lower"),
        panel.step_times,
    )
    first, last = (
        wording.moment(label, float(f"{x:.6g}")) for x in (np.nanmin(times), np.nanmax(times))
    )
    spacing = (
        ", at their own times"
        if panel.continuous_time
        else f" in {wording.steps(label, panel.step)}"
    )
    until, has_left = observed.leavers(observed.grid_from_entry(panel))
    left = (
        f" Of the individuals, {has_left.sum():,} ({wording.percent(has_left.mean())}) were last seen before "
        f"{observed.moment(panel, until)}{', with no ending' * bool(panel.causes)}."
    ) * bool(has_left.any())
    median = wording.after_entry(label, float(f"{middle:.6g}"))
    yield text(
        f"There are {wording.counted(len(panel.ids), 'individual')} and "
        f"{wording.counted(int(visits.sum()), 'visit')}, from {first} to {last}{spacing}. The median "
        f"follow-up ends at {median}.{left} A channel is a column of results. "
        "A process is the true condition behind it, which a test may get wrong."
    )
    yield tables.channels(fit)
    if fit.model.treatment is None:
        yield by_arm.individuals(panel, {}, None)
    if panel.notes:
        yield text(" ".join(panel.notes))


def _subgroups(fit: Interpreted) -> Iterator[Block]:
    count = fit.model.num_clusters
    if count > 1:
        yield blocks.bars(
            "The sizes of the clusters",
            fit.drawn_quantities.of_kind("cluster_size").summarised(),
            False,
        )
    yield heading("The true states over time")
    yield text(
        "Lines are the fit's estimates for the study's own individuals, and bands their intervals. A curve "
        "fades where under a quarter of its cluster, or under ten individuals, are followed. It rests on the "
        "model alone there."
        + " Each curve is among those whose follow-up has not ended in a cause."
        * bool(fit.model.causes)
    )
    yield blocks.pictures(
        "The true states over time", over_time.courses(fit), blocks.key_to_clusters(count)
    )
    yield heading("Each individual's results")
    sample = f" It shows an even sample of {over_time.MOST_SERIES}." * (
        len(fit.panel.ids) > over_time.MOST_SERIES
    )
    yield text(
        "Each row is an individual, in its most probable cluster. White means no result. Each picture is "
        f"sorted by its own results.{sample}"
    )
    yield blocks.pictures("Each individual's results", over_time.series(fit))
    if count == 1:
        return
    yield heading("How well the clusters separate")
    yield text(
        f"The relative entropy is {fit.separation().entropy:.2f}. It would be 1 if everyone's cluster were "
        "certain, and 0 if the data said nothing about it."
    )
    yield tables.separation(fit)
    if fit.panel.covariates:
        yield heading("Who is in each cluster")
        yield text(
            "The intervals carry the doubt about who belongs where. For a covariate that the model does not "
            "use for membership, that doubt also makes the clusters look more alike than they are."
        )
        yield tables.cluster_covariates(fit)


def _ratios(title: str, table: pd.DataFrame) -> Iterator[Block]:
    shown = table if len(table) <= _FEW_EFFECTS else table[table["clear"] | table["hinted"]]
    rest = len(table) - len(shown)
    others = (
        f" The intervals of {'the other' if len(shown) else 'all'} {rest:,} estimates include 1; "
        "they are in quantities.csv."
    )
    yield text(
        "A ratio of 1, at the upright line, means no association. Faint rows are not clear, given how "
        "many were estimated." * bool(len(shown)) + others * bool(rest)
    )
    if len(shown):
        yield blocks.bars(title, shown, True)


def _links(fit: Interpreted) -> Iterator[Block]:
    if len(table := effects.of_coupling(fit)):
        listing = " Where they have no order, that is only a listing." * bool(
            fit.model.unordered_channels
        )
        yield text(
            f"{diagrams.KEY_TO_LINKS} Levels rise in the order of the table of the data.{listing} A number "
            f"is the {effects.of_moves(fit)} ratio of the link's first move in the list below."
        )
        yield blocks.pictures(
            "Links between processes", diagrams.links(fit), caption=diagrams.KEY_TO_LINKS
        )
        yield text(
            "Each rate ratio compares the rate of a move with that when the source is at its first level."
            if fit.model.continuous_time
            else "Each odds ratio compares the odds of moving, rather than staying, with those when the "
            "source is at its first level."
        )
        yield from _ratios("The ratios of the links", table)


def _endings(fit: Interpreted) -> Iterator[Block]:
    if not fit.model.causes:
        return
    yield text(
        "Lines and bands are the fit's share of individuals whose follow-up has ended in each "
        "cause. Dots are the Aalen-Johansen estimate, which uses the endings alone. In a cluster it "
        "weighs each individual by the chance of belonging there, and so leans on the fit too."
    )
    key = [
        *blocks.key_to_clusters(fit.model.num_clusters),
        (endings.ESTIMATE, "Aalen-Johansen estimate"),
    ]
    yield blocks.pictures("Cumulative incidence", endings.incidence(fit), key)
    if len(table := effects.on_hazards(fit)):
        yield heading("Hazard ratios")
        yield text(
            "Each compares a true state with the lowest of its process, or one value of a covariate "
            "with another, within a cluster and with all else equal."
            + " On a grid, a hazard is the odds of that ending before the next step."
            * (not fit.model.continuous_time)
        )
        yield from _ratios("Hazard ratios", table)
    yield text(
        "The risk of each individual who is still followed is in risks.csv, and in fit.risk()."
    )


def _covariates(fit: Interpreted) -> Iterator[Block]:
    if len(table := effects.of_covariates(fit, "membership", "initial", "transition")):
        yield from _ratios("Effects on the states", table)
    if len(table := effects.on_readings(fit)):
        yield text("These effects on the measured channels are the same in every state.")
        rows = [
            (row["description"], blocks.estimate(row, False)) for row in table.to_dict("records")
        ]
        yield blocks.table("Effects on the measured channels", ("effect", "estimate"), rows)


def _moves(fit: Interpreted) -> Iterator[Block]:
    label = fit.panel.time_label
    what = f"the rate of that move in {wording.duration(label, 1)}"
    if not fit.model.continuous_time:
        what = f"the chance of that move within {wording.one_step(label, fit.panel.step)}"
        what += ", if follow-up does not end" * bool(fit.model.causes)
    yield text(
        f"Each arrow has {what}. Any other processes are in their first state, and any covariates at their "
        "reference. The rarest moves have no arrow. In a small cluster these figures are very uncertain; the "
        "table below has their intervals."
    )
    yield blocks.pictures("How each process moves", diagrams.moves(fit))
    yield tables.baseline_moves(fit)


def _tests(fit: Interpreted) -> Iterator[Block]:
    if fit.model.families:
        yield text(
            "What each state reads on the measured channels, in their own units and with any "
            "covariates at their reference."
        )
        yield tables.readings(fit)
    if (table := accuracy.stated(fit).summarised()).empty:
        return
    if fit.model.shared_emission:
        table = table[table["cluster"] == 0]
        table = table.assign(description=table["description"].str.removesuffix(" in cluster 0"))
    order = np.lexsort([table["quantity"], table["channel"].map(fit.panel.channels.index)])
    meaning = (
        "Specificity is the chance of recording the lowest level when the state is the lowest. Sensitivity "
        "is the chance of recording any other level when the state is another. "
    )
    yield text(
        meaning * bool((table["quantity"] != "accuracy").any()) + "The bars run from 0 to 100%."
    )
    yield blocks.bars("The accuracy of the tests", table.iloc[order], False)
    if 0 < len(overall := accuracy.averaged(fit).summarised()) < len(table):
        yield text(
            "The answers give these averages, weighted by each state's share of the results."
        )
        yield blocks.bars("The average accuracy of the tests", overall.assign(cluster=-1), False)


def _fit(fit: Interpreted) -> Iterator[Block]:
    yield text(
        "The study was simulated again from the fit, with the same visits missing"
        + " and with endings of its own" * bool(fit.model.causes)
        + ". If the model is "
        "right, about one point in ten lies outside its range, on either side."
    )
    yield blocks.bullets(_findings(fit, True))
    key = [
        (checks.RANGE, "90% of simulated studies"),
        ("#000000", "data"),
        (checks.MISS, "data outside that range"),
    ]
    yield blocks.pictures("The predictive check", checks.of_fit(fit), key)
    yield tables.checked_statistics(fit)


def _assumptions(fit: Interpreted) -> Iterator[Block]:
    yield blocks.bullets(assumptions.of_model(fit.model, fit.panel))
    yield heading("Which conclusions lean on the priors")
    tested = fit.tested_conclusions
    yield text(
        f"Of the {len(tested):,} estimates on which the answers rest, {tested['matters'].sum():,} move by a "
        "tenth of their interval, or enough to change what is claimed, when a prior "
        "is given more or less weight. This was found by power-scaling (Kallioinen et al. 2024), "
        "which reweights the draws. It cannot test a flat prior, or say what a very different one "
        "would give."
    )
    if tested["leans"].any():
        yield tables.leaning(fit)


def _computation(fit: Interpreted) -> Iterator[Block]:
    yield text(fit.verdict.headline)
    yield blocks.bullets(_findings(fit, False))
    if any(finding.code == "modes" for finding in fit.verdict.findings):
        yield heading("Modes")
        yield text(
            "The data allow more than one account of the subgroups or the states. Each row is one "
            "of them, and this report averages over the draws of them all."
        )
        yield tables.modes(fit)
    yield heading("Traces")
    yield text(
        "These are the slowest parameters. Chains that have converged overlap, and show no trend."
    )
    chains = [
        (style.look(i)["color"], f"chain {i}") for i in range(min(fit.settings.num_chains, 8))
    ]
    yield blocks.pictures("The slowest parameters", over_time.traces(fit), chains)


def _methods(fit: Interpreted) -> Iterator[Block]:
    yield text(fit.methods())


_SECTIONS: dict[str, tuple[str, Callable[[Interpreted], Iterator[Block]]]] = {
    "treatment": ("What the treatment does", _treatment),
    "data": ("The data", _data),
    "subgroups": ("Subgroups and their course", _subgroups),
    "links": ("Links between processes", _links),
    "endings": ("The end of follow-up", _endings),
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
