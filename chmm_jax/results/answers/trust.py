"""How far the other answers can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.panel.panel import Panel
from chmm_jax.results import checked, leaving, membership, misfit, prior_sensitivity
from chmm_jax.results.answers import accuracy, effects, measurements
from chmm_jax.results.result import Result
from chmm_jax.results.wording import counted, joined, name, span

_CAUTIONS = {
    "outlier": "A few readings far from the others bend the fit. The verdict names them.",
    "approximate": "The sampler is approximate, so the estimates may be biased.",
    "modes": "The data allow several different accounts, and these numbers average over them.",
    "misnamed-state": "The fit uses a state for something other than its name says.",
    "overlapping-clusters": "Some clusters overlap so much that their separate figures are unsteady.",
}
_MISSES = {
    "misfit-changes": "how often results change",
    "misfit-pairs": "how results go together at one visit",
    "misfit-distribution": "the distribution of some measured values",
    "misfit-endings": "when follow-up ends",
    "misfit-lasting": "how much individuals differ in lasting ways",
    "misfit-arms": "how the groups of {arms} differ",
}


def conclusions(fit: Result, clusters: list[int]) -> pd.DataFrame:
    """Return the power-scaling of what the answers rest on: sizes, clear effects and accuracy."""
    drawn = fit.drawn_quantities
    tables = (
        effects.of_coupling(fit),
        effects.of_covariates(fit, "membership", "initial", "transition"),
        effects.on_hazards(fit),
    )
    clear = [index for table in tables for index in table.index[table["clear"]]]
    shown = clusters[:1] if fit.model.shared_emission else clusters
    sizes, tests = drawn.of_kind("cluster_size").labels, accuracy.stated(fit).labels
    stated = [*clear, *tests.index[tests["cluster"].isin(shown)]]
    for channel in fit.model.measured_channels:
        readings = measurements.typical(fit, channel).labels
        stated += readings.index[readings["cluster"].isin(shown)].tolist()
    if len(clusters) > 1:
        stated += sizes.index[sizes["cluster"].isin(clusters)].tolist()
    drawn = drawn.where(drawn.labels.index.isin(stated))
    return prior_sensitivity.table(fit.model, fit.panel, fit.params, drawn, fit.typical_ess)


def _of_sampling(fit: Result) -> Iterator[str]:
    codes = {finding.code for finding in fit.verdict.findings}
    if not fit.verdict.converged:
        yield "The computation did not converge. Do not rely on any of these answers."
    elif leaving.who_leaves_unexplained(fit.binned) or any(
        "misfit" in x or x in _CAUTIONS for x in codes
    ):
        yield "Treat these answers as exploratory. The computation converged, but there are doubts."
    else:
        yield "The computation converged."
    if fit.verdict.converged and "search" in codes:
        yield "A better account of the data may have been missed."
    yield from (text for code, text in _CAUTIONS.items() if code in codes)
    if fit.panel.warnings:
        yield "An earlier release made this fit, and may have got it wrong; see the warnings."


def checks_made(panel: Panel, check: xr.Dataset) -> list[str]:
    """Name each check for which these data have something to compare."""
    results = checked.results(panel, check)
    over_time = " over time" * (len(np.unique(results.places[:, 0])) > 1)
    compared = {
        f"the share of each result{over_time}": results,
        "how often results change": checked.changes(panel, check),
        "how results go together at one visit": checked.pairs(panel, check),
        "the agreement of distant visits": checked.agreement(check),
        "the spread of individuals' own averages": checked.averages(check),
    }
    if "threshold" in check:
        compared["the distribution of the measured values"] = checked.distributions(check)
    if panel.causes:
        compared["when follow-up ends"] = checked.endings(check)
    made = [what for what, found in compared.items() if found.observed.size]
    if "arm" in check.dims and check["arm_count"].any(["step", "channel"]).sum() > 1:
        made.append(_MISSES["misfit-arms"].format(arms=name(check.attrs["arm_covariate"])))
    return made


def _of_fit(fit: Result) -> Iterator[str]:
    missed = {finding.code: finding for finding in fit.verdict.findings if "misfit" in finding.code}
    check = fit.predictive_check()
    if check.sizes["draw"] < misfit.FEWEST_STUDIES:
        yield "There are too few draws to check whether the model reproduces the data."
    elif not missed and (made := checks_made(fit.binned, check)):
        yield f"The predictive check found no miss in {joined(made)}."
    if finding := missed.pop("misfit-results", None):
        yield f"{finding.message.partition(':')[0]}."
    if missed:
        arms = name(check.attrs.get("arm_covariate", ""))
        what = joined([_MISSES[code].format(arms=arms) for code in missed])
        yield f"{'It also' if finding else 'The fit'} misses {what}."
    if whose := leaving.who_leaves_unexplained(fit.binned):
        yield (
            f"Those with {whose} leave the study sooner. Later figures are projections "
            "for everyone, including any who have died or left, and not for those who remain."
        )


def _of_separation(fit: Result, clusters: list[int]) -> Iterator[str]:
    entropy, table = membership.separation(fit.individuals["cluster_probability"].values)
    right = [table.loc[m, f"probability_{m}"] for m in clusters if m in table.index] or [0]
    how = "well" if entropy >= 0.8 else "moderately" if entropy >= 0.6 else "poorly"
    yield (
        f"Individuals can be assigned to clusters {how}: those put in a cluster belong there "
        f"{span(right)} of the time."
    )


def _of_priors(tested: pd.DataFrame) -> Iterator[str]:
    """Say how far the figures of each kind move, at most."""
    leaning, parts = tested[tested["leans"]], []
    is_ratio = leaning["quantity"].str.contains("(?:odds|rate|hazard)_ratio")
    is_size = leaning["quantity"] == "cluster_size"
    ends = leaning[["weaker", "stronger"]]
    points = ends.sub(leaning["median"], axis=0).abs().max(axis=1) * 100
    for kind, is_kind in {
        "a cluster's size": is_size,
        "a test's accuracy": leaning["quantity"].isin(accuracy.QUANTITIES),
    }.items():
        if is_kind.any():
            most = max(round(points[is_kind].max()), 1)
            parts.append(f"{kind} by up to {counted(most, 'percentage point')}")
    if is_ratio.any():
        logs = np.log(ends[is_ratio].div(leaning["median"][is_ratio], axis=0).to_numpy())
        parts.append(f"a ratio by a factor of up to {max(np.exp(abs(logs).max()), 1.1):.1f}")
    if len(readings := leaning[leaning["quantity"].str.startswith("state_")]):
        parts.append(
            f"the typical readings of {joined([name(x) for x in readings['channel'].unique()], 2)}"
        )
    if parts:
        lean = "leans" if len(leaning) == 1 else "lean"
        yield (
            f"{len(leaning)} of {len(tested)} estimates {lean} on the starting assumptions (priors). A "
            f"small change in one shifts {joined(parts)}. Large changes were not tested."
        )
    elif len(tested):
        yield "Small changes to the priors would not shift these answers."


def sentences(fit: Result, clusters: list[int], tested: pd.DataFrame) -> list[str]:
    """Answer how far to trust the fit. `tested` is what `conclusions` gave."""
    separation = _of_separation(fit, clusters) if len(clusters) > 1 else ()
    return [*_of_sampling(fit), *_of_fit(fit), *separation, *_of_priors(tested)]
