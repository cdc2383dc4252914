"""The engine against a ledger kept in shares and cash, and against looking ahead."""

import threading

import numpy as np
import pandas as pd
import pytest
from helpers import Fixed, account, heard, market, panel, ragged, seeds, targets
from shares import in_shares, states
from sklearn.covariance import OAS

from rollfolio.datasets import DataError
from rollfolio.engine import ConfigError, backtest, events
from rollfolio.estimators import (
    Estimate,
    EstimationError,
    Estimator,
    LedoitWolf,
    Nodewise,
    Poet,
    Sample,
    Sklearn,
    Space,
)
from rollfolio.strategies import GMV, Markowitz, Strategy

LW = Strategy(LedoitWolf(), GMV())


def random_terms(rng):
    choices = {
        "rebalance": [1, 3, 7, "weekly", "monthly"],
        "delay": [0, 0, 1, 4, 9],
        "cost_bps": [0, 25],
        "asset_cost_bps": [None, {"S02": 90}],
        "borrow_bps": [0, 300],
        "charge_first_trade": [False, True],
        "delisting_return": [None, -0.3, -0.7],
        "max_gap_days": [0, 3, 14, 14, 500],
    }
    return {key: values[rng.integers(len(values))] for key, values in choices.items()}


@pytest.mark.parametrize("seed", seeds(60))
def test_the_ledger_agrees_with_one_in_shares_and_cash(seed):
    returns = ragged(seed) if seed % 10 else panel(130, 9, seed)
    terms = random_terms(np.random.default_rng(seed))
    rf = pd.Series(np.linspace(1e-5, 3e-4, len(returns)), returns.index)
    strategies = [LW, Strategy(LedoitWolf(), Fixed(weights=(0.2, -0.05)))]
    result, decided = heard(
        events.Decided, returns, strategies, window=30, min_coverage=0.7, risk_free=rf, **terms
    )
    del terms["rebalance"]
    for name in result.summary["strategy"]:
        decisions = {
            pd.Timestamp(e.date): dict(
                zip(returns.columns[e.columns], e.decision.target, strict=True)
            )
            for e in decided
            if e.strategy == name
        }
        expected, by_decision = in_shares(returns, rf, decisions, **terms)
        actual = account(result, name)
        assert list(actual.index) == list(expected.index)
        assert np.abs(actual[["net", "turnover"]].to_numpy() - expected.to_numpy()).max() < 1e-12
        rebalances = result.rebalances[result.rebalances["strategy"] == name]
        assert list(rebalances["turnover"].fillna(0)) == pytest.approx(list(by_decision.values()))


def test_the_summary_is_of_excess_returns_and_of_turnover_per_rebalance():
    result = backtest(panel(), LW, window=40, rebalance=10, cost_bps=10, risk_free=0.05)
    own, row = account(result, LW.name), result.summary.iloc[0]
    gross, net = own["gross"] - 0.05 / 252, own["net"] - 0.05 / 252
    expected = [f for x in (gross, net) for f in (x.mean(), x.var(), x.mean() / x.std())]
    assert list(row["mean":"turnover"]) == pytest.approx([*expected, own["turnover"].sum() / 7])
    assert len(own) == 80 and len(targets(result, LW.name)) == 8  # no trade on the last bar


def test_changing_later_returns_never_changes_earlier_weights():
    returns, changed = panel(110, 12), panel(110, 12)
    changed.iloc[80:] = panel(110, 12, seed=9).iloc[80:]
    strategies = [Strategy(e, GMV()) for e in (Space(), Nodewise(), Poet(), LedoitWolf())]
    one, other = (backtest(r, strategies, window=40).weights for r in (returns, changed))
    early = one["date"] < returns.index[80]
    pd.testing.assert_frame_equal(one[early], other[early], check_exact=True)
    assert not np.allclose(one[~early]["target"], other[~early]["target"])


@pytest.mark.parametrize("seed", seeds(12))
def test_cutting_off_the_future_never_moves_the_past(seed):
    rng, returns = np.random.default_rng(seed), ragged(seed)
    terms = random_terms(rng) | {"window": 30, "min_coverage": 0.7}
    strategies = [LW, Strategy(LedoitWolf(), GMV(max_turnover=0.1, no_trade_band=0.01), "slow")]
    whole = backtest(returns, strategies, **terms)
    for length in rng.integers(42, len(returns), 4):
        part = backtest(returns[:length], strategies, **terms)
        # The last bar has no trade, so neither has the decision that would be traded on it.
        last, last_decision = returns.index[[length - 1, length - 1 - terms["delay"]]]
        for table, cut in (
            ("returns", last),
            ("weights", last_decision),
            ("notices", last_decision),
        ):
            tables = (run.table(table) for run in (part, whole))
            earlier = (t[t["date"] < cut].reset_index(drop=True) for t in tables)
            pd.testing.assert_frame_equal(*earlier, check_exact=True)


