// Builds the Plotly traces of the report's map: the grid, the findings, the outage and the names. map.js draws them.
//
// Positions come from map_geometry.js. A subject is an element, a bus or a contingency, with a `name`, a `detail`,
// `branches` and `buses`. A finding is an element that a table lists under the chosen contingency (see map.js).
// Widths and sizes are in pixels.
"use strict";

// grid.state has one of these per branch, over all contingencies, and -1 for an open one. map_data.py has the same.
const BRANCH_STATE = { normal: 0, unrated: 1, overloadedByOutage: 2, overloadedInBaseCase: 3 };

// A layer per kind of finding. Later ones are drawn on top. A prominent layer has large markers on its branches.
// `extraWidth` is added to the width of a branch, and `state` is the BRANCH_STATE that the layer shows in the overview.
const FINDING_LAYERS = [
  {
    kind: "intact",
    legend: "overloaded in the intact grid",
    extraWidth: 0.6,
    state: BRANCH_STATE.overloadedInBaseCase,
  },
  { kind: "worse", legend: "overloaded before, now worse", extraWidth: 1.2 },
  { kind: "binding", legend: "at its limit", extraWidth: 2.5, isProminent: true },
  {
    kind: "new",
    legend: "overloaded by the outage",
    overviewLegend: "overloaded by an outage",
    extraWidth: 3,
    isProminent: true,
    state: BRANCH_STATE.overloadedByOutage,
  },
  { kind: "voltage", legend: "voltage out of limits", extraWidth: 0.6, symbol: "diamond" },
  { kind: "move", legend: "unit that moves", extraWidth: 0.6, symbol: "square" },
];

const MAX_TOOLTIPS = 1200; // findings per layer, and buses or branches in view
const MAX_NAMED_BUSES = 240; // in view
const MAX_UNCROWDED_MARKERS = 150; // a layer with more is drawn finer
const CROWDED_EXTRA_WIDTH = 0.6;
const MARKER_SIZE = { crowded: 4, normal: 6, large: 10 };
// The estimated size of a bus's name.
const NAME_HALF_WIDTH_PER_CHARACTER = 3.8;
const NAME_PADDING = 3;
const NAME_HEIGHT = 16;

// Lines get thinner as the grid gets larger.
const LINE_WIDTH = { scale: 30, min: 0.6, max: 2.5 };
const unboundedWidth = LINE_WIDTH.scale / Math.sqrt(grid.from.length + 1);
const branchWidth = Math.max(LINE_WIDTH.min, Math.min(LINE_WIDTH.max, unboundedWidth));

// Plotly reads a subset of HTML in its texts, so users' text is escaped.
function escapeHtml(text) {
  return text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
}

function tooltipOf(subject, ...moreLines) {
  return [subject.name, subject.detail, ...moreLines].filter(Boolean).map(escapeHtml).join("<br>");
}

function branchesInState(state) {
  return [...grid.state.keys()].filter((branch) => grid.state[branch] === state);
}

// Returns the points as Plotly takes them. A null stays null, which breaks a line.
function coordinateArrays(points) {
  return { x: points.map((point) => point && point[0]), y: points.map((point) => point && point[1]) };
}

// Returns one trace that draws all of these branches. Traces of the same name are switched on and off together.
function lineTrace(name, branches, line, options) {
  const points = branches.flatMap((branch) => [...branchPaths[branch], null]);
  return { name, ...coordinateArrays(points), mode: "lines", line, hoverinfo: "skip", legendgroup: name, ...options };
}

// Returns one trace that draws all of these markers, each given as { point, tooltip }.
function markerTrace(name, markers, style, options) {
  return {
    name,
    ...coordinateArrays(markers.map((marker) => marker.point)),
    mode: "markers",
    marker: style,
    hovertext: markers.map((marker) => marker.tooltip),
    hoverinfo: "text",
    legendgroup: name,
    ...options,
  };
}

function markersOf(subject, tooltip) {
  return markerPoints(subject).map((point) => ({ point, tooltip }));
}

// Returns the traces of all closed branches, over which everything else is drawn.
function backgroundTraces() {
  const ratedStates = [BRANCH_STATE.normal, BRANCH_STATE.overloadedByOutage, BRANCH_STATE.overloadedInBaseCase];
  return [
    lineTrace("no rating", branchesInState(BRANCH_STATE.unrated), { color: "#D5D5D5", width: branchWidth }),
    lineTrace("branch", ratedStates.flatMap(branchesInState), { color: "#8FA9BF", width: branchWidth }),
  ];
}

