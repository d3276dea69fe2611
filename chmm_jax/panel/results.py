"""What some results say beside a symbol or a value: other levels, the time of a change, or their trials."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from chmm_jax.errors import InputError, first_index
from chmm_jax.model.covariates import column
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import AnyArray, namespace
from chmm_jax.panel.arrays import Arrays


def _who(arrays: Arrays, row: int) -> str:
    return f"Individual number {row}" if arrays.ids is None else f"Individual {arrays.ids[row]}"


def first_and_possible(
    model: BaseModel, symbols: Int[AnyArray, "T D N"], uncertain: Sequence[Sequence[Sequence[int]]]
) -> tuple[Int[AnyArray, "T D N"], Int[np.ndarray, "T D N"] | None]:
    """Return the symbols with each uncertain result as its first level, and `Data.possible`."""
    if not any(uncertain):
        return symbols, None
    first, possible = np.array(symbols), np.zeros(symbols.shape, np.int32)
    for channel, own in enumerate(uncertain):
        for code, levels in enumerate(own, model.num_symbols[channel]):
            is_it = symbols[:, channel] == code
            first[:, channel][is_it] = min(levels)
            possible[:, channel][is_it] = sum(1 << level for level in levels)
    return first, possible


def known_jumps(
    model: BaseModel, arrays: Arrays, symbols: Int[AnyArray, "T D N"], data: Data
) -> Int[np.ndarray, "T C N"] | None:
    """Return `Data.jumps`. An exactly timed process is known from its first result to its last or the end."""
    if not arrays.exact_channels or (symbols[:, list(arrays.exact_channels)] < 0).all():
        return None
    steps, everyone = np.arange(len(symbols))[:, None], np.arange(len(data.lengths))
    jumps = np.full((len(symbols), len(model.num_states), len(everyone)), -1, np.int8)
    for channel in arrays.exact_channels:
        own, process = np.asarray(symbols[:, channel]), model.channel_process[channel]
        latest = np.maximum.accumulate(np.where(own >= 0, steps, -1))
        before, after = own[latest, everyone], np.roll(own, -1, 0)
        is_known = (latest >= 0) & (steps < (data.lengths - 1 if model.causes else latest[-1]))
        has_jumped = is_known & (after >= 0) & (after != before)
        is_allowed = model.blocks["intercept"].allowed[0, process][before, after]
        if (wrong := has_jumped & ~is_allowed).any():
            step, row = first_index(wrong)
            raise InputError(
                f"{_who(arrays, row)} goes straight from level {before[step, row]} to level "
                f"{after[step, row]} of channel {channel}, counted from 0. That channel is exactly timed, "
                "and the model forbids that move. Correct the data, or allow it."
            )
        jumps[:, process] = np.where(is_known, has_jumped, jumps[:, process])
    return jumps


def trials(model: BaseModel, arrays: Arrays) -> Float[AnyArray, "T V N"] | None:
    """Return `Readings.sizes`."""
    names = [family.size_column for family in model.channel_families if family]
    if not any(names):
        return None
    assert arrays.values is not None
    shape, sizes = arrays.observations.shape[:2], []
    for channel, name in zip(model.measured_channels, names, strict=True):
        given = column(name, arrays.covariates, shape) if name else np.ones(shape)
        if given.dtype.kind not in "fiu":
            raise InputError(f"The trials {name!r} hold text. Give whole numbers.")
        sizes.append(own := namespace(given).broadcast_to(given, shape))
        counts = arrays.values[..., channel]
        if (
            name
            and namespace(own, counts) is np
            and (wrong := (counts > own) | (own % 1 != 0)).any()
        ):
            place = first_index(wrong)
            raise InputError(
                f"{_who(arrays, place[0])} has {counts[place]:g} successes in {own[place]:g} trials, by the "
                f"column {name!r}. Give a whole number that is at least the count."
            )
    return namespace(*sizes).stack([own.T for own in sizes], 1).astype(jnp.result_type(float))
