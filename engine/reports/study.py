"""What a study's report shows: error tables, error against n, and the recovered edges."""

from itertools import cycle
from typing import Any

import pandas as pd

from rollfolio.datasets.markets import asset_names
from rollfolio.engine.accuracy import MEASURES
from rollfolio.engine.reports.charts import DASHES, Figure, figure, styles, trace
from rollfolio.engine.reports.chords import chord_image
from rollfolio.engine.reports.templating import number
from rollfolio.engine.result import Result
from rollfolio.engine.runner.studies import MOST_PICTURED_ASSETS, TRUTH

Panel = tuple[str, str]  # a market and an allocator
SETTING = ["market", "n", "p"]
EDGE_COLUMNS = ["estimator", "zero_mean", "first", "second", "partial_correlation"]


def panels(result: Result) -> dict[Panel, pd.DataFrame]:
    """The summary's rows for each market and allocator, with the estimator's label."""
    parts = pd.DataFrame(result.manifest["strategies"]).T.map(lambda part: part["label"])
    summary = result.summary.join(parts, on="strategy")
    groups = summary.groupby(["market", "allocator"], sort=False)
    return {(str(market), str(allocator)): rows for (market, allocator), rows in groups}


def estimator_styles(result: Result) -> dict[str, dict[str, Any]]:
    return styles(parts["estimator"]["label"] for parts in result.manifest["strategies"].values())


def error_figures(result: Result) -> dict[Panel, dict[str, Figure]]:
    lines = estimator_styles(result)
    return {
        panel: {" ".join([*panel, m]): _error_against_n(rows, m, lines) for m in MEASURES}
        for panel, rows in panels(result).items()
    }


def _error_against_n(rows: pd.DataFrame, measure: str, lines: dict[str, dict[str, Any]]) -> Figure:
    """A line for each estimator and each ratio of p to n; or each p, if no ratio repeats."""
    shapes = "p/n = " + (rows["p"] / rows["n"]).map("{:.3g}".format)
    if rows.groupby(shapes)["n"].nunique().max() == 1:
        shapes = rows["p"].map("p = {}".format)
    dashes = dict(zip(shapes.unique(), cycle(DASHES)))
    traces = []
    for (estimator, shape), own in rows.sort_values("n").groupby(["estimator", shapes]):
        line = lines[str(estimator)] | {"dash": dashes[shape]}
        bars = {"array": own[f"{measure}_se"].fillna(0).tolist(), "thickness": 1, "width": 2}
        more = {"meta": estimator, "mode": "lines+markers", "error_y": bars}
        traces.append(trace(f"{estimator}, {shape}", own["n"], own[measure], line, **more))
    key = "<br>".join(f"{dash}: {shape}" for shape, dash in dashes.items())
    x = {"title": {"text": f"n<br>{key}", "font": {"size": 11}}, "type": "log"}
    return figure(
        measure, traces, x | {"tickvals": sorted(set(rows["n"]))}, {"rangemode": "tozero"}
    )


def edge_pictures(result: Result) -> list[dict[str, Any]]:
    """For each pictured size: the truth, then each estimator of a precision matrix."""
    if "edge_recall" not in result.diagnostics:
        return []
    fits = result.diagnostics.dropna(subset=["edge_precision", "edge_recall"], how="all")
    pictures = []
    for setting, same in fits[fits["p"] <= MOST_PICTURED_ASSETS].groupby(SETTING, sort=False):
        edges = result.edges.reindex(columns=[*SETTING, *EDGE_COLUMNS])
        edges = edges[(edges[SETTING] == setting).all(axis=1)]
        size = int(same["p"].iloc[0])
        images = [_image("True", edges[edges["estimator"] == TRUTH], size)]
        for estimator, own in same.groupby("estimator", sort=False):
            # GMV and Markowitz may have had different draws; one set is enough.
            zero_mean = own["zero_mean"].iloc[0]
            rates = own.loc[own["zero_mean"] == zero_mean, ["edge_precision", "edge_recall"]].mean()
            found = edges[(edges["estimator"] == estimator) & (edges["zero_mean"] == zero_mean)]
            scores = " Precision {}, recall {}.".format(*(number(rate, ".1%") for rate in rates))
            images.append(_image(str(estimator), found, size, scores))
        pictures.append({"title": "{}, n = {}, p = {}".format(*setting), "images": images})
    return pictures


def _image(title: str, edges: pd.DataFrame, size: int, scores: str = "") -> dict[str, str]:
    labels = [str(k) if k % 10 == 0 else "" for k in range(size)]
    largest = edges["partial_correlation"].abs().max()
    drawn = f"{len(edges)} drawn, the largest {largest:.3f}." if len(edges) else "No edge."
    source = chord_image(edges, asset_names(size), labels)
    return {"title": title, "caption": drawn + scores, "source": source}
