"""What a study's report shows: error tables, error against n, and the recovered edges."""

from fractions import Fraction
from typing import Any

import pandas as pd

from rollfolio.datasets.markets import asset_names
from rollfolio.engine.accuracy import MEASURES
from rollfolio.engine.reports.charts import DASHES, Figure, figure, styles, trace
from rollfolio.engine.reports.chords import chord_image
from rollfolio.engine.result import Result
from rollfolio.engine.runner.studies import MOST_PICTURED_ASSETS, TRUTH

Panel = tuple[str, str]  # a market and an allocator


def panels(result: Result) -> dict[Panel, pd.DataFrame]:
    """The summary's rows for each market and allocator, with the estimator's label."""
    parts = pd.DataFrame(result.manifest["strategies"]).T.map(lambda part: part["label"])
    summary = result.summary.join(parts, on="strategy")
    groups = summary.groupby(["market", "allocator"], sort=False)
    return {(str(market), str(allocator)): rows for (market, allocator), rows in groups}


def estimator_styles(result: Result) -> dict[str, dict[str, Any]]:
    return styles(parts["estimator"]["label"] for parts in result.manifest["strategies"].values())


def error_figures(result: Result) -> dict[Panel, dict[str, Figure]]:
    """Error against n, with a line for each estimator and each ratio of p to n."""
    lines, figures = estimator_styles(result), {}
    for (market, allocator), rows in panels(result).items():
        rows = rows.assign(
            ratio=[Fraction(p, n) for n, p in zip(rows["n"], rows["p"], strict=True)]
        )
        if rows.groupby("ratio")["n"].nunique().max() == 1:
            shapes = [(f"p = {p}", own) for p, own in rows.groupby("p")]
        else:
            shapes = [(f"p/n = {ratio}", own) for ratio, own in rows.groupby("ratio")]
        key = ", ".join(f"{DASHES[k % 4]}: {shape}" for k, (shape, _) in enumerate(shapes))
        x = {"title": {"text": f"n ({key})"}, "type": "log", "tickvals": sorted(set(rows["n"]))}
        figures[market, allocator] = {
            f"{market} {allocator} {measure}": figure(
                measure,
                [
                    trace(f"{estimator}, {shape}", own["n"], own[measure], lines[str(estimator)])
                    | {
                        "meta": estimator,
                        "mode": "lines+markers",
                        "line": lines[str(estimator)] | {"dash": DASHES[k % 4]},
                        "error_y": {
                            "array": own[f"{measure}_se"].fillna(0).tolist(),
                            "thickness": 1,
                        },
                    }
                    for k, (shape, same) in enumerate(shapes)
                    for estimator, own in same.sort_values("n").groupby("estimator", sort=False)
                ],
                x,
                {"rangemode": "tozero"},
            )
            for measure in MEASURES
        }
    return figures


def edge_pictures(result: Result) -> list[dict[str, Any]]:
    """For each pictured size: the truth, then each estimator of a precision matrix."""
    diagnostics, edges = result.diagnostics, result.edges
    if "edge_recall" not in diagnostics:
        return []
    pictures = []
    for (market, n, p), fits in diagnostics.groupby(["market", "n", "p"], sort=False):
        if (size := int(str(p))) > MOST_PICTURED_ASSETS:
            continue
        drawn = (
            edges[(edges["market"] == market) & (edges["n"] == n) & (edges["p"] == p)]
            if len(edges)
            else edges
        )
        assets = asset_names(size)
        labels = [str(k) if k % 10 == 0 else "" for k in range(size)]
        truth = drawn[drawn["estimator"] == TRUTH]
        images = [
            {
                "title": "True",
                "caption": _caption(truth),
                "source": chord_image(truth, assets, labels),
            }
        ]
        for estimator, own in fits.groupby("estimator", sort=False):
            zero_mean = own["zero_mean"].iloc[0]
            own = own[own["zero_mean"] == zero_mean]
            if own["edge_recall"].isna().all() and own["edge_precision"].isna().all():
                continue
            found = drawn[drawn["estimator"] == estimator]
            found = found[found["zero_mean"] == zero_mean] if len(found) else found
            rates = [own[column].mean() for column in ("edge_precision", "edge_recall")]
            precision, recall = ("undefined" if pd.isna(rate) else f"{rate:.1%}" for rate in rates)
            caption = f"{_caption(found)} Precision {precision}, recall {recall}."
            images.append(
                {
                    "title": estimator,
                    "caption": caption,
                    "source": chord_image(found, assets, labels),
                }
            )
        pictures.append({"title": f"{market}, n = {n}, p = {p}", "images": images})
    return pictures


def _caption(edges: pd.DataFrame) -> str:
    if edges.empty:
        return "No edge."
    return (
        f"{len(edges)} edge(s) drawn, the largest {edges['partial_correlation'].abs().max():.3f}."
    )
