"""Builds the tiles of `trees` from a data set. All of it is NumPy, and is done once."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from chmm_jax.likelihood.trees import Middles, Nodes, Powers, Trees
from chmm_jax.model.data import Data
from chmm_jax.model.dynamics.base import MoveCovariates
from chmm_jax.model.structure import BaseModel

_COMMON_GAP = 0.1
"""On a grid, a gap between visits gets a matrix of its own if it makes up this share of all gaps."""

_NODES_IN_A_ROW, _FLOATS_IN_A_ROW, _FLOATS_IN_A_TILE = 128, 8000, 2**17
_MOST_ROWS, _MOST_SERIES, _FEW_ROOTS, _FEW_PATTERNS = 1024, 4096, 8, 64


class Route(NamedTuple):
    """Where the series stop, and the gaps that they cross.

    Attributes:
        stops: the step of each stop, and −1 after the last.
        gaps: which gap leads on from each stop.
        powers: how the matrix of each gap is made.
    """

    stops: Int[np.ndarray, "stop N"]
    gaps: Int[np.ndarray, "stop-1 N"]
    powers: Powers


def addition_chain(
    lengths: Float[np.ndarray, " gap"],
    unit: float,
    tolerance: float,
    most_products: int,
    most_gaps: int,
) -> Powers | None:
    """Reach each length, in units, by adding up earlier ones. Return None if that takes too many sums."""
    known, factors = np.array([0, 1]), []
    for length in np.sort(lengths):
        while abs(known - length).min() > (error := max(tolerance * length, 0.5)):
            sums = known[:, None] + known
            best = np.where(sums <= length + error, abs(sums - length), np.inf).argmin()
            factors.append(divmod(best, len(known)))
            known = np.append(known, sums.flat[best])
            if len(factors) > most_products:
                return None
    nearest = abs(known[:, None] - lengths).argmin(0)
    chain = _padded(np.reshape(factors, (-1, 2)), most_products), np.int32(len(factors))
    return Powers._make(
        (np.asarray(unit, jnp.result_type(float)), *chain, _padded(nearest, most_gaps, nearest[0]))
    )


def _padded(indices: np.ndarray, length: int, value: int = 0) -> np.ndarray:
    widths = [(0, length - len(indices))] + [(0, 0)] * (indices.ndim - 1)
    return np.pad(indices, widths, constant_values=value).astype(np.int32)


def route_on_a_grid(model: BaseModel, data: Data) -> Route:
    """Stop at step 0 and at every visit. A rare gap is crossed in several common ones."""
    is_visit = _results_of(model, data)[1]
    steps, count = is_visit.shape
    now = np.arange(steps)[:, None]
    later = np.vstack([np.where(is_visit, now, steps)[1:], np.full(count, steps)])
    following = np.minimum.accumulate(later[::-1])[::-1]
    spans = (following - now)[(is_visit | (now == 0)) & (following < steps)]
    frequency, room = (
        np.bincount(spans, minlength=2),
        min(steps - 1, math.ceil(math.log2(steps)) + 1),
    )
    ladder = 4 ** np.arange(16)
    ladder = ladder[(ladder == 1) | (4 * ladder <= len(frequency))]
    common = np.argsort(-frequency)[: np.count_nonzero(frequency > _COMMON_GAP * len(spans))]
    for kept in reversed(range(len(common) + 1)):
        gaps = np.union1d(ladder, common[:kept])
        if len(gaps) <= max(room, 1) and (
            powers := addition_chain(gaps, 1, 0, max(room - 1, 0), max(room, 1))
        ):
            break
    assert powers is not None
    stops = [np.zeros(count, int)]
    while (stops[-1] >= 0).any():
        visit = following[stops[-1], np.arange(count)]
        longest = gaps[np.searchsorted(gaps, visit - stops[-1], side="right") - 1]
        stops.append(np.where((stops[-1] >= 0) & (visit < steps), stops[-1] + longest, -1))
    return Route(np.stack(stops[:-1]), np.searchsorted(gaps, np.diff(stops[:-1], axis=0)), powers)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in order, and which of them each row is."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    which = np.empty(len(rows), int)
    which[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], which


def _results_of(model: BaseModel, data: Data) -> tuple[Data, Bool[np.ndarray, "T N"]]:
    """Return the data with only what is evidence at a step, and mark the steps that have any."""
    results = Data(lengths=data.lengths, **data.results)
    has_results = np.asarray(data.has_results)
    if not model.endings:
        return results, has_results
    endings, is_last = model.endings.as_evidence(data)
    return dataclasses.replace(results, **endings), has_results | is_last


def _patterns(
    results: Data, is_visit: Bool[np.ndarray, "T N"]
) -> tuple[Data, Int[np.ndarray, "T N"]]:
    """Return the distinct results of a visit, with none first, and which of them each step has."""
    (steps, individuals), blank = (
        np.nonzero(is_visit),
        results.at_steps(np.array([-1])).take(np.array([0])),
    )

    def at_visits(nothing: np.ndarray, array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:
            return np.ones(1 + len(steps), np.int32)
        return np.concatenate(
            [nothing, np.moveaxis(array[steps, ..., individuals], 0, -1)[None]], axis=-1
        )

    visits = jax.tree.map(at_visits, blank, results)
    first, which = visits.distinct()
    order = np.argsort(first)
    shown = np.zeros(is_visit.shape, int)
    shown[is_visit] = np.argsort(order)[which[1:]]
    return visits.take(first[order]), shown


def classes_of(data: Data) -> tuple[MoveCovariates, Int[np.ndarray, "T N"]]:
    """Return the distinct covariates of the moves and the hazards, and which of them each move has."""
    both = MoveCovariates(data.transition_covariates, data.ending_covariates)
    if not (given := jax.tree.leaves(both)):
        return both, np.zeros(data.symbols[:, 0].shape, int)
    rows = np.concatenate(given, axis=1).swapaxes(1, 2)
    distinct, which = _distinct_rows(rows.reshape(-1, rows.shape[2]))
    parts = np.split(distinct.T, np.cumsum([x.shape[1] for x in given])[:-1])
    return jax.tree.unflatten(jax.tree.structure(both), parts), which.reshape(rows.shape[:2])


class _Paths(NamedTuple):
    """Each series as its stops' patterns, the matrices that lead on from them, and its last stop."""

    patterns: Int[np.ndarray, "stop N"]
    matrices: Int[np.ndarray, "stop-1 N"]
    last: Int[np.ndarray, " N"]


