"""Dask clusters that grow, or that have other source."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import copy_as_installed

from rollfolio.engine import backtest
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import GMV, Strategy


def panel(rows=100, width=4):
    values = np.random.default_rng(0).normal(4e-4, 0.01, (rows, width))
    values *= np.linspace(0.6, 1.6, width)
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=rows), list("ABCDEF"[:width]))


def empty_cluster():
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def on_cluster(cluster=None):
    strategies, address = (
        [Strategy(LedoitWolf(), GMV(), "s")],
        cluster and cluster.scheduler_address,
    )
    result = backtest(panel(), strategies, window=60, rebalance=30, scheduler=address)
    return result.weights_wide("s").to_numpy()


def test_an_adaptive_cluster_starts_workers_only_once_it_has_tasks(monkeypatch):
    monkeypatch.setenv("ROLLFOLIO_WAIT_FOR_WORKERS", "5")
    with empty_cluster() as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert on_cluster(cluster) == pytest.approx(on_cluster())


def test_a_worker_with_another_rollfolio_is_not_believed(tmp_path):
    copy_as_installed(tmp_path)
    with (tmp_path / "rollfolio" / "strategies" / "__init__.py").open("a") as file:
        file.write("\nGMV.allocate = lambda self, estimate, context: {context.assets[0]: 1.0}\n")
    with empty_cluster() as cluster:
        flags = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --no-nanny".split()
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker = subprocess.Popen(command + flags, env=os.environ | {"PYTHONPATH": str(tmp_path)})
        try:
            weights = on_cluster(cluster)
        except Exception as error:
            assert "version" in str(error) or "same" in str(error)
        else:
            assert weights == pytest.approx(on_cluster())
        finally:
            worker.terminate()
            worker.wait()
