"""Sums over the labels and states of all individuals, on all tiles and all devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Int

from chmm_jax.latent.stack import to_paths
from chmm_jax.model.data import Data
from chmm_jax.numerics import devices, tiles


class Individuals(NamedTuple):
    """Some individuals' labels [N], states [N, T, C] and data."""

    labels: Array
    states: tiles.IndividualsFirst
    data: Data

    @property
    def paths(self) -> Int[Array, "T C N"]:
        """[T, C, N]."""
        return to_paths(self.states.array)

    @property
    def moves_made(self) -> Bool[Array, "T-1 N"]:
        """[T − 1, N]: whether each move lies within its series."""
        return self.data.at_risk[1:]

    def total(self, function: Callable[[Any, "Individuals"], Any], argument: Any, size: int) -> Any:
        """Add up `function(argument, tile)`, which must count only those who are `included`."""

        def on_device(argument: Any) -> Any:
            def on_tile(tile: Individuals, repeated: Array | None) -> Any:
                return function(argument, tile._replace(data=tile.data.leave_out(repeated)))

            return tiles.sum_over(on_tile, self, size)

        return devices.total(on_device, argument, self.data.axis_name)
