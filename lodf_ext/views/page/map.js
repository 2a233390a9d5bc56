// The map: the grid in grey, and over it the chosen outage and what the tables list under it.
"use strict";

const showOnMap = (() => {
  const grid = data.grid, byId = (id) => document.getElementById(id);
  const map = byId("map"), choice = byId("choice"), panel = byId("chosen");
  const cases = new Map(data.cases.map(([subject, rows, note]) => [subject, { rows, note: data.texts[note] }]));
  const LEGEND = {
    intact: "overloaded in the intact grid", worse: "overloaded before, now worse", binding: "at its limit",
    new: "overloaded by the outage", voltage: "voltage out of limits", move: "unit that moves",
  };
  const NAMED_UP_TO = 60, HOVERED_UP_TO = 1200, LISTED_UP_TO = 200, OFFERED_UP_TO = 1500;
  const [PLAIN, UNRATED, OVERLOADED, OVERLOADED_INTACT] = [0, 1, 2, 3];
  const width = Math.max(0.6, Math.min(2.5, 30 / Math.sqrt(grid.from.length + 1)));
  // Plotly reads a subset of HTML in its texts.
  const inert = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const tip = (subject, ...more) => [subject.name, subject.detail, ...more].filter(Boolean).map(inert).join("<br>");

  const busPoint = (bus) => (grid.x[bus] < 0 ? null : [grid.x[bus], grid.y[bus]]);
  const paths = grid.from.map((from, branch) => {
    const a = busPoint(from), b = busPoint(grid.to[branch]), bend = grid.bend[branch] / 100;
    return a && b ? [a, [(a[0] + b[0]) / 2 + bend * (b[1] - a[1]), (a[1] + b[1]) / 2 - bend * (b[0] - a[0])], b] : [];
  });
  const marksOf = (s) => [...s.branches.map((branch) => paths[branch][1]), ...s.buses.map(busPoint)].filter(Boolean);
  const extentOf = (s) => [...s.branches.flatMap((branch) => paths[branch]), ...marksOf(s)];
  const inState = (state) => [...grid.state.keys()].filter((branch) => grid.state[branch] === state);
  const axes = (points) => ({ x: points.map((p) => p && p[0]), y: points.map((p) => p && p[1]) });
  const everything = [...grid.x.keys()].map(busPoint).filter(Boolean);

  function lines(name, branches, line, more) {
    const points = branches.flatMap((branch) => [...paths[branch], null]);
    return { name, ...axes(points), mode: "lines", line, hoverinfo: "skip", legendgroup: name, ...more };
  }

  function dots(name, entries, marker, more) {
    const hovertext = entries.map((entry) => entry.tip), points = entries.map((entry) => entry.point);
    return { name, ...axes(points), mode: "markers", marker, hovertext, hoverinfo: "text", legendgroup: name, ...more };
  }

  const background = [
    lines("no rating", inState(UNRATED), { color: "#D5D5D5", width }),
    lines("branch", [PLAIN, OVERLOADED, OVERLOADED_INTACT].flatMap(inState), { color: "#8FA9BF", width }),
  ];

  // What the tables list under a contingency: for each element, its first row, which is its worst.
  function findings(chosen) {
    const found = new Map();
    let rows = 0;
    for (const table of data.tables.filter((table) => table.mark)) {
      const column = (key) => table.columns.find((column) => column.key === key);
      const places = table.columns.find((column) => column.kind === "place"), figure = column(table.figure);
      const unit = figure.head.split(", ")[1] ?? "", kinds = table.mark === "new" && column("kind"), times = column("snapshot");
      column("contingency").cells.forEach((cell, row) => {
        if (chosen >= 0 && cell !== chosen) return;
        const kind = kinds ? textOf(kinds, row) : table.mark, key = `${table.mark} ${places.cells[row]}`;
        rows += 1;
        if (found.has(key)) return;
        const value = `${textOf(figure, row)} ${unit}`, time = times ? textOf(times, row) : "";
        found.set(key, { kind, places, row, value, time, subject: subjects[places.cells[row]], cause: cell });
      });
    }
    return { listed: [...found.values()], rows };
  }

  function layer(kind, name, branches, listed) {
    const thick = { new: 3, binding: 2.5, worse: 1.2 }[kind] ?? 0.6, color = COLOURS[kind];
    const entries = listed.slice(0, HOVERED_UP_TO).flatMap((f) => marksOf(f.subject).map((point) => ({ point, tip: tip(f.subject, f.value, f.time) })));
    const crowded = entries.length > 150, symbol = { voltage: "diamond", move: "square" }[kind] ?? "circle";
    const size = crowded ? 4 : thick > 2 || !branches.length ? 10 : 6;
    return [
      lines(name, branches, { color, width: width + (crowded ? 0.6 : thick) }),
      dots(name, entries, { color, size, symbol, line: { color: "white", width: crowded ? 0 : 1 } }, { showlegend: !branches.length }),
    ];
  }

  function overlay(chosen, listed) {
    if (chosen < 0) { // the result's own summary, which also covers rows that are not on the page
      const state = (f) => grid.state[f.subject.branches[0]];
      for (const f of listed.filter((f) => f.kind in { new: 1, worse: 1, intact: 1 })) {
        f.kind = state(f) === OVERLOADED_INTACT ? "intact" : "new";
      }
    }
    const traces = Object.entries(LEGEND).flatMap(([kind, name]) => {
      const own = listed.filter((f) => f.kind === kind), state = { intact: OVERLOADED_INTACT, new: OVERLOADED }[kind];
      const branches = chosen < 0 && state ? inState(state) : own.flatMap((f) => f.subject.branches);
      return layer(kind, chosen < 0 ? name.replace("the outage", "an outage") : name, branches, own);
    });
    const out = subjects[chosen];
    if (out) {
      const entries = marksOf(out).map((point) => ({ point, tip: tip(out) }));
      traces.push(
        lines("out", out.branches, { color: "black", width: 2, dash: "dash" }, { showlegend: false }),
        dots("out", entries, { symbol: "x", size: 15, color: "black", line: { color: "white", width: 1.5 } }),
      );
    }
    return traces;
  }

  // Buses and branches get their names once few enough are in view.
  function closeUp([[left, right], [bottom, top]]) {
    const seen = ({ point }) => point && point[0] >= left && point[0] <= right && point[1] >= bottom && point[1] <= top;
    const few = (entries) => (entries.length <= HOVERED_UP_TO ? entries : []);
    const buses = few(grid.names.map((name, bus) => ({ point: busPoint(bus), name })).filter((b) => b.name && seen(b)));
    const middles = few(grid.subject.map((s, branch) => ({ point: paths[branch][1], s })).filter((m) => m.s >= 0 && seen(m)));
    const named = buses.length <= 4 * NAMED_UP_TO, taken = [], perUnit = map.clientWidth / (right - left);
    const text = buses.map(({ point: [x, y], name }) => {
      const half = 3.8 * name.length + 3;
      if (!named || taken.some((t) => Math.abs(t.x - x) * perUnit < t.half + half && Math.abs(t.y - y) * perUnit < 16)) return "";
      taken.push({ x, y, half });
      return inert(name);
    });
    const marker = { size: named ? 8 : 3, color: "white", line: { color: "#333", width: named ? 1 : 0.5 } };
    const labels = { mode: "markers+text", text, textposition: "top center", textfont: { size: 12, color: "black", shadow: "0 0 2px white, 0 0 2px white, 0 0 3px white" } };
    return [
      dots("", middles.map((m) => ({ ...m, tip: tip(subjects[m.s]) })), { size: 4, opacity: 0 }, { showlegend: false }),
      dots("", buses.map((b) => ({ ...b, tip: inert(b.name) })), marker, { showlegend: false, ...labels }),
    ];
  }

  const MARGIN = { l: 0, r: 0, t: 0, b: 0 };
  let view, over = [], focus = [], event = [];

  // A view of the map's own shape, so that both axes keep one scale.
  function around(points, least) {
    const spans = [0, 1].map((axis) => points.reduce(([a, b], p) => [Math.min(a, p[axis]), Math.max(b, p[axis])], [Infinity, -Infinity]));
    const sizes = [map.clientWidth, map.clientHeight];
    const scale = Math.max(...spans.map(([low, high], axis) => Math.max(1.2 * (high - low), least) / sizes[axis]));
    return spans.map(([low, high], axis) => [-1, 1].map((side) => (low + high + side * scale * sizes[axis]) / 2));
  }

  function draw(next = view) {
    view = next;
    const [middles, buses] = closeUp(view), marks = over.filter((t) => t.mode === "markers");
    const traces = [...background, ...over.filter((t) => t.mode === "lines"), middles, buses, ...marks, ...focus];
    const layout = {
      xaxis: { visible: false, range: [...view[0]] }, yaxis: { visible: false, range: [...view[1]], scaleanchor: "x" },
      margin: MARGIN, dragmode: "pan", hovermode: "closest", hoverlabel: { bgcolor: "white", align: "left" },
      font: { family: "system-ui, sans-serif" }, showlegend: true,
      legend: { x: 0, y: 0, xanchor: "left", yanchor: "bottom", bgcolor: "rgba(255,255,255,0.85)", tracegroupgap: 0 },
    };
    const config = {
      scrollZoom: true, responsive: true, displaylogo: false, doubleClick: false, showTips: false,
      modeBarButtons: [["zoomIn2d", "zoomOut2d", "toImage"]],
    };
    return Plotly.react(map, traces.filter((trace) => trace.x.length), layout, config);
  }

  const whole = () => around(everything.length ? everything : [[0, 0]], 1);
  // Wide enough to hold the nearest buses too, which say where this is.
  function near(points) {
    if (!points.length || everything.length <= NAMED_UP_TO) return whole();
    const distances = everything.map((p) => Math.hypot(p[0] - points[0][0], p[1] - points[0][1])).sort((a, b) => a - b);
    return around(points, Math.max(2 * distances[20], 20));
  }

  function describe(chosen, { listed, rows }) {
    const subject = subjects[chosen], facts = cases.get(chosen) ?? { rows, note: "" }, count = formats[0].format;
    panel.replaceChildren();
    add(panel, "h3", subject ? subject.name : "All contingencies");
    for (const line of [subject?.detail, facts.note].filter(Boolean)) add(panel, "p", line);
    if (subject && subject.name !== "intact grid" && !marksOf(subject).length) add(panel, "p", "This outage has no place on the map.");
    if (facts.rows > rows) add(panel, "p", `${count(rows)} of its ${count(facts.rows)} rows are on this page.`, "hint");
    else if (!rows) add(panel, "p", "Nothing is listed.", "hint");
    if (listed.length > LISTED_UP_TO) add(panel, "p", `The first ${LISTED_UP_TO} of ${count(listed.length)} elements:`, "hint");
    const body = add(add(panel, "table"), "tbody");
    for (const found of listed.slice(0, LISTED_UP_TO)) {
      const line = add(body, "tr");
      addCell(line, found.places, found.row);
      markCell(add(line, "td", found.value, "number"), found.kind);
      onPress(line, () => (chosen < 0 ? choose(found.cause, found.places.cells[found.row]) : draw(near(ring(found.subject)))));
    }
  }

  function ring(subject) {
    const entries = subject ? marksOf(subject).map((point) => ({ point })) : [];
    focus = [dots("", entries, { symbol: "circle-open", size: 26, color: "black" }, { showlegend: false, hoverinfo: "skip" })];
    return subject ? extentOf(subject) : [];
  }

  function choose(chosen, place = -1) {
    const found = findings(chosen);
    over = overlay(chosen, found.listed);
    const rank = (f) => ["worse", "intact"].includes(f.kind);
    found.listed.sort((a, b) => rank(a) - rank(b));
    event = chosen < 0 ? [] : extentOf(subjects[chosen]);
    if (!choice.querySelector(`[value="${chosen}"]`)) offer(chosen);
    choice.value = chosen;
    byId("closer").disabled = !event.length;
    describe(chosen, found);
    const picked = ring(subjects[place]);
    const caused = chosen < 0 || picked.length ? [] : found.listed.filter((f) => !rank(f)).flatMap((f) => extentOf(f.subject));
    return draw(near([...event, ...picked, ...caused]));
  }

  function offer(subject) {
    const { name, detail } = subjects[subject], rows = formats[0].format(cases.get(subject)?.rows ?? 0);
    add(choice, "option", `${name}${detail && ` \u2013 ${detail.slice(0, 70)}`} (${rows})`).value = subject;
  }

  [...cases.keys()].slice(0, OFFERED_UP_TO).forEach(offer);
  if (cases.size > OFFERED_UP_TO) add(choice, "option", "For the others, search a table and click a row").disabled = true;
  choice.onchange = () => choose(Number(choice.value));
  byId("whole").onclick = () => draw(whole());
  byId("closer").onclick = () => draw(near(event));
  choose(-1).then(() => map.on("plotly_relayout", () => draw([map.layout.xaxis.range, map.layout.yaxis.range])));

  return (chosen, place) => {
    choose(chosen, place);
    byId("grid").scrollIntoView();
  };
})();
