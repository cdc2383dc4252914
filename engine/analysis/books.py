"""Which strategies are alike enough to be ranked together.

Cash and a dollar-neutral book have little risk by their nature, so neither says anything about an
invested book.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.noise import NOISE

INVESTED, NEUTRAL, HELD_CASH, RISKLESS = "invested", "neutral", "held cash", "riskless"
RANKED = (INVESTED, NEUTRAL)
# With less net exposure than this share of its long side, a book is dollar-neutral.
NEUTRAL_BELOW = 0.1
# A book whose decisions fail still sells what is delisted. Once that is this share of its gross
# exposure, it holds cash.
MOST_SOLD = 0.1
# Without a signal a book may keep a remnant, to save costs or in a frozen asset. That is under
# this share of the gross exposure that it had with one.
REMNANT_BELOW = 0.5
# With this much net exposure a book is invested, however much leverage it has shed.
INVESTED_FROM = 0.5
NO_SIGNAL = ("flat-forecast", "no-rank", "no-weights")


def _is_failure(notice: Mapping[Any, Any]) -> bool:
    if notice["code"]:
        return notice["code"] in ("held-after-error", "infeasible")
    # In a run that was stored without codes, only the words tell a failure from a plugin's note.
    return notice["kind"] == "hold" and bool(notice["message"].startswith("held, because"))


def _explains_empty_book(notice: Mapping[Any, Any], trades: Mapping[str, np.ndarray]) -> bool:
    """Whether a book that holds nothing after this notice did not choose to."""
    if notice["code"] == "unknown-values":
        eligible = trades["assets"][trades["date"] == notice["date"].to_datetime64()].sum()
        return bool(len(json.loads(notice["assets"])) >= eligible)
    return bool(notice["kind"] == "hold" or notice["code"] in (*NO_SIGNAL, "weights-ineligible"))


def _trades_with(notices: Iterable[Mapping[Any, Any]], decided: np.ndarray) -> np.ndarray:
    return np.isin(decided, np.array([notice["date"] for notice in notices], decided.dtype))


def _latest_without(is_marked: np.ndarray) -> np.ndarray:
    """By trade: the latest one that is not marked, or else the first."""
    return np.maximum.accumulate(np.where(is_marked, 0, np.arange(len(is_marked))))


def _has_shrunk(trades: Mapping[str, np.ndarray], is_blind: np.ndarray) -> np.ndarray:
    """By trade: whether only a remnant is left of what was last decided with a signal."""
    net, gross = trades["long"] + trades["short"], trades["long"] - trades["short"]
    earlier = _latest_without(is_blind)
    variance = trades.get("forecast_variance", np.full(len(net), np.nan))
    has_fallen = (gross < REMNANT_BELOW * gross[earlier] - NOISE) & ~is_blind[earlier]
    # A volatility target cuts exposure by choice, and keeps the risk.
    keeps_its_risk = trades["has_target"] & (variance >= REMNANT_BELOW**2 * variance[earlier])
    return np.asarray(has_fallen & ~keeps_its_risk & (np.abs(net) < INVESTED_FROM))


def book_figures(
    dates: np.ndarray, trades: Mapping[str, np.ndarray], notices: Sequence[Mapping[Any, Any]]
) -> list[float]:
    """Return one strategy's `net_share` and `periods_in_cash`."""
    if not len(trades["date"]):  # a benchmark's series
        return [np.nan, 0]
    has_failed = _trades_with(filter(_is_failure, notices), trades["date"])
    has_no_signal = _trades_with((n for n in notices if n["code"] in NO_SIGNAL), trades["date"])
    is_forced = _trades_with(
        (n for n in notices if _explains_empty_book(n, trades)), trades["date"]
    )
    intended = _latest_without(has_failed)
    turnover = np.fmax(trades["turnover"], trades.get("earlier_turnover", 0.0))
    sold = np.nancumsum(turnover * has_failed)
    long, short = trades["long"][intended], trades["short"][intended]
    has_sold = sold - sold[intended] > MOST_SOLD * (long - short)
    is_remnant = (has_no_signal & _has_shrunk(trades, has_failed | has_no_signal))[intended]
    is_empty = (has_failed | is_forced) & (long - short < NOISE)
    is_in_cash = has_sold | is_remnant | is_empty
    in_force = np.searchsorted(trades["traded"].astype(dates.dtype), dates) - 1
    in_force = in_force[in_force >= 0]
    net, long_side = np.abs(long + short)[in_force].sum(), long[in_force].sum()
    net_share = float(net / long_side) if long_side > NOISE else np.nan
    return [net_share, int(is_in_cash[in_force].sum())]


def books_of(summary: pd.DataFrame, by: str | list[str]) -> "pd.Series[str]":
    """Name the kind of book for each group of rows. Without the figures, it is invested."""
    figures = summary.reindex(columns=["periods_in_cash", "annual_volatility", "net_share"])
    keys = [summary[key] for key in ([by] if isinstance(by, str) else by)]
    groups = figures.astype(float).groupby(keys, sort=False)
    kinds = {
        HELD_CASH: groups["periods_in_cash"].max() > 0,
        RISKLESS: groups["annual_volatility"].min() <= NOISE,
        NEUTRAL: groups["net_share"].mean() < NEUTRAL_BELOW,
    }
    names = np.select(list(kinds.values()), list(kinds), INVESTED)
    return pd.Series(names, kinds[NEUTRAL].index, dtype=str)


def fields(books: "pd.Series[str]") -> dict[str, list[str]]:
    """Return the strategies that are ranked together, by kind. A field with rivals comes first."""
    members = {kind: list(books.index[books == kind]) for kind in RANKED}
    ordered = sorted(members.items(), key=lambda item: len(item[1]) < 2)
    return {kind: names for kind, names in ordered if names}


def contested(books: "pd.Series[str]") -> list[list[str]]:
    """Return the fields that have a winner. One strategy, beside another kind of book, is none."""
    ranked = fields(books)
    return [names for names in ranked.values() if len(names) > 1 or len(ranked) == 1]
