"""Choosing among posterior draws, and computing something at each."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from chmm_jax.runtime import compiling
from chmm_jax.runtime.threads import in_parallel


def spaced(total: int, count: float) -> np.ndarray:
    """Return up to `count` evenly spaced indices below `total`, and at least one."""
    return np.unique(np.linspace(0, total - 1, int(np.clip(count, 1, total))).round().astype(int))


def pooled(params: Any) -> Any:
    """Merge the chain and draw axes."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), params)


@functools.partial(compiling.light_jit, static_argnums=(1,))
def _split(key: Any, count: int) -> Any:
    return jax.random.split(key, count)


def keys_for(seed: int, count: int) -> np.ndarray:
    """Return `count` random keys, as plain arrays."""
    return np.asarray(_split(jax.random.PRNGKey(seed), count))


def over_draws(function: Callable, params: Any, seed: int, batch: int) -> Iterator:
    """Call `function(keys, params)` on equal batches of pooled draws; the last may repeat some."""
    total = len(params.weights)
    indices = np.resize(np.arange(total), (-(-total // min(batch, total)), min(batch, total)))
    keys = keys_for(seed, total)

    def call(index: np.ndarray) -> Any:
        return jax.device_get(function(keys[index], jax.tree.map(lambda x: x[index], params)))

    yield call(indices[0])
    yield from in_parallel(call, indices[1:])
