"""Lays out series as two trees, so that work they have in common is done once.

Series that begin alike have the same forward probabilities, and series that end alike have the same
backward messages. Each series is therefore cut at a middle visit. The visits before it form a path
in a tree of beginnings, and those after it a path in a tree of endings. A node of either tree stands
for one product: its parent's vector, times the evidence of one visit, times one transition matrix.

The nodes are then packed into rows for a scan. A row has a few lanes of equal width. The nodes of a
lane share their matrix, and every parent lies in an earlier row. All of this is NumPy, and is done
once for a data set; `tree_pass` does the arithmetic.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from chmm_jax.model.data import Data

_COMMON_GAP = 0.1
"""A gap between visits gets a matrix power of its own if it makes up this share of all gaps."""

_ROW_COST, _LANE_COST = 3000, 200
"""The fixed costs of a row, and of a lane in one cluster, counted in entries of a node's vector."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trees:
    """The distinct individuals of a data set, laid out for `tree_pass`.

    Each node, pattern and matrix has one copy for each cluster, and the indices count those copies.
    The first vectors are the root of the endings and the roots of the beginnings; the nodes follow,
    row by row. Each cluster's copy of a lane is a lane of its own.

    Attributes:
        data: their data. If those cannot underflow, only what acts on the cluster alone is kept.
        counts: [N], how many individuals each stands for.
        patterns: the distinct results of a visit, each as an individual with one step. The first has all
            missing.
        initial_covariates: [Q, root], the distinct covariates of the first states, or None.
        transition_covariates: [Q, arm], the distinct covariates of the moves, or None.
        parents, evidence: [row, node], each node's parent vector and its pattern.
        matrices: [row, lane], each lane's matrix, counted over (direction, gap, arm, cluster).
        before, middle, after: [M, N], each series' forward vector at its middle visit, that
            visit's pattern, and its backward message there.
        gaps: the numbers of steps that the matrices span.
        is_large: whether the whole data set is, in the sense of `Data.is_large`.
    """

    data: Data
    counts: Any
    patterns: Data
    initial_covariates: Any
    transition_covariates: Any
    parents: Any
    evidence: Any
    matrices: Any
    before: Any
    middle: Any
    after: Any
    gaps: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    is_large: bool = dataclasses.field(metadata={"static": True})


class _Tree(NamedTuple):
    """Nodes with their parent, pattern and matrix, and [level, N]: each series' node at each level.

    Level 0 holds the roots, which are numbered before the nodes. A series that has ended has −1.
    """

    parents: np.ndarray
    evidence: np.ndarray
    matrices: np.ndarray
    paths: np.ndarray


