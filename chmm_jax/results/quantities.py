"""The quantities that studies report, with intervals, in the user's names and units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from chmm_jax.model.covariates import terms_of
from chmm_jax.model.dynamics.base import Baseline
from chmm_jax.model.families.base import Family
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.panel.scaling import standard_deviations
from chmm_jax.posterior.draws import spaced
from chmm_jax.posterior.jackknife import ANY, POSITIVE, SHARE, Range
from chmm_jax.results import descriptions, state_names
from chmm_jax.results.intervals import Drawn, Sample

LABELS = (
    "quantity",
    "cluster",
    "process",
    "channel",
    "state",
    "to_state",
    "source",
    "source_state",
    "term",
    "sd",
)
_SHARES = ("_size", "_probability", "sensitivity", "specificity", "accuracy")
Row = tuple[dict[str, Any], np.ndarray]
"""A quantity's labels and its draws."""


def ratio_of(model: BaseModel, acting: str) -> str:
    """Name the quantity of the effects of "coupling", or of the covariates of a role."""
    if acting == "ending":
        return "ending_hazard_ratio"
    is_rate = model.continuous_time and acting in ("coupling", "transition")
    return f"{acting}_{'rate' if is_rate else 'odds'}_ratio"


def _limits(model: BaseModel, panel: Panel, row: Row) -> Range:
    """A typical reading keeps within its link's range. A state's others are positive if all draws are."""
    quantity = row[0]["quantity"]
    if quantity.endswith(_SHARES):
        return SHARE
    if quantity.startswith("state_"):
        family = model.channel_families[panel.channels.index(row[0]["channel"])]
        assert family is not None
        if quantity != f"state_{typical_of(family)}":
            return POSITIVE if (row[1] > 0).all() else ANY
        return (
            SHARE
            if family.priors["location"].link == "logit"
            else POSITIVE
            if family.has_ratios
            else ANY
        )
    return POSITIVE if quantity.endswith(("_rate", "_time")) else ANY


def typical_of(family: Family) -> str:
    """Name the quantity that is a state's typical reading, such as "mean"."""
    return next(iter(family.quantities(**dict.fromkeys(family.priors, np.ones(1)))))


def drawn(model: BaseModel, panel: Panel, sample: Sample) -> Drawn:
    """Return every quantity."""
    draws = sample.params
    states = state_names.of_fit(model, panel, draws)
    sizes = cluster_sizes(model, panel, draws)
    spreads = {ratio_of(model, role): standard_deviations(model, panel, role) for role in ROLES}
    spreads["emission_ratio"] = spreads["emission_difference"] = spreads.pop("emission_odds_ratio")
    names = (*LABELS, "cause") if model.causes else LABELS
    rows: list[Row] = []
    for cluster in range(model.num_clusters):
        own = _of_cluster(model, panel, states, draws, cluster)
        for labels, values in (({"quantity": "cluster_size"}, sizes[:, cluster]), *own):
            labels = dict.fromkeys(names, "") | labels | {"cluster": cluster}
            rows.append((labels, values))
            if sd := spreads.get(labels["quantity"], {}).get(labels["term"]):
                per_sd = {"quantity": f"{labels['quantity']}_per_sd", "sd": f"{sd:.7g}"}
                rows.append((labels | per_sd, sd * values))
    rows.sort(key=lambda row: row[0]["quantity"])
    labels = pd.DataFrame([row[0] for row in rows]).astype(dict.fromkeys(names[2:], object))
    labels["description"] = descriptions.of_quantities(model, panel, states, [x for x, _ in rows])
    limits = np.transpose([_limits(model, panel, row) for row in rows])
    return sample.drawn(labels, np.array([row[1] for row in rows], float), tuple(limits))


