"""Names each state after the result that it shows, unless the fit has found that it shows another."""

from typing import Any, NamedTuple

import numpy as np

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel

Names = list[tuple[str, ...]]
_BY_HEIGHT = {2: ("low", "high"), 3: ("low", "middle", "high")}


class Misnamed(NamedTuple):
    """A state that in some cluster shows `symbol`, with `probability`, more often than its own."""

    process: int
    state: int
    cluster: int
    channel: int
    symbol: int
    probability: float


def misnamed(model: BaseModel, panel: Panel, params: Any) -> list[Misnamed]:
    """List the states whose names are false at the mean of the draws."""
    emission, found = params.emission.mean(tuple(range(params.weights.ndim - 1)), dtype=float), []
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


def _are_rising(model: BaseModel, panel: Panel, params: Any, process: int) -> bool:
    """Say whether states that no level names have rising locations on their first measured channel."""
    channels, count = model.channels_of(process), model.num_states[process]
    measured = [d for d in channels if not panel.levels[d]]
    if not measured or panel.state_names(model)[process] in [panel.levels[d] for d in channels]:
        return False
    locations = params.location[..., measured[0], :count].mean(
        tuple(range(params.weights.ndim - 1))
    )
    return bool((np.diff(locations) > 0).all())


def of_fit(model: BaseModel, panel: Panel, params: Any) -> Names:
    """Name every state. One that is misnamed is called "state" and its number, in all clusters."""
    names = [list(own) for own in panel.state_names(model)]
    for process, state, *_ in misnamed(model, panel, params):
        name = f"state {state}"
        names[process][state] = f"hidden {name}" if name in names[process] else name
    for process, own in enumerate(names):
        if len(own) in _BY_HEIGHT and _are_rising(model, panel, params, process):
            own[:] = _BY_HEIGHT[len(own)]
    return [tuple(own) for own in names]


def testing_channels(model: BaseModel, panel: Panel, params: Any) -> list[int]:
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
