"""The charts of a `Portfolio`. Each takes weights by asset, and most take the estimate of those."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.accuracy import strongest_edges
from rollfolio.engine.reports.charts import (
    COLOURS,
    FULL_WIDTH_FROM,
    MOST_CHORDS,
    NEGATIVE,
    POSITIVE,
    by_cluster,
    figure,
    plotly_text,
)
from rollfolio.engine.reports.charts import Figure as Figure
from rollfolio.errors import ConfigError, nearest
from rollfolio.estimators.estimate import Estimate, variance_by_asset
from rollfolio.estimators.on_demand import Covariance

MOST_BARS, MOST_IN_A_HEATMAP = 30, 50
PERCENT = {"tickformat": ".1~%", "hoverformat": ".2%"}


def drawn(makers: Mapping[str, Callable[[], Figure]], chart: str) -> Any:
    import plotly.graph_objects as go

    if chart not in makers:
        raise ConfigError(f"there is no chart {chart!r}. {nearest(chart, makers)}")
    return go.Figure(makers[chart]())


def _texts(assets: Iterable[object]) -> list[str]:
    return [plotly_text(str(asset)) for asset in assets]


def _largest(values: Array, most: int) -> np.ndarray:
    return np.argsort(-np.abs(values), kind="stable")[:most]


def _bars(title: str, table: pd.DataFrame) -> Figure:
    """Draw a bar for each column, for the assets that are largest in the first."""
    held = table[(table != 0).any(axis=1)]
    first = held.iloc[:, 0].to_numpy()
    shown = held.iloc[sorted(_largest(first, MOST_BARS), key=lambda k: -first[k])]
    if len(shown) < len(held):
        rest = first.sum() - shown.iloc[:, 0].sum()
        title += f": the largest {len(shown)} of {len(held)} (the others add up to {rest:.1%})"
    traces = [
        {"type": "bar", "orientation": "h", "name": name, "marker": {"color": colour}}
        | {"x": shown[name].tolist(), "y": _texts(shown.index)}
        for name, colour in zip(table, (POSITIVE, "#b8bec7"), strict=False)
    ]
    chart = figure(
        title, traces, PERCENT, {"type": "category", "autorange": "reversed", "dtick": 1}
    )
    chart["layout"] |= {"height": max(300, 100 + 22 * len(shown)), "showlegend": len(traces) > 1}
    return chart


def weights(held: "pd.Series[float]") -> Figure:
    return _bars("Weights", held.to_frame("weight"))


def risk(held: "pd.Series[float]", estimate: Estimate) -> Figure:
    variances = pd.Series(variance_by_asset(estimate, np.asarray(held, np.float64)), held.index)
    shares = variances / (variances.sum() or 1.0)
    return _bars("Shares of the risk", pd.DataFrame({"share of the risk": shares, "weight": held}))


def frontier(
    line: pd.DataFrame, held: "pd.Series[float]", means: Array, estimate: Estimate, periods: float
) -> Figure:
    """`means` are annual."""

    def points(name: str, x: Iterable[float], y: Iterable[float], **style: Any) -> dict[str, Any]:
        return {"name": name, "x": list(x), "y": list(y), "mode": "markers"} | style

    volatility = np.sqrt(abs(estimate.variance(np.asarray(held, np.float64))) * periods)
    star = {"color": COLOURS[1], "size": 14, "symbol": "star"}
    of_assets: dict[str, Any] = {
        "marker": {"color": "#b8bec7", "size": 6},
        "text": _texts(held.index),
    }
    if len(held) <= MOST_BARS:
        of_assets |= {"mode": "markers+text", "textposition": "top center", "textfont": {"size": 9}}
    traces = [
        points("assets", np.sqrt(np.abs(estimate.variances) * periods), means, **of_assets),
        points("frontier", line.iloc[:, 1], line.iloc[:, 0], mode="lines+markers")
        | {"line": {"color": POSITIVE}},
        points("this portfolio", [volatility], [float(means @ held)], marker=star),
    ]
    x = PERCENT | {"title": {"text": "annual volatility"}, "rangemode": "tozero"}
    y = PERCENT | {"title": {"text": "annual excess return"}}
    chart = figure("The efficient frontier, in sample", traces, x, y)
    chart["layout"] |= {"height": 450, "showlegend": True}
    return chart


def correlation(held: "pd.Series[float]", estimate: Estimate) -> Figure:
    """Assets that move together stand together."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    columns = _largest(np.asarray(held, np.float64), MOST_IN_A_HEATMAP)
    block = Covariance(estimate).among(columns)
    matrix = block / np.sqrt(np.outer(block.diagonal(), block.diagonal()))
    distances = np.sqrt((1 - matrix[np.triu_indices(len(matrix), 1)]).clip(min=0.0))
    order = leaves_list(linkage(distances, "average")) if len(distances) else [0]
    names = _texts(held.index[columns[order]])
    heatmap = {
        "type": "heatmap",
        "x": names,
        "y": names,
        "z": matrix[np.ix_(order, order)].round(3).tolist(),
        "zmin": -1,
        "zmax": 1,
        "colorscale": [[0, NEGATIVE], [0.5, "#fff"], [1, POSITIVE]],
        "hovertemplate": "%{y} and %{x}: %{z}<extra></extra>",
    }
    title = "Correlations" + f" of the {len(names)} largest weights" * (len(names) < len(held))
    axis = {"type": "category", "dtick": 1, "showgrid": False}
    chart = figure(title, [heatmap], axis | {"tickangle": -90}, axis | {"autorange": "reversed"})
    chart["layout"]["height"] = max(450, 130 + 14 * len(names))
    return chart