class _Tree(NamedTuple):
    """Nodes, and each series' node at each level. Level 0 holds the roots. A series that has ended has −1."""

    nodes: Int[np.ndarray, "node 3"]  # The parent, the pattern and the matrix.
    paths: Int[np.ndarray, "level N"]


def _tree(
    roots: np.ndarray, patterns: np.ndarray, matrices: np.ndarray, exists: np.ndarray, first: int
) -> _Tree:
    """Merge the series level by level. The arrays are [level, N], and the nodes are numbered from `first`."""
    paths, nodes = [roots], [np.zeros((0, 3), int)]
    for pattern, matrix, goes_on in zip(patterns, matrices, exists, strict=True):
        distinct, which = _distinct_rows(np.stack([paths[-1], pattern, matrix], 1)[goes_on])
        paths.append(np.full(len(roots), -1))
        paths[-1][goes_on] = first + which
        nodes.append(distinct)
        first += len(distinct)
    return _Tree(np.concatenate(nodes), np.stack(paths))


def _best_cut(prefixes: _Tree, suffixes: _Tree, last: np.ndarray, row_size: int) -> int:
    """Return the number of stops before the middle one for which the fewest rows are needed."""
    levels = len(prefixes.paths)
    level, series = np.nonzero(suffixes.paths[1:] >= 0)
    # A node of the suffixes is needed by every cut before the latest stop that it stands for.
    latest = np.zeros(suffixes.paths.max() + 1, int)
    np.maximum.at(latest, suffixes.paths[1:][level, series], last[series] - level)
    after = np.cumsum(np.bincount(latest, minlength=levels + 1)[::-1])[::-1][1:]
    before = np.cumsum([0, *(len(np.unique(row[row >= 0])) for row in prefixes.paths[1:])])
    depth = np.maximum(np.arange(levels), np.arange(levels)[::-1])
    return int(np.argmin((before + after) / row_size + depth))


def _heights(parents: np.ndarray, ends: np.ndarray, num_roots: int) -> np.ndarray:
    """Count the steps from each node to the furthest of `ends` below it. It is zero if there is none."""
    heights, nodes, depth = np.zeros(len(parents), int), np.unique(ends), 0
    while len(nodes := nodes[nodes >= num_roots]):
        heights[nodes] = depth = depth + 1
        nodes = np.unique(parents[nodes])
    return heights


