import csv
import gzip
import io
import subprocess
import sys
import zipfile

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import DATA, panel, seeds, stocks

from rollfolio.datasets import DataError, limits, read_returns
from rollfolio.datasets.reading import table, text

SAMPLES = DATA / "samples"
PRICES = {"kind": "prices"}


def same(actual, expected):
    pd.testing.assert_frame_equal(
        actual, expected, atol=1e-9, rtol=0, check_index_type=False, check_names=False
    )


def long(frame):
    return frame.reset_index().melt("date", var_name="asset", value_name="return").dropna()


def read_text(folder, content, **options):
    (folder / "data.csv").write_text(content, encoding="utf-8")
    return read_returns(folder / "data.csv", **options)


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("two_header_rows.csv", PRICES, "daily"),
        ("two_header_rows_by_ticker_tz.csv", PRICES, "daily"),
        ("tokyo_midnight.csv", PRICES, "daily"),
        ("long_ohlcv.csv", PRICES, "daily"),
        ("european.csv", PRICES, "daily"),
        ("terminal_export.xlsx", PRICES, "daily"),
        ("AAA.csv", PRICES, "single"),
        ("stacked_tables_percent.csv", {"unit": "percent"}, "monthly"),
        ("long_permno.csv", {}, "permno"),
    ],
)
def test_vendor_samples(file, options, expected):
    clean = pd.read_csv(SAMPLES / f"expected_{expected}.csv", index_col=0, parse_dates=True)
    same(read_returns(SAMPLES / file, **options), clean)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("ambiguous_dates.csv", "column 'date'.*date_format"),
        ("conflicting_rows.csv", "AAA.*2024-03-05"),
        ("two_header_rows.csv", 'kind = "prices"'),
        ("european.csv", 'kind = "prices"'),
        ("stacked_tables_percent.csv", 'unit = "percent"'),
        ("AAB.csv", "file not found.*AAA.csv"),
    ],
)
def test_samples_that_are_refused(file, message):
    with pytest.raises(DataError, match=message):
        read_returns(SAMPLES / file)


def write_in_a_random_dialect(frame, folder, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, mark, missing = (
        pick(",", ";", "\t", "|"),
        pick(".", ","),
        pick("", "NA", "#N/A", "null", ".", "-", "-99.99"),
    )
    date_format = pick(
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%d-%b-%y",
        "%b %d, %Y",
        "%Y/%m/%d 16:00:00-05:00",
        "%A, %d %B %Y",
    )
    style, case = (
        pick("decimal", "percent", "sign", "exponent"),
        pick(str.lower, str.upper, str.title),
    )

    def number(value):
        forms = {
            "decimal": f"{value:.6f}",
            "percent": f"{100 * value:.4f}",
            "sign": f"{value:+.4%}",
            "exponent": f"{value:.6E}",
        }
        cell = missing if np.isnan(value) else forms[style]
        return cell if cell == "." else cell.replace(".", mark)

    if pick(True, False):
        header = [
            case(word)
            for word in (pick("ticker", "symbol", "asset"), "date", pick("ret", "return"))
        ]
        rows = [
            [a, f"{d:{date_format}}", number(v)]
            for d, row in frame.iterrows()
            for a, v in row.items()
        ]
    else:
        header = [pick(case("date"), ""), *frame.columns]
        rows = [[f"{d:{date_format}}", *map(number, row)] for d, row in frame.iterrows()]
    rows = pick(rows, rows[::-1], [rows[k] for k in rng.permutation(len(rows))])
    rows.insert(rng.integers(len(rows)), pick([], [""] * len(header)))
    above = pick(
        [], [["Monthly report, März 2024"], []], [["Source", "a vendor"], ["As of", "2024-03-22"]]
    )
    below = pick([], [[], ["© A vendor; all rights reserved"]])
    output = io.StringIO()
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(
        output, delimiter=separator, quoting=quoting, lineterminator=pick("\n", "\r\n", "\r")
    )
    writer.writerows([*above, header, *rows, *below])
    content = output.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))
    path = folder / pick("data.csv", "data.txt", "data.csv.gz", "data.zip")
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner/data.csv", content)
    else:
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path, "percent" if style == "percent" else "decimal"


