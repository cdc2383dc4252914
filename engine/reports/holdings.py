"""Each strategy's whole list of holdings on many dates, packed small enough for one page."""

from collections import defaultdict
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.factors import Groups, group_labels
from rollfolio.engine.results.attribution import after_fills, held_in, trades_of
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.groups import groups_of_run
from rollfolio.engine.results.result import Result, in_batches

STEP = 1e-5  # of a weight or a share of risk; portfolio.js has the same
# Of one strategy, and of all together.
MOST_DATES, MOST_DATES_IN_ALL = 520, 20_000
# Where there are too many days, the page has the last of each period of so many months.
PERIODS = {"each month": 1, "each quarter": 3, "each year": 12, "each decade": 120, "all": 10**6}


def holdings_views(comparison: Compared, most_bytes: float) -> dict[str, dict[str, Any]]:
    """By strategy: its assets and their groups, and their weights and shares of risk by date."""
    most_dates = min(MOST_DATES, MOST_DATES_IN_ALL // len(comparison.entries))
    books: dict[str, _Books] = {}
    for run_name, run in comparison.runs.items():
        groups, of_run = groups_of_run(run, run.manifest["strategies"]), {}
        for strategy, trades in trades_of(run).groupby("strategy", sort=False):
            fills = run.fills[run.fills["strategy"] == strategy]
            days = pd.DatetimeIndex([*trades["traded"], *fills["date"]]).unique().sort_values()
            days = days[days <= comparison.dates[-1]]
            if len(days := days[max((days < comparison.dates[0]).sum() - 1, 0) :]):
                of_run[str(strategy)] = _Books(
                    days, trades, fills, groups[str(strategy)], most_dates
                )
        _fill(run, of_run)
        books |= {comparison.name_of(run_name, name): each for name, each in of_run.items()}
    while sum(each.size for each in books.values()) > most_bytes:
        coarser = [each for each in books.values() if len(each.days) > 1]
        if not coarser:
            break
        max(coarser, key=lambda each: each.size).thin()
    return {name: each.view() for name, each in books.items()}


def _fill(run: Result, books: dict[str, "_Books"]) -> None:
    """Where no shares of risk are stored, the last rebalance has those of `positions`."""
    last = run.rebalances.groupby("strategy")["date"].max()
    positions = dict(list(run.positions.set_index("asset").groupby("strategy")["risk_share"]))
    wanted = {name: each.days_by_decision() for name, each in books.items()}
    for batch in map(held_in, in_batches(run, "weights")):
        assets, weights, shares = (batch[key].to_numpy() for key in ("asset", "held", "risk_share"))
        rebalances: Any = batch.groupby(["strategy", "date"]).indices
        for (name, decided), rows in rebalances.items():
            for traded, day in wanted.get(name, {}).get(decided, ()):
                held, known = weights[rows], shares[rows]
                if day > traded:
                    by_asset = pd.Series(held, assets[rows])
                    held = after_fills(by_asset, books[name].fills, traded, day).to_numpy()
                if decided == last[name] and name in positions and np.isnan(known).all():
                    known = positions[name].reindex(assets[rows]).to_numpy()
                    books[name].in_sample_from = f"{traded:%Y-%m-%d}"
                books[name].add(day, *(each[held != 0] for each in (assets[rows], held, known)))


class _Books:
    """One strategy's holdings after each of the `days` on which it traded, or filled an order."""

    def __init__(
        self,
        days: pd.DatetimeIndex,
        trades: pd.DataFrame,
        fills: pd.DataFrame,
        groups: Groups,
        most_days: int,
    ) -> None:
        self.days, self._trades, self.fills = days, trades, fills
        self._groups, self._count = groups, len(days)
        self._periods, self._period = iter(PERIODS), ""
        self._columns: dict[str, int] = {}  # of the assets, as they were first held
        self._group_columns: dict[str, int] = {}
        self._group_of: list[int] = []
        self._packed: dict[pd.Timestamp, list[str]] = {}
        self.size = 0
        self.in_sample_from = ""  # the day from which the shares of risk are the window's own
        while len(self.days) > max(most_days, 1):
            self.thin()

    def days_by_decision(self) -> dict[pd.Timestamp, list[tuple[pd.Timestamp, pd.Timestamp]]]:
        """Each of the `days` follows the day of that decision's trade, or is that day."""
        latest = self._trades.iloc[self._trades["traded"].searchsorted(self.days, "right") - 1]
        found = defaultdict(list)
        for decided, traded, day in zip(latest["date"], latest["traded"], self.days, strict=True):
            found[decided].append((traded, day))
        return found

    def thin(self) -> None:
        self._period = next(self._periods)
        months = 12 * self.days.year + self.days.month - 1
        self.days = self.days[~(months // PERIODS[self._period]).duplicated("last")]
        self._packed = {day: self._packed[day] for day in self.days if day in self._packed}
        self.size = sum(len(text) + 8 for texts in self._packed.values() for text in texts)

    def add(self, day: pd.Timestamp, assets: np.ndarray, weights: Array, shares: Array) -> None:
        if new := [asset for asset in assets if asset not in self._columns]:
            self._columns |= {asset: k for k, asset in enumerate(new, len(self._columns))}
            for label in group_labels(self._groups, new):
                self._group_of.append(
                    self._group_columns.setdefault(label, len(self._group_columns))
                )
        columns = np.array([self._columns[asset] for asset in assets], dtype=np.intp)
        # The page could not add up a group from rounded weights.
        packed = [
            "" if is_nan.all() else _packed(np.bincount(places, np.where(is_nan, 0.0, values)))
            for places in (columns, np.take(self._group_of, columns).astype(np.intp))
            for values, is_nan in ((weights, np.isnan(weights)), (shares, np.isnan(shares)))
        ]
        self._packed[day] = packed
        self.size += sum(len(text) + 8 for text in packed)

    def view(self) -> dict[str, Any]:
        is_whole = len(self.days) == self._count
        return {
            "assets": list(self._columns),
            "groups": list(self._group_columns) if self._groups else [],
            "group_of": self._group_of,
            "dates": list(self.days.strftime("%Y-%m-%d")),
            "books": [self._packed.get(day, [""] * 4) for day in self.days],
            "thinned": "" if is_whole else self._period,
            "trading_days": self._count,
            "has_fills": len(self.fills) > 0,
            "in_sample_from": self.in_sample_from,
        }


def _packed(values: np.ndarray) -> str:
    """Whole steps, with repeats as "value*count". Only a true zero becomes 0."""
    steps = np.rint(values / STEP)
    steps = np.where((steps == 0) & (np.abs(values) > 1e-12), np.sign(values), steps)
    runs = ((int(step), len(list(repeats))) for step, repeats in groupby(steps.tolist()))
    return ",".join(f"{step}*{count}" if count > 1 else str(step) for step, count in runs)
