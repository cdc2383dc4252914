"""Nothing is matched by position, or guessed in silence."""

import inspect
from datetime import date

import numpy as np
import pandas as pd
import pydantic
import pytest
from helpers import account, panel, targets

from rollfolio.datasets import DataError, Equity, Market, Truth, errors, read_returns
from rollfolio.engine import ConfigError, backtest
from rollfolio.estimators import (
    EWMA,
    Blend,
    Estimate,
    EstimationError,
    Estimator,
    LedoitWolf,
    LowRank,
    Sample,
    Space,
    VolScaled,
    wording,
)
from rollfolio.strategies import GMV, Allocator, Context, Markowitz, Strategy

EQUAL = "equal-weight"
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


@pytest.mark.parametrize("name", ["log_return", "LogRet", "ln_ret", "Log Returns (%)", "ret_log"])
def test_log_returns_are_known_by_their_name(name):
    simple = 5 * panel(30, 2)
    simple.iloc[3, 0] = -0.7  # below -1 in logs
    unit = "percent" if "%" in name else "decimal"
    logs = np.log1p(simple) * (100 if "%" in name else 1)
    long = logs.stack().rename(name).rename_axis(["date", "ticker"]).reset_index()
    for table in (long, logs.add_suffix(f" {name}")):
        assert np.allclose(read := read_returns(table, unit=unit), simple, atol=1e-14)
        assert np.allclose(read_returns(read), simple, atol=1e-14)
    assert np.allclose(read_returns(logs, kind="log_returns", unit=unit), simple, atol=1e-14)
    assert np.allclose(read_returns(logs["S00"].rename(name), unit=unit).iloc[:, 0], simple["S00"])


def test_a_stated_kind_wins_over_the_name_with_a_warning(caplog):
    long = panel(30, 2).stack().rename("logret").rename_axis(["date", "ticker"]).reset_index()
    assert np.allclose(read_returns(long, kind="returns"), panel(30, 2))
    assert 'kind = "log_returns"' in caplog.text
    both = long.assign(ret=0.5 * long["logret"])
    assert np.allclose(read_returns(both), 0.5 * panel(30, 2))
    assert np.allclose(read_returns(both, kind="log_returns"), np.expm1(panel(30, 2)))


def test_an_estimate_matches_labelled_arguments_by_name():
    returns = panel(assets=4)
    mean, covariance, weights = (
        returns.mean(),
        returns.cov(),
        pd.Series([0.1, 0.2, 0.3, 0.4], returns.columns),
    )
    shuffled = Estimate(mean[::-1], covariance.iloc[:, [2, 0, 3, 1]])
    assert shuffled.assets == tuple(returns) and list(shuffled.mean) == list(mean)
    assert shuffled.variance(weights[::-1]) == pytest.approx(weights @ covariance @ weights)
    fitted = Space().fit(returns)
    assert fitted.solve(weights[::-1]) == pytest.approx(fitted.precision @ weights.to_numpy())
    low_rank = Estimate(mean[::-1], LowRank(covariance[["S00"]], weights[::-1]))
    assert low_rank.covariance.diagonal() == pytest.approx(covariance["S00"] ** 2 + weights)
    with pytest.raises(EstimationError, match="the mean has X"):
        Estimate(mean.rename({"S00": "X"}), covariance)


@pytest.mark.parametrize("named", [False, True])
def test_an_estimators_labels_put_its_assets_back_in_order(named):
    class Sorting(Estimator):
        def fit(self, returns, names=None):
            frame = pd.DataFrame(returns, columns=names)
            frame = frame[frame.std().sort_values().index]
            return Estimate(frame.mean(), frame.cov(ddof=0))

        def refit(self, returns, memory):
            return self.fit(returns, memory.assets if named else None)

    estimators = [Sorting(), Blend(estimators=[Sorting()]), Sample()]
    strategies = [Strategy(estimator, Markowitz(target=0.001)) for estimator in estimators]
    result = backtest(panel(), strategies, window=40, rebalance=20)
    for strategy in strategies[:2]:
        assert np.allclose(targets(result, strategy.name), targets(result, strategies[2].name))


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ({30: 0.5, 10: 0.2, 20: 0.3}, [0.2, 0.3, 0.5]),
        (pd.Series({30.0: 0.6, 10.0: 0.4}), [0.4, 0, 0.6]),
        (pd.Series([0.2, 0.5, 0.3]).sort_values(), [0.2, 0.5, 0.3]),
        (pd.Series({"10": 0.5, "XX": 0.5}), "XX, not among the assets"),
        (pd.Series(0.5, [10, 10]), "10 more than once"),
    ],
)
def test_an_allocators_labels_are_matched_by_name(weights, expected):
    class Labelled(Allocator):
        def allocate(self, estimate, context):
            return weights

    result = backtest(
        panel(42, 3).set_axis([10, 20, 30], axis=1), Strategy(Sample(), Labelled(), "x"), window=40
    )
    if isinstance(expected, str):
        assert expected in result.summary["reason"][0]
    else:
        assert list(targets(result, "x").iloc[0]) == expected
        assert ("given 0: 20" in " ".join(result.warnings)) == (0 in expected)


