"""Bus positions for a picture, where the network has none."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..core.arrays import Floats, sum_by
from ..core.network.grid import Grid

_PIVOTS = 60
_REFINED_UP_TO = 400  # buses; refining needs every distance


def layout(grid: Grid, known: Floats) -> Floats:
    """Buses x 2. If most are `known`, the rest go between their neighbours; else all are computed."""
    start, end = np.concatenate([grid.from_bus, grid.to_bus]), np.concatenate([grid.to_bus, grid.from_bus])
    missing = np.isnan(known.sum(axis=1))
    if missing[grid.real_bus].mean() > 0.5 or not np.ptp(known[~missing], axis=0).any():
        return _from_distances(sparse.csr_array((np.ones(len(start)), (start, end)), (grid.n_buses,) * 2))
    points = known.copy()
    while (reach := missing[start] & ~missing[end]).any():
        count = np.bincount(start[reach], minlength=grid.n_buses)
        placed = count > 0
        points[placed] = sum_by(start[reach], points[end[reach]], grid.n_buses)[placed] / count[placed, None]
        missing &= ~placed
    return points


def _from_distances(graph: sparse.csr_array) -> Floats:
    """Each island drawn so that distances follow hop counts, and the islands set out in rows."""
    island = connected_components(graph, directed=False)[1]
    members = np.split(np.argsort(island, kind="stable"), np.cumsum(np.bincount(island))[:-1])
    points, x, y, height, width = np.zeros((len(island), 2)), 0.0, 0.0, 0.0, 0.0
    for buses in sorted(members, key=len, reverse=True):
        own = _pivot_scaling(graph[buses][:, buses]) if len(buses) > 1 else np.zeros((1, 2))
        size = np.ptp(own, axis=0) + 1
        width = width or max(1.5 * size[0], np.sqrt(len(island)))
        if x + size[0] > width:
            x, y, height = 0.0, y - height, 0.0
        points[buses] = own - [own[:, 0].min() - x, own[:, 1].max() - y]
        x, height = x + size[0], max(height, size[1])
    return points


def _pivot_scaling(graph: sparse.csr_array) -> Floats:
    size = graph.shape[0]
    nearest, columns = np.full(size, np.inf), []
    for _ in range(min(size, _PIVOTS)):
        columns.append(dijkstra(graph, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, columns[-1])
    squared = np.stack(columns, axis=1) ** 2
    squared -= squared.mean(axis=0)
    left, strength, _ = np.linalg.svd(squared - squared.mean(axis=1, keepdims=True), full_matrices=False)
    points = left[:, :2] * np.sqrt(strength[:2])
    points *= columns[0].max() / np.ptp(points, axis=0).max()
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts buses with the same neighbours
    return _refined(points, dijkstra(graph, unweighted=True)) if size <= _REFINED_UP_TO else points


def _refined(points: Floats, hops: Floats) -> Floats:
    """Stress majorization."""
    weight = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(100):
        pull = weight * hops / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
