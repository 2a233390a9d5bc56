// Sortable, searchable tables, a few rows at a time. Users' text enters the page only as textContent.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const subjects = data.subjects.map(([name, detail, branches, buses]) => ({ name, detail, branches, buses }));
const COLOURS = { new: "#D55E00", worse: "#E69F00", intact: "#CC79A7", voltage: "#7B3294", binding: "#0072B2", move: "#009E73" };
const collator = new Intl.Collator("en", { numeric: true });
const formats = [0, 1, 2, 3, 4].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function textOf(column, row) {
  const cell = column.cells[row];
  if (column.kind === "number") return cell === null ? "" : formats[column.digits].format(cell);
  return cell < 0 ? "" : column.kind === "text" ? data.texts[cell] : subjects[cell].name;
}

function detailOf(column, row) {
  return column.kind === "case" || column.kind === "place" ? (subjects[column.cells[row]]?.detail ?? "") : "";
}

function addCell(line, column, row) {
  const cell = add(line, "td", textOf(column, row), column.kind);
  if (detailOf(column, row)) add(cell, "small", detailOf(column, row));
  if (column.key === "kind") markCell(cell, cell.textContent);
  return cell;
}

function markCell(cell, kind) {
  cell.dataset.kind = kind;
  cell.style.setProperty("--mark", COLOURS[kind]);
}

function onPress(line, action) {
  line.tabIndex = 0;
  line.onclick = () => String(getSelection()) || action(); // selecting text to copy is no choice
  line.onkeydown = (event) => event.key === "Enter" && action();
}

// Per row a number to sort by, or null for a gap. Each distinct text is collated once.
function sortKeys(column) {
  if (column.kind === "number") return column.cells;
  const texts = new Map(column.cells.map((cell, row) => [cell, textOf(column, row)]));
  const sorted = [...texts.keys()].sort((a, b) => collator.compare(texts.get(a), texts.get(b)));
  const ranks = new Map(sorted.map((cell, rank) => [cell, cell < 0 ? null : rank]));
  return column.cells.map((cell) => ranks.get(cell));
}

function showTable(section, table) {
  const find = (selector) => section.querySelector(selector);
  const [cases, places] = ["case", "place"].map((kind) => table.columns.find((column) => column.kind === kind));
  const kinds = table.columns.find((column) => column.key === "kind"), kind = find(".kind"), once = find(".once");
  const all = Array.from({ length: table.rows }, (_, row) => row);
  let order = all, found = all, first = 0, size = table.rows <= 15 ? 15 : 10, searchable;

  function draw() {
    const body = find("tbody"), last = Math.min(first + size, found.length), count = formats[0].format;
    body.replaceChildren();
    for (const row of found.slice(first, last)) {
      const line = add(body, "tr");
      for (const column of table.columns) addCell(line, column, row);
      if (cases || places) onPress(line, () => showOnMap(cases?.cells[row] ?? -1, places?.cells[row] ?? -1));
    }
    const matching = found.length < table.rows ? ` that match, among ${count(table.rows)}` : "";
    find(".range").textContent = last ? `${count(first + 1)} to ${count(last)} of ${count(found.length)}${matching}` : "No row matches.";
    find(".back").disabled = !first;
    find(".on").disabled = last === found.length;
    find(".more").disabled = last === found.length || size >= 1000;
  }

  function search() {
    const words = find("[type=search]").value.toLowerCase().split(/\s+/).filter(Boolean);
    const named = table.columns.filter((column) => column.kind !== "number");
    if (words.length) {
      searchable ??= all.map((row) => named.map((c) => `${textOf(c, row)}\n${detailOf(c, row)}`).join("\n").toLowerCase());
    }
    found = order.filter((row) => words.every((word) => searchable[row].includes(word)));
    if (kind?.value) found = found.filter((row) => textOf(kinds, row) === kind.value);
    if (once?.checked) { // the lowest row is the worst, in whatever order they are shown
      const worst = new Map();
      for (const row of found) worst.set(places.cells[row], Math.min(row, worst.get(places.cells[row]) ?? row));
      found = found.filter((row) => worst.get(places.cells[row]) === row);
    }
    first = 0;
    draw();
  }

  const heads = add(find("thead"), "tr");
  for (const column of table.columns) {
    const head = add(heads, "th", "", column.kind);
    add(head, "button", column.head);
    head.onclick = () => {
      const keys = sortKeys(column), sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of heads.children) other.removeAttribute("aria-sort");
      head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      order = all.slice().sort((a, b) => (keys[a] === null) - (keys[b] === null) || sign * (keys[a] - keys[b]));
      search();
    };
  }
  find(".note").textContent = table.note;
  for (const control of section.querySelectorAll("input, select")) control.oninput = search;
  if (once) once.checked = table.rows > 1000; // or one branch would fill page after page
  find(".back").onclick = () => { first = Math.max(first - size, 0); draw(); };
  find(".on").onclick = () => { first += size; draw(); };
  find(".more").onclick = () => { size *= 5; draw(); };
  find(".more").parentNode.hidden = table.rows <= size;
  search();
}

for (const section of document.querySelectorAll("[data-table]")) {
  const table = data.tables[section.dataset.table];
  if (table.rows) showTable(section, table);
}
