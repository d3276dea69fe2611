"""Finds data that no value of the parameters can explain, and says whose they are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmm_jax.errors import InputError
from chmm_jax.latent import uncoupled
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.model import clusters, space
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import tiles
from chmm_jax.panel.panel import Panel


def _reachable(rates: AdditiveTransition) -> AdditiveTransition:
    """Allow every move that some number of jumps makes, as any gap does in continuous time."""
    width = rates.intercept.shape[-1]
    reaches = (rates.intercept > -jnp.inf) | np.eye(width, dtype=bool)[None, None]
    for _ in range(width.bit_length()):
        reaches = (reaches[..., None] & reaches[:, :, None]).any(3)
    return AdditiveTransition(jnp.where(reaches, 0.0, -jnp.inf), None)


@jax.jit
def _impossible(model: BaseModel, given: AnyParams | None, data: Data) -> Array:
    """Return [T, N]: whether the data up to each step have probability zero in every cluster.

    Without parameters, it takes some that rule out only what the model does.
    """
    params = given or space.constrain(model, jnp.zeros(space.num_free(model)))[0]

    def of_tile(_: None, data: Data) -> Array:
        stack = clusters.stack_of_clusters(model, params, data)
        if model.continuous_time:
            stack = dataclasses.replace(
                stack, transition=_reachable(model.dynamics.transition(params))
            )
        log_masses = uncoupled.forward(stack)[1]
        excluded = clusters.log_weights(params, data) == -jnp.inf
        return ((log_masses == -jnp.inf).any(1) | excluded[None]).all(1)

    return tiles.map_over(of_tile, None, data, tile_size(model, data))


def check_possible(
    model: BaseModel,
    panel: Panel,
    data: Data,
    params: AnyParams | None = None,
    where: str = "the starting parameters",
) -> None:
    """Raise `InputError` if an individual has probability zero, at `params` or at any value."""
    if params is None:
        if not model.known_emissions:
            return  # Any state can then show any symbol.
        where = "the model's constraints"
    ruled_out = np.asarray(_impossible(model, params, data))
    if not ruled_out.any():
        return
    individuals = np.flatnonzero(ruled_out.any(0))
    first = individuals[0]
    step = int(ruled_out[:, first].argmax())
    step = step if data.places is None else int((data.places[:, first] >= step).argmax())
    seen = ", ".join(
        f"{channel} = {levels[symbol]}"
        for channel, levels, symbol in zip(
            panel.channels, panel.levels, panel.observations[first, step], strict=True
        )
        if symbol >= 0 and levels
    )
    others = ", ".join(panel.ids[i] for i in individuals[1:6]) + (
        ", …" if len(individuals) > 6 else ""
    )
    raise InputError(
        f"The data of individual {panel.ids[first]} have probability zero under {where}, from step "
        f"{step} (time {panel.step_times[first, step]:g}: {seen}). "
        + (f"So have those of {len(individuals) - 1} more: {others}. " if others else "")
        + "Correct the data, or relax the constraint that rules this out."
    )
