"""What vendors really export. The files are made up, in their layouts."""

import csv
import io
import itertools
import re
import tomllib
import zipfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import DATA, panel, seeds, targets

from rollfolio.datasets import DataError, read_returns
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.source import open_source
from rollfolio.engine import backtest, latest_weights
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import GMV, Strategy

FILES = DATA / "vendors"
PRICES = {"kind": "prices"}


def same(actual, expected, atol=1e-9):
    assert list(actual.index.date) == list(expected.index.date)
    assert sorted(actual) == sorted(expected)
    assert np.allclose(actual[list(expected)], expected, atol=atol, rtol=0, equal_nan=True)


def expected_for(file):
    rows = pd.read_csv(
        FILES / f"{file.split('.')[0]}.expected.csv", dtype={"asset": str}, parse_dates=["date"]
    )
    return rows.pivot(index="date", columns="asset", values="return")


def notes_of(path, **options):
    return open_source(path, None, None, ReadOptions(**options)).notes


def saved(folder, content, name="data.csv", encoding="utf-8"):
    (folder / name).write_bytes(content.encode(encoding))
    return folder / name


def following_advice(path, **options):
    """Read, and after each refusal set the options that it spells out first."""
    for _ in range(3):
        try:
            return read_returns(path, **options)
        except DataError as error:
            said = re.split(r", or |, treat |\(bad_", str(error))[0]
            advice = re.findall(r'(\w+) = ("[^"]*"|\[[^]]*\])', said)
            assert advice, error
            first = dict(advice[::-1])
            options |= tomllib.loads("\n".join(f"{key} = {value}" for key, value in first.items()))
    raise AssertionError("the advice leads nowhere")


READ = [
    ("compustat_daily.csv", PRICES),
    ("compustat_daily_no_trfd.csv", PRICES),
    ("crsp_prc_cfacpr.csv", PRICES),
    ("crsp_dlret.csv", {}),
    ("crsp_zero_prc.csv", PRICES),
    ("stooq_polish.csv", PRICES),
    ("bloomberg_fields.csv", PRICES),
    ("date_column_per_asset.csv", PRICES),
    ("date_column_per_asset.csv", PRICES | {"date_column": "Date"}),
    ("bloomberg_bdh_side_by_side.xlsx", PRICES),
    ("two_digit_years.csv", {}),
    ("two_digit_years.csv", {"date_format": "%m/%d/%y"}),
    ("gbk_wide.csv", PRICES),
    ("gbk_one_stock.csv", PRICES),
    ("datastream_transposed_yearly.xlsx", PRICES),
    ("datastream_transposed_monthly.csv", PRICES),
    ("percent_cells.xlsx", {"unit": "percent"}),
    ("percent_cells.xlsx", {}),
    ("period_index_monthly.parquet", {}),
    ("period_index_monthly.parquet", {"date_column": "date"}),
    ("period_index_daily.parquet", {}),
    ("period_index_weekly.parquet", {}),
    ("bloomberg_fields_with_changes.xlsx", PRICES),
]


@pytest.mark.parametrize(("file", "options"), READ)
def test_a_vendors_file_gives_its_returns(file, options, monkeypatch):
    monkeypatch.setattr("rollfolio.datasets.reading.cells.BLOCK_CELLS", 9)
    same(read_returns(FILES / file, **options), expected_for(file))


@pytest.mark.parametrize("titled", [False, True])
@pytest.mark.parametrize("late", [["AAA"], ["BBB"], ["AAA", "BBB"]])
@pytest.mark.parametrize(
    ("rows", "blank"), [(1, "{},"), (2, "{},#N/A N/A"), (50, "{},"), (3, ","), (50, ",")]
)
def test_series_side_by_side_may_start_with_gaps(titled, late, rows, blank, tmp_path):
    prices = (1 + panel(70, 2)).cumprod().round(4).set_axis(["AAA", "BBB"], axis=1)
    prices.loc[prices.index[:rows], late] = np.nan
    header = "AAA,,BBB,\nPrices of 2020,,,\nDate,PX_LAST,Date,PX_LAST"
    lines = [header if titled else "Date,AAA,Date,BBB"]
    for day, row in zip(prices.index.date, prices.to_numpy(), strict=True):
        lines.append(",".join(blank.format(day) if np.isnan(x) else f"{day},{x}" for x in row))
    expected = (prices / prices.shift() - 1).dropna(how="all")
    same(read_returns(saved(tmp_path, "\n".join(lines)), **PRICES), expected)


