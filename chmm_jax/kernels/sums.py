"""Sums over the labels and states of all individuals, on all tiles and all devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from chmm_jax.kernels.state import MixtureState
from chmm_jax.latent import devices, tiles
from chmm_jax.latent import numerics as nx
from chmm_jax.latent.stack import to_paths
from chmm_jax.model.data import Data


class Individuals(NamedTuple):
    """Some individuals' labels [N], states [N, T, C] and data."""

    labels: Array
    states: tiles.First
    data: Data

    @classmethod
    def of(cls, state: MixtureState, data: Data) -> "Individuals":
        return cls(state.labels, tiles.First(state.states), data)

    @property
    def paths(self) -> Array:
        """[T, C, N]."""
        return to_paths(self.states.array)

    @property
    def moves_made(self) -> Array:
        """[T − 1, N]: whether each move lies within its series."""
        return (
            jnp.asarray(self.data.lengths)[None] > nx.positions(len(self.data.symbols) - 1, 1) + 1
        )

    def total(self, function: Callable[[Any, "Individuals"], Any], argument: Any, size: int) -> Any:
        """Add up `function(argument, tile)`, which must count no one whom `Data.hide` has hidden."""

        def on_device(argument: Any) -> Any:
            def on_tile(tile: Individuals, repeated: Array | None) -> Any:
                return function(argument, tile._replace(data=tile.data.hide(repeated)))

            return tiles.sum_over(on_tile, self, size)

        return devices.total(on_device, argument, self.data.axis_name)
