"""Random keys from a seed. NumPy makes them, since JAX would compile a program for each number of them."""

from typing import Literal, get_args

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

Purpose = Literal["first states", "chains", "draws"]


def key_data(seed: int, purpose: Purpose, count: int) -> UInt32[np.ndarray, "count 2"]:
    """Return keys as plain arrays. The first ones do not depend on how many there are."""
    sequence = np.random.SeedSequence(seed, spawn_key=[get_args(Purpose).index(purpose)])
    return sequence.generate_state(2 * count).reshape(count, 2)


def key_of(data: UInt32[Array, " 2"]) -> PRNGKeyArray:
    """Return the key of one row of `key_data`."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
