"""
A mandate with costs
====================

The mandate is minimum volatility, long-only, within 5 points of the index in each sector and 4% a
year of tracking error. With `relative_to` alone, `GMV` would minimise the tracking error, and so
hold the index. `objective="total"` makes it minimise its own risk.
"""

import matplotlib.pyplot as plt

import rollfolio as rf

market = rf.Equity(n_assets=40, periods=750, sectors=4)
returns = rf.read_returns(market=market)
tables = market.tables()  # yours: {"market_value": rf.Table("values.csv", kind="weights"), ...}
mandate = {
    "name": "gmv",
    "long_only": True,
    "relative_to": "market_value",
    "objective": "total",
    "max_tracking_error": 0.04,
    "groups": {asset: "ABCD"[number % 4] for number, asset in enumerate(returns.columns)},
    "group_bounds": {"*": (-0.05, 0.05)},
}
strategies = [
    rf.Strategy("ledoit-wolf", mandate, "ignores costs"),
    rf.Strategy("ledoit-wolf", mandate | {"cost_horizon": 100}, "weighs costs"),
    rf.Strategy(None, rf.Given(table="market_value", normalise=True), "cap-weighted"),
]
result = rf.backtest(
    returns,
    strategies,
    window=252,
    rebalance="monthly",
    tables=tables,
    baseline="cap-weighted",
    capital=1e8,
    costs=[rf.Proportional(bps=10), rf.Impact(table="traded_value")],
)
columns = ["annual_volatility", "tracking_error", "annual_turnover", "annual_cost"]
print(result.summary.set_index("strategy")[columns].round(4))

# %%
# The cap is on a corrected forecast, so the realised tracking error comes out near it. With
# `cost_horizon`, a trade is made only if its benefit over 100 bars pays for it: see :doc:`/costs`.

paid = 1e4 * result.returns_wide("cost")[["ignores costs", "weighs costs"]].cumsum()
paid.plot(xlabel="", ylabel="costs paid so far, in basis points")
plt.show()
