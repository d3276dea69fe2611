"""`lay_out`: the one place that decides how a data set goes through the forward algorithm.

Identical individuals are merged, and the others are cut into tiles. These are `Trees` where the series can
share their matrices and a CPU does the work, and otherwise plain `Series`. The shapes follow from the model
and the size of the data, so other data of that size reuse every compiled program.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from chmm_jax.errors import concrete
from chmm_jax.latent import joint
from chmm_jax.likelihood import growing, surrogate
from chmm_jax.likelihood.forward import Tile
from chmm_jax.likelihood.series import Series, Uncoupled, Visits
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import devices, hardware, loops, tiles

Approximation = Literal["surrogate", "uncoupled"] | None

_MOST_TREE_CELLS, _MOST_TREE_STATES = 2**21, 256
_MOST_TERMS_IN_FLOAT32, _SHORT_SERIES = 2**18, 30
_GAIN_OF_AN_ACCELERATOR = 10
"""A cautious guess. It speeds up a gradient's few wide operations, and not a sweep's many narrow ones."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """A data set as `collapsed` takes it.

    Attributes:
        tiles: stacked along a first axis. Those that are in use come first.
        log_units: for each tile, what frees its log-likelihood of the measured channels' units.
        places: each individual's place among those of all tiles.
        exact: if the tiles hold the rounded data of a surrogate, the layout of the true data.
        is_approximate: whether the tiles' likelihood only guides a search or a trajectory. It is then not
            checked for underflow, which would make its gradient take three times as long to compile.
        is_large: whether the log-likelihood of the whole data set needs float64.
        is_traced: if so, all tiles are in use.
        axis_name: the axis of a `jax.shard_map` along which other devices hold more tiles.
    """

    tiles: Tile
    log_units: Float[Array | np.ndarray, " tile"]
    places: Int[Array | np.ndarray, " N"] | None
    exact: "Layout | None" = None
    is_approximate: bool = dataclasses.field(default=False, metadata={"static": True})
    is_large: bool = dataclasses.field(default=False, metadata={"static": True})
    is_traced: bool = dataclasses.field(default=False, metadata={"static": True})
    axis_name: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def num_tiles(self) -> loops.Count:
        """How many tiles are in use."""
        if (room := len(self.log_units)) == 1 or self.is_traced:
            return room
        return (
            self.tiles.counts.any(1).astype(np.int32) * np.arange(1, room + 1, dtype=np.int32)
        ).max()

    @property
    def without_surrogate(self) -> "Layout":
        return self.exact or dataclasses.replace(self, is_approximate=False)

    def tile(self, number: Array) -> Tile:
        return jax.tree.map(lambda x: loops.take(jnp.asarray(x), number), self.tiles)

    def gradient_seconds(self, model: BaseModel) -> float:
        """Estimate one gradient of the posterior, on one CPU core or on an accelerator."""
        each = (jax.tree.map(lambda x, i=i: x[i], self.tiles) for i in range(self.num_tiles))
        seconds = sum(tile.gradient_seconds(model) for tile in each)
        return 5e-5 + seconds / (1 if hardware.is_cpu() else _GAIN_OF_AN_ACCELERATOR)

    def padded(self, num_devices: int, axis_name: str) -> "Layout":
        """Return the layout with its tiles dealt out, so that devices can split their axis."""
        room = len(self.log_units)
        order = np.arange(room + -room % num_devices).reshape(-1, num_devices).T.ravel()
        dealt = jax.tree.map(lambda x: x[order % room], self.tiles)
        dealt = dataclasses.replace(dealt, counts=dealt.counts * (order < room)[:, None])
        log_units = self.log_units[order % room] * (order < room)
        return dataclasses.replace(
            self, tiles=dealt, log_units=log_units, places=None, axis_name=axis_name
        )


def lay_out(
    model: BaseModel,
    data: Data,
    counted: Bool[np.ndarray, " N"] | None = None,
    *,
    approximation: Approximation = None,
    num_devices: int = 1,
) -> Layout:
    """Arrange the data for `collapsed`.

    Args:
        model, data: traced data cannot be compared, so they stay as they are.
        counted: a mask of the individuals that count. It changes no shape.
        approximation: a "surrogate" takes the shortcuts that `collapsed_target.correction` makes up for. With
            "uncoupled", each process is filtered alone.
        num_devices: among how many the tiles will be dealt.
    """
    kind = Uncoupled if approximation == "uncoupled" else Series
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        exact = _of_traced(model, data, kind)
    else:
        merged = _Merged(model, data, counted, num_devices)
        trees = kind is Series and data.gaps is None and merged.as_trees()
        exact = trees or merged.as_series(kind)
        may_round = approximation == "surrogate" and data.gaps is not None
        if may_round and (rounded := merged.as_rounded_trees()):
            return dataclasses.replace(rounded, exact=exact, is_approximate=True)
    if kind is Uncoupled:
        return dataclasses.replace(exact, is_approximate=True)
    # Only a long series with forbidden moves is likely to underflow where the posterior is.
    is_safe = len(data.symbols) <= _SHORT_SERIES or not model.dynamics.rules_out_paths
    return dataclasses.replace(
        exact, is_approximate=bool(approximation and data.may_underflow and is_safe)
    )


def for_sampling(
    model: BaseModel, data: Data, counted: Bool[np.ndarray, " N"] | None = None
) -> Layout | None:
    """Return the layout that is fastest to follow, or None if the joint state is too large for any."""
    if model.num_joint_states > joint.MAX_JOINT_STATES:
        return None
    return lay_out(model, data, counted, approximation="surrogate")


def _of_traced(model: BaseModel, data: Data, kind: type[Series]) -> Layout:
    individuals = len(data.lengths)
    size = tiles.even_size(individuals, kind.size(model, data))
    room = -(-individuals // size)
    places = np.arange(room * size).reshape(room, size)
    data = dataclasses.replace(data, places=None)
    stacked = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), data.take(places % individuals))
    series = kind(stacked, (places < individuals).astype(np.int32))
    return Layout(
        jax.vmap(Visits.of)(series) if kind is Series and Visits.suits(model, data) else series,
        jnp.full(room, model.emissions.log_units(data).sum() / room),
        places.ravel()[:individuals],
        is_large=_is_large(model, data),
        is_traced=True,
        axis_name=data.axis_name,
    )


class _Merged:
    """The distinct individuals of a data set, and the ways to cut them into tiles."""

    def __init__(
        self, model: BaseModel, data: Data, counted: np.ndarray | None, num_devices: int
    ) -> None:
        self.model, self.num_devices = model, num_devices
        self.whole = dataclasses.replace(jax.device_get(data), places=None)
        first, self.which = self.whole.distinct()
        self.data = self.whole.take(first)
        self.counts = np.bincount(self.which, counted).astype(np.int32)
        self.cells = data.symbols[:, 0].size

    def as_series(self, kind: type[Series]) -> Layout:
        """Series of like lengths go in one tile, whose loop on a CPU ends with the longest.

        An accelerator would wait for the host at each turn of such a loop.
        """
        individuals, count = len(self.which), len(self.counts)
        size = tiles.even_size(
            -(-individuals // self.num_devices), kind.size(self.model, self.whole)
        )
        room = -(-individuals // size)
        used = max(-(-count // size), min(self.num_devices, count, room))
        members = np.array_split(np.argsort(self.data.lengths, kind="stable"), used)

        def tile(some: np.ndarray) -> Series:
            counts = np.pad(self.counts[some], (0, size - len(some)))
            data = self.data.take(np.resize(some, size))
            return kind(data, counts, hardware.is_cpu(), self._has_fixed_inputs)

        return self._stacked(members, list(map(tile, members)), room)

    @functools.cached_property
    def _has_fixed_inputs(self) -> bool:
        given = jax.tree.leaves((self.data.transition_covariates, self.data.ending_covariates))
        return all((x == x[:1]).all() for x in given)

    @property
    def _suits_trees(self) -> bool:
        is_small = (
            self.cells <= _MOST_TREE_CELLS and self.model.num_joint_states <= _MOST_TREE_STATES
        )
        own = self.data.log_evidence, self.data.levels, self.data.jumps
        return is_small and all(x is None for x in own) and hardware.is_cpu()

    def as_trees(self) -> Layout | None:
        """On a grid, that needs covariates of the moves and the hazards that never change."""
        if not (self._suits_trees and self._has_fixed_inputs):
            return None
        return self._grown(self.data, None, growing.route_on_a_grid(self.model, self.data))

    def as_rounded_trees(self) -> Layout | None:
        classed = self._suits_trees and surrogate.in_classes(self.model, self.data, len(self.which))
        route = classed and surrogate.route(self.model, self.data, self.counts, self.cells)
        return self._grown(*classed, route) if classed and route else None

    def _grown(self, data: Data, num_classes: int | None, route: growing.Route) -> Layout | None:
        if num_classes is None:
            num_classes = growing.classes_of(data)[0].size
            if num_classes > surrogate.FEW_CLASSES:
                return None
        room = growing.Room.for_data(self.model, self.whole, num_classes)
        grown = growing.grow(self.model, data, self.counts, route, room, self.num_devices)
        return self._stacked(*grown, max(room.tiles, self.num_devices)) if grown else None

    def _stacked(self, members: Sequence[np.ndarray], used: Sequence[Tile], room: int) -> Layout:
        of_each = self.model.emissions.log_units(self.data) * self.counts
        log_units, places = (
            np.zeros(room, jnp.result_type(float)),
            np.empty(len(self.counts), np.int32),
        )
        for number, some in enumerate(members):
            log_units[number] = of_each[some].sum()
            places[some] = number * len(used[0].counts) + np.arange(len(some))
        unused = [dataclasses.replace(used[0], counts=0 * used[0].counts)] * (room - len(used))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *used, *unused)
        is_large = _is_large(self.model, self.whole)
        return Layout(
            stacked,
            log_units,
            places[self.which],
            is_large=is_large,
            axis_name=self.whole.axis_name,
        )


def _is_large(model: BaseModel, data: Data) -> bool:
    """Say whether float32 may miss the log-likelihood by 0.05.

    At each step every process adds a rounding error. So does every result, in proportion to the size of its
    log-probability, which for a measurement depends on its units.
    """
    steps, _, individuals = data.symbols.shape
    cells = steps * individuals * devices.count(data.axis_name)
    if data.case_weights is not None and (weights := concrete(data.case_weights)) is not None:
        cells = int(cells * max(weights.mean(), 1))
    terms = cells * sum(max(math.log(symbols) - 1, 1) for symbols in model.num_symbols if symbols)
    if data.readings is not None:
        kinds = concrete(data.readings.kinds)
        for place, family in enumerate(filter(None, model.channel_families)):
            typical = family.untraced.priors["location"].middle
            size = math.log1p(abs(typical)) if family.is_count else abs(family.untraced.log_unit)
            count = cells if kinds is None else np.count_nonzero(kinds[:, place] >= 0)
            terms += count * (1 + max(size, 1))
    return bool(max(terms, cells * len(model.num_states)) > _MOST_TERMS_IN_FLOAT32)
