"""One more day of data, orders in shares, comparisons as files, and other people's pipelines."""

import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT, assert_same_results, cli, panel, ragged, targets, write_config
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator as check_with_sklearn

from rollfolio.datasets import DataError
from rollfolio.engine import ConfigError, backtest, compare, latest_weights, load_run
from rollfolio.estimators import LedoitWolf, Space, VolScaled
from rollfolio.strategies import GMV, Strategy

STRATEGIES = [
    Strategy(Space(), GMV(), "space"),
    Strategy(Space(), GMV(long_only=True), "slow", rebalance=7),
    Strategy(LedoitWolf(), GMV(max_turnover=0.1), "capped", target_volatility=0.1),
]
TERMS = {"window": 30, "cost_bps": 10, "risk_free": 0.02}


def fitted(result):
    return result.manifest["work"]["windows"] - result.manifest["work"]["reused"]


@pytest.mark.parametrize("delay", [0, 2])
def test_more_rows_fit_only_the_last_chunk_and_equal_a_fresh_run(delay, tmp_path, no_pages):
    returns, terms = ragged(3, 140), TERMS | {"delay": delay}
    for rows in (125, 126, 127, 129, 140):
        result = backtest(returns[:rows], STRATEGIES, out=tmp_path / "a", **terms)
        assert rows == 125 or fitted(result) <= 2 * (32 + 3)
        fresh = backtest(returns[:rows], STRATEGIES, **terms)
        assert_same_results(result, fresh)
        assert result.edges.equals(fresh.edges) and result.positions.equals(fresh.positions)
    assert len(list((tmp_path / "a/work").glob("*.npz"))) == 4 * 5


def test_a_revision_refits_what_saw_it_and_a_new_listing_nothing_before_it(tmp_path, no_pages):
    returns, strategy = panel(200, 6), STRATEGIES[0]
    backtest(returns, strategy, out=tmp_path / "a", **TERMS)
    returns.iloc[62, 2] += 1e-9  # the windows that end on rows 62 to 91, and the gap rule's next
    revised = backtest(returns, strategy, out=tmp_path / "a", **TERMS)
    assert fitted(revised) == 64
    assert_same_results(revised, backtest(returns, strategy, **TERMS))
    returns.insert(0, "NEW", returns["S01"][-5:] / 2)
    listed = backtest(returns, strategy, out=tmp_path / "a", **TERMS)
    assert fitted(listed) == 170 - 160
    assert_same_results(listed, backtest(returns, strategy, **TERMS))


def test_a_strategy_on_another_schedule_is_the_same_whenever_it_is_added(tmp_path, no_pages):
    backtest(panel(), STRATEGIES[:1], out=tmp_path / "a", **TERMS)
    for file in (tmp_path / "a/work").iterdir():
        if file.is_file() and b"kind" in file.read_bytes():
            file.unlink()  # the fits, so that only the first strategy's decisions are left
    later = backtest(panel(), STRATEGIES[:2], out=tmp_path / "a", **TERMS)
    assert_same_results(later, backtest(panel(), STRATEGIES[:2], **TERMS))


def test_the_latest_weights_are_the_backtests_next():
    returns = ragged(1)
    latest = latest_weights(returns[:100], STRATEGIES[::2], **TERMS)
    result = backtest(returns, STRATEGIES[::2], **TERMS)
    trades = result.rebalances.set_index(["strategy", "date"])
    for name in ("space", "capped"):
        own = latest[latest["strategy"] == name].set_index("asset")
        assert np.array_equal(
            own["target"], targets(result, name).loc[returns.index[99], own.index]
        )
        forecast = np.sqrt(252 * trades["forecast_variance"][name, returns.index[99]])
        assert list(own.iloc[0][["forecast_volatility", "forecast_rebalances"]]) == pytest.approx(
            [forecast, 70]
        )
    quick = latest_weights(returns[:100], STRATEGIES[0], quick=True, **TERMS).query(
        "strategy == 'space'"
    )
    assert np.allclose(quick["target"], latest.query("strategy == 'space'")["target"], atol=1e-5)
    assert set(quick["forecast_rebalances"]) == {0}


