// Runs the report's map: it shows the chosen contingency and what the tables list under it, on the map and in the panel
// beside it. The reader chooses from a drop-down list, or clicks a row of a table, which calls showOnMap.
//
// tables.js has the data, map_geometry.js the views and map_layers.js the Plotly traces. Contingencies and elements are
// known by their id, which is their position in `subjects`. The overview shows all contingencies together.
"use strict";

const OVERVIEW = NO_SUBJECT; // in place of a contingency's id
const OVERLOAD_LAYER = "new"; // the `mark` of a table of overloads, whose rows each have a kind of their own
const OVERLOAD_KINDS = ["new", "worse", "intact"];
const MAX_PANEL_ROWS = 200;
const MAX_OFFERED_CONTINGENCIES = 1500;
const MAX_OFFERED_DETAIL_LENGTH = 70;

const contingencySelect = document.getElementById("choice");
const panelElement = document.getElementById("chosen");
const zoomToOutageButton = document.getElementById("closer");
const wholeGridButton = document.getElementById("whole");

// By id: how many rows the whole result has under a contingency, and a note on its status and what it loses.
const contingencyFacts = new Map(data.cases.map(([id, rowCount, note]) => [id, { rowCount, note: data.texts[note] }]));

const gridTraces = backgroundTraces();
// What the map shows at the moment.
const mapState = {
  contingencyTraces: [], // the findings and the outage
  ring: null, // the trace that highlights one element
  outagePoints: [], // what "Zoom to the outage" brings into view
};

// Returns a finding for each element that the tables list under a contingency, and the number of rows they have on it.
// A finding stands for the element's first row, which is its worst.
function collectFindings(contingencyId) {
  const findingByKey = new Map();
  let rowCount = 0;
  for (const table of data.tables.filter((table) => table.mark)) {
    // `mark` is the table's layer on the map, and `figure` the key of the column whose value the map gives.
    const elementColumn = firstColumnOfKind(table, "place");
    const valueColumn = columnWithKey(table, table.figure);
    const kindColumn = columnWithKey(table, "kind");
    const snapshotColumn = columnWithKey(table, "snapshot");
    const unit = valueColumn.head.split(", ")[1] ?? ""; // from a heading such as "Loading, %"
    columnWithKey(table, "contingency").cells.forEach((causeId, row) => {
      if (contingencyId !== OVERVIEW && causeId !== contingencyId) return;
      rowCount += 1;
      const elementId = elementColumn.cells[row];
      const key = `${table.mark} ${elementId}`;
      if (findingByKey.has(key)) return;
      findingByKey.set(key, {
        kind: table.mark === OVERLOAD_LAYER ? cellText(kindColumn, row) : table.mark,
        subject: subjects[elementId],
        elementId,
        causeId, // the contingency of this row
        value: `${cellText(valueColumn, row)} ${unit}`,
        snapshot: snapshotColumn ? cellText(snapshotColumn, row) : "",
        elementColumn,
        row,
      });
    });
  }
  return { findings: [...findingByKey.values()], rowCount };
}

// In the overview, an overloaded branch is either overloaded in the intact grid or not, whatever its worst row says.
function withOverviewKind(finding) {
  if (!OVERLOAD_KINDS.includes(finding.kind)) return finding;
  const state = grid.state[finding.subject.branches[0]];
  return { ...finding, kind: state === BRANCH_STATE.overloadedInBaseCase ? "intact" : "new" };
}

function isOverloadedInBaseCase(finding) {
  return finding.kind === "worse" || finding.kind === "intact";
}

// Draws the map for a view, [[left, right], [bottom, top]], and returns Plotly's promise.
// Markers lie above the buses, and those above the lines.
function drawMap(view) {
  const traces = [
    ...gridTraces,
    ...mapState.contingencyTraces.filter((trace) => trace.mode === "lines"),
    branchTooltipTrace(view),
    busTrace(view),
    ...mapState.contingencyTraces.filter((trace) => trace.mode === "markers"),
    mapState.ring,
  ];
  const [xRange, yRange] = view;
  const layout = {
    xaxis: { visible: false, range: [...xRange] },
    yaxis: { visible: false, range: [...yRange], scaleanchor: "x" },
    margin: { l: 0, r: 0, t: 0, b: 0 },
    dragmode: "pan",
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", align: "left" },
    font: { family: "system-ui, sans-serif" },
    showlegend: true,
    legend: { x: 0, y: 0, xanchor: "left", yanchor: "bottom", bgcolor: "rgba(255,255,255,0.85)", tracegroupgap: 0 },
  };
  const config = {
    scrollZoom: true,
    responsive: true,
    displaylogo: false,
    doubleClick: false,
    showTips: false,
    modeBarButtons: [["zoomIn2d", "zoomOut2d", "toImage"]],
  };
  const nonEmptyTraces = traces.filter((trace) => trace.x.length);
  return Plotly.react(mapElement, nonEmptyTraces, layout, config);
}

