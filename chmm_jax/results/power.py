"""What the report would find in one simulated trial, and how often it does so in many."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import betaincinv

from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.results import effect, quantities, wording
from chmm_jax.results.answers import effects, subgroups, treatment
from chmm_jax.results.intervals import Sample
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, percent

_ROW = ["individuals", "effect_scale", "question", "finding"]
_ANY_DIFFERENCE = "any of these differences"


class Outcome(NamedTuple):
    """Whether one claim is made in one trial. `Power` describes the fields."""

    question: str
    finding: str
    found: bool
    truth: float = np.nan
    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    until: float = np.nan


def has_links(model: BaseModel) -> bool:
    return "coupling" in model.blocks and bool(model.blocks["coupling"].allowed.any())


def _of_treatment(fit: Result, model: BaseModel, truth: Sample) -> Iterator[Outcome]:
    table = treatment.graded(fit).sort_index()
    true = effect.drawn(model, fit.panel, truth, None, None, 1, 0).values[table.index, 0]
    for (_, row), value in zip(table.iterrows(), true, strict=True):
        figures = row[["median", "lower", "upper", "until"]]
        yield Outcome("treatment", treatment.describe(fit, row), row["clear"], value, *figures)
    if len(table) > 1:
        yield Outcome("treatment", _ANY_DIFFERENCE, table["clear"].any())


def _of_links(fit: Result, model: BaseModel, truth: Sample) -> Iterator[Outcome]:
    table = effects.of_coupling(fit)
    true = quantities.drawn(model, fit.panel, truth).of_kind(table["quantity"].iloc[0])
    links = table.sort_index().groupby(["source", "process"], sort=False)["clear"].any()
    for (source, process), is_clear in links.items():
        is_its = (true.labels["source"] == source) & (true.labels["process"] == process)
        logs = true.values[is_its, 0]
        finding = f"from {wording.name(source)} to {wording.name(process)}"
        yield Outcome("link", finding, is_clear, np.exp(logs[abs(logs).argmax()]))
    if len(links) > 1:
        yield Outcome("link", "any link", links.any())


def outcomes(fit: Result, model: BaseModel, params: AnyParams) -> Iterator[Outcome]:
    """Judge the fit of a trial that was simulated from `model` at `params`, by the rules of the answers."""
    truth = Sample(jax.tree.map(lambda x: x[None], params))
    if model.treatment:
        yield from _of_treatment(fit, model, truth)
    if has_links(model):
        yield from _of_links(fit, model, truth)
    if model.num_clusters > 1:
        count = len(subgroups.distinct(fit))
        for least in range(2, model.num_clusters + 1):
            which = "all" if least == model.num_clusters else "at least"
            yield Outcome("subgroups", f"{which} {least} subgroups", count >= least)


def rules(model: BaseModel, interval: float) -> Iterator[str]:
    """Say when each kind of claim counts as found."""
    if model.treatment:
        yield (
            "The treatment's effect is the difference from the reference arm over the whole follow-up, in "
            "each result and ending. It counts as found if it is clear among those differences by the rule "
            f"of Benjamini and Hochberg, at a false discovery rate of {effect.FALSE_DISCOVERY_RATE:.0%}, and "
            f"its {100 * interval:g}% interval excludes zero."
        )
    if has_links(model):
        yield (
            f"A link counts as found if one of its {model.dynamics.ratio} ratios is clear among all, at a "
            f"false discovery rate of {effects.RATE_FOR_COUPLING:.0%}, and its {100 * interval:g}% interval "
            "excludes one."
        )
    if model.num_clusters > 1:
        yield "A subgroup counts as found if it is occupied, and clearly differs from each larger one."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Power:
    """How often simulated trials find the treatment's effect, each link and the subgroups.

    Printed, it is a table of those shares with the paragraph `methods`. `cj.plots.power` draws it.

    Attributes:
        trials: a row for each `finding` of each `trial`: whether it was `found`, and whether the fit
            `converged`. A treatment's difference has its `truth`, its `estimate`, the `lower` and `upper`
            end of its interval, and the time `until` which it is taken. A link's `truth` is its ratio that
            is furthest from one.
        methods: how the trials were simulated and judged, in sentences.
    """

    trials: pd.DataFrame
    methods: str

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each number of `individuals`, `effect_scale` and `finding`.

        `power` is the share of the `trials` that found it, and `error` its Monte Carlo standard error.
        `lower` and `upper` are its exact 95% limits. For a treatment's difference, `wrong_sign` is the
        share that found the opposite of the truth. Fits that have `not_converged` are judged like the others;
        `power_converged` counts them as finding nothing. `truth`, `estimate`, the interval's `width` and
        `until` are medians.
        """
        each, signs = self.trials, self.trials["estimate"] * self.trials["truth"]
        each = each.assign(
            wrong_sign=(each["found"] & (signs < 0)).astype(float).where(signs.notna()),
            not_converged=~each["converged"],
            power_converged=each["found"] & each["converged"],
            width=each["upper"] - each["lower"],
        )
        groups = each.groupby(_ROW, sort=False)
        count, found = groups.size(), groups["found"].sum()
        shares = groups[["wrong_sign", "not_converged", "power_converged"]].mean()
        columns = {
            "trials": count,
            "power": found / count,
            "error": np.sqrt(found * (count - found) / count**3),
            "lower": betaincinv(found, count - found + 1, 0.025).where(found > 0, 0),
            "upper": betaincinv(found + 1, count - found, 0.975).where(found < count, 1),
        }
        medians = groups[["truth", "estimate", "width", "until"]].median()
        return pd.concat([pd.DataFrame(columns), shares, medians], axis=1).reset_index()

    def by_question(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield a heading and the rows of `table`. Links and subgroups are at the first `effect_scale`."""
        table = self.table
        for scale, rows in table[table["question"] == "treatment"].groupby(
            "effect_scale", sort=False
        ):
            headings = {0: "False alarms, with no effect", 1: "The treatment's effect"}
            yield headings.get(scale, f"The treatment's effect, at {scale:g} times its size"), rows
        first = table[table["effect_scale"] == table["effect_scale"].iloc[0]]
        for question, heading in (("link", "Links"), ("subgroups", "Subgroups")):
            if len(rows := first[first["question"] == question]):
                yield heading, rows

    def __repr__(self) -> str:
        sizes = self.table["individuals"].unique()
        lines = [("Individuals", "truth", *(f"{size:,}" for size in sizes))]
        for heading, rows in self.by_question():
            lines.append((heading,))
            for finding, own in rows.groupby("finding", sort=False):
                cells = (f"{x.power:.0%} ± {100 * x.error:.1f}" for x in own.itertuples())
                truth = own["truth"].iloc[-1]
                lines.append((f"  {finding}", f"{truth:z.3g}" * bool(np.isfinite(truth)), *cells))
        failed = 1 - self.trials.groupby("individuals")["converged"].mean()
        lines.append(("Fits that did not converge", "", *map(percent, failed[sizes])))
        width = max(len(line[0]) for line in lines)
        table = (x.ljust(width) + "".join(f"{cell:>13}" for cell in row) for x, *row in lines)
        count = counted(self.table["trials"].iloc[0], "trial")
        heading = f"The share of {count} that find each, ± its Monte Carlo standard error:"
        return "\n".join(
            [heading, "", *map(str.rstrip, table), "", textwrap.fill(self.methods, 100)]
        )