@pytest.mark.parametrize("seed", seeds(45))
def test_a_random_panel_survives_a_random_dialect(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = sorted(
        rng.choice(
            ["NA", "BRK.B", "Société G", 'a "b"', "LOW", "007", "x;y,z", "<b>"],
            rng.integers(2, 6),
            replace=False,
        ).tolist()
    )
    frame = panel(
        rng.integers(20, 50), len(names), seed, freq=["B", "ME", "W-FRI"][seed % 3]
    ).round(6)
    frame = frame.set_axis(names, axis=1).mask(rng.random(frame.shape) < 0.1).dropna(how="all")
    path, unit = write_in_a_random_dialect(frame, tmp_path, rng)
    same(read_returns(path, unit=unit), frame)


@pytest.mark.parametrize("shape", ["wide", "long"])
@pytest.mark.parametrize(
    "form", ["parquet", "glob", "partitions", "table", "query", "xlsx", "pandas", "arrow"]
)
def test_every_container_gives_the_same_table(form, shape, tmp_path, monkeypatch):
    monkeypatch.setattr("rollfolio.datasets.reading.cells.BLOCK_CELLS", 500)
    monkeypatch.setattr(table, "BATCH_CELLS", 300)
    frame = panel(400, 4).set_axis(['"; DROP', "A b.c", "a", "a'[x]"], axis=1)
    rows = (long(frame) if shape == "long" else frame.reset_index()).sample(frac=1, random_state=0)
    source, options = tmp_path / "data [1]", {}
    if form == "parquet":
        rows.to_parquet(source)
    elif form == "glob":
        for year, part in rows.groupby(rows["date"].dt.year):
            part.to_parquet(tmp_path / f"{year}.parquet")
        source = tmp_path / "*.parquet"
    elif form == "partitions":
        rows.assign(year=rows["date"].dt.year).to_parquet(
            source, partition_cols=["year", "asset"][: 1 + (shape == "long")]
        )
    elif form in ("table", "query"):
        with duckdb.connect(source) as connection:
            connection.execute('CREATE TABLE "my ""t""" AS FROM rows; CREATE TABLE other (x INT)')
        options = {"table": 'my "t"'} if form == "table" else {"query": 'FROM "my ""t"""'}
    elif form == "xlsx":
        rows.to_excel(source := tmp_path / "data.xlsx", index=False, startrow=2)
    else:
        source = rows if form == "pandas" else pa.Table.from_pandas(rows, preserve_index=False)
    same(read_returns(source, **options), frame)


def test_a_folder_with_a_file_per_asset(tmp_path):
    prices = 100 * (1 + panel(30, 3)).cumprod()
    for name in prices:
        pd.DataFrame({"Open": 1.0, "Close": 2.0, "Adj Close": prices[name], "Volume": 5}).to_csv(
            tmp_path / f"{name}.csv"
        )
    (tmp_path / "README.txt").write_text("Prices")
    same(read_returns(tmp_path, **PRICES), prices.pct_change()[1:])


@pytest.mark.parametrize("form", ["frame", "parquet", "xlsx", "flat"])
def test_two_level_columns(form, tmp_path):
    prices = 100 * (1 + panel(30, 3)).cumprod()
    source = pd.concat({"Close": prices + 1, "Adj Close": prices, "Volume": 0 * prices}, axis=1)
    if form == "flat":
        source = source.set_axis([f"{asset}.{field}" for field, asset in source], axis=1)
    elif form != "frame":
        getattr(source, "to_excel" if form == "xlsx" else "to_parquet")(
            source := tmp_path / f"a.{form}"
        )
    same(read_returns(source, **PRICES), prices.pct_change()[1:])


def test_a_zoned_parquet_keeps_its_local_dates(tmp_path):
    panel().tz_localize("Asia/Tokyo").to_parquet(tmp_path / "tokyo.parquet")
    same(read_returns(tmp_path / "tokyo.parquet"), panel())


@pytest.mark.parametrize("ending", ["", "\n\nSource: a vendor\n", "Total,1,2,3,4,5,6\n"])
def test_a_large_file_reads_alike_whether_tidy_or_not(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LARGE_BYTES", 0)
    same(read_text(tmp_path, "A title\n\n" + panel(400).to_csv() + ending), panel(400))


@pytest.mark.parametrize("line", [1, 2, 9])
@pytest.mark.parametrize(
    "remark", ["holiday,closed,closed", ",NA,NA", "date,S00,S01", '"Page 2\r\nof 3"']
)
def test_a_remark_inside_the_table_loses_no_row(remark, line, tmp_path):
    lines = panel(20, 2).to_csv().splitlines()
    same(read_text(tmp_path, "\n".join([*lines[:line], remark, *lines[line:]])), panel(20, 2))


@pytest.mark.parametrize("names", [["Low", "Value", "High"], ["OPEN", "LOW", "RET", "ID"]])
def test_assets_may_be_named_like_fields(names, tmp_path):
    frame = panel(20, len(names)).set_axis(names, axis=1)
    same(read_text(tmp_path, frame.to_csv()), frame)


def test_dates_across_the_page(tmp_path):
    same(read_text(tmp_path, panel(30).T.to_csv()), panel(30))


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d/%m/%Y"])
def test_only_one_reading_gives_a_regular_calendar(spelling, tmp_path):
    frame = panel(40, freq="MS")
    same(read_text(tmp_path, frame[::-1].to_csv(date_format=spelling)), frame)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            "date;A\n2024-01-02;1.234\n2024-01-03;987\n",
            "decimal mark or a thousands",
            {"decimal": ","},
        ),
        (
            "date,A\n2024-01-02,10\n2024-01-03,oops\n2024-01-04,11\n",
            "'oops'.*A, 2024-01-03",
            {"missing_values": ["oops"]},
        ),
        ("date,A\n01/02/24,10\n01/03/24,11\n", "ambiguous", {"date_format": "%m/%d/%y"}),
        (
            "date,A,B\n2024-01-02,1,2\n2024-13-03,1,2\n2024-01-04,1,2\n",
            "'2024-13-03' on line 3",
            None,
        ),
        ("date,A\n2024-02-30,9\n2024-03-01,1\n2024-03-04,2\n", "2024-02-30", None),
        ("date,A\n13/01/2024,1\n01/14/2024,2\n", "mixes day-first and month-first", None),
        ("date,A\n2024-01-02,10\n2024-01-03,1,000\n2024-01-04,10\n", "line 3 has 3 cells", None),
        ("2024-01-02,1,2\n2024-01-03,1,2\n", "no header", None),
        ("date,A\n2024-01-02,-0.01\n2024-01-03,0.02\n", 'kind = "returns"', None),
        (
            "date,A\n2024-01-02,5\n2024-01-03,0\n2024-01-04,6\n",
            "price of zero",
            {"missing_values": [0]},
        ),
        (
            "date,x,y,close\n2024-01-02,A1,b1,5\n2024-01-03,A1,b1,6\n",
            "asset_column",
            {"asset_column": "x"},
        ),
        (
            "date,id,close\n2024-01-02,A,5\n2024-01-03,a,6\n2024-01-04,A,7\n",
            "spelled two ways",
            {"assets": ["A", "a"]},
        ),
        (
            "date,A,B,date\n2024-01-02,1,2,2024-01-03\n2024-01-03,1,2,2024-01-04\n",
            "each have their own",
            None,
        ),
        (
            "date,A\n2024-01-02,new\n2024-01-03,1\n2024-01-04,2\n",
            "'new'",
            {"missing_values": ["new"]},
        ),
        ("date,A\nyesterday,1.5\n2024-01-03,1\n2024-01-04,2\n", "'yesterday'", None),
        ("", "empty", None),
    ],
)
def test_a_refusal_names_the_cause_and_its_cure_works(content, message, cure, tmp_path):
    with pytest.raises(DataError, match=message):
        read_text(tmp_path, content, **PRICES)
    assert cure is None or len(read_text(tmp_path, content, **PRICES, **cure)) == 1


