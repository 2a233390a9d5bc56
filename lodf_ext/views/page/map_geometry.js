// Where things are on the report's map, and which part of it to show. map_layers.js and map.js use this.
//
// map_data.py writes the grid: `x` and `y` by bus (-1 for no position), and `from`, `to` and `bend` by branch.
// A point is [x, y] in those coordinates. A view is the part in sight, as [[left, right], [bottom, top]].
// A subject is an element, a bus or a contingency, with its `branches` and `buses`.
"use strict";

const grid = data.grid;
const mapElement = document.getElementById("map");

const MIDPOINT = 1; // its position in a branch's path
const VIEW_PADDING_FACTOR = 1.2; // a view is this many times as large as what it has to hold
const MAX_BUSES_WITHOUT_ZOOM = 60; // a grid up to this size is always shown whole
const NEARBY_BUS_COUNT = 20; // a close-up reaches about so many buses, which tell the reader where this is
const MIN_CLOSE_UP_SIZE = 20; // in coordinates, for where all those buses coincide

// Returns the point of a bus, or null if it has none.
function busPoint(bus) {
  return grid.x[bus] < 0 ? null : [grid.x[bus], grid.y[bus]];
}

// Returns the points [from end, midpoint, to end], or [] if an end has no position.
// The midpoint is moved to the right by `bend` percent of the length, which keeps parallel branches apart.
function branchPath(branch) {
  const fromPoint = busPoint(grid.from[branch]);
  const toPoint = busPoint(grid.to[branch]);
  if (!fromPoint || !toPoint) return [];
  const [fromX, fromY] = fromPoint;
  const [toX, toY] = toPoint;
  const bend = grid.bend[branch] / 100;
  const midpoint = [(fromX + toX) / 2 + bend * (toY - fromY), (fromY + toY) / 2 - bend * (toX - fromX)];
  return [fromPoint, midpoint, toPoint];
}

const branchPaths = [...grid.from.keys()].map(branchPath);
const allBusPoints = [...grid.x.keys()].map(busPoint).filter(Boolean);

// Returns the points at which a subject gets a marker: the midpoints of its branches, and its buses.
function markerPoints(subject) {
  const midpoints = subject.branches.map((branch) => branchPaths[branch][MIDPOINT]);
  return [...midpoints, ...subject.buses.map(busPoint)].filter(Boolean);
}

// Returns the points that must be in view to see the whole of a subject.
function extentPoints(subject) {
  return [...subject.branches.flatMap((branch) => branchPaths[branch]), ...markerPoints(subject)];
}

function isInView(point, [[left, right], [bottom, top]]) {
  if (!point) return false;
  const [x, y] = point;
  return x >= left && x <= right && y >= bottom && y <= top;
}

// Returns a view that is centred on the points, holds them all, and is at least `minSize` wide and high.
// It has the shape of the map on the screen, so that both axes keep one scale.
function viewAround(points, minSize) {
  const axes = [mapElement.clientWidth, mapElement.clientHeight].map((pixels, axis) => ({
    pixels,
    low: points.reduce((low, point) => Math.min(low, point[axis]), Infinity),
    high: points.reduce((high, point) => Math.max(high, point[axis]), -Infinity),
  }));
  const unitsPerPixel = Math.max(
    ...axes.map(({ pixels, low, high }) => Math.max(VIEW_PADDING_FACTOR * (high - low), minSize) / pixels),
  );
  return axes.map(({ pixels, low, high }) => {
    const size = unitsPerPixel * pixels;
    return [(low + high - size) / 2, (low + high + size) / 2];
  });
}

function wholeGridView() {
  return viewAround(allBusPoints.length ? allBusPoints : [[0, 0]], 1);
}

// Returns a view of the points that is wide enough for the buses nearest to the first of them too.
function closeUpView(points) {
  if (!points.length || allBusPoints.length <= MAX_BUSES_WITHOUT_ZOOM) return wholeGridView();
  const [firstX, firstY] = points[0];
  const distances = allBusPoints.map(([x, y]) => Math.hypot(x - firstX, y - firstY)).sort((a, b) => a - b);
  return viewAround(points, Math.max(2 * distances[NEARBY_BUS_COUNT], MIN_CLOSE_UP_SIZE));
}
