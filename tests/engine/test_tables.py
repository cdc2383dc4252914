"""Dated tables, schedules, benchmarks and market impact: nothing can be known before its time."""

import numpy as np
import pandas as pd
import pytest
from helpers import account, assert_same_results, cli, panel, ragged, seeds, stocks, write_config

from rollfolio.datasets import DataError, Equity, Table, read_returns
from rollfolio.engine import ConfigError, backtest, compare, load_run
from rollfolio.estimators import Estimator, Factor, LedoitWolf, Sample, VolScaled
from rollfolio.strategies import (
    GMV,
    Allocator,
    BlackLitterman,
    Forecast,
    FromTable,
    Given,
    MeanVariance,
    Strategy,
)


def scores_for(returns, seed=0, share=0.4):
    """On some calendar days, with blank cells, in another order of assets."""
    rng = np.random.default_rng(seed)
    days = pd.date_range(returns.index[0] - pd.Timedelta(days=30), returns.index[-1])
    days = days[rng.random(len(days)) < share]
    frame = pd.DataFrame(rng.uniform(0.1, 1, (len(days), returns.shape[1])), days, list(returns))
    return frame.mask(rng.random(frame.shape) < 0.3).iloc[:, ::-1]


def seen_by_an_allocator(returns, table, **terms):
    seen = {}

    class Spy(Allocator):
        needs_estimate = False

        def allocate(self, estimate, context):
            seen[pd.Timestamp(context.date)] = context.table("t"), context.history("t")
            return np.zeros(len(context.assets))

    result = backtest(returns, Strategy(None, Spy()), tables={"t": table}, **terms)
    return seen, result


@pytest.mark.parametrize("kind", ["levels", "weights"])
@pytest.mark.parametrize(("lag", "max_age"), [(0, None), (3, None), (2, 6)])
def test_a_table_is_known_as_the_definition_says(kind, lag, max_age):
    returns = panel(600, 4)
    frame = scores_for(returns, share=0.7).drop(columns="S02")
    table = Table(frame, kind=kind, lag_days=lag, max_age_days=max_age)
    seen, result = seen_by_an_allocator(returns, table, window=5, rebalance=7)

    def known(day, asset):
        rows = frame[frame.first_valid_index() :].reindex(columns=list(returns))
        cells = (rows.fillna(0) if kind == "weights" else rows)[asset][
            : day - pd.Timedelta(days=lag)
        ].dropna()
        is_known = len(cells) and (max_age is None or (day - cells.index[-1]).days <= max_age)
        return cells.iloc[-1] if is_known else np.nan

    for day, (values, history) in seen.items():
        assert values == pytest.approx([known(day, asset) for asset in returns], nan_ok=True)
        assert list(history.index) == list(returns[:day].index[-5:])
        assert list(history["S01"]) == pytest.approx(
            [known(d, "S01") for d in history.index], nan_ok=True
        )
    has_stale = max_age is not None and kind == "levels"  # even a blank row renews the weights
    assert any("stale" in warning for warning in result.warnings) == has_stale


def test_a_return_belongs_to_its_own_bar_or_period():
    daily = panel(400, 2)
    seen, _ = seen_by_an_allocator(daily, Table(daily[::2], kind="returns"), window=4, rebalance=50)
    assert np.array_equal(
        seen[daily.index[3]][1], daily[::2].reindex(daily.index[:4]), equal_nan=True
    )
    monthly = (1 + daily).resample("ME").prod() - 1
    by_first_day = monthly.set_axis(monthly.index.to_period("M").to_timestamp())
    for bars in (monthly, by_first_day):
        for table in (daily, monthly, by_first_day, monthly.to_period("M")):
            seen, _ = seen_by_an_allocator(bars, Table(table, kind="returns"), window=6)
            assert np.allclose(seen[bars.index[6]][1], monthly[1:7])


