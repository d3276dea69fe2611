"""Draws as arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from chmm_jax.posterior.draws import pooled

_BATCH = 100


def of_data_set(draws: Any, index: Any) -> Any:
    """Take one data set's part of a pytree, or any other rows of its first axis."""
    return jax.tree.map(lambda x: x[index], draws)


def columns(params: Any) -> np.ndarray:
    """Return draws [chain, draw, ...] as [chain, draw, P], without the entries that are constant."""
    parts = [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(params)]
    values = np.concatenate(parts, axis=2)
    return values[..., np.ptp(values, axis=(0, 1)) > 1e-6]


def at_each(function: Callable, draws: Any, *arguments: Any) -> np.ndarray:
    """Return [chain, draw, ...]: `function(params, *arguments)` at every draw.

    The draws go in batches of one size, so a run that grows compiles nothing new.
    """
    shape, flat = draws.weights.shape[:2], pooled(draws)
    total = len(flat.weights)
    batches = np.resize(np.arange(total), (-(-total // _BATCH), _BATCH))
    parts = [_mapped(function, of_data_set(flat, rows), *arguments) for rows in batches]
    return np.concatenate(parts)[:total].reshape(*shape, *parts[0].shape[1:])


@functools.partial(jax.jit, static_argnums=0)
def _mapped(function: Callable, draws: Any, *arguments: Any) -> jax.Array:
    return jax.lax.map(lambda params: function(params, *arguments), draws)
