"""The effect of a treatment on each result and ending, by standardisation.

Every individual's arm is set to one value and then to another, and its other covariates are kept. The
expected results are averaged over the individuals, at each time since their entry.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from chmm_jax.errors import InputError, check_count
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.arms import Arms, arms_of
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.population import Cohort, Course, Population
from chmm_jax.results import channels, descriptions, endings, follow_up, wording
from chmm_jax.results.intervals import Drawn, Row, Sample

FALSE_DISCOVERY_RATE = 0.05
"""That at which the differences over the whole follow-up are clear."""

FIGURE = ["quantity", "channel", "level"]
"""The columns that say what a row measures."""

LABELS = (*FIGURE, "time", "arm", "setting", "against", "until")


def populations(
    model: BaseModel, panels: Iterable[Panel], sample: Sample, num_draws: int | None, seed: int
) -> tuple[Sample, list[Population]]:
    """Return some of the draws, and the expected course of each panel's individuals at those."""
    cohorts = [Cohort.of(model, panel, seed) for panel in panels]
    sample = sample.thinned(cohorts[0].usual_num_draws if num_draws is None else num_draws)
    return sample, [cohort.followed(sample.params, seed) for cohort in cohorts]


def _figures(model: BaseModel, panel: Panel, course: Course, last: int) -> Iterator[Row]:
    """Each figure gets one more time, for the whole follow-up to the step `last`."""
    for channel in channels.of(model, panel):
        for labels, values, limits in channel.expected(course, -1):
            yield Row(labels, np.vstack([values, values[min(1, last) : last + 1].mean(0)]), limits)
    for labels, values, limits in endings.expected(model, panel, course):
        yield Row(labels, np.vstack([values, values[last]]), limits)


def _by_arm(
    model: BaseModel, panel: Panel, arms: Arms, courses: list[Course], last: int
) -> Iterator[Row]:
    """Yield each figure in each arm, followed by its difference from the first arm's."""
    for figures in zip(*(_figures(model, panel, x, last) for x in courses), strict=True):
        for arm, row in zip(arms.names, figures, strict=True):
            yield row._replace(labels=row.labels | {"arm": arm, "setting": "value", "against": ""})
            if row is not figures[0]:
                labels = {"arm": arm, "setting": "difference", "against": arms.names[0]}
                yield row.less(figures[0])._replace(labels=row.labels | labels)


def subject(panel: Panel, quantity: str, channel: str, level: str) -> str:
    """Name what a row of `Fit.effect` measures."""
    if quantity == "share":
        return descriptions.of_channel(panel, channel).share(level)
    if quantity == "time_alive":
        ending = wording.quoted(panel.causes[0]) if len(panel.causes) == 1 else "any ending"
        return f"mean time without {ending}"
    return f"mean {wording.name(channel)}" if channel else f"risk of {wording.quoted(level)}"


def _description(row: pd.Series, treatment: str, panel: Panel) -> str:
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
    if horizon is None:
        last = follow_up.last_step(retiming.on_grid(panel))
    elif (last := check_count("horizon", horizon)) >= len(panel.times):
        raise InputError(
            f"horizon is {last}, and the study has {len(panel.times) - 1} steps. Pass at most that, or use "
            "scenario to look further ahead."
        )
    assigned = ({arms.covariate: np.full(len(panel.ids), value)} for value in arms.values)
    panels = (dataclasses.replace(panel, covariates=panel.covariates | x) for x in assigned)
    sample, found = populations(model, panels, sample, num_draws, seed)
    rows = list(_by_arm(model, panel, arms, [x.course for x in found], last))
    others = _by_arm(model, panel, arms, [x.without_each for x in found], last)
    times = pd.DataFrame({"time": [*panel.times, np.nan]})
    times["until"] = np.where(times["time"].isna(), panel.times[last], np.nan)
    labels = pd.DataFrame([row.labels for row in rows]).merge(times, how="cross")[list(LABELS)]
    labels = labels.assign(
        sampling_error=found[0].sampling_error(np.vstack([row.values for row in others])),
        method=found[0].method,
        description=[_description(row, arms.covariate, panel) for _, row in labels.iterrows()],
    )
    limits = np.repeat([row.limits for row in rows], len(times), axis=0)
    return sample.drawn(labels, np.vstack([row.values for row in rows]), tuple(limits.T))


def observed(model: BaseModel, panel: Panel, arms: Arms) -> pd.DataFrame:
    """Return each arm's `observed` mean or share at each time since entry, and the `count` behind it.

    For a risk they are the Aalen-Johansen estimate and the number still followed. With a count of zero there
    is no mean or share.
    """
    timed, tables = retiming.from_entry(panel), []
    grid = retiming.on_grid(retiming.exact_results_on_the_grid(timed))
    results = [x for channel in channels.of(model, panel) for x in channel.observed(grid)]
    for arm, members in arms.members.items():
        figures = list(endings.observed(timed, members))
        for labels, values in results:
            is_seen, weights = np.isfinite(values[members]), grid.weights[members]
            totals = weights @ is_seen
            means = weights @ np.nan_to_num(values[members]) / np.where(totals > 0, totals, np.nan)
            figures.append((labels, means, is_seen.sum(0)))
        tables += [
            pd.DataFrame({**labels, "time": grid.times, "arm": arm, "observed": x, "count": counts})
            for labels, x, counts in figures
        ]
    return pd.concat(tables, ignore_index=True)
