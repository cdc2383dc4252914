"""Commands and scripts in a process of their own, forked from one that has loaded the libraries.

A new interpreter would spend seconds on imports, and prove no more. So would the tear-sheets'
charts, which are left out here: they have tests of their own.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

LIBRARIES = [
    *("forked", "duckdb", "loky", "piqp", "plotly.offline", "pyarrow.parquet", "scipy.optimize"),
    *("scipy.sparse.linalg", "rollfolio.engine.api", "rollfolio.engine.cli"),
    *("rollfolio.engine.reports.comparison", "rollfolio.datasets.load", "numba"),
    *("rollfolio.engine.cli.running", "warm_up", "scipy.stats", "rich.progress"),
]
COMMAND = "from rollfolio.engine.cli import main; main()"


def run_forked(code, arguments, folder):
    if "forkserver" not in multiprocessing.get_all_start_methods():
        command = [sys.executable, "-c", code, *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("out", "err")]
        job = code, arguments, folder, dict(os.environ), streams
        process = context.Process(target=_run, args=job)
        process.start()
        process.join(400)
        process.kill()
        texts = (stream.read_text("utf-8") for stream in streams)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _draw_no_charts():
    from rollfolio.engine.reports import tearsheets
    from rollfolio.engine.run.runner import Runner
    from rollfolio.engine.run.workers import run_here

    draw = Runner._write_tearsheets

    def draw_here(runner, *arguments):
        runner.workers.pool.run = run_here
        return draw(runner, *arguments)

    Runner._write_tearsheets = draw_here
    tearsheets.chart_images = lambda *sides: []


def _run(code, arguments, folder, environment, streams):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, stream in enumerate(streams, 1):
        os.dup2(os.open(stream, os.O_WRONLY | os.O_CREAT), number)
    _draw_no_charts()
    sys.argv = ["rollfolio", *arguments]
    if code != COMMAND:
        sys.path.insert(0, str(folder))
    sys.modules["__main__"] = script = type(sys)("__main__")
    exec(code, vars(script))