def _packed(
    nodes: np.ndarray, heights: np.ndarray, num_roots: int, lanes: int, width: int
) -> np.ndarray:
    """Fill rows [row, lane, width] with nodes whose parents are done, the highest first. 0 is no node."""
    (parents, _, matrices), needed = nodes.T, np.flatnonzero(heights)
    by_parent = needed[np.argsort(parents[needed], kind="stable")]
    sorted_parents = parents[by_parent]

    def children(nodes: np.ndarray) -> np.ndarray:
        first, stop = (np.searchsorted(sorted_parents, nodes + shift) for shift in (0, 1))
        counts = stop - first
        return by_parent[np.repeat(stop - counts.cumsum(), counts) + np.arange(counts.sum())]

    ready, rows = children(np.arange(num_roots)), []
    while len(ready):
        ready, row = (
            ready[np.argsort(-heights[ready], kind="stable")],
            np.zeros((lanes, width), int),
        )
        for lane in row:
            if len(ready):
                chosen = np.flatnonzero(matrices[ready] == matrices[ready[0]])[:width]
                lane[: len(chosen)], ready = ready[chosen], np.delete(ready, chosen)
        rows.append(row)
        ready = np.append(ready, children(row[row > 0]))
    return np.array(rows, int).reshape(-1, lanes, width)


