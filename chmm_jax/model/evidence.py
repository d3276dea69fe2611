"""The evidence on each process: from the table of symbols, from measured channels, and the user's own."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from chmm_jax.latent.joint import LOG_ZERO
from chmm_jax.model.data import Data, Readings
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.linalg import small_product


def _read_by(
    model: BaseModel, params: AnyParams, readings: Readings, process: int
) -> list[Float[Array, "T K M N"]]:
    """Return the log-densities of each measured channel of a process."""
    measured = model.emissions.measured
    assert measured is not None
    return [
        measured.log_evidence(params, readings, place)
        for place, channel in enumerate(measured.channels)
        if model.channel_process[channel] == process
    ]


def _of_process(
    model: BaseModel, params: AnyParams, data: Data, process: int
) -> Float[Array, "T K M N"]:
    steps, _, individuals = data.symbols.shape
    shape = (steps, max(model.num_states), model.num_clusters, individuals)
    own = jnp.zeros(shape, params.weights.dtype)
    own = own if data.log_evidence is None else data.log_evidence[:, process]
    read = [] if data.readings is None else _read_by(model, params, data.readings, process)
    return sum(read, start=own)


def beside_the_table(
    model: BaseModel, params: AnyParams, data: Data
) -> Float[Array, "T C K M N"] | None:
    """Return the log-densities of the measured channels plus the user's own evidence, or None if neither."""
    if data.is_categorical:
        return None
    return jnp.stack([_of_process(model, params, data, c) for c in range(len(model.num_states))], 1)


def of_each_process(
    model: BaseModel, params: AnyParams
) -> Callable[[Data], Float[Array, "T C K M N"]]:
    """Return a function from data to all their log-evidence, with `LOG_ZERO` for −inf.

    The symbols count by a matrix product, whose gradient is far faster than that of a look-up.
    """
    logs = jnp.maximum(nx.log(jnp.where(model.emissions.block.used, params.emission, 0)), LOG_ZERO)
    reads = np.eye(len(model.num_states), dtype=logs.dtype)[list(model.channel_process)]
    table = jnp.einsum("mdkl,dc->ckmdl", logs, reads, precision="highest")
    matrix = table.reshape(-1, math.prod(table.shape[3:]))

    def of_symbols(symbols: Int[Array, "D N"]) -> Float[Array, "C K M N"]:
        shown = jax.nn.one_hot(symbols, logs.shape[3], dtype=logs.dtype, axis=1)
        return small_product(matrix, shown.reshape(matrix.shape[1], -1)).reshape(
            *table.shape[:3], -1
        )

    def log_evidence(data: Data) -> Array:
        others = beside_the_table(model, params, data)
        parts = [] if others is None else [jnp.maximum(others, LOG_ZERO)]
        if any(model.num_symbols) or not parts:
            parts.append(jnp.stack([of_symbols(x) for x in data.symbols]))
        return sum(parts[1:], parts[0])

    return log_evidence


def of_one_process(
    model: BaseModel, params: AnyParams, data: Data, process: Int[Array, ""]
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
