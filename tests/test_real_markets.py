"""Holidays, halts and calendars."""

import numpy as np
import pandas as pd
import pytest
from helpers import account, cli, heard, panel, real, targets, write_config

from rollfolio.datasets import read_returns
from rollfolio.engine import backtest, events
from rollfolio.estimators import QIS

EQUAL = "equal-weight"


def test_a_waiting_order_is_filled_after_the_next_return_and_says_so():
    returns = panel(60, 2) * 1e-9
    returns.iloc[49:52, 0], returns.iloc[52, 0], returns.iloc[45, 0] = np.nan, -0.2, 0.25
    result, (filled,) = heard(events.Filled, returns, [], window=40, rebalance=10, cost_bps=100)
    decided, opened = returns.index[[49, 52]]
    assert (filled.date, filled.decided, filled.assets) == (opened.date(), decided.date(), ("S00",))
    # 5/9 and 4/9 become 5/9 and 1/2; the fall of 20% then leaves 4/9 of 8/9, which is the target.
    turnover = account(result, EQUAL)["turnover"]
    assert turnover[decided] == pytest.approx(1 / 18) and turnover[opened] == pytest.approx(
        0, abs=1e-8
    )
    assert any("orders had to wait for S00" in warning for warning in result.warnings)


def test_an_asset_that_comes_back_is_named_with_the_move_that_the_book_escaped():
    returns = panel(100, 4)
    returns.iloc[45:75, 0], returns.iloc[75, 0] = np.nan, -0.4
    returns.iloc[:50, 1] = np.nan  # a listing is no comeback
    result, (back,) = heard(
        events.Returned, returns, [], window=40, rebalance=10, delisting_return=-0.1
    )
    assert (back.asset, back.move, back.sold) == ("S00", -0.4, returns.index[59].date())
    notices = result.notices.set_index("kind")
    assert "-40.0%" in notices.loc["came back", "message"] and 0.25 < back.weight < 0.4
    assert notices.loc["came back", "date"] == returns.index[75]
    assert notices.loc["delisting", "date"] == returns.index[59]


def test_an_order_for_an_asset_that_goes_during_the_delay_is_dropped_and_recorded():
    returns = panel(70, 4)
    returns.iloc[51:, 0] = np.nan
    result = backtest(returns, [], window=40, rebalance=10, delay=3, max_gap_days=0)
    assert list(targets(result, EQUAL).iloc[1]) == [0, 0.25, 0.25, 0.25]
    assert result.notices.query("kind == 'unfilled'")["date"].tolist() == [returns.index[52]]


def on_weekdays(weekmask, periods, start="2019-01-01"):
    return pd.bdate_range(start, periods=periods, freq="C", weekmask=weekmask)


def with_dates(dates):
    return panel(len(dates), 2).set_axis(dates)


@pytest.mark.parametrize(
    ("weekmask", "last"),
    [
        ("Sun Mon Tue Wed Thu", "Thursday"),
        ("Sat Sun Mon Tue Wed", "Wednesday"),
        ("Sun Mon Tue Wed Thu Fri", "Friday"),
        ("Mon Tue Wed Thu Fri Sat", "Saturday"),
        ("Mon Tue Wed Thu Fri Sat Sun", "Sunday"),
    ],
)
def test_a_week_ends_before_the_markets_own_weekend(weekmask, last):
    dates = on_weekdays(weekmask, 200)
    result = backtest(with_dates(dates), [], window=2, rebalance="weekly")
    assert list(result.rebalances["date"][1:]) == [d for d in dates[2:-1] if d.day_name() == last]


def test_a_market_may_change_its_weekend():
    before = on_weekdays("Sun Mon Tue Wed Thu", 100)
    dates = before.union(on_weekdays("Mon Tue Wed Thu Fri", 1500, before[-1]))
    days = backtest(with_dates(dates), [], window=2, rebalance="weekly").rebalances["date"][1:]
    expected = np.where(days < before[-1], "Thursday", "Friday")
    assert (days.dt.day_name() == expected).all() and days.diff().max().days <= 8


@pytest.mark.parametrize(
    ("dates", "count"),
    [
        (on_weekdays("Mon Tue Wed Thu Fri", 12), 252),
        (on_weekdays("Mon Tue Wed Thu Fri", 60).delete(range(20, 27)), 252),
        (on_weekdays("Mon Tue Wed Thu Fri", 900).delete(range(300, 600)), 252),
        (on_weekdays("Sun Mon Tue Wed Thu", 900), 252),
        (on_weekdays("Mon Tue Wed Thu Fri Sat", 100), 313),
        (on_weekdays("Mon Tue Wed Thu", 900), 209),
        (on_weekdays("Mon Tue Wed Thu Fri", 1200).delete(range(0, 1200, 8)), 228),
        (pd.date_range("2019-01-01", periods=900).delete(range(0, 900, 25)), 365),
    ],
)
def test_a_daily_calendar_has_its_own_count_unless_it_is_near_a_usual_one(dates, count):
    assert backtest(with_dates(dates), [], window=2).manifest["data"]["periods_per_year"] == count


def test_the_check_points_out_rows_that_most_live_assets_lack():
    returns = panel(100, 10)
    returns.iloc[:40, 3:] = np.nan  # not yet listed, so not live
    returns.iloc[60, :5] = returns.iloc[70, :6] = returns.iloc[-1, 1:] = np.nan
    (warning,) = (w for w in backtest(returns, [], window=2).warnings if "most live" in w)
    last, thin = returns.index[[-1, 70]]
    assert warning.endswith(f": {last.date()} (1 of 10), {thin.date()} (4 of 10).")


def test_todays_weights_name_closed_and_gone_assets(tmp_path):
    returns = panel()
    returns.iloc[-2:, 1] = returns.iloc[-30:, 2] = np.nan
    returns.to_csv(tmp_path / "returns.csv")
    write_config(tmp_path)
    lines = cli(tmp_path, "weights", "config.toml", "--out", "w.csv").stderr.splitlines()
    assert [line[-4:] for word in ("closed", "gone") for line in lines if word in line] == [
        "S01.",
        "S02.",
    ]
    assert set(pd.read_csv(tmp_path / "w.csv")["asset"]) == set(returns) - {"S02"}


def test_turnover_does_not_jump_where_two_markets_have_different_holidays():
    funds, india = (
        read_returns(real(f"{n}.parquet"), start="2018-01-01", end="2019-12-31")
        for n in ("funds", "india")
    )
    result = backtest(funds.join(india, how="outer"), [], window=60)
    assert account(result, EQUAL)["turnover"].max() < 0.08


def test_a_day_on_which_few_assets_trade_does_not_upset_qis():
    returns = read_returns(market={"name": "equity", "n_assets": 200, "periods": 100}).to_numpy()
    holiday = np.where(np.arange(200) < 2, returns[0], 0.0)
    plain, ragged = QIS().fit(returns), QIS().fit(np.insert(returns, 50, holiday, axis=0))
    assert not plain.repairs and ragged.repairs == ["1 period(s) with next to no move left out"]
    assert np.allclose(ragged.covariance, plain.covariance * 99 / 100, rtol=1e-8)