@pytest.mark.parametrize("form", ["dict", "series", "file", "frame"])
def test_a_table_without_dates_holds_on_every_date(form, tmp_path):
    returns, values = panel(20, 3).set_axis([10107, 14593, 12490], axis=1), {14593: 2.0, 10107: 1.0}
    frame = pd.DataFrame({"permno": values.keys(), "value": values.values()})
    frame.to_csv(tmp_path / "t.csv", index=False)
    source = {
        "dict": values,
        "series": pd.Series(values),
        "file": tmp_path / "t.csv",
        "frame": frame,
    }[form]
    for known, history in seen_by_an_allocator(returns, source, window=3)[0].values():
        assert known == pytest.approx([1, 2, np.nan], nan_ok=True) and history.shape == (3, 2)


def everything_that_reads_tables():
    signal = FromTable(table="score", values="scores")
    views = BlackLitterman(weights="size", views="views")
    return [
        Strategy(
            LedoitWolf(),
            MeanVariance(forecast=signal, budget=0, turnover_penalty=1e-3),
            "signal",
            target_volatility=0.1,
        ),
        Strategy(
            LedoitWolf(),
            MeanVariance(forecast=views, exposure_bounds={"score": (0, 0.5)}),
            "views",
            rebalance=3,
        ),
        Strategy(
            VolScaled(estimator=Factor(factors="factors")),
            GMV(relative_to="size", max_weight=0.25),
            "tracker",
        ),
        Strategy(None, Given(table="w", normalise=True), "given", rebalance={"table": "w"}),
    ]


def tables_for(returns, seed):
    levels = {
        name: scores_for(returns, [seed, k])
        for k, name in enumerate(["score", "size", "views", "w", "volume"])
    }
    series = {
        "factors": panel(len(returns), 2, seed + 50),
        "index": panel(len(returns), 1, seed + 99),
    }
    return levels | {"views": levels["views"] / 5, "volume": levels["volume"] * 1e7} | series


LAGS = {"score": 4, "size": 1, "w": 2}
KINDS = {"w": "weights", "factors": "returns", "index": "returns"}
TERMS = {
    "window": 30,
    "rebalance": 5,
    "benchmark": "index",
    "capital": 1e6,
    "impact": {"table": "volume"},
    "cost_bps": 5,
}


def run_with(returns, frames, **terms):
    tables = {
        n: Table(f, kind=KINDS.get(n, "levels"), lag_days=LAGS.get(n, 0)) for n, f in frames.items()
    }
    return backtest(returns, everything_that_reads_tables(), tables=tables, **TERMS | terms)


@pytest.mark.parametrize("seed", seeds(5))
def test_changing_the_tables_future_never_moves_the_past(seed):
    returns = ragged(seed) if seed % 2 else panel(130, 9, seed)
    frames, cut = (
        tables_for(returns, seed),
        returns.index[np.random.default_rng(seed).integers(50, 110)],
    )
    changed = {}
    for name, frame in frames.items():
        last_kept = cut - pd.Timedelta(days=LAGS.get(name, 0))
        later = tables_for(returns, seed + 10)[name]
        changed[name] = pd.concat([frame[:last_kept], later[later.index > last_kept]])
    one, other = run_with(returns, frames), run_with(returns, changed)
    assert set(one.summary["status"]) == {"ok"}
    for table in ("returns", "weights", "rebalances"):
        before = [
            run.table(table)
            .query("date <= @cut", local_dict={"cut": cut})
            .drop(columns="turnover" if table == "rebalances" else [])
            .reset_index(drop=True)
            for run in (one, other)
        ]
        pd.testing.assert_frame_equal(*before, check_exact=True)
    moved = (one.returns_wide() != other.returns_wide()).any()
    assert moved.all()


def test_tables_reach_workers():
    returns = panel(130, 9)
    frames = tables_for(returns, 0)
    assert_same_results(run_with(returns, frames), run_with(returns, frames, jobs=2))


COUNTING_PLUGIN = """
import numpy as np
from rollfolio.estimators import Estimate, Estimator, register

@register("reader")
class Reader(Estimator):
    needs_context = True
    letter: str

    def fit(self, returns, context):
        with open("fits.log", "a") as log:
            log.write(self.letter)
        return Estimate(returns.mean(axis=0), np.diag(context.table("t" + self.letter)))
"""