@pytest.mark.parametrize("headings", [[], ["Date,PX_LAST"]])
@pytest.mark.parametrize("error", ["#N/A N/A", "#N/A Invalid Security", ""])
@pytest.mark.parametrize("place", range(3))
def test_a_series_without_data_lends_no_other_its_name(headings, error, place, tmp_path):
    prices = (1 + panel(9, 2)).cumprod().round(4).set_axis(["AAA", "BBB"], axis=1)
    blocks = [
        [f"{name},", *headings, *(f"{day.date()},{x}" for day, x in prices[name].items())]
        for name in prices
    ]
    blocks.insert(place, ["DEAD,", *headings, f"{error},", *[","] * 8])
    file = saved(tmp_path, "\n".join(map(",".join, zip(*blocks, strict=True))))
    same(read_returns(file, **PRICES), prices.pct_change().dropna())
    assert any("DEAD" in warning for warning in notes_of(file, **PRICES).warnings)


def test_dates_after_their_values_are_refused(tmp_path):
    rows = [f"{9 + n}.5,2021-03-{10 + n},{20 + n}.5,2021-03-{11 + n}" for n in range(5)]
    file = saved(tmp_path, "\n".join(["AAA,,BBB,", "PX_LAST,Date,PX_LAST,Date", *rows]))
    with pytest.raises(DataError, match="column 4 holds dates too"):
        read_returns(file, **PRICES)


def resaved(file, folder, encoding, separator, case, ending):
    rows = list(
        csv.reader(io.StringIO((FILES / file).read_text("gbk" if "gbk" in file else "utf-8")))
    )
    rows[0] = [cell if re.fullmatch(r"(.)\1\1", cell) else case(cell) for cell in rows[0]]
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=ending).writerows(rows)
    return saved(folder, text.getvalue(), file, encoding)


DIALECTS = [
    ("utf-16", "\t", str.upper, "\r\n"),
    ("utf-8-sig", ";", str.lower, "\r"),
    ("gb18030", "|", str.title, "\n"),
]


@pytest.mark.parametrize("dialect", DIALECTS, ids=lambda dialect: dialect[0])
@pytest.mark.parametrize(("file", "options"), [case for case in READ if case[0].endswith("csv")])
def test_and_gives_the_same_when_saved_again(file, options, dialect, tmp_path):
    same(read_returns(resaved(file, tmp_path, *dialect), **options), expected_for(file))


@pytest.mark.parametrize("file", ["stata_returns.dta", "feather_returns.feather", "r_returns.rds"])
def test_other_programs_files_are_read(file):
    returns = read_returns(FILES / file)
    assert len(returns) > 5 and returns.index[0].year > 2000 and returns.abs().max().max() < 0.5


def test_stata_feather_and_r_keep_the_values(tmp_path):
    frame = panel(30, 3, freq="ME")
    frame.reset_index().to_feather(tmp_path / "a.feather")
    frame.reset_index().to_stata(
        tmp_path / "a.dta", convert_dates={"date": "tm"}, write_index=False
    )
    as_text = frame.reset_index().astype({"date": str}).astype({"date": object})
    rdata.write_rds(
        tmp_path / "a.rds", as_text.set_axis(pd.Index(list(as_text), dtype=object), axis=1)
    )
    for name in ("a.feather", "a.dta", "a.rds"):
        same(read_returns(tmp_path / name), frame)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("hdf5_returns.h5", {}, "HDF5.*CSV or Parquet"),
        ("zero_price_middle.csv", PRICES, r"BBB on 2021-03-15.*missing_values = \[0\]"),
        (
            "bloomberg_fields_with_changes.xlsx",
            {"kind": "returns"},
            """prices .'PX_LAST'.*kind = "prices\"""",
        ),
    ],
)
def test_refusals(file, options, message):
    with pytest.raises(DataError, match=message):
        read_returns(FILES / file, **options)


