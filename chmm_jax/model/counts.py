"""Sums over the labels and states of all individuals. Counts are integers, so they are exact at any N."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Int, PyTree

from chmm_jax.latent.stack import to_paths
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.tiling import tile_size
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import devices, tiles


class Individuals(NamedTuple):
    """Some individuals' labels [N], states [N, T, C] and data."""

    labels: Array
    states: tiles.IndividualsFirst
    data: Data

    @property
    def paths(self) -> Int[Array, "T C N"]:
        return to_paths(self.states.array)

    @property
    def moves_made(self) -> Bool[Array, "T-1 N"]:
        """Whether each move lies within its series."""
        return self.data.at_risk[1:]

    def total(
        self, function: Callable[[PyTree, "Individuals"], PyTree], argument: PyTree, size: int
    ) -> PyTree:
        """Add up `function(argument, tile)`, which must count only those who are `included`."""

        def on_device(argument: PyTree) -> PyTree:
            def on_tile(tile: Individuals, repeated: Array | None) -> PyTree:
                return function(argument, tile._replace(data=tile.data.leave_out(repeated)))

            return tiles.sum_over(on_tile, self, size)

        return devices.total(on_device, argument, self.data.axis_name)


Count = Callable[[BaseModel, Individuals], Array]


def _of_everyone(count: Count) -> Count:
    """Turn a count of some individuals into one that adds up all tiles and devices."""

    @functools.wraps(count)
    def total(model: BaseModel, everyone: Individuals) -> Array:
        size = tile_size(model, everyone.data)
        return everyone.total(lambda _, tile: count(model, tile), None, size)

    return total


@_of_everyone
def labels(model: BaseModel, some: Individuals) -> Int[Array, " M"]:
    """Return the size of each cluster."""
    return nx.tally((model.num_clusters,), (some.labels,), some.data.included)


@_of_everyone
def movers(model: BaseModel, some: Individuals) -> Int[Array, " M"]:
    """Return how many individuals of each cluster make at least one move."""
    return nx.tally((model.num_clusters,), (some.labels,), some.data.lengths > 1)


@_of_everyone
def initial(model: BaseModel, some: Individuals) -> Array:
    """Count the first states, in the shape of the block `initial`."""
    first = to_paths(some.states.array[:, :1])[0]
    shape = (model.num_clusters, len(first), max(model.latent_states))
    counts = nx.tally(
        shape, (some.labels, nx.positions(len(first), 1), first), some.data.at_risk[0]
    )
    return counts.reshape(model.blocks["initial"].shape)


@_of_everyone
def emission(model: BaseModel, some: Individuals) -> Int[Array, "M D K L"]:
    """Count how often each state showed each symbol."""
    return model.emissions.count_symbols(
        some.labels, model.dynamics.process_paths(some.paths), some.data
    )


@_of_everyone
def moves(model: BaseModel, some: Individuals) -> Int[Array, "M C K S"]:
    """Count how often each latent process moved to each state from each joint state."""
    return model.dynamics.count_moves(some.labels, some.paths, some.data.at_risk)
