const { views, colours } = JSON.parse(byId("portfolios").textContent);
const STEP = 1e-5; // as in holdings.py
const [chooser, dates, search, years, against] = ["strategy", "date", "search", "year", "against"].map(byId);
const chosenView = () => views[chooser.selectedIndex];

function percent(value, digits) {
  if (!Number.isFinite(value)) return "–";
  return `${(100 * value).toFixed(digits)}%`.replace(/^-(?=[0.]*%)/, "").replace("-", "−");
}

// Text stays text, and a number is a percentage by which the row can be sorted.
function fill(section, rows, digits = 2) {
  section.replaceChildren();
  for (const values of rows) {
    const row = section.appendChild(document.createElement("tr"));
    for (const value of values) {
      const cell = row.insertCell();
      cell.textContent = typeof value === "string" ? value : percent(value, digits);
      if (typeof value === "string") cell.className = "text";
      else cell.dataset.value = value;
      if (cell.dataset.value && cell.textContent.startsWith("−")) cell.className = "loss";
    }
  }
}

function fillTable(id, rows, digits) {
  fill(byId(id).tBodies[0], rows, digits);
  if (byId(id).matches(".sortable")) sortRows(byId(id));
}

function choose(select, text) {
  select.selectedIndex = Math.max([...select.options].findIndex((option) => option.value === text), 0);
}

function drawChart(id, title, traces, tickformat) {
  const chart = byId(id);
  chart.hidden = !traces.length;
  if (chart.hidden) return;
  const layout = structuredClone(figures.universe.layout);
  const entries = traces.filter((trace) => trace.showlegend !== false).length;
  layout.title.text = title;
  layout.yaxis.tickformat = tickformat;
  layout.showlegend = entries > 1;
  layout.legend = { traceorder: "normal" };
  if (isNarrow.matches && entries > 1) {
    // The legend goes below, and the chart grows by as much.
    const room = 20 * (id === "groups" ? entries : Math.ceil(entries / 2));
    Object.assign(layout.legend, { orientation: "h", x: 0, xref: "container", y: 0, yref: "container", yanchor: "bottom", maxheight: room + 20 });
    layout.height += room;
  }
  chart.style.height = `${layout.height}px`;
  plot(chart, traces, zoomed(chart, layout));
}

// A target stands until the next one, and the last until the end.
const asSteps = ({ dates, end }, y) => ({ x: [...dates, end], y: [...y, y.at(-1)], mode: end > dates[0] ? "lines" : "markers" });

function drawLines(id, title, history, lines, tickformat) {
  const traces = lines.map(([name, y], k) => {
    const line = { color: colours[k % colours.length], dash: k < colours.length ? "solid" : "dot", width: 1.5, shape: "hv" };
    return { name, line, ...asSteps(history, y) };
  });
  drawChart(id, title, traces, tickformat);
}

// Long weights are stacked above zero, and short ones below it.
function drawAllocation(history) {
  const traces = [];
  const add = (name, values, colour) => {
    for (const [side, part] of [["long", Math.max], ["short", Math.min]]) {
      const y = values.map((value) => part(value, 0));
      if (!y.some((value) => value)) continue;
      const showlegend = !traces.some((trace) => trace.legendgroup === name);
      const style = { stackgroup: side, fillcolor: colour, line: { width: 0, shape: "hv", color: colour } };
      traces.push({ name, legendgroup: name, showlegend, ...asSteps(history, y), ...style });
    }
  };
  history.assets.forEach(([name, values], k) => add(name, values, colours[k]));
  for (const rest of [history.other_long, history.other_short]) add("all others", rest, "#d5d9df");
  drawChart("allocation", "Allocation by asset", traces, ".0%");
}

function drawHistory() {
  const { history } = chosenView();
  drawAllocation(history);
  drawLines("exposure", "Exposure", history, ["long", "short", "net"].map((side) => [side, history[side]]), ".0%");
  drawLines("effective", "Effective number of holdings", history, [["holdings", history.effective]], "");
  const more = history.other_groups ? ` (${history.other_groups} more)` : "";
  drawLines("groups", `Allocation by group, net${more}`, history, history.groups, ".0%");
}