// Returns the traces of all layers of findings. The overview, which is of all contingencies together, takes its
// overloaded branches from grid.state, since that also covers the rows that are not on the page.
function findingTraces(findings, isOverview) {
  return FINDING_LAYERS.flatMap((layer) => {
    const layerFindings = findings.filter((finding) => finding.kind === layer.kind);
    const branches =
      isOverview && layer.state !== undefined
        ? branchesInState(layer.state)
        : layerFindings.flatMap((finding) => finding.subject.branches);
    const name = isOverview ? (layer.overviewLegend ?? layer.legend) : layer.legend;
    return layerTraces(layer, name, branches, layerFindings);
  });
}

// Returns two traces for one layer: its branches as coloured lines, and its findings as markers with tooltips.
function layerTraces(layer, name, branches, findings) {
  const markers = findings
    .slice(0, MAX_TOOLTIPS)
    .flatMap(({ subject, value, snapshot }) => markersOf(subject, tooltipOf(subject, value, snapshot)));
  const isCrowded = markers.length > MAX_UNCROWDED_MARKERS;
  const hasOnlyMarkers = branches.length === 0;
  let size = MARKER_SIZE.normal;
  if (isCrowded) size = MARKER_SIZE.crowded;
  else if (layer.isProminent || hasOnlyMarkers) size = MARKER_SIZE.large;

  const color = COLOUR_BY_KIND[layer.kind];
  const width = branchWidth + (isCrowded ? CROWDED_EXTRA_WIDTH : layer.extraWidth);
  const style = { color, size, symbol: layer.symbol ?? "circle", line: { color: "white", width: isCrowded ? 0 : 1 } };
  return [
    lineTrace(name, branches, { color, width }),
    markerTrace(name, markers, style, { showlegend: hasOnlyMarkers }),
  ];
}

// Returns the traces of what a contingency takes out: its branches dashed, and a cross on each element.
function outageTraces(contingency) {
  const cross = { symbol: "x", size: 15, color: "black", line: { color: "white", width: 1.5 } };
  return [
    lineTrace("out", contingency.branches, { color: "black", width: 2, dash: "dash" }, { showlegend: false }),
    markerTrace("out", markersOf(contingency, tooltipOf(contingency)), cross),
  ];
}

// Returns a trace that draws a ring around an element, or an empty one without an element.
function ringTrace(element) {
  const ring = { symbol: "circle-open", size: 26, color: "black" };
  return markerTrace("", element ? markersOf(element) : [], ring, { showlegend: false, hoverinfo: "skip" });
}

// Returns invisible markers that give each branch in view a tooltip, or none while too many are in view.
function branchTooltipTrace(view) {
  const branches = grid.subject
    .map((subjectId, branch) => ({ subjectId, point: branchPaths[branch][MIDPOINT] }))
    .filter(({ subjectId, point }) => subjectId !== NO_SUBJECT && isInView(point, view));
  const shown = branches.length <= MAX_TOOLTIPS ? branches : [];
  const markers = shown.map(({ subjectId, point }) => ({ point, tooltip: tooltipOf(subjects[subjectId]) }));
  return markerTrace("", markers, { size: 4, opacity: 0 }, { showlegend: false });
}

// Returns the buses in view. As the reader zooms in, they appear first as dots with tooltips, and then with names.
function busTrace(view) {
  const busesInView = grid.names
    .map((name, bus) => ({ name, point: busPoint(bus) }))
    .filter(({ name, point }) => name && isInView(point, view));
  const buses = busesInView.length <= MAX_TOOLTIPS ? busesInView : [];
  const withNames = buses.length <= MAX_NAMED_BUSES;
  const markers = buses.map(({ name, point }) => ({ point, tooltip: escapeHtml(name) }));
  const style = { size: withNames ? 8 : 3, color: "white", line: { color: "#333", width: withNames ? 1 : 0.5 } };
  return markerTrace("", markers, style, {
    showlegend: false,
    mode: "markers+text",
    text: withNames ? namesThatFit(buses, view) : buses.map(() => ""),
    textposition: "top center",
    textfont: { size: 12, color: "black", shadow: "0 0 2px white, 0 0 2px white, 0 0 3px white" },
  });
}

// Returns the text for each bus: its name, or "" if that would overlap the name of an earlier bus.
function namesThatFit(buses, [[left, right]]) {
  const pixelsPerUnit = mapElement.clientWidth / (right - left);
  const placedNames = [];
  return buses.map(({ name, point: [x, y] }) => {
    const halfWidth = NAME_HALF_WIDTH_PER_CHARACTER * name.length + NAME_PADDING;
    const overlaps = (other) =>
      Math.abs(other.x - x) * pixelsPerUnit < other.halfWidth + halfWidth &&
      Math.abs(other.y - y) * pixelsPerUnit < NAME_HEIGHT;
    if (placedNames.some(overlaps)) return "";
    placedNames.push({ x, y, halfWidth });
    return escapeHtml(name);
  });
}
