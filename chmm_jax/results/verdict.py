"""The verdict on a fit: what was found, in plain words, and what to try."""

import dataclasses
import itertools
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from chmm_jax.chains.registry import APPROXIMATIONS
from chmm_jax.model import symmetry
from chmm_jax.model.structure import ROLES
from chmm_jax.posterior import diagnostics, relabel
from chmm_jax.posterior.draws import pooled
from chmm_jax.results import (
    mode_findings,
    outliers,
    prior_shapes,
    quantities,
    state_names,
    summary,
    wording,
)
from chmm_jax.results.finding import Finding
from chmm_jax.sampling import mode_shares

_TOLERATED_DIVERGENCES = 0.01
_TOLERATED_CONFUSION = 0.02


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Whether the chains and the search for modes converged, a sentence that says so, and the findings."""

    converged: bool
    headline: str
    findings: tuple[Finding, ...]

    def __str__(self) -> str:
        wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
        items = [wrapper.fill(f"{f.message} {f.remedy}") for f in self.findings]
        return "\n".join([textwrap.fill(self.headline, 100), *items])


def _some(names: Sequence[str] | pd.Index) -> str:
    return wording.joined(list(names), 3, "; ")


def judge(result: Any, table: pd.DataFrame) -> Verdict:
    """Judge the sampling of a `Result`, given its summary table with descriptions for an index."""
    settings, search = result.settings, result.history.get("search")
    rhat, bulk, tail = (table[name].to_numpy() for name in ("r_hat", "ess_bulk", "ess_tail"))
    draws = summary.draws_of(result.model, result.posterior)
    passes = diagnostics.meet_targets(draws, rhat, np.minimum(bulk, tail), settings.target_ess)
    mixed = bool(passes.all())
    weighed = mode_shares.are_weighed(
        search, mode_shares.mode_of_draws(result), settings.num_chains, settings.target_ess
    )
    levels = tuple(mode_findings.of_levels(result))
    diverging = result.sample_stats.get("diverging", np.zeros(1))
    is_sound = float(diverging.mean()) <= _TOLERATED_DIVERGENCES
    sampled = mixed and weighed and is_sound and not levels
    searched = search is None or search["converged"]

    figures = (
        f"largest R-hat {rhat.max():.3f}, smallest bulk ESS {bulk.min():,.0f}, "
        f"smallest tail ESS {tail.min():,.0f}"
    )
    if np.isnan(rhat).all():
        figures = "too few draws to tell"
    if not sampled:
        headline = f"NOT CONVERGED: {figures}. Do not rely on these estimates."
    elif not searched:
        headline = f"NOT CONVERGED: the chains agree ({figures}), but a better mode may exist."
    else:
        limits = ["to an approximate posterior"] * (settings.sampler in APPROXIMATIONS)
        if search is None or not search["exact"]:
            limits.append("in the mode where the chains began")
        headline = f"{', '.join(['Converged', *limits])}: {figures}."
    findings = (
        *(_excused_rhats(rhat) if mixed else _mixing(result, table, draws, passes)),
        *(_uncertain_sds(result, table, draws) if mixed else ()),
        *levels,
        *mode_findings.of_search(search, settings.num_starts),
        *mode_findings.of_modes(result, weighed and (mixed or "mode" in result.sample_stats)),
        *_sampler(result, int(diverging.sum()), diverging.size),
        *_individuals(result),
        *outliers.findings(result.model, result.panel, result.individuals, result.state_names),
        *_state_names(result),
        *_clusters(result),
        *_overlaps(result),
        *_prior_only(result, table),
        *_centres(result),
    )
    return Verdict(sampled and searched, headline, findings)


def _excused_rhats(rhat: np.ndarray) -> Iterator[Finding]:
    if count := np.count_nonzero(rhat >= diagnostics.MAX_RHAT):
        yield Finding(
            "many-parameters",
            f"{count} of {len(rhat):,} R-hats are above {diagnostics.MAX_RHAT}. None is larger than "
            "chance would make the largest of so many, if the chains agreed on every parameter.",
            "To bring them all down, raise target_ess (--target-ess).",
        )


def _uncertain_sds(result: Any, table: pd.DataFrame, draws: np.ndarray) -> Iterator[Finding]:
    free = summary.is_free(result.model)
    errors = pd.Series(diagnostics.relative_error_of_sd(draws[:, :, free]), table.index[free])
    if len(rough := errors[errors > diagnostics.MAX_SD_ERROR].sort_values(ascending=False)):
        yield Finding(
            "uncertain-sd",
            f"A heavy tail leaves the SD of some parameters uncertain, by up to {rough.iloc[0]:.0%}: "
            f"{_some(rough.index)}.",
            "Report the median and the interval, which it does not affect, or raise target_ess "
            "(--target-ess).",
        )


def _mixing(
    result: Any, table: pd.DataFrame, draws: np.ndarray, passes: np.ndarray
) -> Iterator[Finding]:
    settings, ess = result.settings, table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    failing, apart = ess[~passes], table.index[diagnostics.in_different_modes(draws)]
    remedy = {
        "counts": "Leave out num_samples (--samples), so that the run goes on until it converges.",
        "budget": f"The budget of {settings.max_seconds:g} seconds ran out. Raise max_seconds "
        "(with --resume --max-seconds, the run goes on), or fit fewer clusters or states.",
        "modes": "The run stopped early, since more draws are unlikely to help.",
    }
    yield Finding(
        "unconverged",
        f"{len(failing)} of {len(table)} parameters miss R-hat below {diagnostics.MAX_RHAT} or a "
        f"bulk and tail ESS of {settings.target_ess}: {_some(failing.sort_values().index)}.",
        remedy.get(result.history["ending"], remedy["counts"]),
    )
    if len(apart):
        yield Finding(
            "chains-disagree",
            f"The chains sit in different modes, and disagree on: {_some(apart)}. The summaries "
            "average over modes with arbitrary weights.",
            "Look at each chain on its own, and try fewer clusters or firmer priors (--prior).",
        )


def _sampler(result: Any, divergences: int, draws: int) -> Iterator[Finding]:
    if divergences:
        serious = divergences > _TOLERATED_DIVERGENCES * draws
        yield Finding(
            "divergences",
            f"{divergences} of {draws:,} trajectories diverged, "
            + (
                "so part of the posterior may be missing."
                if serious
                else "which may thin the far tails."
            ),
            "Raise target_acceptance_rate (--target-acceptance-rate)"
            + (
                "."
                if result.model.continuous_time
                else ", or compare with the sampler ffbs (--sampler)."
            ),
        )
    if (sampler := result.settings.sampler) in APPROXIMATIONS:
        yield Finding(
            "approximate",
            f"This posterior is approximate: {APPROXIMATIONS[sampler]}.",
            "Use the sampler auto (--sampler) for the exact posterior.",
        )


def _individuals(result: Any) -> Iterator[Finding]:
    if "approximate" in (method := result.individuals.attrs["method"]):
        yield Finding(
            "approximate-individuals",
            f"Each individual's cluster and state probabilities come from {method}, "
            "and its likelihood from a particle filter. The draws of the parameters do not depend on this.",
            "Read those probabilities to one decimal.",
        )


def _centres(result: Any) -> Iterator[Finding]:
    covariates = [covariate for role in ROLES for covariate in result.model.covariates(role)]
    if centres := list(
        dict.fromkeys(
            f"{wording.name(c.name)} {wording.quoted(c.levels[0]) if c.levels else f'{c.center:.4g}'}"
            for c in covariates
        )
    ):
        yield Finding(
            "centred",
            f"Weights, probabilities and locations describe an individual with "
            f"{', '.join(centres)}.",
            "For another reference, give the covariate a center (--center) or levels (--levels).",
        )


def _state_names(result: Any) -> Iterator[Finding]:
    model, panel = result.model, result.panel
    for process, state, cluster, channel, symbol, chance in state_names.misnamed(
        model, panel, result.params
    ):
        levels = panel.levels[channel]
        yield Finding(
            "misnamed-state",
            f"The state of {panel.process_names(model)[process]} that was meant as "
            f'"{levels[state]}" shows "{levels[symbol]}" {chance:.0%} of the time in cluster {cluster}. '
            f'The fit uses it for something else, so it is called "{result.state_names[process][state]}".',
            "Read it by its results and its moves. To keep its meaning, set fixed_emission "
            "(--fixed-emission), or a firmer emission prior (--prior).",
        )


def _clusters(result: Any) -> Iterator[Finding]:
    membership = result.individuals["cluster_probability"].values.astype(float)
    if membership.shape[1] == 1:
        return
    sizes = quantities.cluster_sizes(result.model, result.panel, pooled(result.params))
    low = np.quantile(sizes, 0.05, axis=0) * len(membership)
    remedy = "Fit fewer clusters (--clusters); select compares the counts."
    for cluster in np.flatnonzero(low < 3):
        size = f"{wording.percent(np.median(sizes[:, cluster]))} of the individuals, and perhaps fewer than 3"
        yield Finding("empty-cluster", f"Cluster {cluster} may be empty: it holds {size}.", remedy)
    for first, second in itertools.combinations(np.flatnonzero(low >= 3), 2):
        # The share of the doubt between the two clusters that an individual's data remove.
        a, b = membership[:, first], membership[:, second]
        doubt = (a * b / np.where(a + b > 0, a + b, 1)).sum()
        if 1 - doubt / (a.sum() * b.sum() / (a + b).sum()) < 0.1:
            message = f"Clusters {first} and {second} are near duplicates: the data hardly tell them apart."
            yield Finding("duplicate-clusters", message, remedy)


def _overlaps(result: Any) -> Iterator[Finding]:
    movable = symmetry.movable_clusters(result.model, result.panel.labels)
    if len(movable) < 2 or result.posterior.sizes["draw"] < 100:
        return
    confusion = relabel.confusion(result.model, pooled(result.params))
    first, second = max(itertools.combinations(movable, 2), key=lambda pair: confusion[pair])
    if confusion[first, second] > _TOLERATED_CONFUSION:
        yield Finding(
            "overlapping-clusters",
            f"In about {confusion[first, second]:.0%} of the draws, clusters {first} and {second} could "
            "as well have each other's numbers. Their separate summaries depend on how that is "
            "settled, and differ between seeds by more than their Monte Carlo error.",
            "Read them together, or fit fewer clusters.",
        )


def _prior_only(result: Any, table: pd.DataFrame) -> Iterator[Finding]:
    low, middle, high = np.concatenate(
        [prior_shapes.quantiles(b) for b in result.model.blocks.values()], 1
    )
    width = (table["q95"] - table["q5"]) / (high - low)
    unmoved = table.index[
        (width > 0.8) & (width < 1.25) & (abs(table["median"] - middle) < 0.1 * (high - low))
    ]
    if len(unmoved):
        yield Finding(
            "prior-only",
            f"The data barely moved {len(unmoved)} parameters from their prior: {_some(unmoved)}.",
            "Do not read these as findings; check that other priors (--prior) leave your "
            "conclusions alone.",
        )
