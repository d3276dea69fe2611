"""Each parameter and each quantity in words, with the user's names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from chmm_jax.latent import joint
from chmm_jax.model.covariates import terms_of
from chmm_jax.model.structure import ROLES, BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import wording
from chmm_jax.results.state_names import Names

_PARAMETERS = {
    "weights": "size of cluster {cluster}",
    "initial": "chance that {process} starts as {state}",
    "intercept": "baseline term for {process} going from {from_state} to {to_state}",
    "coupling": "effect of {source} being {source_state} on {process} going from {from_state} to {to_state}",
    "transition": "chance of going from {from_state} to {to_state}",
    "emission": "chance that {channel} shows {symbol} when it is truly {state}",
    "location": "location of {channel} when it is truly {state}",
    "scale": "scale of {channel} when it is truly {state}",
    "shape": "shape of {channel} when it is truly {state}",
    "emission_effect": "effect of {emission_term} on the location of {channel}",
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
        "odds ratio of {process} going from {state} to {to_state} when {source} is {source_state}"
    ),
    "emission_difference": "difference in {channel} for {term}",
    "emission_ratio": "ratio of {channel} for {term}",
    "membership_odds_ratio": "odds ratio of cluster {cluster} against cluster 0 for {term}",
    "initial_odds_ratio": "odds ratio of {process} starting as {state} for {term}",
    "transition_odds_ratio": "odds ratio of {process} going from {state} to {to_state} for {term}",
    "transition_rate": "rate at which {process} goes from {state} to {to_state}",
    "coupling_rate_ratio": (
        "rate ratio of {process} going from {state} to {to_state} when {source} is {source_state}"
    ),
    "transition_rate_ratio": "rate ratio of {process} going from {state} to {to_state} for {term}",
    "ending_probability": "chance of {cause} in a step when {process} is {state}",
    "ending_rate": "rate of {cause} when {process} is {state}",
    "hazard_ratio": "hazard ratio of {cause} when {source} is {source_state}",
    "ending_hazard_ratio": "hazard ratio of {cause} for {term}",
    "cluster_hazard_ratio": "hazard ratio of {cause} in cluster {cluster} against cluster 0",
}
_STAYING = {"es": "stays", "ing": "staying"}
_QUOTED = ("state", "from_state", "to_state", "source_state", "symbol", "cause")


def _filled(template: str, words: Mapping[str, Any], names_its_cluster: bool) -> str:
    spelt = {
        key: (wording.quoted if key in _QUOTED else wording.name)(str(value))
        for key, value in words.items()
    }
    if "to_state" in words and words["to_state"] == words.get("from_state", words.get("state")):
        template = re.sub(r"go(es|ing) from {\w+} to", lambda go: _STAYING[go[1]], template)
    where = " in cluster {cluster}" if names_its_cluster and "{cluster}" not in template else ""
    return (template + where).format_map(spelt)


def _words(model: BaseModel, panel: Panel, states: Names, index: dict[str, int]) -> dict[str, Any]:
    """Name the place of one entry along each of its axes."""
    processes, words = panel.process_names(model), dict[str, Any](index)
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
            words[axis] = terms_of(model.covariates(axis.removesuffix("_term")))[place]
    return words


def of_parameters(model: BaseModel, panel: Panel, states: Names) -> list[str]:
    """Describe the estimated entries, in the order of `space.flatten`."""
    return [
        _filled(
            _PARAMETERS[name],
            _words(model, panel, states, dict(zip(block.axes, index, strict=True))),
            model.num_clusters > 1 and not getattr(block, "shared", False),
        )
        for name, block in model.blocks.items()
        for index in np.argwhere(block.estimated).tolist()
    ]


def term_of(row: Mapping[str, Any]) -> str:
    """Name the covariate of a row of `quantities`, and the change that its ratio is for."""
    return f"{row['term']} (one SD, {float(row['sd']):,.5g})" if row["sd"] else row["term"]


def of_quantity(row: Mapping[str, Any], names_its_cluster: bool) -> str:
    """Describe a row of `quantities`."""
    what = row["quantity"].removeprefix("state_").replace("_", " ").replace("sd", "SD")
    of_state = what + " of {channel} when it is truly {state}"
    template = _QUANTITIES.get(row["quantity"].removesuffix("_per_sd"), of_state)
    return _filled(template, {**row, "term": term_of(row)}, names_its_cluster)
