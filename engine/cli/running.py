"""`rollfolio run`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.engine.cli import terminal
from rollfolio.engine.config.schema import StudyOptions
from rollfolio.engine.execution.workers import Workers, available_cores
from rollfolio.engine.planning.first_look import is_data, write_first_config
from rollfolio.engine.planning.from_config import load_job
from rollfolio.engine.results.names import short_label, with_short_label
from rollfolio.engine.store.folder import DEFAULT_ROOT
from rollfolio.engine.store.text import file_name
from rollfolio.errors import RunError

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

RELATIVE = {"tracking_error": ".2%", "information_ratio": ".2f"}
INTERRUPTED = 130  # the exit status
RESUME = "Finished work is kept: run the same command again to resume."


@contextmanager
def resumable() -> Iterator[None]:
    """Say that the work can be resumed. Ctrl-C goes no further, and leaves no result."""
    try:
        yield
    except KeyboardInterrupt:
        terminal.say(f"Interrupted. {RESUME}")
    except (PermissionError, NotADirectoryError):
        raise
    except (OSError, RunError) as error:
        raise RunError(f"{error}\n{RESUME}") from None


def run_config(
    reference: str,
    overrides: Sequence[str],
    out: Path | None,
    jobs: int | None,
    report: bool,
    scheduler: str | None,
) -> int:
    if is_data(reference):
        reference, overrides = _first_config(Path(reference), overrides), []
    job = load_job(reference, overrides)
    out = out or DEFAULT_ROOT / file_name(job.name)
    announce = terminal.Announcer()

    def show_verdict(result: "Result") -> None:
        announce([with_short_label(line, job.sweeps) for line in result.warnings])
        for trace in filter(None, dict.fromkeys(result.notices["traceback"])):
            terminal.say(trace)
        _show_summary(result)
        if result.manifest["kind"] == "backtest":
            terminal.show(f"\n{result.manifest.get('answer') or _answer(result)}\n")
        terminal.say(f"Report: {out / 'report.html'}" if report else f"Results: {out}")

    result = None
    with (
        resumable(),
        Workers(jobs or available_cores(), scheduler) as workers,
        terminal.progress_bars() as bars,
    ):
        workers.start()
        from rollfolio.engine.execution.saving import backtest_to_folder
        from rollfolio.engine.experiments.studies import study_to_folder

        job.report, job.progress, job.announce, job.reuse_plugins = report, bars, announce, True
        job.show_verdict = show_verdict
        if isinstance(job.options, StudyOptions):
            result = study_to_folder(job, out, workers)
        else:
            result = backtest_to_folder(job, out, workers)
    if result is None:
        return INTERRUPTED
    announce([with_short_label(line, job.sweeps) for line in result.warnings])
    work, seconds = result.manifest["work"], result.manifest["timings"]["total"]
    terminal.say(
        f"Done in {seconds:.1f} s; {work['reused']} of {work['windows']} fits were reused."
    )
    return int((result.summary["status"] == "failed").any())


def _answer(result: "Result") -> str:
    from rollfolio.engine.results.comparison import Comparison
    from rollfolio.engine.results.verdict import answer

    return answer(Comparison([result]))


def _first_config(file: Path, overrides: Sequence[str]) -> str:
    config, choices = write_first_config(file, overrides)
    terminal.show("\n  ".join([f"{file} has no config, so these settings were chosen:", *choices]))
    terminal.show(f"They are saved in {config}. Edit it, and then: rollfolio run {config}\n")
    return str(config)


def _show_summary(result: "Result") -> None:
    source = f"{result.manifest['name']}, on {result.manifest['data']['source']}"
    labels = [short_label(n, result.manifest.get("sweeps", {})) for n in result.summary["strategy"]]
    summary = result.summary.assign(strategy=labels)
    if result.manifest["kind"] == "backtest":
        columns = terminal.SUMMARY
        if result.manifest["config"]["backtest"]["benchmark"]:
            columns = columns | {
                key: (key.replace("_", " "), spec) for key, spec in RELATIVE.items()
            }
        columns = columns | terminal.metric_columns(m["label"] for m in result.manifest["metrics"])
        terminal.show_frame(f"{source}: annual, net of costs", summary, columns)
        terminal.show(f"Risk-free rate: {result.manifest['data']['risk_free']}.")
        return
    specs = {"market": "", "strategy": "", "status": "", "n": "d", "p": "d"}
    specs |= {"e_v": ".4f", "e_v_inverse": ".4f", "e_w": ".4f", "e_r": ".5f"}
    terminal.show_frame(f"{source}: mean errors", summary, {k: (k, v) for k, v in specs.items()})