def test_the_drawdown_and_growth_of_a_known_path():
    returns = panel(8, 1)
    returns["S00"] = [0.01, 0.02, -0.1, 0.05, 0.2, -0.1, -0.15, 0.05]
    row = backtest(returns, [], window=2).summary.iloc[0]
    assert row["max_drawdown"] == pytest.approx(-0.235)
    growth = 0.9 * 1.05 * 1.2 * 0.765 * 1.05
    assert row["annual_net_return"] == pytest.approx(growth ** (252 / 6) - 1)
    assert backtest(returns[:5], [], window=2).summary["max_drawdown"][0] == pytest.approx(-0.1)


def test_the_summarys_annual_figures_leverage_and_risk_ratio():
    result = backtest(panel(), LW, window=40, rebalance=10, cost_bps=30, risk_free=0.05)
    own, row, weights = account(result, LW.name), result.summary.iloc[0], targets(result, LW.name)
    gross, net = own["gross"] - own["rf"], own["net"] - own["rf"]
    windows = (panel()[:date][-40:] - 0.05 / 252 for date in weights.index)
    predicted = [LedoitWolf().fit(x).variance(weights.loc[x.index[-1]]) for x in windows]
    assert row["annual_volatility"] == pytest.approx(net.std() * 252**0.5)
    assert row["annual_sharpe"] == pytest.approx(gross.mean() / gross.std() * 252**0.5)
    assert row["annual_net_sharpe"] == pytest.approx(net.mean() / net.std() * 252**0.5)
    assert (
        row["leverage"] == pytest.approx(weights.abs().sum(axis=1).mean()) and row["leverage"] > 1
    )
    assert row["realised_over_predicted"] == pytest.approx(
        (gross.var() / np.mean(predicted)) ** 0.5
    )


@pytest.mark.parametrize(
    ("rebalance", "period"),
    [("weekly", "W"), ("monthly", "M"), ("quarterly", "Q"), ("yearly", "Y")],
)
def test_calendar_rebalances_fall_on_each_periods_last_bar(rebalance, period):
    dates = (returns := panel(700)).index
    ends = dates.to_series().groupby(dates.to_period(period)).max()
    expected = [dates[29], *ends[(ends > dates[29]) & (ends < dates[-1])]]
    assert (
        list(targets(backtest(returns, [], window=30, rebalance=rebalance), "equal-weight").index)
        == expected
    )


@pytest.mark.parametrize("expanding", [False, True])
def test_the_estimator_sees_filled_excess_returns_once_per_date(expanding):
    seen = []

    class Spy(Estimator):
        def fit(self, returns):
            seen.append(returns)
            return Estimate(returns.mean(axis=0), np.eye(returns.shape[1]))

    returns = panel(700)
    returns.iloc[310, 2] = np.nan
    strategies = [Strategy(Spy(), GMV()), Strategy(Spy(), Markowitz(target=0))]
    backtest(returns, strategies, window=40, rebalance=50, risk_free=0.0252, expanding=expanding)
    filled = returns.fillna(0) - 1e-4
    for window, stop in zip(seen, range(40, 700, 50), strict=True):
        assert window == pytest.approx(filled.to_numpy()[0 if expanding else stop - 40 : stop])


@pytest.mark.parametrize("seed", seeds(12))
def test_eligibility_follows_its_definition(seed):
    returns = ragged(seed, 600 if seed < 3 else 130)
    returns.iloc[10:75, 5] *= 0.0
    returns.iloc[np.random.default_rng(seed).random(len(returns)) < 0.5, 6] = np.nan
    gap, coverage = [14, 0, 4][seed % 3], [0.95, 0.8, 0.5, 0.4][seed % 4]
    spells = pd.DataFrame({"asset": [*returns.columns, "S07"], "start": "2000-01-01", "end": None})
    spells.loc[7, "end"], spells.loc[9, "start"] = "2019-04-01", "2019-06-03"
    terms = {"membership": spells, "max_gap_days": gap, "min_coverage": coverage}
    result = backtest(returns, [], window=40, **terms)
    alive, rolling = states(returns, gap) != "gone", returns.rolling(40, min_periods=1)
    expected = alive & (returns != -1) & (alive.rolling(40).sum() >= 40 * coverage)
    expected &= (rolling.count() >= 40 * min(coverage, 0.5)) & (rolling.max() > rolling.min())
    expected.loc["2019-04-02":"2019-06-02", "S07"] = False
    chosen = targets(result, "equal-weight").reindex(columns=returns.columns, fill_value=0) > 0
    assert (chosen == expected[39:-1]).all(axis=None)
    members = set()
    for change in result.universe.itertuples():
        members = members - set(change.exited) | set(change.entered)
        assert members == set(returns.columns[expected.loc[change.date]]) and change.size == len(
            members
        )


