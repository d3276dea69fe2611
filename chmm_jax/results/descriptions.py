"""The states' names, and each parameter and each quantity in words."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from chmm_jax.latent import joint
from chmm_jax.model.formulas.predictor import ROLES
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import terms, wording
from chmm_jax.results.wording import Variable

_PARAMETERS = {
    "weights": "mixing weight of cluster {cluster}",
    "initial": "chance that {process} starts as {state}",
    "intercept": "baseline term for {process} going from {from_state} to {to_state}",
    "coupling": "effect of {source} being {source_state} on {process} going from {from_state} to {to_state}",
    "transition": "chance of going from {from_state} to {to_state}",
    "emission": "chance that {channel} is recorded as {symbol} when it is truly {state}",
    "location": "location of {channel} when it is truly {state}",
    "scale": "scale of {channel} when it is truly {state}",
    "shape": "shape of {channel} when it is truly {state}",
    "emission_effect": "effect of {emission_term} on the location of {channel}",
    "zero_probability": "chance of an extra zero in {channel} when it is truly {state}",
    "emission_state_effect": "effect of {emission_term} on the location of {channel}{if_state}",
    "accuracy_effect": "effect of {accuracy_term} on {channel} being recorded as {symbol}{if_state}",
    "random_effect": "standardised value of {random_term} at {level}",
    "membership_effect": "effect of {membership_term} on being in cluster {cluster}",
    "initial_effect": "effect of {initial_term} on {process} starting as {state}",
    "transition_effect": "effect of {transition_term} on {process} going from {from_state} to {to_state}",
    "ending_intercept": "baseline term for the hazard of {cause}",
    "ending_coupling": "effect of {source} being {source_state} on the hazard of {cause}",
    "ending_effect": "effect of {ending_term} on the hazard of {cause}",
}
_QUANTITIES = {
    "cluster_size": "size of cluster {cluster}",
    "initial_probability": "chance that {process} starts as {state}",
    "transition_probability": "chance that {process} goes from {state} to {to_state} in a step",
    "mean_time": "mean time that {process} stays {state}",
    "specificity": "specificity of {channel}",
    "sensitivity": "sensitivity of {channel} when it is truly {state}",
    "accuracy": "chance that {channel} is right when it is truly {state}",
    "coupling_odds_ratio": (
        "odds ratio of {process} going from {state} to {to_state} when {condition}"
    ),
    "emission_difference": "difference in {channel}{if_state} for {term}",
    "emission_ratio": "ratio of {channel}{if_state} for {term}",
    "emission_odds_ratio": "odds ratio of {channel}{if_state} for {term}",
    "accuracy_odds_ratio": "odds ratio of {channel} being recorded as {result}{if_state} for {term}",
    "emission_random_sd": "SD of {term} on {channel}",
    "accuracy_random_sd": "SD of {term} on {channel} being recorded as {result}{if_state}",
    "transition_random_sd": "SD of {term} on {process} going from {state} to {to_state}",
    "ending_random_sd": "SD of {term} on the hazard of {cause}",
    "membership_odds_ratio": "odds ratio of cluster {cluster} against cluster 0 for {term}",
    "initial_odds_ratio": "odds ratio of {process} starting as {state} for {term}",
    "transition_odds_ratio": "odds ratio of {process} going from {state} to {to_state} for {term}",
    "transition_rate": "rate at which {process} goes from {state} to {to_state}",
    "coupling_rate_ratio": (
        "rate ratio of {process} going from {state} to {to_state} when {condition}"
    ),
    "transition_rate_ratio": "rate ratio of {process} going from {state} to {to_state} for {term}",
    "ending_probability": "chance of {cause} in a step when {own_condition}",
    "ending_rate": "rate of {cause} when {own_condition}",
    "hazard_ratio": "hazard ratio of {cause} when {condition}",
    "ending_hazard_ratio": "hazard ratio of {cause} for {term}",
    "cluster_hazard_ratio": "hazard ratio of {cause} in cluster {cluster} against cluster 0",
}
_STAYING = {"es": "stays", "ing": "staying"}
_BY_LOCATION = {2: ("low", "high"), 3: ("low", "middle", "high")}

Names = list[tuple[str, ...]]
"""For each process, the names of its states."""


class Misnamed(NamedTuple):
    """A state that in some cluster shows `symbol`, with `probability`, more often than its own."""

    process: int
    state: int
    cluster: int
    channel: int
    symbol: int
    probability: float


def misnamed(model: BaseModel, panel: Panel, params: AnyParams) -> list[Misnamed]:
    """List the states whose names are false at the mean of the draws [draw, ...]."""
    emission, found = np.mean(params.emission, 0, float), []
    for process, names in enumerate(panel.state_names(model)):
        channels = [d for d in model.channels_of(process) if panel.levels[d]]
        if not channels or any(panel.levels[channel] != names for channel in channels):
            continue  # These states are only numbered, so no name can be false.
        for state in range(len(names)):
            shown = emission[:, channels, state]
            lead = shown - shown[:, :, state, None]
            if lead.max() > 0:
                cluster, place, symbol = map(int, np.unravel_index(lead.argmax(), lead.shape))
                probability = float(shown[cluster, place, symbol])
                found.append(
                    Misnamed(process, state, cluster, channels[place], symbol, probability)
                )
    return found


def _are_rising(model: BaseModel, panel: Panel, params: AnyParams, process: int) -> bool:
    """Say whether states that no level names have rising locations on their first measured channel."""
    channels, count = model.channels_of(process), model.num_states[process]
    measured = [d for d in channels if not panel.levels[d]]
    if not measured or panel.state_names(model)[process] in [panel.levels[d] for d in channels]:
        return False
    locations = np.asarray(params.location)[:, :, measured[0], :count].mean(0)
    return bool((np.diff(locations) > 0).all())


def state_names(model: BaseModel, panel: Panel, params: AnyParams) -> Names:
    """Name each state after the result it shows. A `misnamed` one is called "state" and its number."""
    names = [list(own) for own in panel.state_names(model)]
    for process, state, *_ in misnamed(model, panel, params):
        name = f"state {state}"
        names[process][state] = f"hidden {name}" if name in names[process] else name
    for process, own in enumerate(names):
        if len(own) in _BY_LOCATION and _are_rising(model, panel, params, process):
            own[:] = _BY_LOCATION[len(own)]
    return [tuple(own) for own in names]


def testing_channels(model: BaseModel, panel: Panel, params: AnyParams) -> list[int]:
    """List the channels whose results match the states one to one, so that they have an accuracy."""
    names = panel.state_names(model)
    processes = {entry.process for entry in misnamed(model, panel, params)}
    return [
        channel
        for channel, process in enumerate(model.channel_process)
        if model.num_states[process] == model.num_symbols[channel] > 1
        and (channel not in model.unordered_channels or names[process] == panel.levels[channel])
        and not (process in processes and names[process] == panel.levels[channel])
    ]


def of_processes(model: BaseModel, panel: Panel, states: Names) -> dict[str, Variable]:
    """Return each process by its name. Only states that are named after results have a meaning."""
    return {
        name: Variable(name, own if own in [panel.levels[d] for d in model.channels_of(c)] else ())
        for c, (name, own) in enumerate(zip(panel.process_names(model), states, strict=True))
    }


def of_channel(panel: Panel, channel: str) -> Variable:
    """Return a channel with its results."""
    return Variable(channel, panel.levels[panel.channels.index(channel)])


def _filled(
    template: str,
    words: Mapping[str, str],
    model: BaseModel,
    panel: Panel,
    processes: Mapping[str, Variable],
    names_its_cluster: bool,
) -> str:
    spelt = {key: wording.name(str(value)) for key, value in words.items()}
    unnamed = Variable(words.get("process", ""), ())  # several processes, in a `JointModel`
    process, source = (processes.get(words.get(x, ""), unnamed) for x in ("process", "source"))
    for key, value in words.items():
        if value and key in ("state", "from_state", "to_state", "source_state"):
            spelt[key] = (source if key == "source_state" else process).spelt(value)
        elif value and key.endswith("term"):
            spelt[key] = terms.spelt(model, value, words.get("sd", ""))
        elif key == "covariate":
            spelt["term"] = spelt[key] + f" with {words['setting']}" * bool(words["setting"])
        elif value and key in ("symbol", "result"):
            spelt[key] = of_channel(panel, words["channel"]).spelt(value)
        elif key == "cause":
            spelt[key] = wording.quoted(value)
    for key, variable, state in (
        ("condition", source, "source_state"),
        ("own_condition", process, "state"),
    ):
        if words.get(state):
            spelt[key] = variable.clause(words[state])
    spelt["if_state"] = f" when it is truly {spelt['state']}" if words.get("state") else ""
    if "to_state" in words and words["to_state"] == words.get("from_state", words.get("state")):
        template = re.sub(r"go(es|ing) from {\w+} to", lambda go: _STAYING[go[1]], template)
    where = " in cluster {cluster}" if names_its_cluster and "{cluster}" not in template else ""
    return (template + where).format_map(spelt)


def _words(model: BaseModel, panel: Panel, states: Names, index: dict[str, int]) -> dict[str, str]:
    """Name the place of one entry along each of its axes."""
    processes = panel.process_names(model)
    words = {axis: str(place) for axis, place in index.items()}
    if "channel" in index:
        channel = index["channel"]
        index = index | {"process": model.channel_process[channel]}
        words["channel"] = panel.channels[channel]
        if "symbol" in index:
            words["symbol"] = panel.levels[channel][index["symbol"]]
    for axis, place in index.items():
        if axis in ("process", "source"):
            words[axis] = processes[place]
        elif axis == "cause":
            words[axis] = model.causes[place]
        elif axis.endswith("joint_state"):
            each = joint.enumerate_states(model.num_states)[:, place]
            words["process"] = ", ".join(processes)
            words[axis.replace("joint_", "")] = ", ".join(map(tuple.__getitem__, states, each))
        elif axis.endswith("state"):
            words[axis] = states[index["source" if axis == "source_state" else "process"]][place]
        elif axis.removesuffix("_term") in ROLES:
            words[axis] = model.predictor(axis.removesuffix("_term")).terms[place]
        elif axis == "random_term" and model.random_effects:
            term = model.random_effects.terms[place]
            words[axis] = model.predictor(term.role).terms[term.column]
            words["level"] = wording.quoted(term.group.levels[index["level"]])
    return words


def of_parameters(model: BaseModel, panel: Panel, states: Names) -> list[str]:
    """Describe the estimated entries, in the order of `space.flatten`."""
    processes = of_processes(model, panel, states)
    return [
        _filled(
            _PARAMETERS[name],
            _words(model, panel, states, dict(zip(block.axes, index, strict=True))),
            model,
            panel,
            processes,
            model.num_clusters > 1 and not block.is_shared[tuple(index)],
        )
        for name, block in model.blocks.items()
        for index in np.argwhere(block.estimated).tolist()
    ]


def of_quantities(
    model: BaseModel, panel: Panel, states: Names, rows: Sequence[Mapping[str, str]]
) -> list[str]:
    """Describe the rows of `quantities`."""
    processes, found = of_processes(model, panel, states), []
    for row in rows:
        what = row["quantity"].removeprefix("state_").replace("_", " ").replace("sd", "SD")
        of_state = what + " of {channel} when it is truly {state}"
        template = _QUANTITIES.get(row["quantity"].removesuffix("_per_sd"), of_state)
        found.append(_filled(template, row, model, panel, processes, model.num_clusters > 1))
    return found