@pytest.mark.parametrize("seed", range(30))
def test_orders_are_whole_lots_that_never_spend_more_than_the_capital(seed):
    rng, returns = np.random.default_rng(seed), panel(40, 12, seed)
    prices = pd.Series(rng.lognormal(3, 1, 12).round(2), list(returns))
    lot, capital = int(rng.choice([1, 10, 100])), float(rng.choice([2e4, 1e6, 1e9]))
    shares = pd.Series(lot * rng.integers(0, 2, 12), list(returns), name="shares")
    strategy = Strategy(LedoitWolf(), GMV(long_only=seed % 2 == 0), "s")
    terms = {"holdings": shares, "prices": prices, "lot": lot, "capital": capital, "quick": True}
    table = latest_weights(returns, strategy, window=30, cost_bps=25, **terms)
    for _, own in table.groupby("strategy"):
        own = own.set_index("asset")
        assert not (own["shares"] % lot).any() and (own["order"] == own["shares"] - shares).all()
        assert own["shares"] @ prices + 0.0025 * own["order"].abs() @ prices <= capital
        slack = 2.5 * lot * prices.max() + 0.0025 * capital
        assert ((own["shares"] * prices - own["target"] * capital).abs() <= slack).all()
        assert np.allclose(own["held"], shares * prices / capital)


def test_holdings_as_weights_values_or_shares_give_the_same_orders():
    prices, shares = (
        {f"S0{k}": 10.0 * (k + 1) for k in range(6)},
        pd.Series({"S00": 300, "S04": 50}),
    )
    values = shares * pd.Series(prices)[shares.index]
    forms = [values / 1e4, values.rename("value"), shares.rename("shares")]
    tables = [
        latest_weights(panel(), [], window=30, holdings=h, prices=prices, capital=1e4)
        for h in forms
    ]
    assert all(list(table["order"]) == [-134, 83, 55, 41, -17, 27] for table in tables)
    with pytest.raises(DataError, match="no positive price for S00"):
        latest_weights(panel(), [], window=30, prices=prices | {"S00": np.nan}, capital=1e4)
    with pytest.raises(ConfigError, match="capital"):
        latest_weights(panel(), [], window=30, prices=prices)


def test_weights_reuses_the_run_and_prices_orders_from_the_data(tmp_path):
    prices = (100 * (1 + panel()).cumprod()).round(2)
    long = prices.reset_index().melt("date", var_name="ticker", value_name="Adj Close")
    long.to_csv(tmp_path / "prices.csv", index=False)
    data = 'path = "prices.csv"\nkind = "prices"\nend = 2019-06-14'
    write_config(tmp_path, ['name = "ledoit-wolf"'], backtest="window = 40", data=data)
    cli(tmp_path, "run", "config.toml", "--no-report", "--jobs", 1)
    done = cli(
        tmp_path,
        "weights",
        "config.toml",
        "--capital",
        1e5,
        "--lot",
        10,
        "--out",
        "a.csv",
        "--jobs",
        1,
    )
    table = pd.read_csv(tmp_path / "a.csv").query("strategy == 'ledoit-wolf+gmv'")
    assert "64 of 79 fits were reused" in done.stderr and "prices are adjusted" in done.stderr
    assert list(table["price"]) == list(prices.loc["2019-06-14"])
    assert f"their costs: {1e5 - table['price'] @ table['shares']:,.2f}" in done.stdout
    assert "when corrected by the record of 78 rebalances" in done.stdout


HOSTILE = "=1+1 & 50%_{x} \\input $<b>"


@pytest.fixture(scope="module")
def result():
    strategies = [Strategy(LedoitWolf(), GMV(), HOSTILE), Strategy(Space(), GMV(), "[b]")]
    return backtest(panel(300), strategies, window=40, rebalance=5, cost_bps=10)


def test_wide_tables(result):
    wide, weights = result.returns_wide("gross"), result.weights_wide("[b]")
    assert list(wide) == [HOSTILE, "[b]", "equal-weight"]
    assert wide["[b]"].iloc[0] == pytest.approx(weights.iloc[0] @ panel(300).iloc[40])
    with pytest.raises(ConfigError, match="Did you mean 'net'"):
        result.returns_wide("nett")