def test_editing_a_table_refits_only_what_read_that_part_of_it(tmp_path):
    (tmp_path / "plugin.py").write_text(COUNTING_PLUGIN)
    frame = panel().abs()
    top = 'plugins = ["plugin.py"]\ntables = { ta.path = "a.csv", tb.path = "b.csv" }'
    estimators = [f'name = "reader"\nletter = "{letter}"\nlabel = "{letter}"' for letter in "ab"]
    write_config(tmp_path, estimators, top=top, backtest="window = 10")

    def fits():
        (tmp_path / "fits.log").write_text("")
        cli(tmp_path, "run", "config.toml", "--no-report", "--jobs", 1)
        return (tmp_path / "fits.log").read_text()

    for name in "ab":
        frame.to_csv(tmp_path / f"{name}.csv")
    assert sorted(fits()) == ["a"] * 110 + ["b"] * 110
    frame.iloc[-2, 0] *= 2
    frame.to_csv(tmp_path / "b.csv")
    assert fits() == "b" * (110 - 96)
    weights = load_run(tmp_path / "runs/out/config").weights_wide("b+gmv").iloc[-1]
    assert list(weights) == pytest.approx(list(1 / frame.iloc[-2] / (1 / frame.iloc[-2]).sum()))
    shown = cli(tmp_path, "check", "config.toml").stdout
    assert "Table 'tb' (levels): 120 dates from 2019-01-01" in shown and "Coverage 100.0%" in shown


class MustNotFit(Estimator):
    def fit(self, returns):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"scores": panel()}, "no table 'score'. Did you mean 'scores'"),
        ({"score": "nowhere.csv"}, "table 'score': file not found"),
        (
            {"score": pd.concat([panel(), 2 * panel()[:1]])},
            "table 'score': S00 has two values on 2019-01-01",
        ),
        ({"score": panel().replace(panel().iloc[3, 1], np.inf)}, "S01 is infinite on 2019-01-04"),
    ],
)
def test_a_bad_table_is_refused_before_any_fit(tables, message):
    strategy = Strategy(MustNotFit(), MeanVariance(forecast=FromTable(table="score")))
    with pytest.raises((ConfigError, DataError), match=message):
        backtest(panel(), strategy, window=20, tables=tables)


def warnings_for(returns, signal, lag_days=0):
    strategy = Strategy(LedoitWolf(), MeanVariance(forecast=FromTable(table="s", values="scores")))
    tables = {"s": Table(signal, lag_days=lag_days)}
    return " ".join(backtest(returns, strategy, window=40, rebalance=200, tables=tables).warnings)


def test_a_signal_that_is_shifted_the_wrong_way_raises_the_alarm():
    market = Equity(n_assets=60, periods=750, signal_ic=0.2)
    returns = read_returns(market=market)
    months = returns.rolling(21).sum()
    assert "look-ahead" in warnings_for(returns, returns.shift(-1))
    assert "look-ahead" in warnings_for(returns, -months.shift(-21)[::21])
    for honest in (returns, months, market.tables()["signal"].frame):
        assert "look-ahead" not in warnings_for(returns, honest)
    assert "look-ahead" not in warnings_for(returns, months.shift(-21)[::21], lag_days=31)


def test_a_table_in_another_spelling_shows_both():
    text = warnings_for(panel(), panel().add_suffix(" US"))
    assert "matches only 0 of the data's 6" in text and "S00 US" in text and "has S00," in text


def test_observed_factors_match_a_regression():
    returns, factors, seen = panel(80, 7), panel(80, 2, 5), []

    class Keep(Allocator):
        def allocate(self, estimate, context):
            seen.append(estimate.covariance)
            return np.zeros(7)

    strategy = Strategy(Factor(factors="f", residuals=Sample()), Keep())
    backtest(returns, strategy, window=60, rebalance=99, tables={"f": factors})
    design = np.column_stack([np.ones(60), factors[:60]])
    slopes = np.linalg.lstsq(design, returns[:60])[0]
    residuals = returns[:60].to_numpy() - design @ slopes
    assert np.allclose(
        seen[0],
        slopes[1:].T @ np.cov(factors[:60].T, ddof=0) @ slopes[1:] + np.cov(residuals.T, ddof=0),
        atol=1e-14,
    )