def test_a_sas_file_is_read_or_named():
    try:
        assert len(read_returns(FILES / "sas_returns.sas7bdat")) > 5
    except DataError as error:
        assert re.search("SAS.*CSV or Parquet", str(error))


def test_an_unknown_binary_format_is_not_taken_for_text(tmp_path):
    (tmp_path / "a.bin").write_bytes(np.arange(500.0).tobytes())
    with pytest.raises(DataError, match=r"binary.*CSV or Parquet"):
        read_returns(tmp_path / "a.bin")


@pytest.mark.parametrize(
    ("file", "options", "warning"),
    [
        ("zero_price_last.csv", {}, r"zero.*BBB.*missing_values = \[0\]"),
        ("inf_price.csv", {}, "infinite price.*BBB on 2021-03-15"),
        ("inf_price.csv", {"bad_returns": "missing"}, "infinite price"),
        ("inf_price_first.csv", {}, "infinite price.*BBB on 2021-03-08"),
        ("last_row_other_separator.csv", {}, "line 13 looks like data"),
        ("mostly_gaps.csv", {}, "mostly gaps.*several days"),
        ("crsp_prc_cfacpr.csv", {"adjustments": "ignore"}, "splits: .*-66%.*-30%"),
        ("compustat_daily_no_trfd.csv", {"adjustments": "ignore"}, r"splits: .*\+395%"),
    ],
)
def test_nothing_is_lost_in_silence(file, options, warning):
    assert re.search(warning, " ".join(notes_of(FILES / file, **PRICES, **options).warnings))
    assert read_returns(FILES / file, **PRICES, **options).min().min() > -0.9


def test_the_price_after_an_infinite_one_books_the_whole_move():
    prices = pd.read_csv(FILES / "inf_price.csv", index_col=0, parse_dates=True).replace(
        np.inf, np.nan
    )
    expected = (prices / prices.ffill().shift() - 1)[1:]
    same(read_returns(FILES / "inf_price.csv", **PRICES, missing_values=["inf"]), expected)
    assert not notes_of(FILES / "inf_price.csv", **PRICES, missing_values=["inf"]).warnings


def test_the_check_says_how_prices_were_adjusted():
    facts = " ".join(notes_of(FILES / "compustat_daily.csv", **PRICES).facts)
    assert "divided by 'ajexdi'" in facts and "multiplied by 'trfd'" in facts


def with_events(split_name, dividend_name, is_adjusted):
    """Quotes with a 3-for-2 split and two dividends, and the total returns behind them."""
    index = panel(30).index
    split, dividend = pd.Series(0.0, index), pd.Series(0.0, index)
    split.iloc[10], dividend.iloc[[5, 20]] = 1.5, 0.83
    close = (90 * (1 + panel(30)["S00"]).cumprod() / split.replace(0, 1).cumprod()).round(2)
    total = (close + dividend) * split.replace(0, 1) / close.shift() - 1
    close = 71.3 * (1 + total.fillna(0)).cumprod() if is_adjusted else close
    frame = pd.DataFrame(
        {"Close": close, "Volume": 100, dividend_name: dividend, split_name: split}
    )
    return frame, total[1:].to_frame("data")


@pytest.mark.parametrize(
    ("split_name", "dividend_name", "is_adjusted"),
    [
        ("splitFactor", "divCash", False),
        ("Stock Splits", "Dividends", False),
        ("Stock Splits", "Dividends", True),
    ],
)
def test_events_are_applied_to_an_unadjusted_close_alone(
    split_name, dividend_name, is_adjusted, tmp_path
):
    frame, expected = with_events(split_name, dividend_name, is_adjusted)
    same(read_returns(saved(tmp_path, frame[::-1].to_csv()), **PRICES), expected)
    # Without a split, nothing shows that quotes under yfinance's headings are not its own.
    told = {"adjustments": "apply"} if split_name == "Stock Splits" and not is_adjusted else {}
    same(read_returns(saved(tmp_path, frame[11:].to_csv()), **PRICES, **told), expected[11:])
    assert bool(told) == any(
        "apply" in w for w in notes_of(tmp_path / "data.csv", **PRICES).warnings
    )
    as_text = frame.assign(**{split_name: frame[split_name].map({0: "", 1.5: "3:2"})})
    same(read_returns(saved(tmp_path, as_text.to_csv()), **PRICES), expected)
    same(
        read_returns(pd.concat({"data": frame, "other": frame}, axis=1), **PRICES)[["data"]],
        expected,
    )


