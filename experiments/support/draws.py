"""Draws as arrays, and their diagnostics."""

from typing import Any

import jax
import numpy as np
from blackjax.diagnostics import ess_bulk, rhat


def of_data_set(draws: Any, index: int) -> Any:
    """Take one data set's part of a pytree."""
    return jax.tree.map(lambda x: x[index], draws)


def columns(params: Any) -> np.ndarray:
    """Return draws [chain, draw, ...] as [chain, draw, P], without the entries that are constant."""
    parts = [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(params)]
    values = np.concatenate(parts, axis=2)
    return values[..., np.ptp(values, axis=(0, 1)) > 1e-6]


@jax.jit
@jax.numpy_rank_promotion("allow")  # blackjax relies on it.
def diagnose(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the bulk ESS and R-hat of draws [chain, draw, P]."""
    return ess_bulk(values).reshape(-1), rhat(values).reshape(-1)
