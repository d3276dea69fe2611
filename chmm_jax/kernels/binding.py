"""Fixes the data of a kernel of the parameters, as blackjax's top-level names fix their target."""

from collections.abc import Callable
from typing import Any

from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from chmm_jax.model.data import Data
from chmm_jax.model.families import defaults
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import devices


def bind(init: Callable, kernel: Callable, data: Any) -> SamplingAlgorithm:
    """Return the algorithm of `init(position, data, rng_key)` and `kernel(rng_key, state, data)`."""
    data = devices.resident(data)

    def init_fn(position: Any, rng_key: PRNGKeyArray | None = None) -> Any:
        return init(position, data, rng_key)

    def step_fn(rng_key: PRNGKeyArray, state: Any) -> tuple:
        return kernel(rng_key, state, data)

    return SamplingAlgorithm(init_fn, step_fn)


def with_suitable_priors(model: BaseModel, data: Data) -> Data:
    """Return `data`, unless a measured channel's default priors lie far from its values."""
    if (measured := model.emissions.measured) is not None and data.readings is not None:
        for place, (channel, family) in enumerate(
            zip(measured.channels, measured.families, strict=True)
        ):
            defaults.check_suit(
                family, channel, data.readings.values[:, place], data.readings.kinds[:, place]
            )
    return data
