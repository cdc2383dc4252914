"""A study's page: its errors as tables and charts, and the true and the recovered edges."""

from itertools import cycle
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.datasets.markets import asset_names
from rollfolio.engine.analysis.accuracy import MOST_PICTURED_ASSETS, TRUTH
from rollfolio.engine.analysis.replications import MEASURES, baselines_of, summarise_study
from rollfolio.engine.reports.charts import DASHES, Figure, chord_image, figure, styles, trace
from rollfolio.engine.reports.pages import about_runs, number, write_page
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.warnings import warnings_of

STUDY_SIZE = ["market", "n", "p"]
EDGE_COLUMNS = ["estimator", "zero_mean", "first", "second", "partial_correlation"]


Section = tuple[str, str]  # a market and an allocator


def part_labels(result: Result) -> dict[str, str]:
    """Return the short label of each estimator and allocator, by the label that is stored."""
    labels: dict[str, str] = {}
    for name, parts in result.manifest["strategies"].items():
        short = result.manifest.get("sweeps", {}).get(name, {}).get("parts", {})
        labels |= {part["label"]: short.get(kind, part["label"]) for kind, part in parts.items()}
    return labels


def study_summary(result: Result) -> pd.DataFrame:
    """The summary, with the counts and the differences even if it was stored without them."""
    if "e_w_pairs" in result.summary:
        return result.summary
    baselines = baselines_of(result.manifest, result.notices)
    return summarise_study(result.errors, result.notices, baselines)


def panels(result: Result) -> dict[Section, pd.DataFrame]:
    """The summary's rows for each market and allocator, with a label for the estimator.

    That is the strategy's own label, if it has one. `baseline` has that of the row's baseline.
    """
    strategies, short = result.manifest["strategies"], part_labels(result)
    labels = pd.DataFrame(strategies).T[["estimator", "allocator"]].map(lambda part: part["label"])
    is_plain = labels.index == labels["estimator"] + "+" + labels["allocator"]
    labels = labels.map(lambda label: short[label])
    labels["estimator"] = labels["estimator"].where(is_plain, labels.index.to_series())
    baselines = baselines_of(result.manifest, result.notices)
    labels["baseline"] = [labels["estimator"][baselines[name]] for name in labels.index]
    summary = study_summary(result).drop(columns=list(labels), errors="ignore")
    groups = summary.join(labels, on="strategy").groupby(["market", "allocator"], sort=False)
    return {(str(market), str(allocator)): rows for (market, allocator), rows in groups}


def measured(rows: pd.DataFrame) -> list[str]:
    return [measure for measure in MEASURES if rows[f"{measure}_replications"].any()]


def estimator_styles(result: Result) -> dict[str, dict[str, Any]]:
    return styles(label for rows in panels(result).values() for label in rows["estimator"])


def error_figures(result: Result) -> dict[Section, dict[str, Figure]]:
    lines = estimator_styles(result)
    return {
        panel: {" ".join([*panel, m]): _error_against_n(rows, m, lines) for m in measured(rows)}
        for panel, rows in panels(result).items()
    }


def _error_against_n(rows: pd.DataFrame, measure: str, lines: dict[str, dict[str, Any]]) -> Figure:
    """A line for each estimator and each ratio of p to n; or each p, if no ratio repeats."""
    shapes = "p/n = " + (rows["p"] / rows["n"]).map("{:.3g}".format)
    if rows.groupby(shapes)["n"].nunique().max() == 1:
        shapes = rows["p"].map("p = {}".format)
    dashes = dict(zip(shapes.unique(), cycle(DASHES)))
    traces = []
    for (estimator, shape), points in rows.sort_values("n").groupby(["estimator", shapes]):
        line = lines[str(estimator)] | {"dash": dashes[shape]}
        bars = {"array": points[f"{measure}_se"].fillna(0).tolist(), "thickness": 1, "width": 2}
        more = {"meta": estimator, "mode": "lines+markers", "error_y": bars}
        traces.append(trace(f"{estimator}, {shape}", points["n"], points[measure], line, **more))
    key = "<br>".join(f"{dash}: {shape}" for shape, dash in dashes.items())
    x: Figure = {"title": {"text": f"n<br>{key}", "font": {"size": 11}}, "type": "log"}
    x["tickvals"] = sorted(set(rows["n"]))
    return figure(MEASURES[measure][0], traces, x, {"rangemode": "tozero"})


def edge_pictures(result: Result) -> list[dict[str, Any]]:
    """For each size with edges: the truth, then each estimator of a precision matrix."""
    if "edge_recall" not in result.diagnostics:
        return []
    fits = result.diagnostics.dropna(subset=["edge_precision", "edge_recall"], how="all")
    pictures = []
    for setting, same in fits[fits["p"] <= MOST_PICTURED_ASSETS].groupby(STUDY_SIZE, sort=False):
        edges = result.edges.reindex(columns=[*STUDY_SIZE, *EDGE_COLUMNS])
        edges = edges[(edges[STUDY_SIZE] == setting).all(axis=1)]
        size = int(same["p"].iloc[0])
        images = [_image("True", edges[edges["estimator"] == TRUTH], size)]
        for estimator, its_fits in same.groupby("estimator", sort=False):
            # GMV and Markowitz may have had different draws; one set is enough.
            zero_mean = its_fits["zero_mean"].iloc[0]
            rates = its_fits.loc[
                its_fits["zero_mean"] == zero_mean, ["edge_precision", "edge_recall"]
            ].mean()
            found = edges[(edges["estimator"] == estimator) & (edges["zero_mean"] == zero_mean)]
            scores = " Precision {}, recall {}.".format(*(number(rate, ".1%") for rate in rates))
            images.append(_image(part_labels(result)[str(estimator)], found, size, scores))
        pictures.append({"title": "{}, n = {}, p = {}".format(*setting), "images": images})
    return pictures


def _image(title: str, edges: pd.DataFrame, size: int, scores: str = "") -> dict[str, str]:
    labels = [str(k) if k % 10 == 0 else "" for k in range(size)]
    largest = edges["partial_correlation"].abs().max()
    drawn = f"{len(edges)} drawn, the largest {largest:.3f}." if len(edges) else "No edge."
    source = chord_image(edges, asset_names(size), labels)
    return {"title": title, "caption": drawn + scores, "source": source}


def write_study(result: Result, page: Path) -> None:
    figures, lines = error_figures(result), estimator_styles(result)
    write_page(
        page,
        "study.html",
        {key: figure for group in figures.values() for key, figure in group.items()},
        **about_runs({result.manifest["name"]: result}),
        warnings=warnings_of(result, short_labels=True),
        options=result.manifest["config"]["study"],
        measures=MEASURES,
        panels=[
            {
                "title": " · ".join(panel),
                "rows": rows.to_dict("records"),
                "measured": measured(rows),
                "charts": list(figures[panel]),
            }
            for panel, rows in panels(result).items()
        ],
        pictures=edge_pictures(result),
        lines=lines,
        shown=set(lines),
    )
