"""Computes where buses and branches stand on a map, for `lx.plot.network` and the HTML report.

The host's coordinates are used if there are enough. Otherwise each island is laid out so that the distance between two
buses follows the number of branches between them. With x_i the position of bus i, and d_ij the number of branches on
the shortest path from i to j (the hop count), a good layout has a small

    stress = sum over i < j of (|x_i - x_j| - d_ij)² / d_ij²

Pivot MDS (multidimensional scaling from the hop counts to a few buses) gives a first layout. On a small island, stress
majorization then lowers the stress.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import connected_components, dijkstra

from ..adapters.host import Host
from ..core.arrays import Floats, Ints, sum_by
from ..core.network.grid import Grid

# If a larger share of the buses has no coordinates, the whole layout is computed.
_MAX_SHARE_WITHOUT_COORDINATES = 0.5
# Coordinates beyond these, or that span more latitude, are taken for those of a drawing. All are in degrees.
_MAX_LONGITUDE = 180
_MAX_LATITUDE = 85
_MAX_LATITUDE_SPAN = 60
# How far apart the midpoints of parallel branches are drawn, as a share of their length.
_PARALLEL_BRANCH_SPACING = 0.14

# Lengths in a computed layout are in hops.
_ISLAND_GAP = 1
_ROW_WIDTH_FACTOR = 1.5  # a row of islands is at least this many times as wide as the largest island
_MAX_PIVOTS = 60
_JITTER = 0.05  # the standard deviation of the noise that separates buses with the same neighbours
_MAX_BUSES_FOR_MAJORIZATION = 400  # it needs the hop count of every pair of buses
_MAJORIZATION_ITERATIONS = 100
_MIN_DISTANCE = 1e-9  # avoids a division by zero for a bus and itself, or two that coincide


class Layout(NamedTuple):
    """The position of each bus of a grid."""

    points: Floats  # buses x 2, as (x, y); NaN for a bus that is not drawn
    aspect: float = 1.0  # how many times longer a unit of y is than a unit of x
    is_computed: bool = True  # False if the points are the host's coordinates


def grid_layout(host: Host) -> Layout:
    """Return the host's coordinates if at least half of the buses have some and they differ, else a computed layout."""
    grid = host.grid
    # The star points of three-winding transformers follow the host's buses, and have no coordinates.
    points = np.full((grid.n_buses, 2), np.nan)
    points[: len(host.buses)] = host.coordinates()
    is_missing = ~np.isfinite(points).all(axis=1)
    points[is_missing] = np.nan
    known_points = points[~is_missing]
    if is_missing[grid.real_bus].mean() > _MAX_SHARE_WITHOUT_COORDINATES or _all_coincide(known_points):
        return Layout(points=_lay_out_islands(adjacency_matrix(grid.from_bus, grid.to_bus, grid.n_buses)))
    _place_between_neighbours(grid, points)
    return Layout(points=points, aspect=_geographic_aspect(known_points), is_computed=False)


def neighbourhood_layout(grid: Grid, buses: Ints, whole_grid: Layout) -> Layout:
    """Return a computed layout of only these buses and the closed branches between them. Other buses get NaN.

    It is rotated or mirrored to resemble their positions in `whole_grid` (the orthogonal Procrustes problem).
    """
    adjacency = adjacency_matrix(grid.from_bus[grid.closed], grid.to_bus[grid.closed], grid.n_buses)
    spread_out = _lay_out_islands(adjacency[buses][:, buses])
    original = whole_grid.points[buses] * (1, whole_grid.aspect)
    if np.isfinite(original).all() and not _all_coincide(original):
        rotation, _ = orthogonal_procrustes(spread_out - spread_out.mean(axis=0), original - original.mean(axis=0))
        spread_out = spread_out @ rotation
    points = np.full_like(whole_grid.points, np.nan)
    points[buses] = spread_out
    return Layout(points=points)


def branch_bends(from_bus: Ints, to_bus: Ints) -> Floats:
    """Return how far each branch's midpoint is moved sideways, so that parallel branches do not cover each other.

    The offset is a share of the branch's length, positive to the right as seen from its from bus. It is 0 for the only
    branch between two buses.
    """
    parallel = pd.Series(from_bus).groupby([np.minimum(from_bus, to_bus), np.maximum(from_bus, to_bus)])
    steps_from_middle = (parallel.cumcount() - (parallel.transform("size") - 1) / 2).to_numpy()
    # Right and left change places for a branch that is entered in the opposite direction.
    return _PARALLEL_BRANCH_SPACING * np.where(from_bus <= to_bus, steps_from_middle, -steps_from_middle)


def adjacency_matrix(from_bus: Ints, to_bus: Ints, n_buses: int) -> sparse.csr_array:
    """Return the symmetric buses x buses matrix that counts the branches between each pair of buses."""
    one_way = sparse.csr_array((np.ones(len(from_bus)), (from_bus, to_bus)), (n_buses, n_buses))
    return sparse.csr_array(one_way + one_way.T)


def _all_coincide(points: Floats) -> bool:
    return not np.ptp(points, axis=0).any()


