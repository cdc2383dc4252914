const { views, colours } = JSON.parse(document.getElementById("portfolios").textContent);
const chooser = document.getElementById("strategy");
const percent = (value) => (value === null ? "–" : `${(100 * value).toFixed(2)}%`.replace("-", "−"));

function fillList(id, rows) {
  const body = document.getElementById(id).tBodies[0];
  body.replaceChildren();
  for (const [asset, ...values] of rows.length ? rows : [["none"]]) {
    const row = body.insertRow();
    for (const text of [asset, ...values.map(percent)]) row.insertCell().textContent = text;
  }
}

function drawLines(id, title, dates, lines, tickformat) {
  const chart = document.getElementById(id);
  chart.hidden = !lines.length;
  if (chart.hidden) return;
  const layout = structuredClone(figures.universe.layout);
  layout.title.text = title;
  layout.yaxis.tickformat = tickformat;
  layout.showlegend = lines.length > 1;
  const traces = lines.map(([name, y], k) => {
    const line = { color: colours[k % colours.length], dash: k < colours.length ? "solid" : "dot", width: 1.5 };
    return { name, x: dates, y, line, mode: dates.length > 1 ? "lines" : "markers" };
  });
  Plotly.react(chart, traces, layout, { displayModeBar: false, responsive: true });
}

function showPortfolio() {
  const view = views[chooser.value];
  document.getElementById("as-of").textContent = view.as_of;
  for (const id of ["longs", "shorts", "best", "worst"]) fillList(id, view[id]);
  const net = view.long.map((long, k) => long + view.short[k]);
  drawLines("exposure", "Exposure", view.dates, [["long", view.long], ["short", view.short], ["net", net]], ".0%");
  drawLines("effective", "Effective number of holdings", view.dates, [["holdings", view.effective]], "");
  const more = view.other_groups ? ` (the largest; ${view.other_groups} more)` : "";
  drawLines("groups", `Net exposure by group${more}`, view.dates, view.groups, ".0%");
}

chooser.addEventListener("change", showPortfolio);
showPortfolio();
