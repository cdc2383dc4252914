"""Charts, as the plain dicts that plotly draws, and chord diagrams of partial correlations."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.analysis.performance import drawdown, wealth
from rollfolio.engine.analysis.summary import UNCORRECTED_REBALANCES, ByStrategy, forecasts_in_force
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
    values = [float(f"{value:.5g}") if np.isfinite(value) else None for value in y]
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
        filled = np.nan_to_num(values)
        stretches = np.array_split(kept, most // 2)
        ends = [s[pick(filled[s])] for s in stretches for pick in (np.argmin, np.argmax)]
        kept = np.unique([*ends, len(values) - 1])
    return list(dates.iloc[kept].dt.strftime("%Y-%m-%d")), values[kept]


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
    import warnings

    from matplotlib.figure import Figure
    from pycirclize import Circos

    count, position = len(assets), {asset: k + 0.5 for k, asset in enumerate(assets)}
    circos = Circos({"assets": count}, space=0)
    ring = circos.sectors[0].add_track((98, 100))
    for asset, label in zip(assets, labels, strict=True):
        ring.rect(position[asset] - 0.42, position[asset] + 0.42, fc="#5b6470", lw=0)
        if label:
            style: dict[str, Any] = {"size": 9, "orientation": "vertical", "parse_math": False}
            circos.sectors[0].text(label, position[asset], 103, **style)
    values = edges["partial_correlation"]
    full = max(FULL_WIDTH_FROM, values.abs().max() if len(values) else 0.0)
    for first, second, value in zip(edges["first"], edges["second"], values, strict=True):
        ends = position[first], position[second]
        apart = min(abs(ends[0] - ends[1]), count - abs(ends[0] - ends[1])) / count
        circos.link_line(
            ("assets", ends[0]),
            ("assets", ends[1]),
            r1=97,
            r2=97,
            height_ratio=min(0.5, 0.1 + 2 * apart),
            color=POSITIVE if value > 0 else NEGATIVE,
            lw=0.3 + 3 * abs(value) / full,
            alpha=0.75,
        )
    # A bare Figure leaves pyplot's state, and a notebook's backend, alone.
    canvas, image = Figure(figsize=(5.6, 5.6)), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks
        circos.plotfig(ax=canvas.add_subplot(projection="polar"))
        canvas.savefig(image, format="png", dpi=130, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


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