class Room(NamedTuple):
    """The shapes of a tile, and the most tiles. They follow from the size of the data and from their kind."""

    tiles: int
    rows: int
    lanes: int
    width: int
    series: int
    middles: int
    roots: int
    classes: int
    patterns: int

    @classmethod
    def for_data(cls, model: BaseModel, data: Data, num_classes: int) -> "Room":
        steps, _, individuals = data.symbols.shape
        entries = model.num_clusters * model.num_joint_states
        lanes = 4 if data.gaps is None and num_classes == 1 else 8
        width = min(_NODES_IN_A_ROW // lanes, 8 * math.ceil(individuals / 120), individuals)
        unshared = math.ceil(steps * individuals / (lanes * width))
        rows = _num_rows(data, unshared, lanes * width * entries)
        middles = min(individuals, max(_FLOATS_IN_A_ROW // max(entries, 20), 64))
        series = middles * math.ceil(min(individuals, _MOST_SERIES) / middles)
        most_visits = min(steps * individuals, rows * lanes * width + series) + 1
        patterns = _num_patterns(model, data, num_classes) + series * (data.exposures is not None)
        roots = 1
        if data.initial_covariates is not None:
            are_few = len(_distinct_rows(np.transpose(data.initial_covariates))[0]) <= _FEW_ROOTS
            roots = _FEW_ROOTS if are_few else series
        return cls(
            tiles=2 * math.ceil(2 * unshared / rows + individuals / series),
            rows=rows,
            lanes=lanes,
            width=width,
            series=series,
            middles=middles,
            roots=roots,
            classes=num_classes,
            patterns=min(patterns, most_visits) if data.is_categorical else most_visits,
        )


def _num_rows(data: Data, unshared: int, floats_in_a_row: int) -> int:
    """Make room for half the longest series, and for the nodes that usual data have.

    Every gradient fills the room with zeros, so too much of it costs time, as a second tile does.
    """
    sharing = 16 if data.gaps is None and data.is_categorical else 3
    in_the_cache = _FLOATS_IN_A_TILE // floats_in_a_row
    usual = max(math.ceil(unshared / sharing) + 2, min(unshared, in_the_cache // 8))
    return min(len(data.symbols) // 2 + 2 + min(usual, in_the_cache), _MOST_ROWS)


def _num_patterns(model: BaseModel, data: Data, num_classes: int) -> int:
    """Count the possible results of a visit. If they are many, see whether every visit has all channels."""
    count = math.prod(symbols + 1 for symbols in model.num_symbols)
    if count > _FEW_PATTERNS and (data.observed == data.has_results[:, None]).all():
        count = math.prod(model.num_symbols) + 1
    return count * (1 + len(model.causes) * num_classes)


@dataclasses.dataclass(frozen=True)
class _Grower:
    """What all tiles of a data set are made from."""

    num_clusters: int
    room: Room
    data: Data
    counts: np.ndarray
    patterns: Data
    classes: MoveCovariates
    powers: Powers
    paths: _Paths

    def tiles(self, members: np.ndarray) -> Iterator[tuple[np.ndarray, Trees | None]]:
        """Split some individuals until each part fits a tile. A series that fits none gets None."""
        parts = math.ceil(len(members) / self.room.series)
        found = self._tile(members) if parts == 1 else parts
        if isinstance(found, Trees) or len(members) == 1:
            yield members, found if isinstance(found, Trees) else None
        else:
            for part in np.array_split(members, min(found, len(members))):
                yield from self.tiles(part)

    def _cut(self, paths: _Paths, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nodes of both trees, each series' node [2, N] in each, and its middle pattern."""
        (patterns, matrices, last), num_roots = paths, 1 + self.room.roots
        level, everyone = np.arange(last.max())[:, None], np.arange(len(last))
        exists, back = level < last, np.maximum(last - level, 1)
        prefixes = _tree(
            1 + roots, patterns[: len(level)], matrices[: len(level)], exists, num_roots
        )
        suffixes = _tree(
            np.zeros_like(roots),
            np.take_along_axis(patterns, back, 0),
            np.take_along_axis(matrices, back - 1, 0)
            + len(self.powers.of_gaps) * self.classes.size,
            exists,
            num_roots + len(prefixes.nodes),
        )
        middle = np.minimum(
            _best_cut(prefixes, suffixes, last, self.room.lanes * self.room.width), last
        )
        ends = np.stack([prefixes.paths[middle, everyone], suffixes.paths[last - middle, everyone]])
        nodes = np.concatenate([np.zeros((num_roots, 3), int), prefixes.nodes, suffixes.nodes])
        return nodes, ends, patterns[middle, everyone]

    def _tile(self, members: np.ndarray) -> Trees | int:
        """Return the tile of these individuals, or else into how many parts they should be split."""
        room, data = self.room, self.data.take(members)
        paths = _Paths(*(x[..., members] for x in self.paths))
        used = np.union1d(0, paths.patterns)
        initial, roots = None, np.zeros(len(members), int)
        if data.initial_covariates is not None:
            distinct, roots = _distinct_rows(np.transpose(data.initial_covariates))
            initial = distinct[np.arange(room.roots) % len(distinct)].T
        nodes, ends, middle = self._cut(
            paths._replace(patterns=used.searchsorted(paths.patterns)), roots
        )
        heights, row_size = _heights(nodes[:, 0], ends, 1 + room.roots), room.lanes * room.width
        if (fullness := np.count_nonzero(heights) / (room.rows * row_size)) > 1:
            return math.ceil(1.25 * fullness)
        packed = _packed(nodes, heights, 1 + room.roots, room.lanes, room.width)
        if len(packed) > room.rows or len(used) > room.patterns:
            return 2
        # Node 0 is a root whose parent and pattern are 0, so it also serves to fill empty places.
        count, clusters = len(packed), self.num_clusters
        places = np.arange(len(nodes) * clusters).reshape(-1, clusters)
        by_row = np.arange(packed.size * clusters).reshape(count, room.lanes, clusters, room.width)
        places[packed[packed > 0]] = (1 + room.roots) * clusters + by_row.swapaxes(2, 3)[packed > 0]
        parents, patterns, matrices = np.moveaxis(nodes[_padded(packed, room.rows)], 3, 0)
        in_rows = (
            places[parents].swapaxes(2, 3),
            patterns,
            matrices[:, :, :1] * clusters + np.arange(clusters),
        )
        filled = _padded(np.arange(len(members)), room.series)
        series = filled.reshape(-1, room.middles)
        in_middle_rows = places[ends[:, series]].transpose(1, 0, 3, 2), middle[series][:, None]
        on_clusters = Data(
            data.symbols[:0],
            data.lengths,
            data.membership_covariates,
            labels=data.labels,
            case_weights=data.case_weights,
        )
        return Trees(
            dataclasses.replace(on_clusters.take(filled), may_underflow=data.may_underflow),
            _padded(self.counts[members], room.series).astype(np.int32),
            self.patterns.take(_padded(used, room.patterns)),
            initial,
            self.classes,
            self.powers,
            Nodes._make(np.int32(x) for x in (*in_rows, count)),
            Middles._make(
                np.int32(x) for x in (*in_middle_rows, -(-len(members) // series.shape[1]))
            ),
        )


def grow(
    model: BaseModel,
    data: Data,
    counts: Int[np.ndarray, " N"],
    route: Route,
    room: Room,
    fewest_tiles: int,
) -> tuple[list[np.ndarray], list[Trees]] | None:
    """Return the members of each tile and the tiles, or None if the series do not fit the room."""
    patterns, shown = _patterns(*_results_of(model, data))
    classes, of_moves = classes_of(data)
    classes = jax.tree.map(lambda x: x[:, np.arange(room.classes) % x.shape[1]], classes)
    stops, everyone = route.stops, np.arange(len(counts))
    matrices = route.gaps * classes.size + of_moves[stops[:-1], everyone]
    paths = _Paths(
        np.where(stops >= 0, shown[stops, everyone], 0), matrices, (stops >= 0).sum(0) - 1
    )
    grower = _Grower(model.num_clusters, room, data, counts, patterns, classes, route.powers, paths)
    # Series that begin alike go in the same tile.
    parts = np.array_split(np.lexsort(paths.patterns[::-1]), min(fewest_tiles, len(counts)))
    members: list[np.ndarray] = []
    tiles: list[Trees] = []
    for own, tile in (pair for part in parts for pair in grower.tiles(part)):
        if tile is None or len(tiles) == max(room.tiles, fewest_tiles):
            return None
        members.append(own)
        tiles.append(tile)
    return members, tiles
