"""The table of docs/methods/allocators.md that races min-risk against minimum variance."""

import common
import numpy as np

import rollfolio as rf

STRATEGIES = [
    rf.Strategy("ledoit-wolf", rf.GMV(long_only=True), "gmv"),
    *(
        rf.Strategy(None, rf.MinRisk(risk=risk, long_only=True), risk)
        for risk in ("semivariance", "cvar", "cdar")
    ),
]
NAMES = [strategy.name for strategy in STRATEGIES]


def row(dataset: str) -> list[str]:
    result = rf.backtest(dataset, STRATEGIES, window=252, rebalance=21)
    net, summary = result.returns_wide(), result.summary.set_index("strategy")
    tails = {name: -np.sort(net[name])[: len(net) // 20].mean() for name in NAMES}
    return [dataset, *(f"{100 * tails[n]:.2f}, {summary['annual_turnover'][n]:.1f}" for n in NAMES)]


if __name__ == "__main__":
    common.print_table(["dataset", *NAMES], map(row, ("sp500-daily", "sp500-2020", "ftse100")))