def test_side_tables_may_be_series_with_numbered_assets_and_groups():
    returns = panel(60, 4).set_axis([14, 13, 12, 11], axis=1)
    groups = pd.Series([45, 45, 10, 10], [11, 12, 13, 14])
    strategy = Strategy(Sample(), GMV(groups=groups, group_bounds={45: (0.9, 0.9)}))
    members = pd.DataFrame({"start": "2000-01-01", "end": None}, index=[11.0, 12.0, 13.0])
    costs = pd.Series({12: 0.0, 11: 80.0})
    result = backtest(returns, strategy, window=40, membership=members, asset_cost_bps=costs)
    weights, own = targets(result, strategy.name), account(result, strategy.name)
    assert list(weights) == ["11", "12", "13"] and np.allclose(weights["11"] + weights["12"], 0.9)
    traded = (weights - targets(result, strategy.name, "drifted"))["11"].abs()[1:]
    assert np.allclose(own["cost"][:-1], 0.008 * traded * (1 + own["gross"][:-1]))


def test_other_labelled_arguments():
    parts = [Sample(), LedoitWolf()]
    assert Blend(estimators=parts, weights=pd.Series({"ledoit-wolf": 3, "sample": 1})).weights == (
        1,
        3,
    )
    frame = panel(5, 2)
    context = Context(date(2020, 1, 1), ("S01", "S00"), frame, 252, pd.Series({"S00": 1.0}))
    assert list(context.held) == [0, 1] and list(context.returns) == ["S01", "S00"]

    class Labelled(Market):
        def truth(self, rng):
            covariance = pd.DataFrame(np.diag([1e-2, 1e-8]), ["b", "a"], ["b", "a"])
            return Truth(pd.Series({"a": 0.0, "b": 0.0}), covariance)

    assert read_returns(market=Labelled(n_assets=2)).std().iloc[0] < 1e-3


@pytest.mark.parametrize(
    ("component", "terms", "meant"),
    [
        (Markowitz(annual_target=10), {}, "annual_target = 0.1?"),
        (Markowitz(annual_target=0.0004), {}, "mean target = 0.0004?"),
        (Markowitz(target=0.1), {}, "annual_target = 0.1?"),
        (Markowitz(target=0, max_weight=25), {}, "max_weight = 0.25?"),
        (GMV(min_weight=-5), {}, "min_weight = -0.05?"),
        (GMV(max_leverage=160), {}, "max_leverage = 1.6?"),
        (GMV(max_turnover=20), {}, "max_turnover = 0.2?"),
        (GMV(no_trade_band=1), {}, "no_trade_band = 0.01?"),
        (GMV(turnover_penalty=10), {}, "turnover_penalty = 0.001?"),
        (GMV(groups={"S00": "a"}, group_bounds={"a": (0, 30)}), {}, "[0.0, 0.3]?"),
        (VolScaled(estimator=EWMA(halflife=0.94)), {}, "halflife = 11.2"),
        (GMV(), {"cost_bps": 0.001}, "cost_bps = 10?"),
        (GMV(), {"cost_bps": 0.1}, "cost_bps = 10?"),
        (GMV(), {"borrow_bps": 0.005}, "borrow_bps = 50?"),
        (GMV(), {"asset_cost_bps": {"S00": 0.002}}, "asset_cost_bps = 20?"),
        (GMV(), {"delisting_return": 0.3}, "delisting_return = -0.3?"),
        (GMV(), {"periods_per_year": 12}, "periods_per_year = 252?"),
        (GMV(), {"risk_free": 0.5}, "rate = 0.005?"),
        (GMV(), {"risk_free": 1e-4}, "rate = 0.0252?"),
    ],
)
def test_a_likely_slip_names_the_value_probably_meant(component, terms, meant):
    parts = (Sample(), component) if isinstance(component, Allocator) else (component, GMV())
    assert meant in " ".join(backtest(panel(42), Strategy(*parts), window=40, **terms).warnings)


def test_usual_settings_are_no_slip():
    allocator = Markowitz(
        annual_target=0.2, max_weight=1, max_leverage=3, max_turnover=2, no_trade_band=0.02
    )
    terms = {"cost_bps": 0.5, "borrow_bps": 25, "delisting_return": -0.3, "risk_free": 0.05}
    result = backtest(
        panel(42), Strategy(EWMA(halflife=5), allocator), window=40, periods_per_year=260, **terms
    )
    assert result.manifest["data"]["warnings"] == []


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GMV(max_wieght=1), "unknown key 'max_wieght'. Did you mean 'max_weight'?"),
        (
            lambda: Space(alpha=5),
            "alpha: should be less than or equal to 1 (got 5; for 5%, write 0.05)",
        ),
        (lambda: Equity(sectors=0), "sectors: should be greater than or equal to 1 (got 0)"),
        (
            lambda: VolScaled(estimator={"name": "poet", "rule": "x"}),
            "estimator.rule: should be 'soft', 'hard' or 'scad' (got 'x')",
        ),
    ],
)
def test_a_constructor_words_a_mistake_as_a_config_does(build, message):
    with pytest.raises(pydantic.ValidationError) as caught:
        build()
    assert str(caught.value) == message


def test_both_packages_word_mistakes_alike():
    for name in ("explain", "_wording", "SettingsError"):
        assert inspect.getsource(getattr(errors, name)) == inspect.getsource(getattr(wording, name))
    with pytest.raises(ConfigError, match=r"for -30%, write -0\.3"):
        backtest(panel(), [], window=40, delisting_return=-30)
