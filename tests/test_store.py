"""Resuming, reusing and protecting runs, here and on a cluster."""

import json
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from helpers import COMMAND, DATA, assert_same_results, cli, panel, write_config

from rollfolio.engine import ConfigError, load_run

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
    before = len(fits(project))
    cli(
        project,
        *RUN,
        out,
        "--jobs",
        1,
        *(x for o in overrides for x in ("--set", o)),
        status=status,
    )
    return len(fits(project)) - before


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def held_midway(project, *arguments):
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


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize(
    "allocator", ["{name='gmv'}", "{name='gmv', max_turnover=0.01}"], ids=["free", "in order"]
)
def test_a_stopped_run_resumes_to_the_same_results(project, stop, allocator):
    config = project / "config.toml"
    config.write_text(
        f"allocators = [{allocator}]\n" + config.read_text().split("[[allocators]]")[0]
    )
    process = held_midway(project, "--jobs", "2")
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
    assert run_and_count(project) == FITS
    assert load_run(project / "run").summary["variance"][0] != before


def test_failures_are_tried_again_and_damaged_work_is_redone(project):
    (project / "fault").touch()
    done = cli(project, *RUN, "run", "--jobs", 2, status=1)
    assert "a passing fault" in done.stderr and 'counted.py", line' in done.stderr
    (project / "fault").unlink()
    assert run_and_count(project) == FITS
    for file in (project / "run" / "work").glob("*-3.npz"):
        file.write_bytes(file.read_bytes()[:500])
    assert run_and_count(project) == 32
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


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(project, tmp_path_factory):
    # The workers start elsewhere, so the plugin and its helper must be sent to them.
    elsewhere = tmp_path_factory.mktemp("cluster")
    address = elsewhere / "scheduler.json"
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
