"""Fitting ahead on spare cores, workers that die, and weights that wait on disk."""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import cloudpickle
import pandas as pd
import psutil
import pytest
from helpers import assert_same_results, ragged, stocks

from rollfolio.engine import backtest
from rollfolio.estimators import Estimate, EstimationError, Estimator, LedoitWolf, Sample, Space
from rollfolio.strategies import GMV, Allocator, FromTable, MeanVariance, Strategy

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import a test


class Locked(Estimate):
    """It cannot be pickled."""

    def __init__(self, *parts):
        super().__init__(*parts)
        self.lock = threading.Lock()


class Smoothed(Estimator):
    """Each fit depends on the one before it. Some fail, and some cannot leave their process."""

    folder: str
    processes: int = 1  # it waits for so many, however late they start

    def fit(self, returns):
        return Sample().fit(returns)

    def refit(self, returns, memory):
        Path(self.folder, str(os.getpid())).touch()
        for _ in range(15_000):
            time.sleep(0.002)
            if len(list(Path(self.folder).iterdir())) >= self.processes:
                break
        day, now = memory.context.date.day, self.fit(returns)
        if day == 13:
            raise EstimationError("unlucky")
        covariance = memory.state["last"] = now.covariance + memory.state.get("last", 0) / 2
        return (Locked if day == 20 else Estimate)(now.mean, covariance)


def test_fits_made_ahead_by_another_process_change_nothing(tmp_path):
    mine = Strategy(Smoothed(folder=str(tmp_path), processes=2), GMV(cost_horizon=20))
    terms = {"window": 30, "cost_bps": 20, "on_error": "hold"}
    shared = backtest(stocks(230, 5), mine, jobs=2, **terms)
    assert len(list(tmp_path.iterdir())) == 2 and "unlucky" in str(shared.warnings)
    assert_same_results(shared, backtest(stocks(230, 5), mine, **terms))


def test_warm_starts_made_ahead_change_nothing_on_ragged_data():
    mine = Strategy(Space(), GMV(long_only=True, max_turnover=0.3), target_volatility=0.1)
    runs = [backtest(ragged(1, 130), mine, window=30, on_closed="freeze", jobs=k) for k in (1, 2)]
    assert_same_results(*runs)


def test_a_task_that_cannot_reach_a_worker_runs_here():
    lock = threading.Lock()

    class Locking(Allocator):
        def allocate(self, estimate, context):
            with lock:
                return 1 / estimate.variances / (1 / estimate.variances).sum()

    slow = Smoothed(folder=".")
    both = [Strategy(slow, GMV(max_turnover=2), "a"), Strategy(slow, Locking(), "b")]
    result = backtest(stocks(620, 3), both, window=30, jobs=2, on_error="hold")
    assert list(result.summary["status"]) == ["ok"] * 3


class Crashing(Estimator):
    """It kills its process on these dates, until that has happened `times` times."""

    log: str
    times: int
    dates: tuple[str, ...] = ("2015-05-05",)

    def fit(self, returns):
        return Sample().fit(returns)

    def refit(self, returns, memory):
        log = Path(self.log)
        if str(memory.context.date) in self.dates and len(log.read_text()) < self.times:
            log.write_text(log.read_text() + "x")
            os._exit(9)
        return self.fit(returns)


@pytest.mark.parametrize(
    ("times", "allocator", "on_error"),
    [
        (9, GMV(), "fail"),
        (1, GMV(cost_horizon=9), "fail"),
        (9, GMV(), "hold"),
    ],
)
def test_a_crashed_task_is_tried_again_once(times, allocator, on_error, tmp_path, caplog):
    log, returns = tmp_path / "deaths", stocks(160, 4)
    log.touch()
    other, terms = Strategy(LedoitWolf(), GMV(), "other"), {"window": 30, "on_error": on_error}
    mine = Strategy(Crashing(log=str(log), times=times), allocator, "mine")
    result = backtest(returns, [mine, other], jobs=2, **terms)
    assert len(log.read_text()) == min(times, 2) and "A worker process died" in caplog.text
    plain = backtest(returns, [Strategy(Sample(), allocator, "mine"), other], **terms)
    assert result.returns_wide()["other"].equals(plain.returns_wide()["other"])
    weights, status = result.weights_wide("mine"), result.summary["status"][0]
    assert status == ("failed" if times > 1 and on_error == "fail" else "ok")
    assert ("died twice" in str(result.warnings)) == (times > 1)
    kept = slice(None) if times == 1 else slice(-30, None) if on_error == "hold" else slice(32)
    pd.testing.assert_frame_equal(weights.iloc[kept], plain.weights_wide("mine").iloc[kept])