def test_given_weights_are_traded_when_they_become_known():
    returns = panel(30, 3)
    rows = pd.DataFrame(
        {
            "date": returns.index[[0, 0, 9]],
            "ticker": ["S00", "S02", "S01"],
            "weight": [0.5, 0.25, 1],
        }
    )
    strategy = Strategy(None, Given(table="w"), "mine", rebalance={"table": "w"})
    result = backtest(
        returns, strategy, window=1, tables={"w": Table(rows, kind="weights", lag_days=1)}
    )
    net = account(result, "mine")["net"]
    assert net.iloc[0] == 0 and net.iloc[1] == pytest.approx(returns.iloc[2] @ [0.5, 0, 0.25])
    assert np.allclose(net[10:], returns["S01"][11:])


def test_a_benchmark_is_a_row_and_the_baseline(tmp_path):
    returns = panel(200)
    index = (returns.mean(axis=1) + panel(200, 1, 7)["S00"] / 3).rename("SPX")
    strategy = Strategy(LedoitWolf(), GMV(), "s")
    result = backtest(
        returns,
        strategy,
        window=50,
        benchmark=index,
        risk_free=0.03,
        cost_bps=20,
        out=tmp_path / "a",
    )
    net, row = result.returns_wide(), result.summary.set_index("strategy").loc["s"]
    assert np.array_equal(net["SPX"], index[50:])
    active, (beta, alpha) = (
        net["s"] - net["SPX"],
        np.polyfit(net["SPX"] - 0.03 / 252, net["s"] - 0.03 / 252, 1),
    )
    expected = [active.std() * 252**0.5, active.mean() / active.std() * 252**0.5, beta, 252 * alpha]
    assert list(row[["tracking_error", "information_ratio", "beta", "alpha"]]) == pytest.approx(
        expected
    )
    assert compare(result).baseline == "SPX"
    assert "The benchmark is SPX" in (tmp_path / "a/tearsheets/s.html").read_text("utf-8")
    for wrong, message in [
        (index[:150], "no return on 50 of"),
        (100 * index, "percent"),
        (returns, "one column"),
    ]:
        with pytest.raises(DataError, match=message):
            backtest(returns, [], window=50, benchmark=wrong)


NAME = "signal"


class ByConstant(Forecast):
    def predict(self, estimate, context):
        return np.nan_to_num(context.table(NAME)) / 100


class Ranked(Allocator):
    table: str = NAME

    def allocate(self, estimate, context):
        values = np.nan_to_num(context.table(self.table))
        return values - values.mean()


@pytest.mark.parametrize(
    "allocator", [MeanVariance(forecast=ByConstant()), Ranked()], ids=["forecast", "allocator"]
)
def test_the_look_ahead_alarm_covers_every_table_that_a_plugin_reads(allocator):
    returns = stocks(400, 30)
    tables = {NAME: Table(returns.shift(-1))}
    mine = Strategy(LedoitWolf(), allocator)
    result = backtest(returns, mine, window=100, rebalance=21, tables=tables)
    assert any("look-ahead" in warning for warning in result.warnings)


def test_a_table_of_returns_is_known_only_after_its_lag():
    returns = panel(30, 2, freq="D")
    seen, _ = seen_by_an_allocator(returns, Table(returns, kind="returns", lag_days=3), window=5)
    for day, (values, _) in seen.items():
        assert list(values) == list(returns.loc[day - pd.Timedelta(days=3)])


def test_a_value_by_asset_that_is_no_number_is_refused_by_name():
    with pytest.raises(DataError, match="of S01 must be a number"):
        backtest(panel(), [], window=1, tables={"x": {"S00": "1.5", "S01": "ten"}})