def test_crsps_newer_names(tmp_path):
    text = (
        (FILES / "crsp_prc_cfacpr.csv")
        .read_text()
        .replace("date,TICKER,PRC,CFACPR", "MthCalDt,Ticker,MthPrc,MthCumFacPr")
    )
    same(read_returns(saved(tmp_path, text), **PRICES), expected_for("crsp_prc_cfacpr"))
    header = "PERMNO,DlyCalDt,DlyRet,DelRet\n"
    rows = "1,2020-01-02,0.01,-0.3\n1,2020-01-03,0.02,-0.3\n1,2020-01-06,-0.3,-0.3\n"
    assert list(read_returns(saved(tmp_path, header + rows))["1"]) == [0.01, 0.02, -0.3]


LANGUAGES = {
    "cp1252": ["Datum", "Eröffnung", "Hoch", "Tief", "Schlusskurs", "Stücke"],
    "utf-8": ["Date", "Ouverture", "Plus haut", "Plus bas", "Clôture", "Volume"],
    "cp1250": ["Data", "Otwarcie", "Najwyższy", "Najniższy", "Zamknięcie", "Wolumen"],
    "cp1251": ["Дата", "Откр.", "Макс.", "Мин.", "Цена", "Объём"],
    "cp932": ["日付", "始値", "高値", "安値", "終値", "出来高"],
    "cp949": ["일자", "시가", "고가", "저가", "종가", "거래량"],
    "cp950": ["日期", "開盤價", "最高價", "最低價", "收盤價", "成交股數"],
    "utf-16": [
        "Ημερομηνία",
        "Άνοιγμα",
        "Υψηλό",
        "Χαμηλό",
        "Κλείσιμο",
        "Όγκος",
    ],  # not in the vocabulary
}


def price_bars(close, rng):
    opens = (close.shift().bfill() * (1 + rng.normal(0, 0.002, len(close)))).round(4)
    high, low = np.maximum(opens, close) + 0.1, np.minimum(opens, close) - 0.1
    return [
        opens,
        high.round(4),
        low.round(4),
        close,
        pd.Series(rng.integers(10**5, 10**6, len(close)), close.index),
    ]


@pytest.mark.parametrize("seed", seeds(50))
def test_any_layout_in_any_language_gives_the_returns_or_advice_that_does(seed, tmp_path):
    rng = np.random.default_rng(seed)
    prices = (50 * (1 + panel(25, 3, seed)).cumprod()).round(4)
    encoding, words = list(LANGUAGES.items())[seed % len(LANGUAGES)]
    layout = ["files", "wide", "long", "side by side", "across"][seed % 5]
    separator, mark = [(",", "."), (";", ","), ("\t", "."), ("|", ",")][rng.integers(4)]
    spelling = ["%Y-%m-%d", "%d.%m.%Y", "%Y/%m/%d", "%m/%d/%y"][rng.integers(4)]
    if layout == "side by side":
        prices = prices.mask(rng.random(prices.shape) < 0.15)
    written = prices[:: rng.choice([1, -1])]
    written = written.set_axis(written.index.strftime(spelling)).rename_axis(words[0])
    if layout == "files":
        order = rng.permutation(5)
        bars = {name: price_bars(prices[name], rng) for name in prices}
        tables = {
            name: pd.DataFrame({words[1 + k]: own[k] for k in order}) for name, own in bars.items()
        }
        tables = {
            name: t.set_axis(t.index.strftime(spelling)).rename_axis(words[0]).reset_index()
            for name, t in tables.items()
        }
    elif layout == "long":
        tables = {"a": written.reset_index().melt(words[0], var_name="ISIN", value_name=words[4])}
    elif layout == "side by side":
        tables = {
            "a": pd.concat([written[name].dropna().reset_index() for name in written], axis=1)
        }
    elif layout == "across":
        tables = {"a": written.T.rename_axis("ISIN").reset_index()}
        tables["a"].insert(0, "Name", ["One Inc", "Two AG", "Three SA"])
    else:
        tables = {"a": written.reset_index()}
    for name, table in tables.items():
        saved(
            tmp_path,
            table.to_csv(sep=separator, decimal=mark, index=False),
            f"{name}.csv",
            encoding,
        )
    expected = (prices / prices.ffill().shift() - 1).dropna(how="all")
    same(following_advice(tmp_path, **(PRICES if seed % 3 else {})), expected)


