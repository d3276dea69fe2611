"""Takes measurements and counts out of plain observations, and lays them out as `Readings`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from chmm_jax.errors import InputError, entry, first_index
from chmm_jax.model.data import Readings
from chmm_jax.model.families import registry
from chmm_jax.model.families.base import ABOVE, BELOW, EXACT
from chmm_jax.model.structure import BaseModel


def split(model: BaseModel, given: Any, missing: np.ndarray | None) -> tuple[Any, Any]:
    """Split numbers [N, T, D] into symbols, and the values of the measured channels with NaN elsewhere.

    A measured channel's symbol is `EXACT`. `missing` is None if the numbers are traced.
    """
    xp: Any = jnp if missing is None else np
    numbers = (
        given.astype(float) if missing is None else np.where(missing, np.nan, given.astype(float))
    )
    is_measured = np.array([family is not None for family in model.channel_families])[None, None]
    symbols = xp.where(xp.isnan(numbers), -1, xp.where(is_measured, EXACT, numbers))
    return symbols, xp.where(is_measured, numbers, np.nan)


def check(model: BaseModel, values: np.ndarray) -> None:
    """Refuse values [N, T, D] that their families cannot have."""
    for channel, family in enumerate(model.channel_families):

        def cite(wrong: np.ndarray, channel: int = channel) -> str:
            index = (*first_index(wrong), channel)
            return f"{entry('observations', index)} ({values[index]:g})"

        if family is not None:
            registry.check_values(family, values[..., channel], cite)


def with_limits(model: BaseModel, symbols: Any, censored: Any) -> Any:
    """Mark the readings that are only limits. `censored` is −1 for at most, and +1 for at least."""
    censored, is_measured = (
        np.asarray(censored),
        np.isin(range(symbols.shape[2]), model.measured_channels),
    )
    if (
        censored.shape != symbols.shape
        or not np.isin(censored, (-1, 0, 1)).all()
        or censored[..., ~is_measured].any()
    ):
        raise InputError(
            f"censored has shape {censored.shape}. Pass an array {symbols.shape} that is 0, or in a measured "
            "channel −1 where the value is an upper limit and 1 where it is a lower one."
        )
    xp: Any = np if isinstance(symbols, np.ndarray) else jnp
    kinds = np.array([EXACT, ABOVE, BELOW], symbols.dtype)[censored.astype(int)]
    return xp.where((censored != 0) & (symbols >= 0), kinds, symbols)


def laid_out(
    model: BaseModel, symbols: Any, values: Any, covariates: Any, is_limit: np.ndarray
) -> tuple[Readings, Any]:
    """Return the readings, and which individuals have a traced value that is impossible.

    `symbols`, `values` and `is_limit` are [N, T, D], and `covariates` [T, Q, N].
    """
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    channels, kinds, numbers, wrong = np.array(model.measured_channels), [], [], []
    for channel in channels:
        family, is_seen = model.channel_families[channel], symbols[..., channel] >= 0
        assert family is not None
        own = xp.where(is_seen, values[..., channel], family.placeholder + family.zero)
        is_possible = xp.isfinite(own) & family.is_possible(own)
        kinds.append(xp.where(is_possible, symbols[..., channel], -1).T)
        numbers.append(xp.where(is_seen & is_possible, own - family.zero, 0).T)
        wrong.append((is_seen & ~is_possible).any(1))
    is_censored = tuple(bool(is_limit[..., channel].any()) for channel in channels)
    arrays = xp.stack(numbers, 1).astype(jnp.result_type(float)), xp.stack(kinds, 1).astype(np.int8)
    return Readings(*arrays, covariates, is_censored), xp.stack(wrong).any(0)