def network(held: "pd.Series[float]", estimate: Estimate) -> Figure:
    """The strongest partial correlations, as chords. A node's size shows its weight."""
    precision = estimate.given if estimate.kind == "precision" else estimate.precision
    edges = strongest_edges(precision, list(map(str, range(len(held)))))[:MOST_CHORDS]
    columns = list(map(int, by_cluster((first, second) for first, second, _ in edges)))
    angles = np.linspace(0, 2 * np.pi, len(columns), endpoint=False)
    places = dict(zip(columns, np.exp(1j * angles), strict=True))
    names, along = _texts(held.index), np.linspace(0, 1, 15)
    full, traces = max([FULL_WIDTH_FROM, *(abs(value) for *_, value in edges)]), []
    for first, second, value in edges:
        start, end = places[int(first)], places[int(second)]
        bend = (start + end) / 2 * max(0.8 - abs(start - end), 0.0)
        chord = (1 - along) ** 2 * start + 2 * along * (1 - along) * bend + along**2 * end
        line = {"color": POSITIVE if value > 0 else NEGATIVE, "width": 0.5 + 4 * abs(value) / full}
        text = f"{names[int(first)]} and {names[int(second)]}: {value:.3f}"
        traces.append(
            {"x": chord.real.tolist(), "y": chord.imag.tolist(), "mode": "lines", "line": line}
            | {"opacity": 0.7, "hoverinfo": "text", "text": text}
        )
    sizes = held.abs().to_numpy()[columns]
    marker = {
        "color": "#5b6470",
        "size": (5 + 15 * np.sqrt(sizes / (held.abs().max() or 1))).tolist(),
    }
    traces.append(
        {"x": np.cos(angles).tolist(), "y": np.sin(angles).tolist(), "mode": "markers"}
        | {"marker": marker, "hoverinfo": "text"}
        | {"text": [f"{names[k]}: {held.iloc[k]:.2%}" for k in columns]}
    )
    hidden = {"visible": False, "range": [-1.35, 1.35]}
    title = f"The {len(edges)} strongest partial correlations (red: negative; size: weight)"
    chart = figure(
        title if edges else "The estimate has no partial correlations",
        traces,
        hidden,
        hidden | {"scaleanchor": "x"},
    )
    labels = [
        {
            "x": 1.17 * np.cos(angle),
            "y": 1.17 * np.sin(angle),
            "text": plotly_text(str(held.index[k])[:12]),
        }
        | {"showarrow": False, "textangle": 90 - (np.degrees(angle) + 90) % 180}
        for k, angle in zip(columns, angles, strict=True)
    ]
    chart["layout"] |= {"height": 650, "annotations": labels}
    return chart
