"""The evidence on each process that does not come from the categorical table."""

from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from chmm_jax.latent.joint_slopes import LazyEvidence
from chmm_jax.model.data import Data, Readings
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import arrays as nx


def _read_by(
    model: BaseModel, params: Any, readings: Readings, process: int
) -> list[Float[Array, "T K M N"]]:
    """Return the log-densities of each measured channel of a process."""
    measured = model.emissions.measured
    assert measured is not None
    return [
        measured.log_evidence(params, readings, place)
        for place, channel in enumerate(measured.channels)
        if model.channel_process[channel] == process
    ]


def _of_process(model: BaseModel, params: Any, data: Data, process: int) -> Float[Array, "T K M N"]:
    steps, _, individuals = data.symbols.shape
    shape = (steps, max(model.num_states), model.num_clusters, individuals)
    own = jnp.zeros(shape, params.weights.dtype)
    own = own if data.log_evidence is None else data.log_evidence[:, process]
    read = [] if data.readings is None else _read_by(model, params, data.readings, process)
    return sum(read, start=own)


def of_each_process(model: BaseModel, params: Any, data: Data) -> Float[Array, "T C K M N"]:
    """Return the log-densities of the measured channels plus the user's own evidence."""
    return jnp.stack([_of_process(model, params, data, c) for c in range(len(model.num_states))], 1)


def beside_the_table(model: BaseModel, params: Any, data: Data) -> Float[Array, "T C K M N"] | None:
    """Return `of_each_process`, or None if the table is all the evidence that there is."""
    return None if data.is_categorical else of_each_process(model, params, data)


def of_one_process(
    model: BaseModel, params: Any, data: Data, process: Int[Array, ""]
) -> Float[Array, "T K M N"] | None:
    """Return one process's part of `beside_the_table`, less a constant at each step."""
    if data.is_categorical:
        return None
    each = [lambda c=c: _of_process(model, params, data, c) for c in range(len(model.num_states))]
    return with_peaks_at_zero(lax.switch(process, each)[:, None])[0][:, 0]


def lazily(
    model: BaseModel, params: Any, readings: Readings, rest: Float[Array, "T C K M N"] | None
) -> LazyEvidence:
    """Return the evidence on the latent processes: that of the readings, plus the `rest`."""
    measured = model.emissions.measured
    assert measured is not None

    def of_step(parameters: dict[str, Array], row: tuple[Readings, Array | None]) -> Array:
        own, now = SimpleNamespace(**parameters), jax.tree.map(lambda x: x[None], row[0])
        each = [_read_by(model, own, now, c) for c in range(len(model.num_states))]
        blank = jnp.zeros_like(next(filter(None, each))[0])
        logs = jnp.stack([sum(read, start=blank) for read in each], axis=1)
        logs = model.dynamics.latent_evidence(logs)[0]
        return logs if row[1] is None else logs + row[1]

    parameters = {x.name: jnp.asarray(getattr(params, x.name))[..., None] for x in measured.blocks}
    return LazyEvidence(of_step, parameters, (readings, rest))


def with_peaks_at_zero(
    logs: Float[Array, "T C K M N"],
) -> tuple[Float[Array, "T C K M N"], Float[Array, " N"]]:
    """Subtract the largest entry over states and clusters. Also return the sum of what was subtracted."""
    peaks = nx.peak(logs.reshape(*logs.shape[:2], -1, logs.shape[4]), 2)
    return logs - peaks[:, :, None, None], peaks.sum((0, 1))
