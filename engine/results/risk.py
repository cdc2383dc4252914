"""Where the risk of some weights comes from, and what they would lose, under one estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array, asset_name, by_name, places_by_name, places_in
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.spans import bars_touching, days_earned, spans_of
from rollfolio.engine.analysis.factors import (
    MARKET,
    SPECIFIC,
    Factors,
    Groups,
    group_labels,
    implied_moves,
    moves_of_the_rest,
    standardised,
    unknown_exposure,
)
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.results.groups import check_view
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.bars import bar_at
from rollfolio.engine.simulation.windows import TablesOnBar, Window
from rollfolio.engine.spec.config import day_of
from rollfolio.errors import ConfigError, DataError, listed, nearest
from rollfolio.estimators import LedoitWolf, TableError
from rollfolio.estimators.estimate import Estimate, definite, of_window, variance_by_asset
from rollfolio.notices import ROUTINE, Notice, as_notice
from rollfolio.strategies import Context, InfeasibleError
from rollfolio.strategies.context import index_weights, note_ineligible_part

# Weights that add up to more than this are percentages or values.
LARGEST_BUDGET = 10
# With fewer, a window's own sample cannot imply one asset's move from the others'.
BARS_AN_ASSET = 4


@dataclass(frozen=True)
class RiskModel:
    """An `estimate` of the eligible `columns`, with all else that is known on the last bar.

    Weights and moves have an entry for every asset of the `panel`. Each method adds what its user
    must be told to `notices`.
    """

    estimate: Estimate
    columns: np.ndarray
    panel: Panel
    groups: Groups
    exposures: Sequence[str]
    tables: Mapping[str, KnownTable]  # their last rows alone
    max_gap_days: int
    sample: Array | None  # the window's returns, if there is no estimator

    @classmethod
    def of(
        cls, backtest: Backtest, window: Window, estimate: Estimate | None, groups: Groups
    ) -> "RiskModel":
        """Without an estimate, the window's own sample stands in."""
        spec, panel, stop = backtest.spec, backtest.panel, len(backtest.panel.dates)
        tables = {
            n: t.between(stop - 1, stop).in_memory() for n, t in backtest.tables.known.items()
        }
        sample = np.array(window.contents[0]) if estimate is None else None
        estimate = estimate or of_window(window.contents[0])
        return cls(
            estimate,
            window.columns,
            panel,
            groups,
            spec.exposures,
            tables,
            spec.max_gap_days,
            sample,
        )

    @property
    def periods_per_year(self) -> float:
        return self.panel.periods_per_year or 1.0

    @property
    def is_singular(self) -> bool:
        return self.sample is not None and len(self.sample) <= len(self.columns)

    def _estimate_for_solves(self) -> Estimate:
        """A long sample's low-rank form loses most of its digits in a solve."""
        if self.sample is None:
            return self.estimate
        return definite(self.estimate.mean, covariance=self.estimate.covariance)

    def _context(self) -> Context:
        dates, assets = self.panel.dates[-1:], tuple(self.panel.assets[k] for k in self.columns)
        tables, returns = TablesOnBar(self.tables, dates, 1), np.empty((0, len(assets)))
        return Context(dates[0].item(), assets, returns, self.periods_per_year, tables=tables)

    def risk(self, weights: Array, by: str, notices: list[Notice]) -> pd.DataFrame:
        check_view(by, self.groups)
        eligible, variances = weights[self.columns], np.zeros(len(weights))
        variances[self.columns] = variance_by_asset(self.estimate, eligible)
        total = variances.sum()
        notices += self._left_out(weights, "their risk is left out")
        if by == "factor":
            table = self._by_factor(eligible, notices)
        else:
            table = pd.DataFrame({"weight": weights, "share": variances}, list(self.panel.assets))
        if by == "group":
            table = table.groupby(pd.Index(group_labels(self.groups, table.index))).sum()
        share = table.pop("share") / (total if abs(total) > NOISE**2 else np.nan)
        risk = share.fillna(0.0) * np.sqrt(abs(total) * self.periods_per_year)
        return (table.assign(risk=risk, share=share) + 0.0).rename_axis(by)

    def _by_factor(self, weights: Array, notices: list[Notice]) -> pd.DataFrame:
        if self.is_singular:
            raise ConfigError("with as many assets as bars, risk by factor needs an estimator")
        context = self._context()
        factors = Factors(self.groups, self.exposures, context.assets)
        known = np.reshape([context.table(name) for name in self.exposures], (-1, len(weights)))
        for name, is_unknown in zip(self.exposures, ~np.isfinite(known), strict=True):
            if assets := [context.assets[k] for k in np.flatnonzero(is_unknown)]:
                notices.append(unknown_exposure(name, is_unknown.mean(), assets))
        values = standardised(known, np.ones(len(weights), dtype=bool))
        exposures = np.append(factors.exposures_of(weights[None], values[None]), np.nan)
        variances = factors.variances(self._estimate_for_solves(), weights, values)
        return pd.DataFrame({"exposure": exposures, "share": variances}, [*factors.names, SPECIFIC])

    def _left_out(self, weights: Array, outcome: str) -> list[Notice]:
        outside = np.setdiff1d(np.flatnonzero(weights), self.columns)
        assets, size = [self.panel.assets[k] for k in outside], np.abs(weights[outside]).sum()
        text = f"{size:.2%} is in assets that are not eligible, so {outcome}: {listed(assets)}"
        return [Notice(text, "risk-left-out", assets=assets)] if assets else []

    def weights_of(self, against: Any, notices: list[Notice]) -> Array:
        """Weights by asset as they are, or a table's as `relative_to` takes them."""
        if isinstance(against, str):
            return self._index(against, notices)
        if isinstance(against, np.ndarray | list) and np.shape(against) == (
            len(self.panel.assets),
        ):
            against = dict(zip(self.panel.assets, against, strict=True))
        try:
            given = pd.Series(dict(by_name(against).items()), dtype=np.float64).fillna(0.0)
        except (AttributeError, TypeError, ValueError):
            raise ConfigError(
                "`against` must be a table's name, or a Series with one weight for each asset"
            ) from None
        places = places_in(self.panel.assets, tuple(given.index))
        if not (places >= 0).any():
            raise DataError(f"`against` names none of the assets ({listed(self.panel.assets, 3)})")
        if not abs(given.sum()) < LARGEST_BUDGET:
            raise DataError(f"`against` adds up to {given.sum():,.4g}: give weights, as decimals")
        if len(unknown := given[(places < 0) & (given != 0)]):
            text = (
                f"{unknown.abs().sum():.2%} of `against` is not in the data, so its risk is left "
                f"out: {listed(unknown.index)}"
            )
            notices.append(Notice(text, "unknown-assets", assets=unknown.index))
        weights = np.zeros(len(self.panel.assets))
        weights[places[places >= 0]] = given[places >= 0]
        return weights

    def _index(self, table: str, notices: list[Notice]) -> Array:
        if table in self.tables and self.tables[table].kind == "returns":
            raise ConfigError(f"against: table {table!r} has returns, and weights are needed")
        context, weights = self._context(), np.zeros(len(self.panel.assets))
        try:
            weights[self.columns] = index_weights(table, context)
        except (TableError, InfeasibleError) as error:
            raise ConfigError(f"against: {error}") from None
        note_ineligible_part(table, context)
        notices += map(as_notice, context.notes)
        return weights

    def stress(self, weights: Array, moves: Array, notices: list[Notice]) -> pd.DataFrame:
        notices += self._left_out(weights * np.isnan(moves), "their move is unknown, and left out")
        if beyond := [self.panel.assets[k] for k in np.flatnonzero((moves < -1 - 1e-9) * weights)]:
            text = f"The implied moves are linear, and below −100% for {listed(beyond)}."
            notices.append(Notice(text, "beyond-total-loss", assets=beyond))
        contributions = weights * np.nan_to_num(moves) + 0.0
        return pd.DataFrame({"weight": weights, "move": moves, "contribution": contributions})

    def moves_in(self, period: Any, notices: list[Notice]) -> Array:
        """Each asset's compound total return. While it was not yet trading, its move is implied."""
        panel, (start, stop) = self.panel, self._rows_of(period, notices)
        before, at_end = (
            bar_at(panel, row, self.max_gap_days) for row in (max(start - 1, 0), stop - 1)
        )
        first_rows = self._first_returns(start, stop)
        has_traded = first_rows < stop
        if (has_begun := before.delisted & has_traded).any():
            # The return with which a long halt ends has the moves from before the period too.
            first_rows += has_begun & (self._first_returns(0, start) < start)
        is_late = (before.delisted & (first_rows > start)) | ~has_traded
        growth = self._growth(first_rows, stop)
        moves, late = np.where(is_late, np.nan, growth - 1), self.columns[is_late[self.columns]]
        if len(late) == len(self.columns):
            raise DataError("none of the eligible assets has returns from the start of that period")
        if len(late):
            assets = [panel.assets[k] for k in late]
            text = (
                f"{len(late)} asset(s) did not trade from the period's start. Until they do, their "
                f"moves are implied by the others': {listed(assets)}"
            )
            notices.append(Notice(text, "moves-implied", assets=assets))
            ends, end_of = np.unique(first_rows[late], return_inverse=True)
            stretches = [self._growth(*rows) for rows in pairwise([start, *ends])]
            others = np.cumprod(stretches, axis=0).T[self.columns] - 1
            estimate = self._estimate_for_implied_moves(notices)
            implied = moves_of_the_rest(estimate, ~is_late[self.columns], others)
            left = 1 + implied[np.arange(len(late)), end_of]
            moves[late] = np.where(left > 0, left * growth[late], left) - 1
        is_halted = (before.closed | ~at_end.has_return) & has_traded & (growth != 0)
        if assets := [panel.assets[k] for k in self.columns[is_halted[self.columns]]]:
            text = (
                "No price as the period began or ended, so the last one before is used: "
                f"{listed(assets)}"
            )
            notices.append(Notice(text, "halted", assets=assets))
        return moves

    def _first_returns(self, start: int, stop: int) -> np.ndarray:
        """The row of each asset's first return among these, or `stop` if it has none."""
        first_rows = np.full(len(self.panel.assets), stop)
        for row, block in self.panel.blocks(start, stop):
            rows = np.arange(row, row + len(block))[:, None]
            first_rows = np.minimum(first_rows, np.where(np.isnan(block), stop, rows).min(axis=0))
        return first_rows

    def _growth(self, start: int | np.ndarray, stop: int) -> Array:
        """Of 1 in each asset, from one row for all or from a row for each."""
        growth = np.ones(len(self.panel.assets))
        for row, block in self.panel.blocks(int(np.min(start)), stop):
            counts = np.arange(row, row + len(block))[:, None] >= start
            growth *= np.nanprod(1 + block * counts, axis=0)
        return growth

    def _estimate_for_implied_moves(self, notices: list[Notice]) -> Estimate:
        """On a short sample, a regression on all the other assets would be mostly noise."""
        if self.sample is None or len(self.sample) >= BARS_AN_ASSET * len(self.columns):
            return self._estimate_for_solves()
        text = "There is no estimator, so Ledoit–Wolf on the window gives the implied moves."
        notices.append(Notice(text, "risk-of-window", ROUTINE))
        return LedoitWolf().fit(self.sample)

    def _rows_of(self, period: Any, notices: list[Notice]) -> tuple[int, int]:
        if not isinstance(period, tuple | list) or len(period) != 2:
            raise ConfigError('period needs its first and last date, as in ("2020-03", "2020-03")')
        dates, spans = self.panel.dates, spans_of(self.panel.dates, *self.panel.dating)
        opens, closes = days_earned(spans)
        first = np.datetime64(day_of(period[0], "start") or opens[0])
        last = np.datetime64(day_of(period[1], "end") or closes[-1])
        named = np.array([day_of(end, "end") for end in period if _is_one_day(end)], dates.dtype)
        if not len(rows := np.flatnonzero(bars_touching(spans, first, last, named))):
            raise DataError(
                f"there is no bar from {first} to {last}: the data runs from {dates[0]} to "
                f"{dates[-1]}"
            )
        start, stop = int(rows[0]), int(rows[-1]) + 1
        if max(np.busday_count([opens[start], last + 1], [first, closes[stop - 1] + 1])) > 0:
            text = f"The period is widened to whole bars: {opens[start]} to {closes[stop - 1]}."
            notices.append(Notice(text, "whole-bars"))
        if spans.doubt:
            text = (
                f"Each bar is dated by {spans.doubt}, and is taken to end on it. If it begins "
                'there, set dated_by = "start".'
            )
            notices.append(Notice(text, "dates-doubted"))
        usual_gap = np.diff(dates).max(initial=0)
        if first < min(opens[0], dates[0] - usual_gap) or last > dates[-1] + usual_gap:
            text = f"The data covers only {dates[start]} to {dates[stop - 1]} of that period."
            notices.append(Notice(text, "part-of-period"))
        return start, stop

    def moves_after(self, shocks: Any, notices: list[Notice]) -> Array:
        """Each asset's implied move, given those of some assets, groups or the market."""
        if not hasattr(shocks, "items") or not len(shocks):
            raise ConfigError('shocks must be moves by name, as in {"market": -0.1}')
        portfolios, sizes = [], []
        for name, size in shocks.items():
            if not isinstance(size, Real) or not -1 <= float(size) < np.inf:
                raise ConfigError(
                    f"the shock to {name!r} must be a decimal from -1, such as -0.1; got {size!r}"
                )
            if float(size) > 1:
                text = f"The shock to {name} is {size:+,.0%}. For {size:g}%, give {size / 100:g}."
                notices.append(Notice(text, "unit-doubted"))
            members = self._members_of(asset_name(name), notices)
            portfolios.append(members / members.sum())
            sizes.append(float(size))
        moves = np.full(len(self.panel.assets), np.nan)
        moves[self.columns] = implied_moves(self.estimate, np.array(portfolios).T, np.array(sizes))
        if not np.allclose(portfolios @ moves[self.columns], sizes, atol=1e-6):
            raise ConfigError(
                f"the shocks to {listed(map(str, shocks.keys()))} contradict each other, as some "
                "add up to another. Leave one out"
            )
        return moves

    def _members_of(self, name: str, notices: list[Notice]) -> np.ndarray:
        """Mark the eligible assets that a shock names. "X (asset)" and "X (group)" say which."""
        assets, marks = self._context().assets, dict[str, np.ndarray]()
        asset, group = name.removesuffix(" (asset)"), name.removesuffix(" (group)")
        if asset in (places := places_by_name(self.panel.assets)):
            marks["asset"] = self.columns == places[asset]
        named = {a: [g] if isinstance(g, str) else g for a, g in self.groups.items()}
        inside = tuple(member for member, names in named.items() if group in names)
        is_labelled = np.array(group_labels(self.groups, assets)) == group
        if inside or (self.groups and is_labelled.any()):
            marks["group"] = is_labelled | (places_in(inside, assets) >= 0)
        if name == MARKET:
            for kind in marks:
                text = f'"market" is all assets. For the {kind} of that name: "market ({kind})".'
                notices.append(Notice(text, "name-taken"))
            return np.ones(len(assets), dtype=bool)
        if not marks:
            known = [MARKET, *dict.fromkeys(g for names in named.values() for g in names), *assets]
            raise ConfigError(f"there is no asset or group {name!r}. {nearest(name, known)}")
        found, *others = marks.values()
        if any((found != other).any() for other in others):
            raise ConfigError(f'{name} is ambiguous: write "{name} (asset)" or "{name} (group)"')
        if not found.any():
            raise ConfigError(f"{name} cannot be shocked, as nothing of that name is eligible")
        return found


def _is_one_day(value: Any) -> bool:
    """As against a month or a year."""
    return value is not None and day_of(value, "start") == day_of(value, "end")
