"""Risk at the horizon, and ranking only like with like, in comparisons and in races."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, account, cli, panel, stocks

from rollfolio.datasets import Table
from rollfolio.engine import ConfigError, Metric, backtest, compare, load_race, load_run, race
from rollfolio.estimators import Estimator, LedoitWolf, Sample
from rollfolio.notices import Notice
from rollfolio.strategies import (
    GMV,
    Allocator,
    Combine,
    FromTable,
    Given,
    MeanVariance,
    Strategy,
    Top,
)

WORKS = Strategy(LedoitWolf(), GMV(), "works")


def holding(*names):
    return [Strategy(None, Given(weights={name: 1.0}), name) for name in names]


def by_hand(own, horizon, periods_per_year):
    sums = np.log1p(own["net"] - own["rf"]).rolling(horizon).sum()
    return sums.std() * (periods_per_year / horizon) ** 0.5


@pytest.mark.parametrize(
    ("freq", "year", "given", "horizon"),
    [("B", 252, None, 21), ("W-FRI", 52, None, 4), ("ME", 12, None, 1), ("B", 252, 5, 5)],
)
def test_horizon_volatility_follows_its_definition_and_needs_12_spans(freq, year, given, horizon):
    returns = panel(30 + 12 * horizon, 5, freq=freq)
    terms = {"window": 30, "rebalance": 7, "cost_bps": 20, "risk_free": 0.03, "horizon": given}
    result = backtest(returns, WORKS, **terms)
    expected = [by_hand(account(result, name), horizon, year) for name in ("works", "equal-weight")]
    assert list(result.summary["horizon_volatility"]) == pytest.approx(expected)
    assert list(compare(result).table["horizon_volatility"]) == pytest.approx(expected)
    ranking = race({"long": returns, "short": returns[:-1]}, WORKS, **terms).ranking
    assert ranking["horizon_ratio"]["works"] == pytest.approx(expected[0] / expected[1])
    assert backtest(returns[:-1], WORKS, **terms).summary["horizon_volatility"].isna().all()


def test_a_configs_horizon_is_stored_and_a_comparison_may_change_it(tmp_path):
    stocks(200, 4).to_csv(tmp_path / "a.csv")
    (tmp_path / "a.toml").write_text(
        'estimators = ["gerber"]\nallocators = ["gmv"]\ndata.path = "a.csv"\n'
        "backtest.window = 40\nreport.horizon = 5\n"
    )
    cli(tmp_path, "run", "a.toml", "--out", "run", "--no-report", "--jobs", "1")
    cli(tmp_path, "compare", "run", "--horizon", "10", "--out", "b.csv")
    run = load_run(tmp_path / "run")
    own, theirs = account(run, "gerber+gmv"), account(run, "equal-weight")
    for table, bars in ((compare(run).table, 5), (pd.read_csv(tmp_path / "b.csv"), 10)):
        assert table["horizon_volatility"].iloc[0] == pytest.approx(by_hand(own, bars, 252))
        ratio = by_hand(own, bars, 252) / by_hand(theirs, bars, 252)
        assert table["horizon_ratio"].iloc[0] == pytest.approx(ratio)
    with pytest.raises(ConfigError, match="horizon"):
        compare(run, horizon=0)


@pytest.mark.parametrize(
    ("scale", "words"),
    [
        (1.15, "prompt was the least risky instead"),
        (0.97, "most of the lead of late is gone"),
        (0.5, None),
    ],
)
def test_a_verdict_says_when_the_horizon_changes_it(scale, words):
    noise = np.random.default_rng(0).normal(0, 0.01, (1501, 2))
    late = scale * (noise[1:, 0] + noise[:-1, 0]) / 2
    returns = pd.DataFrame({"late": late, "prompt": noise[1:, 0], "wild": 9 * noise[1:, 1]})
    returns.index = pd.bdate_range("2010-01-01", periods=1500)
    terms = holding("late", "prompt"), {"window": 1, "rebalance": 500}
    for result in (
        compare(backtest(returns, terms[0], **terms[1])),
        race({"a": returns}, terms[0], **terms[1]),
    ):
        assert result.verdict.startswith("late had the least risk")
        said = [w for w in ("least risky instead", "most of the lead") if w in result.verdict]
        assert (words in result.verdict and len(said) == 1) if words else not said


class Failing(Estimator):
    first: int = 0
    stop: int = 10**6
    needs_context = True

    def fit(self, returns, context):
        if self.first <= DAYS.get_loc(pd.Timestamp(context.date)) < self.stop:
            raise ValueError("not today")
        return LedoitWolf().fit(returns)


DAYS = stocks(300, 8).index


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(
    ("settings", "idle"), [({}, 260), ({"stop": 100}, 80), ({"first": 100}, 0)]
)
def test_cash_through_failures_is_not_ranked_but_held_stocks_are(settings, idle, delay, tmp_path):
    strategies = [WORKS, Strategy(Failing(**settings), GMV(), "broken")]
    terms = {"window": 40, "rebalance": 20, "on_error": "hold", "delay": delay}
    result, raced = (
        backtest(stocks(300, 8), strategies, **terms),
        race({"m": stocks(300, 8)}, strategies, **terms),
    )
    assert result.summary["periods_in_cash"].tolist() == [0, min(idle, 260 - delay), 0]
    for each in (compare(result), raced):
        assert ("broken is not ranked: it held cash" in each.verdict) == (idle > 0)
        assert not idle or each.verdict.startswith("works had the least risk")
        each.save(tmp_path / "a.html")
        assert ('data-book="held cash"' in (tmp_path / "a.html").read_text("utf-8")) == (idle > 0)
    if idle:
        row = raced.ranking.iloc[-1]
        assert row.name == "broken" and np.isnan(row["ratio"]) and not row["wins"]
        assert raced.ranking.loc["works", ["wins", "in_confidence_set"]].tolist() == [1, 1]
        as_baseline = race({"m": stocks(300, 8)}, strategies, baseline="broken", **terms)
        assert "as the baseline broken held cash" in as_baseline.verdict


@pytest.mark.parametrize(("budget", "target"), [(1, None), (0.7, None), (1, 0.05)])
def test_cash_from_delistings_counts_while_the_fits_fail(budget, target):
    returns = stocks(300, 8)
    returns.iloc[150:, :5] = np.nan
    allocator = GMV(long_only=True, max_weight=0.2, budget=budget)
    broken = Strategy(Failing(first=100), allocator, "broken", target_volatility=target)
    result = backtest(returns, broken, window=40, rebalance=20, on_error="hold")
    assert 100 <= result.summary["periods_in_cash"][0] <= 140
    assert compare(result, end=DAYS[140]).table["periods_in_cash"]["broken"] == 0


@pytest.mark.parametrize("counts", [[3], [3, 4]])
def test_neutral_books_are_ranked_apart(counts):
    neutral = [Strategy(None, Top(count=k, short=True), f"n{k}") for k in counts]
    returns, terms = (
        stocks(400, 12) + stocks(400, 1, 5).to_numpy() * np.linspace(1, 2, 12),
        {"window": 40, "rebalance": 20},
    )
    result, raced = (
        backtest(returns, [*neutral, WORKS], **terms),
        race({"m": returns}, [*neutral, WORKS], **terms),
    )
    risks = result.summary.set_index("strategy")["annual_volatility"]
    assert risks["n3"] < risks["works"]
    for verdict in (compare(result).verdict, raced.verdict, compare(result, "cash").verdict):
        assert verdict.startswith("Among the invested books, works had the least risk")
        assert ("n3 is the only neutral book" in verdict) == (len(counts) == 1)
        assert ("Among the neutral books, n4 had the least risk" in verdict) == (len(counts) == 2)
        assert "lower for n3" not in verdict
    assert list(raced.ranking["book"]) == ["invested"] * 2 + ["neutral"] * len(counts)
    assert raced.ranking["wins"].tolist() == [1, 0, *([1, 0] if len(counts) == 2 else [0])]


def test_a_run_that_was_stored_without_its_sides_is_judged_by_its_weights(tmp_path, no_pages):
    strategies = [
        Strategy(None, Top(count=2, short=True), "n"),
        Strategy(Sample(), GMV(), "broken", window=5),
    ]
    terms = {"window": 40, "rebalance": 20, "on_error": "hold", "out": tmp_path}
    expected = compare(backtest(stocks(200, 8), strategies, **terms)).table
    file = tmp_path / "rebalances.parquet"
    pd.read_parquet(file).drop(columns=["long", "short", "traded", "forecast_variance"]).to_parquet(
        file
    )
    columns = ["net_share", "periods_in_cash"]
    assert np.allclose(compare(tmp_path).table[columns], expected[columns], equal_nan=True)
    assert np.allclose(expected[columns], [[0, 0], [np.nan, 160], [1, 0]], equal_nan=True)


def test_a_race_says_so_exactly_when_its_two_kinds_of_test_disagree():
    said = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        values = (rng.normal(size=(300, 1)) + 0.5 * rng.normal(size=(300, 2))) * [0.0092, 0.01]
        returns = pd.DataFrame(values, DAYS, ["a", "b"]).assign(wild=rng.normal(0, 0.1, 300))
        result = race({"m": returns}, holding("a", "b"), window=1, rebalance=299, baseline="b")
        tests = result.tests.set_index("strategy")
        differ = (tests["volatility_ratio_p_holm"]["a"] < 0.05) == tests["in_confidence_set"][
            :2
        ].all()
        assert ("disagree on the gap between b and a" in result.verdict) == differ
        said.append(differ)
    assert any(said) and not all(said)


def test_a_race_draws_its_charts_and_an_older_one_has_no_horizon():
    result = race({"m": stocks(400, 6)}, WORKS, window=40, rebalance=20)
    points = {trace.name: (*trace.x, *trace.y) for trace in result.plot("horizon").data}
    expected = result.ranking.loc["works", ["horizon_ratio", "ratio"]]
    assert points["works"] == pytest.approx(list(expected), abs=1e-4)
    older = load_race(DATA / "race-format-1")
    assert older.ranking["horizon_ratio"].isna().all() and older.plot().data
    with pytest.raises(ConfigError, match="no chart 'horizon'"):
        older.plot("horizon")


class Seven(Metric):
    def measure(self, record):
        return 7


def test_a_users_metric_with_a_newer_columns_name_is_kept_beside_it(caplog):
    result = backtest(stocks(300, 4), WORKS, window=40, metrics=Seven(label="horizon_volatility"))
    row = compare(result).table.iloc[0]
    assert row["horizon_volatility_metric"] == 7 and row["horizon_volatility"] < 1
    assert "horizon_volatility_metric" in caplog.text


def test_a_late_signal_is_described_and_the_one_left_is_no_winner():
    signal = stocks(300, 8, 1).mask(np.arange(300)[:, None] < [150] * 8)
    top = Strategy(None, Top(forecast=FromTable(table="s"), count=4), "top")
    result = backtest(stocks(300, 8), top, window=40, rebalance=20, tables={"s": signal})
    verdict = compare(result).verdict
    assert "on 120 of 260 bars. Its volatility" in verdict and "least risk" not in verdict
    assert "equal-weight is the only strategy that can be ranked" in verdict
    assert "had the least risk" in compare(result, start=DAYS[160]).verdict


def test_a_market_without_a_horizon_takes_no_lead_away():
    same = stocks(400, 1).to_numpy()
    long, short = (
        pd.DataFrame(same * [1, more, 9], stocks(400, 1).index, ["a", "b", "c"])
        for more in (1.02, 1.5)
    )
    markets = {"long": long, "short": short[:100]}
    result = race(markets, holding("a", "b"), window=1, rebalance=500, baseline="a")
    assert result.ranking["horizon_ratio"]["b"] == pytest.approx(1.02, rel=1e-3)
    assert "At the horizon" not in result.verdict


class Alternating(Allocator):
    def allocate(self, estimate, context):
        return np.resize([0.25, -0.25], len(context.assets))


def test_only_sales_and_missing_weights_count_as_cash():
    def idle(returns, strategy, start=None, **terms):
        result = backtest(returns, strategy, window=40, rebalance=20, on_error="hold", **terms)
        return compare(result, start=start).table["periods_in_cash"].iloc[0]

    falling, delisted = stocks(300, 8) - 0.01, stocks(300, 8)
    delisted.iloc[150:, :2] = np.nan
    assert idle(falling, Strategy(Failing(first=100), GMV(budget=0.5))) == 0
    assert idle(delisted, Strategy(Failing(first=100), Alternating()), start=DAYS[250]) == 50
    weights, given = falling * 0 + 1 / 8, Strategy(None, Given(table="w"))
    assert idle(falling, given, tables={"w": weights[DAYS[150] :]}) == 120
    late = Strategy(LedoitWolf(), MeanVariance(budget=0, forecast=FromTable(table="s")))
    assert idle(stocks(300, 8), late, tables={"s": stocks(300, 8, 1)[DAYS[150] :] / 100}) == 120
    weights.iloc[100:], weights["S000"] = 0.0, np.nan
    assert idle(falling, given, tables={"w": weights}) == 0


SCORES = FromTable(table="s", values="scores")


def bars_in_cash(allocator, returns=None, **terms):
    returns = stocks(300, 8) if returns is None else returns
    result = backtest(returns, Strategy(LedoitWolf(), allocator), window=40, rebalance=20, **terms)
    return result.summary["periods_in_cash"][0]


class Waiting(Allocator):
    code: str

    def allocate(self, estimate, context):
        if pd.Timestamp(context.date) >= DAYS[150]:
            return np.full(8, 1 / 8)
        context.notes.append(Notice("no signal yet", self.code))
        return None


@pytest.mark.parametrize("code", ["", "mine"])
def test_an_empty_book_that_waits_is_cash_whatever_its_note(code):
    assert bars_in_cash(Waiting(code=code)) == 120


@pytest.mark.parametrize(
    ("values", "columns", "blank"),
    [("scores", 0, 0.0), ("scores", 1, np.nan), ("annual_returns", 0, 0.0)],
)
def test_a_signal_that_ranks_nothing_leaves_a_neutral_book_in_cash(values, columns, blank):
    signal, forecast = stocks(300, 8, 1), FromTable(table="s", values=values)
    signal.iloc[:150, columns:] = blank
    assert bars_in_cash(MeanVariance(budget=0, forecast=forecast), tables={"s": signal}) == 120


@pytest.mark.parametrize(
    ("settings", "bars"),
    [
        ({"budget": 0}, 180),
        ({"budget": 0, "cost_horizon": 100}, 180),
        ({"budget": 0, "no_trade_band": 0.01}, 180),
        ({"risk_aversion": 0.1}, 0),  # It sheds its leverage, and stays invested.
    ],
)
def test_a_remnant_does_not_hide_that_a_signal_has_ended(settings, bars):
    tables = {"s": Table(stocks(300, 8, 1)[: DAYS[100]], max_age_days=5)}
    allocator = MeanVariance(forecast=SCORES, **settings)
    assert bars_in_cash(allocator, tables=tables, cost_bps=10) == bars


def test_a_frozen_stock_does_not_hide_a_month_without_a_signal():
    returns, signal = stocks(300, 8), Table(stocks(300, 8, 1).drop(DAYS[106:130]), max_age_days=5)
    returns.iloc[119, 7] = np.nan
    top = Top(count=8, forecast=SCORES)
    assert bars_in_cash(top, returns, tables={"s": signal}, on_closed="freeze") == 20


@pytest.mark.parametrize(("columns", "bars"), [(3, 160), (1, 0)])
def test_given_weights_are_cash_while_none_of_their_assets_is_listed(columns, bars):
    returns = stocks(300, 8)
    returns.iloc[:150, :columns] = np.nan
    assert bars_in_cash(Given(weights=dict.fromkeys(returns.columns[:3], 1 / 3)), returns) == bars


@pytest.mark.parametrize(("live_until", "bars"), [(299, 0), (100, 180)])
def test_a_combined_forecast_is_judged_as_a_whole(live_until, bars):
    signal = stocks(300, 8, 1)
    tables = {
        "s": Table(signal[: DAYS[live_until]], max_age_days=5),
        "brief": Table(signal[: DAYS[60]], max_age_days=5),
    }
    both = Combine(forecasts=[SCORES, FromTable(table="brief", values="scores")], weights=[1, 4])
    allocator = MeanVariance(budget=0, forecast=both, no_trade_band=0.01)
    assert bars_in_cash(allocator, tables=tables) == bars


def test_a_volatility_target_that_is_met_without_a_signal_is_not_cash():
    returns, signal = stocks(300, 8), stocks(300, 8, 1)
    returns.iloc[150:] *= 5
    signal.iloc[100:] = 0.0
    allocator = MeanVariance(long_only=True, forecast=SCORES)
    strategy = Strategy(LedoitWolf(), allocator, "aimed", target_volatility=0.05)
    result = backtest(returns, strategy, window=40, rebalance=20, tables={"s": signal})
    gross = result.rebalances.query("strategy == 'aimed'")["leverage"]
    assert gross.iloc[-1] < gross.iloc[3] / 2 and result.summary["periods_in_cash"][0] == 0


def test_a_remnant_stays_cash_when_the_market_grows_wild():
    returns, signal = stocks(300, 8), Table(stocks(300, 8, 1)[: DAYS[100]], max_age_days=5)
    returns.iloc[150:] *= 8
    allocator = MeanVariance(budget=0, forecast=SCORES, no_trade_band=0.03)
    assert bars_in_cash(allocator, returns, tables={"s": signal}) == 180
