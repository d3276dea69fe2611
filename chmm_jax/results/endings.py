"""What is reported of the causes that end follow-up: phrases, quantities, incidence and risks.

Without causes the phrases are empty, and nothing is yielded.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from chmm_jax.errors import InputError, check_count, check_positive
from chmm_jax.likelihood import integrated
from chmm_jax.model.dynamics.base import Baseline
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.timing import ROUNDING
from chmm_jax.posterior import endings, individuals, pointwise, time_axis
from chmm_jax.posterior.jackknife import POSITIVE, SHARE
from chmm_jax.posterior.population import Course, Population
from chmm_jax.results import terms
from chmm_jax.results.descriptions import Names
from chmm_jax.results.intervals import Drawn, Row, Sample
from chmm_jax.results.wording import joined, name, quoted


class EndingWords(NamedTuple):
    """The parts of sentences that change if follow-up can end in a cause. The defaults are for none."""

    among_followed: str = ""
    with_no_ending: str = ""
    unless_ended: str = ""
    followed: str = "the cluster"
    coupling: str = "link"
    differences: str = "their links"
    simulated: str = ""
    of_curves: str = ""
    of_arms: str = ""


_WITH_CAUSES = EndingWords(
    among_followed=", among those still followed",
    with_no_ending=", with no ending",
    unless_ended=", if follow-up does not end",
    followed="those still followed",
    coupling="effect",
    differences="their links, their endings",
    simulated=" and with endings of its own",
    of_curves=" Each curve is among those whose follow-up has not ended in a cause.",
    of_arms=" Results are among those still followed, and a risk's points are the Aalen-Johansen estimate.",
)


def words(model: BaseModel) -> EndingWords:
    """Return the phrases for a model."""
    return _WITH_CAUSES if model.causes else EndingWords()


def assumptions(model: BaseModel) -> Iterator[str]:
    """Yield what the model assumes of the endings."""
    if model.causes:
        yield (
            f"Follow-up can end in {joined(list(map(quoted, model.causes)), 6)}, from an individual's "
            "entry on. Each hazard depends on the present true states, the cluster and any covariates. "
            "Follow-up that simply stops says nothing about the states."
        )


def constraints(model: BaseModel, panel: Panel) -> Iterator[str]:
    """Yield which processes act on the hazards, if not all do."""
    if model.causes and (sources := getattr(model, "ending_sources", None)) is not None:
        acting = joined([name(panel.process_names(model)[c]) for c in sources], 12)
        yield f"The hazards of the endings depend {f'only on {acting}' if acting else 'on no process'}."


def methods(model: BaseModel) -> Iterator[str]:
    """Yield their sentence in the paragraph of methods."""
    if causes := joined(list(map(quoted, model.causes))):
        yield f"The hazard{'s' * (len(model.causes) > 1)} of {causes} depended on the present states."


def label_columns(model: BaseModel) -> tuple[str, ...]:
    """Return the columns that the endings add to the table of quantities."""
    return ("cause",) if model.causes else ()


def by_state(
    model: BaseModel, own: Mapping[str, np.ndarray], baseline: Baseline
) -> Float[np.ndarray, "draw state J"]:
    """Return each cause's probability in a step, or its rate, in the states of some processes."""
    if not model.causes:
        return np.zeros((*baseline.initial.shape, 0))
    coupling = own["ending_coupling"][:, baseline.processes[0], : len(baseline.states)]
    return model.dynamics.measure_of_hazards(own["ending_intercept"][:, None] + coupling)


def log_hazard_ratios(
    model: BaseModel, panel: Panel, states: Names, draws: Mapping[str, np.ndarray], cluster: int
) -> Iterator[Row]:
    """Yield those of the states, the covariates and the cluster."""
    processes = panel.process_names(model)
    for j, cause in enumerate(model.causes):
        for d, k in np.argwhere(model.blocks["ending_coupling"].allowed[0, :, :, j]):
            source = {"source": processes[d], "source_state": states[d][k]}
            labels = {"quantity": "hazard_ratio", "cause": cause, **source}
            yield Row(labels, draws["ending_coupling"][:, cluster, d, k, j])
        for q, term, column in terms.estimated(model, "ending"):
            labels = {"quantity": "ending_hazard_ratio", "cause": cause, "term": term}
            yield terms.row(column, labels, draws["ending_effect"][:, cluster, q, j])
        if cluster:
            first, own = draws["ending_intercept"][:, [0, cluster], j].T
            yield Row({"quantity": "cluster_hazard_ratio", "cause": cause}, own - first)


