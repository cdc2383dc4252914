"""`make league`: every estimator under GMV, on both S&P 500 panels."""

import warnings
from collections.abc import Iterator

import common
import numpy as np
from skfolio.moments import DenoiseCovariance, GerberCovariance

from rollfolio import estimators as e
from rollfolio.datasets import read_returns
from rollfolio.engine import backtest
from rollfolio.strategies import GMV, Strategy

PANELS = [
    ({"dataset": "sp500-daily"}, {"window": 252, "rebalance": 21}),
    (
        {"dataset": "sp500-monthly", "exclude": ["DXC", "ES", "WBA", "WELL"]},
        {"window": 120, "rebalance": 3},
    ),
]
PARTS = (e.Space(), e.Poet(), e.QIS())


class Quiet(e.Sklearn):
    """Gerber's matrix is repaired by skfolio, with a warning, at every rebalance."""

    def fit(self, returns: np.ndarray) -> e.Estimate:
        with warnings.catch_warnings(action="ignore"):
            return super().fit(returns)


def blend(label: str, windows_per_halflife: float | None, window: int) -> e.Estimator:
    parts = PARTS
    if windows_per_halflife:
        parts = tuple(
            e.VolScaled(estimator=part, halflife=window * windows_per_halflife) for part in PARTS
        )
    return e.Blend(estimators=parts, combine="portfolios", label=label)


def contenders(window: int) -> list[e.Estimator]:
    return [
        e.Auto(),
        blend("auto with a half-life of a quarter window", 0.25, window),
        blend("auto with a half-life of a whole window", 1, window),
        blend("auto without volatility scaling", None, window),
        *PARTS,
        e.Space(weighting="none"),
        e.Nodewise(),
        e.LedoitWolf(),
        *(
            e.LedoitWolf(target=t, label=f"ledoit-wolf, {t}")
            for t in ("constant-correlation", "single-factor")
        ),
        e.VolScaled(label="vol-scaled ledoit-wolf"),
        e.EWMA(),
        Quiet(GerberCovariance(), label="skfolio's Gerber"),
        Quiet(DenoiseCovariance(), label="skfolio's denoised"),
    ]


def columns(source: dict, terms: dict) -> Iterator[list[str]]:
    strategies = [Strategy(x, GMV(), x.display_name) for x in contenders(terms["window"])]
    result = backtest(read_returns(**source), strategies, cost_bps=10, jobs=2, **terms)
    periods = result.manifest["data"]["periods_per_year"]
    for row in result.summary.itertuples():
        yield [
            row.strategy,
            f"{(row.variance * periods) ** 0.5:.2%} / {row.annual_volatility:.2%}",
            f"{row.annual_sharpe:.2f} / {row.annual_net_sharpe:.2f}",
            f"{row.turnover:.2f}",
        ]
    for warning in result.warnings[len(result.manifest["data"]["warnings"]) :]:
        print(f"{source['dataset']}: {warning}")


if __name__ == "__main__":
    daily, monthly = (list(columns(*panel)) for panel in PANELS)
    figures = ["volatility", "Sharpe", "turnover"]
    headings = ["estimator", *(f"{panel} {f}" for panel in ("daily", "monthly") for f in figures)]
    print("Annual figures out of sample, gross / net of 10 bps; turnover per rebalance.")
    common.print_table(headings, (a + b[1:] for a, b in zip(daily, monthly, strict=True)))
