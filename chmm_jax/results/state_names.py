"""Names each state after the result that it shows, unless the fit has found that it shows another."""

from typing import Any, NamedTuple

import numpy as np

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel

Names = list[tuple[str, ...]]


class Misnamed(NamedTuple):
    """A state that in some cluster shows `symbol`, with `probability`, more often than its own."""

    process: int
    state: int
    cluster: int
    channel: int
    symbol: int
    probability: float


def misnamed(model: BaseModel, panel: Panel, params: Any) -> list[Misnamed]:
    """List the states whose names are false at the mean of draws [chain, draw, ...]."""
    emission, found = params.emission.mean((0, 1), dtype=float), []
    for process, names in enumerate(panel.state_names(model)):
        channels = model.channels_of(process)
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


def of_fit(model: BaseModel, panel: Panel, params: Any) -> Names:
    """Name every state. One that is misnamed is called "state" and its number, in all clusters."""
    names = [list(own) for own in panel.state_names(model)]
    for process, state, *_ in misnamed(model, panel, params):
        name = f"state {state}"
        names[process][state] = f"hidden {name}" if name in names[process] else name
    return [tuple(own) for own in names]


def testing_channels(model: BaseModel, panel: Panel, params: Any) -> list[int]:
    """List the channels whose results match the states one to one, so that they have an accuracy."""
    names = panel.state_names(model)
    processes = {entry.process for entry in misnamed(model, panel, params)}
    return [
        channel
        for channel, process in enumerate(model.channel_process)
        if model.num_states[process] == model.num_symbols[channel] > 1
        and not (process in processes and names[process] == panel.levels[channel])
    ]
