"""Random combinations of every setting, against the properties that must hold for all of them.

A new setting gets a line in `draw`. ROLLFOLIO_SEEDS, as 200 or 200:300, chooses the small ones.
"""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import account, assert_same_results, panel, ragged, seeds
from shares import replayed, states, trades_in

from rollfolio.datasets import Table
from rollfolio.engine import backtest, events, latest_weights
from rollfolio.estimators import Auto, Calibrated, Gerber, LeadLag, LedoitWolf, Space
from rollfolio.strategies import (
    GMV,
    HRP,
    Borrow,
    Commission,
    Constrained,
    Constraint,
    Drift,
    Exposure,
    Fee,
    FromTable,
    Given,
    InverseVariance,
    Margin,
    MaxSharpe,
    MeanVariance,
    MinRisk,
    Mix,
    Proportional,
    RiskParity,
    Strategy,
    Top,
)
from rollfolio.strategies.optimiser.dual_newton import minimise_by_dual

SEEDS = range(*map(int, os.environ.get("ROLLFOLIO_SEEDS", str(len(seeds(16)))).split(":")))
CAPITAL, PERIODS, ASSETS = 1e6, 90, 9
# The dual method takes a book of so many assets: the first with market impact, the second without.
WITH_IMPACT, WIDE = 50, 220
GROUPS = {f"S{k:02}": "abc"[k % 3] for k in range(WIDE)}
CARBON = dict(zip(GROUPS, np.resize(np.linspace(0.2, 1.8, ASSETS), WIDE), strict=True))
LAGS = {"signal": 2, "size": 1}


class Green(Constraint):
    def limits(self, estimate, context):
        yield Exposure(CARBON, most=1.1)


def tables_for(returns, seed):
    rng = np.random.default_rng([seed, 1])

    def levels(mean, spread):
        return pd.DataFrame(
            rng.lognormal(mean, spread, returns.shape), returns.index, list(returns)
        )

    signal = levels(0, 1).rolling(8, 1).mean()
    return {
        "signal": signal[signal.index.day_of_week == 4] if seed % 3 == 0 else signal,
        "size": levels(0, 0.1) * np.linspace(1, 2, returns.shape[1]),
        "volume": levels(14, 0.7),
        "spread": levels(-7, 0.5),
        "price": levels(3.5, 0.3),
    }


@dataclass
class Case:
    returns: pd.DataFrame
    frames: dict
    strategy: Strategy
    terms: dict

    def keywords(self, frames=None):
        tables = {n: Table(f, lag_days=LAGS.get(n, 0)) for n, f in (frames or self.frames).items()}
        return self.terms | {"tables": tables}


def mandate(kind, limits, signal, some, pick):
    """One of the allocators that may stand in for minimum variance, with the same `limits`."""
    budgets = pick("size", {name: CARBON[name] for name in list(CARBON)[1:ASSETS]})
    top = Top(forecast=signal, count=3, **some(0.5, min_score=1.2))
    mix = Mix(
        allocators=[RiskParity(budgets=budgets), top, plain_allocator], weights=[0.5, 0.3, 0.2]
    )
    limits = limits | some(0.5, objective="total")
    if kind == "min-risk":
        risk = pick("cvar", "semivariance", "cdar")
        aim = some(0.2, annual_target=0.0) | ({} if risk == "semivariance" else {"level": 0.8})
        return MinRisk(risk=risk, **{"min_weight": -0.3} | aim | limits)
    if kind == "constrained":
        inner = pick(HRP(), mix, top.model_copy(update={"keep": 5}))
        return Constrained(allocator=inner, **{"budget": 1.0} | limits)
    if kind == "max-sharpe":
        known = {key: value for key, value in limits.items() if key in MaxSharpe.model_fields}
        return MaxSharpe(forecast=signal, **{"max_leverage": 2} | known | {"budget": 1})
    if kind == "mean-variance":
        return MeanVariance(forecast=signal, max_volatility=pick(0.13, 0.2), **limits)
    return pick(mix, top.model_copy(update={"keep": 5}))


def plain_estimator(returns):
    return returns.cov() + np.diag(returns.var())


def plain_allocator(estimate, context):
    return estimate.variances**-0.5 / np.sum(estimate.variances**-0.5)


