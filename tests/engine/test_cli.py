import json
import os
import subprocess
import sys
from importlib.metadata import version
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import account, assert_same_results, cli, panel, targets, write_config

from rollfolio.datasets import read_returns
from rollfolio.engine import backtest, load_run
from rollfolio.engine.spec.config import bundled, load_config, load_spec
from rollfolio.engine.spec.races import race_from_config
from rollfolio.estimators import Estimate, Estimator, LedoitWolf, Space
from rollfolio.strategies import GMV, Markowitz, Strategy


def test_the_demo_runs_the_grid_with_more_assets_than_periods(tmp_path):
    done = cli(tmp_path, "run", "demo", "--no-report")
    folder = tmp_path / "runs" / "out" / "demo"
    run = load_run(folder)
    assert list(run.summary["status"]) == ["ok"] * 11 and "synthetic" in done.stdout
    assert run.manifest["data"]["assets"] > run.manifest["config"]["backtest"]["window"]
    costs = "cost impact trading_cost holding_cost"
    assert list(run.returns) == f"date strategy gross net rf turnover {costs}".split()
    assert list(run.weights) == "date strategy asset drifted target held risk_share".split()
    assert (
        (folder / "summary.csv")
        .read_text()
        .startswith(
            "strategy,status,mean,variance,sharpe,net_mean,net_variance,net_sharpe,turnover,"
        )
    )
    assert run.diagnostics["converged"].all()


@pytest.mark.parametrize("name", bundled())
def test_bundled_configs_are_valid(name):
    if name in ("league", "standard"):
        assert len(race_from_config(name, []).markets) == (12 if name == "league" else 6)
        return
    least = 1 if name in ("given", "signal", "tracker") else 10
    assert len([s for s in load_spec(name, []).strategies if s.name != "equal-weight"]) >= least


