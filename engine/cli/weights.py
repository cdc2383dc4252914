"""`rollfolio weights`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollfolio.engine.cli import terminal
from rollfolio.engine.config.loading import assign, parse_override
from rollfolio.engine.execution.workers import Workers, available_cores
from rollfolio.engine.planning.from_config import load_job
from rollfolio.engine.results.names import full_name, short_label, with_short_label
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.store.exports import check_table_name, write_table
from rollfolio.engine.store.folder import DEFAULT_ROOT
from rollfolio.engine.store.inputs import paths_in, refuse_overwriting
from rollfolio.engine.store.publishing import current_manifest
from rollfolio.engine.store.text import file_name
from rollfolio.errors import ConfigError, nearest

if TYPE_CHECKING:
    from rollfolio.engine.orders.portfolio import Portfolio

# Smaller weights and trades print as zero, so the table leaves them to the CSV file.
VISIBLE = 5e-7
FORMATS = {"asset": "", "target": ".4%", "held": ".4%", "trade": "+.4%", "cost": ".6%"}
ORDER_FORMATS = {"price": ",.6g", "shares": ",.12g", "order": "+,.12g"}


def show_weights(
    reference: str,
    overrides: Sequence[str],
    orders: dict[str, Any],
    out: Path | None,
    only: str | None,
    run: Path | None,
    jobs: int | None,
    quick: bool,
) -> int:
    orders, overrides = _with_file_options(orders, overrides)
    job = load_job(reference, overrides)
    if not isinstance(job.options, BacktestOptions):
        raise ConfigError("a study has no portfolio: give a config with a [backtest] table")
    names = [strategy.name for strategy in job.strategies]
    only = only and full_name(only, names, job.sweeps)
    if only is not None and only not in names:
        raise ConfigError(f"there is no strategy {only!r}. {nearest(only, names)}")
    if run is not None and current_manifest(run) is None:
        raise ConfigError(f"{run} is not a Rollfolio run. `rollfolio runs` lists them.")
    if out:
        refuse_overwriting([out], [*job.inputs, *paths_in(orders)])
        check_table_name(out)

    from rollfolio.engine.orders.shares import OrderTerms
    from rollfolio.engine.orders.today import latest_portfolios

    stored, announce = run or DEFAULT_ROOT / file_name(job.name), terminal.Announcer()
    job.announce, job.reuse_plugins = announce, True
    with Workers(jobs or available_cores()) as workers, terminal.progress_bars() as job.progress:
        latest = latest_portfolios(
            job, workers, OrderTerms(**orders), only, stored, quick, _show_account
        )
    announce([with_short_label(line, job.sweeps) for line in latest.warnings])
    for portfolio in latest.portfolios:
        _show(
            portfolio,
            short_label(portfolio.strategy, job.sweeps),
            latest.where,
            with_rows=out is None,
        )
    if latest.work.get("windows"):
        terminal.say(f"{latest.work['reused']} of {latest.work['windows']} fits were reused.")
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_table(latest.table(), out)
        terminal.say(f"Wrote {out}")
    return int(any(portfolio.decision.failure for portfolio in latest.portfolios))


def _with_file_options(
    orders: dict[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Take `--set holdings.KEY=…` and `--set prices.KEY=…` out of the config's overrides."""
    orders, others = dict(orders), []
    for override in overrides:
        key, value = parse_override(override)
        file, _, option = key.partition(".")
        if file not in ("holdings", "prices") or not option:
            others.append(override)
            continue
        if not isinstance(orders[file], dict):
            if orders[file] is None and not any(o.startswith(f"{file}.path") for o in overrides):
                raise ConfigError(f"--set {key} needs --{file}")
            orders[file] = {"path": orders[file]}
        assign(orders[file], option, value)
    return orders, others


def _show_account(lines: Sequence[str]) -> None:
    if lines:
        terminal.show("\n  ".join(["How the account was read", *lines]) + "\n")


def _show(portfolio: "Portfolio", name: str, where: str, with_rows: bool) -> None:
    decision, table = portfolio.decision, portfolio.table
    terminal.warn(f"{name}: {note}" for note in portfolio.warnings)
    if decision.failure:
        terminal.say(f"{name} failed on {decision.failure}\n{decision.traceback}".strip(), "red")
        return
    title = f"{name}, {where}"
    if (risk := table["predicted_volatility"].max()) > 0:
        forecast, record = table[["forecast_volatility", "forecast_rebalances"]].max()
        title += f"\npredicted volatility {risk:.2%} a year; "
        if record:
            title += f"{forecast:.2%} when corrected by the record of {record:.0f} rebalances"
        else:
            title += "not corrected (0 rebalances on record), so probably too low"
    if "trade" in table:
        turnover, cost = table["trade"].abs().sum(), table["cost"].sum()
        title += f"\nturnover {turnover:.4f}, at a cost of {1e4 * cost:.2f} bps of capital"
    if portfolio.cash is not None:
        title += f"\ncash left after the orders and their costs: {portfolio.cash:,.2f}"
        title += " (borrowed)" if portfolio.cash < -0.005 else ""
    if with_rows:
        columns = {k: (k, spec) for k, spec in (FORMATS | ORDER_FORMATS).items() if k in table}
        visible = table[[k for k in FORMATS if k in table][1:]].abs().max(axis=1) >= VISIBLE
        terminal.show_frame(title, table[visible].sort_values("target", ascending=False), columns)
    else:
        terminal.show(title)
    terminal.show("")