def _place_between_neighbours(grid: Grid, points: Floats) -> None:
    """Fill the NaN rows of `points` (buses x 2) with the mean position of those neighbours that have one.

    This is repeated outwards from the known buses. A bus with no path to one stays NaN.
    """
    # Each branch is listed in both directions.
    bus = np.concatenate([grid.from_bus, grid.to_bus])
    neighbour = np.concatenate([grid.to_bus, grid.from_bus])
    is_missing = np.isnan(points[:, 0])
    while True:
        leads_to_known = is_missing[bus] & ~is_missing[neighbour]
        if not leads_to_known.any():
            return
        n_known_neighbours = np.bincount(bus[leads_to_known], minlength=grid.n_buses)
        position_sums = sum_by(bus[leads_to_known], points[neighbour[leads_to_known]], grid.n_buses)
        can_be_placed = n_known_neighbours > 0
        points[can_be_placed] = position_sums[can_be_placed] / n_known_neighbours[can_be_placed, None]
        is_missing &= ~can_be_placed


def _geographic_aspect(points: Floats) -> float:
    """Return 1 / cos(middle latitude) if the points can be longitude and latitude, and otherwise 1.

    Hosts do not say what their coordinates are. A degree of longitude is shorter than one of latitude by that cosine.
    """
    south = points[:, 1].min()
    north = points[:, 1].max()
    if (np.abs(points) > (_MAX_LONGITUDE, _MAX_LATITUDE)).any() or north - south > _MAX_LATITUDE_SPAN:
        return 1.0
    return float(1 / np.cos(np.radians((south + north) / 2)))


def _lay_out_islands(adjacency: sparse.csr_array) -> Floats:
    """Return buses x 2 positions. Each island is laid out alone, and they are packed in rows, the largest first."""
    _, island_of_bus = connected_components(adjacency, directed=False)
    islands = np.split(np.argsort(island_of_bus, kind="stable"), np.cumsum(np.bincount(island_of_bus))[:-1])
    n_buses = len(island_of_bus)
    points = np.zeros((n_buses, 2))
    # The next island's top left corner goes to (left, top). Rows fill from left to right, and follow downwards.
    left = 0.0
    top = 0.0
    row_height = 0.0
    row_width = None
    for buses in sorted(islands, key=len, reverse=True):
        island_points = _lay_out_island(adjacency[buses][:, buses]) if len(buses) > 1 else np.zeros((1, 2))
        width, height = np.ptp(island_points, axis=0) + _ISLAND_GAP
        if row_width is None:
            row_width = max(_ROW_WIDTH_FACTOR * width, np.sqrt(n_buses))
        if left + width > row_width:
            left = 0.0
            top -= row_height
            row_height = 0.0
        points[buses] = island_points - [island_points[:, 0].min() - left, island_points[:, 1].max() - top]
        left += width
        row_height = max(row_height, height)
    return points


def _lay_out_island(adjacency: sparse.csr_array) -> Floats:
    """Return buses x 2 positions for a connected graph of at least two buses."""
    points = _pivot_mds(adjacency)
    points += np.random.default_rng(0).normal(0, _JITTER, points.shape)
    if len(points) > _MAX_BUSES_FOR_MAJORIZATION:
        return points
    return _majorize_stress(points, dijkstra(adjacency, unweighted=True))


def _pivot_mds(adjacency: sparse.csr_array) -> Floats:
    """Return buses x 2 positions from the hop counts between all buses and a few of them, the pivots.

    The squared hop counts (buses x pivots) are centred by column and by row. With U S Vᵀ the singular value
    decomposition of that matrix, the positions are the first two columns of U sqrt(S).
    """
    n_buses = adjacency.shape[0]
    hops_by_pivot = []
    hops_to_nearest_pivot = np.full(n_buses, np.inf)
    for _ in range(min(n_buses, _MAX_PIVOTS)):
        pivot = int(hops_to_nearest_pivot.argmax())  # the bus that is furthest from the pivots so far
        hops = dijkstra(adjacency, indices=pivot, unweighted=True)
        hops_by_pivot.append(hops)
        hops_to_nearest_pivot = np.minimum(hops_to_nearest_pivot, hops)

    centred = np.stack(hops_by_pivot, axis=1) ** 2
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    left_vectors, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    points = left_vectors[:, :2] * np.sqrt(singular_values[:2])
    # Scale to hops: the longer side becomes as long as the furthest bus is from the first pivot.
    points *= hops_by_pivot[0].max() / np.ptp(points, axis=0).max()
    return points


def _majorize_stress(points: Floats, hops: Floats) -> Floats:
    """Return `points` (buses x 2) moved to lower the stress. `hops` is the buses x buses matrix of all d_ij.

    Each iteration solves L X' = M X for the new positions X'. L is the Laplacian matrix with the weights
    w_ij = 1 / d_ij², and M the one with the weights w_ij d_ij / |x_i - x_j|.
    """
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    laplacian_inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(_MAJORIZATION_ITERATIONS):
        distances = np.maximum(np.linalg.norm(points[:, None] - points, axis=2), _MIN_DISTANCE)
        scaled_weights = weights * hops / distances
        points = laplacian_inverse @ (scaled_weights.sum(axis=1)[:, None] * points - scaled_weights @ points)
    return points