@pytest.mark.parametrize("option", [{"missing_values": ["halted"]}, {"exclude": ["S01"]}])
def test_text_by_asset_may_be_declared_missing_or_left_out(option):
    table = Table({"S00": 1, "S01": "halted", "S02": 3}, **option)
    given = Strategy(None, Given(table="x", normalise=True), "given")
    weights = backtest(panel(), given, window=1, tables={"x": table}).weights_wide("given")
    assert weights.iloc[-1].tolist() == [0.25, 0, 0.75, 0, 0, 0]


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ([np.inf], {"exclude": ["S01"]}),
        ([0.1, 0.2], {"exclude": ["S01"]}),
        ([np.inf], {"missing_values": ["inf"]}),
        ([-99.0], {"missing_values": [-99]}),
        ([-9999.0], {"missing_values": ["-9,999"]}),
        ([9999.0], {"missing_values": ["-99", " 9999"]}),
        ([99.99], {"missing_values": 99.99}),
        (["halted "], {"missing_values": ["halted "]}),
        (["halted "], {"missing_values": ["halted"]}),
        ([" "], {}),
    ],
)
def test_values_that_are_left_out_are_not_checked(cells, options, as_file, tmp_path):
    assets = pd.Index(["S00", *["S01"] * len(cells), "S02"], name="asset")
    values = pd.Series([0.6, *cells, 0.4], assets, name="score")
    values.to_csv(file := tmp_path / "scores.csv")
    table = Table(file if as_file else values, **options)
    seen, _ = seen_by_an_allocator(panel().iloc[:5, :3], table, window=1)
    np.testing.assert_array_equal(seen[max(seen)][0], [0.6, np.nan, 0.4])


def test_a_cost_that_is_a_code_for_missing_is_refused_by_name():
    costs = {"path": {"S00": 5, "S01": -99.0}, "missing_values": ["-99.00"]}
    with pytest.raises(DataError, match=r"S01 must have exactly one cost_bps.*missing"):
        backtest(panel(), [], window=1, asset_cost_bps=costs)


@pytest.mark.parametrize("kind", ["weights", "levels"])
@pytest.mark.parametrize(("values", "options"), [({}, {}), ({"S00": 1.0}, {"exclude": ["S00"]})])
def test_a_table_that_names_no_asset_is_warned_of(values, options, kind):
    tables = {"t": Table(values, kind=kind, **options)}
    result = backtest(panel(), Strategy(None, Given(table="t")), window=1, tables=tables)
    assert "empty-table" in {warning.code for warning in result.warnings}


def test_a_weight_without_an_asset_is_warned_of():
    tables = {"t": Table(pd.Series([0.5, 0.3, 0.2], ["S00", None, "S02"]), kind="weights")}
    result = backtest(panel(), Strategy(None, Given(table="t")), window=1, tables=tables)
    assert any("not in the data" in warning for warning in result.warnings)


@pytest.mark.parametrize(("key", "name"), [("", ""), (np.float64("nan"), "nan")])
def test_a_value_without_an_asset_can_be_excluded(key, name):
    table = Table({"S00": 0.6, key: 9.0, "S02": 0.4}, exclude=[name])
    seen, _ = seen_by_an_allocator(panel().iloc[:5, :3], table, window=1)
    np.testing.assert_array_equal(seen[max(seen)][0], [0.6, np.nan, 0.4])


def test_a_code_for_missing_is_found_in_single_precision():
    returns = panel().iloc[:5, :3].copy()
    returns.iloc[2, 1] = 0.99
    read = read_returns(returns.astype("float32"), missing_values=[0.99])
    np.testing.assert_array_equal(read.isna(), returns == 0.99)
    scores = pd.Series([0.5, 99.99, 1e8], list(returns), dtype="float32")
    table = Table(scores, missing_values=[99.99, 99_999_999, 1e300])
    seen, _ = seen_by_an_allocator(returns, table, window=1)
    np.testing.assert_array_equal(seen[max(seen)][0], [0.5, np.nan, 1e8])
