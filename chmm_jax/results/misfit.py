"""Where the data differ from studies simulated from the fit by more than chance, and what may cause that.

Every panel here is categorical: `Result.binned` has cut the measured channels into thirds.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from chmm_jax.model.formulas.predictor import KEYS, ROLES
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import comparisons, follow_up, time_words, wording
from chmm_jax.results.summary import Finding
from chmm_jax.results.wording import name, percent

FEWEST_STUDIES = 50
_RARE = 0.025


def _has_time(model: BaseModel, panel: Panel, role: str) -> bool:
    return any(panel.is_clock(covariate.name) for covariate in model.covariates(role))


def _cause_of_levels(
    model: BaseModel, panel: Panel, channels: np.ndarray, sides: np.ndarray
) -> str:
    """`sides` is −1 for each share below its range and 1 above it; `channels` says whose it is."""
    panel = follow_up.without_causes(panel)
    is_unordered = np.isin(channels, panel.unordered_channels)
    # Those who leave take their results with them, so the data miss on the other side.
    leavers = follow_up.signs_at_last_visits(panel)[channels]
    if leavers @ np.where(is_unordered, abs(sides), -sides) > abs(sides).sum() / 3:
        return (
            f"The likely cause is that those with {follow_up.who_leaves(panel)} leave the study sooner, as "
            "by death or drop-out. The fit's curves describe everyone, as if nobody had left, so they do "
            "not describe those who remain."
        )
    if _has_time(model, panel, "transition"):
        return (
            "The chances of moving may change with time in another way than the model's, or there may be "
            "more subgroups. Try more clusters (--clusters) or states (--states)."
        )
    return (
        "The chances of moving may change with time, or there may be more subgroups. Try the time as a "
        "transition covariate (--transition-covariates), or more clusters (--clusters)."
    )


def _of_results(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    """The shares are not independent, so the count of misses is compared with the simulated studies' own."""
    found = comparisons.results(panel, check)
    low, _, high = found.bands
    counts, usual = (
        np.array([(x < low).sum(-1), (x > high).sum(-1)]) for x in (found.observed, found.simulated)
    )
    is_many = ((usual >= counts[:, None]).mean(1) < _RARE) & (counts > 2)
    if not (is_many.any() or found.clear_misses()):
        return
    side = 0 if 5 * counts.min() > counts.max() else int(np.sign(counts[1] - counts[0]))
    side *= not panel.unordered_channels  # More of one level is then neither better nor worse.
    lead = {
        -1: "The fit predicts more positive results (above the lowest level) than were seen",
        0: "The fit misses how the results change over time",
        1: "The fit predicts fewer positive results (above the lowest level) than were seen",
    }[side]
    sides = np.sign(found.observed - found.observed.clip(low, high))
    yield Finding(
        "misfit-results",
        f"{lead}: of {len(low):,} shares of results, {counts[0]} lie below their 90% range and "
        f"{counts[1]} above it, where about {len(low) / 20:.0f} on each side are expected.",
        _cause_of_levels(model, panel, found.places[:, 1], sides),
    )


def _misses(found: comparisons.Comparison, text: str, rows: list[int]) -> list[str]:
    """Fill in a `text` with the name of each of these statistics, its value and the fit's."""
    middle = found.bands[1]
    return [
        text.format(
            found.describe(*found.places[i]), *map(found.spell, (found.observed[i], middle[i]))
        )
        for i in rows
    ]


def _listed(misses: list[str]) -> str:
    return wording.joined(misses, 2, "; ")


