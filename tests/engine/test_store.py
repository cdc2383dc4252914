"""Resuming, reusing and protecting runs, here and on a cluster."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import weakref
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, DATA, assert_same_results, cli, panel, ragged, write_config

from rollfolio.engine import ConfigError, backtest, load_run
from rollfolio.engine.run import keys
from rollfolio.engine.simulation import windows
from rollfolio.estimators import LedoitWolf, Space
from rollfolio.strategies import GMV, Strategy

PLUGIN = """
import os, time
import numpy as np
from helper import FLOOR
from rollfolio.estimators import Estimate, Estimator, register

@register("counted")
class Counted(Estimator):
    def fit(self, returns):
        with open({log!r}, "a") as log:
            log.write(f"{{os.getpid()}}\\n")
        # While the gate exists, fits past the 100th wait, so that a test can act mid-run.
        while os.path.exists({gate!r}) and len(open({log!r}).readlines()) > 100:
            time.sleep(0.02)
        if os.path.exists({fault!r}):
            raise RuntimeError("a passing fault")
        return Estimate(returns.mean(axis=0), np.diag(returns.var(axis=0) + FLOOR))
"""
RUN = ["run", "config.toml", "--no-report", "--out"]
FITS = 260


@pytest.fixture
def project(tmp_path):
    (tmp_path / "log").touch()
    files = {name: str(tmp_path / name) for name in ("log", "gate", "fault")}
    (tmp_path / "counted.py").write_text(PLUGIN.format(**files))
    (tmp_path / "helper.py").write_text("FLOOR = 1e-4")
    panel(300).round(6).to_csv(tmp_path / "returns.csv")
    write_config(
        tmp_path, ['name = "counted"'], top='plugins = ["counted.py"]', backtest="window = 40"
    )
    return tmp_path


def fits(project):
    return (project / "log").read_text().split()


def run_and_count(project, *overrides, out="run", status=0):
    earlier = set(fits(project))  # a killed run's workers may still make a few
    cli(
        project,
        *RUN,
        out,
        "--jobs",
        1,
        *(x for o in overrides for x in ("--set", o)),
        status=status,
    )
    return sum(process not in earlier for process in fits(project))


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def held_midway(project, *arguments):
    if os.name != "posix":
        pytest.skip("a run is stopped with POSIX signals")
    (project / "gate").touch()
    process = subprocess.Popen(
        [COMMAND, *RUN, "run", *arguments],
        cwd=project,
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: len(fits(project)) > 100 or process.poll() is not None)
    return process


def assert_as_undisturbed(project):
    run_and_count(project, out="undisturbed")
    assert_same_results(load_run(project / "run"), load_run(project / "undisturbed"))


@pytest.mark.parametrize(
    ("stop", "allocator", "jobs"),
    [
        (getattr(signal, "SIGKILL", signal.SIGTERM), "{name='gmv'}", "2"),
        (signal.SIGINT, "{name='gmv'}", "2"),
        (getattr(signal, "SIGKILL", signal.SIGTERM), "{name='gmv', max_turnover=0.01}", "1"),
    ],
    ids=["killed", "interrupted", "killed while deciding in order"],
)
def test_a_stopped_run_resumes_to_the_same_results(project, stop, allocator, jobs):
    config = project / "config.toml"
    config.write_text(
        f"allocators = [{allocator}]\n" + config.read_text().split("[[allocators]]")[0]
    )
    process = held_midway(project, "--jobs", jobs)
    assert "in use by another run" in cli(project, *RUN, "run", status=2).stderr
    process.send_signal(stop)
    assert process.wait(60) != 0
    assert "interrupted" in cli(project, "runs", ".").stdout
    with pytest.raises(ConfigError, match="not complete"):
        load_run(project / "run")
    (project / "gate").unlink()
    assert 0 < run_and_count(project) <= FITS - 64
    assert_as_undisturbed(project)


def test_a_run_that_cannot_write_resumes(project):
    resource = pytest.importorskip("resource")

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    done = subprocess.run(
        [COMMAND, *RUN, "run", "--jobs", "1"],
        cwd=project,
        capture_output=True,
        text=True,
        preexec_fn=small_files_only,
    )
    assert done.returncode == 1 and "resume" in done.stderr and "Traceback" not in done.stderr
    assert json.loads((project / "run" / "manifest.json").read_text())["status"] == "failed"
    assert run_and_count(project) == 0
    assert_as_undisturbed(project)


def test_every_form_of_estimate_comes_back_from_the_store_exactly(tmp_path):
    panel(30, 40).to_csv(tmp_path / "returns.csv")
    estimators = [f'name = "{name}"' for name in ("space-weighted", "poet", "ledoit-wolf")]
    write_config(tmp_path, estimators, backtest="window = 12")
    cli(tmp_path, *RUN, "run", "--jobs", 1)
    fitted = load_run(tmp_path / "run").diagnostics
    for out in ("run", "fresh"):
        cli(tmp_path, *RUN, out, "--jobs", 1, "--set", "allocators.0.name=risk-parity")
    assert load_run(tmp_path / "run").diagnostics.equals(
        fitted
    )  # the times too: nothing was fitted
    assert_same_results(load_run(tmp_path / "run"), load_run(tmp_path / "fresh"))


def test_what_has_not_changed_is_not_refitted(project):
    assert run_and_count(project) == FITS
    assert run_and_count(project, "backtest.cost_bps=50") == 0
    more = [
        "estimators=['counted', 'ledoit-wolf']",
        "allocators=['gmv', 'hrp', {name='gmv', label='x', max_turnover=0.1}]",
    ]
    assert run_and_count(project, *more) == 0
    assert run_and_count(project, *more, out="fresh") == FITS
    assert_same_results(load_run(project / "run"), load_run(project / "fresh"))
    assert not [file for file in (project / "run").rglob("*") if file.suffix in (".pkl", ".pickle")]


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("counted.py", "+ FLOOR", "* FLOOR"),
        ("helper.py", "1e-4", "2e-4"),
        ("returns.csv", ",0.0", ",0.1"),
    ],
)
def test_a_stale_result_is_never_served(project, file, old, new):
    run_and_count(project)
    before = load_run(project / "run").summary["variance"][0]
    (project / file).write_text((project / file).read_text().replace(old, new, 1))
    assert run_and_count(project) == (32 if file == "returns.csv" else FITS)  # what saw it
    assert load_run(project / "run").summary["variance"][0] != before


def test_failures_are_tried_again_and_damaged_work_is_redone(project):
    (project / "fault").touch()
    done = cli(project, *RUN, "run", "--jobs", 2, status=1)
    assert "a passing fault" in done.stderr and 'counted.py", line' in done.stderr
    (project / "fault").unlink()
    assert run_and_count(project) == FITS
    for file in (project / "run" / "work").glob("*.npz"):
        file.write_bytes(file.read_bytes()[:500])
    assert run_and_count(project) == FITS
    assert_as_undisturbed(project)


def test_other_peoples_files_and_earlier_results_are_safe(project):
    (project / "mine").mkdir()
    (project / "mine" / "manifest.json").write_text('{"format": 1}')
    assert "left alone" in cli(project, *RUN, "mine", status=2).stderr
    assert [file.name for file in (project / "mine").iterdir()] == ["manifest.json"]
    run_and_count(project)
    for override in ("name=other", "backtest.window=9999"):
        run_and_count(project, override, status=2)
    assert len(load_run(project / "run").weights) == 2 * 6 * FITS


def test_a_format_1_run_opens_whole(tmp_path):
    run = load_run(DATA / "run-format-1")
    assert list(run.summary["strategy"]) == ["space-weighted+gmv", "equal-weight"]
    sizes = [
        len(t)
        for t in (
            run.returns,
            run.weights,
            run.diagnostics,
            run.rebalances,
            run.universe,
            run.errors,
        )
    ]
    assert sizes == [60, 24, 3, 6, 1, 3] and len(run.edges) > 0
    own = run.returns[run.returns["strategy"] == "equal-weight"]
    assert (own["net"] - own["rf"]).mean() == pytest.approx(run.summary["net_mean"][1])
    assert "equal-weight" in cli(tmp_path, "compare", DATA / "run-format-1").stdout


BLIND = """
import sys