def draw(seed, assets=ASSETS, kind=None):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    def some(chance, **choices):
        return {key: value for key, value in choices.items() if rng.random() < chance}

    returns = ragged(seed, PERIODS, assets) if seed % 4 else panel(PERIODS, assets, seed)
    leaves = returns.index[rng.integers(40, PERIODS)].date()
    members = pd.DataFrame({"asset": list(returns), "start": None, "end": None})
    members.loc[rng.integers(ASSETS), "end"] = str(leaves)
    costs = some(
        0.35,
        stamp=Proportional(buy_bps=50),
        spread=Proportional(table="spread"),
        commission=Commission(per_share=0.01, prices="price", per_order=2, minimum=15),
        borrow=Borrow(bps=80),
        margin=Margin(bps=150),
        fee=Fee(bps=60),
    )
    terms = {
        "window": 30,
        "min_coverage": 0.7,
        "capital": CAPITAL,
        "costs": list(costs.values()),
        "rebalance": pick(2, 3, 7, "weekly", "monthly", list(returns.index[[40, 41, 55, 70]])),
        "delay": pick(0, 0, 1, 4),
        "on_closed": pick("wait", "freeze"),
        "max_gap_days": pick(3, 14, 14),
    } | some(
        0.35,
        cost_bps=10,
        impact={"table": "volume"},
        charge_first_trade=True,
        delisting_return=-0.3,
        membership=members,
        risk_free=0.04,
        expanding=True,
    )

    is_neutral = rng.random() < 0.3
    limits = some(
        0.25,
        max_weight=0.4,
        max_leverage=pick(1.0, 1.5),
        max_turnover=pick(0.1, 0.5),
        no_trade_band=0.02,
        turnover_penalty=0.002,
        cost_horizon=pick(5, 60),
        max_participation={"table": "volume", "share": 0.1},
        constraints=[Green()],
    ) | some(0.12, max_assets=5, min_position=0.05, asset_bounds={"S00": (0.02, 0.3)})
    if rng.random() < 0.2:
        limits |= {
            "groups": {name: GROUPS[name] for name in returns},
            "group_bounds": {"*": (-0.3, 0.6)},
        }
    if is_neutral:
        limits["budget"] = 0
    else:
        limits |= some(0.5, long_only=True)
        if rng.random() < 0.25:
            limits |= {"relative_to": "size"} | some(0.6, max_tracking_error=0.06)
    limits["on_infeasible"], signal = "hold", FromTable(table="signal", values="scores", ic=0.2)
    if assets > ASSETS:
        limits = {k: v for k, v in limits.items() if k not in ("max_assets", "min_position")}
        limits |= {"cost_horizon": pick(5, 60)} | some(0.6, max_turnover=pick(0.1, 0.5))
        terms |= {"cost_bps": 10, "rebalance": pick(7, "weekly")}
    if assets == WITH_IMPACT:
        terms["impact"] = {"table": "volume"}
    if assets == WIDE:  # so that most assets are held
        limits |= {"max_weight": 0.009, "max_leverage": 1.5, "asset_bounds": {}}
        limits |= {} if "long_only" in limits else {"min_weight": -0.009}
    others = [InverseVariance(), Given(weights={"S00": 0.5, "S02": 0.3, "S05": 0.3, "S07": -0.1})]
    allocator = pick(
        *[MeanVariance(forecast=signal, **limits)] * 4,
        *[GMV(**limits)] * (0 if is_neutral else 3),
        *(others if assets == ASSETS else []),
    )
    of_strategy = some(0.4, target_volatility=pick(0.06, 0.25)) | some(
        0.25, trigger=Drift(band=0.01)
    )
    estimator = pick(LedoitWolf(), LedoitWolf(), LedoitWolf(), Space())
    terms |= some(0.3, min_history=12)
    of_strategy |= some(0.3, max_window=45) | some(0.15, min_history=20)
    if rng.random() < 0.2:
        estimator = pick(Calibrated(), Auto(recipe=4), LeadLag(estimator=Gerber(), smoothing=0.3))
    if kind is not None:
        allocator = mandate(kind, limits, signal, some, pick)
        estimator = pick(estimator, estimator, plain_estimator)
        needs_one = "target_volatility" in of_strategy or "max_tracking_error" in limits
        estimator = None if kind == "min-risk" and not needs_one else estimator
        terms |= some(0.5, on_error="raise")
    return Case(
        returns,
        tables_for(returns, seed),
        Strategy(estimator, allocator, "s", **of_strategy),
        terms,
    )


