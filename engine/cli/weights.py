"""`rollfolio weights`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.datasets.errors import nearest
from rollfolio.engine.cli import terminal
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.runner.job_from_config import load_job
from rollfolio.engine.store.exports import check_table_name, write_table
from rollfolio.engine.store.inputs import refuse_overwriting

if TYPE_CHECKING:
    from rollfolio.engine.runner.latest_weights import Portfolio

# Smaller weights and trades print as zero, so the table leaves them to the CSV file.
VISIBLE = 5e-7
FORMATS = {"asset": "", "target": ".4%", "held": ".4%", "trade": "+.4%", "cost": ".6%"}


def show_weights(
    reference: str,
    overrides: Sequence[str],
    holdings: Path | None,
    out: Path | None,
    only: str | None,
) -> int:
    job, read = load_job(reference, overrides)
    if not isinstance(job.options, BacktestOptions):
        raise ConfigError("a study has no portfolio: give a config with a [backtest] table")
    strategies = [strategy for strategy in job.strategies if only in (None, strategy.name)]
    if not strategies:
        names = [strategy.name for strategy in job.strategies]
        raise ConfigError(f"there is no strategy {only!r}. {nearest(str(only), names)}")
    if out:
        refuse_overwriting([out], [*job.inputs, *filter(None, [holdings])])
        check_table_name(out)

    import pandas as pd

    from rollfolio.datasets.lists import read_amounts
    from rollfolio.engine.runner.latest_weights import latest_portfolios

    held = None if holdings is None else read_amounts(holdings, "weight")
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel = read(Path(scratch, "returns"))
        portfolios = latest_portfolios(panel, strategies, job.options, held)
    terminal.warn(panel.notes.warnings)
    for portfolio in portfolios:
        _show(portfolio, f"after {panel.dates[-1]}, on {panel.source}", with_rows=out is None)
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_table(pd.concat([portfolio.table for portfolio in portfolios]), out)
        terminal.say(f"Wrote {out}")
    return int(any(portfolio.decision.failure for portfolio in portfolios))


def _show(portfolio: "Portfolio", where: str, with_rows: bool) -> None:
    decision, table, name = portfolio.decision, portfolio.table, portfolio.strategy
    terminal.warn(f"{name}: {note}" for note in portfolio.warnings)
    if decision.failure:
        terminal.say(f"{name} failed on {decision.failure}\n{decision.traceback}".strip(), "red")
        return
    title = f"{name}, {where}"
    if (risk := table["predicted_volatility"].max()) > 0:
        title += f"\npredicted volatility {risk:.2%} a year"
    if "trade" in table:
        turnover, cost = table["trade"].abs().sum(), table["cost"].sum()
        title += f"\nturnover {turnover:.4f}, at a cost of {1e4 * cost:.2f} bps of capital"
    if with_rows:
        columns = {key: (key, spec) for key, spec in FORMATS.items() if key in table}
        visible = table[list(columns)[1:]].abs().max(axis=1) >= VISIBLE
        terminal.show_frame(title, table[visible].sort_values("target", ascending=False), columns)
    else:
        terminal.show(title)
    terminal.show("")
