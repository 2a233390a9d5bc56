"""Where buses and branches stand, in a picture or on the page."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import connected_components, dijkstra

from ..adapters.host import Host
from ..core.arrays import Floats, Ints, sum_by

_PIVOTS = 60
_REFINED_UP_TO = 400  # buses; refining needs every distance
_MOST_LATITUDES = 60  # degrees; coordinates that span more are taken for a drawing's


class Layout(NamedTuple):
    points: Floats  # buses x 2; NaN for a bus that has no place and no neighbour with one
    aspect: float = 1.0  # how much longer a unit of y is than one of x
    computed: bool = True


def layout(host: Host) -> Layout:
    """If most buses have coordinates, the rest go between their neighbours; else all are computed."""
    grid, known = host.grid, np.full((host.grid.n_buses, 2), np.nan)
    known[: len(host.buses)] = host.coordinates()
    missing = ~np.isfinite(known).all(axis=1)
    known[missing] = np.nan
    if missing[grid.real_bus].mean() > 0.5 or not np.ptp(known[~missing], axis=0).any():
        return Layout(_from_distances(graph_of(grid.from_bus, grid.to_bus, grid.n_buses)))
    aspect = _aspect(known[~missing])
    start, end = np.concatenate([grid.from_bus, grid.to_bus]), np.concatenate([grid.to_bus, grid.from_bus])
    points = known.copy()
    while (reach := missing[start] & ~missing[end]).any():
        count = np.bincount(start[reach], minlength=grid.n_buses)
        placed = count > 0
        points[placed] = sum_by(start[reach], points[end[reach]], grid.n_buses)[placed] / count[placed, None]
        missing &= ~placed
    return Layout(points, aspect, computed=False)


def _aspect(points: Floats) -> float:
    """Hosts do not say what their coordinates are. Those that can be longitude and latitude are taken as such."""
    low, high = points[:, 1].min(), points[:, 1].max()
    if (np.abs(points) > (180, 85)).any() or high - low > _MOST_LATITUDES:
        return 1.0
    return float(1 / np.cos(np.radians((low + high) / 2)))


def graph_of(start: Ints, end: Ints, size: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(start)), (start, end)), (size, size))
    return sparse.csr_array(one_way + one_way.T)


def schematic(start: Ints, end: Ints, buses: Ints, whole: Layout) -> Layout:
    """These buses spread out evenly, and turned to lie as in the whole. The others get no place."""
    own = _from_distances(graph_of(start, end, len(whole.points))[buses][:, buses])
    true = whole.points[buses] * (1, whole.aspect)
    if np.isfinite(true).all() and np.ptp(true, axis=0).any():
        own = own @ orthogonal_procrustes(own - own.mean(axis=0), true - true.mean(axis=0))[0]
    points = np.full_like(whole.points, np.nan)
    points[buses] = own
    return Layout(points)


def bends(start: Ints, end: Ints) -> Floats:
    """Per branch: how far its middle lies to the right, as a share of its length. Parallel ones bend apart."""
    twins = pd.Series(start).groupby([np.minimum(start, end), np.maximum(start, end)])
    place = (twins.cumcount() - (twins.transform("size") - 1) / 2).to_numpy()
    return 0.14 * np.where(start <= end, place, -place)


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