def broken_limits(case, trade, before, scale):
    """The stated limits that a trade's resulting weights break, by more than rounding."""
    allocator, weights = case.strategy.allocator, trade.weights
    if not hasattr(allocator, "long_only"):
        return {}
    eligible, moves = weights[trade.columns], np.abs(weights - before)
    held, names = np.abs(weights[weights != 0]), case.returns.columns[trade.columns]
    excess = {"budget": abs(weights.sum() - scale * allocator.budget)}
    if allocator.long_only:
        excess["long_only"] = -eligible.min()
    if allocator.max_weight:
        excess["max_weight"] = eligible.max() - allocator.max_weight
    if allocator.max_leverage:
        excess["max_leverage"] = held.sum() - allocator.max_leverage
    if allocator.max_assets:
        excess["max_assets"] = np.sort(held)[::-1][allocator.max_assets :].sum()
    if allocator.min_position:
        excess["min_position"] = np.minimum(
            abs(eligible), allocator.min_position - abs(eligible)
        ).max()
    if allocator.asset_bounds and "S00" in names:
        excess["asset_bounds"] = max(0.02 - weights[0], weights[0] - 0.3)
    if allocator.constraints:
        excess["Green"] = (eligible @ names.map(CARBON) - 1.1) / 1.8
    if allocator.groups and not allocator.relative_to:
        totals = pd.Series(weights, case.returns.columns).groupby(GROUPS).sum()
        excess["group"] = max(totals.max() - 0.6, -0.3 - totals.min())
    if allocator.max_turnover and before.any():
        excess["max_turnover"] = moves.sum() - allocator.max_turnover
    return {name: amount for name, amount in excess.items() if amount > 1e-6}


def check_limits(case, result, heard):
    notices = result.notices.query("strategy == 's'")
    decisions = {e.date: e.decision for e in heard if isinstance(e, events.Decided)}
    state, before = (
        states(case.returns, case.terms["max_gap_days"]),
        np.zeros(case.returns.shape[1]),
    )
    for event in heard:
        if isinstance(event, events.Rebalanced) and decisions[event.decided].target is not None:
            days = pd.to_datetime([event.decided, event.date])
            said = " ".join(notices[notices["date"].isin(days)]["message"])
            for name, amount in broken_limits(
                case, event, before, decisions[event.decided].scale
            ).items():
                is_named = name in said or (name == "budget" and "full investment" in said)
                is_small_wait = event.waiting and name == "budget" and amount <= 0.011
                assert is_named or is_small_wait, (event.date, name, amount, said)
        if isinstance(event, events.Rebalanced | events.Filled):
            is_closed = (state.loc[pd.Timestamp(event.date)] == "closed").to_numpy()
            assert np.array_equal(event.weights[is_closed], before[is_closed])
        before = getattr(event, "weights", before)


def check_ledger(case, result, heard):
    terms, known = case.terms, {n: case.frames[n] for n in ("spread", "price", "volume")}
    names = {
        cost.display_name + "-table" * bool(getattr(cost, "table", 0)) for cost in terms["costs"]
    }
    volatility = case.returns.fillna(0).rolling(21).std()
    volume = known["volume"].rolling(21).median()

    def trade_bill(day, asset, amount, wealth):
        size = abs(amount)
        bill = size * terms.get("cost_bps", 0) / 1e4 + ("proportional" in names) * 0.005 * max(
            amount, 0
        )
        bill += ("proportional-table" in names) * size * known["spread"][asset][day]
        bill += ("commission" in names) * max(15, 2 + 0.01 * size / known["price"][asset][day])
        impact = volatility[asset][day] * size * (size / volume[asset][day]) ** 0.5
        return bill + ("impact" in terms) * impact

    def holding_bill(day, positions, wealth):
        bill = ("borrow" in names) * 0.008 * -positions[positions < 0].sum()
        bill += ("margin" in names) * 0.015 * max(positions.sum() - wealth, 0)
        return (bill + ("fee" in names) * 0.006 * wealth) / 252

    books = account(result, "s")
    write_downs = {
        pd.Timestamp(e.date): dict.fromkeys(e.assets, -0.3)
        for e in heard
        if isinstance(e, events.Delisted)
    }
    trades = trades_in(heard, "s")
    bills = trade_bill, holding_bill, write_downs
    expected = replayed(case.returns, books["rf"], trades, books.index, CAPITAL, *bills)
    assert np.abs(books["net"] - expected).max() < 1e-10
    assert np.allclose(
        books["cost"], books["trading_cost"] + books["holding_cost"] + books["impact"], 0, 1e-15
    )


