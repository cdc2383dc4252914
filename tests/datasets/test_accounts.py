"""One account, written in random brokers' layouts, gives the same orders."""

import csv
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import cli, panel, seeds

from rollfolio.datasets import DataError
from rollfolio.engine import latest_weights

RETURNS = panel(30, 4).set_axis(["AAA", "BBB", "CCC", "DDD"], axis=1)
PRICES = {"AAA": 50.0, "BBB": 20.0, "CCC": 12.5, "DDD": 8.0}
SHARES, CASH = {"AAA": 1200, "BBB": 900, "CCC": -400}, 27_000.0
# The account is worth 100,000, and a quarter of that buys these shares of each.
ORDERS = {"AAA": 500 - 1200, "BBB": 1250 - 900, "CCC": 2000 + 400, "DDD": 3125}
NAMES = {"AAA": "ALPHA CASH COWS", "BBB": "TOTAL BETA SE", "CCC": "USD GAMMA", "ZZZ": "ZED"}
HEADINGS = {
    "symbol": ["Symbol", "Ticker", "Code", "Symbool/ISIN"],
    "name": ["Description", "Name", "Security Description"],
    "shares": ["Quantity", "Shares", "Qty (Quantity)", "Aantal"],
    "price": ["Price", "Last Price", "Share Price"],
    "value": ["Market Value", "Current Value", "Total Value", "Value (USD)"],
}
CASH_LINES = [
    ("Cash", "", ""),
    ("USD", "US Dollar", ""),
    ("SPAXX**", "HELD IN MONEY MARKET", ""),
    ("", "Cash & Cash Investments", ""),
    ("SWVXX", "VALUE ADVANTAGE", "Money Market"),
    ("VMFXX", "FEDERAL MONEY MARKET", ""),  # only its user can say
]


def statement(rng):
    """Return the rows of a file, and its decimal mark."""

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    mark, has_side, accounts = one_of(".,"), rng.random() < 0.4, one_of([1, 1, 2])
    sign, in_brackets = one_of(["", "$"]), rng.random() < 0.3

    def number(value, digits, sign=""):
        text = sign + f"{abs(value):,.{digits}f}".translate(
            str.maketrans(".,", ",." if mark == "," else ".,")
        )
        return text if value >= 0 or has_side else f"({text})" if in_brackets else f"-{text}"

    def line(symbol, name, kind, shares, price, value, account):
        return {
            "symbol": symbol,
            "name": name,
            "shares": "" if shares is None else number(shares, 0),
            "price": "" if price is None else number(price, 2, sign),
            "value": number(value, 2, sign),
            "Asset Class": kind,
            "Side": "" if shares is None else "Short" if shares < 0 else "Long",
            "Account Number": account,
            "Type": "Cash",
            "Currency": "USD",
            "ISIN": f"US0000{symbol}001" if shares else "",
            "% of Account": f"{number(value * accounts / 1000, 2)}%",
        }

    lines = []
    for account in range(accounts):
        for asset, count in SHARES.items():
            shares, price = count // accounts, PRICES[asset]
            lines.append(
                line(asset, NAMES[asset], "Equity", shares, price, shares * price, account)
            )
    lines.append(line(*one_of(CASH_LINES), None, None, CASH, 0))
    if rng.random() < 0.3:
        lines.append(line("ZZZ", NAMES["ZZZ"], "Equity", 0, 3.0, 0, 0))
    lines = list(rng.permutation(lines))
    if rng.random() < 0.5:
        total = line(one_of(["Account Total", "Total", "Grand Total"]), "", "", None, None, 1e5, "")
        lines.append(total | {"% of Account": ""})
    optional = ["Asset Class", "Type", "Currency", "ISIN", "% of Account", "price"]
    columns = ["symbol", "name", "shares", "value", *(c for c in optional if rng.random() < 0.5)]
    columns += ["Side"] * has_side + ["Account Number"] * (accounts > 1)
    columns = list(rng.permutation(columns))
    rows = [[one_of(HEADINGS.get(column, [column])) for column in columns]]
    rows += [[own[column] for column in columns] for own in lines]
    trades = [["Trade Date", "Symbol", "Quantity", "Price"], ["2019-01-02", "DDD", "70", "8"]]
    above = one_of([[], [["Positions as of 02/11/2019"], []], [*trades, []]])
    below = one_of([[], [[], ["Past results do not promise anything."]], [[], *trades]])
    return above + rows + below, mark