def test_compare_on_some_dates(result):
    table = compare(result, baseline="[b]", start="2019-06", end="2019-12-15").table
    net = result.returns_wide()["2019-06":"2019-12-15"]
    assert np.allclose(table["annual_volatility"], net.std() * 252**0.5)
    row = table.loc[HOSTILE]
    assert row["volatility_ratio"] == pytest.approx(net[HOSTILE].std() / net["[b]"].std())
    assert row["volatility_ratio_low"] < row["volatility_ratio"] < row["volatility_ratio_high"]
    assert row["volatility_ratio_p"] <= row["volatility_ratio_p_holm"] <= 1
    assert len(compare([result, backtest(panel(300), [], window=60)]).table) == 4
    with pytest.raises(ConfigError, match="YYYY-MM-DD"):
        compare(result, start="01/02/2019")


def test_exports_keep_text_as_text(result, tmp_path):
    compared = compare([result])
    for suffix in ("csv", "xlsx", "tex"):
        compared.save(tmp_path / f"a.{suffix}")
    written = pd.read_csv(tmp_path / "a.csv", index_col=0)
    assert written.index[0] == f"'{HOSTILE}"
    assert np.allclose(
        written["sharpe_difference_p"], compared.table["sharpe_difference_p"], equal_nan=True
    )
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == (HOSTILE, "s")
    latex = (tmp_path / "a.tex").read_text("utf-8")
    assert r"=1+1 \& 50\%\_\{x\} \textbackslash{}input \$\textless{}b\textgreater{} &" in latex
    assert (
        "\n{}[b] &" in latex
        and f"${100 * compared.table['annual_volatility']['[b]']:.2f}$" in latex
    )
    with pytest.raises(ConfigError, match=r"\.tex"):
        compared.save(tmp_path / "a.pdf")


def test_a_result_is_saved_after_the_fact(result, tmp_path):
    result.save(tmp_path / "kept")
    assert_same_results(load_run(tmp_path / "kept"), result)
    assert (tmp_path / "kept/report.html").exists() and len(
        list((tmp_path / "kept/tearsheets").iterdir())
    ) == 3
    cli(tmp_path, "compare", "kept", "--start", "2019-06-01", "--out", "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["periods"][0] == len(panel(300)["2019-06":])


def test_progress_is_shown_when_asked_for(capsys):
    backtest(panel(), [], window=20, progress=True)
    assert "101 of 101" in capsys.readouterr().err
    backtest(panel(), [], window=20)
    assert capsys.readouterr().err == ""


def test_labelled_estimates():
    estimate = Space().fit(panel())
    assert estimate.to_frame("precision").loc["S01", "S04"] == estimate.precision[1, 4]
    assert np.allclose(estimate.to_frame("correlation").to_numpy().diagonal(), 1)


def test_skfolios_walk_forward_gives_our_weights():
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    prior = EmpiricalPrior(covariance_estimator=Space().to_sklearn())
    model = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)
    theirs = cross_val_predict(model, panel(), cv=WalkForward(train_size=60, test_size=20))
    ours = backtest(panel(), STRATEGIES[0], window=60, rebalance=20).weights_wide("space")
    assert np.allclose([portfolio.weights for portfolio in theirs], ours, atol=1e-5)


def test_scikit_learn_can_clone_search_and_check_an_estimator():
    check_with_sklearn(Space().to_sklearn())
    search = GridSearchCV(Space().to_sklearn(), {"penalty": [0.2, 5]}, cv=3).fit(panel())
    assert np.array_equal(
        search.best_estimator_.precision_, Space(penalty=0.2).fit(panel()).precision
    )
    nested = clone(VolScaled(estimator=Space()).to_sklearn()).set_params(
        estimator__estimator__penalty=2
    )
    assert nested.estimator == VolScaled(estimator=Space(penalty=2))


def test_the_example_notebook_runs_and_has_no_outputs(tmp_path):
    cells = json.loads((ROOT / "docs" / "example.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and not any(cell["outputs"] or cell["execution_count"] for cell in code)
    script = "\n".join("".join(cell["source"]) for cell in code)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
