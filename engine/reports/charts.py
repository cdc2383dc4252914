"""Charts, as the plain dicts that plotly draws, and chord diagrams of partial correlations."""

import base64
import html
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.analysis.performance import drawdown, wealth
from rollfolio.engine.analysis.summary import UNCORRECTED_REBALANCES, ByStrategy, forecasts_in_force
from rollfolio.engine.reports.pages import render
from rollfolio.engine.results.comparison import COSTS_BPS, Compared
from rollfolio.errors import ConfigError, nearest
from rollfolio.frequency import is_daily

Figure = dict[str, Any]

COLOURS = (
    "#2a6fdb #e8710a #1a9850 #d6336c #7b4fc9 #0aa5b8 #a6761d #c9b100 #e377c2 #5c7c2a"
).split()
DASHES = ("solid", "dash", "dot", "dashdot")
# Of one line, and of one chart's lines together.
MOST_POINTS, MOST_POINTS_IN_ALL = 1500, 20_000

POSITIVE, NEGATIVE = "#2a6fdb", "#d6336c"
MOST_CHORDS = 40
# Chords are drawn against this partial correlation at least, so that tiny ones look tiny.
FULL_WIDTH_FROM = 0.15


def styles(names: Iterable[str], baseline: str | None = None) -> dict[str, dict[str, Any]]:
    """Ten colours in four dashes tell forty strategies apart. The baseline is black."""
    lines = {name: {"color": "#222", "dash": "solid", "width": 2} for name in names}
    for k, name in enumerate(name for name in lines if name != baseline):
        lines[name] = {"color": COLOURS[k % 10], "dash": DASHES[k // 10 % 4], "width": 1.5}
    return lines


def plotly_text(text: str) -> str:
    """Plotly reads tags, %{templates} and $formulas$ in text, but not in character entities."""
    escaped = html.escape(text, quote=False).replace("%{", "&#37;{")
    return escaped.replace("$", "&#36;") if escaped.count("$") > 1 else escaped


def trace(name: str, x: Any, y: Any, line: dict[str, Any], **more: Any) -> dict[str, Any]:
    values = [float(f"{v:.5g}") if math.isfinite(v) else None for v in np.asarray(y).tolist()]
    return {
        "name": plotly_text(name),
        "meta": name,  # ties the trace to its switch on the page
        "x": list(x),
        "y": values,
        "line": line,
        "mode": "lines",
    } | more


def figure(title: str, traces: list[dict[str, Any]], x: Figure, y: Figure) -> Figure:
    axis = {"gridcolor": "#eceef1", "zerolinecolor": "#c8ccd2", "automargin": True}
    layout = {
        "title": {"text": plotly_text(title), "x": 0.02, "font": {"size": 15}},
        "xaxis": axis | x,
        "yaxis": axis | y,
        "margin": {"l": 55, "r": 15, "t": 45, "b": 40},
        "font": {"family": "system-ui, sans-serif", "size": 12},
        "hoverlabel": {"namelength": -1},
        "plot_bgcolor": "#fff",
        "showlegend": False,
        "height": 340,
    }
    return {"data": traces, "layout": layout}


def _thinned(dates: "pd.Series[Any]", values: Array, lines: int) -> tuple[list[str], Array]:
    """A long series keeps the highest and lowest point of each stretch, and its end."""
    kept, most = np.arange(len(values)), max(100, min(MOST_POINTS, MOST_POINTS_IN_ALL // lines))
    if len(values) > most:
        # Stretches as a table, in which a shorter one has its last place twice.
        bounds = np.arange(most // 2 + 1) * len(values) // (most // 2)
        firsts, lasts = bounds[:-1], bounds[1:] - 1
        places = np.minimum(firsts[:, None] + np.arange(np.diff(bounds).max()), lasts[:, None])
        stretches = np.nan_to_num(values)[places]
        ends = firsts + np.array([stretches.argmin(axis=1), stretches.argmax(axis=1)])
        kept = np.union1d(ends, len(values) - 1)
    return np.datetime_as_string(dates.to_numpy()[kept], "D").tolist(), values[kept]


def comparison_figures(comparison: Compared) -> dict[str, Figure]:
    lines = styles(comparison.entries, comparison.baseline_label)
    periods = comparison.periods_per_year
    span = max(
        2,
        min(
            round(periods / 4) if is_daily(periods) else round(periods), len(comparison.dates) // 3
        ),
    )

    def over_time(title: str, of: Callable[[Array], Array], y: Figure) -> Figure:
        traces = [
            trace(
                name,
                *_thinned(account["date"], of(account["net"].to_numpy()), len(lines)),
                lines[name],
            )
            for name, account in comparison.returns.items()
        ]
        return figure(title, traces, {"type": "date"}, y)

    def volatility(net: Array) -> Array:
        return np.asarray(pd.Series(net).rolling(span).std() * np.sqrt(periods))

    summary = comparison.summary.to_dict("index")
    points = [
        trace(
            name,
            [summary[name]["annual_turnover"]],
            [summary[name]["annual_volatility"]],
            lines[name],
        )
        | {"mode": "markers", "marker": {"size": 11, "color": lines[name]["color"]}}
        for name in comparison.finished
    ]
    curves = [trace(n, COSTS_BPS.tolist(), y, lines[n]) for n, y in comparison.cost_curves.items()]
    percent = {"tickformat": ".1~%"}
    paths = [wealth(account["net"].to_numpy()) for account in comparison.returns.values()]
    wide = bool(paths) and max(path.max() for path in paths) > 10
    return {
        "wealth": over_time(
            "Net wealth", wealth, {"type": "log", "minorloglabels": "complete"} if wide else {}
        ),
        "drawdown": over_time("Drawdown", lambda net: drawdown(wealth(net)), percent),
        "volatility": over_time(
            f"Rolling volatility, annual ({span} periods)", volatility, percent
        ),
        "forecast": _forecast_figure(comparison, lines, span),
        "turnover": figure(
            "Risk against turnover",
            points,
            {"title": {"text": "turnover a year"}, "rangemode": "tozero"},
            percent | {"title": {"text": "annual volatility"}},
        ),
        "cost": figure(
            "Net Sharpe ratio against cost", curves, {"title": {"text": "bps per unit traded"}}, {}
        ),
    } | _capacity_figure(comparison, lines)


def _capacity_figure(comparison: Compared, lines: dict[str, dict[str, Any]]) -> dict[str, Figure]:
    capacity = comparison.capacity
    if not capacity.curves:
        return {}
    capitals = [float(f"{capital:.4g}") for capital in capacity.capitals]
    # Costs grow without limit, so a curve ends once it is well below zero and the run's own point.
    middle = len(capitals) // 2
    floor = np.nan_to_num([0.0, *(curve[middle] for curve in capacity.curves.values())]).min() - 1
    traces = [
        trace(name, capitals, np.where(curve >= floor, curve, np.nan), lines[name])
        for name, curve in capacity.curves.items()
    ]
    x = {"title": {"text": "capital (dotted: the run's own)"}, "type": "log", "exponentformat": "B"}
    drawn = figure("Net Sharpe ratio against capital", traces, x, {"rangemode": "tozero"})
    marker = {
        "type": "line",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "line": {"dash": "dot", "width": 1},
    }
    drawn["layout"]["shapes"] = [marker | {"x0": capitals[middle], "x1": capitals[middle]}]
    return {"capacity": drawn}


def _forecast_figure(comparison: Compared, lines: dict[str, dict[str, Any]], span: int) -> Figure:
    """A point for each stretch of `span` periods. Believable forecasts lie along the diagonal."""
    trades, traces, top = ByStrategy(comparison.rebalances), [], 0.0
    for name, account in comparison.returns.items():
        forecast = forecasts_in_force(
            account["date"].to_numpy(), trades.of(name), UNCORRECTED_REBALANCES
        )
        variances = np.array([forecast, (account["gross"] - account["rf"]) ** 2])[
            :, forecast > NOISE**2
        ]
        if stretches := variances.shape[1] // span:
            means = variances[:, -stretches * span :].reshape(2, stretches, span).mean(axis=2)
            x, y = np.sqrt(means * comparison.periods_per_year)
            marker = {"size": 6, "opacity": 0.7, "color": lines[name]["color"]}
            traces.append(
                trace(name, x.round(5).tolist(), y, lines[name], mode="markers", marker=marker)
            )
            top = max(top, min(x.max(), y.max()))
    diagonal = {"color": "#888", "dash": "dot", "width": 1}
    traces.append(trace("as forecast", [0, top], [0, top], diagonal, meta=None))
    axis = {"tickformat": ".1~%", "rangemode": "tozero"}
    return figure(
        "Realised against forecast volatility",
        traces,
        axis | {"title": {"text": f"corrected forecast ({span} periods a point)"}},
        axis | {"title": {"text": "realised"}},
    )


def universe_figure(comparison: Compared) -> Figure:
    traces, lines = [], styles(comparison.runs)
    for name, run in comparison.runs.items():
        dates = [
            f"{date:%Y-%m-%d}" for date in (*run.universe["date"], *run.returns["date"].nlargest(1))
        ]
        sizes = [*run.universe["size"], *run.universe["size"].tail(1)]
        traces.append(trace(name, dates, sizes, lines[name] | {"shape": "hv"}, meta=None))
    return figure("Eligible assets", traces, {"type": "date"}, {"rangemode": "tozero"})


def by_cluster(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """List the assets that these edges join, with each cluster kept together."""
    clusters: list[list[str]] = []
    for pair in pairs:
        touched = [cluster for cluster in clusters if set(pair) & set(cluster)]
        merged = dict.fromkeys([*(asset for cluster in touched for asset in cluster), *pair])
        clusters = [cluster for cluster in clusters if cluster not in touched] + [list(merged)]
    return [asset for cluster in sorted(clusters, key=len, reverse=True) for asset in cluster]


def strongest_chords(edges: pd.DataFrame) -> str:
    """The strongest edges among only the assets that they join."""
    top = edges.head(MOST_CHORDS)
    assets = by_cluster(zip(top["first"], top["second"], strict=True))
    return chord_image(top, assets, [asset[:14] for asset in assets])


def chord_image(edges: pd.DataFrame, assets: Sequence[str], labels: Sequence[str]) -> str:
    """An image as a data URL. A chord's width is the size of its partial correlation."""
    # Points on the unit circle, as complex numbers, clockwise from the top.
    count, step = len(assets), np.exp(2j * np.pi / len(assets))
    points = -1j * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)
    point_of, values = dict(zip(assets, points, strict=True)), edges["partial_correlation"]
    full, chords = max(FULL_WIDTH_FROM, values.abs().max() if len(values) else 0.0), []
    for first, second, value in zip(edges["first"], edges["second"], values, strict=True):
        start, end = point_of[first], point_of[second]
        bend = (start + end) / 2 * max(0.8 - abs(start - end) / 2, 0.0)
        colour, width = POSITIVE if value > 0 else NEGATIVE, 0.2 + 2.2 * abs(value) / full
        chords.append((97 * start, 97 * bend, 97 * end, colour, width))
    # XML has no way to write a control character.
    labels = ["".join(c if c.isprintable() else " " for c in label) for label in labels]
    image = render(
        "chords.svg",
        arcs=zip(99 * points / step**0.42, 99 * points * step**0.42, strict=True),
        labels=zip(labels, np.angle(points, deg=True), strict=True),
        chords=chords,
        reach=108 + 5.2 * max(map(len, labels)),
    )
    return "data:image/svg+xml;base64," + base64.b64encode(image.encode()).decode()


def for_notebook(figures: dict[str, Figure], chart: str, is_synthetic: bool) -> Any:
    """One of a page's charts, as a plotly figure."""
    import plotly.graph_objects as go

    if chart not in figures:
        raise ConfigError(f"there is no chart {chart!r}. {nearest(chart, figures)}")
    drawn = go.Figure(figures[chart])
    drawn.update_layout(showlegend=True, height=max(450, drawn.layout.height or 0))
    if is_synthetic:
        drawn.layout.title.text += " (synthetic data)"
    return drawn
