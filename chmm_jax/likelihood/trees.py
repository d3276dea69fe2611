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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.likelihood.arms import Arms
from chmm_jax.likelihood.group_pass import Group
from chmm_jax.likelihood.packing import ROW_COST, cheapest_packing
from chmm_jax.likelihood.rounding import Ladder, Rounded
from chmm_jax.model.data import Data

_COMMON_GAP = 0.1
"""A gap between visits gets a matrix power of its own if it makes up this share of all gaps."""


_OF_THE_SERIES: Any = (
    "initial_covariates",
    "transition_covariates",
    "ending_covariates",
    "gaps",
    "outcomes",
    "exposures",
)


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
            missing. With endings, its outcome is the cause whose chance counts at that visit, or 0.
        initial_covariates: [Q, root], the distinct covariates of the first states, or None.
        arms: the distinct covariates of the moves and the hazards.
        parents, evidence: [row, node], each node's parent vector and its pattern.
        matrices: [row, lane], each lane's matrix, counted over (direction, gap, arm, cluster).
        before, middle, after: [M, N], each series' forward vector at its middle visit, that
            visit's pattern, and its backward message there.
        gaps: the numbers of steps that the matrices span.
        is_large: whether the log-likelihood of the whole data set needs float64.
        ladder: in continuous time, the lengths of the gaps. `gaps` then only numbers them.
        exact: in continuous time the gaps and covariates are rounded, and this is the true data set.
    """

    data: Data
    counts: Any
    patterns: Data
    initial_covariates: Any
    arms: Arms
    parents: Any
    evidence: Any
    matrices: Any
    before: Any
    middle: Any
    after: Any
    gaps: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    is_large: bool = dataclasses.field(metadata={"static": True})
    ladder: Ladder | None = None
    exact: tuple[Group, ...] = ()


class _Tree(NamedTuple):
    """Nodes with their parent, pattern and matrix, and [level, N]: each series' node at each level.

    Level 0 holds the roots, which are numbered before the nodes. A series that has ended has −1.
    """

    parents: np.ndarray
    evidence: np.ndarray
    matrices: np.ndarray
    paths: np.ndarray


def grow(
    data: Data,
    counts: np.ndarray,
    clusters: int,
    states: int,
    is_large: bool,
    rounded: Rounded | None = None,
) -> Trees:
    """Lay out distinct individuals. On a grid, their covariates of moves and hazards must be constant.

    In continuous time, `rounded` holds the gaps of the moves that are made.
    """
    count, (patterns, shown) = len(counts), _patterns(data)
    gaps, stops, spans = _route(data, shown, rounded)
    initial, root = _distinct_columns(data.initial_covariates, count)
    distinct_arms, arm = _arms(data)
    everyone, last = np.arange(count), (stops >= 0).sum(0) - 1
    arms, num_roots = distinct_arms.size, root.max() + 2
    shown = shown[stops, everyone]
    onward = np.searchsorted(gaps, spans) * arms + arm[stops[:-1], everyone]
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
    packed = cheapest_packing(parents, matrices, ends, num_roots, clusters, states)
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
        dropped: dict[str, Any] = dict.fromkeys(_OF_THE_SERIES)
        data = dataclasses.replace(data, symbols=data.symbols[:0], **dropped)
    return Trees(
        data,
        counts,
        patterns,
        initial,
        distinct_arms,
        *(index.astype(np.uint32, "C") for index in indices),
        gaps=tuple(gaps.tolist()),
        is_large=is_large,
        ladder=jax.tree.map(
            lambda x: np.asarray(x, jnp.result_type(float)), rounded and rounded.ladder
        ),
    )  # type: ignore[misc]


def _causes(data: Data) -> np.ndarray | None:
    """Return [T, N]: the cause whose chance counts at each step, or 0.

    On a grid it follows from the states before the last move, and in continuous time from those after it.
    """
    if data.outcomes is None:
        return None
    return np.roll(np.maximum(data.outcomes, 0), data.gaps is not None, axis=0)


def _arms(data: Data) -> tuple[Arms, np.ndarray]:
    """Return the distinct arms, and that [T, N] of each move."""
    both, count = (data.transition_covariates, data.ending_covariates), len(data.lengths)
    parts = [np.hstack(list(x[:1] if data.gaps is None else x)) for x in both if x is not None]
    columns, arm = _distinct_columns(np.vstack(parts) if parts else None, count)
    arm = np.broadcast_to(arm.reshape(-1, count), (len(data.symbols), count))
    of_moves = None if both[0] is None else columns[: both[0].shape[1]]
    return Arms(of_moves, None if both[1] is None else columns[-both[1].shape[1] :]), arm


def _route(data: Data, shown: np.ndarray, rounded: Rounded | None) -> tuple[np.ndarray, ...]:
    """Return the gaps, the steps [stop, N] at which each series stops, and the gap after each stop."""
    steps, last = np.arange(len(shown))[:, None], np.maximum(data.lengths - 1, 0)
    if rounded is not None:
        spans = np.zeros(shown.shape, np.int64)
        spans[steps < last] = rounded.which
        gaps = np.arange(rounded.ladder.weights.shape[1])
        return gaps, np.where(steps <= last, steps, -1), spans[:-1]
    is_stop = shown > 0
    if data.outcomes is not None:  # Whether a move may end in a cause changes only at a stop.
        is_followed_on = data.outcomes == 0
        is_stop |= is_followed_on != np.roll(is_followed_on, 1, axis=0)
    gaps, stops = _stops(is_stop)
    return gaps, stops, np.diff(stops, axis=0)


def _patterns(data: Data) -> tuple[Data, np.ndarray]:
    """Return the distinct results of a visit, and which of them [T, N] each visit has."""
    is_visit, causes, endings = data.has_results, _causes(data), None
    blank = data.at_steps(np.array([-1])).take(np.array([0]))
    if causes is not None:
        unexposed = None if data.exposures is None else 1 - data.exposures[:, None]
        ends = causes > 0 if unexposed is None else (causes > 0) | (unexposed[:, 0] > 0)
        is_visit, on_hazards = is_visit | ends, data.ending_covariates
        if on_hazards is not None:  # They are those of the move in which follow-up ends.
            on_hazards = np.roll(on_hazards, data.gaps is not None, axis=0) * ends[:, None]
        endings = causes[:, None], on_hazards, unexposed
    results = jax.tree.map(
        lambda nothing, x: np.hstack([nothing[0], x.swapaxes(0, 1)[:, is_visit]]),
        (
            blank.symbols,
            blank.readings,
            jax.tree.map(lambda x: np.zeros_like(x[:1, :, :1]), endings),
        ),
        (data.symbols, data.readings, endings),
    )
    rows = np.vstack([np.arange(is_visit.sum() + 1) > 0, *jax.tree.leaves(results)]).T
    which = _distinct_rows(rows)[1]
    first, shown = np.unique(which, return_index=True)[1], np.zeros(is_visit.shape, int)
    shown[is_visit] = which[1:]
    symbols, readings, endings = jax.tree.map(lambda x: x[None, :, first], results)
    patterns = Data(symbols.astype(np.int32), np.ones(len(first), np.int32), readings=readings)
    if endings is not None:
        patterns = dataclasses.replace(
            patterns,
            outcomes=endings[0][0],
            ending_covariates=endings[1],
            exposures=None if endings[2] is None else 1 - endings[2][0],
        )
    return patterns, shown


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


def _stops(is_visit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the gaps, and return them with the steps [stop, N] at which each series stops.

    A series stops at step 0 and at every visit. It crosses a rare gap in several common ones, with
    stops at which nothing is seen. After its last visit come −1.
    """
    steps, count = is_visit.shape
    later = np.where(is_visit, np.arange(steps)[:, None], steps)[1:]
    following = np.minimum.accumulate(np.vstack([later, np.full(count, steps)])[::-1])[::-1]
    is_stop = is_visit | (np.arange(steps) == 0)[:, None]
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
    return int(np.argmin((before + after) * entries + rows * ROW_COST))