@pytest.mark.parametrize(
    "estimator", [Space(), Nodewise(), Poet(), Sample()], ids=lambda e: e.display_name
)
def test_twins_are_named_and_share_one_assets_weight(estimator):
    returns, strategy = panel(), Strategy(estimator, GMV())
    result = backtest(returns.assign(TWIN=returns["S01"]), strategy, window=60, rebalance=20)
    alone = targets(backtest(returns, strategy, window=60, rebalance=20), strategy.name)
    assert targets(result, strategy.name)["TWIN"].to_numpy() == pytest.approx(alone["S01"] / 2)
    assert any("S01 = TWIN" in warning for warning in result.warnings)


def test_ruin_stops_a_strategy_unless_told_to_continue():
    returns = panel(60, 2)
    returns.iloc[50] = -0.4, 0.0
    levered = Strategy(LedoitWolf(), Fixed(weights=(4, -3)))
    stopped = backtest(returns, levered, window=40)
    assert list(stopped.summary["status"]) == ["ruined", "ok"]
    assert account(stopped, levered.name)["net"].iloc[-1] == pytest.approx(-1.6)
    carried = backtest(returns, levered, window=40, on_ruin="continue")
    assert len(account(carried, levered.name)) == 20 and "lost everything" in carried.warnings[0]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raise", "ZeroDivisionError"), ("nan", "NaN"), ("shape", "shape"), ("exit", "SystemExit")],
)
def test_a_faulty_plugin_fails_alone_with_its_date_and_traceback(fault, cause):
    returns = panel()

    class Faulty(Estimator):
        def fit(self, window):
            if window[-1, 0] != returns.iloc[59, 0]:
                return LedoitWolf().fit(window)
            if fault == "exit":
                raise SystemExit(3)
            size = 2 if fault == "shape" else 6
            return Estimate(
                np.zeros(size),
                np.eye(size) * (np.nan if fault == "nan" else 1 / (fault != "raise")),
            )

    result = backtest(returns, [Strategy(Faulty(), GMV()), LW], window=40, rebalance=5)
    assert list(result.summary["status"]) == ["failed", "ok", "ok"]
    assert result.summary["reason"][0].startswith(f"{returns.index[59]:%Y-%m-%d}: Faulty")
    assert cause in result.summary["reason"][0] and "Traceback" in result.notices["traceback"][0]
    assert len(account(result, "Faulty+gmv")) == 20


def test_an_infeasible_date_fails_or_holds():
    returns = panel()
    returns.iloc[70:, 0] = np.nan
    strategies = [
        Strategy(LedoitWolf(), GMV(max_weight=0.18, on_infeasible=how, label=how))
        for how in ("fail", "hold")
    ]
    result = backtest(returns, strategies, window=40, rebalance=10, max_gap_days=0)
    assert list(result.summary["status"]) == ["failed", "ok", "ok"]
    assert "max_weight" in result.summary["reason"][0]
    held, drifted = (targets(result, "ledoit-wolf+hold", c).iloc[4:] for c in ("target", "drifted"))
    assert held.equals(drifted.assign(S00=0.0)) and (result.notices["kind"] == "hold").sum() == 4


def test_equal_adapters_share_their_fits():
    strategies = [Strategy(Sklearn(OAS()), a) for a in (GMV(), Markowitz(target=0))]
    result = backtest(panel(50), strategies, window=40)
    assert list(result.diagnostics["estimator"]) == ["OAS"] * 10


def test_listeners_get_each_step_in_order():
    heard = []
    backtest(panel(42), [], window=40, listeners=[heard.append])
    day = [type(event) for event in heard if event.date == panel().index[40].date()]
    assert day == [
        events.Earned,
        events.Drifted,
        events.Decided,
        events.Rebalanced,
        events.Paid,
        events.BarClosed,
    ]


