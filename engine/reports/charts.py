"""Charts, as the plain dicts that plotly draws."""

import html
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.performance import drawdown, wealth
from rollfolio.engine.analysis.summary import UNCORRECTED_REBALANCES, ByStrategy, forecasts_in_force
from rollfolio.engine.results.comparison import COSTS_BPS, Compared
from rollfolio.frequency import is_daily

Figure = dict[str, Any]

COLOURS = (
    "#2a6fdb #e8710a #1a9850 #d6336c #7b4fc9 #0aa5b8 #a6761d #c9b100 #e377c2 #5c7c2a"
).split()
DASHES = ("solid", "dash", "dot", "dashdot")
# Of one line, and of one chart's lines together.
MOST_POINTS, MOST_POINTS_IN_ALL = 1500, 20_000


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
        variances = np.array([forecast, (account["gross"] - account["rf"]) ** 2])[:, forecast > 0]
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
        f"Realised against forecast volatility ({span} periods a point)",
        traces,
        axis | {"title": {"text": "corrected forecast"}},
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
