// Fills the report's tables, and lets the reader sort, search and page through them. page.html has the empty frames.
// This script runs first, and the map's scripts use its data and helpers. A click on a row calls showOnMap in map.js.
//
// payload.py writes the data. A table is { columns, rows (their number), note }, and a column is
// { key, head (its heading), kind, digits (its decimals), cells }. The kind says what a cell holds:
//   "number"  the number, or null if the cell is empty
//   "text"    a position in data.texts, or -1 if the cell is empty
//   "place"   the position in `subjects` of an element or a bus, or -1
//   "case"    the position in `subjects` of a contingency, or -1
//
// Users' text enters the page only as textContent, so it is never read as HTML.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
// A subject is an element, a bus or a contingency, with the branches and buses at which the map marks it.
const subjects = data.subjects.map(([name, detail, branches, buses]) => ({ name, detail, branches, buses }));
const NO_SUBJECT = -1;

const COLOUR_BY_KIND = {
  new: "#D55E00",
  worse: "#E69F00",
  intact: "#CC79A7",
  voltage: "#7B3294",
  binding: "#0072B2",
  move: "#009E73",
};

const FIRST_PAGE_SIZE = 10;
const MAX_ROWS_WITHOUT_PAGING = 15;
const PAGE_GROWTH_FACTOR = 5; // of a click on "More rows"
const LARGE_PAGE_SIZE = 1000; // a page of this size grows no further
// A longer table starts with each element once, or one branch would fill page after page.
const MAX_ROWS_WITH_REPEATED_ELEMENTS = 1000;

