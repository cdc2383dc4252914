"""A daily dollar-neutral book with costs on real stocks, beside cvxportfolio's.

Both sides are timed whole: ten principal components of the last 504 days, the solve and the books.
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import seconds

from rollfolio.datasets import Equity, read_returns
from rollfolio.engine import backtest
from rollfolio.estimators import Diagonal, Factor
from rollfolio.strategies import FromTable, MeanVariance, Strategy

WINDOW, DAYS, ROUNDS = 504, 60, 3
RISK_AVERSION, COST, CAPITAL, HORIZON = 10.0, 5e-4, 1e9, 10


def _market(assets: int) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """Return the returns and traded values of `us_liquid` or, without it, of a synthetic market."""
    folder, bars = Path(os.environ.get("ROLLFOLIO_DATA", ".")), WINDOW + DAYS
    if not (folder / "us_liquid.parquet").exists():
        market = Equity(n_assets=assets, periods=bars)
        return read_returns(market=market), market.tables()["traded_value"].frame, "synthetic"
    returns = read_returns(folder / "us_liquid.parquet").tail(bars).dropna(axis=1).iloc[:, :assets]
    traded = pd.read_parquet(folder / "us_liquid_traded_value.parquet").set_index("date")
    traded = traded.set_axis(pd.to_datetime(traded.index)).loc[returns.index, returns.columns]
    return returns, traded.ffill().bfill(), "us_liquid"


def _slow_signal(returns: pd.DataFrame) -> pd.DataFrame:
    """Draw annual expected returns with a deviation of 3% and a half-life of a month."""
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=returns.shape), returns.index)
    smooth = noise.ewm(halflife=21).mean().set_axis(returns.columns, axis=1)
    return 0.03 * smooth.div(smooth.std(axis=1), axis=0)


def ours(returns: pd.DataFrame, signal: pd.DataFrame, traded: pd.DataFrame | None) -> pd.DataFrame:
    limits = {"budget": 0, "min_weight": -0.02, "max_weight": 0.02, "max_leverage": 3}
    book = MeanVariance(
        forecast=FromTable(table="signal"),
        risk_aversion=RISK_AVERSION,
        cost_horizon=HORIZON,
        **limits,
    )
    strategy = Strategy(Factor(factors=10, residuals=Diagonal()), book, "book")
    settings = {"tables": {"signal": signal}, "cost_bps": 1e4 * COST, "charge_first_trade": True}
    if traded is not None:
        settings["tables"]["traded"] = traded
        settings |= {"capital": CAPITAL, "impact": {"table": "traded"}}
    result = backtest(returns, strategy, window=WINDOW, **settings)
    assert set(result.summary["status"]) == {"ok"}
    return result.weights_wide("book")


def theirs(
    returns: pd.DataFrame, signal: pd.DataFrame, traded: pd.DataFrame | None
) -> pd.DataFrame:
    import cvxportfolio as cvx

    window = returns.index[WINDOW] - returns.index[0]
    sigma = cvx.forecast.HistoricalFactorizedCovariance(rolling=window, kelly=False)
    risk = cvx.FactorModelCovariance(Sigma=sigma, num_factors=10)
    cost = {"a": COST, "b": None if traded is None else 1.0}
    objective = cvx.ReturnsForecast(signal.shift() / 252) - RISK_AVERSION / 2 * risk
    limits = [
        cvx.DollarNeutral(),
        cvx.MinWeights(-0.02),
        cvx.MaxWeights(0.02),
        cvx.LeverageLimit(3),
    ]
    policy = cvx.SinglePeriodOptimization(
        objective - (1 / HORIZON) * cvx.TransactionCost(**cost), limits, solver="CLARABEL"
    )
    data = cvx.UserProvidedMarketData(
        returns=returns.assign(cash=0.0), volumes=traded, cash_key="cash"
    )
    simulator = cvx.MarketSimulator(market_data=data, costs=[cvx.TransactionCost(**cost)])
    result = simulator.backtest(policy, start_time=returns.index[WINDOW], initial_value=CAPITAL)
    return result.w_plus.drop(columns="cash").dropna()


def _row(assets: int, with_impact: bool) -> tuple[str, str]:
    returns, traded, source = _market(assets)
    inputs, weights = (returns, _slow_signal(returns), traded if with_impact else None), {}
    ours(*inputs)

    def per_day(side: Callable[..., pd.DataFrame], repeats: int) -> float:
        time = seconds(lambda: weights.update({side.__name__: side(*inputs)}), repeats)
        return time / len(weights[side.__name__])

    # A machine's speed wanders, so the sides alternate.
    mine, peer = np.median([(per_day(ours, 3), per_day(theirs, 1)) for _ in range(ROUNDS)], axis=0)
    alike = weights["ours"].iloc[-2].corr(weights["theirs"].iloc[len(weights["ours"]) - 2])
    work = f"a neutral book of {returns.shape[1]:,} ({source}){', with impact' * with_impact}"
    measured = f"{1e3 * mine:.1f} ms a day; cvxportfolio {peer / mine:.1f} × ours"
    return work, f"{measured}; the last weights have a correlation of {alike:.2f}"


def neutral_books() -> Iterator[tuple[str, str, str]]:
    for assets, with_impact, target in ((500, False, 10), (1000, False, 15), (500, True, 5)):
        yield *_row(assets, with_impact), f"{target} ×"