def test_a_strategy_that_reads_its_holdings_holds_only_through_the_chunks_that_crash(tmp_path):
    (log := tmp_path / "deaths").touch()
    returns = stocks(30 + 4 * 32, 4)
    dates = [str(returns.index[30 + bar].date()) for bar in (5, 70)]
    mine = Strategy(Crashing(log=str(log), times=9, dates=dates), GMV(max_turnover=9), "mine")
    result = backtest(returns, mine, window=30, jobs=2, on_error="hold")
    plain = backtest(returns, Strategy(Sample(), GMV(), "mine"), window=30)
    assert (result.notices["kind"] == "hold").sum() == 2 * 32
    ours, theirs = (run.weights_wide("mine").tail(32).to_numpy() for run in (result, plain))
    assert ours == pytest.approx(theirs, abs=1e-7)


def test_a_lone_task_with_a_users_plugin_runs_in_a_worker_too(tmp_path):
    (tmp_path / "deaths").touch()
    mine = Strategy(Crashing(log=str(tmp_path / "deaths"), times=9), GMV(max_turnover=1))
    result = backtest(stocks(100, 4), mine, window=80, jobs=2)
    assert list(result.summary["status"]) == ["failed", "ok"]


def test_the_weights_of_a_run_on_a_file_last_as_long_as_its_result(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    stocks(60, 4).to_parquet(tmp_path / "r.parquet")
    mine = Strategy(LedoitWolf(), GMV())
    result = backtest(tmp_path / "r.parquet", mine, window=30)
    sent = cloudpickle.dumps(result)
    assert {f.name for f in scratch.glob("*/*")} == {"weights.parquet", "contributions.parquet"}
    del result
    gc.collect()
    assert not list(scratch.iterdir())
    expected = backtest(stocks(60, 4), mine, window=30).weights
    pd.testing.assert_frame_equal(pickle.loads(sent).weights, expected, check_exact=True)


def test_a_result_with_tables_and_costs_can_be_sent_to_another_process():
    book = MeanVariance(forecast=FromTable(table="a"), cost_horizon=9)
    terms = {"window": 30, "cost_bps": 5, "tables": {"a": stocks(60, 6, 1)}}
    result = backtest(stocks(60, 6), Strategy(LedoitWolf(), book), **terms)
    copy = pickle.loads(cloudpickle.dumps(result))
    assert_same_results(copy, result)
    assert copy.signals.equals(result.signals) and copy.positions.equals(result.positions)


def test_fits_are_made_ahead_on_dask_too(tmp_path):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    mine = Strategy(Smoothed(folder=str(tmp_path), processes=2), GMV(cost_horizon=20))
    terms = {"window": 30, "cost_bps": 20, "on_error": "hold"}
    with Client(n_workers=2, set_as_default=False, **local) as client:
        shared = backtest(stocks(130, 5), mine, scheduler=client, **terms)
    assert len(list(tmp_path.iterdir())) == 2
    assert_same_results(shared, backtest(stocks(130, 5), mine, **terms))


PARENT = """
import os, sys, time, types
from rollfolio.engine.run import workers

def start(parent, system):
    workers.PRELOADED = ()
    if system == "nt":
        workers.os = types.SimpleNamespace(name="nt", getppid=lambda: parent, _exit=os._exit)
    workers._start_worker(parent)

from loky import ProcessPoolExecutor
pool = ProcessPoolExecutor(1, initializer=start, initargs=(os.getpid(), sys.argv[1]))
print(pool.submit(os.getpid).result(), flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("system", ["posix", "nt"])
def test_a_worker_ends_with_a_parent_that_is_killed(system):
    command = [sys.executable, "-c", PARENT, system]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        try:
            worker = psutil.Process(int(parent.stdout.readline()))
        finally:
            parent.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.05)
        worker.kill()
        pytest.fail("the worker outlived its parent")
