"""The effect of a treatment on each result and ending, by standardisation.

Every individual's arm is set to one value and then to another, and its other covariates are kept. The
expected results are averaged over the individuals, at each time since their entry.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, check_count, suggestion
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.arms import MOST_ARMS
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.jackknife import ANY, POSITIVE, SHARE, Range
from chmm_jax.posterior.population import Cohort, Course
from chmm_jax.results import descriptions, membership, wording
from chmm_jax.results.intervals import Drawn, Sample

LABELS = ("quantity", "channel", "level", "time", "arm", "setting", "against", "until")

Figure = tuple[tuple[str, str, str], Range, np.ndarray]
"""A quantity, its channel and its level; its limits; and its values [time, draw]."""


def arms_of(model: BaseModel, panel: Panel, treatment: str | None) -> dict[str, str | float]:
    """Return the values of a treatment by their names, with the reference first."""
    covariates = {c.name: c for role in ROLES for c in model.covariates(role)}
    if treatment not in covariates:
        offer = f"It has {', '.join(covariates)}." if covariates else "It has none."
        what = "no treatment" if treatment is None else f"no covariate {treatment!r}"
        raise InputError(
            f"The model has {what}.{suggestion(treatment or '', covariates)} {offer} Name one, or fit "
            "again with treatment= (--treatment)."
        )
    if (levels := covariates[treatment].levels) is not None:
        return {level: level for level in levels}
    if len(values := np.unique(panel.covariates[treatment].astype(float))) > MOST_ARMS:
        raise InputError(
            f"The covariate {treatment!r} has {len(values):,} values, and an effect compares up to "
            f"{MOST_ARMS}. Choose two for scenario, with average=True (--average)."
        )
    return {f"{value:.12g}": value for value in values}


def results_of(model: BaseModel, panel: Panel, course: Course, cluster: int) -> Iterator[Figure]:
    """Yield the mean of each measured channel, and the share of each result of the others."""
    for d, (channel, family) in enumerate(zip(panel.channels, model.channel_families, strict=True)):
        if family:
            limits = POSITIVE if family.has_ratios else ANY
            yield ("mean", channel, ""), limits, course.means[:, cluster, :, d].T
        for symbol, level in enumerate(panel.levels[d]):
            yield ("share", channel, level), SHARE, course.shares[:, cluster, :, d, symbol].T


def time_alive(incidence: np.ndarray, step: float) -> np.ndarray:
    """Return the mean time without an ending, from the incidence [time, ...] of any.

    The hazard is taken to be constant between two times.
    """
    alive = np.maximum(1 - incidence, np.finfo(float).tiny)
    hazards = np.maximum(-np.diff(np.log(alive), axis=0), 1e-12)
    return np.insert(step * np.cumsum(alive[:-1] * -np.expm1(-hazards) / hazards, 0), 0, 0, 0)


def _figures(model: BaseModel, panel: Panel, course: Course, last: int) -> Iterator[Figure]:
    """Each figure has one more row, for the whole follow-up to the step `last`."""
    for labels, limits, values in results_of(model, panel, course, -1):
        yield labels, limits, np.vstack([values, values[min(1, last) : last + 1].mean(0)])
    risks = course.incidence[:, -1].T
    for cause, values in zip(model.causes, risks, strict=True):
        yield ("risk", "", cause), SHARE, np.vstack([values, values[last]])
    if model.causes:
        values = time_alive(risks.sum(0), panel.step)
        yield ("time_alive", "", ""), POSITIVE, np.vstack([values, values[last]])


def subject(panel: Panel, quantity: str, channel: str, level: str) -> str:
    """Name what a row of `Fit.effect` measures."""
    if quantity == "share":
        return descriptions.of_channel(panel, channel).share(level)
    if quantity == "time_alive":
        ending = wording.quoted(panel.causes[0]) if len(panel.causes) == 1 else "any ending"
        return f"mean time without {ending}"
    return f"mean {wording.name(channel)}" if channel else f"risk of {wording.quoted(level)}"


def _description(row: dict, treatment: str, panel: Panel) -> str:
    what = subject(panel, row["quantity"], row["channel"], row["level"])
    is_whole, is_result = np.isnan(row["time"]), bool(row["channel"])
    when = wording.moment(panel.time_label, row["until"] if is_whole else row["time"])
    word = ("averaged up to" if is_whole else "at") if is_result else "by"
    arms = " less ".join(wording.quoted(x) for x in (row["arm"], row["against"]) if x)
    return f"{what} {word} {when}, for {wording.name(treatment)} {arms}"


def drawn(
    model: BaseModel,
    panel: Panel,
    sample: Sample,
    treatment: str | None,
    horizon: int | None,
    num_draws: int | None,
    seed: int,
) -> Drawn:
    """Return each arm's figures and their differences from the first arm's. `Fit.effect` describes them."""
    arms, panel = arms_of(model, panel, treatment), retiming.from_entry(panel)
    last = max(membership.last_well_followed(retiming.on_grid(panel)), 1)
    last = last if horizon is None else check_count("horizon", horizon)
    if last >= len(panel.times) and (horizon or len(panel.times) > 1):
        raise InputError(
            f"horizon is {last}, and the study has {len(panel.times) - 1} steps. Pass at most that, or use "
            "scenario to look further ahead."
        )
    last, count = min(last, len(panel.times) - 1), len(panel.ids)
    cohorts = [
        Cohort.of(
            model,
            dataclasses.replace(
                panel, covariates=panel.covariates | {str(treatment): np.full(count, x)}
            ),
            seed,
        )
        for x in arms.values()
    ]
    sample = sample.thinned(cohorts[0].usual_num_draws if num_draws is None else num_draws)
    populations = [cohort.followed(sample.params, seed) for cohort in cohorts]
    names, times = list(arms), [*panel.times, np.nan]

    def rows_of(courses: list[Course]) -> Iterator[tuple[tuple, Range, np.ndarray]]:
        for figures in zip(*(_figures(model, panel, x, last) for x in courses), strict=True):
            labels, limits, first = figures[0]
            for arm, (*_, values) in zip(names, figures, strict=True):
                kinds = [("value", "", limits, values)]
                if arm != names[0]:
                    kinds.append(
                        (
                            "difference",
                            names[0],
                            (-1, 1) if limits == SHARE else ANY,
                            values - first,
                        )
                    )
                for setting, against, own_limits, own in kinds:
                    for time, row in zip(times, own, strict=True):
                        until = panel.times[last] if np.isnan(time) else np.nan
                        yield (*labels, time, arm, setting, against, until), own_limits, row

    keys, limits, values = zip(*rows_of([x.course for x in populations]), strict=True)
    others = np.array([row for *_, row in rows_of([x.without_each for x in populations])])
    labels = pd.DataFrame(keys, columns=list(LABELS))
    labels = labels.assign(
        sampling_error=populations[0].sampling_error(others),
        method=populations[0].method,
        description=[_description(x, str(treatment), panel) for x in labels.to_dict("records")],
    )
    return sample.drawn(labels, np.array(values), tuple(np.transpose(limits)))
