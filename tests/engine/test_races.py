"""Races: their cells against plain backtests, their scores, and their statistics."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cli, panel, ragged, real, stocks
from scipy.sparse import random_array

from rollfolio.datasets import DataError, read_returns
from rollfolio.engine import ConfigError, backtest, compare, events, load_race, race
from rollfolio.engine.results.race import CellMeans
from rollfolio.engine.run.races import RaceMarket
from rollfolio.estimators import Auto, Estimate, Estimator, LedoitWolf, LowRank, Sample, Space
from rollfolio.estimators.estimate import log_determinant
from rollfolio.strategies import GMV, Drift, Given, Strategy

PAIR = [Strategy(LedoitWolf(), GMV(), "lw"), Strategy(Space(), GMV(long_only=True), "space")]


def cell(result, **where):
    chosen = result.cells
    for key, value in ({"period": "all", "offset": 0, "subset": 0} | where).items():
        chosen = chosen[chosen[key] == value]
    return chosen.reset_index(drop=True)


def assert_cell_is(found, plain):
    pd.testing.assert_frame_equal(found[list(plain.summary)], plain.summary, rtol=1e-12)


def test_a_cell_is_the_plain_backtest_on_its_assets_window_and_days():
    returns = stocks(160, 12)
    terms = {"cost_bps": 10, "asset_cost_bps": dict(zip(returns, range(12), strict=True))}
    terms["membership"] = pd.DataFrame({"asset": returns.columns[1:], "start": "", "end": ""})
    wide = {"offsets": 3, "subsets": {"assets": 7, "count": 2}, "windows": [30, 50]}
    result = race({"a": returns}, PAIR, rebalance=9, **wide, **terms)
    assert len(result.cells) == 2 * 3 * 2 * 3 and result.cells["periods"].nunique() == 1
    assert result.assets("a", 0) != result.assets("a", 1)
    drawn = returns[result.assets("a", 1)]
    assert_cell_is(
        cell(result, window=50, subset=1), backtest(drawn, PAIR, window=50, rebalance=9, **terms)
    )
    shifted = backtest(drawn[20:], PAIR, window=30, rebalance=list(drawn.index[55::9]), **terms)
    assert_cell_is(cell(result, window=30, subset=1, offset=2), shifted)
    by_hand = result.cells.query("strategy == 'lw' and window == 30")["annual_volatility"].mean()
    assert result.table().loc["lw", ("a", 30)] == pytest.approx(by_hand)
    ratios = result.table().loc["lw"] / result.table().loc["equal-weight"]
    assert result.ranking.loc["lw", "ratio"] == pytest.approx(ratios.prod() ** 0.5)


def test_any_jobs_and_a_stored_race_give_the_same(tmp_path):
    markets = {"a": ragged(1, 120, 9), "b": {"path": stocks(90, 5), "window": 25, "delay": 1}}
    strategies = [*PAIR, Strategy(LedoitWolf(), GMV(), "drift", trigger=Drift(band=0.1))]
    terms = {"window": 30, "rebalance": 2, "offsets": 2, "on_closed": "freeze", "cost_bps": 5}
    here = race(markets, strategies, **terms)
    race(markets, strategies, jobs=2, out=tmp_path / "out", **terms)
    stored = load_race(tmp_path / "out")
    pd.testing.assert_frame_equal(here.cells, stored.cells, check_exact=True)
    assert (
        here.verdict == stored.verdict
        and cell(here).query("strategy == 'drift'")["log_loss"].notna().all()
    )


def test_scores_follow_their_definition_and_reach_no_listener():
    returns, heard = stocks(100, 6), []
    returns.iloc[70, 2] = np.nan
    period = {"late": (returns.index[65], returns.index[90])}
    strategies = [
        Strategy(LedoitWolf(), GMV(), "lw"),
        Strategy(LedoitWolf(), GMV(), "other", rebalance=7),
    ]
    result = race(
        {"a": returns},
        strategies,
        window=40,
        rebalance=20,
        periods=period,
        listeners=[heard.append],
    )
    assert {e.decision.scores for e in heard if isinstance(e, events.Decided)} == {None}
    values, rows = returns.fillna(0).to_numpy(), []
    for bar in range(40, 100):
        covariance, r = (
            LedoitWolf().fit(values[bar // 20 * 20 - 40 : bar // 20 * 20]).covariance,
            values[bar],
        )
        loss = (np.linalg.slogdet(covariance)[1] + r @ np.linalg.solve(covariance, r)) / 6
        rows.append([loss, r.mean() ** 2 / covariance.mean()])
    for name, part in (("all", rows), ("late", rows[25:51])):
        found = cell(result, period=name, strategy="lw").iloc[0]
        assert [found["log_loss"], found["market_bias"] ** 2] == pytest.approx(
            np.mean(part, axis=0)
        )
        assert found["periods"] == len(part) and 0.7 < found["spread_bias"] < 1.4


@pytest.mark.parametrize("kind", ["covariance", "precision"])
@pytest.mark.parametrize("form", ["dense", "diagonal", "sparse", "less low rank"])
def test_the_log_determinant_in_every_form(kind, form):
    rng, p = np.random.default_rng(0), 820 if form == "sparse" else 30
    loadings, links = 0.1 * rng.normal(size=(p, 2)), random_array((p, p), density=2 / p, rng=rng)
    specific = (
        rng.uniform(2, 3, p) if form == "diagonal" else 0.2 * (links + links.T) + 3 * np.eye(p)
    )
    matrix = LowRank(loadings, specific, -1 if form == "less low rank" else 1)
    estimate = Estimate(np.zeros(p), **{kind: matrix.toarray() if form == "dense" else matrix})
    expected = np.linalg.slogdet(matrix.toarray())[1] * (1 if kind == "covariance" else -1)
    assert log_determinant(estimate) == pytest.approx(expected)


class Fragile(Estimator):
    def fit(self, returns):
        if returns.shape[1] == 5:
            raise ValueError("five is too few")
        return Sample().fit(returns)


def test_a_failure_in_one_market_is_shown_and_never_averaged_away(tmp_path):
    mine = Strategy(Fragile(), GMV(), "<b>fragile & co")
    result = race(
        {"a": stocks(90, 4), "b": stocks(90, 5)}, [mine, PAIR[0]], window=30, rebalance=10
    )
    assert result.table().loc[mine.name].isna().tolist() == [False, True]
    assert np.isnan(result.ranking.loc[mine.name, "ratio"]) and mine.name in result.verdict
    result.save(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "five is too few" in page and "<b>fragile" not in page


def test_a_market_that_cannot_be_read_is_refused_before_any_fit(tmp_path):
    heard = []
    with pytest.raises(DataError, match=r"market 'b'.*not found"):
        race(
            {"a": stocks(90, 4), "b": tmp_path / "no.csv"},
            PAIR,
            window=30,
            listeners=[heard.append],
        )
    with pytest.raises(ConfigError, match=r"market 'b'.*too long"):
        race({"a": stocks(90, 4), "b": stocks(20, 4)}, PAIR, window=30, listeners=[heard.append])
    assert not heard


@pytest.mark.parametrize("cells", [1, 12])
def test_equally_good_strategies_are_kept_at_the_stated_rate_for_any_number_of_cells(cells):
    rng, kept = np.random.default_rng(cells), []
    for _ in range(150):
        shared, losses = rng.normal(size=(1, 400)) + 0.5 * rng.normal(size=(3, 400)), CellMeans(1)
        for _ in range(cells):
            losses.add(
                dict(zip("abc", (shared + 0.1 * rng.normal(size=(3, 400))) / 100, strict=True))
            )
        tests = losses.tests(pd.Series("invested", list("abc")), "none", 252)
        kept.append(all(row["in_confidence_set"] for row in tests))
    assert 0.8 < np.mean(kept) < 0.99


MINE = """import numpy as np
from rollfolio.estimators import Auto, Estimate, Estimator

