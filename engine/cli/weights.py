"""`rollfolio weights`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollfolio.engine.cli import terminal
from rollfolio.engine.cli.running import command_runner
from rollfolio.engine.files import (
    check_table_name,
    file_name,
    paths_in,
    refuse_overwriting,
    write_table,
)
from rollfolio.engine.results.manifest import DEFAULT_ROOT, current_manifest
from rollfolio.engine.run.keys import users_modules
from rollfolio.engine.spec.config import load_spec, parse_override
from rollfolio.engine.spec.strategies import assign, full_name, short_label
from rollfolio.errors import ConfigError, nearest
from rollfolio.notices import prefixed

if TYPE_CHECKING:
    import pandas as pd

    from rollfolio.engine.run.today import Orders

# Smaller weights and trades print as zero, so the table leaves them to the CSV file.
VISIBLE = 5e-7
LARGEST_SHARES = 10
FORMATS = {"asset": "", "target": ".4%", "held": ".4%", "trade": "+.4%", "cost": ".6%"}
ORDER_FORMATS = {"price": ",.6g", "shares": ",.12g", "order": "+,.12g"}


def show_weights(
    reference: str,
    overrides: Sequence[str],
    terms: dict[str, Any],
    out: Path | None,
    only: str | None,
    run: Path | None,
    jobs: int | None,
    quick: bool,
    risk: bool,
) -> int:
    terms, overrides = _with_file_options(terms, overrides)
    spec = load_spec(reference, overrides)
    if spec.study is not None:
        raise ConfigError("a study has no portfolio: give a config with a [backtest] table")
    names = [strategy.name for strategy in spec.strategies]
    only = only and full_name(only, names, spec.sweeps)
    if only is not None and only not in names:
        raise ConfigError(f"there is no strategy {only!r}. {nearest(only, names)}")
    if run is not None and current_manifest(run) is None:
        raise ConfigError(f"{run} is not a Rollfolio run. `rollfolio runs` lists them.")
    if out:
        refuse_overwriting(
            [out], [*spec.inputs, *map(Path, users_modules().values()), *paths_in(terms)]
        )
        check_table_name(out)

    with command_runner(jobs, borrowed=run or DEFAULT_ROOT / file_name(spec.name)) as runner:
        from rollfolio.engine.run.shares import OrderTerms
        from rollfolio.engine.run.today import latest_orders

        latest = latest_orders(runner, spec, OrderTerms(**terms), only, quick, _show_account, risk)
    runner.announce(latest.warnings)
    for orders in latest.orders:
        _show(orders, short_label(orders.strategy, spec.sweeps), latest.where, with_rows=not out)
    if runner.work["windows"]:
        terminal.say(f"{runner.work['reused']} of {runner.work['windows']} fits were reused.")
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_table(latest.table(), out)
        terminal.say(f"Wrote {out}")
    return int(bool(latest.failures))


def _with_file_options(
    terms: dict[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Take `--set holdings.KEY=…` and `--set prices.KEY=…` out of the config's overrides."""
    terms, others = dict(terms), []
    for override in overrides:
        key, value = parse_override(override)
        file, _, option = key.partition(".")
        if file not in ("holdings", "prices") or not option:
            others.append(override)
            continue
        if not isinstance(terms[file], dict):
            if terms[file] is None and not any(o.startswith(f"{file}.path") for o in overrides):
                raise ConfigError(f"--set {key} needs --{file}")
            terms[file] = {"path": terms[file]}
        assign(terms[file], option, value)
    return terms, others


def _show_account(lines: Sequence[str]) -> None:
    if lines:
        terminal.show("\n  ".join(["How the account was read", *lines]) + "\n")


def _show(orders: "Orders", name: str, where: str, with_rows: bool) -> None:
    decision, table = orders.decision, orders.table
    terminal.tell(prefixed(f"{name}: ", notice) for notice in orders.warnings)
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
    if orders.cash is not None:
        title += f"\ncash left after the orders and their costs: {orders.cash:,.2f}"
        title += " (borrowed)" if orders.cash < -0.005 else ""
    if with_rows:
        columns = {k: (k, form) for k, form in (FORMATS | ORDER_FORMATS).items() if k in table}
        visible = table[[k for k in FORMATS if k in table][1:]].abs().max(axis=1) >= VISIBLE
        terminal.show_frame(title, table[visible].sort_values("target", ascending=False), columns)
    else:
        terminal.show(title)
    terminal.show("")
    for by, risk in orders.risk.items():
        _show_risk(by, risk)


def _show_risk(by: str, risk: "pd.DataFrame") -> None:
    """The columns are those of `Portfolio.risk`, for the target and for any holdings."""
    sizes = risk.filter(like="share").abs().max(axis=1).fillna(0.0)
    is_held = risk.filter(like="weight").any(axis=1)
    shown = risk.loc[sizes[is_held].sort_values(ascending=False, kind="stable").index]
    title = f"Risk by {by}, a year"
    if by == "asset" and len(shown) > LARGEST_SHARES:
        shown, title = shown[:LARGEST_SHARES], f"{title}: the largest {LARGEST_SHARES} shares"
    rows = [*zip(shown.index, shown.to_numpy(), strict=True), ("whole book", risk.sum().to_numpy())]
    cells = ([name, *("-" if math.isnan(x) else f"{x:.2%}" for x in row)] for name, row in rows)
    terminal.show_table(title, [by, *risk.columns], cells, 1)
    terminal.show("")
