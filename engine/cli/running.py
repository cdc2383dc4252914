"""`rollfolio run` and `rollfolio weights`."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.datasets.errors import nearest
from rollfolio.engine.cli import terminal
from rollfolio.engine.config.components import resolve
from rollfolio.engine.config.loading import load_config
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.errors import ConfigError, RunError
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.prepare import check_baseline, lineup
from rollfolio.engine.runner.workers import Workers, available_cores
from rollfolio.engine.store.folder import DEFAULT_ROOT
from rollfolio.engine.store.text import file_name, write_csv

if TYPE_CHECKING:
    from rollfolio.datasets.panel import Panel
    from rollfolio.engine.result import Result

RESUME = "Finished work is kept: run the same command again to resume."
# Smaller weights and trades print as zero, so the table leaves them to the CSV file.
VISIBLE = 5e-7


def _job(reference: str, overrides: Sequence[str]) -> tuple[Job, Callable[[Path], "Panel"]]:
    config, base = load_config(reference, overrides)
    strategies, markets = resolve(config, base)
    options = config.study or config.backtest
    assert options is not None
    strategies = lineup(strategies, benchmark=config.study is None)
    if config.study is None:
        check_baseline(config.report.baseline, [strategy.name for strategy in strategies])
    described = config.model_dump(mode="json", exclude_none=True)
    if markets:
        full = [{"name": m.display_name} | m.model_dump(mode="json") for m in markets]
        described["data"]["market"] = full if config.study else full[0]
    job = Job(config.name, strategies, options, markets, described, config.report.baseline)

    def read(file: Path) -> "Panel":
        from rollfolio.datasets.source import open_source

        data, market = config.data, markets[0] if markets else None
        return open_source(data.path, data.dataset, market, data.reading(), file)

    return job, read


def run_config(
    reference: str,
    overrides: Sequence[str],
    out: Path | None,
    jobs: int | None,
    report: bool,
    scheduler: str | None,
) -> int:
    job, read = _job(reference, overrides)
    out = out or DEFAULT_ROOT / file_name(job.name)
    announced: list[str] = []

    def announce(warnings: Sequence[str]) -> None:
        terminal.warn(warning for warning in warnings if warning not in announced)
        announced.extend(warnings)

    try:
        with (
            Workers(jobs or available_cores(), scheduler) as workers,
            terminal.progress_bars() as bars,
        ):
            workers.start()
            from rollfolio.engine.runner.stored import run_stored

            job.report, job.progress, job.announce, job.reuse_plugins = report, bars, announce, True
            result = run_stored(job, read, out, workers)
    except KeyboardInterrupt:
        terminal.say(f"Interrupted. {RESUME}")
        return 130
    except (PermissionError, NotADirectoryError):
        raise
    except (OSError, RunError) as error:
        raise RunError(f"{error}\n{RESUME}") from None
    announce(result.warnings)
    for trace in dict.fromkeys(result.notices["traceback"]):
        if trace:
            terminal.say(trace)
    _show_summary(result)
    work, seconds = result.manifest["work"], result.manifest["timings"]["total"]
    terminal.say(
        f"Done in {seconds:.1f} s; {work['reused']} of {work['windows']} fits were reused."
    )
    terminal.say(f"Report: {out / 'report.html'}" if report else f"Results: {out}")
    return int((result.summary["status"] == "failed").any())


def _show_summary(result: "Result") -> None:
    source = f"{result.manifest['name']}, on {result.manifest['data']['source']}"
    if result.manifest["kind"] == "backtest":
        terminal.show_frame(f"{source}: annual, net of costs", result.summary, terminal.SUMMARY)
        return
    specs = {"market": "", "strategy": "", "status": "", "n": "d", "p": "d"}
    specs |= {"e_v": ".4f", "e_v_inverse": ".4f", "e_w": ".4f", "e_r": ".5f"}
    terminal.show_frame(
        f"{source}: mean errors", result.summary, {k: (k, v) for k, v in specs.items()}
    )


def show_weights(
    reference: str,
    overrides: Sequence[str],
    holdings: Path | None,
    out: Path | None,
    only: str | None,
) -> int:
    job, read = _job(reference, overrides)
    if not isinstance(job.options, BacktestOptions):
        raise ConfigError("a study has no portfolio: give a config with a [backtest] table")
    strategies = [strategy for strategy in job.strategies if only in (None, strategy.name)]
    if not strategies:
        names = [strategy.name for strategy in job.strategies]
        raise ConfigError(f"there is no strategy {only!r}. {nearest(str(only), names)}")
    inputs = [holdings, Path(reference), job.config["data"].get("path")]
    if out and out.resolve() in [Path(path).resolve() for path in inputs if path]:
        raise ConfigError(f"--out would overwrite {out}, which is an input")

    import pandas as pd

    from rollfolio.datasets.lists import read_amounts
    from rollfolio.engine.runner.latest import latest_portfolios

    held = None if holdings is None else read_amounts(holdings, "weight")
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel = read(Path(scratch, "returns"))
        portfolios = latest_portfolios(panel, strategies, job.options, held)
    terminal.warn(panel.notes.warnings)
    for portfolio in portfolios:
        decision, table, name = portfolio.decision, portfolio.table, portfolio.strategy
        terminal.warn(f"{name}: {note}" for note in portfolio.warnings)
        if decision.failure:
            terminal.say(
                f"{name} failed on {decision.failure}\n{decision.traceback}".strip(), "red"
            )
            continue
        title = f"{name}, after {panel.dates[-1]}, on {panel.source}"
        if (risk := table["predicted_volatility"].max()) > 0:
            title += f"\npredicted volatility {risk:.2%} a year"
        columns = {"asset": ("asset", ""), "target": ("target", ".4%")}
        if held is not None:
            turnover, cost = table["trade"].abs().sum(), table["cost"].sum()
            title += f"\nturnover {turnover:.4f}, at a cost of {1e4 * cost:.2f} bps of capital"
            columns |= {
                "held": ("held", ".4%"),
                "trade": ("trade", "+.4%"),
                "cost": ("cost", ".6%"),
            }
        if out:
            terminal.show(title)
        else:
            visible = table[list(columns)[1:]].abs().max(axis=1) >= VISIBLE
            terminal.show_frame(
                title, table[visible].sort_values("target", ascending=False), columns
            )
        terminal.show("")
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_csv(pd.concat([portfolio.table for portfolio in portfolios]), out)
        terminal.say(f"Wrote {out}")
    return int(any(portfolio.decision.failure for portfolio in portfolios))