class Variances(Estimator):
    def fit(self, returns):
        return Estimate(returns.mean(axis=0), np.diag(returns.var(axis=0)))
"""


def test_a_plugin_file_is_raced_on_the_users_files_and_a_change_refits_only_its_part(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (100 * (1 + stocks(130, 6)).cumprod()).to_csv(tmp_path / "us.csv")
    command = [
        "race",
        "mine.py",
        "--data",
        "us.csv",
        "--kind",
        "prices",
        "--jobs",
        1,
        "--no-report",
    ]
    first = cli(tmp_path, *command)
    assert "Variances+gmv had the least risk" in first.stdout and " 0 of " in first.stderr
    (tmp_path / "mine.py").write_text(MINE.replace("var(", "std("))
    again = cli(tmp_path, *command, "--set", "backtest.cost_bps=25").stderr
    reused, _, total = again.split(" fits were")[0].split()[-3:]
    assert 7 * int(reused) == 6 * int(total)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_fits_the_page_however_many_markets(tmp_path):
    if not subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True, check=False).stdout:
        pytest.skip("LaTeX's booktabs is not installed")
    markets = {f"a_very_long_market_{k} & λ": stocks(70, 4, k) for k in range(8)}
    long = Strategy(
        Sample(), GMV(), "sample+gmv(estimator.penalty=0.5, estimator.iterations=3)" + "x" * 40
    )
    race(markets, [long, PAIR[0]], window=30, rebalance=20).save(tmp_path / "a.tex")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "b.tex").write_text(start + r"\input{a}\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "b.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-900:]
    assert (tmp_path / "a.tex").read_text("utf-8").count("textbf") == 8


@pytest.mark.parametrize(
    ("name", "file", "assets", "last"),
    [
        ("sp500-2020", "SP500_stocks_2015to2020.rds", 471, "2020-09"),
        ("ftse100", "ftse100_dataset.csv.gz", 64, "2023-05"),
        ("hang-seng", "HSI_const.rda", 50, "2014-12"),
        ("industries", "ind49_m_vw_rets.csv", 49, "2018-12"),
    ],
)
def test_the_named_datasets(name, file, assets, last, monkeypatch):
    monkeypatch.setenv("ROLLFOLIO_DATA", str(real(file).parent))
    returns = read_returns(dataset=name)
    assert returns.shape[1] == assets and f"{returns.index[-1]:%Y-%m}" == last
    assert 0.005 < returns.abs().stack().median() < 0.05


class FailsWhenCalm(Estimator):
    def fit(self, returns):
        if not returns[-1, 0]:
            raise ValueError("calm")
        return Sample().fit(returns)


def test_after_a_failed_fit_the_latest_estimate_is_scored():
    returns = stocks(80, 3)
    returns.iloc[59, 0], returns.iloc[60:] = 0.0, 5 * returns.iloc[60:]
    mine = Strategy(FailsWhenCalm(), GMV(), "mine")
    result = race({"a": returns}, mine, window=40, rebalance=20, on_error="hold")
    covariance, later = np.cov(returns[:40].T, ddof=0), returns[40:].to_numpy()
    distances = np.einsum("ti,ij,tj->t", later, np.linalg.inv(covariance), later)
    expected = (np.linalg.slogdet(covariance)[1] + distances.mean()) / 3
    assert cell(result, strategy="mine")["log_loss"][0] == pytest.approx(expected)


def test_overrides_and_shared_keys_reach_markets_that_are_given_by_name(tmp_path):
    from rollfolio.engine.run.runner import Runner
    from rollfolio.engine.run.workers import Pool
    from rollfolio.engine.spec.races import race_from_config

    changes = ["race.markets=['equity', 'ftse100']", "race.windows=[40, 60]", "data.risk_free=0.05"]
    changes += ["race.markets.equity.cost_bps=7", "data.exclude=['X']", "estimators.qis.label='q'"]
    spec = race_from_config("standard", changes)
    synthetic, named = (market.spec for market in spec.markets)
    assert synthetic.cost_bps == 7 and named.cost_bps == 10
    assert synthetic.config["data"]["risk_free"]["rate"] == 0.05
    assert named.config["data"]["exclude"] == ["X"] and "equity: `exclude`" in spec.warnings[0]
    assert "q+gmv" in [strategy.name for strategy in named.strategies]
    with (runner := Runner(Pool(1))).workspace("race"):
        market = RaceMarket(runner, spec.markets[0], spec.options, 0)
    assert market.spec.rebalance == 21 and market.offsets == 2


def test_given_weights_are_not_left_in_cash_by_a_subset():
    returns = stocks(60, 6)
    mine = Strategy(None, Given(weights=dict.fromkeys(returns, 1 / 6)), "mine")
    with pytest.raises(ConfigError, match="normalise"):
        race({"a": returns}, mine, window=20, subsets={"assets": 3})


@pytest.mark.parametrize("own", [None, 30])
def test_windows_that_give_the_same_backtest_count_once(own):
    mine = Strategy(Sample(), GMV(), window=own)
    result = race({"a": stocks(70, 3)}, mine, windows=[20, 40], rebalance=10, expanding=not own)
    assert list(result.table()) == [("a", 40)] and "Only the window 40" in result.warnings[0]


def test_markets_with_their_own_benchmarks(tmp_path):
    def market(name, seed):
        returns = stocks(70, 3, seed)
        return {"path": returns, "benchmark": name, "tables": {name: returns.iloc[:, :1]}}

    terms = {"window": 30, "rebalance": 10}
    both = race({"us": market("spx", 0), "uk": market("ftse", 1)}, PAIR[0], **terms)
    assert both.ranking.loc["benchmark", "ratio"] == 1 and both.table().notna().all(axis=None)
    one = race({"us": market("spx", 0), "uk": stocks(70, 3, 1)}, PAIR[0], **terms)
    one.save(tmp_path / "a.tex")
    assert "failed" not in (tmp_path / "a.tex").read_text() and "baseline is" in one.warnings[0]


def test_a_period_equals_a_comparison_over_its_dates_and_knows_no_later_ruin():
    returns = stocks(200, 4)
    returns.iloc[190, 0] = -0.6
    strategies = [PAIR[0], Strategy(None, Given(weights={"S000": 2}), "levered")]
    terms, ends = {"window": 30, "rebalance": 10, "delay": 1}, returns.index[[100, 170]]
    found = cell(race({"a": returns}, strategies, periods={"p": [*ends]}, **terms), period="p")
    table = compare(backtest(returns, strategies, **terms), start=ends[0], end=ends[1]).table
    columns = ["status", "turnover", "annual_volatility", "realised_over_forecast"]
    pd.testing.assert_frame_equal(found.set_index("strategy")[columns], table[columns])
    assert set(found["status"]) == {"ok"}


def test_a_failed_baseline_is_named_as_the_cause():
    strategies = [Strategy(Fragile(), GMV(), "fragile"), PAIR[0]]
    result = race({"a": stocks(60, 5)}, strategies, window=30, rebalance=10, baseline="fragile")
    assert "the baseline fragile failed" in result.verdict


def test_a_races_paired_tests_are_in_the_units_of_its_table():
    result = race({"a": stocks(400, 8)}, PAIR, window=60, rebalance=20)
    volatility, sharpe = result.table().iloc[:, 0], result.table("annual_net_sharpe").iloc[:, 0]
    tested = result.tests.set_index("strategy").loc["lw"]
    assert tested["volatility_ratio"] == pytest.approx(
        volatility["lw"] / volatility["equal-weight"]
    )
    gap = sharpe["lw"] - sharpe["equal-weight"]
    assert tested["sharpe_difference"] == pytest.approx(gap, rel=0.01)


def test_a_format_1_race_opens_whole(tmp_path):
    stored = load_race(DATA / "race-format-1")
    assert (len(stored.cells), len(stored.tests), len(stored.assets("a", 1))) == (8, 2, 4)
    assert list(stored.ranking.index) == list(
        pd.read_csv(DATA / "race-format-1/summary.csv")["strategy"]
    )
    assert stored.warnings and all(notice.severity == "serious" for notice in stored.warnings)
    stored.save(tmp_path / "a.tex")
    assert (tmp_path / "a.tex").read_text() == (DATA / "race-format-1/race.tex").read_text()


def test_three_bars_a_week_get_the_schedule_of_weekly_ones(tmp_path):
    days = pd.bdate_range("2015-01-01", periods=500)
    stocks(300, 5).set_axis(days[days.day_of_week % 2 == 0]).to_csv(tmp_path / "m.csv")
    config = 'estimators = ["sample"]\nallocators = ["gmv"]\n[race]\nmarkets = ["m.csv"]'
    (tmp_path / "race.toml").write_text(config)
    cli(tmp_path, "race", "race.toml", "--no-report", "--jobs", "1", "--out", "race")
    assert set(load_race(tmp_path / "race").cells["window"]) == {104}


def test_recipe_3_keeps_its_short_span_below_100_bars_a_year():
    def weights(bars_a_year):
        strategy = Strategy(Auto(recipe=3), GMV(), "s")
        terms = {"window": 260, "rebalance": 50, "periods_per_year": bars_a_year}
        return backtest(stocks(270, 8), strategy, **terms).weights_wide("s").to_numpy()

    assert weights(99) == pytest.approx(weights(52)) and weights(100) != pytest.approx(weights(52))


def test_a_race_is_not_refused_over_the_reports_groups(tmp_path):
    panel().to_csv("us.csv")
    panel(seed=1).add_prefix("uk").to_csv("uk.csv")
    (tmp_path / "sectors.csv").write_text("asset,group\nS00,banks\nS01,mines\n")
    (tmp_path / "race.toml").write_text(
        'estimators = ["ledoit-wolf"]\nallocators = ["gmv"]\nreport.groups = "sectors.csv"\n'
        'backtest = { window = 40, rebalance = 20 }\nrace.markets = ["us.csv", "uk.csv"]\n'
    )
    cli(tmp_path, "race", "race.toml", "--no-report", "--out", "race")
    assert set(load_race("race").cells["market"]) == {"us", "uk"}