def cluster_sizes(model: BaseModel, panel: Panel, draws: Any) -> np.ndarray:
    """Return [draw, M]: the weights, averaged over the covariates of up to 5,000 individuals."""
    covariates = panel.data(model).membership_covariates if model.covariates("membership") else None
    if covariates is None:
        return draws.weights
    inputs, counts = np.unique(
        covariates[:, spaced(len(panel.ids), 5000)], axis=1, return_counts=True
    )
    with np.errstate(divide="ignore"):
        logs = zip(np.log(draws.weights), draws.membership_effect, strict=True)
    return np.array(
        [
            softmax(log[:, None] + effect @ inputs, axis=0) @ counts / counts.sum()
            for log, effect in logs
        ]
    )


def _of_cluster(
    model: BaseModel, panel: Panel, states: state_names.Names, draws: Any, cluster: int
) -> Iterator[Row]:
    own = {name: getattr(draws, name)[:, cluster].astype(float) for name in model.blocks}
    processes = panel.process_names(model)
    for index, term in enumerate(terms_of(model.covariates("membership")) if cluster else ()):
        change = own["membership_effect"][:, index] - draws.membership_effect[:, 0, index]
        yield {"quantity": "membership_odds_ratio", "term": term}, change
    for channel, process in enumerate(model.channel_process):
        where = {"process": processes[process], "channel": panel.channels[channel]}
        if family := model.channel_families[channel]:
            for labels, values in _measured(model, family, states[process], own, channel):
                yield where | labels, values
            continue
        if channel in model.unordered_channels:
            is_matched = panel.levels[channel] == panel.state_names(model)[process]
            for state, name in enumerate(states[process] if is_matched else ()):
                yield (
                    {"quantity": "accuracy", "state": name, **where},
                    own["emission"][:, channel, state, state],
                )
            continue
        for state, name in enumerate(states[process]):
            baseline = own["emission"][:, channel, state, 0]
            quantity, values = ("sensitivity", 1 - baseline) if state else ("specificity", baseline)
            yield {"quantity": quantity, "state": name, **where}, values

    for baseline in model.dynamics.baselines(own):
        name = ", ".join(processes[process] for process in baseline.processes)
        spelt = [
            ", ".join(
                states[process][state]
                for process, state in zip(baseline.processes, row, strict=True)
            )
            for row in baseline.states
        ]
        endings = _endings_by_state(model, own, baseline)
        for spelling, row in zip(spelt, endings.swapaxes(0, 1), strict=True):
            for cause, values in zip(model.causes, row.T, strict=True):
                quantity = "ending_rate" if model.continuous_time else "ending_probability"
                yield (
                    {"quantity": quantity, "process": name, "state": spelling, "cause": cause},
                    values,
                )
        yield from _dynamics(
            name, spelt, baseline, endings.sum(2), None if model.continuous_time else panel.step
        )
        if model.dynamics.is_factorised:
            (process,) = baseline.processes
            for labels, values in _log_ratios(model, panel, states, own, process, baseline.allowed):
                yield {"process": name} | labels, values
    if model.causes:
        yield from _log_hazard_ratios(model, processes, states, draws, cluster)


def _endings_by_state(
    model: BaseModel, own: dict[str, np.ndarray], baseline: Baseline
) -> np.ndarray:
    """Return [draw, state, cause]: the rate of each ending, or on a grid its chance in a step."""
    if not model.causes:
        return np.zeros((*baseline.initial.shape, 0))
    logs = (
        own["ending_intercept"][:, None]
        + own["ending_coupling"][:, baseline.processes[0], : len(baseline.states)]
    )
    if model.continuous_time:
        return np.exp(logs)
    return softmax(np.pad(logs, ((0, 0), (0, 0), (1, 0))), axis=2)[..., 1:]


