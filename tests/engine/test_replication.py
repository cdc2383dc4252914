"""The published tables, and studies."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cli, real, write_config

from rollfolio.datasets import read_returns
from rollfolio.engine import backtest, load_run
from rollfolio.engine.spec.config import load_config, spec_from_config
from rollfolio.estimators import QIS, Auto
from rollfolio.strategies import GMV, Strategy

# How close mean, variance and turnover come. The R solver's daily SPACE turnover is unconverged.
EXACT = (0.005, 0.005, 0.005)
SP500 = [
    *[("monthly", w, e, EXACT) for w in (195, 173) for e in ("ledoit-wolf", "space-weighted")],
    *[("daily", w, "ledoit-wolf", EXACT) for w in (964, 1153)],
    ("daily", 1153, "space-unweighted", EXACT),
    ("daily", 1153, "space-weighted", (0.01, 0.002, 0.45)),
    ("daily", 1153, "nodewise", (0.03, 0.03, 0.03)),
    ("monthly", 195, "nodewise", (0.03, 0.03, 0.03)),
]
ORACLE = """
import numpy as np
from rollfolio import datasets, estimators

MEAN, COVARIANCE = np.linspace(0, 0.002, 8), 1e-4 * (np.diag(np.arange(1.0, 9)) + 0.5)

@datasets.register("known")
class Known(datasets.Market):
    def truth(self, rng):
        return datasets.Truth(MEAN, COVARIANCE)

@estimators.register("oracle")
class Oracle(estimators.Estimator):
    scale: float = 1.0

    def fit(self, returns):
        return estimators.Estimate(MEAN, covariance=self.scale * COVARIANCE)
"""
BOTH = ['name = "gmv"', 'name = "markowitz"\ntarget = 0.000376']
MEASURES = ["e_v", "e_v_inverse", "e_w", "e_r"]


@pytest.mark.parametrize(("data", "window", "estimator", "tolerances"), SP500)
def test_published_sp500_rows(data, window, estimator, tolerances):
    rate = {"column": "IRX", "unit": "annual_percent"}
    returns = read_returns(real(f"sp500_{data}.parquet"), risk_free=rate, bad_returns="keep")
    config, base = load_config(f"paper-{data}-{window}")
    strategies = spec_from_config(config, base, "").strategies
    strategies = [s for s in strategies if s.estimator and s.estimator.display_name == estimator]
    ours = backtest(returns, strategies, **dict(config.backtest)).summary.set_index("strategy")
    published = pd.read_csv(DATA / "reference" / "published_sp500.csv", index_col=[0, 1, 2, 3])
    for allocator in ("gmv", "markowitz"):
        for figure, tolerance in zip(("mean", "variance", "turnover"), tolerances, strict=True):
            expected = published.loc[(data, window, estimator, allocator), figure]
            assert ours.loc[f"{estimator}+{allocator}", figure] == pytest.approx(
                expected, rel=tolerance
            )


def test_qis_matches_an_independent_trial_and_auto_beats_the_best_peer():
    rate, corrupt = {"column": "IRX", "unit": "annual_percent"}, ["DXC", "WELL", "WBA", "ES"]
    returns = read_returns(real("sp500_monthly.parquet"), risk_free=rate, exclude=corrupt)
    strategies = [Strategy(estimator, GMV()) for estimator in (QIS(), Auto())]
    qis, auto, _ = backtest(returns, strategies, window=120, rebalance=3).summary.itertuples()
    assert (round(qis.annual_volatility, 4), round(qis.turnover, 2)) == (0.1054, 0.61)
    assert auto.annual_volatility < 0.0983 and auto.turnover < 0.68


def test_published_simulation_rows(tmp_path):
    cli(
        tmp_path,
        "run",
        "paper-simulation",
        "--no-report",
        "--out",
        "run",
        "--set",
        "study.sizes=[[100, 50], [200, 100]]",
        "--set",
        "allocators=[{name='gmv'}]",
    )
    ours = load_run(tmp_path / "run").summary.set_index(["market", "n", "p", "strategy"])
    published = pd.read_csv(DATA / "reference" / "published_simulation.csv")
    tolerances = {"space-weighted": 0.06, "space-unweighted": 0.06, "ledoit-wolf": 0.2}
    rows = published.query("allocator == 'gmv' and p <= 100 and estimator in @tolerances")
    assert len(rows) == 12
    for row in rows.itertuples():
        figure = ours.loc[(row.market, row.n, row.p, f"{row.estimator}+gmv"), "e_w"]
        assert figure == pytest.approx(row.e_w, rel=tolerances[row.estimator])


@pytest.mark.parametrize(
    ("data", "terms"),
    [
        ('market = "known"\n[study]\nreplications = 4\nsizes = [[30, 8]]', ""),
        ('market = { name = "known", n_assets = 8, periods = 50 }', "window = 30\nrebalance = 5"),
    ],
    ids=["study", "backtest"],
)
def test_the_truth_scores_zero_on_all_four_measures(data, terms, tmp_path):
    (tmp_path / "oracle.py").write_text(ORACLE)
    estimators = ['name = "oracle"', 'name = "oracle"\nscale = 2\nlabel = "double"']
    write_config(tmp_path, estimators, BOTH, 'plugins = ["oracle.py"]', terms, data)
    cli(tmp_path, "run", "config.toml", "--out", "run", "--no-report")
    errors = pd.read_parquet(tmp_path / "run" / "errors.parquet")
    assert list(errors)[:10] == ["market", "n", "p", "replication", "date", "strategy", *MEASURES]
    exact = errors[errors["strategy"].str.startswith("oracle")]
    assert len(exact) == 8 and exact[MEASURES].max(axis=None) < 1e-12
    least = 1 / np.linalg.inv(1e-4 * (np.diag(np.arange(1.0, 9)) + 0.5)).sum()
    doubled = errors[errors["strategy"] == "double+gmv"][MEASURES].mean()
    assert list(doubled) == pytest.approx([1, 0.5, 0, least])


def test_a_study_gives_the_same_draws_to_all_and_for_any_jobs(tmp_path):
    estimators = [
        'name = "space-weighted"\npenalty = 0.5',
        'name = "sample"',
        'name = "poet"\nfactors = 0\nthreshold = 0',
    ]
    write_config(
        tmp_path,
        estimators,
        BOTH,
        backtest="",
        data='market = "toeplitz"\n[study]\nreplications = 40\nsizes = [[60, 20], [20, 30]]',
    )
    for jobs in (1, 2):
        cli(tmp_path, "run", "config.toml", "--out", jobs, "--jobs", jobs, status=1)
    one, two = load_run(tmp_path / "1"), load_run(tmp_path / "2")
    pd.testing.assert_frame_equal(one.errors, two.errors, check_exact=True)
    tall = one.errors[one.errors["n"] == 60].pivot(
        index="replication", columns="strategy", values="e_w"
    )
    assert tall["sample+gmv"].to_numpy() == pytest.approx(tall["poet+gmv"].to_numpy())
    summary = one.summary.set_index(["n", "strategy"])
    assert summary.loc[(60, "sample+gmv"), "e_w_se"] == pytest.approx(tall["sample+gmv"].sem())
    assert list(summary.index[summary["status"] == "failed"]) == [
        (20, "sample+gmv"),
        (20, "sample+markowitz"),
    ]
    assert "recall" in (tmp_path / "1" / "report.html").read_text("utf-8").split("<script")[0]
    assert len(one.plot().data) > 0
