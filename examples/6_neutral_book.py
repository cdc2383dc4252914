"""
A neutral book
==============

First see whether each signal predicts returns. `ic` is its mean rank correlation with the return
over the next so many bars, and `t` says whether that is more than chance. Here only the first has
any worth built in.
"""

import matplotlib.pyplot as plt

import rollfolio as rf

market = rf.Equity(n_assets=60, periods=750, sectors=4, signal_ic=0.3)
returns = rf.read_returns(market=market)
signals = {"scores": market.tables()["signal"], "reversal": -returns.rolling(5).sum()}
for name, signal in signals.items():
    print(name, rf.signal_report(returns, signal, horizons=(1, 21)).round(3), sep="\n")

# %%
# Then combine them, and trade them with no beta and no net weight in any sector. Its rival buys the
# top fifth and sells the bottom fifth. :doc:`/tables` has such a book as a config.

scores = tuple(rf.FromTable(table=name, values="scores") for name in signals)
forecast = rf.Combine(forecasts=scores, weights=(3, 1))
neutral = rf.MeanVariance(
    forecast=forecast,
    risk_aversion=2,
    cost_horizon=63,
    budget=0,
    max_leverage=3,
    exposure_bounds={"beta": (0, 0)},
    groups={asset: "ABCD"[number % 4] for number, asset in enumerate(returns.columns)},
    group_bounds={"*": (0, 0)},
)
strategies = [
    rf.Strategy(rf.Auto(recipe=4), neutral, "neutral"),
    rf.Strategy(None, rf.Top(forecast=forecast, share=0.2, short=True), "fifths"),
]
result = rf.backtest(
    returns,
    strategies,
    window=252,
    rebalance="monthly",
    tables=signals,
    cost_bps=5,
    borrow_bps=50,
    baseline="cash",
    factors=returns.mean(axis=1).to_frame("market"),
)
columns = ["annual_net_sharpe", "annual_volatility", "annual_turnover"]
print(result.summary.set_index("strategy")[columns].round(2), result.loadings.round(2), sep="\n")

wealth = (1 + result.returns_wide("net")[["neutral", "fifths"]]).cumprod()
wealth.plot(xlabel="", ylabel="wealth, net of costs")
plt.show()
