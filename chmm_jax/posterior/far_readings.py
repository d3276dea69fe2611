"""Refuses new measurements that no state of a fit could have shown, such as those in another unit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from chmm_jax.errors import InputError, first_index
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import EXACT
from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import tiles
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.draws import pooled, spaced

_DRAWS = 20
_LEAST_LOG_DENSITY = -50.0
"""That of a normal value about ten SDs from its mean, in units of the channel's spread."""


@jax.jit
def _is_far(model: BaseModel, draws: AnyParams, data: Data) -> Bool[Array, "T V N"]:
    """Mark the readings that are all but impossible in every state and cluster, at every draw."""
    measured = model.emissions.measured
    assert measured is not None

    def of_tile(_: None, tile: Data) -> Array:
        readings = tile.readings
        assert readings is not None

        def at_draw(params: AnyParams) -> Array:
            best = [
                measured.log_evidence(params, readings, place).max((1, 2))
                + family.log_unit * (readings.kinds[:, place] == EXACT)
                for place, family in enumerate(measured.families)
            ]
            return jnp.stack(best, axis=1) < _LEAST_LOG_DENSITY

        return lax.map(at_draw, draws).all(0)

    return tiles.map_over(of_tile, None, data, tile_size(model, data))


def refuse(model: BaseModel, params: AnyParams, panel: Panel, fitted: Panel | None = None) -> None:
    """Check a panel against draws [chain, draw, ...]. Values within the range of those `fitted` pass."""
    if not model.measured_channels:
        return
    assert panel.values is not None
    draws, data = pooled(params), panel.data(model)
    draws = jax.tree.map(lambda x: x[spaced(len(x), _DRAWS)], draws)
    marks = data.at_given_steps(np.moveaxis(np.asarray(_is_far(model, draws, data)), 2, 0), False)
    for place, channel in enumerate(model.measured_channels):
        is_far, values, known = marks[..., place] > 0, panel.values[..., channel], ""
        if fitted is not None:
            earlier = fitted.readings_of(channel)[0]
            is_far &= (values < earlier.min()) | (values > earlier.max())
            known = f" The fitted values ran from {earlier.min():g} to {earlier.max():g}."
        if is_far.any():
            who, step = cell = first_index(is_far)
            others = f" So do {is_far.sum() - 1:,} more." if is_far.sum() > 1 else ""
            raise InputError(
                f"The value {values[cell]:g} of {panel.channels[channel]!r} (individual {panel.ids[who]}, "
                f"time {panel.step_times[who, step]:g}) lies too far from every state to have come from "
                f"one, and may be in another unit.{others}{known} Convert it, correct it or make it "
                "missing. If it is right, the model needs a family with heavier tails, such as student-t."
            )
