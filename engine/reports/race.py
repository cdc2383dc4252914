"""A race's page: the answer, the table behind it, and how far it holds up."""

from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.engine.analysis.noise import denoised
from rollfolio.engine.analysis.statistics import TESTED_FIGURES
from rollfolio.engine.reports.charts import Figure, figure, plotly_text, styles, trace
from rollfolio.engine.reports.pages import write_page
from rollfolio.engine.results.race import ALL, CONTEST, Race

MOST_POINTS = 20_000
# A scatter's names stand in a column beside it, so many pixels apart.
MOST_LABELLED, LABEL_HEIGHT, LETTER_WIDTH = 30, 16, 6.5
LETTERS_ON_A_PHONE = 17
SCATTERS = {
    "annual_turnover": ("Risk against turnover", "turnover a year"),
    "horizon_ratio": ("Risk by the bar against risk at the horizon", "ratio at the horizon"),
}
# The title, the format, and whether the best figure is high, low or nearest to one.
OTHER_TABLES = {
    "annual_net_sharpe": ("Sharpe ratio", ".2f", "high"),
    "annual_turnover": ("Turnover a year", ".1f", "low"),
    "realised_over_predicted": ("The portfolio's realised over predicted volatility", ".2f", "one"),
    "log_loss": ("Log loss of the covariance forecast (lower is better)", ".3f", "low"),
    "market_bias": ("Market bias: realised over predicted risk of equal weights", ".2f", "one"),
    "spread_bias": ("Spread bias: the same for random dollar-neutral portfolios", ".2f", "one"),
}


def write_race_page(race: Race, page: Path) -> None:
    order, manifest = race.ranking.index, race.manifest

    def rows(table: Any) -> dict[str, list[Any]]:
        return dict(zip(order, table.loc[order].to_numpy().tolist(), strict=True))

    contests = race.table().columns.to_list()
    failed = race.failures.groupby(["strategy", *CONTEST])["reason"].agg(["size", "first"])
    tables = [
        (f"Volatility in the period {period}", ".2%", "low", rows(race.table(period=period)))
        for period in race.periods
        if period != ALL
    ]
    tables += [(*shown, rows(race.table(key))) for key, shown in OTHER_TABLES.items()]
    write_page(
        page,
        "race.html",
        race_figures(race),
        warnings=race.warnings,
        title=manifest["name"],
        runs={},
        synthetic=manifest["data"]["synthetic"],
        race=race,
        manifest=manifest,
        ranking=race.ranking.to_dict("index"),
        contests=contests,
        headings=[race.heading_of(*contest) for contest in contests],
        volatility=rows(race.table()),
        at_horizon=rows(race.table("horizon_volatility")) if race.horizons else {},
        is_like=rows(race.is_like_the_baseline),
        is_best=rows(race.is_best),
        is_tied=rows(race.tested("in_confidence_set") == 1),
        failed=failed.to_dict("index"),
        tables=tables,
        tested={
            k + part: rows(race.tested(k + part))
            for k in TESTED_FIGURES
            for part in ("", "_p_holm")
        },
    )


def race_figures(race: Race) -> dict[str, Figure]:
    lines = styles(race.ranking.index, race.baseline)
    figures = {
        "spread": _spread(race, lines),
        "turnover": _ratio_against(race, "annual_turnover", lines),
    }
    if race.ranking["horizon_ratio"].notna().any():
        figures["horizon"] = _ratio_against(race, "horizon_ratio", lines)
    return figures


