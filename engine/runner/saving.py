"""Storing a result with its report, and opening one."""

import copy
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

from rollfolio.engine.results.result import Result
from rollfolio.engine.runner.job import Progress
from rollfolio.engine.runner.shipping import Task
from rollfolio.engine.runner.workers import Workers
from rollfolio.engine.store.folder import RunFolder
from rollfolio.engine.store.runs import open_run, save_tables, save_weights


def load_run(run: str | Path) -> Result:
    """Open a complete `run`, by its folder or by its name under runs/out."""
    return savable(open_run(run))


def savable(result: Result) -> Result:
    return Result(result.manifest, result.table, result.folder, saver=_save)


def _save(result: Result, path: Path) -> None:
    if result.folder == path.resolve():
        return
    own = {"name": path.resolve().name, "id": uuid.uuid4().hex}
    stored = Result(copy.deepcopy(result.manifest) | own, result.table)
    with RunFolder(path, own["name"]) as folder, Workers(1) as workers:
        folder.begin(stored.manifest | {"status": "running"})
        if stored.manifest["kind"] == "backtest":
            save_weights(result, folder.incoming)
        publish_with_report(stored, folder, workers, lambda *progress: None, lambda result: None)
        folder.amend(stored.manifest)


def publish_with_report(
    result: Result,
    folder: RunFolder,
    workers: Workers,
    progress: Progress,
    show_verdict: Callable[[Result], None],
) -> None:
    """The tables and report.html are in place before the tear-sheets, which are slow, are begun."""
    from rollfolio.engine.reports.pages import write_run_report
    from rollfolio.engine.reports.tearsheets import write_tearsheets

    def draw(tasks: Sequence[Task]) -> None:
        for done, _ in enumerate(workers.run(tasks, isolated=True), 1):
            progress("Tear-sheets", done, len(tasks))

    save_tables(result, folder.incoming)
    started = time.perf_counter()
    result.folder = folder.incoming
    write_run_report(result)
    folder.publish(result.manifest)
    result.folder = folder.path
    show_verdict(result)
    if result.manifest["kind"] == "backtest":
        result.manifest["warnings"] = write_tearsheets(result, draw, folder.work)
    result.manifest["timings"]["report"] = time.perf_counter() - started
