"""How far the other answers can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from chmm_jax.panel.panel import Panel
from chmm_jax.results import comparisons, follow_up, membership, misfit
from chmm_jax.results.answers import conclusions
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Finding, Verdict
from chmm_jax.results.wording import counted, joined, name, span

_MOST_LEANS = 2
_CAUTIONS = {
    "outlier": "A few readings far from the others bend the fit. The verdict names them.",
    "approximate": "The sampler is approximate, so the estimates may be biased.",
    "modes": "The data allow several different accounts, and these numbers average over them.",
    "misnamed-state": "The fit uses a state for something other than its name says.",
    "overlapping-clusters": "Some clusters overlap so much that their separate figures are unsteady.",
}
_OF_CONVERGENCE = ("unconverged", "chains-disagree", "log-densities-differ", "divergences")
_MISSES = {
    "misfit-changes": "how often results change",
    "misfit-pairs": "how results go together at one visit",
    "misfit-distribution": "the distribution of some measured values",
    "misfit-endings": "when follow-up ends",
    "misfit-lasting": "how much individuals differ in lasting ways",
    "misfit-arms": "how the groups of {arms} differ",
}


def _cautions(verdict: Verdict, clusters: list[int]) -> list[str]:
    """List the codes of `_CAUTIONS` that bear on the answers, which leave out doubtful clusters."""
    codes = {finding.code for finding in verdict.findings}
    codes -= {"overlapping-clusters"} if len(clusters) == 1 else set()
    return [code for code in _CAUTIONS if code in codes]


def _misses(fit: Result, verdict: Verdict) -> list[str]:
    """List the codes of the predictive check's findings that bear on the answers."""
    codes = [finding.code for finding in verdict.findings if finding.code.startswith("misfit")]
    # The intervals allow for lasting differences, which bias only a link to a process or an ending.
    has_links = len(fit.model.num_states) + len(fit.model.causes) > 1
    return [code for code in codes if has_links or code != "misfit-lasting"]


def notices(fit: Result, verdict: Verdict, clusters: list[int]) -> list[Finding]:
    """Return the findings that could change an answer, for the sake of their details and remedies."""
    codes = [*_cautions(verdict, clusters), *_misses(fit, verdict), "search"]
    codes += () if verdict.converged else _OF_CONVERGENCE
    return [finding for finding in verdict.findings if finding.code in codes]


def _of_sampling(fit: Result, verdict: Verdict, clusters: list[int]) -> Iterator[str]:
    codes = {finding.code for finding in verdict.findings}
    cautions = _cautions(verdict, clusters)
    if not verdict.converged:
        yield "The computation did not converge. Do not rely on any of these answers."
    elif _misses(fit, verdict) or cautions or follow_up.who_leaves_unexplained(fit.binned):
        yield "Treat these answers as exploratory. The computation converged, but there are doubts."
    else:
        yield "The computation converged."
    if verdict.converged and "search" in codes:
        yield "A better account of the data may have been missed."
    yield from (_CAUTIONS[code] for code in cautions)
    if fit.panel.warnings:
        yield "An earlier release made this fit, and may have got it wrong; see the warnings."


def checks_made(panel: Panel, check: xr.Dataset) -> list[str]:
    """Name each check for which these data have something to compare."""
    results = comparisons.results(panel, check)
    over_time = " over time" * (len(np.unique(results.places[:, 0])) > 1)
    compared = {
        f"the share of each result{over_time}": results,
        "how often results change": comparisons.changes(panel, check),
        "how results go together at one visit": comparisons.pairs(panel, check),
        "the agreement of distant visits": comparisons.agreement(panel, check),
        "the spread of individuals' own averages": comparisons.averages(panel, check),
        "the distribution of the measured values": comparisons.distributions(panel, check),
        "when follow-up ends": comparisons.endings(panel, check),
    }
    made = [what for what, found in compared.items() if found.observed.size]
    if "arm" in check.dims and check["arm_count"].any(["step", "channel"]).sum() > 1:
        made.append(_MISSES["misfit-arms"].format(arms=name(check.attrs["arm_covariate"])))
    return made


def _of_fit(fit: Result, verdict: Verdict) -> Iterator[str]:
    missed = {finding.code: finding for finding in verdict.findings if "misfit" in finding.code}
    check = fit.replicated()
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
    if whose := follow_up.who_leaves_unexplained(fit.binned):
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
    """Name the estimates that a prior could change. For a treatment, also say if there are none."""
    found = tested[tested["matters"]]
    for _, row in found.head(_MOST_LEANS).iterrows():
        low, high = sorted(row[["weaker", "stronger"]])
        ends = " and ".join(conclusions.spelt(row, x) for x in (low, high))
        claim = ", and decides whether it is clear" * bool(row["changes_claim"])
        yield f"A small change in a prior moves the {row['description']} between {ends}{claim}."
    if rest := len(found[_MOST_LEANS:]):
        yield f"The report lists {counted(rest, 'more estimate')} that a prior moves as much."
    own = tested[tested["of_treatment"]]
    if len(own) and not own["matters"].any():
        yield "Small changes to the priors hardly move the treatment's effect."


def sentences(
    fit: Result, verdict: Verdict, clusters: list[int], tested: pd.DataFrame
) -> list[str]:
    """Answer how far to trust the fit. `tested` is what `conclusions.tested` gave."""
    return [
        *_of_sampling(fit, verdict, clusters),
        *_of_fit(fit, verdict),
        *(x.message for x in verdict.findings if x.code in ("widened", "few-individuals")),
        *(_of_separation(fit, clusters) if len(clusters) > 1 else ()),
        *(_of_priors(tested) if verdict.converged else ()),
    ]