def test_a_config_gives_what_python_gives_for_any_jobs(tmp_path):
    class FromANotebook(Estimator):
        def fit(self, returns):
            return Estimate(returns.mean(axis=0), np.diag(returns.var(axis=0)))

    allocators = [GMV(), GMV(max_turnover=0.05, label="slow")]
    strategies = [Strategy(e, a) for e in (Space(), LedoitWolf()) for a in allocators]
    write_config(
        tmp_path,
        ['name = "space-weighted"', 'name = "ledoit-wolf"'],
        ['name = "gmv"', 'name = "gmv"\nmax_turnover = 0.05\nlabel = "slow"'],
        backtest="window = 40\ncost_bps = 10",
    )
    returns = read_returns(tmp_path / "returns.csv")
    expected = backtest(returns, strategies, window=40, cost_bps=10)
    for jobs in (1, 2):
        cli(tmp_path, "run", "config.toml", "--no-report", "--jobs", jobs, "--out", jobs)
        assert_same_results(load_run(tmp_path / str(jobs)), expected)
    local = [Strategy(FromANotebook(), GMV()), strategies[0]]
    assert_same_results(*(backtest(returns, local, window=40, jobs=jobs) for jobs in (1, 2)))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.path=return.csv", "Did you mean 'returns.csv'"),
        ("backtest.windw=3", "Did you mean 'window'"),
        ("backtest.window=500", "window = 500 is too long"),
        ("backtest.rebalance=montly", "Did you mean 'monthly'"),
        ("backtest.cost_bps=-1", "backtest.cost_bps: should be greater"),
        ("data.min_coverage=0.5", "belongs under [backtest]"),
        ("estimators.0.name=ledoit", "Did you mean 'ledoit-wolf'"),
        ("estimators.0.centre=true", "Did you mean 'center'"),
        ("estimators.0.sweep={center=1}", "`sweep` takes lists"),
        ("allocators.gmv.name=markowitz", "`target`"),
        ("plugins=['absent.py']", "plugin not found"),
        ("report.baseline=best", "baseline"),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_nothing_behind(override, message, tmp_path):
    write_config(tmp_path)
    done = cli(
        tmp_path, "run", "config.toml", "--set", override, "--out", "run", "--jobs", 1, status=2
    )
    assert message in done.stderr and not done.stdout and not (tmp_path / "run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_from_a_windows_editor(encoding, tmp_path):
    path = write_config(tmp_path, top='name = "Größe"')
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_config(str(path))[0].name == "Größe"


def test_sweeps_expand_into_labelled_variants(tmp_path):
    estimators = [
        'name = "space-weighted"\nsweep = { penalty = [0.8, 1], standardize = [true] }',
        'name = "vol-scaled"\nestimator = { name = "poet" }\nsweep = { estimator.factors = [2] }',
        'name = "sklearn"\nestimator = "sklearn.covariance.OAS"',
    ]
    *strategies, _ = load_spec(str(write_config(tmp_path, estimators)), []).strategies
    assert [strategy.name for strategy in strategies] == [
        "space-weighted(penalty=0.8, standardize=true)+gmv",
        "space-weighted(penalty=1, standardize=true)+gmv",
        "vol-scaled(estimator.factors=2)+gmv",
        "sklearn+gmv",
    ]
    assert strategies[0].estimator.penalty == 0.8 and strategies[2].estimator.estimator.factors == 2


def test_files_are_relative_to_the_config(tmp_path):
    (tmp_path / "groups.csv").write_text("Asset;Group\nS00;a\nS01;a\nS02;b\n")
    (tmp_path / "costs.csv").write_text("asset,cost_bps\nS00,100\n")
    (tmp_path / "members.csv").write_text(
        "asset,start,end\n" + "".join(f"S0{k},2000-01-31,\n" for k in range(5))
    )
    allocator = 'name = "gmv"\ngroups = "groups.csv"\ngroup_bounds = { a = [0.7, 0.7] }'
    terms = 'window = 40\nasset_cost_bps = "costs.csv"\nmembership = "members.csv"'
    config = write_config(tmp_path, allocators=[allocator], backtest=terms)
    (tmp_path / "elsewhere").mkdir()
    cli(tmp_path / "elsewhere", "run", config, "--no-report", "--out", "../run")
    weights = targets(run := load_run(tmp_path / "run"), "ledoit-wolf+gmv")
    assert np.allclose(weights["S00"] + weights["S01"], 0.7) and "S05" not in weights
    assert account(run, "ledoit-wolf+gmv")["cost"].sum() > 0


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", "demo", "--set", "estimators.0.penalt=1"]]
)
def test_start_up_imports_nothing_heavy(arguments):
    script = (
        "import atexit, sys\n"
        "heavy = {'numba', 'pandas', 'quantstats', 'scipy'}\n"
        "atexit.register(lambda: print(heavy & set(sys.modules)))\n"
        "from rollfolio.engine.cli import main\nmain()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.stdout.endswith("set()\n") and done.returncode == (0 if len(arguments) == 1 else 2)


def test_the_catalogue_explains_settings_in_any_code_page(tmp_path):
    listed = cli(tmp_path, "list", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert "soft, hard, scad" in listed and r"bound on \u03a3|w|" in listed
    assert cli(tmp_path, "--version").stdout == f"rollfolio {version('rollfolio')}\n"


def test_a_command_explains_itself_and_names_what_is_missing(tmp_path):
    assert "--scheduler" in cli(tmp_path, "run", "--help").stdout
    assert "CONFIG" in cli(tmp_path, "run", status=2).stderr


def test_init_writes_a_project_that_runs(tmp_path):
    cli(tmp_path, "init", "mine")
    assert (
        "shrunk-diagonal+least-volatile"
        in cli(tmp_path, "run", "mine/config.toml", "--no-report").stdout
    )
    assert "shrinkage=0.5" in cli(tmp_path, "list", "mine/config.toml").stdout
    assert "left alone" in cli(tmp_path, "init", "mine", status=2).stderr
    assert "complete" in cli(tmp_path, "runs").stdout


def test_a_plugin_from_an_installed_package(tmp_path):
    site = tmp_path / "site"
    (info := site / "tiny-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[rollfolio.plugins]\ntiny = tiny\nbroken = absent\n")
    (site / "tiny.py").write_text(
        "import numpy as np\n"
        "from rollfolio.estimators import Estimate, Estimator, register\n"
        "@register('tiny')\n"
        "class Tiny(Estimator):\n"
        "    def fit(self, returns):\n"
        "        return Estimate(returns.mean(axis=0), np.eye(returns.shape[1]))\n"
    )
    listed = cli(tmp_path, "list", env={"PYTHONPATH": str(site)})
    assert "  tiny\n" in listed.stdout and "'broken' could not be loaded" in listed.stderr
    write_config(tmp_path, ['name = "tiny"'], backtest="window = 40")
    cli(
        tmp_path,
        "run",
        "config.toml",
        "--jobs",
        2,
        "--no-report",
        "--out",
        "run",
        env={"PYTHONPATH": str(site)},
    )
    assert np.allclose(targets(load_run(tmp_path / "run"), "tiny+gmv"), 1 / 6)
    assert json.loads((tmp_path / "run" / "manifest.json").read_text())["format"] == 1


@pytest.mark.parametrize(
    "terms", ['rebalance = "weekly"', "rebalance = 3\ndelay = 3\ndelisting_return = -0.2"]
)
def test_weights_on_a_cut_file_are_the_backtests(terms, tmp_path):
    returns = panel()
    returns.iloc[60:, 0] = returns.iloc[74:76, 1] = np.nan
    returns.to_csv(tmp_path / "returns.csv")
    allocators = [
        'name = "gmv"',
        'name = "gmv"\nlabel = "slow"\nturnover_penalty = 0.002\nlong_only = true',
    ]
    write_config(
        tmp_path,
        ['name = "space-weighted"', 'name = "ledoit-wolf"'],
        allocators,
        backtest=f"window = 40\n{terms}",
    )
    cli(tmp_path, "run", "config.toml", "--no-report", "--out", "run")
    full = load_run(tmp_path / "run").weights
    date = full["date"].unique()[12]
    returns[:date].to_csv(tmp_path / "returns.csv")
    assert (
        "predicted volatility" in cli(tmp_path, "weights", "config.toml", "--out", "w.csv").stdout
    )
    today = pd.read_csv(tmp_path / "w.csv").merge(
        full[full["date"] == date], on=["strategy", "asset"]
    )
    assert len(today) == 25 and np.abs(today["target_x"] - today["target_y"]).max() < 1e-5


def test_weights_with_holdings_give_trades_and_their_cost(tmp_path):
    write_config(
        tmp_path,
        allocators=['name = "gmv"\nmax_turnover = 0.2'],
        backtest="window = 40\ncost_bps = 10",
    )
    (tmp_path / "held.csv").write_text("asset,weight\nS00,60%\nS01,40%\n")
    arguments = [
        "weights",
        "config.toml",
        "--holdings",
        "held.csv",
        "--strategy",
        "ledoit-wolf+gmv",
    ]
    assert "turnover 0.2000, at a cost of 2.00 bps" in cli(tmp_path, *arguments).stdout
    cli(tmp_path, *arguments, "--out", "w.csv")
    table = pd.read_csv(tmp_path / "w.csv")
    assert list(table["target"] - table["trade"]) == pytest.approx([0.6, 0.4, 0, 0, 0, 0])
    variance = LedoitWolf().fit(panel()[-40:].to_numpy()).variance(table["target"])
    assert table["predicted_volatility"][0] == pytest.approx(np.sqrt(252 * variance))
    (tmp_path / "held.csv").write_text("asset,weight\nS0O,1\n")
    assert "not in the data" in cli(tmp_path, *arguments, status=2).stderr


def test_todays_weights_do_not_depend_on_the_other_strategies(tmp_path):
    returns = panel()
    returns.iloc[:70, 0] += 0.03
    returns.to_csv(tmp_path / "returns.csv")
    holding = 'name = "markowitz"\ntarget = 0.01\nlong_only = true\non_infeasible = "hold"'
    write_config(tmp_path, allocators=[holding, 'name = "gmv"\nmax_turnover = 0.1'])
    cli(tmp_path, "weights", "config.toml", "--out", "w.xlsx")
    today = pd.read_excel(tmp_path / "w.xlsx").query("strategy == 'ledoit-wolf+markowitz'")
    strategy = Strategy(LedoitWolf(), Markowitz(target=0.01, long_only=True, on_infeasible="hold"))
    longer = backtest(pd.concat([returns, panel(121)[-1:]]), strategy, window=40, rebalance=5)
    assert longer.notices["date"].iloc[-1] == returns.index[-1]
    assert list(today["target"]) == pytest.approx(list(targets(longer, strategy.name).iloc[-1]))


@pytest.mark.usefixtures("no_pages")
@pytest.mark.parametrize("arguments", [["check", "*.csv"], ["compare", "run-*", "--out", "c.tex"]])
def test_a_pattern_reaches_the_command_whole_on_windows(arguments, monkeypatch, capsys):
    import typer.core

    from rollfolio.engine import backtest
    from rollfolio.engine.cli import main

    frame = panel().rename_axis("date")
    for number, rows in enumerate([frame[:50], frame[50:]]):
        rows.to_csv(f"{number}.csv")
        backtest(frame, [], window=100, out=f"run-{number}")
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["rollfolio", *arguments])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 0, capsys.readouterr().err
