"""Risk-free rates, suspect cells, `check` and `import`."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cli, market, on_weekdays, panel, real, targets, with_dates, write_config

from rollfolio.datasets import DataError, export, read_returns
from rollfolio.datasets.source import panel_of
from rollfolio.engine import backtest, load_run
from rollfolio.engine.spec.config import bundled


def test_the_last_known_rate_carries_over_a_holiday():
    rate = {"path": DATA / "samples" / "bill_rate.csv", "unit": "annual_percent"}
    returns = read_returns(DATA / "samples" / "expected_daily.csv", risk_free=rate)
    rf = backtest(returns, [], window=2).returns.set_index("date")["rf"] * 25200
    assert list(rf["2024-03-08":"2024-03-12"]) == pytest.approx([5.24, 5.24, 5.26])
    with pytest.raises(DataError, match="dates have changed"):
        backtest(returns[::2], [], window=2)
    with pytest.raises(DataError, match="Set its `unit`"):
        read_returns(returns, risk_free={"path": rate["path"]})


@pytest.mark.parametrize(
    ("freq", "periods"), [("B", 252), ("D", 365), ("W", 52), ("MS", 12), ("QE", 4), ("YE", 1)]
)
def test_periods_per_year_are_inferred(freq, periods):
    assert panel_of(panel(40, freq=freq)).periods_per_year == periods


def test_suspect_data_is_named():
    returns = panel(600)
    returns.iloc[250:262, 0] = 0.0  # across two blocks
    returns.iloc[100, 1] = -0.502
    returns.iloc[[255, 257], 2] = -0.99, 98.0
    returns["COPY"] = returns["S03"]
    with pytest.raises(DataError, match=r'exclude = \["S02"\]'):
        read_returns(returns)
    assert read_returns(returns, bad_returns="missing").isna().sum().to_dict() == dict.fromkeys(
        returns, 0
    ) | {"S02": 2}
    warnings = " ".join(backtest(returns, [], window=500, bad_returns="keep").warnings)
    for expected in ("S00 (12 periods)", "splits: S01 -50%", "S03 = COPY", "2 bad return(s) kept"):
        assert expected in warnings
    assert backtest(panel(600), [], window=500).warnings == []


def test_the_corrupt_stocks_of_the_monthly_panel(tmp_path):
    file = real("sp500_monthly.parquet")
    found = cli(tmp_path, "check", file, status=2).stdout
    bad = found.split("Bad returns\n")[1].split("Warnings")[0]
    assert {line.split(":")[0].strip() for line in bad.splitlines()} == {"DXC", "WELL", "WBA", "ES"}
    data = f"path = '{file}'\nrisk_free = {{ column = 'IRX', unit = 'annual_percent' }}"
    write_config(tmp_path, data=data, backtest="window = 120\nrebalance = 12")
    assert "exclude = [" in cli(tmp_path, "run", "config.toml", status=2).stderr
    cli(
        tmp_path,
        "run",
        "config.toml",
        "--no-report",
        "--set",
        "data.exclude=['DXC','WELL','WBA','ES']",
    )


def test_the_whole_grid_runs_while_stocks_list(tmp_path):
    file = real("us20_prices.csv")
    grid = bundled()["demo"].read_text("utf-8").split("[backtest]")[1]
    (tmp_path / "us.toml").write_text(f"[data]\npath = '{file}'\nkind = 'prices'\n[backtest]{grid}")
    years = "--set", "data.start=2010-01-01", "--set", "data.end=2015-06-30"
    cli(tmp_path, "run", "us.toml", "--no-report", *years)
    run = load_run(tmp_path / "runs/out/us")
    assert list(run.summary["status"]) == ["ok"] * 11
    assert list(run.universe["size"].iloc[[0, -1]]) == [17, 20]
    assert targets(run, "poet+gmv")["FB"].ne(0).idxmax() == pd.Timestamp("2012-11-30")


@pytest.mark.parametrize("name", ["clean.parquet", "clean.duckdb"])
def test_import_writes_what_was_read(name, tmp_path):
    source = DATA / "samples" / "european.csv"
    cli(tmp_path, "import", source, name, "--kind", "prices")
    pd.testing.assert_frame_equal(
        read_returns(tmp_path / name), read_returns(source, kind="prices")
    )
    assert "exists" in cli(tmp_path, "import", source, name, "--kind", "prices", status=2).stderr
    assert "Nothing is suspect" in cli(tmp_path, "check", name).stdout


@pytest.mark.parametrize("name", ["clean.parquet", "clean.duckdb"])
def test_a_failed_import_leaves_no_file(name, tmp_path, monkeypatch):
    batches = export._batches

    def then_a_full_disk(*arguments):
        yield next(batches(*arguments))
        raise OSError("No space left on device")

    monkeypatch.setattr(export, "_batches", then_a_full_disk)
    with pytest.raises(OSError, match="No space"):
        export.write_panel(panel_of(panel(600)), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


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


def test_a_market_that_trades_six_days_a_week_is_annualised_so():
    dates = pd.bdate_range("2019-01-06", periods=900, freq="C", weekmask="Sun Mon Tue Wed Thu Fri")
    result = backtest(market(dates=dates), [], window=40, rebalance=10)
    assert result.manifest["data"]["periods_per_year"] == pytest.approx(313, rel=0.02)
