"""When a row is known, for any frequency, way of dating and lag of both the bars and a table."""

import numpy as np
import pandas as pd
import pytest
from helpers import seeds

from rollfolio.datasets import DataError, Table, read_returns
from rollfolio.engine import backtest
from rollfolio.strategies import Allocator, Given, Strategy

PERIODS = ["D", "W", "M", "Q"]
DATINGS = ["first day", "last day", "last business day", "last trading day"]
ASSETS = ["A", "B"]


def trading_days(rng):
    """Nine years of weekdays, less some holidays."""
    days = pd.bdate_range("2012-01-02", "2020-12-31")
    return days[(rng.random(len(days)) > 0.02) | (days == days[-1])]


def by_period(daily, period, dating, how):
    """Aggregate, and return the frame with each row's period and last trading day."""
    groups = daily.index.to_period(period)
    frame = how(daily.groupby(groups))
    periods = frame.index
    traded = pd.DatetimeIndex(daily.index.to_series().groupby(groups).max())
    ends = periods.end_time.normalize()
    dates = {
        "first day": periods.start_time,
        "last day": ends,
        "last business day": ends.map(pd.offsets.BDay().rollback),
        "last trading day": traded,
    }[dating]
    return frame.set_axis(dates), periods, traded


def compounded(groups):
    return groups.agg(lambda returns: (1 + returns).prod() - 1)


def seen_by_each_bar(bars, table):
    seen = []

    class Spy(Allocator):
        needs_estimate = False

        def allocate(self, estimate, context):
            seen.append(context.table("t")[0])
            return np.zeros(2)

    result = backtest(bars, Strategy(None, Spy()), window=1, tables={"t": table})
    return np.array(seen), result.warnings


def draw(seed):
    rng = np.random.default_rng(seed)
    days = trading_days(rng)
    periods, datings = rng.choice(PERIODS, 2), rng.choice(DATINGS, 2)
    days = days[-400:] if periods[0] == "D" and periods[1] != "Q" else days
    daily = pd.DataFrame(rng.normal(0, 0.01, (len(days), 2)), days, ASSETS)
    return rng, daily, periods, datings


@pytest.mark.parametrize("seed", seeds(30))
def test_no_bar_sees_a_row_early_or_needlessly_late(seed):
    rng, daily, periods, datings = draw(seed)
    lag = int(rng.choice([0, 0, 1, 3, 10, 45]))
    bars, bar_periods, bar_traded = by_period(daily, periods[0], datings[0], compounded)
    rows, row_periods, row_traded = by_period(daily, periods[1], datings[1], compounded)
    rows = rows * 0 + np.arange(len(rows))[:, None]  # each row holds its own number
    is_monday = [p == "W" and d == "first day" for p, d in zip(periods, datings, strict=True)]
    told = {"dated_by": "start"} if is_monday[1] or all(is_monday) else {}
    if is_monday[0]:
        bars = read_returns(bars, dated_by="start")
    seen, _ = seen_by_each_bar(bars, Table(rows, lag_days=lag, **told))

    bar_ends, row_ends = (own.end_time.normalize() for own in (bar_periods, row_periods))
    wait = pd.Timedelta(days=lag)
    for bar, row in enumerate(seen):
        if not np.isnan(row):
            assert row_traded[int(row)] + wait <= (bar_ends if lag else bar_traded)[bar]
        # A row whose period and lag are over before the bar's last trade is never kept from it.
        surely_known = np.searchsorted(row_ends + wait, bar_traded[bar], side="right") - 1
        assert np.nan_to_num(row, nan=-1) >= surely_known
    if not lag and periods[0] == periods[1]:
        assert list(seen) == list(range(len(seen)))


@pytest.mark.parametrize("seed", seeds(30, first=100))
def test_a_replica_of_the_benchmark_has_no_tracking_error_or_the_misfit_is_named(seed):
    _, daily, periods, datings = draw(seed)
    bars = by_period(daily, periods[0], datings[0], compounded)[0]
    index = by_period(daily, periods[1], datings[1], compounded)[0]["A"].rename("index")
    replica = Strategy(None, Given(weights={"A": 1}), "replica")
    if PERIODS.index(periods[1]) > PERIODS.index(periods[0]):
        with pytest.raises(DataError, match="returns a year"):
            backtest(bars, replica, window=1, benchmark=index)
        return
    if list(periods) == ["W", "W"] and list(datings) == ["last day", "first day"]:
        # Returns cannot tell whether these Mondays end their weeks, so the user is asked.
        with pytest.raises(DataError, match='dated_by = "start"'):
            backtest(bars, replica, window=1, benchmark=index)
        return
    result = backtest(bars, replica, window=1, benchmark=index)
    if periods[1] == "W" != periods[0]:  # weeks straddle months
        assert any("only in part" in warning for warning in result.warnings)
    else:
        assert result.summary.set_index("strategy").loc["replica", "tracking_error"] < 1e-12
        said = [warning for warning in result.warnings if "'index'" in warning]
        assert all(warning.endswith("(3 of 5).") for warning in said)  # three holidays in a week


def test_mondays_that_nothing_settles_are_a_warning():
    daily = draw(0)[1][-200:]
    mondays = pd.DataFrame(1.0, pd.date_range(daily.index[0], periods=30, freq="W-MON"), ASSETS)
    assert any("dated_by" in warning for warning in seen_by_each_bar(daily, Table(mondays))[1])
    assert not seen_by_each_bar(daily, Table(mondays, dated_by="end"))[1]


def test_first_days_can_be_declared_known_on_their_date():
    daily = pd.DataFrame(0.01, pd.bdate_range("2021-02-01", "2021-05-14"), ASSETS)
    firsts = pd.DataFrame({"A": [2.0, 3, 4, 5]}, pd.date_range("2021-02", periods=4, freq="MS"))
    seen, _ = seen_by_each_bar(
        daily * np.arange(len(daily))[:, None] / 99, Table(firsts, dated_by="end")
    )
    assert list(seen) == list(daily.index.month[:-1])


@pytest.mark.parametrize("dating", DATINGS)
def test_daily_rates_are_compounded_into_monthly_bars(dating):
    rng, daily, *_ = draw(1)
    rates = pd.Series(rng.uniform(0, 2e-4, len(daily)), daily.index)
    bars = by_period(daily, "M", dating, compounded)[0]
    expected = by_period(rates, "M", dating, compounded)[0]
    earned = backtest(bars, [], window=1, risk_free=rates).returns["rf"]
    assert list(earned) == pytest.approx(list(expected[1:]))