def test_bad_input_names_its_cause():
    with pytest.raises(ConfigError, match="window = 500 is too long"):
        backtest(panel(), LW, window=500)
    with pytest.raises(ConfigError, match="Give one a `label`"):
        backtest(panel(), [LW, Strategy(LedoitWolf(center=False), GMV())], window=40)
    with pytest.raises(DataError, match="decimals per period"):
        backtest(panel(), LW, window=40, risk_free=pd.Series(5.0, panel().index))
    returns = panel()
    returns.iloc[5, 1] = -1.2
    with pytest.raises(DataError, match=r"S01: -120.0% on 2019-01-08 \(below -100%\)"):
        backtest(returns, LW, window=40)
    reason = backtest(panel(60, 50), Strategy(Sample(), GMV()), window=40).summary["reason"][0]
    assert "50 assets and 40 periods" in reason


class Unprintable(BaseException):
    def __str__(self):
        raise RuntimeError


class NoVariance(Estimate):
    def variance(self, weights):
        raise ArithmeticError("lone \udcff surrogate")


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_anywhere_in_a_plugin_stops_no_other_strategy(jobs):
    class Odd(Estimator):
        fault: str
        lock: object = None

        def __eq__(self, other):
            raise RuntimeError

        def fit(self, returns):
            if self.fault == "base":
                raise Unprintable
            kind = NoVariance if self.fault == "variance" else Estimate
            estimate = kind(returns.mean(axis=0), np.eye(6), diagnostics={(1, 2): 10**30})
            estimate.diagnostics["later"], estimate.repairs = np.arange(2), [5]
            return estimate

    faults = [Odd(fault="base"), Odd(fault="variance"), Odd(fault="none", lock=threading.Lock())]
    strategies = [Strategy(odd, GMV(), odd.fault) for odd in faults]
    result = backtest(panel(), [*strategies, LW], window=40, rebalance=40, jobs=jobs)
    assert list(result.summary["status"]) == ["failed", "failed", "ok", "ok", "ok"]
    assert "Unprintable" in result.summary["reason"][0] and "udcff" in result.summary["reason"][1]


def test_estimators_share_a_fit_only_if_they_cannot_differ():
    class Floored(Estimator):
        setting: object = None
        _floor: float = 0.0

        def __eq__(self, other):
            return True

        def fit(self, returns):
            return Sample().fit(returns)

    hidden = Floored()
    hidden._floor = 1.0
    different = [Floored(), hidden, Floored(setting=1), Floored(setting=True), Floored(setting=[1])]
    alike = [Floored(setting=np.ones(2)), Floored(setting=np.ones(2))]
    strategies = [Strategy(e, GMV(), f"s{k}") for k, e in enumerate(different + alike)]
    fits = backtest(panel(42), strategies, window=40, rebalance=9).diagnostics
    assert list(fits["estimator"]) == [f"Floored (s{k})" for k in range(6)]


@pytest.mark.parametrize("jobs", [1, 2])
def test_on_error_holds_through_a_failed_fit_or_allocation(jobs):
    returns = panel()

    class Fragile(Estimator):
        def fit(self, window):
            return Sample().fit(window if window[-1, 0] != returns.iloc[49, 0] else window[:2])

    class Moody(GMV):
        needs_held = True

        def allocate(self, estimate, context):
            return super().allocate(estimate, context) / (context.date != returns.index[75].date())

    strategies = [Strategy(Fragile(), GMV(), "free"), Strategy(Fragile(), Moody(), "moody")]
    with np.errstate(all="ignore"):
        result = backtest(returns, strategies, window=40, on_error="hold", jobs=jobs)
    assert list(result.summary["status"]) == ["ok"] * 3
    for name, rows in (("free", [49]), ("moody", [49, 75])):
        idle = account(result, name)["turnover"][:-1] == 0
        held = result.notices.query("strategy == @name and kind == 'hold'")
        assert list(idle.index[idle]) == list(held["date"]) == list(returns.index[rows])
        assert held["traceback"].str.contains("Traceback").all()


def test_a_strategy_may_hold_through_one_failed_fit():
    returns = market()
    marker = returns.iloc[69, 0]

    class Fragile(Estimator):
        def fit(self, returns):
            if returns[-1, 0] == marker:
                raise EstimationError("no fit today")
            return Sample().fit(returns)

    result = backtest(returns, Strategy(Fragile(), GMV()), window=40, rebalance=10, on_error="hold")
    assert result.summary["status"][0] == "ok" and "no fit today" in " ".join(result.warnings)
