"""Findings that bear on how a converged fit is read: outliers, names, clusters and priors."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from chmm_jax.kernels import relabel
from chmm_jax.model import random_effects, symmetry
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.bounded import Beta, VonMises
from chmm_jax.model.families.counts import Binomial
from chmm_jax.model.families.zeros import ExtraZeros
from chmm_jax.model.formulas.factors import Steps, Transformed
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.draws import pooled
from chmm_jax.results import channels, descriptions, prior_sensitivity, quantities, wording
from chmm_jax.results.descriptions import Names
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Finding

_TOLERATED_CONFUSION = 0.02
_FEW, _LARGEST_SHARE = 3, 0.01
_GAP_IN_SDS = 4
_SHIFT_IN_ERRORS, _WIDENING = 2, 1.25


def _far_out(values: np.ndarray) -> np.ndarray:
    """Mark the few highest and lowest values, if a gap of four SDs parts them from all the others."""
    most = min(max(_FEW, int(_LARGEST_SHARE * len(values))), len(values) // 5)
    is_far = np.zeros(len(values), bool)
    if not most:
        return is_far
    ordered = np.sort(values)
    least_gap = _GAP_IN_SDS * ordered[most:-most].std()
    for sign in (1, -1):
        tail = (sign * ordered[::sign])[-most - 1 :]
        if least_gap and (is_gap := np.diff(tail) > least_gap).any():
            is_far |= sign * values > tail[is_gap.argmax()]
    return is_far


def _influence(family: Family, values: np.ndarray, is_far: np.ndarray, state: str) -> str | None:
    """Say what the far values do to the state that has these `values`, or return None if it is little."""
    others = values[~is_far]
    if len(others) <= is_far.sum():
        return f"{state} holds little else"
    if family.has_heavy_tails:
        return None
    is_logged = family.has_ratios and not family.is_count
    whole, rest = (np.log(x) if is_logged else x for x in (values, others))
    error = rest.std() / np.sqrt(len(rest))
    is_shifted = abs(whole.mean() - rest.mean()) > _SHIFT_IN_ERRORS * error
    if not is_shifted and (family.is_count or whole.std() <= _WIDENING * rest.std()):
        return None
    return (
        f"the readings of {state} have mean {values.mean():.3g} and SD {values.std():.3g}, and would "
        f"otherwise have {others.mean():.3g} and {others.std():.3g}"
    )


def _outliers_of(
    measured: channels.Measured, individuals: xr.Dataset, names: Names
) -> Iterator[str]:
    model, panel, channel = measured.model, measured.panel, measured.index
    family, process = measured.family, model.channel_process[channel]
    values = panel.readings_of(channel)[0]
    who, step = np.nonzero(panel.observations[..., channel] >= 0)
    if isinstance(family, ExtraZeros):
        who, step, values = (x[values > 0] for x in (who, step, values))
    scaled = np.sqrt(values) if family.is_count else np.log(values) if family.has_ratios else values
    state = individuals["state_probability"].values[who, step, process].argmax(1)
    cluster = individuals["cluster_probability"].values.argmax(1)[who] * (
        not model.shares_emissions
    )
    is_far_from_all = _far_out(scaled)
    for own_cluster, own_state in np.unique([cluster, state], axis=1).T:
        own = np.flatnonzero((cluster == own_cluster) & (state == own_state))
        is_far = is_far_from_all[own] | _far_out(scaled[own])
        where = f" in cluster {own_cluster}" if cluster.any() else ""
        label = f"the state {wording.quoted(names[process][own_state])}{where}"
        if is_far.any() and (effect := _influence(family, values[own], is_far, label)):
            cells = [
                f"{values[i]:.6g} (individual {panel.ids[who[i]]}, "
                f"{wording.moment(panel.time_label, panel.step_times[who[i], step[i]])})"
                for i in own[is_far]
            ]
            yield (
                f"In {wording.name(panel.channels[channel])}, {wording.joined(cells, _FEW)} "
                f"lie{'s' * (len(cells) == 1)} far from the other values: {effect}."
            )


def outliers(
    model: BaseModel, panel: Panel, individuals: xr.Dataset, names: Names
) -> Iterator[Finding]:
    """Name the outliers that change what is said of a state.

    Each reading counts for its most probable cluster and state.
    """
    for channel in channels.measured(model, panel):
        is_bounded = isinstance(channel.family, Beta | Binomial | VonMises)
        for message in () if is_bounded else _outliers_of(channel, individuals, names):
            yield Finding(
                "outlier",
                message,
                "Check the table there. Correct a slip, or name it in missing (--missing). If it is true, "
                "try the family student-t or lognormal, or negative-binomial for counts (--families).",
            )


def _reference(factor: Covariate) -> str:
    if isinstance(factor, Steps):
        return wording.name(factor.labels(is_whole=True)[0])
    name = wording.name(factor.argument.text if isinstance(factor, Transformed) else factor.name)
    return f"{name} {wording.quoted(factor.levels[0]) if factor.levels else f'{factor.center or 0:.4g}'}"


def _centres(fit: Result) -> Iterator[Finding]:
    centres = dict.fromkeys(
        _reference(factor) for role in ROLES for factor in fit.model.predictor(role).factors
    )
    centres |= dict.fromkeys(["random effects of zero"] * bool(fit.model.random_effects))
    if centres:
        yield Finding(
            "centred",
            f"Weights, probabilities and locations describe an individual with "
            f"{', '.join(centres)}.",
            "For another reference, give the covariate a center (--center) or levels (--levels).",
        )


def _state_names(fit: Result) -> Iterator[Finding]:
    model, panel = fit.model, fit.panel
    misnamed = descriptions.misnamed(model, panel, pooled(fit.params))
    for process, state, cluster, channel, symbol, chance in misnamed:
        levels = panel.levels[channel]
        yield Finding(
            "misnamed-state",
            f"The state of {panel.process_names(model)[process]} that was meant as "
            f'"{levels[state]}" shows "{levels[symbol]}" {chance:.0%} of the time in cluster {cluster}. '
            f'The fit uses it for something else, so it is called "{fit.state_names[process][state]}".',
            "Read it by its results and its moves. To keep its meaning, set fixed_emission "
            "(--fixed-emission), or a firmer emission prior (--prior).",
        )


def _clusters(fit: Result) -> Iterator[Finding]:
    membership = fit.individuals["cluster_probability"].values.astype(float)
    if membership.shape[1] == 1:
        return
    sizes = quantities.cluster_sizes(fit.model, fit.panel, pooled(fit.params))
    low = np.quantile(sizes, 0.05, axis=0) * len(membership)
    remedy = "Fit fewer clusters (--clusters); select compares the counts."
    for cluster in np.flatnonzero(low < 3):
        size = f"{wording.percent(np.median(sizes[:, cluster]))} of the individuals, and perhaps fewer than 3"
        yield Finding("empty-cluster", f"Cluster {cluster} may be empty: it holds {size}.", remedy)
    for first, second in itertools.combinations(np.flatnonzero(low >= 3), 2):
        # Compare the share of the uncertainty between the two that an individual's data remove.
        a, b = membership[:, first], membership[:, second]
        overlap = (a * b / np.where(a + b > 0, a + b, 1)).sum()
        if 1 - overlap / (a.sum() * b.sum() / (a + b).sum()) < 0.1:
            message = f"Clusters {first} and {second} are near duplicates: the data hardly tell them apart."
            yield Finding("duplicate-clusters", message, remedy)


def _overlaps(fit: Result) -> Iterator[Finding]:
    movable = symmetry.movable_clusters(fit.model, fit.panel.labels)
    if len(movable) < 2 or fit.posterior.sizes["draw"] < 100:
        return
    confusion = relabel.confusion(fit.model, pooled(fit.params))
    first, second = max(itertools.combinations(movable, 2), key=lambda pair: confusion[pair])
    if confusion[first, second] > _TOLERATED_CONFUSION:
        yield Finding(
            "overlapping-clusters",
            f"In about {confusion[first, second]:.0%} of the draws, clusters {first} and {second} could "
            "as well have each other's numbers. Their separate summaries depend on how that is "
            "settled, and differ between seeds by more than their Monte Carlo error.",
            "Read them together, or fit fewer clusters.",
        )


def _prior_only(fit: Result) -> Iterator[Finding]:
    points = map(prior_sensitivity.prior_quantiles, fit.model.blocks.values())
    low, middle, high = np.concatenate(list(points), 1)
    table = fit.parameter_table
    width = (table["q95"] - table["q5"]) / (high - low)
    shift = abs(table["median"] - middle) / (high - low)
    is_unmoved = (width > 0.8) & (width < 1.25) & (shift < 0.1)
    unmoved = table["description"][
        is_unmoved & ~table.index.str.startswith(random_effects.NAME)
    ].tolist()
    if listed := wording.joined(unmoved, 3, "; "):
        yield Finding(
            "prior-only",
            f"The data barely moved {len(unmoved)} parameters from their prior: {listed}.",
            "Do not read these as findings; check that other priors (--prior) leave your "
            "conclusions alone.",
        )


def findings(fit: Result) -> Iterator[Finding]:
    """Yield them all."""
    yield from outliers(fit.model, fit.panel, fit.individuals, fit.state_names)
    for kind in (_state_names, _clusters, _overlaps, _prior_only, _centres):
        yield from kind(fit)