def grow(data: Data, counts: np.ndarray, clusters: int, states: int, is_large: bool) -> Trees:
    """Lay out distinct individuals, whose transition covariates must be constant in time."""
    count, (patterns, shown) = len(counts), _patterns(data)
    gaps, stops = _stops(shown)
    initial, root = _distinct_columns(data.initial_covariates, count)
    transition, arm = _distinct_columns(
        None if data.transition_covariates is None else data.transition_covariates[0], count
    )
    everyone, last = np.arange(count), (stops >= 0).sum(0) - 1
    arms, num_roots = arm.max() + 1, root.max() + 2
    shown = shown[stops, everyone]
    onward = np.searchsorted(gaps, np.diff(stops, axis=0)) * arms + arm[None]

    level = np.arange(len(onward))[:, None]
    exists, back = level < last, np.maximum(last - level, 1)
    beginnings = _tree(root + 1, shown[:-1], onward, exists, num_roots)
    endings = _tree(
        np.zeros(count, int),
        np.take_along_axis(shown, back, 0),
        np.take_along_axis(onward, back - 1, 0) + len(gaps) * arms,
        exists,
        num_roots + len(beginnings.parents),
    )
    middle = np.minimum(_best_cut(beginnings, endings, last, clusters * states), last)
    ends = np.stack([beginnings.paths[middle, everyone], endings.paths[last - middle, everyone]])

    parents, evidence, matrices = (
        np.concatenate([np.zeros(num_roots, int), *parts])
        for parts in zip(beginnings[:3], endings[:3], strict=True)
    )
    packed = _cheapest_packing(parents, matrices, ends, num_roots, clusters, states)
    # Node 0 is a root whose parent and pattern are 0, so it also serves to fill empty places.
    (rows, lanes, width), cluster = packed.shape, np.arange(clusters)
    vectors = np.arange(len(parents))[:, None] * clusters + cluster
    places = np.arange(packed.size * clusters).reshape(rows, lanes, clusters, width).swapaxes(2, 3)
    vectors[packed[packed > 0]] = num_roots * clusters + places[packed > 0]
    indices = (
        vectors[parents[packed]].swapaxes(2, 3).reshape(rows, -1),
        (evidence[packed][:, :, None] * clusters + cluster[:, None]).reshape(rows, -1),
        (matrices[packed[:, :, :1]] * clusters + cluster).reshape(rows, -1),
        vectors[ends[0]].T,
        shown[middle, everyone] * clusters + cluster[:, None],
        vectors[ends[1]].T,
    )
    if not data.may_underflow:
        data = dataclasses.replace(
            data, symbols=data.symbols[:0], initial_covariates=None, transition_covariates=None
        )
    return Trees(
        data,
        counts,
        patterns,
        initial,
        transition,
        *(index.astype(np.uint32, "C") for index in indices),
        gaps=tuple(gaps.tolist()),
        is_large=is_large,
    )  # type: ignore[misc]


def _patterns(data: Data) -> tuple[Data, np.ndarray]:
    """Return the distinct results of a visit, and which of them [T, N] each visit has."""
    is_visit = data.has_results
    blank = data.at_steps(np.array([-1])).take(np.array([0]))
    results = jax.tree.map(
        lambda nothing, x: np.hstack([nothing[0], x.swapaxes(0, 1)[:, is_visit]]),
        (blank.symbols, blank.readings),
        (data.symbols, data.readings),
    )
    rows = np.vstack([np.arange(is_visit.sum() + 1) > 0, *jax.tree.leaves(results)]).T
    which = _distinct_rows(rows)[1]
    first, shown = np.unique(which, return_index=True)[1], np.zeros(is_visit.shape, int)
    shown[is_visit] = which[1:]
    symbols, readings = jax.tree.map(lambda x: x[None, :, first], results)
    return Data(symbols.astype(np.int32), np.ones(len(first), np.int32), readings=readings), shown


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in order, and which of them each row is."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    which = np.empty(len(rows), int)
    which[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], which


def _distinct_columns(covariates: np.ndarray | None, count: int) -> tuple[Any, np.ndarray]:
    if covariates is None:
        return None, np.zeros(count, int)
    distinct, which = _distinct_rows(covariates.T)
    return distinct.T, which