def check_the_future_never_moves_the_past(case, result, seed):
    cut = case.returns.index[np.random.default_rng(seed).integers(45, PERIODS - 10)]

    def with_another_future(frame, other, lag=0):
        last = cut - pd.Timedelta(days=lag)
        return pd.concat([frame[:last], other[other.index > last]])

    others = tables_for(case.returns, seed + 1000)
    frames = {n: with_another_future(f, others[n], LAGS.get(n, 0)) for n, f in case.frames.items()}
    returns = with_another_future(case.returns, ragged(seed + 1000, *case.returns.shape))
    other = backtest(returns, case.strategy, **case.keywords(frames))
    pd.testing.assert_frame_equal(
        account(result, "s")[:cut], account(other, "s")[:cut], check_exact=True
    )


def check_todays_weights(case, heard):
    last = [e for e in heard if isinstance(e, events.Decided | events.Skipped)][-1]
    expected = last.held.copy()
    if last.decision.target is not None:
        expected[last.columns] = last.decision.target
    history = case.returns[: pd.Timestamp(last.date)]
    options = [None, dict(zip(case.returns, last.held, strict=True))][: 1 + bool(last.held.any())]
    for holdings in options:
        today = latest_weights(history, case.strategy, holdings=holdings, **case.keywords())
        target = today.query("strategy == 's'").set_index("asset")["target"]
        assert list(target[case.returns.columns[last.columns]]) == list(expected[last.columns])


def check_attribution(result, stored):
    growth = (1 + result.returns_wide()).prod()
    for by in ("asset", "factor"):
        parts = stored.attribution("s", by=by, against="equal-weight")["contribution"]
        assert parts.sum() == pytest.approx(growth["s"] - growth["equal-weight"], abs=1e-10)
    pd.testing.assert_frame_equal(stored.holdings("s"), result.holdings("s"), check_exact=True)


def check_everything(case, seed, folder):
    heard = []
    result = backtest(case.returns, case.strategy, listeners=[heard.append], **case.keywords())
    heard = [event for event in heard if getattr(event, "strategy", None) == "s"]
    assert result.summary["status"][0] == "ok", result.summary["reason"][0]
    check_limits(case, result, heard)
    check_ledger(case, result, heard)
    check_the_future_never_moves_the_past(case, result, seed)
    stored = backtest(case.returns, case.strategy, out=folder / "run", **case.keywords())
    assert_same_results(stored, result)
    assert list(stored.notices["message"]) == list(result.notices["message"])
    check_todays_weights(case, heard)
    check_attribution(result, stored)


# Seed 75 has a delisting between a decision and its delayed trade.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 75}))
def test_any_combination_of_settings(seed, tmp_path, no_pages):
    check_everything(draw(seed), seed, tmp_path)


@pytest.mark.parametrize("kind", ["min-risk", "constrained", "max-sharpe", "mean-variance", "mix"])
@pytest.mark.parametrize("seed", seeds(2, first=99))
def test_any_combination_under_a_mandate(seed, kind, tmp_path, no_pages):
    check_everything(draw(seed, kind=kind), seed, tmp_path)


@pytest.mark.parametrize("assets", [WITH_IMPACT, WIDE])
@pytest.mark.parametrize("seed", seeds(3))
def test_any_combination_that_reaches_the_dual_method(
    seed, assets, tmp_path, no_pages, monkeypatch
):
    answers = []

    def recorded(*arguments):
        answers.append(minimise_by_dual(*arguments))
        return answers[-1]

    monkeypatch.setattr("rollfolio.strategies.optimiser.solver.minimise_by_dual", recorded)
    check_everything(draw(seed, assets), seed, tmp_path)
    assert any(answer is not None for answer in answers)
