"""A run from its data to its folder: the tables, the report and the manifest."""

import time
from collections.abc import Callable
from pathlib import Path

from rollfolio.datasets.panel import Panel
from rollfolio.engine.config.schema import StudyOptions
from rollfolio.engine.results.result import Result
from rollfolio.engine.runner.backtests import run_backtest
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.plan import fit_workers_to_memory, plan_for
from rollfolio.engine.runner.saving import load_run, publish_with_report
from rollfolio.engine.runner.studies import check_study, run_study
from rollfolio.engine.runner.workers import Workers
from rollfolio.engine.store.folder import RunFolder
from rollfolio.engine.store.runs import save_tables


def run_to_folder(job: Job, read: Callable[[Path], Panel], out: Path, workers: Workers) -> Result:
    """`read` puts the data in the file that it is given. Earlier results stay until the end."""
    started = time.perf_counter()
    with RunFolder(out, job.name, job.inputs) as folder:
        if isinstance(job.options, StudyOptions):
            check_study(job)
            folder.begin(job.manifest())
            result = run_study(job, workers, folder.work)
        else:
            plan = plan_for(job, read(folder.staged / "returns"), folder.staged)
            fit_workers_to_memory(plan, workers)
            reading = time.perf_counter() - started
            job.announce(plan.panel.notes.warnings)
            folder.begin(job.manifest())
            weights_file = folder.incoming / "weights.parquet"
            result = run_backtest(job, plan, workers, folder.work, weights_file)
            result.manifest["timings"]["reading"] = reading
        if job.report:
            publish_with_report(result, folder, workers, job.progress, job.show_verdict)
        else:
            save_tables(result, folder.incoming)
            folder.publish(result.manifest)
            job.show_verdict(result)
        result.manifest["timings"]["total"] = time.perf_counter() - started
        folder.amend(result.manifest)
        return load_run(folder.path)