def _log_hazard_ratios(
    model: BaseModel,
    processes: tuple[str, ...],
    states: state_names.Names,
    draws: Any,
    cluster: int,
) -> Iterator[Row]:
    for j, cause in enumerate(model.causes):
        for d, k in np.argwhere(model.blocks["ending_coupling"].allowed[0, :, :, j]):
            labels = {
                "quantity": "hazard_ratio",
                "source": processes[d],
                "source_state": states[d][k],
            }
            yield labels | {"cause": cause}, draws.ending_coupling[:, cluster, d, k, j]
        for index, term in enumerate(terms_of(model.covariates("ending"))):
            labels = {"quantity": "ending_hazard_ratio", "term": term, "cause": cause}
            yield labels, draws.ending_effect[:, cluster, index, j]
        if cluster:
            change = draws.ending_intercept[:, cluster, j] - draws.ending_intercept[:, 0, j]
            yield {"quantity": "cluster_hazard_ratio", "cause": cause}, change


def _measured(
    model: BaseModel,
    family: Family,
    states: tuple[str, ...],
    own: dict[str, np.ndarray],
    channel: int,
) -> Iterator[Row]:
    for state, name in enumerate(states):
        parameters = {slot: own[slot][:, channel, state] for slot in family.priors}
        for quantity, values in family.quantities(**parameters).items():
            yield {"quantity": f"state_{quantity}", "state": name}, values
    is_ratio = family.has_ratios or family.priors["location"].link == "logit"
    for index, term in enumerate(terms_of(model.covariates("emission"))):
        quantity = "emission_ratio" if is_ratio else "emission_difference"
        yield {"quantity": quantity, "term": term}, own["emission_effect"][:, index, channel]


def _dynamics(
    process: str,
    states: list[str],
    baseline: Baseline,
    ending: Float[np.ndarray, "draw K"],
    step: float | None,
) -> Iterator[Row]:
    """`ending` is the rate or the chance of any cause. `step` is None in continuous time."""
    *_, initial, matrix, allowed = baseline
    quantity = "transition_rate" if step is None else "transition_probability"
    for i, state in enumerate(states):
        where = {"process": process, "state": state}
        yield {"quantity": "initial_probability", **where}, initial[:, i]
        for j in np.flatnonzero(allowed[i]):
            yield {"quantity": quantity, "to_state": states[j], **where}, matrix[:, i, j]
        if np.delete(allowed[i], i).any() or ending.any():
            moving = np.delete(matrix[:, i], i, axis=1).sum(1)
            leaving = (
                moving + ending[:, i]
                if step is None
                else (moving + (1 - moving) * ending[:, i]) / step
            )
            yield {"quantity": "mean_time", **where}, 1 / leaving


def _log_ratios(
    model: BaseModel,
    panel: Panel,
    states: state_names.Names,
    own: dict[str, np.ndarray],
    process: int,
    allowed: np.ndarray,
) -> Iterator[Row]:
    """Odds are those of a move against staying, or against the first move if staying is forbidden.

    In continuous time the ratios of the moves are those of their rates.
    """
    processes = panel.process_names(model)
    for index, term in enumerate(terms_of(model.covariates("initial"))):
        effect = own["initial_effect"][:, index, process]
        is_open = np.flatnonzero(model.blocks["initial"].allowed[0, process])
        for k in is_open[1:]:
            yield (
                {"quantity": "initial_odds_ratio", "state": states[process][k], "term": term},
                effect[:, k] - effect[:, is_open[0]],
            )
    causes = [
        (
            {
                "quantity": ratio_of(model, "coupling"),
                "source": processes[d],
                "source_state": states[d][k],
            },
            own["coupling"][:, process, d, k],
        )
        for d, k in np.argwhere(model.blocks["coupling"].allowed[0, process].any((2, 3)))
    ] + [
        (
            {"quantity": ratio_of(model, "transition"), "term": term},
            own["transition_effect"][:, index, process],
        )
        for index, term in enumerate(terms_of(model.covariates("transition")))
    ]
    for labels, effect in causes:
        for i, j in np.argwhere(allowed):
            move = {"state": states[process][i], "to_state": states[process][j]}
            if model.continuous_time:
                yield labels | move, effect[:, i, j]
            elif j != (against := i if allowed[i, i] else allowed[i].argmax()):
                yield labels | move, effect[:, i, j] - effect[:, i, against]
