"""The evidence on each process that does not come from the categorical table."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx


def _of_process(model: BaseModel, params: Any, data: Data, process: int) -> Float[Array, "T K M N"]:
    steps, _, individuals = data.symbols.shape
    shape = (steps, max(model.num_states), model.num_clusters, individuals)
    logs = (
        jnp.zeros(shape, params.weights.dtype)
        if data.log_evidence is None
        else data.log_evidence[:, process]
    )
    if (measured := model.emissions.measured) is not None:
        assert data.readings is not None
        for place, channel in enumerate(measured.channels):
            if model.channel_process[channel] == process:
                logs += measured.log_evidence(params, data.readings, place)
    return logs


def beside_the_table(model: BaseModel, params: Any, data: Data) -> Float[Array, "T C K M N"] | None:
    """Return the log-densities of the measured channels plus the user's own evidence, if there are any."""
    if data.is_categorical:
        return None
    return jnp.stack([_of_process(model, params, data, c) for c in range(len(model.num_states))], 1)


def of_one_process(
    model: BaseModel, params: Any, data: Data, process: Int[Array, ""]
) -> Float[Array, "T K M N"] | None:
    """Return one process's part of `beside_the_table`, less a constant at each step."""
    if data.is_categorical:
        return None
    each = [lambda c=c: _of_process(model, params, data, c) for c in range(len(model.num_states))]
    return with_peaks_at_zero(lax.switch(process, each)[:, None])[0][:, 0]


def with_peaks_at_zero(
    logs: Float[Array, "T C K M N"],
) -> tuple[Float[Array, "T C K M N"], Float[Array, " N"]]:
    """Subtract the largest entry over states and clusters. Also return the sum of what was subtracted."""
    peaks = nx.peak(logs.reshape(*logs.shape[:2], -1, logs.shape[4]), 2)
    return logs - peaks[:, :, None, None], peaks.sum((0, 1))
