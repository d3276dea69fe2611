"""Packs the nodes of `trees` into rows of lanes, for a scan."""

import itertools

import numpy as np

ROW_COST, _LANE_COST = 3000, 200
"""The fixed costs of a row, and of a lane in one cluster, counted in entries of a node's vector."""

_FEW_MATRICES = 16


def cheapest_packing(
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
    has_many_matrices = len(np.unique(matrices)) > _FEW_MATRICES
    counts_of_lanes = (4, 6, 8, 12) if has_many_matrices else (2, 4)
    shapes = {
        (lanes, 8 * int(np.ceil(share * each_row / lanes / 8)))
        for lanes, share in itertools.product(
            counts_of_lanes, (0.6, 1, 1.3) if depth < 100 else (1,)
        )
    }

    def cost(packed: np.ndarray) -> float:
        rows, lanes, width = packed.shape
        return rows * (ROW_COST + lanes * clusters * (_LANE_COST + states * (width + states / 4)))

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
