"""Panels of simulated individuals."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from chmm_jax.errors import check_count
from chmm_jax.latent.unconditional import Ends
from chmm_jax.model.simulation import with_zeros
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import retiming
from chmm_jax.panel.inputs import split_readings
from chmm_jax.panel.panel import Panel


def new_individuals(
    panel: Panel, count: int | None, steps: int | None, rng: np.random.Generator
) -> Panel:
    """Return a panel without results, whose entries and covariates are those of random individuals."""
    count = len(panel.ids) if count is None else check_count("num_individuals", count)
    steps = len(panel.times) if steps is None else check_count("num_steps", steps)
    rows = np.resize(rng.permutation(np.flatnonzero(panel.entry_places < steps)), count)
    return dataclasses.replace(
        retiming.regular(retiming.of_some(panel, rows), steps),
        ids=tuple(str(number) for number in range(1, count + 1)),
        labels=None,
        notes=("These data are simulated.",),
        warnings=(),
    )


def end_times(panel: Panel, ends: Ends) -> Float[np.ndarray, "... N"]:
    """Return when the simulated follow-up of the individuals of `panel` ended."""
    assert panel.end_time is not None
    before = np.fmax.accumulate(panel.step_times, axis=1)[np.arange(len(panel.ids)), ends.step]
    elapsed = ends.elapsed.astype(float) * panel.model_time_unit
    return np.where(ends.cause > 0, before + elapsed, panel.end_time)


def filled(model: BaseModel, panel: Panel, simulated: np.ndarray, ends: Ends | None) -> Panel:
    """Return `panel` with the results and the endings that `simulate_like` drew for it."""
    is_missing = np.broadcast_to(~panel.has_entered()[..., None], simulated.shape).copy()
    if ends is not None:
        if not panel.continuous_time:  # As in `cj.simulate`, an ending is listed at the next step.
            ends = ends._replace(elapsed=jnp.ceil(ends.elapsed))
        panel = dataclasses.replace(
            panel, end_time=end_times(panel, ends), end_cause=np.asarray(ends.cause)
        )
        is_missing |= (np.arange(panel.num_steps) > ends.step[:, None])[..., None]
    if not model.families:
        return dataclasses.replace(panel, observations=np.where(is_missing, -1, simulated))
    symbols, values = split_readings(model, with_zeros(model, simulated), is_missing)
    return dataclasses.replace(panel, observations=symbols.astype(np.int8), values=values)