const collator = new Intl.Collator("en", { numeric: true }); // sorts "line:2" before "line:10"
const formatByDecimals = [0, 1, 2, 3, 4].map(
  (decimals) => new Intl.NumberFormat("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }),
);
const formatCount = formatByDecimals[0].format;

// Appends a new HTML element to `parent`, and returns it.
function appendElement(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

const columnWithKey = (table, key) => table.columns.find((column) => column.key === key);
const firstColumnOfKind = (table, kind) => table.columns.find((column) => column.kind === kind);

function cellText(column, row) {
  const cell = column.cells[row];
  if (column.kind === "number") return cell === null ? "" : formatByDecimals[column.digits].format(cell);
  if (cell < 0) return "";
  return column.kind === "text" ? data.texts[cell] : subjects[cell].name;
}

// Returns the small print under the name of an element or a contingency, and "" for any other cell.
function cellDetail(column, row) {
  if (column.kind !== "case" && column.kind !== "place") return "";
  return subjects[column.cells[row]]?.detail ?? "";
}

function appendCell(rowElement, column, row) {
  const cell = appendElement(rowElement, "td", cellText(column, row), column.kind);
  const detail = cellDetail(column, row);
  if (detail) appendElement(cell, "small", detail);
  if (column.key === "kind") addColourDot(cell, cell.textContent);
}

// Has page.css draw a dot in the colour of this kind of finding before the cell's text.
function addColourDot(cell, kind) {
  cell.dataset.kind = kind;
  cell.style.setProperty("--mark", COLOUR_BY_KIND[kind]);
}

// Calls `action` when a row is clicked, or when Enter is pressed on it.
function onRowActivated(rowElement, action) {
  rowElement.tabIndex = 0;
  rowElement.onclick = () => {
    const isSelectingText = String(getSelection()) !== ""; // to copy it, which is no choice of the row
    if (!isSelectingText) action();
  };
  rowElement.onkeydown = (event) => {
    if (event.key === "Enter") action();
  };
}

// Returns a number per row to sort by, or null for an empty cell. Each distinct text is collated only once.
function sortKeys(column) {
  if (column.kind === "number") return column.cells;
  const textByCell = new Map(column.cells.map((cell, row) => [cell, cellText(column, row)]));
  const sortedCells = [...textByCell.keys()].sort((a, b) => collator.compare(textByCell.get(a), textByCell.get(b)));
  const rankByCell = new Map(sortedCells.map((cell, rank) => [cell, cell < 0 ? null : rank]));
  return column.cells.map((cell) => rankByCell.get(cell));
}

// One table on the page. Rows are known by their position in the data, and only one page of them is in the document.
class TableView {
  constructor(section, table) {
    this.section = section;
    this.table = table;
    this.contingencyColumn = firstColumnOfKind(table, "case");
    this.elementColumn = firstColumnOfKind(table, "place");
    // Only a table of violations has these two controls.
    this.kindSelect = this.find(".kind");
    this.eachElementOnceBox = this.find(".once");

    this.allRows = Array.from({ length: table.rows }, (_, row) => row);
    this.sortedRows = this.allRows;
    this.matchingRows = this.allRows; // those of sortedRows that pass the search and the filters
    this.searchTexts = null; // per row, all of its text in lower case; built at the first search
    this.pageStart = 0;
    this.pageSize = table.rows <= MAX_ROWS_WITHOUT_PAGING ? MAX_ROWS_WITHOUT_PAGING : FIRST_PAGE_SIZE;
  }

  find(selector) {
    return this.section.querySelector(selector);
  }

  show() {
    this.find(".note").textContent = this.table.note;
    this.addHeadings();
    this.connectControls();
    this.filterRows();
  }

  addHeadings() {
    const headingRow = appendElement(this.find("thead"), "tr");
    for (const column of this.table.columns) {
      const heading = appendElement(headingRow, "th", "", column.kind);
      appendElement(heading, "button", column.head);
      heading.onclick = () => {
        const ascending = heading.getAttribute("aria-sort") !== "ascending"; // a second click reverses the order
        for (const other of headingRow.children) other.removeAttribute("aria-sort");
        heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
        this.sortRows(column, ascending);
      };
    }
  }

  connectControls() {
    for (const control of this.section.querySelectorAll("input, select")) control.oninput = () => this.filterRows();
    if (this.eachElementOnceBox) this.eachElementOnceBox.checked = this.table.rows > MAX_ROWS_WITH_REPEATED_ELEMENTS;
    this.find(".back").onclick = () => {
      this.pageStart = Math.max(this.pageStart - this.pageSize, 0);
      this.drawPage();
    };
    this.find(".on").onclick = () => {
      this.pageStart += this.pageSize;
      this.drawPage();
    };
    this.find(".more").onclick = () => {
      this.pageSize *= PAGE_GROWTH_FACTOR;
      this.drawPage();
    };
    const pagingButtons = this.find(".more").parentNode;
    pagingButtons.hidden = this.table.rows <= this.pageSize;
  }

  // Sorts by one column. Empty cells come last in either direction.
  sortRows(column, ascending) {
    const keys = sortKeys(column);
    this.sortedRows = [...this.allRows].sort((a, b) => {
      if ((keys[a] === null) !== (keys[b] === null)) return keys[a] === null ? 1 : -1;
      return ascending ? keys[a] - keys[b] : keys[b] - keys[a];
    });
    this.filterRows();
  }

  // Keeps the rows that hold every word of the search and pass the filters, and draws their first page.
  filterRows() {
    let rows = this.sortedRows;
    const words = this.find("[type=search]").value.toLowerCase().split(/\s+/).filter(Boolean);
    if (words.length) {
      this.searchTexts ??= this.buildSearchTexts();
      rows = rows.filter((row) => words.every((word) => this.searchTexts[row].includes(word)));
    }
    const wantedKind = this.kindSelect?.value;
    if (wantedKind) {
      const kindColumn = columnWithKey(this.table, "kind");
      rows = rows.filter((row) => cellText(kindColumn, row) === wantedKind);
    }
    if (this.eachElementOnceBox?.checked) rows = this.worstRowOfEachElement(rows);
    this.matchingRows = rows;
    this.pageStart = 0;
    this.drawPage();
  }

  buildSearchTexts() {
    const columns = this.table.columns.filter((column) => column.kind !== "number");
    return this.allRows.map((row) => {
      const texts = columns.map((column) => `${cellText(column, row)}\n${cellDetail(column, row)}`);
      return texts.join("\n").toLowerCase();
    });
  }

  // The data is sorted worst first, so an element's lowest row is its worst, in whatever order `rows` are shown.
  worstRowOfEachElement(rows) {
    const elementOfRow = this.elementColumn.cells;
    const worstRowByElement = new Map();
    for (const row of rows) {
      const element = elementOfRow[row];
      worstRowByElement.set(element, Math.min(row, worstRowByElement.get(element) ?? row));
    }
    return rows.filter((row) => worstRowByElement.get(elementOfRow[row]) === row);
  }

  drawPage() {
    const pageEnd = Math.min(this.pageStart + this.pageSize, this.matchingRows.length);
    const body = this.find("tbody");
    body.replaceChildren();
    for (const row of this.matchingRows.slice(this.pageStart, pageEnd)) {
      const rowElement = appendElement(body, "tr");
      for (const column of this.table.columns) appendCell(rowElement, column, row);
      if (this.contingencyColumn || this.elementColumn) {
        const contingencyId = this.contingencyColumn?.cells[row] ?? NO_SUBJECT;
        const elementId = this.elementColumn?.cells[row] ?? NO_SUBJECT;
        onRowActivated(rowElement, () => showOnMap(contingencyId, elementId));
      }
    }
    const isLastPage = pageEnd === this.matchingRows.length;
    this.find(".range").textContent = this.rangeText(pageEnd);
    this.find(".back").disabled = this.pageStart === 0;
    this.find(".on").disabled = isLastPage;
    this.find(".more").disabled = isLastPage || this.pageSize >= LARGE_PAGE_SIZE;
  }

  // Returns the line under the table, such as "1 to 10 of 25 that match, among 300".
  rangeText(pageEnd) {
    const matchCount = this.matchingRows.length;
    if (matchCount === 0) return "No row matches.";
    const range = `${formatCount(this.pageStart + 1)} to ${formatCount(pageEnd)} of ${formatCount(matchCount)}`;
    return matchCount < this.table.rows ? `${range} that match, among ${formatCount(this.table.rows)}` : range;
  }
}

for (const section of document.querySelectorAll("[data-table]")) {
  const table = data.tables[section.dataset.table];
  if (table.rows) new TableView(section, table).show();
}