def orders_for(holdings):
    table = latest_weights(RETURNS, [], window=5, holdings=holdings, prices=PRICES)
    return dict(zip(table["asset"], table["order"], strict=True))


@pytest.mark.parametrize("seed", seeds(120))
def test_any_layout_gives_the_same_orders_or_advice_that_does(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (rows, mark), options = statement(rng), {"path": tmp_path / "account.csv"}
    with options["path"].open("w", newline="", encoding=rng.choice(["utf-8", "utf-16"])) as file:
        csv.writer(file, delimiter=rng.choice(list(";\t" if mark == "," else ",\t"))).writerows(
            rows
        )
    try:
        found = orders_for(options)
    except DataError as error:
        advice = re.search(r"cash = \[.*?\]", str(error))
        assert advice and re.search("VMFXX|SWVXX", advice[0]), error
        found = orders_for(options | tomllib.loads(advice[0]))
    assert found == ORDERS


def account(**columns):
    return pd.DataFrame({"Symbol": ["AAA", "BBB"], "Quantity": [100, 250], **columns})


def test_values_in_several_currencies_are_refused_unless_they_were_converted():
    local = account(Currency=["USD", "JPY"], Price=[50, 3000], Value=[5000, 750_000])
    with pytest.raises(DataError, match=r"JPY, USD.*where"):
        latest_weights(RETURNS, [], window=5, holdings=local)
    table = latest_weights(
        RETURNS[["AAA", "BBB"]], [], window=5, holdings=local.assign(Value=5000), lot=5
    )
    assert list(table["held"]) == [0.5, 0.5] and list(table["price"]) == [50, 20]


def test_an_excluded_position_is_no_part_of_the_capital():
    frame = pd.DataFrame({"Symbol": ["AAA", "HOUSE", "Cash"], "Value": [300, 600, 100]})
    for holdings in (frame, frame.assign(Weight=[0.3, 0.6, 0.1])):
        options = {"path": holdings, "exclude": ["HOUSE"]}
        assert latest_weights(RETURNS, [], window=5, holdings=options)["held"][0] == pytest.approx(
            0.75
        )


def test_snapshots_of_several_dates_are_not_added_up():
    days = pd.concat([account(Date="2019-02-08"), account(Date="2019-02-11")], ignore_index=True)
    with pytest.raises(DataError, match=r'where = { Date = "2019-02-11" }'):
        orders_for(days)
    assert orders_for({"path": days, "where": {"Date": "2019-02-11"}}) == orders_for(account())


def test_the_command_first_says_how_it_read_the_account(tmp_path):
    RETURNS.to_csv(tmp_path / "returns.csv")
    (tmp_path / "c.toml").write_text('data.path = "returns.csv"\nbacktest.window = 5\n')
    (tmp_path / "held.csv").write_text("Papier,Anteil\nAAA,60\nBBB,-10\nVMFXX,50\nOLD,0\n")
    options = ["unit=percent", "asset_column=Papier", "value_column=Anteil", "cash=VMFXX"]
    flags = [part for option in options for part in ("--set", f"holdings.{option}")]
    said = cli(tmp_path, "weights", "c.toml", "--holdings", "held.csv", "--jobs", 1, *flags).stdout
    assert said.startswith("How the account was read")
    for part in ("2 position(s)", "short: BBB", "cash: 50.00%, from VMFXX", "out: OLD", "60.0000%"):
        assert part in said
