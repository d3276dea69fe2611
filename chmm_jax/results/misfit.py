"""Where the data differ from studies simulated from the fit by more than chance, and what may cause that.

Every panel here is categorical: `Result.binned` has cut the measured channels into thirds.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import arm_misses, checked, leaving, wording
from chmm_jax.results.finding import Finding
from chmm_jax.results.wording import name, percent, quoted

FEWEST_STUDIES = 50
_RARE = 0.025


def _has_time(model: BaseModel, panel: Panel, role: str) -> bool:
    return any(panel.is_clock(covariate.name) for covariate in model.covariates(role))


def _cause_of_levels(
    model: BaseModel, panel: Panel, channels: np.ndarray, sides: np.ndarray
) -> str:
    """`sides` is −1 for each share below its range and 1 above it; `channels` says whose it is."""
    panel = leaving.without_causes(panel)
    is_unordered = np.isin(channels, panel.unordered_channels)
    if (
        -(
            leaving.signs_at_last_visits(panel)[channels]
            * np.where(is_unordered, -abs(sides), sides)
        ).sum()
        > abs(sides).sum() / 3
    ):
        return (
            f"The likely cause is that those with {leaving.who_leaves(panel)} leave the study sooner, as by "
            "death or drop-out. The fit's curves describe everyone, as if nobody had left, so they do not "
            "describe those who remain."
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
    found = checked.results(panel, check)
    low, _, high = found.bands
    counts, usual = (np.array([(x < low).sum(-1), (x > high).sum(-1)]) for x in found[1:])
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
    yield Finding(
        "misfit-results",
        f"{lead}: of {len(low):,} shares of results, {counts[0]} lie below their 90% range and "
        f"{counts[1]} above it, where about {len(low) / 20:.0f} on each side are expected.",
        _cause_of_levels(
            model,
            panel,
            found.places[:, 1],
            np.sign(found.observed - found.observed.clip(low, high)),
        ),
    )


def _of_changes(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    found = checked.changes(panel, check)
    if missed := found.clear_misses():
        middle = found.bands[1]
        listed = [
            f"{checked.describe_change(panel, found.places[i])} ({percent(found.observed[i])} of the time, "
            f"against {percent(middle[i])} in the fit)"
            for i in missed
        ]
        further = "further " * bool(model.covariates("transition"))
        yield Finding(
            "misfit-changes",
            f"The fit misses how often results change between visits: {wording.joined(listed, 2, '; ')}.",
            "Individuals may differ in ways that the model lacks, the chances of moving may change with "
            "time, or the time of a visit may depend on its result. Try more clusters (--clusters) or "
            f"states (--states), or {further}transition covariates (--transition-covariates).",
        )


def _of_pairs(panel: Panel, check: xr.Dataset, is_continuous: bool) -> Iterator[Finding]:
    found = checked.pairs(panel, check)
    if missed := found.clear_misses():
        middle = found.bands[1]
        listed = [
            f"{checked.describe_pair(panel, found.places[i])} (a correlation of {found.observed[i]:.2f}, "
            f"against {middle[i]:.2f} in the fit)"
            for i in missed
        ]
        yield Finding(
            "misfit-pairs",
            f"The fit misses how results go together at one visit: {wording.joined(listed, 2, '; ')}.",
            "Within a cluster, the model lets processes start independently and "
            + (
                "jump only one at a time"
                if is_continuous
                else "act on each other only a step later"
            )
            + ". These may change together, or their tests may err together. Try "
            + "a shorter step (--step), " * (not is_continuous)
            + "more clusters (--clusters), or one process for both (--channel-process).",
        )


def _of_endings(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if not panel.causes or not (missed := (found := checked.endings(check)).clear_misses()):
        return
    step, cause = found.places[worst := missed[0]]
    columns = "other columns" if _has_time(model, panel, "ending") else "the time or other columns"
    yield Finding(
        "misfit-endings",
        f"The fit misses when follow-up ends: by {wording.moment(panel.time_label, panel.times[step])}, "
        f"{percent(found.observed[worst])} have ended in {quoted(panel.causes[cause])}, against "
        f"{percent(found.bands[1, worst])} in the fit.",
        "The hazards may change with time, or individuals may differ in ways that the model lacks. "
        f"Try {columns} as ending covariates (--ending-covariates), or more clusters "
        "(--clusters).",
    )


def _of_distributions(panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if "threshold" not in check or not (
        missed := (found := checked.distributions(check)).clear_misses()
    ):
        return
    worst, middle = {found.places[i, 0]: i for i in missed[::-1]}, found.bands[1]
    listed = [
        f"{name(panel.channels[d])} is at most {check['threshold'].values[d, found.places[i, 1]]:.6g} in "
        f"{percent(found.observed[i])} of the data, against {percent(middle[i])} in the fit"
        for d, i in worst.items()
    ]
    yield Finding(
        "misfit-distribution",
        f"The fit misses the distribution of some values: {wording.joined(listed, 2, '; ')}.",
        "The values may be skewed or have heavy tails, or there may be more states. Try another family "
        "(--families) or more states (--states). If some leave the study early, that can be the cause too.",
    )


def _of_lasting(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    listed, is_higher = [], []
    for found, describe, spell in (
        (checked.agreement(check), checked.describe_agreement, "{:z.2f}".format),
        (checked.averages(check), checked.describe_average, percent),
    ):
        middle = found.bands[1]
        for i in found.clear_misses(_RARE):
            what = describe(panel, found.places[i])
            listed.append(
                f"{what} is {spell(found.observed[i])}, against {spell(middle[i])} in the fit"
            )
            is_higher.append(found.observed[i] > middle[i])
    if not listed:
        return
    if not any(is_higher):
        yield Finding(
            "misfit-lasting",
            f"Differences between individuals last less than in the fit: {wording.joined(listed, 2, '; ')}.",
            "Results may fade or come back in a way that the states do not hold. Try more states (--states).",
        )
        return
    listed = [text for text, higher in zip(listed, is_higher, strict=True) if higher]
    has_some = any(model.covariates(role) for role in ROLES)
    yield Finding(
        "misfit-lasting",
        f"Individuals differ in lasting ways that the model lacks: {wording.joined(listed, 2, '; ')}.",
        "The reported intervals are widened for this"
        + ", but a lasting trait that raises two processes alike can still look like a link between them"
        * (len(model.num_states) > 1)
        + ". Try more clusters (--clusters) or states (--states), or "
        + (
            "further covariates that describe each individual at baseline"
            if has_some
            else "each individual's baseline as a covariate"
        )
        + f" (--{'emission' if model.families else 'transition'}-covariates).",
    )


def _of_arms(model: BaseModel, panel: Panel, check: xr.Dataset) -> Iterator[Finding]:
    if "arm" not in check.dims or not (missed := arm_misses.clear_misses(panel, check)):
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
        for role in ROLES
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
        yield from _of_results(model, panel, check)
        yield from _of_changes(model, panel, check)
        yield from _of_pairs(panel, check, model.continuous_time)
        yield from _of_distributions(panel, check)
        yield from _of_endings(model, panel, check)
        yield from _of_lasting(model, panel, check)
        yield from _of_arms(model, panel, check)