def refuse(event, arguments):
    if event == "open" and str(arguments[0]).startswith({folder!r}):
        raise FileNotFoundError("a worker cannot see the run's folder")

sys.addaudithook(refuse)
"""


def test_a_cluster_without_workers_or_without_its_scheduler_says_so(monkeypatch, caplog):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("ROLLFOLIO_WAIT_FOR_WORKERS", "1")
    local = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    terms = {
        "returns": ragged(2),
        "strategies": Strategy(LedoitWolf(), GMV(max_turnover=0.1)),
        "window": 30,
    }
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster, timeout=2) as client:
        with pytest.raises(RuntimeError, match="no workers for 1 s"):
            backtest(**terms, scheduler=cluster.scheduler_address)
        assert "Waiting for up to 1 s" in caplog.text
        cluster.scale(1)
        assert_same_results(backtest(**terms, scheduler=client), backtest(**terms))
        cluster.close()
        with pytest.raises(RuntimeError, match="scheduler was lost"):
            backtest(**terms, scheduler=client)


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(project, tmp_path_factory):
    # The workers start elsewhere, so the plugin and its helper must be sent to them.
    elsewhere = tmp_path_factory.mktemp("cluster")
    address = elsewhere / "scheduler.json"
    (elsewhere / "blind.py").write_text(BLIND.format(folder=str(project / "run")))
    with ExitStack() as stack:

        def start(kind, *arguments):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{kind}",
                "--host",
                "127.0.0.1",
                "--scheduler-file",
                address,
            ]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *arguments]
            if kind == "worker":
                command += ["--preload", elsewhere / "blind.py"]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        wait_until(lambda: address.exists() and address.read_text().endswith("}"))
        scheduler = json.loads(address.read_text())["address"]
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        run = held_midway(project, "--scheduler", scheduler)
        stack.callback(run.kill)
        assert run.poll() is None
        next(worker for worker in workers if str(worker.pid) == fits(project)[-1]).kill()
        (project / "gate").unlink()
        assert run.wait(180) == 0
        assert set(fits(project)) == {str(worker.pid) for worker in workers}
    assert_as_undisturbed(project)


def stored(folder, returns=None, strategy=None, **terms):
    """A run into a folder, in this process and without pages."""
    strategy = strategy or Strategy(LedoitWolf(), GMV(max_turnover=0.05))
    with (
        mock.patch("rollfolio.engine.reports.comparison.write_report"),
        mock.patch("rollfolio.engine.reports.tearsheets.sheets_of", return_value={}),
    ):
        return backtest(
            ragged(1) if returns is None else returns,
            strategy,
            out=folder,
            **{"window": 30, "rebalance": 2} | terms,
        )


@pytest.mark.parametrize(
    "change",
    [
        {"membership": pd.DataFrame({"asset": ["S00", "S01", "S02"], "start": None, "end": None})},
        {"risk_free": pd.Series(np.linspace(0, 5e-4, 130), ragged(1).index)},
        {"delay": 1},
        {"delisting_return": -0.5},
        {"max_gap_days": 3},
        {"min_coverage": 0.6},
        {"expanding": True},
        {"window": 32},
        {"periods_per_year": 300},
        {"returns": ragged(1).iloc[:, ::-1]},
        {"strategy": Strategy(LedoitWolf(center=False), GMV(max_turnover=0.05))},
        {"strategy": Strategy(LedoitWolf(), GMV(max_turnover=0.06))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_work_is_not_reused_once_anything_behind_it_changes(change, tmp_path):
    stored(tmp_path / "run")
    again = stored(tmp_path / "run", **change)
    assert again.manifest["work"]["reused"] == 0
    assert_same_results(again, stored(tmp_path / "fresh", **change))
    assert stored(tmp_path / "run", cost_bps=5, **change).manifest["work"]["reused"] > 0


def test_keys_tell_apart_whatever_could_differ(tmp_path):
    file = tmp_path / "settings.txt"
    values = [
        1,
        1.0,
        True,
        "1",
        [1],
        (1,),
        {1: 0},
        {"1": 0},
        np.ones(1),
        np.ones((1, 1)),
        file,
        tmp_path,
    ]
    values += [str(file), Scaled(), Scaled(label="x")]

    def key_of_each():
        return [keys.digest(keys.identity(value, reuse_plugins=True)) for value in values]

    file.write_text("a")
    before = key_of_each()
    (tmp_path / ".DS_Store").touch()
    assert len(set(before)) == len(values) - 1 and key_of_each() == before
    file.write_text("b")
    assert [k for k, key in enumerate(key_of_each()) if key != before[k]] == [10, 11, 12]
    assert keys.digest(object()) != keys.digest(object())


class Scaled(LedoitWolf):
    def fit(self, returns):
        return super().fit(returns * len(self.display_name))


@pytest.mark.parametrize("step", range(15))
def test_a_rerun_that_stops_at_any_file_leaves_one_whole_set_of_results(step, tmp_path):
    old = stored(tmp_path / "run", strategy=Strategy(Space(), GMV()), rebalance=40)
    new = stored(tmp_path / "new", rebalance=40)
    expected = {
        len(run.edges): [run.table(t) for t in ("summary", "returns", "weights")]
        for run in (old, new)
    }
    stored(tmp_path / "run", rebalance=40)
    stored(tmp_path / "run", strategy=Strategy(Space(), GMV()), rebalance=40)
    replace, calls = os.replace, count()

    def until_killed(source, target):
        # Nothing more is written after a kill, not even a status.
        if next(calls) > step + step // 9 * 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with mock.patch("os.replace", until_killed), pytest.raises(OSError, match="No space"):
        stored(tmp_path / "run", rebalance=40)
    found = load_run(tmp_path / "run")
    assert (len(found.edges) == 0) == (step >= 9)
    for table, wanted in zip(
        ("summary", "returns", "weights"), expected[len(found.edges)], strict=True
    ):
        pd.testing.assert_frame_equal(found.table(table), wanted)
    assert_same_results(stored(tmp_path / "run", rebalance=40), new)
    assert not {".incoming", "edges.parquet"} & {file.name for file in (tmp_path / "run").iterdir()}


def test_a_killed_rerun_keeps_the_results_and_is_listed(project, caplog):
    run_and_count(project, "backtest.rebalance=20")
    before = load_run(project / "run").weights
    process = held_midway(project, "--jobs", "1")
    process.kill()
    process.wait(60)
    assert load_run(project / "run").weights.equals(before) and "interrupted" in caplog.text
    assert "complete (rerun interrupted)" in cli(project, "runs", ".").stdout


def test_work_after_a_failure_that_was_held_through_is_not_kept(project):
    plugin = project / "counted.py"
    plugin.write_text(
        plugin.read_text().replace(
            "if os.path.exists('" + str(project / "fault"),
            f"if len(open({str(project / 'log')!r}).readlines()) == 5 or os.path.exists('",
        )
    )
    terms = ["backtest.on_error=hold", "allocators.0.max_turnover=0.001"]
    run_and_count(project, *terms)
    assert (load_run(project / "run").notices["kind"] == "hold").sum() == 1
    assert run_and_count(project, *terms) == 32
    run_and_count(project, *terms, out="fresh")
    assert_same_results(load_run(project / "run"), load_run(project / "fresh"))


def test_no_output_overwrites_an_input(project):
    run = stored(project / "run")
    wide = run.returns.pivot(index="date", columns="strategy", values="net")
    wide.to_parquet(project / "run" / "returns.parquet")
    with pytest.raises(ConfigError, match="is an input"):
        stored(project / "run", project / "run" / "returns.parquet")
    (project / "groups.csv").write_text("asset,group\nS00,a\n")
    (project / "rf.csv").write_text("date,rf\n2000-01-01,0\n")
    os.link(project / "returns.csv", project / "link.csv")
    settings = [
        "allocators.0={name='gmv', groups='groups.csv', group_bounds={a=[0, 1]}}",
        "data.risk_free.path=rf.csv",
        "data.path=ret*.csv",
    ]
    flags = [x for setting in settings for x in ("--set", setting)]
    for name in ("helper.py", "groups.csv", "rf.csv", "link.csv", "config.toml"):
        assert (
            "is an input"
            in cli(project, "weights", "config.toml", "--out", name, *flags, status=2).stderr
        )
    run.returns.to_parquet(project / "run" / "returns.parquet")
    (project / "run" / "report.html").touch()
    assert (
        "is an input" in cli(project, "compare", "run", "--out", "run/report.html", status=2).stderr
    )


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="open files are found through /proc")
def test_no_open_file_is_deleted_or_replaced_and_system_files_are_passed_over(
    tmp_path, monkeypatch
):
    offences = []

    def as_on_windows(function):
        def guarded(*paths, **options):
            open_files = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
            folder = (
                Path(f"/proc/self/fd/{options['dir_fd']}").readlink()
                if options.get("dir_fd")
                else ""
            )
            if "filelock" not in sys._getframe(2).f_code.co_filename:
                offences.extend(
                    {os.path.realpath(Path(folder, path)) for path in paths} & open_files
                )
            return function(*paths, **options)

        return guarded

    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, as_on_windows(getattr(os, name)))
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / ".DS_Store").touch()
    panel().to_parquet(tmp_path / "returns.parquet")
    for folder in ("run", "new"):
        with pytest.raises(ConfigError, match="too long"):
            stored(tmp_path / folder, tmp_path / "returns.parquet", window=999)
    for cost in (0, 5):
        stored(tmp_path / "run", tmp_path / "returns.parquet", cost_bps=cost)
    assert (
        offences == []
        and (tmp_path / "run" / ".DS_Store").exists()
        and not (tmp_path / "new").exists()
    )


def test_a_format_1_summary_with_a_bare_carriage_return_opens(tmp_path):
    folder = shutil.copytree(DATA / "run-format-1", tmp_path / "run")
    summary = folder / "summary.csv"
    summary.write_bytes(summary.read_bytes().replace(b"space-weighted", b"a\rb"))
    assert load_run(folder).summary["strategy"].tolist() == ["a\rb+gmv", "equal-weight"]


def test_finished_tasks_keep_none_of_their_rows(tmp_path, no_pages, monkeypatch):
    alive, counts = weakref.WeakSet(), []

    class Counted(windows._LoadedRows):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            alive.add(self)
            counts.append(len(alive))

    monkeypatch.setattr(windows, "_LoadedRows", Counted)
    backtest(panel(300, 3), Strategy(LedoitWolf(), GMV()), window=20, rebalance=1, out=tmp_path)
    assert len(counts) > 8 and max(counts) <= 2
