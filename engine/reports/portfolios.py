"""What each strategy holds, as plain data for the report to draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.noise import varies
from rollfolio.engine.reports.charts import Figure, figure, plotly_text
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.result import Result, weights_in_batches

LARGEST = 10
MOST_GROUPS = 12
# Of one strategy's history, and of all the lines on the page together.
MOST_DATES, MOST_POINTS_IN_ALL = 400, 100_000
KEYS = ["strategy", "date"]

Groups = Mapping[str, str | list[str]]


def portfolio_views(comparison: Compared) -> dict[str, dict[str, Any]]:
    """By strategy: its largest holdings, its best and worst assets, and its exposures by date."""
    views = {}
    for run_name, run in comparison.runs.items():
        positions = dict(list(run.positions.groupby("strategy", sort=False)))
        exposures = _exposures(run)
        for strategy, history in exposures.items():
            last = history.index[-1]
            history = history[history.index <= comparison.dates[-1]]
            history = history.iloc[max(history.index.searchsorted(comparison.dates[0]) - 1, 0) :]
            if len(history):
                view = _over_time(history, len(comparison.entries)) | {"as_of": f"{last:%Y-%m-%d}"}
                views[comparison.name_of(run_name, strategy)] = view | _lists(
                    positions.get(strategy)
                )
    return {name: views[name] for name in comparison.entries if name in views}


def _groups_by_strategy(run: Result) -> dict[str, Groups]:
    """A strategy without groups of its own is shown by another's."""
    stated = {n: _groups_of(parts["allocator"]) for n, parts in run.manifest["strategies"].items()}
    shared = next((groups for groups in stated.values() if isinstance(groups, dict)), {})
    return {name: groups if isinstance(groups, dict) else shared for name, groups in stated.items()}


def _groups_of(plugin: Any) -> Any:
    """Return the groups of an allocator, or else of the first plugin inside it that has any."""
    if not isinstance(plugin, dict):
        return None
    lists = (plugin.get(key) for key in ("constraints", "allocators"))
    inner = [part for parts in lists if isinstance(parts, list) for part in parts]
    found = map(_groups_of, [*inner, plugin.get("allocator")])
    return plugin.get("groups") or next(filter(None, found), None)


def _exposures(run: Result) -> dict[str, pd.DataFrame]:
    """Return dates by long, short and effective holdings, each group, and the largest assets."""
    memberships = pd.DataFrame(
        [
            (strategy, asset, group)
            for strategy, groups in _groups_by_strategy(run).items()
            for asset, names in groups.items()
            for group in ([names] if isinstance(names, str) else names)
        ],
        columns=["strategy", "asset", "group"],
    )
    totals, by_group, by_asset, largest = [], [], [], _largest_assets(run)
    for batch in weights_in_batches(run):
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
    for batch in weights_in_batches(run):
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


def _lists(positions: pd.DataFrame | None) -> dict[str, list[list[Any]]]:
    """There are none for a run that was stored without its positions."""

    def top(column: str, sign: int, shown: list[str]) -> list[list[Any]]:
        if positions is None:
            return []
        values = sign * positions[column]
        rows = positions.loc[values[values > 0].nlargest(LARGEST).index]
        return [[row["asset"], *_rounded(row[shown])] for _, row in rows.iterrows()]

    return {
        "longs": top("weight", 1, ["weight", "risk_share"]),
        "shorts": top("weight", -1, ["weight", "risk_share"]),
        "best": top("contribution", 1, ["contribution"]),
        "worst": top("contribution", -1, ["contribution"]),
    }


def returns_by_year(comparison: Compared) -> pd.DataFrame:
    """Strategies by years: compound net returns."""
    years = {
        name: (1 + account["net"]).clip(lower=0).groupby(account["date"].dt.year).prod() - 1
        for name, account in comparison.returns.items()
    }
    return pd.DataFrame(years).T


def correlation_figure(comparison: Compared) -> Figure | None:
    """Of net excess returns, on the shared periods."""
    names = comparison.finished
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
        "colorscale": [[0, "#fff"], [1, "#5b8fe3"]],
        "texttemplate": "%{z:.2f}" if len(names) <= 20 else "",
        "hovertemplate": "%{y} and %{x}: %{z}<extra></extra>",
    }
    axis = {"type": "category", "dtick": 1, "showgrid": False}
    drawn = figure("", [heatmap], axis | {"tickangle": 0}, axis | {"autorange": "reversed"})
    drawn["layout"] |= {"height": 90 + len(names) * (30 if len(names) <= 20 else 17)}
    drawn["layout"]["margin"]["t"] = 10
    return drawn
