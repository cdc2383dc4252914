// The state of the page's controls is kept in its address, after the #, and the page is drawn
// from that alone. So it survives Back and a reload, and can be shared.
const all = (selector) => [...document.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const figures = JSON.parse(byId("figures").textContent);
const switches = all(".switches input");
const isNarrow = matchMedia("(max-width: 600px)");
const drawers = [drawCharts, () => all(".sortable").forEach(sortRows), openFolds];
let state = new URLSearchParams();

function restore() {
  state = new URLSearchParams(location.hash.slice(1));
  for (const draw of drawers) draw();
  tellLinks();
}

function remember(key, ...values) {
  state.delete(key);
  for (const value of values) if (value) state.append(key, value);
  try {
    history.replaceState(null, "", location.href.split("#")[0] + (`${state}` && `#${state}`));
  } catch {
    // A sandboxed frame has no address of its own.
  }
  tellLinks();
}

// A tear-sheet's link back leads to this page as it is now.
function tellLinks() {
  const back = new URLSearchParams({ back: location.href });
  for (const link of all("#summary a")) link.hash = `${back}`;
}

function plot(chart, data, layout) {
  // With a finger, a drag must scroll the page.
  if (isNarrow.matches || matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
  Plotly.react(chart, data, layout, { displayModeBar: false, responsive: true, doubleClick: false });
  if (chart.listens) return;
  chart.listens = true;
  chart.on("plotly_relayout", (changes) => {
    for (const axis of ["xaxis", "yaxis"]) {
      const has = (key) => Object.keys(changes).some((name) => name.startsWith(`${axis}.${key}`));
      if (has("range") || has("autorange")) remember(zoomKey(chart, axis), ...(has("range") ? chart.layout[axis].range : []).map(String));
    }
  });
  chart.on("plotly_doubleclick", () => {
    forgetZoom(chart);
    for (const draw of drawers) draw();
  });
}

const zoomKey = (chart, axis) => `${chart.dataset.figure ?? chart.id}.${axis[0]}`;

function forgetZoom(chart) {
  for (const axis of ["xaxis", "yaxis"]) remember(zoomKey(chart, axis));
}

function zoomed(chart, layout) {
  for (const axis of ["xaxis", "yaxis"]) {
    const range = state.getAll(zoomKey(chart, axis));
    if (range.length === 2) Object.assign(layout[axis], { range, autorange: false });
  }
  return layout;
}

function drawCharts() {
  for (const box of switches) {
    box.checked = box.defaultChecked !== state.getAll(box.defaultChecked ? "hide" : "show").includes(box.value);
  }
  const hidden = new Set(switches.filter((box) => !box.checked).map((box) => box.value));
  for (const heading of all("th[data-strategy]")) {
    for (const row of heading.closest("table").rows) row.cells[heading.cellIndex].hidden = hidden.has(heading.dataset.strategy);
  }
  for (const chart of all(".chart")) {
    const { data, layout, narrow } = structuredClone(figures[chart.dataset.figure]);
    if (narrow && isNarrow.matches) for (const part in narrow) Object.assign(layout[part], narrow[part]);
    plot(chart, data.filter((trace) => !hidden.has(trace.meta)), zoomed(chart, layout));
  }
}

function rememberTicks() {
  const changed = switches.filter((box) => box.checked !== box.defaultChecked);
  remember("hide", ...changed.filter((box) => !box.checked).map((box) => box.value));
  remember("show", ...changed.filter((box) => box.checked).map((box) => box.value));
  drawCharts();
}

const sortKey = (table) => `sort.${table.id || all(".sortable").indexOf(table)}`;

function sortRows(table) {
  const [column, order] = state.getAll(sortKey(table));
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...table.tBodies[0].rows];
  const heading = headings[column];
  const sign = order === "ascending" ? 1 : -1;
  for (const other of headings) other.ariaSort = other === heading ? (sign > 0 ? "ascending" : "descending") : null;
  rows.forEach((row, place) => (row.dataset.place ??= place));
  const figure = ({ dataset }) => {
    const value = parseFloat(dataset.value.replace("inf", "Infinity"));
    return heading.dataset.best === "one" ? Math.abs(Math.log(value)) : value;
  };
  const compare = (one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    // Blank cells stay last, whichever way the rest go.
    const blanks = (a.textContent === "–") - (b.textContent === "–");
    if (!("value" in a.dataset)) return blanks || sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
    const [x, y] = [a, b].map(figure);
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
  };
  rows.sort((one, other) => (heading && compare(one, other)) || one.dataset.place - other.dataset.place);
  table.tBodies[0].append(...rows);
}

// The first click puts the best first. That is the highest, unless a heading or its table says so.
function sortBy(heading) {
  const table = heading.closest("table");
  const isText = !("value" in (table.tBodies[0].rows[0]?.cells[heading.cellIndex].dataset ?? {}));
  const best = heading.dataset.best ?? table.dataset.best ?? "high";
  const ascends = heading.ariaSort ? heading.ariaSort === "descending" : isText || best !== "high";
  remember(sortKey(table), `${heading.cellIndex}`, ascends ? "ascending" : "descending");
  sortRows(table);
}

const foldKey = (fold) => fold.id || `${all("details").indexOf(fold)}`;

function openFolds() {
  for (const fold of all("details")) fold.open = state.getAll("open").includes(foldKey(fold));
}

// The bar of ticks sticks to the top, so a table's headings must stick below it.
function keepHeadingsClear() {
  for (const box of all(".switches ~ * .scroll, .switches ~ .scroll")) {
    const covered = document.querySelector(".switches").getBoundingClientRect().bottom - box.getBoundingClientRect().top;
    box.querySelector("thead").style.top = `${Math.max(covered, 0)}px`;
  }
}

for (const heading of all(".sortable thead th")) {
  heading.tabIndex = 0;
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    sortBy(heading);
  });
}
for (const box of switches) box.addEventListener("change", rememberTicks);
for (const button of all(".switches button")) {
  button.addEventListener("click", () => {
    for (const box of switches) box.checked = button.value === "all";
    rememberTicks();
  });
}
for (const fold of all("details")) {
  fold.addEventListener("toggle", () => remember("open", ...all("details[open]").map(foldKey)));
}
addEventListener("scroll", keepHeadingsClear, { passive: true });
addEventListener("DOMContentLoaded", restore);
addEventListener("hashchange", restore);
isNarrow.addEventListener("change", restore);