def _of_changes(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found = comparisons.changes(panel, check)
    if listed := _misses(found, "{} ({} of the time, against {} in the fit)", found.clear_misses()):
        further = "further " * bool(model.covariates("transition"))
        yield Finding(
            "misfit-changes",
            f"The fit misses how often results change between visits: {_listed(listed)}.",
            "Individuals may differ in ways that the model lacks, the chances of moving may change with "
            "time, or the time of a visit may depend on its result. Try more clusters (--clusters) or "
            f"states (--states), or {further}transition covariates (--transition-covariates).",
        )


def _of_pairs(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found, words = comparisons.pairs(panel, check), time_words.of(model, panel)
    if listed := _misses(
        found, "{} (a correlation of {}, against {} in the fit)", found.clear_misses()
    ):
        yield Finding(
            "misfit-pairs",
            f"The fit misses how results go together at one visit: {_listed(listed)}.",
            f"Within a cluster, the model lets processes start independently and {words.coupling}. These "
            f"may change together, or their tests may err together. Try {words.shorter_step}more clusters "
            "(--clusters), or one process for both (--channel-process).",
        )


def _of_endings(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found = comparisons.endings(panel, check)
    if not (missed := found.clear_misses()):
        return
    step, cause = found.places[worst := missed[0]]
    columns = "other columns" if _has_time(model, panel, "ending") else "the time or other columns"
    yield Finding(
        "misfit-endings",
        f"The fit misses when follow-up ends: by {wording.moment(panel.time_label, panel.times[step])}, "
        f"{percent(found.observed[worst])} have ended in {found.describe(step, cause)}, against "
        f"{percent(found.bands[1, worst])} in the fit.",
        "The hazards may change with time, or individuals may differ in ways that the model lacks. "
        f"Try {columns} as ending covariates (--ending-covariates), or more clusters "
        "(--clusters).",
    )


def _of_distributions(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found = comparisons.distributions(panel, check)
    if not (worst := {found.places[i, 0]: i for i in found.clear_misses()[::-1]}):
        return
    listed = _misses(found, "{} in {} of the data, against {} in the fit", list(worst.values()))
    yield Finding(
        "misfit-distribution",
        f"The fit misses the distribution of some values: {_listed(listed)}.",
        "The values may be skewed or have heavy tails, or there may be more states. Try another family "
        "(--families) or more states (--states). If some leave the study early, that can be the cause too.",
    )


def _of_lasting(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    listed, is_higher = list[str](), list[bool]()
    for found in (comparisons.agreement(panel, check), comparisons.averages(panel, check)):
        missed = found.clear_misses(_RARE)
        listed += _misses(found, "{} is {}, against {} in the fit", missed)
        is_higher += list((found.observed > found.bands[1])[missed])
    if not listed:
        return
    if not any(is_higher):
        yield Finding(
            "misfit-lasting",
            f"Differences between individuals last less than in the fit: {_listed(listed)}.",
            "Results may fade or come back in a way that the states do not hold. Try more states (--states).",
        )
        return
    listed = [text for text, higher in zip(listed, is_higher, strict=True) if higher]
    link = ", but a lasting trait that raises two processes alike can still look like a link between them"
    baseline = "each individual's baseline as a covariate"
    if any(model.covariates(role) for role in ROLES):
        baseline = "further covariates that describe each individual at baseline"
    role = "emission" if model.measured_channels else "transition"
    where = "further " * bool(model.random_effects)
    yield Finding(
        "misfit-lasting",
        f"Individuals differ in lasting ways that the model lacks: {_listed(listed)}.",
        f"The reported intervals are widened for this{link * (len(model.num_states) > 1)}. Try a {where}"
        f"random effect (--formula '{role}=(1 | id)'), more clusters (--clusters) or states (--states), or "
        f"{baseline} (--{role}-covariates).",
    )


def _of_arms(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if "arm" not in check.dims or not (missed := comparisons.misses_of_arms(panel, check)):
        return
    covariate, of_endings = check.attrs["arm_covariate"], [x.is_ending for x in missed]
    could_help = {
        "membership": model.num_clusters > 1,
        "initial": True,
        "transition": True,
        "emission": bool(model.families) and not all(of_endings),
        "ending": any(of_endings),
    }
    flags = [
        f"--{role}-covariates"
        for role in KEYS
        if could_help[role] and covariate not in [x.name for x in model.covariates(role)]
    ]
    yield Finding(
        "misfit-arms",
        f"The fit misses how the groups of {name(covariate)} differ: {missed[0].describe(check)}.",
        f"The fit's comparison of these groups may be biased. The effect of {name(covariate)} may change "
        "with time, or act where the model does not let it. Try "
        + f"naming it in {' or '.join(flags)}, or " * bool(flags)
        + "more states (--states) or clusters (--clusters).",
    )


def findings(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    """Report each kind of systematic miss. A fit with very few draws is not judged."""
    if check.sizes["draw"] >= FEWEST_STUDIES:
        kinds = _of_results, _of_changes, _of_pairs, _of_distributions, _of_endings, _of_lasting
        for kind in (*kinds, _of_arms):
            yield from kind(model, panel, check)
