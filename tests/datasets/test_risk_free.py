"""The risk-free rate of each bar, however the rates are dated."""

import numpy as np
import pandas as pd
import pytest
from helpers import EQUAL, account, market, panel, rows

from rollfolio.datasets import DataError, read_returns
from rollfolio.engine import backtest

MONTHS = pd.period_range("2018-01", "2024-12", freq="M")


MONTHLY = np.arange(1, len(MONTHS) + 1) / 2e4


def rates_of(returns, risk_free):
    return account(backtest(returns, [], window=2, risk_free=risk_free), EQUAL)["rf"]


def as_file(folder, series):
    series.rename("RF").rename_axis("date").to_csv(folder / "rf.csv")
    return {"path": folder / "rf.csv"}


@pytest.mark.parametrize("freq", ["B", "W-FRI", "MS", "ME", "BME"])
@pytest.mark.parametrize(
    "index",
    [MONTHS, MONTHS.strftime("%Y%m").astype(int), MONTHS.strftime("%b %Y"), MONTHS.to_timestamp()],
    ids=["periods", "numbers", "words", "first days"],
)
def test_a_rate_labelled_by_its_month_belongs_to_it_by_any_path(index, freq, tmp_path):
    series, returns = pd.Series(MONTHLY, index), panel(60, freq=freq)
    bars = {"B": 252, "W-FRI": 52}.get(freq, 12)
    expected = pd.Series(MONTHLY, MONTHS)[returns.index[2:].to_period("M")].to_numpy()
    in_percent = {"series": 100 * series[::-1], "unit": "percent"}
    for source in (series, series.to_frame("RF"), in_percent, as_file(tmp_path, series)):
        assert ((1 + rates_of(returns, source)) ** (bars / 12) - 1).to_numpy() == pytest.approx(
            expected
        )


@pytest.mark.parametrize("freq", ["MS", "BME"])
def test_monthly_bars_and_rates_match_whichever_day_dates_them(freq):
    rates = pd.Series(MONTHLY, MONTHS.to_timestamp(how="end").tz_localize("Asia/Tokyo"))
    assert rates_of(panel(30, freq=freq), rates).to_numpy() == pytest.approx(MONTHLY[14:42])


def test_a_rate_dated_by_a_day_reaches_daily_bars_from_that_day():
    rates = pd.Series(MONTHLY, MONTHS.to_timestamp(how="end").normalize())
    monthly = (1 + rates_of(panel(40), rates)) ** 21 - 1
    assert list(monthly["2019-01-30":"2019-02-01"]) == pytest.approx(MONTHLY[[11, 12, 12]])
    with pytest.raises(DataError, match="begins on 2018-01-31"):
        rates_of(panel(40).shift(-400, "D"), rates)


def test_a_column_with_a_monthly_rate_is_not_earned_every_day():
    returns = panel(130).assign(RF=np.nan)
    returns.loc[returns.index.isin(pd.date_range("2019", "2020", freq="BMS")), "RF"] = 0.002
    assert rates_of(returns, {"column": "RF"}).to_numpy() == pytest.approx(1.002 ** (1 / 21) - 1)


def test_a_series_without_dates_or_with_two_rates_a_day_is_refused():
    for index in (range(120), panel().index[[0] * 120]):
        with pytest.raises(DataError, match="risk_free"):
            rates_of(panel(), pd.Series(np.linspace(0, 1e-4, 120), index))


def test_a_monthly_series_of_rates_is_not_earned_every_day():
    rates = pd.Series(0.02 / 12, pd.date_range("2020-11-30", periods=12, freq="ME"))
    result = backtest(market(), [], window=40, rebalance=10, risk_free=rates)
    assert result.returns["rf"].mean() * 252 == pytest.approx(0.02, rel=0.02)


def test_a_rate_labelled_by_its_month_belongs_to_that_month():
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    earlier = pd.date_range("2014-01-01", periods=72, freq="MS")
    rates = pd.Series(np.arange(72) / 1e5, earlier)
    pd.DataFrame({"month": earlier.strftime("%Y%m"), "RF": rates.to_numpy()}).to_csv(
        "rf.csv", index=False
    )
    result = backtest(market(dates=months), [], window=24, risk_free={"path": "rf.csv"})
    got = rows(result.returns, EQUAL)["rf"]
    assert np.allclose(got, rates[got.index], atol=1e-12)


@pytest.mark.filterwarnings("error:The 'generic' unit")  # NumPy 2.5, of a date plus an integer
@pytest.mark.parametrize(("freq", "per_year"), [("B", 252), ("ME", 12)])
def test_a_constant_rate_needs_no_deprecated_date_arithmetic(freq, per_year, tmp_path):
    returns = panel(100).set_axis(pd.date_range("2010", periods=100, freq=freq, name="date"))
    returns.to_csv(file := tmp_path / "returns.csv")
    result = backtest(file, [], window=2, risk_free={"rate": 0.02})
    assert result.returns["rf"].mean() == pytest.approx(0.02 / per_year, rel=0.05)


@pytest.mark.parametrize("rate", ["rates.csv", {"series": "rates.csv"}, {"series": [0.01, 0.02]}])
def test_a_file_or_a_list_in_the_wrong_place_is_refused_with_the_cure(rate):
    with pytest.raises(DataError, match=r"Give a file as `path`|path = .*, not 'rates.csv'"):
        read_returns(market="equity", risk_free=rate)
