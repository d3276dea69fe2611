"""The quantities that studies report, with intervals, in the user's names and units."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import softmax

from chmm_jax.model.dynamics.base import Baseline
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.scaling import standard_deviations
from chmm_jax.posterior.draws import spaced
from chmm_jax.posterior.jackknife import POSITIVE, SHARE
from chmm_jax.results import channels, descriptions, endings, terms
from chmm_jax.results.descriptions import Names
from chmm_jax.results.intervals import Drawn, Row, Sample

_LABELS = ("process", "channel", "state", "to_state", "source", "source_state", "term", "sd")
_LIMITS = {"probability": SHARE, "rate": POSITIVE}


def effects_of(model: BaseModel, role: str) -> tuple[str, ...]:
    """Name the quantities that are the effects of the covariates of a role."""
    return {
        "transition": (f"transition_{model.dynamics.ratio}_ratio",),
        "emission": ("emission_difference", "emission_ratio", "emission_odds_ratio"),
        "ending": ("ending_hazard_ratio",),
    }.get(role, (f"{role}_odds_ratio",))


def drawn(model: BaseModel, panel: Panel, sample: Sample) -> Drawn:
    """Return every quantity."""
    states = descriptions.state_names(model, panel, sample.params)
    sizes = cluster_sizes(model, panel, sample.params)
    draws = {name: np.asarray(getattr(sample.params, name)) for name in model.blocks}
    spreads = {
        (quantity, term): sd
        for role in ROLES
        for term, sd in standard_deviations(model, panel, role).items()
        for quantity in effects_of(model, role)
    }
    columns = (
        *_LABELS,
        *endings.label_columns(model),
        *["result"] * bool(model.predictor("accuracy")),
    )
    rows = list[Row]()
    for cluster in range(model.num_clusters):
        blank = {"quantity": "", "cluster": str(cluster)} | dict.fromkeys(columns, "")
        size = Row({"quantity": "cluster_size"}, sizes[:, cluster], SHARE)
        for labels, values, limits in (size, *_of_cluster(model, panel, states, draws, cluster)):
            rows.append(Row(labels := blank | labels, values, limits))
            if sd := spreads.get((labels["quantity"], labels["term"])):
                per_sd = {"quantity": f"{labels['quantity']}_per_sd", "sd": f"{sd:.7g}"}
                rows.append(Row(labels | per_sd, sd * values))
    rows.sort(key=lambda row: row.labels["quantity"])
    named = [row.labels for row in rows]
    table = pd.DataFrame(named).astype({"cluster": int} | dict.fromkeys(columns, object))
    table["description"] = descriptions.of_quantities(model, panel, states, named)
    limits = tuple(np.transpose([row.limits for row in rows]))
    return sample.drawn(table, np.array([row.values for row in rows], float), limits)


def cluster_sizes(model: BaseModel, panel: Panel, draws: AnyParams) -> Float[np.ndarray, "draw M"]:
    """Return the weights, averaged over the covariates of up to 5,000 individuals."""
    if not model.covariates("membership"):
        return np.asarray(draws.weights)
    some = spaced(len(panel.ids), 5000)
    covariates = np.asarray(panel.data(model).membership_covariates)[:, some]
    inputs, which = np.unique(covariates, axis=1, return_inverse=True)
    counts = np.bincount(which.ravel(), panel.weights[some])
    with np.errstate(divide="ignore"):
        pairs = zip(np.log(draws.weights), draws._asdict()["membership_effect"], strict=True)
    sizes = [softmax(log[:, None] + effect @ inputs, axis=0) @ counts for log, effect in pairs]
    return np.array(sizes) / counts.sum()


def _of_cluster(
    model: BaseModel, panel: Panel, states: Names, draws: Mapping[str, np.ndarray], cluster: int
) -> Iterator[Row]:
    own = {name: x[:, cluster].astype(float) for name, x in draws.items()}
    processes = panel.process_names(model)
    for q, term, _ in terms.estimated(model, "membership") if cluster else ():
        change = own["membership_effect"][:, q] - draws["membership_effect"][:, 0, q]
        yield Row({"quantity": "membership_odds_ratio", "term": term}, change)
    for channel, process in zip(channels.of(model, panel), model.channel_process, strict=True):
        where = {"process": processes[process], "channel": channel.name}
        for row in channel.quantities(own, states[process]):
            yield row._replace(labels=where | row.labels)
    for baseline in model.dynamics.baselines(own):
        rows = list(_at_baseline(model, panel, states, own, baseline))
        if model.dynamics.is_factorised:
            rows += _log_ratios(model, panel, states, own, baseline.processes[0], baseline.allowed)
        where = {"process": ", ".join(processes[c] for c in baseline.processes)}
        yield from (row._replace(labels=where | row.labels) for row in rows)
    yield from endings.log_hazard_ratios(model, panel, states, draws, cluster)


def _at_baseline(
    model: BaseModel, panel: Panel, states: Names, own: Mapping[str, np.ndarray], baseline: Baseline
) -> Iterator[Row]:
    """Yield the first states, moves, endings and mean times, with everything else at its reference."""
    measure, ending = model.dynamics.measure, endings.by_state(model, own, baseline)
    names = [
        ", ".join(states[c][k] for c, k in zip(baseline.processes, row, strict=True))
        for row in baseline.states
    ]
    for i, state in enumerate(names):
        yield Row(
            {"quantity": "initial_probability", "state": state}, baseline.initial[:, i], SHARE
        )
        for j in np.flatnonzero(baseline.allowed[i]):
            labels = {"quantity": f"transition_{measure}", "state": state, "to_state": names[j]}
            yield Row(labels, baseline.matrix[:, i, j], _LIMITS[measure])
        for cause, values in zip(model.causes, ending[:, i].T, strict=True):
            labels = {"quantity": f"ending_{measure}", "state": state, "cause": cause}
            yield Row(labels, values, _LIMITS[measure])
        if np.delete(baseline.allowed[i], i).any() or ending.any():
            moving = np.delete(baseline.matrix[:, i], i, axis=1).sum(1)
            time = panel.model_time_unit * model.dynamics.mean_time(moving, ending[:, i].sum(1))
            yield Row({"quantity": "mean_time", "state": state}, time, POSITIVE)


def _log_ratios(
    model: BaseModel,
    panel: Panel,
    states: Names,
    own: Mapping[str, np.ndarray],
    process: int,
    allowed: Bool[np.ndarray, "K K"],
) -> Iterator[Row]:
    """Yield the effects of the covariates and of the other processes on one process."""
    names, dynamics = states[process], model.dynamics

    def of_moves(acting: str, labels: dict[str, str], effect: np.ndarray) -> Iterator[Row]:
        quantity = f"{acting}_{dynamics.ratio}_ratio"
        for (i, j), values in dynamics.log_ratios(effect, allowed).items():
            yield Row(
                {"quantity": quantity, "state": names[i], "to_state": names[j]} | labels, values
            )

    is_open = np.flatnonzero(model.blocks["initial"].allowed[0, process])
    for q, term, _ in terms.estimated(model, "initial"):
        effect = own["initial_effect"][:, q, process]
        for k in is_open[1:]:
            labels = {"quantity": "initial_odds_ratio", "state": names[k], "term": term}
            yield Row(labels, effect[:, k] - effect[:, is_open[0]])
    for d, k in np.argwhere(model.blocks["coupling"].allowed[0, process].any((2, 3))):
        source = {"source": panel.process_names(model)[d], "source_state": states[d][k]}
        yield from of_moves("coupling", source, own["coupling"][:, process, d, k])
    for q, term, column in terms.estimated(model, "transition"):
        rows = of_moves("transition", {"term": term}, own["transition_effect"][:, q, process])
        yield from (terms.row(column, row.labels, row.values) for row in rows)
