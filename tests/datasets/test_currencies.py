"""Assets in several currencies are never mixed without a word."""

import re

import pandas as pd
import pytest
from helpers import ROOT, noise, notices_of

from rollfolio.datasets import DataError, read_returns
from rollfolio.datasets.side_files.holdings import read_holdings
from rollfolio.datasets.side_files.lists import read_prices
from rollfolio.engine import backtest, latest_weights
from rollfolio.notices import Notes

PRICES = (100 * (1 + noise(12, 3)).cumprod()).round(2)
SIGNS = {"USD": "$", "EUR": "€", "GBP": "£"}


def long_table(currency):
    long = PRICES.reset_index().melt("date", var_name="ticker", value_name="close")
    return long.assign(currency=long["ticker"].map(currency))


def in_layout(layout, currency, folder):
    long, file = long_table(currency), folder / "prices.csv"
    if layout == "long":
        long.to_csv(file, index=False)
    elif layout == "long frame":
        return long.rename(columns={"currency": "CCY"}).astype({"CCY": "category"})
    elif layout == "long with signs":
        signed = long["currency"].map(SIGNS) + long["close"].astype(str)
        long.assign(close=signed).drop(columns="currency").to_csv(file, index=False)
    elif layout == "wide with signs":
        PRICES.apply(lambda prices: SIGNS[currency[prices.name]] + prices.astype(str)).to_csv(file)
    elif layout == "two levels":
        long.pivot(index="date", columns="ticker").to_csv(file)
    elif layout == "header row":
        names, rows = PRICES.to_csv().split("\n", 1)
        file.write_text(f"{names}\nCurrency,{','.join(currency.values())}\n{rows}")
    elif layout == "across":
        across = PRICES.set_axis(PRICES.index.date).T.rename_axis("Code")
        across.insert(0, "CURRENCY", list(currency.values()))
        across.to_csv(file)
    else:
        for asset, rows in long.groupby("ticker"):
            rows, file = rows.drop(columns="ticker"), folder / f"{asset}.csv"
            if layout != "a file each":
                rows = rows.drop(columns="currency")
            if layout == "in each heading":
                rows = rows.rename(columns={"close": f"Close ({currency[asset]})"})
            title = f"Currency,{currency[asset]}\n" * (layout == "above each file")
            file.write_text(title + rows.to_csv(index=False))
        return folder
    return file


LAYOUTS = (
    "long, long frame, long with signs, wide with signs, two levels, header row, across, "
    "a file each, in each heading, above each file"
)


@pytest.mark.parametrize("layout", LAYOUTS.split(", "))
def test_a_mix_is_a_warning_in_every_layout(layout, tmp_path):
    source = in_layout(layout, {"A00": "USD", "A01": "EUR", "A02": "USD"}, tmp_path)
    assert "USD (A00, A02), EUR (A01)." in notices_of(source, kind="prices")[
        "several-currencies"
    ].replace("$", "USD")
    expected = PRICES.pct_change()[1:].to_numpy()
    assert read_returns(source, kind="prices").to_numpy() == pytest.approx(expected)
    assert not notices_of(source, kind="prices", exclude=["A01"])


@pytest.mark.parametrize(
    ("written", "is_mixed"),
    [("GBp GBP GBP", True), ("GBp GBX GBp", False), ("usd USD $", False), ("EUR EUR NA", False)],
)
def test_pence_are_not_pounds_but_spellings_do_not_count(written, is_mixed):
    long = long_table(dict(zip(PRICES, written.split(), strict=True)))
    assert ("several-currencies" in notices_of(long, kind="prices")) == is_mixed


def test_it_is_said_of_returns_and_money_but_not_of_scores_or_converted_prices():
    long, returns = long_table({"A00": "USD", "A01": "JPY", "A02": "EUR"}), noise(12, 3)
    assert "several-currencies" in notices_of(long.assign(ret=returns.T.to_numpy().ravel()))
    assert "several-currencies" in notices_of(returns.set_axis(["A (USD)", "B (EUR)", "C"], axis=1))
    assert not notices_of(returns.set_axis(["USD", "EUR", "JPY"], axis=1))
    assert not notices_of(long.assign(in_usd=long["close"]), kind="prices", value_column="in_usd")
    for heading, count in (("market_value", 1), ("score", 0)):
        tables = {"t": long.rename(columns={"close": heading})}
        assert len(backtest(returns, [], window=2, tables=tables).warnings) == count


def test_prices_and_holdings_in_pence_and_pounds():
    listed = pd.DataFrame({"asset": ["A00", "A01"], "price": [250, 4], "currency": ["GBp", "GBP"]})
    read_prices(listed, list(PRICES), notes := Notes())
    assert [notice.code for notice in notes.warnings] == ["several-currencies"]
    with pytest.raises(DataError, match="quoted in GBP, GBX"):
        latest_weights(noise(12, 3), [], window=2, holdings=listed.assign(shares=100))
    with pytest.raises(DataError, match="amounts in GBP, GBX"):
        read_holdings(listed.assign(shares=100, value=[25_000, 400]), list(PRICES), Notes())
    valued = read_holdings(listed.assign(shares=100, value=[250, 400]), list(PRICES), Notes())
    assert valued.prices == {"A00": 2.5, "A01": 4} and valued.total == 650


def test_the_manuals_conversion_compounds_each_return_with_its_currency():
    page = (ROOT / "docs" / "data.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    local = names["prices"].pct_change().iloc[1:]
    moves = [[1, 1.09 / 1.10, 1], [1, 1.08 / 1.09, 1.27 / 1.26]]  # the pound's gap keeps its rate
    assert names["returns"][list(local)].to_numpy() == pytest.approx(
        (1 + local).to_numpy() * moves - 1
    )


@pytest.mark.parametrize(
    ("heading", "counts"),
    [
        ("Currency Code", True),
        ("QUOTE_CRNCY", True),
        ("Reporting Currency", False),
        ("DVD_CRNCY", False),
    ],
)
def test_the_heading_need_not_be_exact(heading, counts):
    long = long_table({"A00": "USD", "A01": "EUR", "A02": "USD"})
    found = notices_of(long.rename(columns={"currency": heading}), kind="prices")
    assert ("several-currencies" in found) == counts


@pytest.mark.parametrize("is_dated", [True, False])
def test_market_values_are_money(is_dated):
    long = long_table({"A00": "USD", "A01": "JPY", "A02": "USD"}).rename(columns={"close": "mcap"})
    table = long if is_dated else long.drop(columns="date").drop_duplicates("ticker")
    result = backtest(noise(12, 3), [], window=2, tables={"size": table})
    assert "several-currencies" in {warning.code for warning in result.warnings}


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("heading", ["Market Cap (USD)", "market_cap_rank", "Market Value"])
def test_values_that_are_not_in_the_currency_of_the_quotes_are_not_mixed(heading, is_dated):
    long = long_table({"A00": "USD", "A01": "JPY", "A02": "USD"}).rename(columns={"close": heading})
    if heading == "Market Value":  # as in a fund's list
        long = long.rename(columns={"currency": "Market Currency"}).assign(Currency="USD")
    table = long if is_dated else long.drop(columns="date").drop_duplicates("ticker")
    result = backtest(noise(12, 3), [], window=2, tables={"size": table})
    assert "several-currencies" not in {warning.code for warning in result.warnings}
