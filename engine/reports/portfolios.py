"""How each strategy's book and returns changed over time, as plain data for the report to draw."""

from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.noise import varies
from rollfolio.engine.reports.charts import Figure, figure, plotly_text
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.groups import groups_of_run
from rollfolio.engine.results.result import Result, in_batches

LARGEST = 10
MOST_GROUPS = 12
# Of one strategy's history, and of all the lines on the page together.
MOST_DATES, MOST_POINTS_IN_ALL = 400, 100_000
KEYS = ["strategy", "date"]


def histories(comparison: Compared) -> dict[str, dict[str, Any]]:
    """By strategy: its exposures, and its largest assets' and groups' weights, by date."""
    views = {}
    for run_name, run in comparison.runs.items():
        for strategy, history in _exposures(run).items():
            history = history[history.index <= comparison.dates[-1]]
            history = history.iloc[max(history.index.searchsorted(comparison.dates[0]) - 1, 0) :]
            name = comparison.name_of(run_name, strategy)
            if len(history):
                end = history.index[-1]
                if name in comparison.returns:
                    end = max(end, comparison.returns[name]["date"].max())
                views[name] = _over_time(history, len(comparison.entries))
                views[name]["end"] = f"{end:%Y-%m-%d}"
    return views


def _exposures(run: Result) -> dict[str, pd.DataFrame]:
    """Return dates by long, short and effective holdings, each group, and the largest assets."""
    memberships = pd.DataFrame(
        [
            (strategy, asset, group)
            for strategy, groups in groups_of_run(run, run.manifest["strategies"]).items()
            for asset, names in groups.items()
            for group in ([names] if isinstance(names, str) else names)
        ],
        columns=["strategy", "asset", "group"],
    )
    totals, by_group, by_asset, largest = [], [], [], _largest_assets(run)
    for batch in in_batches(run, "weights"):
        target = batch["target"]
        parts = {"long": target.clip(lower=0), "short": target.clip(upper=0), "squares": target**2}
        totals.append(batch[KEYS].assign(**parts).groupby(KEYS).sum())
        by_asset.append(batch[[*KEYS, "asset", "target"]].merge(largest))
        if len(memberships):
            by_group.append(batch.merge(memberships).groupby([*KEYS, "group"])["target"].sum())
    if not totals:
        return {}
    table = pd.concat(totals)
    table["effective"] = (table["long"] - table["short"]) ** 2 / table.pop("squares")
    if by_group:
        table = table.join(pd.concat(by_group).unstack(fill_value=0.0).add_prefix("group:"))
    assets, exposures = {str(n): rows for n, rows in pd.concat(by_asset).groupby("strategy")}, {}
    for name, rows in table.groupby(level=0, sort=False):
        exposures[str(name)] = rows.droplevel(0)
        if str(name) in assets:
            wide = assets[str(name)].pivot(index="date", columns="asset", values="target")
            exposures[str(name)] = rows.droplevel(0).join(wide.add_prefix("asset:"))
    return exposures


def _largest_assets(run: Result) -> pd.DataFrame:
    """List each strategy's assets with the largest sum of absolute weights."""
    sizes = pd.Series(dtype=float)
    for batch in in_batches(run, "weights"):
        of_batch = batch["target"].abs().groupby([batch["strategy"], batch["asset"]]).sum()
        sizes = sizes.add(of_batch, fill_value=0.0) if len(sizes) else of_batch
    if not len(sizes):
        return pd.DataFrame(columns=["strategy", "asset"])
    ranked = sizes[sizes > 0].sort_values(ascending=False, kind="stable")
    return ranked.groupby(level=0).head(LARGEST).index.to_frame(index=False)


def _rounded(values: Any) -> list[float | None]:
    """Round away the solver's noise, which a chart would otherwise magnify."""
    return [
        float(f"{round(value, 7) + 0.0:.5g}") if np.isfinite(value) else None for value in values
    ]


def _over_time(history: pd.DataFrame, strategies: int) -> dict[str, Any]:
    groups, assets = (
        history.filter(regex=f"^{kind}:").rename(columns=lambda name: name.partition(":")[2])
        for kind in ("group", "asset")
    )
    sizes, assets = groups.round(7).abs().mean(), assets.fillna(0.0)
    largest = sizes[sizes > 0].nlargest(MOST_GROUPS).index
    lines = 7 + len(largest) + assets.shape[1]
    most = max(20, min(MOST_DATES, MOST_POINTS_IN_ALL // (strategies * lines)))
    rows = np.unique(np.linspace(0, len(history) - 1, most).round().astype(int))
    totals = history[["long", "short", "effective"]].assign(
        net=history["long"] + history["short"],
        other_long=history["long"] - assets.clip(lower=0).sum(axis=1),
        other_short=history["short"] - assets.clip(upper=0).sum(axis=1),
    )
    by_size = assets.abs().sum().sort_values(ascending=False, kind="stable").index
    return {
        "dates": list(pd.DatetimeIndex(history.index[rows]).strftime("%Y-%m-%d")),
        **{str(key): _rounded(values.iloc[rows]) for key, values in totals.items()},
        "assets": [[plotly_text(name), _rounded(assets[name].iloc[rows])] for name in by_size],
        "groups": [[plotly_text(name), _rounded(groups[name].iloc[rows])] for name in largest],
        "other_groups": int((sizes > 0).sum()) - len(largest),
    }


def returns_by_year(comparison: Compared, order: pd.Index) -> pd.DataFrame:
    """Strategies by years: compound net returns."""
    years = {
        name: (1 + account["net"]).clip(lower=0).groupby(account["date"].dt.year).prod() - 1
        for name, account in comparison.returns.items()
    }
    return pd.DataFrame({name: years[name] for name in order if name in years}).T


def correlation_figure(comparison: Compared, order: pd.Index) -> Figure | None:
    """Of net excess returns, on the shared periods."""
    names = [name for name in order if name in comparison.finished]
    if len(names) < 2:
        return None
    excess = [comparison.shared_excess(name) for name in names]
    if not any(map(varies, excess)):
        return None
    matrix = np.atleast_2d(np.corrcoef([one if varies(one) else one * np.nan for one in excess]))
    numbers = list(map(str, range(1, len(names) + 1)))
    heatmap = {
        "type": "heatmap",
        "x": numbers,
        "y": [f"{plotly_text(name)} · {k}" for k, name in zip(numbers, names, strict=True)],
        "z": [_rounded(row.round(3)) for row in matrix],
        "zmin": min(0.0, float(np.nanmin(matrix, initial=0.0))),
        "zmax": 1,
        "showscale": len(names) > 20,
        "colorscale": [[0, "#fff"], [1, "#5b8fe3"]],
        "texttemplate": "%{z:.2f}" if len(names) <= 20 else "",
        "hovertemplate": "%{y} and %{x}: %{z}<extra></extra>",
    }
    axis = {"type": "category", "dtick": 1, "showgrid": False}
    drawn = figure("", [heatmap], axis | {"tickangle": 0}, axis | {"autorange": "reversed"})
    drawn["layout"] |= {"height": 90 + len(names) * (30 if len(names) <= 20 else 17)}
    drawn["layout"]["margin"]["t"] = 10
    # A phone has no room for the names, which the page then lists below.
    rows = {"tickmode": "array", "tickvals": list(range(len(names))), "ticktext": numbers}
    return drawn | {"names": names, "narrow": {"yaxis": rows, "margin": {"l": 25, "r": 0}}}
