"""`lay_out`: the one place that decides how a data set goes through the forward algorithm.

Identical individuals are merged, and the others are cut into tiles. These are `Trees` where the series can
share their matrices and a CPU does the work, and otherwise plain `Series`. The shapes follow from the model
and the size of the data, so other data of that size reuse every compiled program.
"""

import dataclasses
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
from chmm_jax.likelihood.series import Series, Uncoupled
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import devices, loops, tiles

_MOST_TREE_CELLS, _MOST_TREE_STATES = 2**21, 256
_MOST_TERMS_IN_FLOAT32, _SHORT_SERIES = 2**18, 30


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
        is_traced: if so, all tiles are in use, and every loop has a static length.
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
        return (self.tiles.counts.any(1) * np.arange(1, room + 1, dtype=np.int32)).max()

    @property
    def without_surrogate(self) -> "Layout":
        return self.exact or dataclasses.replace(self, is_approximate=False)

    def tile(self, number: Array) -> Tile:
        return jax.tree.map(lambda x: loops.take(jnp.asarray(x), number), self.tiles)

    def gradient_seconds(self, model: BaseModel) -> float:
        """Estimate one gradient of the posterior on one CPU core."""
        each = (jax.tree.map(lambda x, i=i: x[i], self.tiles) for i in range(self.num_tiles))
        return 5e-5 + sum(tile.gradient_seconds(model) for tile in each)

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
    approximation: Literal["surrogate", "uncoupled"] | None = None,
    num_devices: int = 1,
) -> Layout:
    """Arrange the data for `collapsed`.

    Args:
        model, data: traced data cannot be compared, so they stay as they are.
        counted: a mask of the individuals that count. It changes no shape.
        approximation: a "surrogate" takes the shortcuts that `collapsed.correction` makes up for. With
            "uncoupled", each process is filtered alone.
        num_devices: among how many the tiles will be dealt.
    """
    individuals, is_large = len(data.lengths), _is_large(model, data)
    kind = Uncoupled if approximation == "uncoupled" else Series
    size = tiles.even_size(-(-individuals // num_devices), kind.size(model, data))
    room = -(-individuals // size)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        return _of_traced(model, data, room, size, is_large)
    data = dataclasses.replace(jax.device_get(data), places=None)
    first, which = data.distinct()
    distinct, counts = data.take(first), np.bincount(which, counted).astype(np.int32)

    # Only a long series with forbidden moves is likely to underflow where the posterior is.
    is_safe = len(data.symbols) <= _SHORT_SERIES or not model.dynamics.rules_out_paths
    is_approximate = kind is Uncoupled or bool(approximation and data.may_underflow and is_safe)

    def layout_of(members: Sequence[np.ndarray], own: Sequence[Tile], room: int) -> Layout:
        units, places = model.emissions.log_units(distinct) * counts, np.empty(len(first), np.int32)
        for number, some in enumerate(members):
            places[some] = number * len(own[0].counts) + np.arange(len(some))
        unused = [dataclasses.replace(own[0], counts=0 * own[0].counts)] * (room - len(own))
        return Layout(
            jax.tree.map(lambda *leaves: np.stack(leaves), *own, *unused),
            np.array(
                [units[some].sum() for some in members] + [0] * len(unused), jnp.result_type(float)
            ),
            places[which],
            is_approximate=is_approximate,
            is_large=is_large,
            axis_name=data.axis_name,
        )

    def of_series() -> Layout:
        by_length = np.argsort(distinct.lengths, kind="stable")
        members = np.array_split(
            by_length, max(-(-len(first) // size), min(num_devices, len(first), room))
        )
        own = [
            kind(
                distinct.take(np.resize(some, size)),
                np.pad(counts[some], (0, size - len(some))),
                True,
            )
            for some in members
        ]
        return layout_of(members, own, room)

    needs_rounding = data.gaps is not None
    if kind is Uncoupled or (needs_rounding and not approximation) or not _suits_trees(model, data):
        return of_series()
    if not (grown := _trees(model, data, distinct, counts, num_devices)):
        return of_series()
    if needs_rounding:
        return dataclasses.replace(
            layout_of(*grown), exact=of_series().without_surrogate, is_approximate=True
        )
    return layout_of(*grown)


def for_sampling(
    model: BaseModel, data: Data, counted: Bool[np.ndarray, " N"] | None = None
) -> Layout | None:
    """Return the layout that is fastest to follow, or None if the joint state is too large for any."""
    if model.num_joint_states > joint.MAX_JOINT_STATES:
        return None
    return lay_out(model, data, counted, approximation="surrogate")


def _of_traced(model: BaseModel, data: Data, room: int, size: int, is_large: bool) -> Layout:
    places, individuals = np.arange(room * size).reshape(room, size), len(data.lengths)
    data = dataclasses.replace(data, places=None)
    stacked = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), data.take(places % individuals))
    return Layout(
        Series(stacked, (places < individuals).astype(np.int32)),
        jnp.full(room, model.emissions.log_units(data).sum() / room),
        places.ravel()[:individuals],
        is_large=is_large,
        is_traced=True,
        axis_name=data.axis_name,
    )


def _suits_trees(model: BaseModel, data: Data) -> bool:
    is_small = (
        data.symbols[:, 0].size <= _MOST_TREE_CELLS and model.num_joint_states <= _MOST_TREE_STATES
    )
    return is_small and data.log_evidence is None and jax.default_backend() == "cpu"


def _trees(
    model: BaseModel, whole: Data, distinct: Data, counts: np.ndarray, num_devices: int
) -> tuple[list[np.ndarray], Sequence[Tile], int] | None:
    """Return the members of each tile, the tiles and the room for tiles; or None if trees will not do."""
    num_classes, route = None, None
    if whole.gaps is None:
        given = jax.tree.leaves((distinct.transition_covariates, distinct.ending_covariates))
        if all((x == x[:1]).all() for x in given):
            route = growing.route_on_a_grid(growing.results_of(model, distinct)[1])
    elif classed := surrogate.in_classes(model, distinct, len(whole.lengths)):
        distinct, num_classes = classed
        route = surrogate.route(model, distinct, counts, whole.symbols[:, 0].size)
    if route is None:
        return None
    if num_classes is None:
        num_classes = growing.classes_of(distinct)[0].size
        if num_classes > surrogate.FEW_CLASSES:
            return None
    room = growing.Room.for_data(model, whole, num_classes)
    grown = growing.grow(model, distinct, counts, route, room, num_devices)
    return grown and (*grown, max(room.tiles, num_devices))


def _is_large(model: BaseModel, data: Data) -> bool:
    """Say whether float32 may miss the log-likelihood by 0.05.

    At each step every process adds a rounding error. So does every result, in proportion to the size of its
    log-probability, which for a measurement depends on its units.
    """
    steps, _, individuals = data.symbols.shape
    cells = steps * individuals * devices.count(data.axis_name)
    terms = cells * sum(max(math.log(symbols) - 1, 1) for symbols in model.num_symbols if symbols)
    if data.readings is not None:
        kinds = concrete(data.readings.kinds)
        for place, family in enumerate(filter(None, model.channel_families)):
            typical = family.priors["location"].middle
            size = math.log1p(abs(typical)) if family.is_count else abs(family.log_unit)
            count = cells if kinds is None else np.count_nonzero(kinds[:, place] >= 0)
            terms += count * (1 + max(size, 1))
    return bool(max(terms, cells * len(model.num_states)) > _MOST_TERMS_IN_FLOAT32)