def _spread(race: Race, lines: dict[str, dict[str, Any]]) -> Figure:
    """Draw each cell's volatility over that of the first-ranked strategy that took any risk."""
    cells = race.cells.query("period == @ALL and status == 'ok'")
    keys, order = [*CONTEST, "offset", "subset"], list(race.ranking.index)
    wide = cells.pivot(index=keys, columns="strategy", values="annual_volatility")
    wide = wide.reindex(columns=order).iloc[:: 1 + wide.size // MOST_POINTS]
    first = next((name for name in order if denoised(wide[name]).all()), order[0])
    ratios = wide.div(denoised(wide[first]).replace(0.0, np.nan), axis=0)
    places = [plotly_text("{}, window {}, offset {}, subset {}".format(*k)) for k in wide.index]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(wide))
    traces = [
        trace(name, ratios[name].round(5).replace(np.nan, None), row + jitter, lines[name])
        | {"mode": "markers", "marker": {"size": 6, "opacity": 0.6, "color": lines[name]["color"]}}
        | {"text": places, "hovertemplate": "%{x:.3f}: %{text}"}
        for row, name in enumerate(order)
    ]
    names = [plotly_text(_shortened(name)) for name in order]
    y = {"tickvals": list(range(len(order))), "ticktext": names, "zeroline": False}
    x = {
        "title": {"text": f"volatility over that of<br>{names[order.index(first)]}"},
        "type": "log",
    }
    drawn = figure("Each offset and subset", traces, x, y | {"range": [len(order) - 0.5, -0.5]})
    drawn["layout"]["height"] = max(340, 100 + 22 * len(order))
    return drawn


def _shortened(name: str, most: int = 29) -> str:
    head = 3 * most // 7
    return name if len(name) <= most else f"{name[:head]}…{name[head + 1 - most :]}"


def _ratio_against(race: Race, column: str, lines: dict[str, dict[str, Any]]) -> Figure:
    ranking, (title, axis) = race.ranking.dropna(subset=["ratio", column]), SCATTERS[column]
    traces = [
        trace(str(name), [round(row[column], 4)], [row["ratio"]], lines[str(name)])
        | {"mode": "markers", "marker": {"size": 11, "color": lines[str(name)]["color"]}}
        | {"text": [plotly_text(str(name))], "cliponaxis": False}
        | {"hovertemplate": "%{text}: %{y:.3f} against %{x:.3g}<extra></extra>"}
        for name, row in ranking.to_dict("index").items()
    ]
    drawn = figure(
        title, traces, {"title": {"text": axis}}, {"title": {"text": "ratio to the baseline"}}
    )
    if 0 < len(traces) <= MOST_LABELLED:
        _label_points(drawn)
    return drawn


def _label_points(drawn: Figure) -> None:
    """Name each point at the right edge, as near to its own height as the others allow."""
    from scipy.optimize import isotonic_regression

    layout, points = drawn["layout"], sorted(drawn["data"], key=lambda point: point["y"][0])
    layout["height"] = max(layout["height"], 120 + LABEL_HEIGHT * len(points))
    for axis in "xy":
        values = [point[axis][0] for point in points]
        margin = 0.06 * (np.ptp(values) or abs(values[0]) or 1.0)
        layout[f"{axis}axis"]["range"] = [min(values) - margin, max(values) + margin]
    (_, right), (bottom, top) = layout["xaxis"]["range"], layout["yaxis"]["range"]
    gaps = np.arange(len(points)) * (top - bottom) * LABEL_HEIGHT / (layout["height"] - 100)
    lowest = isotonic_regression([point["y"][0] for point in points] - gaps).x
    heights = lowest.clip(bottom, top - gaps[-1] - 1e-9 * (top - bottom)) + gaps
    names = [_shortened(point["meta"]) for point in points]
    layout["margin"]["r"] = 10 + LETTER_WIDTH * max(map(len, names))
    layout["annotations"] = [
        {
            "x": point["x"][0],
            "y": point["y"][0],
            "ax": right,
            "ay": height,
            "axref": "x",
            "ayref": "y",
        }
        | {"text": plotly_text(name), "xanchor": "left", "borderpad": 0, "font": {"size": 11}}
        | {"arrowcolor": point["line"]["color"], "arrowwidth": 0.7, "arrowhead": 0}
        for point, name, height in zip(points, names, heights.tolist(), strict=True)
    ]
    short = [_shortened(point["meta"], LETTERS_ON_A_PHONE) for point in points]
    labels = zip(layout["annotations"], short, strict=True)
    drawn["narrow"] = {
        "annotations": [label | {"text": plotly_text(name)} for label, name in labels],
        "margin": {"r": 10 + LETTER_WIDTH * max(map(len, short))},
    }