function unpack(text) {
  const runs = text ? text.split(",").map((run) => run.split("*")) : [];
  return runs.flatMap(([steps, count = 1]) => Array(Number(count)).fill(steps * STEP));
}

function drawHoldings() {
  const book = chosenView().holdings;
  const wanted = state.get("date") ?? "9999";
  const place = Math.max(book.dates.findLastIndex((date) => date <= wanted), 0);
  dates.replaceChildren(...book.dates.toReversed().map((date) => new Option(date)));
  choose(dates, book.dates[place]);
  search.value = state.get("search") ?? "";

  const [weights, shares, groupWeights, groupShares] = book.books[place].map(unpack);
  const byWeight = (rows) => rows.sort((one, other) => other.at(-2) - one.at(-2));
  const groupOf = (k) => book.groups[book.group_of[k]] ?? "";
  const held = weights.flatMap((weight, k) => (weight ? [[book.assets[k], groupOf(k), weight, shares[k]]] : []));
  const words = search.value.trim().toLowerCase();
  const found = held.filter((row) => row.slice(0, 2).some((text) => text.toLowerCase().includes(words)));
  fillTable("holdings", byWeight(found), 3);
  byId("holdings").classList.toggle("ungrouped", !book.groups.length);
  byId("count").textContent = `${words ? `${found.length} of ` : ""}${held.length} holding${held.length === 1 ? "" : "s"}`;
  byId("thinned").textContent = book.thinned && `Of the ${book.trading_days} days on which it traded, the page has the last of ${book.thinned}.`;
  byId("in-sample").hidden = !book.in_sample_from || book.dates[place] < book.in_sample_from;
  byId("waiting").hidden = !book.has_fills;

  const heldGroups = new Set(held.map((row) => row[1]));
  const groups = book.groups.flatMap((name, k) => (heldGroups.has(name) ? [[name, groupWeights[k], groupShares[k]]] : []));
  fillTable("group-weights", byWeight(groups));
  byId("group-weights").hidden = !groups.length;
}

function drawAttribution() {
  const why = chosenView().attribution;
  choose(years, state.get("year"));
  choose(against, why.against ? state.get("against") : "none");
  against.disabled = !why.against;
  const tables = against.selectedIndex ? why.alone : why.against;
  byId("why-of").textContent = chooser.value;
  byId("why-note").replaceChildren(...why.note.split("`").map((text, k) => Object.assign(document.createElement(k % 2 ? "code" : "span"), { textContent: text })));
  byId("why-note").hidden = !why.note;
  byId("why").hidden = !tables;
  if (!tables) return;
  fillTable("by-year", tables.returns);
  fill(byId("by-year").tFoot, tables.returns.length > 1 ? [["Difference", ...tables.total.slice(1)]] : []);
  for (const [id, rows] of [["by-group", tables.groups], ["by-factor", tables.factors]]) {
    fillTable(id, rows);
    fill(byId(id).tFoot, [tables.total]);
    byId(id).hidden = !rows.length;
  }
  byId("no-groups").hidden = tables.groups.length > 0;
  for (const id of ["helped", "hurt"]) {
    const rows = tables[id][years.selectedIndex];
    fillTable(id, rows.length ? rows : [["none"]]);
  }
}

function drawPortfolio() {
  choose(chooser, state.get("strategy"));
  drawHoldings();
  drawHistory();
  drawAttribution();
}

chooser.addEventListener("change", () => all(".own-chart").forEach(forgetZoom));
for (const [control, draw] of [[chooser, drawPortfolio], [dates, drawHoldings], [search, drawHoldings], [years, drawAttribution], [against, drawAttribution]]) {
  control.addEventListener(control === search ? "input" : "change", () => {
    remember(control.id, control.value);
    draw();
  });
}
drawers.push(drawPortfolio);