def test_assets_that_keep_their_order_are_no_price_bar():
    prices = (1 + panel(200, 4)).cumprod() * [10, 50, 50, 400]
    assert read_returns(prices.reset_index(), **PRICES).shape == (199, 4)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("date,A\n01.02.24,10\n01.03.24,11\n", PRICES, 0.1),
        ("date,A\n01-02-2024 16:00,10\n01-03-2024 16:00,11\n", PRICES, 0.1),
        ("date,A\n2024-01-02,10\n2024-01-03,0\n2024-01-04,11\n", PRICES, 0.1),
        ("date,Close,Volume\n2024-01-02,10,5\n2024-01-03,11,5\n", {}, 0.1),
        ("date,id,ret\n2024-01-02,A,0.2\n2024-01-03,A,0.1\n", PRICES, 0.1),
        ("date,A\n2024-01-02,-0.01\n2024-01-03,0.1\n", PRICES, 0.1),
        ("date;A\n2024-01-02;-0\n2024-01-03;1.100\n", {}, 1.1),
        ("date,A\n" + "".join(f"2024-01-0{k},{10 * (-1) ** k}\n" for k in range(1, 7)), {}, 0.1),
        ("date,A\n" + "".join(f"2024-01-0{k},{100 * 1.1**k}\n" for k in range(1, 7)), {}, 0.1),
        ("date,A,B\n2024-01-02,0.1,-1.5\n2024-01-03,0.1,0\n2024-01-04,0.1,0.01\n", {}, 0.1),
    ],
)
def test_advice_gives_the_right_result(content, options, expected, tmp_path):
    with pytest.raises(DataError):
        read_returns(saved(tmp_path, content), **options)
    assert following_advice(tmp_path / "data.csv", **options).iloc[-1, 0] == pytest.approx(expected)


def test_a_refusal_mentions_a_guessed_code_page(tmp_path):
    with pytest.raises(DataError, match=r"oops.*read as cp1252"):
        read_returns(
            saved(tmp_path, "date,Société\n2024-01-02,1\n2024-01-03,oops\n", encoding="cp1252")
        )