// Writes the panel beside the map: the contingency, and a row per finding. The tables have `rowCount` rows on it.
function fillPanel(contingencyId, findings, rowCount) {
  const contingency = subjects[contingencyId]; // undefined in the overview
  const facts = contingencyFacts.get(contingencyId) ?? { rowCount, note: "" };
  const addHint = (text) => appendElement(panelElement, "p", text, "hint");

  panelElement.replaceChildren();
  appendElement(panelElement, "h3", contingency ? contingency.name : "All contingencies");
  for (const text of [contingency?.detail, facts.note].filter(Boolean)) appendElement(panelElement, "p", text);
  if (contingency && contingency.name !== "intact grid" && !markerPoints(contingency).length) {
    appendElement(panelElement, "p", "This outage has no place on the map.");
  }
  if (facts.rowCount > rowCount) {
    addHint(`${formatCount(rowCount)} of its ${formatCount(facts.rowCount)} rows are on this page.`);
  } else if (rowCount === 0) {
    addHint("Nothing is listed.");
  }
  if (findings.length > MAX_PANEL_ROWS) {
    addHint(`The first ${MAX_PANEL_ROWS} of ${formatCount(findings.length)} elements:`);
  }

  const body = appendElement(appendElement(panelElement, "table"), "tbody");
  for (const finding of findings.slice(0, MAX_PANEL_ROWS)) {
    const rowElement = appendElement(body, "tr");
    appendCell(rowElement, finding.elementColumn, finding.row);
    addColourDot(appendElement(rowElement, "td", finding.value, "number"), finding.kind);
    onRowActivated(rowElement, () => {
      if (contingencyId === OVERVIEW) showContingency(finding.causeId, finding.elementId);
      else zoomToElement(finding.subject);
    });
  }
}

function zoomToElement(element) {
  mapState.ring = ringTrace(element);
  drawMap(closeUpView(extentPoints(element)));
}

// Shows a contingency or the overview, with a ring around one element if it is given. Returns Plotly's promise.
function showContingency(contingencyId, elementId = NO_SUBJECT) {
  const isOverview = contingencyId === OVERVIEW;
  const contingency = subjects[contingencyId];
  const element = subjects[elementId];
  const collected = collectFindings(contingencyId);
  const findings = isOverview ? collected.findings.map(withOverviewKind) : collected.findings;
  const newFindings = findings.filter((finding) => !isOverloadedInBaseCase(finding));

  mapState.contingencyTraces = findingTraces(findings, isOverview);
  if (contingency) mapState.contingencyTraces.push(...outageTraces(contingency));
  mapState.outagePoints = contingency ? extentPoints(contingency) : [];
  mapState.ring = ringTrace(element);

  if (!contingencySelect.querySelector(`[value="${contingencyId}"]`)) offerContingency(contingencyId);
  contingencySelect.value = contingencyId;
  zoomToOutageButton.disabled = mapState.outagePoints.length === 0;
  fillPanel(contingencyId, [...newFindings, ...findings.filter(isOverloadedInBaseCase)], collected.rowCount);

  // Bring the outage into view, together with the element or else with all that the outage causes.
  let otherPoints = element ? extentPoints(element) : [];
  if (!isOverview && otherPoints.length === 0) {
    otherPoints = newFindings.flatMap((finding) => extentPoints(finding.subject));
  }
  return drawMap(closeUpView([...mapState.outagePoints, ...otherPoints]));
}

// Adds a contingency to the drop-down list, with its number of rows.
function offerContingency(contingencyId) {
  const { name, detail } = subjects[contingencyId];
  const description = detail ? ` \u2013 ${detail.slice(0, MAX_OFFERED_DETAIL_LENGTH)}` : "";
  const rowCount = contingencyFacts.get(contingencyId)?.rowCount ?? 0;
  const option = appendElement(contingencySelect, "option", `${name}${description} (${formatCount(rowCount)})`);
  option.value = contingencyId;
}

// Shows a table row's contingency and element, either of which may be NO_SUBJECT, and scrolls to the map.
function showOnMap(contingencyId, elementId) {
  showContingency(contingencyId, elementId);
  document.getElementById("grid").scrollIntoView();
}

function startMap() {
  [...contingencyFacts.keys()].slice(0, MAX_OFFERED_CONTINGENCIES).forEach(offerContingency);
  if (contingencyFacts.size > MAX_OFFERED_CONTINGENCIES) {
    const hint = appendElement(contingencySelect, "option", "For the others, search a table and click a row");
    hint.disabled = true;
  }
  contingencySelect.onchange = () => showContingency(Number(contingencySelect.value));
  wholeGridButton.onclick = () => drawMap(wholeGridView());
  zoomToOutageButton.onclick = () => drawMap(closeUpView(mapState.outagePoints));
  // Which buses and names are drawn depends on the view, so the map is drawn anew after each zoom or drag.
  const redraw = () => drawMap([mapElement.layout.xaxis.range, mapElement.layout.yaxis.range]);
  showContingency(OVERVIEW).then(() => mapElement.on("plotly_relayout", redraw));
}

startMap();
