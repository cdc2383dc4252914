"""Files in the layouts of real brokers, funds and exchanges. Their values are made up."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from pytest import approx

from rollfolio.datasets import DataError, Table, read_returns
from rollfolio.engine import backtest, latest_weights
from rollfolio.estimators import Sample
from rollfolio.strategies import GMV, EqualWeight, Given, Strategy

HERE = DATA / "layouts"
AB = ["AAA", "BBB"]
ISINS = ["US0000000001", "US0000000002", "GB0000000003"]


def returns(assets):
    dates = pd.bdate_range(end="2024-06-28", periods=30)
    values = np.random.default_rng(0).normal(0, 0.01, (len(dates), len(assets)))
    return pd.DataFrame(values, dates, list(assets))


def today(assets, allocator, estimator=None, **terms):
    strategy = Strategy(estimator, allocator, label="mine")
    table = latest_weights(returns(assets), strategy, window=20, quick=True, **terms)
    return table[table.strategy == "mine"].set_index("asset")


def held(file, assets, **terms):
    return today(assets, EqualWeight(), holdings=HERE / file, **terms).held.to_dict()


def given(file, assets, normalise=False, **keys):
    tables = {"t": Table(HERE / file, **keys)}
    return today(assets, Given(table="t", normalise=normalise), tables=tables).target.to_dict()


def grouped(file, assets, bounds):
    allocator = GMV(long_only=True, groups=HERE / file, group_bounds=bounds)
    return today(assets, allocator, Sample()).target.to_dict()


def right_or_told(caplog, call, right, word):
    """The right answer; or else a refusal or a warning that has this word."""
    with caplog.at_level(logging.WARNING, "rollfolio"):
        try:
            got = call()
        except ValueError as error:
            assert re.search(word, str(error))
            return
    assert (right is not None and got == right) or re.search(word, caplog.text), got


@pytest.mark.parametrize(
    ("file", "assets", "absent"),
    [
        ("fidelity_one_account.csv", ["AAA", "BBB-B"], "BBBB"),
        ("schwab_cash_flow_fund.csv", AB, "FCFX"),
    ],
)
def test_a_position_that_is_not_in_the_data_is_not_cash(file, assets, absent):
    with pytest.raises(DataError, match=absent):
        held(file, assets, prices=dict(zip(assets, [50.0, 20.0], strict=True)))


def test_percent_of_account_is_no_weight_across_accounts():
    assert held("fidelity_two_accounts.csv", AB) == approx({"AAA": 0.5, "BBB": 0.4})


def test_a_table_without_dates_heeds_exclude():
    got = given("spdr_holdings.xlsx", AB, kind="weights", unit="percent", exclude=["BBB"])
    assert got == approx({"AAA": 0.6, "BBB": 0})


def test_a_table_without_dates_refuses_an_unknown_asset_column():
    with pytest.raises(ValueError, match="nonsense"):
        given("spdr_holdings.xlsx", AB, kind="weights", unit="percent", asset_column="nonsense")


def test_a_sector_that_changes_is_not_two_sectors_at_once(caplog):
    right = approx({"AAA": 1, "BBB": 0}, abs=1e-6)  # AAA left sector 45 in 2018

    def call():
        allocator = GMV(
            long_only=True, groups=HERE / "sectors_over_time.csv", group_bounds={"45": [0, 0]}
        )
        return today([*AB, "CCC"], allocator, Sample()).target[AB].gt(1e-6).astype(int).to_dict()

    right_or_told(caplog, call, right, "AAA")


def test_two_companies_under_one_ticker_are_named(caplog):
    bounds = {"Financials": [0, 0]}  # BBB of New York is no bank; BBB of London is
    right_or_told(caplog, lambda: grouped("ishares_world.csv", AB, bounds), None, "BBB")


def test_the_previous_close_shows_a_bonus_issue(caplog):
    def call():
        return read_returns(HERE / "tushare_daily.csv", kind="prices").loc["2024-06-18"].item()

    right_or_told(caplog, call, approx(0.01), "pre_close|pct_chg")


def test_a_table_with_one_asset_in_two_spellings(caplog):
    right = approx({"AAA": 0.2, "BBB": 0.3})

    def call():
        return given("signal_two_spellings.csv", AB)

    right_or_told(caplog, call, right, "(?s)aaa.*AAA|AAA.*aaa")


def test_a_spreadsheet_error_is_not_a_weight_of_zero(caplog):
    def call():
        return given("weights_with_error_cell.csv", AB, kind="weights")

    right_or_told(caplog, call, None, "AAA|DIV")


def test_a_column_of_times_names_no_asset():
    assert list(read_returns(HERE / "EURUSD1440.csv", kind="prices")) == ["EURUSD1440"]


def test_a_dated_table_heeds_the_percent_in_its_heading():
    keys = {"kind": "weights", "asset_column": "Constituent Code"}
    got = given("csi_close_weight.csv", ["000001", "000002"], **keys)
    assert got == approx({"000001": 0.065, "000002": 0.035})


def test_a_stock_code_is_no_price():
    got = read_returns(HERE / "csmar_one_stock.csv", kind="prices")
    assert got.loc["2024-06-18"].tolist() == approx([0.02])


def test_german_ishares_as_a_table():
    keys = {"kind": "weights", "value_column": "Gewichtung (%)"}
    assert given("ishares_german.csv", AB, **keys) == approx({"AAA": 0.6, "BBB": 0.4})


def test_german_ishares_as_groups():
    assert grouped("ishares_german.csv", AB, {"IT": [0, 0.1]})["AAA"] <= 0.1 + 1e-6


@pytest.mark.parametrize(
    ("file", "right"),
    [
        ("fidelity_pending.csv", {"AAA": 0.5, "BBB": 0.4}),
        ("schwab_futures_rows.csv", {"AAA": 0.5, "BBB": 0.4}),
        ("vanguard_download.csv", {"AAA": 0.6, "BBB": 0.4}),
        ("ibkr_activity_statement.csv", {"AAA": 0.6, "BBB": 0.4}),
        ("degiro_portfolio.csv", {"US0000000001": 0.5, "NL0000000002": 0.4}),
        ("ark_holdings.csv", {"AAA": 0.5, "BBB": 0.4}),
        ("spdr_holdings.xlsx", {"AAA": 0.6, "BBB": 0.4}),
        ("ishares_german.csv", {"AAA": 0.6, "BBB": 0.4}),
        ("ishares_world.csv", dict(zip(ISINS, [0.5, 0.4, 0.1], strict=True))),
    ],
)
def test_holdings(file, right):
    assert held(file, right) == approx(right)


@pytest.mark.parametrize(
    ("file", "keys", "right"),
    [
        (
            "ishares_world.csv",
            {"asset_column": "ISIN"},
            dict(zip(ISINS, [0.5, 0.4, 0.1], strict=True)),
        ),
        ("ark_holdings.csv", {}, {"AAA": 0.5, "BBB": 0.4}),
        ("topix_weight.csv", {}, {"1001": 0.6, "1002": 0.25, "1003": 0.15}),
        (
            "b3_carteira.csv",
            {"asset_column": "Código", "value_column": "Part. (%)"},
            {"AAAA3": 0.6025, "BBBB4": 0.3975},
        ),
    ],
    ids=["ishares", "ark", "topix", "b3"],
)
def test_index_weights(file, keys, right):
    assert given(file, right, kind="weights", **keys) == approx(right)


def test_membership_above_a_japanese_footer():
    mine = Strategy(None, EqualWeight(), label="mine")
    data = returns(["1001", "1002", "9999"])
    result = backtest(data, mine, window=2, membership=HERE / "topix_weight.csv")
    assert result.weights_wide("mine").iloc[-1][["1001", "1002"]].tolist() == approx([0.5, 0.5])


def test_the_sector_is_preferred_to_the_country():
    got = grouped("constituents_with_country.csv", AB, {"Industrials": [0.7, 0.7]})
    assert got["AAA"] == approx(0.7, abs=1e-6)


def test_nse_history_with_a_block_deal(caplog):
    def call():
        return (
            read_returns(HERE / "nse_security_history.csv", kind="prices").loc["2024-06-18"].item()
        )

    right_or_told(caplog, call, approx(0.02), "Series")


def test_a_bhavcopy_as_prices():
    """The asset with two series is not even in the data."""
    got = today(AB, EqualWeight(), prices=HERE / "nse_bhavcopy.csv", capital=1e6).price
    assert got.to_dict() == {"AAA": 50, "BBB": 20}


def test_compustat_in_two_industry_formats(caplog):
    def call():
        keys = {"date_column": "fyear", "value_column": "revenue"}
        return given("compustat_indl_fs.csv", AB, normalise=True, **keys)

    right_or_told(caplog, call, approx({"AAA": 160.5 / 581, "BBB": 420.5 / 581}), "industry_format")


@pytest.mark.parametrize("file", ["msci_history_index.xls", "msci_danish_months.csv"])
def test_msci_index_levels(file):
    assert read_returns(HERE / file, kind="prices").loc["2023-05-31"].item() == approx(-0.04)


def test_an_infinite_holding_is_refused_by_name(tmp_path):
    (file := tmp_path / "held.csv").write_text(
        "Symbol,Quantity,Price,Value\nAAA,inf,5,50\nBBB,1,5,5"
    )
    with pytest.raises(DataError, match=r"AAA must have exactly one shares .* it is infinite"):
        held(file, AB)


def test_infinite_cash_is_refused(tmp_path):
    (file := tmp_path / "held.csv").write_text("Symbol,Value\nAAA,50\nCash,inf")
    with pytest.raises(DataError, match="the cash in 'Cash' is infinite"):
        held(file, AB)


def test_an_infinite_price_of_what_is_sold_out_does_no_harm(tmp_path):
    file = tmp_path / "held.csv"
    file.write_text("Symbol,Quantity,Price,Value\nAAA,10,5,50\nBBB,0,inf,0")
    assert held(file, AB) == {"AAA": 1, "BBB": 0}
