"""A run from its data to its folder: the tables, the report and the manifest."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from rollfolio.datasets.panel import Panel
from rollfolio.engine.config.schema import StudyOptions
from rollfolio.engine.results.result import Result
from rollfolio.engine.runner.backtests import checked_rules, run_backtest
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.shipping import Task
from rollfolio.engine.runner.studies import check_study, run_study
from rollfolio.engine.runner.workers import Workers
from rollfolio.engine.store.folder import RunFolder
from rollfolio.engine.store.runs import load_run, save_tables


def run_to_folder(job: Job, read: Callable[[Path], Panel], out: Path, workers: Workers) -> Result:
    """`read` puts the data in the file that it is given. Earlier results stay until the end."""
    started = time.perf_counter()
    with RunFolder(out, job.name, job.inputs) as folder:
        if isinstance(job.options, StudyOptions):
            check_study(job)
            folder.begin(job.manifest())
            result = run_study(job, workers, folder.work)
        else:
            panel = read(folder.staged / "returns")
            rules = checked_rules(job, panel, workers)
            reading = time.perf_counter() - started
            job.announce(panel.notes.warnings)
            folder.begin(job.manifest())
            weights_file = folder.incoming / "weights.parquet"
            result = run_backtest(job, panel, workers, folder.work, rules, weights_file)
            result.manifest["timings"]["reading"] = reading
        save_tables(result, folder.incoming)
        timings = result.manifest["timings"]
        if job.report:
            from rollfolio.engine.reports.pages import write_run_report

            reporting = time.perf_counter()
            result.folder = folder.incoming
            write_run_report(result, job.baseline, partial(_draw, job, workers), folder.work)
            timings["report"] = time.perf_counter() - reporting
        timings["total"] = time.perf_counter() - started
        folder.publish(result.manifest)
        return load_run(folder.path)


def _draw(job: Job, workers: Workers, tasks: Sequence[Task]) -> None:
    for done, _ in enumerate(workers.run(tasks, isolated=True), 1):
        job.progress("Tear-sheets", done, len(tasks))