def _stops(shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the gaps, and return them with the steps [stop, N] at which each series stops.

    A series stops at step 0 and at every visit. It crosses a rare gap in several common ones, with
    stops at which nothing is seen. After its last visit come −1.
    """
    steps, count = shown.shape
    later = np.where(shown > 0, np.arange(steps)[:, None], steps)[1:]
    following = np.minimum.accumulate(np.vstack([later, np.full(count, steps)])[::-1])[::-1]
    is_stop = (shown > 0) | (np.arange(steps) == 0)[:, None]
    spans = (following - np.arange(steps)[:, None])[is_stop & (following < steps)]
    frequency = np.bincount(spans, minlength=2)
    common = np.flatnonzero(frequency > _COMMON_GAP * len(spans))
    ladder = 4 ** np.arange(16)
    gaps = np.union1d(common, ladder[(ladder == 1) | (4 * ladder <= len(frequency))])

    stops = [np.zeros(count, int)]
    while (stops[-1] >= 0).any():
        now, visit = stops[-1], following[stops[-1], np.arange(count)]
        longest = gaps[np.searchsorted(gaps, visit - now, side="right") - 1]
        stops.append(np.where((now >= 0) & (visit < steps), now + longest, -1))
    return gaps, np.stack(stops[:-1])


def _tree(
    roots: np.ndarray, evidence: np.ndarray, matrices: np.ndarray, exists: np.ndarray, first: int
) -> _Tree:
    """Merge the series level by level. The arrays are [level, N]; nodes count from `first`."""
    paths, nodes = [roots], [np.zeros((0, 3), int)]
    for pattern, matrix, goes_on in zip(evidence, matrices, exists, strict=True):
        distinct, which = _distinct_rows(np.stack([paths[-1], pattern, matrix], 1)[goes_on])
        paths.append(np.full(len(roots), -1))
        paths[-1][goes_on] = first + which
        nodes.append(distinct)
        first += len(distinct)
    return _Tree(*np.concatenate(nodes).T, np.stack(paths))  # type: ignore[call-arg]


def _best_cut(beginnings: _Tree, endings: _Tree, last: np.ndarray, entries: int) -> int:
    """Return the number of stops before the middle one at which the two trees cost least."""
    levels = len(beginnings.paths)
    level, series = np.nonzero(endings.paths[1:] >= 0)
    # A node of the endings is needed by every cut before the latest stop that it stands for.
    latest = np.zeros(endings.paths.max() + 1, int)
    np.maximum.at(latest, endings.paths[1:][level, series], last[series] - level)
    after = np.cumsum(np.bincount(latest, minlength=levels + 1)[::-1])[::-1][1:]
    before = np.cumsum([0, *(len(np.unique(row[row >= 0])) for row in beginnings.paths[1:])])
    rows = np.maximum(np.arange(levels), np.arange(levels)[::-1])
    return int(np.argmin((before + after) * entries + rows * _ROW_COST))


def _cheapest_packing(
    parents: np.ndarray,
    matrices: np.ndarray,
    ends: np.ndarray,
    num_roots: int,
    clusters: int,
    states: int,
) -> np.ndarray:
    """Return the nodes [row, lane, width] that lead to `ends`; 0 marks an empty place."""
    height, nodes, depth = np.zeros(len(parents), int), np.unique(ends), 0
    while len(nodes := nodes[nodes >= num_roots]):
        height[nodes] = depth = depth + 1
        nodes = np.unique(parents[nodes])
    if not depth:
        return np.zeros((1, 1, 1), int)
    each_row = np.count_nonzero(height) / depth
    shapes = {
        (lanes, 8 * int(np.ceil(share * each_row / lanes / 8)))
        for lanes, share in itertools.product((2, 4), (0.6, 1, 1.3) if depth < 100 else (1,))
    }

    def cost(packed: np.ndarray) -> float:
        rows, lanes, width = packed.shape
        return rows * (_ROW_COST + lanes * clusters * (_LANE_COST + states * (width + states / 4)))

    packings = (_pack(parents, matrices, height, num_roots, *shape) for shape in sorted(shapes))
    return min(packings, key=cost)


def _pack(
    parents: np.ndarray,
    matrices: np.ndarray,
    height: np.ndarray,
    num_roots: int,
    lanes: int,
    width: int,
) -> np.ndarray:
    """Fill rows with the nodes whose parents are done, those with the longest way to go first."""
    needed = np.flatnonzero(height)
    by_parent = needed[np.argsort(parents[needed], kind="stable")]
    sorted_parents = parents[by_parent]

    def children(nodes: np.ndarray) -> np.ndarray:
        first, stop = (np.searchsorted(sorted_parents, nodes + shift) for shift in (0, 1))
        counts = stop - first
        return by_parent[np.repeat(stop - counts.cumsum(), counts) + np.arange(counts.sum())]

    ready, rows = children(np.arange(num_roots)), []
    while len(ready):
        ready, row = ready[np.argsort(-height[ready], kind="stable")], np.zeros((lanes, width), int)
        for lane in row:
            if len(ready):
                chosen = np.flatnonzero(matrices[ready] == matrices[ready[0]])[:width]
                lane[: len(chosen)], ready = ready[chosen], np.delete(ready, chosen)
        rows.append(row)
        ready = np.append(ready, children(row[row > 0]))
    return np.stack(rows)
