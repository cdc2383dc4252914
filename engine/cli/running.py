"""`rollfolio run` and `rollfolio race`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollfolio.engine.cli import terminal
from rollfolio.engine.cli.first_look import is_data, write_first_config
from rollfolio.engine.files import file_name
from rollfolio.engine.results.manifest import DEFAULT_ROOT
from rollfolio.engine.run.workers import open_workers
from rollfolio.engine.spec.config import load_spec
from rollfolio.engine.spec.strategies import short_label
from rollfolio.errors import RunError
from rollfolio.notices import SERIOUS, as_notices

if TYPE_CHECKING:
    from rollfolio.engine.results.race import Race
    from rollfolio.engine.results.result import Result
    from rollfolio.engine.run.runner import Runner


RELATIVE = {"tracking_error": ".2%", "information_ratio": ".2f"}
INTERRUPTED = 130  # the exit status
RESUME = "Finished work is kept: run the same command again to resume."

MOST_PRINTED = 10
RANKING = {
    "ratio": ("ratio", ".3f"),
    "horizon_ratio": ("at the horizon", ".3f"),
    "wins": ("wins", "d"),
    "in_confidence_set": ("tied with the best", ".0%"),
    "annual_net_sharpe": ("Sharpe", ".2f"),
    "annual_turnover": ("turnover a year", ".1f"),
}


@contextmanager
def command_runner(
    jobs: int | None, scheduler: str | None = None, **terms: Any
) -> Iterator["Runner"]:
    """A runner that shows its progress and its notices. Its workers start while it is loaded."""
    with open_workers(jobs, scheduler) as workers, terminal.progress_bars() as progress:
        if scheduler is None:
            workers.pool.start()
        from rollfolio.engine.run.runner import Runner

        yield Runner(
            workers, reuse_plugins=True, progress=progress, announce=terminal.Announcer(), **terms
        )


def _interrupted() -> int:
    terminal.say(f"Interrupted. {RESUME}")
    return INTERRUPTED


@contextmanager
def resumable() -> Iterator[None]:
    """Say of a failure that the work can be resumed."""
    try:
        yield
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
    # A config is checked at once. Data takes a while, in which the workers can start.
    spec = None if is_data(reference) else load_spec(reference, overrides)

    def show_verdict(result: "Result") -> None:
        try:
            runner.announce(warnings_of(result, short_labels=True))
            for trace in filter(None, dict.fromkeys(result.notices["traceback"])):
                terminal.say(trace)
            _show_summary(result)
            if result.manifest["kind"] == "backtest":
                terminal.show(f"\n{result.manifest.get('answer') or answer(Compared(result))}\n")
        except (OSError, SystemExit) as error:  # Rich exits on a closed pipe
            unprinted.append(error)  # Raised once the pages are drawn.

    unprinted: list[BaseException] = []
    result = None
    terms = {"report": report, "show_verdict": show_verdict}
    with suppress(KeyboardInterrupt), command_runner(jobs, scheduler, **terms) as runner:
        from rollfolio.engine.results.comparison import Compared
        from rollfolio.engine.results.verdict import answer
        from rollfolio.engine.results.warnings import warnings_of

        spec = spec or load_spec(_first_config(Path(reference), overrides), [])
        runner.out = out = out or DEFAULT_ROOT / file_name(spec.name)
        with resumable():
            result = runner.run(spec)
            if unprinted:
                raise unprinted[0]
    if result is None or out is None:
        return _interrupted()
    runner.announce(as_notices(result.manifest.get("warnings", []), result.manifest))
    terminal.say(f"Report: {out / 'report.html'}" if report else f"Results: {out}")
    _say_done(result.manifest)
    return int((result.summary["status"] == "failed").any())


def _say_done(manifest: dict[str, Any]) -> None:
    work, seconds = manifest["work"], manifest["timings"]["total"]
    terminal.say(
        f"Done in {seconds:.1f} s; {work['reused']} of {work['windows']} fits were reused."
    )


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
    from rollfolio.engine.analysis.replications import MEASURES

    specs = {"market": "", "strategy": "", "status": "", "n": "d", "p": "d"}
    specs |= {
        "variance_loss": ".4f",
        "e_v": ".4f",
        "e_v_inverse": ".4f",
        "e_w": ".4f",
        "e_r": ".5f",
    }
    columns = {k: (MEASURES[k][0].lower() if k in MEASURES else k, v) for k, v in specs.items()}
    counts = summary[[f"{key}_replications" for key in specs if key in MEASURES]]
    if (counts.min(axis=1) < result.manifest["config"]["study"]["replications"]).any():
        summary["fewest"], columns["fewest"] = counts.min(axis=1), ("fewest replications", "d")
    terminal.show_frame(f"{source}: mean errors", summary, columns)


def race_config(
    reference: str,
    overrides: Sequence[str],
    files: Sequence[Path],
    out: Path | None,
    jobs: int | None,
    report: bool,
    scheduler: str | None,
) -> int:
    race = None
    with (
        suppress(KeyboardInterrupt),
        resumable(),
        command_runner(jobs, scheduler, report=report) as runner,
    ):
        from rollfolio.engine.run.races import run_race
        from rollfolio.engine.spec.races import race_from_config

        spec = race_from_config(reference, overrides, files)
        runner.out = out = out or DEFAULT_ROOT / file_name(spec.name)
        race = run_race(runner, spec)
    if race is None or out is None:
        return _interrupted()
    notices = as_notices(race.manifest["notices"], race.manifest)
    notices.sort(key=lambda notice: notice.severity != SERIOUS)
    runner.announce(notices[:MOST_PRINTED])
    if notices[MOST_PRINTED:]:
        terminal.say(f"The page and manifest.json have {len(notices) - MOST_PRINTED} more notices.")
    _show_race(race.labelled)
    terminal.say(f"Report: {out / 'report.html'}" if report else f"Results: {out}")
    terminal.say(f"LaTeX: {out / 'race.tex'}")
    _say_done(race.manifest)
    return int((race.failures["status"] == "failed").any())


def _show_race(race: "Race") -> None:
    volatility = race.table().loc[race.ranking.index]
    headings = [
        "strategy",
        *(race.heading_of(*contest) for contest in volatility.columns.to_list()),
    ]
    texts = volatility.map(lambda value: f"{value:.2%}" if value == value else "-")
    rows = texts.mask(race.has_failed, "failed").reset_index().to_numpy().tolist()
    terminal.show_table("Annual volatility, net of costs", headings, rows, text_columns=1)
    failed = {"failed_cells": ("failed cells", "d")} if len(race.failures) else {}
    title = f"\nRanking, by volatility over that of {race.baseline}"
    columns = {"strategy": ("strategy", "")}
    if race.ranking["book"].nunique() > 1:
        columns["book"] = "book", ""
    terminal.show_frame(title, race.ranking.reset_index(), columns | RANKING | failed)
    terminal.show(f"\n{race.verdict}")
