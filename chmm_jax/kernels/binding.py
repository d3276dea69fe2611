"""Fixes the data of a kernel of the parameters, as blackjax's top-level names fix their target."""

from collections.abc import Callable
from typing import Any

from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from chmm_jax.numerics import devices


def bind(init: Callable, kernel: Callable, data: Any) -> SamplingAlgorithm:
    """Return the algorithm of `init(position, data, rng_key)` and `kernel(rng_key, state, data)`."""
    data = devices.resident(data)

    def init_fn(position: Any, rng_key: PRNGKeyArray | None = None) -> Any:
        return init(position, data, rng_key)

    def step_fn(rng_key: PRNGKeyArray, state: Any) -> tuple:
        return kernel(rng_key, state, data)

    return SamplingAlgorithm(init_fn, step_fn)
