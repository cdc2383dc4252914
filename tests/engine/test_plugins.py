"""Every kind of plugin from one file: in a config, on several jobs, on Dask and in the store."""

import numpy as np
import pytest
from helpers import assert_same_results, cli, daily, panel, ragged

from rollfolio.datasets import Equity, read_returns
from rollfolio.engine import backtest, load_run
from rollfolio.engine.spec.spec import Affects, BacktestOptions, Spec
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import (
    GMV,
    Allocator,
    Strategy,
)

PLUGIN = """
from rollfolio.engine import Metric, register_metric
from rollfolio.strategies import *

@register_cost("stamp")
class Stamp(Cost):
    "A tax on purchases."
    def rates(self, context):
        return Rates(buy=0.005 * context.table("tax"))

@register_constraint("cap")
class Cap(Constraint):
    "A cap."
    def limits(self, estimate, context):
        yield Bounds(upper=0.25)

@register_trigger("even")
class Even(Trigger):
    "On even days."
    def fires(self, context):
        return context.date.day % 2 == 0

@register_metric("paid")
class Paid(Metric):
    "All that was paid."
    def measure(self, record):
        return (record.gross - record.net).sum()
"""
CONFIG = """
plugins = ["mine.py"]
data.path = "returns.csv"
tables.tax.path = "tax.csv"
report.metrics = ["paid"]
backtest = { window = 30, costs = [{ name = "stamp" }], on_closed = "freeze" }

[[strategies]]
label = "aware"
estimator = "ledoit-wolf"
allocator = { name = "gmv", cost_horizon = 500, constraints = ["cap"] }

[[strategies]]
label = "triggered"
estimator = "qis"
allocator = { name = "gmv", constraints = [{ name = "cap" }] }
trigger = "even"
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "config.toml").write_text(CONFIG)
    (tmp_path / "tax.csv").write_text("asset,value\n" + "".join(f"S0{k},1\n" for k in range(9)))
    ragged(1, 70).to_csv(tmp_path / "returns.csv")
    return tmp_path


def run(project, out, *flags):
    done = cli(project, "run", "config.toml", "--no-report", "--out", out, *flags)
    assert "cannot be sent" not in done.stderr and "paid" in done.stdout
    return load_run(project / out)


def test_plugins_give_the_same_results_here_on_a_pool_and_on_dask(project):
    from distributed import LocalCluster

    here = run(project, "here", "--jobs", 1)
    assert here.summary["paid"][1] == pytest.approx(here.returns_wide("cost")["triggered"].sum())
    assert_same_results(run(project, "pool", "--jobs", 2), here)
    local = {"dashboard_address": None, "host": "127.0.0.1", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **local) as cluster:
        assert_same_results(run(project, "dask", "--scheduler", cluster.scheduler_address), here)
    listing = cli(project, "list", "config.toml").stdout
    for line in ("stamp: A tax on", "cap: A cap.", "even: On even days.", "paid: All that"):
        assert line in listing


def test_a_change_of_cost_decides_again_only_for_those_that_weigh_it(project):
    before = run(project, "run", "--jobs", 1)
    before.weights  # noqa: B018  It is read now, before the folder is run again.
    for file, old, new in (("tax.csv", ",1", ",0.1"), ("config.toml", "30,", "30, cost_bps = 30,")):
        (project / file).write_text((project / file).read_text().replace(old, new))
        after = run(project, "run", "--jobs", 1)
        assert after.manifest["work"]["reused"] == after.manifest["work"]["windows"] / 2
        assert not after.weights.equals(before.weights)
        assert_same_results(after, run(project, f"fresh-{file}", "--jobs", 1))


def test_a_setting_without_a_mark_is_in_the_key_of_the_fits():
    keyed = Spec.model_construct(window=5).keys_that_affect(Affects.FITS)
    unmarked = {
        k for k, field in Spec.model_fields.items() if not set(field.metadata) & set(Affects)
    }
    assert set(keyed) == unmarked & set(BacktestOptions.model_fields) >= {"expanding"}
    assert "cost_bps" not in keyed


def test_backtest_takes_whatever_data_does(tmp_path):
    strategy, terms = Strategy(LedoitWolf(), GMV()), {"window": 40, "rebalance": 20}
    (100 * (1 + panel()).cumprod()).to_parquet(file := tmp_path / "prices.parquet")
    by_keys = backtest({"path": file, "kind": "prices"}, strategy, risk_free=0.02, **terms)
    read = read_returns(file, kind="prices", risk_free=0.02)
    assert_same_results(by_keys, backtest(read, strategy, **terms))

    class BySize(Allocator):
        def allocate(self, estimate, context):
            values = context.table("market" + "_value".lower())
            return values / values.sum()

    market = Equity(n_assets=8, periods=100)
    result = backtest(market, Strategy(LedoitWolf(), BySize(), "s"), benchmark="index", **terms)
    assert np.allclose(result.returns_wide()["s"], result.returns_wide()["index"])


OPTIMISER = """
import numpy as np
from skfolio.optimization import BaseOptimization

class Mine(BaseOptimization):
    def fit(self, X, y=None):
        self.weights_ = np.eye(X.shape[1])[{pick}]
        return self
"""


ESTIMATOR = """
import numpy as np
from rollfolio.estimators import Estimate, Estimator, register

@register("mine")
class Mine(Estimator):
    def fit(self, returns):
        variances = np.ones(returns.shape[1])
        variances[{pick}] = 1e-4
        return Estimate(returns.mean(axis=0), covariance=np.diag(variances))
"""


@pytest.mark.parametrize(
    "source, estimator, allocator",
    [
        (OPTIMISER, '"ledoit-wolf"', '{ name = "skfolio", optimiser = "mine.Mine" }'),
        (
            ESTIMATOR,
            '{ name = "tuned", estimator = "vol-scaled", grid = { estimator = ["mine"] } }',
            '"gmv"',
        ),
    ],
    ids=["skfolio-optimiser", "tuned-grid"],
)
def test_editing_a_plugin_that_is_named_in_text_is_not_hidden_by_stored_work(
    tmp_path, source, estimator, allocator
):
    if source is OPTIMISER:
        pytest.importorskip("skfolio")
    daily(70, 3).to_csv(tmp_path / "returns.csv")
    (tmp_path / "c.toml").write_text(
        'plugins = ["mine.py"]\ndata.path = "returns.csv"\n'
        "backtest = { window = 60, rebalance = 20 }\n"
        f'[[strategies]]\nlabel = "s"\nestimator = {estimator}\nallocator = {allocator}\n'
    )

    def largest(pick):
        (tmp_path / "mine.py").write_text(source.format(pick=pick))
        cli(tmp_path, "run", "c.toml", "--out", "out", "--no-report", "--jobs", 1)
        return load_run(tmp_path / "out").weights_wide("s").iloc[0].idxmax()

    assert largest(0) == "S00"  # control
    assert largest(1) == "S01"


def test_a_synthetic_market_has_its_error_measures_in_python_too():
    market = Equity(n_assets=20, periods=200)
    result = backtest(market, Strategy(LedoitWolf(), GMV()), window=100, rebalance=50)
    assert len(result.errors) > 0  # as from a config