def test_a_price_after_a_gap_books_the_whole_move(tmp_path):
    content = "date,A,B\n2024-01-02,10,1\n2024-01-03,,1\n2024-01-04,12,1\n"
    assert read_text(tmp_path, content, **PRICES)["A"].tolist() == pytest.approx(
        [np.nan, 0.2], nan_ok=True
    )


def test_selection_by_asset_and_date():
    frame = panel()
    same(
        read_returns(frame, assets=["S03", "S01"], start="2019-02-01", end="2019-02-28"),
        frame.loc["2019-02", ["S03", "S01"]],
    )
    with pytest.raises(DataError, match="no 's3'"):
        read_returns(frame, exclude=["s3"])
    with pytest.raises(DataError, match="Did you mean 'exclude'"):
        read_returns(frame, exlude=["S03"])


@pytest.mark.parametrize(
    "query", ["DROP TABLE t", "COPY t TO 'copy.csv'", "CREATE TABLE u AS FROM t; FROM t"]
)
def test_a_users_database_is_never_written(query, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("data.duckdb") as connection:
        connection.from_df(long(panel())).create("t")
    before = (tmp_path / "data.duckdb").read_bytes()
    with pytest.raises(DataError, match=r"SELECT|read-only"):
        read_returns("data.duckdb", query=query)
    assert (tmp_path / "data.duckdb").read_bytes() == before and not (
        tmp_path / "copy.csv"
    ).exists()


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "RATIO_APPLIES_FROM", 2**20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 2**23))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0" * 2**23)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(DataError, match="unpacks to more than"):
            read_returns(tmp_path / name)
    with pytest.raises(DataError, match="50,001 assets"):
        read_returns(pd.DataFrame({"date": "2024-01-02", "asset": np.arange(50_001), "ret": 0.01}))
    with pytest.raises(DataError, match="40,000 assets need about 95 GiB"):
        limits.fits_in_memory(40_000)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_assets": 0}, "^n_assets: should be greater than or equal to 1"),
        ({"sector": 3}, "Did you mean 'sectors'"),
        ({"n_assets": 2, "periods": 10**10}, "at most 200,000 periods"),
        ({"n_assets": 10**6}, "1,000,000 assets need"),
    ],
)
def test_a_market_with_bad_settings_is_refused(settings, message):
    with pytest.raises(DataError, match=message):
        read_returns(market={"name": "equity", **settings})


def test_a_wide_parquet_file_is_read_whole_in_groups_of_columns(tmp_path):
    returns = stocks(350, 75).mask(lambda frame: frame.abs() < 0.001)
    returns.assign(rate=1e-4).to_parquet(tmp_path / "wide.parquet")
    read = read_returns(tmp_path / "wide.parquet", exclude=["S030"], risk_free={"column": "rate"})
    assert list(read) == [name for name in returns if name != "S030"]
    assert np.array_equal(read, returns[list(read)], equal_nan=True)


def test_a_file_is_read_in_jupyter_without_ipywidgets():
    panel().to_parquet("returns.parquet")
    code = (
        "import sys, types; shell = types.SimpleNamespace(config={'IPKernelApp': {}}); "
        "sys.modules['IPython'] = types.SimpleNamespace(get_ipython=lambda: shell); "
        "sys.modules['ipywidgets'] = None; "
        "import rollfolio; print(rollfolio.read_returns('returns.parquet').shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(120, 6)"