def _risk_labels(cause: str) -> dict[str, str]:
    return {"quantity": "risk", "channel": "", "level": cause}


def expected(model: BaseModel, panel: Panel, course: Course) -> Iterator[Row]:
    """Yield everyone's risk of each cause by each time, and their mean time without an ending."""
    risks = course.incidence[:, -1].T
    for cause, values in zip(model.causes, risks, strict=True):
        yield Row(_risk_labels(cause), values, SHARE)
    if model.causes:
        # The hazard is taken to be constant between two times.
        alive = np.maximum(1 - risks.sum(0), np.finfo(float).tiny)
        hazards = np.maximum(-np.diff(np.log(alive), axis=0), 1e-12)
        times = panel.step * np.cumsum(alive[:-1] * -np.expm1(-hazards) / hazards, 0)
        labels = {"quantity": "time_alive", "channel": "", "level": ""}
        yield Row(labels, np.insert(times, 0, 0, 0), POSITIVE)


def observed(
    panel: Panel, members: Bool[np.ndarray, " N"]
) -> Iterator[tuple[dict[str, str], np.ndarray, np.ndarray]]:
    """Yield each risk's labels, its Aalen-Johansen estimates in a group, and the numbers still followed."""
    risks = endings.observed_incidence(panel, weights=members.astype(float))
    ends = np.sort(panel.timeline.end[members])
    counts = len(ends) - ends.searchsorted(panel.times - ROUNDING * panel.step)
    for cause, own in zip(panel.causes, risks.T, strict=True):
        yield _risk_labels(cause), own, counts


def check_has_causes(model: BaseModel) -> None:
    """Refuse a model without endings."""
    if not model.causes:
        raise InputError(
            "This fit has no endings. Read the table with end_time and end_cause (--end-time, --end-cause), "
            "and fit again."
        )


def incidence(
    model: BaseModel, panel: Panel, sample: Sample, population: Population, membership: np.ndarray
) -> Drawn:
    """Return the cumulative incidence in a `population` that was followed at the draws of `sample`."""
    axes = [*range(model.num_clusters), "all"], model.causes, panel.times
    index = pd.MultiIndex.from_product(axes, names=["cluster", "cause", "time"])
    shares, others = (
        x.incidence.swapaxes(2, 3).reshape(len(x.incidence), -1).T
        for x in (population.course, population.without_each)
    )
    estimates = [endings.observed_incidence(panel, weights=x).T for x in (*membership.T, None)]
    labels = index.to_frame(index=False).assign(
        aalen_johansen=np.ravel(estimates),
        sampling_error=population.sampling_error(others),
        method=population.method,
    )
    return sample.drawn(labels, shares, SHARE)


def usual_horizon(panel: Panel) -> float:
    """Return about a third of the median follow-up, in whole steps."""
    steps = np.median(panel.timeline.end - panel.entries) / panel.step
    return panel.step * max(round(steps / 3), 1)


def risks(
    model: BaseModel,
    panel: Panel,
    params: AnyParams,
    horizon: float,
    at: float | None,
    num_draws: int | None,
    seed: int,
) -> pd.DataFrame:
    """Tabulate each individual's risks. `Fit.risk` describes the result."""
    check_positive("horizon", horizon)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    if at is not None and not (isinstance(at, int | float | np.number) and np.isfinite(at)):
        raise InputError(f"at is {at!r}. Pass one time, in the units of the table.")
    panel = panel if at is None else retiming.known_by(panel, at)
    rows = np.flatnonzero(panel.timeline.cause == 0)
    axes = [panel.ids[row] for row in rows], model.causes
    table = pd.MultiIndex.from_product(axes, names=["individual", "cause"]).to_frame(index=False)
    since = np.repeat(panel.timeline.end[rows], len(model.causes))
    table = table.assign(since=since, until=since + horizon, risk=0.0, sd=0.0)
    if not len(rows):
        return table
    longer, steps = time_axis.of(retiming.of_some(panel, rows)).with_horizon(horizon)
    data = integrated.as_new(model, longer.data(model).checked_only_if(model.may_underflow))
    moments = individuals.average(endings.risks, model, params, data, seed, num_draws)[0]
    at_horizon = data.at_given_steps(moments, np.nan)[np.arange(len(rows)), steps]
    mean, square = at_horizon.astype(float).swapaxes(0, 1).reshape(2, -1)
    table = table.assign(risk=mean, sd=np.sqrt(abs(square - mean**2)))
    return table if pointwise.is_exact(model, data) else table.drop(columns="sd")
