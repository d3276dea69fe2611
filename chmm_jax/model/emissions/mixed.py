"""Categorical channels beside measured ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from chmm_jax.model.data import Data
from chmm_jax.model.emissions.categorical import Categorical
from chmm_jax.model.emissions.measured import Measured
from chmm_jax.model.families.base import SLOTS
from chmm_jax.model.fields import Fields, reorder


class Mixed(Categorical):
    """To the categorical table a measured channel has no symbols, and is always missing.

    Its densities come from `evidence.beside_the_table`, and its parameters are drawn by `gibbs.readings`.
    """

    measured: Measured

    def __init__(self, measured: Measured, *categorical: Any) -> None:
        super().__init__(*categorical)
        self.measured, self.blocks = measured, (*self.blocks, *measured.blocks)

    def draw(
        self, rng_key: PRNGKeyArray, params: Any, data: Data, labels: Array, states: Array
    ) -> Array:
        """Return floats, with each measured channel less its family's `zero`."""
        assert data.readings is not None
        symbol_key, value_key = jax.random.split(rng_key)
        values = self.measured.draw(value_key, params, data.readings, labels, states)
        symbols = super().draw(symbol_key, params, data, labels, states).astype(values.dtype)
        return symbols.at[:, jnp.array(self.measured.channels)].set(values)

    def permute_states(self, fields: Fields, channel: int, order: np.ndarray) -> None:
        for name in filter(fields.__contains__, ("emission", *SLOTS)):
            reorder(fields[name][:, :, channel], order, 2)

    def profiles(self, fields: Mapping[str, Any], channels: Sequence[int]) -> Any:
        parts = [self.measured.profile(fields, d) for d in channels if d in self.measured.channels]
        xp = fields["emission"].__array_namespace__()
        return xp.concatenate([*parts, super().profiles(fields, channels)], axis=-1)

    def heights(self, channels: Sequence[int]) -> np.ndarray:
        """If there is a measured channel, a state's height is its location in the first of those."""
        pairs = zip(self.measured.channels, self.measured.families, strict=True)
        count = sum(len(family.priors) for channel, family in pairs if channel in channels)
        by_symbol = super().heights(channels)
        return np.eye(1, count + len(by_symbol))[0] if count else by_symbol