@pytest.mark.parametrize("order", ["forward", "back", "shuffled"])
@pytest.mark.parametrize(("first_year", "years"), [(-101, 40), (-60, 50), (-120, 115)])
def test_two_digit_years_follow_the_rows_and_stay_in_the_past(first_year, years, order, tmp_path):
    frame = panel(years, 2).set_axis(
        pd.date_range(str(date.today().year + first_year), periods=years, freq="YE")
    )
    if order == "shuffled":
        frame = frame[:90] if years < 100 else frame[-90:]
    written = {
        "forward": frame,
        "back": frame[::-1],
        "shuffled": frame.sample(frac=1, random_state=0),
    }[order]
    if years > 100:  # a two-digit year is then there twice, in a month of its own
        frame = frame.set_axis(frame.index - pd.to_timedelta(np.arange(len(frame)) // 100, "D"))
        written = frame[::-1] if order == "back" else frame
    same(read_returns(saved(tmp_path, written.to_csv(date_format="%m/%d/%y"))), frame)


def test_a_date_next_week_is_a_century_ago(tmp_path):
    days = [date.today() + timedelta(k) for k in range(5, 9)]
    path = saved(tmp_path, "date,A\n" + "".join(f"{day:%d-%b-%y},-0.01\n" for day in days))
    assert read_returns(path).index[-1].year == days[-1].year - 100
    assert "Two-digit years" in notes_of(path).warnings[0]


def test_percent_cells_in_an_open_document(tmp_path):
    def row(*cells):
        inner = "".join(
            f"<table:table-cell office:value-type={c}</table:table-cell>" for c in cells
        )
        return f"<table:table-row>{inner}</table:table-row>"

    rows = [row('"string"><text:p>date</text:p>', '"string"><text:p>A</text:p>')]
    rows += [
        row(f'"date" office:date-value="2024-01-0{k}">', f'"percentage" office:value="-0.0{k}">')
        for k in (2, 3)
    ]
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    sheet = f'<table:table table:name="S">{"".join(rows)}</table:table>'
    body = f"<office:body><office:spreadsheet>{sheet}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{body}</office:document-content>"
        )
    assert list(read_returns(tmp_path / "a.ods", unit="percent")["A"]) == pytest.approx(
        [-0.02, -0.03]
    )


def test_a_rate_with_a_percent_sign_is_divided_once(tmp_path):
    path = saved(tmp_path, panel(20, 2).assign(bill="2.52%").to_csv())
    options = ReadOptions(risk_free={"column": "bill", "unit": "annual_percent"})
    assert open_source(path, None, None, options).rf == pytest.approx(1e-4)


SIDE = FILES / "side_returns.csv"
AS_SAVED = [None, *DIALECTS]


def side_file(file, folder, dialect):
    return FILES / file if dialect is None else resaved(file, folder, *dialect)


@pytest.mark.parametrize("dialect", AS_SAVED)
def test_a_constituent_list_gives_groups(dialect, tmp_path):
    allocator = GMV(
        groups=side_file("constituents_gics.csv", tmp_path, dialect),
        group_bounds={"Energy": (0.3, 0.3), "Utilities": (0.1, 0.1)},
    )
    weights = targets(backtest(SIDE, Strategy(LedoitWolf(), allocator, "s"), window=12), "s")
    assert np.allclose(weights["AAA"] + weights["BBB"], 0.3) and np.allclose(weights["CCC"], 0.1)


@pytest.mark.parametrize("dialect", AS_SAVED)
@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("broker_positions.csv", [0.4, 0.3, 0.15, 0.1, 0]),
        ("holdings_weight_percent.csv", [0.4, 0.3, 0.195, 0.1, 0.005]),
        ("holdings_weight_percent_small.csv", [0.0035, 0.0025, 0.0015, 0.001, 0.0005]),
    ],
)
def test_positions_give_holdings(file, expected, dialect, tmp_path):
    table = latest_weights(SIDE, [], window=12, holdings=side_file(file, tmp_path, dialect))
    assert list(table["held"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "cause"), [("AAA,\nBBB,0.5", "it is missing"), ("AAA,0.5\nAAA,0.5", "is listed twice")]
)
def test_a_weight_that_cannot_be_used_is_named(rows, cause, tmp_path):
    with pytest.raises(DataError, match=f"AAA .* but {cause}"):
        latest_weights(SIDE, [], window=12, holdings=saved(tmp_path, f"asset,weight\n{rows}"))


def test_holdings_without_a_row_are_a_warning(tmp_path, caplog):
    latest_weights(SIDE, [], window=12, holdings=saved(tmp_path, "asset,weight\n"))
    assert "nothing is taken as held" in caplog.text


@pytest.mark.parametrize("form", [*AS_SAVED, "wide", "long", "table"])
def test_membership_from_lists_and_from_weights(form, tmp_path):
    lists = pd.read_csv(FILES / "membership_ticker_lists.csv", index_col=0, parse_dates=True)[
        "tickers"
    ]
    weights, tables = lists.str.get_dummies(",") / 4, {}
    if form == "table":
        membership, tables = "index", {"index": weights}
    elif form == "wide":
        membership = saved(tmp_path, weights.replace(0, np.nan).to_csv())
    elif form == "long":
        membership = weights.reset_index().melt("date", var_name="ticker", value_name="weight")
    else:
        membership = side_file("membership_ticker_lists.csv", tmp_path, form)
    held = targets(
        backtest(SIDE, [], window=2, membership=membership, tables=tables), "equal-weight"
    )
    for day, asset in itertools.product(held.index, held):
        assert (held[asset][day] > 0) == (asset in lists.asof(day))
