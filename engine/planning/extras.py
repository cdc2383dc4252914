"""What a run keeps for its report beside the accounts: factor returns, and its signals' quality."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd

from rollfolio.assets import places_in
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.plan import Plan
from rollfolio.engine.results.recorder import COLUMNS, DATE
from rollfolio.engine.results.signals import FEWEST_ASSETS, HORIZONS, signal_quality
from rollfolio.settings import is_built_in, parts_of
from rollfolio.strategies import Allocator, Forecast

RATE_NAMES = ("rf", "risk_free", "riskfree")
# Signals up to this size stay in memory, and are judged only if someone asks.
MOST_CELLS_KEPT = 1_000_000


def factor_returns(job: Job, plan: Plan) -> pd.DataFrame:
    """Return the table `report.factors` on the bars that the strategies earn."""
    if job.factors is None:
        return pd.DataFrame(columns=COLUMNS["factors"].split())
    panel, table = plan.panel, plan.tables.known[job.factors]
    first, where = plan.rules.first_row + 1 + plan.rules.options.delay, f"table {job.factors!r}"
    dates = pd.Index(panel.dates[first:].astype(DATE), name="date")
    wide = pd.DataFrame(table.rows(first, len(panel.dates)), dates, list(table.known.assets))
    for rate in [name for name in wide.columns if name.lower() in RATE_NAMES]:
        panel.notes.fact(f"{rate} in {where} is a risk-free rate, and is not used as a factor.")
        if wide.pop(rate).abs().sum() and not panel.rf.any():
            panel.notes.warn(
                f"The run has no risk-free rate, but {where} has. Alpha then includes that rate, "
                "unless the book is dollar-neutral. Set `risk_free`.",
                "no-risk-free-rate",
            )
    if missing := int(wide.isna().any(axis=1).sum()):
        panel.notes.warn(
            f"Loadings leave out the {missing:,} bar(s) on which {where} has a gap.", "factor-gaps"
        )
    return wide.melt(var_name="factor", ignore_index=False).reset_index()


def signal_qualities(
    job: Job, plan: Plan, tables_read: Collection[str]
) -> Callable[[], pd.DataFrame]:
    """Return a function that judges the signals, and that needs none of the run's files.

    Signals are the tables named as such, and others that a user's forecast or allocator read.
    """
    parts = parts_of([strategy.allocator for strategy in job.strategies])
    has_own = any(isinstance(p, Forecast | Allocator) and not is_built_in(p) for p in parts)
    signals = {}
    for name, table in plan.tables.known.items():
        roles = plan.tables.roles.get(name, set())
        matched = np.count_nonzero(places_in(table.known.assets, plan.panel.assets) >= 0)
        is_read = has_own and name in tables_read and not roles and matched >= FEWEST_ASSETS
        if "signal" in roles or is_read:
            signals[name] = table
    if len(signals) * len(plan.panel.dates) * len(plan.panel.assets) > MOST_CELLS_KEPT:
        return _judged(signals, plan.panel).copy
    kept = {name: table.in_memory() for name, table in signals.items()}
    return partial(_judged, kept, plan.panel.in_memory() if kept else plan.panel)


def _judged(signals: dict[str, KnownTable], panel: Panel) -> pd.DataFrame:
    columns = COLUMNS["signals"].split()
    frames = [
        signal_quality(table, panel, HORIZONS).reset_index().assign(table=name)[columns]
        for name, table in signals.items()
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
